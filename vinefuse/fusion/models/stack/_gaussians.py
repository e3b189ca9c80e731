"""Mixtures of Gaussian copulas: normal mixtures on the sensors' normal scores.

Mixtures of several sizes lie side by side along the last axis of each array, so that one loop serves them all. A
symmetric or triangular matrix is packed: its lower triangle is stored row by row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics.arrays import Floats, Integers, frozen
from ...._numerics.compiler.cache import compiled
from ...._numerics.threads import checkpoint
from ._member import Examples, Source
from ._scale import Reports, Scale

_SIZES = (1, 1, 2, 4, 8, 16, 32)
_MAX_ENTRIES = 25_000  # of all covariance matrices of a hypothesis
_MAX_ROWS = 6000
_ROUNDS = 10
_KEPT_CORRELATION = 0.9  # in the prior, so that few rows cannot make it singular
_LEAST_VARIANCE = 1e-3
_FREEDOM = 20.0
_NEGLIGIBLE = 0.02


@compiled
def _factor(covariances: Floats, sensors: Integers) -> tuple[Floats, Floats]:
    """Cholesky factors for some of the sensors, with their diagonals inverted, and their log-determinants."""
    size, count = len(sensors), covariances.shape[1]
    factors, logs, rest = np.empty((size * (size + 1) // 2, count)), np.zeros(count), np.empty(count)
    product = np.ones(count)
    for a in range(size):
        row = a * (a + 1) // 2
        for b in range(a + 1):
            other, entry = b * (b + 1) // 2, sensors[a] * (sensors[a] + 1) // 2 + sensors[b]
            for k in range(count):
                rest[k] = covariances[entry, k]
            for c in range(b):
                for k in range(count):
                    rest[k] -= factors[row + c, k] * factors[other + c, k]
            if b < a:
                for k in range(count):
                    factors[row + b, k] = rest[k] * factors[other + b, k]
        for k in range(count):
            factors[row + a, k] = 1 / math.sqrt(max(rest[k], _LEAST_VARIANCE / 2))
            product[k] *= factors[row + a, k]
        if a % 64 == 63 or a == size - 1:
            for k in range(count):
                logs[k], product[k] = logs[k] - math.log(product[k]), 1.0
    return factors, logs


@compiled
def _distances(
    z: Floats, sensors: Integers, means: Floats, factors: Floats, residuals: Floats, squares: Floats
) -> None:
    """Writes a row's whitened residuals and its squared Mahalanobis distances. The last residual is scratch."""
    count, rest = len(squares), residuals[-1]
    for k in range(count):
        squares[k] = 0.0
    for a in range(len(sensors)):
        row, score, mean = a * (a + 1) // 2, z[sensors[a]], means[sensors[a]]
        for k in range(count):
            rest[k] = score - mean[k]
        for b in range(0, a - 3, 4):
            for k in range(count):
                first = factors[row + b, k] * residuals[b, k] + factors[row + b + 1, k] * residuals[b + 1, k]
                second = factors[row + b + 2, k] * residuals[b + 2, k] + factors[row + b + 3, k] * residuals[b + 3, k]
                rest[k] -= first + second
        for b in range(a - a % 4, a):
            for k in range(count):
                rest[k] -= factors[row + b, k] * residuals[b, k]
        for k in range(count):
            residual = rest[k] * factors[row + a, k]
            residuals[a, k] = residual
            squares[k] += residual * residual


@compiled
def _normalize(logs: Floats) -> float:
    """Turns logarithms into shares of their sum, and returns the logarithm of that sum."""
    top, total = -np.inf, 0.0
    for k in range(len(logs)):
        top = max(top, logs[k])
    for k in range(len(logs)):
        logs[k] = math.exp(logs[k] - top) if logs[k] > top - 12 else 0.0
        total += logs[k]
    for k in range(len(logs)):
        logs[k] /= total
    return top + math.log(total)


