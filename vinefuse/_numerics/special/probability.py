"""Probabilities inside a formula, their normal scores, and the kernels that fold and unfold them.

The normal tail and its inverse keep their relative accuracy down to 1e-300.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from ..arrays import Floats
from ..compiler.jets import where
from ..compiler.kernels import Kernel
from ..compiler.lanes import Lanes, Mask
from ..folded import ALMOST_ONE, TINY
from . import elementary as fn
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


class Prob:
    """A probability `p` inside a formula, with its complement `q` and the transforms that families use."""

    def __init__(self, p: Lanes, q: Lanes, **known: Lanes) -> None:
        self.p, self.q = p, q
        self.__dict__.update(known)
        self._remembered: dict[Lanes, Lanes] = {}

    @classmethod
    def from_tail(cls, tail: Lanes, upper: Mask) -> Prob:
        """1 - tail where `upper` holds, and tail elsewhere."""
        return cls(where(upper, 1.0 - tail, tail), where(upper, tail, 1.0 - tail), tail=tail)

    @classmethod
    def from_folded(cls, folded: Lanes) -> Prob:
        return cls.from_tail(fn.maximum(abs(folded), TINY), folded.sign_bit())

    @classmethod
    def from_log(cls, log_p: Lanes) -> Prob:
        return cls(fn.exp(log_p), -fn.expm1(log_p), log=log_p)

    @classmethod
    def from_odds(cls, favour: Lanes, against: Lanes) -> Prob:
        scale = 1.0 / (favour + against)
        return cls(favour * scale, against * scale)

    @classmethod
    def from_logit(cls, z: Lanes) -> Prob:
        odds = fn.exp(-abs(z))
        u = cls.from_tail(odds / (1.0 + odds), z > 0.0)
        return cls(u.p, u.q, log=-fn.softplus(-z), log1m=-fn.softplus(z))

    @classmethod
    def from_score(cls, z: Lanes) -> Prob:
        """The standard normal distribution function."""
        return cls.from_tail(normal_tail(abs(z)), z > 0.0)

    @classmethod
    def from_features(cls, features: Sequence[Lanes]) -> Prob:
        p, log, loglog, score, _, _, log1m, q = features
        return cls(p, q, log=log, loglog=loglog, score=score, log1m=log1m)

    def features(self) -> list[Lanes]:
        """All that is worth computing once before a fit. Read backwards, the list is that of 1 - p."""
        lower = [self.p, self.log, self.loglog, self.score]
        return [*lower, -self.score, fn.log(-self.log1m), self.log1m, self.q]

    def folded(self) -> Lanes:
        tail = fn.maximum(self.tail, TINY)
        return where(self.p > self.q, -tail, tail)

    def complement(self) -> Prob:
        return Prob(self.q, self.p)

    def remember(self, key: Lanes, compute: Callable[[], Lanes]) -> Lanes:
        """Compute a transform once for each parameter. LLVM shares repeated terms, but not repeated loops."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    @cached_property
    def tail(self) -> Lanes:
        """The smaller of p and q."""
        return fn.minimum(self.p, self.q)

    @cached_property
    def log(self) -> Lanes:
        """log(p)."""
        return fn.log_of(self.p, -self.q)

    @cached_property
    def log1m(self) -> Lanes:
        """log(1 - p)."""
        return fn.log_of(self.q, -self.p)

    @cached_property
    def loglog(self) -> Lanes:
        """log(-log(p))."""
        return fn.log(-self.log)

    @cached_property
    def score(self) -> Lanes:
        """The standard normal quantile."""
        size = normal_tail_inverse(fn.log(self.tail))
        return where(self.p < self.q, -size, size)


def _unfold(folded: Lanes) -> list[Lanes]:
    inside = where(folded < 0.0, fn.minimum(1.0 + folded, ALMOST_ONE), folded)
    return [where(folded.sign_bit() & (abs(folded) < TINY), 1.0, inside)]


def _fold(p: Lanes) -> list[Lanes]:
    return [where(p > 0.0, where(p > 0.5, -fn.maximum(1.0 - p, 0.0), fn.maximum(p, TINY)), 0.0)]


FOLD = Kernel("fold", _fold, inputs=1)
"""From a plain probability to a folded one."""
UNFOLD = Kernel("unfold", _unfold, inputs=1)
"""Back to a plain probability. Only an exact 0 or 1 comes out as 0 or 1."""
