"""The interface of a stack's members, and the common scale on which they see the sensors.

A member is one of the models that a stack combines: a base learner, in the terms of stacked generalisation. A report is
what a sensor sends, which is a decision or a raw reading. Each sensor's reports are mapped to the normal scores of both
hypotheses' pooled rows. The map is the same under H0 and H1, so it cancels in every likelihood ratio.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ...._core.records import saved_as
from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, distinct_rows, frozen
from ...._numerics.knots import MAX_KNOTS, interpolated, knot_table
from ...._numerics.ranks import tied_scores
from .._training import Training

_UNSEEN_COUNT = 0.25  # the rows that a decision counts for if none shows it, so that it still has a normal score


class Reports(NamedTuple):
    """Rows of decisions or readings in the two forms that members take. Both have shape (rows, sensors)."""

    scores: Floats
    """Normal scores, or NaN for a missing value."""
    codes: Integers
    """The number of the nearest knot of the sensor's scale, or -1 for a missing value. A decision is its own code."""

    def take(self, rows: Integers | slice) -> Reports:
        return Reports(self.scores[rows], self.codes[rows])


@dataclass(frozen=True, eq=False)
class Scale(Value, kind="StackScale"):
    """One sensor's map from reports to normal scores. It is linear between knots and constant beyond them.

    Tied reports occupy an interval of the standard normal distribution, and get the mean of that interval.
    """

    knots: Floats
    """Reports in rising order."""
    scores: Floats
    """The normal score of each knot."""
    variances: Floats = saved_as("spreads")
    """The variance within each knot's interval, which the ties hide."""

    def __post_init__(self) -> None:
        count = len(self.knots)
        for array in (self.knots, self.scores, self.variances):
            if array.shape != (count,) or not np.isfinite(array).all():
                raise ValueError("a scale's arrays must be finite and of one length")
        if not 0 < count <= MAX_KNOTS or (np.diff(self.knots) <= 0).any() or self.variances.min() < 0:
            raise ValueError(f"a scale needs from 1 to {MAX_KNOTS} rising knots, and no negative variance")

    @classmethod
    def fit(cls, samples: Sequence[Floats], levels: int | None) -> Scale:
        """The scale of one sensor's pooled samples, which weigh the same whatever their sizes.

        `levels` is the number of the sensor's quantizer levels, or None for raw readings. Every quantizer level is a
        knot, even one that no row shows.
        """
        observed = [sample[~np.isnan(sample)] for sample in samples]
        values = np.unique(np.concatenate(observed)) if levels is None else np.arange(float(levels))
        if not len(values):
            values = np.zeros(1)

        # The pooled empirical distribution.
        masses = np.zeros(len(values))
        for sample in observed:
            counts = np.bincount(np.searchsorted(values, sample), minlength=len(values))
            masses += counts / max(len(sample), 1)
        masses = np.maximum(masses, _UNSEEN_COUNT / max(map(len, samples)))
        masses /= masses.sum()
        edges, means, variances = tied_scores(masses)

        # Of too many values, keep those whose normal scores are evenly spaced.
        kept = np.arange(len(values))
        if len(values) > MAX_KNOTS:
            grid = np.linspace(means[0], means[-1], MAX_KNOTS)
            kept = np.unique(np.searchsorted(edges[1:-1], grid))
        return cls(frozen(values[kept]), frozen(means[kept]), frozen(variances[kept]))

    def reports_at(self, scores: Floats) -> Floats:
        """The inverse map, in which a tied report takes a whole interval of normal scores."""
        half_widths = np.sqrt(3 * self.variances[:, None])  # of a uniform distribution with that variance
        intervals = self.scores[:, None] + half_widths * [-1, 1]
        rising_ends = np.maximum.accumulate(intervals.ravel())
        return np.interp(scores, rising_ends, np.repeat(self.knots, 2))


class Scales:
    """The scales of all sensors, as tables that map whole rows at once."""

    def __init__(self, scales: Sequence[Scale]) -> None:
        self._knots = knot_table(scale.knots for scale in scales)
        self._scores = knot_table(scale.scores for scale in scales)
        self._knot_numbers = knot_table(np.arange(float(len(scale.knots))) for scale in scales)

    def __call__(self, rows: Floats) -> Reports:
        """The normal scores and codes of `rows`, which have shape (rows, sensors)."""
        fractional_codes = interpolated(rows, self._knots, self._knot_numbers)
        codes = np.fmax(fractional_codes + 0.5, -1).astype(np.int16)  # rounds, and turns NaN into -1
        scores = interpolated(fractional_codes, self._knot_numbers, self._scores)
        return Reports(scores, codes)


def scaled(rows: Floats, scales: Sequence[Scale]) -> Reports:
    """The normal scores and codes of `rows`. To map rows again and again, keep a `Scales`."""
    return Scales(scales)(rows)


