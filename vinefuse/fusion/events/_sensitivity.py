"""What a monitor can do: the smallest shifts that it catches, found by adding shifts to quiet training readings."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ..._numerics.arrays import Floats
from .._quiet_readings import QuietReadings
from ._signals import WatchedMonitor

_HORIZONS = (1, 10, 100)  # rows, within which a shift is to be caught
_SIZES = (0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16, 22, 32, 64, 128, 256, 1000)  # standard deviations
_PLAUSIBLE = 32  # standard deviations; a monitor that misses so large a shift is of no use
_TRIALS = 12  # whose median is known to about a fifth
_FIRST_TRIALS = 4  # suffice to see that a monitor is not blind, which every new one is checked for


def smallest_shifts(member: WatchedMonitor) -> str | None:
    """A sentence on the smallest shifts that a chart catches in half of the trials, or None if there can be none."""
    quiet = member.pipeline.quiet_readings
    if member.chart is None or quiet is None or not quiet.deviations.any():
        return None

    @cache
    def median_delay(size: float) -> float:
        return float(np.quantile(_delays(member, quiet, size, _TRIALS), 0.5, method="lower"))

    parts = []
    for horizon in _HORIZONS:
        # Bisect, since a larger shift is caught no later.
        low, high = 0, len(_SIZES)
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if median_delay(_SIZES[middle]) <= horizon else (middle + 1, high)
        size = f"{_SIZES[low]:g}" if low < len(_SIZES) else "none"
        parts.append(f"{size} within {horizon} row{'s' * (horizon > 1)}")
    kind = "of one sensor" if quiet.event_shift is None else "towards the training events"
    return f"The smallest shift {kind} that it catches half the time, in standard deviations: {', '.join(parts)}."


def blindness(member: WatchedMonitor) -> list[str]:
    """A warning if a chart that knows no event misses even a gross shift. A trained one reports its share caught."""
    quiet = member.pipeline.quiet_readings
    if member.chart is None or quiet is None or member.trained or not quiet.deviations.any():
        return []
    if np.isfinite(_delays(member, quiet, _PLAUSIBLE, _FIRST_TRIALS)).mean() >= 0.5:
        return []
    return [
        f"This monitor can catch next to nothing: it misses a shift of {_PLAUSIBLE} standard deviations in one sensor. "
        "Ask for a shorter run length, take faults and start-ups out of the training rows, or give the sensors more "
        "bits."
    ]


def _delays(member: WatchedMonitor, quiet: QuietReadings, size: float, trials: int) -> Floats:
    """For each trial, the rows until a shift of this size raises an alarm, or infinity."""
    assert member.chart is not None
    delays = np.full(trials, math.inf)
    stretches, rows, _ = quiet.stretches.shape
    onset = max(rows - _HORIZONS[-1], rows // 3)
    for trial in range(trials):
        readings = np.array(quiet.stretches[trial * stretches // trials])
        readings[onset:] += size * _direction(quiet, trial, trials)
        signals, _ = member.signals(readings, 0, 0, (None, None))
        beyond = member.chart.levels(signals)[onset:] > member.chart.limit
        if beyond.any():
            delays[trial] = beyond.argmax() + 1
    return delays


def _direction(quiet: QuietReadings, trial: int, trials: int) -> Floats:
    """A shift of one standard deviation: of each sensor in turn, up and down, or else like the training events."""
    moving = np.flatnonzero(quiet.deviations)
    if quiet.event_shift is not None:
        largest = np.abs(quiet.event_shift[moving] / quiet.deviations[moving]).max()
        return quiet.event_shift / (largest or 1.0)
    sensor = moving[trial * len(moving) // trials]
    return (-1) ** trial * quiet.deviations * (np.arange(len(quiet.deviations)) == sensor)
