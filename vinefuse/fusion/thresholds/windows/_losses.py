"""Thresholds for windows with lost reports.

The same reports are taken away from quiet rows. If the sensors depend on their past, those are recordings, which keep
their order: a slow background that cancels while all sensors report may return when one is lost. Otherwise they are the
model's table or a sample, whose scores are convolved.

Training rows were seen in fitting. For complete windows, the test's own threshold shows how much too low that makes
theirs. The same allowance is added here, in proportion to the spread of the sums.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from ...._core.messages import warn
from ...._core.values import lazy
from ...._numerics.arrays import Booleans, Floats, by_mask, distinct_rows
from ...._numerics.folded import TINY
from ..._statistic import held_out_of, model_of, scorer_of
from ...distributions.sums._atoms import FEWEST_ALARMS, UNSEEN, Atoms, with_tail
from ...distributions.sums._boundary import QUICK, THOROUGH, Boundary
from ...scorers._held_out import ReferenceSample, replay
from ...scorers._score_series import sliding_sums
from ...scorers._scorer import Decisions
from ...scorers._sensor_model import PatternTable, table_of
from ._method import ThresholdMethod
from ._observed import ObservedSums, RateCheck

_Kinds: TypeAlias = tuple[tuple[bytes, int], ...]
"""Each mask of lost sensors in a window, with its number of instants."""

SAMPLE_ROWS = 4000
"""Without a table a lost report takes an integration, and so many rows take about a second for each mask."""

_FIRST_LOOKS = (128, 512)  # rows, which settle most windows for a small part of that cost
_LOOK_ERRORS = 4  # a first look acquits a window whose rate lies so many standard errors above the limit
_LOOK_SHARE = 1 / 50  # and it fires on one whose rate, by a fitted tail, is this share of the limit
_CACHED_MASKS = 1024  # some 60 MB at most
_CACHED_BOUNDARIES = 4096
_STARTS_PER_WINDOW = 4  # for mixed losses, which seldom come twice; windows that overlap more add little
_FEW_LOST = 0.25  # of the sensors; the rest then still tell most of what these did

FEW_SENSORS = 5
"""They can be lost in 30 ways, each of which may get a design of its own."""

EXTRAPOLATED_LOSSES = (
    "With these reports lost, the quiet recordings are too short to check the rate of false alarms, so it is "
    "extrapolated. The remaining sensors may show slow changes that cancel while all report"
)


class LossThresholds:
    """For independent instants."""

    def __init__(
        self, method: ThresholdMethod, rate: float, boundary: Callable[..., Boundary], rows: Decisions | None = None
    ) -> None:
        """`boundary` takes a window, a rate and an effort. Without quiet `rows`, the instants are the table's."""
        self.scorer = scorer_of(method.statistic)
        self.method, self.rate, self.window, self.find, self.rows = method, rate, method.window, boundary, rows
        self.complete = ((bytes(self.scorer.sensors), self.window),)
        self.size = 0 if rows is None else len(rows)
        self.looks = () if self.scorer.tabulated else [size for size in _FIRST_LOOKS if size < self.size]
        self._atoms = lru_cache(_CACHED_MASKS)(self._score)
        self._boundary = lru_cache(_CACHED_BOUNDARIES)(self._convolve)

    def chances(self, threshold: float, lost: Booleans, sums: Floats) -> Floats:
        """`threshold` is that of complete windows. Where scoring is slow, a few rows first settle the clear cases."""
        self.scorer.require("a convolution", memoryless=True)
        kinds = _kinds_of(lost)
        if self.rows is not None:
            sums = sums - self._allowance(threshold, self._boundary(self.complete, self.size, self.rate), kinds)
        result, undecided = np.zeros(len(sums)), np.ones(len(sums), bool)
        for size in self.looks:
            low, high = self._acquitting(kinds, size), self._boundary(kinds, size, _LOOK_SHARE * self.rate).threshold
            result[undecided & (sums > high)] = 1
            undecided &= (low <= sums) & (sums <= high)
            if not undecided.any():
                return result
        return np.where(undecided, self._boundary(kinds, self.size, self.rate).chances(sums), result)

    def _acquitting(self, kinds: _Kinds, size: int) -> float:
        """The sum under which a look at so many rows leaves no doubt."""
        lenient = min(self.rate + _LOOK_ERRORS * math.sqrt(self.rate * self.window / size), (1 + self.rate) / 2)
        return self._boundary(kinds, size, lenient).threshold

    def _allowance(self, threshold: float, replayed: Boundary, kinds: _Kinds) -> float:
        """`replayed` is the boundary that the quiet rows give for complete windows."""
        if not (shortfall := max(threshold - replayed.threshold, 0)):
            return 0.0
        size = min(self.looks, default=self.size)
        return shortfall * min(self._spread(kinds, size) / max(self._spread(self.complete, size), TINY), 1)

    def _score(self, mask: bytes, size: int) -> Atoms:
        lost = np.frombuffer(mask, bool)
        if self.rows is None:
            return Atoms.of(*self._table.without(lost)[:2])
        scores = self.scorer.score_each(np.where(lost, np.nan, self.rows[:size]))
        if np.isfinite(scores).all() and (size < self.size or self.rate * size < FEWEST_ALARMS):
            return with_tail(scores, UNSEEN * self.rate / self.window, self.scorer.highest)
        return Atoms.of(scores)

    @lazy
    def _table(self) -> PatternTable:
        return table_of(model_of(self.method.statistic))

    def _convolve(self, kinds: _Kinds, size: int, rate: float) -> Boundary:
        effort = THOROUGH if self.rows is None and len(kinds) == 1 else QUICK  # mixed losses seldom come twice
        return self.find([(self._atoms(mask, size), count) for mask, count in kinds], rate, effort)

    def _spread(self, kinds: _Kinds, size: int) -> float:
        variances = (count * self._atoms(mask, size)._replace(finite=1.0).moments()[1] for mask, count in kinds)
        return math.sqrt(sum(variances))


