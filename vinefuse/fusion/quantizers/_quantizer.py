"""Each sensor's quantizer, and its design from that sensor's own margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.settings import numbers
from ..._core.values import Value
from ..._numerics.arrays import Floats, Integers, frozen
from ..._numerics.folded import complement, unfold
from ...margins._base import CumulativeMargin
from ...margins._empirical import EmpiricalMargin, between

MAX_BITS = 8  # so that a decision fits in a byte

_COINCIDENT = 1e-6  # of the gaps beside it; a gap so much narrower between two known margins' landmarks is rounding


def read_cutoffs(value: Any, what: str) -> Floats:
    cutoffs = np.atleast_1d(numbers(value, what))
    valid = cutoffs.ndim == 1 and 0 < cutoffs.size < 2**MAX_BITS and np.isfinite(cutoffs).all()
    if not valid or (np.diff(cutoffs) <= 0).any():
        raise ValueError(f"{what} must be a finite number, or up to 255 that increase, not {value!r}")
    return frozen(cutoffs)


@dataclass(frozen=True, eq=False)
class Quantizer(Value, kind="Quantizer"):
    """A decision is the number of cutoffs that the reading reaches or, if not `above`, stays below."""

    cutoffs: Floats
    above: bool

    def __post_init__(self) -> None:
        self._set(cutoffs=read_cutoffs(self.cutoffs, "thresholds"), above=bool(self.above))

    @classmethod
    def facing_h1(cls, cutoffs: Floats, h0: CumulativeMargin, h1: CumulativeMargin, above: bool | None) -> Quantizer:
        """Unless a direction is given, high decisions speak for H1."""
        if above is None:
            above = bool(h1.below(cutoffs).sum() <= h0.below(cutoffs).sum())
        return cls(cutoffs, above)

    @classmethod
    def at_false_alarm_rate(
        cls, rate: float, h0: CumulativeMargin, h1: CumulativeMargin, above: bool | None
    ) -> Quantizer:
        """The paper's local detector, on the side that detects better unless one is given."""
        sides = (True, False) if above is None else (above,)
        options = [cls(np.array([h0.cutoff(rate, side, h1.landmarks())]), side) for side in sides]
        return max(options, key=lambda option: option.firing_rate(h1))

    @property
    def levels(self) -> int:
        return len(self.cutoffs) + 1

    def __call__(self, z: Floats) -> Integers:
        reached = np.searchsorted(self.cutoffs, z, "right")
        return reached if self.above else len(self.cutoffs) - reached

    def firing_rate(self, margin: CumulativeMargin) -> float:
        cuts = margin.cuts(self.cutoffs)
        return float(unfold(complement(cuts[0]) if self.above else cuts[-1]))


def _pooled_landmarks(h0: CumulativeMargin, h1: CumulativeMargin) -> Floats:
    """Those of both margins, rising. Two computed ones that coincide count once, however the units round them."""
    known = np.unique(np.concatenate([h0.landmarks(), h1.landmarks()]))
    if isinstance(h0, EmpiricalMargin) or isinstance(h1, EmpiricalMargin):
        return known
    gaps = np.pad(np.diff(known), 1)
    return known[np.append(True, gaps[1:-1] > _COINCIDENT * np.minimum(gaps[:-2], gaps[2:]))]


def pooled_quantiles(h0: CumulativeMargin, h1: CumulativeMargin, levels: int) -> Floats:
    """Cutoffs that make the levels equally likely when both hypotheses are. An atom takes one level only."""
    known = _pooled_landmarks(h0, h1)
    places = between(known[:-1], known[1:]) if len(known) > 1 else between(known, known)
    if len(places) < levels:
        return places
    masses = np.diff((h0.below(places) + h1.below(places)) / 2, prepend=0, append=1)
    without_largest = np.sort(masses).cumsum()[::-1][:levels]
    share = (without_largest / np.arange(levels, 0, -1)).min()
    below, aims = np.minimum(masses, share).cumsum()[:-1], np.arange(1, levels) * share
    return places[np.unique((np.interp(aims, below, np.arange(len(places))) + 0.499).astype(int))]


def quantized(readings: Floats, quantizers: Sequence[Quantizer] | None) -> Floats:
    """The decisions for readings with sensors along the last axis. NaN stays NaN, and None stands for raw readings."""
    if quantizers is None:
        return readings.copy()
    decisions, lost = np.empty(readings.shape, np.int16), np.isnan(readings)
    for j, quantizer in enumerate(quantizers):
        decisions[..., j] = quantizer(readings[..., j])
    return np.where(lost, np.nan, decisions) if lost.any() else decisions
