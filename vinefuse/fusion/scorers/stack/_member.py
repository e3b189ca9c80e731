"""What a member of a stack learns from, and what it provides."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, distinct_rows, frozen
from ...._numerics.knots import MAX_KNOTS, interpolated, knot_table
from ...._numerics.ranks import tied_scores
from .._training import Training


class Reports(NamedTuple):
    """Rows of decisions or readings in the two forms that members take."""

    scores: Floats
    """Normal scores, or NaN for a lost report."""
    codes: Integers
    """The number of the nearest knot, or -1 for a lost report. A decision is its own code."""

    def take(self, rows: Integers | slice) -> Reports:
        return Reports(self.scores[rows], self.codes[rows])


@dataclass(frozen=True, eq=False)
class Scale(Value, kind="StackScale"):
    """One sensor's map from reports to normal scores. It is linear between knots and constant beyond them."""

    knots: Floats
    scores: Floats
    spreads: Floats
    """The variance of the normal scores that equal reports hide at each knot."""

    def __post_init__(self) -> None:
        arrays = self.knots, self.scores, self.spreads
        if not all(x.shape == (len(self.knots),) and np.isfinite(x).all() for x in arrays):
            raise ValueError("a scale's arrays must be finite and of one length")
        if not 0 < len(self.knots) <= MAX_KNOTS or (np.diff(self.knots) <= 0).any() or self.spreads.min() < 0:
            raise ValueError(f"a scale needs from 1 to {MAX_KNOTS} rising knots, and no negative variance")

    @classmethod
    def fit(cls, samples: Sequence[Floats], levels: int | None) -> Scale:
        """Both hypotheses weigh the same. Every decision is a knot, even one that no row shows."""
        seen = [x[~np.isnan(x)] for x in samples]
        values = np.unique(np.concatenate(seen)) if levels is None else np.arange(float(levels))
        values = values if len(values) else np.zeros(1)
        masses = sum(np.bincount(np.searchsorted(values, x), minlength=len(values)) / max(len(x), 1) for x in seen)
        masses = np.maximum(masses, 0.25 / max(map(len, samples)))
        masses /= masses.sum()
        edges, means, spreads = tied_scores(masses)
        kept = np.arange(len(values))
        if len(values) > MAX_KNOTS:
            kept = np.unique(np.searchsorted(edges[1:-1], np.linspace(means[0], means[-1], MAX_KNOTS)))
        return cls(frozen(values[kept]), frozen(means[kept]), frozen(spreads[kept]))

    def reports_at(self, scores: Floats) -> Floats:
        """The inverse map, in which a report that many rows share takes the whole range of their scores."""
        ends = self.scores[:, None] + np.sqrt(3 * self.spreads[:, None]) * [-1, 1]
        return np.interp(scores, np.maximum.accumulate(ends.ravel()), np.repeat(self.knots, 2))


class Scales:
    """Brings the rows of all sensors to their scales."""

    def __init__(self, scales: Sequence[Scale]) -> None:
        self._knots, self._scores = knot_table(x.knots for x in scales), knot_table(x.scores for x in scales)
        self._numbers = knot_table(np.arange(float(len(x.knots))) for x in scales)

    def __call__(self, rows: Floats) -> Reports:
        places = interpolated(rows, self._knots, self._numbers)
        codes = np.fmax(places + 0.5, -1).astype(np.int16)
        return Reports(interpolated(places, self._numbers, self._scores), codes)


def scaled(rows: Floats, scales: Sequence[Scale]) -> Reports:
    return Scales(scales)(rows)


JointScorer: TypeAlias = Callable[[Reports], Floats]
"""Gives the log-ratios of several fits of one member at once, with shape (rows, fits, variants)."""


class Examples(NamedTuple):
    """Distinct training rows."""

    reports: Reports
    counts: Floats
    """How often each row occurs under H0 and under H1, with shape (2, rows)."""
    scales: Sequence[Scale]
    size: int
    """The rows of the rarer hypothesis. It is one number for all folds, so that it may decide a member's variants."""
    training: Training

    @classmethod
    def of(cls, training: Training, scales: Sequence[Scale], size: int) -> Examples:
        distinct, position = distinct_rows(training.decisions)
        if training.quantizers is None:
            # Distinct readings come sorted by their bytes, which a change of units shuffles. Members pick rows at
            # random by their numbers, so the rows are put in the order in which they first occur.
            order = np.unique(position, return_index=True)[1].argsort()
            distinct = distinct[order]
            position = order.argsort()[position]
        counts = [np.bincount(part, minlength=len(distinct)) for part in training.parted(position)]
        return cls(scaled(distinct, scales), np.array(counts, float), scales, size, training)

    def under(self, hypothesis: int, most: int, rng: np.random.Generator) -> tuple[Reports, Floats]:
        """The rows of one hypothesis with their counts, or a random choice of them if there are too many."""
        rows = np.flatnonzero(self.counts[hypothesis])
        counts = self.counts[hypothesis, rows]
        if len(rows) > most:
            share = most / len(rows)
            counts = np.floor(counts * share + rng.random(len(rows)))
            rows, counts = rows[counts > 0], counts[counts > 0]
        return self.reports.take(rows), counts


class Member(Value):
    """A pair of models for H0 and H1 in several variants, such as mixtures of several sizes."""

    name: ClassVar[str]

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> Member:
        raise NotImplementedError

    @property
    def variants(self) -> int:
        raise NotImplementedError

    @property
    def prior(self) -> Floats:
        """Each variant's share of the weight before any row is seen. One without any is a signed correction."""
        return np.full(self.variants, 1 / self.variants)

    def suits(self, scales: Sequence[Scale]) -> bool:
        """Whether it takes reports on these scales. Compiled code relies on that."""
        raise NotImplementedError

    def log_ratios(self, reports: Reports) -> Floats:
        """With shape (rows, variants), and lost reports integrated out."""
        raise NotImplementedError

    @classmethod
    def joint_scorer(cls, fits: Sequence[Self], used: Booleans) -> JointScorer:
        """A variant that is not `used` may get any finite value."""
        return lambda reports: np.stack([fit.log_ratios(reports) for fit in fits], axis=1)


class MixtureMember(Member):
    """A member made of mixtures, which can draw rows. Each mixture is a variant, and so is their mean."""

    sizes: tuple[int, ...]
    """The components of each mixture."""

    @property
    def variants(self) -> int:
        return len(self.sizes) + 1

    def log_densities(self, reports: Reports) -> list[Floats]:
        """For each hypothesis, of shape (rows, mixtures). They may lack a term that both share."""
        raise NotImplementedError

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        """Reports from the largest mixture."""
        raise NotImplementedError

    def log_ratios(self, reports: Reports) -> Floats:
        return ratios_of_mixtures(*self.log_densities(reports))

    def _draw_components(self, weights: Floats, n: int, rng: np.random.Generator) -> Integers:
        last = weights[-self.sizes[-1] :].astype(float)
        return len(weights) - len(last) + rng.choice(len(last), n, p=last / last.sum())


def ratios_of_mixtures(h0: Floats, h1: Floats) -> Floats:
    """From log-densities with the mixtures along the last axis: the log-ratio of each, and that of their mean."""
    mean0, mean1 = (np.logaddexp.reduce(x, axis=-1, keepdims=True) for x in (h0, h1))
    return np.concatenate([h1 - h0, mean1 - mean0], axis=-1)
