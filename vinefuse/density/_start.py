"""Memberships to start a mixture of vines from: those under a mixture of normal distributions, which is cheap."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._numerics.arrays import Floats
from ..margins._support import tally
from ._normal import NormalEM

_TRIALS = 4  # EM finds a local optimum only, so several seedings compete
_TRIAL_STEPS = 8  # by then a poor seeding has fallen behind
_MOST_STEPS = 60  # the vines go on from wherever the normal mixture has got to
_PRIOR_ROWS = 1.0  # enough to keep a covariance from collapsing; more would blur small, sharp regimes
_SETTLED = 1e-3  # in log-likelihood a row
_FARTHEST = 1e4  # in deviations; the sums of squares keep the digits of a component's variance


def coordinates(x: Floats, weights: Floats) -> Floats:
    """Two forms of the rows, in which a missing value is 0.

    The first blends normal scores, which tame skewness and outliers, with the values, which keep the gaps. The second
    is linear, and so keeps distant clusters and normal ones as they are.
    """
    z = np.zeros((2, *x.shape))
    for j, column in enumerate(x.T):
        (values, counts), seen = tally(column, weights), ~np.isnan(column)
        levels = (counts.cumsum() - counts / 2) / counts.sum()
        low, middle, high = np.interp([0.05, 0.5, 0.95], levels, values)
        linear = 3.3 * (values - middle) / ((high - low) or 1)
        blend = (special.ndtri(levels.clip(1e-9, 1 - 1e-9)) + linear.clip(-3, 3)) / 2
        z[:, seen, j] = np.array([blend, linear.clip(-_FARTHEST, _FARTHEST)])[:, np.searchsorted(values, column[seen])]
    return z


def normal_memberships(z: Floats, weights: Floats, count: int) -> Floats:
    """Shape (count, rows). The best of several short runs of EM is continued."""
    em, rng = NormalEM(z, weights, np.zeros(z.shape), _PRIOR_ROWS), np.random.default_rng(0)
    seeds = np.concatenate([_seeds(z, weights, count, rng) for _ in range(_TRIALS)])
    mixtures = em.around(seeds, [count] * _TRIALS, narrow=True)
    for _ in range(_TRIAL_STEPS):
        mixtures, logliks = em.step(mixtures, rng)
    best, before = mixtures.chosen([int(logliks.argmax())]), logliks.max()
    for _ in range(_MOST_STEPS):
        best, (loglik,) = em.step(best, rng)
        if loglik - before < _SETTLED:
            break
        before = loglik
    return normalised(np.ascontiguousarray(best.log_joint(z)))[0]


def _seeds(z: Floats, weights: Floats, count: int, rng: np.random.Generator) -> list[int]:
    """Rows that lie far apart, drawn as in k-means++."""
    rows, nearest, chance = [], np.full(len(z), np.inf), weights
    for _ in range(count):
        passed = chance.cumsum()
        rows.append(int(np.searchsorted(passed, rng.random() * passed[-1])))
        nearest = np.minimum(nearest, ((z - z[rows[-1]]) ** 2).sum(axis=1))
        chance = weights * nearest
    return rows


def normalised(logs: Floats) -> tuple[Floats, Floats]:
    """From joint log-probabilities of shape (components, rows): the memberships, and each row's log-density."""
    top = logs.max(axis=0)
    shares = np.exp(np.maximum(logs - top, -300))
    totals = shares.sum(axis=0)
    return shares / totals, top + np.log(totals)
