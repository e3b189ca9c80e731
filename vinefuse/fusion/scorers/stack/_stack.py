"""The stack as a model of the sensors, and the regression that gives its weights.

In stacked generalisation (Wolpert 1992), a second model learns to combine the held-out predictions of several others.
Here it is a logistic regression on the members' log-likelihood ratios, with weights that are not negative (Breiman
1996). Both hypotheses weigh the same in it, so its log-odds estimate the log-likelihood ratio itself.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from ...._core.records import saved_as
from ...._core.summary import Summary
from ...._core.tuning import Tuning, tuned
from ...._core.values import Value
from ...._numerics.arrays import Floats, Integers, distinct_rows
from ...._numerics.bisection import bisect
from ...._numerics.compiler.cache import compiled
from ...._numerics.threads import each
from .._folds import Layout, evenly
from .._scorer import Decisions, by_masking
from .._sensor_model import PatternTable, SensorModel
from ._member import JointScorer, Member, MixtureMember, Scale, Scales, scaled

DecisionRates: TypeAlias = tuple[tuple[Floats, ...], tuple[Floats, ...]]
"""For each hypothesis and sensor, the probability of each decision."""

# Combining scores.


@dataclass(frozen=True, eq=False)
class SquashTuning(Tuning, kind="SquashTuning"):
    """How a model's log-likelihood ratios are tamed before they are weighted."""

    moderate: float = tuned(4.0, 0.1, 1e3)
    """Ratios well below this stay as they are. Beyond odds of 55 to 1, a fitted model is seldom to be believed."""
    largest: float = tuned(1e3, 1.0, 1e6)
    """The bound on the ratios of a model that may rule a row out, as one with known margins does."""


_DEFAULT_SQUASH = SquashTuning()


def squashed(log_ratios: Floats, tuning: SquashTuning = _DEFAULT_SQUASH) -> Floats:
    """Keeps moderate log-likelihood ratios nearly as they are, and lets extreme ones grow only logarithmically.

    The default `tuning` is for fitting. A fitted model passes its own.
    """
    return tuning.moderate * np.arcsinh(log_ratios / tuning.moderate)


def squashed_scores(model: SensorModel, rows: Floats, tuning: SquashTuning = _DEFAULT_SQUASH) -> Floats:
    """The model's squashed score of each row. It is finite, and 0 for a row that both hypotheses rule out."""
    scores = model.score_each(rows).clip(-tuning.largest, tuning.largest)
    return squashed(np.where(np.isnan(scores), 0.0, scores), tuning)


def weighted_sum(columns: Floats, weights: Floats) -> Floats:
    """The linear predictor for `columns` of shape (rows, k).

    `weights` has shape (k + 1,), or (rows, k + 1) if each row has its own. The last weight is the intercept.
    """
    return (columns * weights[..., :-1]).sum(axis=1) + weights[..., -1]


def weights_at(missing: Floats, known_shares: Floats, weights: Floats) -> Floats:
    """The weights for rows with these shares of `missing` values, with shape (rows, weights).

    They are interpolated linearly between the rows of `weights`, which hold at the `known_shares`.
    """
    distinct, inverse = np.unique(missing, return_inverse=True)
    interpolated = np.column_stack([np.interp(distinct, known_shares, column) for column in weights.T])
    return interpolated[inverse]


# The fitted stack.

_CHUNK = 1024  # rows, which stay in the cache while all trees pass over them
_SPARE_PROPOSALS = 16  # so that the last few rows of a sample do not take many rounds of rejection
_LEAST_PROBABILITY = 1e-200  # of a pattern under the mean distribution, which keeps the ratio of its two cells defined
_LEAST_SHOWN = 0.005  # a member with less importance would be printed as 0%


