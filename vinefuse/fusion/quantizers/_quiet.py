"""Quantizers for sensors whose event is unknown, and so may lie on either side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..._core.messages import warn
from ..._core.settings import fraction, integer, one_or_each
from ..._core.tables import Table
from ..._numerics.arrays import Floats, Integers, frozen
from ._quantizer import MAX_BITS, Quantizer, read_cutoffs

_LOCAL_PF = 0.2  # a tenth on each side, as a one-sided sensor has on its own
_REACH_PER_BIT = 0.75  # in normal scores: the outermost cutoffs lie at 1.5 with two bits, and at 6 with eight


@dataclass(frozen=True, eq=False)
class Band(Quantizer, kind="Band"):
    """One bit, which is 1 for a reading below the first cutoff or from the second on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.cutoffs) != 2:
            raise ValueError("a band has two cutoffs")

    @property
    def levels(self) -> int:
        return 2

    def __call__(self, z: Floats) -> Integers:
        return 1 * (np.searchsorted(self.cutoffs, z, "right") != 1)


def quiet_quantizers(quiet: Table, bits: Any, local_pf: Any, thresholds: Any) -> tuple[Quantizer, ...] | None:
    """None stands for raw readings. Given thresholds are the hardware's own, and a decision counts those reached."""

    def each_sensor(value: Any, what: str, check: Any) -> list[Any]:
        return one_or_each(value, what, quiet.values.shape[1], quiet.names, check)

    if thresholds is not None:
        if bits is not None or local_pf is not None:
            raise ValueError("thresholds of your own settle the decisions, so they do not go with bits or local_pf")
        return tuple(Quantizer(cutoffs, True) for cutoffs in each_sensor(thresholds, "thresholds", read_cutoffs))
    widths = [] if bits is None else each_sensor(bits, "bits", lambda count, what: integer(count, what, 1, MAX_BITS))
    if local_pf is not None and 1 not in widths:
        warn("local_pf has no effect: it limits one-bit sensors, and there are none")
    rates = each_sensor(_LOCAL_PF if local_pf is None else local_pf, "local_pf", fraction)
    return (
        tuple(_quantizer(z[~np.isnan(z)], *both) for z, *both in zip(quiet.values.T, widths, rates, strict=False))
        or None
    )


def _quantizer(readings: Floats, bits: int, rate: float) -> Quantizer:
    if bits == 1:
        return Band(_cutoffs(readings, special.ndtri(rate / 2) * np.array([1, -1]), extended=False), True)
    return Quantizer(_cutoffs(readings, _REACH_PER_BIT * bits * np.linspace(-1, 1, 2**bits - 1), extended=True), True)


def _cutoffs(readings: Floats, scores: Floats, extended: bool) -> Floats:
    """The quantiles at these normal scores, `extended` beyond the readings by their spread.

    A reading that many rows share stays on the inner side, so that one which leaves it shows.
    """
    ordered, farthest = np.sort(readings), -special.ndtri(0.5 / len(readings))
    inner = ordered[np.minimum((special.ndtr(scores) * len(ordered)).astype(int), len(ordered) - 1)]
    beyond = (scores - scores.clip(-farthest, farthest)) * ordered.std() * extended
    return np.unique(np.where(scores > 0, np.nextafter(inner + beyond, np.inf), inner + beyond))


def decision_values(quantizer: Quantizer, readings: Floats) -> Floats:
    """What each decision stands for: the mean of its quiet readings or, without any, a place in its interval."""
    if quantizer.levels == 2:
        return frozen([0, 1])
    seen, cutoffs = readings[~np.isnan(readings)], quantizer.cutoffs
    room = seen.std() or max(abs(seen[0]), 1)
    edges = np.concatenate([cutoffs[:1] - room, cutoffs, cutoffs[-1:] + room])
    counts, sums = (np.bincount(quantizer(seen), weights, quantizer.levels) for weights in (None, seen))
    return frozen(np.where(counts > 0, sums / np.maximum(counts, 1), edges[:-1] / 2 + edges[1:] / 2))
