"""Thresholds for windows with lost reports.

The same reports are taken away from quiet instants, whose scores are then convolved. Those instants are the model's
table, or else a sample. A sample of training rows was seen in fitting, and convolving takes its rows as independent.
For complete windows, the test's own threshold shows how much that is too low. The same allowance is added here, in
proportion to the spread of the sums.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ...._core.values import lazy
from ...._numerics.arrays import Booleans, Floats, by_mask
from ...._numerics.folded import TINY
from ...models._model import model_of
from ...models._table import PatternTable, table_of
from ...scores._scorer import Decisions
from ...scores._statistic import scorer_of
from ..sums._atoms import FEWEST_ALARMS, UNSEEN, Atoms, with_tail
from ..sums._boundary import QUICK, THOROUGH, Boundary
from ._method import ThresholdMethod

_Kinds: TypeAlias = tuple[tuple[bytes, int], ...]
"""Each mask of lost sensors in a window, with its number of instants."""

SAMPLE_ROWS = 4000
"""Without a table a lost report takes an integration, and so many rows take about a second for each mask."""

_FIRST_LOOKS = (128, 512)  # rows, which settle most windows for a small part of that cost
_LOOK_ERRORS = 4  # a first look acquits a window whose rate lies so many standard errors above the limit
_LOOK_SHARE = 1 / 50  # and it fires on one whose rate, by a fitted tail, is this share of the limit
_CACHED_MASKS = 1024  # some 60 MB at most
_CACHED_BOUNDARIES = 4096


class LossThresholds:
    def __init__(
        self, method: ThresholdMethod, rate: float, boundary: Callable[..., Boundary], rows: Decisions | None = None
    ) -> None:
        """`boundary` takes a window, a rate and an effort. Without quiet `rows`, the instants are the table's."""
        self.scorer = scorer_of(method.statistic)
        self.scorer.require("a convolution", memoryless=True)
        self.method, self.rate, self.window, self.find, self.rows = method, rate, method.window, boundary, rows
        self.size = 0 if rows is None else len(rows)
        self.looks = () if self.scorer.tabulated else [size for size in _FIRST_LOOKS if size < self.size]
        self._atoms = lru_cache(_CACHED_MASKS)(self._score)
        self._boundary = lru_cache(_CACHED_BOUNDARIES)(self._convolve)

    def chances(self, threshold: float, lost: Booleans, sums: Floats) -> Floats:
        """`threshold` is that of complete windows. Where scoring is slow, a few rows first settle the clear cases."""
        kinds = tuple((mask.tobytes(), len(instants)) for mask, instants in by_mask(lost))
        sums = sums - self._allowance(threshold, kinds)
        result, undecided = np.zeros(len(sums)), np.ones(len(sums), bool)
        for size in self.looks:
            lenient = min(self.rate + _LOOK_ERRORS * math.sqrt(self.rate * self.window / size), (1 + self.rate) / 2)
            low, high = (self._boundary(kinds, size, rate).threshold for rate in (lenient, _LOOK_SHARE * self.rate))
            result[undecided & (sums > high)] = 1
            undecided &= (low <= sums) & (sums <= high)
            if not undecided.any():
                return result
        return np.where(undecided, self._boundary(kinds, self.size, self.rate).chances(sums), result)

    def _allowance(self, threshold: float, kinds: _Kinds) -> float:
        if self.rows is None:
            return 0.0
        complete, size = ((bytes(self.scorer.sensors), self.window),), min(self.looks, default=self.size)
        shortfall = max(threshold - self._boundary(complete, self.size, self.rate).threshold, 0)
        return shortfall * min(self._spread(kinds, size) / max(self._spread(complete, size), TINY), 1)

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