@compiled
def _log_densities(
    z: Floats, log_weights: Floats, means: Floats, covariances: Floats, ends: Integers, freedom: float
) -> Floats:
    """Of each row under each mixture, but for a constant. Neighbouring rows with the same losses share their work."""
    result, count = np.empty((len(z), len(ends) - 1)), len(log_weights)
    residuals, logs = np.empty((z.shape[1] + 1, count)), np.empty(count)
    seen = np.empty(z.shape[1], np.int64)
    sensors, factors, determinants = seen, residuals, logs  # until the first row sets them
    for i in range(len(z)):
        changed = i == 0
        for j in range(z.shape[1]):
            changed |= math.isnan(z[i, j]) != math.isnan(z[max(i - 1, 0), j])
        if changed:
            size = 0
            for j in range(z.shape[1]):
                seen[size], size = j, size + (not math.isnan(z[i, j]))
            sensors = seen[:size]
            factors, determinants = _factor(covariances, sensors)
        _distances(z[i], sensors, means, factors, residuals, logs)
        for k in range(count):
            logs[k] = log_weights[k] - determinants[k] - (freedom + len(sensors)) / 2 * math.log(1 + logs[k] / freedom)
        for mixture in range(len(ends) - 1):
            result[i, mixture] = _normalize(logs[ends[mixture] : ends[mixture + 1]])
    return result


@compiled
def _redraw(z: Floats, noise: Floats, factor: Floats, residual: Floats) -> None:
    """A Gibbs sweep through a row's lost scores, within one component. `noise` is normal there, and NaN elsewhere."""
    column = np.empty(len(z))
    for j in range(len(z)):
        if not math.isnan(noise[j]):
            precision, pull = 0.0, 0.0
            for a in range(j, len(z)):
                row, rest = a * (a + 1) // 2, 1.0 if a == j else 0.0
                for b in range(j, a):
                    rest -= factor[row + b] * column[b]
                column[a] = rest * factor[row + a]
                precision, pull = precision + column[a] ** 2, pull + column[a] * residual[a]
            step = noise[j] / math.sqrt(precision) - pull / precision
            z[j] += step
            for a in range(j, len(z)):
                residual[a] += step * column[a]


