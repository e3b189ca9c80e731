"""The Frank copula, C = -log(1 - theta E(u) E(v) / E(1)) / theta with E(t) = (1 - exp(-theta t)) / theta.

Written with E, every term is positive for either sign of theta, and theta = 0 is independence.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..._numerics.compiler.jets import where
from ..._numerics.compiler.lanes import Lanes, Real
from ..._numerics.quadrature import integral
from ..._numerics.special.elementary import exp, expm1, exprel, log, log1p, maximum
from ..._numerics.special.probability import Prob
from ._family import Family, Parameter


def _e(t: Real, theta: Lanes) -> Lanes:
    return t * exprel(-theta * t)


def _odds(u: Prob, v: Prob, theta: Lanes) -> tuple[Lanes, Lanes]:
    """The odds for and against V <= v given U = u."""
    return _e(v.p, theta), exp(theta * (u.p - v.p)) * _e(v.q, theta)


def logpdf(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    below, above = _odds(u, v, theta)
    return log(_e(1.0, theta)) + theta * (u.p - v.p) - 2.0 * log(below + above)


def hfunc(u: Prob, v: Prob, theta: Lanes) -> Prob:
    return Prob.from_odds(*_odds(u, v, theta))


def hinv(u: Prob, w: Prob, theta: Lanes) -> Prob:
    """Solve for v and, by the copula's symmetry, for 1 - v. A negative theta reflects u."""
    size = maximum(abs(theta), 1e-20)

    def solve(given: Prob, level: Prob) -> Lanes:
        tilt = exp(size * where(theta > 0.0, given.q, given.p))
        return log1p(expm1(size) * level.p / (level.p + level.q * tilt)) / size

    return Prob(solve(u, w), solve(u.complement(), w.complement()))


def cdf(u: Prob, v: Prob, theta: Lanes) -> Lanes:
    size = maximum(abs(theta), 1e-20)
    below, above = _odds(u, v, theta)
    denominator = where(theta > 0.0, exp(-theta * u.p) * (below + above), _e(1.0, theta))
    return log1p(size * _e(u.p, theta) * _e(v.p, theta) / denominator) / size


def tau(theta: float) -> float:
    if abs(theta) < 0.05:
        return theta / 9 - theta**3 / 900 + theta**5 / 52920
    size = abs(theta)
    debye = integral(lambda t, _: np.asarray(1 / special.exprel(size * t)))
    return math.copysign(1 - 4 * (1 - debye) / size, theta)


FAMILY = Family(
    "frank",
    parameters=(Parameter("theta", limits=(-35, 35), search=(-35, 35)),),
    logpdf=logpdf,
    hfunc=hfunc,
    hinv=hinv,
    cdf=cdf,
    tau=tau,
    starts=lambda tau: [[tau * (9 - 1.8 * tau**2) / (1 - tau**2)]],
    rotates=False,
    code=5,
    peer_name="Frank",
)
