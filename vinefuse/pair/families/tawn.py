"""Tawn's asymmetric copula, C = exp(-(1 - psi1) x - (1 - psi2) y - A), and its two-parameter types.

A = ((psi1 x)^theta + (psi2 y)^theta)^(1 / theta), x = -log u and y = -log v.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..._numerics.compiler.jets import where
from ..._numerics.compiler.lanes import Lanes, Real
from ..._numerics.quadrature import integral
from ..._numerics.special.elementary import exp, expm1, log, log1p, logaddexp, maximum
from ..._numerics.special.probability import Prob
from ._family import Family, Parameter
from .gumbel import norm_excess


def _log_weight(psi: Real) -> Lanes:
    return log(maximum(psi, 1e-100))


def _terms(u: Prob, v: Prob, psi1: Real, psi2: Real, theta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log A, log(A / (psi1 x)) and log(A / (psi2 y))."""
    first, second = _log_weight(psi1) + u.loglog, _log_weight(psi2) + v.loglog
    r = norm_excess(first, second, theta)
    return first + r, r, r + (first - second)


def _log_slope(psi: Real, decay: Lanes) -> Lanes:
    """log(1 - psi + psi exp(-decay)): the slope of -log C along x or y."""
    return -decay if isinstance(psi, float) and psi == 1 else logaddexp(log1p(-psi), _log_weight(psi) - decay)


def logpdf(u: Prob, v: Prob, psi1: Real, psi2: Real, theta: Lanes) -> Lanes:
    log_a, r1, r2 = _terms(u, v, psi1, psi2, theta)
    decay1, decay2 = (theta - 1.0) * r1, (theta - 1.0) * r2
    cross = log(theta - 1.0) + _log_weight(psi1) + _log_weight(psi2) - decay1 - decay2 - log_a
    slopes = _log_slope(psi1, decay1) + _log_slope(psi2, decay2)
    return logaddexp(slopes, cross) - psi1 * u.log - psi2 * v.log - exp(log_a)


def hfunc(u: Prob, v: Prob, psi1: Real, psi2: Real, theta: Lanes) -> Prob:
    log_a, r, _ = _terms(u, v, psi1, psi2, theta)
    decay = (theta - 1.0) * r
    drop = psi1 * expm1(-decay)
    slope = where(drop > -0.5, log1p(drop), _log_slope(psi1, decay))
    return Prob.from_log(slope + (1.0 - psi2) * v.log + exp(log_a) * expm1(-r))


def cdf(u: Prob, v: Prob, psi1: Real, psi2: Real, theta: Lanes) -> Lanes:
    log_a, _, _ = _terms(u, v, psi1, psi2, theta)
    return exp((1.0 - psi1) * u.log + (1.0 - psi2) * v.log - exp(log_a))


def tau(psi1: float, psi2: float, theta: float) -> float:
    both, power = psi1 * psi2, 1 / theta
    if both == 0:
        return 0.0
    share = integral(lambda s, rest: both / (both + (psi2 - both) * s**power + (psi1 - both) * rest**power))
    return (1 - power) * share


def tails(psi1: float, psi2: float, theta: float) -> tuple[float, float]:
    low, high = sorted((psi1, psi2))
    return 0.0, (low + high - high * (1 + (low / high) ** theta) ** (1 / theta)) if low else 0.0


def spurious(rows: int, psi1: float, psi2: float, theta: float) -> bool:
    """About rows * psi observations shape a ridge of width 1 / theta, and one alone could make it endless."""
    return theta > rows * min(psi1, psi2)


def _starts(tau: float) -> list[list[float]]:
    """Pairs (psi, theta) with about this tau. The likelihood can have a peak at small and at large psi."""
    tau = max(tau, 0.01)
    weights = [tau + (1 - tau) * share for share in ((0.6, 0.05) if tau < 0.2 else (0.6,))]
    return [[psi, 1 / max(1 - tau / psi**0.75, 0.05)] for psi in weights]


def _full_starts(tau: float) -> list[list[float]]:
    (psi, theta), *others = _starts(tau)
    lopsided = [[psi, 0.95, theta], [0.95, psi, theta]]
    return lopsided + [[weight, weight, power] for weight, power in [(psi, theta), *others]]


_PSI = Parameter("psi", limits=(0, 1), search=(1e-3, 1 - 1e-9), cautious=(0.3, 1 - 1e-9))
_THETA = Parameter("theta", limits=(1, 60), search=(1.0001, 60), reciprocal=True)

FAMILY = Family(
    "tawn",
    parameters=(replace(_PSI, name="psi1"), replace(_PSI, name="psi2"), _THETA),
    logpdf=logpdf,
    hfunc=hfunc,
    cdf=cdf,
    tau=tau,
    tails=tails,
    spurious=spurious,
    starts=_full_starts,
    mirror=lambda psi1, psi2, theta: ("tawn", (psi2, psi1, theta)),
    peer_name="Tawn",
)


def _two_parameter_type(free: int) -> Family:
    """The family in which psi1 or psi2 is free and the other is 1."""

    def restricted(formula: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            *data, psi, theta = arguments
            return formula(*data, *((psi, 1.0) if free == 1 else (1.0, psi)), theta)

        return call

    return Family(
        f"tawn{free}",
        parameters=(replace(_PSI, name=f"psi{free}"), _THETA),
        logpdf=restricted(logpdf),
        hfunc=restricted(hfunc),
        cdf=restricted(cdf),
        tau=restricted(tau),
        tails=restricted(tails),
        spurious=restricted(spurious),
        starts=_starts,
        mirror=lambda psi, theta: (f"tawn{3 - free}", (psi, theta)),
        code=100 * free + 4,
    )


TYPE_1, TYPE_2 = _two_parameter_type(1), _two_parameter_type(2)
