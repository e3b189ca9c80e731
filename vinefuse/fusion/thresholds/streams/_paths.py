"""Running sums along recorded scores: what a monitor or a sequential test does, row by row.

Where they estimate a rate, the recordings are joined end to end. That is right unless they are short both against the
dependence in them and against the sums, which `RecordedScores.length_needed` tells.
"""

from __future__ import annotations

import math

import numpy as np

from ...._core.recordings import positions
from ...._numerics.arrays import Floats, Integers
from ...._numerics.compiler.cache import compiled, inlined
from ...scorers._folds import evenly
from ...scorers._score_series import ScoreSeries
from ._walks import Passage

_MOST_STARTS = 20_000  # neighbouring starts end alike, so more would add little
_MOST_STEPS = 10**8  # a fraction of a second
_SHORT_GAP = 20  # rows; random losses seldom leave longer gaps, and an outage does
_TIMES_PER_RECORDING = 8  # the joins then take under a tenth from the variance of a long sum
_SUMS_PER_RECORDING = 4  # or else three sums in four lie within one recording


@inlined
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
def _walk(scores: Floats, starts: Integers, most: Integers, bounds: Floats, reflect: bool) -> tuple[Floats, Integers]:
    """From each start, for at `most` so many rows: the last sum, and its rows. The first row follows the last."""
    sums, rows = np.zeros(len(starts)), np.zeros(len(starts), np.int64)
    for k in range(len(starts)):
        place, total, count = starts[k], 0.0, 0
        while bounds[0] < total <= bounds[1] and count < most[k]:
            total += scores[place]
            total = max(total, 0.0) if reflect else total
            place, count = (place + 1 if place + 1 < len(scores) else 0), count + 1
        sums[k], rows[k] = total, count
    return sums, rows


def first_exits(scores: Floats, lengths: Integers, lower: float, upper: float) -> tuple[Floats, Integers]:
    """For each recording, the sum at which it leaves the bounds or ends, and the rows that it has taken."""
    return _walk(np.array(scores), lengths.cumsum() - lengths, np.array(lengths), np.array([lower, upper]), False)


class RecordedScores:
    """The scores of one hypothesis as one stream, without the rows that are left out.

    Closing the many short gaps of random losses would hide some of the dependence. So the score before such a gap is
    held through it, which errs on the safe side.
    """

    def __init__(self, series: ScoreSeries) -> None:
        self.series, present = series, ~np.isnan(series.scores)
        if series.lengths is None:
            self.scores = np.random.default_rng(0).permutation(series.present)
            self.lengths = np.array([len(self.scores)])
            return
        row, recording = np.arange(len(present)), np.repeat(np.arange(len(series.lengths)), series.lengths)
        latest, kept = np.maximum.accumulate(np.where(present, row, 0)), present
        if not present.all() and series.is_dependent():
            gap = np.bincount(latest)[latest] - 1
            kept = present | ((gap <= _SHORT_GAP) & present[latest] & (recording[latest] == recording))
        self.scores, self.lengths = series.scores[latest[kept]], np.unique(recording[kept], return_counts=True)[1]

    def alarms(self, threshold: float) -> int:
        return int(np.count_nonzero(cusum(self.scores, 0.0, threshold) > threshold))

    def first_alarms(self, threshold: float) -> Floats:
        """For each recording, the rows that a CUSUM takes from its start to an alarm, or infinity without one."""
        starts = self.lengths.cumsum() - self.lengths
        levels = cusum(np.insert(self.scores, starts, -math.inf), 0.0, threshold)  # which sets the level to 0
        rows = np.where(levels > threshold, positions(self.lengths + 1), math.inf)
        return np.minimum.reduceat(rows, starts + np.arange(len(starts)))

    def cluster_size(self, threshold: float) -> float:
        """How many alarms of a CUSUM are worth one independent alarm, as when they all come on one bad day."""
        alarms = ScoreSeries(cusum(self.scores, 0.0, threshold) > threshold, self.lengths, self.series.copies)
        return len(self.scores) / alarms.effective_size()

    def climb(self, threshold: float) -> float:
        """The mean number of rows in which a CUSUM rises from 0 to its alarms, or 1 without any."""
        levels = cusum(self.scores, 0.0, threshold)
        ends = np.flatnonzero((levels == 0) | (levels > threshold))
        climbs = np.diff(ends, prepend=-1)[levels[ends] > threshold]
        return float(climbs.mean()) if len(climbs) else 1.0

    def length_needed(self, rows: float) -> int | None:
        """The length of recordings that sums of so many rows need, or None if these are long enough."""
        needed = min(
            _TIMES_PER_RECORDING * self.series.autocorrelation.inflation(math.ceil(rows)), _SUMS_PER_RECORDING * rows
        )
        return math.ceil(needed) if len(self.lengths) > 1 and self.lengths.mean() < needed else None

    def walks(
        self, lower: float, upper: float, reflect: bool, starts: Integers | None = None
    ) -> tuple[Floats, Integers]:
        """The last sum and the rows of a walk from each of the `starts`, or else from rows all over the stream."""
        starts = evenly(np.arange(len(self.scores)) if starts is None else starts, _MOST_STARTS)
        most = np.full(len(starts), min(_MOST_STEPS // len(starts), 10 * len(self.scores)))
        return _walk(self.scores, starts, most, np.array([lower, upper]), reflect)

    def passage(self, lower: float, upper: float) -> Passage:
        sums, rows = self.walks(lower, upper, False)
        return Passage(float((sums > upper).mean()), float((sums <= lower).mean()), float(rows.mean()))
