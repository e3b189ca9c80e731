"""What every way to set a threshold provides, and the one way from windows to their chances of an alarm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._core.settings import read_goal
from ...._core.tables import Data
from ...._core.values import Value, lazy
from ...._numerics.arrays import Booleans, Floats, Integers, by_mask, distinct_rows, frozen
from ..._statistic import Statistic, added_up, held_out_of, read_decisions, scorer_of, scores_of
from ...distributions.sums._boundary import Boundary
from ...scorers._scorer import State
from ._observed import ObservedSums
from ._short_past import ShortPast


class OperatingPoint(NamedTuple):
    """A test on windows without lost reports. The errors are standard errors, and 0 for an exact rate."""

    boundary: Boundary
    pf: float
    pd: float | None
    """None for a detector that knows no event."""
    pf_error: float = 0.0
    pd_error: float = 0.0


@dataclass(frozen=True, eq=False)
class ThresholdMethod(Value):
    """Sets the threshold of one test, and another for each way in which a window can have lost reports."""

    statistic: Statistic
    limit: float
    """The false-alarm rate that was asked for."""
    window: int

    def __post_init__(self) -> None:
        read_goal(self.limit, self.window)

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def remedy(self) -> str:
        """What, besides a longer window, helps a test that cannot come near its limit."""
        return "randomize=True"

    def operating_point(self) -> OperatingPoint:
        raise NotImplementedError

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        """The probability to decide H1 for each sum, in windows whose losses are the rows of `lost`."""
        raise NotImplementedError

    def observed_detection(self, edge: Boundary) -> tuple[float | None, float]:
        """The detection rate that the held-out scores show, and its standard error."""
        held_out = held_out_of(self.statistic)
        if held_out is None or held_out.series[1] is None:
            return None, 0.0
        rate, error, _ = ObservedSums(held_out.series[1], self.window, scorer_of(self.statistic).memoryless).evidence(
            edge
        )
        return min(rate, 1.0), min(error, 1.0)

    @lazy
    def short_past(self) -> ShortPast | None:
        held_out = held_out_of(self.statistic)
        if held_out is None or not held_out.openings:
            return None
        return ShortPast(scorer_of(self.statistic), held_out, self.limit, self.window)


class Windows(NamedTuple):
    """Windows that have been scored."""

    sums: Any
    """In the shape in which the windows were given, or a number for a single one."""
    lost: Booleans | None = None
    """With shape (m, window, sensors), or None if no report is lost."""
    scores: Floats = frozen([])
    """Of their rows, if those have just been scored."""


def read_windows(method: ThresholdMethod, decisions: Data) -> Windows:
    """A table is one recording, which is cut into windows. With more axes, each window stands alone."""
    table = read_decisions(method.statistic, decisions)
    values, window, sensors = table.values, method.window, method.statistic.sensors
    if values.ndim <= 2 and (rows := values.size // sensors) % window:
        raise ValueError(
            f"decisions has {rows} rows, which do not fill whole windows of {window}. "
            f"Give a multiple of {window} rows, or the shape (m, {window}, {sensors})"
        )
    if values.ndim > 2 and values.shape[-2] != window:
        raise ValueError(
            f"decisions must have the shape (m, {window}, {sensors}) for a window of {window}, not {values.shape}"
        )
    scores = scores_of(method.statistic, table)
    windows = scored_windows(method, values, scores, np.arange(len(scores) // window) * (values.ndim <= 2))
    return windows._replace(sums=windows.sums.reshape(values.shape[:-2] or -1))


def scored_windows(
    method: ThresholdMethod, rows: Floats, scores: Floats, places: Integers, before: State = None
) -> Windows:
    """`places` counts each window within its recording, and `before` is the scorer's state before the first."""
    sums, lost = added_up(scores.reshape(-1, method.window)), None
    if rows.dtype.kind == "f" and np.isnan(rows).any():
        lost = np.isnan(rows).reshape(-1, method.window, rows.shape[-1])
    if method.short_past:
        sums = sums - method.short_past.shifts(rows.reshape(-1, rows.shape[-1]), places, before)
    return Windows(sums, lost, scores)


def window_chances(method: ThresholdMethod, point: OperatingPoint, windows: Windows, shift: float = 0.0) -> Floats:
    """The probability to decide H1 for each window, with every threshold raised by `shift`."""
    if windows.lost is None:
        return point.boundary.chances(windows.sums - shift)
    sums, lossy = windows.sums.ravel() - shift, np.flatnonzero(windows.lost.any(axis=(1, 2)))
    chance = point.boundary.chances(sums)
    # The order of the instants does not matter, so windows are grouped by their sorted losses.
    kinds, position = distinct_rows(windows.lost[lossy].reshape(-1, windows.lost.shape[2]))
    for kind, group in by_mask(np.sort(position.reshape(-1, method.window), axis=1)):
        chance[lossy[group]] = method.chances(point, kinds[kind], sums[lossy[group]])
    return chance.reshape(windows.sums.shape)
