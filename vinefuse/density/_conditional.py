"""Samples of a distribution or a mixture under conditions on the data's scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.containers import Names
from .._core.copula import uniforms
from .._numerics.arrays import Booleans, Floats, Integers
from .._numerics.folded import ONE, TINY, ZERO, width
from .._numerics.spans import points_within, spans_between
from ..joint._conditions import Condition, Draws, refuse_given, warn_if_poor
from ..standard._model import draw_given
from ._likelihood import Component, outranked


class _Conditioned(NamedTuple):
    """A component of a mixture under one condition, or under one for each row."""

    component: Component
    condition: Condition
    """On the component's copula scale."""
    margin_logs: Floats
    """Shape (rows, dim): the margin's log-density at a given point, -inf for an impossible condition, and else 0."""

    @classmethod
    def of(cls, component: Component, low: Floats, high: Floats) -> _Conditioned:
        """The ends, on the data's scale, have the shape (rows, dim). Both belong to the interval."""
        u_low = np.full(low.shape, ZERO)
        u_high = np.full(low.shape, ONE)
        margin_logs = np.zeros(low.shape)
        for j, margin in enumerate(component.margins):
            has_low = low[:, j] > -np.inf
            has_high = high[:, j] < np.inf
            u_low[has_low, j] = margin.interval(low[has_low, j])[0]
            u_high[has_high, j] = margin.interval(high[has_high, j])[1]

            # A condition of probability 0 is impossible, unless it is a point, which enters by its density.
            null = ~(width(u_low[:, j], u_high[:, j]) > TINY)
            point = null & (low[:, j] == high[:, j])
            margin_logs[null, j] = -np.inf
            margin_logs[point, j] = margin.logpdf(low[point, j])
            u_low[point, j] = margin.transform(low[point, j])[1]
            u_high[null, j] = u_low[null, j]
        return cls(component, Condition(u_low, u_high), margin_logs)

    def draw(self, rows: int | Integers, n: int, rng: np.random.Generator) -> Draws:
        """n rows on the data's scale, under the condition of one row or of n rows.

        Their `log_probability` is the log of the component's weight times the likelihood of the condition.
        """
        weight, copula, margins = self.component
        condition = self.condition.take(rows)
        draws = draw_given(copula, condition, n, rng) if copula else _draw_independent(condition, n, len(margins), rng)
        x = np.column_stack([margin.inverse(u) for margin, u in zip(margins, draws.values.T, strict=True)])
        log_posterior = draws.log_probability + self.margin_logs[rows].sum(axis=-1) + np.log(weight)
        return draws._replace(values=x, log_probability=log_posterior)


def _draw_independent(condition: Condition, n: int, dim: int, rng: np.random.Generator) -> Draws:
    """Exact draws from the independence copula: each variable is uniform on its interval."""
    low, high = (np.broadcast_to(end, (n, dim)) for end in condition)
    spans = spans_between(low, high)
    probabilities = np.where(condition.is_point, 1, width(*condition))
    return Draws(points_within(spans, uniforms(n, dim, rng)), np.log(probabilities).sum(axis=-1), n, True)


def conditional_sample(
    components: Sequence[Component], low: Floats, high: Floats, n: int, names: Names, rng: np.random.Generator
) -> Floats:
    """Draw n rows that lie between `low` and `high`. The condition reweights the components by Bayes' rule.

    The ends are those of `read_given`: of the shape (dim,) for one condition, or (n, dim) for one in each row.
    """
    low_rows = np.atleast_2d(low)
    high_rows = np.atleast_2d(high)
    conditioned = [_Conditioned.of(component, low_rows, high_rows) for component in components]

    # Shape (components, rows, dim): where a variable's condition rules a component out.
    given_points = np.where(low == high, low_rows, np.nan)
    ruled_out = np.isneginf([each.margin_logs for each in conditioned]) | outranked(components, given_points)
    possible = ruled_out.sum(axis=2) == 0

    # If a row is left with no component, the error names the variable that rules out the most.
    exclusions = ruled_out.sum(axis=0)
    at_fault = (exclusions == exclusions.max(axis=1, keepdims=True)) & ~possible.any(axis=0)[:, None]
    refuse_given(at_fault.reshape(low.shape), low, high, names, "which is impossible under the model")

    if not n:
        return np.empty((0, low.shape[-1]))
    if low.ndim == 1:
        candidates = [conditioned[k] for k in np.flatnonzero(possible[:, 0])]
        x, effective_size = _draw_under_one_condition(candidates, n, rng)
    else:
        x, effective_size = _draw_row_by_row(conditioned, possible, rng)
    warn_if_poor(effective_size, n)
    return x.clip(low, high)  # the way to the copula scale and back may round a value out of its interval


def _draw_under_one_condition(
    components: Sequence[_Conditioned], n: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """n rows under the same condition, and their effective sample size."""
    # A draw of no rows gives just a component's posterior weight.
    log_weights = [each.draw(0, 0, rng).log_probability for each in components] if len(components) > 1 else [0.0]
    chosen = rng.choice(len(components), n, p=special.softmax(log_weights))
    x = np.empty((n, components[0].margin_logs.shape[1]))
    relative_variance = 0.0  # of a mean of all rows, as in stratified sampling
    for k in np.unique(chosen):
        rows = chosen == k
        draws = components[k].draw(0, int(rows.sum()), rng)
        x[rows] = draws.values
        share = len(draws.values) / n
        relative_variance += share**2 / max(draws.effective_size, 1)
    return x, 1 / relative_variance


def _draw_row_by_row(
    components: Sequence[_Conditioned], possible: Booleans, rng: np.random.Generator
) -> tuple[Floats, float]:
    """One row under each condition, and their effective sample size. `possible` has the shape (components, rows).

    Every component draws every row that it can. The Gumbel-max trick then picks one in proportion to its posterior
    weight: the one whose log-weight plus Gumbel noise is the largest.
    """
    x = np.empty(components[0].margin_logs.shape)
    best_keys = np.full(len(x), -np.inf)
    efficiencies = np.ones(len(x))
    for component, is_possible in zip(components, possible, strict=True):
        rows = np.flatnonzero(is_possible)
        if not len(rows):
            continue
        draws = component.draw(rows, len(rows), rng)
        keys = draws.log_probability + rng.gumbel(size=len(rows))
        wins = keys >= best_keys[rows]
        won_rows = rows[wins]
        x[won_rows] = draws.values[wins]
        best_keys[won_rows] = keys[wins]
        efficiencies[won_rows] = draws.effective_size / len(rows)
    return x, float(efficiencies.sum())
