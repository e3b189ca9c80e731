"""Local likelihood fits to counts in square bins, and the weights that mix several fits.

Around each bin a log-quadratic density is fitted under a Gaussian kernel, which has a closed form in the kernel's local
moments (Loader 1996; Geenens, Charpentier and Paindaveine 2017). The moments are separable convolutions of the counts,
and leaving a row out only changes the first of them.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ..._numerics.compiler.cache import compiled, short_loops
from ..._numerics.compiler.lanes import WIDTH, Lanes, shortcut
from ..._numerics.compiler.vectors import aligned, on_lanes, plus_product, read, spread, whole_vectors, write
from ..._numerics.special.elementary import exp, maximum, minimum, sqrt

BANDWIDTHS = np.array([0.15, 0.25, 0.4, 0.65, 1.1, 2.0])
"""In standard deviations of the decorrelated scores."""
SHAPE_PRIOR = 1.0
"""The rows' worth of a Gaussian copula that steadies each local mean and covariance."""
MOST_BINS = 256
"""Along one axis."""
_REACH = 5.0  # bandwidths, beyond which the kernel is under 4e-6 and is cut off
_STEPS = (1.8,) * 40 + (1.0, 1.0)  # the powers of over-relaxed EM, which ends with two plain steps


def _local_fit(mass: Lanes, *moments: Lanes) -> Lanes:
    """The kernel's mass times the normal density that has its mean and covariance.

    `variance` is that of a standard normal density times the kernel, and `blur` that of a point within its bin.
    """
    sum_x, sum_y, sum_xx, sum_xy, sum_yy, x, y, variance, blur = moments
    prior_x, prior_y, scale = -variance * x, -variance * y, 1.0 / (mass + SHAPE_PRIOR)
    mean_x, mean_y = (sum_x + SHAPE_PRIOR * prior_x) * scale, (sum_y + SHAPE_PRIOR * prior_y) * scale
    xx = (sum_xx + SHAPE_PRIOR * (variance + prior_x * prior_x)) * scale - mean_x * mean_x + blur
    yy = (sum_yy + SHAPE_PRIOR * (variance + prior_y * prior_y)) * scale - mean_y * mean_y + blur
    xy = (sum_xy + SHAPE_PRIOR * prior_x * prior_y) * scale - mean_x * mean_y
    inverse = 1.0 / (xx * yy - xy * xy)
    distance = (yy * mean_x * mean_x - 2.0 * xy * mean_x * mean_y + xx * mean_y * mean_y) * inverse
    return mass * exp(-minimum(0.5 * distance, 100.0)) * sqrt(inverse)


_with_all = on_lanes(lambda mass, *moments: shortcut(mass < 1e-300, mass, lambda: _local_fit(mass, *moments)))
_without = on_lanes(
    lambda own, mass, *moments: shortcut(own < 1e-300, own, lambda: _local_fit(maximum(mass - own, 0.0), *moments))
)
_quotient = on_lanes(lambda a, b: a / b)


@cache
def _kernels(step: float) -> Floats:
    """Three rows for each bandwidth: the kernel times each power of the offset from a centre to a bin.

    Column `MOST_BINS + centre - bin` holds the entry.
    """
    offsets = (MOST_BINS - np.arange(2 * MOST_BINS)) * step
    distances = np.abs(offsets / BANDWIDTHS[:, None, None])
    kernels = np.exp(-(distances.clip(0, _REACH) ** 2) / 2) * (distances < _REACH)
    return (kernels * offsets ** np.arange(3)[:, None]).reshape(-1, len(offsets))


