"""The distribution of the sum of the scores in a window: from a table, from draws, or from recorded scores.

A *boundary* is the edge of a test's critical region: a threshold, and for a randomised test the chance to fire just
under it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._core.values import lazy
from ..._numerics.arrays import Floats
from .._tuning import DesignTuning, RateTuning
from ..scorers._score_series import ScoreSeries, sliding_sums
from ..scorers._scorer import Scorer
from ..scorers._sensor_model import SensorModel, table_of
from .sums._atoms import Atoms, Window, enumerate_sums, tie
from .sums._boundary import Boundary, Effort, detection_rate, exact_boundary, finite_rate, normal_boundary
from .sums._lattice import Lattice, find_tilt

JACKKNIFE_BATCHES = 20  # the jackknife's estimate of a standard error is then good to about a sixth


class CriticalValue(NamedTuple):
    """The boundary of a test, with the false-alarm rate that it reaches and the standard error of that."""

    boundary: Boundary
    pf: float
    pf_error: float = 0.0


class WindowSum(Protocol):
    """The distribution of a window's sum under one hypothesis."""

    def critical_value(self, limit: float, randomize: bool) -> CriticalValue:
        """Under H0, the largest critical region that keeps this false-alarm limit, with a margin for sampling error."""

    def power(self, boundary: Boundary) -> tuple[float, float]:
        """Under H1, the probability that the sum passes the boundary, and the standard error of that."""


class BoundaryRule(NamedTuple):
    """How a boundary follows from the distributions of a window's independent rows."""

    randomize: bool = False
    gaussian: bool = False
    """Whether the sum is taken to be normal, as in the paper, in place of its exact convolution."""

    def boundary(self, rows: Window, rate: float, effort: Effort) -> Boundary:
        if not self.gaussian:
            return exact_boundary(rows, rate, effort, randomize=self.randomize)
        normal = normal_boundary(rows, rate)
        return normal._replace(threshold=normal.threshold + tie(rows))


def safe_rate(limit: float, trials: float, tolerance: float, tuning: RateTuning) -> float:
    """The rate to aim at, so that two binomial standard errors above it stay within `tolerance` times the limit.

    With fewer than `fewest_alarms` expected, the margin grows no further and this does not hold. Such a rate is called
    extrapolated.
    """
    alarms = max(limit * trials, tuning.fewest_alarms)
    relative_error = math.sqrt((1 - limit) / alarms)
    return limit * min(tolerance / (1 + 2 * relative_error), 1)


def with_exponential_tail(
    scores: Floats, smallest: float, ceiling: float, effective_size: float, tuning: RateTuning
) -> Atoms:
    """The empirical distribution, with a tail that is fitted to its peaks over a threshold.

    The tail reaches down to the probability `smallest`, and no higher than the highest possible score, `ceiling`.
    """
    # 1. Take the highest scores, and at most a quarter of all.
    size = len(scores)
    peaks = math.ceil(size * min(tuning.tail_scores / effective_size, 0.25))
    if size <= peaks:
        return Atoms.of(scores)
    ordered = np.sort(scores)
    start = ordered[-1 - peaks]
    # 2. Fit an exponential distribution to their excesses, by its mean.
    mean_excess = (ordered[-peaks:] - start).mean()
    # 3. Put atoms at equal steps in the logarithm of the tail probability.
    share = peaks / size
    step = tuning.tail_step
    depths = np.arange(0, max(math.log(share / smallest), 1) + step, step)
    tail = np.minimum(start + mean_excess * (depths + step / 2), max(ceiling, start))
    tail_masses = -np.diff(share * np.exp(-depths), append=0)
    return Atoms.of(np.append(ordered[:-peaks], tail), np.append(np.full(size - peaks, 1 / size), tail_masses))


class ExactSum(NamedTuple):
    """The sum of independent scores with a known distribution, by convolution."""

    rows: Window
    tuning: RateTuning

    def critical_value(self, limit: float, randomize: bool) -> CriticalValue:
        boundary = exact_boundary(self.rows, limit, self.tuning.thorough, randomize=randomize)
        return CriticalValue(boundary, limit if randomize else boundary.pf)

    def power(self, boundary: Boundary) -> tuple[float, float]:
        return detection_rate(self.rows, boundary, self.tuning.thorough), 0.0


