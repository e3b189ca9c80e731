"""One variable of a fit, with what the measures of dependence need from it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._core.lazy import lazy
from .._core.observations import Observations
from .._numerics.arrays import Booleans, Floats
from .._numerics.compiler.kernels import padded
from .._numerics.folded import sort_key, unfold
from .._numerics.kendall import Ranking, kendall_tau, ranking
from .._numerics.spans import SIZE, are_whole, points_within, spans_between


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
