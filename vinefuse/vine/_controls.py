"""The settings of a vine's selection."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._core.copula import CRITERIA
from .._core.settings import choice, integer
from .._numerics.threads import thread_count
from ..pair._kinds import Families, read_families
from ._shapes import SHAPES
from ._structure import Structure


@dataclass(frozen=True)
class Controls:
    """The arguments of `Vine.fit` that are not data, once they have been checked."""

    families: tuple[str, ...]
    criterion: str
    structure: Structure | str
    """A given structure, or one of the `SHAPES`."""
    truncation: int | None
    workers: int | None
    progress: bool

    @classmethod
    def read(
        cls,
        families: Families = None,
        criterion: str = "aic",
        *,
        structure: Structure | ArrayLike | str | None = None,
        truncation: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Controls:
        thread_count(workers)
        return cls(
            read_families(families),
            choice(criterion, "criterion", CRITERIA),
            _read_structure(structure),
            None if truncation is None else integer(truncation, "truncation", least=0),
            workers,
            progress,
        )


def _read_structure(structure: Structure | ArrayLike | str | None) -> Structure | str:
    if structure is None or isinstance(structure, str):
        return choice("rvine" if structure is None else structure, "structure", SHAPES)
    return structure if isinstance(structure, Structure) else Structure(structure)
