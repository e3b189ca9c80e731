"""A grid from weighted points and intervals.

Equal rows are merged first. So whole weights are the same as repeated rows, the order of the rows does not matter,
and a row that is left out takes its copies with it. Intervals are then filled by stochastic EM with a fixed seed:
points are drawn inside them from the current estimate, and smoothed to give the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import Floats
from ..._numerics.compiler.kernels import padded
from ..._numerics.folded import to_normal_score, unfold, width
from ..._numerics.spans import HIGH, LOW, points_within, spans_between
from .._base import Pair
from .._sample import PairSample
from ..parametric._pair import ParametricPair
from ._grid import REACH
from ._smoothing import Smoothed, smooth

_ROUNDS = 4
_SWEEPS = 3
_MOST_DRAWS = 2**15  # beyond one for each distinct row
_NARROW = 0.02  # no estimate varies much across an interval of this width
_SPAN = 1.67  # a local quadratic fit has one degree of freedom for so many bandwidths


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
