"""Learning a stack: each member is fitted without each fold, and weighted by how it scores the fold left out.

`learn_stack` has the steps. The vine can cost a hundred times as much as the other members, so `blend_vine` adds it
afterwards, and only if a trial on one fold shows that it pays.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...._core.messages import warn
from ...._core.optional import progress_bar
from ...._numerics.arrays import Floats, Integers, distinct_rows, frozen
from .._folds import Fold, cross_fit, evenly, split
from .._hypotheses import DecisionModel, SweptBoxes
from .._model_fit import learn_independent, learn_vine
from .._sensor_model import TABULATED_CELLS, SensorModel
from .._training import CrossFitted, Training
from ._member import Examples, Member, MixtureMember, Reports, Scale, scaled
from ._mixtures import GaussianMixtures, IndependentSensors, LatentClasses
from ._stack import (
    BlendedVine,
    DecisionRates,
    Ensemble,
    Importances,
    LabelledColumns,
    Stack,
    StackTable,
    fit_weights,
    squashed,
    squashed_scores,
    weighted_sum,
    weights_at,
)
from ._trees import ExtraTrees, GradientBoosting

_FOLDS = 5  # so that each fit sees most rows; the mean of the five is the member
_BLOCKS_PER_FOLD = 1  # a whole period is left out, so that weight goes to the members that withstand drift
_MAX_SENSORS = 250  # integrating missing values out of a Gaussian takes the cube of this
_FEWEST_ROWS = 25  # five for each fold
_MAX_ROWS = 30_000  # of a hypothesis in one fit, which bounds its time
_MAX_CLASS_LEVELS = 16  # with more quantizer levels a latent class has too many rates, and Gaussians do its job
_MASKING_RATES = (0.2, 0.5, 0.8)  # shares of missing values, between which the weights are interpolated
_MASKED_ROWS = 1000  # of each hypothesis, which is plenty for some thirty weights
_MASKED_REPORTS = 25_000  # so fewer rows of many sensors, since each masked row needs a factorisation of its own

_Fits: TypeAlias = tuple[tuple[Member, ...], ...]
"""For each member, its fit without each fold."""


def learn_stack(training: Training) -> SensorModel | CrossFitted:
    """A stack with the held-out score of each training row, or independent sensors if there is nothing to stack."""
    if training.sensors > _MAX_SENSORS:
        raise ValueError(
            f"h0 has {training.sensors} columns, and model='auto' takes at most {_MAX_SENSORS} sensors. "
            "Use model='vine' with a truncation, or model='independent'"
        )
    smaller = min(training.readings, key=lambda table: len(table.values))
    if len(smaller.values) < _FEWEST_ROWS:
        warn(
            f"{smaller.what} has {len(smaller.values)} rows, and model='auto' needs {_FEWEST_ROWS} under each "
            "hypothesis to compare its members by cross-validation. So the sensors are taken as independent"
        )
        return learn_independent(training)
    if training.sensors == 1 and all(margins[0] for margins in training.known_margins):
        return learn_independent(training)

    # 1. Put the sensors on a common scale.
    rows = training.decisions
    levels = [quantizer.levels for quantizer in training.quantizers] if training.quantizers else None
    tabulated = levels is not None and math.prod(levels) <= TABULATED_CELLS
    scales = tuple(
        Scale.fit(training.parted(column), levels[sensor] if levels else None) for sensor, column in enumerate(rows.T)
    )

    # 2. Deal the rows into folds.
    folds = split(training.layouts, _FOLDS, _BLOCKS_PER_FOLD)
    fold_of_row = np.argmax([fold.held for fold in folds], axis=0)
    ordered = training.layouts[0].lengths is not None
    labelled = LabelledColumns(rows, training.labels, fold_of_row, training.groups, ordered)

    member_types = _member_types(levels)
    progress_steps = (len(member_types) + 1) * _FOLDS + 1  # each member and the vine on each fold, and the last vine
    with progress_bar(training.controls.progress, progress_steps, "fit") as advance:
        # 3. Cross-fit the members. A table sums missing values out, and so needs no weights for them.
        versions = [labelled] if tabulated else [labelled, *_masked_copies(labelled)]
        members, held_out = _cross_fit_members(training, folds, scales, member_types, versions, advance)
        # 4. Weight them by their held-out scores.
        ensemble, scores = _fit_ensemble(scales, members, versions, held_out)
        # 5. Add the vine, if it pays.
        vine, scores = blend_vine(training, folds, labelled._replace(columns=scores[:, None]), advance)

    # 6. Keep what is needed: the members that have a weight or, of few patterns, only the two tables.
    mixture = members[0][0]
    assert isinstance(mixture, MixtureMember)
    importances = _importances(ensemble, vine, labelled, held_out[0])
    stack = Stack(_pruned(ensemble), vine, decision_rates(training), mixture, importances)
    model: SensorModel = stack
    if tabulated and stack.rates:
        tables, shift = stack.shifted_tables()
        model = StackTable(*tables, stack.rates, importances)
        scores = scores + shift
    scores[np.isnan(rows).all(axis=1)] = 0
    return CrossFitted(model, scores)


def decision_rates(training: Training) -> DecisionRates | None:
    """The marginal probabilities of each sensor's decisions under H0 and H1, or None for raw readings."""
    if training.quantizers is None:
        return None
    model = learn_independent(training)
    return tuple(map(frozen, model.decision_rates(0))), tuple(map(frozen, model.decision_rates(1)))


