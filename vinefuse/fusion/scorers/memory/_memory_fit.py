"""Learning the scorer with memory from a labelled series, with the held-out score of every training row.

It is a blocked cross-validation with a gap of one memory. Each fold has a linear model of H0 and trees that have not
seen it, and the final trees are those of all folds together. `learn_memory_scorer` has the steps.

A row's age is the number of earlier rows that count as its past. A row is restarted when it is scored as if its
recording had begun only a few rows before it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._core.optional import progress_bar
from ...._core.recordings import positions
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.knots import knot_table
from ...._numerics.threads import each
from .._folds import Fold, Layout, cross_fit, evenly
from .._held_out import HeldOut, series_and_reference
from .._sensor_model import SensorModel
from .._training import LabelledSeries, Training
from ..novelty._residual_models import Levels, LinearView
from ..stack._member import Scale
from ..stack._stack import LabelledColumns, fit_weights, squashed
from ..stack._stack_fit import decision_rates
from ..stack._trees import ExtraTrees
from ._memory_scorer import (
    TREE_VARIANTS,
    EwmaFeatures,
    FeatureBinner,
    MemoryScorer,
    ScoreSmoother,
    SmoothingTuning,
    StartupCorrection,
    TailEvidence,
    age_group,
)

MAX_SENSORS = 250  # as for the stack

_LAGS = 2  # of the linear model of H0; the EWMAs carry the longer past
_NULL_MODEL_ROWS = 30_000  # which bounds the time for its covariance
_EXAMPLES = 3000  # of each hypothesis; neighbours are so alike that more did not help in development
_RESTARTED_SHARE = 0.25  # of as many examples again are restarted, so that the trees know the start of a recording
_WHOLE_PAST = -1  # the age of an example that is not restarted
_KNOT_ROWS = 1000  # of each hypothesis, which place some 250 knots well enough
_RESTARTS = ((4, 3000), (None, 300))
"""For the start-up correction: the length of the pieces that are scored as recordings of their own, where None is the
memory, and their number. The first age groups have one row in each piece, and so need the most pieces."""
_STARTUP_PROBABILITIES = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997)  # as far out as some thousand rows reach
_TIE_BREAK = 1e-9  # between quantiles, which must rise strictly to be interpolated


class SingleRowModel(NamedTuple):
    """A model of single rows, and its squashed held-out score of each training row, in time order."""

    model: SensorModel
    scores: Floats


def learn_memory_scorer(
    series: LabelledSeries, training: Training, memory: int, single_row: SingleRowModel | None
) -> tuple[MemoryScorer, HeldOut]:
    """The scorer, and the held-out scores from which its thresholds are set.

    `training` has the same rows as `series`, but with those of H0 first, and has their quantizers.
    """
    if training.sensors > MAX_SENSORS:
        raise ValueError(
            f"there are {training.sensors} sensors, and a detector with memory takes at most {MAX_SENSORS}"
        )

    # 1. Standardise the reports.
    reports = series.in_order(training.decisions)
    time_index = series.places
    standardiser = Levels.fit(reports, None, Layout(len(reports)), follow=False)
    z, _ = standardiser(reports, time_index)
    data = _StandardisedSeries(z, series.layout, ~series.events, memory)

    # 2. Cross-fit the trees, and smooth their held-out scores together with those of the single rows.
    cross_fitted = _CrossFittedTrees(data, series, training)
    folds = cross_fitted.folds
    smoothing = SmoothingTuning()
    smoother = ScoreSmoother(memory, single_row is not None, smoothing)
    single_row_scores = np.empty((len(z), 0)) if single_row is None else single_row.scores[:, None]
    columns, _ = smoother.columns(np.hstack([cross_fitted.held_out_scores(), single_row_scores]), time_index)

    # 3. Weight the columns by logistic regression. A row's held-out score takes weights that have not seen its fold.
    fold_of_row = np.argmax([fold.held for fold in folds], axis=0)
    labelled = LabelledColumns(columns, 1 * series.events, fold_of_row, series.layout.leaders, ordered=True)
    labelled = labelled.take(np.argsort(series.events, kind="stable"))
    prior = np.ones(smoother.column_count)
    weights = frozen(fit_weights(labelled, prior))
    fold_weights = np.array([fit_weights(labelled.take(labelled.folds != k), prior) for k in range(len(folds))])
    scores = smoother.score(columns, fold_weights[fold_of_row])

    # 4. Learn the start-up correction from restarted rows of H0.
    rows, ages, tree_scores = cross_fitted.restarted_scores()
    restarted_columns, _ = smoother.columns(np.hstack([tree_scores, single_row_scores[rows]]), ages)
    restarted_scores = smoother.score(restarted_columns, fold_weights[fold_of_row[rows]])
    startup = _fit_startup_correction(restarted_scores, scores[rows], ages)
    scores = startup(scores, time_index)

    # 5. For raw readings, add the evidence of the tails, which is cross-fitted too.
    tails = None
    if not training.quantizers:
        tails = TailEvidence.fit(z, data.quiet, series.events)
        for fold in folds:
            fold_tails = TailEvidence.fit(z, fold.train & data.quiet, fold.train & series.events)
            evidence = fold_tails(z, time_index, np.flatnonzero(fold.held), scores[fold.held])
            scores[fold.held] += evidence.max(axis=1)

    scorer = MemoryScorer(
        standardiser=standardiser,
        features=data.fit_features(data.quiet),
        binner=cross_fitted.binner,
        trees=ExtraTrees.joined(cross_fitted.trees),
        single_row=single_row.model if single_row else None,
        weights=weights,
        startup=startup,
        tails=tails,
        rates=decision_rates(training),
        smoothing=smoothing,
    )
    return scorer, _held_out(series, reports, scores, memory, discrete=scorer.levels is not None)


def _fit_startup_correction(restarted: Floats, with_whole_past: Floats, ages: Integers) -> StartupCorrection:
    """From the scores of rows of H0 that were restarted at these `ages`, and their scores with their whole past."""
    groups = age_group(ages)
    members = [groups == group for group in range(groups.max() + 1)]
    quantiles = np.array([np.quantile(restarted[own], _STARTUP_PROBABILITIES) for own in members])
    usual_quantiles = np.array([np.quantile(with_whole_past[own], _STARTUP_PROBABILITIES) for own in members])
    excesses = np.maximum(quantiles - usual_quantiles, 0)
    rising = quantiles + _TIE_BREAK * np.arange(len(_STARTUP_PROBABILITIES))
    return StartupCorrection(frozen(rising), frozen(excesses))


def _held_out(series: LabelledSeries, reports: Floats, scores: Floats, memory: int, discrete: bool) -> HeldOut:
    """Parts the held-out `scores` and the `reports`, which are in time order, by hypothesis."""
    quiet = ~series.events
    h0_layout, h1_layout = series.layouts
    h0_scores, h0_reference = series_and_reference(reports[quiet], scores[quiet], h0_layout, discrete)
    h1_scores, h1_reference = series_and_reference(reports[~quiet], scores[~quiet], h1_layout, discrete)

    # Rows of H0 that still have an event within their memory score high. If there are such rows and others too, the
    # scores are also kept without them.
    without_aftermath = np.where(series.aftermath(memory)[quiet], np.nan, h0_scores.scores)
    settled = None
    if np.isnan(h0_scores.scores).sum() < np.isnan(without_aftermath).sum() < len(without_aftermath):
        settled = h0_layout.series(without_aftermath)
    return HeldOut((h0_scores, h1_scores), (h0_reference, h1_reference), required=True, settled=settled)


@dataclass(frozen=True)
class _StandardisedSeries:
    """All training rows in time order."""

    z: Floats
    """The z-scores, with shape (rows, sensors)."""
    layout: Layout
    quiet: Booleans
    """Marks the rows of H0."""
    memory: int

    def fit_features(self, train: Booleans) -> EwmaFeatures:
        """The features whose linear model is fitted to the rows of H0 among those that `train` marks."""
        assert self.layout.lengths is not None
        usable = train & self.quiet
        z = np.where(usable[:, None], self.z, np.nan)  # so that no other row enters as a lag
        rows = evenly(np.flatnonzero(usable), _NULL_MODEL_ROWS)
        null_model = LinearView.fit(z, positions(self.layout.lengths), rows, min(_LAGS, self.memory))
        return EwmaFeatures(self.memory, null_model)

    def with_warm_up(self, held: Booleans) -> tuple[Integers, Integers]:
        """The `held` rows with those within one memory of them, on which the EWMAs warm up, and their time index."""
        near = self.layout.near(held, self.memory)
        lengths = self.layout.take(near).lengths
        assert lengths is not None
        return np.flatnonzero(near), positions(lengths)

    def feature_values(self, features: EwmaFeatures, rows: Integers, time_index: Integers, kept: Booleans) -> Floats:
        """Runs the features through `rows`, and returns those of the `kept` ones, with shape (kept, features)."""
        chunks = [values[kept[chunk]] for chunk, values, _ in features.in_chunks(self.z[rows], time_index)]
        return np.vstack([np.empty((0, features.count)), *chunks])


def _rows_of_pieces(starts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """The rows of pieces with these starts and lengths, end to end, and each row's time index within its piece."""
    time_index = positions(lengths)
    return np.repeat(starts, lengths) + time_index, time_index


