"""A validated test's thresholds for windows with lost reports.

The same reports are taken away from a sample of quiet training rows, whose scores are then convolved. Those rows
were seen in fitting, and convolving takes them as independent. For complete windows, the validated threshold shows
how much that is too low. The same allowance is added here, in proportion to the spread of the sums.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ..._core.tables import Table
from ..._numerics.arrays import Booleans, Floats, by_mask
from ..models._base import Decisions, SensorModel
from ._atoms import Atoms
from ._observed import FEWEST_ALARMS
from ._samples import with_tail
from ._tabulated import highest_score
from ._window_sums import QUICK, Boundary, exact_boundary

_Kinds: TypeAlias = tuple[tuple[bytes, int], ...]
"""Each mask of lost sensors in a window, with its number of instants."""

_FIRST_LOOKS = (128, 512)
_COSTLY_ROWS = 4000


class LossThresholds:
    def __init__(self, model: SensorModel, quiet_rows: Decisions, rate: float, window: int, randomize: bool) -> None:
        self.model, self.rate, self.window, self.randomize = model, rate, window, randomize
        self.rows = quiet_rows if model.tabulated else quiet_rows[:_COSTLY_ROWS]
        self._highest = highest_score(model)
        self._atoms = lru_cache(maxsize=1024)(self._score)
        self._boundary = lru_cache(maxsize=4096)(self._convolve)

    def chances(self, threshold: float, lost: Booleans, sums: Floats) -> Floats:
        """`threshold` is that of complete windows. Where scoring is slow, a few rows first settle the clear cases."""
        kinds = tuple((mask.tobytes(), len(instants)) for mask, instants in by_mask(lost))
        complete = ((bytes(self.model.sensors), self.window),)
        allowance = max(threshold - self._boundary(complete, len(self.rows), self.rate).threshold, 0)
        first = len(self.rows) if self.model.tabulated else _FIRST_LOOKS[0]
        sums = sums - allowance * min(self._spread(kinds, first) / max(self._spread(complete, first), 1e-300), 1)
        result, undecided = np.zeros(len(sums)), np.ones(len(sums), bool)
        for size in () if self.model.tabulated else _FIRST_LOOKS:
            lenient_rate = min(self.rate + 4 * math.sqrt(self.rate * self.window / size), 0.5 + self.rate / 2)
            low, high = (self._boundary(kinds, size, rate).threshold for rate in (lenient_rate, self.rate / 50))
            result[undecided & (sums > high)] = 1
            undecided &= (low <= sums) & (sums <= high)
            if not undecided.any():
                return result
        return np.where(undecided, self._boundary(kinds, len(self.rows), self.rate).chances(sums), result)

    def _score(self, mask: bytes, size: int) -> Atoms:
        rows = np.where(np.frombuffer(mask, bool), np.nan, self.rows[:size])
        scores = self.model.score(Table(rows, None, "quiet rows"))
        if np.isfinite(scores).all() and (size < len(self.rows) or self.rate * len(scores) < FEWEST_ALARMS):
            return with_tail(scores, 1e-3 * self.rate / self.window, self._highest)
        return Atoms.of(scores)

    def _convolve(self, kinds: _Kinds, size: int, rate: float) -> Boundary:
        edge = exact_boundary([(self._atoms(mask, size), count) for mask, count in kinds], rate, QUICK)
        return edge if self.randomize else edge.strict()

    def _spread(self, kinds: _Kinds, size: int) -> float:
        variances = (count * self._atoms(mask, size)._replace(finite=1.0).moments()[1] for mask, count in kinds)
        return math.sqrt(sum(variances))
