"""The functions of a known distribution, made accurate in both tails and quick to invert.

Many distributions of scipy.stats compute a tail as 1 less a number near 1, which has no digits left below 1e-16. Such
a tail is integrated from the density instead. Where scipy would search for each quantile, a table is interpolated.

The constants here set only the numerical accuracy with which the distribution's own functions are computed. An
argument `side` is `LOWER` or `UPPER`, and indexes pairs such as (cdf, sf) and the support.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from .._numerics.arrays import Booleans, Floats
from .._numerics.bisection import bisect
from .._numerics.folded import TINY, fold, is_upper, tail, to_normal_score

Function: TypeAlias = Callable[[Floats], Floats]

LOWER = 0
UPPER = 1
HALVINGS = 64
"""They narrow a bracket to neighbouring doubles, unless it is thousands of times as wide as its root is large."""

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
_COARSE_STEP = 0.4  # in log-distance, so that each coarse node is about 1.5 times as far out as the last
_PANEL_DROP = 3.0  # the most that the log-density changes within one panel, for which 8 nodes are ample
_LOG_UNDERFLOW = -690.0  # the log of a density that is about to underflow
_UNDERFLOW = 1e-300  # the same for a probability
_TAIL_PROBABILITY = 1e-4  # a tail starts here, where 1 - cdf still has 12 digits to check the quadrature against
_WIDEST_TABLE = 2**17  # atoms on each side of the median, which bounds the memory for a heavy-tailed count


class TailQuadrature:
    """The probability beyond each point from `start` to the support's `end`, by composite Gauss-Legendre quadrature.

    Panels are laid out in the *log-distance*: that from the start, in units of `scale`, if the end is infinite, and
    otherwise minus that from the end. So they widen towards an infinite end and narrow towards a finite one, which
    suits power laws and exponentials alike.
    """

    def __init__(self, logpdf: Function, start: float, end: float, scale: float) -> None:
        self._logpdf = logpdf
        self._start = start
        self._end = end
        self._scale = scale
        self.direction = 1 if end > start else -1

        # 1. Split each coarse step into panels, over which the log-density changes little.
        coarse, coarse_logs = self._coarse_grid()
        panels_needed = np.nan_to_num(np.abs(np.diff(coarse_logs)) / _PANEL_DROP, nan=64, posinf=64)
        panels = np.clip(panels_needed, 1, 256).astype(int)
        log_distances = np.interp(np.arange(panels.sum() + 1), np.append(0, panels.cumsum()), coarse)

        # 2. Keep the panels' ends up to the first at which the density gives out.
        logs = logpdf(self._point(log_distances))
        kept = np.logical_and.accumulate((logs > _LOG_UNDERFLOW) & (logs < np.inf))
        self._log_distances = log_distances[kept]
        self._log_densities = logs[kept]
        self.nodes = self._point(self._log_distances)
        """The ends of the panels, from the start outwards."""
        self.underflows = len(self.nodes) > 3 and self._log_densities[-1] < _LOG_UNDERFLOW + 150 and math.isinf(end)
        """Whether the nodes end because the density is about to underflow."""

        # 3. Integrate each panel. What lies beyond the last falls off as the last two do, in a geometric series.
        panel_masses = self._integral(self.nodes[:-1], self.nodes[1:])
        self._decay_rate = 1.0
        remainder = 0.0
        if len(panel_masses) > 1 and panel_masses[-2:].min() > 0:
            widths = np.diff(self._log_distances[-3:])
            log_drop = -np.diff(np.log(panel_masses[-2:] / widths))[0]
            self._decay_rate = max(log_drop / widths.mean(), 1e-3)
            remainder = panel_masses[-1] / math.expm1(min(self._decay_rate * widths[-1], 700))
        self.masses = np.append(panel_masses, remainder)[::-1].cumsum()[::-1]
        """The probability beyond each node, summed from the far end so that small terms keep their digits."""

    def __call__(self, x: Floats) -> Floats:
        """The probability beyond each point of a flat array."""
        result = np.empty(len(x))
        next_node = np.searchsorted(self.direction * self.nodes, self.direction * x)
        inside = next_node < len(self.nodes)
        next_node = next_node[inside]
        result[inside] = self.masses[next_node] + self._integral(x[inside], self.nodes[next_node])
        past_last = self._log_distance(x[~inside]) - self._log_distances[-1]
        result[~inside] = self.masses[-1] * np.exp(-self._decay_rate * past_last)
        return result

    def extrapolated_logpdf(self, x: Floats) -> Floats:
        """The log-density where the density has underflowed, from a concave parabola through the last three nodes.

        That is exact for normal and exponential tails.
        """
        a, b, c = self.nodes[-3:]
        logs = self._log_densities[-3:]
        # Newton's divided differences.
        previous_slope, slope = np.diff(logs) / (b - a, c - b)
        curvature = min((slope - previous_slope) / (c - a), 0)
        return logs[2] + (x - c) * (slope + curvature * (x - b))

    def _coarse_grid(self) -> tuple[Floats, Floats]:
        """Evenly spaced log-distances and their log-densities, up to where the density or the digits of x give out."""
        grid = np.empty(0)
        logs = np.empty(0)
        while True:
            # Double the grid, as far as its points stay finite and distinct from the end.
            extension = _COARSE_STEP * (len(grid) + np.arange(max(len(grid), 16)))
            x = self._point(extension)
            at_end = np.abs(x - self._end) < max(1e-10 * abs(self._end), 1e-290)
            usable = (np.abs(x) < 1e290) & ~at_end
            grid = np.append(grid, extension[usable])
            logs = np.append(logs, self._logpdf(x[usable]))
            if not (usable.all() and (logs > _LOG_UNDERFLOW).all()):
                break
        if not len(grid):
            return np.zeros(1), np.zeros(1)
        count = np.logical_and.accumulate(logs > _LOG_UNDERFLOW).sum() + 1
        return grid[:count], logs[:count]

    def _point(self, log_distance: Floats) -> Floats:
        """The inverse of `_log_distance`."""
        if math.isinf(self._end):
            return self._start + self.direction * self._scale * np.expm1(log_distance)
        return self._end + (self._start - self._end) * np.exp(-log_distance)

    def _log_distance(self, x: Floats) -> Floats:
        """It is 0 at the start, and infinite at the end."""
        if math.isinf(self._end):
            return np.log1p(np.abs(x - self._start) / self._scale)
        return -np.log(np.maximum((x - self._end) / (self._start - self._end), 0))

    def _integral(self, first: Floats, last: Floats) -> Floats:
        """The probability between each pair of points, by one Gauss-Legendre rule."""
        if not len(first):
            return first
        half_width = (last - first)[:, None] / 2
        points = first[:, None] + half_width * (1 + _GAUSS_NODES)
        return np.exp(self._logpdf(points) + np.log(np.abs(half_width))) @ _GAUSS_WEIGHTS


class Formulas(NamedTuple):
    """The functions that a distribution offers itself, under scipy's names."""

    text: str
    """The distribution's name and arguments, for messages."""
    logpdf: Function
    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    support: tuple[float, float]
    slow_ppf: bool = False
    """Whether each quantile takes a search."""
    slow_cdf: bool = False
    """Whether each probability takes a quadrature or a long sum."""
    exact: bool = False
    """Whether both tails are known to keep their digits."""

    def tail_function(self, side: int) -> Function:
        return self.sf if side == UPPER else self.cdf


