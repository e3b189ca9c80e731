"""One variable given all the others: its distribution in each row, from a density that is known up to a factor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._core.containers import Names, named_parts
from .._core.messages import warn
from .._core.settings import numbers
from .._core.tables import Data, Table, read_rows, read_table
from .._numerics.arrays import Floats, Integers
from .._numerics.chebyshev_panels import Accumulated, Panels
from .._numerics.folded import TINY, fold, from_normal_score, is_upper, tail, to_normal_score
from .._numerics.threads import each

_ROWS_PER_TASK = 256  # their panels stay within some megabytes
_TOLERANCE = 1e-8  # near what rounding leaves of a density that many edges make
_ACCEPTED_ERROR = 1e-4  # less shows in no printed result

LogDensity: TypeAlias = Callable[[Integers, Floats], Floats]
"""(numbers of rows, a folded value of the variable for each) -> the log-density there."""


class Laws:
    """A distribution on the copula scale for each of some rows. All probabilities are folded."""

    def __init__(self, log_density: LogDensity, cuts: Floats, least: Floats, tol: float) -> None:
        def on_scores(owners: Integers, z: Floats) -> Floats:
            return log_density(owners.repeat(z.shape[1]), from_normal_score(z).ravel()).reshape(z.shape) - z * z / 2

        panels = Panels.fitted(on_scores, cuts, least, tol)
        self._lower, self._upper = Accumulated(panels), Accumulated(panels.mirrored())
        self.log_masses = panels.log_scales + np.log(self._lower.masses / np.sqrt(2 * np.pi))
        """The log of each density's integral."""
        self.errors = np.bincount(panels.owners, panels.errors) / self._lower.masses

    @classmethod
    def for_cdf(cls, log_density: LogDensity, u: Floats, tol: float = _TOLERANCE) -> Laws:
        """Accurate on both sides of these values."""
        return cls(log_density, to_normal_score(u), np.ones(len(u)), tol)

    @classmethod
    def for_quantiles(cls, log_density: LogDensity, levels: Floats, tol: float = _TOLERANCE) -> Laws:
        """Accurate as far into the tails as each row of levels reaches."""
        return cls(log_density, np.full(len(levels), np.inf), tail(levels).min(axis=1, initial=0.5), tol)

    def sides(self, u: Floats) -> Floats:
        """The plain probabilities below and above each value, with shape (2, rows)."""
        z = to_normal_score(u)
        return np.maximum([self._lower.shares(z), self._upper.shares(-z[::-1])[::-1]], TINY)

    def cdf(self, u: Floats) -> Floats:
        return fold(*self.sides(u))

    def quantiles(self, levels: Floats) -> Floats:
        """`levels` has the shape (rows, k)."""
        scores = np.empty(levels.shape)
        for k, level in enumerate(levels.T):
            upper = -self._upper.places(tail(level)[::-1])[::-1]
            scores[:, k] = np.where(is_upper(level), upper, self._lower.places(tail(level)))
        return from_normal_score(scores)


def row_by_row(task: Callable[[slice], tuple[Floats, Floats]], shape: tuple[int, ...], workers: int | None) -> Floats:
    """The results of a task for all rows. It also returns the errors of its `Laws`, and a large one gets a warning."""
    result, errors = np.empty(shape), np.zeros(shape[0])

    def run(start: int) -> None:
        rows = slice(start, start + _ROWS_PER_TASK)
        result[rows], errors[rows] = task(rows)

    each(run, range(0, shape[0], _ROWS_PER_TASK), workers)
    if errors.max(initial=0) > _ACCEPTED_ERROR:
        warn(f"the conditional distribution in row {errors.argmax()} is rough, and good to {errors.max():.0e} only")
    return result


def read_predictors(data: Data, what: str, variable: int, dim: int, names: Names) -> Table:
    """Rows with 1/2 for the variable itself, whose column may hold anything or be left out."""
    _, found, _ = table = read_table(data, what)
    found = found or named_parts(data)[0] if table.values.ndim == 1 else found
    left_out = names[variable] not in found if names and found else table.values.shape[-1:] == (dim - 1,)
    if left_out:
        others = names and names[:variable] + names[variable + 1 :]
        values = np.insert(read_rows(data, what, dim - 1, others).values, variable, 0.5, axis=1)
    else:
        values = np.where(np.arange(dim) == variable, 0.5, read_rows(data, what, dim, names).values)
    return Table(values, names, what)


def at_levels(quantiles: Callable[[Floats], Floats], q: Any, rows: int) -> Floats:
    """Quantiles at a user's levels: one, a list of them, or a list for each row. The function takes a folded matrix."""
    levels = numbers(q, "q")
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must lie strictly between 0 and 1, but holds {levels[~((levels > 0) & (levels < 1))][0]}")
    if levels.ndim > 2 or (levels.ndim == 2 and len(levels) != rows):
        raise ValueError(f"q must be a number, a list, or an array of shape ({rows}, k), not of shape {levels.shape}")
    levels = np.broadcast_to(levels, (rows, *levels.shape[-1:]))
    return quantiles(fold(levels if levels.ndim == 2 else levels[:, None])).reshape(levels.shape)
