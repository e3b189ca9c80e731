"""Page's CUSUM, which watches a stream for a change from H0 to H1."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ..._core.messages import warned
from ..._core.records import later
from ..._core.summary import Summary
from ..._core.tables import Data, Table, read_rows
from ..._core.times import Clock, duration, in_rows, rows_spoken
from ..._core.values import Shown, lazy
from ..._numerics.arrays import Floats, Integers
from .._sensor_metadata import SensorMetadata
from .._statistic import (
    FEW_COMPLETE,
    NoEventError,
    Statistic,
    clock_of,
    held_out_of,
    next_scores,
    read_decisions,
    rig_of,
    scorer_of,
    scores_of,
)
from ..events._levels import Bounds
from ..events._monitors import LiveWatching, Watching, watch_of
from ..events._watch import Progress, Watch, WatchedMonitor
from ..scorers._held_out import ReferenceSample, series_and_reference
from ..scorers._score_series import ScoreSeries
from ..scorers._scorer import State
from ..thresholds.streams._cusum import (
    MAX_RUN_LENGTH,
    MAX_THRESHOLD,
    CusumDesign,
    calibrated_threshold,
    design_cusum,
    run_length_at,
    threshold_for,
)
from ..thresholds.streams._paths import cusum, cusum_step
from ..thresholds.streams._sources import ScoreSource
from ..thresholds.streams._weights import LossWeights
from ..thresholds.windows._calibrated import Calibration
from ._live import Live, RowCache

_CHUNK = 2**16  # rows, so that the memory taken does not grow with the recording
_ONE_WAY = "a live monitor takes either decisions, by update, or readings, by watch. Start another for the other way"


@dataclass(frozen=True, repr=False, eq=False)
class Monitor(Watching, Shown, kind="Monitor"):
    """A CUSUM on the scores of rows, made by the `monitor` of a detector or a rule.

    Its level is the running sum of `score`, held at 0 from below. A level above `threshold` is an alarm, after which
    the sum starts from 0 again. `events` takes readings, and gives one entry for each event. A learnt or calibrated
    monitor scales down the scores of rows with lost reports, as far as it takes to keep its run length.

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
    _calibration: ReferenceSample | None = later()

    def __post_init__(self) -> None:
        threshold, run_length, (low, high), delay, caught, limit, *_ = self._design
        lengths = run_length, 1 if delay is None else delay, low, high, 1 if limit is None else limit
        if not (0 < threshold < math.inf and all(rows >= 1 - 1e-9 for rows in lengths) and 0 <= (caught or 0) <= 1):
            raise ValueError(
                "a monitor's threshold must be positive, its run lengths at least 1, and its share a share"
            )

    @property
    def threshold(self) -> float:
        """The level above which an alarm is raised."""
        return self._design.threshold

    @property
    def run_length(self) -> float:
        """The mean number of rows between false alarms. With few patterns it can be well above what was asked.

        A calibrated monitor gives the least that it has at its confidence, and none gives more than 1e15.
        """
        return self._design.run_length

    @property
    def run_length_interval(self) -> tuple[float, float]:
        """A 95% confidence interval for `run_length`. It has no upper end if the quiet rows have raised no alarm."""
        return self._design.interval

    @property
    def delay(self) -> float:
        """The mean number of rows of an event up to and including the alarm, from a level of 0.

        Training events that have lasted long without an alarm are left out, and show in `caught`.
        """
        if self._design.delay is None:
            raise NoEventError("a delay")
        return self._design.delay

    @property
    def interval(self) -> timedelta | None:
        """The detector's time from one row to the next. Times `delay` or `run_length`, it gives those as durations."""
        return None if (clock := clock_of(self._statistic)) is None else duration(clock.interval)

    @property
    def caught(self) -> float | None:
        """The share of the H1 recordings that raise an alarm before they end, or None without such recordings."""
        return self._design.caught

    @property
    def method(self) -> str:
        """Where the run length comes from: "exact" (a table), "simulated", "validated" or "calibrated"."""
        return self._method

    @property
    def extrapolated(self) -> bool:
        """Whether the quiet rows are worth too little to check the run length."""
        return self._design.extrapolated

    @property
    def notes(self) -> tuple[str, ...]:
        """What the monitor has warned of, in sentences that are printed with it."""
        return self._design.notes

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
        level, state, losses = 0.0, None, None
        for start in range(0, len(table.values), _CHUNK):
            rows = table._replace(values=table.values[start : start + _CHUNK])
            try:
                scores, state, losses = self._weighted(rows, start, state, losses)
            except ValueError as error:
                raise (ValueError(f"counting from row {start}: {error}") if start else error) from None
            levels = cusum(scores, level, self.threshold)
            level = levels[-1]
            yield start, levels

    def _weighted(self, rows: Table, start: int, state: State, losses: State) -> tuple[Floats, State, State]:
        """The scores of the rows of a recording from `start` on, and the two states after them."""
        scores, state = next_scores(self._statistic, rows, state)
        if (rows.values.dtype.kind != "f" and losses is None) or self._weights is None:
            return scores, state, None
        lost = np.isnan(rows.values).reshape(len(scores), -1)
        weights, losses = self._weights(lost, start + np.arange(len(scores)), losses)
        return weights * scores, state, losses

    @lazy
    def _watch(self) -> Watch:
        statistic = self._statistic
        bounds = Bounds.of(self.threshold, ScoreSource(statistic).series(0))
        member = WatchedMonitor(
            statistic, np.arange(statistic.sensors), bounds, self._design.delay is not None, self._weighted
        )
        return Watch([member], statistic.names, rig_of(statistic) or SensorMetadata.unknown(statistic.sensors))

    @lazy
    def _weights(self) -> LossWeights | None:
        held_out, limit = held_out_of(self._statistic) if self.method != "calibrated" else None, self._design.limit
        excerpt = held_out.excerpts[0] if held_out else self._calibration
        if excerpt is None or limit is None:
            return None

        def design(series: Sequence[ScoreSeries]) -> tuple[Floats, bool]:
            threshold = threshold_for(ScoreSource(self._statistic, given=(series[0], None)), limit)
            return np.array([threshold.value]), bool(threshold.doubts) and not self.extrapolated

        return LossWeights(scorer_of(self._statistic), [excerpt], [self.threshold], design)

    def _summary(self) -> Summary:
        (low, high), clock = self.run_length_interval, clock_of(self._statistic)
        columns = {
            "threshold": f"{self.threshold:.6g}",
            "run length": rows_spoken(self.run_length, clock),
            "95% interval": f"{low:.4g} to {high:.4g}" if low < high else "",
            "delay": "" if self._design.delay is None else rows_spoken(self.delay, clock),
            "events caught": "" if self.caught is None else f"{self.caught:.0%}",
        }
        shown = {title: cell for title, cell in columns.items() if cell}
        return Summary(f"Monitor ({self.method})", list(shown), [list(shown.values())], notes=self.notes)


