"""Readings that come as one table, or as a list of recordings of any lengths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays import Floats, Integers
from .containers import Names
from .tables import Data, Table, read_rows, read_table

Readings: TypeAlias = Data | Sequence[Data]
"""One table, or a list of recordings."""


class Recordings(NamedTuple):
    table: Table
    """The rows of all recordings, one after the other."""
    lengths: Integers

    def shuffled(self) -> Recordings:
        """As one recording, in a fixed random order."""
        values = np.random.default_rng(0).permutation(self.table.values)
        return Recordings(self.table._replace(values=values), np.array([len(values)]))


def positions(lengths: Integers) -> Integers:
    """For each row, its place in its own recording."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def windows_of(rows: Floats, lengths: Integers, window: int) -> Floats:
    """Each recording cut into consecutive windows along a new first axis, without the rows that are left over."""
    whole_rows = np.repeat(lengths // window * window, lengths)
    return rows[positions(lengths) < whole_rows].reshape(-1, window, *rows.shape[1:])


def _axes(data: Any) -> int:
    """How many axes some data have, going by their first entries."""
    if isinstance(data, Mapping):
        data = list(data.values())
    if isinstance(data, list | tuple):
        return 1 + (_axes(data[0]) if data else 0)
    return len(data.shape) + bool(getattr(getattr(data, "dtype", None), "names", None)) if hasattr(data, "shape") else 0


def is_list_of_recordings(data: Any) -> bool:
    return _axes(data) == 3


def read_recordings(data: Any, what: str, width: int | None = None, names: Names = None) -> Recordings:
    """The columns of all recordings are matched by name, where they have names. NaN is allowed."""
    if not is_list_of_recordings(data):
        table = read_rows(data, what, width, names).finite(missing=True)
        return Recordings(table, np.array([len(table.values)]))
    if isinstance(data, Mapping) and width is None:  # its keys would be taken for the names of the columns
        raise ValueError(f"{what} is a dict of tables. Give recordings as a list, such as list({what}.values())")
    if not isinstance(data, list | tuple):
        table = read_table(data, what, width, names).finite(missing=True)
        count, length, columns = table.values.shape
        return Recordings(table._replace(values=table.values.reshape(-1, columns)), np.full(count, length))
    parts = []
    for k, recording in enumerate(data):
        table = read_rows(recording, f"{what}[{k}]", width, names).finite(missing=True)
        width, names = table.values.shape[1], table.names
        parts.append(table.values)
    return Recordings(Table(np.concatenate(parts), names, what), np.array([len(part) for part in parts]))
