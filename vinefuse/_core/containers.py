"""The one way in: unwraps the user's containers into plain arrays, with their names and times.

This is the only module of `_core` that knows pandas, polars, xarray, Arrow, Dask, their groupbys, masked arrays, named
tuples and dataclasses. It tells them apart by what they offer, so that none of those libraries has to be imported.
Whether the values suit a call is checked afterwards, by `tables` and `recordings`, which see only arrays.

    unwrap_table        one table        -> its values and names
    unwrap_recordings   one or several   -> `Unwrapped`: values, names, times and the index of each

The sections follow the data: recordings, one table, its cells, its times, and its row labels. Then come settings that
carry labels, the way back out, and the tests that tell containers apart.

Throughout, `what` is the name of the argument in messages. `width` and `names` are the number and the names of the
columns that a model expects, or None where it does not know them yet.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from enum import Enum, auto
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._numerics.arrays import Floats, Integers
from .named import NamedColumns, Names, are_positions, as_text, label, named_columns
from .optional import require
from .times import ELAPSED, NAIVE, Times

_USUAL_CELLS = frozenset([float, int, np.float64])  # the types of cell that need no closer look
_PLAIN_CELLS = (Real, Decimal, np.bool_, str, type(None))  # those that hold no labels, though they may be refused
_NUMERIC_KINDS = "biuf"  # of numpy: booleans, integers and floats
_TIME_KINDS = "mM"  # of numpy: durations and dates
_TIME_TYPES = (datetime, timedelta, np.datetime64, np.timedelta64)

# What a dimension is commonly called, in the singular. xarray's own `to_dataarray` makes one called "variable".
_VARIABLE_WORDS = frozenset(["variable", "var", "sensor", "channel", "feature", "column"])
_ROW_WORDS = frozenset(["time", "t", "date", "index", "row", "sample", "observation", "ob", "instant", "step"])


# What unwrapping gives.


class IndexUse(Enum):
    """When a second argument, such as the labels of events, is matched with a recording by its index."""

    ALWAYS = auto()
    """Even if that argument spans several recordings. This holds for pandas frames."""
    OWN_ROWS = auto()
    """Only if that argument is given for this recording alone."""
    NEVER = auto()


class RowIndex(NamedTuple):
    """The labels of one recording's rows."""

    labels: Any
    """A pandas index."""
    use: IndexUse


class RowIndexes(NamedTuple):
    """The row labels of all recordings. Other modules only carry them, and hand them back to `unwrap_row_values`."""

    each: Sequence[RowIndex | None]
    """One for each of the `Unwrapped.tables`."""
    listed: bool

    def all_or_none(self, lengths: Integers) -> RowIndexes:
        """Indexes that are always used, if every recording has one with a label for each row. Otherwise none."""
        known = [index.labels for index in self.each if index]
        if [len(labels) for labels in known] != lengths.tolist():
            return RowIndexes([None], listed=False)
        return RowIndexes([RowIndex(labels, IndexUse.ALWAYS) for labels in known], self.listed)


class UnwrappedTable(NamedTuple):
    """The numbers of one container, not yet checked. `values` may be the caller's array: never write to it."""

    values: NDArray[Any]
    """Of any shape and any numeric type, with the variables along the last axis, and NaN for missing values."""
    names: Names
    what: str
    times: Times | None = None
    row_index: RowIndex | None = None
    """Both are None unless they were asked for, and the container has them."""


class Unwrapped(NamedTuple):
    """One table or several recordings, free of their containers."""

    tables: list[UnwrappedTable]
    """One for each recording if they are `listed`, up to the first of a wrong width. Otherwise exactly one."""
    listed: bool = False
    """Whether the recordings came one by one, so that their lengths may differ."""
    stacked: bool = False
    """Whether they came as one array of the shape (recordings, rows, columns)."""


# Recordings.


def unwrap_recordings(
    data: Any, what: str, width: int | None = None, names: Names = None, *, timed: bool = False, any_shape: bool = False
) -> Unwrapped:
    """Unwrap one row, one table, a stack of tables, or any iterable of recordings. It is iterated only once.

    Named columns are put in the order of `names`, or else in that of the first recording that has names. Times and row
    indexes are read only if `timed`, since they cost more than the values of a single row do.

    `any_shape` is for calls that treat each row alike, in arrays of any number of axes. For those, a dict or a named
    tuple of matrices is always one such array with named columns.
    """
    if _is_numeric_array(data):
        return Unwrapped([UnwrappedTable(data, names, what)], False, data.ndim == 3)

    grouped = _is_groupby(data)
    data = _groups(data, what) if grouped else _collected(data, what)
    if _is_list_of_recordings(data, width, grouped):
        return Unwrapped(_unwrap_each(data, what, width, names, timed, grouped), listed=True)
    if _is_one_sensor(data, width):
        return Unwrapped([_unwrap_sensor(data, what, names, timed, source=what)])
    if any_shape and not timed:  # nothing then depends on the axes, and counting them would slow a single row
        values, names = unwrap_table(data, what, names)
        return Unwrapped([UnwrappedTable(values, names, what)], False, values.ndim == 3)

    stacked = _axes(data) == 3
    if stacked and not any_shape:
        if isinstance(data, Mapping) and width is None:  # its keys would be taken for the names of the columns
            raise ValueError(f"{what} is a dict of tables. Give recordings as a list, such as list({what}.values())")
        if isinstance(data, list | tuple):  # a named tuple, whose fields are the recordings
            return Unwrapped(_unwrap_each(data, what, width, names, timed=False, grouped=False), listed=True)
    return Unwrapped([_unwrap_recording(data, what, names, timed, stacked)], False, stacked)


