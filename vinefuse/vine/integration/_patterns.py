"""The log-probability of boxes of many variables, from a few points that look ahead.

Each variable in turn is drawn inside its interval, as for any box. But its normal score comes from a proposal that
knows where the later intervals lie, so the weights are far more even, and the edges are looked up in tables.

For that plan, the normal scores x of the variables are taken to be `slopes` times the scores z of the uniforms that
they are drawn from, plus noise. Expectation propagation (Minka 2001) replaces each interval by a Gaussian factor in x.
Integrating the later z out of these factors leaves a normal proposal for each z, whose mean is linear in the earlier
ones.

Tail dependence can defeat this Gaussian model. So some points are drawn plainly, and a box on which they do well is
done again with many of them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from ..._numerics.arrays import Booleans, Floats
from ..._numerics.compiler.cache import compiled
from ..._numerics.compiler.jets import where
from ..._numerics.compiler.kernels import Kernel
from ..._numerics.compiler.lanes import Lanes, Real, broadcast_from, lift, shortcut
from ..._numerics.compiler.programs import Program
from ..._numerics.folded import TINY, is_one, is_zero, to_normal_score, unfold
from ..._numerics.special.elementary import log, maximum, minimum
from ..._numerics.special.probability import Prob
from ..._numerics.threads import each
from ...joint.integration._boxes import fixed_points
from ...pair.parametric._kernels import END, bounded_score
from .._sweep import Stage
from ._tabulated import ScoreSweep, Tables

CHUNK = 8
"""A plan has a row for each variable: its scale, its intercept, and its slopes, padded to a multiple of this."""
SCALE, INTERCEPT, SLOPES = range(3)

_SWEEPS = 3
_ROOT_HALF, _PEAK = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)

_FIRST_TRY, _SECOND_TRY = (48, 16), (64, 256)
"""Planned and plain points. They fill whole vectors, so that all lanes of a vector share their box."""
_MANY = 24  # with fewer variables, plain points spread so evenly that a first try would lose accuracy
_DOUBT = 0.4  # the share of the mass that the plain points may explain
_EVEN = 3.0  # a relative variance of weights that a few points can still measure
_ENTRIES_PER_TASK = 2**16


def plan_width(dim: int) -> int:
    return SLOPES + dim + -dim % CHUNK


@compiled
def _truncated_moments(low: float, high: float) -> tuple[float, float]:
    """The mean and variance of a standard normal variable between two ends."""
    sign = -1.0 if low + high < 0 else 1.0
    near, far = (-high, -low) if sign < 0 else (low, high)
    mass = 0.5 * (math.erfc(near * _ROOT_HALF) - math.erfc(far * _ROOT_HALF))
    if mass < 1e-250 or far - near < 1e-4:
        return sign * near, 1e-3
    a, b = _PEAK * math.exp(-0.5 * near * near) / mass, _PEAK * math.exp(-0.5 * far * far) / mass
    return sign * (a - b), min(max(1 + near * a - far * b - (a - b) ** 2, 1e-3), 1.0)


@compiled
def _propagate(prior: Floats, noise: Floats, box: Floats, precisions: Floats, shifts: Floats) -> None:
    """Find the factors exp(shift x - precision x^2 / 2), which start at 1. `prior` is the covariance without noise."""
    dim = len(noise)
    covariance, mean, column = prior.copy(), np.zeros(dim), np.empty(dim)
    for sweep in range(_SWEEPS):
        for k in range(dim):
            variance = 1 / (1 / covariance[k, k] - precisions[k])  # without this variable's own factor
            centre = variance * (mean[k] / covariance[k, k] - shifts[k])
            spread = math.sqrt(variance + noise[k])
            moved, left = _truncated_moments((box[k] - centre) / spread, (box[dim + k] - centre) / spread)
            narrowed = variance - (variance / spread) ** 2 * (1 - left)
            precision = 1 / narrowed - 1 / variance
            shift = (centre + variance / spread * moved) / narrowed - centre / variance
            if not (precision >= 0 and math.isfinite(precision + shift)):
                continue
            gain = 1 / (1 + (precision - precisions[k]) * covariance[k, k])
            pull, tightening = shift - shifts[k] - (precision - precisions[k]) * mean[k], precision - precisions[k]
            precisions[k], shifts[k] = precision, shift
            for i in range(dim):
                column[i] = covariance[k, i]
                mean[i] += gain * pull * column[i]
            for i in range(k + 1 if sweep == _SWEEPS - 1 else 0, dim):
                row, factor = covariance[i], gain * tightening * column[i]
                for j in range(dim):
                    row[j] -= factor * column[j]


@compiled
def fill_plans(slopes: Floats, prior: Floats, noise: Floats, boxes: Floats, plans: Floats) -> None:
    """Write each box's plan over zeros. A box is the normal scores of its lower ends, then of its upper ends."""
    dim = len(noise)
    for box in range(len(boxes)):
        precisions, shifts = np.zeros(dim), np.zeros(dim)
        _propagate(prior, noise, boxes[box], precisions, shifts)
        # The log of the later variables' factors is linear . z - z . quadratic z / 2.
        quadratic, linear = np.zeros((dim, dim)), np.zeros(dim)
        for k in range(dim - 1, -1, -1):
            plan, own, loadings, variance = plans[box, k], quadratic[k], slopes[k], 1 / (1 + quadratic[k, k])
            plan[SCALE], plan[INTERCEPT] = variance**0.25, variance * linear[k]  # wider, since the model is rough
            for i in range(k):
                plan[SLOPES + i] = -variance * own[i]
            # The draw honours this variable's own interval exactly, so its factor only counts for those before it.
            for i in range(k + 1):
                row, factor = quadratic[i], precisions[k] * loadings[i]
                linear[i] += shifts[k] * loadings[i]
                for j in range(k + 1):
                    row[j] += factor * loadings[j]
            for i in range(k):
                row, factor = quadratic[i], own[i] / (1 + own[k])
                linear[i] -= factor * linear[k]
                for j in range(k):
                    row[j] -= factor * own[j]