@dataclass(repr=False, eq=False)
class LiveMonitor(LiveWatching, Live, kind="LiveMonitor"):
    """A monitor that takes rows as they come, made by `Monitor.start`. It can be saved, to go on later.

    Either `watch` takes readings and gives events, or `update` takes decisions and gives single alarms.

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
    _losses: State = later()
    _progress: Progress | None = later()

    def __post_init__(self) -> None:
        if self._progress:
            watch_of(self._monitor).check(self._progress)
        if not (self._level >= 0 and self._rows >= 0):
            raise ValueError("a live monitor's level and rows cannot be negative")
        if self._losses is not None and (self._losses.dtype, self._losses.shape[1:]) != (
            bool,
            (self._monitor._statistic.sensors,),
        ):
            raise ValueError("a live monitor must mark the latest losses of each of its sensors")

    @property
    def monitor(self) -> Monitor:
        """The monitor that this was started from."""
        return self._monitor

    @property
    def level(self) -> float:
        """The level after the last row. During an event of `watch` it falls from the threshold as that ends."""
        if self._progress is None:
            return self._level
        return self._progress.sums.level(watch_of(self._monitor).members[0].bounds)

    @property
    def rows(self) -> int:
        """The number of rows so far."""
        return self._progress.rows if self._progress else self._rows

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
        if self._progress is not None:
            raise ValueError(_ONE_WAY)
        threshold = self._monitor.threshold
        if self._losses is not None or (score := self._cache.recall(row)) is None:
            score = self._score(row)
        self._level = cusum_step(score, self._level, threshold)
        self._rows += 1
        return self._level > threshold

    def _before(self, watch: Watch) -> Progress:
        if self._rows:
            raise ValueError(_ONE_WAY)
        return super()._before(watch)

    def _score(self, row: Data) -> float:
        statistic = self._monitor._statistic
        table = read_decisions(statistic, row)
        if table.values.size != statistic.sensors:
            raise ValueError(
                f"row must hold one decision for each of the {statistic.sensors} sensors, "
                f"but its shape is {table.values.shape}"
            )
        scores, self._state, self._losses = self._monitor._weighted(table, self._rows, self._state, self._losses)
        self._cache.remember(table.values.reshape(1, -1), scores)
        return float(scores[0])

    @cached_property
    def _cache(self) -> RowCache:
        return RowCache(self._monitor._statistic)

    def _summary(self) -> Summary:
        row = [str(self.rows), f"{self.level:.6g}", f"{self.monitor.threshold:.6g}"]
        return Summary("LiveMonitor", ["rows", "level", "threshold"], [row])


def statistic_of(monitor: Monitor) -> Statistic:
    return monitor._statistic


def read_run_length(value: Any, clock: Clock | None) -> float:
    rows = in_rows(value, "run_length", clock, whole=False)
    return _number(rows, "run_length must be a number of rows above 1 and up to 1e15", 1, MAX_RUN_LENGTH)


def make_monitor(
    source: ScoreSource, run_length: float | None, threshold: float | None, calibration: Calibration | None
) -> Monitor:
    if (run_length is None) == (threshold is None):
        raise ValueError("a monitor takes either a run_length or a threshold of your own")
    excerpt, notes = None, []
    if calibration:
        (table, lengths, _), layout, confidence = calibration
        if not len(table.values):
            raise ValueError("calibration has no rows")
        scores, discrete = scores_of(source.statistic, table, lengths), source.scorer.levels is not None
        scores = np.minimum(scores, 2 * MAX_THRESHOLD)  # a row that the model rules out under H0 fires at any threshold
        series, excerpt = series_and_reference(table.values, scores, layout, discrete)
        source, notes = replace(source, given=(series, None)), [] if excerpt else [FEW_COMPLETE.format(0)]
    if run_length is None:
        found = run_length_at(
            source, _number(threshold, "threshold must be a number above 0 and up to 1e9", 0, MAX_THRESHOLD)
        )
        limit = min(found.run_length, MAX_RUN_LENGTH)
    else:
        limit = read_run_length(run_length, None)
        found = calibrated_threshold(series, limit, confidence) if calibration else threshold_for(source, limit)
    design = design_cusum(source, found, limit)
    return Monitor(source.statistic, design._replace(notes=warned([*design.notes, *notes])), source.method, excerpt)


def _number(value: Any, demand: str, above: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) <= most:
        raise ValueError(f"{demand}, not {value!r}")
    return float(value)
