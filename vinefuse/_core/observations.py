"""Data on the copula scale, from the door to the kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Floats
from .._numerics.folded import TINY, fold, unfold
from .columns import check_columns
from .intervals import Intervals
from .tables import MIN_ROWS, Data, Names, Table, read_rows, read_weights

Sample: TypeAlias = Data | Intervals
"""Rows on the copula scale."""

MAX_VARIABLES = 5000


@dataclass(frozen=True)
class Observations:
    """Rows that have been checked. Each entry is an interval of folded probabilities; a point has equal ends."""

    low: Floats
    high: Floats
    """`low` itself, if every entry is a point."""
    weights: Floats | None = None
    """How often each row occurs, or None for once."""
    names: Names = None

    @classmethod
    def of_points(cls, u: Floats, names: Names = None, weights: Floats | None = None) -> Observations:
        """From plain probabilities strictly between 0 and 1."""
        points = fold(np.asarray(u, float))
        return cls(points, points, weights, names)

    @classmethod
    def of_intervals(
        cls, low: Floats, high: Floats, names: Names = None, weights: Floats | None = None
    ) -> Observations:
        """From plain probabilities. What lies wholly below `TINY` becomes a point there."""
        if np.array_equal(low, high):
            return cls.of_points(low, names, weights)
        return cls(fold(np.where(high > TINY, low, TINY)), fold(np.maximum(high, TINY)), weights, names)

    @property
    def rows(self) -> int:
        return self.low.shape[0]

    @property
    def dim(self) -> int:
        return self.low.shape[1]

    @property
    def total(self) -> float:
        """The sum of the weights."""
        return self.rows if self.weights is None else float(self.weights.sum())

    @property
    def has_intervals(self) -> bool:
        return self.high is not self.low and bool(((self.low != self.high) | (self.low == 0)).any())

    def take(self, rows: Any) -> Observations:
        """The rows that a slice, a mask or numbers select."""
        return self._part(rows, None if self.weights is None else self.weights[rows], self.names)

    def select(self, columns: Sequence[int]) -> Observations:
        names = tuple(self.names[j] for j in columns) if self.names else None
        return self._part((slice(None), list(columns)), self.weights, names)

    def weighty(self) -> Observations:
        """Without the rows of weight 0, and without weights if the others are all 1."""
        if self.weights is None:
            return self
        kept = self if self.weights.all() else self.take(self.weights > 0)
        return replace(kept, weights=None) if np.all(kept.weights == 1) else kept

    def _part(self, key: Any, weights: Floats | None, names: Names) -> Observations:
        low = self.low[key]
        return Observations(low, low if self.high is self.low else self.high[key], weights, names)


def read_observations(
    u: Sample, width: int | None = None, names: Names = None, weights: ArrayLike | None = None
) -> Observations:
    """Read points or intervals. Named columns are put in the order of `names`."""
    if not isinstance(u, Intervals):
        table = read_rows(u, "u", width, names).on_copula_scale()
        return Observations.of_points(table.values, table.names, read_weights(weights, len(table.values), u))
    ends = [dict(zip(u.names, end.T, strict=True)) if u.names else end for end in (u.low, u.high)]
    low, high = (read_rows(end, "u", width, names) for end in ends)
    return Observations.of_intervals(low.values, high.values, low.names, read_weights(weights, len(low.values)))


def read_training(
    u: Sample, width: int | None = None, names: Names = None, weights: ArrayLike | None = None, *, wide: bool = False
) -> Observations:
    """Read data for a public fit: refuse what no copula density can describe, and warn of what would bias it.

    With `wide`, there may be more columns than rows.
    """
    data = read_observations(u, width, names, weights)
    rows = max(data.rows, data.total)
    if data.dim > rows and not (wide and rows >= MIN_ROWS):
        raise ValueError(
            f"u has more columns ({data.dim}) than rows ({data.rows}), too few to fit. Is it transposed? Each row is "
            "one observation and each column one variable. If it is not, only a vine with truncation= can be fitted"
        )
    if not 2 <= data.dim <= MAX_VARIABLES:
        raise ValueError(f"u has {data.dim} column(s), and a copula takes from 2 to {MAX_VARIABLES} variables")
    kept = data.weighty()
    if max(kept.rows, kept.total) < MIN_ROWS:
        counted = "rows" if kept.rows == data.rows else "rows whose weights are not zero"
        raise ValueError(f"u has {kept.rows} {counted}, and a fit needs at least {MIN_ROWS}")
    low = unfold(kept.low)
    check_columns(low, low if kept.high is kept.low else unfold(kept.high), kept.weights, kept.names)
    return data


def read_sample(u: Data, width: int | None = None, names: Names = None) -> Table:
    """`read_training` for work that takes points only."""
    table = read_rows(u, "u", width, names)
    read_training(table.values, None, table.names)
    return table
