"""The Joe copula, C = 1 - S^(1 / theta) with S = a + b - a b, a = (1 - u)^theta and b = (1 - v)^theta."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._numerics.arrays import Floats
from ..._numerics.compiler.jets import where
from ..._numerics.compiler.lanes import Lanes, Mask, iterate
from ..._numerics.quadrature import integral
from ..._numerics.special.elementary import exp, expm1, log, log1mexp, log1p, logexpm1, minimum, ordered, softplus
from ..._numerics.special.probability import Prob
from ._family import Family, Parameter


def _log_s(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    low, high = ordered(u.log1m, v.log1m)
    return theta * high + log1p(-exp(theta * (low - high)) * expm1(theta * high))


def logpdf(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    log_s = _log_s(u, v, theta)
    powers = (1.0 / theta - 2.0) * log_s + (theta - 1.0) * (u.log1m + v.log1m)
    return powers + log((theta - 1.0) + exp(log_s))


def hfunc(u: Prob, v: Prob, theta: Lanes) -> Prob:
    log_a, log_b = theta * u.log1m, theta * v.log1m
    return Prob.from_log(log1mexp(log_b) - (theta - 1.0) / theta * softplus(log_b + logexpm1(-log_a)))


def hinv(u: Prob, w: Prob, theta: Lanes) -> Prob:
    """With t = logit(b), -theta log w = softplus(t) + (theta - 1) softplus(t - log a), which is convex."""
    shift, target, weight = -theta * u.log1m, -theta * w.log, theta - 1.0

    def improve(t: Lanes) -> tuple[list[Lanes], Mask]:
        near, far = Prob.from_logit(t), Prob.from_logit(t + shift)
        miss = -near.log1m - weight * far.log1m - target
        slope = near.p + weight * far.p
        bend = (near.p * near.q + weight * far.p * far.q) / slope
        step = miss / slope
        step = step / (1.0 - minimum(0.5 * step * bend, 0.5))
        return [t - step], abs(step) < 1e-5

    start = minimum(logexpm1(target), logexpm1(target / weight) - shift)
    (t,) = iterate(improve, [start], limit=50)
    return Prob.from_log(-softplus(-t) / theta).complement()


def cdf(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    one_minus_s = expm1(theta * u.log1m) * expm1(theta * v.log1m)
    return -expm1(where(one_minus_s < 0.5, log1p(-one_minus_s), _log_s(u, v, theta)) / theta)


def tau(theta: float, delta: float = 0.0) -> float:
    """1 + 4 times the integral of generator over slope. A positive delta gives BB7's generator."""

    def ratio(_: Floats, rest: Floats) -> Floats:
        a = np.clip(rest**theta, 1e-200, 1 - 2**-53)
        return (1 - a) * np.log1p(-a) * special.exprel(delta * np.log1p(-a)) * rest / (theta * a)

    return 1 + 4 * integral(ratio)


FAMILY = Family(
    "joe",
    parameters=(Parameter("theta", limits=(1, 30), search=(1.000001, 30)),),
    logpdf=logpdf,
    hfunc=hfunc,
    hinv=hinv,
    cdf=cdf,
    tau=tau,
    tails=lambda theta: (0.0, 2 - 2 ** (1 / theta)),
    starts=lambda tau: [[max(1 + 1.4 * tau / (1 - tau), 1.01)]],
    code=6,
    peer_name="Joe",
)
