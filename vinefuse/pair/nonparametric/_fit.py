"""A grid from a sample of weighted points and intervals.

Equal rows are merged first. So whole weights are the same as repeated rows, and a row that is left out takes its copies
with it. Intervals are then filled by stochastic EM with a fixed seed: points are drawn inside them from the current
estimate, and smoothed to give the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ..._numerics.arrays import Floats
from ..._numerics.compiler.jets import where
from ..._numerics.compiler.kernels import Kernel, padded
from ..._numerics.compiler.lanes import Lanes
from ..._numerics.folded import to_normal_score
from ..._numerics.spans import HIGH, LOW, SIZE, points_within
from ..._numerics.special.elementary import maximum
from ..._numerics.special.probability import Prob
from .._base import Pair, Routine
from .._sample import PairSample
from ..parametric._pair import ParametricPair
from ._grid import REACH
from ._smoothing import PERIODS, Smoothed, smooth

_ROUNDS = 4
_SWEEPS = 3
_MOST_DRAWS = 2**15  # beyond one for each distinct row
_NARROW = 0.02  # no estimate varies much across an interval of this width
_SPAN = 1.67  # a local quadratic fit has one degree of freedom for so many bandwidths
_SERIAL = 0.5  # an autocorrelation, beyond which a row's neighbours in time tell more about it than the copula does
_FEWEST_SERIAL = 100  # rows; with fewer such an autocorrelation can be chance, and a half is too small for a fit


def estimate(sample: PairSample, make: Callable[[Floats, float], Pair]) -> Pair:
    """`make` turns a grid and its degrees of freedom into a pair."""
    first, second, weights, _ = sample.informative
    if len(weights) < 2:
        return make(np.ones((2, 2)), 0.0)
    halves, widths = _halves(sample), np.maximum(first[SIZE], second[SIZE])
    if not widths.any():
        fit = smooth(to_normal_score(np.array([first[LOW], second[LOW]])), weights, halves)
        return make(fit.grid, _freedom(fit.leverages))

    unit = max(min(sample.weights[sample.weights > 0].mean(), 1), weights.sum() / _MOST_DRAWS)
    copies = np.where(widths > 0, np.ceil(weights / unit - 1e-9).clip(1), 1).astype(int)
    spans, weights = np.array([first, second]), np.repeat(weights / copies, copies)
    lengths = np.diff(to_normal_score(spans[:, [LOW, HIGH]]).clip(-REACH, REACH), axis=1)[:, 0].repeat(copies, axis=1)
    halves = None if halves is None else halves.repeat(copies)
    spans = spans.take(padded(np.arange(len(copies)).repeat(copies), 0), axis=-1)
    rng, pair = np.random.default_rng(0), ParametricPair.best_fit(sample, ["gaussian"], 0.0)[0]
    points = np.array([points_within(x, rng.random(x.shape[1])) for x in spans])
    for turn in range(_ROUNDS if widths.max() > _NARROW else 1):
        routines = [_sampler(side) for side in (pair.transposed, pair)]
        for k in (1, 0) * (_SWEEPS if turn else 4 * _SWEEPS):
            kernel, parameters = routines[k]
            points[k] = kernel([points[1 - k], spans[k, LOW], spans[k, HIGH], rng.random(len(points[k]))], parameters)
        fit = smooth(to_normal_score(points[:, : len(weights)]), weights, halves)
        pair = make(fit.grid, _observed_freedom(fit, lengths))
    return pair


def _halves(sample: PairSample) -> Floats | None:
    """If the rows follow each other in time, each informative row's share in every second one of the `PERIODS`.

    Copies that stand together count once. A table that is sorted by either variable is no recording.
    """
    position = sample.distinct.position[: sample.rows]
    new = np.diff(position, prepend=-1) != 0
    if new.sum() < _FEWEST_SERIAL:
        return None
    columns = [x[new] - 0.5 for x in sample.midpoints]
    serial = any(z[1:] @ z[:-1] > _SERIAL * (z @ z) for z in columns)
    if not serial or any(abs(np.sign(np.diff(z)).mean()) > 0.99 for z in columns):
        return None
    even = (new.cumsum() - 1) * PERIODS // new.sum() % 2 == 0
    shares = np.bincount(position, sample.weights[: sample.rows] * even, len(sample.distinct.weights))
    shares = np.minimum(shares[sample.informative.position] / sample.informative.weights, 1)
    return shares if 0.2 < np.average(shares, weights=sample.informative.weights) < 0.8 else None


def _sampler(pair: Pair) -> Routine:
    forward, backward = pair.routine("hfunc"), pair.routine("hinv")
    assert forward and backward
    return _sampling_kernel(forward[0], backward[0]), forward[1]


@cache
def _sampling_kernel(hfunc: Kernel, hinv: Kernel) -> Kernel:
    """It draws the second variable inside its interval, given the first. Where no mass is left, it draws evenly."""

    def formula(given: Lanes, low: Lanes, high: Lanes, share: Lanes, *parameters: Lanes) -> list[Lanes]:
        (below,), (above,) = (hfunc.formula(given, end, *parameters) for end in (low, high))
        (drawn,) = hinv.formula(given, _within(below, above, share), *parameters)
        sound = (_distance(low, drawn) > 0.0) & (_distance(drawn, high) > 0.0) & (abs(drawn) > 0.0)
        return [where(sound, drawn, _within(low, high, share))]

    return Kernel(f"{hinv.name}_within", formula, inputs=4, parameters=hinv.parameters)


def _distance(low: Lanes, high: Lanes) -> Lanes:
    return where(low.sign_bit() & high.sign_bit(), high - low, Prob.from_folded(high).p - Prob.from_folded(low).p)


def _within(low: Lanes, high: Lanes, share: Lanes) -> Lanes:
    size = maximum(_distance(low, high), 0.0)
    return Prob(Prob.from_folded(low).p + share * size, Prob.from_folded(high).q + (1.0 - share) * size).folded()


def _freedom(leverages: Floats) -> float:
    """The smoother also fits the margins, which are then made uniform and so are not free.

    Polynomials of two variables up to degree k have k (k + 3) / 2 terms, of which 2 k belong to one variable alone.
    One more degree stands for the choice of the mixture.
    """
    total = max(float(leverages.sum()), 0)
    degree = (math.sqrt(9 + 8 * total) - 3) / 2
    return 1 + max(total - 2 * degree, 0)


def _observed_freedom(fit: Smoothed, lengths: Floats) -> float:
    """Detail inside an interval is not seen by the likelihood, so a row that spans several features counts less."""
    features = np.hypot(1, lengths / (_SPAN * fit.bandwidth)).prod(axis=0)
    return _freedom(fit.leverages / features)
