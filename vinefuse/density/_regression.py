"""The conditional distribution of one variable, the response, given all the others, on the data's scale.

Under each component of a mixture, the response has a conditional distribution on that component's copula scale, which
is found by quadrature. A count or an atom among the predictors is an interval there, over which the density is
integrated. The normalising constant of that distribution, times the component's weight and its margins' densities of
the predictors, is the component's posterior weight in the row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from .._core.observations import Observations
from .._core.tables import Table
from .._numerics.arrays import Booleans, Floats, Integers, by_mask
from .._numerics.bisection import least_double
from .._numerics.folded import fold, sort_key, unfold, width
from ..joint._copula import JointCopula, engine_of
from ..joint._regression import Laws, LogDensity, row_by_row
from ..vine._edges import wiring_of
from ..vine._model import Vine
from ..vine._regression import Regression
from ._likelihood import Component, margin_log_densities, on_copula_scale, outranked

_TOLERANCE = 1e-6  # the rules for the intervals are no better, and each digit costs panels


class DataRegression:
    """The conditional distributions of the response, column `variable`, in the rows of a table.

    The response's own column is not looked at.
    """

    def __init__(self, components: Sequence[Component], table: Table, variable: int) -> None:
        self._components = components
        self._variable = variable
        self._response_margins = [component.margins[variable] for component in components]
        is_predictor = np.arange(table.values.shape[1]) != variable
        predictors = np.where(is_predictor, table.values, np.nan)

        # Shape (components, rows, dim): the margins' log-densities of the predictors.
        margin_logs = np.array([margin_log_densities(component.margins, table.values) for component in components])
        margin_logs = np.where(outranked(components, predictors), -np.inf, margin_logs)
        margin_logs = np.where(is_predictor, margin_logs, 0.0)
        log_weights = np.log([component.weight for component in components])
        self._log_weights = margin_logs.sum(axis=2) + log_weights[:, None]
        """Shape (components, rows): the log of each posterior weight, but for the copula's term."""
        impossible_rows = np.isneginf(self._log_weights).all(axis=0)
        table.refuse(np.isneginf(margin_logs).any(axis=0) & impossible_rows[:, None], "is impossible")

        # The predictors on each component's copula scale. Any point will do for the response, which is replaced later.
        self._data = [on_copula_scale(component.margins, predictors)[1] for component in components]
        for data in self._data:
            data.low[:, variable] = 0.5
            data.high[:, variable] = 0.5

        self._by_vine: Booleans = np.zeros(len(predictors), bool)
        """The rows that a single vine's own, quicker regression can take: those whose predictors are all points."""
        copula = components[0].copula
        if len(components) == 1 and isinstance(copula, Vine):
            self._by_vine[:] = (width(self._data[0].low, self._data[0].high) <= 0).all(axis=1)
            self._vine = Regression(wiring_of(copula.dim, copula.edges), copula.dim, variable, None)

    def cdf(self, x: Floats) -> Floats:
        """Shape (rows,): the conditional distribution function at a value `x` of the response in each row."""
        u = self._on_copula_scales(x)
        result = np.empty(len(x))
        if self._by_vine.any():
            points = self._data[0].low[self._by_vine]
            points[:, self._variable] = u[0][self._by_vine]
            result[self._by_vine] = self._vine.cdf(points)
        self._fill_other_rows(result, partial(self._cdf_by_quadrature, x, u))
        return unfold(result)

    def quantiles(self, probabilities: Floats) -> Floats:
        """Shape (rows, k): the conditional quantiles at folded probabilities of that shape."""
        result = np.empty(probabilities.shape)
        if self._by_vine.any():
            u = self._vine.quantiles(self._data[0].low[self._by_vine], probabilities[self._by_vine])
            result[self._by_vine] = self._response_margins[0].inverse(u)
        self._fill_other_rows(result, partial(self._quantiles_by_quadrature, probabilities))
        return result

    def _fill_other_rows(self, result: Floats, compute: Callable[[Integers], tuple[Floats, Floats]]) -> None:
        """Fill in the rows that the vine has not taken. `compute` gives results and errors for a batch of them."""
        others = np.flatnonzero(~self._by_vine)
        shape = (len(others), *result.shape[1:])
        result[others] = row_by_row(lambda batch: compute(others[batch]), shape, None)

    def _cdf_by_quadrature(self, x: Floats, u: Sequence[Floats], rows: Integers) -> tuple[Floats, Floats]:
        """The folded distribution function in some rows, and its errors. `u` is `x` on each copula scale."""
        laws = [Laws.for_cdf(self._log_density(k, rows), u[k][rows], _TOLERANCE) for k in range(len(u))]
        weights, errors = self._posterior_weights(laws, rows)
        return self._mixture_cdf(laws, weights, x[rows]), errors

    def _quantiles_by_quadrature(self, probabilities: Floats, rows: Integers) -> tuple[Floats, Floats]:
        """The quantiles in some rows, and the errors of their probabilities."""
        probabilities = probabilities[rows]
        margins = self._response_margins
        laws = [Laws.for_quantiles(self._log_density(k, rows), probabilities, _TOLERANCE) for k in range(len(margins))]
        weights, errors = self._posterior_weights(laws, rows)
        of_components = np.array([margin.inverse(laws[k].quantiles(probabilities)) for k, margin in enumerate(margins)])

        def reaches(target: Floats, x: Floats) -> Booleans:
            return sort_key(self._mixture_cdf(laws, weights, x)) >= target

        # Bisect: a mixture's quantile lies between the least and the greatest of its components'.
        quantiles = np.empty(probabilities.shape)
        for j in range(probabilities.shape[1]):
            least = of_components[..., j].min(axis=0)
            greatest = of_components[..., j].max(axis=0)
            quantiles[:, j] = least_double(partial(reaches, sort_key(probabilities[:, j])), least, greatest)
        return quantiles, errors

    def _on_copula_scales(self, x: Floats) -> list[Floats]:
        """The folded distribution function of the response's margin at `x`, for each component."""
        return [margin.interval(x)[1] for margin in self._response_margins]

    def _log_density(self, k: int, rows: Integers) -> LogDensity:
        """The unnormalised conditional log-density of the response under component k, on its copula scale."""
        copula = self._components[k].copula
        if not copula:
            return _log_uniform
        return _log_density_along(copula, self._data[k].take(rows), self._variable)

    def _posterior_weights(self, laws: Sequence[Laws], rows: Integers) -> tuple[Floats, Floats]:
        """The components' weights given each row, of shape (components, rows), and the mixture's error in each row."""
        weights = special.softmax(self._log_weights[:, rows] + [law.log_masses for law in laws], axis=0)
        errors = (weights * [law.errors for law in laws]).sum(axis=0)
        return weights, errors

    def _mixture_cdf(self, laws: Sequence[Laws], weights: Floats, x: Floats) -> Floats:
        """The folded distribution function of the mixture, at a value of the response in each row."""
        # Shape (components, 2, rows): the probabilities below and above.
        tails = np.array([law.sides(u) for law, u in zip(laws, self._on_copula_scales(x), strict=True)])
        below, above = np.einsum("kr,ksr->sr", weights, tails)
        return fold(below, above)


def _log_uniform(rows: Integers, u: Floats) -> Floats:
    return np.zeros(len(u))


def _log_density_along(copula: JointCopula, data: Observations, variable: int) -> LogDensity:
    """The log of the copula's mean density over the predictors' intervals, as a function of the response."""
    boxes = np.hstack([data.low, data.high])
    widths = width(data.low, data.high)
    log_volumes = np.log(np.where(widths > 0, widths, 1)).sum(axis=1)

    # Rows that have their intervals in the same columns share one integrator.
    integrators: list[Callable[[Floats], Floats]] = []
    integrator_of_row = np.empty(data.rows, int)
    for is_interval, rows in by_mask(widths > 0):
        integrator_of_row[rows] = len(integrators)
        integrators.append(engine_of(copula).smooth_log_mixed(is_interval))

    def log_density(rows: Integers, u: Floats) -> Floats:
        inputs = boxes[rows]
        inputs[:, variable] = u
        inputs[:, data.dim + variable] = u
        result = -log_volumes[rows]
        for k in np.unique(integrator_of_row[rows]):
            group = integrator_of_row[rows] == k
            result[group] += integrators[k](inputs[group])
        return result

    return log_density
