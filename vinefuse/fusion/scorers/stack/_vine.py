"""The vine as a member. It can cost a hundred times as much as the others, so it is tried on one fold first."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...._numerics.arrays import Floats, frozen
from .._copulas import learn_vine
from .._folds import Fold, cross_fit, evenly
from .._hypotheses import DecisionModel, SweptBoxes
from .._sensor_model import TABULATED_CELLS, SensorModel
from .._training import Training
from ._stack import BlendedVine, vine_scores
from ._weights import Labelled, combined, fit_weights

_WORK = 20_000  # the rows of a hypothesis times the pairs of sensors, so that a fit takes a fraction of a second
_ROWS = (400, 5000)  # the bounds of that: fewer would not tell the families apart, and more would not improve them
_FINAL_ROWS = 3  # times as many, for the one vine that is kept
_TRIAL_ROWS = 400  # of each hypothesis, which show whether two weights are far apart
_MAX_EDGES = 200  # bounds the time to score a row
_LEAST_TREES = 3  # however many sensors there are
_FEW_ROWS = 400  # independent ones. With fewer the vine gets in by chance, and on drifting data it then harms
_LEAST_SHARE = 0.4  # of the weight. With less it adds about 0.001 to the AUC, for several times the work


def _fitted(training: Training) -> SensorModel:
    model = learn_vine(training)
    if isinstance(model, DecisionModel) and math.prod(model.levels) > TABULATED_CELLS:
        h0, h1 = (SweptBoxes(boxes.copula, boxes.cuts, boxes.above) for boxes in model.hypotheses)
        return DecisionModel((h0, h1), None)
    return model


def _fit_fold(part: tuple[Training, Floats]) -> tuple[SensorModel, Floats]:
    model = _fitted(part[0])
    return model, vine_scores(model, part[1])


def _blend(held: Labelled) -> Floats:
    return frozen(fit_weights(held, np.ones(2)))


def _for_folds(training: Training) -> Training:
    """Unless the user has said otherwise, a vine of many sensors is truncated."""
    trees = training.controls.truncation
    trees = max(_MAX_EDGES // training.sensors, _LEAST_TREES) if trees is None else trees
    return replace(training, controls=replace(training.controls, truncation=trees), executor=None).for_folds()


def blend_vine(
    training: Training, folds: Sequence[Fold], others: Labelled, advance: Callable[[int], None]
) -> tuple[BlendedVine | None, Floats]:
    """The vine if it earns its cost, and the held-out scores with it. The one column of `others` has them without it.

    It advances the progress by one step for each fold, and one more.
    """
    rows, scores = training.decisions, others.columns[:, 0]
    complete = np.isnan(rows).sum(axis=1) == 0
    mostly_lossy = min(part.mean() for part in training.parted(complete)) < 0.5
    if training.sensors == 1 or mostly_lossy or others.effective_rows(scores) < _FEW_ROWS:
        advance(len(folds) + 1)
        return None, scores
    local, most = _for_folds(training), int(np.clip(_WORK / math.comb(training.sensors, 2), *_ROWS))
    folds = [fold._replace(held=fold.held & complete) for fold in folds]

    def held_out(some: Sequence[Fold]) -> tuple[SensorModel, Labelled]:
        def prepare(fold: Fold) -> tuple[Training, Floats]:
            return local.subset(fold.train, most, fold.number + 1), rows[fold.held]

        [(vines, column)] = cross_fit([_fit_fold], some, prepare, local.controls.workers, training.executor, advance)
        return vines[0], others._replace(columns=np.column_stack([scores, column]))

    first = folds[0].held
    tried = np.concatenate([evenly(np.flatnonzero(first & (others.labels == k)), _TRIAL_ROWS) for k in (0, 1)])
    trial, held = held_out([folds[0]._replace(held=np.isin(np.arange(len(rows)), tried))])
    if BlendedVine(trial, _blend(held.take(tried))).share < _LEAST_SHARE:
        advance(len(folds))
        return None, scores

    held = held_out(folds[1:])[1]
    held.columns[first, 1] = vine_scores(trial, rows[first])
    weights, vine = _blend(held.take(complete)), None
    if BlendedVine(trial, weights).share >= _LEAST_SHARE:
        final = replace(local, tabulate=True).subset(np.ones(len(rows), bool), _FINAL_ROWS * most)
        vine, scores = BlendedVine(_fitted(final), weights), scores.copy()
        for fold in folds:
            scores[fold.held] = combined(held.columns[fold.held], _blend(held.take(complete & fold.train)))
    advance(1)
    return vine, scores