class _Examples(NamedTuple):
    """The rows that the trees learn from. Both hypotheses have the same ages, so that no age speaks for either."""

    rows: Integers
    ages: Integers
    """The age at which each is restarted, or `_WHOLE_PAST`."""
    weights: Floats

    @classmethod
    def draw(cls, series: LabelledSeries, memory: int) -> _Examples:
        rng = np.random.default_rng(0)
        time_index = series.places
        powers_of_two = [2**k for k in range((memory // 4).bit_length())]
        restart_ages = [0, *powers_of_two]

        parts = []
        for age in (_WHOLE_PAST, *restart_ages):
            if age == _WHOLE_PAST:
                share = 1.0
                has_past = time_index >= memory // 2
            else:
                share = _RESTARTED_SHARE / len(restart_ages)
                has_past = time_index >= age
            eligible = [np.flatnonzero(~series.events & has_past), np.flatnonzero(series.events & has_past)]
            if not all(map(len, eligible)):
                continue
            # At each age, both hypotheses get the same total weight.
            total_weight = share * min(_EXAMPLES, max(map(len, eligible)))
            for candidates in eligible:
                chosen = np.sort(rng.permutation(candidates)[: int(share * _EXAMPLES)])
                count = len(chosen)
                parts.append((chosen, np.full(count, age), np.full(count, total_weight / count)))
        rows, ages, weights = map(np.concatenate, zip(*parts, strict=True))

        # Trees take the weights as counts of rows, so those of each hypothesis are scaled to a mean of 1.
        labels = 1 * series.events[rows]
        scaling = np.bincount(labels) / np.bincount(labels, weights)
        return cls(rows, ages, weights * scaling[labels])


def _grow_trees(codes: Integers, counts: Floats, fold: Fold) -> tuple[ExtraTrees, Floats]:
    """The trees without one fold of the examples. The scores are placeholders: whole recordings are scored later."""
    trees = ExtraTrees.grown(codes[fold.train], counts[:, fold.train], np.random.default_rng(fold.number))
    return trees, np.zeros(fold.held.sum())


def _unchanged(fold: Fold) -> Fold:
    """The preparation for a learner of `cross_fit` that picks its own data."""
    return fold


class _CrossFittedTrees:
    """The features and trees without each fold, in the order of `folds`, and the binner that they all share."""

    def __init__(self, data: _StandardisedSeries, series: LabelledSeries, training: Training) -> None:
        self._data = data
        self._workers = training.controls.workers
        self.folds = series.folds(data.memory)
        examples = _Examples.draw(series, data.memory)
        is_event = series.events[examples.rows]

        # Each example gets its features from the linear model that has not seen its fold. In-sample residuals would be
        # smaller than those of fresh rows.
        described = each(partial(self._describe_examples, examples), self.folds, self._workers)
        self._features = [features for features, _ in described]
        values = np.full((len(examples.rows), self._features[0].count), np.nan)
        for fold, (_, of_fold) in zip(self.folds, described, strict=True):
            values[fold.held[examples.rows]] = of_fold

        # Bin each feature as the stack bins a sensor.
        h0 = values[evenly(np.flatnonzero(~is_event), _KNOT_ROWS)]
        h1 = values[evenly(np.flatnonzero(is_event), _KNOT_ROWS)]
        knots = (Scale.fit(samples, None).knots for samples in zip(h0.T, h1.T, strict=True))
        self.binner = FeatureBinner(frozen(knot_table(knots)))

        # Grow the trees. A fold gives up its gap if that would leave it without examples of one hypothesis.
        example_folds = []
        for fold in self.folds:
            held = fold.held[examples.rows]
            train = fold.train[examples.rows]
            has_both = len(set(is_event[train])) == 2
            example_folds.append(Fold(fold.number, train if has_both else ~held, held))
        counts = np.array([~is_event, is_event]) * examples.weights
        grow = partial(_grow_trees, self.binner(values).codes, counts)
        with progress_bar(training.controls.progress, len(example_folds), "fold") as advance:
            [(self.trees, _)] = cross_fit([grow], example_folds, _unchanged, self._workers, training.executor, advance)

    def _describe_examples(self, examples: _Examples, fold: Fold) -> tuple[EwmaFeatures, Floats]:
        """The features without one fold, and their values for that fold's examples, with shape (examples, features)."""
        features = self._data.fit_features(fold.train)
        in_fold = fold.held[examples.rows]
        rows = examples.rows[in_fold]
        ages = examples.ages[in_fold]
        values = np.empty((len(rows), features.count))

        # Examples with their whole past are picked from one run through the fold.
        whole = ages == _WHOLE_PAST
        run, time_index = self._data.with_warm_up(fold.held)
        kept = np.isin(run, rows[whole])
        kept_values = self._data.feature_values(features, run, time_index, kept)
        values[whole] = kept_values[np.searchsorted(run[kept], rows[whole])]

        # A restarted example is the last row of a short recording of its own.
        restart_ages = ages[~whole]
        lengths = restart_ages + 1
        run, time_index = _rows_of_pieces(rows[~whole] - restart_ages, lengths)
        is_last = time_index == np.repeat(restart_ages, lengths)
        values[~whole] = self._data.feature_values(features, run, time_index, is_last)
        return features, values

    def _score(self, k: int, rows: Integers, time_index: Integers) -> Floats:
        """The squashed scores of `rows` by the trees without the k-th fold, with shape (rows, TREE_VARIANTS)."""
        chunks = [np.empty((0, TREE_VARIANTS))]
        for _, values, _ in self._features[k].in_chunks(self._data.z[rows], time_index):
            chunks.append(squashed(self.trees[k].log_ratios(self.binner(values))))
        return np.vstack(chunks)

    def held_out_scores(self) -> Floats:
        """Each training row's scores by the trees that have not seen it, with shape (rows, TREE_VARIANTS)."""
        scores = np.full((len(self._data.z), TREE_VARIANTS), np.nan)
        by_fold = each(self._score_fold, range(len(self.folds)), self._workers)
        for fold, of_fold in zip(self.folds, by_fold, strict=True):
            scores[fold.held] = of_fold
        return scores

    def _score_fold(self, k: int) -> Floats:
        """The scores of the k-th fold's rows, each with its past."""
        held = self.folds[k].held
        rows, time_index = self._data.with_warm_up(held)
        return self._score(k, rows, time_index)[held[rows]]

    def restarted_scores(self) -> tuple[Integers, Integers, Floats]:
        """Scores pieces of H0 as recordings of their own. Returns their rows, ages and held-out scores, end to end."""
        by_fold = each(self._restart_fold, range(len(self.folds)), self._workers)
        rows, ages, scores = map(np.concatenate, zip(*by_fold, strict=True))
        return rows, ages, scores

    def _restart_fold(self, k: int) -> tuple[Integers, Integers, Floats]:
        """What `restarted_scores` returns, for the k-th fold."""
        usable = self.folds[k].held & self._data.quiet
        candidates = np.flatnonzero(usable)
        stretches = self._data.layout.take(usable).lengths
        assert stretches is not None
        rows_left = np.repeat(stretches, stretches) - positions(stretches)  # a piece ends with its stretch of H0

        starts = []
        lengths = []
        for length, count in _RESTARTS:
            chosen = evenly(np.arange(len(candidates)), count // len(self.folds))
            starts.append(candidates[chosen])
            lengths.append(np.minimum(rows_left[chosen], length or self._data.memory))
        rows, ages = _rows_of_pieces(np.concatenate(starts), np.concatenate(lengths))
        return rows, ages, self._score(k, rows, ages)
