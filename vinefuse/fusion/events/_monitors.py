"""The calls on readings that the monitor of one detector shares with that of several, and so do their live forms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.containers import stamp, unwrap_time
from ..._core.recordings import Readings, TimedRecordings, read_timed_recordings
from ..._numerics.arrays import Floats
from ._health import KINDS, Spell
from ._progress import Entry, Progress
from ._results import Event, Events, Finding, Findings, Watched
from ._watch import Watch

_KEPT = 1000  # of a live monitor's events and findings, so that its state does not grow without end


class Watching:
    """What a monitor of one detector shares with one of several."""

    @property
    def _watch(self) -> Watch:
        raise NotImplementedError

    def events(self, readings: Readings) -> Events:
        """Find the events in recordings, each with its start, its alarm, its end and its sensors.

        An event that lasts raises one alarm, and then settles, so that later faults raise their own. It is over once
        the rows since its end speak clearly against it. That takes longer for a faint event than for a strong one.

        Parameters
        ----------
        readings : array_like or frame of shape (n, sensors), or iterable of those
            The readings themselves, in time order, or decisions for a `FusionRule`. NaN is a lost reading. In a frame
            with a time index, a gap of more than 10 steps ends any event and clears the memory.

        Returns
        -------
        Events
            The events, with the findings of `Detector.health`.

        Warns
        -----
        UserWarning
            If times step back, or have another interval than those of the training rows.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> monitor = vf.NoveltyDetector.fit(rng.normal(size=(20_000, 3))).monitor(1000)
        >>> today = rng.normal(size=(400, 3))
        >>> today[100:200, 1] += 5.0
        >>> [(round(x.start, -1), x.sensors) for x in monitor.events(today)]
        [(100, (1,))]
        """
        return survey(self._watch, readings).events


def watch_of(monitor: Watching) -> Watch:
    return monitor._watch


class Survey(NamedTuple):
    events: Events
    timed: TimedRecordings
    levels: Floats
    """With a column for each detector, as a share of its threshold."""
    entries: list[Entry]
    spells: list[Spell]
    """In both, the rows are counted through all recordings."""


def survey(watch: Watch, readings: Readings) -> Survey:
    timed = read_timed_recordings(readings, "readings", watch.sensors, watch.names)
    table, lengths, several = timed.recordings
    found, levels = [], [np.empty((0, len(watch.members)))]
    for first, rows, times, what in zip(lengths.cumsum() - lengths, lengths, timed.times, timed.whats, strict=True):
        progress, own = watch.advance(watch.begun(), table.values[first : first + rows], times, what)
        found.append(_Found.of(watch, progress, int(first)))
        levels.append(own)
    entries = [_moved(x, part.first, "start", "alarm", "end", "settled") for part in found for x in part.entries]
    spells = [_moved(x, part.first, "start", "end") for part in found for x in part.spells]
    alarms = np.array([(entry.alarm[0], (entry.settled or entry.end)[0]) for entry in entries], int).reshape(-1, 2)
    indexes = timed.indexes.all_or_none(lengths)
    watched = Watched(lengths, timed.times, indexes, watch.metadata.clock or timed.clock(), alarms)
    events = replace(_listed(watch, found, several), _watched=watched)
    return Survey(events, timed, np.concatenate(levels), entries, spells)


class _Found(NamedTuple):
    """In one recording."""

    zone: str | None
    entries: Sequence[Entry]
    spells: Sequence[Spell]
    first: int = 0
    """The rows of the recordings before it."""

    @classmethod
    def of(cls, watch: Watch, progress: Progress, first: int = 0) -> _Found:
        return cls(progress.zone, watch.entries(progress), [*progress.spells, *progress.health.lasting], first)


def _moved(found: Any, rows: int, *names: str) -> Any:
    """An entry or a spell whose marks of these names lie so many rows later."""
    marks = {name: getattr(found, name) for name in names}
    return found._replace(**{name: (mark[0] + rows, mark[1]) for name, mark in marks.items() if mark})


def _listed(watch: Watch, found: Sequence[_Found], several: bool = False) -> Events:
    """The events and findings of recordings as users get them, with names and times in place of numbers."""
    names = watch.names or range(watch.sensors)
    titles = watch.titles or (0,)
    events = []
    findings = []

    def rows(zone: str | None, *marks: tuple[int, int]) -> list[Any]:
        return [row if zone is None else stamp(tick, zone) for row, tick in marks]

    for k, (zone, entries, spells, _) in enumerate(found):
        for x in entries:
            start, alarm, end = rows(zone, x.start, x.alarm, x.end)
            settled = rows(zone, x.settled)[0] if x.settled else None
            sensors = tuple(names[j] for j in x.sensors)
            detectors = tuple(titles[j] for j in x.detectors)
            changes = {name: size for name, size in zip(sensors, x.changes, strict=True) if size is not None}
            events.append(Event(start, alarm, end, sensors, x.ongoing, k, detectors, settled=settled, changes=changes))
        for spell in sorted(spells, key=lambda spell: (spell.start, spell)):
            start, end = rows(zone, spell.start, spell.end)
            findings.append(Finding(names[spell.sensor], KINDS[spell.kind], start, end, spell.ongoing, k))
    leading = ("recording",) * several
    kinds = ("detector", "detectors") * bool(watch.titles)
    columns = *leading, "start", "alarm", "end", *kinds, "sensors", "ongoing", "settled", "changes"
    return Events(
        tuple(events), columns, Findings(tuple(findings), (*leading, "sensor", "kind", "start", "end", "ongoing"))
    )


class LiveWatching:
    """What the live forms of those monitors share."""

    _monitor: Watching
    _progress: Progress | None

    @property
    def events(self) -> Events:
        """The events and the findings of all that `watch` has taken, up to the latest 1,000 of each."""
        watch = watch_of(self._monitor)
        return _listed(watch, [_Found.of(watch, self._progress or watch.begun())])

    def watch(self, readings: Readings, time: Any = None) -> Events:
        """Take the next readings. Bad ones raise a ValueError, and leave the state as it was.

        However rows of the usual interval are cut up, `events` are those that the monitor finds in them all.

        Parameters
        ----------
        readings : array_like, frame, dict or Series, shape (sensors,) or (n, sensors)
            One row or several. A frame's time index gives their times, and so does the name of one of its rows.
        time : datetime, optional
            The time of a single row that has none of its own.

        Returns
        -------
        Events
            The news: each event that has been raised or has ended in these rows, with such findings.

        Examples
        --------
        >>> live = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).start()
        >>> [len(live.watch([x])) for x in (0, 1, 1, 1)], live.events[0].alarm
        ([0, 0, 1, 0], 2)
        """
        watch = watch_of(self._monitor)
        timed, before = read_timed_recordings(readings, "readings", watch.sensors, watch.names), self._before(watch)
        if timed.recordings.several:
            raise ValueError("a live monitor follows one recording, so readings must be one row or one table")
        rows = timed.recordings.table.values
        if time is not None and len(rows) != 1:
            raise ValueError(f"time is for a single row, and readings has {len(rows)}. Give a frame with a time index")
        now, _ = watch.advance(before, rows, timed.times[0] if time is None else unwrap_time(time), "readings")
        entries = [*now.events[len(before.events) :], *watch.ongoing(now, since=before.rows)]
        entries.sort(key=lambda entry: entry.alarm[0])
        known = {spell[:3] for spell in before.health.lasting}
        spells = [*now.spells[len(before.spells) :], *(x for x in now.health.lasting if x[:3] not in known)]
        news = _listed(watch, [_Found(now.zone, entries, spells)])
        self._progress = replace(now, events=now.events[-_KEPT:], spells=now.spells[-_KEPT:])
        return news

    def _before(self, watch: Watch) -> Progress:
        return self._progress or watch.begun()
