"""The members that model each hypothesis's distribution: latent classes, Gaussian mixtures and independent sensors.

They all integrate missing values out exactly. The mixtures are fitted by the EM algorithm (Dempster, Laird and Rubin
1977).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...._core.records import saved_as
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.compiler.cache import compiled
from ...._numerics.knots import MAX_KNOTS
from ...._numerics.threads import checkpoint
from ....density._normal import Densities, NormalEM, NormalMixtures
from .._folds import Layout
from .._model_fit import learn_independent
from .._training import Training
from ._member import Examples, JointScorer, Member, MixtureMember, Reports, Scale, ratios_of_mixtures

# Latent classes.

_CLASS_COUNTS = (2, 4, 8, 16, 32, 64)  # doubling, so that all together cost twice the largest
_ROWS_PER_CLASS = 10  # fewer would estimate no probability
_MAX_CLASS_ROWS = 10_000  # distinct rows of a hypothesis, which bounds the time to fit
_CLASS_EM_STEPS = 25  # EM is stopped early, since its later steps overfit
_PRIOR_ROWS = 2.0  # pseudo-counts in each class, as in Laplace's rule, which follow the sensor's marginal distribution
_BLUR = 0.02  # the share of a count that goes to a neighbouring quantizer level, since those have an order
_START_NOISE = 0.3  # relative to the marginal distribution, so that classes which start at equal rows can part
_LEAST_RATE = 1e-6  # keeps a log-likelihood ratio finite
_RESCALE_EVERY = 32  # sensors; so many factors of at least _LEAST_RATE cannot make _LEAST_POSTERIOR underflow
_LEAST_POSTERIOR = 1e-100  # of a class, so that later sensors can still revive it


@dataclass(frozen=True, eq=False)
class LatentClasses(MixtureMember, kind="LatentClasses"):
    """Latent class models of decisions: within a class, the sensors are independent (Lazarsfeld and Henry 1968)."""

    sizes: tuple[int, ...]
    weights: Floats
    """The probability of each class within its mixture, under H0 and H1, with shape (2, classes)."""
    rates: Floats
    """The probability of each sensor's decisions in each class, with shape (2, sensors, decisions, classes)."""

    name = "latent classes"

    def __post_init__(self) -> None:
        classes = sum(self.sizes)
        shaped = self.weights.shape == (2, classes) and self.rates.ndim == 4 and self.rates.shape[::3] == (2, classes)
        probabilities = all(((array > 0) & (array <= 1)).all() for array in (self.weights, self.rates))
        if not shaped or min(self.sizes) < 1 or not probabilities:
            raise ValueError("latent classes need a weight and rates between 0 and 1 for each class")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> LatentClasses:
        max_classes = max(examples.size / _ROWS_PER_CLASS, 2)
        sizes = tuple(size for size in _CLASS_COUNTS if size <= max_classes)
        levels = np.array([len(scale.knots) for scale in examples.scales])
        samples = (examples.under(hypothesis, _MAX_CLASS_ROWS, rng) for hypothesis in (0, 1))
        return cls.of(samples, levels, sizes, rng)

    @classmethod
    def of(
        cls, samples: Iterable[tuple[Reports, Floats]], levels: Integers, sizes: Sequence[int], rng: np.random.Generator
    ) -> LatentClasses:
        """Fits mixtures of these `sizes` to `samples`, which are the rows and their counts under H0 and under H1.

        `levels` has each sensor's number of quantizer levels.
        """
        fits = [_fit_classes(reports.codes, counts, levels, sizes, rng) for reports, counts in samples]
        weights, rates = zip(*fits, strict=True)
        return cls(tuple(sizes), frozen(weights, np.float32), frozen(rates, np.float32))

    def suits(self, scales: Sequence[Scale]) -> bool:
        most_levels = max(len(scale.knots) for scale in scales)
        return self.rates.shape[1:3] == (len(scales), most_levels)

    @cached_property
    def _parameters(self) -> list[tuple[Floats, Floats, Integers]]:
        """For H0 and H1, the weights, rates and bounds that `_e_step` takes."""
        bounds = np.cumsum([0, *self.sizes])
        return [(self.weights[k].astype(float), self.rates[k].astype(float), bounds) for k in (0, 1)]

    def log_densities(self, reports: Reports) -> list[Floats]:
        no_counts = np.empty(0)
        no_tally = np.empty((0, 0, 0))
        return [_e_step(reports.codes, no_counts, *parameters, no_tally) for parameters in self._parameters]

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        classes = self._draw_components(self.weights[hypothesis], n, rng)
        rows = np.empty((n, len(scales)))
        for sensor, scale in enumerate(scales):
            # Invert the distribution function of the sensor's decisions in each row's class.
            cumulative = self.rates[hypothesis, sensor, : len(scale.knots) - 1].cumsum(axis=0)
            rows[:, sensor] = (rng.random(n) >= cumulative[:, classes]).sum(axis=0)
        return rows