class Evaluator:
    """Computes the functions of one distribution. Arrays are flat, and callers silence floating-point warnings."""

    gap = 0.0
    """The least distance between two atoms, or 0 if there are none."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas

    def logpdf(self, x: Floats) -> Floats:
        """The log-density or, for a discrete distribution, the log-probability."""
        raise NotImplementedError

    def cdf_and_sf(self, x: Floats, strict: bool = False) -> tuple[Floats, Floats]:
        """The probability to be at most x or, if `strict`, below it; and its complement."""
        raise NotImplementedError

    def inverse(self, folded: Floats) -> Floats:
        """The quantiles at folded probabilities."""
        raise NotImplementedError

    def cutoff(self, rate: float, above: bool) -> float:
        """The cutoff with the greatest probability, up to `rate`, of a value above it or, if not `above`, below it."""
        raise NotImplementedError

    def is_atom(self, x: Floats) -> Booleans:
        return np.zeros(len(x), bool)

    def _own_inverse(self, folded: Floats) -> Floats:
        """The quantiles by the distribution's own formulas, each from the nearer tail."""
        x = np.empty(len(folded))
        upper = is_upper(folded)
        x[~upper] = self.formulas.ppf(folded[~upper])
        x[upper] = self.formulas.isf(tail(folded[upper]))
        return x

    def _tail_quantile(self, probability: float, above: bool) -> float:
        """The value that has this probability above it or, if not `above`, below it."""
        p = np.array([probability])
        return float(self.inverse(fold(1 - p, p) if above else fold(p))[0])

    def _checked_tail(self, x: Floats, side: int) -> Floats:
        """The distribution's own tail probabilities, or an error where they are only the rounding error of 1 - p."""
        mass = self.formulas.tail_function(side)(x)
        # A difference from 1 is a whole multiple of 2**-53. A number with finer digits was computed in another way.
        has_finer_digits = (mass > 0) & (mass * 2.0**53 % 1 > 0)
        low, high = self.formulas.support
        doubtful = ~(mass > 1e-12) & ~has_finer_digits & (x > low) & (x < high)
        if doubtful.any():
            wrong = self.formulas.logpdf(x[doubtful]) > math.log(TINY)  # where there is no density, 0 is right
            if wrong.any():
                raise ValueError(
                    f"{self.formulas.text} cannot give its tail as far out as {x[doubtful][wrong][0]:g}, neither "
                    "itself nor through its density. Give a distribution that has an accurate sf and cdf"
                )
        return mass


