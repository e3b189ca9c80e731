"""Data on the copula scale that are known only to lie in intervals: ties, counts and missing values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Floats, frozen
from .containers import in_row_order
from .named import Names, label
from .settings import read_names
from .summary import Summary
from .tables import Data, Table, read_table, read_weights
from .values import Shown, assembled

_SHOWN_COLUMNS = 50


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Intervals(Shown, kind="Intervals"):
    """Data on the copula scale, in which each entry is an interval of probability.

    A value x of a variable with the distribution function F lies between F(x-) and F(x). An interval with equal ends
    is a point, and [0, 1] is a missing value. Every ``fit``, ``logpdf``, ``loglik``, ``aic``, ``bic`` and
    ``rosenblatt`` takes Intervals in place of an array. ``u[rows]`` and ``u[rows, columns]`` select as numpy does, and
    ``u[["a", "b"]]`` selects columns by name.

    Parameters
    ----------
    low, high : array_like or frame of shape (rows, columns)
        The ends, from 0 to 1. A point must lie strictly between 0 and 1. Named columns are matched by name.
    names : sequence of str, optional
        The names of the columns. The default is those of `low` or `high`, if either has any.

    See Also
    --------
    pseudo_intervals : Intervals from raw data, by their ranks.

    Examples
    --------
    >>> from scipy import stats
    >>> counts, margin = np.array([[0, 2], [1, 1], [3, 4]]), stats.poisson(2)
    >>> u = vf.Intervals(margin.cdf(counts - 1), margin.cdf(counts))
    >>> vf.PairCopula("clayton", [2.0]).logpdf(u).round(3)
    array([-2.113,  0.625,  0.559])
    """

    low: Floats
    high: Floats
    names: Names

    def __init__(self, low: Data, high: Data, names: Sequence[str] | None = None) -> None:
        lower = _table(low, "low")
        width = lower.values.shape[-1]
        if names is not None:
            lower = _table(low, "low", read_names(names, width))
        upper = _table(in_row_order(high, low, "high", "low"), "high", lower.names)
        if upper.values.shape != lower.values.shape:
            raise ValueError(f"low has the shape {lower.values.shape}, but high has {upper.values.shape}")
        lower = lower._replace(names=upper.names)
        for end in (lower, upper):
            end.refuse(np.isnan(end.values), "has a missing value, NaN", "Give it the interval from 0 to 1")
            advice = "The ends are probabilities: convert raw data with vinefuse.pseudo_intervals"
            end.refuse((end.values < 0) | (end.values > 1), "lies outside [0, 1]", advice)
        lower.refuse(lower.values > upper.values, "is above high")
        advice = "A copula is not defined there: give the interval a width, or move the point inside (0, 1)"
        lower.refuse((upper.values == 0) | (lower.values == 1), "is a point at exactly 0 or 1", advice)
        self._set(low=frozen(lower.values), high=frozen(upper.values), names=upper.names)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `low` and of `high`."""
        return self.low.shape

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, key: Any) -> Intervals:
        if self.low.ndim == 1:
            return _known_intervals(np.atleast_1d(self.low[key]), np.atleast_1d(self.high[key]), None)
        rows, columns = key if isinstance(key, tuple) else (slice(None), key) if _is_text(key) else (key, slice(None))
        if _is_text(columns):
            wanted = [columns] if isinstance(columns, str) else list(columns)
            if absent := [name for name in wanted if name not in (self.names or ())]:
                raise KeyError(f"there is no column {absent[0]!r}: the columns are {self.names or 'unnamed'}")
            columns = [(self.names or ()).index(name) for name in wanted]
        kept = np.atleast_1d(np.arange(self.shape[1])[columns])
        names = tuple(self.names[j] for j in kept) if self.names else None
        return _known_intervals(np.atleast_2d(self.low[rows])[:, kept], np.atleast_2d(self.high[rows])[:, kept], names)

    def __array__(self, *args: Any, **kwargs: Any) -> Floats:
        raise TypeError("points are needed here, not Intervals. Their ends are the arrays .low and .high")

    def _summary(self) -> Summary:
        low, high = (end.reshape(len(end), -1 if end.size else 0) for end in (self.low, self.high))
        points, missing = (low == high).sum(axis=0), (high - low == 1).sum(axis=0)
        rows = [
            [self.names[j] if self.names else str(j), *map(str, (points[j], len(low) - points[j] - missing[j], lost))]
            for j, lost in enumerate(missing[:_SHOWN_COLUMNS])
        ]
        header = ["column", "points", "intervals", "missing"]
        return Summary(f"Intervals of {len(low)} rows", header, rows, len(missing) - len(rows))


