"""Events and findings as users get them: sequences that print as tables, and their tally against labels."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from statistics import median
from typing import Any, Generic, NamedTuple, Self, TypeVar, overload

import numpy as np

from ..._core.containers import RowIndexes
from ..._core.labelled import read_event_rows
from ..._core.optional import require
from ..._core.settings import integer
from ..._core.summary import Printed, Summary
from ..._core.times import Clock, Duration, Times, duration, in_rows, spoken
from ..._numerics.arrays import Booleans, Integers

Entry = TypeVar("Entry")

_SHOWN_ROWS, _SHOWN_SENSORS = 40, 4  # which fit on a screen


class _EventFields(NamedTuple):
    start: Any
    alarm: Any
    end: Any
    sensors: tuple[str | int, ...]
    ongoing: bool
    recording: int
    detectors: tuple[str | int, ...]


class Event(_EventFields):
    """One event that a monitor has raised. Its rows are given by their times, or else counted from 0.

    It is a tuple of the seven attributes below. `settled` and `changes` stand beside those.

    Attributes
    ----------
    start : Timestamp or int
        The estimate of its first row.
    alarm : Timestamp or int
        The row at which it was raised.
    end : Timestamp or int
        The estimate of its last row.
    sensors : tuple of str or int
        Those that showed it most around the alarm, from the largest part down to a quarter of that. They are evidence,
        and need not be the cause.
    ongoing : bool
        Whether the recording stopped before it was found to be over. Then it has lasted at least until `end`.
    recording : int
        The number of its recording.
    detectors : tuple of str or int
        Those of a combination that raised it, with the one that fits best first.

    Examples
    --------
    >>> event = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([[0], [1], [1], [1], [0]])[0]
    >>> event.start, event.alarm, event.end
    (1, 2, 3)
    """

    _settled: Any = None
    _changes: tuple[tuple[str | int, float], ...] = ()

    def __new__(cls, *fields: Any, settled: Any = None, changes: Any = (), **named: Any) -> Self:
        event = super().__new__(cls, *fields, **named)
        event._settled = settled
        event._changes = tuple(dict(changes).items())
        return event

    def _replace(self, **fields: Any) -> Self:
        return type(self)(**{**self._asdict(), "settled": self.settled, "changes": self.changes, **fields})

    @property
    def settled(self) -> Any:
        """None, or when the monitor took the new state as its baseline and began to watch for further events.

        The event is not over then. It stays `ongoing` until its sensors return, and later events may lie within it.
        """
        return self._settled

    @property
    def changes(self) -> dict[str | int, float]:
        """For each of the `sensors`, its reading less what was expected, at the event's peak and in its own unit.

        The peak is sought until the event settles. What is expected follows from the quiet training rows, the rows
        before the event and the other sensors. A detector without training readings expects the mean of the rows
        before, and gives no change if there were none.
        """
        return dict(self._changes)

    @property
    def detector(self) -> str | int:
        """The first of the `detectors`. With one for each kind of fault, it names the kind."""
        return self.detectors[0]


class Finding(NamedTuple):
    """A spell in which a sensor was not healthy.

    Attributes
    ----------
    sensor : str or int
        Its name or number.
    kind : str
        "dead", "frozen" or "out of range".
    start, end : Timestamp or int
        The first row of the spell, and its last so far.
    ongoing : bool
        Whether it lasted when the recording stopped.
    recording : int
        The number of its recording.

    Examples
    --------
    >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([[np.nan]] * 50).findings[0]
    Finding(sensor=0, kind='dead', start=0, end=49, ongoing=True, recording=0)
    """

    sensor: str | int
    kind: str
    start: Any
    end: Any
    ongoing: bool
    recording: int


class _TallyFields(NamedTuple):
    caught: int
    missed: int
    delays: tuple[Any, ...]
    false_alarms: int
    repeated: int


class Tally(_TallyFields):
    """How the events of a monitor compare with labels, as `Events.against` gives it.

    It is a tuple of the five attributes below. `stuck` stands beside those.

    Attributes
    ----------
    caught, missed : int
        The labelled events in which an alarm was raised, and the others.
    delays : tuple of timedelta or int
        For each that was caught, the time or the rows from its first row to its first alarm.
    false_alarms : int
        The alarms outside all labelled events.
    repeated : int
        The further alarms within labelled events.

    Examples
    --------
    >>> events = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([[0], [1], [1], [1], [0]])
    >>> events.against([0, 1, 1, 1, 0])
    Tally
    caught  missed  false alarms  repeated  median delay  stuck
    1       0       0             0         1             0.0%
    """

    _stuck: float = 0.0

    def __new__(cls, *fields: Any, stuck: float = 0.0, **named: Any) -> Self:
        tally = super().__new__(cls, *fields, **named)
        tally._stuck = stuck
        return tally

    def _replace(self, **fields: Any) -> Self:
        return type(self)(**{**self._asdict(), "stuck": self.stuck, **fields})

    @property
    def stuck(self) -> float:
        """The share of the quiet rows that were in alarm: from an event's alarm to its end, or until it settled."""
        return self._stuck

    def __repr__(self) -> str:
        middle = median(self.delays) if self.delays else None
        delay = spoken(1e9 * middle.total_seconds()) if isinstance(middle, timedelta) else f"{middle or 0:g}"
        row = [*map(str, (self.caught, self.missed, self.false_alarms, self.repeated)), delay * bool(self.delays)]
        header = ["caught", "missed", "false alarms", "repeated", "median delay", "stuck"]
        return Summary("Tally", header, [[*row, f"{self.stuck:.1%}"]]).text()


