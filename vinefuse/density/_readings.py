"""Checks the arguments of `Distribution.fit` and `Mixture.fit`, and gathers them as one sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.containers import Names
from .._core.messages import warn
from .._core.observations import check_size, refuse_twins
from .._core.settings import numbers, one_or_each, some_or_each, variable_number
from .._core.tables import MIN_ROWS, Data, Table, label, read_rows, read_weights
from .._numerics.arrays import Booleans, Floats
from ..margins._base import Margin
from ..margins._known import KnownMargin
from ..margins._learnt import LearntMargin
from ..margins._support import Support, are_repeats, effective_sample_size, tally, warn_of_weighted_atoms


class Readings(NamedTuple):
    """A checked sample, and what is known of each column."""

    values: Floats
    """Shape (rows, dim). NaN is a missing value."""
    weights: Floats | None
    """Positive frequencies, or None if they are all 1."""
    names: Names
    columns: Sequence[Margin | Support]
    """For each column, its margin if that is known, and otherwise the support of the one to learn."""

    @property
    def total(self) -> float:
        """The sample size, which is the sum of the weights."""
        return len(self.values) if self.weights is None else float(self.weights.sum())

    @property
    def frequencies(self) -> Floats:
        """Shape (rows,): the weights, also where they are all 1."""
        return np.ones(len(self.values)) if self.weights is None else self.weights

    @property
    def continuous(self) -> Booleans:
        """Which columns have neither counts nor atoms."""
        return ~np.array([_has_atoms(column) for column in self.columns])

    def margins(self, *, normal: bool = False) -> tuple[Margin, ...]:
        """A margin for each column: the known one, or else one fitted now, which `normal` makes a normal one."""
        return tuple(
            LearntMargin.fit(x, self.weights, column, normal=normal) if isinstance(column, Support) else column
            for x, column in zip(self.values.T, self.columns, strict=True)
        )


def _has_atoms(column: Margin | Support) -> bool:
    if isinstance(column, Support):
        return bool(column.integer_valued or column.atoms)
    return column.has_atoms


def read_margin(margin: Any, what: str) -> Margin:
    """The margin for a user's argument, which messages call `what`."""
    return margin if isinstance(margin, Margin) else KnownMargin.of(margin, what)


def read_readings(x: Data, discrete: Any, margins: Any, bounds: Any, weights: Any, allow_wide: bool) -> Readings:
    """Check the arguments of a fit, within the limits of a vine's. `allow_wide` allows more columns than rows."""
    # The table and its weights.
    table = read_rows(x, "x").finite(missing=True)
    rows, dim = table.values.shape
    names = table.names
    if rows < MIN_ROWS:
        raise ValueError(f"x has {rows} rows, and a fit needs at least {MIN_ROWS}")
    frequencies = read_weights(weights, rows, x)
    check_size("x", rows, rows if frequencies is None else frequencies.sum(), dim, allow_wide)
    if frequencies is not None:
        _warn_of_small_sample(frequencies)
        # A row without weight is as if it were not there, but keeps its number in messages.
        table = table._replace(values=np.where(frequencies[:, None] > 0, table.values, np.nan))

    # What the user says of each column, checked against its values.
    known = some_or_each(margins, "margins", dim, names, read_margin)
    if _is_pair(bounds) and all(end is None or np.isscalar(end) for end in bounds):
        bounds = [bounds] * dim
    limits = some_or_each(bounds, "bounds", dim, names, _read_bounds)
    integer_valued = _read_discrete(discrete, dim, names)
    columns = [_read_column(table, j, frequencies, known[j], integer_valued[j], limits[j]) for j in range(dim)]

    # Drop the rows without any value. Perfectly dependent continuous columns would have no joint density.
    kept = ~np.isnan(table.values).all(axis=1)
    sample = Readings(table.values[kept], None if frequencies is None else frequencies[kept], names, columns)
    complete = ~np.isnan(sample.values).any(axis=0)
    refuse_twins("x", sample.values.T, np.flatnonzero(sample.continuous & complete).tolist(), names)
    return sample


def _warn_of_small_sample(weights: Floats) -> None:
    """Warn if the weights' sum, or their effective sample size, is too small for a fit."""
    if weights.sum() < MIN_ROWS:
        warn(
            f"the weights sum to {weights.sum():.3g}, so the fit is as plain as one to so few rows. Weights are "
            "frequencies: scale them to sum to the effective sample size"
        )
    elif not are_repeats(weights) and effective_sample_size(weights) < MIN_ROWS / 2:
        warn("a few rows have nearly all the weight, so the margins rest on them. Use weights that are more even")


def _is_pair(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and len(value) == 2


def _read_bounds(value: Any, what: str) -> tuple[float, float]:
    """One column's bounds, with infinities in place of None."""
    if _is_pair(value):
        low, high = value
        low, high = numbers([-np.inf if low is None else low, np.inf if high is None else high], what)
        if low < high:
            return float(low), float(high)
    raise ValueError(f"{what} must be a pair (low, high) with low below high, and None for no bound, not {value!r}")


def _read_discrete(discrete: Any, dim: int, names: Names) -> Sequence[bool | None]:
    """For each column, whether it holds counts, or None to infer that.

    `discrete` is one flag for all, a flag for each, or the names or numbers of the columns that do.
    """
    if discrete is None or isinstance(discrete, bool):
        return [discrete] * dim
    keys = list(discrete) if np.iterable(discrete) and not isinstance(discrete, str) else [discrete]
    if len(keys) == dim and all(isinstance(key, bool | np.bool_) for key in keys):
        return one_or_each(discrete, "discrete", dim, names, lambda key, what: bool(key))
    chosen = {variable_number(key, "discrete", dim, names) for key in keys}
    return [j in chosen for j in range(dim)]


def _refuse_rows(table: Table, j: int, faulty: Booleans, cause: str) -> None:
    """Raise the table's error if column j has an observed value in any of the `faulty` rows."""
    faulty = faulty & ~np.isnan(table.values[:, j])
    if faulty.any():
        in_column = np.arange(table.values.shape[1]) == j
        table.refuse(faulty[:, None] & in_column, cause)


def _read_column(
    table: Table,
    j: int,
    weights: Floats | None,
    known: Margin | None,
    integer_valued: bool | None,
    limits: tuple[float, float] | None,
) -> Margin | Support:
    """Check column j against what the user says of it. Returns its known margin, or the support of one to learn."""
    x = table.values[:, j]
    name = label(table.names, j)
    values, _ = tally(x, weights)
    if not len(values):
        raise ValueError(f"x: {name} has no value: every entry is missing or has no weight. Drop it")
    if len(values) == 1:
        raise ValueError(f"x: {name} is constant ({values[0]:g}), so it has no distribution to fit. Drop it")
    if integer_valued:
        _refuse_rows(table, j, x != np.round(x), "is declared discrete, but holds a value that is not a whole number")
    if limits is not None:
        _refuse_rows(
            table, j, (x < limits[0]) | (x > limits[1]), f"lies outside its bounds, {limits[0]:g} and {limits[1]:g}"
        )

    if known is None:
        support = Support.of(x, weights, integer_valued, limits)
        warn_of_weighted_atoms(support, x, weights, name)
        return support

    if limits is not None or (integer_valued and not known.has_atoms):
        conflict = "is declared discrete" if limits is None else "has bounds"
        raise ValueError(f"{name} {conflict}, which does not go with its given margin, {known.describe()}")
    impossible = values[known.logpdf(values) == -np.inf]
    _refuse_rows(
        table, j, np.isin(x, impossible), f"holds a value that is impossible under its margin, {known.describe()}"
    )
    return known
