"""The stack as a model of the sensors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._core.summary import Summary
from ...._core.values import Value
from ...._numerics.arrays import Floats, Integers, distinct_rows
from ...._numerics.bisection import bisect
from ...._numerics.compiler.cache import compiled
from ...._numerics.threads import each
from .._folds import Layout, evenly
from .._scorer import CERTAIN, Decisions, bounded, by_masking
from .._sensor_model import PatternTable, SensorModel
from ._member import JointScorer, Member, MixtureMember, Scale, Scales, scaled

_MAX_ROWS = 5000  # of each hypothesis, which is plenty for some thirty weights
_STEPS = 30  # of Newton's method, which usually needs under ten
_SETTLED = 1e-2  # in log-likelihood
_RIDGE = 1.0  # a standard normal prior on each weight, which only keeps rules that are nearly equal apart
_SIGNED_RIDGE = 25.0  # a standard deviation of 0.2 for each correction, of which there are as many as sensors
_LEAST_TOTAL = 0.02  # of the weights, so that scores put rows in an order even if the training rows show no evidence
_MODERATE = 4.0  # a log-ratio, or odds of 55 to 1, beyond which a fitted model is seldom to be believed


def squashed(log_ratios: Floats) -> Floats:
    """Moderate evidence stays as it is, and a model's more extreme claims count by their logarithm."""
    return _MODERATE * np.arcsinh(log_ratios / _MODERATE)


def weighted_sum(columns: Floats, weights: Floats) -> Floats:
    """The last weight is the constant. There may be one row of weights for each row of columns."""
    return (columns * weights[..., :-1]).sum(axis=1) + weights[..., -1]


class LabelledColumns(NamedTuple):
    """Reports or their held-out scores, with each row's hypothesis, fold and group. The rows keep their order."""

    columns: Floats
    labels: Integers
    folds: Integers
    groups: Integers
    ordered: bool

    def take(self, rows: Integers) -> LabelledColumns:
        """By their numbers, or by a mark for each."""
        return LabelledColumns(self.columns[rows], self.labels[rows], self.folds[rows], self.groups[rows], self.ordered)

    def effective_sample_size(self, scores: Floats) -> float:
        """How many independent rows, half of each hypothesis, would tell as much about a weight.

        That depends on how alike the errors of these scores are, in neighbouring rows and within groups.
        """
        sizes = []
        for own in (self.labels == 0, self.labels == 1):
            layout = Layout(own.sum(), own.sum(keepdims=True) if self.ordered else None, self.groups[own])
            sizes.append(layout.series(special.expit(scores[own])).effective_size())
        return 4 / (1 / sizes[0] + 1 / sizes[1])

    def thinned(self, most: int) -> LabelledColumns:
        """At most so many evenly spaced rows of each hypothesis."""
        return self.take(np.concatenate([evenly(np.flatnonzero(self.labels == k), most) for k in (0, 1)]))


@compiled
def _curvature(columns: Floats, weights: Floats) -> Floats:
    size = columns.shape[1]
    sums = np.zeros((size, size))
    for i in range(len(columns)):
        row = columns[i]
        for a in range(size):
            factor, line = weights[i] * row[a], sums[a]
            for b in range(size):
                line[b] += factor * row[b]
    return sums


@compiled
def _bounded_step(curvature: Floats, gradient: Floats, least: Floats) -> Floats:
    """The minimum of a quadratic function above these bounds, by coordinate descent."""
    step, gradient = np.zeros(len(gradient)), gradient.copy()
    for _ in range(2000):
        largest = 0.0
        for a in range(len(step)):
            change = max(-gradient[a] / curvature[a, a], least[a] - step[a])
            step[a], largest = step[a] + change, max(largest, abs(change))
            for b in range(len(step)):
                gradient[b] += change * curvature[a, b]
        if largest < 1e-6:
            break
    return step


