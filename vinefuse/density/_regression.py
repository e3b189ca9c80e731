"""One variable of a distribution or a mixture given all the others, on the data's scale.

Each part has a law of the variable on its own copula scale. A count or an atom among the others is an interval there,
over which the density is integrated. The integral of that law's density, times the margins' densities of the others,
is the part's weight in the row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from .._core.observations import Observations
from .._core.tables import Table
from .._numerics.arrays import Floats, Integers, by_mask
from .._numerics.bisection import least_double
from .._numerics.folded import fold, sort_key, unfold, width
from ..joint._copula import JointCopula, engine_of
from ..joint._regression import Laws, LogDensity, row_by_row
from ..vine._edges import wiring_of
from ..vine._model import Vine
from ..vine._regression import Regression
from ._likelihood import Component, on_copula_scale, outranked

_TOLERANCE = 1e-6  # the rules for the intervals are no better, and each digit costs panels


class DataRegression:
    def __init__(self, parts: Sequence[Component], table: Table, variable: int) -> None:
        """The variable's own column is not looked at."""
        self.parts, self.variable = parts, variable
        others = np.arange(table.values.shape[1]) != variable
        x = np.where(others, table.values, np.nan)
        logs = np.array(
            [np.transpose([m.logpdf(z) for m, z in zip(p.margins, table.values.T, strict=True)]) for p in parts]
        )
        logs = np.where(others, np.where(outranked(parts, x), -np.inf, logs), 0.0)
        self._logs = logs.sum(axis=2) + np.log([part.weight for part in parts])[:, None]
        table.refuse(np.isneginf(logs).any(axis=0) & np.isneginf(self._logs).all(axis=0)[:, None], "is impossible")
        self._data = [on_copula_scale(part.margins, x)[1] for part in parts]
        for data in self._data:
            data.low[:, variable] = data.high[:, variable] = 0.5
        copula, data = parts[0].copula, self._data[0]
        self._points: Floats = np.zeros(len(x), bool)
        """The rows for which a single vine has a shorter way."""
        if len(parts) == 1 and isinstance(copula, Vine):
            self._points[:] = (width(data.low, data.high) <= 0).all(axis=1)
            self._vine = Regression(wiring_of(copula.dim, copula.edges), copula.dim, variable, None)

    def cdf(self, x: Floats) -> Floats:
        """Plain probabilities, for a value of the variable in each row."""
        u, result = self._levels(x), np.empty(len(x))
        if self._points.any():
            rows = self._data[0].low[self._points]
            rows[:, self.variable] = u[0][self._points]
            result[self._points] = self._vine.cdf(rows)

        def task(rows: Integers) -> tuple[Floats, Floats]:
            laws = [Laws.for_cdf(self._log_density(k, rows), own[rows], _TOLERANCE) for k, own in enumerate(u)]
            shares, errors = self._shares(laws, rows)
            return self._mixed_cdf(laws, shares, x[rows]), errors

        return unfold(self._complete(result, task))

    def quantiles(self, levels: Floats) -> Floats:
        """At folded levels of shape (rows, k). A mixture's lie between the least and the greatest of its parts'."""
        margins, result = [part.margins[self.variable] for part in self.parts], np.empty(levels.shape)
        if self._points.any():
            u = self._vine.quantiles(self._data[0].low[self._points], levels[self._points])
            result[self._points] = margins[0].inverse(u)

        def task(rows: Integers) -> tuple[Floats, Floats]:
            laws = [
                Laws.for_quantiles(self._log_density(k, rows), levels[rows], _TOLERANCE) for k in range(len(margins))
            ]
            shares, errors = self._shares(laws, rows)
            own = np.array([m.inverse(law.quantiles(levels[rows])) for m, law in zip(margins, laws, strict=True)])

            def solve(k: int) -> Floats:
                wanted, ends = sort_key(levels[rows, k]), (own[..., k].min(axis=0), own[..., k].max(axis=0))
                return least_double(lambda x: sort_key(self._mixed_cdf(laws, shares, x)) >= wanted, *ends)

            return np.reshape([solve(k) for k in range(levels.shape[1])], (-1, len(rows))).T, errors

        return self._complete(result, task)

    def _complete(self, result: Floats, task: Callable[[Integers], tuple[Floats, Floats]]) -> Floats:
        """Fill in the rows that have no shorter way."""
        left = np.flatnonzero(~self._points)
        result[left] = row_by_row(lambda part: task(left[part]), (len(left), *result.shape[1:]), None)
        return result

    def _levels(self, x: Floats) -> list[Floats]:
        return [part.margins[self.variable].interval(x)[1] for part in self.parts]

    def _log_density(self, k: int, rows: Integers) -> LogDensity:
        copula = self.parts[k].copula
        return _along(copula, self._data[k].take(rows), self.variable) if copula else lambda _, u: np.zeros(len(u))

    def _shares(self, laws: Sequence[Laws], rows: Integers) -> tuple[Floats, Floats]:
        """The parts' weights given each row, and the error of the mixed law."""
        shares = special.softmax(self._logs[:, rows] + [law.log_masses for law in laws], axis=0)
        return shares, (shares * [law.errors for law in laws]).sum(axis=0)

    def _mixed_cdf(self, laws: Sequence[Laws], shares: Floats, x: Floats) -> Floats:
        sides = np.array([law.sides(u) for law, u in zip(laws, self._levels(x), strict=True)])
        return fold(*np.einsum("kr,ksr->sr", shares, sides))


def _along(copula: JointCopula, data: Observations, variable: int) -> LogDensity:
    """The copula's mean density over the other variables' intervals, as a function of this one."""
    boxes, widths = np.hstack([data.low, data.high]), width(data.low, data.high)
    log_widths, kinds = np.log(np.where(widths > 0, widths, 1)).sum(axis=1), np.empty(data.rows, int)
    integrals: list[Callable[[Floats], Floats]] = []
    for wide, rows in by_mask(widths > 0):
        kinds[rows] = len(integrals)
        integrals.append(engine_of(copula).smooth_log_mixed(wide))

    def log_density(rows: Integers, u: Floats) -> Floats:
        inputs, logs = boxes[rows], -log_widths[rows]
        inputs[:, variable] = inputs[:, data.dim + variable] = u
        for kind in np.unique(kinds[rows]):
            own = kinds[rows] == kind
            logs[own] += integrals[kind](inputs[own])
        return logs

    return log_density
