"""A smooth distribution, as the curve from a reading to its normal score.

The curve's slope is 1 / scale(x), and the scale is linear between knots. A constant scale is the normal distribution,
and one that is proportional to the distance from a bound is the lognormal. So a few knots suit skewed, bounded and
heavy-tailed readings alike, and the density, the distribution function and its inverse all have closed forms.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._core.tuning import Tuning, tuned
from .._core.values import Value, assembled
from .._numerics.arrays import Booleans, Floats, Integers, frozen
from .._numerics.compiler.cache import compiled

_SIZES = (2, 3, 4, 6, 9, 13, 19, 28, 40)
_KNOT_COST = 1.5  # in log-likelihood
_ROWS_PER_KNOT = 8
_POINTS = 160
_STIFFNESS = 1.2  # the precision of a weak, long-tailed prior on the step from one knot's log-scale to the next
_LIGHT = 0.01  # of a row. Outermost readings that together weigh less cannot hold a knot in place
_STEEPEST = 1e-300  # the ratio of two scales must not overflow
_ERRORS = 3.0  # standard errors, by which chance seldom makes the readings on both sides of a point look sparser
_MISFIT = 1.63  # Kolmogorov's statistic at the level of 1%
_NEAR = (0.02, 0.5)  # of the way to the next knot: a bound that the readings touch, and one that may still shape them
_START = 1e4  # times the least scale. A secant across orders of magnitude is further off than the search could go
_CRUSHED = 2.5  # a score. A normal curve that meets a bound sooner would press over 0.6% of its mass into a spike
_FLAT = 1e-30  # a slope that stands for 0, so that one formula serves every piece


@dataclass(frozen=True, eq=False)
class CurveTuning(Tuning, kind="CurveTuning"):
    """How a `ScoreCurve` is extrapolated beyond its outermost knots."""

    least_tail_slope: float = tuned(0.25, 0.05, 1.0)
    """The scale grows outwards by at least this share of the distance. Both tails are then lognormal, so that an
    outlier is unlikely but not absurd."""
    greatest_tail_slope: float = tuned(2.0, 1.0, 4.0)
    """The last piece rests on few values, so a steeper slope there is not carried on into the tail."""
    negligible_score: float = tuned(7.5, 5.0, 10.0)
    """A tail may cross a bound beyond this normal score, where it has too little probability left to show."""


_DEFAULT_TUNING = CurveTuning()


@dataclass(frozen=True, eq=False)
class ScoreCurve(Value, kind="ScoreCurve"):
    knots: Floats
    scales: Floats
    first_score: float
    bounds: tuple[float, float]
    """The scale falls to 0 at a bound that the tail would otherwise cross."""
    tuning: CurveTuning = _DEFAULT_TUNING

    def __post_init__(self) -> None:
        self._set(knots=frozen(self.knots), scales=frozen(self.scales))
        if not self.knots.shape == self.scales.shape == (max(self.knots.size, 1),):
            raise ValueError("a margin needs one scale for each of its knots")
        rising = (np.diff([self.bounds[0], *self.knots, self.bounds[1]]) > 0).all()
        if not (rising and (self.scales > 0).all() and np.isfinite([*self.scales, self.first_score]).all()):
            raise ValueError("a margin needs positive scales, at knots that rise between its bounds")

    @cached_property
    def _slopes(self) -> Floats:
        """Of the scale, between the knots."""
        slopes = np.diff(self.scales) / np.diff(self.knots)
        return np.where(np.abs(slopes) < _FLAT, _FLAT, slopes)

    @cached_property
    def _scores(self) -> Floats:
        """At the knots."""
        slopes, runs = np.abs(self._slopes), np.diff(self.knots) / np.minimum(self.scales[:-1], self.scales[1:])
        return self.first_score + np.append(0, np.log1p(slopes * runs) / slopes).cumsum()

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats, Floats, Floats]:
        """For each piece, from the lower tail to the upper: a knot, its score and scale, and the scale's slope.

        It is the knot with the smaller scale, from which the scale is a sum. From the other it would be a difference,
        which has no digits left where readings crowd over many orders of magnitude.
        """
        slopes, scores, tails = self._slopes, self._scores, []
        for end, side in ((0, -1), (-1, 1)):
            growth = (
                min(max(side * slopes[end], self.tuning.least_tail_slope), self.tuning.greatest_tail_slope)
                if len(slopes)
                else self.tuning.least_tail_slope
            )
            room = abs(self.bounds[end] - float(self.knots[end])) / float(self.scales[end])
            crosses = side * scores[end] + math.log1p(growth * room) / growth < self.tuning.negligible_score
            tails.append(-side / room if crosses else side * growth)
        start = np.concatenate([[0], np.arange(len(slopes)) + (slopes < 0), [len(slopes)]])
        return self.knots[start], scores[start], self.scales[start], np.concatenate([tails[:1], slopes, tails[1:]])

    @cached_property
    def _closed(self) -> list[tuple[int, float]]:
        """The piece and the bound of each tail whose scale falls to 0. Near the bound, distances are taken from it."""
        slopes = self._pieces[3]
        ends = zip((0, len(self.knots)), (-1, 1), self.bounds, strict=True)
        return [(end, bound) for end, side, bound in ends if side * slopes[end] < 0]

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """The normal score and the log-density."""
        knots, scores, scales, slopes = self._pieces
        piece = np.searchsorted(self.knots, x)
        slope = slopes[piece]
        with np.errstate(all="ignore"):
            growth = np.log1p(np.maximum((x - knots[piece]) / scales[piece] * slope, -1))
            for end, bound in self._closed:
                share = np.maximum((x - bound) / (knots[end] - bound), 0)
                growth = np.where((piece == end) & (share < 0.5), np.log(share), growth)
            score = scores[piece] + growth / slope
            logs = -0.5 * score**2 - growth - np.log(scales * math.sqrt(2 * math.pi))[piece]
        return score, np.where(np.isinf(score), -np.inf, logs)

    def reading(self, score: Floats) -> Floats:
        """The inverse of the curve."""
        knots, scores, scales, slopes = self._pieces
        piece = np.searchsorted(self._scores, score)
        with np.errstate(over="ignore"):
            growth = slopes[piece] * (score - scores[piece])
            x = knots[piece] + scales[piece] * (np.expm1(growth) / slopes[piece])
            for end, bound in self._closed:
                x = np.where((piece == end) & (growth < -1), bound + (knots[end] - bound) * np.exp(growth), x)
        return np.clip(x, *np.nextafter(self.bounds, self.bounds[::-1]))

    def continued(self, score: Floats, x: Floats, bound: float, side: int) -> Floats:
        """The scores of readings, where those past a bound move on from it at the pace of the whole curve.

        Readings that crowd at a bound leave a tiny scale there, which says nothing of how far out one is beyond it.
        """
        if not (past := side * x > side * bound).any():
            return score
        scale = np.ptp(self.knots) / np.ptp(self._scores) if len(self.knots) > 1 else self.scales[0]
        with np.errstate(over="ignore"):
            steps = np.log1p(self.tuning.least_tail_slope * np.abs(x - bound) / scale) / self.tuning.least_tail_slope
        outwards = side * self.evaluate(np.array(bound))[0] + steps
        return np.where(past, side * np.minimum(side * score, outwards), score)


def fitted_curve(
    values: Floats,
    weights: Floats,
    bounds: tuple[float, float],
    opened: tuple[bool, bool] = (False, False),
    normal: bool = False,
) -> ScoreCurve:
    """Maximum likelihood, with as many knots as pay. There are two or more values, which rise inside the bounds.

    A bound that is `opened` may shape the curve among the values. Beyond them the tail is as if it were not there.
    A `normal` curve has one scale from the least value to the greatest.
    """
    unit = 2.0 ** (math.frexp(values[-1] - values[0])[1] - 1)  # no product overflows in it, and no digit changes
    values, weights = _weighty(values / unit, weights)
    x, w, place, rough = _summarised(values, weights)
    ends = (bounds[0] / unit, bounds[1] / unit)
    rows, span = w.sum(), x[-1] - x[0]
    gaps = _gaps(x, rough)
    x, place, rough = (np.insert(a, gaps + 1, a[gaps] / 2 + a[gaps + 1] / 2) for a in (x, place, rough))
    w, bridges = np.insert(w, gaps + 1, 0), ((gaps + np.arange(len(gaps)))[:, None] + np.arange(3)).ravel()
    least = _least_scales(x, w, rough)
    mean = w @ (x - x[0]) / rows
    spread = span * math.sqrt(w @ ((x - x[0] - mean) / span) ** 2 / rows)
    best = x[[0, -1]], np.array([spread, spread]), -mean / spread
    highest, failures = -rows * (0.5 + math.log(spread)) - _KNOT_COST, 0
    fitted = (x - x[0] - mean) / spread
    touched = np.abs(x[[0, -1]] - ends) < _NEAR[0] * span
    if (touched & ~np.array(opened) & (np.abs(fitted[[0, -1]]) < _CRUSHED)).any():
        highest = -math.inf
    # A scale that falls towards both bounds must turn halfway, however few readings lie there.
    middle = np.abs(x - (x[0] + span / 2)).argmin() if touched.all() else 0
    for size in () if normal else _SIZES:
        if (size > 2 and size * _ROWS_PER_KNOT > rows) or 2 * size > len(x):
            break
        # A few knots may all miss the place where readings crowd, so the search goes on while the fit is plainly wrong.
        if failures >= 3 and np.abs(special.ndtr(fitted) - special.ndtr(rough)).max() < _MISFIT / math.sqrt(rows):
            break
        chosen = np.union1d(np.searchsorted(place, np.arange(size) / (size - 1) - 1e-9), bridges if size > 2 else 0)
        chosen = np.union1d(chosen, middle)
        secants = np.sqrt(np.diff(x[chosen]) / np.diff(rough[chosen]))
        start, failures = np.append(secants[0], secants) * np.append(secants, secants[-1]), failures + 1
        for knots, free in _layouts(x[chosen], ends):
            scales, scores = start.clip(least[chosen], _START * least[chosen]) * free, np.empty(len(x))
            merit = _maximise(x, w, knots, least[chosen] * free, scales, scores) - _KNOT_COST * free.sum()
            kept = free.copy()
            for end, inner in ((0, 1), (-1, -2)):
                if opened[end] and not free[end]:
                    scales[end] = scales[inner] * ((x[end] - knots[end]) / (knots[inner] - knots[end]))
                    kept[end] = True
            if merit > highest and (scales[kept] * unit > 0).all() and scales[kept].min() > _STEEPEST * scales.max():
                best, highest, failures = (x[chosen[kept]], scales[kept], scores[chosen[kept][0]]), merit, 0
                fitted = scores
    bounds = (-math.inf if opened[0] else bounds[0], math.inf if opened[1] else bounds[1])
    knots, scales = frozen(best[0] * unit), frozen(best[1] * unit)
    return assembled(
        ScoreCurve, knots=knots, scales=scales, first_score=float(best[2]), bounds=bounds, tuning=_DEFAULT_TUNING
    )


def _weighty(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Without the values of next to no weight, among which the empirical scores stand still."""
    light = _LIGHT * min(weights.max(), 1)
    kept = (np.minimum(weights.cumsum(), weights[::-1].cumsum()[::-1]) >= light) & (weights >= light / len(weights))
    if kept.sum() < 2:  # one value has nearly all the weight, and the others still have to give it a spread
        return values, np.maximum(weights, light / len(weights))
    return values[kept], weights[kept]