def _regress(held: LabelledColumns, rows: float, prior: Floats, ridge: Floats, least: Floats) -> Floats:
    """Newton's method with step halving, for data that are worth so many independent rows."""
    columns = np.column_stack([held.columns, np.ones(len(held.labels))])
    shares, signs = rows / 2 / np.bincount(held.labels)[held.labels], 1 - 2 * held.labels

    def evaluate(weights: Floats) -> tuple[float, Floats, Floats]:
        errors, pull = signs * np.einsum("nc,c->n", columns, weights), ridge * (weights - prior)
        return (shares * np.logaddexp(0, errors)).sum() + (pull * (weights - prior)).sum() / 2, errors, pull

    weights = prior
    loss, errors, pull = evaluate(weights)
    for _ in range(_STEPS):
        wrong = special.expit(errors)
        gradient = np.einsum("nc,n->c", columns, shares * signs * wrong) + pull
        curvature = _curvature(columns, shares * wrong * (1 - wrong)) + np.diag(ridge)
        step = _bounded_step(curvature, gradient, least - weights)
        while (trial := evaluate(weights + step))[0] > loss + 1e-9:
            step /= 2
        weights, gain, (loss, errors, pull) = np.maximum(weights + step, least), loss - trial[0], trial
        if gain < _SETTLED:
            break
    return weights


def fit_weights(held: LabelledColumns, prior: Floats) -> Floats:
    """The weights and the constant.

    A column with a share of the `prior` is a rule of its own, whose weight is drawn towards that share and is not
    negative. The other columns are corrections of either sign, and are drawn towards 0.
    """
    shares, rules = np.append(prior / prior.sum(), 0), np.append(prior > 0, False)
    if len(np.unique(held.labels)) < 2:
        return shares
    held = held.thinned(_MAX_ROWS)
    ridge = np.append(np.where(prior > 0, _RIDGE, _SIGNED_RIDGE), _RIDGE)
    rows = held.effective_sample_size(weighted_sum(held.columns, shares))
    weights = _regress(held, rows, shares, ridge, np.where(rules, 0, -np.inf))
    return weights + shares * max(_LEAST_TOTAL - weights[rules].sum(), 0)


_CHUNK = 1024  # rows, which stay in the cache while all trees pass over them


def weights_at(lost: Floats, shares: Floats, weights: Floats) -> Floats:
    """A row of weights for each share of lost reports, between the `weights` that hold at `shares`."""
    distinct, position = np.unique(lost, return_inverse=True)
    return np.column_stack([np.interp(distinct, shares, column) for column in weights.T])[position]


@dataclass(frozen=True, eq=False)
class Ensemble(Value, kind="Ensemble"):
    """The members that integrate lost reports out in closed form, and their weights."""

    scales: tuple[Scale, ...]
    members: tuple[tuple[Member, ...], ...]
    """Each member as it was fitted without each fold."""
    lost_shares: Floats
    weights: Floats
    """For each of the shares of lost reports, a weight for each variant of each member, and last a constant."""

    def __post_init__(self) -> None:
        if not all(
            fits and all(m.suits(self.scales) and m.variants == fits[0].variants for m in fits) for fits in self.members
        ):
            raise ValueError("a stack's members do not match its sensors")
        if len({len(fits) for fits in self.members}) != 1:
            raise ValueError("a stack needs members, each with one fit for each fold")
        shape = (self.lost_shares.size, sum(fits[0].variants for fits in self.members) + 1)
        if self.weights.shape != shape or not np.isfinite(self.weights).all() or self.lost_shares.ndim != 1:
            raise ValueError("a stack needs a finite weight for each variant of its members")

    @property
    def spans(self) -> list[Integers]:
        """The places of each member's weights."""
        ends = np.cumsum([fits[0].variants for fits in self.members])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @cached_property
    def _scaled(self) -> Scales:
        return Scales(self.scales)

    @cached_property
    def _panels(self) -> list[JointScorer]:
        used = np.count_nonzero(self.weights, axis=0) > 0
        return [fits[0].joint_scorer(fits, used[span]) for fits, span in zip(self.members, self.spans, strict=True)]

    def log_ratio(self, rows: Floats, *, reweighted: bool = True) -> Floats:
        """Unless they are `reweighted`, rows with losses keep the weights of complete ones."""
        if len(rows) <= _CHUNK // 4:
            return self._of_chunk(reweighted, rows)
        chunks = np.array_split(rows, 2 * math.ceil(len(rows) / _CHUNK / 2))
        return np.concatenate(each(partial(self._of_chunk, reweighted), chunks, None))

    def _of_chunk(self, reweighted: bool, rows: Floats) -> Floats:
        reports, missing = self._scaled(rows), np.isnan(rows)
        ratios = squashed(np.concatenate([panel(reports) for panel in self._panels], axis=2))
        means = np.ascontiguousarray(reduce(np.add, ratios.swapaxes(0, 1))) / ratios.shape[1]
        if not missing.any():
            return weighted_sum(means, self.weights[0])
        lost = missing.mean(axis=1)
        return np.where(
            lost < 1, weighted_sum(means, weights_at(lost * reweighted, self.lost_shares, self.weights)), 0.0
        )


