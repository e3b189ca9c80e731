"""Unwraps any container of the user's into its values, the names of its columns, and the index of its rows.

Containers are told apart by what they offer, so that none of their libraries is imported. Whether the values suit a
call is for `tables` to check.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numerics.arrays import Floats
from .labels import as_text, is_pandas, is_series, is_xarray, row_labels, row_positions, with_variables_last
from .named import NamedColumns, Names, named_columns

_USUAL = frozenset([float, int, np.float64])  # the types of cell that need no closer look


def label(names: Names, column: int) -> str:
    return f"column {column}" if names is None else f"column {names[column]!r}"


def _is_arrow(data: Any) -> bool:
    return hasattr(type(data), "column_names") and hasattr(type(data), "schema")


def computed(data: Any, what: str) -> Any:
    """The data themselves, in place of a Dask collection."""
    if hasattr(type(data), "collect"):
        raise ValueError(f"{what} is a lazy frame: call its collect() first")
    return data.compute() if hasattr(type(data), "__dask_graph__") else data


def named_parts(data: Any) -> tuple[Names, Sequence[Any]]:
    """The labels as text, if the data have any, and what they label: columns, or the entries of one row."""
    keys, parts = _keys_and_parts(data)
    return as_text(keys) or None, parts


def _keys_and_parts(data: Any) -> tuple[Sequence[Any], Sequence[Any]]:
    if isinstance(data, NamedColumns):
        return (data.names, list(np.moveaxis(np.asarray(data), -1, 0))) if data.names else ((), ())
    if isinstance(data, np.ndarray | np.void):
        keys = data.dtype.names or ()
    elif is_pandas(data):
        return (data.index, list(data)) if data.ndim == 1 else (data.columns, [part for _, part in data.items()])
    elif is_xarray(data):
        labels = data.indexes.get(data.dims[-1], ()) if data.ndim else ()
        return labels, list(np.moveaxis(data.to_numpy(), -1, 0)) if len(labels) else ()
    elif _is_arrow(data):
        index = (data.schema.pandas_metadata or {}).get("index_columns", ())
        kept = [j for j, key in enumerate(data.column_names) if key not in index]
        return [data.column_names[j] for j in kept], [data.column(j) for j in kept]
    elif hasattr(data, "_fields"):
        start = int(type(data).__name__ == "Pandas" and data._fields[:1] == ("Index",))  # a row of itertuples()
        return data._fields[start:], list(data)[start:]
    elif type(getattr(data, "type", None)).__name__ == "StructType" and hasattr(data, "flatten"):  # of Arrow
        return [field.name for field in data.type], data.flatten()
    elif type(getattr(data, "dtype", None)).__name__ == "Struct":  # of polars
        return _keys_and_parts(data.struct.unnest())
    else:
        keys = list(data.keys() if hasattr(data, "keys") else getattr(data, "columns", ()))
    return keys, [data[key] for key in keys]


def as_mapping(data: Any) -> Any:
    """The fields of a dataclass by their names. Anything else stays as it is."""
    if is_dataclass(data) and not isinstance(data, type):
        return {field.name: getattr(data, field.name) for field in fields(data)}
    return data


def in_row_order(data: Any, like: Any, what: str, other: str) -> Any:
    """`data` with its rows in the order of those of `like`, if both label them. `other` is the name of `like`."""
    data, like = computed(data, what), computed(like, other)
    if is_xarray(data) and is_xarray(like) and set(data.dims) == set(like.dims):
        data = data.transpose(*like.dims)
        for dim in like.dims:
            if (positions := row_positions(data.indexes.get(dim), like.indexes.get(dim), what, other)) is not None:
                data = data.isel({dim: positions})
        return data
    positions = row_positions(row_labels(data), row_labels(leading_column(like)), what, other)
    if positions is None:
        return data
    return data.iloc[positions] if is_pandas(data) else with_variables_last(data, None)[positions]


def leading_column(data: Any) -> Any:
    """In a mapping of columns, the first that labels its rows, which sets the order of all."""
    if is_pandas(data) or not hasattr(data, "keys"):
        return data
    return next((part for part in named_parts(data)[1] if row_labels(part) is not None), None)


def _aligned(columns: Sequence[Any], titles: Sequence[str], what: str) -> list[Any]:
    """Columns that each come with their own labels of rows, all in the order of the first."""
    columns = [computed(column, what) for column in columns]
    labelled = [j for j, column in enumerate(columns) if is_pandas(column) or is_xarray(column)]
    if len(labelled) < 2:
        return columns
    first = labelled[0]
    if len({frozenset(column.dims) for column in columns if is_xarray(column)}) > 1:
        raise ValueError(f"{what}: the variables lie along different dimensions, so their rows cannot be matched")
    for j in labelled[1:]:
        own, wanted = row_labels(columns[j]), row_labels(columns[first])
        columns[j] = in_row_order(columns[j], columns[first], f"{what}: {titles[j]}", titles[first])
        if len(labelled) < len(columns) and row_positions(own, wanted, what, titles[first]) is not None:
            raise ValueError(
                f"{what}: {titles[j]} and {titles[first]} have their rows in different orders, so a column "
                "without an index cannot be matched to them. Align them first"
            )
    return columns


def unwrap(data: Any, what: str, names: Names) -> tuple[NDArray[Any], Names]:
    """The numbers in a container, with named columns in the order of `names`. Then `names`, or else its own."""
    values, found = _unpack(data, what, names, alone=True)
    return _in_order(values, found, names, what), names or found


def _unpack(data: Any, what: str, names: Names, *, alone: bool = False) -> tuple[NDArray[Any], Names]:
    """The numbers in a container, and the names that it gives to their last axis.

    A Series that stands `alone` is a column, unless it names the variables. In a list it is a row.
    """
    if _is_plain(data):
        return _converted(data, what, None, None), None
    if type(data).__name__ == "Intervals":
        raise ValueError(f"{what} must hold single values: this call does not take Intervals")
    data = with_variables_last(computed(as_mapping(data), what), names)
    if is_series(data) and (names or alone) and not _names_variables(row_labels(data), names):
        return as_numbers(data, what, None, 0 if names is None else None), None
    found, columns = named_parts(data)
    if found is None:
        nested = isinstance(data, Sequence) or (type(data) is np.ndarray and data.dtype == object and data.ndim)
        if nested and not isinstance(data, str | bytes | memoryview) and len(data):
            return _stack_rows(data, what, names)
        return as_numbers(data, what), None
    if len(set(found)) < len(found):
        raise ValueError(f"{what}: the column name {max(found, key=found.count)!r} is used twice")
    if set(map(type, columns)) <= _USUAL:
        return np.array(columns, dtype=float), found
    if not is_pandas(data):
        columns = _aligned(columns, [label(found, j) for j in range(len(found))], what)
    parts = [as_numbers(x, what, found, j) for j, x in enumerate(columns)]
    if len({x.shape for x in parts}) > 1:
        raise ValueError(f"{what}: the columns differ in length")
    return np.stack(parts, axis=-1), found


def _is_plain(data: Any) -> bool:
    """Whether this is a number, or nested lists and arrays with no labels or masks anywhere inside."""
    level = data if type(data) is list else [data]
    while (kinds := set(map(type, level))) and kinds <= {list, tuple, np.ndarray}:
        level = list(chain.from_iterable(map(_entries, level) if np.ndarray in kinds else level))
    return kinds <= _USUAL or all(issubclass(kind, Real | Decimal | np.bool_ | str | None) for kind in kinds)


def _entries(item: Any) -> Any:
    if type(item) is not np.ndarray:
        return item
    return item.flat if item.dtype.kind in "OV" else ()


def _names_variables(index: Any, names: Names) -> bool:
    """Whether a Series with this index is a row to match by name."""
    if names is None or index is None:
        return False
    return index.inferred_type == "string" or not set(names).isdisjoint(as_text(index))


def _stack_rows(rows: Any, what: str, names: Names) -> tuple[NDArray[Any], Names]:
    """Stack rows, or whole tables, each of which may bring its own names and its own mask."""
    if not any(np.iterable(row) or np.ma.isMaskedArray(row) or as_mapping(row) is not row for row in rows):
        return as_numbers(rows, what), None
    parts = [_unpack(row, what, names) for row in rows]
    orders = {found for _, found in parts}
    wanted = names or next((found for _, found in parts if found), None)
    if None in orders and orders - {None, wanted}:
        raise ValueError(f"{what}: some rows have no names, and others name the columns in another order")
    ordered = [_in_order(values, found, wanted, what) for values, found in parts]
    if len({x.shape for x in ordered}) > 1:
        raise ValueError(f"{what}: the rows differ in length")
    return np.stack(ordered), None if orders == {None} else wanted


def _in_order(values: NDArray[Any], found: Names, names: Names, what: str) -> NDArray[Any]:
    if not names or not found or found == names:
        return values
    if set(found) != set(names):
        absent, extra = [n for n in names if n not in found], [n for n in found if n not in names]
        raise ValueError(f"{what} has different columns: missing {absent}, unexpected {extra}")
    position = {name: j for j, name in enumerate(found)}
    return values[..., [position[name] for name in names]]


def as_numbers(data: Any, what: str, names: Names = None, column: int | None = None) -> NDArray[Any]:
    """An array of real numbers, with NaN for what is missing or masked. Labels are not looked at."""
    if isinstance(data, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, data))):
        data = [as_numbers(item, what, names, column) for item in data]
    return _converted(data, what, names, column)


def decoded(data: Any) -> Any:
    """The values of an Arrow dictionary, whose nulls numpy would read as entries. Anything else stays as it is."""
    if hasattr(getattr(getattr(data, "dtype", None), "pyarrow_dtype", None), "index_type"):  # in a column of pandas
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
    if values.dtype.kind not in "biuf":
        cells = np.array(data if isinstance(data, list | tuple) else values, dtype=object, ndmin=1)
        if mask is not None and mask.dtype == bool:
            cells[mask.reshape(cells.shape)] = None
        for index, cell in np.ndenumerate(cells):
            if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
                cells[index] = np.nan
            elif values.dtype.kind in "mM" or not isinstance(cell, Real | Decimal | np.bool_):
                place = label(names, index[-1] if column is None else column)
                kind = "text" if isinstance(cell, str | bytes) else "values that are not real numbers"
                shown = np.atleast_1d(values)[index] if values.dtype.kind in "mM" else cell
                advice = ". Times belong in the index of a pandas frame" * (
                    values.dtype.kind == "M" or hasattr(cell, "tzinfo")
                )
                raise ValueError(f"{what}: {place} holds {kind} ({shown!r}), and must be numeric{advice}")
        values = cells.astype(float).reshape(values.shape)
    return values if mask is None else np.where(mask, np.nan, values)


def labelled_like(data: Any, values: Floats, names: Names) -> Any:
    """New values for a table that has been read from `data`, under its labels.

    A frame gives a frame of its library. Other containers of named columns give an array that knows the names.
    """
    data = computed(data, "x")
    if is_pandas(data):
        labels = {"name": data.name} if data.ndim == 1 else {"columns": data.columns}
        return type(data)(values, index=data.index, **labels)
    if is_xarray(data):
        result = with_variables_last(data, None).copy(data=values).transpose(*data.dims)
        result.encoding = {}  # it tells how to pack the readings in a file, which would round these values away
        return result
    if names is None or values.ndim != 2:
        return values
    columns = dict(zip(names, np.ascontiguousarray(values.T), strict=True))
    if _is_arrow(data):
        return type(data).from_pydict(columns)
    if hasattr(type(data), "assign_coords"):  # a Dataset of xarray
        result = data.copy(data=dict(zip(data, columns.values(), strict=True)))
        for part in (result, *(result.variables[key] for key in data)):
            part.encoding = {}
        return result
    if is_pandas(leading := leading_column(data)):
        return type(leading.to_frame())(columns, index=leading.index)
    return type(data)(columns) if hasattr(type(data), "columns") else named_columns(values, names)