@compiled
def _fit_all(
    held: Integers,
    counts: Floats,
    own: Floats,
    centres: Floats,
    step: float,
    kernels: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """`out` gets a block of rows for each bandwidth's fit, and then one for each fit without a row.

    `work` has a block for each power of dy, in which the counts are convolved along y only.
    """
    short_loops()
    (rows, columns), widths = own.shape, len(kernels) // 3
    for k in range(widths):
        reach, variance = int(_REACH * BANDWIDTHS[k] / step), 1 / (1 + 1 / (BANDWIDTHS[k] * BANDWIDTHS[k]))
        for i in range(3 * rows):
            for j in range(0, columns, WIDTH):
                write(work, i, j, spread(0.0))
        for n in range(len(held)):
            i, c = divmod(held[n], columns)
            for j in range(max(c - reach, 0) // WIDTH * WIDTH, min(c + reach + 1, columns), WIDTH):
                for power in range(3):
                    kernel = read(kernels, 3 * k + power, MOST_BINS + j - c)
                    write(work, 3 * i + power, j, plus_product(read(work, 3 * i + power, j), kernel, counts[n]))
        for j in range(0, columns, WIDTH):
            for i in range(rows):
                mass = x = y = xx = xy = yy = spread(0.0)
                for r in range(max(i - reach, held[0] // columns), min(i + reach, held[-1] // columns) + 1):
                    at = np.uint64(MOST_BINS + i - r)
                    plain, once, twice = kernels[3 * k, at], kernels[3 * k + 1, at], kernels[3 * k + 2, at]
                    first, second, third = read(work, 3 * r, j), read(work, 3 * r + 1, j), read(work, 3 * r + 2, j)
                    mass, x = plus_product(mass, first, plain), plus_product(x, first, once)
                    y, xx = plus_product(y, second, plain), plus_product(xx, first, twice)
                    xy, yy = plus_product(xy, second, once), plus_product(yy, third, plain)
                here, there, blur = centres[0, i], read(centres, 1, j), step * step / 12
                write(out, k * rows + i, j, _with_all(mass, x, y, xx, xy, yy, here, there, variance, blur))
                left_out = _without(read(own, i, j), mass, x, y, xx, xy, yy, here, there, variance, blur)
                write(out, (widths + k) * rows + i, j, left_out)


def local_fits(counts: Floats, own: Floats, step: float) -> tuple[Floats, Floats, Floats]:
    """For each bandwidth, the fit in each bin, the same without a row of the weight `own` there, and its integral.

    The bins are centred on 0, and their numbers are multiples of `WIDTH`.
    """
    (rows, columns), held = counts.shape, np.flatnonzero(counts > 0)
    centres = (np.arange(max(rows, columns)) - np.array([[rows - 1], [columns - 1]]) / 2) * step
    work, out = aligned((3 * rows, columns)), aligned((2 * len(BANDWIDTHS) * rows, columns))
    _fit_all(held, counts.ravel()[held], own, centres, step, _kernels(step), work, out)
    fits, left_out = out.reshape(2, len(BANDWIDTHS), -1)
    return fits, left_out, fits.sum(axis=1) * step**2


@compiled
def _mix(densities: Floats, counts: Floats, shares: Floats, sums: Floats) -> None:
    short_loops()
    size = len(shares)
    for power in _STEPS:
        for k in range(size):
            write(sums, k, 0, spread(0.0))
        for j in range(0, densities.shape[1], WIDTH):
            mixed = spread(0.0)
            for k in range(size):
                mixed = plus_product(mixed, read(densities, k, j), shares[k])
            mixed = _quotient(read(counts, 0, j), mixed)
            for k in range(size):
                write(sums, k, 0, plus_product(read(sums, k, 0), read(densities, k, j), mixed))
        total = 0.0
        for k in range(size):
            gain = 0.5 / shares[k] if k == size - 1 else 0.0
            for lane in range(WIDTH):
                gain += sums[k, lane]
            shares[k] *= gain**power
            total += shares[k]
        for k in range(size):
            shares[k] = shares[k] / total if shares[k] > 1e-30 * total else 1e-30


def mixing_weights(densities: Floats, counts: Floats) -> Floats:
    """The weights of greatest likelihood for the rows of `densities`. The last of them gets half a row more."""
    shares, filled = np.full(len(densities), 1 / len(densities)), whole_vectors(counts[None])
    filled[:, len(counts) :] = 0
    _mix(whole_vectors(densities), filled, shares, np.empty((len(shares), WIDTH)))
    return shares
