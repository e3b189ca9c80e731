"""Learning a stack: each member is fitted without each fold, and weighted by how it scores the fold left out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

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
_MAX_SENSORS = 250  # integrating lost reports out of a Gaussian takes the cube of this
_FEWEST_ROWS = 25  # five for each fold
_MAX_ROWS = 30_000  # of a hypothesis in one fit, which bounds its time
_MAX_CLASS_LEVELS = 16  # with more, a latent class has too many rates, and the Gaussian mixtures do its job
_LOSS_RATES = (0.2, 0.5, 0.8)  # between which the weights are interpolated
_LOSSY_ROWS = 1000  # of each hypothesis, which is plenty for some thirty weights
_LOSSY_REPORTS = 25_000  # fewer rows of many sensors, since each lossy row needs a factorisation of its own
_CREDIT_SCORES = 4000  # for the sensors' weights in a summary, which need two digits only


class _Part(NamedTuple):
    """The data of one fold."""

    examples: Examples
    unseen: Reports
    """Its distinct rows."""
    position: Integers
    """Of each of its rows among those."""
    seed: int


def _fit(kind: type[Member], part: _Part) -> tuple[Member, Floats]:
    member = kind.fit(part.examples, np.random.default_rng(part.seed))
    return member, squashed(member.log_ratios(part.unseen))[part.position]


def _kinds(levels: Sequence[int] | None) -> list[type[Member]]:
    """The first is the stack's source."""
    mixtures: list[type[Member]] = [LatentClasses, GaussianMixtures]
    if levels is None or (max(levels) > _MAX_CLASS_LEVELS and math.prod(levels) > TABULATED_CELLS):
        mixtures.remove(LatentClasses)
    return [*mixtures, GradientBoosting, ExtraTrees, IndependentSensors]


def learn_stack(training: Training) -> SensorModel | CrossFitted:
    """A stack with the held-out score of each training row, or independent sensors if there is nothing to stack."""
    if training.sensors > _MAX_SENSORS:
        raise ValueError(
            f"h0 has {training.sensors} columns, and model='auto' takes at most {_MAX_SENSORS} sensors. "
            "Use model='vine' with a truncation, or model='independent'"
        )
    fewest = min(training.readings, key=lambda table: len(table.values))
    if len(fewest.values) < _FEWEST_ROWS:
        warn(
            f"{fewest.what} has {len(fewest.values)} rows, and model='auto' needs {_FEWEST_ROWS} under each "
            "hypothesis to compare its members on folds. So the sensors are taken as independent"
        )
        return learn_independent(training)
    if training.sensors == 1 and all(margins[0] for margins in training.known_margins):
        return learn_independent(training)

    rows = training.decisions
    levels = [quantizer.levels for quantizer in training.quantizers] if training.quantizers else None
    tabulated = levels is not None and math.prod(levels) <= TABULATED_CELLS
    scales = tuple(Scale.fit(training.parted(x), levels[j] if levels else None) for j, x in enumerate(rows.T))
    folds, kinds = split(training.layouts, _FOLDS, _BLOCKS_PER_FOLD), _kinds(levels)
    fold_of, ordered = np.argmax([fold.held for fold in folds], axis=0), training.layouts[0].lengths is not None
    labelled = LabelledColumns(rows, training.labels, fold_of, training.groups, ordered)
    with progress_bar(training.controls.progress, (len(kinds) + 1) * _FOLDS + 1, "fit") as advance:
        versions = [labelled] if tabulated else [labelled, *_lossy_copies(labelled)]
        members, held = _fit_members(training, folds, scales, kinds, versions, advance)
        ensemble, scores = _fit_ensemble(scales, members, versions, held)
        vine, scores = blend_vine(training, folds, labelled._replace(columns=scores[:, None]), advance)

    source = members[0][0]
    assert isinstance(source, MixtureMember)
    credits = _credits(ensemble, vine, labelled, held[0])
    model: SensorModel = Stack(_pruned(ensemble), vine, source, decision_rates(training), credits)
    if isinstance(model, Stack) and model.rates and tabulated:
        tables, shift = model.shifted_tables()
        model, scores = StackTable(*tables, model.rates, credits), scores + shift
    scores[np.isnan(rows).all(axis=1)] = 0
    return CrossFitted(model, scores)


