"""What an event has done to its sensors: their readings at its peak, less what was expected of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers, known_mean
from ..._numerics.smoothing import ewmas
from .._quiet_readings import LEAD, QuietReadings


class Expectation(NamedTuple):
    """What is expected of the watched sensors while all is quiet."""

    quiet: QuietReadings | None
    """None for a detector that keeps nothing of its training readings."""
    columns: Integers
    """The sensors that `quiet` knows, among the watched ones."""


class Peak(NamedTuple):
    """The row of an event, so far, at which its readings lay farthest from their forecast."""

    forecast: Floats
    """The readings that were to be expected without the event. NaN where nothing is known."""
    readings: Floats
    """At the peak, where a missing one is the latest before it."""
    height: float
    latest: Floats
    smoothing: Floats
    """The state: each sensor's latest reading, and the EWMA of the distance from the forecast."""

    @classmethod
    def before(cls, earlier: Floats, expectations: Sequence[Expectation]) -> Peak:
        """For an event that follows the `earlier` rows. Without training readings, their mean is its forecast."""
        forecast = known_mean(earlier, 0)
        level = known_mean(earlier[-LEAD:], 0)
        for quiet, columns in expectations[::-1]:
            if quiet:
                forecast[columns] = quiet.forecast(level[columns])
        unknown = np.full(earlier.shape[1], np.nan)
        return cls(forecast, unknown, -1.0, unknown, np.zeros(2))

    def after(self, rows: Floats, expectation: Expectation, span: float) -> Peak:
        """With more rows of the event. Distances are smoothed over `span` rows, so that noise seldom makes a peak."""
        if not len(rows):
            return self
        filled = _carried_forward(np.vstack([self.latest, rows]))[1:]
        quiet, columns = expectation
        departures = (rows - self.forecast)[:, columns]
        distances = quiet.distances(departures) if quiet else np.abs(np.nan_to_num(departures)).max(axis=1)
        heights, smoothing = ewmas(distances[:, None], np.array([span]), np.ones(len(rows), int), self.smoothing)
        highest = int(heights.argmax())
        peak = self._replace(latest=filled[-1].copy(), smoothing=smoothing)
        if heights[highest, 0] <= self.height:
            return peak
        return peak._replace(readings=filled[highest].copy(), height=float(heights[highest, 0]))

    def changes(self, sensors: Sequence[int], expectation: Expectation) -> tuple[float | None, ...]:
        """For each of these sensors, its departure from what the forecast and the other sensors lead one to expect."""
        departures = self.readings - self.forecast
        quiet, columns = expectation
        changes = departures[list(sensors)]
        if quiet:
            own = np.array([columns.tolist().index(sensor) for sensor in sensors])
            changes = quiet.unexplained(departures[columns], own)
        return tuple(None if math.isnan(change) else change for change in changes.tolist())


def _carried_forward(rows: Floats) -> Floats:
    """With the latest reading of its sensor in place of each missing one."""
    latest = np.maximum.accumulate(np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None]), axis=0)
    return np.take_along_axis(rows, latest, axis=0)
