"""Samples of a distribution or a mixture under conditions on the data's scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.containers import Names
from .._core.copula import uniforms
from .._numerics.arrays import Floats
from .._numerics.folded import ONE, TINY, ZERO, width
from .._numerics.spans import points_within, spans_between
from ..joint._conditions import Condition, Draws, refuse_given, warn_if_poor
from ..standard._model import draw_given
from ._likelihood import Component, outranked


class _Conditioned(NamedTuple):
    """A part under one condition, or under one for each row."""

    part: Component
    condition: Condition
    logs: Floats
    """For each variable, its margin's log-density if it is a point, -inf if its condition is impossible, or else 0."""

    @classmethod
    def of(cls, part: Component, low: Floats, high: Floats) -> _Conditioned:
        """The ends have the shape (rows, dim), and both belong to the interval."""
        first, last, logs = np.full(low.shape, ZERO), np.full(low.shape, ONE), np.zeros(low.shape)
        for j, (margin, a, b) in enumerate(zip(part.margins, low.T, high.T, strict=True)):
            first[a > -np.inf, j], last[b < np.inf, j] = (
                margin.interval(a[a > -np.inf])[0],
                margin.interval(b[b < np.inf])[1],
            )
            narrow = ~(width(first[:, j], last[:, j]) > TINY)
            point = narrow & (a == b)
            logs[narrow, j] = -np.inf
            logs[point, j], first[point, j] = margin.logpdf(a[point]), margin.transform(a[point])[1]
            last[narrow, j] = first[narrow, j]
        return cls(part, Condition(first, last), logs)

    def draw(self, rows: int | Floats, n: int, rng: np.random.Generator) -> Draws:
        """n rows on the data's scale, under the condition of one row or of n rows, and the part's log-weight there."""
        (weight, copula, margins), condition = self.part, self.condition.take(rows)
        if copula:
            draws = draw_given(copula, condition, n, rng)
        else:
            spans = spans_between(*(np.broadcast_to(end, (n, len(margins))) for end in condition))
            logs = np.log(np.where(condition.is_point, 1, width(*condition))).sum(axis=-1)
            draws = Draws(points_within(spans, uniforms(n, len(margins), rng)), logs, n, True)
        x = np.column_stack([margin.inverse(u) for margin, u in zip(margins, draws.values.T, strict=True)])
        logs = draws.log_probability + self.logs[rows].sum(axis=-1) + np.log(weight)
        return draws._replace(values=x, log_probability=logs)


def conditional_sample(
    parts: Sequence[Component], low: Floats, high: Floats, n: int, names: Names, rng: np.random.Generator
) -> Floats:
    """n rows between these ends, which are those of `read_given`. The condition changes the weights of the parts."""
    ends = np.atleast_2d(low), np.atleast_2d(high)
    conditioned = [_Conditioned.of(part, *ends) for part in parts]
    faults = np.isneginf([each.logs for each in conditioned]) | outranked(parts, np.where(low == high, ends[0], np.nan))
    possible, blame = faults.sum(axis=2) == 0, faults.sum(axis=0)
    culprits = (blame == blame.max(axis=1, keepdims=True)) & ~possible.any(axis=0)[:, None]
    refuse_given(culprits.reshape(low.shape), low, high, names, "which is impossible under the model")
    if not n:
        return np.empty((0, low.shape[-1]))
    if low.ndim == 1:
        x, effective = _under_one([each for each, fit in zip(conditioned, possible[:, 0], strict=True) if fit], n, rng)
    else:
        x, effective = _under_each(conditioned, possible, rng)
    warn_if_poor(effective, n)
    return x.clip(low, high)


def _under_one(parts: Sequence[_Conditioned], n: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """The rows, and how many independent ones they are worth."""
    logs = [part.draw(0, 0, rng).log_probability for part in parts] if len(parts) > 1 else [0.0]
    chosen = rng.choice(len(parts), n, p=special.softmax(logs))
    x, inverse_size = np.empty((n, parts[0].logs.shape[1])), 0.0
    for k in np.unique(chosen):
        draws = parts[k].draw(0, int((chosen == k).sum()), rng)
        x[chosen == k] = draws.values
        inverse_size += (len(draws.values) / n) ** 2 / max(draws.effective_size, 1)
    return x, 1 / inverse_size


def _under_each(parts: Sequence[_Conditioned], possible: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
    """Every part draws every row that it can. The largest log-weight plus Gumbel noise picks one in proportion."""
    x, best, worth = np.empty(parts[0].logs.shape), np.full(possible.shape[1], -np.inf), np.ones(possible.shape[1])
    for part, rows in zip(parts, map(np.flatnonzero, possible), strict=True):
        if len(rows):
            draws = part.draw(rows, len(rows), rng)
            keys = draws.log_probability + rng.gumbel(size=len(rows))
            won = keys >= best[rows]
            x[rows[won]], best[rows[won]], worth[rows[won]] = (
                draws.values[won],
                keys[won],
                draws.effective_size / len(rows),
            )
    return x, float(worth.sum())
