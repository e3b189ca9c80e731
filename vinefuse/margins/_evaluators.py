"""The functions of a known distribution, made accurate in both tails and quick to invert.

A far tail comes from the density alone, if the distribution would take it as 1 less a number near 1.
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

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_RUNG = 0.4  # the log of the ratio of two distances on the ladder
_DROP = 3.0  # the most that the log-density changes within one panel
_LEAST = -690.0  # the log of a density that is about to underflow

_FAR = 1e-4
"""Below this probability a tail is checked against the density."""
_LONGEST_TABLE = 2**17
HALVINGS = 64
"""They narrow a bracket to neighbouring doubles, unless it is thousands of times as wide as its root is large."""


class Tail:
    """The probability beyond each point from `start` to the support's `end`, by Gauss-Legendre panels.

    Panels widen towards an infinite end and narrow towards a finite one, which suits powers and exponentials alike.
    """

    def __init__(self, logpdf: Function, start: float, end: float, scale: float) -> None:
        self._logpdf, self._start, self._end, self._scale = logpdf, start, end, scale
        self.side = 1 if end > start else -1
        rungs, logs = self._ladder()
        pieces = np.clip(np.nan_to_num(np.abs(np.diff(logs)) / _DROP, nan=64, posinf=64), 1, 256).astype(int)
        steps = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), rungs)
        logs = logpdf(self._point(steps))
        kept = np.logical_and.accumulate((logs > _LEAST) & (logs < np.inf))
        self._steps, self._logs, self.nodes = steps[kept], logs[kept], self._point(steps[kept])
        self.underflows = len(self.nodes) > 3 and self._logs[-1] < _LEAST + 150 and math.isinf(end)
        masses = self._mass(self.nodes[:-1], self.nodes[1:])
        self._decay, rest = 1.0, 0.0
        if len(masses) > 1 and masses[-2:].min() > 0:  # what is left falls off as the last panels do
            widths = np.diff(self._steps[-3:])
            self._decay = max(-np.diff(np.log(masses[-2:] / widths))[0] / widths.mean(), 1e-3)
            rest = masses[-1] / math.expm1(min(self._decay * widths[-1], 700))
        self.masses = np.append(masses, rest)[::-1].cumsum()[::-1]

    def __call__(self, x: Floats) -> Floats:
        following = np.searchsorted(self.side * self.nodes, self.side * x)
        inside, result = following < len(self.nodes), np.empty(len(x))
        result[inside] = self.masses[following[inside]] + self._mass(x[inside], self.nodes[following[inside]])
        result[~inside] = self.masses[-1] * np.exp(-self._decay * (self._step(x[~inside]) - self._steps[-1]))
        return result

    def continued_logpdf(self, x: Floats) -> Floats:
        """The log-density where the density has underflowed, from a parabola through the last nodes."""
        (a, b, c), logs = self.nodes[-3:], self._logs[-3:]
        before, slope = np.diff(logs) / (b - a, c - b)
        return logs[2] + (x - c) * (slope + min((slope - before) / (c - a), 0) * (x - b))

    def _ladder(self) -> tuple[Floats, Floats]:
        """Coarse steps, up to the first at which the density or the digits of the point give out."""
        rungs, logs = np.empty(0), np.empty(0)
        while True:
            more = _RUNG * (len(rungs) + np.arange(max(len(rungs), 16)))
            x = self._point(more)
            distinct = (np.abs(x) < 1e290) & ~(np.abs(x - self._end) < max(1e-10 * abs(self._end), 1e-290))
            rungs, logs = np.append(rungs, more[distinct]), np.append(logs, self._logpdf(x[distinct]))
            if not (distinct.all() and (logs > _LEAST).all()):
                count = np.logical_and.accumulate(logs > _LEAST).sum() + 1
                return (rungs[:count], logs[:count]) if len(rungs) else (np.zeros(1), np.zeros(1))

    def _point(self, step: Floats) -> Floats:
        if math.isinf(self._end):
            return self._start + self.side * self._scale * np.expm1(step)
        return self._end + (self._start - self._end) * np.exp(-step)

    def _step(self, x: Floats) -> Floats:
        if math.isinf(self._end):
            return np.log1p(np.abs(x - self._start) / self._scale)
        return -np.log(np.maximum((x - self._end) / (self._start - self._end), 0))

    def _mass(self, first: Floats, last: Floats) -> Floats:
        if not len(first):
            return first
        half = (last - first)[:, None] / 2
        return np.exp(self._logpdf(first[:, None] + half * (1 + _NODES)) + np.log(np.abs(half))) @ _WEIGHTS


class Formulas(NamedTuple):
    """What a distribution offers itself."""

    text: str
    logpdf: Function
    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    support: tuple[float, float]
    slow_ppf: bool = False
    slow_cdf: bool = False
    exact: bool = False
    """Whether both tails are known to keep their digits."""


class Evaluator:
    """Arrays are flat. Callers silence floating-point warnings."""

    gap = 0.0
    """The least distance between two atoms, or 0 if there are none."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas

    def logpdf(self, x: Floats) -> Floats:
        raise NotImplementedError

    def sides(self, x: Floats, strict: bool = False) -> tuple[Floats, Floats]:
        """The probability to be at most x or, if `strict`, below it. Then its complement."""
        raise NotImplementedError

    def inverse(self, level: Floats) -> Floats:
        """The quantiles at folded probabilities."""
        raise NotImplementedError

    def cutoff(self, rate: float, above: bool) -> float:
        """The most generous cutoff that fires at most at this rate."""
        raise NotImplementedError

    def is_atom(self, x: Floats) -> Booleans:
        return np.zeros(len(x), bool)

    def _own_inverse(self, level: Floats) -> Floats:
        x, upper = np.empty(len(level)), is_upper(level)
        x[~upper], x[upper] = self.formulas.ppf(level[~upper]), self.formulas.isf(tail(level[upper]))
        return x

    def _credible(self, x: Floats, mass: Floats) -> Floats:
        """Refuse a tail that is only the rounding error of a difference from 1, where the density is not 0."""
        doubtful = ~(mass > 1e-12) & ~((mass > 0) & (mass * 2.0**53 % 1 > 0))
        doubtful &= (x > self.formulas.support[0]) & (x < self.formulas.support[1])
        if doubtful.any() and (wrong := self.formulas.logpdf(x[doubtful]) > math.log(TINY)).any():
            raise ValueError(
                f"{self.formulas.text} cannot give its tail as far out as {x[doubtful][wrong][0]:g}, neither itself "
                "nor through its density. Give a distribution that has an accurate sf and cdf"
            )
        return mass


