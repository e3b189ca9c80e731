"""Checks on the data that `containers` has unwrapped. Each gives a clean array, or names the column and the cause."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._numerics.arrays import Booleans, Floats
from .containers import UnwrappedTable, as_numbers, in_row_order, unwrap_table
from .named import Names, label


class Frame(Protocol):
    """A table with labelled columns, such as a pandas or polars frame."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, column: Any, /) -> Any: ...


Data: TypeAlias = ArrayLike | Frame | Mapping[Any, ArrayLike]
"""Rows of numbers: an array, a frame, a dict of columns, or a list of rows, which may carry names."""

MIN_ROWS = 10
"""The fewest rows that any fit takes."""


class Table(NamedTuple):
    """Numbers with variables along the last axis. `values` may be the caller's array: never write to it."""

    values: NDArray[Any]
    names: Names
    what: str

    def refuse(self, faulty: Booleans, cause: str, advice: str = "") -> None:
        """Raise about the first entry that is marked in `faulty`, which has the shape of the values."""
        if not faulty.any():
            return
        position = tuple(int(k) for k in np.unravel_index(faulty.argmax(), faulty.shape))
        *row, column = position
        place = ""
        if row:
            place = f" in row {row[0] if len(row) == 1 else tuple(row)}"
        message = f"{self.what}: {label(self.names, column)} {cause} ({self.values[position]:g}{place})"
        raise ValueError(f"{message}. {advice}" if advice else message)

    def as_matrix(self, *, single_row: bool) -> Table:
        """Require the shape (rows, columns). With `single_row`, a vector becomes a matrix of one row."""
        if single_row and self.values.ndim == 1:
            return Table(self.values[None], self.names, self.what)
        if self.values.ndim != 2 or not self.values.shape[1]:
            raise ValueError(f"{self.what} must have the shape (rows, columns), not {self.values.shape}")
        return self

    def finite(self, *, missing: bool = False) -> Table:
        """Refuse infinite values, and also NaN unless `missing` values are allowed."""
        # The extremes show either, without an array of the table's size.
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
    if type(data) is not np.ndarray or data.dtype.kind not in "biuf":  # an array of numbers has nothing to unwrap
        values, names = unwrap_table(data, what, names)
    if width is not None and values.shape[-1:] != (width,):
        hint = ". Is it transposed?" if values.ndim == 2 and len(values) == width else ""
        raise ValueError(f"{what} must have {width} columns, but its shape is {values.shape}{hint}")
    return Table(values if compact else values.astype(float, copy=False), names, what)


def read_rows(data: Data, what: str, width: int | None = None, names: Names = None, *, compact: bool = False) -> Table:
    """Read a matrix. If the width is known, a single row may stand alone."""
    return read_table(data, what, width, names, compact=compact).as_matrix(single_row=width is not None)


def check_table(table: UnwrappedTable, width: int | None, *, compact: bool = False) -> Table:
    """As `read_table`, for values that are unwrapped already."""
    return read_table(table.values, table.what, width, table.names, compact=compact)


def read_weights(weights: Any, rows: int, data: Any = None) -> Floats | None:
    """Check one weight for each row. They are frequencies: a weight of 2 is the row given twice.

    A pandas Series is matched with the index of `data`, if that has one.
    """
    if weights is None:
        return None
    values = as_numbers(in_row_order(weights, data, "weights", "the data"), "weights").astype(float)
    if values.shape != (rows,):
        raise ValueError(f"weights must have one entry for each of the {rows} rows, but its shape is {values.shape}")
    for faulty, cause in ((~np.isfinite(values), "finite"), (values < 0, "zero or positive, never negative")):
        if faulty.any():
            raise ValueError(f"weights must be {cause} ({values[faulty.argmax()]:g} in row {faulty.argmax()})")
    if rows and not values.any():
        raise ValueError("weights are all zero, so no row is left")
    return values