class Examples(NamedTuple):
    """What a member learns from: the distinct training rows, with their frequencies."""

    reports: Reports
    counts: Floats
    """How often each row occurs under H0 and under H1, with shape (2, rows)."""
    scales: Sequence[Scale]
    size: int
    """The sample size of the rarer hypothesis. It is one number for all folds, so that a member may choose its
    variants by it."""
    training: Training

    @classmethod
    def of(cls, training: Training, scales: Sequence[Scale], size: int) -> Examples:
        distinct, inverse = distinct_rows(training.decisions)
        if training.quantizers is None:
            # Distinct readings come sorted by their bytes, which a change of units shuffles. Members pick rows at
            # random by their numbers, so the rows are put in the order in which they first occur.
            _, first_occurrence = np.unique(inverse, return_index=True)
            order = first_occurrence.argsort()
            distinct = distinct[order]
            inverse = order.argsort()[inverse]
        counts = [np.bincount(part, minlength=len(distinct)) for part in training.parted(inverse)]
        return cls(scaled(distinct, scales), np.array(counts, float), scales, size, training)

    def under(self, hypothesis: int, max_rows: int, rng: np.random.Generator) -> tuple[Reports, Floats]:
        """The distinct rows of one hypothesis and their counts, thinned at random if there are over `max_rows`."""
        rows = np.flatnonzero(self.counts[hypothesis])
        counts = self.counts[hypothesis, rows]
        if len(rows) > max_rows:
            # Stochastic rounding keeps the expected counts in proportion.
            share = max_rows / len(rows)
            counts = np.floor(counts * share + rng.random(len(rows)))
            kept = counts > 0
            rows = rows[kept]
            counts = counts[kept]
        return self.reports.take(rows), counts


JointScorer: TypeAlias = Callable[[Reports], Floats]
"""Gives the log-likelihood ratios of several fits of one member at once, with shape (rows, fits, variants)."""


class Member(Value):
    """A model of the log-likelihood ratio in several variants, such as mixtures of several sizes.

    The variants are fitted together, and each gets a weight of its own in the stack.
    """

    name: ClassVar[str]
    """What a summary calls the member."""

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> Member:
        raise NotImplementedError

    @property
    def variants(self) -> int:
        """The number of variants."""
        raise NotImplementedError

    @property
    def prior(self) -> Floats:
        """Each variant's prior share of the member's weight. A variant with 0 is a correction of either sign."""
        return np.full(self.variants, 1 / self.variants)

    def suits(self, scales: Sequence[Scale]) -> bool:
        """Whether the member takes reports on these scales. Compiled code checks no bounds, and relies on this."""
        raise NotImplementedError

    def log_ratios(self, reports: Reports) -> Floats:
        """The log-likelihood ratios, with shape (rows, variants). Missing values are integrated out."""
        raise NotImplementedError

    @classmethod
    def joint_scorer(cls, fits: Sequence[Self], used: Booleans) -> JointScorer:
        """A scorer for all `fits`, which subclasses make faster than scoring each in turn.

        `used` marks the variants that have a weight. The others may get any finite value.
        """
        return partial(_score_in_turn, fits)


def _score_in_turn(fits: Sequence[Member], reports: Reports) -> Floats:
    return np.stack([fit.log_ratios(reports) for fit in fits], axis=1)


class MixtureMember(Member):
    """A member with mixtures of several sizes for each hypothesis. It has densities, and can draw rows.

    Each size is a variant, and the last variant is the mean of the mixtures. The components of all mixtures lie side
    by side along the last axis of each array, so that one loop serves them all.
    """

    sizes: tuple[int, ...]
    """The number of components of each mixture, with the largest last."""

    @property
    def variants(self) -> int:
        return len(self.sizes) + 1

    def log_densities(self, reports: Reports) -> list[Floats]:
        """For H0 and H1, the log-densities with shape (rows, mixtures). They may lack a term that both share."""
        raise NotImplementedError

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        """Reports drawn from the largest mixture, with shape (n, sensors)."""
        raise NotImplementedError

    def log_ratios(self, reports: Reports) -> Floats:
        return ratios_of_mixtures(*self.log_densities(reports))

    def _draw_components(self, weights: Floats, n: int, rng: np.random.Generator) -> Integers:
        """Draws `n` components of the largest mixture. They are numbered as in `weights`, which has all mixtures."""
        largest = weights[-self.sizes[-1] :].astype(float)
        first = len(weights) - len(largest)
        return first + rng.choice(len(largest), n, p=largest / largest.sum())


def ratios_of_mixtures(h0: Floats, h1: Floats) -> Floats:
    """The log-likelihood ratio of each mixture, and last that of their mean.

    `h0` and `h1` are log-densities of shape (..., mixtures), and the result has shape (..., mixtures + 1).
    """
    # Sums serve for means, since the number of mixtures cancels in the ratio.
    log_sum0 = np.logaddexp.reduce(h0, axis=-1, keepdims=True)
    log_sum1 = np.logaddexp.reduce(h1, axis=-1, keepdims=True)
    return np.concatenate([h1 - h0, log_sum1 - log_sum0], axis=-1)