def unwrap_separately(data: Any, what: str, width: int | None, names: Names) -> Unwrapped:
    """As `unwrap_recordings` with `any_shape`, but each recording stands alone, and need not match the others."""
    grouped = _is_groupby(data)
    data = _groups(data, what) if grouped else _collected(data, what)
    listed = _is_list_of_recordings(data, width, grouped)
    tables = []
    for k, recording in enumerate(data if listed else [data]):
        if _is_one_sensor(recording, width):
            source = f"{what}[{k}]" if listed and not grouped else what
            tables.append(_unwrap_sensor(recording, what, names, timed=False, source=source))
        else:
            tables.append(_unwrap_recording(recording, what, names, timed=False))
    return Unwrapped(tables, listed, stacked=not listed and tables[0].values.ndim == 3)


def unwrap_time_series(data: Any, what: str, width: int | None, names: Names) -> Unwrapped:
    """As `unwrap_recordings`, for a model that may have a single variable.

    For such a model, a plain vector is a recording and not a row, and a list of long vectors is several recordings.
    """
    if width in (None, 1):
        if isinstance(data, list | tuple) and data and all(type(x) is np.ndarray and x.ndim == 1 for x in data):
            lengths = {len(vector) for vector in data}
            could_be_rows = len(lengths) == 1 and max(lengths) <= (width or len(data))
            if not could_be_rows:
                data = [vector[:, None] for vector in data]
        elif isinstance(data, np.ndarray | list | tuple) and _axes(data) == 1:
            data = as_numbers(data, "the recording")[:, None]
    return unwrap_recordings(data, what, width, names)


def _collected(data: Any, what: str) -> Any:
    """A generator or any other iterable as a list of its recordings or rows. A table stays as it is."""
    data = computed(data, what)
    if _is_mere_iterable(data):
        data = list(data)
        if not data:
            raise ValueError(f"{what} is empty: it holds no row and no recording. A generator can be read only once")
    if not _is_list(data) or not data:
        return data
    if _is_lazy(data[0]):
        data = [computed(item, f"{what}[{k}]") for k, item in enumerate(data)]
    if type(data[0]) is tuple and all(map(_is_keyed_table, data)):
        return [table for _, table in data]
    return data


def _is_keyed_table(item: Any) -> bool:
    """Whether this is a pair (key, table), as the items() of a dict of recordings are."""
    return type(item) is tuple and len(item) == 2 and _axes(item[0]) < 2 and _axes(item[1]) == 2


def _groups(groupby: Any, what: str) -> list[Any]:
    """The tables of a groupby, without the columns that it groups by, which are no sensors."""
    library = type(groupby).__module__.partition(".")[0]
    if library.startswith("dask") or type(groupby).__name__.startswith("Lazy"):
        raise ValueError(f"{what} is a groupby of a lazy frame: compute or collect the frame, and then group it")
    if not isinstance(groupby, Iterable):
        raise ValueError(f"{what} is a {type(groupby).__name__}, which does not give its groups. Give a list of tables")
    groups = list(iter(groupby))
    if library == "polars":
        return _polars_groups(groupby, groups)
    keys = list(getattr(groupby, "exclusions", ()))
    tables = [part.drop(columns=keys, errors="ignore") if keys and part.ndim == 2 else part for _, part in groups]
    return [computed(table, f"{what}[{k}]") for k, table in enumerate(tables)]  # xarray's may be backed by Dask


def _polars_groups(groupby: Any, groups: list[tuple[Any, Any]]) -> list[Any]:
    if not getattr(groupby, "maintain_order", True):  # polars then gives another order each time
        groups.sort(key=lambda group: [_missing_last(key) for key in group[0]])
    named_keys = list(getattr(groupby, "named_by", {}).values())
    other_keys = [getattr(groupby, attribute, None) for attribute in ("by", "group_by", "time_column")]
    columns = _key_columns([named_keys, *other_keys])
    return [table.drop(columns, strict=False) for _, table in groups]


def _missing_last(key: Any) -> tuple[bool, Any]:
    """A sort key that puts None and NaN after all other values."""
    missing = key is None or key != key
    return missing, None if missing else key


def _key_columns(keys: Any) -> list[str]:
    """The columns that are themselves keys of polars. An expression that computes a key from a sensor is not one."""
    if isinstance(keys, list | tuple):
        return [name for key in keys for name in _key_columns(key)]
    if hasattr(type(keys), "meta") and keys.meta.is_column():
        return [keys.meta.output_name()]
    return [keys] if isinstance(keys, str) else []


def _is_list_of_recordings(data: Any, width: int | None, grouped: bool) -> bool:
    """Whether the items of collected data are recordings, and not the rows of one table."""
    if not _is_list(data) or not data:
        return False
    if type(data[0]) in _USUAL_CELLS:  # a single row, which must be quick
        return False
    if _axes(data[0]) == 2:
        return True
    if grouped and _is_one_sensor(data[0], width):
        return True
    return _are_recordings_of_one_sensor(data, width)


def _are_recordings_of_one_sensor(items: Sequence[Any], width: int | None) -> bool:
    """Series in a list are rows, unless they bear one sensor's name or cannot be the rows of a table to fit."""
    if width not in (None, 1) or not all(map(_is_column, items)):
        return False
    lengths = {len(item) for item in items}
    if width == 1:
        return lengths != {1}
    if len(set(map(_series_name, items))) > 1:
        return False
    if len(lengths) == 1 and _has_text_index(items[0]):
        return False
    has_sensor_name = isinstance(getattr(items[0], "name", None), str) and _series_name(items[0]) is not None
    return has_sensor_name or len(lengths) > 1 or max(lengths) > len(items)


