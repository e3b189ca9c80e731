"""The Gaussian copula: normal scores with correlation rho."""

from __future__ import annotations

import math

from ..._numerics.compiler.lanes import Lanes
from ..._numerics.special.bivariate import normal_quadrant
from ..._numerics.special.elementary import log, sqrt
from ..._numerics.special.probability import Prob
from ._family import Family, Parameter

RHO = Parameter("rho", limits=(-1 + 2**-53, 1 - 2**-53), search=(-0.999999, 0.999999))


def unexplained(rho: Lanes) -> Lanes:
    """1 - rho^2."""
    return (1.0 - rho) * (1.0 + rho)


def logpdf(u: Prob, v: Prob, rho: Lanes) -> Lanes:
    residual = v.score - rho * u.score
    return 0.5 * (v.score * v.score - residual * residual / unexplained(rho) - log(unexplained(rho)))


def hfunc(u: Prob, v: Prob, rho: Lanes) -> Prob:
    return Prob.from_score((v.score - rho * u.score) / sqrt(unexplained(rho)))


def hinv(u: Prob, w: Prob, rho: Lanes) -> Prob:
    return Prob.from_score(rho * u.score + sqrt(unexplained(rho)) * w.score)


def tau(rho: float) -> float:
    return 2 / math.pi * math.asin(rho)


FAMILY = Family(
    "gaussian",
    parameters=(RHO,),
    logpdf=logpdf,
    hfunc=hfunc,
    hinv=hinv,
    cdf=normal_quadrant,
    tau=tau,
    starts=lambda tau: [[math.sin(math.pi / 2 * tau)]],
    rotates=False,
    code=1,
    peer_name="Gaussian",
)
