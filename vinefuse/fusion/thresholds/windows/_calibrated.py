"""Thresholds from fresh H0 data, which hold the false-alarm limit whatever the model.

This is the order statistic of Tong, Feng and Li (2018). It needs independent windows from the distribution
that the test will meet. Windows that depend on each other count as fewer independent ones, which is an approximation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._core.messages import warn
from ...._core.recordings import Recordings, positions, windows_of
from ...._core.records import later
from ...._core.settings import fraction
from ...._core.values import lazy
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ..._statistic import Statistic, scorer_of, window_sums
from ...distributions.sums._atoms import TIE
from ...distributions.sums._boundary import Boundary, detection_rate
from ...scorers._folds import Layout
from ...scorers._held_out import finite
from ...scorers._score_series import ScoreSeries
from ...scorers._scorer import Decisions
from ...scorers._sensor_model import SensorModel, table_of
from ._exact import Simulation, table_windows
from ._losses import EXTRAPOLATED_LOSSES
from ._method import OperatingPoint, ThresholdMethod

_CLUSTER_ALARMS = 30  # the fewest highest windows from which to see how alarms cluster


def _windows_needed(limit: float, confidence: float) -> int:
    return math.ceil(math.log1p(-confidence) / math.log1p(-limit))


class Calibration(NamedTuple):
    """Fresh quiet recordings."""

    decisions: Recordings
    layout: Layout
    confidence: float


def calibrated_method(
    statistic: Statistic, limit: float, window: int, fresh: Calibration, simulation: Simulation
) -> CalibratedMethod:
    """Only complete windows can stand for every kind of loss, so the others are left out where possible."""
    decisions, layout, confidence = fresh
    windows, needed = windows_of(decisions.table.values, decisions.lengths, window), _windows_needed(limit, confidence)
    if len(windows) < needed:
        raise ValueError(
            f"calibration has {len(windows)} windows, but pf={limit:g} at confidence={confidence:g} needs at "
            f"least {needed} windows ({needed * window} rows)"
        )
    kept = ~np.isnan(windows).any(axis=(1, 2))
    if kept.sum() < needed:
        warn(
            f"calibration has {kept.sum()} windows without lost reports, and a threshold for each kind of "
            f"loss needs {needed}. So the limit holds only while reports are lost as they were in calibration"
        )
        kept = np.ones(len(windows), bool)
    cluster, counts = layout.copies or 1.0, decisions.lengths[decisions.lengths >= window] // window
    stored = (windows[kept], None) if scorer_of(statistic).memoryless else (windows, counts)
    method = CalibratedMethod(statistic, limit, window, stored[0], confidence, simulation, cluster, stored[1])
    if layout.lengths is not None:
        sums = np.full(len(windows), np.nan)
        sums[kept] = finite(method.quiet_sums())
        cluster = _cluster_size(ScoreSeries(sums, counts, layout.copies and min(layout.copies, len(sums))), limit)
    if cluster > 1:
        worth, rows = int(kept.sum() / cluster), math.ceil(needed * cluster) * window
        outcome = "The threshold allows for that, so its confidence is approximate"
        if worth < needed:
            outcome = f"That is too few for this confidence, which needs about {rows} rows"
        warn(
            f"the calibration windows depend on each other: {kept.sum()} of them are worth about {worth} "
            f"independent ones. {outcome}"
        )
    return replace(method, cluster_size=cluster)


def _cluster_size(sums: ScoreSeries, limit: float) -> float:
    """How many windows are worth one independent window, near the threshold."""
    if not sums.is_dependent(1):
        return sums.copies or 1.0
    ranks, count = sums.ranks, len(sums.present)
    highest = ranks.like(ranks.present > 1 - min(max(limit, _CLUSTER_ALARMS / count), 0.5))
    return max(count / highest.effective_size(), math.sqrt(count / ranks.effective_size()))


@dataclass(frozen=True, eq=False)
class CalibratedMethod(ThresholdMethod, kind="CalibratedMethod"):
    windows: Decisions
    """With shape (m, window, sensors)."""
    confidence: float
    simulation: Simulation
    """Gives the detection rate, where no table does."""
    cluster_size: float
    """How many windows are worth one independent window."""
    counts: Integers | None = later()
    """The windows of each recording, for a scorer with memory. It needs all of them, even those with losses."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(windows=frozen(self.windows), confidence=fraction(self.confidence, "confidence"))
        if self.windows.shape[1:] != (self.window, self.statistic.sensors) or not self.cluster_size >= 1:
            raise ValueError("the calibration windows do not match the test")
        if self.counts is not None and not ((self.counts > 0).all() and self.counts.sum() == len(self.windows)):
            raise ValueError("the calibration windows do not match their recordings")

    @property
    def name(self) -> str:
        return "calibrated"

    @property
    def remedy(self) -> str:
        return "more calibration windows"

    def _threshold(self, sums: Floats, cluster_size: float) -> float:
        """Just above the lowest order statistic that is safe, so that its ties do not fire."""
        alarms, trials = np.arange(len(sums)) / cluster_size, len(sums) / cluster_size
        binomial_cdf = special.betainc(trials - alarms, alarms + 1, 1 - self.limit)
        allowed = max(int((binomial_cdf <= 1 - self.confidence).sum()) - 1, 0)
        return float(np.sort(sums)[-1 - allowed] + TIE * self.window)

    @lazy
    def _complete(self) -> Booleans | None:
        """The windows without losses, if they are enough."""
        complete = np.isnan(self.windows).sum(axis=(1, 2)) == 0
        return complete if complete.all() or complete.sum() >= _windows_needed(self.limit, self.confidence) else None

    def quiet_sums(self, lost: Booleans | None = None) -> Floats:
        """Of the windows that count, with these reports taken away."""
        windows = self.windows if lost is None else np.where(lost, np.nan, self.windows)
        if self.counts is None:
            return window_sums(self.statistic, windows, self.window)
        sums = window_sums(
            self.statistic, windows.reshape(-1, windows.shape[2]), self.window, self.counts * self.window
        )
        if self.short_past:
            sums = sums - self.short_past.opening_shifts(positions(self.counts), lost is not None)
        return sums[slice(None) if self._complete is None else self._complete]

    def _detection(self, edge: Boundary) -> tuple[float | None, float]:
        if not isinstance(model := scorer_of(self.statistic), SensorModel):
            return self.observed_detection(edge)
        if model.tabulated:
            return detection_rate(table_windows(table_of(model), self.window)[1], edge), 0.0
        return self.simulation.detection(self.statistic, edge, self.window)

    def operating_point(self) -> OperatingPoint:
        sums = self.quiet_sums()
        threshold = self._threshold(sums, self.cluster_size)
        pf = float((sums > threshold).mean())
        pd, pd_error = self._detection(edge := Boundary(threshold, pf, threshold, 0.0))
        trials = max(len(sums) / self.cluster_size, 1)
        return OperatingPoint(edge, pf, pd, math.sqrt(max(pf * (1 - pf), 1 / trials) / trials), pd_error)

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        """Calibrate anew with the same reports taken away, unless the calibration has losses of its own."""
        if self._complete is None:
            return point.boundary.chances(sums)
        quiet = self.quiet_sums(lost)
        cluster = _cluster_size(ScoreSeries(finite(quiet), np.array([len(quiet)])), self.limit)
        if cluster > self.cluster_size and len(quiet) / cluster < _windows_needed(self.limit, self.confidence):
            warn(EXTRAPOLATED_LOSSES)
        return (sums > self._threshold(quiet, max(cluster, self.cluster_size))).astype(float)
