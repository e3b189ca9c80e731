"""The settings of a vine's selection."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._core.copula import CRITERIA
from .._core.settings import choice, integer
from .._numerics.threads import thread_count
from ..pair._kinds import Families, PairControls, read_pair_controls
from ._structure import Structure
from .selection._trees import MEASURES, SHAPES, TreeCriterion


class HasStructure(Protocol):
    """A vine."""

    @property
    def structure(self) -> Structure: ...


Shape: TypeAlias = Structure | HasStructure | ArrayLike | str | None
Variables: TypeAlias = str | int | Iterable[str | int] | None


@dataclass(frozen=True)
class Controls(PairControls):
    """The arguments of `Vine.fit` that are not data, once they have been checked."""

    criterion: str
    structure: Structure | str
    """A given structure, or one of the `SHAPES`."""
    truncation: int | str | None
    tree_criterion: TreeCriterion
    given: tuple[str | int, ...]
    """Names or numbers, which only the data can check."""
    workers: int | None
    progress: bool

    @classmethod
    def of_keywords(cls, keywords: Mapping[str, Any]) -> Controls:
        """For a call that passes its remaining keywords on."""
        known = inspect.signature(cls.read).parameters
        for name in keywords.keys() - known:
            raise TypeError(f"{name!r} is no setting of the fit. Those of its vine are {', '.join(known)}")
        return cls.read(**keywords)

    @classmethod
    def read(
        cls,
        families: Families = None,
        criterion: str = "aic",
        *,
        structure: Shape = None,
        truncation: int | str | None = None,
        rotations: bool = True,
        method: str = "mle",
        threshold: float = 0.0,
        independence_level: float | None = None,
        tree_criterion: TreeCriterion = "tau",
        given: Variables = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Controls:
        thread_count(workers)
        return cls(
            **vars(read_pair_controls(families, rotations, method, threshold, independence_level)),
            criterion=choice(criterion, "criterion", (*CRITERIA, "mbicv")),
            structure=_read_structure(structure),
            truncation=_read_truncation(truncation),
            tree_criterion=tree_criterion
            if callable(tree_criterion)
            else choice(tree_criterion, "tree_criterion", MEASURES),
            given=_read_variables(given),
            workers=workers,
            progress=progress,
        )


def as_structure(structure: Any) -> Structure:
    """From a structure, its array, or a vine that has it."""
    structure = getattr(structure, "structure", structure)
    return structure if isinstance(structure, Structure) else Structure(structure)


def _read_structure(structure: Shape) -> Structure | str:
    if structure is None or isinstance(structure, str):
        return choice("rvine" if structure is None else structure, "structure", SHAPES)
    return as_structure(structure)


def _read_truncation(truncation: int | str | None) -> int | str | None:
    if isinstance(truncation, str) and truncation != "auto":
        raise ValueError(f"truncation must be an integer of at least 0, 'auto' or None, not {truncation!r}")
    return truncation if truncation is None or isinstance(truncation, str) else integer(truncation, "truncation", 0)


def _read_variables(given: Any) -> tuple[str | int, ...]:
    if given is None:
        return ()
    return tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