def _is_one_sensor(data: Any, width: int | None) -> bool:
    """Whether this is a Series that holds one sensor's readings. Where there are several sensors, it is a row."""
    if width not in (None, 1) or not _is_column(data):
        return False
    is_named_row = width == 1 and len(data) == 1 and _has_text_index(data)
    return not is_named_row


def _unwrap_each(
    recordings: Sequence[Any], what: str, width: int | None, names: Names, timed: bool, grouped: bool
) -> list[UnwrappedTable]:
    """A table for each recording. The first that has names sets the order of the columns for those after it."""
    tables = []
    columns = width
    for k, recording in enumerate(recordings):
        title = f"{what}[{k}]"
        if _is_one_sensor(recording, width):
            table = _unwrap_sensor(recording, title, names, timed, source=what if grouped else title)
        else:
            table = _unwrap_recording(recording, title, names, timed)
        tables.append(table)
        names = table.names

        # The checks will refuse a table of another width. Going on would blame the later ones for not matching it.
        if columns is None and table.values.ndim == 2:
            columns = table.values.shape[1]
        if table.values.shape[-1:] != (columns,):
            break
    return tables


def _unwrap_recording(data: Any, what: str, names: Names, timed: bool, stacked: bool = False) -> UnwrappedTable:
    """One row, one table, or a stack of tables, which has no times."""
    values, found = unwrap_table(data, what, names)
    if not timed:
        return UnwrappedTable(values, found, what)

    labels = row_labels(_leading_column(data), names if stacked else None)
    use = IndexUse.ALWAYS if is_pandas(data) else IndexUse.OWN_ROWS
    index = None if labels is None else RowIndex(labels, use)
    if stacked:
        return UnwrappedTable(values, found, what, None, index)
    time = _time_of_row(data)
    times = _times_of_index(labels) if time is None else unwrap_time(time)
    return UnwrappedTable(values, found, what, times, index)


def _unwrap_sensor(series: Any, what: str, names: Names, timed: bool, source: str) -> UnwrappedTable:
    """A Series as a table of one column, under its name. A cell that is no number is blamed on `source`."""
    series = computed(series, source)
    name = _series_name(series)
    column = as_numbers(series, source, None if name is None else (name,), 0)
    values, found = unwrap_table(column[:, None] if name is None else {name: column}, what, names)

    # Only an index of times is kept.
    labels = row_labels(series) if timed else None
    if _time_level(labels) is None:
        return UnwrappedTable(values, found, what)
    index = RowIndex(labels, IndexUse.NEVER if name is None else IndexUse.OWN_ROWS)
    return UnwrappedTable(values, found, what, _times_of_index(labels), index)


# One table.


def unwrap_table(data: Any, what: str, names: Names) -> tuple[NDArray[Any], Names]:
    """The numbers in a container, with named columns in the order of `names`. Then `names`, or else its own."""
    if _is_numeric_array(data):
        return data, names
    values, found = _values_and_names(data, what, names, alone=True)
    return _in_column_order(values, found, names, what), names or found


def _values_and_names(data: Any, what: str, names: Names, *, alone: bool = False) -> tuple[NDArray[Any], Names]:
    """The numbers in a container, and the names that it gives to their last axis.

    A Series that stands `alone` is a column, unless it names the variables. In a list it is a row.
    """
    if _is_plain(data):
        return _converted(data, what, None, None), None
    if type(data).__name__ == "Intervals":
        raise ValueError(f"{what} must hold single values: this call does not take Intervals")

    data = computed(as_mapping(data), what)
    data = _with_variables_last(data, names)
    if is_series(data) and (names or alone) and not _names_variables(row_labels(data), names):
        return as_numbers(data, what, None, 0 if names is None else None), None

    found, columns = named_parts(data)
    if found is not None:
        return _joined_columns(columns, found, what, share_index=is_pandas(data)), found
    if _is_nested(data):
        return _stacked_rows(data, what, names)
    return as_numbers(data, what), None


def _names_variables(index: Any, names: Names) -> bool:
    """Whether a Series with this index is a row to match by name."""
    if names is None or index is None:
        return False
    return index.inferred_type == "string" or not set(names).isdisjoint(as_text(index))


def _joined_columns(columns: Sequence[Any], names: tuple[str, ...], what: str, share_index: bool) -> NDArray[Any]:
    """Named columns, or the named entries of one row, along the last axis of one array."""
    if len(set(names)) < len(names):
        raise ValueError(f"{what}: the column name {max(names, key=names.count)!r} is used twice")
    if set(map(type, columns)) <= _USUAL_CELLS:  # a single row, which must be quick
        return np.array(columns, dtype=float)
    if not share_index:
        columns = _aligned_columns(columns, names, what)
    arrays = [as_numbers(column, what, names, j) for j, column in enumerate(columns)]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"{what}: the columns differ in length")
    return np.stack(arrays, axis=-1)


