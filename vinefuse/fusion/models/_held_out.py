"""Scores that a learnt model gives to rows that it has not seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from ..._core.values import Value
from ..._numerics.arrays import Floats, Integers, frozen
from ._base import Decisions


@dataclass(frozen=True, eq=False)
class ScoreSeries(Value, kind="ScoreSeries"):
    """The log-likelihood ratios of the rows of one hypothesis. NaN stands for a row that is left out."""

    scores: Floats
    lengths: Integers | None
    """Of the stretches in which the rows follow each other in time, or None if their order means nothing."""

    def __post_init__(self) -> None:
        self._set(scores=frozen(self.scores), lengths=None if self.lengths is None else frozen(self.lengths, np.int64))
        if self.scores.ndim != 1 or np.isinf(self.scores).any() or not self.present.size:
            raise ValueError("held-out scores must be a list of finite numbers")
        if self.lengths is not None and not (
            self.lengths.ndim == 1 and (self.lengths > 0).all() and self.lengths.sum() == len(self.scores)
        ):
            raise ValueError("the lengths of the recordings do not match their scores")

    @cached_property
    def present(self) -> Floats:
        return self.scores[~np.isnan(self.scores)]


@dataclass(frozen=True, eq=False)
class HeldOut(Value, kind="HeldOut"):
    series: tuple[ScoreSeries, ScoreSeries]
    """Under H0 and under H1."""
    quiet_rows: Decisions | None
    """Complete H0 decisions in a random order, from which a threshold for any kind of loss can be found.

    None if there were too few. The series then hold all rows as they came, with their losses.
    """
    required: bool
    """Whether thresholds come from these scores even where they agree with the model."""


@dataclass(frozen=True, init=False, eq=False)
class DeferredHeldOut(Value, kind="DeferredHeldOut"):
    """Held-out scores that are computed at their first use, so that a program which sets no threshold pays nothing.

    Saving, pickling and comparing are such uses. None means that the data did not allow for folds.
    """

    result: HeldOut | None

    def __init__(self, result: HeldOut | Callable[[], HeldOut | None] | None) -> None:
        self._set(**({"_compute": result, "_lock": Lock()} if callable(result) else {"result": result}))

    def __getattr__(self, name: str) -> Any:
        if name != "result":
            raise AttributeError(name)
        with self._lock:
            if "result" not in self.__dict__:
                self._set(result=self._compute(), _compute=None)  # which lets go of the training rows
        return self.result
