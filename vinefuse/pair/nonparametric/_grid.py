"""A density that is bilinear between the knots of a grid: its exact integrals, and the kernels that read them.

The kernels give the density, h-functions, inverse and CDF from the table of `integrals`. All have the same parameters:
the addresses of the table, of the transposed grid's table and of the knots, and the number of knots.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.arrays import Floats, frozen
from ..._numerics.compiler.cache import compiled
from ..._numerics.compiler.jets import where
from ..._numerics.compiler.kernels import Kernel
from ..._numerics.compiler.lanes import Lanes, Mask, gather, iterate
from ..._numerics.folded import TINY
from ..._numerics.special.elementary import log, maximum, minimum, sqrt
from ..._numerics.special.probability import Prob

REACH = 3.25
"""Knots have evenly spaced normal scores from -REACH to REACH, as in pyvinecopulib. The two ends move to 0 and 1."""
FLOOR = 1e-20
"""The least density, which keeps its logarithm finite and every h-function invertible."""
ENTRIES = 4
"""The numbers that `integrals` gives for each pair of knots."""

_UNIFORM = 1e-13  # margins are scaled until they are so close
_TURNS, _RATE = 60, 0.55  # scaling that converges more slowly takes longer than Newton's method
_DENSITY, _BELOW, _ABOVE, _CDF = range(ENTRIES)


def scores(size: int) -> Floats:
    return np.linspace(-REACH, REACH, size)


@cache
def knots(size: int) -> Floats:
    """Kernels hold the address of this array, so it is never dropped."""
    return frozen([0.0, *special.ndtr(scores(size)[1:-1]), 1.0])


@cache
def areas(size: int) -> Floats:
    """The integral of each knot's hat function: the weights of the trapezoidal rule."""
    return np.convolve(np.diff(knots(size)), [0.5, 0.5])


def margin_error(grid: Floats) -> float:
    """How far the density of either margin is from 1."""
    weights = areas(len(grid))
    return float(np.abs(np.array([grid @ weights, weights @ grid]) - 1).max())


@compiled
def _scale_in_turn(grid: Floats, weights: Floats, columns: Floats) -> bool:
    """Sinkhorn's method, in place. Says whether it has converged."""
    size = len(grid)
    for j in range(size):
        columns[j] = 1.0
    for turn in range(_TURNS):
        for i in range(size):
            total = 0.0
            for j in range(size):
                grid[i, j] *= columns[j]
            for j in range(size):
                total += grid[i, j] * weights[j]
            for j in range(size):
                grid[i, j] = max(grid[i, j] * (1 / total), FLOOR)
        for j in range(size):
            columns[j] = 0.0
        for i in range(size):
            for j in range(size):
                columns[j] += weights[i] * grid[i, j]
        miss = 0.0
        for j in range(size):
            miss, columns[j] = max(miss, abs(columns[j] - 1)), 1 / columns[j]
        if miss < _UNIFORM or miss > _RATE ** (turn - 5.0):
            return miss < _UNIFORM
    return False


def with_uniform_margins(grid: Floats) -> Floats:
    """Scale rows and columns until both margins are uniform, which gives the nearest copula in relative entropy.

    Scaling them in turn crawls when dependence is strong. Newton's method then moves the logs of the columns' factors.
    """
    weights, grid = areas(len(grid)), np.ascontiguousarray(np.maximum(grid / grid.max(), 1e-100))
    if _scale_in_turn(grid, weights, np.empty(len(grid))):
        return grid

    def scaled(grid: Floats) -> tuple[Floats, Floats]:
        grid = np.maximum(grid / (grid @ weights)[:, None], FLOOR)
        return grid, weights @ grid

    grid, columns = scaled(grid)
    for _ in range(500):
        grid, columns = scaled(grid / columns)
        miss = np.log(columns)
        if np.abs(miss).max() < _UNIFORM:
            return grid
        response = (grid.T * weights) @ (grid * weights) / columns[:, None]
        step = np.linalg.solve((1 + 1e-10) * np.eye(len(grid)) - response + weights, -miss)
        for length in min(1, 3 / np.abs(step).max()) * 0.25 ** np.arange(4):
            trial, sums = scaled(grid * np.exp(length * step))
            if weights @ np.log(sums) ** 2 < weights @ miss**2:
                grid, columns = trial, sums
                break
    raise ValueError("the grid is so near to singular that its margins cannot be made uniform")


@compiled
def _accumulate(grid: Floats, knots: Floats, table: Floats) -> None:
    last = len(grid) - 1
    for i in range(last + 1):
        below = above = 0.0
        for j in range(last + 1):
            if j:
                below += (grid[i, j] + grid[i, j - 1]) * ((knots[j] - knots[j - 1]) / 2)
                above += (grid[i, last - j] + grid[i, last - j + 1]) * ((knots[j] - knots[j - 1]) / 2)
            table[i, j, _DENSITY], table[i, j, _BELOW], table[i, last - j, _ABOVE] = grid[i, j], below, above
            table[i, j, _CDF] = 0.0
            if i:
                strip = (below + table[i - 1, j, _BELOW]) * ((knots[i] - knots[i - 1]) / 2)
                table[i, j, _CDF] = table[i - 1, j, _CDF] + strip


def integrals(grid: Floats) -> Floats:
    """At each pair of knots: the density, the second variable's conditional mass below and above, and the CDF."""
    _accumulate(np.array(grid, float, order="C"), knots(len(grid)), table := np.empty((*grid.shape, ENTRIES)))
    return table


def kendalls_tau(grid: Floats) -> float:
    """1 - 4 times the integral of the product of both h-functions."""
    weights, overlap = areas(len(grid)), np.diff(knots(len(grid))) ** 2 / 24
    # The integral of one hat function times the running integral of another.
    products = np.tril(np.outer(weights, weights), -1) + np.diag(weights**2 / 2)
    products += np.diag(overlap, 1) - np.diag(overlap, -1)
    return float(1 - 4 * (grid * (products @ grid @ products)).sum())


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
