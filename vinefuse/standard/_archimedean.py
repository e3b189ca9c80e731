"""The Archimedean copulas of many variables. Those of Gumbel and Frank are not simplified vines.

C(u) = psi(sum of phi(u_j)). psi is the Laplace transform of a *frailty* V, given which the variables are
independent with distribution functions exp(-V phi(u)). That gives samples, also under a condition. Quadrature over V
gives boxes with no cancellation, and the exact likelihood of rows that mix points and intervals.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
from scipy import special

from .._core.copula import uniforms
from .._core.observations import Observations
from .._numerics.arrays import Booleans, Floats, Seed, distinct_rows
from .._numerics.folded import (
    TINY,
    ZERO,
    complement,
    fold,
    inside,
    intervals_between,
    is_upper,
    is_zero,
    tail,
    unfold,
    width,
)
from .._numerics.quadrature import tanh_sinh_grid
from .._numerics.spans import SIZE, are_whole, points_within, spans_between
from .._numerics.threads import each
from ..joint._conditions import Condition, Draws
from ..joint._copula import Engine
from ..joint.integration._estimate import Integral
from ..pair._intervals import random_positions

_STEP = 0.1
_BOX_TERMS_PER_TASK = 2**17  # a task holds the terms of all variables of its boxes at once
_ROW_TERMS_PER_TASK = 2**19  # rows pass one variable at a time, so a task can take more
_LARGEST_LOG = 600.0  # its exponential, and sums of many such, stay finite
_NARROW = 1e-6  # of the distance from 0 or 1: a midpoint is then more accurate than a difference


def _log1mexp(x: Floats) -> Floats:
    """log(1 - exp(x)) for x < 0."""
    return np.where(x > -1, np.log(-np.expm1(np.minimum(x, -1e-300))), np.log1p(-np.exp(np.minimum(x, -1))))


def _minus_log(folded: Floats) -> Floats:
    smaller = np.maximum(tail(folded), TINY)
    return np.where(is_upper(folded), -np.log1p(-smaller), -np.log(smaller))


@dataclass(frozen=True)
class Archimedean(Engine):
    """Probabilities come in folded, and generator values go by their logs."""

    theta: float
    dim: int

    def log_generator(self, u: Floats) -> tuple[Floats, Floats]:
        """log phi(u) and log |phi'(u)|."""
        raise NotImplementedError

    def inverse(self, log_t: Floats) -> Floats:
        """psi(t), folded."""
        raise NotImplementedError

    def log_derivative(self, order: int, log_t: Floats) -> Floats:
        """The log of the size of a derivative of psi, from the first on."""
        raise NotImplementedError

    def log_frailty(self, points: Floats) -> Floats:
        """log V from two uniform columns."""
        raise NotImplementedError

    def frailty_rule(self) -> tuple[Floats, Floats]:
        """Nodes of log V that reach far into both tails, and their weights in a fine and in a coarse rule."""
        raise NotImplementedError

    def logpdf(self, u: Floats) -> Floats:
        return self.log_density(fold(u))

    def log_density(self, u: Floats) -> Floats:
        """At folded rows."""
        log_phi, log_slope = self.log_generator(u)
        return self.log_derivative(u.shape[1], special.logsumexp(log_phi, axis=1)) + log_slope.sum(axis=1)

    def log_mixed(self, boxes: Floats, wide: Booleans) -> Floats:
        """Integrating a variable out wholly leaves the same copula on the others."""
        low, high = np.split(boxes, 2, axis=1)
        if (width(low, high)[:, wide] == 1).all():
            return self.log_density(low[:, ~wide])
        return self._log_integrals(boxes, ~wide)[0]

    def rosenblatt(self, u: Floats) -> Floats:
        log_t = np.logaddexp.accumulate(self.log_generator(fold(u))[0], axis=1)
        logs = [
            self.log_derivative(k, log_t[:, k]) - self.log_derivative(k, log_t[:, k - 1]) for k in range(1, u.shape[1])
        ]
        return inside(np.column_stack([u[:, 0], *np.exp(logs)]))

    def sample(self, n: int, rng: Seed) -> Floats:
        draws = uniforms(n, self.dim + 2, rng)
        log_v = self.log_frailty(fold(draws[:, :2]))
        return inside(unfold(self.inverse(np.log(-np.log(draws[:, 2:])) - log_v[:, None])))

    @cached_property
    def rule(self) -> tuple[Floats, Floats]:
        """`frailty_rule`, with weights that sum to one."""
        log_v, weights = self.frailty_rule()
        return log_v, weights / weights.sum(axis=1, keepdims=True)

    def log_points(self, u: Floats) -> Floats:
        """The log-density of each point given each node of the frailty, which makes a new last axis."""
        log_phi, log_slope = (x[..., None] + self.rule[0] for x in self.log_generator(u))
        return log_slope - np.exp(np.minimum(log_phi, 600))

    def log_intervals(self, low: Floats, high: Floats) -> Floats:
        """The log-probability of each interval given each node of the frailty, which makes a new last axis."""
        log_v = self.rule[0]
        far, near = (np.exp(np.minimum(self.log_generator(end)[0][..., None] + log_v, 600)) for end in (low, high))
        far = np.where(is_zero(low)[..., None], np.inf, far)
        return _log1mexp(near - far) - near

    def boxes(self, boxes: Floats, tol: float | None) -> Integral:
        return Integral.of_rules(*np.exp(np.minimum(self._log_integrals(boxes), 0)))

    def log_boxes(self, boxes: Floats, rough: bool = False) -> Floats:
        return self._log_integrals(boxes)[0]

    def _log_integrals(self, boxes: Floats, points: Booleans | None = None) -> Floats:
        """The log-integral over each box, by the fine rule and by the coarse. `points` marks sides of no width."""
        log_weights = np.log(np.maximum(self.rule[1], 1e-300))
        size = max(_BOX_TERMS_PER_TASK // (boxes.shape[1] * log_weights.shape[1]), 1)

        def task(start: int) -> Floats:
            low, high = np.split(boxes[start : start + size], 2, axis=1)
            logs = self.log_intervals(low, high)
            if points is not None:
                logs[:, points] = self.log_points(low[:, points])
            return special.logsumexp(logs.sum(axis=1) + log_weights[:, None], axis=2)

        return np.hstack([np.empty((2, 0)), *each(task, range(0, len(boxes), size), None)])

    def cells(self, cuts: Sequence[Floats], tol: float | None) -> Integral:
        def joint(factors: Sequence[Floats]) -> Floats:
            return reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[-1]), factors)

        factors = [np.exp(self.log_intervals(*intervals_between(points))) for points in cuts]
        first, second = joint(factors[: len(cuts) // 2]), joint(factors[len(cuts) // 2 :])
        tables = (np.einsum("ap,bp->ab", first * weights, second) for weights in self.rule[1])
        return Integral.of_rules(*(np.maximum(table, TINY).reshape([len(x) for x in factors]) for table in tables))


def _trapezoid(density: Floats) -> Floats:
    """The weights of the rules that take every node and every other one, on a grid with the spacing `_STEP`."""
    return _STEP * density * np.where(np.arange(density.shape[-1]) % 2, [[1], [2]], [[1], [0]])


def _log_polynomial(log_coefficients: Floats, log_x: Floats) -> Floats:
    """The log of sum(c[j] x^(j + 1))."""
    return special.logsumexp(log_coefficients + np.arange(1, len(log_coefficients) + 1) * log_x[:, None], axis=1)


def _recur(logs: Floats, same: Floats, raised: Floats) -> Floats:
    """Coefficients of a polynomial whose terms stay with one factor and rise in degree with another."""
    kept = logs + np.log(np.maximum(same, 1e-300))
    return np.logaddexp(np.append(kept, -np.inf), np.append(-np.inf, logs + np.log(raised)))


class Gumbel(Archimedean):
    """phi(u) = (-log u)^theta. The frailty is positive stable."""

    def log_generator(self, u: Floats) -> tuple[Floats, Floats]:
        x = _minus_log(u)
        return self.theta * np.log(x), math.log(self.theta) + (self.theta - 1) * np.log(x) + x

    def inverse(self, log_t: Floats) -> Floats:
        x = np.exp(log_t / self.theta)
        return fold(*np.maximum([np.exp(-x), -np.expm1(-x)], TINY))

    def log_derivative(self, order: int, log_t: Floats) -> Floats:
        alpha = 1 / self.theta
        logs = np.log([alpha])
        for k in range(1, order):
            logs = _recur(logs, k - alpha * np.arange(1, k + 1), np.full(k, alpha))
        return _log_polynomial(logs, alpha * log_t) - np.exp(alpha * log_t) - order * log_t

    def _kanter(self, u: Floats) -> Floats:
        """Kanter's function K: log V is K(U) - (theta - 1) log E, for a uniform U and an exponential E."""
        excess, angle, rest = self.theta - 1, np.pi * unfold(u), np.pi * unfold(complement(u))
        outer = np.log(np.sin(np.minimum(angle, np.pi * excess + rest) / self.theta))
        inner = special.xlogy(excess, np.sin(excess / self.theta * angle))
        return outer + inner - self.theta * np.log(np.sin(np.minimum(angle, rest)))

    def log_frailty(self, points: Floats) -> Floats:
        return self._kanter(points[:, 0]) - (self.theta - 1) * np.log(_minus_log(points[:, 1]))

    def _frailty_density(self, log_v: Floats) -> Floats:
        """Of log V, by two rules. The integral over logit(U) is fitted around its peak, which can be sharp."""
        excess = self.theta - 1
        levels = log_v + excess * np.array([[-45 * self.theta], [0], [4]])
        low, high = np.broadcast_arrays([[-35.0], [-3.0], [3.0]], np.full(levels.shape, 150.0))
        for _ in range(55):
            middle = (low + high) / 2
            beyond = self._kanter(fold(special.expit(middle), special.expit(-middle))) > levels
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        (nodes, rules), total = tanh_sinh_grid(240, 1), np.zeros((2, len(log_v)))
        for start, stop in pairwise(low):
            z = start[:, None] + np.outer(stop - start, unfold(nodes))
            p, q = special.expit(z), special.expit(-z)
            log_e = np.minimum((self._kanter(fold(p, q)) - log_v[:, None]) / excess, 10)
            total += (stop - start) * np.einsum("vn,rn->rv", np.exp(log_e - np.exp(log_e)) * p * q, rules)
        return total / excess

    def frailty_rule(self) -> tuple[Floats, Floats]:
        """The nodes crowd around the mode, whose width is theta - 1, and end where the tail holds 1e-26."""
        if self.theta < 1 + 1e-10:
            return np.zeros(1), np.ones((2, 1))
        scale = min(self.theta - 1, 1.0)
        x = np.arange(-7 * (self.theta - 1) / scale, 60 * self.theta / (1 + scale) + 3 - math.log(scale), _STEP)
        growth = x - 3 + math.log(scale)
        log_v = self._kanter(np.array(1e-9)) + scale * x + np.logaddexp(0, growth)
        density = np.hstack(each(self._frailty_density, np.array_split(log_v, len(x) // 256), None))
        return log_v, _trapezoid(density * (scale + special.expit(growth)))


class Frank(Archimedean):
    """phi(u) = -log((1 - exp(-theta u)) / (1 - exp(-theta))). The frailty has the logarithmic distribution."""

    def log_generator(self, u: Floats) -> tuple[Floats, Floats]:
        rise, rest = np.expm1(self.theta * np.maximum(unfold(u), TINY)), np.maximum(unfold(complement(u)), TINY)
        return np.log(np.log1p(-np.expm1(-self.theta * rest) / rise)), np.log(self.theta / rise)

    def _log_z(self, log_t: Floats) -> Floats:
        return _log1mexp(np.array(-self.theta)) - np.exp(log_t)

    def inverse(self, log_t: Floats) -> Floats:
        log_rise = self.theta + _log1mexp(np.array(-self.theta)) + _log1mexp(-np.exp(log_t))
        return fold(
            *np.maximum(np.array([-_log1mexp(self._log_z(log_t)), np.logaddexp(0, log_rise)]) / self.theta, TINY)
        )

    def log_derivative(self, order: int, log_t: Floats) -> Floats:
        """A polylogarithm of z, as a polynomial in z / (1 - z)."""
        logs, log_z = np.zeros(1), self._log_z(log_t)
        for k in range(1, order):
            logs = _recur(logs, np.arange(1.0, k + 1), np.arange(1.0, k + 1))
        return _log_polynomial(logs, log_z - _log1mexp(log_z)) - math.log(self.theta)

    def log_frailty(self, points: Floats) -> Floats:
        """Kemp's mixture of geometric distributions."""
        return np.log(np.floor(1 - _minus_log(points[:, 1]) / _log1mexp(-self.theta * unfold(points[:, 0]))))

    def frailty_rule(self) -> tuple[Floats, Floats]:
        """The sum over V = 1, 2, ... hands over smoothly to an integral in log V, around V = 24."""
        counted, real = np.log(np.arange(1.0, 200)), np.arange(math.log(3), self.theta + 7, _STEP)
        terms = special.ndtr(4 * (math.log(24) - counted)) * np.exp(-counted)
        shares = np.hstack([[terms, terms], _trapezoid(special.ndtr(4 * (real - math.log(24))))])
        log_v = np.append(counted, real)
        return log_v, shares * np.exp(np.exp(log_v) * _log1mexp(np.array(-self.theta)))


@dataclass(frozen=True)
class Clayton(Archimedean):
    """phi(u) = (u^-theta - 1) / theta. The frailty is a gamma variable with mean 1 and variance theta.

    This copula is a vine, which does all else. Only intervals need the frailty, to have their exact likelihood.
    """

    least: float
    """The smallest probability, other than 0, that the rule must serve."""

    def log_generator(self, u: Floats) -> tuple[Floats, Floats]:
        x = _minus_log(u)
        return self.theta * x + _log1mexp(-self.theta * x) - math.log(self.theta), (1 + self.theta) * x

    def log_derivative(self, order: int, log_t: Floats) -> Floats:
        rise = np.logaddexp(0, log_t + math.log(self.theta))
        return np.log1p(self.theta * np.arange(order)).sum() - (1 / self.theta + order) * rise

    def frailty_rule(self) -> tuple[Floats, Floats]:
        """Given points, V is gamma with a shape of up to 1 / theta + dim. The nodes cover and resolve all of those."""
        spread, power = 35 * self.theta + 9 * math.sqrt(self.theta), -self.theta * math.log(self.least)
        lowest = -power - math.log1p((1 - self.dim) * math.expm1(-power)) - spread
        step = min(0.5 / math.sqrt(1 / self.theta + self.dim), 0.25)
        log_v = np.arange(lowest, math.log1p(2 * self.dim * self.theta + spread), step)
        return log_v, _trapezoid(np.exp((log_v - np.expm1(log_v)) / self.theta))


def _log_factors(copula: Archimedean, ends: Floats) -> Floats:
    """For one variable's rows of two ends, the log of the mean density between them, given each node of the frailty."""
    ends, position = distinct_rows(ends)
    spans = spans_between(*ends.T)
    middles = points_within(spans)
    narrow = spans[SIZE] <= _NARROW * tail(middles)
    logs = np.empty((len(ends), len(copula.rule[0])))
    logs[narrow] = copula.log_points(middles[narrow])
    logs[~narrow] = copula.log_intervals(*ends[~narrow].T) - np.log(spans[SIZE, ~narrow, None])
    logs[are_whole(spans)] = 0.0
    return logs[position]


def _running_logs(copula: Archimedean, low: Floats, high: Floats) -> Iterator[Floats]:
    """The log-weight of each row and node of the frailty: at first, and then after each variable."""
    logs = np.log(np.maximum(copula.rule[1][:1], 1e-300))
    yield logs
    for ends in np.stack([low.T, high.T], axis=-1):
        logs = logs + _log_factors(copula, ends)
        yield logs


def _tasks(copula: Archimedean, rows: int) -> list[slice]:
    size = _ROW_TERMS_PER_TASK // len(copula.rule[0]) + 1
    return [slice(start, start + size) for start in range(0, rows, size)]


def interval_logpdf(copula: Archimedean, data: Observations) -> Floats:
    """The log of each row's probability over the widths of its intervals."""
    spans, result = spans_between(data.low, data.high), np.zeros(data.rows)
    points = spans[SIZE] == 0
    closed, counts = (points | are_whole(spans)).all(axis=1), points.sum(axis=1)
    for count in np.unique(counts[closed & (counts > 1)]):  # leaving out a variable keeps the family
        rows = closed & (counts == count)
        result[rows] = copula.log_density(data.low[rows][points[rows]].reshape(-1, count))
    if not closed.all():
        result[~closed] = _by_quadrature(copula, np.hstack([data.low, data.high])[~closed])
    return result


def _by_quadrature(copula: Archimedean, boxes: Floats) -> Floats:
    boxes, position = distinct_rows(boxes)

    def task(rows: slice) -> Floats:
        for logs in _running_logs(copula, *np.split(boxes[rows], 2, axis=1)):
            last = logs
        return special.logsumexp(last, axis=1)

    return np.concatenate(each(task, _tasks(copula, len(boxes)), None))[position]


def interval_rosenblatt(copula: Archimedean, data: Observations, rng: Seed) -> Floats:
    """For each variable, a uniform draw inside its interval of conditional probability given those before it."""
    result = random_positions(data.low.shape, rng)

    def task(rows: slice) -> None:
        low, high = data.low[rows], data.high[rows]
        for j, logs in zip(range(data.dim), _running_logs(copula, low, high), strict=False):
            posterior, origin = special.softmax(logs, axis=1), np.full(len(low), ZERO)
            a, b = ((posterior * np.exp(copula.log_intervals(origin, end[:, j]))).sum(axis=1) for end in (low, high))
            result[rows, j] = a + result[rows, j] * (b - a)

    each(task, _tasks(copula, data.rows), None)
    return inside(result)


def frailty_draws(engine: Archimedean, condition: Condition, n: int, rng: np.random.Generator) -> Draws:
    """Draw the frailty V from the nodes of its quadrature rule, weighted by the condition, and then the variables.

    Given V, each V phi(U) is an independent standard exponential, cut off at the ends of its interval.
    """
    (log_v, rules), points = engine.frailty_rule(), condition.is_point
    (log_far, _), (log_near, log_slope) = (engine.log_generator(end) for end in condition)
    far, near = (np.exp(np.minimum(end + log_v[:, None], _LARGEST_LOG)) for end in (log_far, log_near))
    share = np.where(is_zero(condition.low), 1.0, -np.expm1(np.minimum(near - far, -TINY)))
    logs = np.where(points, log_slope + log_v[:, None], np.log(share)) - near
    with np.errstate(divide="ignore"):
        weighted = logs.sum(axis=1) + np.log(rules / rules.sum(axis=1, keepdims=True))
    fine, coarse = special.logsumexp(weighted, axis=1)
    chances = special.softmax(weighted[0])
    if len(log_v) > 1 and not (abs(fine - coarse) < 0.05 and chances[-1] < 1e-4):
        raise ValueError("given lies too far in the tails of this standard copula for a conditional sample")
    nodes = rng.choice(len(log_v), n, p=chances)
    excess = -np.log1p(-uniforms(n, engine.dim, rng) * share[nodes])
    u = engine.inverse(np.log(near[nodes] + excess) - log_v[nodes, None])
    return Draws(np.where(points, condition.low, u), float(fine), float(n), True)