@dataclass(frozen=True, eq=False)
class Ensemble(Value, kind="Ensemble"):
    """The weighted members of a stack. These are all but the vine, which has no closed form for missing values."""

    scales: tuple[Scale, ...]
    members: tuple[tuple[Member, ...], ...]
    """For each member, its fit without each fold. The member's score is the mean over those fits."""
    weights: Floats
    """For each of the `missing_shares`, a row with a weight for each variant of each member, and last the intercept."""
    missing_shares: Floats = saved_as("lost_shares")
    """The rising shares of missing values for which weights were fitted. The first is that of the training rows."""
    tuning: SquashTuning = field(default_factory=SquashTuning)

    def __post_init__(self) -> None:
        for fits in self.members:
            if not fits or not all(fit.suits(self.scales) and fit.variants == fits[0].variants for fit in fits):
                raise ValueError("a stack's members do not match its sensors")
        if len({len(fits) for fits in self.members}) != 1:
            raise ValueError("a stack needs members, each with one fit for each fold")
        variants = sum(fits[0].variants for fits in self.members)
        shaped = self.missing_shares.ndim == 1 and self.weights.shape == (self.missing_shares.size, variants + 1)
        if not shaped or not np.isfinite(self.weights).all():
            raise ValueError("a stack needs a finite weight for each variant of its members")

    @property
    def member_columns(self) -> list[Integers]:
        """For each member, the columns of `weights` that belong to its variants."""
        ends = np.cumsum([fits[0].variants for fits in self.members])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @cached_property
    def _to_reports(self) -> Scales:
        return Scales(self.scales)

    @cached_property
    def _scorers(self) -> list[JointScorer]:
        used = np.count_nonzero(self.weights, axis=0) > 0
        return [
            fits[0].joint_scorer(fits, used[columns])
            for fits, columns in zip(self.members, self.member_columns, strict=True)
        ]

    def log_ratio(self, rows: Floats, *, reweighted: bool = True) -> Floats:
        """The log-likelihood ratio of each of the `rows`, which have shape (rows, sensors).

        A row with missing values gets the weights for its share of them. Unless it is `reweighted`, it keeps those of
        a complete row.
        """
        if len(rows) <= _CHUNK // 4:  # too few to pay for threads
            return self._score_chunk(rows, reweighted)
        chunk_count = 2 * math.ceil(len(rows) / _CHUNK / 2)  # even, so that two threads finish together
        chunks = np.array_split(rows, chunk_count)
        return np.concatenate(each(partial(self._score_chunk, reweighted=reweighted), chunks, None))

    def _score_chunk(self, rows: Floats, reweighted: bool) -> Floats:
        reports = self._to_reports(rows)
        ratios = np.concatenate([scorer(reports) for scorer in self._scorers], axis=2)  # (rows, fits, variants)
        ratios = squashed(ratios, self.tuning)

        # Average over the fits. The order of the sums is fixed, so that a row's score does not depend on its chunk.
        totals = reduce(np.add, ratios.swapaxes(0, 1))
        means = np.ascontiguousarray(totals) / ratios.shape[1]

        is_missing = np.isnan(rows)
        if not is_missing.any():
            return weighted_sum(means, self.weights[0])
        missing = is_missing.mean(axis=1)
        weights = weights_at(missing * reweighted, self.missing_shares, self.weights)
        return np.where(missing < 1, weighted_sum(means, weights), 0.0)  # an empty row is no evidence


@dataclass(frozen=True, eq=False)
class BlendedVine(Value, kind="BlendedVine"):
    """A vine model, and the second regression that blends it with the ensemble in the score of a complete row."""

    model: SensorModel
    weights: Floats
    """The weight of the ensemble's score, that of the vine's, and the intercept."""
    tuning: SquashTuning = field(default_factory=SquashTuning)

    def __post_init__(self) -> None:
        if self.weights.shape != (3,) or not np.isfinite(self.weights).all():
            raise ValueError("a vine is blended in by two weights and an intercept")

    @property
    def share(self) -> float:
        """The vine's share of the two weights."""
        return float(self.weights[1] / self.weights[:2].sum())

    def blend(self, ensemble_scores: Floats, rows: Floats) -> Floats:
        """The stack's scores of complete `rows`, given those of the ensemble."""
        vine_scores = squashed_scores(self.model, rows, self.tuning)
        return weighted_sum(np.column_stack([ensemble_scores, vine_scores]), self.weights)


@dataclass(frozen=True, eq=False)
class Importances(Value, kind="StackCredits"):
    """How much each member and each sensor matters to the score, for a summary. Each array adds up to 1."""

    names: tuple[str, ...]
    """The names of the members."""
    members: Floats
    sensors: Floats

    def __post_init__(self) -> None:
        if self.members.shape != (len(self.names),) or self.sensors.ndim != 1:
            raise ValueError("each member and sensor of a stack needs one share")

    def added_to(self, summary: Summary) -> Summary:
        """The summary of a detector, with the members under its title and a further column for the sensors."""
        ranked = sorted(zip(self.members, self.names, strict=True), reverse=True)
        members = ", ".join(f"{name} {share:.0%}" for share, name in ranked if share >= _LEAST_SHOWN)
        rows = [[*row, f"{share:.1%}"] for row, share in zip(summary.rows, self.sensors, strict=False)]
        return Summary(f"{summary.title}\nMembers: {members}", [*summary.header, "weight"], rows, summary.omitted)


