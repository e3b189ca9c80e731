"""The monitor, which watches a stream for a change from H0 to H1."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ..._core.messages import warned
from ..._core.records import later, saved_as
from ..._core.settings import integer
from ..._core.summary import Summary, heading
from ..._core.tables import Data, read_rows
from ..._core.times import Clock, duration, in_rows, rows_spoken
from ..._core.values import Shown, lazy
from ..._numerics.arrays import Floats, Integers, Seed
from .._pipeline import Pipeline, WeightedScores
from .._sensor_metadata import SensorMetadata
from .._statistic import NoEventError, Statistic, pipeline_of
from ..distributions._markov_chain import MAX_RUN_LENGTH
from ..distributions._recorded_stream import cusum, cusum_step
from ..distributions._scores import RecordedScores
from ..events._chart import Budget, ControlChart
from ..events._design import chart_for, watched_monitor
from ..events._monitors import LiveWatching, Watching, watch_of
from ..events._progress import Progress
from ..events._sensitivity import blindness, smallest_shifts
from ..events._watch import Watch
from ..scorers._held_out import ReferenceSample, series_and_reference
from ..scorers._scorer import State
from ..thresholds._calibration import Calibration
from ..thresholds._cusum import (
    MAX_THRESHOLD,
    CusumDesign,
    alarm_threshold,
    calibrated_threshold,
    design_cusum,
    given_threshold,
)
from ..thresholds._missing import CusumWeights
from ._live import Live, RowCache

_CHUNK = 2**16  # rows, so that the memory taken does not grow with the recording
_LONGEST_SETTLING = 10**15  # rows, as for a run length
_ONE_WAY = "a live monitor takes either decisions, by update, or readings, by watch. Start another for the other way"


@dataclass(frozen=True, repr=False, eq=False)
class Monitor(Watching, Shown, kind="Monitor"):
    """Watches a stream for events, at a chosen mean time between false ones. The `monitor` of a detector makes it.

    `events` takes readings, and gives one entry for each event. A learnt detector raises those by a control chart,
    which catches a gross fault at once and a faint one after it has lasted. Known likelihood ratios of independent rows
    raise them by Page's CUSUM, which is optimal there.

    `alarms` and `levels` take decisions, and give that plain CUSUM for any detector. Its level is the running sum of
    `score`, held at 0 from below. A level above `threshold` is an alarm, after which the sum starts from 0 again. Both
    ways keep the average run length (ARL), also while reports are lost.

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
    _chart: ControlChart | None = later()
    """None where the CUSUM raises the events too: for known ratios, and in files of version 0.3 or earlier."""
    _settle: int | None = later()

    def __post_init__(self) -> None:
        if self._settle is not None:
            integer(self._settle, "settle", 1, _LONGEST_SETTLING)
        design = self._design
        lengths = design.run_length, *design.interval, design.delay, design.target_run_length
        plausible = all(rows is None or rows >= 1 - 1e-9 for rows in lengths)
        if not (0 < design.threshold < math.inf and plausible and 0 <= (design.caught or 0) <= 1):
            raise ValueError(
                "a monitor's threshold must be positive, its run lengths at least 1, and its share a share"
            )

    @property
    def threshold(self) -> float:
        """The CUSUM statistic above which `alarms` and `update` raise an alarm."""
        return self._design.threshold

    @property
    def run_length(self) -> float:
        """The average run length: the mean number of rows between false events.

        A control chart aims at what was asked, and single `alarms` are no more frequent. With known ratios and few
        patterns it can be well above what was asked. It is never more than 1e15.
        """
        if self._chart and self._design.target_run_length:
            return self._design.target_run_length
        return self._design.run_length

    @property
    def settle(self) -> int | None:
        """The rows after its alarm at which a lasting event settles, or None if it never does."""
        return self._settle

    @property
    def run_length_interval(self) -> tuple[float, float]:
        """A 95% confidence interval for the run length of `alarms`. Without any in quiet rows it has no upper end."""
        low, high = self._design.interval
        return min(low, self.run_length), high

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
        clock = pipeline_of(self._statistic).clock
        return None if clock is None else duration(clock.interval)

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
        """Whether the effective sample size of the quiet rows is too small to check the run length."""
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
        """The levels along a recording, some rows at a time, each with the number of its first row."""
        table = read_rows(decisions, "decisions", self._statistic.sensors, self._statistic.names, compact=True)
        level = 0.0
        state = missing = None
        for start in range(0, len(table.values), _CHUNK):
            rows = table._replace(values=table.values[start : start + _CHUNK])
            try:
                scores, state, missing = self._scores.next(rows, start, state, missing)
            except ValueError as error:
                raise (ValueError(f"counting from row {start}: {error}") if start else error) from None
            levels = cusum(scores, level, self.threshold)
            level = levels[-1]
            yield start, levels

    @lazy
    def _null(self) -> RecordedScores | None:
        """The recorded quiet scores, on whose reference sample a design can be repeated without some sensors."""
        pipeline = pipeline_of(self._statistic)
        if self.method != "calibrated":
            return pipeline.recorded_scores(0)
        return RecordedScores(pipeline.scorer, 0, pipeline.tuning, None, self._calibration, source="calibrated")

    @lazy
    def _scores(self) -> WeightedScores:
        """Scores with missing reports are weighted if there is a reference sample to repeat the design on."""
        pipeline = pipeline_of(self._statistic)
        null = self._null
        if null is None or null.reference is None or self._design.target_run_length is None:
            return WeightedScores(pipeline, None)
        return WeightedScores(
            pipeline, CusumWeights(null, self.threshold, self._design.target_run_length, self.extrapolated)
        )

    @lazy
    def _watch(self) -> Watch:
        pipeline = pipeline_of(self._statistic)
        member = watched_monitor(self._scores, self._null, self._design, self._chart)
        metadata = pipeline.metadata or SensorMetadata.unknown(pipeline.sensors)
        return Watch([member], pipeline.names, metadata, pipeline.tuning, self._settle)

    @lazy
    def _sensitivity(self) -> str | None:
        """The smallest shifts that it catches, in a sentence. None if it has no quiet readings to try them on."""
        return smallest_shifts(self._watch.members[0])

    def _summary(self) -> Summary:
        low, high = self.run_length_interval
        clock = pipeline_of(self._statistic).clock
        cusum = "CUSUM " if self._chart else ""  # these figures are not those of the chart's events
        columns = {
            f"{cusum}threshold": f"{self.threshold:.6g}",
            "run length": rows_spoken(self.run_length, clock),
            "95% interval": f"{low:.4g} to {high:.4g}" if low < high and not self._chart else "",
            "settles after": rows_spoken(self._settle, clock) if self._settle else "",
            f"{cusum}delay": "" if self._design.delay is None else rows_spoken(self.delay, clock),
            "CUSUM catches" if cusum else "events caught": "" if self.caught is None else f"{self.caught:.0%}",
        }
        shown = {title: cell for title, cell in columns.items() if cell}
        notes = [*filter(None, [self._sensitivity]), *self.notes]
        return Summary(
            f"Monitor ({heading(self.method, self.notes)})", list(shown), [list(shown.values())], notes=notes
        )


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
    _missing: State = saved_as("losses", absent_earlier=True)
    """Which reports were missing in the latest rows, if any were."""
    _progress: Progress | None = later()

    def __post_init__(self) -> None:
        if self._progress:
            watch_of(self._monitor).check(self._progress)
        if not (self._level >= 0 and self._rows >= 0):
            raise ValueError("a live monitor's level and rows cannot be negative")
        form = (bool, (self._monitor._statistic.sensors,))
        if self._missing is not None and (self._missing.dtype, self._missing.shape[1:]) != form:
            raise ValueError("a live monitor must mark the latest losses of each of its sensors")

    @property
    def monitor(self) -> Monitor:
        """The monitor that this was started from."""
        return self._monitor

    @property
    def level(self) -> float:
        """The level after the last row, on the scale of `threshold`. During an event it falls as that ends."""
        if self._progress is None:
            return self._level
        if self._progress.level is None:
            return self._progress.sums.first_level(watch_of(self._monitor).members[0].rule)
        return self._progress.level * self._monitor.threshold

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
        if self._missing is not None or (score := self._cache.recall(row)) is None:
            score = self._score(row)
        self._level = cusum_step(score, self._level, threshold)
        self._rows += 1
        return self._level > threshold

    def _before(self, watch: Watch) -> Progress:
        if self._rows:
            raise ValueError(_ONE_WAY)
        return super()._before(watch)

    def _score(self, row: Data) -> float:
        """Check one row and score it, which advances the scorer's state."""
        statistic = self._monitor._statistic
        table = pipeline_of(statistic).read(row)
        if table.values.size != statistic.sensors:
            raise ValueError(
                f"row must hold one decision for each of the {statistic.sensors} sensors, "
                f"but its shape is {table.values.shape}"
            )
        scores, self._state, self._missing = self._monitor._scores.next(table, self._rows, self._state, self._missing)
        self._cache.remember(table.values.reshape(1, -1), scores)
        return float(scores[0])

    @cached_property
    def _cache(self) -> RowCache:
        return RowCache(pipeline_of(self._monitor._statistic).scorer)

    def _summary(self) -> Summary:
        row = [str(self.rows), f"{self.level:.6g}", f"{self.monitor.threshold:.6g}"]
        return Summary("LiveMonitor", ["rows", "level", "threshold"], [row])


