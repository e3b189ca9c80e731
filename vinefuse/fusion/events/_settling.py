"""Lasting changes. An event that settles has its sensors set aside, so that the monitor can watch the others again.

A reading is set aside, as if it were missing, while it stays within the band of readings that the event has shown. So
the event can fluctuate, creep on or fade without a new alarm, and a jump out of its band still raises one. Meanwhile
its own detector goes on scoring those sensors, and the event is over once that score is back at its old baseline.

A faint event may be mere drift, and setting its sensors aside would cost more than it saves. So it only moves the
baselines at first. Its sensors are set aside when they would raise a second alarm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Booleans, Floats, Integers, known_mean, writable
from ..._numerics.compiler.cache import compiled
from .._quiet_readings import root_mean_step
from .._tuning import ChartTuning
from ..scorers._scorer import State
from ._alarms import Sums, baselines_of, charts_at_rest
from ._progress import Entry, Progress, SettledEvent, mark
from ._signals import WatchedMonitor

MAX_SETTLED = 8
"""Events that are followed at once. Each takes a pass of its detector over every row."""

_LOW, _HIGH, _MARGIN = range(3)


@compiled
def _follow_bands(readings: Floats, bands: Floats, inside: Booleans) -> None:
    """Mark the readings that lie within their sensor's band or its margin. Each of those widens the band."""
    for j in range(readings.shape[1]):
        if math.isnan(bands[_LOW, j]):
            continue
        for i in range(len(readings)):
            value = readings[i, j]
            if bands[_LOW, j] - bands[_MARGIN, j] <= value <= bands[_HIGH, j] + bands[_MARGIN, j]:
                inside[i, j] = True
                bands[_LOW, j] = min(bands[_LOW, j], value)
                bands[_HIGH, j] = max(bands[_HIGH, j], value)


@compiled
def _follow_return(evidence: Floats, total: float, recovery: float) -> tuple[float, int, int]:
    """Page's sum of the evidence that an event is over, from `total` on, until it passes `recovery`.

    Returns the sum, the last row at which it was 0 or else -1, and the row at which it passed or else the rows.
    """
    last = -1
    for i in range(len(evidence)):
        if not math.isnan(evidence[i]):
            total = max(total + evidence[i], 0.0)
            last = i if total == 0 else last
        if total > recovery:
            return total, last, i
    return total, last, len(evidence)


class Followed(NamedTuple):
    """The settled events after some rows."""

    events: tuple[SettledEvent, ...]
    watched: Floats
    """The readings, with NaN for those that are set aside."""
    rows: int
    """The number of rows up to and including the first that shows an event to be over, or else all."""


def follow_settled(
    progress: Progress, members: Sequence[WatchedMonitor], readings: Floats, marks: Integers
) -> Followed:
    """Set the readings of the settled events aside, and look for the end of each."""
    if not progress.settled:
        return Followed((), readings, len(readings))
    bands = [np.array(event.bands) for event in progress.settled]
    inside = np.zeros((len(bands), *readings.shape), bool)
    for own, marked in zip(bands, inside, strict=True):
        _follow_bands(writable(readings), own, marked)

    events = []
    rows = len(readings)
    for k, event in enumerate(progress.settled):
        # An event is judged without the other ones. But a later event cannot hide this one's own sensors.
        hidden = inside[:k].any(axis=0) | (inside[k + 1 :].any(axis=0) & np.isnan(event.bands[_LOW]))
        member = members[event.entry.detectors[0]]
        visible = np.where(hidden, np.nan, readings)
        signals, states = member.signals(visible, progress.rows, progress.place, event.states)
        evidence = event.reference - signals[:, event.signal]
        evidence[np.isnan(readings[:, event.entry.sensors[0]])] = np.nan  # missing rows are no evidence of quiet
        total, last, over = _follow_return(evidence, event.evidence, event.recovery)
        entry = event.entry if last < 0 else event.entry._replace(end=mark(marks[last]))
        events.append(replace(event, entry=entry, bands=bands[k], states=states, evidence=total))
        rows = min(rows, over + 1)
    return Followed(tuple(events), np.where(inside.any(axis=0), np.nan, readings), rows)


def without_ended(progress: Progress) -> Progress:
    """Move the settled events that are over to those that have ended. Their sensors are watched again."""
    ended = [event for event in progress.settled if event.evidence > event.recovery]
    if not ended:
        return progress
    detectors, _, columns = progress.charts.shape
    charts = progress.charts if progress.raised else charts_at_rest(detectors, columns - 2, ended[0].baselines)
    return replace(
        progress,
        settled=tuple(event for event in progress.settled if event.evidence <= event.recovery),
        events=(*progress.events, *(event.entry._replace(ongoing=False) for event in ended)),
        charts=charts,
    )


@dataclass(frozen=True)
class _Retrospect:
    """The latest rows, to be scored again with some sensors set aside."""

    progress: Progress
    run_in: int
    """So many of them only fill the memory. The others belong to the event."""
    leading: int
    """The event's first sensor. Rows in which it is missing say nothing of the event."""

    @property
    def first_row(self) -> int:
        return self.progress.rows - len(self.progress.recent)

    def without(self, aside: Booleans) -> Floats:
        return np.where(aside, np.nan, self.progress.recent)

    def rescored(self, member: WatchedMonitor, aside: Booleans) -> tuple[Floats, tuple[State, State]]:
        """The mean of each of a detector's signals in the rows of the event, and its states after them."""
        signals, states = member.signals(self.without(aside), self.first_row, 0, (None, None))
        reported = ~np.isnan(self.progress.recent[self.run_in :, self.leading])
        return np.nan_to_num(known_mean(signals[self.run_in :][reported], 0)), states

    def restarted(self, members: Sequence[WatchedMonitor], aside: Booleans) -> Progress:
        """The progress without an alarm. Every chart starts anew, from what the other sensors show of the event."""
        means, states = zip(*(self.rescored(member, aside) for member in members), strict=True)
        charts = charts_at_rest(len(members), len(members[0].gains), np.array(means))
        sums = Sums.at_rest(len(members))
        return replace(self.progress, recent=self.without(aside), states=states, sums=sums, charts=charts, raised=None)


