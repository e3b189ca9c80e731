"""The compiled loops of normal mixtures. Each lane is a component, and their number is a multiple of the lanes.

A symmetric or triangular matrix is packed: its lower triangle is stored row by row.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._numerics.arrays import Floats, Integers
from .._numerics.compiler.cache import compiled, inlined, short_loops
from .._numerics.compiler.jets import where
from .._numerics.compiler.lanes import WIDTH
from .._numerics.compiler.vectors import minus_product, on_lanes, plus_product, product, read, spread, write
from .._numerics.special import elementary
from .._numerics.special.elementary import exp, log, log1p, maximum

LEAST_VARIANCE = 1e-3
"""It keeps a component from collapsing onto tied rows."""
_NEGLIGIBLE = 0.02  # a smaller share of a row is left out of a component's sums, which saves most of the work
_TILE = 32  # rows that use a factor while it is in the first cache
_UNNOTICED = -12.0  # the log of a term over the largest, below which it is left out of a density

_inverse_root = on_lanes(lambda x: 1.0 / elementary.sqrt(maximum(x, LEAST_VARIANCE / 2)))
_plus_log = on_lanes(lambda total, x: total + log(x))
_student = on_lanes(
    lambda height, squares, freedom, size: height - 0.5 * (freedom + size) * log1p(squares * (1 / freedom))
)
_normal = on_lanes(lambda height, squares: height - 0.5 * squares)
_term = on_lanes(lambda x: where(x > _UNNOTICED, exp(x), 0.0))


@compiled
def factor(covariances: Floats, variables: Integers, factors: Floats, heights: Floats) -> None:
    """Writes Cholesky factors for some of the variables, with their diagonals inverted.

    Their log-determinants are subtracted from the one row of `heights`.
    """
    short_loops()
    for k in range(0, covariances.shape[1], WIDTH):
        row = 0
        for a in range(len(variables)):
            row, other, first = row + a, 0, variables[a] * (variables[a] + 1) // 2
            for b in range(a + 1):
                other, rest = other + b, read(covariances, first + variables[b], k)
                for c in range(b):
                    rest = minus_product(rest, read(factors, row + c, k), read(factors, other + c, k))
                write(factors, row + b, k, product(rest, read(factors, other + b, k)) if b < a else _inverse_root(rest))
            write(heights, 0, k, _plus_log(read(heights, 0, k), read(factors, row + a, k)))


@inlined
def _squares(z: Floats, variables: Integers, means: Floats, factors: Floats, k: int, residuals: Floats) -> Any:
    """A row's squared Mahalanobis distances from the components from k on. It writes the whitened residuals."""
    row, squares = 0, spread(0.0)
    for a in range(len(variables)):
        variable = np.uint64(variables[a])
        row, rest = row + a, minus_product(z[variable], read(means, variable, k), 1.0)
        for b in range(a):
            rest = minus_product(rest, read(factors, row + b, k), read(residuals, b, 0))
        rest = product(rest, read(factors, row + a, k))
        write(residuals, a, 0, rest)
        squares = plus_product(squares, rest, rest)
    return squares


@compiled
def weigh(
    z: Floats,
    variables: Integers,
    means: Floats,
    factors: Floats,
    heights: Floats,
    ends: Integers,
    freedom: float,
    residuals: Floats,
    terms: Floats,
    tops: Floats,
    totals: Floats,
) -> None:
    """Writes each component's term in each row's density, in units of the largest of its mixture.

    `tops` gets the logs of those largest terms, and `totals` the sums. A `freedom` of 0 stands for normal tails.
    """
    short_loops()
    for first in range(0, len(z), _TILE):
        for k in range(0, terms.shape[1], WIDTH):
            height = read(heights, 0, k)
            for i in range(first, min(first + _TILE, len(z))):
                squares = _squares(z[i], variables, means, factors, k, residuals)
                log_term = _student(height, squares, freedom, len(variables)) if freedom else _normal(height, squares)
                write(terms, i, k, log_term)
        for r in range(np.uint64(first), np.uint64(min(first + _TILE, len(z)))):
            for mixture in range(len(ends) - 1):
                top = -np.inf
                for c in range(ends[mixture], ends[mixture + 1]):
                    top = terms[r, c] if terms[r, c] > top else top
                for c in range(ends[mixture], ends[mixture + 1]):
                    terms[r, c] -= top
                tops[r, mixture] = top
            for k in range(0, terms.shape[1], WIDTH):
                write(terms, r, k, _term(read(terms, r, k)))
            for mixture in range(len(ends) - 1):
                total = 0.0
                for c in range(ends[mixture], ends[mixture + 1]):
                    total += terms[r, c]
                totals[r, mixture] = total


@compiled
def redraw(
    z: Floats, noise: Floats, picked: Integers, variables: Integers, means: Floats, factors: Floats, work: Floats
) -> None:
    """A Gibbs sweep through each row's lost scores, within the component picked for it.

    `noise` is normal at those scores, and NaN elsewhere. `work` has a row of lanes for each variable.
    """
    short_loops()
    for i in range(len(z)):
        k, lane = picked[i], picked[i] % WIDTH
        spare = (lane + 1) % WIDTH  # it holds a column of the inverse factor
        _squares(z[i], variables, means, factors, k - lane, work)
        for j in range(len(work)):
            if not math.isnan(noise[i, j]):
                precision, pull = 0.0, 0.0
                for a in range(j, len(work)):
                    row, rest = a * (a + 1) // 2, 1.0 if a == j else 0.0
                    for b in range(j, a):
                        rest -= factors[row + b, k] * work[b, spare]
                    work[a, spare] = entry = rest * factors[row + a, k]
                    precision, pull = precision + entry * entry, pull + entry * work[a, lane]
                step = noise[i, j] / math.sqrt(precision) - pull / precision
                z[i, j] += step
                for a in range(j, len(work)):
                    work[a, lane] += step * work[a, spare]


@compiled
def add_products(
    z: Floats, spreads: Floats, counts: Floats, ends: Integers, terms: Floats, totals: Floats, sums: Floats
) -> None:
    """Each component's row of `sums` gains the packed products of (scores, 1) over its share of the rows.

    The last row of `sums` is scratch.
    """
    short_loops()
    one, size, scratch = np.uint64(1), np.uint64(z.shape[1]), np.uint64(len(sums) - 1)
    for i in range(len(z)):
        row = np.uint64(0)
        for a in range(size):
            for b in range(a + one):
                sums[scratch, row + b] = z[i, a] * z[i, b]
            sums[scratch, row + a] += spreads[i, a]
            row += a + one
        for b in range(size):
            sums[scratch, row + b] = z[i, b]
        sums[scratch, row + size] = 1.0
        for mixture in range(len(ends) - 1):
            least, scale = _NEGLIGIBLE * totals[i, mixture], counts[i] / totals[i, mixture]
            for k in range(ends[mixture], ends[mixture + 1]):
                if terms[i, k] > least:
                    for entry in range(0, sums.shape[1], WIDTH):
                        total = plus_product(read(sums, k, entry), read(sums, scratch, entry), terms[i, k] * scale)
                        write(sums, k, entry, total)