def statistic_of(monitor: Monitor) -> Statistic:
    """The rule or the detector that made a monitor."""
    return monitor._statistic


def read_run_length(value: Any, clock: Clock | None) -> float:
    """A user's run length, which may be a duration, as a number of rows."""
    rows = in_rows(value, "run_length", clock, whole=False)
    return _number(rows, "run_length must be a number of rows above 1 and up to 1e15", 1, MAX_RUN_LENGTH)


def make_monitor(
    statistic: Statistic,
    run_length: float | None,
    threshold: float | None,
    calibration: Calibration | None,
    draws: int | None,
    rng: Seed,
    settle: Any = "auto",
) -> Monitor:
    """Design the monitor for the arguments of `monitor`."""
    if (run_length is None) == (threshold is None):
        raise ValueError("a monitor takes either a run_length or a threshold of your own")
    # 1. The distributions of the scores. Calibration rows take the place of the detector's own under H0.
    pipeline = pipeline_of(statistic)
    settling = _read_settle(settle, pipeline.clock)
    fresh = _calibration_scores(pipeline, calibration) if calibration else None
    hypotheses = pipeline.stream_scores(draws, rng)
    if fresh:
        hypotheses = hypotheses._replace(null=fresh)
    # 2. The threshold, and the run length to keep while sensors are missing.
    if run_length is None:
        value = _number(threshold, "threshold must be a number above 0 and up to 1e9", 0, MAX_THRESHOLD)
        found = given_threshold(hypotheses.null, value)
        run_length = found.run_length
    elif calibration and fresh:
        found = calibrated_threshold(fresh, run_length, calibration.confidence)
    else:
        found = alarm_threshold(hypotheses.null, run_length)
    # 3. Its interval and its delay.
    design = design_cusum(hypotheses, found, run_length)
    # 4. The chart that raises events, unless the scores are known ratios of independent rows.
    null = hypotheses.null
    chart = None
    if isinstance(null, RecordedScores):
        confidence = calibration.confidence if calibration and threshold is None else None
        chart = chart_for(null, Budget(run_length, confidence), follows_drift=settling is not None)
    if settling == "auto":
        settling = pipeline.tuning.chart.settle if chart else None
    monitor = Monitor(statistic, design, null.source, fresh.reference if fresh else None, chart, settling)
    notes = warned([*design.notes, *blindness(watch_of(monitor).members[0])])
    return replace(monitor, _design=design._replace(notes=notes))


