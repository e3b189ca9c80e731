"""Thresholds from fresh H0 data, which hold the false-alarm limit whatever the model.

This is the order statistic of Tong, Feng and Li (2018). It needs independent windows from the distribution
that the test will meet.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._numerics.arrays import Booleans, Floats, frozen
from ._atoms import TIE
from ._law import Boundary
from ._statistic import Decisions, Statistic
from ._test import FusionTest, Thresholds
from ._thresholds import warn_if_silent


def _windows_needed(limit: float, confidence: float) -> int:
    return math.ceil(math.log1p(-confidence) / math.log1p(-limit))


@dataclass(frozen=True, eq=False)
class CalibratedThresholds(Thresholds):
    windows: Decisions
    """With shape (m, window, sensors)."""
    confidence: float

    @classmethod
    def of(cls, windows: Decisions, limit: float, confidence: float) -> CalibratedThresholds:
        """Only complete windows can stand for every kind of loss, so the others are left out where possible."""
        complete, needed = ~np.isnan(windows).any(axis=(1, 2)), _windows_needed(limit, confidence)
        if complete.sum() >= needed:
            windows = windows[complete]
        elif len(windows) >= needed:
            warnings.warn(
                f"calibration has {complete.sum()} windows without lost reports, and a threshold for each kind of "
                f"loss needs {needed}. So the limit holds only while reports are lost as they were in calibration",
                stacklevel=3,
            )
        return cls(frozen(windows), confidence)

    @property
    def method(self) -> str:
        return "calibrated"

    def _threshold(self, sums: Floats, limit: float) -> float:
        """Just above the lowest order statistic that is safe, so that its ties do not fire."""
        count, window, _ = self.windows.shape
        allowed = np.count_nonzero(special.bdtr(np.arange(count), count, limit) <= 1 - self.confidence) - 1
        if allowed < 0:
            needed = _windows_needed(limit, self.confidence)
            raise ValueError(
                f"calibration has {count} windows, but pf={limit:g} at confidence={self.confidence:g} needs at "
                f"least {needed} windows ({needed * window} rows)"
            )
        return float(np.sort(sums)[-1 - allowed] + TIE * window)

    def test(
        self, statistic: Statistic, limit: float, detection: Callable[[Boundary, int], tuple[float, float]]
    ) -> FusionTest:
        (count, window, _), sums = self.windows.shape, statistic._window_sums(self.windows)
        threshold = self._threshold(sums, limit)
        pf = float((sums > threshold).mean())
        pd, pd_error = detection(Boundary(threshold, pf, threshold, 0.0), window)
        pf_error = math.sqrt(max(pf * (1 - pf), 1 / count) / count)
        return warn_if_silent(
            FusionTest(window, limit, threshold, pf, pd, pf_error, pd_error, threshold, 0.0, statistic, self)
        )

    def chances(self, test: FusionTest, lost: Booleans, sums: Floats) -> Floats:
        """Calibrate anew with the same reports taken away, unless the calibration has losses of its own."""
        threshold = test.threshold
        if not np.isnan(self.windows).any():
            threshold = self._threshold(test._statistic._window_sums(np.where(lost, np.nan, self.windows)), test.limit)
        return (sums > threshold).astype(float)
