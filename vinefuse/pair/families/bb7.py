"""The BB7 copula, C = 1 - S^(1 / theta) with S = 1 - exp(-A).

A = log(exp(delta x) + exp(delta y) - 1) / delta, x = -log(1 - (1 - u)^theta), and y is the same for v.
"""

from __future__ import annotations

from ..._numerics.compiler.lanes import Lanes
from ..._numerics.special.elementary import cloglog, exp, expm1, inverse_cloglog, log, logaddexp, logsoftplus
from ..._numerics.special.probability import Prob
from . import joe
from ._family import Family, Parameter
from .bb6 import outer_slope

_STRONG = 0.7  # a tau; Clayton's delta is then near 5, where tau falls plainly as theta rises from 1


def _terms(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log x, log y and log(A - x)."""
    log_x, log_y = cloglog(theta * u.log1m), cloglog(theta * v.log1m)
    log_generator = delta * exp(log_y) + inverse_cloglog(log(delta) + log_y)  # log(exp(delta y) - 1)
    return log_x, log_y, logsoftplus(log_generator - delta * exp(log_x)) - log(delta)


def logpdf(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Lanes:
    log_x, log_y, log_gap = _terms(u, v, theta, delta)
    log_s = inverse_cloglog(logaddexp(log_x, log_gap))
    return (
        (1.0 / theta - 2.0) * log_s
        + (theta - 1.0) * (u.log1m + v.log1m)
        + ((1.0 + delta) * exp(log_y) - delta * exp(log_x) - (1.0 + 2.0 * delta) * exp(log_gap))
        + log((theta - 1.0) + (1.0 + theta * delta) * exp(log_s))
    )


def hfunc(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Prob:
    log_x, _, log_gap = _terms(u, v, theta, delta)
    return Prob.from_log(outer_slope(u, log_x, log_gap, theta) - (1.0 + delta) * exp(log_gap))


def cdf(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Lanes:
    log_x, _, log_gap = _terms(u, v, theta, delta)
    return -expm1(inverse_cloglog(logaddexp(log_x, log_gap)) / theta)


def _starts(tau: float) -> list[list[float]]:
    """Pairs (theta, delta) with about this tau.

    With a large delta, tau first falls and then rises with theta, and the likelihood can have a peak at both ends. So
    strong dependence gets a second start, at the Clayton copula with this tau.
    """
    odds = tau / (1 - tau)
    balanced = [max(1 + 0.9 * odds, 1.01), 1.1 * odds]
    return [balanced, [1.01, 2 * odds]] if tau > _STRONG else [balanced]


FAMILY = Family(
    "bb7",
    parameters=(
        Parameter("theta", limits=(1, 6), search=(1.000001, 6)),
        Parameter("delta", limits=(1e-10, 75), search=(0.01, 25)),
    ),
    logpdf=logpdf,
    hfunc=hfunc,
    cdf=cdf,
    tau=joe.tau,
    tails=lambda theta, delta: (2 ** (-1 / delta), 2 - 2 ** (1 / theta)),
    starts=_starts,
    code=9,
    peer_name="BB7",
)
