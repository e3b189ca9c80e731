"""The vine as a member. It can cost a hundred times as much as the others, so it is tried on one fold first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...._core.executors import spread
from ...._numerics.arrays import Floats, Integers, frozen
from .._copulas import learn_vine
from .._likelihoods import LikelihoodModel
from .._training import Training
from ._member import without_fold
from ._model import BlendedVine, vine_scores
from ._weights import HeldOut, combined, evenly, fit_weights

_MAX_ROWS = 5000
_TRIAL_ROWS = 400
_MAX_EDGES = 200
_LEAST_TREES = 3
_EVEN = np.array([0.5, 0.5, 0.0])
_LEAST_SHARE = 0.15
_LEAST_SHARE_IF_COSTLY = 0.4


def _fitted(training: Training, folds: Sequence[Integers], fold: int) -> LikelihoodModel:
    model = learn_vine(without_fold(training, folds, fold, _MAX_ROWS))
    assert isinstance(model, LikelihoodModel)
    return model


def _score_fold(training: Training, folds: Sequence[Integers], part: tuple[int, Floats]) -> Floats:
    return vine_scores(_fitted(training, folds, part[0]), part[1])


def _blend(held: HeldOut) -> Floats:
    return fit_weights(held, _EVEN, np.zeros(2, bool))


def blend_vine(
    training: Training, folds: Sequence[Integers], rows: Floats, others: HeldOut, advance: Callable[[int], None]
) -> tuple[BlendedVine | None, Floats]:
    """The vine if it earns its cost, and the held-out scores with it. The one column of `others` has them without it.

    It advances the progress by one step for each fold, and one more.
    """
    scores, complete, count = others.columns[:, 0], ~np.isnan(rows).any(axis=1), others.folds.max() + 1
    first = [np.flatnonzero(complete & (others.folds == 0) & (others.labels == k)) for k in (0, 1)]
    if training.sensors == 1 or not all(map(len, first)):
        advance(count + 1)
        return None, scores
    trees = training.controls.truncation
    trees = max(_MAX_EDGES // training.sensors, _LEAST_TREES) if trees is None else trees
    local = replace(training, controls=replace(training.controls, truncation=trees, progress=False), executor=None)

    trial, tried = _fitted(local, folds, 0), np.concatenate([evenly(x, _TRIAL_ROWS) for x in first])
    least = _LEAST_SHARE_IF_COSTLY if trial.costly and not trial.tabulated else _LEAST_SHARE
    held = others._replace(columns=np.column_stack([scores, np.zeros(len(scores))]))
    held.columns[tried, 1] = vine_scores(trial, rows[tried])
    advance(1)
    if BlendedVine(trial, _blend(held.take(tried))).share < least:
        advance(count)
        return None, scores

    members = [complete & (others.folds == fold) for fold in range(count)]
    held.columns[members[0], 1] = vine_scores(trial, rows[members[0]])
    parts = [(fold, rows[members[fold]]) for fold in range(1, count)]
    task = partial(_score_fold, local, folds)
    for fold, column in enumerate(spread(task, parts, training.executor, training.controls.workers, advance), 1):
        held.columns[members[fold], 1] = column
    weights = frozen(_blend(held.take(complete)))
    if BlendedVine(trial, weights).share < least:
        advance(1)
        return None, scores
    scores = scores.copy()
    for member in members:
        scores[member] = combined(held.columns[member], _blend(held.take(complete & ~member)))
    vine = BlendedVine(_fitted(local, folds, -1), weights)
    advance(1)
    return vine, scores
