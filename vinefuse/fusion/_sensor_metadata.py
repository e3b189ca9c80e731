"""What a detector remembers of its sensors: the sampling interval, and how each sensor behaved while it worked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.records import later
from .._core.times import Clock
from .._core.values import Value
from .._numerics.arrays import Booleans, Floats, Integers, frozen
from ._quiet_readings import QuietReadings

SHORTEST_SPELL = 30
"""Rows. A sensor that is silent or still for fewer is not reported."""

_LONGER = 10  # times a spell in training, since the lengths of spells have heavy tails
_FEWEST_OUTAGES = 10  # fewer are accidents, and say nothing about how long a sensor is usually silent
_WIDTHS = 2  # of the training range, beyond which a reading is far out; that is 18 standard deviations of a normal one
_TAILS = 10  # or, for a heavy tail, so many times the width of its outermost hundredth
_FEW_TIES = 0.01  # of the rows; without their order, only a sensor with so few is known never to rest


class Limits(NamedTuple):
    """The limits within which one sensor counts as healthy."""

    low: float = -math.inf
    high: float = math.inf
    """A reading beyond these is out of range."""
    silent: float = SHORTEST_SPELL
    """The rows without a report that make it dead."""
    rest: float = 0.0
    """The value at which it stayed longest, such as a light's at night."""
    resting: float = math.inf
    """The equal reports at that value that make it frozen."""
    still: float = math.inf
    """The equal reports at any other value that make it frozen."""


@dataclass(frozen=True, eq=False)
class SensorMetadata(Value, kind="Rig"):
    """The sampling interval of the training rows, and the limits of each sensor's health."""

    clock: Clock | None
    """None if the training rows had no times."""
    limits: Floats
    """A row of `Limits` for each sensor."""
    quiet: QuietReadings | None = later()

    def __post_init__(self) -> None:
        if self.limits.shape[1:] != (len(Limits._fields),) or np.isnan(self.limits).any():
            raise ValueError("each sensor needs its limits of health")
        if self.quiet and len(self.quiet.centres) != len(self.limits):
            raise ValueError("the summary of the quiet readings does not match the sensors")
        if (self.limits[:, [2, 4, 5]] < SHORTEST_SPELL).any():  # compiled code leaves room for no more findings
            raise ValueError(f"a spell of bad health takes at least {SHORTEST_SPELL} rows")

    @classmethod
    def fit(
        cls, readings: Floats, lengths: Integers | None, clock: Clock | None, events: Booleans | None = None
    ) -> SensorMetadata:
        """From training readings of shape (rows, sensors), in which each sensor has a quiet value.

        `lengths` are those of the recordings, or None if the order means nothing, and `events` marks the rows that are
        not quiet. Recordings count as joined, which can only lengthen a spell.
        """
        limits = frozen([_limits(column, lengths is not None) for column in readings.T])
        return cls(clock, limits, QuietReadings.fit(readings, lengths, events))

    @classmethod
    def unknown(cls, sensors: int) -> SensorMetadata:
        """The metadata of sensors without training rows, among which only a dead one can be found."""
        return cls(None, frozen([Limits()] * sensors))


def _spells(x: Floats) -> tuple[Floats, Integers]:
    """The value and the length of each run of equal entries."""
    starts = np.append(0, np.flatnonzero(x[1:] != x[:-1]) + 1)
    return x[starts], np.diff(starts, append=len(x))


def _limits(column: Floats, ordered: bool) -> Limits:
    """The limits of one sensor, from its training readings."""
    # Dead: silent for far longer than in its usual outages.
    is_outage, lengths = _spells(np.isnan(column))
    usual_outage = float(np.quantile(lengths[is_outage], 0.9)) if is_outage.sum() >= _FEWEST_OUTAGES else 0.0
    limits = Limits(silent=max(_LONGER * usual_outage, SHORTEST_SPELL))

    # Out of range: far beyond its least and its greatest reading. A constant sensor has no range to go by.
    readings = column[~np.isnan(column)]
    ranked = np.sort(readings)
    hundredth = len(readings) // 100
    least, lower, upper, greatest = ranked[[0, hundredth, -1 - hundredth, -1]].tolist()
    if least == greatest:
        return limits
    room = _WIDTHS * (greatest - least)
    low = least - max(room, _TAILS * (lower - least))
    high = greatest + max(room, _TAILS * (greatest - upper))
    limits = limits._replace(low=low, high=high)

    # Frozen: at one value for far longer than it ever was.
    values, lengths = _spells(readings if ordered else ranked)
    if not ordered and lengths.max() > max(_FEW_TIES * len(readings), 1):
        return limits
    rest = float(values[lengths.argmax()])
    resting = max(_LONGER * int(lengths.max()), SHORTEST_SPELL)
    still = max(_LONGER * int(lengths[values != rest].max()), SHORTEST_SPELL)
    return limits._replace(rest=rest, resting=resting, still=still)
