"""Where to draw each variable of a box, given those before it, so that the later ones can still reach their intervals.

The normal scores x of the variables are taken to be `slopes` times the scores z of the uniforms that they are drawn
from, plus noise. Expectation propagation (Minka 2001) replaces each interval by a Gaussian factor in x. Integrating
the later z out of these factors leaves a normal proposal for each z, whose mean is linear in the earlier ones.
"""

from __future__ import annotations

import math

import numpy as np

from ..._numerics.arrays import Floats
from ..._numerics.compiler.cache import compiled

CHUNK = 8
"""A plan has a row for each variable: its scale, its intercept, and its slopes, padded to a multiple of this."""
SCALE, INTERCEPT, SLOPES = range(3)

_SWEEPS = 3
_ROOT_HALF, _PEAK = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)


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