@dataclass(frozen=True, repr=False, eq=False)
class _Listing(Sequence[Entry], Printed, Generic[Entry]):
    _entries: tuple[Entry, ...]
    _columns: tuple[str, ...]
    """The attributes of an entry that say something."""

    def __len__(self) -> int:
        return len(self._entries)

    @overload
    def __getitem__(self, index: int) -> Entry: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Entry, ...]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._entries[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Listing | list | tuple) and self._entries == tuple(other)

    def to_pandas(self) -> Any:
        """Convert to a frame.

        Returns
        -------
        pandas.DataFrame
            A row for each entry.

        Examples
        --------
        >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([[0], [1], [1]]).to_pandas()
           start  alarm  end sensors  ongoing settled   changes
        0      1      2    2    (0,)     True    None  {0: 1.0}
        """
        rows = [[getattr(entry, column) for column in self._columns] for entry in self]
        return require("pandas", "pandas").DataFrame(rows, columns=list(self._columns))

    def _table(self, noun: str, hidden: Collection[str] = ()) -> Summary:
        columns = [column for column in self._columns if column not in hidden]
        rows = [[_cell(getattr(entry, column)) for column in columns] for entry in self[:_SHOWN_ROWS]]
        title = f"{len(self) or 'No'} {noun}{'s' * (len(self) != 1)}"
        return Summary(title, columns, rows, len(self) - len(rows))


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        value = tuple(f"{sensor} {change:+.3g}" for sensor, change in value.items())
    if isinstance(value, tuple):
        more = len(value) - _SHOWN_SENSORS
        return ", ".join(map(str, value[:_SHOWN_SENSORS])) + f" and {more} more" * (more > 0)
    if value is None or isinstance(value, bool):
        return "yes" if value else ""
    return str(value)


class Findings(_Listing[Finding]):
    """The sequence of `Finding` that `health` gives, in the order of their starts. It prints as a table.

    Examples
    --------
    >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([[np.nan]] * 50).findings
    1 finding
    sensor  kind  start  end  ongoing
    0       dead  0      49   yes
    """

    def _summary(self) -> Summary:
        return self._table("finding")


class Watched(NamedTuple):
    """What labels are matched with."""

    lengths: Integers
    times: Sequence[Times | None]
    indexes: RowIndexes
    """For matching labels with the rows, whose values are not kept."""
    clock: Clock | None
    alarms: Integers
    """Shape (events, 2): the first and the last row in which each held the alarm, counted through all recordings."""


