"""Running sums along recorded scores: what a CUSUM or a sequential test does on them, row by row.

To estimate a rate, the recordings are joined end to end. That is right unless they are short both against their
autocorrelation time and against the sums, which `RecordedStream.length_needed` tells.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..._core.recordings import positions
from ..._numerics.arrays import Floats, Integers
from ..._numerics.bisection import bisect
from ..._numerics.compiler.cache import compiled, inlined
from .._tuning import DesignTuning
from ..scorers._folds import evenly
from ..scorers._score_series import ScoreSeries
from ._markov_chain import MAX_RUN_LENGTH, Passage
from .sums._atoms import TIE


@inlined
def cusum_step(score: float, statistic: float, threshold: float) -> float:
    """Page's CUSUM statistic after one more row. It starts from 0 again after each alarm."""
    return max((0.0 if statistic > threshold else statistic) + score, 0.0)


@compiled
def cusum(scores: Floats, statistic: float, threshold: float) -> Floats:
    """Page's CUSUM statistic after each row, from this value on."""
    path = np.empty(len(scores))
    for i in range(len(scores)):
        statistic = cusum_step(scores[i], statistic, threshold)
        path[i] = statistic
    return path


@compiled
def _walk(scores: Floats, starts: Integers, most: Integers, bounds: Floats, reflect: bool) -> tuple[Floats, Integers]:
    """Add up scores from each start, until the sum leaves the `bounds` or has taken `most` rows.

    Returns each last sum, and its rows. The first row follows the last. `reflect` holds the sum at 0 from below.
    """
    sums = np.zeros(len(starts))
    rows = np.zeros(len(starts), np.int64)
    for k in range(len(starts)):
        row = starts[k]
        total = 0.0
        count = 0
        while bounds[0] < total <= bounds[1] and count < most[k]:
            total += scores[row]
            total = max(total, 0.0) if reflect else total
            row = row + 1 if row + 1 < len(scores) else 0
            count += 1
        sums[k] = total
        rows[k] = count
    return sums, rows


def first_exits(scores: Floats, lengths: Integers, lower: float, upper: float) -> tuple[Floats, Integers]:
    """For each recording, the sum at which it leaves the bounds or ends, and the rows that it has taken."""
    return _walk(np.array(scores), lengths.cumsum() - lengths, np.array(lengths), np.array([lower, upper]), False)


