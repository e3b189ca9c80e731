"""The variables of a fit, alone and in twos, with what the measures of dependence need from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._core.observations import Observations
from .._core.values import lazy
from .._numerics.arrays import Booleans, Floats, Integers
from .._numerics.compiler.kernels import padded
from .._numerics.folded import sort_key, to_normal_score, unfold
from .._numerics.kendall import Ranking, kendall_tau, ranking
from .._numerics.spans import HIGH, LOW, SIZE, are_whole, as_spans, points_within, spans_between

_ROWS_TO_CONDENSE = 2000  # with fewer, most cells would hold one row
_CELL = 1.7  # in normal scores, for one independent row. The error of a cell grows with the fourth power of its side
_WIDTHS = np.array([0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 0.999])  # between which intervals count as alike


@dataclass(eq=False)
class Variable:
    """An interval is ranked by its midpoint, which is the mean of the uniform variable that it hides."""

    values: Floats
    """A padded column of folded points, or of spans with the shape (3, length)."""
    rows: int

    @classmethod
    def of(cls, data: Observations, column: int) -> Variable:
        """As points if the column has nothing else, and otherwise as spans."""
        low = padded(data.low[:, column])
        if data.high is data.low:
            return cls(low, data.rows)
        spans = spans_between(low, padded(data.high[:, column]))
        return cls(spans if spans[SIZE].any() else low, data.rows)

    def _folded(self) -> Floats:
        return self.values[: self.rows] if self.values.ndim == 1 else points_within(self.values[:, : self.rows])

    @lazy
    def midpoints(self) -> Floats:
        """As plain probabilities."""
        return unfold(self._folded())

    @lazy
    def ranking(self) -> Ranking:
        return ranking(sort_key(self._folded()))

    def ranked(self) -> Variable:
        """Itself, with `ranking` computed on this thread."""
        _ = self.ranking
        return self

    @lazy
    def known(self) -> Booleans | None:
        """The rows in which it is not missing, if there are others."""
        if self.values.ndim == 1:
            return None
        missing = are_whole(self.values[:, : self.rows])
        return ~missing if missing.any() else None

    def shared_weights(self, other: Variable, weights: Floats | None) -> Floats | None:
        """The weights, with 0 where either variable is missing."""
        for known in (self.known, other.known):
            if known is not None:
                weights = known * (1.0 if weights is None else weights)
        return weights

    def tau(self, other: Variable, weights: Floats | None) -> float:
        return kendall_tau(self.ranking, other.ranking, self.shared_weights(other, weights))


def tau_statistic(tau: float, rows: float) -> float:
    """Kendall's tau of continuous variables over its standard error under independence."""
    return tau * math.sqrt(9 * rows * max(rows - 1, 0) / (2 * (2 * rows + 5)))


class Distinct(NamedTuple):
    """The different rows of a sample."""

    first: Floats
    second: Floats
    weights: Floats
    position: Integers
    """Of each of the sample's rows, padding included, among these."""


