"""Several detectors that watch the same readings on one budget of false alarms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.containers import Names
from .._core.recordings import read_timed_recordings
from .._core.records import later
from .._core.summary import Summary
from .._core.times import Duration, in_rows, rows_spoken, spoken
from .._core.values import Shown, lazy
from .._numerics.arrays import Integers, frozen
from ._network import SensorNetwork
from ._sensor_metadata import Limits, SensorMetadata
from ._statistic import Statistic, pipeline_of
from .decisions._live import Live
from .decisions._monitor import Monitor, read_run_length, statistic_of
from .events._monitors import LiveWatching, Watching, watch_of
from .events._progress import Progress
from .events._watch import Watch

MAX_DETECTORS = 100  # each takes its share of the budget, and its own time for each row


def combine(*detectors: Any, **named: SensorNetwork) -> Combination:
    """Join detectors, to watch for trained and unknown events together.

    Parameters
    ----------
    *detectors : Detector or NoveltyDetector
        Up to 100 detectors, which events then call by their numbers. They may also come as one list, or as one dict
        by name. Those whose sensors have names may each have other sensors.
    **named : Detector or NoveltyDetector
        Detectors under their names, such as the kinds of fault that they have learnt.

    Returns
    -------
    Combination
        Its `monitor` watches with all of them.

    Examples
    --------
    >>> quiet = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> leak = vf.Detector.fit(quiet[:15_000], quiet[15_000:] + [2, 0], model="independent", bits=2)
    >>> monitor = vf.combine(leak=leak, other=vf.NoveltyDetector.fit(quiet)).monitor(500)
    >>> [monitor.events(quiet[:100] + shift)[0].detector for shift in ([2, 0], [0, -5])]
    ['leak', 'other']
    """
    if len(detectors) == 1 and isinstance(detectors[0], Mapping | list | tuple):
        (given,) = detectors
        detectors, named = ((), {**given, **named}) if isinstance(given, Mapping) else (tuple(given), named)
    titles = *range(len(detectors)), *(key if type(key) is int else str(key) for key in named)
    return Combination(titles, (*detectors, *named.values()))


class _Layout(NamedTuple):
    """The sensors of several detectors together."""

    names: Names
    columns: list[Integers]
    """For each detector, where its sensors stand among all."""
    metadata: SensorMetadata


def _layout(titles: Sequence[str | int], detectors: Sequence[Statistic]) -> _Layout:
    """Match the sensors of the detectors, or say why they cannot watch the same readings."""
    if not 1 <= len(detectors) == len(titles) == len(set(titles)) <= MAX_DETECTORS:
        raise ValueError(
            f"combine takes from 1 to {MAX_DETECTORS} detectors with different names, not {len(detectors)}"
        )
    pipelines = [pipeline_of(detector) for detector in detectors]
    clocks = [pipeline.clock for pipeline in pipelines if pipeline.clock]
    for clock in clocks:
        if not clocks[0].agrees_with(clock):
            found = f"{spoken(clocks[0].interval)} and {spoken(clock.interval)}"
            raise ValueError(f"the detectors have learnt from rows with different sampling intervals, {found}")
    # Sensors with names are matched by those, and the others by position.
    names = tuple(dict.fromkeys(name for pipeline in pipelines for name in pipeline.names or ())) or None
    sensors = len(names) if names else pipelines[0].sensors
    columns = []
    for title, pipeline in zip(titles, pipelines, strict=True):
        if names and pipeline.names:
            columns.append(np.array([names.index(name) for name in pipeline.names]))
        elif pipeline.sensors == sensors:
            columns.append(np.arange(sensors))
        else:
            raise ValueError(
                f"detector {title!r} has {pipeline.sensors} sensors without names, and the others have {sensors}"
            )
    # The first detector that knows a sensor judges its health.
    limits = np.array([Limits()] * sensors)
    for pipeline, own in zip(pipelines[::-1], columns[::-1], strict=True):
        if pipeline.metadata:
            limits[own] = pipeline.metadata.limits
    return _Layout(names, columns, SensorMetadata(clocks[0] if clocks else None, frozen(limits)))


@dataclass(frozen=True, repr=False, eq=False)
class Combination(Shown, kind="Combination"):
    """Detectors that watch together, made by `combine`.

    Examples
    --------
    >>> quiet = np.random.default_rng(0).normal(size=(1000, 2))
    >>> list(vf.combine(unknown=vf.NoveltyDetector.fit(quiet)).detectors)
    ['unknown']
    """

    _titles: tuple[str | int, ...]
    _detectors: tuple[SensorNetwork, ...]

    def __post_init__(self) -> None:
        for title, x in zip(self._titles, self._detectors, strict=False):
            if not isinstance(x, SensorNetwork):
                raise ValueError(
                    f"combine takes each a Detector or a NoveltyDetector, and {title!r} is a {type(x).__name__}"
                )
        _layout(self._titles, self._detectors)

    @property
    def detectors(self) -> dict[str | int, Any]:
        """The detectors, by their names or numbers."""
        return dict(zip(self._titles, self._detectors, strict=True))

    def monitor(self, run_length: float | Duration, **options: Any) -> CombinedMonitor:
        """Make a monitor for each detector, with an equal share of the false alarms.

        Parameters
        ----------
        run_length : float or timedelta
            The least mean number of rows, or the least mean time, between false alarms of any detector.
        **options
            The other arguments of `Detector.monitor` but `threshold`, such as `settle` and `calibration`.

        Returns
        -------
        CombinedMonitor
            The monitor.

        Examples
        --------
        >>> quiet = np.random.default_rng(0).normal(size=(20_000, 2))
        >>> both = vf.combine(vf.NoveltyDetector.fit(quiet), vf.NoveltyDetector.fit(quiet, bits=1))
        >>> both.monitor(200).run_length >= 200
        True
        """
        names, columns, metadata = _layout(self._titles, self._detectors)
        each = len(columns) * read_run_length(run_length, metadata.clock)
        if "settle" in options:  # a duration needs a clock, which only some of the detectors may have
            options["settle"] = in_rows(options["settle"], "settle", metadata.clock)
        fresh = options.pop("calibration", None)
        if fresh is not None:
            timed = read_timed_recordings(fresh, "calibration", len(metadata.limits), names)
            fresh = (
                timed.unbroken(metadata.clock) if metadata.clock and options.get("ordered", True) else timed.recordings
            )

        def monitor(detector: SensorNetwork, own: Integers) -> Monitor:
            parts = fresh and np.split(fresh.table.values[:, own], fresh.lengths.cumsum()[:-1])
            return detector.monitor(each, calibration=parts, **options)

        return CombinedMonitor(self._titles, tuple(map(monitor, self._detectors, columns)))

    def _summary(self) -> Summary:
        rows = [[str(title), type(x).__name__, str(x.sensors)] for title, x in self.detectors.items()]
        return Summary("Combination", ["detector", "kind", "sensors"], rows)


@dataclass(frozen=True, repr=False, eq=False)
class CombinedMonitor(Watching, Shown, kind="CombinedMonitor"):
    """A monitor for each detector of a `Combination`. An event lasts while any of them is in alarm.

    Examples
    --------
    >>> quiet = np.random.default_rng(0).normal(size=(8000, 2))
    >>> vf.combine(unknown=vf.NoveltyDetector.fit(quiet)).monitor(100).events(quiet[:50] + 9)[0].detectors
    ('unknown',)
    """

    _titles: tuple[str | int, ...]
    _monitors: tuple[Monitor, ...]

    def __post_init__(self) -> None:
        _layout(self._titles, [statistic_of(x) for x in self._monitors])

    @property
    def monitors(self) -> dict[str | int, Monitor]:
        """Each detector's monitor, by its name or number."""
        return dict(zip(self._titles, self._monitors, strict=True))

    @property
    def run_length(self) -> float:
        """The mean number of rows between false alarms, if no two detectors raise theirs together."""
        return 1 / sum(1 / x.run_length for x in self._monitors)

    @property
    def extrapolated(self) -> bool:
        """Whether the effective sample size of any detector is too small to check its run length."""
        return any(x.extrapolated for x in self._monitors)

    def start(self) -> LiveCombinedMonitor:
        """Begin to watch a live stream.

        Returns
        -------
        LiveCombinedMonitor
            A monitor with state.

        Examples
        --------
        >>> quiet = np.random.default_rng(0).normal(size=(8000, 2))
        >>> vf.combine(vf.NoveltyDetector.fit(quiet)).monitor(100).start().events
        No events
        """
        return LiveCombinedMonitor(self)

    @lazy
    def _watch(self) -> Watch:
        names, columns, metadata = _layout(self._titles, [statistic_of(x) for x in self._monitors])
        members = [replace(watch_of(x).members[0], columns=own) for x, own in zip(self._monitors, columns, strict=True)]
        settle = max((x.settle for x in self._monitors if x.settle), default=None)
        return Watch(members, names, metadata, members[0].pipeline.tuning, settle, self._titles)

    def _summary(self) -> Summary:
        clock = self._watch.metadata.clock
        rows = [[str(k), f"{x.threshold:.6g}", rows_spoken(x.run_length, clock)] for k, x in self.monitors.items()]
        notes = [f"{title}: {note}" for title, x in self.monitors.items() for note in x.notes]
        title = f"CombinedMonitor with a run length of {rows_spoken(self.run_length, clock)}"
        return Summary(title, ["detector", "threshold", "run length"], rows, notes=notes)


@dataclass(repr=False, eq=False)
class LiveCombinedMonitor(LiveWatching, Live, kind="LiveCombinedMonitor"):
    """A combined monitor that takes readings as they come. It can be saved, to go on later.

    Examples
    --------
    >>> quiet = np.random.default_rng(0).normal(size=(8000, 2))
    >>> len(vf.combine(vf.NoveltyDetector.fit(quiet)).monitor(100).start().watch(quiet[:50] + 9))
    1
    """

    _monitor: CombinedMonitor
    _progress: Progress | None = later()

    def __post_init__(self) -> None:
        if self._progress:
            watch_of(self._monitor).check(self._progress)

    @property
    def monitor(self) -> CombinedMonitor:
        """The monitor that this was started from."""
        return self._monitor

    @property
    def rows(self) -> int:
        """The number of rows so far."""
        return self._progress.rows if self._progress else 0

    def _summary(self) -> Summary:
        state = "yes" if self._progress and self._progress.raised else "no"
        return Summary("LiveCombinedMonitor", ["rows", "in alarm"], [[str(self.rows), state]])
