"""The registry of families. This package is private."""

from __future__ import annotations

from . import bb1, bb6, bb7, bb8, clayton, frank, gaussian, gumbel, independence, joe, student, tawn
from ._family import Family

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        independence.FAMILY,
        gaussian.FAMILY,
        student.FAMILY,
        clayton.FAMILY,
        gumbel.FAMILY,
        frank.FAMILY,
        joe.FAMILY,
        bb1.FAMILY,
        bb6.FAMILY,
        bb7.FAMILY,
        bb8.FAMILY,
        tawn.FAMILY,
        tawn.TYPE_1,
        tawn.TYPE_2,
    )
}
