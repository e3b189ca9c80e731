"""Integrals of a program's weight over the unit cube, row by row.

Boxes take fixed points. A vine's density with some variables integrated out needs adaptive importance sampling,
since variables that come later in the vine's order can place such a one far in its tail, where fixed points miss it.
So each row moves a normal proposal, on the normal scores of the points, until its weights are even enough. It starts
where a linear model of the vine puts them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ..._numerics.arrays import Booleans, Floats
from ..._numerics.compiler.programs import Program
from ..._numerics.folded import from_normal_score, to_normal_score, unfold, width
from ..._numerics.quadrature import Sobol, tanh_sinh_grid
from ..._numerics.spans import points_within
from ..._numerics.threads import checkpoint, each
from ._estimate import REPLICATES, Integral

LogWeights: TypeAlias = Callable[[Floats, Floats], Floats]
"""(rows, points) -> the log-weight of every row at every point."""

QUADRATURE_NODES = {1: (24, 96, 384), 2: (12, 24, 48, 96, 192, 384), 3: (10, 20, 40, 64)}
"""For integrals of these dimensions, the tanh-sinh rules to try, by their nodes on each side of the centre."""

_WEIGHTS_PER_TASK = 2**14
_ROUGH_PARTS = 16
_SMOOTH_NODES = {1: 24}  # a product rule of a like cost is no better than Sobol's points
_SMOOTH_POINTS = 256  # good for about three digits

_ROUNDS = 10
_POINTS_PER_TASK = 2**14
_POWERS = 0.5 ** np.arange(10)
_ATOM_VARIANCE = 0.3  # of a normal score about the middle of an interval, roughly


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


def smooth_log_mean(log_weights: LogWeights, rows: Floats, dimension: int) -> Floats:
    """As `log_mean`, by the best rule of a moderate cost. It is a smooth function of each row."""
    if dimension not in _SMOOTH_NODES:
        return log_mean(log_weights, rows, dimension, _SMOOTH_POINTS)
    points, (weights, _) = tanh_sinh_grid(_SMOOTH_NODES[dimension], dimension)
    return _reduce(log_weights, rows, points, lambda logs: _log_row_means(logs + np.log(weights * len(points))))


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


class LinearModel(NamedTuple):
    """The normal scores of a vine's variables, regressed on those of the uniforms that they are drawn from."""

    slopes: Floats
    residual_variances: Floats

    @classmethod
    def of(cls, inverse_rosenblatt: Program, dim: int) -> LinearModel:
        z = np.random.default_rng(0).standard_normal((4096 + 8 * dim, dim))
        x = special.ndtri(inverse_rosenblatt(special.ndtr(z)))
        slopes = np.linalg.solve(z.T @ z, z.T @ x).T
        return cls(slopes, (x - z @ slopes.T).var(axis=0) + 1e-6)

    def proposal(self, boxes: Floats, wide: Booleans, axes: list[int]) -> tuple[Floats, Floats, int]:
        """Each row's centre, one Cholesky factor, and the points to spend. Only lost variables' axes are moved."""
        low, high = np.split(boxes, 2, axis=1)
        widths = width(low, high)
        seen = widths.min(axis=0) < 1
        scores = to_normal_score(points_within(np.array([low, high, widths * wide])))[:, seen]
        slopes = self.slopes[seen]
        covariance = slopes @ slopes.T + np.diag((self.residual_variances + _ATOM_VARIANCE * wide)[seen])
        cross = (slopes * ~seen)[:, axes]
        gain = np.linalg.solve(covariance, cross)
        wanted = min(max(64 * int((~seen[axes]).sum()), 128 if len(axes) < 5 else 256), 2048)
        factor = np.linalg.cholesky(np.eye(len(axes)) - cross.T @ gain)
        return np.einsum("rs,sa->ra", scores, gain), factor, 2 ** (wanted - 1).bit_length()


def log_integral(program: Program, rows: Floats, centre: Floats, factor: Floats, count: int) -> Floats:
    """The log of each row's mean weight over the unit cube, from a first proposal. It depends on no other row."""
    size = _POINTS_PER_TASK // count
    parts = [slice(start, start + size) for start in range(0, len(rows), size)]
    return np.concatenate(each(lambda part: _adapt(program, rows[part], centre[part], factor, count), parts, None))


def _log_normal(z: Floats) -> Floats:
    return -0.5 * (z**2).sum(axis=-1)


def _normalised(logs: Floats) -> tuple[Floats, Floats, Floats]:
    """Along the last axis: the weights, the log of what they summed to, and their effective number."""
    top = logs.max(axis=-1, keepdims=True)
    weights = np.exp(logs - top)
    total = weights.sum(axis=-1, keepdims=True)
    return weights / total, (top + np.log(total))[..., 0], total[..., 0] ** 2 / (weights**2).sum(axis=-1)


def _adapt(program: Program, rows: Floats, centre: Floats, first_factor: Floats, count: int) -> Floats:
    dimension, factor = len(first_factor), np.tile(first_factor, (len(rows), 1, 1))
    scores = special.ndtri(unfold(fixed_points(dimension, count)))
    nodes = scores * (1 + 0.5 / dimension**0.5)  # wider than the proposal, to notice what lies beyond it
    log_rule = special.log_softmax(_log_normal(nodes) - _log_normal(scores))
    result, best, active = np.empty(len(rows)), np.zeros(len(rows)), np.arange(len(rows))
    for _ in range(_ROUNDS):
        checkpoint()
        z = centre[:, None] + np.einsum("rij,pj->rpi", factor, nodes)
        points = from_normal_score(z).reshape(-1, dimension)
        logs = program(np.hstack([rows[active].repeat(count, axis=0), points])).reshape(-1, count)
        logs += _log_normal(z) - _log_normal(nodes) + np.log(np.einsum("rii->ri", factor)).sum(axis=1)[:, None]
        _, estimate, effective = _normalised(logs + log_rule)
        better = ~(effective <= best[active])
        result[active[better]], best[active[better]] = estimate[better], effective[better]
        left = effective < 0.4 * count
        if not left.any():
            break
        shift, stretch = _step(logs[left], log_rule, nodes)
        active, centre = active[left], centre[left] + np.einsum("rij,rj->ri", factor[left], shift)
        factor = np.einsum("rij,rjk->rik", factor[left], stretch)
    return result


def _step(logs: Floats, log_rule: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    """The next proposal's centre and Cholesky factor, relative to this one's.

    The weights are flattened by a power until enough points count. The scatter is taken about the old centre,
    which stretches the proposal along its way, and is shrunk towards the old one against noise.
    """
    weights, _, effective = _normalised(logs[:, None] * _POWERS[:, None] + log_rule)
    chosen = np.arange(len(logs)), np.minimum((effective < 0.15 * len(nodes)).sum(axis=1), len(_POWERS) - 1)
    weights, effective, dimension = weights[chosen], effective[chosen], nodes.shape[1]
    trust = (effective / (effective + 2 * dimension))[:, None, None]
    scatter = np.einsum("rpi,pj->rij", weights[:, :, None] * nodes, nodes)
    return np.einsum("rp,pi->ri", weights, nodes), np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(dimension))
