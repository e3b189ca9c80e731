"""The stack as a model of the sensors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from scipy import special

from ...._core.summary import Summary
from ...._core.values import Value
from ...._numerics.arrays import Floats, Integers, distinct_rows
from ...._numerics.bisection import bisect
from ...._numerics.threads import each
from .._scorer import CERTAIN, Decisions, bounded, by_masking
from .._sensor_model import SensorModel
from .._table import PatternTable
from ._member import Member, Panel, Source
from ._scale import Scale, Scales, scaled
from ._weights import combined, squashed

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
    def _panels(self) -> list[Panel]:
        used = np.count_nonzero(self.weights, axis=0) > 0
        return [fits[0].panel(fits, used[span]) for fits, span in zip(self.members, self.spans, strict=True)]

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
            return combined(means, self.weights[0])
        lost = missing.mean(axis=1)
        return np.where(lost < 1, combined(means, weights_at(lost * reweighted, self.lost_shares, self.weights)), 0.0)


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


def vine_scores(model: SensorModel, rows: Floats) -> Floats:
    """Squashed, and finite even where known margins rule a row out."""
    return squashed(bounded(model.score_each(rows)).clip(-CERTAIN, CERTAIN))


@dataclass(frozen=True, eq=False)
class Credits(Value, kind="StackCredits"):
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
    source: Source
    rates: tuple[tuple[Floats, ...], tuple[Floats, ...]] | None
    """For each hypothesis and sensor, the probability of each decision. None for raw readings."""
    credits: Credits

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
            both = np.column_stack([scores[complete], vine_scores(self.vine.model, rows[complete])])
            scores[complete] = combined(both, self.vine.weights)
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
    credits: Credits

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(tuple(x.size for x in rates) != self.levels for rates in self.rates):
            raise ValueError("the rates of the decisions do not match the tables")

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return list(self.rates[hypothesis])

    def explained(self, summary: Summary) -> Summary:
        return self.credits.added_to(summary)
