"""Following readings from row to row. A whole recording, its chunks and a live stream take this one path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.containers import Names
from ..._core.times import FEWEST_STEPS, Clock, Times, comparable, restarts, show_interval
from ..._core.values import lazy
from ..._numerics.arrays import Booleans, Floats, Integers
from ..._numerics.threads import checkpoint
from .._sensor_metadata import SensorMetadata
from .._tuning import DesignTuning
from ..scorers._scorer import State
from ._alarms import ENDED, NOTHING, RAISED, SETTLES, SIGNALS, Sums, charts_at_rest, error_level, follow
from ._changes import Peak
from ._chart import NEVER
from ._health import Health
from ._progress import Entry, Progress, Raised, mark
from ._settling import MAX_SETTLED, Followed, absorb, follow_settled, settle, without_ended
from ._signals import WatchedMonitor

_CHUNK = 2**10  # rows; memory does not grow with the recording, and little is scored in vain before an event settles
_KEPT_TICKS = 400  # they show the interval even if ten rows share each stamp


class _Scored(NamedTuple):
    """Some rows, as the detectors see them."""

    settled: Followed
    signals: Floats
    """Shape (rows, detectors, signals)."""
    states: tuple[tuple[State, State], ...]


@dataclass(frozen=True)
class Watch:
    """Monitors that watch the same readings. Without any, it follows only the health of the sensors."""

    members: Sequence[WatchedMonitor]
    names: Names
    metadata: SensorMetadata
    tuning: DesignTuning
    settle: int | None = None
    """The rows after its alarm at which an event settles, or None if it never does."""
    titles: tuple[str | int, ...] | None = None
    """Of the detectors of a combination."""

    @property
    def sensors(self) -> int:
        return len(self.metadata.limits)

    @lazy
    def _settings(self) -> tuple[Floats, Floats, Floats]:
        """The rules, the gains and the scales of all members, as compiled code takes them."""
        rules = np.array([member.rule for member in self.members], float)
        return rules, np.array([x.gains for x in self.members]), np.array([x.scales for x in self.members])

    def begun(self) -> Progress:
        """The state before the first row."""
        count = len(self.members)
        return Progress(
            rows=0,
            place=0,
            zone=None,
            ticks=np.empty(0, np.int64),
            gap=None,
            recent=np.empty((0, self.sensors)),
            states=((None, None),) * count,
            sums=Sums.at_rest(count),
            health=Health.at_rest(self.sensors),
            raised=None,
            events=(),
            spells=(),
            charts=charts_at_rest(count, len(self.members[0].gains) if count else 0),
            settled=(),
            latest=(0, 0),
            level=0.0,
        )

    def check(self, progress: Progress) -> None:
        """Refuse a loaded state that does not fit. Compiled code checks no bounds."""

        def form(x: Progress) -> list[object]:
            arrays = *x.sums, *x.health, x.charts
            return [len(x.states), x.recent.shape[1:], *((part.shape, part.dtype) for part in arrays)]

        settled_fit = len(progress.settled) <= MAX_SETTLED and all(
            event.bands.shape == (3, self.sensors)
            and event.baselines.shape == (len(self.members), SIGNALS)
            and event.signal in range(SIGNALS)
            and event.entry.detectors[0] in range(len(self.members))
            and event.entry.sensors[0] in range(self.sensors)
            for event in progress.settled
        )
        raised = progress.raised
        consistent = progress.sums.alarmed == (raised is not None)
        if raised:
            consistent &= raised.detector in range(len(self.members))
            consistent &= raised.peak is None or raised.peak.smoothing.shape == (2,)
        if form(progress) != form(self.begun()) or not (consistent and settled_fit):
            raise ValueError("the live state does not match its monitor")

    def advance(self, progress: Progress, readings: Floats, times: Times | None, what: str) -> tuple[Progress, Floats]:
        """The progress after more rows, and each member's level in them, as a share of its threshold."""
        count = len(readings)
        levels = np.empty((count, len(self.members)))
        if not count:
            return progress, levels
        progress, gaps = self._timed(progress, times, what)
        marks = np.zeros((count, 2), np.int64)
        marks[:, 0] = progress.rows + np.arange(count)
        marks[:, 1] = times.ticks if times else 0
        for start, stop in pairwise(sorted({*gaps, *range(0, count, _CHUNK), count})):
            if start in gaps:
                progress = self._restarted(progress)
            while start < stop:
                checkpoint()
                rows = slice(start, stop)
                try:
                    after = self._step(progress, readings[rows], marks[rows], levels[rows])
                except ValueError as error:
                    raise (ValueError(f"counting from row {start}: {error}") if start else error) from None
                start += after.rows - progress.rows
                progress = after
        return progress, levels

    def entries(self, progress: Progress) -> list[Entry]:
        """The events so far in the order of their alarms, with those that have not ended."""
        return sorted([*progress.events, *self.ongoing(progress)], key=lambda entry: entry.alarm[0])

    def ongoing(self, progress: Progress, since: int = 0) -> list[Entry]:
        """The events that have not ended, among those that were raised from the row `since` on."""
        entries = [event.entry for event in progress.settled if event.entry.alarm[0] >= since]
        if progress.raised and progress.raised.alarm[0] >= since:
            entries.append(self._entry(progress.raised, progress.sums, ongoing=True))
        return entries

    def _entry(self, raised: Raised, sums: Sums, ongoing: bool) -> Entry:
        """Describe the event that holds the alarm, by the detector that fits it best."""
        detectors = sums.raisers([member.trained for member in self.members])
        best = self.members[detectors[0]]
        end = mark(sums.end)
        sensors = self._named(best, raised, end[0])
        changes = raised.peak.changes(sensors, best.expectation) if raised.peak else (None,) * len(sensors)
        return Entry(raised.start, raised.alarm, end, sensors, detectors, ongoing, None, changes)

    def _named(self, member: WatchedMonitor, raised: Raised, last_row: int) -> tuple[int, ...]:
        """The sensors that show an event most in the rows around its alarm, up to this one."""
        run_in = max(raised.start[0], raised.alarm[0] - self.tuning.events.around, raised.first) - raised.first
        return member.named(raised.readings[: last_row + 1 - raised.first], raised.first, run_in)

    def _timed(self, progress: Progress, times: Times | None, what: str) -> tuple[Progress, set[int]]:
        """The progress with the new times, and the rows among them that follow a long gap."""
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
        """The state after a long gap, which ends whatever was going on."""
        kept = {name: getattr(progress, name) for name in ("rows", "zone", "ticks", "gap")}
        ended = [entry._replace(ongoing=False) for entry in self.ongoing(progress)]
        spells = [spell._replace(ongoing=False) for spell in progress.health.lasting]
        return replace(self.begun(), **kept, events=(*progress.events, *ended), spells=(*progress.spells, *spells))

    def _step(self, progress: Progress, readings: Floats, marks: Integers, levels: Floats) -> Progress:
        """Take the rows up to the next at which an event settles or a settled one ends, or else all of them.

        Both change which readings are set aside, so the later rows must be scored anew.
        """
        # 1. Score the rows, and follow the alarms along them.
        scored = self._scored(progress, readings, marks)
        rows = scored.settled.rows
        settles = False
        after = progress
        if self.members:
            after, rows, settles = self._alarmed(progress, scored, readings[:rows], marks[:rows], levels)
        if not rows:
            return self._settled(after)
        if rows < len(readings):
            scored = self._scored(progress, readings[:rows], marks[:rows])

        # 2. Keep what the next rows need.
        health = Health(*map(np.array, progress.health))
        spells = health.follow(self.metadata, readings[:rows], marks[:rows])
        kept = self.tuning.events.around + self.tuning.events.run_in
        after = replace(
            after,
            rows=progress.rows + rows,
            place=progress.place + rows,
            recent=np.concatenate([progress.recent, scored.settled.watched[-kept:]])[-kept:],
            latest=mark(marks[rows - 1]),
            states=scored.states,
            health=health,
            spells=(*progress.spells, *spells) if spells else progress.spells,
            settled=scored.settled.events,
        )

        # 3. Let events end and settle.
        return without_ended(self._settled(after) if settles else after)

    def _settled(self, progress: Progress) -> Progress:
        """Let the event that holds the alarm settle at the latest row."""
        assert progress.raised is not None
        entry = self._entry(progress.raised, progress.sums, ongoing=True)._replace(settled=progress.latest)
        if entry.alarm == progress.latest:
            number = self._continued(progress, progress.raised, progress.charts)
            if number is not None:
                return absorb(progress, self.members, entry, number, self.tuning.chart)
        return settle(progress, self.members, entry, self.tuning.chart)

    def _continued(self, progress: Progress, raised: Raised, charts: Floats) -> int | None:
        """The number of the faint settled event that a new alarm merely continues: in its sensors, and with no jump."""
        faint = [k for k, event in enumerate(progress.settled) if event.is_faint]
        member = self.members[raised.detector]
        if not faint or error_level(charts[raised.detector], member.scales) > member.rule.threshold:
            return None
        leading = self._named(member, raised, raised.alarm[0])[0]
        return next((k for k in faint if leading in progress.settled[k].entry.sensors), None)

    def _scored(self, progress: Progress, readings: Floats, marks: Integers) -> _Scored:
        settled = follow_settled(progress, self.members, readings, marks)
        signals = np.empty((len(readings), len(self.members), SIGNALS))
        states = []
        for k, (member, state) in enumerate(zip(self.members, progress.states, strict=True)):
            signals[:, k], after = member.signals(settled.watched, progress.rows, progress.place, state)
            states.append(after)
            if member.chart:  # a row without any reading is no evidence, either way
                signals[np.isnan(readings[:, member.columns]).all(axis=1), k] = np.nan
        return _Scored(settled, signals, tuple(states))

    def _alarmed(
        self, progress: Progress, scored: _Scored, readings: Floats, marks: Integers, levels: Floats
    ) -> tuple[Progress, int, bool]:
        """Raise and end events along the rows. Returns the progress, the rows taken, and whether an event settles."""
        sums = Sums(*map(np.array, progress.sums))
        charts = np.array(progress.charts)
        watched = scored.settled.watched
        signals = scored.signals[: len(readings)]
        raised = progress.raised
        ended = []
        outcome = NOTHING
        row = 0
        while row < len(readings) and outcome != SETTLES:
            # Run up to the next row at which something happens.
            grown = due = NEVER
            if raised and self.settle:
                grown = raised.alarm[0] + self.tuning.chart.growing_rows
                due = raised.alarm[0] + self.settle
            rest = signals[row:], marks[row:], self._silent(raised, readings[row:])
            taken, outcome = follow(*rest, grown, due, *self._settings, *sums, charts, levels[row:])
            if raised:
                raised = self._with_rows(raised, watched[row : row + taken])
            row += taken
            if outcome == RAISED:
                raised = self._raised(progress, watched[:row], sums, marks[row - 1])
                if self._continued(progress, raised, charts) is not None:
                    outcome = SETTLES
            elif outcome == ENDED and raised:
                ended.append(self._entry(raised, sums, ongoing=False))
                raised = None
                sums.forget()
        events = (*progress.events, *ended) if ended else progress.events
        level = float(levels[row - 1, 0]) if row else progress.level
        after = replace(progress, sums=sums, charts=charts, raised=raised, events=events, level=level)
        return after, row, outcome == SETTLES

    def _silent(self, raised: Raised | None, readings: Floats) -> Booleans:
        """Marks the rows that lack the sensor which led at the alarm. They cannot show that its event is over."""
        if raised is None or not np.isnan(readings).any():
            return np.zeros(len(readings), bool)
        return np.isnan(readings[:, self._named(self.members[raised.detector], raised, raised.alarm[0])[0]])

    def _raised(self, progress: Progress, watched: Floats, sums: Sums, alarm: Integers) -> Raised:
        """The event whose alarm is the last of the `watched` rows, which follow those of `progress`."""
        tuning = self.tuning.events
        known = np.concatenate([progress.recent, watched[-tuning.around - tuning.run_in - 1 :]])
        known = known[-tuning.around - tuning.run_in - 1 :]
        first = int(alarm[0]) + 1 - len(known)
        start = mark(sums.start)
        earlier = max(start[0] - first, 0)
        detector = sums.raisers([member.trained for member in self.members])[0]
        peak = Peak.before(known[:earlier], [member.expectation for member in self.members])
        peak = peak.after(known[earlier:], self.members[detector].expectation, self.tuning.chart.peak_span)
        return Raised(start, mark(alarm), first, known, detector, peak)

    def _with_rows(self, raised: Raised, watched: Floats) -> Raised:
        expectation = self.members[raised.detector].expectation
        peak = raised.peak and raised.peak.after(watched, expectation, self.tuning.chart.peak_span)
        return raised.extended(watched, self.tuning.events.around)._replace(peak=peak)
