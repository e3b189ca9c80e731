"""The EM algorithm (Dempster, Laird and Rubin 1977) for a mixture of vines, and the choice of its size by BIC.

The *memberships* are the posterior probabilities, or responsibilities, of the components for each row, with the shape
(components, rows). A fit starts from those under a Gaussian mixture, and a component may stay Gaussian. See
docs/method/mixtures.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.copula import penalty
from .._core.optional import progress_bar
from .._numerics.arrays import Booleans, Floats
from .._numerics.threads import at_most, each
from ..margins._support import Support
from ..vine._controls import Controls
from ._distribution import Distribution, component_of, fitted_distribution
from ._likelihood import log_likelihood
from ._readings import Readings
from ._start import normal_memberships, posterior, standardised_forms

_LARGE_SIZES = (8, 16, 32)  # for so many components, one iteration shows nearly all that they gain
_MOST_REGIMES = 6  # up to so many components are taken for regimes, and searched with more care
_TRIAL_ITERATIONS = 4  # enough to compare sizes, each of whose iterations fits a vine for every component
# The winner goes on for about so many fits of a component, which bounds the time. Many components gain little by them.
_FINAL_FITS_OF_FEW = 150
_FINAL_FITS_OF_MANY = 24
_MOST_ITERATIONS = 30  # a bound on the time for two to four components
_LEAST_FITTED = 0.02  # a row of a smaller membership is left out of a component's fit, which saves most of the work
_LEAST_SCORED = 1e-7  # after a smaller membership, a component's density of the row is not computed again
_CONVERGED = 1e-3  # a gain in log-likelihood a row that is not worth another iteration


class MixtureFit(NamedTuple):
    """A mixture after an iteration of EM, and how it fits the sample."""

    weights: Floats
    """Shape (components,)."""
    components: tuple[Distribution, ...]
    memberships: Floats
    """Shape (components, rows)."""
    log_densities: Floats
    """Shape (rows,)."""
    loglik: float

    @property
    def size(self) -> int:
        return len(self.components)

    @property
    def n_parameters(self) -> float:
        """Those of the components, and their weights, which sum to 1."""
        return sum(component.n_parameters + 1 for component in self.components) - 1


class _ComponentFit(NamedTuple):
    distribution: Distribution
    log_densities: Floats
    """Shape (rows,), for the whole sample. It is -inf at a row that was not scored."""


def least_rows(dim: int) -> int:
    """A component with fewer rows is dissolved, before it can collapse onto them."""
    return max(10, 2 * dim)


def select_components(sample: Readings, count: int | None, controls: Controls) -> MixtureFit:
    """Try several sizes for a few iterations each, unless `count` is given, and let the best go on."""
    with progress_bar(controls.progress, 3, "step") as advance:
        exact = replace(controls, progress=False)
        condensed = replace(exact, condense=True)
        search = _SizeSearch(sample, condensed)

        best = search.among_many() if count is None else search.trial(count)
        advance(1)
        if best is None:
            best = search.among_few()
        advance(1)

        if best.size > 1:
            fits = _FINAL_FITS_OF_MANY if best.size > _MOST_REGIMES else _FINAL_FITS_OF_FEW
            iterations = min(max(fits // best.size, 1), _MOST_ITERATIONS)
            best = _run_em(sample, best.memberships, condensed, iterations, best)
        if best.size == 1:  # a single component is what `Distribution.fit` would give, or else Gaussian
            best = _em_iteration(sample, best.memberships, exact)
        advance(1)
    return best


class _SizeSearch:
    """Short runs of EM with different numbers of components."""

    def __init__(self, sample: Readings, controls: Controls) -> None:
        self.sample = sample
        self.controls = controls
        # An average component should have twice the rows at which it would be dissolved.
        self.largest_size = max(sample.total // (2 * least_rows(len(sample.columns))), 1)
        self.forms = standardised_forms(sample.values, sample.frequencies)
        self._starts: dict[int, tuple[MixtureFit, int]] = {}

    def _iteration(self, memberships: Floats) -> MixtureFit:
        return _em_iteration(self.sample, memberships, self.controls)

    def _start(self, size: int) -> tuple[MixtureFit, int]:
        """The better of one iteration from each standardised form of the rows, and the number of that form."""
        if size not in self._starts:
            if size == 1:
                starts = [np.ones((1, len(self.sample.values)))]
            else:
                gaussian_start = partial(normal_memberships, weights=self.sample.frequencies, count=size)
                starts = list(each(gaussian_start, list(self.forms), self.controls.workers))
            fits = [self._iteration(start) for start in starts]
            form = max(range(len(fits)), key=lambda k: fits[k].loglik)
            self._starts[size] = (fits[form], form)
        return self._starts[size]

    def trial(self, size: int) -> MixtureFit:
        """A short run with this number of components."""
        first, _ = self._start(size)
        if size == 1:
            return first
        return _run_em(self.sample, first.memberships, self.controls, _TRIAL_ITERATIONS - 1, first)

    def among_many(self) -> MixtureFit | None:
        """The best of the `_LARGE_SIZES` after one iteration each, or None if few components do about as well."""
        sizes = [size for size in _LARGE_SIZES if size <= self.largest_size]
        if not sizes:
            return None
        half_size, form = self._start(_LARGE_SIZES[0] // 2)
        gaussian_start = partial(normal_memberships, self.forms[form], self.sample.frequencies)
        best = self._iteration(gaussian_start(sizes[0]))
        if not _beats(best, half_size, self.sample):
            return None
        # Double the size while that pays.
        for start in each(gaussian_start, sizes[1:], self.controls.workers):
            larger = self._iteration(start)
            if not _beats(larger, best, self.sample):
                break
            best = larger
        return best if best.size > _MOST_REGIMES else None

    def among_few(self) -> MixtureFit:
        """The best size up to `_MOST_REGIMES`, by a forward search and then a backward one."""
        # Add components until two sizes in a row have failed.
        best = self.trial(1)
        failures = 0
        for size in range(2, int(min(_MOST_REGIMES, self.largest_size)) + 1):
            larger = self.trial(size)
            if _beats(larger, best, self.sample):
                best = larger
                failures = 0
            else:
                failures += 1
            if failures == 2:
                break

        # A start often splits one regime in two, so merge components while that costs nothing.
        while best.size > 1:
            smaller = self._merged(best)
            if smaller is None:
                break
            best = smaller
        return best

    def _merged(self, fit: MixtureFit) -> MixtureFit | None:
        """The first mixture with two components merged that `fit` does not beat, if there is one."""
        for memberships in _mergers(fit.memberships):
            smaller = _run_em(self.sample, memberships, self.controls, _TRIAL_ITERATIONS)
            if not _beats(fit, smaller, self.sample):
                return smaller
        return None


def _beats(larger: MixtureFit, smaller: MixtureFit, sample: Readings) -> bool:
    """Whether one mixture beats another by BIC, and by more than the standard error of the difference.

    That error comes from the variance of the rows' log-likelihood ratios, as in Vuong's (1989) test.
    """
    gain = larger.loglik - smaller.loglik
    deviations = larger.log_densities - smaller.log_densities - gain / sample.total
    standard_error = math.sqrt(sample.frequencies @ deviations**2)
    bic_penalty = math.log(max(sample.total, 2)) / 2 * (larger.n_parameters - smaller.n_parameters)
    return gain - standard_error > bic_penalty


def _mergers(memberships: Floats) -> Iterator[Floats]:
    """The memberships with two components merged, for each of the few pairs that overlap most."""
    products = memberships @ memberships.T
    first, second = np.triu_indices(len(products), 1)
    cosines = products[first, second] / np.sqrt(products[first, first] * products[second, second] + 1e-300)
    tries = 3 if len(products) <= 5 else 1  # each costs a short run of EM
    for pair in np.argsort(-cosines, kind="stable")[:tries]:
        merged = memberships.copy()
        merged[first[pair]] += merged[second[pair]]
        yield np.delete(merged, second[pair], axis=0)


def _run_em(
    sample: Readings, memberships: Floats, controls: Controls, iterations: int, best: MixtureFit | None = None
) -> MixtureFit:
    """The best of `best` and up to so many iterations. Each selects its vines anew, so the likelihood may fall."""
    stalls = 0
    for _ in range(iterations):
        fit = _em_iteration(sample, memberships, controls)
        memberships = fit.memberships
        stalled = best is not None and fit.loglik < best.loglik + _CONVERGED * sample.total
        stalls = stalls + 1 if stalled else 0
        if best is None or fit.loglik > best.loglik:
            best = fit
        if stalls == 2 or fit.size == 1:
            break
    assert best is not None
    return best


def _em_iteration(sample: Readings, memberships: Floats, controls: Controls) -> MixtureFit:
    """An M-step from these memberships, and then an E-step."""
    frequencies = sample.frequencies
    memberships = _without_small_components(sample, memberships)

    # M-step: fit each component to the rows weighted by their memberships.
    fit_component = partial(_fit_component, sample, alone=len(memberships) == 1, controls=controls)
    fits = list(each(fit_component, list(memberships), controls.workers))
    weights = memberships @ frequencies / frequencies.sum()

    # E-step: Bayes' rule gives the new memberships.
    log_joint = np.array([fit.log_densities for fit in fits]) + np.log(weights)[:, None]
    memberships, log_densities = posterior(log_joint)
    components = tuple(fit.distribution for fit in fits)
    return MixtureFit(weights, components, memberships, log_densities, float(log_densities @ frequencies))


def _without_small_components(sample: Readings, memberships: Floats) -> Floats:
    """Dissolve each component that has too few rows, or no value in some column. The others share its rows."""
    observed = ~np.isnan(sample.values)
    has_enough_rows = memberships @ sample.frequencies >= least_rows(observed.shape[1])
    sees_every_column = ((memberships > _LEAST_FITTED) @ observed).all(axis=1)
    viable = has_enough_rows & sees_every_column
    if viable.sum() < 2:
        return np.ones((1, len(observed)))
    if viable.all():
        return memberships
    return memberships[viable] / memberships[viable].sum(axis=0)  # `posterior` leaves none at 0


def _fit_component(sample: Readings, membership: Floats, alone: bool, controls: Controls) -> _ComponentFit:
    """Fit one component, whose `membership` has the shape (rows,): learnt margins and a vine, or else a Gaussian."""
    fitted = membership > _LEAST_FITTED
    scored = membership > _LEAST_SCORED
    weights = sample.weights if alone else (membership * sample.frequencies)[fitted]
    own_sample = sample._replace(values=sample.values[fitted], weights=weights)

    flexible = _with_densities(fitted_distribution(own_sample, controls), sample, scored, controls)
    rival = _gaussian_rival(own_sample, flexible.log_densities[fitted], flexible.distribution.n_parameters, controls)
    if rival is None:
        return flexible

    def penalised_loglik(fit: _ComponentFit) -> float:
        loglik = fit.log_densities[fitted] @ own_sample.frequencies
        return loglik - penalty("bic", own_sample.total) * fit.distribution.n_parameters

    return max(flexible, _with_densities(rival, sample, scored, controls), key=penalised_loglik)


def _with_densities(distribution: Distribution, sample: Readings, rows: Booleans, controls: Controls) -> _ComponentFit:
    """A component with its log-densities at some of the sample's rows."""
    component = component_of(distribution)
    log_densities = np.full(len(rows), -np.inf)
    with at_most(controls.workers):
        log_densities[rows] = log_likelihood(component.margins, component.copula, sample.values[rows], rough=True)
    return _ComponentFit(distribution, log_densities)