def _stacked_rows(rows: Any, what: str, names: Names) -> tuple[NDArray[Any], Names]:
    """Stack rows, or whole tables, each of which may bring its own names and its own mask."""
    if not any(np.iterable(row) or np.ma.isMaskedArray(row) or as_mapping(row) is not row for row in rows):
        return as_numbers(rows, what), None
    parts = [_values_and_names(row, what, names) for row in rows]
    orders = {found for _, found in parts}
    wanted = names or next((found for _, found in parts if found), None)
    if None in orders and orders - {None, wanted}:
        raise ValueError(f"{what}: some rows have no names, and others name the columns in another order")
    ordered = [_in_column_order(values, found, wanted, what) for values, found in parts]
    if len({values.shape for values in ordered}) > 1:
        raise ValueError(f"{what}: the rows differ in length")
    return np.stack(ordered), None if orders == {None} else wanted


def _in_column_order(values: NDArray[Any], found: Names, names: Names, what: str) -> NDArray[Any]:
    """Values whose last axis has the names `found`, with that axis in the order of `names`."""
    if not names or not found or found == names:
        return values
    if set(found) != set(names):
        absent = [name for name in names if name not in found]
        extra = [name for name in found if name not in names]
        raise ValueError(f"{what} has different columns: missing {absent}, unexpected {extra}")
    position = {name: j for j, name in enumerate(found)}
    return values[..., [position[name] for name in names]]


def named_parts(data: Any) -> tuple[Names, Sequence[Any]]:
    """The labels as text, if the data have any, and what they label: columns, or the entries of one row."""
    keys, parts = _keys_and_parts(data)
    return as_text(keys) or None, parts


def _keys_and_parts(data: Any) -> tuple[Sequence[Any], Sequence[Any]]:
    if type(data) is dict:  # first, since single rows often come so
        return list(data), list(data.values())

    if isinstance(data, NamedColumns):
        if not data.names:
            return (), ()
        return data.names, list(np.moveaxis(np.asarray(data), -1, 0))

    if isinstance(data, np.ndarray | np.void):  # a structured array, or one of its rows
        keys = data.dtype.names or ()
        return keys, [data[key] for key in keys]

    if is_pandas(data):
        if data.ndim == 1:
            return data.index, data.tolist()
        return data.columns, [column for _, column in data.items()]

    if is_xarray(data):
        labels = data.indexes.get(data.dims[-1], ()) if data.ndim else ()
        if not len(labels):
            return (), ()
        return labels, list(np.moveaxis(data.to_numpy(), -1, 0))

    if _is_arrow_table(data):  # one that came from pandas holds that frame's index as further columns
        index_columns = (data.schema.pandas_metadata or {}).get("index_columns", ())
        kept = [j for j, key in enumerate(data.column_names) if key not in index_columns]
        return [data.column_names[j] for j in kept], [data.column(j) for j in kept]

    if hasattr(data, "_fields"):  # a named tuple. One from pandas' itertuples() begins with the row's label
        start = int(type(data).__name__ == "Pandas" and data._fields[:1] == ("Index",))
        return data._fields[start:], list(data)[start:]

    if type(getattr(data, "type", None)).__name__ == "StructType" and hasattr(data, "flatten"):  # of Arrow
        return [field.name for field in data.type], data.flatten()

    if type(getattr(data, "dtype", None)).__name__ == "Struct":  # of polars
        return _keys_and_parts(data.struct.unnest())

    # Another mapping, a Dataset of xarray, a frame of polars, or something without labels.
    keys = list(data.keys() if hasattr(data, "keys") else getattr(data, "columns", ()))
    return keys, [data[key] for key in keys]


def _with_variables_last(data: Any, names: Names) -> Any:
    """A DataArray whose last axis is that of the variables. Anything else stays as it is."""
    if not is_xarray(data) or data.ndim < 2:
        return data
    return data.transpose(..., _variable_dimension(data, names))


def _variable_dimension(data: Any, names: Names) -> Any:
    """The dimension of a DataArray along which the variables lie."""
    indexes = {dim: data.indexes[dim] for dim in data.dims if dim in data.indexes}
    words = {dim: str(dim).lower().removesuffix("s") for dim in data.dims}
    with_text = [dim for dim, index in indexes.items() if index.inferred_type == "string"]
    called_variable = [dim for dim in data.dims if words[dim] in _VARIABLE_WORDS]

    # 1. The one whose labels are the model's names, or at least include some of them.
    if names:
        of_full_length = [dim for dim, index in indexes.items() if len(index) == len(names)]
        matching = [dim for dim in of_full_length if set(as_text(indexes[dim])) == set(names)]
        if not matching:
            matching = [dim for dim in with_text if not set(names).isdisjoint(indexes[dim])]
        if matching:
            preferred = [dim for dim in matching if dim in called_variable]
            return (preferred or matching)[-1]

    # 2. The one that is called "sensor", "variable" or the like.
    if called_variable:
        return called_variable[-1]

    # 3. One that does not plainly hold rows, and the last if nothing speaks against it.
    with_times = [dim for dim, x in indexes.items() if x.dtype.kind in _TIME_KINDS or x.inferred_type == "period"]
    possible = [dim for dim in data.dims if dim not in with_times and words[dim] not in _ROW_WORDS]
    with_text = [dim for dim in with_text if dim in possible]
    last = data.dims[-1]
    if not possible:
        return last
    if last in possible:
        if names and data.shape[-1] == len(names):
            return last
        # Rows may have text for labels too, but they outnumber the variables.
        is_longest = data.shape[-1] > max(data.shape[:-1])
        is_continuous = last in indexes and indexes[last].dtype.kind == "f"
        return with_text[-1] if with_text and (is_longest or is_continuous) else last
    if len(possible) > 1 and not with_text:
        raise ValueError(
            f"a DataArray ends with the dimension {last!r}, which holds rows, and any of {possible} might hold the "
            "variables. Transpose it so that they come last"
        )
    return (with_text or possible)[-1]