@dataclass(frozen=True, eq=False)
class BlendedVine(Value, kind="BlendedVine"):
    """The vine's part in the score of a complete row."""

    model: SensorModel
    weights: Floats
    """Of the ensemble's score and of the vine's, and a constant."""

    def __post_init__(self) -> None:
        if self.weights.shape != (3,) or not np.isfinite(self.weights).all():
            raise ValueError("a vine is blended in by two weights and a constant")

    @property
    def share(self) -> float:
        return float(self.weights[1] / self.weights[:2].sum())


def squashed_scores(model: SensorModel, rows: Floats) -> Floats:
    """Squashed, and finite even where known margins rule a row out."""
    return squashed(bounded(model.score_each(rows)).clip(-CERTAIN, CERTAIN))


@dataclass(frozen=True, eq=False)
class Importances(Value, kind="StackCredits"):
    """Who carries the weight. Each array holds shares that add up to 1."""

    names: tuple[str, ...]
    members: Floats
    sensors: Floats

    def __post_init__(self) -> None:
        if self.members.shape != (len(self.names),) or self.sensors.ndim != 1:
            raise ValueError("each member and sensor of a stack needs one share")

    def added_to(self, summary: Summary) -> Summary:
        ranked = sorted(zip(self.members, self.names, strict=True), reverse=True)
        members = ", ".join(f"{name} {share:.0%}" for share, name in ranked if share >= 0.005)
        rows = [[*row, f"{share:.1%}"] for row, share in zip(summary.rows, self.sensors, strict=False)]
        return Summary(f"{summary.title}\nMembers: {members}", [*summary.header, "weight"], rows, summary.omitted)


