"""The rows that a distribution is fitted to, from the user's arguments to a checked value."""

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
    values: Floats
    """NaN is a missing value."""
    weights: Floats | None
    """Positive frequencies, or None if they are all 1."""
    names: Names
    columns: Sequence[Margin | Support]
    """For each, its margin if that is known, and otherwise the support of the one to learn."""

    @property
    def total(self) -> float:
        return len(self.values) if self.weights is None else float(self.weights.sum())

    @property
    def frequencies(self) -> Floats:
        return np.ones(len(self.values)) if self.weights is None else self.weights

    @property
    def continuous(self) -> Booleans:
        """Which columns have neither counts nor atoms."""
        return ~np.array(
            [bool(c.integer_valued or c.atoms) if isinstance(c, Support) else c.has_atoms for c in self.columns]
        )

    def margins(self, *, normal: bool = False) -> tuple[Margin, ...]:
        return tuple(
            LearntMargin.fit(x, self.weights, column, normal=normal) if isinstance(column, Support) else column
            for x, column in zip(self.values.T, self.columns, strict=True)
        )


def read_margin(margin: Any, what: str) -> Margin:
    return margin if isinstance(margin, Margin) else KnownMargin.of(margin, what)


def read_readings(x: Data, discrete: Any, margins: Any, bounds: Any, weights: Any, wide: bool) -> Readings:
    """Check the arguments of a fit, within the limits of a vine's. `wide` allows more columns than rows."""
    table = read_rows(x, "x").finite(missing=True)
    (rows, width), names = table.values.shape, table.names
    if rows < MIN_ROWS:
        raise ValueError(f"x has {rows} rows, and a fit needs at least {MIN_ROWS}")
    frequencies = read_weights(weights, rows, x)
    check_size("x", rows, rows if frequencies is None else frequencies.sum(), width, wide)
    if frequencies is not None and frequencies.sum() < MIN_ROWS:
        warn(
            f"the weights sum to {frequencies.sum():.3g}, so the fit is as plain as one to so few rows. Weights are "
            "frequencies: scale them to sum to the number of rows that they are worth"
        )
    elif frequencies is not None and not are_repeats(frequencies) and effective_sample_size(frequencies) < MIN_ROWS / 2:
        warn("a few rows have nearly all the weight, so the margins rest on them. Use weights that are more even")
    known = some_or_each(margins, "margins", width, names, read_margin)
    if isinstance(bounds, Sequence | np.ndarray) and len(bounds) == 2 and all(map(_is_end, bounds)):
        bounds = [bounds] * width
    limits = some_or_each(bounds, "bounds", width, names, _read_bounds)
    integer_valued = _read_discrete(discrete, width, names)
    if frequencies is not None:  # a row without weight is as if it were not there, but keeps its number in messages
        table = table._replace(values=np.where(frequencies[:, None] > 0, table.values, np.nan))
    columns = [_column(table, j, frequencies, known[j], integer_valued[j], limits[j]) for j in range(width)]
    kept = ~np.isnan(table.values).all(axis=1)
    sample = Readings(table.values[kept], None if frequencies is None else frequencies[kept], names, columns)
    refuse_twins(
        "x", sample.values.T, np.flatnonzero(sample.continuous & ~np.isnan(sample.values).any(axis=0)).tolist(), names
    )
    return sample


def _is_end(value: Any) -> bool:
    return value is None or np.isscalar(value)


def _read_bounds(value: Any, what: str) -> tuple[float, float]:
    if isinstance(value, Sequence | np.ndarray) and len(value) == 2:
        low, high = numbers(
            [side * np.inf if end is None else end for end, side in zip(value, (-1, 1), strict=True)], what
        )
        if low < high:
            return float(low), float(high)
    raise ValueError(f"{what} must be a pair (low, high) with low below high, and None for no bound, not {value!r}")


def _read_discrete(discrete: Any, width: int, names: Names) -> Sequence[bool | None]:
    if discrete is None or isinstance(discrete, bool):
        return [discrete] * width
    keys = list(discrete) if np.iterable(discrete) and not isinstance(discrete, str) else [discrete]
    if len(keys) == width and all(isinstance(key, bool | np.bool_) for key in keys):
        return one_or_each(discrete, "discrete", width, names, lambda key, what: bool(key))
    chosen = {variable_number(key, "discrete", width, names) for key in keys}
    return [j in chosen for j in range(width)]


def _column(
    table: Table,
    j: int,
    weights: Floats | None,
    known: Margin | None,
    integer_valued: bool | None,
    limits: tuple[float, float] | None,
) -> Margin | Support:
    x, name = table.values[:, j], label(table.names, j)
    values, seen = tally(x, weights)[0], ~np.isnan(x)

    def refuse(faulty: Any, cause: str) -> None:
        if (faulty & seen).any():
            table.refuse((faulty & seen)[:, None] & (np.arange(table.values.shape[1]) == j), cause)

    if not len(values):
        raise ValueError(f"x: {name} has no value: every entry is missing or has no weight. Drop it")
    if len(values) == 1:
        raise ValueError(f"x: {name} is constant ({values[0]:g}), so it has no distribution to fit. Drop it")
    if integer_valued:
        refuse(x != np.round(x), "is declared discrete, but holds a value that is not a whole number")
    if limits is not None:
        refuse((x < limits[0]) | (x > limits[1]), f"lies outside its bounds, {limits[0]:g} and {limits[1]:g}")
    if known is None:
        support = Support.of(x, weights, integer_valued, limits)
        warn_of_weighted_atoms(support, x, weights, name)
        return support
    if limits is not None or (integer_valued and not known.has_atoms):
        wish = "is declared discrete" if limits is None else "has bounds"
        raise ValueError(f"{name} {wish}, which does not go with its given margin, {known.describe()}")
    impossible = values[known.logpdf(values) == -np.inf]
    refuse(np.isin(x, impossible), f"holds a value that is impossible under its margin, {known.describe()}")
    return known
