"""Ranks for readings with atoms, which keep the dependence between columns.

Equal readings must be spread over their interval of ranks. Done independently in each column, that hides
much of the dependence. So they are ordered by latent normal scores, drawn inside their intervals by a Gibbs
sampler, under the correlations that explain the readings as they are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.intervals import rank_intervals
from .._numerics.arrays import Floats, Integers
from .._numerics.correlation import definite
from .._numerics.folded import ONE, fold
from .._numerics.ranks import uniform_ranks
from .._numerics.threads import checkpoint
from ._support import tally

ATOM = 0.02
"""If equal readings have more than this share of the rows, their column's ties are intervals of ranks."""

_SWEEPS = 30
_TERMS = 300
_CORRELATIONS = np.sin(np.linspace(-1.55, 1.55, 401))


class _Steps(NamedTuple):
    """A column as a step function of a standard normal variable."""

    cuts: Floats
    step: Integers
    """For each row."""

    def means(self) -> Floats:
        """Of the normal variable on each step."""
        return -np.diff(_normal_density(self.cuts)) / np.diff(special.ndtr(self.cuts))

    def hermite(self) -> Floats:
        """The coefficients of the means, as a function, in the orthonormal Hermite polynomials from degree 1."""
        x, jumps, result = self.cuts[1:-1], np.diff(self.means()), np.empty(_TERMS)
        before, term = 0 * x, jumps * _normal_density(x)
        for k in range(1, _TERMS + 1):
            result[k - 1] = term.sum() / k**0.5
            before, term = term, (x * term - (k - 1) ** 0.5 * before) / k**0.5
        return result


def _normal_density(x: Floats) -> Floats:
    return np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi)


def spread_ranks(x: Floats) -> Floats:
    """Each column's ranks / (n + 1), all different."""
    rng, rows = np.random.default_rng(0), len(x)
    u, tied = uniform_ranks(x, rng), {}
    for j, column in enumerate(x.T):
        _, step, counts = np.unique(column, return_inverse=True, return_counts=True)
        if max(ATOM * rows, 1) < counts.max() < rows:
            tied[j] = _Steps(special.ndtri(np.append(0, counts.cumsum()) / rows), step)
    if not tied:
        return u

    z = special.ndtri(u)
    correlation = _latent_correlation(z, tied)
    precision, start = np.linalg.inv(correlation), rng.standard_normal(z.shape) @ np.linalg.cholesky(correlation).T
    z[:, list(tied)] = start[:, list(tied)]
    for _ in range(_SWEEPS):
        for j, (cuts, step) in tied.items():
            checkpoint()
            mean, scale = z[:, j] - np.einsum("ni,i->n", z, precision[j]) / precision[j, j], precision[j, j] ** -0.5
            z[:, j] = mean + scale * _truncated_normal(
                (cuts[step] - mean) / scale, (cuts[step + 1] - mean) / scale, rng
            )
    for j in tied:
        u[np.lexsort((z[:, j], x[:, j])), j] = np.arange(1, rows + 1) / (rows + 1)
    return u


def _latent_correlation(z: Floats, tied: dict[int, _Steps]) -> Floats:
    """Mehler's series gives each pair's covariance for any latent correlation. A weak prior pulls towards 0."""
    scores, series = z / z.std(axis=0), np.tile(np.eye(1, _TERMS), (z.shape[1], 1))
    for j, steps in tied.items():
        scores[:, j], series[j] = steps.means()[steps.step], steps.hermite()
    seen = scores.T @ scores / len(z)
    noise = np.outer(seen.diagonal(), seen.diagonal()) / len(z)
    estimate, least = np.zeros_like(seen), np.full_like(seen, np.inf)
    for rho in _CORRELATIONS:
        cost = ((series * rho ** np.arange(1, _TERMS + 1)) @ series.T - seen) ** 2 / noise + 4 * rho**2
        estimate, least = np.where(cost < least, rho, estimate), np.minimum(cost, least)
    np.fill_diagonal(estimate, 1)
    return definite(estimate, max(-np.linalg.eigvalsh(estimate)[0], 1e-3))  # a negative eigenvalue shows the noise


def _truncated_normal(low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
    side = np.where(low > 0, -1.0, 1.0)  # work in the lower tail, which has digits
    first, second = special.ndtr(side * low), special.ndtr(side * high)
    level = np.clip(first + rng.random(len(low)) * (second - first), 1e-300, 1 - 1e-16)
    return np.clip(side * special.ndtri(level), low, high)


def ranked(x: Floats) -> tuple[Floats, Floats]:
    """The folded ends of each reading's ranks. A lost reading is the whole interval.

    In a column without a large atom, equal readings take their ranks in a fixed random order. That hides next to none
    of the dependence, and points are much quicker to fit than intervals.
    """
    lost = np.isnan(x)
    seen = (~lost).sum(axis=0)
    u = uniform_ranks(x, np.random.default_rng(0))  # NaN ranks last
    low = fold(np.where(lost, 0.0, u * ((len(x) + 1) / (seen + 1))))
    high = np.where(lost, ONE, low)
    for j, column in enumerate(x.T):
        if seen[j] and tally(column, None)[1].max() > max(ATOM * seen[j], 1):
            low[:, j], high[:, j] = map(fold, rank_intervals(column))
    return low, high