@dataclass(frozen=True, repr=False, eq=False)
class Events(_Listing[Event]):
    """The sequence of `Event` that a monitor gives. It prints as a table, with the findings about health below it.

    Examples
    --------
    >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([[0], [1], [1], [1]] + [[0]] * 20)
    1 event
    start  alarm  end  sensors  ongoing  changes
    1      2      3    0                 0 +1
    """

    _findings: Findings
    _watched: Watched | None = None

    @property
    def findings(self) -> Findings:
        """The sensors that were dead, frozen or far out of range in the same readings."""
        return self._findings

    def against(self, labels: Any, *, tolerance: int | Duration = 0) -> Tally:
        """Count the labelled events that were caught and missed, and the false alarms.

        Only the row of an alarm counts. So an alarm that was raised before a labelled event does not catch it.

        Parameters
        ----------
        labels : array_like of shape (n,), or list of those
            A number for each row of the readings. Each unbroken run of those that are not 0 is an event.
        tolerance : int or timedelta, default 0
            How far before or after a labelled event an alarm still catches it.

        Returns
        -------
        Tally
            The counts, the delays, and the share of the quiet rows in alarm. Rows within `tolerance` are not quiet.

        Examples
        --------
        >>> events = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([[0], [1], [1], [1], [0]])
        >>> events.against([0, 1, 0, 0, 0]).caught, events.against([0, 1, 0, 0, 0], tolerance=1).caught
        (0, 1)
        """
        if self._watched is None:
            raise ValueError("a live monitor does not keep its rows, so use monitor.events to compare with labels")
        lengths, times, indexes, clock, alarms = self._watched
        slack = integer(in_rows(tolerance, "tolerance", clock), "tolerance", 0)
        marked = np.split(read_event_rows(labels, lengths, indexes), lengths.cumsum()[:-1])
        counts = []
        for first, part, own in zip(lengths.cumsum() - lengths, marked, times, strict=False):
            inside = (alarms[:, 0] >= first) & (alarms[:, 0] < first + len(part))
            counts.append(_Count.of(part, alarms[inside] - first, own, slack))
        delays = tuple(delay for count in counts for delay in count.delays)
        true = sum(count.true_alarms for count in counts)
        missed = sum(count.labelled for count in counts) - len(delays)
        stuck = sum(count.stuck_rows for count in counts) / max(sum(count.quiet_rows for count in counts), 1)
        return Tally(len(delays), missed, delays, len(self) - true, true - len(delays), stuck=stuck)

    def _summary(self) -> Summary:
        hidden = [] if any(event.settled is not None for event in self) else ["settled"]
        return self._table("event", hidden)._replace(notes=self._sentences_on_findings())

    def _sentences_on_findings(self) -> list[str]:
        """One for each sensor and kind of finding, however often it came."""
        groups: dict[tuple[str | int, str], list[Finding]] = {}
        for finding in self.findings:
            groups.setdefault((finding.sensor, finding.kind), []).append(finding)
        sentences = []
        for (sensor, kind), spells in list(groups.items())[:_SHOWN_ROWS]:
            first, last = spells[0], spells[-1]
            start, end = str(first.start), str(last.end)
            if "recording" in self._columns:
                start += f" of recording {first.recording}" * (first.recording != last.recording)
                end += f" of recording {last.recording}"
            when = f"from {start} to {end}" if len(spells) == 1 else f"{len(spells)} times between {start} and {end}"
            sentences.append(f"Sensor {sensor!r} is {kind} {when}.")
        more = len(groups) - len(sentences)
        return [*sentences, *[f"... and {more} more findings"] * (more > 0)]


class _Count(NamedTuple):
    """How the alarms of one recording compare with its labels."""

    labelled: int
    true_alarms: int
    delays: list[Any]
    quiet_rows: int
    stuck_rows: int

    @classmethod
    def of(cls, marked: Booleans, alarms: Integers, times: Times | None, slack: int) -> _Count:
        """`marked` has the rows of labelled events, and `alarms` the first and the last row of each alarm."""
        # 1. Match each alarm with the nearest labelled event.
        runs = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
        raised = alarms[:, 0]
        distances = np.maximum(np.maximum(runs[:, 0] - raised[:, None], raised[:, None] + 1 - runs[:, 1]), 0)
        hits = distances.min(axis=1, initial=slack + 1) <= slack
        delays: list[Any] = []
        if hits.any():
            caught, earliest = np.unique(distances[hits].argmin(axis=1), return_index=True)
            ticks = times.ticks if times else np.arange(len(marked))
            waits = np.maximum(ticks[raised[hits][earliest]] - ticks[runs[caught, 0]], 0).tolist()
            delays += map(duration, waits) if times else waits
        # 2. Count the quiet rows in alarm.
        quiet = np.ones(len(marked), bool)
        for start, stop in runs.tolist():
            quiet[max(start - slack, 0) : stop + slack] = False
        stuck = sum(int(quiet[first : last + 1].sum()) for first, last in alarms.tolist())
        return cls(len(runs), int(hits.sum()), delays, int(quiet.sum()), stuck)
