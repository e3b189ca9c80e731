"""A Neyman-Pearson test on windows of decisions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.summary import Summary, heading
from ..._core.tables import Data
from ..._core.values import Shown
from ..._numerics.arrays import Booleans, Floats, Seed
from .._statistic import NoEventError, Statistic
from ..thresholds._windows import OperatingPoint
from ._methods import ThresholdMethod
from ._scored_windows import read_windows, window_chances
from ._tracking import LiveTest, start_tracking


@dataclass(frozen=True, repr=False, eq=False)
class FusionTest(Shown, kind="FusionTest"):
    """A Neyman-Pearson test on windows of instants, made by `Detector.test` or `FusionRule.test`.

    The rates are those of windows without lost reports.

    Examples
    --------
    >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).test(pf=0.05, window=3)
    FusionTest (exact)
    window  limit  threshold  pf     pd
    3       0.05   1.27095    0.028  0.784
    """

    _method: ThresholdMethod
    _point: OperatingPoint
    _extrapolated: bool = False
    _notes: tuple[str, ...] = ()

    def _key(self) -> Any:
        """What is said about a test does not make it another test."""
        return self._method, self._point

    def __post_init__(self) -> None:
        boundary, pf, pd, pf_error, pd_error = self._point
        rates = pf, pd or 0, pf_error, pd_error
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
        """How the threshold was set: "exact", "gaussian", "simulated", "validated" or "calibrated"."""
        return self._method.name

    @property
    def threshold(self) -> float:
        """H1 is decided when the sum of the scores over the window is above it."""
        return self._point.boundary.threshold

    @property
    def pf(self) -> float:
        """The false-alarm rate."""
        return self._point.pf

    @property
    def pd(self) -> float:
        """The detection rate."""
        if self._point.pd is None:
            raise NoEventError("a detection rate")
        return self._point.pd

    @property
    def pf_error(self) -> float:
        """One standard error of `pf`, or 0 if it is exact."""
        return self._point.pf_error

    @property
    def pd_error(self) -> float:
        """One standard error of `pd`, or 0 if it is exact."""
        if self._point.pd is None:
            raise NoEventError("a detection rate")
        return self._point.pd_error

    @property
    def extrapolated(self) -> bool:
        """Whether the limit is too small for the held-out scores to check, so that `pf` is an extrapolation."""
        return self._extrapolated

    @property
    def notes(self) -> tuple[str, ...]:
        """What the check against held-out scores has found, in sentences that are printed with the test."""
        return self._notes

    @property
    def _statistic(self) -> Statistic:
        return self._method.statistic

    def decide(self, decisions: Data, rng: Seed = None) -> Booleans:
        """Decide between H0 and H1 for each window.

        A window with lost reports gets its own threshold, which keeps the false-alarm limit if losses do not depend
        on the readings. If the training or calibration rows had too few complete ones, one threshold serves all, and
        holds only for losses like theirs.

        Parameters
        ----------
        decisions : array_like or frame, shape (m, window, sensors)
            What the sensors sent, with NaN for a lost report. The rows of a table are cut into consecutive windows,
            through which a detector's memory runs on. With more axes, each window is a recording of its own.
        rng : int or Generator, optional
            Serves a randomised test. By default its draws are fresh.

        Returns
        -------
        ndarray of bool, shape (m,)
            True for H1.

        Examples
        --------
        >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
        >>> rule.test(pf=0.05, window=3).decide([[1], [0], [1], [0], [0], [1]])
        array([ True, False])
        """
        chance = window_chances(self._method, self._point.boundary, read_windows(self._method, decisions))
        certain = (chance % 1 == 0).all()
        return chance > (0.5 if certain else np.random.default_rng(rng).random(chance.shape))

    def start(self, step: float | None = None) -> LiveTest:
        """Begin a live test whose threshold follows drift, from quiet windows that are confirmed later.

        Parameters
        ----------
        step : float, optional
            How far the threshold moves for one false alarm too many or too few, in units of the scores. A larger step
            follows drift sooner, and detects less. The default is a tenth of the standard deviation of a quiet
            window's sum.

        Returns
        -------
        LiveTest
            A test with state, which begins at this test's threshold.

        Examples
        --------
        >>> live = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).test(pf=0.05, window=3).start()
        >>> live.decide([[1], [0], [1]])
        True
        """
        return start_tracking(self._method, self._point, step)

    def _summary(self) -> Summary:
        _, pf, pd, pf_error, pd_error = self._point
        rates = {
            name: f"{rate:.6g}" + (f" +- {error:.2g}" if error else "")
            for name, rate, error in (("pf", pf, pf_error), ("pd", pd, pd_error))
            if rate is not None
        }
        title = (
            f"FusionTest ({heading(self.method, self._notes)}{', randomised' if self._point.boundary.share else ''})"
        )
        row = [str(self.window), f"{self.limit:g}", f"{self.threshold:.6g}", *rates.values()]
        return Summary(title, ["window", "limit", "threshold", *rates], [row], notes=self._notes)


def excess_over_threshold(test: FusionTest, decisions: Data) -> Floats:
    """Each window's sum less the threshold. With lost reports it is moved to the side on which the test decides."""
    windows = read_windows(test._method, decisions)
    margins = windows.sums - test.threshold
    fired = window_chances(test._method, test._point.boundary, windows) > 0.5
    return np.where(fired, np.maximum(margins, 1e-300), np.minimum(margins, 0))
