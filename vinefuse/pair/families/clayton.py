"""The Clayton copula, C = (u^-theta + v^-theta - 1)^(-1 / theta)."""

from __future__ import annotations

from ..._numerics.compiler.lanes import Lanes
from ..._numerics.special.elementary import exp, expm1, log1p, logexpm1, maximum, ordered, softplus
from ..._numerics.special.probability import Prob
from ._family import Family, Parameter


def _excess(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    """log(u / C)."""
    low, high = ordered(u.log, v.log)
    return maximum(u.log - v.log, 0.0) + log1p(-exp(theta * (low - high)) * expm1(theta * high)) / theta


def logpdf(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    return log1p(theta) + theta * u.log - (1.0 + theta) * v.log - (1.0 + 2.0 * theta) * _excess(u, v, theta)


def hfunc(u: Prob, v: Prob, theta: Lanes) -> Prob:
    return Prob.from_log(-(1.0 + theta) * _excess(u, v, theta))


def hinv(u: Prob, w: Prob, theta: Lanes) -> Prob:
    return Prob.from_log(-softplus(logexpm1(-theta / (1.0 + theta) * w.log) - theta * u.log) / theta)


def cdf(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    return u.p * exp(-_excess(u, v, theta))


FAMILY = Family(
    "clayton",
    parameters=(Parameter("theta", limits=(1e-10, 28), search=(1e-5, 28)),),
    logpdf=logpdf,
    hfunc=hfunc,
    hinv=hinv,
    cdf=cdf,
    tau=lambda theta: theta / (theta + 2),
    tails=lambda theta: (2 ** (-1 / theta), 0.0),
    starts=lambda tau: [[1.6 * tau / (1 - tau)]],
    code=3,
    peer_name="Clayton",
)
