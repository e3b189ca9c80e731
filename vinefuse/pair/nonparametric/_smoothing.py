"""A copula density from points, by local likelihood on their normal scores.

Around each place a log-quadratic density is fitted under a Gaussian kernel, which has a closed form in the kernel's
local moments (Loader 1996; Geenens, Charpentier and Paindaveine 2017). The scores are decorrelated and binned, so the
moments at all places are a few products of small matrices, and leaving a row out only changes the first of them.
Fits of several bandwidths, a Gaussian copula and independence are then mixed by their leave-one-out likelihood.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ._grid import REACH, scores, with_uniform_margins

BANDWIDTHS = (0.15, 0.25, 0.4, 0.65, 1.1, 2.0)
"""In standard deviations of the decorrelated scores."""
SHAPE_PRIOR = 1.0
"""The rows' worth of a Gaussian copula that steadies each local mean and covariance."""
SIZES = (30, 128)
"""The fewest and the most knots of a fitted grid."""
STEP = 0.4
"""The distance between knots, as a share of the width of the narrowest features."""
_BIN = 0.1
_FARTHEST = 12.0


class Smoothed(NamedTuple):
    grid: Floats
    leverages: Floats
    """What each point adds to the effective degrees of freedom."""
    bandwidth: float
    """A mean of the bandwidths in the mixture."""


class _Frame(NamedTuple):
    """The sum and the difference of two normal scores, scaled to unit variance."""

    rho: float

    def turn(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        return (a + b) / math.sqrt(2 + 2 * self.rho), (a - b) / math.sqrt(2 - 2 * self.rho)

    def references(self, x: Floats, y: Floats) -> Floats:
        """The densities of the Gaussian copula and of independence."""
        scale, squares = math.sqrt(1 - self.rho**2), (1 + self.rho) * x * x + (1 - self.rho) * y * y
        return np.array([np.exp(-(x * x + y * y) / 2), scale * np.exp(-squares / 2)]) / (2 * math.pi)


def _axis(x: Floats) -> tuple[Floats, Integers]:
    """The centres of bins that reach well beyond the points, and the bin of each point."""
    half = math.ceil(min(max(np.abs(x).max() + 0.5, 4.7), _FARTHEST) / _BIN)
    return np.arange(-half, half + 1) * _BIN, np.rint(x / _BIN).clip(-half, half).astype(int) + half


def _moments(counts: Floats, x: Floats, y: Floats, bandwidth: float) -> list[Floats]:
    """Around each bin, the kernel's sums of 1, dx, dy, dx^2, dx dy and dy^2."""

    def kernels(centres: Floats) -> list[Floats]:
        offsets = centres - centres[:, None]
        kernel = np.exp(-np.minimum((offsets / bandwidth) ** 2 / 2, 100))
        return [kernel, kernel * offsets, kernel * offsets**2]

    rows, columns = [kernel @ counts for kernel in kernels(x)], kernels(y)
    return [rows[i] @ columns[j].T for i, j in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))]


def _local_fit(moments: list[Floats], x: Floats, y: Floats, bandwidth: float) -> Floats:
    """The kernel's mass, times the normal density that has its mean and covariance, at the kernel's centre."""
    mass, sum_x, sum_y, sum_xx, sum_xy, sum_yy = moments
    variance = bandwidth**2 / (1 + bandwidth**2)  # that of a standard normal density times the kernel
    prior_x, prior_y, scale = -variance * x, -variance * y, 1 / (mass + SHAPE_PRIOR)
    mean_x, mean_y = (sum_x + SHAPE_PRIOR * prior_x) * scale, (sum_y + SHAPE_PRIOR * prior_y) * scale
    xx = (sum_xx + SHAPE_PRIOR * (variance + prior_x**2)) * scale - mean_x**2 + _BIN**2 / 12
    yy = (sum_yy + SHAPE_PRIOR * (variance + prior_y**2)) * scale - mean_y**2 + _BIN**2 / 12
    xy = (sum_xy + SHAPE_PRIOR * prior_x * prior_y) * scale - mean_x * mean_y
    determinant = xx * yy - xy**2
    distance = (yy * mean_x**2 - 2 * xy * mean_x * mean_y + xx * mean_y**2) / determinant
    return mass * np.exp(-np.minimum(distance / 2, 100)) / np.sqrt(determinant)


def _mixing_weights(densities: Floats, counts: Floats) -> Floats:
    """EM for the weights of the rows of `densities`. Independence, the last, is given half a row more."""
    extra = np.append(np.zeros(len(densities) - 1), 0.5)
    shares = np.full(len(densities), 1 / len(densities))
    for _ in range(100):
        shares = (shares * (densities @ (counts / (shares @ densities))) + extra) / (counts.sum() + 0.5)
    return shares


def _interpolated(values: Floats, x: Floats, y: Floats) -> Floats:
    """Bilinear in the logarithm between the bins' centres, and 0 beyond them."""
    from scipy.ndimage import map_coordinates  # slow to import

    places = [z / _BIN + size // 2 for z, size in zip((x, y), values.shape, strict=True)]
    return np.exp(map_coordinates(np.log(values + 1e-100), places, order=1, cval=-200.0))


def smooth(a: Floats, b: Floats, weights: Floats) -> Smoothed:
    """From distinct points, as normal scores. The scale of the weights does not matter."""
    weights = weights / weights.max()
    weights = weights * (weights.sum() / (weights**2).sum())
    a, b, rows = a.clip(-REACH - 1, REACH + 1), b.clip(-REACH - 1, REACH + 1), weights.sum()
    rho = 2 * (weights * a * b).sum() / ((weights * (a * a + b * b)).sum() + 1e-9)
    frame = _Frame(float(np.clip(rho, -0.999, 0.999)))
    (x, i), (y, j) = map(_axis, frame.turn(a, b))
    bins = i * len(y) + j
    counts, squares = (np.bincount(bins, w, len(x) * len(y)) for w in (weights, weights**2))
    held = np.flatnonzero(counts)
    held_x, held_y, own = x[held // len(y)], y[held % len(y)], squares[held] / counts[held]

    fits, left_out, kept = [], [], np.maximum(1 - own / rows, 0.5)
    for bandwidth in BANDWIDTHS:
        moments = _moments(counts.reshape(len(x), len(y)), x, y, bandwidth)
        fit = _local_fit(moments, x[:, None], y, bandwidth)
        mass, *others = (moment.ravel()[held] for moment in moments)
        scale = 1 / (fit.sum() * _BIN**2)
        fits.append(fit * scale)
        left_out.append(_local_fit([np.maximum(mass - own, 0), *others], held_x, held_y, bandwidth) * scale / kept)
    references = frame.references(held_x, held_y) + 1e-100
    shares = _mixing_weights(np.vstack([left_out, references]), counts[held])
    local, fixed = np.tensordot(shares[:-2], fits, 1), shares[-2:]
    gains = np.zeros(len(counts))
    gains[held] = np.log((local.ravel()[held] + fixed @ references) / (shares[:-2] @ left_out + fixed @ references))

    sharpness = math.sqrt(shares[:-2] @ np.power(BANDWIDTHS, -2.0) + 1)
    step = STEP * math.sqrt(2 - 2 * abs(frame.rho)) / sharpness
    z = scores(int(np.clip(2 * REACH / step, *SIZES)))
    turned = frame.turn(z[:, None], z)
    gaussian, independent = frame.references(*turned)
    grid = (_interpolated(local, *turned) + fixed[0] * gaussian) / independent + fixed[1]
    return Smoothed(with_uniform_margins(grid), weights * gains[bins], 1 / sharpness)