class ContinuousEvaluator(Evaluator):
    def __init__(self, formulas: Formulas) -> None:
        super().__init__(formulas)
        self._tails: dict[int, tuple[Tail, Function]] = {}

    def logpdf(self, x: Floats) -> Floats:
        """At an end of the support, where a density may be 0 or infinite, this is the value just inside."""
        for end, inwards in zip(self.formulas.support, (1, -1), strict=True):
            if np.isfinite(end):
                x = np.where(x == end, end + inwards * max(4 * np.spacing(abs(end)), 1e-100), x)
        logs = np.array(self.formulas.logpdf(x), float)
        if (failed := ~(logs > -700) & ~(logs < -750) | (logs == -np.inf)).any():  # the log of an underflow
            for k, far in enumerate(self._far(x)):
                if (far & failed).any() and (table := self._tail(k)[0]).underflows:
                    beyond = failed & (table.side * x > table.side * table.nodes[-1])
                    logs[beyond] = table.continued_logpdf(x[beyond])
            if (unknown := np.isnan(logs) & ~np.isnan(x)).any():
                raise ValueError(f"{self.formulas.text} cannot give its density at {x[unknown][0]:g}")
        return logs

    def sides(self, x: Floats, strict: bool = False) -> tuple[Floats, Floats]:
        return self._sides(x, self.formulas.slow_cdf)

    def _sides(self, x: Floats, interpolate: bool) -> tuple[Floats, Floats]:
        far, result = self._far(x), np.empty((2, len(x)))
        central = ~(far[0] | far[1])
        if interpolate:
            points, scores, slopes = self._table
            result[:, central] = special.ndtr(np.outer([1, -1], _hermite(x[central], points, scores, 1 / slopes)))
        else:
            upper = x > self._marks[1]
            for k, rows in enumerate((central & ~upper, central & upper)):
                result[k, rows] = (self.formulas.cdf, self.formulas.sf)[k](x[rows])
                result[1 - k, rows] = 1 - result[k, rows]
        for k, rows in enumerate(far):
            if rows.any():
                result[k, rows] = self._tail(k)[1](x[rows])
                result[1 - k, rows] = 1 - result[k, rows]
        if (unknown := np.isnan(result[0]) & ~np.isnan(x)).any():
            raise ValueError(f"{self.formulas.text} cannot give its distribution function at {x[unknown][0]:g}")
        return result[0].clip(0, 1), result[1].clip(0, 1)

    def inverse(self, level: Floats) -> Floats:
        own = (tail(level) > 1e-10) & (not self.formulas.slow_ppf)
        x = np.where(is_upper(level), *self.formulas.support[::-1]).astype(float)
        x[own] = self._own_inverse(level[own])
        if (rest := (~own | ~np.isfinite(x)) & (level != 0)).any():
            points, scores, slopes = self._table
            x[rest] = _hermite(to_normal_score(level[rest]), scores, points, slopes)
        return x

    def cutoff(self, rate: float, above: bool) -> float:
        aim = np.array([rate * (1 - 1e-13)])

        def excess(x: float) -> float:
            return float(self.sides(np.array([x]))[int(above)][0] / aim[0] - 1)

        guess = float(self.inverse(fold(1 - aim, aim) if above else fold(aim))[0])
        if abs(excess(guess)) < 1e-11:
            return guess
        step = (1e-9 if above else -1e-9) * (abs(guess) or self._marks[2] - self._marks[0])
        while math.isfinite(step) and not excess(guess + step) <= 0 < excess(guess - step):
            step *= 8
        return float(bisect(lambda x: excess(x) <= 0, guess - step, guess + step, HALVINGS)[1])

    @cached_property
    def _marks(self) -> Floats:
        """Where the lower tail ends, the median, and where the upper tail starts."""
        return self._own_inverse(fold(np.array([_FAR, 0.5, 1 - _FAR])))

    def _far(self, x: Floats) -> tuple[Booleans, Booleans]:
        return x < self._marks[0], x > self._marks[2]

    def _tail(self, k: int) -> tuple[Tail, Function]:
        """The table of the lower (0) or upper (1) tail, and the best source of that tail's probabilities."""
        if k not in self._tails:
            start, own = self._marks[2 * k], (self.formulas.cdf, self.formulas.sf)[k]
            table = Tail(self.formulas.logpdf, start, self.formulas.support[k], abs(start - self._marks[1]) / 4)
            source: Function = own
            if not self._is_sound(table):
                source = lambda x: self._credible(x, own(x))  # noqa: E731
            elif not self.formulas.exact:
                usable = np.flatnonzero(table.masses > max(TINY, 1e4 * table.masses[-1]))
                probes = np.append(usable[:: len(usable) // 24 + 1], usable[-1:])
                if self.formulas.slow_cdf or not np.allclose(own(table.nodes[probes]), table.masses[probes], 1e-6, 0):
                    source = table
                else:
                    source = lambda x: np.where(np.isnan(mass := own(x)), 0.0, mass)  # noqa: E731
            self._tails[k] = table, source
        return self._tails[k]

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        """Rising points, their normal scores, and the slopes of the points against the scores."""

        def score(x: Floats) -> Floats:
            return to_normal_score(fold(*self._sides(x, False)))

        far = [
            table.nodes[table.masses[: len(table.nodes)] > TINY]
            if self._is_sound(table)
            else own(np.array([1e-6, 1e-8, 1e-10]))
            for table, own in ((self._tail(0)[0], self.formulas.ppf), (self._tail(1)[0], self.formulas.isf))
        ]
        points = np.unique(np.concatenate([self._marks, *far]))
        scores = score(points)
        for _ in range(60):
            middles = points[:-1] / 2 + points[1:] / 2
            coarse = np.diff(scores) > np.where(np.abs(scores[1:] + scores[:-1]) < 17, 0.03, 0.2)
            places = np.flatnonzero(coarse & (middles > points[:-1]) & (middles < points[1:]))
            if not len(places):
                break
            points = np.insert(points, places + 1, middles[places])
            scores = np.insert(scores, places + 1, score(middles[places]))
        rising = scores > np.append(-np.inf, np.maximum.accumulate(scores)[:-1])
        points, scores = points[rising], scores[rising]
        return points, scores, np.exp(-0.5 * scores**2 - self.logpdf(points)) / math.sqrt(2 * math.pi)

    def _is_sound(self, table: Tail) -> bool:
        """Whether the panels have found all of the tail's probability."""
        return self.formulas.exact or (len(table.nodes) > 1 and abs(table.masses[0] / _FAR - 1) < 0.02)


class DiscreteEvaluator(Evaluator):
    """A table of the atoms, summed from each end. `formulas` answers for any atoms that lie beyond it."""

    def __init__(self, formulas: Formulas, atoms: Floats | None = None) -> None:
        super().__init__(formulas)
        self._listed = atoms is not None
        self.gap = 1.0 if atoms is None or len(atoms) < 2 else float(np.diff(atoms).min())
        self._atoms = self._lattice() if atoms is None else atoms
        masses, rest = np.exp(formulas.logpdf(self._atoms)), np.zeros(2)
        self._open = (masses[[0, -1]] > 1e-300) & (self._atoms[[0, -1]] != formulas.support) & (atoms is None)
        if self._open.any():
            rest = self._open * np.append(formulas.cdf(self._atoms[:1] - 1), formulas.sf(self._atoms[-1:])).clip(0)
        if not abs(masses.sum() + rest.sum() - 1) < 1e-4:
            raise ValueError(f"the probabilities of {formulas.text} sum to {masses.sum() + rest.sum():g}, not to 1")
        masses *= (1 - rest.sum()) / masses.sum()
        self._below = np.append(rest[0], masses).cumsum()
        self._above = np.append(masses, rest[1])[::-1].cumsum()[::-1]

    def _lattice(self) -> Floats:
        """Steps of 1 from the median, until the probabilities underflow."""
        (low, high), median, reach = self.formulas.support, self.formulas.ppf(np.array([0.5]))[0], 64
        while True:
            atoms = median + np.arange(-reach, reach + 1)
            atoms = atoms[(atoms >= low) & (atoms <= high)]
            masses = np.exp(self.formulas.logpdf(atoms))
            ended = (masses[[0, -1]] <= 1e-300) | (atoms[[0, -1]] == (low, high))
            if reach >= _LONGEST_TABLE or (ended.all() and masses.sum() > 1 - 1e-6):
                return atoms
            reach *= 4

    def is_atom(self, x: Floats) -> Booleans:
        return self.logpdf(x) > -np.inf

    def logpdf(self, x: Floats) -> Floats:
        on = np.isin(x, self._atoms) if self._listed else (x - self._atoms[0]) % 1 == 0
        logs = np.full(len(x), -np.inf)
        logs[on] = self.formulas.logpdf(x[on])
        return logs

    def sides(self, x: Floats, strict: bool = False) -> tuple[Floats, Floats]:
        passed = np.searchsorted(self._atoms, x, "left" if strict else "right")
        result, first = np.stack([self._below[passed], self._above[passed]]), self._atoms[0]
        for k, rows in enumerate((x < first, x > self._atoms[-1])):
            if self._open[k] and rows.any():
                last = first + (np.ceil(x[rows] - first) - 1 if strict else np.floor(x[rows] - first))
                if self.formulas.slow_cdf and np.abs(last - first).max() > 1e8:
                    raise ValueError(f"{self.formulas.text} cannot give its tail as far out as {np.abs(last).max():g}")
                result[k, rows] = self._credible(last, (self.formulas.cdf, self.formulas.sf)[k](last))
                result[1 - k, rows] = 1 - result[k, rows]
        return result[0].clip(0, 1), result[1].clip(0, 1)

    def inverse(self, level: Floats) -> Floats:
        least = np.maximum(tail(level), TINY)
        place = (
            np.where(is_upper(level), np.searchsorted(-self._above, -least), np.searchsorted(self._below, least)) - 1
        )
        x, beyond = self._atoms[place.clip(0, len(self._atoms) - 1)], (place < 0) | (place == len(self._atoms))
        if beyond.any():
            x[beyond] = self._own_inverse(level[beyond])
        return x

    def cutoff(self, rate: float, above: bool) -> float:
        aim = np.array([rate * (1 + 1e-12)])  # a rate that an atom meets exactly is allowed
        quiet = self.inverse(fold(1 - aim, aim) if above else fold(aim))[0]
        return float(quiet + (self.gap if above else -self.gap) / 2)


def _hermite(x: Floats, nodes: Floats, values: Floats, slopes: Floats) -> Floats:
    """Cubic interpolation that keeps rising, and stays at its end values outside the nodes."""
    k = (np.searchsorted(nodes, x) - 1).clip(0, len(nodes) - 2)
    run, rise = nodes[k + 1] - nodes[k], values[k + 1] - values[k]
    t = ((x - nodes[k]) / run).clip(0, 1)
    first, last = (np.fmin(slopes[end] * run / rise, 3) for end in (k, k + 1))
    return values[k] + rise * t * (t * (3 - 2 * t) + (1 - t) * (first * (1 - t) - last * t))