@dataclass(frozen=True, eq=False)
class Stack(SensorModel, kind="Stack"):
    """The model of `model="auto"`.

    The weighted members give the log-likelihood ratio l. To draw rows it also takes a distribution: the `mixture` and
    the vine give the mean m of those under H0 and H1. Together l and m fix both, as 2 m / (1 + exp(l)) for H0 and
    2 m / (1 + exp(-l)) for H1.
    """

    ensemble: Ensemble
    vine: BlendedVine | None
    rates: DecisionRates | None
    """None for raw readings."""
    mixture: MixtureMember = saved_as("source")
    importances: Importances = saved_as("credits")

    def __post_init__(self) -> None:
        knot_counts = tuple(len(scale.knots) for scale in self.ensemble.scales)
        rates_match = all(_level_counts(rates) == knot_counts for rates in self.rates or ())
        vine_matches = True
        if self.vine is not None:
            vine_matches = self.vine.model.sensors == self.sensors and self.vine.model.levels == self.levels
        if not (rates_match and vine_matches and self.mixture.suits(self.ensemble.scales)):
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
        return self.importances.added_to(summary)

    def log_ratio(self, rows: Floats) -> Floats:
        scores = self.ensemble.log_ratio(rows)
        if self.vine:
            complete = ~np.isnan(rows).any(axis=1)
            if complete.any():
                scores[complete] = self.vine.blend(scores[complete], rows[complete])
        return scores

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """How the ensemble's score changes when each sensor is masked.

        A missing value would also drop the vine and change the weights, which is no evidence of that sensor's. So the
        vine is left out, and the weights are held fixed.
        """
        return by_masking(partial(self.ensemble.log_ratio, reweighted=False), rows)

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        """Rejection sampling from the mean distribution, which keeps about every second row."""
        sign = 2 * hypothesis - 1
        accepted = np.empty((0, self.sensors))
        while len(accepted) < n:
            count = n - len(accepted) + _SPARE_PROPOSALS
            proposals = np.vstack([self._propose(0, count, rng), self._propose(1, count, rng)])
            distinct, inverse = distinct_rows(rng.permutation(proposals))
            # A row is accepted with the posterior probability of the hypothesis.
            posterior = special.expit(sign * self.log_ratio(distinct))
            is_accepted = rng.random(len(proposals)) < posterior[inverse]
            accepted = np.vstack([accepted, distinct[inverse[is_accepted]]])
        return accepted[:n].astype(np.uint8) if self.levels else accepted[:n]

    def _propose(self, hypothesis: int, n: int, rng: np.random.Generator) -> Floats:
        """Draws `n` rows under one hypothesis from the mixture and the vine, by their shares."""
        from_vine = int(rng.binomial(n, self.vine.share)) if self.vine else 0
        rows = self.mixture.sample(hypothesis, n - from_vine, self.ensemble.scales, rng)
        if self.levels:
            rows = np.round(rows)
        if self.vine and from_vine:
            rows = np.vstack([rows, self.vine.model.sample(hypothesis, from_vine, rng)])
        return rows

    def tables(self) -> tuple[Floats, Floats]:
        return self.shifted_tables()[0]

    def shifted_tables(self) -> tuple[tuple[Floats, Floats], float]:
        """The probability of each pattern of decisions under H0 and H1, and the shift that these tables took.

        The shift is the constant that must be added to every log-likelihood ratio for both tables to sum to 1.
        """
        levels = self.levels or ()
        patterns = np.indices(levels, float).reshape(len(levels), math.prod(levels)).T

        # The mean distribution m.
        log_densities = self.mixture.log_densities(scaled(patterns, self.ensemble.scales))
        h0, h1 = (special.softmax(special.logsumexp(by_mixture, axis=1)) for by_mixture in log_densities)
        mean = (h0 + h1) / 2
        if self.vine:
            vine_mean = np.mean(self.vine.model.tables(), axis=0).ravel()
            mean += self.vine.share * (vine_mean - mean)

        # The tables differ by 2 m tanh(l / 2), whose sum rises with the shift and must be 0.
        ratios = self.log_ratio(patterns)
        reach = np.abs(ratios).max()
        _, shift = bisect(lambda x: (mean * np.tanh((ratios + x) / 2)).sum() >= 0, -reach, reach, halvings=54)

        mean = np.maximum(mean, _LEAST_PROBABILITY)
        p0 = mean * special.expit(-(ratios + shift))
        p1 = mean * special.expit(ratios + shift)
        return (p0.reshape(levels) / p0.sum(), p1.reshape(levels) / p1.sum()), shift


