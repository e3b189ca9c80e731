"""Conditional samples of any copula of many variables. Those of the standard copulas need no particular order."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .._core.copula import uniforms
from .._numerics.arrays import Floats
from .._numerics.folded import TINY, fold, is_zero
from ..joint._conditions import Condition, Draws
from ..joint._copula import JointCopula, engine_of
from ..vine._conditional import vine_draws
from ..vine._edges import wiring_of
from ..vine._engine import VineEngine
from ..vine._model import Vine
from ..vine._sweep import chained
from ._archimedean import Archimedean

_LARGEST_LOG = 600.0


def draw_given(
    copula: JointCopula, condition: Condition, n: int, rng: np.random.Generator, workers: int | None = None
) -> Draws:
    """n rows of a `Vine` or a `StandardCopula` under the condition. It does not warn of poor ones."""
    if isinstance(copula, Vine):
        return vine_draws(wiring_of(copula.dim, copula.edges), condition, n, rng, workers)
    if isinstance(engine := engine_of(copula), Archimedean):
        return _frailty_draws(engine, condition, n, rng)
    order = np.argsort(condition.is_free * 1 - condition.is_point, kind="stable")
    engine = engine_of(_reordered(copula, order))
    assert isinstance(engine, VineEngine)
    draws = vine_draws(chained(engine.stages), Condition(*(end[order] for end in condition)), n, rng, workers)
    return draws._replace(values=draws.values[:, np.argsort(order)])


def _reordered(copula: Any, order: Floats) -> JointCopula:
    """A standard copula of these variables. One without a correlation matrix is the same in any order."""
    if copula.correlation is None:
        return copula
    return type(copula)(copula.family, copula.dim, correlation=copula.correlation[np.ix_(order, order)], nu=copula.nu)


def _frailty_draws(engine: Archimedean, condition: Condition, n: int, rng: np.random.Generator) -> Draws:
    """Draw the frailty V from the nodes of its quadrature rule, weighted by the condition, and then the variables.

    Given V, each V phi(U) is an independent standard exponential, cut off at the ends of its interval.
    """
    (log_v, rules), points = engine.frailty_rule(), condition.is_point
    (log_far, _), (log_near, log_slope) = (engine.log_generator(end) for end in condition)
    far, near = (np.exp(np.minimum(end + log_v[:, None], _LARGEST_LOG)) for end in (log_far, log_near))
    share = np.where(is_zero(condition.low), 1.0, -np.expm1(np.minimum(near - far, -TINY)))
    logs = np.where(points, log_slope + log_v[:, None], np.log(share)) - near
    with np.errstate(divide="ignore"):
        weighted = logs.sum(axis=1) + np.log(rules / rules.sum(axis=1, keepdims=True))
    fine, coarse = special.logsumexp(weighted, axis=1)
    chances = special.softmax(weighted[0])
    if len(log_v) > 1 and not (abs(fine - coarse) < 0.05 and chances[-1] < 1e-4):
        raise ValueError("given lies too far in the tails of this standard copula for a conditional sample")
    nodes = rng.choice(len(log_v), n, p=chances)
    excess = -np.log1p(-uniforms(n, engine.dim, rng) * share[nodes])
    u = np.clip(engine.inverse(np.log(near[nodes] + excess) - log_v[nodes, None]), TINY, 1 - 2.0**-53)
    return Draws(np.where(points, condition.low, fold(u)), float(fine), float(n), True)