# The members and their weights.


def _member_types(levels: Sequence[int] | None) -> list[type[Member]]:
    """The members for sensors with so many quantizer levels. The stack draws its rows from the first."""
    for_any_reports: list[type[Member]] = [GaussianMixtures, GradientBoosting, ExtraTrees, IndependentSensors]
    if levels is not None and (max(levels) <= _MAX_CLASS_LEVELS or math.prod(levels) <= TABULATED_CELLS):
        return [LatentClasses, *for_any_reports]
    return for_any_reports


def _masked_copies(labelled: LabelledColumns) -> list[LabelledColumns]:
    """Copies of some rows with rising shares of their values masked at random, on which to weight the members anew."""
    sensors = labelled.columns.shape[1]
    subsample = labelled.thinned(min(_MASKED_ROWS, _MASKED_REPORTS // sensors))
    rng = np.random.default_rng(0)
    copies = []
    previous_share = np.isnan(labelled.columns).mean()
    for rate in _MASKING_RATES:
        rows = np.where(rng.random(subsample.columns.shape) < rate, np.nan, subsample.columns)
        not_empty = np.flatnonzero(~np.isnan(rows).all(axis=1))
        if not len(not_empty):
            continue
        copy = subsample._replace(columns=rows).take(not_empty)
        share = np.isnan(copy.columns).mean()
        if share > previous_share:  # interpolation needs rising shares
            copies.append(copy)
            previous_share = share
    return copies


class _FoldData(NamedTuple):
    """What a member learns from without one fold, and that fold's rows to score."""

    examples: Examples
    held: Reports
    """The distinct rows of the fold."""
    inverse: Integers
    """For each row of the fold, its number among the distinct ones."""
    seed: int


def _fold_data(training: Training, rows: Floats, scales: Sequence[Scale], size: int, fold: Fold) -> _FoldData:
    """`fold.train` marks rows of `training`, and `fold.held` marks `rows`. `size` is that of `Examples`."""
    distinct, inverse = distinct_rows(rows[fold.held])
    examples = Examples.of(training.subset(fold.train, _MAX_ROWS, fold.number + 1), scales, size)
    return _FoldData(examples, scaled(distinct, scales), inverse, fold.number)


def _fit_member(member_type: type[Member], data: _FoldData) -> tuple[Member, Floats]:
    """The member without one fold, and its squashed scores of that fold, with shape (rows, variants)."""
    member = member_type.fit(data.examples, np.random.default_rng(data.seed))
    return member, squashed(member.log_ratios(data.held))[data.inverse]


def _cross_fit_members(
    training: Training,
    folds: Sequence[Fold],
    scales: Sequence[Scale],
    member_types: Sequence[type[Member]],
    versions: Sequence[LabelledColumns],
    advance: Callable[[int], None],
) -> tuple[_Fits, list[LabelledColumns]]:
    """Fits each member without each fold.

    `versions` are the training rows and their masked copies. Returns the fits and, for each version, the held-out
    scores with a column for each variant of each member.
    """
    # A fold holds its rows in all versions, so that one call scores them all.
    rows = np.vstack([version.columns for version in versions])
    fold_of_row = np.concatenate([version.folds for version in versions])
    folds = [fold._replace(held=fold_of_row == fold.number) for fold in folds]

    size = min(layout.rows for layout in training.layouts) * (_FOLDS - 1) // _FOLDS
    prepare = partial(_fold_data, replace(training, executor=None), rows, scales, size)  # an executor does not pickle
    learners = [partial(_fit_member, member_type) for member_type in member_types]
    results = cross_fit(learners, folds, prepare, training.controls.workers, training.executor, advance)
    members, scores = zip(*results, strict=True)

    version_ends = np.cumsum([len(version.labels) for version in versions])
    by_version = np.split(np.hstack(scores), version_ends[:-1])
    return members, [version._replace(columns=own) for version, own in zip(versions, by_version, strict=True)]


def _fit_ensemble(
    scales: tuple[Scale, ...], members: _Fits, versions: Sequence[LabelledColumns], held_out: Sequence[LabelledColumns]
) -> tuple[Ensemble, Floats]:
    """Weights the members, once for each version of the rows, by that version's `held_out` scores.

    Also returns the score of each training row under members and weights that were both fitted without its fold, so
    that the weights add no in-sample optimism to it.
    """
    prior = np.concatenate([fits[0].prior for fits in members])
    missing_shares = frozen([np.isnan(version.columns).mean() for version in versions])
    missing = np.isnan(versions[0].columns).mean(axis=1)
    needed = held_out if missing.any() else held_out[:1]  # complete rows take only the first weights

    scores = np.empty(len(missing))
    for fold in range(_FOLDS):
        without_fold = frozen([fit_weights(version.take(version.folds != fold), prior) for version in needed])
        own = held_out[0].folds == fold
        row_weights = weights_at(missing[own], missing_shares[: len(needed)], without_fold)
        scores[own] = weighted_sum(held_out[0].columns[own], row_weights)

    weights = frozen([fit_weights(version, prior) for version in held_out])
    return Ensemble(scales, members, weights, missing_shares), scores


def _pruned(ensemble: Ensemble) -> Ensemble:
    """The ensemble without the members that have no weight."""
    members = []
    kept_columns = []
    for fits, columns in zip(ensemble.members, ensemble.member_columns, strict=True):
        if ensemble.weights[:, columns].any():
            members.append(fits)
            kept_columns.append(columns)
    kept_columns.append(np.array([-1]))  # the intercept
    weights = frozen(ensemble.weights[:, np.concatenate(kept_columns)])
    return replace(ensemble, members=tuple(members), weights=weights)


# The vine.

_VINE_WORK = 20_000  # the rows of a hypothesis times the pairs of sensors, so that a fit takes a fraction of a second
_VINE_ROWS = (400, 5000)  # bounds on those rows: fewer would not tell the families apart, nor more improve them
_FINAL_ROWS_FACTOR = 3  # the one vine that is kept is worth more rows than those of the folds
_TRIAL_ROWS = 400  # of each hypothesis, which show whether two weights are far apart
_MAX_EDGES = 200  # bounds the time to score a row
_LEAST_TREES = 3  # however many sensors there are
_LEAST_COMPLETE = 0.5  # of each hypothesis's rows, since the vine scores only the complete ones
_LEAST_EFFECTIVE_SIZE = 400  # with less the vine gets in by chance, and on drifting data it then harms
_LEAST_VINE_SHARE = 0.4  # of the weight. With less it adds about 0.001 to the AUC, for several times the work


def blend_vine(
    training: Training, folds: Sequence[Fold], ensemble: LabelledColumns, advance: Callable[[int], None]
) -> tuple[BlendedVine | None, Floats]:
    """The vine if it earns its cost, and the stack's held-out score of each training row.

    The one column of `ensemble` has the held-out scores without the vine. The progress advances by one step for each
    fold, and one more.
    """
    rows = training.decisions
    ensemble_scores = ensemble.columns[:, 0]
    complete = np.isnan(rows).sum(axis=1) == 0
    too_incomplete = min(part.mean() for part in training.parted(complete)) < _LEAST_COMPLETE
    if (
        training.sensors == 1
        or too_incomplete
        or ensemble.effective_sample_size(ensemble_scores) < _LEAST_EFFECTIVE_SIZE
    ):
        advance(len(folds) + 1)
        return None, ensemble_scores

    vine_training = _vine_training(training)
    max_rows = int(np.clip(_VINE_WORK / math.comb(training.sensors, 2), *_VINE_ROWS))
    folds = [fold._replace(held=fold.held & complete) for fold in folds]
    prepare = partial(_vine_fold_data, vine_training, rows, max_rows)
    workers = vine_training.controls.workers

    # 1. The trial: fit the vine without the first fold, and weight it on some of that fold's rows.
    in_first_fold = folds[0].held
    trial_rows = np.concatenate(
        [evenly(np.flatnonzero(in_first_fold & (ensemble.labels == hypothesis)), _TRIAL_ROWS) for hypothesis in (0, 1)]
    )
    trial_fold = folds[0]._replace(held=np.isin(np.arange(len(rows)), trial_rows))
    [(vines, vine_scores)] = cross_fit([_fit_vine_fold], [trial_fold], prepare, workers, training.executor, advance)
    trial_vine = vines[0]
    both = ensemble._replace(columns=np.column_stack([ensemble_scores, vine_scores]))
    if BlendedVine(trial_vine, _blending_weights(both.take(trial_rows))).share < _LEAST_VINE_SHARE:
        advance(len(folds))
        return None, ensemble_scores

    # 2. Cross-fit it on the other folds too, and weight it on all complete rows.
    [(_, vine_scores)] = cross_fit([_fit_vine_fold], folds[1:], prepare, workers, training.executor, advance)
    vine_scores[in_first_fold] = squashed_scores(trial_vine, rows[in_first_fold])
    both = ensemble._replace(columns=np.column_stack([ensemble_scores, vine_scores]))
    weights = _blending_weights(both.take(complete))
    if BlendedVine(trial_vine, weights).share < _LEAST_VINE_SHARE:
        advance(1)
        return None, ensemble_scores

    # 3. Fit the vine that is kept on all folds. Each fold's scores are blended by weights that have not seen it.
    all_rows = np.ones(len(rows), bool)
    final_training = replace(vine_training, tabulate=True).subset(all_rows, _FINAL_ROWS_FACTOR * max_rows)
    vine = BlendedVine(_fit_vine(final_training), weights)
    scores = ensemble_scores.copy()
    for fold in folds:
        without_fold = _blending_weights(both.take(complete & fold.train))
        scores[fold.held] = weighted_sum(both.columns[fold.held], without_fold)
    advance(1)
    return vine, scores


def _vine_training(training: Training) -> Training:
    """The settings for the vines of the folds. Unless the user has chosen a truncation, it bounds the edges."""
    truncation = training.controls.truncation
    if truncation is None:
        truncation = max(_MAX_EDGES // training.sensors, _LEAST_TREES)
    controls = replace(training.controls, truncation=truncation)
    return replace(training, controls=controls, executor=None).for_folds()


def _vine_fold_data(training: Training, rows: Floats, max_rows: int, fold: Fold) -> tuple[Training, Floats]:
    """What a vine learns from without one fold, and that fold's rows to score."""
    return training.subset(fold.train, max_rows, fold.number + 1), rows[fold.held]


def _fit_vine_fold(data: tuple[Training, Floats]) -> tuple[SensorModel, Floats]:
    """The vine without one fold, and its squashed scores of that fold."""
    training, held_rows = data
    model = _fit_vine(training)
    return model, squashed_scores(model, held_rows)


def _fit_vine(training: Training) -> SensorModel:
    """The model of `model="vine"`, but with a faster and rougher likelihood for decisions that fill no table.

    That is the sequential likelihood of the decisions' intervals, in place of the integral over their box.
    """
    model = learn_vine(training)
    if isinstance(model, DecisionModel) and math.prod(model.levels) > TABULATED_CELLS:
        h0, h1 = (SweptBoxes(boxes.copula, boxes.cuts, boxes.above) for boxes in model.hypotheses)
        return DecisionModel((h0, h1), None)
    return model


def _blending_weights(both: LabelledColumns) -> Floats:
    """The weights of a `BlendedVine`, from held-out scores of the ensemble and of the vine, with equal priors."""
    return frozen(fit_weights(both, np.ones(2)))


# The importances, for a summary. They need two digits only, and so few rows.

_MEMBER_IMPORTANCE_ROWS = 1000  # of each hypothesis, for a standard deviation
_SENSOR_IMPORTANCE_SCORES = 4000  # in all, since each row is scored once for each sensor
_FEWEST_IMPORTANCE_ROWS = 20  # of each hypothesis, however many sensors there are


def _importances(
    ensemble: Ensemble, vine: BlendedVine | None, labelled: LabelledColumns, held_out: LabelledColumns
) -> Importances:
    """The importance of each member and sensor, from the `labelled` reports and the members' `held_out` scores."""
    # A member counts by the standard deviation of its term in the score.
    terms = held_out.thinned(_MEMBER_IMPORTANCE_ROWS).columns * ensemble.weights[0, :-1]
    deviations = [terms[:, columns].sum(axis=1).std() for columns in ensemble.member_columns]
    members = _as_shares(np.array(deviations))
    names = tuple(fits[0].name for fits in ensemble.members)
    if vine:
        names = (*names, "vine")
        members = np.append(members * (1 - vine.share), vine.share)

    # A sensor counts by the mean squared change of the score when it alone is masked. One fit of each member will do.
    sensors = len(ensemble.scales)
    rows = labelled.thinned(max(_SENSOR_IMPORTANCE_SCORES // sensors // 2, _FEWEST_IMPORTANCE_ROWS)).columns
    first_fits = tuple(fits[:1] for fits in ensemble.members)
    quick = Ensemble(ensemble.scales, first_fits, ensemble.weights[:1], ensemble.missing_shares[:1])
    masks = np.eye(sensors + 1, sensors, dtype=bool)  # each sensor in turn, and last none
    masked = np.where(masks[:, None], np.nan, rows)
    scores = quick.log_ratio(masked.reshape(-1, sensors)).reshape(sensors + 1, -1)
    squared_changes = ((scores[:-1] - scores[-1]) ** 2).mean(axis=1)
    return Importances(names, frozen(members), frozen(_as_shares(squared_changes)))


def _as_shares(amounts: Floats) -> Floats:
    """The amounts over their sum. The shares are equal if all amounts are 0."""
    positive = amounts + 1e-12
    return positive / positive.sum()