def computed(data: Any, what: str) -> Any:
    """The data themselves, in place of a Dask collection. A lazy frame of polars is refused."""
    if hasattr(type(data), "collect"):
        raise ValueError(f"{what} is a lazy frame: call its collect() first")
    return data.compute() if hasattr(type(data), "__dask_graph__") else data


def as_mapping(data: Any) -> Any:
    """The fields of a dataclass by their names. Anything else stays as it is."""
    if is_dataclass(data) and not isinstance(data, type):
        return {field.name: getattr(data, field.name) for field in fields(data)}
    return data


# Cells.


def as_numbers(data: Any, what: str, names: Names = None, column: int | None = None) -> NDArray[Any]:
    """An array of real numbers, with NaN for what is missing or masked. Labels are not looked at.

    If the data are one column of a table, `names` and `column` tell a message which.
    """
    if isinstance(data, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, data))):
        data = [as_numbers(item, what, names, column) for item in data]  # numpy would drop their masks
    return _converted(data, what, names, column)


def decoded(data: Any) -> Any:
    """The values of an Arrow dictionary, whose nulls numpy would read as entries. Anything else stays as it is."""
    arrow_type = getattr(getattr(data, "dtype", None), "pyarrow_dtype", None)
    if hasattr(arrow_type, "index_type"):  # in a column of pandas
        data = getattr(data, "array", data).__arrow_array__()
    if hasattr(type(data), "null_count") and hasattr(getattr(data, "type", None), "index_type"):
        return data.cast(data.type.value_type)
    return data


def _converted(data: Any, what: str, names: Names, column: int | None) -> NDArray[Any]:
    data = decoded(data)
    try:
        values = np.asarray(data)
    except ValueError:
        raise ValueError(f"{what}: the rows differ in length") from None
    mask = np.ma.getmaskarray(data) if isinstance(data, np.ma.MaskedArray) else None

    if values.dtype.kind not in _NUMERIC_KINDS:
        # Cell by cell. A list is read again, since numpy turns all its cells into text if one is.
        cells = np.array(data if isinstance(data, list | tuple) else values, dtype=object, ndmin=1)
        if mask is not None and mask.dtype == bool:
            cells[mask.reshape(cells.shape)] = None
        holds_times = values.dtype.kind in _TIME_KINDS  # whose cells may have become integers
        for position, cell in np.ndenumerate(cells):
            if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
                cells[position] = np.nan
            elif holds_times or not isinstance(cell, Real | Decimal | np.bool_):
                place = label(names, position[-1] if column is None else column)
                raise ValueError(f"{what}: {place} {_why_not_numeric(cell, values, position)}")
        values = cells.astype(float).reshape(values.shape)
    return values if mask is None else np.where(mask, np.nan, values)


def _why_not_numeric(cell: Any, values: NDArray[Any], position: tuple[int, ...]) -> str:
    kind = "text" if isinstance(cell, str | bytes) else "values that are not real numbers"
    shown = np.atleast_1d(values)[position] if values.dtype.kind in _TIME_KINDS else cell
    cause = f"holds {kind} ({shown!r}), and must be numeric"
    if values.dtype.kind == "M" or hasattr(cell, "tzinfo"):
        return f"{cause}. Times belong in the index of a pandas frame"
    return cause


# Times.


def unwrap_time(time: Any) -> Times:
    """The time of a single row."""
    if not isinstance(time, _TIME_TYPES):
        raise ValueError(f"time must be a datetime or a timedelta, not {time!r}")
    times = _times_of_index(require("pandas", "pandas").Index([time]))
    if times is None:
        raise ValueError(f"time must lie within the years 1677 to 2262, not {time!r}")
    return times


def _times_of_index(index: Any) -> Times | None:
    """The times in a pandas index, if there is one and it holds any."""
    level = _time_level(index)
    if level is None:
        return None
    try:
        level = _as_time_index(level).as_unit("ns")
    except ValueError:  # beyond the years 1677 to 2262
        return None
    zone = ELAPSED if level.dtype.kind == "m" else _zone_name(level.tz)
    return Times(np.array(level.asi8), zone)


def _time_level(index: Any) -> Any:
    """A pandas index if it holds times, or its only level that does. Otherwise None."""
    if index is None:
        return None
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    found = [x for x in levels if x.dtype.kind in _TIME_KINDS or x.inferred_type in ("datetime", "timedelta", "period")]
    return found[0] if len(found) == 1 else None


def _as_time_index(index: Any) -> Any:
    """As a DatetimeIndex or a TimedeltaIndex, whatever held the times. Times in several zones are put into UTC."""
    if hasattr(index, "as_unit"):
        return index
    pandas = require("pandas", "pandas")
    if index.inferred_type == "period":
        return pandas.PeriodIndex(index).to_timestamp()
    inferred = pandas.Index(list(index))
    return inferred if hasattr(inferred, "as_unit") else pandas.to_datetime(inferred, utc=True)


def _zone_name(zone: tzinfo | None) -> str:
    if zone is None:
        return NAIVE
    fixed_offset = zone.utcoffset(None)
    return getattr(zone, "key", None) or str(zone if fixed_offset is None else timezone(fixed_offset))


