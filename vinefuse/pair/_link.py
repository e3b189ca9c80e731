"""A pair copula in the form that kernels take: a family, and a reflection of each argument."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.kernel import padded
from .._numerics.nodes import tanh_sinh
from .._numerics.prob import fold, unfold
from .._numerics.program import Column, Tape
from ._kernels import kernel, mirrored
from .families import FAMILIES, Family

SIGNS = {0: (1.0, 1.0), 90: (-1.0, 1.0), 180: (-1.0, -1.0), 270: (1.0, -1.0)}
"""For each rotation, -1 for an argument that it reflects. Quarter turns also swap the arguments."""

_INDEPENDENCE = FAMILIES["independence"]
_ROWS = 1024


class Link(NamedTuple):
    family: Family
    parameters: tuple[float, ...]
    signs: tuple[float, float]

    @classmethod
    def of(cls, family: Family, parameters: tuple[float, ...], rotation: int) -> Link:
        if rotation % 180:
            family, parameters = mirrored(family, parameters)
        return cls(family, parameters, SIGNS[rotation])

    def transposed(self) -> Link:
        return Link(*mirrored(self.family, self.parameters), self.signs[::-1])

    def conditional(self, tape: Tape, job: str, a: Column, b: Column) -> Column:
        """Record "hfunc" or "hinv" of b given a."""
        return b if self.family is _INDEPENDENCE else self._record(tape, job, [a, b])[0]

    def logpdf(self, tape: Tape, a: Column, b: Column, total: Column) -> Column:
        """Record total + log-density."""
        return total if self.family is _INDEPENDENCE else self._record(tape, "logpdf", [a, b, total])[0]

    def edge(self, tape: Tape, a: Column, b: Column, total: Column) -> list[Column]:
        """Record total + log-density, b given a, and a given b, which share much of their work."""
        return [total, b, a] if self.family is _INDEPENDENCE else self._record(tape, "edge", [a, b, total])

    def _record(self, tape: Tape, job: str, columns: list[Column]) -> list[Column]:
        return tape.call(kernel(self.family, job), columns, (*self.signs, *self.parameters))

    def conditionals(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """b given a, and a given b, for padded and folded columns."""
        if self.family is _INDEPENDENCE:
            return b, a
        _, second, first = kernel(self.family, "edge")([a, b, a], (*self.signs, *self.parameters))
        return second.copy(), first.copy()

    def _evaluate(self, job: str, a: Floats, b: Floats) -> Floats:
        columns = [padded(a.ravel()), padded(b.ravel())]
        return kernel(self.family, job)(columns, (*self.signs, *self.parameters))[0, : a.size].reshape(a.shape)

    def cdf(self, u: Floats, v: Floats) -> Floats:
        """The closed form where there is one and reflecting it cancels few digits; otherwise quadrature."""
        result, smaller, larger = np.zeros(len(u)), np.minimum(u, v), np.maximum(u, v)
        if self.family.cdf is not None:
            base = self._evaluate("cdf", fold(u), fold(v))
            first, second = self.signs
            offset = smaller - (1 - larger) if first == second == -1 else v * (first < 0) + u * (second < 0)
            result = offset + first * second * base
            doubtful = result < 1e-5 * base
        else:
            doubtful = np.ones(len(u), bool)
        interior = (smaller > 0) & (larger < 1)
        for link, limit, other, side in ((self, u, v, u <= v), (self.transposed(), v, u, u > v)):
            rows = np.flatnonzero(doubtful & interior & side)
            for start in range(0, len(rows), _ROWS):
                part = rows[start : start + _ROWS]
                result[part] = link._integrate(limit[part], other[part])
        return np.where(interior, np.clip(result, 0, smaller), smaller)

    def _integrate(self, u: Floats, v: Floats) -> Floats:
        """The integral of h(v | t) up to u, split where strong dependence makes it a step."""
        nodes, weights = tanh_sinh(80)
        step = np.minimum(unfold(self.transposed()._evaluate("hinv", fold(v), np.full(len(v), 0.5))), u)
        total = np.zeros(len(u))
        for low, high in ((np.zeros(len(u)), step), (step, u)):
            t = low[:, None] + np.outer(high - low, unfold(nodes))
            rest = (1 - high)[:, None] + np.outer(high - low, unfold(-nodes))
            h = self._evaluate("hfunc", fold(t, rest), np.broadcast_to(fold(v)[:, None], t.shape))
            total += (high - low) * (unfold(h) * weights).sum(axis=1)
        return total
