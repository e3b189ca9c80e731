"""A grid from weighted points and intervals, by local likelihood on their normal scores.

Around each place a log-quadratic density is fitted under a Gaussian kernel, which has a closed form in the kernel's
local moments (Loader 1996; Geenens, Charpentier and Paindaveine 2017). The scores are decorrelated and binned, so the
moments at all places are a few products of small matrices, and leaving a row out only changes the first of them.
Fits of several bandwidths, a Gaussian copula and independence are then mixed by their leave-one-out likelihood.

Equal rows are merged first. So whole weights are the same as repeated rows, the order of the rows does not matter,
and a row that is left out takes its copies with it. Intervals are then filled by stochastic EM with a fixed seed:
points are drawn inside them from the current estimate, and smoothed to give the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ..._numerics.compiler.kernels import Kernel, padded
from ..._numerics.compiler.lanes import WIDTH, Lanes
from ..._numerics.folded import to_normal_score, unfold, width
from ..._numerics.spans import HIGH, LOW, points_within, spans_between
from ..._numerics.special.elementary import exp, maximum, minimum, sqrt
from .._base import Pair
from .._sample import PairSample
from ..parametric._pair import ParametricPair
from ._grid import REACH, scores, with_uniform_margins

BANDWIDTHS = (0.15, 0.25, 0.4, 0.65, 1.1, 2.0)
"""In standard deviations of the decorrelated scores."""
SHAPE_PRIOR = 1.0
"""The rows' worth of a Gaussian copula that steadies each local mean and covariance."""
SIZES = (30, 128)
"""The fewest and the most knots of a fitted grid."""
STEP = 0.4
"""The distance between knots, as a share of the width of the narrowest features."""
_FARTHEST = 12.0
_BINS = (0.1, 0.125, 0.2)  # for ever fewer rows, which resolve ever less
_ROWS_FOR_BINS = (1000, 300, 0)

_ROUNDS = 4
_SWEEPS = 3
_MOST_DRAWS = 2**15  # beyond one for each distinct row
_NARROW = 0.02  # no estimate varies much across an interval of this width
_SPAN = 1.67  # a local quadratic fit has one degree of freedom for so many bandwidths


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


def _axis(x: Floats, step: float) -> tuple[Floats, Integers]:
    """The centres of bins that reach well beyond the points and fill whole vectors, and the bin of each point."""
    count = WIDTH * math.ceil(2 * min(max(np.abs(x).max() + 0.5, 4.7), _FARTHEST) / step / WIDTH)
    return (np.arange(count) - (count - 1) / 2) * step, np.floor(x / step + count / 2).clip(0, count - 1).astype(int)


@lru_cache(maxsize=64)
def _kernels(count: int, step: float, bandwidth: float) -> Floats:
    """For each power of the offset up to 2, that power times the kernel, from a centre (row) to a bin (column)."""
    offsets = (np.arange(count) - np.arange(count)[:, None]) * step
    kernel = np.exp(-np.minimum((offsets / bandwidth) ** 2 / 2, 100))
    return np.array([kernel, kernel * offsets, kernel * offsets**2])


def _moments(counts: Floats, step: float, bandwidth: float) -> list[Floats]:
    """Around each bin, the kernel's sums of 1, dx, dy, dx^2, dx dy and dy^2, as flat arrays."""
    rows, columns = (slice(held[0], held[-1] + 1) for held in (np.flatnonzero(counts.any(axis=k)) for k in (1, 0)))
    down, across = (_kernels(count, step, bandwidth) for count in counts.shape)
    partial = down[:, :, rows] @ counts[rows, columns]
    powers = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
    return [(partial[i] @ across[j, :, columns].T).ravel() for i, j in powers]


