"""Each sensor's quantizer, and its design from that sensor's own margins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._input import numbers
from .._numerics.arrays import Floats, Integers, frozen
from .._numerics.prob import unfold
from .._value import Value
from ..margins._empirical import EmpiricalMargin, between
from ..margins._known import KnownMargin

Counter: TypeAlias = EmpiricalMargin | KnownMargin
"""A margin that can tell the probability of an interval."""

MAX_BITS = 8


def read_thresholds(value: Any, what: str) -> Floats:
    thresholds = np.atleast_1d(numbers(value, what))
    valid = thresholds.ndim == 1 and 0 < thresholds.size < 2**MAX_BITS and np.isfinite(thresholds).all()
    if not valid or (np.diff(thresholds) <= 0).any():
        raise ValueError(f"{what} must be a finite number, or up to 255 that increase, not {value!r}")
    return frozen(thresholds)


@dataclass(frozen=True, eq=False)
class Quantizer(Value):
    """A decision is the number of thresholds that the reading reaches or, if not `above`, stays below."""

    thresholds: Floats
    above: bool

    def __post_init__(self) -> None:
        self._set(thresholds=read_thresholds(self.thresholds, "thresholds"), above=bool(self.above))

    @classmethod
    def facing_h1(cls, thresholds: Floats, h0: Counter, h1: Counter, above: bool | None) -> Quantizer:
        """Unless a direction is given, high decisions speak for H1."""
        if above is None:
            above = bool(h1.below(thresholds).sum() <= h0.below(thresholds).sum())
        return cls(thresholds, above)

    @classmethod
    def at_false_alarm_rate(cls, rate: float, h0: Counter, h1: Counter, above: bool | None) -> Quantizer:
        """The paper's local detector, on the side that detects better unless one is given."""
        sides = (True, False) if above is None else (above,)
        options = [cls(np.array([h0.threshold(rate, side, h1.landmarks())]), side) for side in sides]
        return max(options, key=lambda option: option.firing_rate(h1))

    @property
    def levels(self) -> int:
        return len(self.thresholds) + 1

    def __call__(self, z: Floats) -> Integers:
        reached = np.searchsorted(self.thresholds, z, "right")
        return reached if self.above else len(self.thresholds) - reached

    def firing_rate(self, margin: Counter) -> float:
        cuts = margin.cuts(self.thresholds)
        return float(unfold(-cuts[0] if self.above else cuts[-1]))


def pooled_quantiles(h0: Counter, h1: Counter, levels: int) -> Floats:
    """Thresholds that make the levels equally likely when both hypotheses are. An atom takes one level only."""
    known = np.unique(np.concatenate([h0.landmarks(), h1.landmarks()]))
    places = between(known[:-1], known[1:]) if len(known) > 1 else between(known, known)
    if len(places) < levels:
        return places
    masses = np.diff((h0.below(places) + h1.below(places)) / 2, prepend=0, append=1)
    without_largest = np.sort(masses).cumsum()[::-1][:levels]
    share = (without_largest / np.arange(levels, 0, -1)).min()
    below, aims = np.minimum(masses, share).cumsum()[:-1], np.arange(1, levels) * share
    return places[np.unique((np.interp(aims, below, np.arange(len(places))) + 0.499).astype(int))]