def _time_of_row(data: Any) -> Any:
    """The time that one row has kept of the table that it was taken from, or None."""
    if is_xarray(data) and data.ndim == 1:
        labels = [coordinate.to_numpy()[()] for coordinate in data.coords.values() if not coordinate.ndim]
    elif is_series(data):
        labels = _levels_of_label(data.name)
    elif "Index" in getattr(data, "_fields", ()):  # a row of pandas' itertuples()
        labels = _levels_of_label(data.Index)
    else:
        return None
    labels = [x.to_timestamp() if type(x).__name__ == "Period" else x for x in labels]
    found = [x for x in labels if isinstance(x, _TIME_TYPES)]
    return found[0] if len(found) == 1 else None


def _levels_of_label(key: Any) -> list[Any]:
    """A row of a MultiIndex has a tuple for its label."""
    return list(key) if isinstance(key, tuple) else [key]


# Row labels, by which columns and second arguments are matched with the rows of a table.


def row_labels(data: Any, names: Names = None) -> Any:
    """The pandas index along the rows, or None. `names` help to tell which dimension of a DataArray that is."""
    if is_xarray(data):
        return data.indexes.get(_with_variables_last(data, names).dims[0]) if data.ndim else None
    return data.index if is_pandas(data) else None


def _leading_column(data: Any) -> Any:
    """In a mapping of columns, the first that labels its rows, which sets the order of all. Else the data."""
    if is_pandas(data) or not hasattr(data, "keys"):
        return data
    _, columns = _keys_and_parts(data)
    return next((column for column in columns if row_labels(column) is not None), None)


def in_row_order(data: Any, like: Any, what: str, other: str) -> Any:
    """`data` with its rows in the order of those of `like`, if both label them. `other` is the name of `like`."""
    data = computed(data, what)
    like = computed(like, other)
    if is_xarray(data) and is_xarray(like) and set(data.dims) == set(like.dims):
        data = data.transpose(*like.dims)
        for dim in like.dims:
            positions = _row_positions(data.indexes.get(dim), like.indexes.get(dim), what, other)
            if positions is not None:
                data = data.isel({dim: positions})
        return data
    return _in_index_order(data, row_labels(_leading_column(like)), what, other)


def _in_index_order(data: Any, wanted: Any, what: str, other: str) -> Any:
    """`data` with its rows in the order of a pandas index, if there is one and `data` labels its rows too."""
    positions = _row_positions(row_labels(data), wanted, what, other)
    if positions is None:
        return data
    return data.iloc[positions] if is_pandas(data) else _with_variables_last(data, None)[positions]


def _row_positions(own: Any, wanted: Any, what: str, other: str) -> Any:
    """Where each label of one pandas index stands in another, or None if they agree already or one is absent."""
    if own is None or wanted is None:
        return None
    own = with_levels_of(own, wanted)
    own_levels = list(own.names)
    wanted_levels = list(wanted.names)
    pairs = zip(own_levels, wanted_levels, strict=False)
    if any(name is not None and name != rival and name in wanted_levels for name, rival in pairs):
        cause = f"its levels are {own_levels}, and not {wanted_levels}"
    elif own.equals(wanted):
        return None
    elif not (own.is_unique and wanted.is_unique):
        cause = "a label is repeated"
    else:
        if len(own) == len(wanted):
            positions = own.get_indexer(wanted)
            if (positions >= 0).all():
                return positions
        cause = "they are not the same labels"
    raise ValueError(
        f"{what} has another index than {other}, and its rows cannot be matched, because {cause}. "
        "Align them first, or pass arrays to match rows by position"
    )


def with_levels_of(own: Any, wanted: Any) -> Any:
    """A MultiIndex with its levels in the order of another's, if they have the same names."""
    distinct_names = own.nlevels > 1 and len(set(own.names)) == own.nlevels
    if distinct_names and own.nlevels == wanted.nlevels and set(own.names) == set(wanted.names):
        return own.reorder_levels([own.names.index(name) for name in wanted.names])
    return own


def _aligned_columns(columns: Sequence[Any], names: Names, what: str) -> list[Any]:
    """Columns that each come with their own labels of rows, all in the order of the first that has any."""
    columns = [computed(column, what) for column in columns]
    labelled = [j for j, column in enumerate(columns) if is_pandas(column) or is_xarray(column)]
    if len(labelled) < 2:
        return columns
    if len({frozenset(column.dims) for column in columns if is_xarray(column)}) > 1:
        raise ValueError(f"{what}: the variables lie along different dimensions, so their rows cannot be matched")

    leader = columns[labelled[0]]
    leader_title = label(names, labelled[0])
    some_have_no_index = len(labelled) < len(columns)
    for j in labelled[1:]:
        own = row_labels(columns[j])
        columns[j] = in_row_order(columns[j], leader, f"{what}: {label(names, j)}", leader_title)
        if some_have_no_index and _row_positions(own, row_labels(leader), what, leader_title) is not None:
            raise ValueError(
                f"{what}: {label(names, j)} and {leader_title} have their rows in different orders, so a column "
                "without an index cannot be matched to them. Align them first"
            )
    return columns


def unwrap_row_values(data: Any, what: str, lengths: Integers, indexes: RowIndexes) -> Floats:
    """A value for each row of some recordings, such as its label, as one vector through all of them.

    `data` is one such vector, or an iterable with one for each recording. A Series is matched by its index.
    """
    data = computed(data, what)
    if isinstance(data, str):
        raise ValueError(f"{what} must hold a value for each row, such as frame[{data!r}], and not a name")
    if not hasattr(data, "shape") and not hasattr(data, "to_numpy") and np.iterable(data):
        data = list(data)

    in_parts = isinstance(data, list) and data and np.iterable(data[0]) and not isinstance(data[0], str)
    if not in_parts:
        return _row_vector(data, what, lengths.sum(), _joint_labels(indexes, data))
    if len(data) != len(lengths):
        raise ValueError(f"{what} has {len(data)} parts, but there are {len(lengths)} recordings")
    each = indexes.each if len(indexes.each) == len(lengths) else [None] * len(lengths)  # a stack has only one
    vectors = [_row_vector(part, f"{what}[{k}]", lengths[k], _own_labels(each[k])) for k, part in enumerate(data)]
    return np.concatenate(vectors)


