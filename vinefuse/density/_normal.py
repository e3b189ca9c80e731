"""Mixtures of normal distributions, and their fit by expectation and maximisation.

Several mixtures lie side by side along the last axis of each array, so that one loop serves them all. A symmetric or
triangular matrix is packed: its lower triangle is stored row by row. Rows are scores, whose variances are about 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Integers
from .._numerics.compiler.cache import compiled
from .._numerics.threads import checkpoint

_KEPT_CORRELATION = 0.9  # in the prior, so that few rows cannot make it singular
_LEAST_VARIANCE = 1e-3  # it keeps a component from collapsing onto tied rows
_NEGLIGIBLE = 0.02  # a smaller share of a row is left out of a component's sums, which saves most of the work
_NORMAL_FREEDOM = 1e8  # Student's t is then normal to about eight digits, and as many are left after rounding


@compiled
def _factor(covariances: Floats, variables: Integers) -> tuple[Floats, Floats]:
    """Cholesky factors for some of the variables, with their diagonals inverted, and their log-determinants."""
    size, count = len(variables), covariances.shape[1]
    factors, logs, rest = np.empty((size * (size + 1) // 2, count)), np.zeros(count), np.empty(count)
    product = np.ones(count)
    for a in range(size):
        row = a * (a + 1) // 2
        for b in range(a + 1):
            other, entry = b * (b + 1) // 2, variables[a] * (variables[a] + 1) // 2 + variables[b]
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
    z: Floats, variables: Integers, means: Floats, factors: Floats, residuals: Floats, squares: Floats
) -> None:
    """Writes a row's whitened residuals and its squared Mahalanobis distances. The last residual is scratch."""
    count, rest = len(squares), residuals[-1]
    for k in range(count):
        squares[k] = 0.0
    for a in range(len(variables)):
        row, score, mean = a * (a + 1) // 2, z[variables[a]], means[variables[a]]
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
    variables, factors, determinants = seen, residuals, logs  # until the first row sets them
    for i in range(len(z)):
        changed = i == 0
        for j in range(z.shape[1]):
            changed |= math.isnan(z[i, j]) != math.isnan(z[max(i - 1, 0), j])
        if changed:
            size = 0
            for j in range(z.shape[1]):
                seen[size], size = j, size + (not math.isnan(z[i, j]))
            variables = seen[:size]
            factors, determinants = _factor(covariances, variables)
        _distances(z[i], variables, means, factors, residuals, logs)
        for k in range(count):
            logs[k] = (
                log_weights[k] - determinants[k] - (freedom + len(variables)) / 2 * math.log(1 + logs[k] / freedom)
            )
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
) -> tuple[Floats, Floats]:
    """For each component, the packed sums of products of (scores, 1) over its share of the rows. Then each mixture's
    log-likelihood, but for a constant.

    The largest mixture draws the lost scores anew, in the component that the last column of `noise` picks.
    """
    size, count = z.shape[1], len(log_weights)
    variables, products = np.arange(size), np.empty((size + 1) * (size + 2) // 2)
    sums, residuals, shares = np.zeros((count, len(products))), np.empty((size + 1, count)), np.empty(count)
    (factors, determinants), logliks = _factor(covariances, variables), np.zeros(len(ends) - 1)
    for i in range(len(z)):
        _distances(z[i], variables, means, factors, residuals, shares)
        for k in range(count):
            shares[k] = log_weights[k] - determinants[k] - shares[k] / 2
        for mixture in range(len(ends) - 1):
            logliks[mixture] += counts[i] * _normalize(shares[ends[mixture] : ends[mixture + 1]])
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
    return sums, logliks


class NormalMixtures(NamedTuple):
    """The last axis of each array runs through the components of the first mixture, then of the second, and so on."""

    sizes: Sequence[int]
    log_weights: Floats
    means: Floats
    covariances: Floats

    @property
    def ends(self) -> Integers:
        """Where each mixture starts, and where the last one ends."""
        return np.cumsum([0, *self.sizes])

    def single(self, mixture: int) -> NormalMixtures:
        own = slice(*self.ends[mixture : mixture + 2])
        arrays = self.log_weights, self.means, self.covariances
        return NormalMixtures([self.sizes[mixture]], *(x[..., own].copy() for x in arrays))

    def log_densities(self, z: Floats, freedom: float) -> Floats:
        """Shape (rows, mixtures), but for a constant, with Student's tails. A NaN is integrated out."""
        return _log_densities(z, self.log_weights, self.means, self.covariances, self.ends, freedom)

    def log_joint(self, z: Floats) -> Floats:
        """Shape (components, rows): the log of each one's weight times its normal density, but for a constant."""
        return self._replace(sizes=[1] * len(self.log_weights)).log_densities(z, _NORMAL_FREEDOM).T

    def draw(self, components: Integers, rng: np.random.Generator) -> Floats:
        """A row from each of these components."""
        dim = len(self.means)
        factors, _ = _factor(self.covariances, np.arange(dim))
        noise, z = rng.standard_normal((dim, len(components))), self.means[:, components]
        for a in range(dim):
            line = factors[a * (a + 1) // 2 :][: a + 1, components]
            z[a] = z[a] + (line[:a] * noise[:a]).sum(axis=0) + noise[a] / line[a]
        return z.T


class NormalEM:
    """Improves mixtures on weighted rows. A lost score is NaN, and is drawn anew at each step."""

    def __init__(self, z: Floats, counts: Floats, spreads: Floats, prior_rows: float) -> None:
        """`spreads` holds the variance that each score hides, as a tied one does.

        `prior_rows` imaginary rows in every component draw its covariance towards its mixture's mean one.
        """
        self.counts, self.spreads, self.prior_rows, self.lost = counts, spreads, prior_rows, np.isnan(z)
        seen = np.einsum("n,nj->j", counts, ~self.lost) + 1
        self.centre = np.einsum("n,nj->j", counts, np.where(self.lost, 0.0, z)) / seen
        self.z = np.where(self.lost, self.centre, z)
        self.variances = (np.einsum("n,nj->j", counts, (self.z - self.centre) ** 2 + spreads) + 1) / seen
        self.packing = np.tril_indices(z.shape[1])

    def around(self, rows: Integers, sizes: Sequence[int], *, narrow: bool = False) -> NormalMixtures:
        """Mixtures to start from, with a component around each of these rows. A single one lies at the centre.

        If they are `narrow`, the first step gives each row to the nearest, as k-means does.
        """
        (a, b), size_of = self.packing, np.repeat(sizes, sizes)
        means = np.ascontiguousarray(self.z[rows].T)
        means[:, size_of == 1] = self.centre[:, None]
        variances = (
            np.full((len(a), len(rows)), _LEAST_VARIANCE) if narrow else self.variances[a, None] / np.sqrt(size_of)
        )
        return NormalMixtures(sizes, -np.log(size_of), means, (a == b)[:, None] * variances)

    def step(self, mixtures: NormalMixtures, rng: np.random.Generator) -> tuple[NormalMixtures, Floats]:
        """Better mixtures, and the mean log-likelihood of each of those given, but for a constant."""
        checkpoint()
        (a, b), z, centre, total = self.packing, self.z, self.centre, self.counts.sum()
        (sizes, *parameters), ends, noise = mixtures, mixtures.ends, np.empty((0, 0))
        if self.lost.any():
            noise = np.column_stack([np.where(self.lost, rng.standard_normal(z.shape), np.nan), rng.random(len(z))])
        sums, logliks = _expect(z, self.spreads, self.counts, noise, *parameters, ends)
        products, first_moments, rows = sums.T[: len(a)], sums.T[len(a) : -1], sums[:, -1] + 1e-6
        means = np.ascontiguousarray((first_moments + 1e-6 * centre[:, None]) / rows)  # an empty one is at the centre
        scatter = products - rows * means[a] * means[b] + 1e-6 * (centre[a] * centre[b])[:, None]
        within = np.repeat(np.add.reduceat(scatter, ends[:-1], axis=1), sizes, axis=1) / total
        diagonal, prior_rows = (a == b)[:, None], self.prior_rows
        prior = np.where(diagonal, within + 1 / total, _KEPT_CORRELATION * within)
        covariances = (scatter + prior_rows * prior) / (rows + prior_rows) + _LEAST_VARIANCE * diagonal
        log_weights = np.log((rows + 1) / (total + np.repeat(sizes, sizes)))
        return NormalMixtures(sizes, log_weights, means, np.ascontiguousarray(covariances)), logliks / total
