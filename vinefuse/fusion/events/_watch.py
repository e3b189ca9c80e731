"""Following readings from row to row. A whole recording, its chunks and a live stream take this one path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.containers import Names
from ..._core.tables import Table
from ..._core.times import FEWEST_STEPS, Clock, Times, comparable, restarts, show_interval
from ..._core.values import Value
from ..._numerics.arrays import Floats, Integers
from ..._numerics.threads import checkpoint
from .._pipeline import WeightedScores
from .._sensor_metadata import SensorMetadata
from .._tuning import EventTuning
from ..scorers._scorer import State
from ._health import Health, Spell
from ._levels import Bounds, Sums, follow

_CHUNK = 2**14  # rows, so that the memory taken does not grow with the recording
_KEPT_TICKS = 400  # they show the interval even if ten rows share each stamp


class WatchedMonitor(NamedTuple):
    """One detector's monitor."""

    scores: WeightedScores
    columns: Integers
    """Its sensors, among those that are watched."""
    bounds: Bounds
    trained: bool


class Entry(NamedTuple):
    """An event. Each of its rows has its number and its tick."""

    start: tuple[int, int]
    alarm: tuple[int, int]
    end: tuple[int, int]
    sensors: tuple[int, ...]
    detectors: tuple[int, ...]
    ongoing: bool


class Raised(NamedTuple):
    """The event that has not yet ended."""

    start: tuple[int, int]
    alarm: tuple[int, int]
    first: int
    readings: Floats
    """From the row `first` on, as far around the alarm as its sensors are named from."""


@dataclass(frozen=True, eq=False)
class Progress(Value, kind="Progress"):
    """All that is kept of the rows so far."""

    rows: int
    place: int
    """The rows since the last long gap."""
    zone: str | None
    """None if the rows have no times."""
    ticks: Integers
    """The times of the latest rows, from which their sampling interval is estimated."""
    gap: int | None
    """Once there have been enough times to show it."""
    recent: Floats
    states: tuple[tuple[State, State], ...]
    sums: Sums
    health: Health
    raised: Raised | None
    events: tuple[Entry, ...]
    spells: tuple[Spell, ...]
    """The findings of health that have ended. Those in `events` have ended too."""


