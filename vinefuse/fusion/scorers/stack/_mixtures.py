"""Latent classes: mixtures of independent sensors, for decisions.

Mixtures of several sizes lie side by side along the last axis of each array, so that one loop serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.compiler.cache import compiled
from ...._numerics.knots import MAX_KNOTS
from ...._numerics.threads import checkpoint
from ....density._normal import Densities, NormalEM, NormalMixtures
from .._folds import Layout
from .._model_fit import learn_independent
from .._training import Training
from ._member import Examples, JointScorer, Member, MixtureMember, Reports, Scale, ratios_of_mixtures

_CLASS_COUNTS = (2, 4, 8, 16, 32, 64)  # doubling, so that all together cost twice the largest
_ROWS_PER_CLASS = 10  # fewer would estimate no rate
_MAX_CLASS_ROWS = 10_000  # distinct ones, which bounds the time
_CLASS_EM_STEPS = 25  # of EM, which is stopped early, since its later rounds overfit
_PRIOR_ROWS = 2.0  # with the rates of all rows, in each class: Laplace's rule
_BLUR = 0.02  # the share of a count that goes to a neighbouring level, since the levels have an order
_LEAST_RATE = 1e-6  # keeps a log-ratio finite
_RESCALE = 32  # so many rates of at least _LEAST_RATE cannot underflow


@compiled
def _expect(codes: Integers, counts: Floats, weights: Floats, rates: Floats, ends: Integers, tally: Floats) -> Floats:
    """Each row's log-probability under each mixture. Its count is shared among the classes and added to `tally`.

    `tally` is shaped like `rates`, with one more sensor in whose first decision every row is counted.
    """
    sensors, classes = codes.shape[1], len(weights)
    logs, joint = np.zeros((len(codes), len(ends) - 1)), np.empty(classes)
    for i in range(len(codes)):
        for k in range(classes):
            joint[k] = weights[k]
        for j in range(sensors):
            if codes[i, j] >= 0:
                factors = rates[j, codes[i, j]]
                for k in range(classes):
                    joint[k] *= factors[k]
            if (j + 1) % _RESCALE == 0 or j + 1 == sensors:
                for mixture in range(len(ends) - 1):
                    part, total = joint[ends[mixture] : ends[mixture + 1]], 0.0
                    for k in range(len(part)):
                        total += part[k]
                    scale = 1 / total
                    for k in range(len(part)):
                        part[k] = max(part[k] * scale, 1e-100)
                    if not len(counts):
                        logs[i, mixture] += math.log(total)
        for j in range(sensors + 1 if len(counts) else 0):
            code = codes[i, j] if j < sensors else 0
            if code >= 0:
                cell, count = tally[j, code], counts[i]
                for k in range(classes):
                    cell[k] += count * joint[k]
    return logs


@dataclass(frozen=True, eq=False)
class LatentClasses(MixtureMember, kind="LatentClasses"):
    """The first axis of the arrays is the hypothesis."""

    sizes: tuple[int, ...]
    weights: Floats
    rates: Floats
    """The probability of each sensor's decisions in each class, with shape (2, sensors, decisions, classes)."""

    name = "latent classes"

    def __post_init__(self) -> None:
        classes = sum(self.sizes)
        shaped = self.weights.shape == (2, classes) and self.rates.shape[::3] == (2, classes) and self.rates.ndim == 4
        if not shaped or min(self.sizes) < 1 or not all(((x > 0) & (x <= 1)).all() for x in (self.weights, self.rates)):
            raise ValueError("latent classes need a weight and rates between 0 and 1 for each class")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> LatentClasses:
        sizes = tuple(size for size in _CLASS_COUNTS if size <= max(examples.size / _ROWS_PER_CLASS, 2))
        levels = np.array([len(scale.knots) for scale in examples.scales])
        return cls.of((examples.under(k, _MAX_CLASS_ROWS, rng) for k in (0, 1)), levels, sizes, rng)

    @classmethod
    def of(
        cls, samples: Iterable[tuple[Reports, Floats]], levels: Integers, sizes: Sequence[int], rng: np.random.Generator
    ) -> LatentClasses:
        """From the rows of each hypothesis, with their counts."""
        parts = [_fit_classes(*sample, levels, sizes, rng) for sample in samples]
        return cls(tuple(sizes), *(frozen(arrays, np.float32) for arrays in zip(*parts, strict=True)))

    def suits(self, scales: Sequence[Scale]) -> bool:
        return self.rates.shape[1:3] == (len(scales), max(len(scale.knots) for scale in scales))

    @cached_property
    def _parameters(self) -> list[tuple[Floats, Floats, Integers]]:
        ends = np.cumsum([0, *self.sizes])
        return [(self.weights[k].astype(float), self.rates[k].astype(float), ends) for k in (0, 1)]

    def log_densities(self, reports: Reports) -> list[Floats]:
        return [_expect(reports.codes, np.empty(0), *part, np.empty((0, 0, 0))) for part in self._parameters]

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        classes, rows = self._draw_components(self.weights[hypothesis], n, rng), np.empty((n, len(scales)))
        for j, scale in enumerate(scales):
            below = self.rates[hypothesis, j, : len(scale.knots) - 1].cumsum(axis=0)
            rows[:, j] = (rng.random(n) >= below[:, classes]).sum(axis=0)
        return rows


