"""Thresholds from fresh H0 data, which hold the false-alarm limit whatever the model.

This is the order statistic of Tong, Feng and Li (2018). It needs independent windows from the distribution
that the test will meet.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._core.messages import warn
from ..._core.settings import fraction
from ..._numerics.arrays import Booleans, Floats, frozen
from ..models._base import Decisions
from ..models._statistic import model_of, window_sums
from ..models._table import table_of
from ._atoms import TIE
from ._base import OperatingPoint, ThresholdMethod
from ._simulated import Simulation
from ._tabulated import table_windows
from ._window_sums import Boundary, detection_rate


def _windows_needed(limit: float, confidence: float) -> int:
    return math.ceil(math.log1p(-confidence) / math.log1p(-limit))


def usable_windows(windows: Decisions, limit: float, confidence: float) -> Decisions:
    """Only complete windows can stand for every kind of loss, so the others are left out where possible."""
    complete, needed = ~np.isnan(windows).any(axis=(1, 2)), _windows_needed(limit, confidence)
    if complete.sum() >= needed:
        return windows[complete]
    if len(windows) >= needed:
        warn(
            f"calibration has {complete.sum()} windows without lost reports, and a threshold for each kind of "
            f"loss needs {needed}. So the limit holds only while reports are lost as they were in calibration"
        )
    return windows


@dataclass(frozen=True, eq=False)
class CalibratedMethod(ThresholdMethod, kind="CalibratedMethod"):
    windows: Decisions
    """With shape (m, window, sensors)."""
    confidence: float
    simulation: Simulation
    """Gives the detection rate, where no table does."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(windows=frozen(self.windows), confidence=fraction(self.confidence, "confidence"))
        if self.windows.shape[1:] != (self.window, self.statistic.sensors):
            raise ValueError("the calibration windows do not match the test")

    @property
    def name(self) -> str:
        return "calibrated"

    @property
    def remedy(self) -> str:
        return "more calibration windows"

    def _threshold(self, sums: Floats) -> float:
        """Just above the lowest order statistic that is safe, so that its ties do not fire."""
        count = len(self.windows)
        allowed = np.count_nonzero(special.bdtr(np.arange(count), count, self.limit) <= 1 - self.confidence) - 1
        if allowed < 0:
            needed = _windows_needed(self.limit, self.confidence)
            raise ValueError(
                f"calibration has {count} windows, but pf={self.limit:g} at confidence={self.confidence:g} needs at "
                f"least {needed} windows ({needed * self.window} rows)"
            )
        return float(np.sort(sums)[-1 - allowed] + TIE * self.window)

    def operating_point(self) -> OperatingPoint:
        sums, model = window_sums(self.statistic, self.windows), model_of(self.statistic)
        threshold = self._threshold(sums)
        pf = float((sums > threshold).mean())
        edge = Boundary(threshold, pf, threshold, 0.0)
        if model.tabulated:
            pd, pd_error = detection_rate(table_windows(table_of(model), self.window)[1], edge), 0.0
        else:
            pd, pd_error = self.simulation.detection(self.statistic, edge, self.window)
        return OperatingPoint(edge, pf, pd, math.sqrt(max(pf * (1 - pf), 1 / len(sums)) / len(sums)), pd_error)

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        """Calibrate anew with the same reports taken away, unless the calibration has losses of its own."""
        threshold = point.boundary.threshold
        if not np.isnan(self.windows).any():
            threshold = self._threshold(window_sums(self.statistic, np.where(lost, np.nan, self.windows)))
        return (sums > threshold).astype(float)
