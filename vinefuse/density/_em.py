"""Expectation and maximisation for a mixture of vines, and the choice of its size.

A fit starts from the memberships under a mixture of normal distributions, and a component may stay normal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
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

_MANY = (8, 16, 32)  # for so many components, one round shows nearly all that they gain
_FEW = 6  # up to so many components are taken for regimes, and searched with more care
_TRIAL_ROUNDS = 4
_FINAL_FITS = (150, 24)  # of a component, which set the rounds of a winner with few components and with many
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
    """Try several sizes for a few rounds each, unless `count` is given, and let the best go on."""
    with progress_bar(controls.progress, 3, "step") as advance:
        exact = replace(controls, progress=False)
        search = _Search(sample, replace(exact, condense=True))
        best = search.many() if count is None else search.trial(count)
        advance(1)
        if best is None:
            best = search.few()
        advance(1)
        if (size := len(best.components)) > 1:
            rounds = min(max(_FINAL_FITS[size > _FEW] // size, 1), 30)
            best = _iterate(sample, best.memberships, search.controls, rounds, best)
        if len(best.components) == 1:
            best = _round(sample, best.memberships, exact)
        advance(1)
    return best


class _Search:
    def __init__(self, sample: Readings, controls: Controls) -> None:
        self.sample, self.controls = sample, controls
        self.room = max(sample.total // (2 * least_rows(len(sample.columns))), 1)
        self.forms = coordinates(sample.values, sample.frequencies)
        self.first_rounds = cache(self._first_rounds)

    def _first_rounds(self, size: int) -> tuple[State, int]:
        """The better of one round from each form of the rows, and the number of that form."""
        if size == 1:
            return _round(self.sample, np.ones((1, len(self.sample.values))), self.controls), 0
        work = partial(normal_memberships, weights=self.sample.frequencies, count=size)
        states = (
            _round(self.sample, start, self.controls) for start in each(work, list(self.forms), self.controls.workers)
        )
        return max(zip(states, range(2), strict=True), key=lambda pair: pair[0].loglik)

    def trial(self, size: int) -> State:
        first = self.first_rounds(size)[0]
        return _iterate(self.sample, first.memberships, self.controls, _TRIAL_ROUNDS - 1, first) if size > 1 else first

    def many(self) -> State | None:
        """The best of the `_MANY` sizes, unless few components do about as well."""
        sample, sizes = self.sample, [size for size in _MANY if size <= self.room]
        if not sizes:
            return None
        some, form = self.first_rounds(_MANY[0] // 2)
        start_of = partial(normal_memberships, self.forms[form], sample.frequencies)
        best = _round(sample, start_of(sizes[0]), self.controls)
        if not _pays(best, some, sample):
            return None
        for start in each(start_of, sizes[1:], self.controls.workers):
            if not _pays(state := _round(sample, start, self.controls), best, sample):
                break
            best = state
        return best if len(best.components) > _FEW else None

    def few(self) -> State:
        sample, best, failures = self.sample, self.trial(1), 0
        for size in range(2, int(min(_FEW, self.room)) + 1):
            state = self.trial(size)
            best, failures = (state, 0) if _pays(state, best, sample) else (best, failures + 1)
            if failures == 2:
                break
        while len(best.components) > 1:
            trials = (_iterate(sample, merged, self.controls, _TRIAL_ROUNDS) for merged in _mergers(best.memberships))
            if (smaller := next((state for state in trials if not _pays(best, state, sample)), None)) is None:
                break
            best = smaller
        return best


def _pays(larger: State, smaller: State, sample: Readings) -> bool:
    """Whether one mixture beats another by BIC, and by more than the standard error of the difference."""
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
