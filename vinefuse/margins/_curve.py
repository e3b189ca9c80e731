"""A smooth distribution, given by the increasing curve z(x) from a value to its normal score.

The distribution function is Phi(z(x)), and the density is phi(z(x)) / scale(x), where 1 / scale(x) is the slope of the
curve. The scale is linear between knots. A constant scale gives the normal distribution, and one that is proportional
to the distance from a bound gives the lognormal. So a few knots suit skewed, bounded and heavy-tailed data alike, and
the density, the distribution function and the quantile function all have closed forms. See docs/method/margins.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.tuning import Tuning, tuned
from .._core.values import Value, assembled
from .._numerics.arrays import Booleans, Floats, Integers, frozen
from .._numerics.compiler.cache import compiled, inlined

_KNOT_COUNTS = (2, 3, 4, 6, 9, 13, 19, 28, 40)  # each about 1.5 times the last, so that few fits cover the range
_KNOT_PENALTY = 1.5  # in log-likelihood: a little more than AIC's 1
_ROWS_PER_KNOT = 8  # with fewer, a knot's scale would be noise
_BINS = 160  # four for each knot of the largest curve, so that a fit's time does not grow with the sample
_PRIOR_PRECISION = 1.2  # of a weak, long-tailed prior on the step from one knot's log-scale to the next
_NEGLIGIBLE_WEIGHT = 0.01  # of a row. Outermost values that together weigh less cannot hold a knot in place
_LEAST_SCALE_RATIO = 1e-300  # the ratio of two scales must not overflow
_STANDARD_ERRORS = 3.0  # by more than these, chance seldom makes the data on both sides of a bin look sparser
_KOLMOGOROV_CRITICAL = 1.63  # the critical value of Kolmogorov's statistic at the significance level of 1%
_TOUCHING = 0.02  # a bound counts as touched if its distance is below this share of the next piece, or of the range
_NEARBY = 0.5  # within this share of the next piece, a bound may still shape the data
_GREATEST_START = 1e4  # times the least scale. A secant across orders of magnitude is further off than scoring can go
_CRUSHING_SCORE = 2.5  # a normal curve that meets a bound sooner would press over 0.6% of its mass into a spike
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


class _Pieces(NamedTuple):
    """The linear pieces of the scale, from the lower tail to the upper. Each array has the shape (knots + 1,)."""

    anchors: Floats
    """The knot from which each piece is computed."""
    scores: Floats
    """The normal score at the anchor."""
    scales: Floats
    """The scale at the anchor."""
    slopes: Floats
    """The slope of the scale."""


@dataclass(frozen=True, eq=False)
class ScoreCurve(Value, kind="ScoreCurve"):
    """The curve from a value to its normal score. Its methods take arrays of any shape."""

    knots: Floats
    """Increasing values, strictly between the bounds."""
    scales: Floats
    """The local standard deviation, dx / dz, at each knot."""
    first_score: float
    """The normal score at the first knot."""
    bounds: tuple[float, float]
    """The scale falls to 0 at a bound that the tail would otherwise cross."""
    tuning: CurveTuning = _DEFAULT_TUNING

    def __post_init__(self) -> None:
        self._set(knots=frozen(self.knots), scales=frozen(self.scales))
        if not self.knots.shape == self.scales.shape == (max(self.knots.size, 1),):
            raise ValueError("a margin needs one scale for each of its knots")
        increasing = (np.diff([self.bounds[0], *self.knots, self.bounds[1]]) > 0).all()
        finite = np.isfinite([*self.scales, self.first_score]).all()
        if not (increasing and finite and (self.scales > 0).all()):
            raise ValueError("a margin needs positive scales, at knots that rise between its bounds")

    @cached_property
    def _slopes(self) -> Floats:
        """The slope of the scale between each knot and the next."""
        slopes = np.diff(self.scales) / np.diff(self.knots)
        return np.where(np.abs(slopes) < _FLAT, _FLAT, slopes)

    @cached_property
    def _knot_scores(self) -> Floats:
        """The normal score at each knot: the integral of 1 / scale, piece by piece."""
        slopes = np.abs(self._slopes)
        lengths = np.diff(self.knots) / np.minimum(self.scales[:-1], self.scales[1:])
        increments = np.log1p(slopes * lengths) / slopes
        return self.first_score + np.append(0, increments).cumsum()

    @cached_property
    def _pieces(self) -> _Pieces:
        """The pieces between the knots, and one for each tail.

        A piece is anchored at its knot with the smaller scale, from which the scale is a sum. From the other it would
        be a difference, which has no digits left where values crowd over many orders of magnitude.
        """
        count = len(self._slopes)
        inner_anchors = np.arange(count) + (self._slopes < 0)
        anchors = np.concatenate([[0], inner_anchors, [count]])
        slopes = np.concatenate([[self._tail_slope(0, -1)], self._slopes, [self._tail_slope(-1, 1)]])
        return _Pieces(self.knots[anchors], self._knot_scores[anchors], self.scales[anchors], slopes)

    def _tail_slope(self, end: int, side: int) -> float:
        """The slope of the scale in the lower tail (`end` 0, `side` -1) or the upper one (`end` -1, `side` 1)."""
        outward_slope = self.tuning.least_tail_slope
        if len(self._slopes):
            outward_slope = min(max(side * self._slopes[end], outward_slope), self.tuning.greatest_tail_slope)
        scales_to_bound = abs(self.bounds[end] - float(self.knots[end])) / float(self.scales[end])
        score_at_bound = side * self._knot_scores[end] + math.log1p(outward_slope * scales_to_bound) / outward_slope
        if score_at_bound < self.tuning.negligible_score:
            # The tail would put real probability past the bound, so its scale falls to 0 there instead.
            return -side / scales_to_bound
        return side * outward_slope

    @cached_property
    def _bounded_tails(self) -> list[tuple[int, float]]:
        """The number of the piece, and the bound, of each tail whose scale falls to 0."""
        tails = zip((0, len(self.knots)), (-1, 1), self.bounds, strict=True)
        return [(piece, bound) for piece, side, bound in tails if side * self._pieces.slopes[piece] < 0]

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """The normal score and the log-density at each value."""
        anchors, scores, scales, slopes = self._pieces
        piece = np.searchsorted(self.knots, x)
        slope = slopes[piece]
        with np.errstate(all="ignore"):
            # The log of the scale at x over the scale at the anchor.
            log_ratio = np.log1p(np.maximum((x - anchors[piece]) / scales[piece] * slope, -1))
            for tail_piece, bound in self._bounded_tails:
                # Near a bound, the distance from it keeps more digits than the distance from the anchor.
                ratio = np.maximum((x - bound) / (anchors[tail_piece] - bound), 0)
                log_ratio = np.where((piece == tail_piece) & (ratio < 0.5), np.log(ratio), log_ratio)
            score = scores[piece] + log_ratio / slope
            log_density = -0.5 * score**2 - log_ratio - np.log(scales * math.sqrt(2 * math.pi))[piece]
        return score, np.where(np.isinf(score), -np.inf, log_density)

    def reading(self, score: Floats) -> Floats:
        """The inverse of the curve: the value that has each normal score, strictly between the bounds."""
        anchors, scores, scales, slopes = self._pieces
        piece = np.searchsorted(self._knot_scores, score)
        with np.errstate(over="ignore"):
            log_ratio = slopes[piece] * (score - scores[piece])
            x = anchors[piece] + scales[piece] * (np.expm1(log_ratio) / slopes[piece])
            for tail_piece, bound in self._bounded_tails:
                from_bound = bound + (anchors[tail_piece] - bound) * np.exp(log_ratio)
                x = np.where((piece == tail_piece) & (log_ratio < -1), from_bound, x)
        least, greatest = np.nextafter(self.bounds, self.bounds[::-1])
        return np.clip(x, least, greatest)

    def damped_past(self, score: Floats, x: Floats, bound: float, side: int) -> Floats:
        """The normal scores of `x`, slowed down past a guessed lower (`side` -1) or upper (1) bound.

        Values that crowd at a bound leave a tiny scale there, which says nothing of how far out one is beyond it. So
        the score moves on no faster than in a tail that starts from the mean scale of the whole curve.
        """
        past = side * x > side * bound
        if not past.any():
            return score
        mean_scale = np.ptp(self.knots) / np.ptp(self._knot_scores) if len(self.knots) > 1 else self.scales[0]
        slope = self.tuning.least_tail_slope
        with np.errstate(over="ignore"):
            increments = np.log1p(slope * np.abs(x - bound) / mean_scale) / slope
        score_at_bound = self.evaluate(np.array(bound))[0]
        farthest = side * score_at_bound + increments
        return np.where(past, side * np.minimum(side * score, farthest), score)


class _Bins(NamedTuple):
    """A binned sample. Each array has the shape (bins,)."""

    values: Floats
    weights: Floats
    positions: Floats
    """From 0 to 1. Knots are spaced evenly in these."""
    scores: Floats
    """The empirical normal scores."""


class _Candidate(NamedTuple):
    """A curve that has been fitted to bins."""

    knots: Floats
    scales: Floats
    first_score: float
    bin_scores: Floats
    """The fitted normal score of each bin."""
    penalised_loglik: float


def fitted_curve(
    values: Floats,
    weights: Floats,
    bounds: tuple[float, float],
    guessed: tuple[bool, bool] = (False, False),
    normal: bool = False,
) -> ScoreCurve:
    """The curve of the greatest penalised likelihood, for two or more increasing values inside the bounds.

    A bound that is only `guessed` may shape the curve among the values. Beyond them the tail is as if it were not
    there. A `normal` curve has one scale from the least value to the greatest.
    """
    # Work in a power of 2 near the range: no product overflows in it, and no digit changes.
    unit = 2.0 ** (math.frexp(values[-1] - values[0])[1] - 1)
    bins = _binned(*_without_negligible(values / unit, weights))
    knot_counts = () if normal else _KNOT_COUNTS
    best = _select_knots(bins, (bounds[0] / unit, bounds[1] / unit), guessed, knot_counts, unit)
    return assembled(
        ScoreCurve,
        knots=frozen(best.knots * unit),
        scales=frozen(best.scales * unit),
        first_score=float(best.first_score),
        bounds=(-math.inf if guessed[0] else bounds[0], math.inf if guessed[1] else bounds[1]),
        tuning=_DEFAULT_TUNING,
    )


def _select_knots(
    bins: _Bins, bounds: tuple[float, float], guessed: tuple[bool, bool], knot_counts: tuple[int, ...], unit: float
) -> _Candidate:
    """Start from the normal distribution, and try more and more knots while they pay. Values are in `unit`."""
    rows = bins.weights.sum()
    bins, gap_knots = _with_empty_bins(bins)
    x = bins.values
    span = x[-1] - x[0]
    least_scales = _least_scales(bins)

    best = _normal_candidate(bins, rows)
    touched = np.abs(x[[0, -1]] - bounds) < _TOUCHING * span
    crushed = touched & ~np.array(guessed) & (np.abs(best.bin_scores[[0, -1]]) < _CRUSHING_SCORE)
    if crushed.any():
        best = best._replace(penalised_loglik=-math.inf)
    # A scale that falls towards both bounds must turn halfway, however few values lie there.
    middle_knot = np.abs(x - (x[0] + span / 2)).argmin() if touched.all() else 0

    failures = 0
    for count in knot_counts:
        if (count > 2 and count * _ROWS_PER_KNOT > rows) or 2 * count > len(x):
            break
        # A few knots may all miss the place where values crowd, so the search goes on while the fit is plainly wrong.
        if failures >= 3 and _kolmogorov_distance(best, bins) < _KOLMOGOROV_CRITICAL / math.sqrt(rows):
            break
        failures += 1

        # Choose the bins that are knots. Bin 0 always is one, so a 0 adds nothing.
        chosen = np.searchsorted(bins.positions, np.arange(count) / (count - 1) - 1e-9)
        chosen = np.union1d(chosen, gap_knots if count > 2 else 0)
        chosen = np.union1d(chosen, middle_knot)

        # Start each scale at the geometric mean of the empirical dx / dz on its two sides.
        root_secants = np.sqrt(np.diff(x[chosen]) / np.diff(bins.scores[chosen]))
        start = np.append(root_secants[0], root_secants) * np.append(root_secants, root_secants[-1])
        least = least_scales[chosen]
        start = start.clip(least, _GREATEST_START * least)

        for knots, free in _layouts(x[chosen], bounds):
            scales = start * free
            scores = np.empty(len(x))
            loglik = _fisher_scoring(x, bins.weights, knots, least * free, scales, scores)
            penalised_loglik = loglik - _KNOT_PENALTY * free.sum()

            # A knot on a known bound is dropped, since the tail ends there by itself. One on a guessed bound moves
            # back to the outermost bin, with the scale that the fit has there.
            kept = free.copy()
            for end, inner in ((0, 1), (-1, -2)):
                if guessed[end] and not free[end]:
                    scales[end] = scales[inner] * ((x[end] - knots[end]) / (knots[inner] - knots[end]))
                    kept[end] = True
            if penalised_loglik > best.penalised_loglik and _are_representable(scales, kept, unit):
                knot_bins = chosen[kept]
                best = _Candidate(x[knot_bins], scales[kept], scores[knot_bins[0]], scores, penalised_loglik)
                failures = 0
    return best


def _normal_candidate(bins: _Bins, rows: float) -> _Candidate:
    """The normal distribution of maximum likelihood, for bins whose weights sum to `rows`."""
    offsets = bins.values - bins.values[0]
    span = offsets[-1]
    mean = bins.weights @ offsets / rows
    std = span * math.sqrt(bins.weights @ ((offsets - mean) / span) ** 2 / rows)
    loglik = -rows * (0.5 + math.log(std))
    scores = (offsets - mean) / std
    return _Candidate(bins.values[[0, -1]], np.array([std, std]), -mean / std, scores, loglik - _KNOT_PENALTY)


def _kolmogorov_distance(candidate: _Candidate, bins: _Bins) -> float:
    """The greatest difference between the fitted and the empirical distribution function."""
    return np.abs(special.ndtr(candidate.bin_scores) - special.ndtr(bins.scores)).max()


def _are_representable(scales: Floats, kept: Booleans, unit: float) -> bool:
    """Whether the kept scales neither underflow in the data's own unit, nor have a ratio that overflows."""
    return bool((scales[kept] * unit > 0).all() and scales[kept].min() > _LEAST_SCALE_RATIO * scales.max())


