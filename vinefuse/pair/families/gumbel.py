"""The Gumbel copula, C = exp(-A) with A = (x^theta + y^theta)^(1 / theta), x = -log u and y = -log v."""

from __future__ import annotations

from ..._numerics.compiler.lanes import Lanes, Mask, iterate
from ..._numerics.special.elementary import exp, expm1, log, log1p, logexpm1, minimum, softplus
from ..._numerics.special.probability import Prob
from ._family import Family, Parameter


def norm_excess(log_x: Lanes, log_y: Lanes, power: Lanes) -> Lanes:
    """log(A / x) for A = (x^power + y^power)^(1 / power)."""
    return softplus(power * (log_y - log_x)) / power


def logpdf(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    log_a = u.loglog + norm_excess(u.loglog, v.loglog, theta)
    a = exp(log_a)
    powers = (theta - 1.0) * (u.loglog + v.loglog - 2.0 * log_a)
    return powers - a - u.log - v.log + log(a + (theta - 1.0)) - log_a


def hfunc(u: Prob, v: Prob, theta: Lanes) -> Prob:
    r = norm_excess(u.loglog, v.loglog, theta)
    return Prob.from_log(u.log * expm1(r) - (theta - 1.0) * r)


def hinv(u: Prob, w: Prob, theta: Lanes) -> Prob:
    """Solve the equation of `hfunc` for r. It is convex, so Halley's method descends from an upper bound."""
    x, target = -u.log, -w.log

    def improve(r: Lanes) -> tuple[list[Lanes], Mask]:
        miss = x * expm1(r) + (theta - 1.0) * r - target
        slope = x * exp(r) + (theta - 1.0)
        step = miss / (slope - 0.5 * miss * (x * exp(r) / slope))
        return [r - step], abs(step) < 1e-5 * minimum(r, 1.0)

    (r,) = iterate(improve, [minimum(log1p(target / x), target / (x + (theta - 1.0)))], limit=50)
    return Prob.from_log(-x * exp(logexpm1(theta * r) / theta))


def cdf(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    return exp(u.log * exp(norm_excess(u.loglog, v.loglog, theta)))


FAMILY = Family(
    "gumbel",
    parameters=(Parameter("theta", limits=(1, 50), search=(1.000001, 50)),),
    logpdf=logpdf,
    hfunc=hfunc,
    hinv=hinv,
    cdf=cdf,
    tau=lambda theta: 1 - 1 / theta,
    tails=lambda theta: (0.0, 2 - 2 ** (1 / theta)),
    starts=lambda tau: [[max(1 / (1 - tau), 1.01)]],
    code=4,
    peer_name="Gumbel",
)
