"""Readings that come as one table, or as any iterable of recordings of any lengths."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays import Floats, Integers
from .containers import Names, as_mapping, as_numbers, computed
from .labels import is_series, row_labels, time_level
from .tables import Data, Table, read_rows, read_table

Readings: TypeAlias = Data | Iterable[Any]
"""One table, or recordings: a list, a generator, a groupby or any other iterable of tables."""


class Recordings(NamedTuple):
    table: Table
    """The rows of all recordings, one after the other."""
    lengths: Integers
    several: bool = False
    """Whether they came as a list or a stack of recordings, even of a single one."""

    def as_given(self, values: Floats) -> Any:
        """From a value for each row, an array for one table, and else one for each recording."""
        return stacked_if_even(np.split(values, self.lengths.cumsum()[:-1])) if self.several else values

    def shuffled(self) -> Recordings:
        """As one recording, in a fixed random order."""
        values = self.table.values[shuffled_order(len(self.table.values))]
        return Recordings(self.table._replace(values=values), np.array([len(values)]))


def shuffled_order(rows: int) -> Integers:
    """The rows in the order that `Recordings.shuffled` gives them."""
    return np.random.default_rng(0).permutation(rows)


def positions(lengths: Integers) -> Integers:
    """For each row, its place in its own recording."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def windows_of(rows: Floats, lengths: Integers, window: int) -> Floats:
    """Each recording cut into consecutive windows along a new first axis, without the rows that are left over."""
    whole_rows = np.repeat(lengths // window * window, lengths)
    return rows[positions(lengths) < whole_rows].reshape(-1, window, *rows.shape[1:])


def _axes(data: Any) -> int:
    """How many axes some data have, going by their first entries."""
    if isinstance(data := as_mapping(data), Mapping):
        data = list(data.values())
    if isinstance(data, list | tuple):
        return 1 + (_axes(data[0]) if data else 0)
    if not hasattr(data, "shape"):
        return int(_is_column(data))
    return len(data.shape) + bool(getattr(getattr(data, "dtype", None), "names", None))


def is_list_of_recordings(data: Any) -> bool:
    """Of data that `gathered` has returned."""
    return _axes(data) == 3


def is_list_of_tables(data: Any) -> bool:
    """Whether gathered data are recordings that may differ in length, and not one array or its named columns."""
    return isinstance(data, list | tuple) and is_list_of_recordings(data) and not hasattr(data, "_fields")


def stacked_if_even(parts: list[Floats]) -> Any:
    """A result for each recording: one array with a new first axis if their lengths are equal, and else the list."""
    return np.stack(parts) if len({part.shape for part in parts}) == 1 else parts


def gathered(data: Any, what: str, width: int | None = None) -> Any:
    """Any iterable of recordings or of rows as a list, and one sensor's Series as a table. A table stays as it is."""
    if type(data).__name__.endswith(("GroupBy", "Resampler", "Resample")):
        data = [_as_table(part, what, width) for part in _groups(data, what)]
    elif _is_mere_iterable(data := computed(data, what)):
        data = list(data)
        if not data:
            raise ValueError(f"{what} is empty: it holds no row and no recording. A generator can be read only once")
    if not isinstance(data, list | tuple) or hasattr(data, "_fields"):
        return _as_table(data, what, width)
    if data and (hasattr(type(data[0]), "__dask_graph__") or hasattr(type(data[0]), "collect")):
        data = [computed(item, f"{what}[{k}]") for k, item in enumerate(data)]
    if data and all(type(item) is tuple and len(item) == 2 and _axes(item[0]) < 2 == _axes(item[1]) for item in data):
        data = [table for _, table in data]  # they have come with their keys, as from a dict's items()
    if is_list_of_recordings(data) or _are_recordings_of_one_sensor(data, width):
        return [_as_table(part, f"{what}[{k}]", width) for k, part in enumerate(data)]
    return data


def _is_mere_iterable(data: Any) -> bool:
    """Whether this is known only by its items, and is not a table of any library."""
    if getattr(data, "shape", None) is not None:
        return type(data) is np.ndarray and data.dtype == object and data.ndim == 1 and _axes(list(data[:1])) == 3
    offers_table = any(hasattr(type(data), name) for name in ("keys", "columns", "__array__", "__dataclass_fields__"))
    return isinstance(data, Iterable) and not (offers_table or isinstance(data, list | tuple | str | bytes | set))


def _groups(groupby: Any, what: str) -> list[Any]:
    """The tables of a groupby, without the columns that it groups by, which are no sensors."""
    library = type(groupby).__module__.partition(".")[0]
    if library.startswith("dask") or type(groupby).__name__.startswith("Lazy"):
        raise ValueError(f"{what} is a groupby of a lazy frame: compute or collect the frame, and then group it")
    if not isinstance(groupby, Iterable):
        raise ValueError(f"{what} is a {type(groupby).__name__}, which does not give its groups. Give a list of tables")
    groups = list(iter(groupby))
    if library != "polars":
        keys = list(getattr(groupby, "exclusions", ()))
        return [part.drop(columns=keys, errors="ignore") if keys and part.ndim == 2 else part for _, part in groups]
    if not getattr(groupby, "maintain_order", True):  # polars then gives another order each time
        groups.sort(key=lambda group: [(key is None or key != key, key if key == key else None) for key in group[0]])
    named = list(getattr(groupby, "named_by", {}).values())
    keys = _column_names([named, *(getattr(groupby, part, None) for part in ("by", "group_by", "time_column"))])
    return [part.drop(keys, strict=False) for _, part in groups]


def _column_names(keys: Any) -> list[str]:
    """The columns that are themselves keys of polars. An expression that computes a key from a sensor is not one."""
    if isinstance(keys, list | tuple):
        return [name for key in keys for name in _column_names(key)]
    if hasattr(type(keys), "meta") and keys.meta.is_column():
        return [keys.meta.output_name()]
    return [keys] if isinstance(keys, str) else []


def _is_column(data: Any) -> bool:
    """Whether this is a Series of pandas or polars, a DataArray of one dimension, or an Arrow array of numbers."""
    if hasattr(type(data), "null_count") and not hasattr(type(data), "columns"):
        kind = str(data.type if hasattr(data, "type") else data.dtype).lower()
        return not any(word in kind for word in ("struct", "list", "array"))
    return is_series(data)


def _has_text_index(series: Any) -> bool:
    return (index := row_labels(series)) is not None and index.inferred_type == "string"


def _name_of(series: Any) -> str | None:
    name = getattr(series, "name", None)
    return None if name is None or name == "" else str(name)


class _TimedColumn(np.ndarray):
    """A Series without a name, as a table that keeps its times."""

    row_times: Any


def _as_table(data: Any, what: str, width: int | None) -> Any:
    """A Series as the table of one sensor, under its name. Where there are several sensors, it is a row."""
    if width not in (None, 1) or not _is_column(data):
        return data
    data = computed(data, what)
    if width == 1 and len(data) == 1 and _has_text_index(data):
        return data
    name = _name_of(data)
    values = as_numbers(data, what, None if name is None else (name,), 0)
    if time_level(index := row_labels(data)) is None:
        return values[:, None] if name is None else {name: values}
    if name is not None:
        return {name: data}
    column = values[:, None].view(_TimedColumn)
    column.row_times = index
    return column


def _are_recordings_of_one_sensor(items: Any, width: int | None) -> bool:
    """Series in a list are rows, unless they bear one sensor's name or cannot be the rows of a table to fit."""
    if width not in (None, 1) or not items or not all(map(_is_column, items)):
        return False
    lengths = {len(item) for item in items}
    if width == 1:
        return lengths != {1}
    if len(set(map(_name_of, items))) > 1 or (len(lengths) == 1 and _has_text_index(items[0])):
        return False
    named = isinstance(getattr(items[0], "name", None), str) and _name_of(items[0]) is not None
    return named or len(lengths) > 1 or max(lengths) > len(items)


def as_series(data: Any, width: int | None) -> Any:
    """Where one variable is a model of its own, a plain column, or a list of plain columns, is its recordings."""
    if width not in (None, 1):
        return data
    if isinstance(data, list | tuple) and data and all(type(x) is np.ndarray and x.ndim == 1 for x in data):
        lengths = {len(x) for x in data}
        return [x[:, None] for x in data] if len(lengths) > 1 or max(lengths) > (width or len(data)) else data
    plain = isinstance(data, np.ndarray | list | tuple) and _axes(data) == 1
    return as_numbers(data, "the recording")[:, None] if plain else data


def joined(values: Any) -> Any:
    """A value for each row of several recordings, which may come as a list with an array for each."""
    nested = isinstance(values, list | tuple | np.ndarray) and len(values) and np.ndim(values[0]) == 1
    return np.concatenate(list(values)) if nested else values


def read_each(recordings: Iterable[Any], what: str, width: int | None, names: Names) -> list[Table]:
    """A table for each recording. The last has the names, if any has."""
    tables = []
    for k, recording in enumerate(recordings):
        tables.append(table := read_rows(recording, f"{what}[{k}]", width, names).finite(missing=True))
        width, names = table.values.shape[1], table.names
    return tables


def read_recordings(data: Any, what: str, width: int | None = None, names: Names = None) -> Recordings:
    """The columns of all recordings are matched by name, where they have names. NaN is allowed."""
    data = gathered(data, what, width)
    if not is_list_of_recordings(data):
        table = read_rows(data, what, width, names).finite(missing=True)
        return Recordings(table, np.array([len(table.values)]))
    if isinstance(data, Mapping) and width is None:  # its keys would be taken for the names of the columns
        raise ValueError(f"{what} is a dict of tables. Give recordings as a list, such as list({what}.values())")
    if not isinstance(data, list | tuple):
        table = read_table(data, what, width, names).finite(missing=True)
        count, length, columns = table.values.shape
        return Recordings(table._replace(values=table.values.reshape(-1, columns)), np.full(count, length), True)
    tables = read_each(data, what, width, names)
    parts = [table.values for table in tables]
    return Recordings(
        Table(np.concatenate(parts), tables[-1].names, what), np.array([len(part) for part in parts]), True
    )
