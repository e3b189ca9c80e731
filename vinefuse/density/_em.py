"""Expectation and maximisation for a mixture of vines, and the choice of its size.

A fit starts from the memberships under a mixture of normal distributions, which is cheap.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.optional import progress_bar
from .._numerics.arrays import Floats
from .._numerics.threads import at_most, each
from ..margins._support import tally
from ..vine._controls import Controls
from ._distribution import Distribution, fitted_distribution
from ._likelihood import log_likelihood
from ._normal import NormalEM
from ._readings import Readings

_TRIALS = 4  # EM finds a local optimum only, so several seedings compete
_TRIAL_STEPS = 8  # by then a poor seeding has fallen behind
_MOST_STEPS = 60  # the vines go on from wherever the normal mixture has got to
_PRIOR_ROWS = 1.0  # enough to keep a covariance from collapsing; more would blur small, sharp regimes

_SIZES = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32)
_FINAL_FITS = 150  # of a component, which sets the rounds of the winner
_TRIAL_ROUNDS = 4
_FEW = 6  # up to so many components are taken for regimes, and searched with more care
_FAINT = 0.02  # a smaller membership is left out of a component's fit
_FAR = 1e-7  # after a smaller membership, a component's density of the row is not computed again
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


def normal_memberships(z: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Shape (count, rows). The best of several short runs of EM is continued."""
    em = NormalEM(z, weights, np.zeros(z.shape), _PRIOR_ROWS)
    seeds = np.concatenate([_seeds(z, weights, count, rng) for _ in range(_TRIALS)])
    mixtures = em.around(seeds, [count] * _TRIALS, narrow=True)
    for _ in range(_TRIAL_STEPS):
        mixtures, logliks = em.step(mixtures, rng)
    best, before = mixtures.single(int(logliks.argmax())), logliks.max()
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


class State(NamedTuple):
    weights: Floats
    components: tuple[Distribution, ...]
    memberships: Floats
    """Shape (components, rows)."""
    logs: Floats
    """The log-density of each row."""
    loglik: float

    @property
    def n_parameters(self) -> float:
        return sum(part.n_parameters + 1 for part in self.components) - 1


def least_rows(dim: int) -> int:
    """A component with fewer rows is dissolved."""
    return max(10, 2 * dim)


def select_components(sample: Readings, count: int | None, controls: Controls) -> State:
    """Try growing sizes for a few rounds each, unless `count` is given, and let the best converge."""
    room = max(sample.total // (2 * least_rows(len(sample.columns))), 1)
    sizes = [count] if count else [size for size in _SIZES if size <= room]
    with progress_bar(controls.progress, len(sizes) + 1, "fit") as advance:
        best, failures, done = _iterate(sample, _start(sample, sizes[0]), controls, _TRIAL_ROUNDS), 0, 0
        for size in sizes[1:]:
            advance(1)
            state = _iterate(sample, _start(sample, size), controls, _TRIAL_ROUNDS if size <= _FEW else 2)
            best, failures = (state, 0) if _pays(state, best, sample) else (best, failures + 1)
            done += 1
            if failures == (2 if len(best.components) < 4 else 3):
                break
        advance(len(sizes) - done)
        while not count and 1 < len(best.components) <= _FEW:
            trials = (_iterate(sample, merged, controls, _TRIAL_ROUNDS) for merged in _mergers(best.memberships))
            if (smaller := next((state for state in trials if not _pays(best, state, sample)), None)) is None:
                break
            best = smaller
        if len(best.components) > 1:
            rounds = min(max(_FINAL_FITS // len(best.components), 5), 30)
            best = max(best, _iterate(sample, best.memberships, controls, rounds), key=lambda state: state.loglik)
        advance(1)
    return best


def _pays(larger: State, smaller: State, sample: Readings) -> bool:
    """Whether the larger mixture is better by BIC, and by more than the standard error of the difference."""
    gain = larger.loglik - smaller.loglik
    error = math.sqrt(_frequencies(sample) @ (larger.logs - smaller.logs - gain / sample.total) ** 2)
    return gain - error > math.log(max(sample.total, 2)) / 2 * (larger.n_parameters - smaller.n_parameters)


def _mergers(memberships: Floats) -> Iterator[Floats]:
    """The memberships with one of the most overlapping pairs joined. A start often splits one regime in two."""
    shared = memberships @ memberships.T
    first, second = np.triu_indices(len(shared), 1)
    overlap = shared[first, second] / np.sqrt(shared[first, first] * shared[second, second] + 1e-300)
    for pair in np.argsort(-overlap, kind="stable")[: 3 if len(shared) <= 5 else 1]:
        merged = memberships.copy()
        merged[first[pair]] += merged[second[pair]]
        yield np.delete(merged, second[pair], axis=0)


def _frequencies(sample: Readings) -> Floats:
    return np.ones(len(sample.values)) if sample.weights is None else sample.weights


def _start(sample: Readings, count: int) -> Floats:
    if count == 1:
        return np.ones((1, len(sample.values)))
    weights = _frequencies(sample)
    return normal_memberships(coordinates(sample.values, weights), weights, count, np.random.default_rng(0))


def _iterate(sample: Readings, memberships: Floats, controls: Controls, rounds: int) -> State:
    """Each round selects anew, so the likelihood may fall. The best state is kept."""
    best, stalls = None, 0
    for _ in range(rounds):
        state = _round(sample, memberships, replace(controls, progress=False))
        memberships = state.memberships
        stalls = stalls + 1 if best and state.loglik < best.loglik + _SETTLED * sample.total else 0
        if best is None or state.loglik > best.loglik:
            best = state
        if stalls == 2 or len(state.components) == 1:
            break
    assert best is not None
    return best


def _round(sample: Readings, memberships: Floats, controls: Controls) -> State:
    frequencies, seen = _frequencies(sample), ~np.isnan(sample.values)
    sizes = memberships @ frequencies
    viable = (sizes >= least_rows(seen.shape[1])) & (((memberships > _FAINT) @ seen).all(axis=1))
    if viable.sum() < 2:
        memberships = np.ones((1, len(frequencies)))
    elif not viable.all():
        memberships = memberships[viable] / memberships[viable].sum(axis=0)  # `normalised` leaves none at 0

    def refit(share: Floats) -> tuple[Distribution, Floats]:
        own, near = share > _FAINT, share > _FAR
        weights = sample.weights if len(memberships) == 1 else (share * frequencies)[own]
        component = fitted_distribution(sample._replace(values=sample.values[own], weights=weights), controls)
        logs = np.full(len(share), -np.inf)
        with at_most(controls.workers):
            logs[near] = log_likelihood(component.margins, component.copula, sample.values[near], rough=True)
        return component, logs

    components, logs = zip(*each(refit, list(memberships), controls.workers), strict=True)
    weights = memberships @ frequencies / frequencies.sum()
    memberships, totals = normalised(np.array(logs) + np.log(weights)[:, None])
    return State(weights, components, memberships, totals, float(totals @ frequencies))
