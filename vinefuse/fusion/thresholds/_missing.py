"""Thresholds while sensors are missing, and in the first rows of a recording.

There is one principle: the design is repeated on the null distribution `without` the missing sensors. A window gets
the threshold that this gives. A running sum keeps its bounds, and the scores of such rows are scaled down instead.

A window takes its distribution from one of three sources.

1. If the sensors show no serial dependence: the model's table, summed over the missing sensors, or else a sample of
   rows. Single rows are convolved. A table is taken as right, and is not checked again.
2. If they do: the sliding windows of the reference sample, which keeps its order. A slow background that cancels while
   all sensors report may return when one is missing.
3. For scores with memory, and for standardised ones: the same, for each set of missing sensors as if it were lasting.

The model has seen the reference sample, so thresholds from that are too low. This in-sample optimism shows for complete
rows, against the threshold from held-out scores, and is added.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..._core.messages import warn
from ..._core.values import lazy
from ..._numerics.arrays import Booleans, Floats, Integers, by_mask, distinct_rows
from ..._numerics.folded import TINY
from ..distributions._scores import RecordedScores, SampledScores, ScoreDistribution, TableScores
from ..distributions._window_sums import BoundaryRule
from ..distributions.sums._atoms import TIE, Atoms
from ..distributions.sums._boundary import Boundary
from ..scorers._scorer import State
from ._cusum import alarm_threshold
from ._sprt import SprtDesign, design_sprt

EXTRAPOLATED_LOSSES = (
    "With these reports lost, the quiet recordings are too short to check the rate of false alarms, so it is "
    "extrapolated. The remaining sensors may show slow changes that cancel while all report. Restore the lost "
    "sensors, or train without them"
)

_Pattern: TypeAlias = tuple[tuple[bytes, int], ...]
"""What a window lacks: each set of missing sensors, as the bytes of its mask, with its number of rows."""

_CACHED_SETS = 1024  # of missing sensors, whose distributions take some 60 MB at most
_CACHED_DESIGNS = 4096  # each is a few numbers


class WindowThresholds:
    """Gives a window with missing reports a threshold of its own."""

    def __init__(
        self,
        independent: TableScores | SampledScores,
        recorded: RecordedScores | None,
        rule: BoundaryRule,
        *,
        limit: float,
        rate: float,
        window: int,
    ) -> None:
        """`independent` is the null distribution of single rows, on which a threshold aims at `rate`.

        `recorded` is that of the training rows in their order, if there are any. If it is used, it is held to `limit`.
        """
        self._independent = independent
        self._rule = rule
        self._limit = limit
        self._rate = rate
        self._window = window
        self._scorer = independent.scorer
        self._tuning = independent.tuning
        self._complete: _Pattern = ((bytes(self._scorer.sensors), window),)
        self._is_sampled = isinstance(independent, SampledScores)
        self._size = len(independent.rows) if isinstance(independent, SampledScores) else 0
        sizes = () if self._scorer.tabulated else self._tuning.missing.pilot_sizes
        self._pilot_sizes = [size for size in sizes if size < self._size]
        self._per_outage = self._scorer.standardised or not self._scorer.memoryless
        reference = recorded.reference if recorded else None
        needs_time_order = reference and (self._per_outage or reference.is_dependent(self._tuning.serial))
        self._recorded = recorded if needs_time_order else None
        self._atoms = lru_cache(_CACHED_SETS)(self._atoms_without)
        self._convolved = lru_cache(_CACHED_DESIGNS)(self._convolve)
        self._observed = lru_cache(_CACHED_DESIGNS)(self._observe)

    def chances(self, threshold: float, missing: Booleans, sums: Floats) -> Floats:
        """The probability to decide H1 for each of these sums.

        Their windows all lack the reports in `missing`, of shape (window, sensors). `threshold` is that of complete
        windows.
        """
        if self._recorded is None:
            return self._for_independent_rows(threshold, _pattern_of(missing), sums)
        if self._per_outage:
            return self._for_each_outage(threshold, missing, sums)
        return self._for_dependent_rows(threshold, _pattern_of(missing), sums)

    def _for_independent_rows(self, threshold: float, pattern: _Pattern, sums: Floats) -> Floats:
        """By convolution. Where scoring is slow, pilot samples first settle the clear cases."""
        if self._is_sampled:
            sums = sums - self._optimism(threshold, self._convolved(self._complete, self._size, self._rate), pattern)
        chances = np.zeros(len(sums))
        undecided = np.ones(len(sums), bool)
        for size in self._pilot_sizes:
            low = self._pilot_lower_cutoff(pattern, size)
            high = self._pilot_upper_cutoff(pattern, size)
            chances[undecided & (sums > high)] = 1
            undecided &= (low <= sums) & (sums <= high)
            if not undecided.any():
                return chances
        return np.where(undecided, self._convolved(pattern, self._size, self._rate).chances(sums), chances)

    def _for_dependent_rows(self, threshold: float, pattern: _Pattern, sums: Floats) -> Floats:
        """By the windows of the reference sample. Where scoring that is slow, one pilot sample comes first."""
        low = -math.inf
        high = math.inf
        if self._pilot_sizes and self._scorer.memoryless:
            size = self._pilot_sizes[0]
            low = self._pilot_lower_cutoff(pattern, size)
            # By Bonferroni's inequality, the sum of the rows' own cutoffs is passed at no more than the sum of their
            # rates, whatever their dependence. That is under the limit for windows of up to 1 / pilot_share rows.
            high = sum(rows * self._pilot_upper_cutoff(((mask, 1),), size) for mask, rows in pattern)
        undecided = (low <= sums) & (sums <= high)
        if not undecided.any():
            return 1.0 * (sums > high)
        boundary, checked = self._observed(pattern)
        if not checked:
            warn(EXTRAPOLATED_LOSSES)
        complete, _ = self._observed(self._complete)
        corrected = sums - self._optimism(threshold, complete, pattern)
        return np.where(undecided, boundary.chances(corrected), sums > high)

    def _for_each_outage(self, threshold: float, missing: Booleans, sums: Floats) -> Floats:
        """For scores with memory, and for standardised ones. Nothing that is missing lowers their threshold.

        A window must pass the threshold of each of its sets of missing sensors, as if that set were lasting.
        """
        if self._scorer.standardised:  # only the sensors count that are missing throughout
            missing = missing.sum(axis=0, keepdims=True) == len(missing)
        masks, _ = distinct_rows(missing)
        # A few among many sensors can be missing in too many ways, and count one by one.
        tuning = self._tuning.missing
        sensors = self._scorer.sensors
        few = masks.sum(axis=1) <= (tuning.few_missing * sensors if sensors > tuning.few_sensors else 0)
        singles = np.diag(masks[few].any(axis=0))
        chances = 1.0 * (sums > threshold)
        for mask in (*singles, *masks[~few]):
            if chances.any() and mask.any():
                chances *= self._for_dependent_rows(threshold, ((mask.tobytes(), self._window),), sums)
        return chances

    def _pilot_lower_cutoff(self, pattern: _Pattern, size: int) -> float:
        """The sum under which a pilot sample of so many rows leaves no doubt that the window does not fire."""
        standard_error = math.sqrt(self._rate * self._window / size)
        lenient = min(self._rate + self._tuning.missing.pilot_errors * standard_error, (1 + self._rate) / 2)
        return self._convolved(pattern, size, lenient).threshold

    def _pilot_upper_cutoff(self, pattern: _Pattern, size: int) -> float:
        """The sum above which a pilot sample of so many rows leaves no doubt that the window fires."""
        return self._convolved(pattern, size, self._tuning.missing.pilot_share * self._rate).threshold

    def _optimism(self, threshold: float, in_sample: Boundary, pattern: _Pattern) -> float:
        """By how much the threshold for a pattern is too low, if complete windows get the boundary `in_sample`.

        It is taken to be in proportion to the standard deviation of the sum.
        """
        optimism = max(threshold - in_sample.threshold, 0)
        if not optimism:
            return 0.0
        size = min(self._pilot_sizes, default=self._size)
        ratio = self._standard_deviation(pattern, size) / max(self._standard_deviation(self._complete, size), TINY)
        return optimism * min(ratio, 1)

    def _standard_deviation(self, pattern: _Pattern, size: int) -> float:
        variances = (rows * self._atoms(mask, size).finite_variance() for mask, rows in pattern)
        return math.sqrt(sum(variances))

    def _atoms_without(self, mask: bytes, size: int) -> Atoms:
        """The distribution of one row without these sensors: from the table, or from so many rows of the sample."""
        missing = np.frombuffer(mask, bool)
        if isinstance(self._independent, TableScores):
            return self._independent.without(missing).atoms()
        sample = self._independent.first(size).without(missing)
        if size < self._size or self._rate * size < self._tuning.rates.fewest_alarms:
            return sample.atoms_with_tail(self._rate, self._window)
        return sample.atoms()

    def _convolve(self, pattern: _Pattern, size: int, rate: float) -> Boundary:
        """The boundary for independent rows. Mixed patterns seldom come twice, and so get less effort."""
        thorough = not self._is_sampled and len(pattern) == 1
        effort = self._tuning.rates.thorough if thorough else self._tuning.rates.quick
        return self._rule.boundary([(self._atoms(mask, size), rows) for mask, rows in pattern], rate, effort)

    def _observe(self, pattern: _Pattern) -> tuple[Boundary, bool]:
        """The boundary from the windows of the reference sample, and whether those can check it.

        Rows that lack the same sensors are put side by side, where they depend on each other most. If the recordings
        hold too few windows, all rows count as those with the largest long-run variance, which is cautious too.
        """
        assert self._recorded is not None
        parts = [(self._recorded.without(np.frombuffer(mask, bool)), rows) for mask, rows in pattern]
        slowest = max((part for part, _ in parts), key=lambda part: part.series.present.var() / part.effective_size)
        scores = slowest.series.present
        step = max(self._window // self._tuning.missing.starts_per_window, 1)
        sums = slowest.mixed_window_sum(parts, step)
        highest = max(self._scorer.highest, scores.max())
        boundary, _ = sums.boundary(self._limit, self._rule, self._tuning.rates.quick, highest)
        if sums.too_short:  # give the other rows their own means back
            shift = sum(rows * (part.series.present.mean() - scores.mean()) for part, rows in parts)
            boundary = boundary._replace(threshold=boundary.threshold + shift, lower=boundary.lower + shift)
        return boundary, not sums.check(self._limit).rows_needed


def _pattern_of(missing: Booleans) -> _Pattern:
    return tuple((mask.tobytes(), len(rows)) for mask, rows in by_mask(missing))


class StartupShifts:
    """Moves the threshold of windows whose rows lack their past, for the likelihood ratio of stationary vines.

    That ratio is distributed otherwise in a recording's first rows, and where a sensor returns after an outage.
    """

    def __init__(self, null: RecordedScores, limit: float, window: int) -> None:
        self._null = null
        self._limit = limit
        self._window = window
        self._after_outage: dict[int, float] = {}
        first_rows = [(scores, 1) for scores in null.at_startup()]
        starts = range(0, len(first_rows) + window, window)
        # The last of these windows has its whole past, and so the usual threshold.
        self._thresholds = np.array([self._threshold(null, first_rows[k : k + window]) for k in starts])

    def at_startup(self, window_index: Integers, incomplete: ArrayLike) -> Floats:
        """The shift for windows with these numbers in their recordings. Only a complete one gets a lower threshold."""
        shifts = self._thresholds.take(window_index, mode="clip") - self._thresholds[-1]
        return np.where(incomplete, np.maximum(shifts, 0), shifts)

    def shifts(self, rows: Floats, window_index: Integers, before: State) -> Floats:
        """The shift for the windows of these rows, for start-up and outages. `before` has the rows before the first."""
        missing = np.isnan(rows if before is None else np.vstack([before, rows]))
        if not missing.any() or self._null.reference is None:
            return self.at_startup(window_index, False)
        shifts = self.at_startup(window_index, np.isnan(rows).reshape(len(window_index), -1).any(axis=1))
        time_index = window_index[:, None] * self._window + np.arange(self._window)
        returned = _has_returned(missing, time_index.ravel(), self._null.scorer.order)
        counts = returned.reshape(time_index.shape).sum(axis=1)
        raised = np.array([self._outage_threshold(count) for count in counts.tolist()]) - self._thresholds[-1]
        return np.where(counts > 0, np.maximum(shifts, np.maximum(raised, 0)), shifts)

    def _outage_threshold(self, rows: int) -> float:
        """The threshold of a window in which a sensor has just returned in so many rows."""
        if not rows:
            return self._thresholds[-1]
        if rows not in self._after_outage:
            returning, usual = self._reference_scores
            self._after_outage[rows] = self._threshold(usual, [(returning, rows)])
        return self._after_outage[rows]

    @lazy
    def _reference_scores(self) -> tuple[RecordedScores, RecordedScores]:
        """The scores of the reference sample after an outage, and the usual scores of the same rows."""
        returning = self._null.after_outage()
        if returning.series.scores.shape == self._null.series.scores.shape:  # the sample has all held-out rows
            return returning, self._null
        return returning, self._null.without(np.zeros(self._null.scorer.sensors, bool))

    def _threshold(self, usual: RecordedScores, first: Sequence[tuple[RecordedScores, int]]) -> float:
        """For a window that begins with so many rows of each of the `first` scores, and goes on with the usual ones."""
        rest = self._window - sum(rows for _, rows in first)
        sums = usual.mixed_window_sum([*first, (usual, rest)] if rest else first)
        boundary, _ = sums.boundary(self._limit, BoundaryRule(randomize=True), usual.tuning.rates.thorough, math.inf)
        return boundary.threshold


def _has_returned(missing: Booleans, time_index: Integers, order: int) -> Booleans:
    """Whether a sensor reports that was missing within `order` rows, for the last rows of `missing`.

    `time_index` counts each of those rows within its recording.
    """
    now = np.arange(len(missing) - len(time_index), len(missing))
    returned = np.zeros(len(time_index), bool)
    for lag in range(1, order + 1):
        has_past = np.minimum(time_index, now) >= lag
        returned |= has_past & (missing[np.maximum(now - lag, 0)] & ~missing[now]).any(axis=1)
    return returned


class _Redesign(NamedTuple):
    """The outcome of designing a running sum anew."""

    bounds: Floats
    """The distance of each bound from 0."""
    extrapolated: bool
    """Whether that design is extrapolated although the original one is not."""


class ScoreWeights:
    """Weights for the scores of rows with missing reports, so that a running sum keeps its rates.

    If the design without some sensors asks for wider bounds, the scores of such rows are scaled down by as much.
    """

    def __init__(self, distributions: Sequence[ScoreDistribution], bounds: Sequence[float], extrapolated: bool) -> None:
        """The `distributions` are those that the design takes, H0 first. `bounds` are distances from 0."""
        self._distributions = distributions
        self._bounds = np.array(bounds)
        self._extrapolated = extrapolated
        self._scorer = distributions[0].scorer
        self._tuning = distributions[0].tuning.missing
        self._redesigned = lru_cache(_CACHED_DESIGNS)(self._redesign_without)

    def _design(self, distributions: Sequence[ScoreDistribution]) -> tuple[Floats, bool]:
        """The bounds that these distributions ask for, and whether they are extrapolated."""
        raise NotImplementedError

    def of(self, missing: Booleans, time_index: Integers, recent: Booleans | None) -> tuple[Floats, Booleans | None]:
        """The weight of each row, and what is missing in the latest rows, or None if nothing is.

        `missing` has the shape (rows, sensors), and `time_index` counts each row within its recording. `recent` is what
        the call for the rows before has returned.
        """
        weights = np.ones(len(missing))
        if recent is None and not missing.any():
            return weights, None
        sensors = self._scorer.sensors
        kept = self._tuning.recent_rows
        earlier = [] if recent is None else [recent]
        history = np.vstack([np.zeros((kept, sensors), bool), *earlier, missing])
        # 1. Sensors that are missing together get the weight of their set.
        together = missing if sensors <= self._tuning.few_sensors else self._lasting(history, time_index)
        for mask, rows in by_mask(together):
            weights[rows] = self._weight_without(mask)
        # 2. Any other missing sensor can lower that to its own weight.
        scattered = missing & ~together
        for sensor in np.flatnonzero(scattered.any(axis=0)):
            alone = self._weight_without(np.arange(sensors) == sensor)
            weights = np.where(scattered[:, sensor], np.minimum(weights, alone), weights)
        # 3. A report whose past was missing tells more than others, and so moves a ratio further.
        returned = _has_returned(history, time_index, min(self._scorer.order, kept))
        if returned.any():
            weights[returned] = np.minimum(weights[returned], self._weight(self._after_outage))
        return weights, history[-kept:].copy() if history[-kept:].any() else None

    def _lasting(self, history: Booleans, time_index: Integers) -> Booleans:
        """The missing sensors that count as a set, in the last rows of `history`, which have this time index."""
        now = np.arange(len(history) - len(time_index), len(history))
        throughout = history[now]
        recurrences = np.zeros(len(now), int)
        for lag in range(1, self._tuning.recent_rows + 1):
            known = time_index >= lag
            earlier = history[now - lag]
            throughout &= earlier | ~known[:, None]
            recurrences += known & (earlier == history[now]).all(axis=1)
        return np.where(recurrences[:, None] >= self._tuning.recurrences, history[now], throughout)

    def _weight_without(self, missing: Booleans) -> float:
        if not missing.any() or missing.all():
            return 1.0
        return self._weight(self._redesigned(missing.tobytes()))

    def _weight(self, needed: _Redesign) -> float:
        in_sample = self._redesigned(bytes(self._scorer.sensors)).bounds
        if needed.extrapolated:
            warn(EXTRAPOLATED_LOSSES)
        optimism = np.maximum(self._bounds - in_sample, 0)
        widening = float(((needed.bounds + optimism) / self._bounds).max())
        return max(1 / widening, self._tuning.least_weight) if widening > self._tuning.noise else 1.0

    def _redesign_without(self, mask: bytes) -> _Redesign:
        missing = np.frombuffer(mask, bool)
        return self._redesign([x.without(missing) if _has_reference(x) else x for x in self._distributions])

    @lazy
    def _after_outage(self) -> _Redesign:
        return self._redesign([x.after_outage() if _has_reference(x) else x for x in self._distributions])

    def _redesign(self, distributions: Sequence[ScoreDistribution]) -> _Redesign:
        rescored = (x.series.present for x in distributions if _has_reference(x))
        if all(np.abs(scores).max() < TIE for scores in rescored):  # the other sensors carry no evidence
            return _Redesign(0 * self._bounds, False)
        try:
            bounds, extrapolated = self._design(distributions)
        except ValueError:  # the scores drift the wrong way
            return _Redesign(np.inf * self._bounds, True)
        return _Redesign(bounds, extrapolated and not self._extrapolated)


def _has_reference(scores: ScoreDistribution) -> TypeGuard[RecordedScores]:
    return isinstance(scores, RecordedScores) and scores.reference is not None


class CusumWeights(ScoreWeights):
    """The weights that keep the average run length of a CUSUM."""

    def __init__(self, null: RecordedScores, threshold: float, run_length: float, extrapolated: bool) -> None:
        super().__init__([null], [threshold], extrapolated)
        self._run_length = run_length

    def _design(self, distributions: Sequence[ScoreDistribution]) -> tuple[Floats, bool]:
        threshold = alarm_threshold(distributions[0], self._run_length)
        return np.array([threshold.value]), bool(threshold.warnings)


class SprtWeights(ScoreWeights):
    """The weights that keep both error rates of a sequential test."""

    def __init__(self, null: RecordedScores, alternative: ScoreDistribution, design: SprtDesign) -> None:
        super().__init__([null, alternative], [-design.lower, design.upper], design.extrapolated)
        assert design.limits is not None
        self._limits = design.limits

    def _design(self, distributions: Sequence[ScoreDistribution]) -> tuple[Floats, bool]:
        design = design_sprt(distributions[0], distributions[1], *self._limits)
        return np.array([-design.lower, design.upper]), design.extrapolated