def _fit_classes(
    reports: Reports, counts: Floats, levels: Integers, sizes: Sequence[int], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The EM algorithm. Each class starts near a random row, and is drawn towards the rates of all rows."""
    codes, ends, decisions = reports.codes, np.cumsum([0, *sizes]), np.arange(levels.max())
    possible = decisions < levels[:, None]
    overall = np.array([np.bincount(x + 1, counts, len(decisions) + 1)[1:] for x in codes.T]) + 0.5 * possible
    overall = (overall / overall.sum(axis=1, keepdims=True))[..., None]
    distance = np.abs(decisions[:, None] - decisions)
    blur = (_BLUR * (levels[:, None, None] - 2) ** 0.5) ** distance * possible[:, :, None]
    blur /= np.where(possible[:, None], blur.sum(axis=1, keepdims=True), 1)

    def smoothed(tally: Floats) -> Floats:
        cells = np.einsum("jab,jbk->jak", blur, tally) + _PRIOR_ROWS * overall
        return np.maximum(cells / cells.sum(axis=1, keepdims=True), _LEAST_RATE)

    seeds = codes[rng.choice(len(codes), ends[-1], p=counts / counts.sum())]
    start = (seeds.T[:, None] == decisions[:, None]) + 0.3 * overall * rng.random((*possible.shape, ends[-1]))
    weights, rates = np.repeat(1 / np.array(sizes), sizes), smoothed(_PRIOR_ROWS * start)
    for _ in range(_CLASS_EM_STEPS):
        checkpoint()
        tally = np.zeros((len(levels) + 1, *rates.shape[1:]))
        _expect(codes, counts, weights, np.ascontiguousarray(rates), ends, tally)
        weights, rates = (tally[-1, 0] + 1) / (counts.sum() + np.repeat(sizes, sizes)), smoothed(tally[:-1])
    return weights, rates


_SIZES = (1, 1, 2, 4, 8, 16, 32)  # doubling, so that all together cost twice the largest
_MAX_ENTRIES = 25_000  # of all covariance matrices of a hypothesis, which bounds the time to score a row
_MAX_ROWS = 6000  # distinct ones, which bounds the time to fit
_ROUNDS = 10  # of EM; the stack needs varied mixtures more than converged ones
_FREEDOM = 20.0  # of Student's tails: close to normal among the rows, and logarithmic far outside


@dataclass(frozen=True, eq=False)
class GaussianMixtures(MixtureMember, kind="GaussianMixtures"):
    """The first axis of the arrays is the hypothesis, and the others are those of `NormalMixtures`.

    The first mixture is one component whose covariance both hypotheses share, with its correlations shrunk. Rows are
    scored with Student's tails, so that a row far from all components is no overwhelming evidence for the least
    distant one.
    """

    sizes: tuple[int, ...]
    log_weights: Floats
    means: Floats
    covariances: Floats
    freedom: float

    name = "Gaussian mixtures"

    def __post_init__(self) -> None:
        arrays, count = (self.log_weights, self.means, self.covariances), sum(self.sizes)
        sensors = self.means.size // max(2 * count, 1)
        shapes = [(2, count), (2, sensors, count), (2, sensors * (sensors + 1) // 2, count)]
        finite = all(np.isfinite(x).all() for x in (*arrays, self.freedom))
        if [x.shape for x in arrays] != shapes or not finite or min(self.sizes) < 1 or self.freedom <= 0:
            raise ValueError("each Gaussian component needs a finite weight, mean and covariance")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> GaussianMixtures:
        sensors, rows = len(examples.scales), examples.size
        most = min(rows / (2 * sensors + 5), _MAX_ENTRIES / sensors / (sensors + 1))
        sizes = tuple(size for size in _SIZES if size <= max(most, 1))
        parts = [_fit_mixtures(*examples.under(k, _MAX_ROWS, rng), examples.scales, sizes, rng) for k in (0, 1)]
        _, log_weights, means, covariances = map(np.array, zip(*parts, strict=True))
        kept = np.where(np.equal(*np.tril_indices(sensors)), 1, rows / (rows + sensors))
        covariances[..., 0] = covariances[..., 0].mean(axis=0) * kept
        log_weights, means, covariances = (frozen(x, np.float32) for x in (log_weights, means, covariances))
        return cls(sizes, log_weights, means, covariances, _FREEDOM)

    def suits(self, scales: Sequence[Scale]) -> bool:
        return self.means.shape[1] == len(scales)

    @cached_property
    def _mixtures(self) -> list[NormalMixtures]:
        arrays = self.log_weights, self.means, self.covariances
        return [NormalMixtures(self.sizes, *(x[k].astype(float) for x in arrays)) for k in (0, 1)]

    @cached_property
    def _densities(self) -> Densities:
        return Densities(NormalMixtures.joined(self._mixtures), self.freedom)

    def log_densities(self, reports: Reports) -> list[Floats]:
        return np.hsplit(self._densities(reports.scores), 2)

    @classmethod
    def joint_scorer(cls, fits: Sequence[Self], used: Booleans) -> JointScorer:
        if not used.any() or any((fit.sizes, fit.freedom) != (fits[0].sizes, fits[0].freedom) for fit in fits):
            return super().joint_scorer(fits, used)
        needed = np.flatnonzero(used[:-1] | used[-1])
        parts = [fit._mixtures[k].chosen(needed.tolist()) for k in (0, 1) for fit in fits]
        densities = Densities(NormalMixtures.joined(parts), fits[0].freedom)

        def log_ratios(reports: Reports) -> Floats:
            logs = densities(reports.scores).reshape(-1, 2, len(fits), len(needed))
            if used[-1]:
                return ratios_of_mixtures(logs[:, 0], logs[:, 1])
            ratios = np.zeros((len(logs), len(fits), len(used)))
            ratios[..., needed] = logs[:, 1] - logs[:, 0]
            return ratios

        return log_ratios

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        mixtures = self._mixtures[hypothesis]
        scores = mixtures.draw(self._draw_components(np.exp(mixtures.log_weights), n, rng), rng)
        return np.column_stack([scale.reports_at(z) for scale, z in zip(scales, scores.T, strict=True)])


def _fit_mixtures(
    reports: Reports, counts: Floats, scales: Sequence[Scale], sizes: Sequence[int], rng: np.random.Generator
) -> NormalMixtures:
    """From components around random rows. Single components are exact after one round, unless reports are lost."""
    spreads = np.column_stack([np.append(s.spreads, 0)[x] for s, x in zip(scales, reports.codes.T, strict=True)])
    em = NormalEM(reports.scores, counts, spreads, prior_rows=len(scales) / 2 + 1)
    mixtures = em.around(rng.choice(len(counts), sum(sizes), p=counts / counts.sum()), sizes)
    for _ in range(_ROUNDS if sizes[-1] > 1 or (reports.codes < 0).any() else 1):
        mixtures, _ = em.step(mixtures, rng)
    return mixtures


_CERTAIN = 50.0  # stands for the infinite evidence that a known margin can give
_FEWEST_REPORTS = 5  # under a hypothesis; a sensor with fewer gets no margin, and gives no evidence


@dataclass(frozen=True, eq=False)
class IndependentSensors(Member, kind="OwnRatios"):
    """The first variant is the rule of Chair and Varshney, and the others are its terms, one for each sensor."""

    ratios: tuple[Floats, ...]
    """Each sensor's log-likelihood ratio at the knots of its scale."""

    name = "independent sensors"

    def __post_init__(self) -> None:
        if not all(x.ndim == 1 and np.isfinite(x).all() for x in self.ratios):
            raise ValueError("each sensor needs a finite log-ratio for each of its knots")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> IndependentSensors:
        return cls(tuple(_own_ratio(examples.training, j, scale) for j, scale in enumerate(examples.scales)))

    @property
    def variants(self) -> int:
        return len(self.ratios) + 1

    @property
    def prior(self) -> Floats:
        return np.append(1.0, np.zeros(len(self.ratios)))

    def suits(self, scales: Sequence[Scale]) -> bool:
        return [len(x) for x in self.ratios] == [len(scale.knots) for scale in scales]

    def log_ratios(self, reports: Reports) -> Floats:
        return self.joint_scorer([self], np.ones(self.variants, bool))(reports)[:, 0]

    @classmethod
    def joint_scorer(cls, fits: Sequence[Self], used: Booleans) -> JointScorer:
        table = np.zeros((len(fits[0].ratios), MAX_KNOTS + 1, len(fits)))  # a lost report's -1 finds the last 0
        for k, fit in enumerate(fits):
            for j, ratios in enumerate(fit.ratios):
                table[j, : len(ratios), k] = ratios
        sensors = np.arange(len(table))

        def log_ratios(reports: Reports) -> Floats:
            terms = table[sensors, reports.codes]
            return np.concatenate([terms.cumsum(axis=1)[:, -1:], terms], axis=1).swapaxes(1, 2)

        return log_ratios


def _own_ratio(training: Training, sensor: int, scale: Scale) -> Floats:
    h0, h1 = (x._replace(values=x.values[~np.isnan(x.values[:, sensor]), sensor, None]) for x in training.readings)
    if min(len(h0.values), len(h1.values)) < _FEWEST_REPORTS:
        return frozen(np.zeros(len(scale.knots)), np.float32)
    alone = replace(
        training,
        readings=(h0._replace(names=None), h1._replace(names=None)),
        known_margins=[[margins[sensor]] for margins in training.known_margins],
        quantizers=training.quantizers and (training.quantizers[sensor],),
        layouts=(Layout(len(h0.values)), Layout(len(h1.values))),
    )
    ratios = learn_independent(alone).log_ratio(scale.knots[:, None])
    return frozen(np.clip(np.nan_to_num(ratios), -_CERTAIN, _CERTAIN), np.float32)
