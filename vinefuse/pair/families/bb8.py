"""The BB8 copula, C = (1 - S^(1 / theta)) / delta with S = 1 - (1 - a) (1 - b) / eta.

a = (1 - delta u)^theta, b = (1 - delta v)^theta and eta = 1 - (1 - delta)^theta.
"""

from __future__ import annotations

import numpy as np

from ..._numerics.arrays import Floats
from ..._numerics.compiler.jets import where
from ..._numerics.compiler.lanes import Lanes
from ..._numerics.quadrature import integral
from ..._numerics.special.elementary import exp, expm1, log, log1mexp, log1p, log_of, logexpm1, softplus
from ..._numerics.special.probability import Prob
from ._family import Family, Parameter


def _eta(theta: Lanes, delta: Lanes) -> Lanes:
    return -expm1(theta * log1p(-delta))


def _log_base(u: Prob, delta: Lanes) -> Lanes:
    """log(1 - delta u)."""
    return log_of((1.0 - delta) + delta * u.q, -delta * u.p)


def _terms(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """log a, log b, log(1 - (1 - b) / eta) and log(S / a)."""
    log_a, log_b = theta * _log_base(u, delta), theta * _log_base(v, delta)
    base = (1.0 - delta) + delta * v.q
    log_ratio = log_of((1.0 - delta) / base, -delta * v.q / base)
    log_rest = log_b + log1mexp(theta * log_ratio) - log(_eta(theta, delta))
    return log_a, log_b, log_rest, softplus(log_rest + logexpm1(-log_a))


def logpdf(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Lanes:
    log_a, log_b, _, excess = _terms(u, v, theta, delta)
    log_s = log_a + excess
    powers = (theta - 1.0) / theta * (log_b - excess) - log_s
    return log(delta / _eta(theta, delta)) + powers + log((theta - 1.0) + exp(log_s))


def hfunc(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Prob:
    _, log_b, log_rest, excess = _terms(u, v, theta, delta)
    share = Prob(-expm1(log_b) / _eta(theta, delta), exp(log_rest))
    return Prob.from_log(share.log - (theta - 1.0) / theta * excess)


def cdf(u: Prob, v: Prob, theta: Lanes, delta: Lanes) -> Lanes:
    log_a, log_b, _, excess = _terms(u, v, theta, delta)
    one_minus_s = expm1(log_a) * expm1(log_b) / _eta(theta, delta)
    return -expm1(where(one_minus_s < 0.5, log1p(-one_minus_s), log_a + excess) / theta) / delta


def tau(theta: float, delta: float) -> float:
    def ratio(t: Floats, rest: Floats) -> Floats:
        """The generator, -log((1 - a) / eta), over its slope."""
        base, end = 1 - delta + delta * rest, (1 - delta) ** theta
        rise = -np.expm1(theta * np.log1p(-delta * t))
        return -np.log1p((base**theta - end) / rise) * rise / (theta * delta * base ** (theta - 1))

    return 1 + 4 * integral(ratio)


def starts(tau: float) -> list[list[float]]:
    return [[max(1 + 3.5 * tau / (1 - tau), 1.05), 0.75]]


FAMILY = Family(
    "bb8",
    parameters=(
        Parameter("theta", limits=(1, 8), search=(1.0001, 8), reciprocal=True),
        Parameter("delta", limits=(1e-4, 1), search=(1e-4, 1 - 1e-8)),
    ),
    logpdf=logpdf,
    hfunc=hfunc,
    cdf=cdf,
    tau=tau,
    tails=lambda theta, delta: (0.0, 2 - 2 ** (1 / theta) if delta == 1 else 0.0),
    starts=starts,
    code=10,
    peer_name="BB8",
)
