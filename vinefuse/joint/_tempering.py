"""Draws from a standard normal density times a weight, by sequential Monte Carlo.

A population of particles is led from a reference distribution to the target through their geometric means. At each
step it is weighted, resampled and moved by Metropolis steps until it has forgotten where it stood. A small
population starts from the normal itself. The one that is returned starts from a Student t fitted to the first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics.arrays import Floats, Integers
from .._numerics.bisection import bisect
from .._numerics.threads import checkpoint

_PILOT = 2048
_LEAST = 4096
_MOST_STEPS = 100
_PROBE_MOVES = 6
_PROBED_DIM = 30
_MISSED = 0.15  # a log of the total weight that falls short by more than this shows a missed mode
_FORGOTTEN = 0.2  # the correlation with its starting place under which a population has moved enough
_LEAST_LOG_RISE = -40.0  # a smaller share of what is left of the power would be lost in rounding
_HALVINGS = 12  # they find a rise to within 1%

LogWeight = Callable[[Floats], Floats]
"""From rows of coordinates to the log of the weight of each."""


class Population(NamedTuple):
    points: Floats
    log_mean_weight: float
    effective_size: float


def _log_normal(z: Floats) -> Floats:
    return -0.5 * (np.einsum("ij,ij->i", z, z) + z.shape[1] * np.log(2 * np.pi))


@dataclass(frozen=True)
class _Student:
    """A multivariate t distribution. Its tails are heavier than the target's, which keeps weights bounded."""

    centre: Floats
    factor: Floats
    whitener: Floats
    nu: float

    @classmethod
    def around(cls, z: Floats) -> _Student:
        (rows, dim), scatter = z.shape, np.atleast_2d(np.cov(z.T))
        shrinkage = (dim / (dim + rows)) ** 2 + 1e-9
        factor = np.linalg.cholesky((1 - shrinkage) * scatter + np.diag(shrinkage * scatter.diagonal() + 1e-14))
        return cls(z.mean(axis=0), factor, np.linalg.inv(factor), 4.0 + dim)

    def _squares(self, z: Floats) -> Floats:
        white = (z - self.centre) @ self.whitener.T
        return np.einsum("ij,ij->i", white, white)

    def logpdf(self, z: Floats) -> Floats:
        dim, nu = len(self.centre), self.nu
        constant = special.gammaln((nu + dim) / 2) - special.gammaln(nu / 2) - dim / 2 * np.log(nu * np.pi)
        return constant - np.log(self.factor.diagonal()).sum() - (nu + dim) / 2 * np.log1p(self._squares(z) / nu)

    def _noise(self, variances: Floats, rng: np.random.Generator) -> Floats:
        return np.sqrt(variances)[:, None] * (rng.standard_normal((len(variances), len(self.centre))) @ self.factor.T)

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        return self.centre + self._noise(self.nu / rng.chisquare(self.nu, n), rng)

    def step(self, z: Floats, reach: Floats, rng: np.random.Generator) -> Floats:
        """An autoregressive step that is reversible for this distribution. A reach of 1 nearly forgets z."""
        variances = (self.nu + self._squares(z)) / rng.chisquare(self.nu + len(self.centre), len(z))
        return self.centre + np.sqrt(1 - reach**2)[:, None] * (z - self.centre) + self._noise(reach**2 * variances, rng)


