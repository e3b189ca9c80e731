"""A Neyman-Pearson test on windows of decisions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.messages import warn
from ..._core.summary import Summary
from ..._core.tables import Data
from ..._core.values import Shown
from ..._numerics.arrays import Booleans, Seed, by_mask, distinct_rows
from ..models._statistic import Statistic, read_decisions, window_sums
from ..thresholds._base import OperatingPoint, ThresholdMethod


@dataclass(frozen=True, repr=False, eq=False)
class FusionTest(Shown, kind="FusionTest"):
    """Made by `FusionRule.test` and `Detector.test`. The rates are those of windows without lost reports."""

    _method: ThresholdMethod
    _point: OperatingPoint

    def __post_init__(self) -> None:
        boundary, *rates = self._point
        if np.isnan(boundary).any() or not all(0 <= rate <= 1 + 1e-9 for rate in (*rates, boundary.share)):
            raise ValueError("a test's threshold must be a number, and its rates must lie between 0 and 1")

    @property
    def window(self) -> int:
        """The number of instants in a window."""
        return self._method.window

    @property
    def limit(self) -> float:
        """The false-alarm rate that was asked for."""
        return self._method.limit

    @property
    def method(self) -> str:
        """How the threshold was set: "exact", "gaussian", "simulated" or "calibrated"."""
        return self._method.name

    @property
    def threshold(self) -> float:
        """H1 is decided when the sum of `llr` over the window is above it."""
        return self._point.boundary.threshold

    @property
    def pf(self) -> float:
        """The false-alarm rate."""
        return self._point.pf

    @property
    def pd(self) -> float:
        """The detection rate."""
        return self._point.pd

    @property
    def pf_error(self) -> float:
        """One standard error of `pf`, or 0 if it is exact."""
        return self._point.pf_error

    @property
    def pd_error(self) -> float:
        """One standard error of `pd`, or 0 if it is exact."""
        return self._point.pd_error

    @property
    def _statistic(self) -> Statistic:
        return self._method.statistic

    def decide(self, decisions: Data, rng: Seed = None) -> Booleans:
        """True for H1: (m, window, sensors) -> (m,). Rows of a matrix are cut into consecutive windows.

        A window with lost reports gets its own threshold, which keeps the false-alarm limit if losses do not
        depend on the readings. `rng` serves a randomised test.
        """
        values, sensors = read_decisions(self._statistic, decisions).values, self._statistic.sensors
        if values.ndim <= 2 and values.size // sensors % self.window == 0:
            values = values.reshape(-1, self.window, sensors)
        if values.shape[-2:] != (self.window, sensors):
            raise ValueError(
                f"decisions must have the shape (m, {self.window}, {sensors}) for a window of {self.window}, "
                f"not {values.shape}"
            )
        windows = values.reshape(-1, self.window, sensors)
        sums = window_sums(self._statistic, windows)
        chance = self._point.boundary.chances(sums)
        if windows.dtype.kind == "f" and len(lossy := np.flatnonzero(np.isnan(windows).any(axis=(1, 2)))):
            # The order of the instants does not matter, so windows are grouped by their sorted losses.
            kinds, position = distinct_rows(np.isnan(windows[lossy]).reshape(-1, sensors))
            for kind, group in by_mask(np.sort(position.reshape(-1, self.window), axis=1)):
                chance[lossy[group]] = self._method.chances(self._point, kinds[kind], sums[lossy[group]])
        certain = (chance % 1 == 0).all()
        fired = chance > (0.5 if certain else np.random.default_rng(rng).random(len(chance)))
        return fired.reshape(values.shape[:-2])

    def _summary(self) -> Summary:
        pf, pd = (
            f"{x:.6g}" + (f" +- {e:.2g}" if e else "") for x, e in ((self.pf, self.pf_error), (self.pd, self.pd_error))
        )
        title = f"FusionTest ({self.method}{', randomised' if self._point.boundary.share else ''})"
        row = [str(self.window), f"{self.limit:g}", f"{self.threshold:.6g}", pf, pd]
        return Summary(title, ["window", "limit", "threshold", "pf", "pd"], [row])


def window_test(method: ThresholdMethod) -> FusionTest:
    point = method.operating_point()
    if point.pd == 0:
        warn(
            f"this test never fires: even the strongest evidence has a false-alarm rate above {method.limit:g}. "
            f"Use a longer window, or {method.remedy}"
        )
    return FusionTest(method, point)
