"""The registry of the kinds of pair copula, and the choice among their families."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

from numpy.typing import ArrayLike

from .._core.settings import choice, numbers
from .._core.tables import read_table
from ._base import Pair
from ._parametric import ParametricPair
from .families import FAMILIES
from .nonparametric._pair import GridPair

KINDS: tuple[type[Pair], ...] = (ParametricPair, GridPair)

Families: TypeAlias = str | Iterable[str] | None

_DEFAULT = ("independence", "gaussian", "student", "clayton", "gumbel", "frank", "joe")


def _kinds_by_family() -> dict[str, type[Pair]]:
    return {family: kind for kind in KINDS for family in kind.families()}


def make_pair(family: str, parameters: ArrayLike, rotation: int) -> Pair:
    kinds = _kinds_by_family()
    family = choice(family, "family", kinds)
    names = tuple(p.name for p in FAMILIES[family].parameters) if family in FAMILIES else None
    values = read_table(parameters, "parameters", names=names).values if names else numbers(parameters, "parameters")
    return kinds[family].checked(family, values, rotation)


def read_families(families: Families) -> tuple[str, ...]:
    """The names, in the order of the registries."""
    if families is None:
        families = _DEFAULT
    elif isinstance(families, str):
        families = [name for name in FAMILIES if name != "tawn"] if families == "all" else [families]
    known = _kinds_by_family()
    names = {choice(name, "family", known) for name in families}
    if not names:
        raise ValueError("families is empty: name at least one")
    return tuple(name for name in known if name in names)
