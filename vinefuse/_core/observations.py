"""Data on the copula scale, from the door to the kernels, and what its columns must be like for a fit."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Floats, Integers
from .._numerics.folded import TINY, fold, unfold
from .._numerics.spans import SIZE, points_within, spans_between
from .containers import joined
from .intervals import Intervals
from .messages import warn
from .named import Names, label
from .recordings import Recordings, read_time_series
from .tables import MIN_ROWS, Data, Table, read_rows, read_weights

Sample: TypeAlias = Data | Intervals
"""Rows on the copula scale."""

MAX_VARIABLES = 5000

_UNIFORM_GAP = 0.2  # a column is plainly not uniform if its distribution function is off by this, and beyond chance
_NARROW = 0.1  # such an interval hides under 1% of the variance of a uniform variable
_DECILES = np.linspace(0, 1, 11)[1:-1]  # enough points to see a gap as large as that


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

    def narrowed(self) -> Observations:
        """With midpoints in the columns whose intervals are all so narrow that they hardly matter to a fit."""
        if self.high is self.low:
            return self
        spans = spans_between(self.low, self.high)
        narrow, middles = spans[SIZE].max(axis=0) < _NARROW, points_within(spans)
        low = np.where(narrow, middles, self.low)
        return replace(self, low=low, high=low if narrow.all() else np.where(narrow, middles, self.high))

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


def read_series(
    u: Any, width: int | None = None, names: Names = None, weights: Any = None, what: str = "u"
) -> tuple[Observations, Integers, Callable[[Floats], Any]]:
    """Read one recording or several: their rows, their lengths, and `Recordings.as_given`."""
    parts = list(u) if isinstance(u, list | tuple) else [u]
    if not any(isinstance(part, Intervals) for part in parts):
        found = read_time_series(u, what, width, names)
        table = found.table.on_copula_scale()
        counts = read_weights(joined(weights), len(table.values), None if found.several else u)
        return Observations.of_points(table.values, table.names, counts), found.lengths, found.as_given

    each = []
    for part in parts:
        if isinstance(part, Intervals) and part.low.ndim == 1:  # a recording of one variable
            part = Intervals(part.low[:, None], part.high[:, None])
        data = read_observations(part, width, names)
        each.append(data)
        width = data.dim
        names = data.names
    low = np.vstack([data.low for data in each])
    high = np.vstack([data.high for data in each])
    lengths = np.array([data.rows for data in each])
    found = Recordings(Table(low, names, what), lengths, several=parts[0] is not u)
    return Observations(low, high, read_weights(joined(weights), len(low)), names), lengths, found.as_given


def read_training(
    u: Sample, width: int | None = None, names: Names = None, weights: ArrayLike | None = None, *, wide: bool = False
) -> Observations:
    """Read data for a public fit, with `check_training`."""
    return check_training(read_observations(u, width, names, weights), wide=wide)


def check_training(data: Observations, *, wide: bool, fewest: int = 2) -> Observations:
    """Refuse what no copula density can describe, and warn of what would bias a fit.

    With `wide`, there may be more columns than rows. `fewest` is the least number of columns.
    """
    check_size("u", data.rows, data.total, data.dim, wide)
    if data.dim < fewest:
        raise ValueError(f"u has {data.dim} column(s), and a copula takes from 2 to {MAX_VARIABLES} variables")
    kept = data.weighty()
    if max(kept.rows, kept.total) < MIN_ROWS:
        counted = "rows" if kept.rows == data.rows else "rows whose weights are not zero"
        raise ValueError(f"u has {kept.rows} {counted}, and a fit needs at least {MIN_ROWS}")
    low = unfold(kept.low)
    check_columns(low, low if kept.high is kept.low else unfold(kept.high), kept.weights, kept.names)
    return data


def check_size(what: str, rows: int, total: float, dim: int, wide: bool) -> None:
    """Refuse too many columns for a fit to these rows, whose weights sum to `total`. `wide` is for a truncated vine."""
    if dim > max(rows, total) and not (wide and max(rows, total) >= MIN_ROWS):
        raise ValueError(
            f"{what} has more columns ({dim}) than rows ({rows}), too few to fit. Is it transposed? Each row is "
            "one observation and each column one variable. If it is not, only a vine with truncation= can be fitted"
        )
    if dim > MAX_VARIABLES:
        raise ValueError(f"{what} has {dim} column(s), and a copula takes from 2 to {MAX_VARIABLES} variables")


def read_sample(u: Data, width: int | None = None, names: Names = None) -> Table:
    """`read_training` for work that takes points only."""
    table = read_rows(u, "u", width, names)
    read_training(table.values, None, table.names)
    return table


def check_columns(low: Floats, high: Floats, weights: Floats | None, names: Names) -> None:
    """Refuse what no copula density can describe, and warn of what would bias a fit.

    `low` and `high` are the ends of each entry as plain probabilities, of the shape (rows, columns).
    """
    midpoints = np.ascontiguousarray((low if high is low else (low + high) / 2).T)  # (columns, rows)
    ordered = np.sort(midpoints, axis=1)
    continuous = np.ones(len(midpoints), bool) if high is low else (low == high).all(axis=0)

    for j in np.flatnonzero(ordered[:, 0] == ordered[:, -1]).tolist():
        if (high[:, j] - low[:, j] == 1).all():
            raise ValueError(f"u: {label(names, j)} has no value: it is missing or constant in every row. Drop it")
        raise ValueError(f"u: {label(names, j)} is constant, so it has no dependence to fit. Drop it")
    refuse_twins("u", midpoints, np.flatnonzero(continuous).tolist(), names)

    tied = _heavy_ties(low, high, ordered, names)
    if tied:
        advice = "Give the raw data to pseudo_intervals, and fit its result"
        warn(f"u: {_first_of(list(tied.values()))}, which bias the fit. {advice}")

    # The Kolmogorov distance of each column from the uniform distribution. By chance it is about 1 / sqrt(n).
    rows = len(low)
    if weights is None and continuous.all():
        distances = np.abs(ordered - (np.arange(rows) + 0.5) / rows).max(axis=1)
        effective_size = float(rows)
    else:
        scaled_weights = np.ones(rows) if weights is None else weights / weights.max()
        distances, effective_size = _distances_from_uniform(low, high, scaled_weights)
    limit = max(_UNIFORM_GAP, 3 / math.sqrt(effective_size))
    uneven = [
        f"{label(names, j)} is far from uniform (its distribution function is off by {distances[j]:.2f})"
        for j in np.flatnonzero(distances > limit).tolist()
        if j not in tied
    ]
    if uneven:
        advice = "Put the data on the copula scale with pseudo_obs, or with pseudo_intervals if they have ties"
        warn(f"u: {_first_of(uneven)}, which a fit mistakes for dependence. {advice}")


def _heavy_ties(low: Floats, high: Floats, ordered: Floats, names: Names) -> dict[int, str]:
    """A description of each column in which over a fifth of the rows, and over five, are the same point.

    `ordered` has each column's sorted midpoints in a row. It shows cheaply which columns are worth counting.
    """
    rows = len(low)
    most = max(rows // 5, 5)
    suspects = (ordered[:, most:] == ordered[:, :-most]).any(axis=1)
    tied = {}
    for j in np.flatnonzero(suspects).tolist():
        points = low[low[:, j] == high[:, j], j]
        count = np.unique(points, return_counts=True)[1].max(initial=0)
        if count > most:
            tied[j] = f"{label(names, j)} has heavy ties ({count} of {rows} rows share a value)"
    return tied


def refuse_twins(what: str, columns: Floats, among: Sequence[int], names: Names) -> None:
    """Refuse two variables whose ranks are the same or reversed. `columns` has the shape (variables, rows)."""
    # Only those whose extremes lie in the same rows need their ranks compared.
    extremes = [frozenset(two) for two in zip(columns.argmin(1).tolist(), columns.argmax(1).tolist(), strict=True)]
    sharing = Counter(extremes)
    first_with: dict[bytes, int] = {}
    for j in among:
        if sharing[extremes[j]] == 1:
            continue
        ranks = np.unique(columns[j], return_inverse=True)[1]
        either_direction = min(ranks.tobytes(), (ranks.max() - ranks).tobytes())
        twin = first_with.setdefault(either_direction, j)
        if twin != j:
            raise ValueError(
                f"{what}: {label(names, j)} is perfectly dependent on {label(names, twin)} (a duplicate, or a monotone "
                "function of it), so the copula has no density. Drop one of them"
            )


def _distances_from_uniform(low: Floats, high: Floats, weights: Floats) -> tuple[Floats, float]:
    """Each column's largest distance from uniform at the deciles, and Kish's effective sample size.

    An interval counts as a uniform distribution between its ends.
    """
    slope = 1 / np.maximum(high - low, TINY)
    distances = np.zeros(low.shape[1])
    for decile in _DECILES:
        share_below = np.einsum("n,nj->j", weights, np.clip((decile - low) * slope, 0, 1)) / weights.sum()
        distances = np.maximum(distances, np.abs(share_below - decile))
    return distances, weights.sum() ** 2 / (weights**2).sum()


def _first_of(faults: Sequence[str]) -> str:
    return faults[0] + (f", like {len(faults) - 1} more column(s)" if len(faults) > 1 else "")