@dataclass(frozen=True, eq=False)
class StackTable(PatternTable, kind="StackTable"):
    """A stack of so few patterns that only its two tables are kept. Missing values are summed out of those."""

    rates: DecisionRates
    """As the training rows or the known margins have them, and so as the quantizers were designed for. The margins of
    the tables match them only closely."""
    importances: Importances = saved_as("credits")

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(_level_counts(rates) != self.levels for rates in self.rates):
            raise ValueError("the rates of the decisions do not match the tables")

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return list(self.rates[hypothesis])

    def explained(self, summary: Summary) -> Summary:
        return self.importances.added_to(summary)


def _level_counts(rates: tuple[Floats, ...]) -> tuple[int, ...]:
    """Each sensor's number of quantizer levels, from the rates of its decisions under one hypothesis."""
    return tuple(of_sensor.size for of_sensor in rates)


# The regression for the weights. No sum in it goes through BLAS, whose results depend on its threads.

_MAX_ROWS = 5000  # of each hypothesis, which is plenty for some thirty weights
_MAX_NEWTON_STEPS = 30  # it usually needs under ten
_LOSS_TOLERANCE = 1e-2  # a gain in log-likelihood that is far below the noise of the data
_LOSS_ROUNDING = 1e-9  # a rise of the loss that rounding may cause, and that no halving of the step would remove
_MAX_SWEEPS = 2000  # of coordinate descent, which is slow on columns that are nearly equal
_STEP_TOLERANCE = 1e-6  # of a weight, which is far below its standard error
_RIDGE = 1.0  # a standard normal prior on each weight, which only keeps nearly equal columns apart
_SIGNED_RIDGE = 25.0  # a prior standard deviation of 0.2 for each correction, of which there are as many as sensors
_LEAST_TOTAL = 0.02  # of the weights, so that scores put rows in an order even if the training rows show no evidence


class LabelledColumns(NamedTuple):
    """Training rows, as reports or as held-out scores, with what a regression must know about each."""

    columns: Floats
    """Shape (rows, columns)."""
    labels: Integers
    """Each row's hypothesis, 0 or 1."""
    folds: Integers
    """The fold that holds each row out."""
    groups: Integers
    """The same number for rows that count as copies of each other."""
    ordered: bool
    """Whether the rows of each hypothesis are in time order."""

    def take(self, rows: Integers) -> LabelledColumns:
        """Some of the rows, given by their numbers or by a mask."""
        return LabelledColumns(self.columns[rows], self.labels[rows], self.folds[rows], self.groups[rows], self.ordered)

    def thinned(self, max_rows: int) -> LabelledColumns:
        """At most `max_rows` evenly spaced rows of each hypothesis."""
        kept = [evenly(np.flatnonzero(self.labels == hypothesis), max_rows) for hypothesis in (0, 1)]
        return self.take(np.concatenate(kept))

    def effective_sample_size(self, scores: Floats) -> float:
        """How many independent rows, half of each hypothesis, would tell as much about a weight as these do.

        That depends on how the errors of the log-odds `scores` are correlated, in time and within groups.
        """
        sizes = []
        for hypothesis in (0, 1):
            own = self.labels == hypothesis
            lengths = own.sum(keepdims=True) if self.ordered else None
            layout = Layout(own.sum(), lengths, self.groups[own])
            sizes.append(layout.series(special.expit(scores[own])).effective_size())
        return 4 / (1 / sizes[0] + 1 / sizes[1])  # twice the harmonic mean