def settle(progress: Progress, members: Sequence[WatchedMonitor], entry: Entry, tuning: ChartTuning) -> Progress:
    """Let the event that holds the alarm settle at the latest row. `entry` describes it."""
    rows = min(progress.rows - entry.alarm[0], tuning.settled_rows, len(progress.recent))
    past = _Retrospect(progress, len(progress.recent) - rows, entry.sensors[0])

    # 1. See how far the event lies above the baselines of its detector.
    number = entry.detectors[0]
    member = members[number]
    baselines = baselines_of(progress.charts)
    aside = np.zeros(progress.recent.shape[1], bool)
    excess = past.rescored(member, aside)[0] - baselines[number]
    signal = int(excess[1] > 2 * max(excess[0], 0))  # errors need not carry a lasting shift, so the score is preferred

    # 2. Set its sensors aside, unless it is faint.
    if excess.max() > tuning.faint:
        aside = _sensors_of_event(past, member, baselines[number], tuning)

    # 3. The fainter the event, the longer it must be absent. The sum's limit is a log-likelihood ratio over its size.
    size = max(float(excess[signal]), tuning.least_reference)
    time = member.chart.autocorrelation_time if member.chart else 1.0
    reference = member.rule.reference(size)
    least_recovery = tuning.settled_recovery * member.rule.recovery * max(reference / member.rule.plain, 1)
    event = SettledEvent(
        entry=entry,
        bands=_bands(past, aside, members, tuning),
        states=progress.states[number],
        signal=signal,
        reference=float(baselines[number, signal] + reference),
        recovery=max(least_recovery, tuning.return_odds * time / size),
        evidence=0.0,
        baselines=baselines,
    )
    return _within_limit(replace(past.restarted(members, aside), settled=(*progress.settled, event)))


def _sensors_of_event(past: _Retrospect, member: WatchedMonitor, baselines: Floats, tuning: ChartTuning) -> Booleans:
    """Marks the sensors that stand out, and then those that still do without them, until the rest look quiet."""
    aside = np.zeros(past.progress.recent.shape[1], bool)
    for _ in range(tuning.naming_rounds):
        aside[list(member.named(past.without(aside), past.first_row, past.run_in))] = True
        rest = past.rescored(member, aside)[0] - baselines
        if rest.max() < member.rule.onset:
            break
    # An event of several sensors that has not come to rest is spreading through the rig, and will reach the others.
    quiet = member.expectation.quiet
    own = aside[member.columns]
    if quiet and own.sum() > tuning.few_sensors:
        rows = past.progress.recent[past.run_in :, member.columns[own]]
        ranges = np.fmax.reduce(rows) - np.fmin.reduce(rows)
        if (ranges > tuning.steady_range * quiet.deviations[own]).any():
            aside[member.columns] = True
    return aside


def absorb(
    progress: Progress, members: Sequence[WatchedMonitor], entry: Entry, number: int, tuning: ChartTuning
) -> Progress:
    """Take the new alarm, which `entry` describes, as part of the faint settled event with this number."""
    past = _Retrospect(progress, max(len(progress.recent) - tuning.settled_rows, 0), entry.sensors[0])
    faint = progress.settled[number]
    aside = np.isin(np.arange(progress.recent.shape[1]), [*faint.entry.sensors, entry.sensors[0]])
    settled = list(progress.settled)
    settled[number] = replace(faint, bands=_bands(past, aside, members, tuning))
    return replace(past.restarted(members, aside), settled=tuple(settled))


def _bands(past: _Retrospect, aside: Booleans, members: Sequence[WatchedMonitor], tuning: ChartTuning) -> Floats:
    """The bands of the sensors that are set `aside`, from the event's latest rows. They include the quiet range."""
    assert past.progress.raised is not None
    rows = past.progress.recent[past.run_in :]
    peak = past.progress.raised.peak
    centres = np.full(len(aside), np.nan) if peak is None else peak.forecast
    reaches = np.zeros(len(aside))
    steps = np.zeros(len(aside))
    for member in members:
        if quiet := member.expectation.quiet:
            reaches[member.columns] = tuning.band_reach * quiet.deviations
            steps[member.columns] = quiet.steps
    shown = np.vstack([rows, centres - reaches, centres + reaches])
    low = np.fmin.reduce(shown)
    high = np.fmax.reduce(shown)
    steps = np.maximum(steps, [root_mean_step(column) for column in rows.T])
    margins = tuning.band_steps * steps + tuning.band_share * np.nan_to_num(np.fmax.reduce(rows) - np.fmin.reduce(rows))
    return np.where(aside, [low, high, margins], np.nan)


def _within_limit(progress: Progress) -> Progress:
    """With too many settled events, the oldest is no longer followed. It stays ongoing, and the next gets its bands."""
    if len(progress.settled) <= MAX_SETTLED:
        return progress
    oldest, heir, *others = progress.settled
    bands = np.fmax(oldest.bands, heir.bands)
    bands[_LOW] = np.fmin(oldest.bands[_LOW], heir.bands[_LOW])
    return replace(progress, settled=(replace(heir, bands=bands), *others), events=(*progress.events, oldest.entry))