@dataclass(frozen=True)
class Watch:
    """Monitors that watch the same readings. Without any, it follows only the health of the sensors."""

    members: Sequence[WatchedMonitor]
    names: Names
    metadata: SensorMetadata
    tuning: EventTuning
    titles: tuple[str | int, ...] | None = None
    """Of the detectors of a combination."""

    @property
    def sensors(self) -> int:
        return len(self.metadata.limits)

    @cached_property
    def _bounds(self) -> Floats:
        return np.array([member.bounds for member in self.members], float)

    def begun(self) -> Progress:
        count, none = len(self.members), np.empty(0, np.int64)
        at_rest = ((None, None),) * count, Sums.at_rest(count), Health.at_rest(self.sensors)
        return Progress(0, 0, None, none, None, np.empty((0, self.sensors)), *at_rest, None, (), ())

    def check(self, progress: Progress) -> None:
        """Of one that has been loaded. Compiled code checks no bounds."""

        def form(x: Progress) -> list[object]:
            return [len(x.states), x.recent.shape[1:], *((part.shape, part.dtype) for part in (*x.sums, *x.health))]

        if form(progress) != form(self.begun()) or progress.sums.alarmed != (progress.raised is not None):
            raise ValueError("the live state does not match its monitor")

    def advance(self, progress: Progress, readings: Floats, times: Times | None, what: str) -> tuple[Progress, Floats]:
        """The progress after more rows, and each member's level in them, as a share of its threshold."""
        count, levels = len(readings), np.empty((len(readings), len(self.members)))
        if not count:
            return progress, levels
        progress, gaps = self._timed(progress, times, what)
        marks = np.zeros((count, 2), np.int64)
        marks[:, 0], marks[:, 1] = progress.rows + np.arange(count), times.ticks if times else 0
        for start, stop in pairwise(sorted({*gaps, *range(0, count, _CHUNK), count})):
            checkpoint()
            progress, rows = self._restarted(progress) if start in gaps else progress, slice(start, stop)
            try:
                progress = self._scored(progress, readings[rows], marks[rows], levels[rows])
            except ValueError as error:
                raise (ValueError(f"counting from row {start}: {error}") if start else error) from None
        return progress, levels

    def entries(self, progress: Progress) -> list[Entry]:
        """The events so far, with the one that has not ended."""
        return [*progress.events, *([self.entry(progress.raised, progress.sums, True)] if progress.raised else [])]

    def entry(self, raised: Raised, sums: Sums, ongoing: bool) -> Entry:
        detectors, end = sums.raisers([member.trained for member in self.members]), _mark(sums.end)
        best, readings = self.members[detectors[0]], raised.readings[: end[0] + 1 - raised.first]
        skipped = max(raised.start[0], raised.alarm[0] - self.tuning.around) - raised.first
        run_in = 0 if best.scores.pipeline.scorer.memoryless else skipped
        readings = readings[skipped - run_in :, best.columns]
        first = raised.first + skipped - run_in
        parts = best.scores.pipeline.explain(readings, np.array([len(readings)]), first)[run_in:].sum(axis=0)
        order = np.argsort(-parts, kind="stable")[: max(np.sum(parts >= self.tuning.named * np.abs(parts.max())), 1)]
        return Entry(raised.start, raised.alarm, end, tuple(best.columns[order].tolist()), detectors, ongoing)

    def _timed(self, progress: Progress, times: Times | None, what: str) -> tuple[Progress, set[int]]:
        """With the new times, and the rows among them that follow a long gap."""
        if progress.rows and not comparable(times and times.zone, progress.zone):
            raise ValueError(f"{what} must have times of the same kind as the earlier rows, or none if those had none")
        if times is None:
            return progress, set()
        if flaw := times.flaw:
            raise ValueError(
                f"{what}: {flaw}. Events need rows in time order, so sort them and drop those without a time"
            )
        ticks, gap, clock = np.append(progress.ticks, times.ticks), progress.gap, self.metadata.clock
        before = min(len(progress.ticks), 1)
        new = ticks[len(progress.ticks) - before :]
        if (gap is None or len(new) > FEWEST_STEPS or (np.diff(new) > gap).any()) and show_interval(ticks):
            own = clock or Clock.of(np.diff(ticks))
            gap = own.gap_for(ticks, what) if own else None
        longest = gap or (clock.gap if clock else np.iinfo(np.int64).max)
        steps = restarts(new, longest, what, progress.rows - before)
        progress = replace(progress, zone=times.zone, ticks=ticks[-_KEPT_TICKS:].copy(), gap=gap)
        return progress, set((np.flatnonzero(steps) + 1 - before).tolist())

    def _restarted(self, progress: Progress) -> Progress:
        """After a gap, which ends whatever was going on."""
        kept = {name: getattr(progress, name) for name in ("rows", "zone", "ticks", "gap")}
        ended = [self.entry(progress.raised, progress.sums, False)] if progress.raised else []
        spells = [spell._replace(ongoing=False) for spell in progress.health.lasting]
        return replace(self.begun(), **kept, events=(*progress.events, *ended), spells=(*progress.spells, *spells))

    def _scored(self, progress: Progress, readings: Floats, marks: Integers, levels: Floats) -> Progress:
        scores, states = np.empty(levels.shape), []
        for k, (member, state) in enumerate(zip(self.members, progress.states, strict=True)):
            pipeline = member.scores.pipeline
            decisions = Table(pipeline.send(readings[:, member.columns], progress.rows), pipeline.names, "readings")
            scores[:, k], *after = member.scores.next(decisions, progress.place, *state)
            states.append((after[0], after[1]))
        sums, health = Sums(*map(np.array, progress.sums)), Health(*map(np.array, progress.health))
        known, first = np.concatenate([progress.recent, readings]), progress.rows - len(progress.recent)
        raised, ended, row = progress.raised and _extended(progress.raised, readings, self.tuning.around), [], 0
        while self.members and (
            row := row + follow(scores[row:], marks[row:], self._bounds, *sums, levels[row:])
        ) < len(marks):
            if raised:
                ended.append(self.entry(raised, sums, False))
                raised = None
                sums.forget()
            else:
                begin = max(int(marks[row, 0]) - self.tuning.around - self.tuning.run_in, first)
                raised = _extended(
                    Raised(_mark(sums.start), _mark(marks[row]), begin, known[:0]),
                    known[begin - first :],
                    self.tuning.around,
                )
            row += 1
        spells = health.follow(self.metadata, readings, marks)
        return replace(
            progress,
            rows=progress.rows + len(marks),
            place=progress.place + len(marks),
            recent=known[-self.tuning.around - self.tuning.run_in :].copy(),
            states=tuple(states),
            sums=sums,
            health=health,
            raised=raised,
            events=(*progress.events, *ended) if ended else progress.events,
            spells=(*progress.spells, *spells) if spells else progress.spells,
        )


def _mark(mark: Integers) -> tuple[int, int]:
    return int(mark[0]), int(mark[1])


def _extended(raised: Raised, readings: Floats, around: int) -> Raised:
    wanted = raised.alarm[0] + around + 1 - raised.first - len(raised.readings)
    return raised._replace(readings=np.concatenate([raised.readings, readings[:wanted]])) if wanted else raised