def _local_fits(*arguments: Lanes) -> list[Lanes]:
    """The kernel's mass times the normal density that has its mean and covariance, with a row and without it.

    `variance` is that of a standard normal density times the kernel, and `blur` that of a point within its bin.
    """
    total, sum_x, sum_y, sum_xx, sum_xy, sum_yy, x, y, own, variance, blur = arguments
    prior_x, prior_y = -variance * x, -variance * y

    def fit(mass: Lanes) -> Lanes:
        scale = 1.0 / (mass + SHAPE_PRIOR)
        mean_x, mean_y = (sum_x + SHAPE_PRIOR * prior_x) * scale, (sum_y + SHAPE_PRIOR * prior_y) * scale
        xx = (sum_xx + SHAPE_PRIOR * (variance + prior_x * prior_x)) * scale - mean_x * mean_x + blur
        yy = (sum_yy + SHAPE_PRIOR * (variance + prior_y * prior_y)) * scale - mean_y * mean_y + blur
        xy = (sum_xy + SHAPE_PRIOR * prior_x * prior_y) * scale - mean_x * mean_y
        inverse = 1.0 / (xx * yy - xy * xy)
        distance = (yy * mean_x * mean_x - 2.0 * xy * mean_x * mean_y + xx * mean_y * mean_y) * inverse
        return mass * exp(-minimum(0.5 * distance, 100.0)) * sqrt(inverse)

    return [fit(total), fit(maximum(total - own, 0.0))]


_LOCAL_FITS = Kernel("local_fits", _local_fits, inputs=9, outputs=2, parameters=2)


def _mixing_weights(densities: Floats, counts: Floats) -> Floats:
    """Over-relaxed EM for the weights of the rows of `densities`. Independence, the last, gets half a row more."""
    extra = np.append(np.zeros(len(densities) - 1), 0.5)
    shares = np.full(len(densities), 1 / len(densities))
    for power in (*[1.8] * 40, 1, 1):
        shares *= (densities @ (counts / (shares @ densities)) + extra / shares) ** power
        shares = np.maximum(shares / shares.sum(), 1e-30)
    return shares


def _interpolated(values: Floats, step: float, x: Floats, y: Floats) -> Floats:
    """Bilinear in the logarithm between the bins' centres, and 0 beyond them."""
    from scipy.ndimage import map_coordinates  # slow to import

    places = [z / step + (size - 1) / 2 for z, size in zip((x, y), values.shape, strict=True)]
    return np.exp(map_coordinates(np.log(values + 1e-100), places, order=1, cval=-200.0))


def smooth(scores_of_points: Floats, weights: Floats) -> Smoothed:
    """From the normal scores of distinct points, with the shape (2, points). The weights' scale does not matter."""
    weights = weights / weights.max()
    weights = weights * (weights.sum() / (weights**2).sum())
    (a, b), rows = scores_of_points.clip(-REACH - 1, REACH + 1), weights.sum()
    rho = 2 * (weights * a * b).sum() / ((weights * (a * a + b * b)).sum() + 1e-9)
    frame = _Frame(float(np.clip(rho, -0.999, 0.999)))
    step = next(step for step, least in zip(_BINS, _ROWS_FOR_BINS, strict=True) if rows > least)
    (x, i), (y, j) = (_axis(z, step) for z in frame.turn(a, b))
    bins, shape, centres = i * len(y) + j, (len(x), len(y)), (x.repeat(len(y)), np.tile(y, len(x)))
    counts, squares = (np.bincount(bins, w, len(x) * len(y)) for w in (weights, weights**2))
    held, own = np.flatnonzero(counts), squares / np.maximum(counts, 1e-300)

    def both_fits(bandwidth: float) -> Floats:
        moments = _moments(counts.reshape(shape), step, bandwidth)
        both = _LOCAL_FITS([*moments, *centres, own], [1 / (1 + bandwidth**-2), step**2 / 12])
        return both * (1 / (both[0].sum() * step**2))

    fits = list(map(both_fits, BANDWIDTHS))
    left_out = np.array([fit[1, held] for fit in fits]) / np.maximum(1 - own[held] / rows, 0.5)
    references = frame.references(*(z[held] for z in centres)) + 1e-100
    shares, fixed = np.split(_mixing_weights(np.vstack([left_out, references]), counts[held]), [-2])
    local, gains = np.sum([share * fit[0] for share, fit in zip(shares, fits, strict=True)], axis=0), np.zeros(len(own))
    gains[held] = np.log((local[held] + fixed @ references) / (shares @ left_out + fixed @ references))

    sharpness = math.sqrt(shares @ np.power(BANDWIDTHS, -2.0) + 1)
    z = scores(int(np.clip(2 * REACH * sharpness / (STEP * math.sqrt(2 - 2 * abs(frame.rho))), *SIZES)))
    turned = frame.turn(z[:, None], z)
    gaussian, independent = frame.references(*turned)
    grid = (_interpolated(local.reshape(shape), step, *turned) + fixed[0] * gaussian) / independent + fixed[1]
    return Smoothed(with_uniform_margins(grid), weights * gains[bins], 1 / sharpness)


