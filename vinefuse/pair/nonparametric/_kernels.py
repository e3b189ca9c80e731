"""The density, h-functions, inverse and CDF of a grid, exactly, from its table of `integrals`.

Every kernel has the same parameters: the addresses of the table, of the transposed grid's table and of the knots,
and the number of knots.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._numerics.compiler.jets import where
from ..._numerics.compiler.kernels import Kernel
from ..._numerics.compiler.lanes import Lanes, Mask, gather, iterate
from ..._numerics.folded import TINY
from ..._numerics.special.elementary import log, maximum, minimum, sqrt
from ..._numerics.special.probability import Prob
from ._grid import ENTRIES, REACH

_DENSITY, _BELOW, _ABOVE, _CDF = range(ENTRIES)


class _Place(NamedTuple):
    """Where a probability lies: its cell, the cell's width, and the shares of that before and after it."""

    cell: Lanes
    width: Lanes
    before: Lanes
    after: Lanes


def _locate(folded: Lanes, knots: Lanes, size: Lanes) -> _Place:
    """Count from the nearer end, where the probability has its digits. The knots are symmetric."""
    u, upper = Prob.from_folded(folded), folded.sign_bit()
    position = (REACH - abs(u.score)) * ((size - 1.0) / (2 * REACH))
    cell = minimum(maximum(position, 0.0), 0.5 * size - 1.0).apply("floor")  # even a NaN stays in the table
    start, end = gather(knots, cell, 2)
    near = minimum(maximum((u.tail - start) / (end - start), 0.0), 1.0)
    far = 1.0 - near
    return _Place(where(upper, size - 2.0 - cell, cell), end - start, where(upper, far, near), where(upper, near, far))


def _blend(table: Lanes, size: Lanes, row: _Place, entry: Lanes, count: int) -> list[Lanes]:
    """Consecutive entries of a row that lies between two knots."""
    index = row.cell * size * ENTRIES + entry
    first, second = gather(table, index, count), gather(table, index + size * ENTRIES, count)
    return [row.after * x + row.before * y for x, y in zip(first, second, strict=True)]


def _slice(table: Lanes, size: Lanes, a: _Place, b: _Place) -> tuple[Lanes, Prob]:
    """The density, and the distribution function of b given a."""
    entries = _blend(table, size, a, b.cell * ENTRIES, 2 * ENTRIES)
    left, right = entries[:ENTRIES], entries[ENTRIES:]
    density, half = b.after * left[_DENSITY] + b.before * right[_DENSITY], 0.5 * b.width
    below = left[_BELOW] + half * b.before * (left[_DENSITY] + density)
    above = right[_ABOVE] + half * b.after * (right[_DENSITY] + density)
    return density, Prob.from_odds(below, above)


def _keeping_ends(argument: Lanes, result: Prob) -> Lanes:
    return where(abs(argument) < 0.5 * TINY, argument, result.folded())


def _hfunc(a: Lanes, b: Lanes, table: Lanes, _: Lanes, knots: Lanes, size: Lanes) -> list[Lanes]:
    return [_keeping_ends(b, _slice(table, size, _locate(a, knots, size), _locate(b, knots, size))[1])]


def _edge(a: Lanes, b: Lanes, total: Lanes, table: Lanes, mirror: Lanes, knots: Lanes, size: Lanes) -> list[Lanes]:
    first, second = _locate(a, knots, size), _locate(b, knots, size)
    density, forward = _slice(table, size, first, second)
    return [total + log(density), forward.folded(), _slice(mirror, size, second, first)[1].folded()]


def _hinv(a: Lanes, w: Lanes, table: Lanes, _: Lanes, knots: Lanes, size: Lanes) -> list[Lanes]:
    """Bisect for the cell, counting from the end that w is nearer to, and solve a quadratic inside it."""
    row, target, upper = _locate(a, knots, size), Prob.from_folded(w).tail, w.sign_bit()

    def read(knot: Lanes) -> tuple[Lanes, Lanes]:
        entries = _blend(table, size, row, where(upper, size - 1.0 - knot, knot) * ENTRIES, ENTRIES)
        return entries[_DENSITY], where(upper, entries[_ABOVE], entries[_BELOW])

    def halve(low: Lanes, high: Lanes) -> tuple[list[Lanes], Mask]:
        middle = (0.5 * (low + high)).apply("floor")
        beyond = read(middle)[1] > target
        low, high = where(beyond, low, middle), where(beyond, middle, high)
        return [low, high], high - low < 1.5

    cell, _ = iterate(halve, [0.0, size - 1.0], limit=20)
    (near, mass), (far, _), (start, end) = read(cell), read(cell + 1.0), gather(knots, cell, 2)
    rest = (target - mass) / (end - start)
    share = minimum(2.0 * rest / (near + sqrt(maximum(near * near + 2.0 * (far - near) * rest, 0.0))), 1.0)
    passed, left = start + share * (end - start), (1.0 - end) + (1.0 - share) * (end - start)
    return [_keeping_ends(w, Prob(where(upper, left, passed), where(upper, passed, left)))]


def _cdf(a: Lanes, b: Lanes, table: Lanes, mirror: Lanes, knots: Lanes, size: Lanes) -> list[Lanes]:
    """The CDF at the cell's corner, plus two strips. An h-function is linear across a strip: take its middle."""
    first, second = _locate(a, knots, size), _locate(b, knots, size)

    def halfway(place: _Place) -> _Place:
        return place._replace(before=0.5 * place.before, after=1.0 - 0.5 * place.before)

    (corner,) = gather(table, (first.cell * size + second.cell) * ENTRIES + _CDF)
    (across,) = _blend(mirror, size, halfway(second), first.cell * ENTRIES + _BELOW, 1)
    along = _slice(table, size, halfway(first), second)[1].p
    return [corner + second.width * second.before * across + first.width * first.before * along]


KERNELS = {
    "hfunc": Kernel("grid_hfunc", _hfunc, inputs=2, parameters=4),
    "hinv": Kernel("grid_hinv", _hinv, inputs=2, parameters=4),
    "logpdf": Kernel("grid_logpdf", lambda *arguments: _edge(*arguments)[:1], inputs=3, parameters=4),
    "edge": Kernel("grid_edge", _edge, inputs=3, outputs=3, parameters=4),
    "cdf": Kernel("grid_cdf", _cdf, inputs=2, parameters=4),
}
