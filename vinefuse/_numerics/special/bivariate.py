"""The normal and Student t distribution functions of two variables, with relative accuracy in every corner.

Once the variables are made uncorrelated, a quadrant is a wedge, and the ray from the origin through its vertex cuts
it into two simpler ones (Owen 1956). With S(r^2) the probability of lying farther out than r, each of those holds

    W(h, k) = 1 / (2 pi) * integral from k to infinity of S(h^2 + s^2) h / (h^2 + s^2) ds,    h, k >= 0.

For a large k this is Gauss-Laguerre quadrature of positive terms. For a small k it is W(h, 0), which is half of the
margin's tail, less a Gauss-Legendre integral up to k. Either loses at most three digits, however small the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..compiler.jets import where
from ..compiler.lanes import Lanes, Real, lift, shortcut, sum_of_fractions
from .elementary import exp, expm1, log1p, maximum, ordered, sqrt
from .probability import Prob, approximate
from .student import student_quantile

_NEAR_POLE = 0.11  # where S(h^2) is above this, the pole at s = ih is too close for a Gauss-Legendre rule


def _angle(h: Lanes, k: Lanes) -> Lanes:
    """atan(k / h) for h, k >= 0."""
    low, high = ordered(h, k)
    ratio = low / high
    series = approximate(lambda x: np.arctan(np.sqrt(x)) / np.sqrt(x), ratio * ratio, 1e-15, 1.0, 21)
    return where(h < k, math.pi / 2 - ratio * series, ratio * series)


def _up_to(h: Lanes, k: Lanes, survival: Callable[[Lanes], Lanes], at_foot: Lanes, count: int) -> Lanes:
    """W(h, 0) - W(h, k), where ``survival(s^2)`` is S(h^2 + s^2), and `at_foot` is S(h^2).

    A pole that is near is taken out and integrated exactly. The integrand is even, so half of the nodes are enough.
    """
    pole, unit = where(at_foot > _NEAR_POLE, 1.0, 0.0), 1.0 / (h * h + k * k)

    def term(node: Lanes) -> tuple[Real, Real]:
        return survival(k * k * node) - pole, h * h * unit + k * k * unit * node

    nodes, weights = special.roots_legendre(2 * count)
    total = sum_of_fractions(term, nodes[count:] ** 2, weights[count:])
    return (h * k * unit * total + pole * _angle(h, k)) * (0.5 / math.pi)


def _normal_wedge(h: Lanes, k: Lanes, tail: Lanes) -> Lanes:
    def beyond() -> Lanes:
        square = h * h + k * k
        along, outward = 1.0 / k, 1.0 / square

        def term(z: Lanes) -> tuple[Real, Real]:
            return 1.0, sqrt(1.0 + 2.0 * along * along * z) * (1.0 + 2.0 * outward * z)

        scale = h * along * outward * exp(-0.5 * square)
        return scale * sum_of_fractions(term, *special.roots_laguerre(16)) * (0.5 / math.pi)

    def survival(square: Lanes) -> Lanes:
        return at_foot * approximate(lambda x: np.exp(-0.5 * x), square, 0.0, 9.0, 18)

    at_foot = exp(-0.5 * h * h)
    return shortcut(k < 3.0, 0.5 * tail - _up_to(h, k, survival, at_foot, 14), beyond)


def _student_wedge(h: Lanes, k: Lanes, tail: Lanes, nu: Lanes) -> Lanes:
    inverse = 1.0 / (1.0 + h * h)
    log_rest = -log1p(k * k * inverse)
    depth = -0.5 * (nu + 1.0) * log_rest

    def beyond() -> Lanes:
        def term(z: Lanes) -> tuple[Real, Real]:
            share = -expm1(log_rest - z * (2.0 / (nu + 1.0)))
            return 1.0 / (sqrt(share) * (h * h + share) * inverse), 1.0

        scale = h * sqrt(inverse) * at_foot * exp(-depth) / (nu + 1.0)
        return scale * sum_of_fractions(term, *special.roots_laguerre(28)) * (0.5 / math.pi)

    def survival(square: Lanes) -> Lanes:
        return exp(-0.5 * nu * log1p(h * h + square))

    at_foot = survival(lift(0.0))
    return shortcut(depth < 2.6, 0.5 * tail - _up_to(h, k, survival, at_foot, 20), beyond)


def _quadrant(u: Prob, v: Prob, x: Lanes, y: Lanes, rho: Lanes, wedge: Callable[..., Lanes]) -> Lanes:
    """Whole tails are added up before the wedges, since they may cancel exactly."""
    signs = [where(w.p > w.q, -1.0, 1.0) for w in (u, v)]
    x, y = (-sign * maximum(abs(z), 1e-100) for sign, z in zip(signs, (x, y), strict=True))
    scale, side = 1.0 / sqrt((1.0 - rho) * (1.0 + rho)), where(rho < 0.0, -1.0, 1.0)
    tails, wedges = where(signs[0] + signs[1] < -1.0, 1.0, 0.0), lift(0.0)
    for w, sign, own, other in ((u, signs[0], x, y), (v, signs[1], y, x)):
        k = ((rho - side) * own + (side * own - other)) * scale
        tails = tails + where(k < 0.0, sign * w.tail, 0.0)
        wedges = wedges + where(k < 0.0, -sign, sign) * wedge(abs(own), abs(k), w.tail)
    return maximum(tails + wedges, 0.0)


def normal_quadrant(u: Prob, v: Prob, rho: Lanes) -> Lanes:
    """The probability that two correlated normal variables lie below their quantiles at u and v."""
    return _quadrant(u, v, u.score, v.score, rho, _normal_wedge)


def student_quadrant(u: Prob, v: Prob, rho: Lanes, nu: Lanes) -> Lanes:
    """The same for Student's t."""
    x, y = student_quantile(u, nu), student_quantile(v, nu)
    return _quadrant(u, v, x, y, rho, lambda h, k, tail: _student_wedge(h, k, tail, nu))
