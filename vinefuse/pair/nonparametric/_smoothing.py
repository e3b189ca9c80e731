"""A grid from weighted points, by local likelihood on their normal scores.

The scores are decorrelated and binned. Fits of several bandwidths, a Gaussian copula and independence are then mixed by
how well they predict rows that they have not seen.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ..._numerics.compiler.jets import where
from ..._numerics.compiler.kernels import Kernel, address_of, padded
from ..._numerics.compiler.lanes import WIDTH, Lanes, gather
from ..._numerics.special.elementary import exp, log, maximum, minimum, sqrt
from ._grid import REACH, scores, with_uniform_margins
from ._local import BANDWIDTHS, local_fits, mixing_weights

SIZES = (30, 128)
"""The fewest and the most knots of a fitted grid."""
STEP = 0.4
"""The distance between knots, as a share of the width of the narrowest features."""
PERIODS = 32
"""Into which a recording is cut. From 32 to 48 predicted best within the training rows of the public recordings."""
_FARTHEST = 12.0
_BINS = (0.1, 0.125, 0.2)  # for ever fewer rows, which resolve ever less
_ROWS_FOR_BINS = (1000, 300, 0)


class Smoothed(NamedTuple):
    grid: Floats
    leverages: Floats
    """What each point adds to the effective degrees of freedom."""
    bandwidth: float
    """A mean of the bandwidths in the mixture."""


def _axis(x: Floats, step: float) -> tuple[int, Integers]:
    """The number of bins, which reach well beyond the points and fill whole vectors, and the bin of each point."""
    count = WIDTH * math.ceil(2 * min(max(np.abs(x).max() + 0.5, 4.7), _FARTHEST) / step / WIDTH)
    return count, np.minimum(np.maximum(x / step + count / 2, 0), count - 1).astype(int)


def _references(x: Floats, y: Floats, rho: float) -> Floats:
    """The densities of the Gaussian copula and of independence, at decorrelated scores."""
    exponents = np.array([[-1, -1], [-1 - rho, -1 + rho]]) / 2 @ np.array([x * x, y * y])
    return np.exp(exponents) * [[1 / (2 * math.pi)], [math.sqrt(1 - rho**2) / (2 * math.pi)]] + 1e-100


def _copula_density(a: Lanes, b: Lanes, *parameters: Lanes) -> list[Lanes]:
    """The mixture at two normal scores. Its local part is bilinear in the logarithm between the bins' centres."""
    local, rows, columns, step, rho, gaussian_share, independent_share = parameters
    x, y = (a + b) / sqrt(2.0 + 2.0 * rho), (a - b) / sqrt(2.0 - 2.0 * rho)
    places = [z / step + 0.5 * (count - 1.0) for z, count in ((x, rows), (y, columns))]
    i, j = (minimum(maximum(z, 0.0), n - 2.0).apply("floor") for z, n in zip(places, (rows, columns), strict=True))
    down, across = places[0] - i, places[1] - j
    corners = (gather(local, (i + k) * columns + j, 2) for k in (0.0, 1.0))
    near, far = ((1.0 - across) * log(left + 1e-100) + across * log(right + 1e-100) for left, right in corners)
    within = maximum(abs(down - 0.5), abs(across - 0.5)) < 0.5 + 1e-9
    density = where(within, exp(near + down * (far - near)), 0.0) * (2 * math.pi)
    density = density + gaussian_share * exp(-0.5 * (x * x + y * y))
    return [density * exp(0.5 * (a * a + b * b)) / sqrt(1.0 - rho * rho) + independent_share]


_COPULA_DENSITY = Kernel("smoothed_density", _copula_density, inputs=2, parameters=7)


@cache
def _knot_pairs(size: int) -> list[Floats]:
    return [padded(scores(size).repeat(size)), padded(np.tile(scores(size), size))]


def smooth(scores_of_points: Floats, weights: Floats, halves: Floats | None = None) -> Smoothed:
    """From the normal scores of distinct points, with the shape (2, points). The weights' scale does not matter.

    Each point is predicted from all others or, given its share in the first of two `halves`, from the other half.
    """
    weights = weights / weights.max()
    weights *= weights.sum() / (weights @ weights)
    (a, b), rows = np.minimum(np.maximum(scores_of_points, -REACH - 1), REACH + 1), weights.sum()
    rho = min(max(2 * (weights * a * b).sum() / ((weights * (a * a + b * b)).sum() + 1e-9), -0.999), 0.999)
    step = next(step for step, least in zip(_BINS, _ROWS_FOR_BINS, strict=True) if rows > least)
    (height, i), (width, j) = (_axis((a + sign * b) / math.sqrt(2 + 2 * sign * rho), step) for sign in (1, -1))
    bins = i * width + j

    def binned(values: Floats) -> Floats:
        return np.bincount(bins, values, height * width).reshape(height, width)

    counts, own = binned(weights), binned(weights * weights)
    held = np.flatnonzero(counts > 0)
    seen = counts.ravel()[held]
    own.ravel()[held] /= seen
    fits, left_out, integrals = local_fits(counts, own, step)
    down, across = np.divmod(held, width)
    references = _references((down - (height - 1) / 2) * step, (across - (width - 1) / 2) * step, rho)
    if halves is None:
        unseen = left_out[:, held] / integrals[:, None] / np.maximum(1 - own.ravel()[held] / rows, 0.5)
        predictions, masses = np.concatenate([unseen, references]), seen
    else:
        parts = binned(weights * halves), binned(weights * (1 - halves))
        others = (local_fits(part, np.zeros(own.shape), step) for part in parts[::-1])
        predictions = np.hstack([np.vstack([x[:, held] / total[:, None], references]) for x, _, total in others])
        masses = np.concatenate([part.ravel()[held] for part in parts])
    shares = mixing_weights(predictions, masses)
    local, gains = np.einsum("k,kn->n", shares[:-2] / integrals, fits), np.zeros(height * width)
    predicted = (masses * np.log(shares @ predictions)).reshape(-1, len(held)).sum(axis=0) / seen
    gains[held] = np.log(local[held] + shares[-2:] @ references) - predicted

    sharpness = math.sqrt(shares[:-2] @ BANDWIDTHS**-2 + 1)
    size = int(min(max(2 * REACH * sharpness / (STEP * math.sqrt(2 - 2 * abs(rho))), SIZES[0]), SIZES[1]))
    grid = _COPULA_DENSITY(_knot_pairs(size), [address_of(local), height, width, step, rho, *shares[-2:]])
    return Smoothed(with_uniform_margins(grid[0, : size**2].reshape(size, size)), weights * gains[bins], 1 / sharpness)
