"""The vine as a member. It can cost a hundred times as much as the others, so it is tried on one fold first."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...._core.executors import spread
from ...._numerics.arrays import Floats, Integers, frozen
from ....density._likelihood import ROUGH, log_dependence
from .._base import TABULATED_CELLS, SensorModel
from .._copulas import learn_vine
from .._hypotheses import DecisionBoxes
from .._likelihoods import DecisionModel
from .._training import Training
from ._member import without_fold
from ._model import BlendedVine, vine_scores
from ._weights import Labelled, combined, effective_rows, evenly, fit_weights

_WORK = 20_000  # the rows of a hypothesis times the pairs of sensors, within the next two bounds
_ROWS = (400, 5000)
_TRIAL_ROWS = 400
_FEW_ROWS = 400  # independent ones. With fewer the vine gains nothing even where it is right, and gets in by chance
_MAX_EDGES = 200
_LEAST_TREES = 3
_LEAST_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class SweptBoxes(DecisionBoxes, kind="SweptBoxes"):
    """Patterns that are scored by one sweep of their intervals through the vine, in place of an integration."""

    def log_probability(self, decisions: Floats) -> Floats:
        lost = np.isnan(decisions)
        data = self.as_intervals(np.where(lost, -1, decisions).astype(int))
        alone = DecisionBoxes(None, self.cuts, self.above).log_probability(decisions)
        return alone + log_dependence(self.copula, data, lost, ROUGH) if self.copula else alone


def _fitted(training: Training, folds: Sequence[Integers], fold: int) -> SensorModel:
    """Fold -1 gives the final vine, which gets more rows."""
    rows = int(np.clip(_WORK / math.comb(training.sensors, 2), *_ROWS)) * (3 if fold < 0 else 1)
    model = learn_vine(without_fold(training, folds, fold, rows))
    if isinstance(model, DecisionModel) and math.prod(model.levels) > TABULATED_CELLS:
        h0, h1 = (SweptBoxes(boxes.copula, boxes.cuts, boxes.above) for boxes in model.hypotheses)
        return DecisionModel((h0, h1), None)
    return model


def _score_fold(training: Training, folds: Sequence[Integers], part: tuple[int, Floats]) -> Floats:
    return vine_scores(_fitted(training, folds, part[0]), part[1])


def _blend(held: Labelled) -> Floats:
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
    others: Labelled,
    advance: Callable[[int], None],
) -> tuple[BlendedVine | None, Floats]:
    """The vine if it earns its cost, and the held-out scores with it. The one column of `others` has them without it.

    It advances the progress by one step for each fold, and one more.
    """
    complete = np.isnan(rows).sum(axis=1) == 0
    scores, count = others.columns[:, 0], others.folds.max() + 1
    mostly_lossy = min(complete[others.labels == k].mean() for k in (0, 1)) < 0.5
    if training.sensors == 1 or mostly_lossy or effective_rows(scores, others.labels) < _FEW_ROWS:
        advance(count + 1)
        return None, scores
    local, members = _for_folds(training), [complete & (others.folds == fold) for fold in range(count)]
    trial = _fitted(local, folds, 0)
    held = others._replace(columns=np.column_stack([scores, np.zeros(len(scores))]))
    tried = np.concatenate([evenly(np.flatnonzero(members[0] & (held.labels == k)), _TRIAL_ROWS) for k in (0, 1)])
    held.columns[tried, 1] = vine_scores(trial, rows[tried])
    advance(1)
    if BlendedVine(trial, _blend(held.take(tried))).share < _LEAST_SHARE:
        advance(count)
        return None, scores

    held.columns[members[0], 1] = vine_scores(trial, rows[members[0]])
    task, parts = partial(_score_fold, local, folds), [(fold, rows[members[fold]]) for fold in range(1, count)]
    for fold, column in enumerate(spread(task, parts, training.executor, training.controls.workers, advance), 1):
        held.columns[members[fold], 1] = column
    weights, vine = _blend(held.take(complete)), None
    if BlendedVine(trial, weights).share >= _LEAST_SHARE:
        vine, scores = BlendedVine(_fitted(replace(local, tabulate=True), folds, -1), weights), scores.copy()
        for member in members:
            scores[member] = combined(held.columns[member], _blend(held.take(complete & ~member)))
    advance(1)
    return vine, scores