def _read_settle(value: Any, clock: Clock | None) -> Any:
    """A user's `settle` as "auto", None or a number of rows."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    if isinstance(value, str):
        raise ValueError(f"settle must be 'auto', a number of rows, a duration or None, not {value!r}")
    return integer(in_rows(value, "settle", clock), "settle", 1, _LONGEST_SETTLING)


def _calibration_scores(pipeline: Pipeline, calibration: Calibration) -> RecordedScores:
    """The null distribution that fresh quiet rows show."""
    table, lengths, _ = calibration.decisions
    if not len(table.values):
        raise ValueError("calibration has no rows")
    # A row that the model rules out under H0 fires at any threshold.
    scores = np.minimum(pipeline.scores(table, lengths), 2 * MAX_THRESHOLD)
    discrete = pipeline.scorer.levels is not None
    series, reference = series_and_reference(table.values, scores, calibration.layout, discrete)
    recordings = np.split(pipeline.scorer.checked(table), lengths.cumsum()[:-1])
    parts = [pipeline.scorer.prediction_errors(rows, None) for rows in recordings if len(rows)]
    errors = None if parts[0] is None else np.concatenate([part for part in parts if part is not None])
    return RecordedScores(pipeline.scorer, 0, pipeline.tuning, series, reference, source="calibrated", errors=errors)


def _number(value: Any, demand: str, above: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) <= most:
        raise ValueError(f"{demand}, not {value!r}")
    return float(value)
