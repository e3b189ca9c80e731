"""A far tail from the density alone, for distributions that would take it as 1 less a number near 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._numerics.arrays import Floats

Function: TypeAlias = Callable[[Floats], Floats]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_RUNG = 0.4  # the log of the ratio of two distances on the ladder
_DROP = 3.0  # the most that the log-density changes within one panel
_LEAST = -690.0  # the log of a density that is about to underflow


class Tail:
    """The probability beyond each point from `start` to the support's `end`, by Gauss-Legendre panels.

    Panels widen towards an infinite end and narrow towards a finite one, which suits powers and exponentials alike.
    """

    def __init__(self, logpdf: Function, start: float, end: float, scale: float) -> None:
        self._logpdf, self._start, self._end, self._scale = logpdf, start, end, scale
        self.side = 1 if end > start else -1
        rungs, logs = self._ladder()
        pieces = np.clip(np.nan_to_num(np.abs(np.diff(logs)) / _DROP, nan=64, posinf=64), 1, 256).astype(int)
        steps = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), rungs)
        logs = logpdf(self._point(steps))
        kept = np.logical_and.accumulate((logs > _LEAST) & (logs < np.inf))
        self._steps, self._logs, self.nodes = steps[kept], logs[kept], self._point(steps[kept])
        self.underflows = len(self.nodes) > 3 and self._logs[-1] < _LEAST + 150 and math.isinf(end)
        masses = self._mass(self.nodes[:-1], self.nodes[1:])
        self._decay, rest = 1.0, 0.0
        if len(masses) > 1 and masses[-2:].min() > 0:  # what is left falls off as the last panels do
            widths = np.diff(self._steps[-3:])
            self._decay = max(-np.diff(np.log(masses[-2:] / widths))[0] / widths.mean(), 1e-3)
            rest = masses[-1] / math.expm1(min(self._decay * widths[-1], 700))
        self.masses = np.append(masses, rest)[::-1].cumsum()[::-1]

    def __call__(self, x: Floats) -> Floats:
        following = np.searchsorted(self.side * self.nodes, self.side * x)
        inside, result = following < len(self.nodes), np.empty(len(x))
        result[inside] = self.masses[following[inside]] + self._mass(x[inside], self.nodes[following[inside]])
        result[~inside] = self.masses[-1] * np.exp(-self._decay * (self._step(x[~inside]) - self._steps[-1]))
        return result

    def continued_logpdf(self, x: Floats) -> Floats:
        """The log-density where the density has underflowed, from a parabola through the last nodes."""
        (a, b, c), logs = self.nodes[-3:], self._logs[-3:]
        before, slope = np.diff(logs) / (b - a, c - b)
        return logs[2] + (x - c) * (slope + min((slope - before) / (c - a), 0) * (x - b))

    def _ladder(self) -> tuple[Floats, Floats]:
        """Coarse steps, up to the first at which the density or the digits of the point give out."""
        rungs, logs = np.empty(0), np.empty(0)
        while True:
            more = _RUNG * (len(rungs) + np.arange(max(len(rungs), 16)))
            x = self._point(more)
            distinct = (np.abs(x) < 1e290) & ~(np.abs(x - self._end) < max(1e-10 * abs(self._end), 1e-290))
            rungs, logs = np.append(rungs, more[distinct]), np.append(logs, self._logpdf(x[distinct]))
            if not (distinct.all() and (logs > _LEAST).all()):
                count = np.logical_and.accumulate(logs > _LEAST).sum() + 1
                return (rungs[:count], logs[:count]) if len(rungs) else (np.zeros(1), np.zeros(1))

    def _point(self, step: Floats) -> Floats:
        if math.isinf(self._end):
            return self._start + self.side * self._scale * np.expm1(step)
        return self._end + (self._start - self._end) * np.exp(-step)

    def _step(self, x: Floats) -> Floats:
        if math.isinf(self._end):
            return np.log1p(np.abs(x - self._start) / self._scale)
        return -np.log(np.maximum((x - self._end) / (self._start - self._end), 0))

    def _mass(self, first: Floats, last: Floats) -> Floats:
        if not len(first):
            return first
        half = (last - first)[:, None] / 2
        return np.exp(self._logpdf(first[:, None] + half * (1 + _NODES)) + np.log(np.abs(half))) @ _WEIGHTS
