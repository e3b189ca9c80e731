"""Running sums along recorded scores: what a monitor or a sequential test does, row by row.

Where they estimate a rate, each recording is taken as a loop, so that no sum starts or ends at its edge and none
crosses into another recording.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...._core.recordings import positions
from ...._numerics.arrays import Floats, Integers
from ...._numerics.compiler.cache import compiled
from ...scores._series import ScoreSeries
from ._walks import Passage

_MOST_STARTS = 20_000  # neighbouring starts end alike, so more would add little
_MOST_STEPS = 10**8  # a fraction of a second


@compiled
def cusum_step(score: float, level: float, threshold: float) -> float:
    """Page's statistic after one more row. It starts from 0 again after each alarm."""
    return max((0.0 if level > threshold else level) + score, 0.0)


@compiled
def cusum(scores: Floats, level: float, threshold: float) -> Floats:
    """Page's statistic after each row, from this level on."""
    levels = np.empty(len(scores))
    for i in range(len(scores)):
        levels[i] = level = cusum_step(scores[i], level, threshold)
    return levels


@compiled
def _walk(scores: Floats, spans: Integers, bounds: Floats, reflect: bool, most: int) -> tuple[Floats, Integers]:
    """From each start (the first row of its recording, its place there, that length): the last sum, and its rows."""
    sums, rows = np.zeros(len(spans)), np.zeros(len(spans), np.int64)
    for k in range(len(spans)):
        first, place, length = spans[k]
        total, count = 0.0, 0
        while length and bounds[0] < total <= bounds[1] and count < (most if most else length):
            total += scores[first + place]
            total = max(total, 0.0) if reflect else total
            place, count = (place + 1 if place + 1 < length else 0), count + 1
        sums[k], rows[k] = total, count
    return sums, rows


def first_exits(scores: Floats, lengths: Integers, lower: float, upper: float) -> tuple[Floats, Integers]:
    """For each recording, the sum at which it leaves the bounds or ends, and the rows that it has taken."""
    spans = np.column_stack([lengths.cumsum() - lengths, 0 * lengths, lengths])
    return _walk(np.array(scores), spans, np.array([lower, upper]), False, 0)


class RecordedScores:
    """The held-out scores of one hypothesis, in their order. A row that is left out repeats the one before it."""

    def __init__(self, series: ScoreSeries) -> None:
        assert series.lengths is not None
        present = np.flatnonzero(~np.isnan(series.scores))
        latest = np.maximum(np.searchsorted(present, np.arange(len(series.scores)), "right") - 1, 0)
        self.scores, self.lengths = series.scores[present[latest]], series.lengths
        self.correlation_time = series.autocorrelation.time()
        firsts = np.repeat(self.lengths.cumsum() - self.lengths, self.lengths)
        spans = np.column_stack([firsts, positions(self.lengths), np.repeat(self.lengths, self.lengths)])
        self._spans = spans[:: -(-len(spans) // _MOST_STARTS)].copy()

    @cached_property
    def _twice(self) -> list[Floats]:
        return [np.tile(part, 2) for part in np.split(self.scores, self.lengths.cumsum()[:-1])]

    def alarms(self, threshold: float) -> int:
        """Of a CUSUM, on its second time round each recording."""
        return sum(int((cusum(part, 0.0, threshold)[len(part) // 2 :] > threshold).sum()) for part in self._twice)

    def _from_every_row(self, lower: float, upper: float, reflect: bool) -> tuple[Floats, Integers]:
        most = min(_MOST_STEPS // len(self._spans), 10 * len(self.scores))
        return _walk(self.scores, self._spans, np.array([lower, upper]), reflect, most)

    def delay(self, threshold: float) -> float:
        """The mean number of rows that a CUSUM takes from 0 to an alarm, or infinity if it never gets there."""
        sums, rows = self._from_every_row(-math.inf, threshold, True)
        return float(rows.sum() / alarms) if (alarms := (sums > threshold).sum()) else math.inf

    def passage(self, lower: float, upper: float) -> Passage:
        sums, rows = self._from_every_row(lower, upper, False)
        return Passage(float((sums > upper).mean()), float((sums <= lower).mean()), float(rows.mean()))