def _own_labels(index: RowIndex | None) -> Any:
    """The pandas index by which values for one recording are matched, or None to match them by position."""
    return None if index is None or index.use is IndexUse.NEVER else index.labels


def _joint_labels(indexes: RowIndexes, data: Any) -> Any:
    """As `_own_labels`, for `data` that span all recordings, as they do if those are the groups of one frame."""
    if not indexes.listed:
        return _own_labels(indexes.each[0])
    usable = [index.labels for index in indexes.each if index and index.use is IndexUse.ALWAYS]
    if len(usable) < len(indexes.each) or not is_pandas(data):
        return None
    labels = usable[0].append(usable[1:])
    return labels if labels.is_unique else None


def _row_vector(data: Any, what: str, rows: int, labels: Any) -> Floats:
    data = _in_index_order(computed(data, what), labels, what, "the recording")
    values = as_numbers(data, what).astype(float).ravel()
    if len(values) != rows:
        raise ValueError(f"{what} must have one value for each of the {rows} rows, but it has {len(values)}")
    return values


def joined(values: Any) -> Any:
    """A value for each row of several recordings, which may come as a list with an array for each."""
    in_parts = isinstance(values, list | tuple | np.ndarray) and len(values) and np.ndim(values[0]) == 1
    return np.concatenate(list(values)) if in_parts else values


# Settings that carry labels.


def setting_by_column(value: Any, what: str, width: int, names: Names) -> Any:
    """A setting that carries labels, as a list in the order of the columns. Any other stays as it is."""
    value = computed(value, what)
    wanted = names or as_text(range(width))

    # Turn a table so that its columns are the variables.
    if is_xarray(value) and value.ndim > 1:
        turned = _with_variables_last(value, names)
        if turned.dims[-1] in value.indexes:  # without labels, it is a list with an item for each column
            value = turned
    if is_pandas(value) and value.ndim == 2:
        named_across = set(as_text(value.columns)) == set(wanted)
        named_down = set(as_text(value.index)) == set(wanted)
        if names and named_down and not named_across:
            value = value.T

    keys, items = named_parts(value)
    if keys is None and not isinstance(value, Mapping):
        return _items_by_name(value, what, names) if names and isinstance(value, list | tuple) else value
    keys = keys or ()
    if sorted(keys) == sorted(wanted):
        items = [items[keys.index(name)] for name in wanted]
    elif isinstance(value, Mapping) or (names and not are_positions(keys)):
        raise ValueError(f"{what} is given for {list(keys)}, but the columns are {names or 'unnamed'}")
    arrays = (np.asarray(decoded(item)) if hasattr(item, "to_numpy") else item for item in items)
    return [item.squeeze()[()] if isinstance(item, np.ndarray) else item for item in arrays]


def _items_by_name(items: Sequence[Any], what: str, names: Sequence[str]) -> Sequence[Any]:
    """A list with one item for each column, in which Series that bear the columns' names go by those."""
    for item in items:
        keys, _ = named_parts(item)
        if keys and set(keys) == set(names) and not are_positions(keys):
            raise ValueError(
                f"{what} is a list, which has one item for each column, but its items name all the columns. "
                "Give a frame, or a dict by column name"
            )
    titles = [str(item.name) for item in items if is_series(item)]
    if sorted(titles) == sorted(names) and len(items) == len(names):
        return [items[titles.index(name)] for name in names]
    return items


def unwrap_matrix(matrix: Any, what: str) -> tuple[NDArray[Any], Names, Names]:
    """The values of a matrix, the names of its columns, and those of its rows, unless they are mere positions."""
    matrix = computed(matrix, what)
    values, across = unwrap_table(matrix, what, None)
    index = row_labels(matrix)
    if index is None or are_positions(as_text(index)):
        return values, across, None
    return values, across, as_text(index)


def read_axes(table: Any, what: str, names: Names) -> tuple[Floats, Names]:
    """An array with an axis for each variable. The axes of a DataArray are put in the order of `names`.

    Returns it with `names`, or else with the names of its own axes.
    """
    if is_xarray(table) and as_text(table.dims) != tuple(f"dim_{k}" for k in range(table.ndim)):
        found = as_text(table.dims)
        names = names or found
        if sorted(found) != sorted(names):
            raise ValueError(f"{what} has the axes {list(found)}, but the variables are {list(names)}")
        order = [table.dims[found.index(name)] for name in names]
        table = table.sortby(list(table.indexes)).transpose(*order)
    return as_numbers(computed(table, what), what).astype(float), names


# The way back out.


