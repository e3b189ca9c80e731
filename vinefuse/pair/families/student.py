"""The Student t copula with correlation rho and nu degrees of freedom.

x and y are the t quantiles of u and v, divided by sqrt(nu).
"""

from __future__ import annotations

import math

from scipy import special

from ..._numerics.compiler.lanes import Lanes
from ..._numerics.special.bivariate import student_quadrant
from ..._numerics.special.elementary import log, log1p, sqrt
from ..._numerics.special.probability import Prob
from ..._numerics.special.student import log_gamma_ratio, student_cdf, student_quantile
from . import gaussian
from ._family import Family, Parameter
from .gaussian import RHO, unexplained


def logpdf(u: Prob, v: Prob, rho: Lanes, nu: Lanes) -> Lanes:
    x, y = student_quantile(u, nu), student_quantile(v, nu)
    residual = y - rho * x
    constant = log(0.5 * nu) - 2.0 * log_gamma_ratio(0.5 * nu) - 0.5 * log(unexplained(rho))
    joint = log1p(x * x + residual * residual / unexplained(rho))
    return constant - (0.5 * nu + 1.0) * joint + (0.5 * nu + 0.5) * (log1p(x * x) + log1p(y * y))


def hfunc(u: Prob, v: Prob, rho: Lanes, nu: Lanes) -> Prob:
    x, y = student_quantile(u, nu), student_quantile(v, nu)
    return student_cdf((y - rho * x) / sqrt((1.0 + x * x) * unexplained(rho)), nu + 1.0)


def hinv(u: Prob, w: Prob, rho: Lanes, nu: Lanes) -> Prob:
    x = student_quantile(u, nu)
    return student_cdf(rho * x + sqrt((1.0 + x * x) * unexplained(rho)) * student_quantile(w, nu + 1.0), nu)


def tails(rho: float, nu: float) -> tuple[float, float]:
    both = 2 * float(special.stdtr(nu + 1, -math.sqrt((nu + 1) * (1 - rho) / (1 + rho))))
    return both, both


FAMILY = Family(
    "student",
    parameters=(RHO, Parameter("nu", limits=(2, 200), search=(2.0001, 50), reciprocal=True)),
    logpdf=logpdf,
    hfunc=hfunc,
    hinv=hinv,
    cdf=student_quadrant,
    tau=lambda rho, nu: gaussian.tau(rho),
    tails=tails,
    starts=lambda tau: [[math.sin(math.pi / 2 * tau), 12.0]],
    rotates=False,
    code=2,
    peer_name="Student",
)