@dataclass
class _Run:
    log_weight: LogWeight
    log_reference: Callable[[Floats], Floats]
    rng: np.random.Generator
    most_moves: int = 40
    reach: float = 1.0

    def densities(self, z: Floats) -> Floats:
        """Two rows: the log of the reference, and that of the target over the reference."""
        checkpoint()
        reference = self.log_reference(z)
        return np.array([reference, _log_normal(z) + self.log_weight(z) - reference])

    def temper(self, z: Floats) -> Population:
        logs, power, log_mean, ancestors = self.densities(z), 0.0, 0.0, np.arange(len(z))
        for steps_left in reversed(range(_MOST_STEPS)):
            rise = _rise(logs[1], 1 - power) if steps_left else 1 - power
            log_mean += float(special.logsumexp(rise * logs[1])) - np.log(len(z))
            ladder = (np.arange(len(z)) + self.rng.random()) / len(z)
            kept = np.searchsorted(special.softmax(rise * logs[1]).cumsum()[:-1], ladder)
            z, logs, ancestors, last = z[kept], logs[:, kept], ancestors[kept], rise == 1 - power
            power += rise
            self.move(z, logs, power)
            if last:
                break
        return Population(z, float(log_mean), _effective_size(z, ancestors))

    def move(self, z: Floats, logs: Floats, power: float) -> None:
        """Metropolis steps, in place. Each half is guided by the other, so that no particle shapes its own steps."""
        halves = slice(len(z) // 2), slice(len(z) // 2, None)
        guides, start = [_Student.around(z[half]) for half in halves[::-1]], _features(z)
        moved = np.zeros(len(z), bool)
        for _ in range(self.most_moves):
            for half, guide in zip(halves, guides, strict=True):
                own, own_logs = z[half], logs[:, half]
                reach = np.minimum(self.reach * self.rng.choice([0.25, 1, 4], len(own), p=[0.2, 0.6, 0.2]), 1)
                trial = guide.step(own, reach, self.rng)
                trial_logs = self.densities(trial)
                gain = np.array([1, power]) @ (trial_logs - own_logs) - guide.logpdf(trial) + guide.logpdf(own)
                taken = -self.rng.standard_exponential(len(own)) < gain
                own[taken], own_logs[:, taken] = trial[taken], trial_logs[:, taken]
                moved[half] |= taken
                self.reach = min(self.reach * np.exp(2 * (taken.mean() - 0.3)), 4.0)
            if moved.mean() > 0.95 and (np.einsum("ij,ij->j", _features(z), start) < _FORGOTTEN).all():
                break


def _features(z: Floats) -> Floats:
    """The coordinates and their squares, each centred and scaled to a sum of squares of 1."""
    centred = z - z.mean(axis=0)
    both = np.hstack([centred, centred**2 - centred.var(axis=0)])
    return both / np.sqrt(np.einsum("ij,ij->j", both, both) + 1e-300)


def _rise(logs: Floats, most: float) -> float:
    """The largest power, up to `most`, of these weights that leaves half of the particles effective."""

    def even(power: float) -> bool:
        weights = np.exp(power * (logs - logs.max()))
        return bool(weights.sum() ** 2 > 0.5 * len(logs) * (weights @ weights))

    if even(most):
        return most
    _, log_share = bisect(lambda log_share: even(most * np.exp(log_share)), 0.0, _LEAST_LOG_RISE, _HALVINGS)
    return float(most * np.exp(log_share))


def _effective_size(z: Floats, ancestors: Integers) -> float:
    """The least over the coordinates and their squares, from how alike the descendants of one particle are."""
    starts = np.flatnonzero(np.diff(ancestors, prepend=-1))
    spread = 1 - ((np.diff(starts, append=len(z)) / len(z)) ** 2).sum()
    inflation = (np.add.reduceat(_features(z), starts) ** 2).sum(axis=0).max()
    return float(np.clip(spread * len(z) / max(inflation, 1.0), 1, len(z)))


def tempered_sample(
    log_weight: LogWeight, log_other: LogWeight, dim: int, n: int, rng: np.random.Generator
) -> tuple[Population, bool]:
    """n points in random order, and whether they are for the other weight.

    Both weights describe one distribution in different coordinates, so they have the same mean. The other is
    taken only if it shows that the first misses some mass: in a quick run, and again in a full one.
    """
    start = rng.standard_normal((max(_PILOT, 16 * dim), dim))
    pilot, switched = _Run(log_weight, _log_normal, rng).temper(start), False
    enough = pilot.log_mean_weight + _MISSED
    if dim <= _PROBED_DIM and _Run(log_other, _log_normal, rng, _PROBE_MOVES).temper(start).log_mean_weight > enough:
        other = _Run(log_other, _log_normal, rng).temper(start)
        if switched := other.log_mean_weight > enough:
            pilot, log_weight = other, log_other
    reference, size = replace(_Student.around(pilot.points), nu=5.0), max(n, _LEAST, 16 * dim)
    points, log_mean, effective = _Run(log_weight, reference.logpdf, rng).temper(reference.sample(size, rng))
    return Population(points[rng.permutation(size)[:n]], log_mean, n / (1 + n / effective - n / size)), switched
