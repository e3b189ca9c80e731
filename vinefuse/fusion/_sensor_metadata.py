"""What a detector remembers of its rig: the sampling interval, and how each sensor behaved while it worked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.times import Clock
from .._core.values import Value
from .._numerics.arrays import Floats, Integers, frozen

SHORTEST_SPELL = 30
"""Rows. A sensor that is silent or still for fewer is not reported."""

_LONGER = 10  # than in training; the lengths of spells have heavy tails
_FEWEST_OUTAGES = 10  # fewer are accidents, and say nothing about a sensor's usual losses
_WIDTHS, _TAILS = 2, 10
"""A reading is far out beyond so many widths of the training range, which makes 18 spreads for a normal sensor. For a
heavy tail it takes so many times the reach of the outermost hundredth."""
_FEW_TIES = 0.01  # of the rows; without their order, only a sensor with so few is known never to rest


class Limits(NamedTuple):
    """Of a healthy sensor."""

    low: float = -math.inf
    high: float = math.inf
    silent: float = SHORTEST_SPELL
    """The rows without a report that make it dead."""
    rest: float = 0.0
    """The value at which it stayed longest, such as a light's at night."""
    resting: float = math.inf
    still: float = math.inf
    """The equal reports that make it frozen, at that value and at any other."""


@dataclass(frozen=True, eq=False)
class SensorMetadata(Value, kind="Rig"):
    clock: Clock | None
    limits: Floats
    """A row of `Limits` for each sensor."""

    def __post_init__(self) -> None:
        if self.limits.shape[1:] != (len(Limits._fields),) or np.isnan(self.limits).any():
            raise ValueError("each sensor needs its limits of health")
        if (self.limits[:, [2, 4, 5]] < SHORTEST_SPELL).any():  # compiled code leaves room for no more findings
            raise ValueError(f"a spell of bad health takes at least {SHORTEST_SPELL} rows")

    @classmethod
    def fit(cls, readings: Floats, ordered: bool, clock: Clock | None) -> SensorMetadata:
        """Each sensor must have a reading. Recordings count as joined, which can only lengthen a spell."""
        return cls(clock, frozen([_limits(column, ordered) for column in readings.T]))

    @classmethod
    def unknown(cls, sensors: int) -> SensorMetadata:
        """Without training rows, only a dead sensor shows."""
        return cls(None, frozen([Limits()] * sensors))


def _spells(x: Floats) -> tuple[Floats, Integers]:
    """The value and the length of each run of equal entries."""
    starts = np.append(0, np.flatnonzero(x[1:] != x[:-1]) + 1)
    return x[starts], np.diff(starts, append=len(x))


def _limits(column: Floats, ordered: bool) -> Limits:
    x, (lost, lengths) = column[~np.isnan(column)], _spells(np.isnan(column))
    usual = float(np.quantile(lengths[lost], 0.9)) if lost.sum() >= _FEWEST_OUTAGES else 0.0
    limits, ranked = Limits(silent=max(_LONGER * usual, SHORTEST_SPELL)), np.sort(x)
    low, lower, upper, high = ranked[[0, len(x) // 100, -1 - len(x) // 100, -1]].tolist()
    if low == high:
        return limits
    below, above = (max(_WIDTHS * (high - low), _TAILS * reach) for reach in (lower - low, high - upper))
    limits = limits._replace(low=low - below, high=high + above)
    values, lengths = _spells(x if ordered else ranked)
    if not ordered and lengths.max() > max(_FEW_TIES * len(x), 1):
        return limits
    rest = float(values[lengths.argmax()])
    resting, still = (max(_LONGER * int(n.max()), SHORTEST_SPELL) for n in (lengths, lengths[values != rest]))
    return limits._replace(rest=rest, resting=resting, still=still)