class SimulatedSum:
    """The sum of independent scores that are drawn from a model, by convolution of their empirical distribution."""

    def __init__(self, scores: Floats, window: int, tuning: RateTuning) -> None:
        self._scores = scores
        self._window = window
        self._tuning = tuning
        self._rows = [(Atoms.of(scores), window)]

    def critical_value(self, limit: float, randomize: bool) -> CriticalValue:
        """A first pass finds the standard error at the limit, and the second aims two of those lower."""
        error = self._aimed_at(limit, randomize).pf_error
        return self._aimed_at(limit / (1 + 2 * error / limit), randomize)

    def _aimed_at(self, rate: float, randomize: bool) -> CriticalValue:
        boundary = exact_boundary(self._rows, rate, self._tuning.thorough, randomize=randomize)
        if randomize:
            boundary = boundary._replace(pf=rate)
        rates = [finite_rate(rows, boundary, self._tuning.quick) for rows in self._replicates()]
        return CriticalValue(boundary, boundary.pf, self._standard_error(rates))

    def power(self, boundary: Boundary) -> tuple[float, float]:
        rates = [detection_rate(rows, boundary, self._tuning.quick) for rows in self._replicates()]
        return detection_rate(self._rows, boundary, self._tuning.thorough), self._standard_error(rates)

    def _replicates(self) -> Iterator[Window]:
        """The jackknife's samples, each without one batch of the draws. A window of one row needs only the whole."""
        if self._window == 1:
            yield self._rows
            return
        batch = np.arange(len(self._scores)) % JACKKNIFE_BATCHES
        for left_out in range(JACKKNIFE_BATCHES):
            yield [(Atoms.of(self._scores[batch != left_out]), self._window)]

    def _standard_error(self, rates: Sequence[float]) -> float:
        """From a rate on each of the `_replicates`: the jackknife's, or the binomial one for a window of one row."""
        if self._window > 1:
            return float(np.std(rates) * math.sqrt(JACKKNIFE_BATCHES - 1))
        draws = len(self._scores)
        return math.sqrt(max(rates[0] * (1 - rates[0]), 1 / draws) / draws)


class RateEstimate(NamedTuple):
    """An estimate of the probability that a window fires."""

    rate: float
    error: float
    """Its standard error."""
    trials: float
    """The effective number of windows: so many independent ones would give this error."""


class RateCheck(NamedTuple):
    """What recorded null scores can say about one false-alarm limit."""

    aim: float
    """The estimated rate at which the threshold is put. It lies under the limit if that estimate is uncertain."""
    rows_needed: int | None
    """The rows that it would take to check the limit, or None if there are enough."""
    extrapolates: bool
    """Whether too few sums lie so far out, so that a fitted tail has a say in the threshold."""


