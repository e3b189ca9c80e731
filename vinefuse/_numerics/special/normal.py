"""The lower tail of the normal distribution and its inverse, with relative accuracy down to 1e-300."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from ..arrays import Floats
from ..compiler.lanes import Lanes
from .elementary import exp, log, minimum, polynomial, sqrt

_FARTHEST = 38.0


def approximate(function: Callable[[Floats], Floats], x: Lanes, low: float, high: float, degree: int) -> Lanes:
    """A polynomial copy of a smooth scipy function on [low, high], fitted while the kernel is compiled."""
    middle, half = (high + low) / 2, (high - low) / 2
    nodes = np.cos(np.linspace(0, np.pi, 2000))
    values = function(middle + half * nodes)
    series = Chebyshev.fit(nodes, values, degree)
    series += Chebyshev.fit(nodes, values - series(nodes), degree)  # removes the solver's rounding error
    return polynomial((x - middle) * (1 / half), list(series.convert(kind=Polynomial).coef))


def normal_tail(x: Lanes) -> Lanes:
    """P(Z > x) for x >= 0."""

    def scaled(t: Floats) -> Floats:
        return special.erfcx((1 / t - 5) / math.sqrt(2)) / (2 * t)

    x = minimum(x, _FARTHEST)
    t = 1.0 / (x + 5.0)
    return exp(-0.5 * x * x) * t * approximate(scaled, t, 1 / (_FARTHEST + 5), 1 / 5, 20)


def normal_tail_inverse(log_p: Lanes) -> Lanes:
    """The x >= 0 with P(Z > x) = p, for p <= 1/2."""

    def scaled(s: Floats) -> Floats:
        return -special.ndtri_exp(-np.exp(2 * s) / 2) / np.exp(s)

    square = -2.0 * log_p
    low, high = math.log(2 * math.log(2)) / 2, math.log(_FARTHEST)
    return sqrt(square) * approximate(scaled, 0.5 * log(square), low, high, 26)