def estimate(sample: PairSample, make: Callable[[Floats, float], Pair]) -> Pair:
    """`make` turns a grid and its degrees of freedom into a pair."""
    first, second, weights, _ = sample.informative
    low, high = (np.array([first[end], second[end]]) for end in (LOW, HIGH))
    if len(weights) < 2:
        return make(np.ones((2, 2)), 0.0)
    widths = width(low, high)
    if not widths.any():
        fit = smooth(to_normal_score(low), weights)
        return make(fit.grid, _freedom(fit.leverages))

    unit = max(min(sample.weights[sample.weights > 0].mean(), 1), weights.sum() / _MOST_DRAWS)
    copies = np.where(widths.any(axis=0), np.ceil(weights / unit - 1e-9).clip(1), 1).astype(int)
    low, high, weights = (np.repeat(x, copies, axis=-1) for x in (low, high, weights / copies))
    rng, pair = np.random.default_rng(0), ParametricPair.best_fit(sample, ["gaussian"], 0.0)[0]
    points = _inside(low, high, rng.random(low.shape))
    for turn in range(_ROUNDS if widths.max() > _NARROW else 1):
        for _ in range(_SWEEPS if turn else 4 * _SWEEPS):
            points[1] = _drawn(pair, points[0], low[1], high[1], rng)
            points[0] = _drawn(pair.transposed, points[1], low[0], high[0], rng)
        fit = smooth(to_normal_score(points), weights)
        pair = make(fit.grid, _observed_freedom(fit, low, high))
    return pair


def _drawn(pair: Pair, given: Floats, low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
    """The second variable, drawn inside its intervals given the first. Where no mass is left, it is drawn evenly."""

    def run(job: str, column: Floats) -> Floats:
        routine = pair.routine(job)
        assert routine is not None
        return routine[0]([padded(given), padded(column)], routine[1])[0, : len(given)]

    shares = rng.random(len(given))
    drawn = run("hinv", _inside(run("hfunc", low), run("hfunc", high), shares))
    sound = (np.abs(unfold(drawn) - unfold(_inside(low, high, 0.5))) < width(low, high) / 2) & (drawn != 0)
    return np.where(sound, drawn, _inside(low, high, shares))


def _inside(low: Floats, high: Floats, shares: Floats | float) -> Floats:
    return points_within(spans_between(low, high), shares)


def _freedom(leverages: Floats) -> float:
    """The smoother also fits the margins, which are then made uniform and so are not free.

    Polynomials of two variables up to degree k have k (k + 3) / 2 terms, of which 2 k belong to one variable alone.
    One more degree stands for the choice of the mixture.
    """
    total = max(float(leverages.sum()), 0)
    degree = (math.sqrt(9 + 8 * total) - 3) / 2
    return 1 + max(total - 2 * degree, 0)


def _observed_freedom(fit: Smoothed, low: Floats, high: Floats) -> float:
    """Detail inside an interval is not seen by the likelihood, so a row that spans several features counts less."""
    lengths = to_normal_score(high).clip(-REACH, REACH) - to_normal_score(low).clip(-REACH, REACH)
    features = np.hypot(1, lengths / (_SPAN * fit.bandwidth)).prod(axis=0)
    return _freedom(fit.leverages / features)
