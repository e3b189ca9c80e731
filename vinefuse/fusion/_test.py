"""A Neyman-Pearson test on windows of decisions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._input import Data
from .._numerics.arrays import Booleans, Floats, Seed, distinct_rows
from .._value import Shown, Summary, Value
from ._law import Boundary
from ._statistic import Statistic, by_mask


class Thresholds(Value):
    """A way to set a threshold. It sets another for each way in which a window has lost reports."""

    @property
    def method(self) -> str:
        raise NotImplementedError

    def chances(self, test: FusionTest, lost: Booleans, sums: Floats) -> Floats:
        """The probability to decide H1 for each sum, in windows whose losses are the rows of `lost`."""
        raise NotImplementedError


def chances(boundary: Boundary, sums: Floats) -> Floats:
    return np.where(sums > boundary.threshold, 1.0, boundary.share * (sums >= boundary.lower))


@dataclass(frozen=True, repr=False, eq=False)
class FusionTest(Shown):
    """Made by `FusionRule.test` and `Detector.test`. The rates are those of windows without lost reports."""

    window: int
    limit: float
    """The false-alarm rate that was asked for."""
    threshold: float
    """H1 is decided when the sum of `llr` over the window is above it."""
    pf: float
    pd: float
    pf_error: float
    """One standard error, where `pf` comes from simulation or calibration; otherwise 0."""
    pd_error: float
    _lower: float
    _share: float
    _statistic: Statistic
    _thresholds: Thresholds

    @property
    def method(self) -> str:
        """ "exact", "gaussian", "simulated" or "calibrated"."""
        return self._thresholds.method

    def decide(self, decisions: Data, rng: Seed = None) -> Booleans:
        """True for H1: (m, window, sensors) -> (m,). Rows of a matrix are cut into consecutive windows.

        A window with lost reports gets its own threshold, which keeps the false-alarm limit if losses do not
        depend on the readings. `rng` serves a randomised test.
        """
        values, sensors = self._statistic._read(decisions).values, self._statistic.sensors
        if values.ndim <= 2 and values.size // sensors % self.window == 0:
            values = values.reshape(-1, self.window, sensors)
        if values.shape[-2:] != (self.window, sensors):
            raise ValueError(
                f"decisions must have the shape (m, {self.window}, {sensors}) for a window of {self.window}, "
                f"not {values.shape}"
            )
        windows = values.reshape(-1, self.window, sensors)
        sums = self._statistic._window_sums(windows)
        chance = chances(self._boundary, sums)
        if windows.dtype.kind == "f" and len(lossy := np.flatnonzero(np.isnan(windows).any(axis=(1, 2)))):
            # The order of the instants does not matter, so windows are grouped by their sorted losses.
            kinds, position = distinct_rows(np.isnan(windows[lossy]).reshape(-1, sensors))
            for kind, group in by_mask(np.sort(position.reshape(-1, self.window), axis=1)):
                chance[lossy[group]] = self._thresholds.chances(self, kinds[kind], sums[lossy[group]])
        certain = (chance % 1 == 0).all()
        fired = chance > (0.5 if certain else np.random.default_rng(rng).random(len(chance)))
        return fired.reshape(values.shape[:-2])

    @cached_property
    def _boundary(self) -> Boundary:
        return Boundary(self.threshold, self.pf, self._lower, self._share)

    def _summary(self) -> Summary:
        pf, pd = (
            f"{x:.6g}" + (f" +- {e:.2g}" if e else "") for x, e in ((self.pf, self.pf_error), (self.pd, self.pd_error))
        )
        title = f"FusionTest ({self.method}{', randomised' if self._share else ''})"
        row = [str(self.window), f"{self.limit:g}", f"{self.threshold:.6g}", pf, pd]
        return Summary(title, ["window", "limit", "threshold", "pf", "pd"], [row])
