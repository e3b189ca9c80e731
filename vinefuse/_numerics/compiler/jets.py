"""First and second derivatives of any formula, by forward differentiation while it is compiled."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import reduce, wraps
from operator import add

from .lanes import Lanes, Mask, Real, lift

Index = tuple[int, ...]
"""Names a partial derivative: (i,) for a first one, (i, j) with i <= j for a second one."""


class Jet(Lanes):
    """A value with those of its partial derivatives that are not identically zero."""

    def __init__(self, value: Lanes, terms: Iterable[tuple[Index, Lanes]]) -> None:
        super().__init__(value.code)
        grouped = defaultdict(list)
        for index, term in terms:
            grouped[index].append(term)
        self.partials: dict[Index, Lanes] = {index: reduce(add, group) for index, group in grouped.items()}

    def __add__(self, other: Real) -> Lanes:
        return Jet(value(self) + value(other), [*self.partials.items(), *partials(other).items()])

    def __mul__(self, other: Real) -> Lanes:
        a, b = value(self), value(other)
        terms = [(index, d * b) for index, d in self.partials.items()]
        terms += [(index, d * a) for index, d in partials(other).items()]
        for i, left in _gradient(self):
            for j, right in _gradient(other):
                terms += [((min(i, j), max(i, j)), left * right)] * (2 if i == j else 1)
        return Jet(a * b, terms)

    def __neg__(self) -> Lanes:
        return Jet(-value(self), [(index, -d) for index, d in self.partials.items()])

    def __sub__(self, other: Real) -> Lanes:
        return self + -other

    def __rsub__(self, other: Real) -> Lanes:
        return -self + other

    def __truediv__(self, other: Real) -> Lanes:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Real) -> Lanes:
        inverse = 1.0 / value(self)
        return chain(self, inverse, -inverse * inverse, -2.0 * inverse) * other

    def __abs__(self) -> Lanes:
        return where(self > 0.0, self, -self)

    __radd__ = __add__
    __rmul__ = __mul__


def value(x: Real) -> Lanes:
    """The value without its derivatives."""
    return Lanes(lift(x).code)


def partials(x: Real) -> dict[Index, Lanes]:
    return x.partials if isinstance(x, Jet) else {}


def _gradient(x: Real) -> list[tuple[int, Lanes]]:
    return [(index[0], d) for index, d in partials(x).items() if len(index) == 1]


def variable(x: Lanes, position: int) -> Jet:
    """Make x the variable of differentiation with this number."""
    return Jet(x, [((position,), lift(1.0))])


def chain(x: Real, y: Lanes, slope: Real, bend: Real) -> Lanes:
    """Carry the derivatives of x over to y = f(x), where slope = f' and bend = f'' / f'.

    That ratio keeps the terms in range where f'' itself would overflow, as for the log of a tiny number.
    """
    if not isinstance(x, Jet):
        return y
    terms = [(index, d * slope) for index, d in x.partials.items()]
    gradient = _gradient(x)
    terms += [((i, j), (a * slope) * (b * bend)) for i, a in gradient for j, b in gradient if i <= j]
    return Jet(y, terms)


def differentiable(
    rule: Callable[[Lanes, Lanes], tuple[Real, Real]],
) -> Callable[[Callable[[Lanes], Lanes]], Callable[[Real], Lanes]]:
    """Give a function of plain lanes its derivatives: ``rule(x, y)`` returns `chain`'s slope and bend."""

    def decorate(function: Callable[[Lanes], Lanes]) -> Callable[[Real], Lanes]:
        @wraps(function)
        def extended(x: Real) -> Lanes:
            y = function(value(x))
            return chain(x, y, *rule(value(x), y)) if isinstance(x, Jet) else y

        return extended

    return decorate


def differenced(x: Lanes, y: Lanes, function: Callable[[Lanes], Lanes]) -> Lanes:
    """Give y = function(x), for x > 0, its derivatives by central differences."""
    if not isinstance(x, Jet):
        return y
    step = 2e-4 * value(x)
    above, below = function(value(x) + step), function(value(x) - step)
    slope, curvature = (above - below) / (2.0 * step), (above - 2.0 * y + below) / (step * step)
    offset = x - value(x)
    return y + offset * (slope + 0.5 * curvature * offset)


def where(mask: Mask, a: Real, b: Real) -> Lanes:
    """a where the mask holds and b elsewhere. Both are computed, and the one left out may be NaN."""
    chosen, left, right = value(a).select(mask, b), partials(a), partials(b)
    if not left and not right:
        return chosen
    return Jet(chosen, [(i, lift(left.get(i, 0.0)).select(mask, right.get(i, 0.0))) for i in left | right])
