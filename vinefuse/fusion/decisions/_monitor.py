"""Page's CUSUM, which watches a stream for a change from H0 to H1."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from ..._core.messages import warn
from ..._core.records import later
from ..._core.summary import Summary
from ..._core.tables import Data, read_rows
from ..._core.values import Shown
from ..._numerics.arrays import Floats, Integers
from ..scores._scorer import State
from ..scores._statistic import Statistic, next_scores, read_decisions
from ..thresholds.streams._design import CusumDesign, ScoreSource, design_cusum
from ..thresholds.streams._paths import cusum, cusum_step
from ._live import Live, RowCache

_CHUNK = 2**16  # rows, so that the memory taken does not grow with the recording


@dataclass(frozen=True, repr=False, eq=False)
class Monitor(Shown, kind="Monitor"):
    """A CUSUM on the log-likelihood ratio, made by `Detector.monitor` or `FusionRule.monitor`.

    Its level is the running sum of `llr`, held at 0 from below. A level above `threshold` is an alarm, after which
    the sum starts from 0 again.

    References
    ----------
    Page, E. S. (1954). Continuous inspection schemes. Biometrika 41.

    Examples
    --------
    >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
    >>> monitor = rule.monitor(run_length=100)
    >>> monitor.alarms([[0], [1], [1], [0], [0]])
    array([2])
    """

    _statistic: Statistic
    _design: CusumDesign
    _method: str

    def __post_init__(self) -> None:
        threshold, run_length, delay, _ = self._design
        if not (0 < threshold < math.inf and run_length >= 1 - 1e-9 and delay >= 1 - 1e-9):
            raise ValueError("a monitor's threshold must be positive, and its run lengths at least 1")

    @property
    def threshold(self) -> float:
        """The level above which an alarm is raised."""
        return self._design.threshold

    @property
    def run_length(self) -> float:
        """The mean number of rows between false alarms. With few patterns it can be well above what was asked."""
        return self._design.run_length

    @property
    def delay(self) -> float:
        """The mean number of rows under H1 up to and including the alarm, from a level of 0."""
        return self._design.delay

    @property
    def method(self) -> str:
        """Where the threshold comes from: "exact" (a table), "simulated" or "validated" (held-out scores)."""
        return self._method

    @property
    def extrapolated(self) -> bool:
        """Whether the held-out scores are too few to check the run length."""
        return self._design.rows_needed is not None

    def alarms(self, decisions: Data) -> Integers:
        """Find the alarms in a recording.

        Parameters
        ----------
        decisions : array_like or frame, shape (n, sensors)
            What the sensors sent, in time order. NaN is a lost report.

        Returns
        -------
        ndarray of int
            The rows, counted from 0, at which an alarm is raised.

        Examples
        --------
        >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
        >>> rule.monitor(100).alarms([[1], [1], [1], [1]])
        array([1, 3])
        """
        found = (start + np.flatnonzero(levels > self.threshold) for start, levels in self._chunks(decisions))
        return np.concatenate([np.empty(0, int), *found])

    def levels(self, decisions: Data) -> Floats:
        """Follow the monitor's level through a recording.

        Parameters
        ----------
        decisions : array_like or frame, shape (n, sensors)
            What the sensors sent, in time order. NaN is a lost report.

        Returns
        -------
        ndarray, shape (n,)
            The level after each row. It is above `threshold` at an alarm.

        Examples
        --------
        >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
        >>> rule.monitor(100).levels([[0], [1], [0]]).round(2)
        array([0.  , 1.95, 0.85])
        """
        return np.concatenate([np.empty(0), *(levels for _, levels in self._chunks(decisions))])

    def start(self) -> LiveMonitor:
        """Begin to watch a live stream.

        Returns
        -------
        LiveMonitor
            A monitor with state, at the level 0.

        Examples
        --------
        >>> live = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).start()
        >>> live.update([1]), live.update([1])
        (False, True)
        """
        return LiveMonitor(self, 0.0, 0)

    def _chunks(self, decisions: Data) -> Iterator[tuple[int, Floats]]:
        table = read_rows(decisions, "decisions", self._statistic.sensors, self._statistic.names, compact=True)
        level, state = 0.0, None
        for start in range(0, len(table.values), _CHUNK):
            rows = table._replace(values=table.values[start : start + _CHUNK])
            try:
                scores, state = next_scores(self._statistic, rows, state)
            except ValueError as error:
                raise (ValueError(f"counting from row {start}: {error}") if start else error) from None
            levels = cusum(scores, level, self.threshold)
            level = levels[-1]
            yield start, levels

    def _summary(self) -> Summary:
        row = [f"{x:.6g}" for x in (self.threshold, self.run_length, self.delay)]
        notes = [_shortfall(self._design)] if self.extrapolated else []
        return Summary(f"Monitor ({self.method})", ["threshold", "run length", "delay"], [row], notes=notes)


@dataclass(repr=False, eq=False)
class LiveMonitor(Live, kind="LiveMonitor"):
    """A monitor that takes one row at a time, made by `Monitor.start`. It can be saved, to go on later.

    Examples
    --------
    >>> live = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).start()
    >>> live.update([1]), round(live.level, 2), live.rows
    (False, 1.95, 1)
    """

    _monitor: Monitor
    _level: float
    _rows: int
    _state: State = later()

    def __post_init__(self) -> None:
        if not (self._level >= 0 and self._rows >= 0):
            raise ValueError("a live monitor's level and rows cannot be negative")

    @property
    def monitor(self) -> Monitor:
        """The monitor that this was started from."""
        return self._monitor

    @property
    def level(self) -> float:
        """The level after the last row."""
        return self._level

    @property
    def rows(self) -> int:
        """The number of rows so far."""
        return self._rows

    def update(self, row: Data) -> bool:
        """Take the next row. A bad row raises a ValueError, and leaves the state as it was.

        Parameters
        ----------
        row : array_like, dict or Series, shape (sensors,)
            What the sensors sent at this instant. NaN is a lost report.

        Returns
        -------
        bool
            True at an alarm.

        Examples
        --------
        >>> live = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).start()
        >>> [live.update([decision]) for decision in (1, np.nan, 1)]
        [False, False, True]
        """
        threshold, score = self._monitor.threshold, self._cache.recall(row)
        self._level = cusum_step(self._score(row) if score is None else score, self._level, threshold)
        self._rows += 1
        return self._level > threshold

    def _score(self, row: Data) -> float:
        statistic = self._monitor._statistic
        table = read_decisions(statistic, row)
        if table.values.size != statistic.sensors:
            raise ValueError(
                f"row must hold one decision for each of the {statistic.sensors} sensors, "
                f"but its shape is {table.values.shape}"
            )
        scores, self._state = next_scores(statistic, table, self._state)
        self._cache.remember(table.values.reshape(1, -1), scores)
        return float(scores[0])

    @cached_property
    def _cache(self) -> RowCache:
        return RowCache(self._monitor._statistic)

    def _summary(self) -> Summary:
        row = [str(self.rows), f"{self.level:.6g}", f"{self.monitor.threshold:.6g}"]
        return Summary("LiveMonitor", ["rows", "level", "threshold"], [row])


def _shortfall(design: CusumDesign) -> str:
    return f"The run length is extrapolated. To check it needs about {design.rows_needed} rows under H0."


def make_monitor(source: ScoreSource, run_length: float) -> Monitor:
    if isinstance(run_length, bool) or not isinstance(run_length, Real) or not 1 < float(run_length) <= 1e15:
        raise ValueError(f"run_length must be a number of rows above 1 and up to 1e15, not {run_length!r}")
    design = design_cusum(source, float(run_length))
    if design.rows_needed:
        warn(_shortfall(design))
    return Monitor(source.statistic, design, source.method)