def _is_text(key: Any) -> bool:
    return isinstance(key, str) or (isinstance(key, list) and bool(key) and isinstance(key[0], str))


def _known_intervals(low: Floats, high: Floats, names: Names) -> Intervals:
    return assembled(Intervals, low=frozen(low), high=frozen(high), names=names)


def _table(data: Data, what: str, names: Names = None) -> Table:
    table = read_table(data, what, names=names)
    if table.values.ndim not in (1, 2) or not table.values.shape[-1]:
        raise ValueError(f"{what} must be a column or a (rows, columns) table, but its shape is {table.values.shape}")
    return table


def rank_intervals(column: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """The ends that `pseudo_intervals` gives one column, which must have a value with weight."""
    known = ~np.isnan(column)
    _, distinct = np.unique(column[known], return_inverse=True)  # for each known row, the number of its value

    # The weight at each distinct value, up to it, and below it.
    counts = np.bincount(distinct, None if weights is None else weights[known])
    through = counts.cumsum()
    below = np.append(0, through[:-1])
    total = through[-1]

    # A value that occurs at most once is a point, at its rank / (n + 1). Ties share an interval.
    rows_with_weight = counts if weights is None else np.bincount(distinct, weights[known] > 0)
    untied = (rows_with_weight <= 1) & (counts <= 1)
    point = (below + (counts + 1) / 2) / (total + 1)
    low = np.zeros(len(column))
    high = np.ones(len(column))
    low[known] = np.where(untied, point, below / total)[distinct]
    high[known] = np.where(untied, point, through / total)[distinct]
    return low, high


def pseudo_intervals(x: Data, weights: ArrayLike | None = None) -> Intervals:
    """Put raw data with ties or missing values on the copula scale.

    Each column is ranked among its n known values. A value that occurs once is the point rank / (n + 1), as in
    `pseudo_obs`. Equal values share the interval between the shares of values below them and up to them. A missing
    value is the interval [0, 1].

    Parameters
    ----------
    x : array_like or frame of shape (rows, columns)
        Raw values, with NaN for those that are missing. Column names are kept.
    weights : array_like of shape (rows,), optional
        How often each row occurs. The default is once.

    Returns
    -------
    Intervals
        Of the shape of `x`.

    Examples
    --------
    >>> u = vf.pseudo_intervals({"rain": [0, 0, 0, 2.5], "wind": [3.0, np.nan, 1.0, 7.0]})
    >>> u
    Intervals of 4 rows
    column  points  intervals  missing
    rain    1       3          0
    wind    3       0          1
    >>> u.low[1], u.high[1]
    (array([0., 0.]), array([0.75, 1.  ]))
    """
    table = _table(x, "x").finite(missing=True)
    values = table.values.reshape(len(table.values), *(table.values.shape[1:] or [1]))
    counts = read_weights(weights, len(values), x)
    low, high = np.empty(values.shape), np.empty(values.shape)
    for j, column in enumerate(values.T):
        if np.isnan(column if counts is None else column[counts > 0]).all():
            raise ValueError(f"x: {label(table.names, j)} has no value: it is missing in every row. Drop it")
        low[:, j], high[:, j] = rank_intervals(column, counts)
    return _known_intervals(low.reshape(table.values.shape), high.reshape(table.values.shape), table.names)