@dataclass(frozen=True, eq=False)
class PairSample:
    """Each variable is a padded column of folded points, or of spans with the shape (3, length)."""

    first: Floats
    second: Floats
    weights: Floats
    """0 in the padding."""
    rows: int
    total: float
    """The sum of the weights."""
    tau: float
    """Kendall's tau."""

    @classmethod
    def of_points(cls, first: Floats, second: Floats, rows: int, tau: float) -> PairSample:
        return cls(first, second, unit_weights(rows), rows, rows, tau)

    @classmethod
    def of(cls, data: Observations) -> PairSample:
        """From the first two columns."""
        first, second = (Variable.of(data, j) for j in range(2))
        tau = first.tau(second, data.weights)
        return cls(first.values, second.values, padded_weights(data), data.rows, data.total, tau)

    @property
    def has_intervals(self) -> bool:
        return self.first.ndim == 2 or self.second.ndim == 2

    @property
    def low(self) -> tuple[Floats, Floats]:
        return _end(self.first, LOW), _end(self.second, LOW)

    @property
    def high(self) -> tuple[Floats, Floats]:
        """For a variable whose entries are all points, the very array that `low` holds."""
        return _end(self.first, HIGH), _end(self.second, HIGH)

    @property
    def spans(self) -> tuple[Floats, Floats]:
        return as_spans(self.first), as_spans(self.second)

    @property
    def midpoints(self) -> list[Floats]:
        """Of both variables, as plain probabilities."""
        return [Variable(x, self.rows).midpoints for x in (self.first, self.second)]

    @lazy
    def distinct(self) -> Distinct:
        if not self.has_intervals:
            points, position = distinct_columns(np.array([self.first, self.second]))
            return Distinct(as_spans(points[0]), as_spans(points[1]), np.bincount(position, self.weights), position)
        kept, position = distinct_columns(np.concatenate(self.spans))
        return Distinct(kept[:3], kept[3:], np.bincount(position, self.weights), position)

    @lazy
    def informative(self) -> Distinct:
        """The distinct rows that have weight, and in which neither variable is missing.

        Their `position` is their own among all distinct rows.
        """
        a, b, weights, _ = self.distinct
        rows = np.flatnonzero((weights > 0) & ~are_whole(a) & ~are_whole(b))
        return Distinct(a.take(rows, axis=1), b.take(rows, axis=1), weights[rows], rows)

    def condensed(self) -> PairSample:
        """One random row from each cell of a grid, with the weight of its cell, if that saves most rows.

        The log-likelihood keeps its expectation, and the variance of an estimate grows by about a tenth.
        """
        if self.rows < _ROWS_TO_CONDENSE:
            return self
        step = _CELL * max(self.total, self.rows) ** -0.25 * max(math.cos(math.pi / 2 * self.tau), 0.01) ** 0.75
        cells = np.zeros(self.rows)
        for spans in (x[:, : self.rows] for x in self.spans):
            places = np.round(to_normal_score(points_within(spans)) / step)
            places = (len(_WIDTHS) + 1) * (places - places.min()) + np.searchsorted(_WIDTHS, spans[SIZE])
            cells = cells * (places.max() + 1) + places
        order = cells.argsort(kind="stable")
        starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
        if len(starts) > self.rows / 2:
            return self
        weights, passed = np.add.reduceat(self.weights[order], starts), self.weights[order].cumsum()
        draws = np.append(0, passed)[starts] + weights * np.random.default_rng(0).random(len(starts))
        rows = order[np.searchsorted(passed, draws).clip(starts, np.append(starts[1:], self.rows) - 1)]
        rows = np.resize(rows, len(weights := padded(weights, 0.0)))
        first, second = self.first.take(rows, axis=-1), self.second.take(rows, axis=-1)
        return PairSample(first, second, weights, len(starts), self.total, self.tau)

    def centred_midpoints(self) -> tuple[Floats, Floats, Floats]:
        """Of the `informative` rows, with their weights. Under independence they are uncorrelated, with mean 0."""
        a, b, weights, _ = self.informative
        return unfold(points_within(a)) - 0.5, unfold(points_within(b)) - 0.5, weights

    def independence_statistic(self) -> float:
        """Standard normal under independence. Ties change the variance of tau, so intervals use their midpoints."""
        if not self.has_intervals:
            return tau_statistic(self.tau, self.total)
        x, y, weights = self.centred_midpoints()
        variance = (weights * x * x).sum() * (weights * y * y).sum()
        return float((weights * x * y).sum()) * math.sqrt(weights.sum() / variance) if variance else 0.0


def distinct_columns(matrix: Floats) -> tuple[Floats, Integers]:
    """The distinct columns of a matrix, and each one's position among them. A sort by hash finds equal ones."""
    bits, hashes = matrix.view(np.uint64), np.zeros(matrix.shape[1], np.uint64)
    for row in bits:
        hashes = (hashes ^ (hashes >> np.uint64(29)) ^ row) * np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(hashes)
    ordered, new = bits.take(order, axis=1), np.ones(len(order), bool)
    new[1:] = (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)
    position = np.empty(len(order), np.int64)
    position[order] = new.cumsum() - 1
    return matrix.take(order[new], axis=1), position


def _end(column: Floats, end: int) -> Floats:
    return column[end] if column.ndim == 2 else column


def padded_weights(data: Observations) -> Floats:
    return unit_weights(data.rows) if data.weights is None else padded(data.weights, 0.0)


@lru_cache(maxsize=1)
def unit_weights(rows: int) -> Floats:
    return padded(np.ones(rows), 0.0)
