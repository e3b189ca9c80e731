"""Branch-free elementary functions of lanes, good to a few units in the last place."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..compiler.jets import chain, differentiable, value, where
from ..compiler.lanes import Lanes, Real, lift

LOG_ZERO = -1e30
"""What `log` returns for zero. Unlike minus infinity it survives being multiplied by zero."""

_SMALLEST = 1e-307
_LN2_HIGH = 0.6931471803691238  # ln 2 to 32 bits, so that its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding this rounds to an integer, which is left in the low bits
_ONE_BITS = 0x3FF0000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_NEGLIGIBLE = -40.0  # 1 + exp(x) is 1 below this


def maximum(a: Real, b: Real) -> Lanes:
    return where(lift(a) > b, a, b)


def minimum(a: Real, b: Real) -> Lanes:
    return where(lift(a) < b, a, b)


def ordered(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """The smaller and the larger. At a tie each still carries the derivatives of one argument."""
    rising = a < b
    return where(rising, a, b), where(rising, b, a)


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Horner's rule, lowest power first, on the even and the odd powers side by side."""
    square = x * x

    def horner(terms: Sequence[float]) -> Lanes:
        total = lift(terms[-1])
        for term in reversed(terms[:-1]):
            total = total * square + term
        return total

    return horner(coefficients[0::2]) + x * horner(coefficients[1::2])


@differentiable(lambda x, y: (0.5 / y, -0.5 / x))
def sqrt(x: Lanes) -> Lanes:
    return x.apply("sqrt")


def _split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """exp(x) as scale * (1 + excess), where scale is a power of two. It is 0 below -709."""
    x = minimum(maximum(x, -709.0), 709.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    excess = r + r * r * polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return shifted.bits("shl", 52).bits("add", _ONE_BITS), excess


@differentiable(lambda x, y: (y, 1.0))
def exp(x: Lanes) -> Lanes:
    scale, excess = _split_exp(x)
    return scale * excess + scale


@differentiable(lambda x, y: (exp(x), 1.0))
def expm1(x: Lanes) -> Lanes:
    scale, excess = _split_exp(x)
    return scale * excess + (scale - 1.0)


def log_of(x: Real, x_minus_one: Real) -> Lanes:
    """log(x), taking its digits from the second argument where x is near one."""
    plain = value(x)
    shifted = plain.bits("add", _ONE_BITS - _SQRT_HALF_BITS)
    k = shifted.bits("lshr", 52).bits("or_", 0x4330000000000000) - (2.0**52 + 1023)
    mantissa = shifted.bits("and_", 2**52 - 1).bits("add", _SQRT_HALF_BITS)
    f = where(abs(k) < 0.5, value(x_minus_one), mantissa - 1.0)
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh(s)
    series = s * s * polynomial(s * s, [2 / n for n in range(3, 21, 2)])
    y = where(plain < _SMALLEST, LOG_ZERO, k * math.log(2) + (f - s * (f - series)))
    slope = where(plain < _SMALLEST, 0.0, 1.0 / plain)
    return chain(x, y, slope, -slope)


def log(x: Real) -> Lanes:
    return log_of(x, x - 1.0)


def log1p(x: Real) -> Lanes:
    return log_of(1.0 + x, x)


def exprel(x: Lanes) -> Lanes:
    """(exp(x) - 1) / x, smooth through zero."""
    return where(abs(x) < 1e-3, polynomial(x, [1 / math.factorial(n) for n in range(1, 6)]), expm1(x) / x)


def softplus(x: Lanes) -> Lanes:
    """log(1 + exp(x))."""
    return maximum(x, 0.0) + log1p(exp(-abs(x)))


def logaddexp(a: Lanes, b: Lanes) -> Lanes:
    """log(exp(a) + exp(b))."""
    low, high = ordered(a, b)
    return high + log1p(exp(low - high))


def log1mexp(x: Lanes) -> Lanes:
    """log(1 - exp(x)) for x <= 0."""
    return log_of(-expm1(x), -exp(x))


def logexpm1(x: Lanes) -> Lanes:
    """log(exp(x) - 1) for x >= 0: the inverse of `softplus`."""
    return x + log1mexp(-x)


def logsoftplus(x: Lanes) -> Lanes:
    """log(log(1 + exp(x))), also where exp(x) underflows."""
    return where(x < _NEGLIGIBLE, x, log(softplus(x)))


def cloglog(log_p: Lanes) -> Lanes:
    """log(-log(1 - p)) from log(p), also where p underflows."""
    return where(log_p < _NEGLIGIBLE, log_p, log(-log1mexp(log_p)))


def inverse_cloglog(x: Lanes) -> Lanes:
    """log(1 - exp(-exp(x))): the inverse of `cloglog`."""
    return where(x < _NEGLIGIBLE, x, log1mexp(-exp(x)))
