"""The compiled loops of Gaussian mixtures.

A *lane* is one of the `WIDTH` numbers in a SIMD register. Each lane holds a component, so arrays are padded to a
multiple of `WIDTH` components, and `read` and `write` move that many at once. A symmetric or triangular matrix is
*packed*: its lower triangle is stored row by row, so that row a starts at entry a (a + 1) / 2.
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
_LEAST_MEMBERSHIP = 0.02  # a smaller one is left out of a component's sums, which saves most of the work
_TILE_ROWS = 32  # rows that use a factor while it is in the first cache
_LEAST_LOG_TERM = -12.0  # a term so far below the largest changes a density by 6e-6 of itself, and is left out

_inverse_root = on_lanes(lambda x: 1.0 / elementary.sqrt(maximum(x, LEAST_VARIANCE / 2)))
_plus_log = on_lanes(lambda total, x: total + log(x))
_log_student = on_lanes(
    lambda log_peak, squares, freedom, dim: log_peak - 0.5 * (freedom + dim) * log1p(squares * (1 / freedom))
)
_log_normal = on_lanes(lambda log_peak, squares: log_peak - 0.5 * squares)
_truncated_exp = on_lanes(lambda x: where(x > _LEAST_LOG_TERM, exp(x), 0.0))


@compiled
def cholesky(covariances: Floats, variables: Integers, factors: Floats, log_peaks: Floats) -> None:
    """Write to `factors` the Cholesky factors L of the covariances of some variables, with their diagonals inverted.

    Both arrays have the shape (packed entries, components). log det L is subtracted from `log_peaks`, of the shape
    (1, components). This is the Cholesky-Banachiewicz algorithm, which goes row by row.
    """
    short_loops()
    for k in range(0, covariances.shape[1], WIDTH):
        row_a = 0  # where row a of the factor starts
        for a in range(len(variables)):
            row_a += a
            covariance_row = variables[a] * (variables[a] + 1) // 2
            row_b = 0
            for b in range(a + 1):
                row_b += b
                rest = read(covariances, covariance_row + variables[b], k)
                for c in range(b):
                    rest = minus_product(rest, read(factors, row_a + c, k), read(factors, row_b + c, k))
                entry = product(rest, read(factors, row_b + b, k)) if b < a else _inverse_root(rest)
                write(factors, row_a + b, k, entry)
            write(log_peaks, 0, k, _plus_log(read(log_peaks, 0, k), read(factors, row_a + a, k)))


@inlined
def _mahalanobis(z: Floats, variables: Integers, means: Floats, factors: Floats, k: int, residuals: Floats) -> Any:
    """The squared Mahalanobis distances of one row `z` from the `WIDTH` components from k on.

    Forward substitution writes the whitened residuals to `residuals`, of the shape (variables, WIDTH).
    """
    row_a = 0
    squares = spread(0.0)
    for a in range(len(variables)):
        variable = np.uint64(variables[a])
        row_a += a
        residual = minus_product(z[variable], read(means, variable, k), 1.0)
        for b in range(a):
            residual = minus_product(residual, read(factors, row_a + b, k), read(residuals, b, 0))
        residual = product(residual, read(factors, row_a + a, k))
        write(residuals, a, 0, residual)
        squares = plus_product(squares, residual, residual)
    return squares


@compiled
def component_terms(
    z: Floats,
    variables: Integers,
    means: Floats,
    factors: Floats,
    log_peaks: Floats,
    ends: Integers,
    freedom: float,
    scratch: Floats,
    terms: Floats,
    log_largest: Floats,
    totals: Floats,
) -> None:
    """Write each component's weight times its density, in units of the largest such term of its mixture.

    They go to `terms`, of the shape (rows, components). The logs of the largest go to `log_largest`, and the terms'
    sums to `totals`, both of the shape (rows, mixtures). A `freedom` of 0 stands for normal tails.
    """
    short_loops()
    for first in range(0, len(z), _TILE_ROWS):
        stop = min(first + _TILE_ROWS, len(z))

        # 1. The log of each term.
        for k in range(0, terms.shape[1], WIDTH):
            log_peak = read(log_peaks, 0, k)
            for i in range(first, stop):
                squares = _mahalanobis(z[i], variables, means, factors, k, scratch)
                if freedom:
                    log_term = _log_student(log_peak, squares, freedom, len(variables))
                else:
                    log_term = _log_normal(log_peak, squares)
                write(terms, i, k, log_term)

        # 2. The log-sum-exp trick within each mixture. Unsigned indices spare the check for negative ones.
        for r in range(np.uint64(first), np.uint64(stop)):
            for mixture in range(len(ends) - 1):
                largest = -np.inf
                for c in range(ends[mixture], ends[mixture + 1]):
                    largest = terms[r, c] if terms[r, c] > largest else largest
                for c in range(ends[mixture], ends[mixture + 1]):
                    terms[r, c] -= largest
                log_largest[r, mixture] = largest
            for k in range(0, terms.shape[1], WIDTH):
                write(terms, r, k, _truncated_exp(read(terms, r, k)))
            for mixture in range(len(ends) - 1):
                total = 0.0
                for c in range(ends[mixture], ends[mixture + 1]):
                    total += terms[r, c]
                totals[r, mixture] = total


@compiled
def impute(
    z: Floats, noise: Floats, components: Integers, variables: Integers, means: Floats, factors: Floats, scratch: Floats
) -> None:
    """Draw each row's missing values anew, in place, by a Gibbs sweep within the component given for that row.

    `noise`, of the shape of `z`, is standard normal at the missing values and NaN elsewhere. `scratch` has the shape
    (dim, WIDTH).
    """
    short_loops()
    for i in range(len(z)):
        k = components[i]
        lane = k % WIDTH  # this column of `scratch` holds the whitened residuals
        spare = (lane + 1) % WIDTH  # and this one a column of the inverse factor
        _mahalanobis(z[i], variables, means, factors, k - lane, scratch)
        for j in range(len(scratch)):
            if math.isnan(noise[i, j]):
                continue
            # Column j of the inverse factor, by forward substitution. Its squared length is the conditional precision
            # of variable j, and its product with the residuals is the gradient of minus the log-density.
            precision = 0.0
            gradient = 0.0
            for a in range(j, len(scratch)):
                row_a = a * (a + 1) // 2
                rest = 1.0 if a == j else 0.0
                for b in range(j, a):
                    rest -= factors[row_a + b, k] * scratch[b, spare]
                entry = rest * factors[row_a + a, k]
                scratch[a, spare] = entry
                precision += entry * entry
                gradient += entry * scratch[a, lane]

            # Move to a draw from the full conditional distribution, and update the residuals.
            step = noise[i, j] / math.sqrt(precision) - gradient / precision
            z[i, j] += step
            for a in range(j, len(scratch)):
                scratch[a, lane] += step * scratch[a, spare]


@compiled
def add_moments(
    z: Floats, tie_variances: Floats, counts: Floats, ends: Integers, terms: Floats, totals: Floats, moments: Floats
) -> None:
    """Add to each component's row of `moments` the packed products of (scores, 1), weighted by count and membership.

    `terms` and `totals` are those of `component_terms`. The last row of `moments` is scratch.
    """
    short_loops()
    one = np.uint64(1)
    dim = np.uint64(z.shape[1])
    scratch = np.uint64(len(moments) - 1)
    for i in range(len(z)):
        # 1. The row's own products.
        row_a = np.uint64(0)
        for a in range(dim):
            for b in range(a + one):
                moments[scratch, row_a + b] = z[i, a] * z[i, b]
            moments[scratch, row_a + a] += tie_variances[i, a]
            row_a += a + one
        for b in range(dim):
            moments[scratch, row_a + b] = z[i, b]
        moments[scratch, row_a + dim] = 1.0

        # 2. Add them to the components that the row belongs to. Here the lanes run along the entries.
        for mixture in range(len(ends) - 1):
            least_term = _LEAST_MEMBERSHIP * totals[i, mixture]
            weight_per_term = counts[i] / totals[i, mixture]
            for k in range(ends[mixture], ends[mixture + 1]):
                if terms[i, k] > least_term:
                    weight = terms[i, k] * weight_per_term
                    for entry in range(0, moments.shape[1], WIDTH):
                        total = plus_product(read(moments, k, entry), read(moments, scratch, entry), weight)
                        write(moments, k, entry, total)
