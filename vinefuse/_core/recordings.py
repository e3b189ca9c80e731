"""Checked recordings: the rows of one table or of several, with their lengths, and with their times if asked for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays import Floats, Integers
from .containers import RowIndexes, Unwrapped, unwrap_recordings, unwrap_time_series
from .messages import warn
from .named import Names
from .tables import Data, Table, check_table
from .times import Clock, Times, restarts

Readings: TypeAlias = Data | Iterable[Any]
"""One table, or recordings: a list, a generator, a groupby or any other iterable of tables."""


class Recordings(NamedTuple):
    """Recordings whose values are finite or missing."""

    table: Table
    """The rows of all recordings, one after the other, of the shape (rows, columns)."""
    lengths: Integers
    """The number of rows in each recording."""
    several: bool = False
    """Whether they came as a list or a stack of recordings, even of a single one."""

    def as_given(self, values: Floats) -> Any:
        """From a value for each row, an array for one table, and else one for each recording."""
        if not self.several:
            return values
        return stacked_if_even(np.split(values, self.lengths.cumsum()[:-1]))

    def shuffled(self) -> Recordings:
        """As one recording, in a fixed random order."""
        values = self.table.values[shuffled_order(len(self.table.values))]
        return Recordings(self.table._replace(values=values), np.array([len(values)]))


class TimedRecordings(NamedTuple):
    """Recordings with all that their containers said of their rows."""

    recordings: Recordings
    times: Sequence[Times | None]
    """For each recording, the time of each of its rows, or None if it has none."""
    whats: Sequence[str]
    """What messages call each recording."""
    indexes: RowIndexes
    """For matching labels of events with the rows."""

    def clock(self) -> Clock | None:
        """The sampling interval of all recordings together, or None if their times show none."""
        steps = [np.diff(times.ticks) for times in self.times if times and not times.flaw]
        return Clock.of(np.concatenate(steps)) if steps else None

    def unbroken(self, clock: Clock | None) -> Recordings:
        """The recordings, cut at their long gaps. Times that are of no use get a warning, and are ignored."""
        lengths = [np.empty(0, int)]
        for rows, times, what in zip(self.recordings.lengths, self.times, self.whats, strict=True):
            cuts = np.empty(0, int)
            flaw = times.flaw if times else None
            if flaw:
                warn(f"{what}: {flaw}, so the times are ignored. Sort the rows, or say ordered=False")
            elif times and clock:
                gap = clock.gap_for(times.ticks, what)
                cuts = np.flatnonzero(restarts(times.ticks, gap, what)) + 1
            lengths.append(np.diff(cuts, prepend=0, append=rows))
        return self.recordings._replace(lengths=np.concatenate(lengths))


def read_recordings(data: Any, what: str, width: int | None = None, names: Names = None) -> Recordings:
    """Unwrap and check recordings. Their columns are matched by name, where they have names."""
    return check_recordings(unwrap_recordings(data, what, width, names), what, width)


def read_time_series(data: Any, what: str, width: int | None = None, names: Names = None) -> Recordings:
    """As `read_recordings`, for a model of which a plain vector may be a recording of its only variable."""
    return check_recordings(unwrap_time_series(data, what, width, names), what, width)


def read_timed_recordings(data: Any, what: str, width: int | None = None, names: Names = None) -> TimedRecordings:
    """As `read_recordings`, with the times and the row indexes."""
    unwrapped = unwrap_recordings(data, what, width, names, timed=True)
    recordings = check_recordings(unwrapped, what, width)
    indexes = RowIndexes([table.row_index for table in unwrapped.tables], unwrapped.listed)

    if unwrapped.stacked:
        count = len(recordings.lengths)
        return TimedRecordings(recordings, [None] * count, [f"{what}[{k}]" for k in range(count)], indexes)
    times = []
    for table, rows in zip(unwrapped.tables, recordings.lengths.tolist(), strict=True):
        # The labels of a Series that was read as one row are not the times of rows.
        one_for_each_row = table.times is not None and len(table.times.ticks) == rows
        times.append(table.times if one_for_each_row else None)
    return TimedRecordings(recordings, times, [table.what for table in unwrapped.tables], indexes)


def check_recordings(unwrapped: Unwrapped, what: str, width: int | None) -> Recordings:
    """Require matrices of one width, whose values are finite or missing, and put their rows one after the other."""
    tables = check_each(unwrapped, width)
    if unwrapped.listed:
        values = np.concatenate([table.values for table in tables])
        lengths = np.array([len(table.values) for table in tables])
        names = tables[-1].names  # names are handed on, so the last has them if any has
        return Recordings(Table(values, names, what), lengths, several=True)

    table = tables[0]
    if unwrapped.stacked:
        count, length, columns = table.values.shape
        rows = table._replace(values=table.values.reshape(-1, columns))
        return Recordings(rows, np.full(count, length), several=True)
    return Recordings(table, np.array([len(table.values)]))


def check_each(unwrapped: Unwrapped, width: int | None) -> list[Table]:
    """Each table with values that are finite or missing. All are matrices of one width, unless they are a stack."""
    tables = []
    for given in unwrapped.tables:
        table = check_table(given, width)
        if not unwrapped.stacked:
            table = table.as_matrix(single_row=width is not None)
            width = table.values.shape[1]
        tables.append(table.finite(missing=True))
    return tables


def shuffled_order(rows: int) -> Integers:
    """The rows in the order that `Recordings.shuffled` gives them."""
    return np.random.default_rng(0).permutation(rows)


def positions(lengths: Integers) -> Integers:
    """For each row, its place in its own recording."""
    starts = lengths.cumsum() - lengths
    return np.arange(lengths.sum()) - np.repeat(starts, lengths)


def windows_of(rows: Floats, lengths: Integers, window: int) -> Floats:
    """Each recording cut into consecutive windows along a new first axis, without the rows that are left over."""
    rows_in_windows = np.repeat(lengths // window * window, lengths)
    return rows[positions(lengths) < rows_in_windows].reshape(-1, window, *rows.shape[1:])


def stacked_if_even(parts: list[Floats]) -> Any:
    """A result for each recording: one array with a new first axis if their lengths are equal, and else the list."""
    return np.stack(parts) if len({part.shape for part in parts}) == 1 else parts