def _least_scales(x: Floats, weights: Floats, scores: Floats) -> Floats:
    """The likelihood of points grows without limit as the scale at one of them shrinks.

    But a point stands for all readings up to its neighbours, so it cannot be much denser than they are together.
    """
    secants = np.diff(x) / np.diff(scores)
    nearer = np.minimum(np.append(secants[0], secants), np.append(secants, secants[-1]))
    return nearer / (1 + _ERRORS / np.sqrt(np.maximum(weights, 1)))


def _layouts(knots: Floats, bounds: tuple[float, float]) -> Iterator[tuple[Floats, Booleans]]:
    """Knots to try, and which have a scale to fit. An end knot may move to a bound nearby, where the scale is 0."""
    room = np.abs((np.array(bounds) - knots[[0, -1]]) / (knots[[1, -2]] - knots[[0, -1]]))
    for low, high in sorted({(bool(room[0] < reach), bool(room[1] < reach)) for reach in _NEAR}):
        moved, free = knots.copy(), np.ones(len(knots), bool)
        free[[0, -1]] = not low, not (high and (len(knots) > 2 or not low))
        moved[[0, -1]] = np.where(free[[0, -1]], knots[[0, -1]], bounds)
        yield moved, free


def _gaps(x: Floats, scores: Floats) -> Integers:
    """The points after which an empty stretch parts two modes. It needs a knot at each side and one in its middle."""
    rises = np.concatenate([np.zeros(3), np.diff(x), np.zeros(3)])
    around = np.convolve(rises, [1, 1, 1, 0, 1, 1, 1], "valid")
    return np.flatnonzero((rises[3:-3] > np.maximum(2 * around, (x[-1] - x[0]) / 20)) & (np.abs(scores[1:]) < 2))


