"""Where the fit of a mixture starts: the memberships under a mixture of normal distributions, which is cheap."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._numerics.arrays import Floats
from .._numerics.threads import checkpoint
from ..margins._support import tally

_ROUNDS = 60
_TRIAL_ROUNDS = 8
_SETTLED = 1e-3  # in log-likelihood a row


def coordinates(x: Floats, weights: Floats) -> Floats:
    """Normal scores, which tame outliers, blended with the values, which keep the gaps. A missing value is 0."""
    z = np.zeros(x.shape)
    for j, column in enumerate(x.T):
        (values, counts), seen = tally(column, weights), ~np.isnan(column)
        levels = (counts.cumsum() - counts / 2) / counts.sum()
        low, middle, high = np.interp([0.05, 0.5, 0.95], levels, values)
        linear = np.clip(3.3 * (values - middle) / ((high - low) or 1), -3, 3)
        blend = (special.ndtri(levels.clip(1e-9, 1 - 1e-9)) + linear) / 2
        z[seen, j] = blend[np.searchsorted(values, column[seen])]
    return z


def normal_memberships(z: Floats, weights: Floats, count: int, trials: int, rng: np.random.Generator) -> Floats:
    """Shape (count, rows). The best of several short runs of EM is continued."""
    runs = [_improved(z, weights, _seeded(z, weights, count, rng), _TRIAL_ROUNDS) for _ in range(trials)]
    return _improved(z, weights, max(runs, key=lambda run: run[1])[0], _ROUNDS)[0]


def _seeded(z: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Each row joins the nearest of centres that are drawn as in k-means++."""
    distances, chance = np.empty((count, len(z))), weights
    for k in range(count):
        passed = chance.cumsum()
        distances[k] = ((z - z[np.searchsorted(passed, rng.random() * passed[-1])]) ** 2).sum(axis=1)
        chance = weights * distances[: k + 1].min(axis=0)
    return (distances.argmin(axis=0) == np.arange(count)[:, None]).astype(float)


def _improved(z: Floats, weights: Floats, memberships: Floats, rounds: int) -> tuple[Floats, float]:
    """A few imaginary rows in every component keep its covariance from collapsing."""
    dim, before = z.shape[1], -np.inf
    columns, prior = np.ascontiguousarray(z.T), np.eye(dim) * len(memberships) ** (-2 / dim) * 0.3
    logs = np.empty(memberships.shape)
    for _ in range(rounds):
        checkpoint()
        for k, share in enumerate(memberships * weights):
            size = share.sum() + 1e-9
            centred = columns - (columns @ share / size)[:, None]
            factor = np.linalg.cholesky(((centred * share) @ centred.T + prior) / (size + 1) + 1e-4 * np.eye(dim))
            white = np.linalg.inv(factor) @ centred
            logs[k] = np.log(size) - np.log(factor.diagonal()).sum() - 0.5 * np.einsum("in,in->n", white, white)
        memberships, totals = normalised(logs)
        loglik = float(totals @ weights / weights.sum())
        if loglik - before < _SETTLED:
            break
        before = loglik
    return memberships, loglik


def normalised(logs: Floats) -> tuple[Floats, Floats]:
    """From joint log-probabilities of shape (components, rows): the memberships, and each row's log-density."""
    top = logs.max(axis=0)
    shares = np.exp(np.maximum(logs - top, -300))
    totals = shares.sum(axis=0)
    return shares / totals, top + np.log(totals)
