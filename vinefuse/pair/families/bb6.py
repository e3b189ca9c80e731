"""The BB6 copula, C = 1 - S^(1 / theta) with S = 1 - exp(-A).

A = (x^delta + y^delta)^(1 / delta), x = -log(1 - (1 - u)^theta), and y is the same for v.
"""

from __future__ import annotations

from ..._numerics.compiler.lanes import Lanes
from ..._numerics.special.elementary import cloglog, exp, expm1, inverse_cloglog, log, logexpm1, softplus
from ..._numerics.special.probability import Prob
from . import joe
from ._family import Family, Parameter
from .gumbel import norm_excess


def _terms(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log x, log y and log(A / x)."""
    log_x, log_y = cloglog(theta * u.log1m), cloglog(theta * v.log1m)
    return log_x, log_y, norm_excess(log_x, log_y, delta)


def outer_slope(u: Prob, log_x: Lanes, log_gap: Lanes, theta: Lanes) -> Lanes:
    """The factor (S / (1 - u)^theta)^(1 / theta - 1) of the h-function, in logs. The gap is A - x."""
    return (1.0 - theta) / theta * softplus(inverse_cloglog(log_gap) - exp(log_x) - theta * u.log1m)


def logpdf(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Lanes:
    log_x, log_y, r = _terms(u, v, theta, delta)
    log_a = log_x + r
    a, log_s = exp(log_a), inverse_cloglog(log_a)
    return (
        (theta - 1.0) * (u.log1m + v.log1m - log_s / theta)
        + (delta - 1.0) * (log_y - log_a - r)
        + (exp(log_x) + exp(log_y) - a)
        + log((theta - 1.0) * exp(log_a - a - log_s) + theta * (a + (delta - 1.0)))
        - log_a
    )


def hfunc(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Prob:
    log_x, _, r = _terms(u, v, theta, delta)
    log_gap = log_x + logexpm1(r)
    return Prob.from_log(outer_slope(u, log_x, log_gap, theta) - exp(log_gap) - (delta - 1.0) * r)


def cdf(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Lanes:
    log_x, _, r = _terms(u, v, theta, delta)
    return -expm1(inverse_cloglog(log_x + r) / theta)


FAMILY = Family(
    "bb6",
    parameters=(
        Parameter("theta", limits=(1, 6), search=(1.000001, 6)),
        Parameter("delta", limits=(1, 8), search=(1.000001, 8)),
    ),
    logpdf=logpdf,
    hfunc=hfunc,
    cdf=cdf,
    tau=lambda theta, delta: 1 - (1 - joe.tau(theta)) / delta,
    tails=lambda theta, delta: (0.0, 2 - 2 ** (1 / (theta * delta))),
    starts=lambda tau: [[1.0, max(1 / (1 - tau), 1.01)]],
    code=8,
    peer_name="BB6",
)