def _summarised(values: Floats, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """A few points that stand for the sample: their values, weights, places from 0 to 1, and empirical scores.

    A place is mostly the score and partly the value, so that evenly placed knots also fall into gaps between modes.
    """
    total = weights.sum()
    scores = special.ndtri((weights.cumsum() - weights / 2 + 0.25) / (total + 0.5))
    scores += np.linspace(0, 1e-6, len(scores))  # they must rise even where a weight is negligible
    place = 0.7 * (scores - scores[0]) / (scores[-1] - scores[0]) + 0.3 * (values - values[0]) / (
        values[-1] - values[0]
    )
    if len(values) > _POINTS:
        starts = np.union1d(np.searchsorted(place, np.arange(_POINTS) / _POINTS), [1, len(values) - 1])
        sums = np.add.reduceat(np.stack([weights, weights * values, weights * place, weights * scores]), starts, axis=1)
        ends = np.append(starts[1:], len(values)) - 1
        weights, (place, scores) = sums[0], sums[2:] / sums[0]
        values = np.clip(sums[1] / sums[0], values[starts], values[ends])
    return values, weights, place, scores


@compiled
def _maximise(x: Floats, w: Floats, knots: Floats, least: Floats, scales: Floats, scores: Floats) -> float:
    """Fisher scoring on the log-scales, in place and down to `least`. A 0 stays 0. Returns the log-likelihood."""
    n, m, rows = len(x), len(knots), w.sum()
    trial, step, best = scales.copy(), np.zeros(m), -np.inf
    z, slope, system = np.zeros(n), np.zeros(m), np.zeros((m, m + 1))
    mean_slope, loglik = np.zeros(m), -np.inf
    for _ in range(40):
        system[:], slope[:], mean_slope[:] = 0.0, 0.0, 0.0
        k, merit, mean, last = 0, 0.0, 0.0, 0.0
        for i in range(n):
            while k < m - 2 and x[i] > knots[k + 1]:
                k += 1
            gap = knots[k + 1] - knots[k]
            left, right = trial[k] * ((knots[k + 1] - x[i]) / gap), trial[k + 1] * ((x[i] - knots[k]) / gap)
            scale = left + right
            if i > 0:  # every inner knot is a point, so the scale is linear from the last point to this one
                run, change = (x[i] - x[i - 1]) / last, scale / last - 1
                even = abs(change) < 1e-5
                rise = run * (1 - change / 2 if even else math.log(scale / last) / change)
                by_this = -run / 2 if even else (run * last / scale - rise) / change * scale / last
                by_last = -rise - by_this
                share = trial[k] * ((knots[k + 1] - x[i - 1]) / gap) / last
                slope[k] += by_this * left / scale + by_last * share
                slope[k + 1] += by_this * right / scale + by_last * (1 - share)
                z[i] = z[i - 1] + rise
            last = scale
            merit -= w[i] * math.log(scale)
            mean += w[i] * z[i] / rows
            for a in range(k + 2):
                mean_slope[a] += w[i] * slope[a] / rows
                system[a, m] -= w[i] * z[i] * slope[a]
                for b in range(a, k + 2):
                    system[a, b] += w[i] * slope[a] * slope[b]
            left, right = left / scale, right / scale
            system[k, m] -= w[i] * left
            system[k + 1, m] -= w[i] * right
            system[k, k] += w[i] * left * left
            system[k, k + 1] += w[i] * left * right
            system[k + 1, k + 1] += w[i] * right * right
        for i in range(n):
            merit -= 0.5 * w[i] * (z[i] - mean) ** 2
        plain = merit
        for a in range(m):  # the scores are centred, and the prior is added
            system[a, m] += rows * mean * mean_slope[a]
            system[a, a] += 1e-3
            for b in range(a, m):
                system[a, b] -= rows * mean_slope[a] * mean_slope[b]
            if a > 0 and trial[a - 1] > 0 and trial[a] > 0:
                jump = math.log(trial[a] / trial[a - 1])
                # A scale that shrinks towards an outermost point would make a spike of it, and a tail too thin.
                stiffness = _STIFFNESS * (4 if (a == 1 and jump > 0) or (a == m - 1 and jump < 0) else 1)
                merit -= stiffness * (math.sqrt(1 + jump**2) - 1)
                pull = stiffness / math.sqrt(1 + jump**2)
                system[a, m] -= pull * jump
                system[a - 1, m] += pull * jump
                system[a, a] += pull
                system[a - 1, a - 1] += pull
                system[a - 1, a] -= pull
        if merit > best:
            gain, best, loglik = merit - best, merit, plain
            for i in range(n):
                scores[i] = z[i] - mean
            for a in range(m):
                scales[a] = trial[a]
            if gain < 0.01:
                break
            for a in range(m):
                if scales[a] <= least[a] and system[a, m] < 0:  # it stays, and the others step without it
                    system[a, a] = np.inf
            for a in range(m):  # Gaussian elimination on the upper triangle
                for b in range(a + 1, m):
                    for c in range(b, m + 1):
                        system[b, c] -= system[a, b] / system[a, a] * system[a, c]
            for a in range(m - 1, -1, -1):
                for b in range(a + 1, m):
                    system[a, m] -= system[a, b] * step[b]
                step[a] = system[a, m] / system[a, a]
        elif merit > best - 1e-3:
            break
        else:
            for a in range(m):
                step[a] /= 3
        for a in range(m):
            trial[a] = max(scales[a] * math.exp(min(max(step[a], -2.0), 2.0)), least[a])
    return loglik
