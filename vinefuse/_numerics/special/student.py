"""Student's t distribution for real degrees of freedom nu >= 2.

Values are divided by sqrt(nu) throughout, so the density is proportional to (1 + x^2)^(-(nu + 1) / 2).
"""

from __future__ import annotations

import math

from ..compiler.jets import differenced, value, where
from ..compiler.lanes import Lanes, Mask, iterate
from .elementary import exp, expm1, log, log1p, minimum, polynomial, sqrt
from .probability import Prob


def log_gamma_ratio(a: Lanes) -> Lanes:
    """log(Gamma(a + 1/2) / Gamma(a)) for a >= 1: the asymptotic series at a + 12, shifted back."""
    numerator, denominator = a, a + 0.5
    for k in range(1, 12):
        numerator, denominator = numerator * (a + k), denominator * (a + (k + 0.5))
    t = 1.0 / (a + 12.0)
    series = polynomial(t * t, [-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224])
    return t * series + log(numerator / (denominator * sqrt(t)))


def _beta_fraction(a: Lanes, b: Lanes, x: Lanes) -> Lanes:
    """The continued fraction of the incomplete beta function, by its three-term recurrence."""

    def advance(m: Lanes, p0: Lanes, p1: Lanes, q0: Lanes, q1: Lanes) -> tuple[list[Lanes], Mask]:
        for _ in range(2):
            c = a + 2.0 * m
            shared = x / (c * (c + 1.0) * (c + 2.0))
            odd = -(a + m) * (a + b + m) * (c + 2.0) * shared
            m = m + 1.0
            even = m * (b - m) * c * shared
            p0, q0 = p1 + odd * p0, q1 + odd * q0
            p1, q1 = p0 + even * p1, q0 + even * q1
        return [m, p0, p1, q0, q1], abs(p0 * q1 - p1 * q0) < 2e-15 * abs(p1 * q1)

    _, _, p, _, q = iterate(advance, [0.0, 1.0, 1.0, 0.0, 1.0], limit=50)
    return q / p


def _tail(x: Lanes, nu: Lanes) -> tuple[Lanes, Lanes]:
    """P(X > x) for x >= 0, and the density with respect to asinh(x)."""
    square = x * x
    inverse = 1.0 / (1.0 + square)
    density = exp(log_gamma_ratio(0.5 * nu) - 0.5 * math.log(math.pi) - 0.5 * nu * log1p(square))
    central = square < minimum(9.0 / nu, 1.0)
    a, b = where(central, 0.5, 0.5 * nu), where(central, 0.5 * nu, 0.5)
    mass = density * x * sqrt(inverse) * _beta_fraction(a, b, where(central, square * inverse, inverse))
    return where(central, 0.5 - mass, mass / nu), density


def student_cdf(x: Lanes, nu: Lanes) -> Prob:
    tail, _ = _tail(minimum(abs(x), 1e150), nu)
    return Prob.from_tail(tail, upper=x > 0.0)


def student_quantile(u: Prob, nu: Lanes) -> Lanes:
    """Halley's method on the log of the tail against asinh(x), where it is concave and nearly straight."""

    def improve(x: Lanes, nu: Lanes) -> tuple[list[Lanes], Mask]:
        tail, density = _tail(x, nu)
        miss, hazard, cosh = log(tail / u.tail), density / tail, sqrt(1.0 + x * x)
        step = miss / (hazard + 0.5 * miss * (hazard - nu * x / cosh))
        growth = expm1(step)
        sinh = 0.5 * growth * (2.0 + growth) / (1.0 + growth)
        return [x * (1.0 + growth - sinh) + cosh * sinh], abs(miss) < 3e-5

    def solve() -> Lanes:
        # (nu - 1/2) log(1 + x^2) is nearly a squared normal score; `shrink` mends it at both ends.
        plain, z2 = value(nu), u.score * u.score
        shifted = plain - 0.5
        shrink = 1.0 - (z2 + 3.0) / (48.0 * shifted * shifted + z2 / (1.0 - sqrt(shifted / plain)))
        start = sqrt(expm1(z2 * shrink * shrink / shifted))
        (x,) = iterate(lambda x: improve(x, plain), [minimum(start, 1e150)], limit=8)
        x = differenced(nu, x, lambda nearby: improve(x, nearby)[0][0])
        return where(u.p < u.q, -x, x)

    return u.remember(nu, solve)
