"""Events and findings as users get them: sequences that print as tables, and their tally against labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from statistics import median
from typing import Any, Generic, NamedTuple, TypeVar, overload

import numpy as np

from ..._core.containers import RowIndexes
from ..._core.labelled import read_event_rows
from ..._core.optional import require
from ..._core.settings import integer
from ..._core.summary import Printed, Summary
from ..._core.times import Clock, Duration, Times, duration, in_rows, spoken
from ..._numerics.arrays import Integers

Entry = TypeVar("Entry")

_SHOWN_ROWS, _SHOWN_SENSORS = 40, 4  # which fit on a screen


class Event(NamedTuple):
    """One event that a monitor has raised. Its rows are given by their times, or else counted from 0.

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

    start: Any
    alarm: Any
    end: Any
    sensors: tuple[str | int, ...]
    ongoing: bool
    recording: int
    detectors: tuple[str | int, ...]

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


class Tally(NamedTuple):
    """How the events of a monitor compare with labels, as `Events.against` gives it.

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
    caught  missed  false alarms  repeated  median delay
    1       0       0             0         1
    """

    caught: int
    missed: int
    delays: tuple[Any, ...]
    false_alarms: int
    repeated: int

    def __repr__(self) -> str:
        middle = median(self.delays) if self.delays else None
        delay = spoken(1e9 * middle.total_seconds()) if isinstance(middle, timedelta) else f"{middle or 0:g}"
        row = [*map(str, (self.caught, self.missed, self.false_alarms, self.repeated)), delay * bool(self.delays)]
        return Summary("Tally", ["caught", "missed", "false alarms", "repeated", "median delay"], [row]).text()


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
           start  alarm  end sensors  ongoing
        0      1      2    2    (0,)     True
        """
        rows = [[getattr(entry, column) for column in self._columns] for entry in self]
        return require("pandas", "pandas").DataFrame(rows, columns=list(self._columns))

    def _table(self, noun: str) -> Summary:
        rows = [[_cell(getattr(entry, column)) for column in self._columns] for entry in self[:_SHOWN_ROWS]]
        title = f"{len(self) or 'No'} {noun}{'s' * (len(self) != 1)}"
        return Summary(title, self._columns, rows, len(self) - len(rows))


def _cell(value: Any) -> str:
    if isinstance(value, tuple):
        more = len(value) - _SHOWN_SENSORS
        return ", ".join(map(str, value[:_SHOWN_SENSORS])) + f" and {more} more" * (more > 0)
    return "yes" * value if isinstance(value, bool) else str(value)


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
    """The row of each event's alarm, counted through all recordings."""


@dataclass(frozen=True, repr=False, eq=False)
class Events(_Listing[Event]):
    """The sequence of `Event` that a monitor gives. It prints as a table, with the findings about health below it.

    Examples
    --------
    >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([[0], [1], [1], [1]] + [[0]] * 20)
    1 event
    start  alarm  end  sensors  ongoing
    1      2      3    0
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
            The counts and the delays.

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
        parts = np.split(read_event_rows(labels, lengths, indexes), lengths.cumsum()[:-1])
        total, true = 0, 0
        delays: list[Any] = []
        for first, part, own in zip(lengths.cumsum() - lengths, parts, times, strict=False):
            raised = alarms[(alarms >= first) & (alarms < first + len(part))] - first
            runs = np.flatnonzero(np.diff(part, prepend=False, append=False)).reshape(-1, 2)
            distances = np.maximum(np.maximum(runs[:, 0] - raised[:, None], raised[:, None] + 1 - runs[:, 1]), 0)
            hits = distances.min(axis=1, initial=slack + 1) <= slack
            total, true = total + len(runs), true + int(hits.sum())
            if hits.any():
                caught, earliest = np.unique(distances[hits].argmin(axis=1), return_index=True)
                ticks = own.ticks if own else np.arange(len(part))
                waits = np.maximum(ticks[raised[hits][earliest]] - ticks[runs[caught, 0]], 0).tolist()
                delays += map(duration, waits) if own else waits
        return Tally(len(delays), total - len(delays), tuple(delays), len(self) - true, true - len(delays))

    def _summary(self) -> Summary:
        several = "recording" in self._columns
        notes = [
            f"Sensor {x.sensor!r} is {x.kind} from {x.start} to {x.end}{f' of recording {x.recording}' * several}."
            for x in self.findings[:_SHOWN_ROWS]
        ]
        more = len(self.findings) - len(notes)
        return self._table("event")._replace(notes=[*notes, *[f"... and {more} more findings"] * (more > 0)])
