"""The start of EM for a mixture of vines: the membership probabilities under a Gaussian mixture, which is cheap."""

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
_CONVERGED = 1e-3  # a gain in log-likelihood a row that is not worth another step
_FARTHEST = 1e4  # in standard deviations; the sums of squares keep the digits of a component's variance
_CENTRAL_RANGE = 3.3  # of a standard normal distribution, from its 5% quantile to its 95% quantile


def standardised_forms(x: Floats, weights: Floats) -> Floats:
    """Shape (2, rows, dim): two standardised forms of the rows, in which a missing value is 0.

    The first blends normal scores, which tame skewness and outliers, with the values, which keep the gaps. The second
    is linear, and so keeps distant clusters and normal ones as they are.
    """
    forms = np.zeros((2, *x.shape))
    for j, column in enumerate(x.T):
        values, counts = tally(column, weights)
        mid_ranks = (counts.cumsum() - counts / 2) / counts.sum()
        normal_scores = special.ndtri(mid_ranks.clip(1e-9, 1 - 1e-9))
        low, median, high = np.interp([0.05, 0.5, 0.95], mid_ranks, values)
        robust_z = _CENTRAL_RANGE * (values - median) / ((high - low) or 1)
        blended = (normal_scores + robust_z.clip(-3, 3)) / 2
        linear = robust_z.clip(-_FARTHEST, _FARTHEST)

        observed = ~np.isnan(column)
        position = np.searchsorted(values, column[observed])
        forms[0, observed, j] = blended[position]
        forms[1, observed, j] = linear[position]
    return forms


def normal_memberships(z: Floats, weights: Floats, count: int) -> Floats:
    """Shape (count, rows): the memberships under a Gaussian mixture that is fitted to `z`, of shape (rows, dim)."""
    rng = np.random.default_rng(0)  # a fixed seed makes a fit deterministic
    em = NormalEM(z, weights, np.zeros(z.shape), _PRIOR_ROWS)

    # Short runs from several seedings, side by side.
    seeds = np.concatenate([_seed_rows(z, weights, count, rng) for _ in range(_TRIALS)])
    mixtures = em.around(seeds, [count] * _TRIALS, narrow=True)
    for _ in range(_TRIAL_STEPS):
        mixtures, logliks = em.step(mixtures, rng)

    # The best one runs to convergence.
    best = mixtures.chosen([int(logliks.argmax())])
    previous_loglik = logliks.max()
    for _ in range(_MOST_STEPS):
        best, logliks = em.step(best, rng)
        if logliks[0] - previous_loglik < _CONVERGED:
            break
        previous_loglik = logliks[0]
    memberships, _ = posterior(np.ascontiguousarray(best.log_joint(z)))
    return memberships


def _seed_rows(z: Floats, weights: Floats, count: int, rng: np.random.Generator) -> list[int]:
    """The numbers of `count` rows that lie far apart, by k-means++ (Arthur and Vassilvitskii 2007)."""
    seeds = []
    squared_distances = np.full(len(z), np.inf)  # from the nearest seed so far
    chances = weights
    for _ in range(count):
        cumulative = chances.cumsum()
        seed = int(np.searchsorted(cumulative, rng.random() * cumulative[-1]))
        seeds.append(seed)
        squared_distances = np.minimum(squared_distances, ((z - z[seed]) ** 2).sum(axis=1))
        chances = weights * squared_distances
    return seeds


def posterior(log_joint: Floats) -> tuple[Floats, Floats]:
    """Bayes' rule, for the log of weight times density, of shape (components, rows).

    Returns the memberships, of the same shape, and the log-density of each row under the mixture.
    """
    largest = log_joint.max(axis=0)
    # No membership is 0, so that a row still has a component when its own is dissolved.
    terms = np.exp(np.maximum(log_joint - largest, -300))
    totals = terms.sum(axis=0)
    return terms / totals, largest + np.log(totals)