def _add_slopes(*arguments: Lanes) -> list[Lanes]:
    plan, total, *earlier, place = arguments
    for z, slope in zip(earlier, broadcast_from(plan + 8.0 * place, CHUNK), strict=True):
        total = total + slope * z
    return [total]


def _between(low: Lanes, high: Lanes, mean: Real, scale: Real, t: Lanes) -> tuple[Lanes, Prob]:
    """The mass of a normal distribution between two ends, and its distribution function at the share t of that."""

    def probability(end: Lanes) -> Prob:
        z = (end - mean) / scale
        return Prob.from_tail(shortcut(abs(end) > 0.5 * END, lift(0.0), lambda: Prob.from_score(z).tail), z > 0.0)

    a, b = probability(low), probability(high)
    mass = maximum(where(a.p > 0.5, a.q - b.q, b.p - a.p), TINY)
    return mass, Prob(a.p + t * mass, b.q + (1.0 - t) * mass)


def _draw(*arguments: Lanes) -> list[Lanes]:
    """A score between two ends, by the plan or plainly, and the log-weights that the point has under either way."""
    plan, mean, low, high, t, follows, planned_weight, plain_weight, place = arguments
    own, planned = broadcast_from(plan + 8.0 * place, SLOPES), follows > 0.5
    scale, mean = own[SCALE], mean + own[INTERCEPT]
    (mass, level), (plain_mass, plain) = _between(low, high, mean, scale, t), _between(low, high, 0.0, 1.0, t)
    z = Prob(where(planned, level.p, plain.p), where(planned, level.q, plain.q)).score
    z = bounded_score(minimum(maximum(where(planned, mean + scale * z, z), low), high))
    standard = (z - mean) / scale
    return [
        z,
        planned_weight + log(mass * scale) + 0.5 * (standard - z) * (standard + z),
        plain_weight + log(plain_mass),
    ]


@cache
def _points(dim: int, planned: int, plain: int) -> Floats:
    """A row for each point: its positions, and whether it follows the plan."""
    positions = unfold(np.vstack([fixed_points(dim, 256)[:count] for count in (planned, plain)]))
    return np.column_stack([positions, np.arange(len(positions)) < planned])


_ADD_SLOPES = Kernel("add_slopes", _add_slopes, inputs=2 + CHUNK, parameters=1)
_DRAW = Kernel("planned_draw", _draw, inputs=8, outputs=3, parameters=1)


