"""The one place where users' data becomes a clean array, or an error that names the column and the cause."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._numerics.arrays import Booleans
from .containers import (
    Names,
    aligned,
    as_mapping,
    as_text,
    computed,
    is_pandas,
    is_series,
    named_parts,
    row_labels,
    with_variables_last,
)


class Frame(Protocol):
    """A table with labelled columns, such as a pandas or polars frame."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, column: Any, /) -> Any: ...


Data: TypeAlias = ArrayLike | Frame | Mapping[Any, ArrayLike]
"""Rows of numbers: an array, a frame, a dict of columns, or a list of rows, which may carry names."""

MIN_ROWS = 10

_USUAL = frozenset([float, int, np.float64])


def label(names: Names, column: int) -> str:
    return f"column {column}" if names is None else f"column {names[column]!r}"


class Table(NamedTuple):
    """Numbers with variables along the last axis. `values` may be the caller's array: never write to it."""

    values: NDArray[Any]
    names: Names
    what: str

    def refuse(self, faulty: Booleans, cause: str, advice: str = "") -> None:
        """Raise about the first entry that is marked."""
        if faulty.any():
            *row, column = (int(k) for k in np.unravel_index(faulty.argmax(), faulty.shape))
            place = f" in row {row[0] if len(row) == 1 else tuple(row)}" if row else ""
            found = self.values[(*row, column)]
            message = f"{self.what}: {label(self.names, column)} {cause} ({found:g}{place})"
            raise ValueError(f"{message}. {advice}" if advice else message)

    def finite(self, *, missing: bool = False) -> Table:
        if self.values.size and not np.isfinite([self.values.min(), self.values.max()]).all():
            self.refuse(np.isinf(self.values), "is infinite")
            if not missing:
                self.refuse(np.isnan(self.values), "has a missing value, NaN", "Drop or fill such rows")
        return self

    def on_copula_scale(self, *, ends: bool | Sequence[bool] = False) -> Table:
        """Require values in (0, 1), or in [0, 1] in the columns where `ends` holds."""
        u = self.values
        if u.size and not (u.min() > 0 and u.max() < 1):
            advice = "Copulas take values between 0 and 1: convert raw data with vinefuse.pseudo_obs"
            self.finite().refuse((u < 0) | (u > 1), "lies outside [0, 1]", advice)
            advice = "A copula is not defined there: vinefuse.pseudo_obs stays strictly inside (0, 1)"
            self.refuse(((u == 0) | (u == 1)) & ~np.asarray(ends), "is exactly 0 or 1", advice)
        return self

    def enough_to_fit(self) -> Table:
        """Require enough rows, and at least as many as there are columns."""
        rows, columns = self.values.shape
        if columns > rows:
            raise ValueError(
                f"{self.what} has more columns ({columns}) than rows ({rows}), too few to fit. "
                "Is it transposed? Each row is one observation and each column one variable"
            )
        if rows < MIN_ROWS:
            raise ValueError(f"{self.what} has {rows} rows, and a fit needs at least {MIN_ROWS}")
        return self


def read_table(data: Any, what: str, width: int | None = None, names: Names = None, *, compact: bool = False) -> Table:
    """Read an array with any number of axes. Named columns are put in the order of `names`.

    With `compact`, integers, booleans and single precision are not converted to doubles.
    """
    values = data
    if type(data) is not np.ndarray or data.dtype.kind not in "biuf":
        values, found = _unpack(data, what, names, alone=True)
        values, names = _in_order(values, found, names, what), names or found
    if width is not None and values.shape[-1:] != (width,):
        hint = ". Is it transposed?" if values.ndim == 2 and len(values) == width else ""
        raise ValueError(f"{what} must have {width} columns, but its shape is {values.shape}{hint}")
    return Table(values if compact else values.astype(float, copy=False), names, what)


def read_rows(data: Data, what: str, width: int | None = None, names: Names = None, *, compact: bool = False) -> Table:
    """Read a matrix. If the width is known, a single row may stand alone."""
    table = read_table(data, what, width, names, compact=compact)
    if width is not None and table.values.ndim == 1:
        return table._replace(values=table.values[None])
    if table.values.ndim != 2 or not table.values.shape[1]:
        raise ValueError(f"{what} must have the shape (rows, columns), not {table.values.shape}")
    return table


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
        return as_numbers(data.to_numpy(), what, None, 0 if names is None else None), None
    found, columns = named_parts(data)
    if found is None:
        nested = isinstance(data, Sequence) or (type(data) is np.ndarray and data.dtype == object and data.ndim)
        if nested and not isinstance(data, str | bytes | memoryview) and len(data):
            return _stack_rows(data, what, names)
        return as_numbers(data, what, None), None
    if len(set(found)) < len(found):
        raise ValueError(f"{what}: the column name {max(found, key=found.count)!r} is used twice")
    if set(map(type, columns)) <= _USUAL:
        return np.array(columns, dtype=float), found
    if not is_pandas(data):
        columns = aligned(columns, [label(found, j) for j in range(len(found))], what)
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
        return as_numbers(rows, what, None), None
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


def as_numbers(data: Any, what: str, names: Names, column: int | None = None) -> NDArray[Any]:
    """An array of real numbers, with NaN for what is missing or masked. Labels are not looked at."""
    if isinstance(data, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, data))):
        data = [as_numbers(item, what, names, column) for item in data]
    return _converted(data, what, names, column)


def _converted(data: Any, what: str, names: Names, column: int | None) -> NDArray[Any]:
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
                raise ValueError(f"{what}: {place} holds {kind} ({shown!r}), and must be numeric")
        values = cells.astype(float).reshape(values.shape)
    return values if mask is None else np.where(mask, np.nan, values)
