"""Data on the copula scale, from the door to the kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Floats
from .._numerics.folded import TINY, fold, is_one, is_zero, unfold
from .intervals import Intervals
from .messages import warn
from .tables import MIN_ROWS, Data, Names, Table, label, read_rows
from .weights import read_weights

Sample: TypeAlias = Data | Intervals
"""Rows on the copula scale."""

MAX_VARIABLES = 5000

_UNIFORM_GAP = 0.2  # a column is plainly not uniform if its distribution function is off by this, and beyond chance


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
    _check_columns(kept)
    return data


def read_sample(u: Data, width: int | None = None, names: Names = None) -> Table:
    """`read_training` for work that takes points only."""
    table = read_rows(u, "u", width, names)
    read_training(table.values, None, table.names)
    return table


def _check_columns(data: Observations) -> None:
    low = np.ascontiguousarray(unfold(data.low).T)
    high = low if data.high is data.low else np.ascontiguousarray(unfold(data.high).T)
    middle = low if high is low else (low + high) / 2
    order = np.argsort(middle, axis=1)
    ordered = np.take_along_axis(middle, order, axis=1)
    rises = ordered[:, 1:] > ordered[:, :-1]
    tied, uneven = [], []
    seen: dict[bytes, int] = {}
    for j in range(data.dim):
        name, points = label(data.names, j), low[j] == high[j]
        if points.all():
            ranks = np.empty(data.rows, np.int64)
            ranks[order[j]] = np.append(0, rises[j].cumsum())
            twin = seen.setdefault(min(ranks.tobytes(), (ranks[order[j, -1]] - ranks).tobytes()), j)
            if twin != j and rises[j].any():
                raise ValueError(
                    f"u: {name} is perfectly dependent on {label(data.names, twin)} (a duplicate, or a monotone "
                    "function of it), so the copula has no density. Drop one of them"
                )
        elif (is_zero(data.low[:, j]) & is_one(data.high[:, j])).all():
            raise ValueError(f"u: {name} has no value: it is missing or constant in every row. Drop it")
        if not rises[j].any():
            raise ValueError(f"u: {name} is constant, so it has no dependence to fit. Drop it")
        most = 1 if rises[j].all() or not points.any() else np.unique(middle[j, points], return_counts=True)[1].max()
        if most > max(data.rows / 5, 5):
            tied.append(f"{name} has heavy ties ({most} of {data.rows} rows share a value)")
        elif (gap := _gap_from_uniform(low[j], high[j], data.weights)) is not None:
            uneven.append(f"{name} is far from uniform (its distribution function is off by {gap:.2f})")
    if tied:
        warn(f"u: {_first_of(tied)}, which bias the fit. Give the raw data to pseudo_intervals, and fit its result")
    if uneven:
        advice = "Put the data on the copula scale with pseudo_obs, or with pseudo_intervals if they have ties"
        warn(f"u: {_first_of(uneven)}, which a fit mistakes for dependence. {advice}")


def _first_of(faults: Sequence[str]) -> str:
    return faults[0] + (f", like {len(faults) - 1} more column(s)" if len(faults) > 1 else "")


_LEVELS = np.linspace(0, 1, 21)[1:-1, None]


def _gap_from_uniform(low: Floats, high: Floats, weights: Floats | None) -> float | None:
    """The Kolmogorov distance on a grid, with each interval spread evenly, if it is large and beyond chance."""
    if weights is None and np.array_equal(low, high):
        below, rows = np.searchsorted(np.sort(low), _LEVELS[:, 0]) / len(low), float(len(low))
    else:
        weights = np.ones(len(low)) if weights is None else weights / weights.max()
        below = np.array([(np.clip((t - low) / np.maximum(high - low, TINY), 0, 1) * weights).sum() for t in _LEVELS])
        below, rows = below / weights.sum(), weights.sum() ** 2 / (weights**2).sum()
    gap = float(np.abs(below - _LEVELS[:, 0]).max())
    return gap if gap > max(_UNIFORM_GAP, 3 / math.sqrt(rows)) else None
