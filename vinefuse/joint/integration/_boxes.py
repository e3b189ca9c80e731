"""Integrals of a program's weight over the unit cube, row by row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ..._numerics.arrays import Floats
from ..._numerics.quadrature import Sobol, tanh_sinh_grid
from ..._numerics.threads import each
from ._estimate import REPLICATES, Integral

LogWeights: TypeAlias = Callable[[Floats, Floats], Floats]
"""(rows, points) -> the log-weight of every row at every point."""

QUADRATURE_NODES = {1: (24, 96, 384), 2: (12, 24, 48, 96, 192, 384), 3: (10, 20, 40, 64)}
"""For integrals of these dimensions, the tanh-sinh rules to try, by their nodes on each side of the centre."""

_WEIGHTS_PER_TASK = 2**14
_ROUGH_PARTS = 16


def _reduce(log_weights: LogWeights, rows: Floats, points: Floats, reduction: Callable[[Floats], Floats]) -> Floats:
    size = max(_WEIGHTS_PER_TASK // len(points), 1)

    def task(start: int) -> Floats:
        return reduction(log_weights(rows[start : start + size], points).reshape(-1, len(points)))

    return np.concatenate(each(task, range(0, len(rows), size), None))


@lru_cache(maxsize=32)
def fixed_points(dimension: int, count: int) -> Floats:
    return Sobol(dimension).take(count)


def _log_row_means(logs: Floats) -> Floats:
    top = logs.max(axis=1)
    return top + np.log(np.exp(logs - top[:, None]).mean(axis=1))


def log_mean(log_weights: LogWeights, rows: Floats, dimension: int, count: int) -> Floats:
    """The log of each row's integral, always from the same `count` points: it depends on no other row."""
    return _reduce(log_weights, rows, fixed_points(dimension, count), _log_row_means)


def rough_log_mean(log_weights: LogWeights, rows: Floats, dimension: int, count: int) -> Floats:
    """Each row takes only a part of the points. The rows take the parts in turn, so that they do not err alike."""
    logs = np.empty(len(rows))
    for turn, points in enumerate(np.split(fixed_points(dimension, count), _ROUGH_PARTS)[: len(rows)]):
        logs[turn::_ROUGH_PARTS] = _reduce(log_weights, rows[turn::_ROUGH_PARTS], points, _log_row_means)
    return logs


def _quadratures(log_weights: LogWeights, dimension: int, slack: float) -> Iterator[Callable[[Floats], Integral]]:
    """The integrand is a probability, so points whose weights add up to less than `slack` can be left out."""

    def apply(rows: Floats) -> Integral:
        sums = _reduce(log_weights, rows, points, lambda logs: (np.exp(logs)[:, None] * rules).sum(axis=2))
        return Integral(sums[:, 0], np.abs(sums[:, 0] - sums[:, 1])[None] + omitted)

    for half in QUADRATURE_NODES[dimension]:
        points, rules = tanh_sinh_grid(half, dimension)
        kept = rules[0] > slack / len(points)
        points, rules, omitted = points[kept], rules[:, kept], rules[0, ~kept].sum()
        yield apply


def _samplings(log_weights: LogWeights, dimension: int, most: int) -> Iterator[Callable[[Floats], Integral]]:
    def apply(rows: Floats) -> Integral:
        def replicate(index: int) -> Floats:
            points = Sobol(dimension, index).take(count)
            return _reduce(log_weights, rows, points, lambda logs: np.exp(logs).mean(axis=1))

        return Integral.of_replicates(np.array(each(replicate, range(REPLICATES), None)))

    count = 64
    while count <= max(min(most, 2**22 // dimension), 64):
        yield apply
        count *= 4


def integrate(log_weights: LogWeights, rows: Floats, dimension: int, tol: float | None, default: float) -> Integral:
    """Refine each row until it meets `tol`, or else `default` and two digits of a tiny value."""
    if not dimension:
        return Integral(np.exp(log_weights(rows, np.empty((1, 0)))[:, 0]), np.zeros((1, len(rows))))
    if dimension in QUADRATURE_NODES:
        rules = _quadratures(log_weights, dimension, (tol or 0) / 2)
    else:
        rules = _samplings(log_weights, dimension, 2**10 if tol is None else 2**18)
    value, error, active = np.empty(len(rows)), np.empty(len(rows)), np.arange(len(rows))
    while len(active) and (rule := next(rules, None)):
        result = rule(rows[active])
        value[active], error[active] = result.value, result.error
        active = active[result.error > (np.minimum(default, result.value / 100) if tol is None else tol)]
    return Integral(np.minimum(value, 1), error[None])