def _fit_classes(
    codes: Integers, counts: Floats, levels: Integers, sizes: Sequence[int], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The EM algorithm for one hypothesis, on `codes` of shape (rows, sensors).

    Returns the weights, with shape (classes,), and the rates, with shape (sensors, decisions, classes).
    """
    bounds = np.cumsum([0, *sizes])
    classes = bounds[-1]
    decisions = np.arange(levels.max())
    smoother = _RateSmoother(codes, counts, levels)

    # Each class starts near a random row.
    seeds = codes[rng.choice(len(codes), classes, p=counts / counts.sum())]
    indicators = seeds.T[:, None] == decisions[:, None]
    noise = _START_NOISE * smoother.marginal * rng.random(indicators.shape)
    rates = smoother.rates(_PRIOR_ROWS * (indicators + noise))
    weights = np.repeat(1 / np.array(sizes), sizes)

    for _ in range(_CLASS_EM_STEPS):
        checkpoint()
        # E-step: the expected count of each decision in each class.
        tally = np.zeros((len(levels) + 1, *rates.shape[1:]))
        _e_step(codes, counts, weights, np.ascontiguousarray(rates), bounds, tally)
        # M-step, with one pseudo-count for the weight of each class.
        class_counts = tally[-1, 0]
        weights = (class_counts + 1) / (counts.sum() + np.repeat(sizes, sizes))
        rates = smoother.rates(tally[:-1])
    return weights, rates


class _RateSmoother:
    """The M-step for the rates: smooths counts over neighbouring decisions, and shrinks them to the marginal rates."""

    def __init__(self, codes: Integers, counts: Floats, levels: Integers) -> None:
        decisions = np.arange(levels.max())
        possible = decisions < levels[:, None]

        # Each sensor's marginal distribution, with half a pseudo-count. The first bin takes the missing values.
        observed = np.array([np.bincount(column + 1, counts, len(decisions) + 1)[1:] for column in codes.T])
        marginal = observed + 0.5 * possible
        self.marginal = (marginal / marginal.sum(axis=1, keepdims=True))[..., None]

        # A geometric kernel of shape (sensors, to, from). It is the identity for a sensor with two decisions.
        distance = np.abs(decisions[:, None] - decisions)
        decay = _BLUR * (levels[:, None, None] - 2) ** 0.5
        kernel = decay**distance * possible[:, :, None]
        kernel /= np.where(possible[:, None], kernel.sum(axis=1, keepdims=True), 1)
        self._kernel = kernel

    def rates(self, tally: Floats) -> Floats:
        """Probabilities from expected counts. Both have shape (sensors, decisions, classes)."""
        smoothed = np.einsum("jab,jbk->jak", self._kernel, tally) + _PRIOR_ROWS * self.marginal
        return np.maximum(smoothed / smoothed.sum(axis=1, keepdims=True), _LEAST_RATE)


@compiled
def _e_step(codes: Integers, counts: Floats, weights: Floats, rates: Floats, bounds: Integers, tally: Floats) -> Floats:
    """Finds each row's posterior over the classes. Mixture m has the classes from `bounds[m]` to `bounds[m + 1]`.

    Without `counts`, it returns the log-probabilities of the rows, with shape (rows, mixtures). With them, it adds the
    expected counts to `tally`. That is shaped like `rates`, with one more sensor under whose first decision every row
    is counted, which gives the size of each class.
    """
    sensors = codes.shape[1]
    classes = len(weights)
    mixtures = len(bounds) - 1
    log_probabilities = np.zeros((len(codes), mixtures))
    posterior = np.empty(classes)
    for i in range(len(codes)):
        for k in range(classes):
            posterior[k] = weights[k]
        for j in range(sensors):
            # Bayes' rule, one sensor at a time. A missing value drops its factor.
            if codes[i, j] >= 0:
                factors = rates[j, codes[i, j]]
                for k in range(classes):
                    posterior[k] *= factors[k]
            # Normalise each mixture before the product underflows, and at the end.
            if (j + 1) % _RESCALE_EVERY == 0 or j + 1 == sensors:
                for mixture in range(mixtures):
                    part = posterior[bounds[mixture] : bounds[mixture + 1]]
                    total = 0.0
                    for k in range(len(part)):
                        total += part[k]
                    reciprocal = 1 / total
                    for k in range(len(part)):
                        part[k] = max(part[k] * reciprocal, _LEAST_POSTERIOR)
                    if not len(counts):
                        log_probabilities[i, mixture] += math.log(total)
        if not len(counts):
            continue
        # Share the row's count among the classes.
        count = counts[i]
        for j in range(sensors + 1):
            code = codes[i, j] if j < sensors else 0
            if code >= 0:
                cell = tally[j, code]
                for k in range(classes):
                    cell[k] += count * posterior[k]
    return log_probabilities


# Gaussian mixtures.

_COMPONENT_COUNTS = (1, 1, 2, 4, 8, 16, 32)  # the first has a pooled covariance; the others double, as for classes
_MAX_COVARIANCE_ENTRIES = 25_000  # of all matrices of a hypothesis, which bounds the time to score a row
_MAX_GAUSSIAN_ROWS = 6000  # distinct rows of a hypothesis, which bounds the time to fit
_GAUSSIAN_EM_STEPS = 10  # the stack needs varied mixtures more than converged ones
_DEGREES_OF_FREEDOM = 20.0  # of Student's t: close to normal among the rows, and logarithmic far outside


@dataclass(frozen=True, eq=False)
class GaussianMixtures(MixtureMember, kind="GaussianMixtures"):
    """Mixtures of Gaussian copulas, as normal mixtures of the sensors' normal scores.

    The first mixture is a single component whose covariance both hypotheses share, as in linear discriminant analysis.
    Rows are scored with Student's t in place of each normal density, so that a row far from all components is no
    overwhelming evidence for the least distant one.
    """

    sizes: tuple[int, ...]
    log_weights: Floats
    """Shape (2, components), where the first axis is the hypothesis."""
    means: Floats
    """Shape (2, sensors, components)."""
    covariances: Floats
    """Lower triangles, with shape (2, sensors * (sensors + 1) / 2, components)."""
    degrees_of_freedom: float = saved_as("freedom")

    name = "Gaussian mixtures"

    def __post_init__(self) -> None:
        components = sum(self.sizes)
        sensors = self.means.size // max(2 * components, 1)
        arrays = (self.log_weights, self.means, self.covariances)
        shapes = [(2, components), (2, sensors, components), (2, sensors * (sensors + 1) // 2, components)]
        shaped = [array.shape for array in arrays] == shapes
        finite = all(np.isfinite(array).all() for array in arrays)
        if not (shaped and finite) or min(self.sizes) < 1 or not 0 < self.degrees_of_freedom < math.inf:
            raise ValueError("each Gaussian component needs a finite weight, mean and covariance")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> GaussianMixtures:
        sensors = len(examples.scales)
        rows_per_component = 2 * sensors + 5
        supported = examples.size / rows_per_component
        affordable = _MAX_COVARIANCE_ENTRIES / sensors / (sensors + 1)
        max_components = max(min(supported, affordable), 1)
        sizes = tuple(size for size in _COMPONENT_COUNTS if size <= max_components)

        fits = []
        for hypothesis in (0, 1):
            reports, counts = examples.under(hypothesis, _MAX_GAUSSIAN_ROWS, rng)
            fits.append(_fit_gaussians(reports, counts, examples.scales, sizes, rng))
        log_weights = frozen([fit.log_weights for fit in fits], np.float32)
        means = frozen([fit.means for fit in fits], np.float32)
        covariances = np.array([fit.covariances for fit in fits])

        # Pool the first component's covariance over the hypotheses, and shrink it towards its diagonal.
        on_diagonal = np.equal(*np.tril_indices(sensors))
        shrinkage = np.where(on_diagonal, 1, examples.size / (examples.size + sensors))
        covariances[..., 0] = covariances[..., 0].mean(axis=0) * shrinkage
        return cls(sizes, log_weights, means, frozen(covariances, np.float32), _DEGREES_OF_FREEDOM)

    def suits(self, scales: Sequence[Scale]) -> bool:
        return self.means.shape[1] == len(scales)

    @cached_property
    def mixtures(self) -> list[NormalMixtures]:
        """The mixtures of H0 and of H1, in double precision."""
        by_hypothesis = zip(self.log_weights, self.means, self.covariances, strict=True)
        return [
            NormalMixtures(self.sizes, log_weights.astype(float), means.astype(float), covariances.astype(float))
            for log_weights, means, covariances in by_hypothesis
        ]

    @cached_property
    def _densities(self) -> Densities:
        return Densities(NormalMixtures.joined(self.mixtures), self.degrees_of_freedom)

    def log_densities(self, reports: Reports) -> list[Floats]:
        return np.hsplit(self._densities(reports.scores), 2)

    @classmethod
    def joint_scorer(cls, fits: Sequence[Self], used: Booleans) -> JointScorer:
        alike = len({(fit.sizes, fit.degrees_of_freedom) for fit in fits}) == 1
        if alike and used.any():
            return _JointGaussians(fits, used)
        return super().joint_scorer(fits, used)

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        mixtures = self.mixtures[hypothesis]
        components = self._draw_components(np.exp(mixtures.log_weights), n, rng)
        scores = mixtures.draw(components, rng)
        return np.column_stack([scale.reports_at(column) for scale, column in zip(scales, scores.T, strict=True)])


class _JointGaussians:
    """A `JointScorer` that evaluates the needed components of all fits in one pass."""

    def __init__(self, fits: Sequence[GaussianMixtures], used: Booleans) -> None:
        self._fits = len(fits)
        self._variants = len(used)
        self._mean_is_used = used[-1]
        self._needed = np.flatnonzero(used[:-1] | self._mean_is_used)  # the mean needs every mixture
        parts = [fit.mixtures[hypothesis].chosen(self._needed.tolist()) for hypothesis in (0, 1) for fit in fits]
        self._densities = Densities(NormalMixtures.joined(parts), fits[0].degrees_of_freedom)

    def __call__(self, reports: Reports) -> Floats:
        log_densities = self._densities(reports.scores).reshape(-1, 2, self._fits, len(self._needed))
        h0 = log_densities[:, 0]
        h1 = log_densities[:, 1]
        if self._mean_is_used:
            return ratios_of_mixtures(h0, h1)
        ratios = np.zeros((len(log_densities), self._fits, self._variants))
        ratios[..., self._needed] = h1 - h0
        return ratios


def _fit_gaussians(
    reports: Reports, counts: Floats, scales: Sequence[Scale], sizes: Sequence[int], rng: np.random.Generator
) -> NormalMixtures:
    """The EM algorithm for one hypothesis, from components around random rows."""
    # The variance that ties hide is added to the covariances, so that no component collapses on a tie. The code -1 of
    # a missing value finds the appended 0.
    hidden_variances = np.column_stack(
        [np.append(scale.variances, 0)[codes] for scale, codes in zip(scales, reports.codes.T, strict=True)]
    )
    em = NormalEM(reports.scores, counts, hidden_variances, prior_rows=len(scales) / 2 + 1)
    seeds = rng.choice(len(counts), sum(sizes), p=counts / counts.sum())
    mixtures = em.around(seeds, sizes)

    exact_in_one_step = sizes[-1] == 1 and not (reports.codes < 0).any()
    for _ in range(1 if exact_in_one_step else _GAUSSIAN_EM_STEPS):
        mixtures, _ = em.step(mixtures, rng)
    return mixtures


# Independent sensors.

_LARGEST_TERM = 50.0  # stands for the infinite log-likelihood ratio that a known margin can give
_FEWEST_REPORTS = 5  # under a hypothesis; a sensor with fewer gets no margin, and gives no evidence


@dataclass(frozen=True, eq=False)
class IndependentSensors(Member, kind="OwnRatios"):
    """The sum of the sensors' marginal log-likelihood ratios, which is the rule of Chair and Varshney (1986).

    That sum is the first variant. The others are its terms, by which the stack can correct each sensor's weight.
    """

    ratios: tuple[Floats, ...]
    """Each sensor's log-likelihood ratio at the knots of its scale."""

    name = "independent sensors"

    def __post_init__(self) -> None:
        if not all(ratios.ndim == 1 and np.isfinite(ratios).all() for ratios in self.ratios):
            raise ValueError("each sensor needs a finite log-likelihood ratio for each of its knots")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> IndependentSensors:
        ratios = (_marginal_ratios(examples.training, sensor, scale) for sensor, scale in enumerate(examples.scales))
        return cls(tuple(ratios))

    @property
    def variants(self) -> int:
        return len(self.ratios) + 1

    @property
    def prior(self) -> Floats:
        return np.append(1.0, np.zeros(len(self.ratios)))

    def suits(self, scales: Sequence[Scale]) -> bool:
        return [len(ratios) for ratios in self.ratios] == [len(scale.knots) for scale in scales]

    def log_ratios(self, reports: Reports) -> Floats:
        return _JointSensors([self])(reports)[:, 0]

    @classmethod
    def joint_scorer(cls, fits: Sequence[Self], used: Booleans) -> JointScorer:
        return _JointSensors(fits)


class _JointSensors:
    """A `JointScorer` that looks up the sensors' terms of all fits in one table."""

    def __init__(self, fits: Sequence[IndependentSensors]) -> None:
        self._sensors = np.arange(len(fits[0].ratios))
        # One entry more than any scale has knots, so that the code -1 of a missing value finds a 0.
        self._table = np.zeros((len(self._sensors), MAX_KNOTS + 1, len(fits)))
        for number, fit in enumerate(fits):
            for sensor, ratios in enumerate(fit.ratios):
                self._table[sensor, : len(ratios), number] = ratios

    def __call__(self, reports: Reports) -> Floats:
        terms = self._table[self._sensors, reports.codes]  # (rows, sensors, fits)
        total = terms.cumsum(axis=1)[:, -1:]  # unlike `sum`, it adds in the same order for every shape
        return np.concatenate([total, terms], axis=1).swapaxes(1, 2)


def _marginal_ratios(training: Training, sensor: int, scale: Scale) -> Floats:
    """One sensor's log-likelihood ratio at the knots of its scale, from a model of that sensor alone."""
    tables = []
    for table in training.readings:
        observed = ~np.isnan(table.values[:, sensor])
        tables.append(table._replace(values=table.values[observed, sensor, None], names=None))
    h0, h1 = tables
    if min(len(h0.values), len(h1.values)) < _FEWEST_REPORTS:
        return frozen(np.zeros(len(scale.knots)), np.float32)

    alone = replace(
        training,
        readings=(h0, h1),
        known_margins=[[margins[sensor]] for margins in training.known_margins],
        quantizers=training.quantizers and (training.quantizers[sensor],),
        layouts=(Layout(len(h0.values)), Layout(len(h1.values))),
    )
    ratios = learn_independent(alone).log_ratio(scale.knots[:, None])
    return frozen(np.clip(np.nan_to_num(ratios), -_LARGEST_TERM, _LARGEST_TERM), np.float32)