@compiled
def _expect(
    z: Floats,
    spreads: Floats,
    counts: Floats,
    noise: Floats,
    log_weights: Floats,
    means: Floats,
    covariances: Floats,
    ends: Integers,
) -> Floats:
    """For each component, the packed sums of products of (scores, 1) over its share of the rows.

    The largest mixture draws the lost scores anew, in the component that the last column of `noise` picks.
    """
    size, count = z.shape[1], len(log_weights)
    sensors, products = np.arange(size), np.empty((size + 1) * (size + 2) // 2)
    sums, residuals, shares = np.zeros((count, len(products))), np.empty((size + 1, count)), np.empty(count)
    factors, determinants = _factor(covariances, sensors)
    for i in range(len(z)):
        _distances(z[i], sensors, means, factors, residuals, shares)
        for k in range(count):
            shares[k] = log_weights[k] - determinants[k] - shares[k] / 2
        for mixture in range(len(ends) - 1):
            _normalize(shares[ends[mixture] : ends[mixture + 1]])
        if len(noise):
            picked, left = ends[-2], noise[i, size] - shares[ends[-2]]
            while left > 0 and picked < count - 1:
                picked += 1
                left -= shares[picked]
            _redraw(z[i], noise[i], factors[:, picked], residuals[:, picked])
        for a in range(size):
            row = a * (a + 1) // 2
            for b in range(a + 1):
                products[row + b] = z[i, a] * z[i, b]
            products[row + a] += spreads[i, a]
            products[a - size - 1] = z[i, a]
        products[-1] = 1.0
        for k in range(count):
            if shares[k] > _NEGLIGIBLE:
                share, total = shares[k] * counts[i], sums[k]
                for entry in range(len(products)):
                    total[entry] += share * products[entry]
    return sums


@dataclass(frozen=True, eq=False)
class GaussianMixtures(Source, kind="GaussianMixtures"):
    """The first axis of the arrays is the hypothesis.

    The first mixture is one component whose covariance both hypotheses share, with its correlations shrunk. Rows are
    scored with Student's tails, so that a row far from all components is no overwhelming evidence for the least
    distant one.
    """

    sizes: tuple[int, ...]
    log_weights: Floats
    means: Floats
    covariances: Floats
    freedom: float

    name = "Gaussian mixtures"

    def __post_init__(self) -> None:
        arrays, count = (self.log_weights, self.means, self.covariances), sum(self.sizes)
        sensors = self.means.size // max(2 * count, 1)
        shapes = [(2, count), (2, sensors, count), (2, sensors * (sensors + 1) // 2, count)]
        finite = all(np.isfinite(x).all() for x in (*arrays, self.freedom))
        if [x.shape for x in arrays] != shapes or not finite or min(self.sizes) < 1 or self.freedom <= 0:
            raise ValueError("each Gaussian component needs a finite weight, mean and covariance")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> GaussianMixtures:
        sensors, rows = len(examples.scales), examples.size
        most = min(rows / (2 * sensors + 5), _MAX_ENTRIES / sensors / (sensors + 1))
        sizes = tuple(size for size in _SIZES if size <= max(most, 1))
        parts = [_fit_mixtures(*examples.under(k, _MAX_ROWS, rng), examples.scales, sizes, rng) for k in (0, 1)]
        log_weights, means, covariances = map(np.array, zip(*parts, strict=True))
        kept = np.where(np.equal(*np.tril_indices(sensors)), 1, rows / (rows + sensors))
        covariances[..., 0] = covariances[..., 0].mean(axis=0) * kept
        log_weights, means, covariances = (frozen(x, np.float32) for x in (log_weights, means, covariances))
        return cls(sizes, log_weights, means, covariances, _FREEDOM)

    def suits(self, scales: Sequence[Scale]) -> bool:
        return self.means.shape[1] == len(scales)

    @cached_property
    def _parameters(self) -> list[list[Floats]]:
        return [[x[k].astype(float) for x in (self.log_weights, self.means, self.covariances)] for k in (0, 1)]

    def log_densities(self, reports: Reports) -> list[Floats]:
        order, ends = np.lexsort(np.packbits(reports.codes < 0, axis=1).T), np.cumsum([0, *self.sizes])
        z, back = reports.scores[order], np.argsort(order)
        return [_log_densities(z, *part, ends, self.freedom)[back] for part in self._parameters]

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        log_weights, means, covariances = self._parameters[hypothesis]
        factors, _ = _factor(covariances, np.arange(len(scales)))
        components, noise = self._draw_components(np.exp(log_weights), n, rng), rng.standard_normal((len(scales), n))
        rows = np.empty((n, len(scales)))
        for a, scale in enumerate(scales):
            line = factors[a * (a + 1) // 2 :][: a + 1, components]
            rows[:, a] = scale.reports_at(
                means[a, components] + (line[:a] * noise[:a]).sum(axis=0) + noise[a] / line[a]
            )
        return rows


def _fit_mixtures(
    reports: Reports, counts: Floats, scales: Sequence[Scale], sizes: Sequence[int], rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The EM algorithm, from components around random rows. Each covariance is drawn towards its mixture's mean one."""
    lost, sensors = reports.codes < 0, len(scales)
    z, ends, (a, b) = np.where(lost, 0.0, reports.scores), np.cumsum([0, *sizes]), np.tril_indices(sensors)
    spreads = np.column_stack([np.append(s.spreads, 0)[x] for s, x in zip(scales, reports.codes.T, strict=True)])
    seen = np.einsum("n,nj->j", counts, ~lost) + 1
    centre = np.einsum("n,nj->j", counts, z) / seen
    z = np.where(lost, centre, z)
    variances = (np.einsum("n,nj->j", counts, (z - centre) ** 2 + spreads) + 1) / seen
    diagonal, size_of = (a == b)[:, None], np.repeat(sizes, sizes)
    log_weights, covariances = -np.log(size_of), diagonal * variances[a, None] / np.sqrt(size_of)
    means = np.ascontiguousarray(z[rng.choice(len(z), ends[-1], p=counts / counts.sum())].T)
    means[:, size_of == 1] = centre[:, None]
    prior_rows = sensors / 2 + 1
    for _ in range(_ROUNDS if sizes[-1] > 1 or lost.any() else 1):
        checkpoint()
        noise = np.empty((0, 0))
        if lost.any():
            noise = np.column_stack([np.where(lost, rng.standard_normal(z.shape), np.nan), rng.random(len(z))])
        sums = _expect(z, spreads, counts, noise, log_weights, means, covariances, ends).T
        rows = sums[-1] + 1e-6
        means = np.ascontiguousarray((sums[len(a) : -1] + 1e-6 * centre[:, None]) / rows)
        scatter = sums[: len(a)] - rows * means[a] * means[b] + 1e-6 * (centre[a] * centre[b])[:, None]
        within = np.repeat(np.add.reduceat(scatter, ends[:-1], axis=1), sizes, axis=1) / counts.sum()
        prior = np.where(diagonal, within + 1 / counts.sum(), _KEPT_CORRELATION * within)
        covariances = np.ascontiguousarray(
            (scatter + prior_rows * prior) / (rows + prior_rows) + _LEAST_VARIANCE * diagonal
        )
        log_weights = np.log((rows + 1) / (counts.sum() + size_of))
    return log_weights, means, covariances
