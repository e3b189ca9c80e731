"""A window test whose threshold follows drift: online quantile tracking."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ..._core.records import later
from ..._core.summary import Summary
from ..._core.tables import Data
from ..scorers._scorer import State
from ..thresholds._windows import OperatingPoint
from ._live import Live, RowCache
from ._methods import ThresholdMethod
from ._scored_windows import Windows, summed_windows, window_chances

_DEFAULT_STEP = 0.1  # standard deviations of a quiet sum; ten excess alarms then move the threshold by one
_STEP_DRAWS = 2000  # of a model without a table, which give that standard deviation to a few percent
_LARGEST_EXPONENT = 600  # keeps sinh finite


@dataclass(repr=False, eq=False)
class LiveTest(Live, kind="LiveTest"):
    """A test whose threshold follows drift, made by `FusionTest.start`. It can be saved, to go on later.

    It counts the false alarms among confirmed quiet windows, less those that the limit allows. The threshold rises
    with that excess, and falls when it is negative. So in the long run the share of false alarms among the confirmed
    windows tends to the limit, whatever the data do, as long as their scores are bounded.

    References
    ----------
    Gibbs, I. and Candès, E. (2021). Adaptive conformal inference under distribution shift. NeurIPS 34.

    Examples
    --------
    >>> live = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).test(pf=0.05, window=3).start()
    >>> before, window = live.threshold, [[1], [0], [1]]
    >>> live.confirm(window, live.decide(window))
    >>> live.threshold > before
    True
    """

    _method: ThresholdMethod
    _point: OperatingPoint
    _step: float
    _confirmed: int
    _false_alarms: int
    _peak: float
    """How far confirmed sums have risen above the first threshold, since the excess was last 0 or less."""
    _decided: int | None = later()
    _decided_state: State = later()
    _confirmed_state: State = later()
    """For a scorer with memory, the windows that are decided and those that are confirmed are two streams."""

    def __post_init__(self) -> None:
        if not 0 < self._step < math.inf:
            raise ValueError(f"step must be a positive number, not {self._step!r}")
        if not math.isfinite(self._point.boundary.threshold):
            raise ValueError("a test whose threshold is infinite cannot follow drift")
        if not 0 <= self._false_alarms <= self._confirmed or not self._peak >= 0:
            raise ValueError("a live test cannot have more false alarms than confirmed windows, or a negative peak")

    @property
    def threshold(self) -> float:
        """The present threshold, for windows without lost reports."""
        return self._point.boundary.threshold + self._shift

    @property
    def confirmed(self) -> int:
        """The number of windows that have been confirmed as quiet."""
        return self._confirmed

    @property
    def false_alarms(self) -> int:
        """The number of those that had raised an alarm."""
        return self._false_alarms

    def decide(self, window: Data) -> bool:
        """Decide on one window at the present threshold.

        This changes nothing, unless the detector has a memory. Then each window follows the one before it.

        Parameters
        ----------
        window : array_like or frame, shape (window, sensors)
            What the sensors sent, with NaN for a lost report. A window of one instant may be a single row.

        Returns
        -------
        bool
            True for H1.

        Examples
        --------
        >>> live = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).test(pf=0.2).start()
        >>> live.decide([0]), live.decide([1])
        (False, True)
        """
        windows, state = self._read(window, self._decided_state, self._decided or 0)
        if state is not None:
            self._decided, self._decided_state = (self._decided or 0) + 1, state
        return bool(window_chances(self._method, self._point.boundary, windows, self._shift) == 1)

    def confirm(self, window: Data, alarm: bool) -> None:
        """Report that an earlier window was quiet (H0). A bad window is refused, and leaves the state as it was.

        Confirm quiet windows whatever their answer was: confirming only the alarms drives the threshold up.

        Parameters
        ----------
        window : array_like or frame, shape (window, sensors)
            That window.
        alarm : bool
            What `decide` answered for it at the time.

        Examples
        --------
        >>> live = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).test(pf=0.2).start()
        >>> live.confirm([1], True)
        >>> live.confirmed, live.false_alarms
        (1, 1)
        """
        if type(alarm) is not bool:
            answer = np.asarray(alarm)
            if answer.size != 1 or answer.dtype.kind not in "biu" or answer.item() not in (0, 1):
                raise ValueError(f"alarm must be True or False, as decide gave it, not {alarm!r}")
            alarm = bool(answer.item())
        windows, self._confirmed_state = self._read(window, self._confirmed_state, self._confirmed)
        total = float(windows.sums)
        self._confirmed += 1
        self._false_alarms += alarm
        self._peak = max(self._peak, total - self._point.boundary.threshold) if self._excess > 0 else 0.0

    @property
    def _excess(self) -> float:
        """The false alarms beyond those that the limit allows."""
        return self._false_alarms - self._method.limit * self._confirmed

    @property
    def _shift(self) -> float:
        """How far the threshold has moved from its start.

        An excess raises it exponentially, to catch up with a change of any size. Feedback comes late, so that would
        overshoot and blind the test. Hence it only creeps once it is beyond the quiet sums.
        """
        excess = self._excess
        if excess <= 0:
            return self._step * excess
        tuning = self._method.pipeline.tuning.tracking
        rising = self._step * tuning.linear_reach * math.sinh(min(excess / tuning.linear_reach, _LARGEST_EXPONENT))
        creeping = self._peak + tuning.creep * self._step * excess
        return min(rising, creeping)

    @cached_property
    def _cache(self) -> RowCache:
        return RowCache(self._method.pipeline.scorer)

    def _read(self, window: Data, state: State, window_index: int) -> tuple[Windows, State]:
        """Score one window, and return it with the scorer's state after it.

        Its rows are remembered, so that confirming it does not score it again.
        """
        if (total := self._recalled_sum(window)) is not None:
            return Windows(total), None
        table = self._method.pipeline.read(window)
        rows = table.values.reshape(-1, self._method.statistic.sensors)
        if len(rows) != self._method.window:
            raise ValueError(
                f"a live test takes one window of {self._method.window} rows at a time, not {len(rows)} rows"
            )
        scores, after = self._method.pipeline.next_scores(table._replace(values=rows), state)
        windows = summed_windows(self._method, rows, scores, np.array([window_index]), state)
        self._cache.remember(rows, scores)
        return windows._replace(sums=windows.sums.reshape(())), after

    def _recalled_sum(self, window: Any) -> float | None:
        """The sum of a window whose rows have all been scored before, or None."""
        if self._method.window == 1 and (score := self._cache.recall(window)) is not None:
            return score
        if type(window) is np.ndarray and window.dtype.kind in "biuf":
            window = window.tolist()
        if type(window) not in (list, tuple) or len(window) != self._method.window:
            return None
        total = 0.0
        for row in window:
            if (score := self._cache.recall(row)) is None:
                return None
            total += score
        return None if math.isnan(total) else total

    def _summary(self) -> Summary:
        row = [f"{self._method.limit:g}", f"{self.threshold:.6g}", str(self.confirmed), str(self.false_alarms)]
        return Summary("LiveTest", ["limit", "threshold", "confirmed", "false alarms"], [row])


def start_tracking(method: ThresholdMethod, point: OperatingPoint, step: float | None) -> LiveTest:
    """A live test at this operating point. The default step follows the null distribution of a window's sum."""
    if step is None:
        variance = method.pipeline.stream_scores(_STEP_DRAWS).null.sum_variance(method.window)
        step = _DEFAULT_STEP * (math.sqrt(variance) or 1.0)
    elif isinstance(step, bool) or not isinstance(step, Real):
        raise ValueError(f"step must be a positive number, not {step!r}")
    return LiveTest(method, point, float(step), 0, 0, 0.0)
