"""The BB1 copula, C = (1 + A)^(-1 / theta).

A = (x^delta + y^delta)^(1 / delta), x = u^-theta - 1 and y = v^-theta - 1. The limit theta = 0 is Gumbel's.
"""

from __future__ import annotations

from ..._numerics.compiler.lanes import Lanes
from ..._numerics.special.elementary import exp, log, log1mexp, logexpm1, maximum, softplus
from ..._numerics.special.probability import Prob
from ._family import Family, Parameter
from .gumbel import norm_excess


def _terms(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """A positive theta, log x, log y and log(A / x)."""
    theta = maximum(theta, 1e-20)
    log_x, log_y = logexpm1(-theta * u.log), logexpm1(-theta * v.log)
    return theta, log_x, log_y, norm_excess(log_x, log_y, delta)


def logpdf(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Lanes:
    theta, log_x, log_y, r = _terms(u, v, theta, delta)
    log_a = log_x + r
    share = Prob.from_logit(log_a)  # A / (1 + A)
    return (
        (1.0 + 1.0 / theta) * share.log1m
        + (delta - 1.0) * (log_y - log_a - r)
        - (1.0 + theta) * (u.log + v.log)
        + log(theta * (delta - 1.0) + (1.0 + theta) * share.p)
        - log_a
    )


def hfunc(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Prob:
    theta, _, _, r = _terms(u, v, theta, delta)
    growth = softplus(log1mexp(theta * u.log) + logexpm1(r))  # log((1 + A) / (1 + x))
    return Prob.from_log(-(1.0 + 1.0 / theta) * growth - (delta - 1.0) * r)


def cdf(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Lanes:
    theta, log_x, _, r = _terms(u, v, theta, delta)
    return exp(-softplus(log_x + r) / theta)


def starts(tau: float) -> list[list[float]]:
    delta = max((1 - tau) ** -0.5, 1.01)
    return [[2 * (delta - 1), delta]]


FAMILY = Family(
    "bb1",
    parameters=(
        Parameter("theta", limits=(0, 7), search=(1e-4, 7)),
        Parameter("delta", limits=(1, 7), search=(1.000001, 7)),
    ),
    logpdf=logpdf,
    hfunc=hfunc,
    cdf=cdf,
    tau=lambda theta, delta: 1 - 2 / (delta * (theta + 2)),
    tails=lambda theta, delta: (2 ** (-1 / (theta * delta)) if theta else 0.0, 2 - 2 ** (1 / delta)),
    starts=starts,
    code=7,
    peer_name="BB1",
)