class PatternIntegrator:
    """The result for a box depends on no other box."""

    def __init__(self, stages: Sequence[Stage], tolerance: float) -> None:
        """`tolerance` is that of the tables."""
        self._stages, self._order = stages, [stage.variable for stage in stages]
        self._tables, dim = Tables(stages, tolerance), len(stages)
        self._program = self._box_program()
        z = np.random.default_rng(0).standard_normal((4096 + 8 * dim, dim))
        x = self._sampling_program()(z, workers=None)
        basis, triangle = np.linalg.qr(z)  # each variable is regressed on its own and the earlier scores
        self._slopes = np.ascontiguousarray(np.linalg.solve(triangle, np.triu(basis.T @ x)).T)
        self._prior, self._noise = self._slopes @ self._slopes.T, (x - z @ self._slopes.T).var(axis=0) + 1e-4

    def _sampling_program(self) -> Program:
        sweep = ScoreSweep(self._tables)
        draws = zip(self._stages, sweep.tape.inputs(len(self._stages)), strict=True)
        return sweep.tape.program([sweep.score(sweep.draw(stage, sweep.folded(z))) for stage, z in draws])

    def _box_program(self) -> Program:
        """Rows are the scores of a box's ends in the vine's order, and the address of its plan."""
        sweep, dim = ScoreSweep(self._tables), len(self._stages)
        tape, zero, width = sweep.tape, sweep.tape.constant(0.0), plan_width(dim)
        low, high, (plan,), positions = tape.inputs(dim), tape.inputs(dim), tape.inputs(1), tape.inputs(dim)
        (follows,), weights, scores = tape.inputs(1), [zero, zero], [zero] * (width - SLOPES)
        for k, stage in enumerate(self._stages):
            mean = zero
            for j in range(0, k, CHUNK):
                (mean,) = tape.call(_ADD_SLOPES, [plan, mean, *scores[j : j + CHUNK]], [k * width + SLOPES + j])
            ends = [sweep.score(sweep.condition(stage, sweep.folded(end[k]))) for end in (low, high)]
            scores[k], *weights = tape.call(_DRAW, [plan, mean, *ends, positions[k], follows, *weights], [k * width])
            sweep.draw(stage, sweep.folded(scores[k]))
        return tape.program(weights)

    def _estimate(self, rows: Floats, planned: int, plain: int) -> tuple[Floats, Booleans]:
        """Each box's log-probability, and whether more plain points promise a better one.

        The points are weighed as draws from the mixture of both ways.
        """
        points = _points(len(self._stages), planned, plain)
        weights = self._program(rows, points).reshape(len(rows), len(points), 2)
        first, second = np.log([planned, plain])[:, None, None] - weights.transpose(2, 0, 1)
        logs = -np.logaddexp(first, second)
        total = special.logsumexp(logs, axis=1)
        shares, alone = np.exp(logs - total[:, None]), special.softmax(weights[:, planned:, 1], axis=1)
        explained = (shares * np.exp(second + logs)).sum(axis=1)
        variance, spread = (shares**2).sum(axis=1) - 1 / len(points), (alone**2).sum(axis=1) * plain - 1
        even = (spread < _EVEN) & (3 * spread / _SECOND_TRY[1] < variance) & (explained > _DOUBT / 2)
        return total, even | (explained > _DOUBT)

    def __call__(self, boxes: Floats) -> Floats:
        dim = len(self._order)
        ends = boxes[:, np.r_[self._order, np.add(self._order, dim)]]
        scores = np.where(is_zero(ends), -END, np.where(is_one(ends), END, to_normal_score(ends)))
        size = _ENTRIES_PER_TASK // dim**2 + 1

        def task(start: int) -> Floats:
            part = np.ascontiguousarray(scores[start : start + size])
            plans = np.zeros((len(part), dim, plan_width(dim)))
            fill_plans(self._slopes, self._prior, self._noise, part, plans)
            rows = np.column_stack([part, plans.ctypes.data + plans.strides[0] * np.arange(len(part))])
            logs, doubtful = self._estimate(rows, *(_FIRST_TRY if dim >= _MANY else _SECOND_TRY))
            if dim >= _MANY and doubtful.any():
                logs[doubtful] = self._estimate(rows[doubtful], *_SECOND_TRY)[0]
            return logs

        return np.concatenate(each(task, range(0, len(boxes), size), None))
