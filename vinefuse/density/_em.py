"""Expectation and maximisation for a mixture of vines, and the choice of its size."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.optional import progress_bar
from .._numerics.arrays import Floats
from .._numerics.threads import each
from ..vine import Vine
from ..vine._controls import Controls
from ..vine._regular import log_density
from ._distribution import Distribution, fitted_distribution
from ._likelihood import ROUGH, on_copula_scale
from ._readings import Readings
from ._start import coordinates, normal_memberships, normalised

_SIZES = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32)
_ROUNDS = 30
_TRIAL_ROUNDS = 4
_TRIALS = 4
_MERGERS = 4
_FAINT = 0.02  # a smaller membership is left out of a component's fit
_FAR = 1e-7  # after a smaller membership, a component's density of the row is not computed again
_SETTLED = 1e-3  # in log-likelihood a row


class State(NamedTuple):
    weights: Floats
    components: tuple[Distribution, ...]
    memberships: Floats
    """Shape (components, rows)."""
    loglik: float

    def merit(self, cost: float) -> float:
        """The log-likelihood, less `cost` for each parameter."""
        return self.loglik - cost * (sum(part.n_parameters + 1 for part in self.components) - 1)


def least_rows(dim: int) -> int:
    """A component with fewer rows is dissolved."""
    return max(10, 2 * dim)


def fit_components(
    sample: Readings, count: int, controls: Controls, rounds: int, trials: int = 1, seed: int = 0
) -> State:
    """At most `count` components after at most `rounds` rounds. It never warns, and `seed` picks the start."""
    return _iterate(sample, _start(sample, count, trials, seed), controls, rounds)


def select_components(sample: Readings, count: int | None, controls: Controls) -> State:
    """Try growing sizes for a few rounds each, unless `count` is given, and let the best by BIC converge."""
    room = max(sample.total // (2 * least_rows(len(sample.columns))), 1)
    sizes = [count] if count else [size for size in _SIZES if size <= room]
    cost, states = math.log(max(sample.total, 2)) / 2, []
    with progress_bar(controls.progress, len(sizes) + 1, "fit") as advance:
        for size in sizes:
            states.append(fit_components(sample, size, controls, _TRIAL_ROUNDS, _TRIALS))
            advance(1)
            best = max(states, key=lambda state: state.merit(cost))
            if all(state is not best for state in states[-2:]):
                break
        for _ in range(0 if count else _MERGERS):
            trials = (_iterate(sample, merged, controls, _TRIAL_ROUNDS) for merged in _mergers(best.memberships))
            if (better := next((state for state in trials if state.merit(cost) > best.merit(cost)), None)) is None:
                break
            best = better
        if len(best.components) > 1:
            best = max(best, _iterate(sample, best.memberships, controls, _ROUNDS), key=lambda state: state.loglik)
        advance(len(sizes) + 1 - len(states))
    return best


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


def _start(sample: Readings, count: int, trials: int, seed: int) -> Floats:
    if count == 1:
        return np.ones((1, len(sample.values)))
    weights = _frequencies(sample)
    return normal_memberships(coordinates(sample.values, weights), weights, count, trials, np.random.default_rng(seed))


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
        margins, data = on_copula_scale(component.margins, sample.values[near])
        logs = np.full(len(share), -np.inf)
        logs[near] = margins
        if isinstance(component.copula, Vine):
            logs[near] += log_density(component.copula, data, 1, ROUGH)
        return component, logs

    components, logs = zip(*each(refit, list(memberships), controls.workers), strict=True)
    weights = memberships @ frequencies / frequencies.sum()
    memberships, totals = normalised(np.array(logs) + np.log(weights)[:, None])
    return State(weights, components, memberships, float(totals @ frequencies))
