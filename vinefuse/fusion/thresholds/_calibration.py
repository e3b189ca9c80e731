"""Thresholds from fresh H0 windows, which hold the false-alarm limit whatever the model.

This is the order statistic of Tong, Feng and Li (2018). It needs independent windows from the distribution that the
test will meet. Windows that depend on each other count by their effective sample size, which is an approximation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._core.messages import warn
from ..._core.recordings import Recordings, positions
from ..._core.values import lazy
from ..._numerics.arrays import Booleans, Floats, Integers
from .._tuning import DesignTuning
from ..distributions._window_sums import CriticalValue
from ..distributions.sums._atoms import TIE
from ..distributions.sums._boundary import Boundary
from ..scorers._folds import Layout
from ..scorers._held_out import finite
from ..scorers._score_series import ScoreSeries
from ..scorers._scorer import Decisions, Scorer
from ._missing import EXTRAPOLATED_LOSSES, StartupShifts


class Calibration(NamedTuple):
    """Fresh quiet recordings, and the confidence with which they are to keep a limit."""

    decisions: Recordings
    layout: Layout
    confidence: float


def windows_needed(limit: float, confidence: float) -> int:
    """The fewest independent windows whose largest sum keeps the limit with this confidence."""
    return math.ceil(math.log1p(-confidence) / math.log1p(-limit))


def usable_windows(windows: Decisions, limit: float, confidence: float) -> Booleans:
    """Marks the windows to calibrate on, of shape (m, window, sensors).

    Only complete ones can stand for every pattern of missing reports, so the others are left out where possible.
    """
    needed = windows_needed(limit, confidence)
    if len(windows) < needed:
        raise ValueError(
            f"calibration has {len(windows)} windows, but pf={limit:g} at confidence={confidence:g} needs at "
            f"least {needed} windows ({needed * windows.shape[1]} rows)"
        )
    complete = np.isnan(windows).sum(axis=(1, 2)) == 0
    if complete.sum() >= needed:
        return complete
    warn(
        f"calibration has {complete.sum()} windows without lost reports, and a threshold for each kind of "
        f"loss needs {needed}. So the limit holds only while reports are lost as they were in calibration"
    )
    return np.ones(len(windows), bool)


@dataclass(frozen=True)
class CalibrationWindows:
    """The null distribution of a window's sum, as fresh windows show it."""

    scorer: Scorer
    tuning: DesignTuning
    windows: Decisions
    """Shape (m, window, sensors)."""
    counts: Integers | None
    """The windows of each recording, for a scorer with memory."""
    limit: float
    confidence: float
    startup: StartupShifts | None

    @property
    def window(self) -> int:
        return self.windows.shape[1]

    @lazy
    def _complete(self) -> Booleans | None:
        """Marks the windows without missing reports, or is None if those are too few."""
        complete = np.isnan(self.windows).sum(axis=(1, 2)) == 0
        return complete if complete.all() or complete.sum() >= windows_needed(self.limit, self.confidence) else None

    def sums(self, missing: Booleans | None = None) -> Floats:
        """The sums of the windows that count, with the reports in `missing`, of shape (window, sensors), removed."""
        windows = self.windows if missing is None else np.where(missing, np.nan, self.windows)
        if self.counts is None:
            return self.scorer.window_sums(windows, self.window)
        sums = self.scorer.window_sums(windows.reshape(-1, windows.shape[2]), self.window, self.counts * self.window)
        if self.startup:
            sums = sums - self.startup.at_startup(positions(self.counts), missing is not None)
        return sums if self._complete is None else sums[self._complete]

    def cluster_size(self, sums: ScoreSeries) -> float:
        """The number of windows over their effective sample size, for the sums near the threshold."""
        serial = self.tuning.serial
        if not sums.is_dependent(1, serial):
            return sums.multiplicity
        count = len(sums.present)
        share = min(max(self.limit, self.tuning.rates.cluster_alarms / count), 0.5)
        highest = sums.like(sums.ranks.present > 1 - share)
        # Few alarms can hide their clusters, so the root of the ranks' own autocorrelation time is a floor.
        return max(count / highest.effective_size(serial), math.sqrt(count / sums.ranks.effective_size(serial)))

    def warn_of_clusters(self, count: int, cluster_size: float) -> None:
        """Say what serial dependence or copies among so many windows do to the confidence."""
        if cluster_size <= 1:
            return
        needed = windows_needed(self.limit, self.confidence)
        effective_size = int(count / cluster_size)
        outcome = "The threshold allows for that, so its confidence is approximate"
        if effective_size < needed:
            rows = math.ceil(needed * cluster_size) * self.window
            outcome = f"That is too few for this confidence, which needs about {rows} rows"
        warn(
            f"the calibration windows depend on each other: {count} of them have an effective sample size of about "
            f"{effective_size}. {outcome}"
        )

    def _threshold(self, sums: Floats, cluster_size: float) -> float:
        """Just above the lowest order statistic that is safe, so that its ties do not fire."""
        # Letting k sums through is safe if so few alarms would be significantly low at the limit.
        alarms = np.arange(len(sums)) / cluster_size
        trials = len(sums) / cluster_size
        binomial_cdf = special.betainc(trials - alarms, alarms + 1, 1 - self.limit)
        allowed = max(int((binomial_cdf <= 1 - self.confidence).sum()) - 1, 0)
        return float(np.sort(sums)[-1 - allowed] + TIE * self.window)

    def critical_value(self, cluster_size: float) -> CriticalValue:
        """The threshold for complete windows, with the share of the calibration windows that pass it."""
        sums = self.sums()
        threshold = self._threshold(sums, cluster_size)
        pf = float((sums > threshold).mean())
        trials = max(len(sums) / cluster_size, 1)
        error = math.sqrt(max(pf * (1 - pf), 1 / trials) / trials)
        return CriticalValue(Boundary(threshold, pf, threshold, 0.0), pf, error)

    def chances(self, boundary: Boundary, cluster_size: float, missing: Booleans, sums: Floats) -> Floats:
        """Decide on windows that lack these reports, by calibrating anew without them.

        If the calibration has missing reports of its own, they are taken as typical, and one boundary serves all.
        """
        if self._complete is None:
            return boundary.chances(sums)
        quiet = self.sums(missing)
        own_size = self.cluster_size(ScoreSeries(finite(quiet), np.array([len(quiet)])))
        if own_size > cluster_size and len(quiet) / own_size < windows_needed(self.limit, self.confidence):
            warn(EXTRAPOLATED_LOSSES)
        return (sums > self._threshold(quiet, max(own_size, cluster_size))).astype(float)