class _Tail(NamedTuple):
    """One tail of a continuous distribution, and where its probabilities come from."""

    quadrature: TailQuadrature
    complete: bool
    """Whether the quadrature has found all of the tail's probability."""
    integrated: bool
    """Whether probabilities come from the quadrature, and not from the distribution's own formula."""


class ContinuousEvaluator(Evaluator):
    """Takes the centre from the distribution's own formulas, and each tail from the better of those and quadrature."""

    def __init__(self, formulas: Formulas) -> None:
        super().__init__(formulas)
        self._tails: dict[int, _Tail] = {}

    def logpdf(self, x: Floats) -> Floats:
        """At an end of the support, where a density may be 0 or infinite, this is the value just inside."""
        for end, inwards in zip(self.formulas.support, (1, -1), strict=True):
            if np.isfinite(end):
                just_inside = end + inwards * max(4 * np.spacing(abs(end)), 1e-100)
                x = np.where(x == end, just_inside, x)
        logs = np.array(self.formulas.logpdf(x), float)

        # The log of a subnormal number, of 0 or of NaN has failed. One below -750 was computed as a log, and is good.
        failed = (~(logs > -700) & ~(logs < -750)) | (logs == -np.inf)
        if not failed.any():
            return logs
        for side, in_tail in enumerate(self._in_tails(x)):
            if not (in_tail & failed).any():
                continue
            quadrature = self._tail(side).quadrature
            if quadrature.underflows:
                beyond = failed & (quadrature.direction * x > quadrature.direction * quadrature.nodes[-1])
                logs[beyond] = quadrature.extrapolated_logpdf(x[beyond])
        self._refuse_nan(logs, x, "density")
        return logs

    def cdf_and_sf(self, x: Floats, strict: bool = False) -> tuple[Floats, Floats]:
        return self._cdf_and_sf(x, interpolate=self.formulas.slow_cdf)

    def _cdf_and_sf(self, x: Floats, interpolate: bool) -> tuple[Floats, Floats]:
        """The smaller of the two is computed, and the other is its complement. The centre may be interpolated."""
        result = np.empty((2, len(x)))
        in_tails = self._in_tails(x)
        central = ~(in_tails[LOWER] | in_tails[UPPER])
        if interpolate:
            points, scores, slopes = self._score_table
            central_scores = _monotone_cubic(x[central], points, scores, 1 / slopes)
            result[:, central] = special.ndtr(np.outer([1, -1], central_scores))
        else:
            above_median = x > self._landmarks[1]
            for side, rows in enumerate((central & ~above_median, central & above_median)):
                result[side, rows] = self.formulas.tail_function(side)(x[rows])
                result[1 - side, rows] = 1 - result[side, rows]
        for side, rows in enumerate(in_tails):
            if rows.any():
                result[side, rows] = self._tail_probability(x[rows], side)
                result[1 - side, rows] = 1 - result[side, rows]
        self._refuse_nan(result[LOWER], x, "distribution function")
        return result[LOWER].clip(0, 1), result[UPPER].clip(0, 1)

    def inverse(self, folded: Floats) -> Floats:
        low, high = self.formulas.support
        x = np.where(is_upper(folded), high, low).astype(float)  # right for the probabilities 0 and 1
        by_formula = (tail(folded) > 1e-10) & (not self.formulas.slow_ppf)
        x[by_formula] = self._own_inverse(folded[by_formula])
        by_table = (~by_formula | ~np.isfinite(x)) & (folded != 0)
        if by_table.any():
            points, scores, slopes = self._score_table
            x[by_table] = _monotone_cubic(to_normal_score(folded[by_table]), scores, points, slopes)
        return x

    def cutoff(self, rate: float, above: bool) -> float:
        target = rate * (1 - 1e-13)  # so that rounding cannot take the probability above the rate

        def relative_excess(x: float) -> float:
            probability = self.cdf_and_sf(np.array([x]))[UPPER if above else LOWER][0]
            return float(probability / target - 1)

        guess = self._tail_quantile(target, above)
        if abs(relative_excess(guess)) < 1e-11:
            return guess
        # The quantile was interpolated or inexact. Widen a bracket around it, and bisect on the tail itself.
        scale = abs(guess) or self._landmarks[2] - self._landmarks[0]
        step = (1e-9 if above else -1e-9) * scale
        while math.isfinite(step) and not relative_excess(guess + step) <= 0 < relative_excess(guess - step):
            step *= 8
        return float(bisect(lambda x: relative_excess(x) <= 0, guess - step, guess + step, HALVINGS)[1])

    def _refuse_nan(self, results: Floats, x: Floats, what: str) -> None:
        unknown = np.isnan(results) & ~np.isnan(x)
        if unknown.any():
            raise ValueError(f"{self.formulas.text} cannot give its {what} at {x[unknown][0]:g}")

    @cached_property
    def _landmarks(self) -> Floats:
        """Shape (3,): where the lower tail ends, the median, and where the upper tail starts."""
        return self._own_inverse(fold(np.array([_TAIL_PROBABILITY, 0.5, 1 - _TAIL_PROBABILITY])))

    def _in_tails(self, x: Floats) -> tuple[Booleans, Booleans]:
        """Which points lie in the lower tail, and which in the upper."""
        return x < self._landmarks[0], x > self._landmarks[2]

    def _tail(self, side: int) -> _Tail:
        """One tail, which is examined when it is first needed."""
        if side not in self._tails:
            self._tails[side] = self._examine_tail(side)
        return self._tails[side]

    def _examine_tail(self, side: int) -> _Tail:
        """Integrate a tail, and keep the distribution's own formula if it is quick and agrees all the way out."""
        start = self._landmarks[2 if side == UPPER else 0]
        scale = abs(start - self._landmarks[1]) / 4  # about a standard deviation, if the distribution is normal
        quadrature = TailQuadrature(self.formulas.logpdf, start, self.formulas.support[side], scale)
        if self.formulas.exact:
            return _Tail(quadrature, complete=True, integrated=False)
        masses = quadrature.masses
        if not (len(quadrature.nodes) > 1 and abs(masses[0] / _TAIL_PROBABILITY - 1) < 0.02):
            return _Tail(quadrature, complete=False, integrated=False)
        if self.formulas.slow_cdf:
            return _Tail(quadrature, complete=True, integrated=True)

        # Compare at some two dozen nodes, among those whose mass owes next to nothing to the extrapolated remainder.
        reliable = np.flatnonzero(masses > max(TINY, 1e4 * masses[-1]))
        probes = np.append(reliable[:: len(reliable) // 24 + 1], reliable[-1:])
        own = self.formulas.tail_function(side)(quadrature.nodes[probes])
        return _Tail(quadrature, complete=True, integrated=not np.allclose(own, masses[probes], rtol=1e-6, atol=0))

    def _tail_probability(self, x: Floats, side: int) -> Floats:
        """The probability beyond points that lie in one tail."""
        examined = self._tail(side)
        if examined.integrated:
            return examined.quadrature(x)
        if not examined.complete:
            return self._checked_tail(x, side)
        mass = self.formulas.tail_function(side)(x)
        if self.formulas.exact:
            return mass
        return np.where(np.isnan(mass), 0.0, mass)  # a formula that agreed fails only where nothing is left

    def _tail_points(self, side: int) -> Floats:
        """Points that cover one tail, as far as its probabilities can be had."""
        quadrature, complete, _ = self._tail(side)
        if complete:
            return quadrature.nodes[quadrature.masses[: len(quadrature.nodes)] > TINY]
        quantile = self.formulas.isf if side == UPPER else self.formulas.ppf
        return quantile(np.array([1e-6, 1e-8, 1e-10]))

    def _normal_score(self, x: Floats) -> Floats:
        return to_normal_score(fold(*self._cdf_and_sf(x, interpolate=False)))

    @cached_property
    def _score_table(self) -> tuple[Floats, Floats, Floats]:
        """Increasing points x, their normal scores z, and the slopes dx / dz, to interpolate either way."""
        points = np.unique(np.concatenate([self._landmarks, self._tail_points(LOWER), self._tail_points(UPPER)]))
        scores = self._normal_score(points)

        # Halve each interval whose scores are more than 0.03 apart, or 0.2 beyond a score of 8.5.
        for _ in range(60):
            midpoints = points[:-1] / 2 + points[1:] / 2
            allowed = np.where(np.abs(scores[1:] + scores[:-1]) < 17, 0.03, 0.2)
            divisible = (midpoints > points[:-1]) & (midpoints < points[1:])
            to_split = np.flatnonzero((np.diff(scores) > allowed) & divisible)
            if not len(to_split):
                break
            points = np.insert(points, to_split + 1, midpoints[to_split])
            scores = np.insert(scores, to_split + 1, self._normal_score(midpoints[to_split]))

        # Drop the points at which rounding, or a gap in the support, keeps the score from increasing.
        highest_before = np.append(-np.inf, np.maximum.accumulate(scores)[:-1])
        increasing = scores > highest_before
        points = points[increasing]
        scores = scores[increasing]
        slopes = np.exp(-0.5 * scores**2 - self.logpdf(points)) / math.sqrt(2 * math.pi)
        return points, scores, slopes


class DiscreteEvaluator(Evaluator):
    """A table of the atoms, summed from each end. `formulas` answers for any atoms that lie beyond it.

    `atoms` lists all possible values in increasing order. Without it they lie in steps of 1.
    """

    def __init__(self, formulas: Formulas, atoms: Floats | None = None) -> None:
        super().__init__(formulas)
        self._listed = atoms is not None
        self.gap = 1.0 if atoms is None or len(atoms) < 2 else float(np.diff(atoms).min())
        self._atoms = self._unit_steps() if atoms is None else atoms
        masses = np.exp(formulas.logpdf(self._atoms))

        # For each side: whether the distribution goes on past the table, and the probability that it has there.
        short_of_support = self._atoms[[0, -1]] != formulas.support
        self._truncated = (masses[[0, -1]] > _UNDERFLOW) & short_of_support & (not self._listed)
        outside = np.zeros(2)
        if self._truncated.any():
            own_tails = np.append(formulas.cdf(self._atoms[:1] - 1), formulas.sf(self._atoms[-1:]))
            outside = self._truncated * own_tails.clip(0)

        total = masses.sum() + outside.sum()
        if not abs(total - 1) < 1e-4:
            raise ValueError(f"the probabilities of {formulas.text} sum to {total:g}, not to 1")
        masses *= (1 - outside.sum()) / masses.sum()
        # Entry k of these is the probability before atom k, and that from atom k on.
        self._below = np.append(outside[LOWER], masses).cumsum()
        self._above = np.append(masses, outside[UPPER])[::-1].cumsum()[::-1]

    def _unit_steps(self) -> Floats:
        """Values in steps of 1 around the median, until the probabilities underflow or the table is full."""
        low, high = self.formulas.support
        median = self.formulas.ppf(np.array([0.5]))[0]
        half_width = 64
        while True:
            atoms = median + np.arange(-half_width, half_width + 1)
            atoms = atoms[(atoms >= low) & (atoms <= high)]
            masses = np.exp(self.formulas.logpdf(atoms))
            ended = (masses[[0, -1]] <= _UNDERFLOW) | (atoms[[0, -1]] == (low, high))
            if half_width >= _WIDEST_TABLE or (ended.all() and masses.sum() > 1 - 1e-6):
                return atoms
            half_width *= 4

    def is_atom(self, x: Floats) -> Booleans:
        return self.logpdf(x) > -np.inf

    def logpdf(self, x: Floats) -> Floats:
        possible = np.isin(x, self._atoms) if self._listed else (x - self._atoms[0]) % 1 == 0
        logs = np.full(len(x), -np.inf)
        logs[possible] = self.formulas.logpdf(x[possible])
        return logs

    def cdf_and_sf(self, x: Floats, strict: bool = False) -> tuple[Floats, Floats]:
        counted = np.searchsorted(self._atoms, x, "left" if strict else "right")
        result = np.stack([self._below[counted], self._above[counted]])

        # Past a truncated end of the table, ask the distribution itself at the last atom that is counted.
        first = self._atoms[0]
        for side, rows in enumerate((x < first, x > self._atoms[-1])):
            if not (self._truncated[side] and rows.any()):
                continue
            steps = np.ceil(x[rows] - first) - 1 if strict else np.floor(x[rows] - first)
            last = first + steps
            if self.formulas.slow_cdf and np.abs(last - first).max() > 1e8:  # scipy would sum so many terms
                raise ValueError(f"{self.formulas.text} cannot give its tail as far out as {np.abs(last).max():g}")
            result[side, rows] = self._checked_tail(last, side)
            result[1 - side, rows] = 1 - result[side, rows]
        return result[LOWER].clip(0, 1), result[UPPER].clip(0, 1)

    def inverse(self, folded: Floats) -> Floats:
        probability = np.maximum(tail(folded), TINY)
        from_above = np.searchsorted(-self._above, -probability)
        from_below = np.searchsorted(self._below, probability)
        index = np.where(is_upper(folded), from_above, from_below) - 1
        x = self._atoms[index.clip(0, len(self._atoms) - 1)]
        past_table = (index < 0) | (index == len(self._atoms))
        if past_table.any():
            x[past_table] = self._own_inverse(folded[past_table])
        return x

    def cutoff(self, rate: float, above: bool) -> float:
        """The cutoff lies half a gap beyond the most extreme atom that must not fire."""
        silent_atom = self._tail_quantile(rate * (1 + 1e-12), above)  # a rate that an atom meets exactly is allowed
        return silent_atom + (self.gap if above else -self.gap) / 2


def _monotone_cubic(x: Floats, nodes: Floats, values: Floats, slopes: Floats) -> Floats:
    """Cubic Hermite interpolation of an increasing function, which stays at its end values outside the nodes."""
    k = (np.searchsorted(nodes, x) - 1).clip(0, len(nodes) - 2)
    run = nodes[k + 1] - nodes[k]
    rise = values[k + 1] - values[k]
    t = ((x - nodes[k]) / run).clip(0, 1)
    # Slopes of at most three times the secant keep the cubic monotone (Fritsch and Carlson 1980).
    left_slope = np.fmin(slopes[k] * run / rise, 3)
    right_slope = np.fmin(slopes[k + 1] * run / rise, 3)
    return values[k] + rise * t * (t * (3 - 2 * t) + (1 - t) * (left_slope * (1 - t) - right_slope * t))