def _gaussian_rival(
    sample: Readings, log_densities: Floats, n_parameters: float, controls: Controls
) -> Distribution | None:
    """A Gaussian fit to these rows, unless the fit that has these log-densities and parameters is plainly better.

    Margins and pairs that are selected one by one follow the noise, and so miss a normal distribution that holds.
    By chance alone they gain less than 2 in log-likelihood for each parameter.
    """
    complete = ~np.isnan(sample.values).any(axis=1)
    x = sample.values[complete]
    weights = sample.frequencies[complete]
    all_learnt = all(isinstance(column, Support) for column in sample.columns)
    enough_rows = len(x) > 2 * len(sample.columns)
    if not (all_learnt and enough_rows and sample.continuous.all() and "gaussian" in controls.families):
        return None

    # The mean log-likelihood of the best Gaussian is minus its entropy, so it is known before any fit.
    with np.errstate(all="ignore"):
        covariance = np.atleast_2d(np.cov(x.T, aweights=weights, ddof=0))
        entropy = np.linalg.slogdet(2 * np.pi * np.e * covariance)[1] / 2
    gaussian_gain = weights @ (-entropy - log_densities[complete])
    if not 0 < gaussian_gain + 2 * n_parameters < np.inf:
        return None

    normal_margins = sample.margins(normal=True)
    families = tuple(name for name in controls.families if name in ("independence", "gaussian"))
    return fitted_distribution(sample._replace(columns=normal_margins), replace(controls, families=families))
