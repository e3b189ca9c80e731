"""The one place where users' data becomes a clean array, or an error that names the column and the cause."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._numerics.arrays import Booleans


class Frame(Protocol):
    """A table with labelled columns, such as a pandas or polars frame."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, column: Any, /) -> Any: ...


Data: TypeAlias = ArrayLike | Frame | Mapping[Any, ArrayLike]
"""Rows of numbers: an array or nested lists, a frame, or a dict of columns."""
Names: TypeAlias = tuple[str, ...] | None

MIN_ROWS = 10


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
    if _is_series(data) and not _names_variables(data.index, names):
        data = data.to_numpy()
    found, columns = named_parts(data, what)
    if found and len(set(found)) < len(found):
        raise ValueError(f"{what}: the column name {max(found, key=found.count)!r} is used twice")
    if columns:
        parts = [as_numbers(x, what, found, j) for j, x in enumerate(columns)]
        if len({x.shape for x in parts}) > 1:
            raise ValueError(f"{what}: the columns differ in length")
        values = np.stack(parts, axis=-1)
    else:
        values = as_numbers(data, what, found)
    if names and found and found != names:
        if set(found) != set(names):
            absent, extra = [n for n in names if n not in found], [n for n in found if n not in names]
            raise ValueError(f"{what} has different columns: missing {absent}, unexpected {extra}")
        values, found = values[..., [found.index(name) for name in names]], names
    if width is not None and values.shape[-1:] != (width,):
        hint = ". Is it transposed?" if values.ndim == 2 and len(values) == width else ""
        raise ValueError(f"{what} must have {width} columns, but its shape is {values.shape}{hint}")
    return Table(values if compact else values.astype(float, copy=False), found or names, what)


def read_rows(data: Data, what: str, width: int | None = None, names: Names = None, *, compact: bool = False) -> Table:
    """Read a matrix. If the width is known, a single row may stand alone."""
    table = read_table(data, what, width, names, compact=compact)
    if width is not None and table.values.ndim == 1:
        return table._replace(values=table.values[None])
    if table.values.ndim != 2 or not table.values.shape[1]:
        raise ValueError(f"{what} must have the shape (rows, columns), not {table.values.shape}")
    return table


def _is_series(data: Any) -> bool:
    return hasattr(data, "iloc") and data.ndim == 1


def _names_variables(index: Any, names: Names) -> bool:
    """Whether a Series with this index is a row to match by name."""
    return names is not None and (index.inferred_type == "string" or not set(names).isdisjoint(map(str, index)))


def named_parts(data: Any, what: str) -> tuple[Names, Sequence[Any]]:
    """The labels as text, if the data have any, and what they label: columns, or the entries of a pandas Series."""
    if hasattr(type(data), "collect"):
        raise ValueError(f"{what} is a lazy frame: call its collect() first")
    if _is_series(data):
        return tuple(map(str, data.index)) or None, list(data)
    if isinstance(data, np.ndarray):
        keys = list(data.dtype.names or ())
    else:
        keys = list(data if isinstance(data, Mapping) else getattr(data, "columns", ()))
    columns = [data.iloc[:, j] if hasattr(data, "iloc") else data[key] for j, key in enumerate(keys)]
    return tuple(map(str, keys)) or None, columns


def as_numbers(data: Any, what: str, names: Names, column: int | None = None) -> NDArray[Any]:
    try:
        values = np.asarray(data)
    except ValueError:
        raise ValueError(f"{what}: the rows differ in length") from None
    if values.dtype.kind not in "biuf":
        cells = np.array(data if isinstance(data, list | tuple) else values, dtype=object, ndmin=1)
        for index, cell in np.ndenumerate(cells):
            if cell is None or type(cell).__name__ == "NAType":
                cells[index] = np.nan
            elif values.dtype.kind in "mM" or not isinstance(cell, Real | Decimal | np.bool_):
                place = label(names, index[-1] if column is None else column)
                kind = "text" if isinstance(cell, str | bytes) else "values that are not real numbers"
                shown = values[index] if values.dtype.kind in "mM" else cell
                raise ValueError(f"{what}: {place} holds {kind} ({shown!r}), and must be numeric")
        values = cells.astype(float).reshape(values.shape)
    return np.where(np.ma.getmaskarray(data), np.nan, values) if np.ma.isMaskedArray(data) else values