def _without_negligible(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The values and weights, less those of next to no weight, among which the empirical scores stand still."""
    least_tail_weight = _NEGLIGIBLE_WEIGHT * min(weights.max(), 1)
    least_weight = least_tail_weight / len(weights)
    tail_weights = np.minimum(weights.cumsum(), weights[::-1].cumsum()[::-1])
    kept = (tail_weights >= least_tail_weight) & (weights >= least_weight)
    if kept.sum() < 2:  # one value has nearly all the weight, and the others still have to give it a variance
        return values, np.maximum(weights, least_weight)
    return values[kept], weights[kept]


def _binned(values: Floats, weights: Floats) -> _Bins:
    """About `_BINS` weighted means that stand for an increasing sample. The two extremes keep bins of their own."""
    # With unit weights, these are the plotting positions (rank - 1/4) / (n + 1/2).
    probabilities = (weights.cumsum() - weights / 2 + 0.25) / (weights.sum() + 0.5)
    scores = special.ndtri(probabilities)
    scores += np.linspace(0, 1e-6, len(scores))  # they must increase even where a weight is negligible

    # A position is mostly the score and partly the value, so that evenly spaced knots also fall between modes.
    by_score = 0.7 * (scores - scores[0]) / (scores[-1] - scores[0])
    by_value = 0.3 * (values - values[0]) / (values[-1] - values[0])
    positions = by_score + by_value
    if len(values) <= _BINS:
        return _Bins(values, weights, positions, scores)

    firsts = np.union1d(np.searchsorted(positions, np.arange(_BINS) / _BINS), [1, len(values) - 1])
    lasts = np.append(firsts[1:], len(values)) - 1
    terms = np.stack([weights, weights * values, weights * positions, weights * scores])
    sums = np.add.reduceat(terms, firsts, axis=1)
    mean_values, mean_positions, mean_scores = sums[1:] / sums[0]
    # Rounding must not move a mean out of its bin.
    return _Bins(np.clip(mean_values, values[firsts], values[lasts]), sums[0], mean_positions, mean_scores)


def _with_empty_bins(bins: _Bins) -> tuple[_Bins, Integers]:
    """Put a bin of no weight into each gap between two modes.

    A gap needs a knot at each side and one in its middle. The second result holds the numbers of those bins.
    """
    # A gap is over twice as wide as the three spacings on each side together, over a twentieth of the range, and not
    # in a tail, where wide spacings are the rule.
    spacings = np.concatenate([np.zeros(3), np.diff(bins.values), np.zeros(3)])
    neighbouring = np.convolve(spacings, [1, 1, 1, 0, 1, 1, 1], "valid")
    wide = spacings[3:-3] > np.maximum(2 * neighbouring, (bins.values[-1] - bins.values[0]) / 20)
    gaps = np.flatnonzero(wide & (np.abs(bins.scores[1:]) < 2))

    def with_midpoints(array: Floats) -> Floats:
        return np.insert(array, gaps + 1, array[gaps] / 2 + array[gaps + 1] / 2)

    weights = np.insert(bins.weights, gaps + 1, 0)
    filled = _Bins(with_midpoints(bins.values), weights, with_midpoints(bins.positions), with_midpoints(bins.scores))
    left_sides = gaps + np.arange(len(gaps))
    return filled, (left_sides[:, None] + np.arange(3)).ravel()


def _least_scales(bins: _Bins) -> Floats:
    """A lower limit for the scale at each bin, without which the likelihood would be unbounded.

    A bin stands for all values up to its neighbours, so it cannot be much denser than they are together.
    """
    secants = np.diff(bins.values) / np.diff(bins.scores)
    smaller = np.minimum(np.append(secants[0], secants), np.append(secants, secants[-1]))
    return smaller / (1 + _STANDARD_ERRORS / np.sqrt(np.maximum(bins.weights, 1)))


def _layouts(knots: Floats, bounds: tuple[float, float]) -> Iterator[tuple[Floats, Booleans]]:
    """Knots to try, and which have a scale to fit. An end knot may move to a bound nearby, where the scale is 0."""
    end_knots = knots[[0, -1]]
    distances = np.abs((np.array(bounds) - end_knots) / (knots[[1, -2]] - end_knots))  # in lengths of the end pieces
    moves = {(bool(distances[0] < limit), bool(distances[1] < limit)) for limit in (_TOUCHING, _NEARBY)}
    for move_first, move_last in sorted(moves):
        free = np.ones(len(knots), bool)
        free[0] = not move_first
        free[-1] = not move_last or (move_first and len(knots) == 2)  # one scale at least must be positive
        moved = knots.copy()
        moved[[0, -1]] = np.where(free[[0, -1]], end_knots, bounds)
        yield moved, free


# Fisher scoring. With m knots, `system` has the shape (m, m + 1): the upper triangle of the information matrix of the
# log-scales, and the gradient in the last column.


@inlined
def _add_prior(scales: Floats, a: int, system: Floats) -> float:
    """Add to `system` the pseudo-Huber prior on the step from log-scale a - 1 to a. Returns its penalty."""
    m = len(scales)
    jump = math.log(scales[a] / scales[a - 1])
    # A scale that shrinks towards an outermost bin would make a spike of it, and a tail too thin.
    shrinks_outwards = (a == 1 and jump > 0) or (a == m - 1 and jump < 0)
    precision = _PRIOR_PRECISION * (4 if shrinks_outwards else 1)
    curvature = precision / math.sqrt(1 + jump**2)
    system[a, m] -= curvature * jump
    system[a - 1, m] += curvature * jump
    system[a, a] += curvature
    system[a - 1, a - 1] += curvature
    system[a - 1, a] -= curvature
    return precision * (math.sqrt(1 + jump**2) - 1)


@inlined
def _solve(system: Floats, step: Floats) -> None:
    """Write the solution of `system` to `step`, by Gaussian elimination and back substitution in place."""
    m = len(step)
    for a in range(m):
        for b in range(a + 1, m):
            for c in range(b, m + 1):
                system[b, c] -= system[a, b] / system[a, a] * system[a, c]
    for a in range(m - 1, -1, -1):
        for b in range(a + 1, m):
            system[a, m] -= system[a, b] * step[b]
        step[a] = system[a, m] / system[a, a]


@compiled
def _fisher_scoring(x: Floats, w: Floats, knots: Floats, least: Floats, scales: Floats, scores: Floats) -> float:
    """Maximise the posterior of the log-scales. Returns the log-likelihood there, but for a constant.

    The bins' values `x` and weights `w` have the shape (n,), and `scores` receives their fitted normal scores. The
    other arrays have the shape (m,). `scales` holds the start and receives the result, which stays at or above `least`.
    A scale of 0 stays 0. The location is profiled out: the scores are centred.
    """
    n = len(x)
    m = len(knots)
    rows = w.sum()
    trial = scales.copy()
    step = np.zeros(m)
    z = np.zeros(n)  # the scores, counted from the first bin
    dz = np.zeros(m)  # the derivatives of the present bin's score by the log-scales
    mean_dz = np.zeros(m)
    system = np.zeros((m, m + 1))
    best_objective = -np.inf
    best_loglik = -np.inf
    for _ in range(40):
        # 1. The log-likelihood, its gradient and the information at the trial scales, in one pass over the bins.
        system[:] = 0.0
        dz[:] = 0.0
        mean_dz[:] = 0.0
        k = 0  # the bin lies between the knots k and k + 1
        loglik = 0.0
        mean_z = 0.0
        previous_scale = 0.0
        for i in range(n):
            while k < m - 2 and x[i] > knots[k + 1]:
                k += 1
            gap = knots[k + 1] - knots[k]
            from_left = trial[k] * ((knots[k + 1] - x[i]) / gap)
            from_right = trial[k + 1] * ((x[i] - knots[k]) / gap)
            scale = from_left + from_right
            if i > 0:
                # Integrate 1 / scale from the previous bin. Every inner knot is a bin, so the scale is linear there.
                run = (x[i] - x[i - 1]) / previous_scale
                change = scale / previous_scale - 1
                constant = abs(change) < 1e-5  # then a series replaces 0 / 0
                rise = run * (1 - change / 2 if constant else math.log(scale / previous_scale) / change)
                # The derivatives of the rise by the log-scale at both bins, and by the chain rule at both knots.
                by_this = (
                    -run / 2 if constant else (run * previous_scale / scale - rise) / change * scale / previous_scale
                )
                by_previous = -rise - by_this
                previous_left_share = trial[k] * ((knots[k + 1] - x[i - 1]) / gap) / previous_scale
                dz[k] += by_this * from_left / scale + by_previous * previous_left_share
                dz[k + 1] += by_this * from_right / scale + by_previous * (1 - previous_left_share)
                z[i] = z[i - 1] + rise
            previous_scale = scale
            loglik -= w[i] * math.log(scale)
            mean_z += w[i] * z[i] / rows

            # The derivatives of the term -z**2 / 2.
            for a in range(k + 2):
                mean_dz[a] += w[i] * dz[a] / rows
                system[a, m] -= w[i] * z[i] * dz[a]
                for b in range(a, k + 2):
                    system[a, b] += w[i] * dz[a] * dz[b]

            # The derivatives of the term -log(scale).
            left_share = from_left / scale
            right_share = from_right / scale
            system[k, m] -= w[i] * left_share
            system[k + 1, m] -= w[i] * right_share
            system[k, k] += w[i] * left_share * left_share
            system[k, k + 1] += w[i] * left_share * right_share
            system[k + 1, k + 1] += w[i] * right_share * right_share
        for i in range(n):
            loglik -= 0.5 * w[i] * (z[i] - mean_z) ** 2

        # 2. Centre the scores, and add the prior.
        objective = loglik
        for a in range(m):
            system[a, m] += rows * mean_z * mean_dz[a]
            system[a, a] += 1e-3  # a ridge, for a scale that no bin depends on
            for b in range(a, m):
                system[a, b] -= rows * mean_dz[a] * mean_dz[b]
            if a > 0 and trial[a - 1] > 0 and trial[a] > 0:
                objective -= _add_prior(trial, a, system)

        # 3. Accept the trial and solve for the next step, or else shorten the last step.
        if objective > best_objective:
            gain = objective - best_objective
            best_objective = objective
            best_loglik = loglik
            for i in range(n):
                scores[i] = z[i] - mean_z
            for a in range(m):
                scales[a] = trial[a]
            if gain < 0.01:  # far less than the penalty of a knot
                break
            for a in range(m):
                if scales[a] <= least[a] and system[a, m] < 0:  # an active constraint: the others step without it
                    system[a, a] = np.inf
            _solve(system, step)
        elif objective > best_objective - 1e-3:
            break
        else:
            for a in range(m):
                step[a] /= 3
        for a in range(m):
            limited_step = min(max(step[a], -2.0), 2.0)
            trial[a] = max(scales[a] * math.exp(limited_step), least[a])
    return best_loglik