class ObservedSum:
    """The sum of a window of recorded scores. It is estimated in one of three ways.

    1. Independent rows are convolved, which uses them best.
    2. Dependent rows give the sums of their own sliding windows.
    3. If the recordings are too short to hold enough windows, a window counts as fewer independent rows. Each is
       repeated so often that the sum has the variance that the autocorrelation gives.

    In each case the sum is that of `_terms` independent draws from `_sample`.
    """

    def __init__(
        self, series: ScoreSeries, window: int, scorer: Scorer, tuning: DesignTuning, sums: ScoreSeries | None = None
    ) -> None:
        """`sums` stand in for those of the series' own windows."""
        self.series = series
        self.window = window
        self._scorer = scorer
        self._serial = tuning.serial
        self._tuning = tuning.rates
        self._checks: dict[float, RateCheck] = {}
        self.dependent = sums is not None or not scorer.memoryless or series.is_dependent(window, tuning.serial)
        if self.dependent and sums is None:
            sums = sliding_sums([(series, window)])
        self._sliding = sums if sums is not None and self._has_enough_windows() else None
        if self._sliding:
            self._terms = 1
            self._sample = self._sliding.present
        else:
            self._terms = max(math.floor(window / self.inflation), 1)
            self._sample = series.present * (window / self._terms)

    def _has_enough_windows(self) -> bool:
        assert self.series.lengths is not None
        within_recordings = int(np.maximum(self.series.lengths - self.window + 1, 0).sum())
        windows = min(within_recordings, self.window * len(self.series.present))
        return windows >= max(self.length_needed, self._tuning.fewest_sums)

    @property
    def length_needed(self) -> int:
        """The length from which one recording says enough about the sums."""
        return self._tuning.windows_per_recording * self.window

    @lazy
    def inflation(self) -> float:
        """The variance of the sum, over that for independent rows."""
        return self.series.autocorrelation.inflation(self.window) if self.dependent else 1.0

    @property
    def too_short(self) -> bool:
        """Whether the recordings hold too few windows, so that the sums rest on the autocorrelation."""
        return self.dependent and not self._sliding

    @lazy
    def _rows(self) -> Window:
        """The independent terms of the sum, as a convolution takes them."""
        return [(Atoms.of(self._sample), self._terms)]

    @lazy
    def _rows_per_trial(self) -> float:
        """The recorded rows that it takes for one more independent window."""
        if not self.dependent:
            return self.series.multiplicity
        time = len(self.series.present) / self.series.effective_size(self._serial)
        return self.window - 1 + time

    def tail_probability(self, boundary: Boundary) -> RateEstimate:
        """The rate at which windows fire at this boundary."""
        if self._sliding:
            fired = self._sliding.like(boundary.chances(self._sample))
            rate = float(fired.present.mean())
            error = math.sqrt(rate * (1 - rate) / fired.effective_size(self._serial))
        else:
            rate = float(finite_rate(self._rows, boundary, self._tuning.thorough))
            error = self._convolution_error(boundary) * math.sqrt(self._rows_per_trial)
        if error > 0 and 0 < rate < 1:
            # A convolution recombines its rows, and so can have more effective windows than there are rows.
            trials = min(rate * (1 - rate) / error**2, len(self._sample) if self._terms == 1 else math.inf)
            return RateEstimate(rate, math.sqrt(rate * (1 - rate) / trials), trials)
        trials = len(self.series.present) / self._rows_per_trial
        return RateEstimate(rate, 1 / max(trials, 1), trials)

    def _convolution_error(self, boundary: Boundary) -> float:
        """The standard error of the convolved rate, if the sample were independent.

        By the delta method, each score of the sample counts with the chance to fire that it leaves to the other terms.
        """
        atoms = self._rows[0][0]
        if self._terms == 1:
            chances = boundary.chances(atoms.values)
        else:
            values, masses = self._sum_of_other_terms(boundary.threshold)
            above = np.append(masses[::-1].cumsum()[::-1], 0).clip(0, 1)
            strict = above[np.searchsorted(values, boundary.threshold - atoms.values, "right")]
            lenient = above[np.searchsorted(values, boundary.lower - atoms.values, "right")]
            chances = strict + boundary.share * (lenient - strict)
        variance = atoms.masses @ (chances - atoms.masses @ chances) ** 2
        return self._terms * math.sqrt(variance / len(self._sample))

    def _sum_of_other_terms(self, threshold: float) -> tuple[Floats, Floats]:
        """The rising values of the sum of all terms but one, with their probabilities near its share of a threshold."""
        atoms = self._rows[0][0]
        others = [(atoms, self._terms - 1)]
        enumerated = enumerate_sums(others, self._tuning.quick.additions)
        if enumerated is not None:
            return enumerated.low, enumerated.masses
        aim = min(threshold / self._terms, atoms.values[-1]) * (self._terms - 1)
        tilt = find_tilt(others, lambda _, tilted: tilted.mean >= aim - 1e-6)
        lattice = Lattice.of(others, tilt, self._tuning.quick.lattices[0])
        return lattice.values, lattice.masses

    def check(self, limit: float) -> RateCheck:
        """Find how precisely these scores show a rate of this size, and what follows for its threshold."""
        if limit not in self._checks:
            at_limit = self.tail_probability(exact_boundary(self._rows, limit, self._tuning.quick))
            aim = safe_rate(limit, at_limit.trials, self._tuning.tolerance, self._tuning)
            has_alarms = limit * at_limit.trials >= self._tuning.fewest_alarms
            rows_needed = self._rows_needed(limit, at_limit.trials)
            extrapolates = self.too_short or (bool(rows_needed) and not has_alarms)
            self._checks[limit] = RateCheck(aim, rows_needed, extrapolates)
        return self._checks[limit]

    def _rows_needed(self, limit: float, trials: float) -> int | None:
        """The rows that a check of this rate takes, or None if these, which give so many `trials`, are enough.

        It takes `fewest_alarms / limit` effective windows, each of which costs some rows.
        """
        rows = len(self.series.present)
        fewest = self._tuning.fewest_alarms
        if limit * trials >= fewest:
            # There are enough. A convolution must have them without recombining rows; sliding windows need no more.
            rows_per_trial = 1 if self._sliding else self._rows_per_trial
        elif limit * rows >= fewest:  # the alarms are there, but they come in clusters
            rows_per_trial = max(rows / trials, self._rows_per_trial)
        else:  # too few alarms to show their clusters, so the autocorrelation of the scores must tell the cost
            rows_per_trial = self._rows_per_trial
        needed = fewest / limit * rows_per_trial
        if self.dependent:
            needed = max(needed, self.series.rows_needed(self.window, self._serial))
        return math.ceil(needed) if needed > rows or self.too_short else None

    def boundary(
        self, limit: float, rule: BoundaryRule, effort: Effort, highest_score: float, model: Window | None = None
    ) -> tuple[Boundary, list[Window]]:
        """The boundary for a limit, and the distributions by which it was extrapolated, if it was.

        An extrapolated boundary is the strictest of those from the sums, from their fitted tail, and from the `model`.
        """
        aim, _, extrapolates = self.check(limit)
        observed = rule.boundary(self._rows, aim, effort)
        if not extrapolates:
            return observed, []
        with_tail = with_exponential_tail(
            self._sample,
            smallest=self._tuning.tail_depth * limit / self._terms,
            ceiling=highest_score * self.window / self._terms,
            effective_size=len(self.series.present) / self._rows_per_trial,
            tuning=self._tuning,
        )
        extrapolations: list[Window] = [[(with_tail, self._terms)]]
        if model:
            extrapolations.append(model)
        candidates = [observed, *(rule.boundary(rows, aim, effort) for rows in extrapolations)]
        return max(candidates, key=lambda candidate: (candidate.threshold, -candidate.share)), extrapolations

    def critical_value(self, limit: float, randomize: bool) -> CriticalValue:
        thorough = self._tuning.thorough
        boundary, extrapolations = self.boundary(
            limit, BoundaryRule(randomize), thorough, self._scorer.highest, self._of_table()
        )
        # Report the highest of the estimates. If the scores cannot check it, its error is at least its own size.
        observed = self.tail_probability(boundary)
        extrapolated = [finite_rate(rows, boundary, thorough) for rows in extrapolations]
        check = self.check(limit)
        pf = float(min(max([observed.rate, *extrapolated]), check.aim))
        error = max(observed.error, pf) if check.rows_needed else observed.error
        return CriticalValue(boundary._replace(pf=pf), pf, min(error, 1.0))

    def _of_table(self) -> Window | None:
        """The rows of a window under H0 as the scorer's own table has them, if there is one."""
        if not (isinstance(self._scorer, SensorModel) and self._scorer.tabulated):
            return None
        table = table_of(self._scorer)
        return [(Atoms.of(table.ratios, table.p0), self.window)]

    def power(self, boundary: Boundary) -> tuple[float, float]:
        rate, error, _ = self.tail_probability(boundary)
        return min(rate, 1.0), min(error, 1.0)