@dataclass(frozen=True, eq=False)
class Stack(SensorModel, kind="Stack"):
    """The members give the log-ratio l, and a `source` gives the mean m of the two hypotheses' distributions.

    Together they fix both: the one of H1 is 2 m / (1 + exp(-l)), and the one of H0 is 2 m / (1 + exp(l)).
    """

    ensemble: Ensemble
    vine: BlendedVine | None
    source: MixtureMember
    rates: tuple[tuple[Floats, ...], tuple[Floats, ...]] | None
    """For each hypothesis and sensor, the probability of each decision. None for raw readings."""
    credits: Importances

    def __post_init__(self) -> None:
        knots = tuple(len(scale.knots) for scale in self.ensemble.scales)
        rated = all(tuple(x.size for x in rates) == knots for rates in self.rates or ())
        vine = self.vine is None or (self.vine.model.sensors, self.vine.model.levels) == (self.sensors, self.levels)
        if not (rated and vine and self.source.suits(self.ensemble.scales)):
            raise ValueError("the parts of a stack differ in their sensors")

    @property
    def sensors(self) -> int:
        return len(self.ensemble.scales)

    @property
    def levels(self) -> tuple[int, ...] | None:
        return self.rates and tuple(map(len, self.rates[0]))

    @property
    def costly(self) -> bool:
        return True

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return list(self.rates[hypothesis] if self.rates else ())

    def explained(self, summary: Summary) -> Summary:
        return self.credits.added_to(summary)

    def log_ratio(self, rows: Floats) -> Floats:
        scores = self.ensemble.log_ratio(rows)
        if self.vine and (complete := ~np.isnan(rows).any(axis=1)).any():
            both = np.column_stack([scores[complete], squashed_scores(self.vine.model, rows[complete])])
            scores[complete] = weighted_sum(both, self.vine.weights)
        return scores

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """A loss would change the members and their weights, so these are held."""
        return by_masking(partial(self.ensemble.log_ratio, reweighted=False), rows)

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        """Rejection from the mean distribution, which keeps about every second row."""
        kept = np.empty((0, self.sensors))
        while len(kept) < n:
            rows = np.vstack([self._propose(k, n - len(kept) + 16, rng) for k in (0, 1)])
            distinct, position = distinct_rows(rng.permutation(rows))
            chances = special.expit((2 * hypothesis - 1) * self.log_ratio(distinct))
            kept = np.vstack([kept, distinct[position[rng.random(len(rows)) < chances[position]]]])
        return kept[:n].astype(np.uint8) if self.levels else kept[:n]

    def _propose(self, hypothesis: int, n: int, rng: np.random.Generator) -> Floats:
        from_vine = int(rng.binomial(n, self.vine.share)) if self.vine else 0
        rows = self.source.sample(hypothesis, n - from_vine, self.ensemble.scales, rng)
        rows = np.round(rows) if self.levels else rows
        return (
            np.vstack([rows, self.vine.model.sample(hypothesis, from_vine, rng)]) if self.vine and from_vine else rows
        )

    def tables(self) -> tuple[Floats, Floats]:
        return self.shifted_tables()[0]

    def shifted_tables(self) -> tuple[tuple[Floats, Floats], float]:
        """The tables, and the constant that is added to all log-ratios so that both sum to 1."""
        levels = self.levels or ()
        patterns = np.indices(levels, float).reshape(len(levels), math.prod(levels)).T
        logs = self.source.log_densities(scaled(patterns, self.ensemble.scales))
        mean = sum(special.softmax(special.logsumexp(x, axis=1)) for x in logs) / 2
        if self.vine:
            mean += self.vine.share * (np.mean(self.vine.model.tables(), axis=0).ravel() - mean)
        ratios = self.log_ratio(patterns)
        reach = np.abs(ratios).max()
        shift = bisect(lambda x: (mean * np.tanh((ratios + x) / 2)).sum() >= 0, -reach, reach, halvings=54)[1]
        p0, p1 = (np.maximum(mean, 1e-200) * special.expit(sign * (ratios + shift)) for sign in (-1, 1))
        return (p0.reshape(levels) / p0.sum(), p1.reshape(levels) / p1.sum()), shift


@dataclass(frozen=True, eq=False)
class StackTable(PatternTable, kind="StackTable"):
    """A stack of few patterns, of which only the tables are kept. They integrate lost reports out."""

    rates: tuple[tuple[Floats, ...], tuple[Floats, ...]]
    """As the training rows or the known margins have them, and so as the quantizers were designed for."""
    credits: Importances

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(tuple(x.size for x in rates) != self.levels for rates in self.rates):
            raise ValueError("the rates of the decisions do not match the tables")

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return list(self.rates[hypothesis])

    def explained(self, summary: Summary) -> Summary:
        return self.credits.added_to(summary)
