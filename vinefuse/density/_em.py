"""Expectation and maximisation for a mixture of vines, and the choice of its size.

A fit starts from the memberships under a mixture of normal distributions, and a component may stay normal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.copula import penalty
from .._core.optional import progress_bar
from .._numerics.arrays import Floats
from .._numerics.threads import at_most, each
from ..margins._support import Support
from ..vine._controls import Controls
from ._distribution import Distribution, component_of, fitted_distribution
from ._likelihood import log_likelihood
from ._readings import Readings
from ._start import coordinates, normal_memberships, normalised

_SIZES = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32)
_FINAL_FITS = 150  # of a component, which sets the rounds of the winner
_TRIAL_ROUNDS = 4
_FEW = 6  # up to so many components are taken for regimes, and searched with more care
_FAINT = 0.02  # a smaller membership is left out of a component's fit
_FAR = 1e-7  # after a smaller membership, a component's density of the row is not computed again
_SETTLED = 1e-3  # in log-likelihood a row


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
        controls = replace(controls, progress=False)
        best, failures, done = _search(sample, sizes[0], controls, _TRIAL_ROUNDS), 0, 0
        for size in sizes[1:]:
            advance(1)
            state = _search(sample, size, controls, _TRIAL_ROUNDS if size <= _FEW else 2)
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
            best = _iterate(sample, best.memberships, controls, rounds, best)
        advance(1)
    return best


def _pays(larger: State, smaller: State, sample: Readings) -> bool:
    """Whether the larger mixture is better by BIC, and by more than the standard error of the difference."""
    gain = larger.loglik - smaller.loglik
    error = math.sqrt(sample.frequencies @ (larger.logs - smaller.logs - gain / sample.total) ** 2)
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


def _search(sample: Readings, count: int, controls: Controls, rounds: int) -> State:
    """Each start gets one round, and the best gets the others."""
    if count == 1:
        return _round(sample, np.ones((1, len(sample.values))), controls)
    starts = (normal_memberships(z, sample.frequencies, count) for z in coordinates(sample.values, sample.frequencies))
    first = max((_round(sample, start, controls) for start in starts), key=lambda state: state.loglik)
    return _iterate(sample, first.memberships, controls, rounds - 1, first)


def _iterate(
    sample: Readings, memberships: Floats, controls: Controls, rounds: int, best: State | None = None
) -> State:
    """Each round selects anew, so the likelihood may fall. The best state is kept."""
    stalls = 0
    for _ in range(rounds):
        state = _round(sample, memberships, controls)
        memberships = state.memberships
        stalls = stalls + 1 if best and state.loglik < best.loglik + _SETTLED * sample.total else 0
        if best is None or state.loglik > best.loglik:
            best = state
        if stalls == 2 or len(state.components) == 1:
            break
    assert best is not None
    return best


def _round(sample: Readings, memberships: Floats, controls: Controls) -> State:
    frequencies, seen = sample.frequencies, ~np.isnan(sample.values)
    sizes = memberships @ frequencies
    viable = (sizes >= least_rows(seen.shape[1])) & (((memberships > _FAINT) @ seen).all(axis=1))
    if viable.sum() < 2:
        memberships = np.ones((1, len(frequencies)))
    elif not viable.all():
        memberships = memberships[viable] / memberships[viable].sum(axis=0)  # `normalised` leaves none at 0

    def refit(share: Floats) -> tuple[Distribution, Floats]:
        own, near = share > _FAINT, share > _FAR
        weights = sample.weights if len(memberships) == 1 else (share * frequencies)[own]
        rows = sample._replace(values=sample.values[own], weights=weights)

        def scored(component: Distribution) -> tuple[Distribution, Floats]:
            logs, part = np.full(len(share), -np.inf), component_of(component)
            with at_most(controls.workers):
                logs[near] = log_likelihood(part.margins, part.copula, sample.values[near], rough=True)
            return component, logs

        def merit(candidate: tuple[Distribution, Floats]) -> float:
            return candidate[1][own] @ rows.frequencies - penalty("bic", rows.total) * candidate[0].n_parameters

        flexible = scored(fitted_distribution(rows, controls))
        normal = _normal_rival(rows, flexible[1][own], flexible[0].n_parameters, controls)
        return flexible if normal is None else max(flexible, scored(normal), key=merit)

    components, logs = zip(*each(refit, list(memberships), controls.workers), strict=True)
    weights = memberships @ frequencies / frequencies.sum()
    memberships, totals = normalised(np.array(logs) + np.log(weights)[:, None])
    return State(weights, components, memberships, totals, float(totals @ frequencies))


def _normal_rival(sample: Readings, logs: Floats, n_parameters: float, controls: Controls) -> Distribution | None:
    """The normal distribution of these rows, unless a fit with these log-densities and parameters is plainly better.

    Margins and pairs that are selected one by one follow the noise, and so miss a normal distribution that holds.
    By chance alone they gain less than 2 in log-likelihood for each parameter.
    """
    learnt, complete = all(isinstance(c, Support) for c in sample.columns), ~np.isnan(sample.values).any(axis=1)
    x, weights, dim = sample.values[complete], sample.frequencies[complete], len(sample.columns)
    if not (learnt and sample.continuous.all() and "gaussian" in controls.families and len(x) > 2 * dim):
        return None
    with np.errstate(all="ignore"):
        volume = np.linalg.slogdet(2 * np.pi * np.e * np.atleast_2d(np.cov(x.T, aweights=weights, ddof=0)))[1]
    if not 0 < weights @ (-volume / 2 - logs[complete]) + 2 * n_parameters < np.inf:
        return None
    families = tuple(name for name in controls.families if name in ("independence", "gaussian"))
    return fitted_distribution(
        sample._replace(columns=sample.margins(normal=True)), replace(controls, families=families)
    )