class ReplayedThresholds(LossThresholds):
    """For sensors that depend on their past. Where scoring their recordings is slow, a look comes first.

    It acquits a window as for independent instants. It fires above the sum of thresholds for the single instants, which
    holds even if they all move together.
    """

    def __init__(self, *arguments: Any, excerpt: ReferenceSample) -> None:
        super().__init__(*arguments)
        self._series, self._replayed = replay(self.scorer, excerpt), lru_cache(_CACHED_BOUNDARIES)(self._replay)

    def chances(self, threshold: float, lost: Booleans, sums: Floats) -> Floats:
        kinds, low, high = _kinds_of(lost), -math.inf, math.inf
        if self.looks and self.scorer.memoryless:
            size = self.looks[0]
            low = self._acquitting(kinds, size)
            high = sum(n * self._boundary(((mask, 1),), size, _LOOK_SHARE * self.rate).threshold for mask, n in kinds)
        if not (undecided := (low <= sums) & (sums <= high)).any():
            return 1.0 * (sums > high)
        (edge, checked), (complete, _) = self._replayed(kinds), self._replayed(self.complete)
        if not checked:
            warn(EXTRAPOLATED_LOSSES)
        return np.where(undecided, edge.chances(sums - self._allowance(threshold, complete, kinds)), sums > high)

    def _replay(self, kinds: _Kinds) -> tuple[Boundary, bool]:
        """The boundary, and whether the recordings can check it.

        Instants with the same losses are put side by side, where they depend on each other most. If the recordings hold
        no window, all instants count as those of the most dependent kind, which is cautious too.
        """
        parts = [(self._series(mask), count) for mask, count in kinds]
        slowest = max((series for series, _ in parts), key=lambda x: x.present.var() / x.effective_size())
        sums = sliding_sums(parts, max(self.window // _STARTS_PER_WINDOW, 1)) if len(kinds) > 1 else None
        check = RateCheck(ObservedSums(slowest, self.window, self.scorer.memoryless, sums), self.method.limit)
        edge, _ = check.boundary(partial(self.find, effort=QUICK), max(self.scorer.highest, slowest.present.max()))
        if check.quiet.too_short:
            shift = sum(count * (series.present.mean() - slowest.present.mean()) for series, count in parts)
            edge = edge._replace(threshold=edge.threshold + shift, lower=edge.lower + shift)
        return edge, not check.rows_needed


class LastingThresholds(ReplayedThresholds):
    """For scores with memory, and for standardised ones. No loss lowers their threshold.

    A window must pass the threshold of each of its losses, as if that were lasting. For standardised scores only the
    sensors count that are lost throughout it. A few among many can be lost in too many ways, and count one by one.
    """

    def chances(self, threshold: float, lost: Booleans, sums: Floats) -> Floats:
        result, sensors = 1.0 * (sums > threshold), lost.shape[1]
        masks = distinct_rows(lost.sum(axis=0, keepdims=True) == len(lost) if self.scorer.standardised else lost)[0]
        few = masks.sum(axis=1) <= _FEW_LOST * sensors * (sensors > FEW_SENSORS)
        singles = np.diag(masks[few].any(axis=0))
        for mask in (*singles, *masks[~few]):
            if result.any() and mask.any():
                result *= super().chances(threshold, np.tile(mask, (self.window, 1)), sums)
        return result


def with_losses(
    method: ThresholdMethod, rate: float, boundary: Callable[..., Boundary], rows: Decisions | None = None
) -> LossThresholds:
    """The thresholds that suit the sensors of this test. The arguments are those of `LossThresholds`."""
    held_out = held_out_of(method.statistic)
    excerpt = held_out.excerpts[0] if held_out else None
    scorer = scorer_of(method.statistic)
    if excerpt and (scorer.standardised or not scorer.memoryless):
        return LastingThresholds(method, rate, boundary, rows, excerpt=excerpt)
    if excerpt and excerpt.is_dependent:
        return ReplayedThresholds(method, rate, boundary, rows, excerpt=excerpt)
    return LossThresholds(method, rate, boundary, rows)


def _kinds_of(lost: Booleans) -> _Kinds:
    return tuple((mask.tobytes(), len(instants)) for mask, instants in by_mask(lost))