def _lossy_copies(labelled: LabelledColumns) -> list[LabelledColumns]:
    """Some of the rows with further reports lost, at rising rates. They show what the members are worth then."""
    some = labelled.thinned(min(_LOSSY_ROWS, _LOSSY_REPORTS // labelled.columns.shape[1]))
    rng, copies = np.random.default_rng(0), [labelled]
    for rate in _LOSS_RATES:
        rows = np.where(rng.random(some.columns.shape) < rate, np.nan, some.columns)
        copy = some._replace(columns=rows).take(np.flatnonzero(~np.isnan(rows).all(axis=1)))
        if len(copy.labels) and np.isnan(copy.columns).mean() > np.isnan(copies[-1].columns).mean():
            copies.append(copy)
    return copies[1:]


def _fit_members(
    training: Training,
    folds: Sequence[Fold],
    scales: Sequence[Scale],
    kinds: Sequence[type[Member]],
    versions: Sequence[LabelledColumns],
    advance: Callable[[int], None],
) -> tuple[tuple[tuple[Member, ...], ...], list[LabelledColumns]]:
    """Each kind of member without each fold, and their scores of each version of the rows."""
    rows, fold_of = np.vstack([x.columns for x in versions]), np.concatenate([x.folds for x in versions])
    size, local = min(x.rows for x in training.layouts) * (_FOLDS - 1) // _FOLDS, replace(training, executor=None)

    def prepare(fold: Fold) -> _Part:
        distinct, position = distinct_rows(rows[fold.held])
        examples = Examples.of(local.subset(fold.train, _MAX_ROWS, fold.number + 1), scales, size)
        return _Part(examples, scaled(distinct, scales), position, fold.number)

    learners, folds = [partial(_fit, kind) for kind in kinds], [x._replace(held=fold_of == x.number) for x in folds]
    fitted = cross_fit(learners, folds, prepare, training.controls.workers, training.executor, advance)
    members, columns = zip(*fitted, strict=True)
    pieces = np.split(np.hstack(columns), np.cumsum([len(x.labels) for x in versions[:-1]], dtype=int))
    return members, [version._replace(columns=piece) for version, piece in zip(versions, pieces, strict=True)]


def _fit_ensemble(
    scales: tuple[Scale, ...],
    members: tuple[tuple[Member, ...], ...],
    versions: Sequence[LabelledColumns],
    held: Sequence[LabelledColumns],
) -> tuple[Ensemble, Floats]:
    """The weighted members, and the score of each row under weights that have not seen its fold either."""
    prior = np.concatenate([fits[0].prior for fits in members])
    lost = np.isnan(versions[0].columns).mean(axis=1)
    shares = frozen([np.isnan(version.columns).mean() for version in versions])

    def weights_without(fold: int, count: int) -> Floats:
        return frozen([fit_weights(version.take(version.folds != fold), prior) for version in held[:count]])

    scores, needed = np.empty(len(lost)), len(held) if lost.any() else 1
    for fold in range(_FOLDS):
        own = held[0].folds == fold
        weights = weights_at(lost[own], shares[:needed], weights_without(fold, needed))
        scores[own] = weighted_sum(held[0].columns[own], weights)
    return Ensemble(scales, members, shares, weights_without(-1, len(held))), scores


def _pruned(ensemble: Ensemble) -> Ensemble:
    """Without the members that have no weight."""
    used = [pair for pair in zip(ensemble.members, ensemble.spans, strict=True) if ensemble.weights[:, pair[1]].any()]
    members, spans = zip(*used, strict=True)
    return replace(ensemble, members=members, weights=frozen(ensemble.weights[:, np.concatenate([*spans, [-1]])]))


def _credits(
    ensemble: Ensemble, vine: BlendedVine | None, labelled: LabelledColumns, held: LabelledColumns
) -> Importances:
    """A member counts by the spread of its term in the score, and a sensor by how far its loss moves the score."""

    def shares(amounts: Floats) -> Floats:
        return (amounts + 1e-12) / (amounts + 1e-12).sum()

    terms = held.thinned(_LOSSY_ROWS).columns * ensemble.weights[0, :-1]
    members = shares(np.array([terms[:, span].sum(axis=1).std() for span in ensemble.spans]))
    names = tuple(fits[0].name for fits in ensemble.members)
    if vine:
        names, members = (*names, "vine"), np.append(members * (1 - vine.share), vine.share)
    sensors = len(ensemble.scales)
    rows = labelled.thinned(max(_CREDIT_SCORES // sensors // 2, 20)).columns
    first = Ensemble(
        ensemble.scales, tuple(x[:1] for x in ensemble.members), ensemble.lost_shares[:1], ensemble.weights[:1]
    )
    without = np.where(np.eye(sensors + 1, sensors, dtype=bool)[:, None], np.nan, rows)
    scores = first.log_ratio(without.reshape(-1, sensors)).reshape(sensors + 1, -1)
    return Importances(names, frozen(members), frozen(shares(((scores[:-1] - scores[-1]) ** 2).mean(axis=1))))


def decision_rates(training: Training) -> tuple[tuple[Floats, ...], tuple[Floats, ...]] | None:
    if training.quantizers is None:
        return None
    model = learn_independent(training)
    return tuple(map(frozen, model.decision_rates(0))), tuple(map(frozen, model.decision_rates(1)))


_WORK = 20_000  # the rows of a hypothesis times the pairs of sensors, so that a fit takes a fraction of a second
_ROWS = (400, 5000)  # the bounds of that: fewer would not tell the families apart, and more would not improve them
_FINAL_ROWS = 3  # times as many, for the one vine that is kept
_TRIAL_ROWS = 400  # of each hypothesis, which show whether two weights are far apart
_MAX_EDGES = 200  # bounds the time to score a row
_LEAST_TREES = 3  # however many sensors there are
_LEAST_EFFECTIVE_SIZE = (
    400  # independent ones. With fewer the vine gets in by chance, and on drifting data it then harms
)
_LEAST_VINE_SHARE = 0.4  # of the weight. With less it adds about 0.001 to the AUC, for several times the work


def _fit_vine(training: Training) -> SensorModel:
    model = learn_vine(training)
    if isinstance(model, DecisionModel) and math.prod(model.levels) > TABULATED_CELLS:
        h0, h1 = (SweptBoxes(boxes.copula, boxes.cuts, boxes.above) for boxes in model.hypotheses)
        return DecisionModel((h0, h1), None)
    return model


def _fit_fold(part: tuple[Training, Floats]) -> tuple[SensorModel, Floats]:
    model = _fit_vine(part[0])
    return model, squashed_scores(model, part[1])


def _blend(held: LabelledColumns) -> Floats:
    return frozen(fit_weights(held, np.ones(2)))


def _for_folds(training: Training) -> Training:
    """Unless the user has said otherwise, a vine of many sensors is truncated."""
    trees = training.controls.truncation
    trees = max(_MAX_EDGES // training.sensors, _LEAST_TREES) if trees is None else trees
    return replace(training, controls=replace(training.controls, truncation=trees), executor=None).for_folds()


def blend_vine(
    training: Training, folds: Sequence[Fold], others: LabelledColumns, advance: Callable[[int], None]
) -> tuple[BlendedVine | None, Floats]:
    """The vine if it earns its cost, and the held-out scores with it. The one column of `others` has them without it.

    It advances the progress by one step for each fold, and one more.
    """
    rows, scores = training.decisions, others.columns[:, 0]
    complete = np.isnan(rows).sum(axis=1) == 0
    mostly_lossy = min(part.mean() for part in training.parted(complete)) < 0.5
    if training.sensors == 1 or mostly_lossy or others.effective_sample_size(scores) < _LEAST_EFFECTIVE_SIZE:
        advance(len(folds) + 1)
        return None, scores
    local, most = _for_folds(training), int(np.clip(_WORK / math.comb(training.sensors, 2), *_ROWS))
    folds = [fold._replace(held=fold.held & complete) for fold in folds]

    def held_out(some: Sequence[Fold]) -> tuple[SensorModel, LabelledColumns]:
        def prepare(fold: Fold) -> tuple[Training, Floats]:
            return local.subset(fold.train, most, fold.number + 1), rows[fold.held]

        [(vines, column)] = cross_fit([_fit_fold], some, prepare, local.controls.workers, training.executor, advance)
        return vines[0], others._replace(columns=np.column_stack([scores, column]))

    first = folds[0].held
    tried = np.concatenate([evenly(np.flatnonzero(first & (others.labels == k)), _TRIAL_ROWS) for k in (0, 1)])
    trial, held = held_out([folds[0]._replace(held=np.isin(np.arange(len(rows)), tried))])
    if BlendedVine(trial, _blend(held.take(tried))).share < _LEAST_VINE_SHARE:
        advance(len(folds))
        return None, scores

    held = held_out(folds[1:])[1]
    held.columns[first, 1] = squashed_scores(trial, rows[first])
    weights, vine = _blend(held.take(complete)), None
    if BlendedVine(trial, weights).share >= _LEAST_VINE_SHARE:
        final = replace(local, tabulate=True).subset(np.ones(len(rows), bool), _FINAL_ROWS * most)
        vine, scores = BlendedVine(_fit_vine(final), weights), scores.copy()
        for fold in folds:
            scores[fold.held] = weighted_sum(held.columns[fold.held], _blend(held.take(complete & fold.train)))
    advance(1)
    return vine, scores