class RecordedStream:
    """The recorded scores of one hypothesis as one stream, without the rows that are left out.

    Closing the many short gaps that missing reports leave would hide some of the dependence. So the score before such
    a gap is carried forward through it, which errs on the safe side.
    """

    def __init__(self, series: ScoreSeries, tuning: DesignTuning) -> None:
        self.series = series
        self._serial = tuning.serial
        self._tuning = tuning.streams
        self._lowest: dict[float, float] = {}
        if series.lengths is None:
            self.scores = np.random.default_rng(0).permutation(series.present)
            self.lengths = np.array([len(self.scores)])
            return
        present = ~np.isnan(series.scores)
        recording = np.repeat(np.arange(len(series.lengths)), series.lengths)
        latest_present = np.maximum.accumulate(np.where(present, np.arange(len(present)), 0))
        kept = present
        if not present.all() and series.is_dependent(tuning=self._serial):
            gap = np.bincount(latest_present)[latest_present] - 1
            has_predecessor = present[latest_present] & (recording[latest_present] == recording)
            kept = present | ((gap <= self._tuning.short_gap) & has_predecessor)
        self.scores = series.scores[latest_present[kept]]
        self.lengths = np.unique(recording[kept], return_counts=True)[1]

    @property
    def rows(self) -> int:
        return len(self.scores)

    @property
    def starts(self) -> Integers:
        """The first row of each recording."""
        return self.lengths.cumsum() - self.lengths

    def alarms(self, threshold: float) -> int:
        """The number of alarms that a CUSUM raises on the stream."""
        return int(np.count_nonzero(cusum(self.scores, 0.0, threshold) > threshold))

    def lowest_threshold(self, alarms: float) -> float:
        """The lowest threshold that raises no more than so many alarms, a little clear of a sum that occurs."""
        if alarms not in self._lowest:
            above_all_sums = float(np.maximum(self.scores, 0).sum()) * 2 + 1e-6
            _, log_threshold = bisect(
                lambda x: self.alarms(math.exp(x)) <= alarms, math.log(TIE), math.log(above_all_sums), halvings=25
            )
            self._lowest[alarms] = math.exp(log_threshold + 1e-4)
        return self._lowest[alarms]

    def countable(self, threshold: float) -> float:
        """This threshold, or a lower one that raises enough alarms to show how they cluster."""
        return min(threshold, self.lowest_threshold(self._tuning.clustered_alarms))

    def cluster_size(self, threshold: float) -> float:
        """The number of a CUSUM's alarms over their effective number, as when they all come on one bad day."""
        alarms = ScoreSeries(cusum(self.scores, 0.0, threshold) > threshold, self.lengths, self.series.copies)
        return self.rows / alarms.effective_size(self._serial)

    def climb(self, threshold: float) -> float:
        """The mean number of rows in which a CUSUM rises from 0 to its alarms, or 1 without any."""
        path = cusum(self.scores, 0.0, threshold)
        ends = np.flatnonzero((path == 0) | (path > threshold))
        climbs = np.diff(ends, prepend=-1)[path[ends] > threshold]
        return float(climbs.mean()) if len(climbs) else 1.0

    def length_needed(self, rows: float) -> int | None:
        """The length of recordings that sums of so many rows need, or None if these are long enough."""
        time = self.series.autocorrelation.inflation(math.ceil(rows))
        needed = min(self._tuning.times_per_recording * time, self._tuning.sums_per_recording * rows)
        return math.ceil(needed) if len(self.lengths) > 1 and self.lengths.mean() < needed else None

    def joining_factor(self, threshold: float) -> float:
        """The factor by which a threshold is too low because short recordings end before their dependence does."""
        climb = self.climb(threshold)
        if not self.length_needed(climb):
            return 1.0
        autocorrelation = self.series.autocorrelation
        return max(autocorrelation.inflation(math.ceil(climb)) / autocorrelation.time(), 1)

    def extrapolation(self, is_ratio: bool) -> tuple[float, float]:
        """The highest threshold with enough alarms to count, and its rise for each factor of e by which they fall.

        The logarithm of a CUSUM's run length is about linear in its threshold. Of three slopes, the steepest counts.
        """
        far = self.lowest_threshold(self._tuning.clustered_alarms)
        near = self.lowest_threshold(4 * self._tuning.clustered_alarms)
        observed = (far - near) / math.log(4)
        # True likelihood ratios of independent rows have the slope 1.
        of_ratios = 1.0 if is_ratio else 0.0
        # A Brownian motion has its long-run variance over twice its drift.
        drift = self.scores.mean()
        brownian = self.scores.var() * self.series.autocorrelation.time() / (-2 * drift) if drift < 0 else 0.0
        return far, self._tuning.caution * max(observed, of_ratios, brownian)

    def run_length(self, threshold: float, is_ratio: bool) -> float:
        """The average run length of a CUSUM: counted, or extrapolated where its alarms are too few."""
        equivalent = threshold / self.joining_factor(self.countable(threshold))
        alarms: float = self.alarms(equivalent)
        if alarms < self._tuning.clustered_alarms:
            start, slope = self.extrapolation(is_ratio)
            fitted = self._tuning.clustered_alarms * math.exp(-max(equivalent - start, 0) / max(slope, TIE))
            alarms = max(alarms, fitted, self.rows / MAX_RUN_LENGTH)
        return self.rows / alarms

    def least_run_length(self, threshold: float, cluster_size: float, confidence: float) -> float:
        """A lower confidence bound for the average run length, with the clusters of alarms as a Poisson count."""
        most_clusters = float(special.gammaincinv(self.alarms(threshold) / cluster_size + 1, confidence))
        return self.rows / cluster_size / most_clusters

    def first_alarms(self, threshold: float) -> Floats:
        """For each recording, the rows that a CUSUM takes from its start to an alarm, or infinity without one."""
        separated = np.insert(self.scores, self.starts, -math.inf)  # such a score sets the statistic to 0
        fired = cusum(separated, 0.0, threshold) > threshold
        rows = np.where(fired, positions(self.lengths + 1), math.inf)
        return np.minimum.reduceat(rows, self.starts + np.arange(len(self.lengths)))

    def walks(
        self, lower: float, upper: float, reflect: bool, starts: Integers | None = None
    ) -> tuple[Floats, Integers]:
        """The last sum and the rows of a walk from each of the `starts`, or else from rows all over the stream."""
        starts = evenly(np.arange(self.rows) if starts is None else starts, self._tuning.most_starts)
        most_rows = min(self._tuning.most_steps // len(starts), 10 * self.rows)
        return _walk(self.scores, starts, np.full(len(starts), most_rows), np.array([lower, upper]), reflect)

    def passage(self, lower: float, upper: float) -> Passage:
        """How the walks from rows all over the stream leave these bounds."""
        sums, rows = self.walks(lower, upper, reflect=False)
        return Passage(float((sums > upper).mean()), float((sums <= lower).mean()), float(rows.mean()))
