"""A vine's density with some variables integrated out, by adaptive importance sampling.

Variables that come later in the vine's order can place such a one far in its tail, where fixed points miss it.
So each row moves a normal proposal, on the normal scores of the points, until its weights are even enough.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._numerics.arrays import Floats
from .._numerics.parallel import each
from .._numerics.prob import TINY, unfold
from .._numerics.program import Program
from ._boxes import fixed_points

_POINTS = 128
_ROUNDS = 10
_ROWS_PER_TASK = 128
_POWERS = 0.5 ** np.arange(10)


def log_integral(program: Program, rows: Floats, dimension: int) -> Floats:
    """The log of each row's mean weight over the unit cube. It depends on no other row."""
    parts = [rows[start : start + _ROWS_PER_TASK] for start in range(0, len(rows), _ROWS_PER_TASK)]
    return np.concatenate(each(lambda part: _adapt(program, part, dimension), parts, None))


def _log_normal(z: Floats) -> Floats:
    return -0.5 * (z**2).sum(axis=-1)


def _normalised(logs: Floats) -> tuple[Floats, Floats, Floats]:
    """Along the last axis: the weights, the log of what they summed to, and their effective number."""
    top = logs.max(axis=-1, keepdims=True)
    weights = np.exp(logs - top)
    total = weights.sum(axis=-1, keepdims=True)
    return weights / total, (top + np.log(total))[..., 0], total[..., 0] ** 2 / (weights**2).sum(axis=-1)


def _adapt(program: Program, rows: Floats, dimension: int) -> Floats:
    scores = special.ndtri(unfold(fixed_points(dimension, _POINTS)))
    nodes = scores * (1 + 0.5 / dimension**0.5)  # wider than the proposal, to notice what lies beyond it
    log_rule = special.log_softmax(_log_normal(nodes) - _log_normal(scores))
    result, best, active = np.empty(len(rows)), np.zeros(len(rows)), np.arange(len(rows))
    centre, factor = np.zeros((len(rows), dimension)), np.tile(np.eye(dimension), (len(rows), 1, 1))
    for _ in range(_ROUNDS):
        z = centre[:, None] + np.einsum("rij,pj->rpi", factor, nodes)
        points = np.copysign(np.maximum(special.ndtr(-np.abs(z)), TINY), -z).reshape(-1, dimension)
        logs = program(np.hstack([rows[active].repeat(_POINTS, axis=0), points])).reshape(-1, _POINTS)
        logs += _log_normal(z) - _log_normal(nodes) + np.log(np.einsum("rii->ri", factor)).sum(axis=1)[:, None]
        _, estimate, effective = _normalised(logs + log_rule)
        better = ~(effective <= best[active])
        result[active[better]], best[active[better]] = estimate[better], effective[better]
        left = effective < 0.4 * _POINTS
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
    chosen = np.arange(len(logs)), np.minimum((effective < 0.15 * _POINTS).sum(axis=1), len(_POWERS) - 1)
    weights, effective, dimension = weights[chosen], effective[chosen], nodes.shape[1]
    trust = (effective / (effective + 2 * dimension))[:, None, None]
    scatter = np.einsum("rpi,pj->rij", weights[:, :, None] * nodes, nodes)
    return np.einsum("rp,pi->ri", weights, nodes), np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(dimension))
