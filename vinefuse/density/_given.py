"""Conditions on the data's scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core.copula import uniforms
from .._numerics.arrays import Floats
from .._numerics.folded import TINY, width
from .._numerics.spans import points_within, spans_between
from ..joint._conditions import Condition, Draws
from ..joint._copula import JointCopula
from ..margins._base import Margin
from ..standard._conditional import draw_given

Given: TypeAlias = dict[int, tuple[float, float]]
"""The ends of each given variable, both included. They are equal for a value."""


class Conditioned(NamedTuple):
    """A distribution under a condition."""

    copula: JointCopula | None
    margins: Sequence[Margin]
    given: Given
    condition: Condition
    logs: Floats
    """For each variable, its margin's log-density if it is a point, -inf if its condition is impossible, or else 0."""

    @classmethod
    def of(cls, copula: JointCopula | None, margins: Sequence[Margin], given: Given) -> Conditioned:
        condition, logs = Condition.free(len(margins)), np.zeros(len(margins))
        for j, (low, high) in given.items():
            if low > -np.inf:
                condition.low[j] = margins[j].interval(np.array([low]))[0][0]
            if high < np.inf:
                condition.high[j] = margins[j].interval(np.array([high]))[1][0]
            if not width(condition.low[j], condition.high[j]) > TINY:
                logs[j] = margins[j].logpdf(np.array([low]))[0] if low == high else -np.inf
                condition.high[j] = condition.low[j]
        return cls(copula, margins, given, condition, logs)

    def draw(self, n: int, rng: np.random.Generator) -> Draws:
        """Rows on the data's scale, and the log-density of the condition there."""
        if self.copula:
            draws = draw_given(self.copula, self.condition, n, rng)
        else:
            spans = spans_between(*(np.tile(end, n) for end in self.condition))
            u = points_within(spans, uniforms(n, len(self.margins), rng).ravel()).reshape(n, len(self.margins))
            draws = Draws(u, float(np.log(width(*self.condition)[~self.condition.is_point]).sum()), n, True)
        x = np.column_stack([margin.inverse(u) for margin, u in zip(self.margins, draws.values.T, strict=True)])
        for j, ends in self.given.items():
            x[:, j] = x[:, j].clip(*ends)
        return draws._replace(values=x, log_probability=draws.log_probability + self.logs.sum())