def fit_weights(held_out: LabelledColumns, prior: Floats) -> Floats:
    """A weight for each column of held-out scores, and last the intercept, by penalised logistic regression.

    A column with a positive `prior` is a score in its own right. Its weight is not negative, and is drawn towards its
    share of the prior. The other columns are corrections of either sign, whose weights are drawn towards 0.
    """
    prior_mean = np.append(prior / prior.sum(), 0)
    if len(np.unique(held_out.labels)) < 2:
        return prior_mean
    held_out = held_out.thinned(_MAX_ROWS)
    is_score = np.append(prior > 0, False)
    ridge = np.append(np.where(prior > 0, _RIDGE, _SIGNED_RIDGE), _RIDGE)
    sample_size = held_out.effective_sample_size(weighted_sum(held_out.columns, prior_mean))

    regression = _LogisticRegression(held_out, sample_size, prior_mean, ridge)
    weights = regression.solve(lower_bounds=np.where(is_score, 0, -np.inf))
    shortfall = max(_LEAST_TOTAL - weights[is_score].sum(), 0)
    return weights + prior_mean * shortfall


class _Evaluation(NamedTuple):
    """The loss of the regression at some weights, with what its derivatives need."""

    loss: float
    """The negative log-posterior."""
    wrong_log_odds: Floats
    """Each row's log-odds of the hypothesis that it does not belong to."""
    penalty_gradient: Floats


class _LogisticRegression:
    """A logistic regression with a normal prior on its weights, whose means are `prior_mean` and precisions `ridge`.

    Against that prior, the rows of each hypothesis count as half of `sample_size`.
    """

    def __init__(self, held_out: LabelledColumns, sample_size: float, prior_mean: Floats, ridge: Floats) -> None:
        labels = held_out.labels
        self._design = np.column_stack([held_out.columns, np.ones(len(labels))])
        self._row_weights = sample_size / 2 / np.bincount(labels)[labels]
        self._signs = 1 - 2 * labels
        self._prior_mean = prior_mean
        self._ridge = ridge

    def solve(self, lower_bounds: Floats) -> Floats:
        """The weights of least loss above the bounds, by Newton's method with step halving."""
        weights = self._prior_mean
        current = self._evaluate(weights)
        for _ in range(_MAX_NEWTON_STEPS):
            gradient, hessian = self._derivatives(current)
            step = _bounded_newton_step(hessian, gradient, lower_bounds - weights)
            trial = self._evaluate(weights + step)
            while trial.loss > current.loss + _LOSS_ROUNDING:
                step /= 2
                trial = self._evaluate(weights + step)

            weights = np.maximum(weights + step, lower_bounds)  # rounding may have crossed a bound
            if current.loss - trial.loss < _LOSS_TOLERANCE:
                break
            current = trial
        return weights

    def _evaluate(self, weights: Floats) -> _Evaluation:
        wrong_log_odds = self._signs * np.einsum("nc,c->n", self._design, weights)
        log_loss = (self._row_weights * np.logaddexp(0, wrong_log_odds)).sum()
        deviations = weights - self._prior_mean
        penalty_gradient = self._ridge * deviations
        penalty = (penalty_gradient * deviations).sum() / 2
        return _Evaluation(log_loss + penalty, wrong_log_odds, penalty_gradient)

    def _derivatives(self, at: _Evaluation) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of the loss."""
        wrong = special.expit(at.wrong_log_odds)
        gradient = np.einsum("nc,n->c", self._design, self._row_weights * self._signs * wrong)
        hessian = _weighted_gram(self._design, self._row_weights * wrong * (1 - wrong))
        return gradient + at.penalty_gradient, hessian + np.diag(self._ridge)


@compiled
def _weighted_gram(design: Floats, row_weights: Floats) -> Floats:
    """X' W X, for a design matrix X of shape (rows, columns) and a diagonal W."""
    size = design.shape[1]
    gram = np.zeros((size, size))
    for i in range(len(design)):
        row = design[i]
        for a in range(size):
            factor = row_weights[i] * row[a]
            sums = gram[a]
            for b in range(size):
                sums[b] += factor * row[b]
    return gram


@compiled
def _bounded_newton_step(hessian: Floats, gradient: Floats, lower_bounds: Floats) -> Floats:
    """The step s that minimises g's + s'Hs / 2 above its bounds, by cyclic coordinate descent."""
    step = np.zeros(len(gradient))
    gradient = gradient.copy()
    for _ in range(_MAX_SWEEPS):
        largest_change = 0.0
        for a in range(len(step)):
            change = max(-gradient[a] / hessian[a, a], lower_bounds[a] - step[a])
            step[a] += change
            largest_change = max(largest_change, abs(change))
            for b in range(len(step)):
                gradient[b] += change * hessian[a, b]
        if largest_change < _STEP_TOLERANCE:
            break
    return step
