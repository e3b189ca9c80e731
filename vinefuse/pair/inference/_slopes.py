"""Derivatives of a parametric pair's density and h-functions, and the chain rule through a wiring of such pairs.

Probabilities are differentiated in their logits, in which slopes stay moderate far into both tails.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._core.observations import Observations
from ..._numerics.arrays import Floats
from ..._numerics.compiler.jets import chain, differenced, partials, value, variable, where
from ..._numerics.compiler.kernels import Kernel, padded
from ..._numerics.compiler.lanes import Lanes, lift
from ..._numerics.folded import TINY
from ..._numerics.special.elementary import exp, log1p, sqrt
from ..._numerics.special.probability import Prob
from ..._numerics.special.student import log_gamma_ratio, student_cdf, student_quantile
from .._base import Pair, WiredPair
from ..families import FAMILIES, Family
from ..families._family import Parameter
from ..families.gaussian import unexplained
from ..parametric._kernels import SIGNS, mirrored
from ..parametric._pair import ParametricPair


def _moving(u: Prob, logit: Lanes) -> Prob:
    """u with the first derivatives that it has by way of its logit."""
    stretch = exp(u.log + u.log1m + 0.5 * u.score * u.score + 0.5 * math.log(2 * math.pi))
    return Prob(
        chain(logit, u.p, u.p * u.q, 0.0),
        chain(logit, u.q, -u.p * u.q, 0.0),
        log=chain(logit, u.log, u.q, 0.0),
        log1m=chain(logit, u.log1m, -u.p, 0.0),
        score=chain(logit, u.score, stretch, 0.0),
    )


def _logit(u: Prob) -> Lanes:
    return u.log - u.log1m


def _student_stretch(u: Prob, x: Lanes, nu: Lanes) -> Lanes:
    """The slope of the t quantile x in the logit of u. The loops that compute x and u carry no derivatives."""
    x, nu = value(x), value(nu)
    log_density = log_gamma_ratio(0.5 * nu) - 0.5 * math.log(math.pi) - 0.5 * (nu + 1.0) * log1p(x * x)
    return exp(u.log + u.log1m - log_density)


def _conditional(family: Family, u: Prob, v: Prob, *parameters: Lanes) -> tuple[Prob, Lanes]:
    """The h-function, and its logit with derivatives."""
    if family.name != "student":
        h = family.hfunc(u, v, *parameters)
        return h, _logit(h)
    rho, nu = parameters
    x, y = student_quantile(u, nu), student_quantile(v, nu)
    s = (y - rho * x) / sqrt((1.0 + x * x) * unexplained(rho))
    h = student_cdf(value(s), value(nu) + 1.0)
    logit = differenced(nu + 1.0, _logit(h), lambda nearby: _logit(student_cdf(value(s), nearby)))
    return h, logit + (s - value(s)) / _student_stretch(h, s, nu + 1.0)


@cache
def _kernel(family: Family) -> Kernel:
    """As the kernel "edge". The log-density and each h-function are followed by their slopes."""
    size = 2 + len(family.parameters)
    mirror, _ = mirrored(family, tuple(range(size - 2)))

    def argument(folded: Lanes, sign: Lanes, position: int, parameters: Sequence[Lanes]) -> Prob:
        plain, logit = Prob.from_folded(sign * folded), sign * variable(lift(0.0), position)
        u = _moving(plain, logit)
        if family.name == "student":
            x = student_quantile(plain, parameters[1])
            u.remember(parameters[1], lambda: x + logit * _student_stretch(plain, x, parameters[1]))
        return u

    def slopes(x: Lanes) -> list[Lanes]:
        return [lift(partials(x).get((k,), 0.0)) for k in range(size)]

    def formula(a: Lanes, b: Lanes, sign_a: Lanes, sign_b: Lanes, *plain: Lanes) -> list[Lanes]:
        parameters: list[Lanes] = [variable(x, 2 + k) for k, x in enumerate(plain)]
        u, v = argument(a, sign_a, 0, parameters), argument(b, sign_b, 1, parameters)
        log_density = family.logpdf(u, v, *parameters)
        results = [value(log_density), *slopes(log_density)]
        first = _conditional(mirror, v, u, *mirrored(family, tuple(parameters))[1])
        for sign, (h, logit) in ((sign_a, first), (sign_b, _conditional(family, u, v, *parameters))):
            results += [value(sign * h.folded()), *(where(h.tail > TINY, sign * x, 0.0) for x in slopes(logit))]
        return results

    return Kernel(f"{family.name}_slopes", formula, inputs=2, outputs=3 * (1 + size), parameters=size)


def differentiate(pair: Pair, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """For padded and folded columns: the log-density, a given b, and b given a, and the slopes of all three.

    The slopes have the shape (3, 2 + parameters, rows). They are in the logits of a and b, then in the parameters.
    """
    family, order = FAMILIES[pair.family], tuple(range(len(pair.parameters)))
    if pair.rotation % 180:
        family, order = mirrored(family, order)
    table = _kernel(family)([a, b], [*SIGNS[pair.rotation], *(pair.parameters[k] for k in order)])
    table = table.reshape(3, -1, len(a))
    return table[:, 0].copy(), table[:, [1, 2, *(3 + order.index(k) for k in range(len(order)))]]


def specifications(pair: Pair) -> Sequence[Parameter]:
    return FAMILIES[pair.family].parameters if pair.parameters else ()


def flat_parameters(wiring: Sequence[WiredPair]) -> Floats:
    return np.array([x for wired in wiring for x in wired.pair.parameters], float)


def with_parameters(wiring: Sequence[WiredPair], values: Floats) -> list[WiredPair]:
    """Parametric pairs, with these values in place of `flat_parameters`."""
    rest = iter(values.tolist())
    pairs = (
        ParametricPair(pair.family, tuple(islice(rest, len(pair.parameters))), pair.rotation) for pair, *_ in wiring
    )
    return [wired._replace(pair=pair) for wired, pair in zip(wiring, pairs, strict=True)]


def check_differentiable(wiring: Sequence[WiredPair], data: Observations, job: str) -> None:
    if data.has_intervals:
        raise ValueError(f"u holds Intervals, and {job} need single values")
    if not all(wired.pair.parameters for wired in wiring):
        raise ValueError(f"{job} with joint=True need parametric pairs, but the vine has a nonparametric one")


class Trace(NamedTuple):
    """One pass of rows through pairs. Every column is padded, and the padding has no weight."""

    wiring: Sequence[WiredPair]
    nodes: list[Floats]
    slopes: list[Floats]
    weights: Floats
    loglik: float

    @classmethod
    def of(cls, wiring: Sequence[WiredPair], points: Floats, weights: Floats) -> Trace:
        """`points` are folded rows. A nonparametric pair passes its conditionals on, and adds nothing else."""
        nodes, slopes, weights, loglik = [padded(column) for column in points.T], [], padded(weights, 0.0), 0.0
        for wired in wiring:
            a, b = (nodes[node] for node in wired.inputs)
            if not wired.pair.parameters:
                nodes += wired.pair.conditionals(a, b)[::-1]
                slopes.append(np.zeros((3, 2, len(a))))
                continue
            (log_density, *outputs), table = differentiate(wired.pair, a, b)
            nodes += outputs
            slopes.append(table)
            loglik += float(np.einsum("n,n->", log_density, weights))
        return cls(wiring, nodes, slopes, weights, loglik)

    def pulled_back(self, pulls: dict[int, Floats]) -> tuple[dict[int, Floats], dict[int, Floats]]:
        """The chain rule, for a function of each row whose slopes in some nodes are `pulls`.

        Returns its slopes in the parameters of each pair that it depends on, and those in each such variable.
        """
        dim, pulls, by_pair = len(self.nodes) - 2 * len(self.wiring), dict(pulls), {}
        while (latest := max(pulls)) >= dim:
            k = (latest - dim) // 2
            wired = self.wiring[k]
            terms = [(pulls.pop(node), side) for side, node in enumerate(wired.outputs, 1) if node in pulls]
            total = np.sum([pull * self.slopes[k][side] for pull, side in terms], axis=0)
            for side, node in enumerate(wired.inputs):
                pulls[node] = pulls.get(node, 0.0) + total[side]
            by_pair[k] = total[2:]
        return by_pair, pulls

    def scores(self) -> tuple[Floats, Floats]:
        """The slopes of each row's log-density: in all parameters, and in the logits of all variables."""
        pulls, by_pair = np.zeros((len(self.nodes), len(self.weights))), []
        for wired, table in zip(self.wiring[::-1], self.slopes[::-1], strict=True):
            total = table[0] + pulls[wired.outputs[0]] * table[1] + pulls[wired.outputs[1]] * table[2]
            pulls[list(wired.inputs)] += total[:2]
            by_pair.append(total[2:])
        return np.concatenate(by_pair[::-1]), pulls[: len(self.nodes) - 2 * len(self.wiring)]
