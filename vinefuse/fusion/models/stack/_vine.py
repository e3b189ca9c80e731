"""The vine as a member. It can cost a hundred times as much as the others, so it is tried on one fold first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...._core.executors import spread
from ...._numerics.arrays import Floats, Integers, frozen
from .._base import SensorModel
from .._copulas import learn_vine
from .._training import Training
from ._member import without_fold
from ._model import BlendedVine, vine_scores
from ._weights import HeldOut, combined, evenly, fit_weights

_MAX_ROWS = 5000
_TRIAL_ROWS = 400
_FEW_ROWS = 500  # of which one fold is too small for a trial
_MAX_EDGES = 200
_LEAST_TREES = 3
_LEAST_SHARE = 0.15
_LEAST_SHARE_IF_COSTLY = 0.4


def _fitted(training: Training, folds: Sequence[Integers], fold: int) -> SensorModel:
    return learn_vine(without_fold(training, folds, fold, _MAX_ROWS))


def _score_fold(training: Training, folds: Sequence[Integers], part: tuple[int, Floats]) -> Floats:
    return vine_scores(_fitted(training, folds, part[0]), part[1])


def _blend(held: HeldOut) -> Floats:
    return frozen(fit_weights(held, np.ones(2)))


def _for_folds(training: Training) -> Training:
    """Unless the user has said otherwise, a vine of many sensors is truncated."""
    trees = training.controls.truncation
    trees = max(_MAX_EDGES // training.sensors, _LEAST_TREES) if trees is None else trees
    controls = replace(training.controls, truncation=trees, progress=False)
    return replace(training, controls=controls, executor=None, tabulate=False)


def blend_vine(
    training: Training,
    folds: Sequence[Integers],
    rows: Floats,
    others: HeldOut,
    tabulated: bool,
    advance: Callable[[int], None],
) -> tuple[BlendedVine | None, Floats]:
    """The vine if it earns its cost, and the held-out scores with it. The one column of `others` has them without it.

    It advances the progress by one step for each fold, and one more.
    """
    scores, complete, count = others.columns[:, 0], ~np.isnan(rows).any(axis=1), others.folds.max() + 1
    if training.sensors == 1 or min(complete[others.labels == k].mean() for k in (0, 1)) < 0.5:
        advance(count + 1)
        return None, scores
    local, members = _for_folds(training), [complete & (others.folds == fold) for fold in range(count)]
    trial = _fitted(local, folds, 0)
    least = _LEAST_SHARE_IF_COSTLY if trial.costly and not tabulated else _LEAST_SHARE
    held = others._replace(columns=np.column_stack([scores, np.zeros(len(scores))]))
    tried = np.concatenate([evenly(np.flatnonzero(members[0] & (held.labels == k)), _TRIAL_ROWS) for k in (0, 1)])
    held.columns[tried, 1] = vine_scores(trial, rows[tried])
    advance(1)
    if len(rows) > _FEW_ROWS and BlendedVine(trial, _blend(held.take(tried))).share < least:
        advance(count)
        return None, scores

    held.columns[members[0], 1] = vine_scores(trial, rows[members[0]])
    task, parts = partial(_score_fold, local, folds), [(fold, rows[members[fold]]) for fold in range(1, count)]
    for fold, column in enumerate(spread(task, parts, training.executor, training.controls.workers, advance), 1):
        held.columns[members[fold], 1] = column
    weights, vine = _blend(held.take(complete)), None
    if BlendedVine(trial, weights).share >= least:
        vine, scores = BlendedVine(_fitted(replace(local, tabulate=True), folds, -1), weights), scores.copy()
        for member in members:
            scores[member] = combined(held.columns[member], _blend(held.take(complete & ~member)))
    advance(1)
    return vine, scores