def labelled_like(data: Any, values: Floats, names: Names) -> Any:
    """New values for a table that has been read from `data`, under its labels.

    A frame gives a frame of its library. Other containers of named columns give an array that knows the names.
    """
    data = computed(data, "x")
    if is_pandas(data):
        labels = {"name": data.name} if data.ndim == 1 else {"columns": data.columns}
        return type(data)(values, index=data.index, **labels)
    if is_xarray(data):
        result = _with_variables_last(data, None).copy(data=values).transpose(*data.dims)
        result.encoding = {}  # it tells how to pack the readings in a file, which would round these values away
        return result
    if names is None or values.ndim != 2:
        return values

    columns = dict(zip(names, np.ascontiguousarray(values.T), strict=True))
    if _is_arrow_table(data):
        return type(data).from_pydict(columns)
    if hasattr(type(data), "assign_coords"):  # a Dataset of xarray
        result = data.copy(data=dict(zip(data, columns.values(), strict=True)))
        result.encoding = {}
        for key in data:
            result.variables[key].encoding = {}
        return result
    leader = _leading_column(data)
    if is_pandas(leader):  # a dict of Series
        return type(leader.to_frame())(columns, index=leader.index)
    return type(data)(columns) if hasattr(type(data), "columns") else named_columns(values, names)


def stamp(tick: int, zone: str) -> Any:
    """One of the `Times.ticks` as a Timestamp or a Timedelta of pandas."""
    pandas = require("pandas", "pandas")
    if zone == ELAPSED:
        return pandas.Timedelta(tick)
    if zone == NAIVE:
        return pandas.Timestamp(tick)
    try:
        return pandas.Timestamp(tick, tz="UTC").tz_convert(zone)
    except (KeyError, ValueError):  # a zone without a name
        return pandas.Timestamp(tick, tz="UTC")


# Telling containers apart.


def is_pandas(data: Any) -> bool:
    """Whether this is a DataFrame or a Series."""
    return hasattr(type(data), "iloc")


def is_xarray(data: Any) -> bool:
    """Whether this is a DataArray. A Dataset is a mapping of them."""
    return hasattr(type(data), "isel") and hasattr(type(data), "dtype")


def is_series(data: Any) -> bool:
    """Whether this has one axis, with labels along it. It may be a row or a column."""
    return (is_pandas(data) or is_xarray(data)) and data.ndim == 1


def _is_numeric_array(data: Any) -> bool:
    return type(data) is np.ndarray and data.dtype.kind in _NUMERIC_KINDS


def _is_arrow_table(data: Any) -> bool:
    return hasattr(type(data), "column_names") and hasattr(type(data), "schema")


def _is_groupby(data: Any) -> bool:
    return type(data).__name__.endswith(("GroupBy", "Resampler", "Resample"))


def _is_lazy(data: Any) -> bool:
    """Whether this may be a Dask collection or a lazy frame of polars."""
    return hasattr(type(data), "__dask_graph__") or hasattr(type(data), "collect")


def _is_list(data: Any) -> bool:
    """Whether this is a list or a tuple, but not a named tuple, whose fields are columns."""
    return isinstance(data, list | tuple) and not hasattr(data, "_fields")


def _is_nested(data: Any) -> bool:
    """Whether this is a sequence, or an array of objects, with items that may be containers themselves."""
    if isinstance(data, str | bytes | memoryview):
        return False
    is_object_array = type(data) is np.ndarray and data.dtype == object and data.ndim > 0
    return (isinstance(data, Sequence) or is_object_array) and len(data) > 0


def _is_mere_iterable(data: Any) -> bool:
    """Whether this is known only by its items, and is not a table of any library."""
    if getattr(data, "shape", None) is not None:  # of these, only a vector of objects that are tables
        return type(data) is np.ndarray and data.dtype == object and data.ndim == 1 and _axes(list(data[:1])) == 3
    if isinstance(data, (list, tuple, str, bytes, set)) or not isinstance(data, Iterable):
        return False
    return not any(hasattr(type(data), name) for name in ("keys", "columns", "__array__", "__dataclass_fields__"))


def _is_column(data: Any) -> bool:
    """Whether this is a Series of pandas or polars, a DataArray of one dimension, or an Arrow array of numbers."""
    if hasattr(type(data), "null_count") and not hasattr(type(data), "columns"):
        cell_type = str(data.type if hasattr(data, "type") else data.dtype).lower()
        return not any(word in cell_type for word in ("struct", "list", "array"))
    return is_series(data)


def _is_plain(data: Any) -> bool:
    """Whether this is a number, or nested lists and arrays with no labels or masks anywhere inside."""
    # Descend one depth at a time, for as long as all items are bare containers.
    items = data if type(data) is list else [data]
    kinds = set(map(type, items))
    while kinds and kinds <= {list, tuple, np.ndarray}:
        items = list(chain.from_iterable(map(_entries, items) if np.ndarray in kinds else items))
        kinds = set(map(type, items))
    return kinds <= _USUAL_CELLS or all(issubclass(kind, _PLAIN_CELLS) for kind in kinds)


def _entries(item: Any) -> Any:
    """The entries of a list or an array that might carry labels. An array of numbers has none."""
    if type(item) is not np.ndarray:
        return item
    return item.flat if item.dtype.kind in "OV" else ()


def _axes(data: Any) -> int:
    """How many axes some data have, going by their first entries. Names and fields count as an axis."""
    data = as_mapping(data)
    if isinstance(data, Mapping):
        data = list(data.values())
    if isinstance(data, list | tuple):
        return 1 + (_axes(data[0]) if data else 0)
    if not hasattr(data, "shape"):
        return int(_is_column(data))
    has_fields = bool(getattr(getattr(data, "dtype", None), "names", None))
    return len(data.shape) + has_fields


def _has_text_index(series: Any) -> bool:
    index = row_labels(series)
    return index is not None and index.inferred_type == "string"


def _series_name(series: Any) -> str | None:
    name = getattr(series, "name", None)
    return None if name is None or name == "" else str(name)
