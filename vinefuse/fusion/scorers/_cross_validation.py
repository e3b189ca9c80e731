"""Held-out scores for the training rows of any model.

Each row is scored by a model, quantizers included, that was learnt without it. That alone would not do for decisions:
a frequent pattern fires as a whole or not at all, and the folds' models give it slightly other scores than the final
one. So a pattern that is frequent gets its final score, which no single row has moved.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..._core.messages import silenced
from ..._core.tables import MIN_ROWS
from ..._numerics.arrays import Booleans, Floats, distinct_rows
from ..quantizers._quantizer import quantized
from ._folds import Fold, cross_fit, evenly, split
from ._held_out import HeldOut, finite, series_and_reference
from ._sensor_model import SensorModel
from ._training import Training

Learner: TypeAlias = Callable[[Training], tuple[Training, SensorModel]]
"""Learns a model as the final one was learnt, and returns it beside the training data with their quantizers."""

_BLOCKS = 8  # so that a model from half of the rows still meets every season of the data
_FOLDS = 2  # so that the folds' models together cost about as much as the final one
_COUNTING_FOLDS = _BLOCKS  # counts from half of the rows know half of the patterns, and so score in another way
_FREQUENT = 5  # rows with the same pattern in the other folds, beside which one more hardly moves its score
_RAISING_ROWS = 1000  # both models score the same rows, so that these show the difference closely


def held_out_scores(
    training: Training, model: SensorModel, own_scores: Floats | None, learner: Learner, joint: bool
) -> HeldOut | None:
    """None if the folds support no model.

    `own_scores` are those of a learner that has cross-fitted itself. `joint` says that the cutoffs were tuned on the
    patterns, which makes even frequent ones optimistic.
    """
    count = _COUNTING_FOLDS if model.counts_patterns else _FOLDS
    folds = split(training.layouts, count, _BLOCKS // count)
    frequent = _frequent(training, folds)
    if joint:
        scores = _with_own_cutoffs(training, learner, folds, model, frequent)
    elif own_scores is not None or frequent.all():
        scores = np.empty(len(frequent)) if own_scores is None else own_scores.copy()
    else:
        scores = _of_rare_rows(training, learner, folds, model, ~frequent)
    if scores is None:
        return None
    if not joint:
        scores[frequent] = model.score_each(training.decisions[frequent])
    parts = zip(training.parted(training.decisions), training.parted(scores), training.layouts, strict=True)
    quiet, changed = (series_and_reference(*part, discrete=model.levels is not None) for part in parts)
    return HeldOut((quiet[0], changed[0]), (quiet[1], changed[1]), required=own_scores is not None)


def _frequent(training: Training, folds: Sequence[Fold]) -> Booleans:
    """Whether each row's pattern is frequent under its hypothesis in the other folds. A group counts once."""
    frequent, first = np.zeros(len(training.decisions), bool), np.sort(training.decisions[:, 0])
    if (first[_FREQUENT:] == first[:-_FREQUENT]).any() or np.isnan(first[-1]):  # else as with most raw readings
        pattern = 2 * distinct_rows(training.decisions)[1] + training.labels
        counted = training.groups == np.arange(len(pattern))
        for fold in folds:
            counts = np.bincount(pattern, counted & fold.train)
            frequent[fold.held] = counts[pattern[fold.held]] >= _FREQUENT
    return frequent


def _out_of_fold(
    training: Training,
    learner: Learner,
    folds: Sequence[Fold],
    score: Callable[[Fold, Training, SensorModel], Floats],
) -> Floats | None:
    """`score` gives the scores of a fold's rows, from what was learnt without them."""
    if min(layout.rows for layout in training.layouts) < _FOLDS * MIN_ROWS:
        return None
    quietly = training.for_folds()

    def learn(fold: Fold) -> tuple[None, Floats]:
        with silenced():
            return None, score(fold, *learner(quietly.subset(fold.train)))

    if not all(part.any() for fold in folds for part in training.parted(fold.train)):
        return None
    try:
        return cross_fit([learn], folds, lambda fold: fold, training.controls.workers)[0][1]
    except ValueError:  # such as a sensor that reported in one fold only
        return None


def _of_rare_rows(
    training: Training, learner: Learner, folds: Sequence[Fold], model: SensorModel, rare: Booleans
) -> Floats | None:
    rows, folds = training.decisions, [fold._replace(held=fold.held & rare) for fold in folds]
    scores = _out_of_fold(training, learner, folds, lambda fold, _, own: own.score_each(rows[fold.held]))
    for hypothesis, side in enumerate((1, -1)):
        own = np.flatnonzero(rare & (training.labels == hypothesis))
        if scores is not None and len(own):
            some = evenly(own, _RAISING_ROWS)
            scores[own] = side * _raised(side * scores[own], side * scores[some], side * model.score_each(rows[some]))
    return scores


def _raised(scores: Floats, some: Floats, seen: Floats) -> Floats:
    """Raise the quantiles of held-out scores to those that the final model gives its own training rows.

    Fresh rows do no better than those. Where the folds say so, it is because a model from half the rows smooths more.
    The two are compared on `some` of the scores, whose rows the final model has `seen`.
    """
    both = np.isfinite(some) & np.isfinite(seen)
    some, seen = np.sort(some[both]), np.sort(seen[both])
    return scores + np.interp(scores, some, np.maximum(seen - some, 0)) if both.any() else scores


def _with_own_cutoffs(
    training: Training, learner: Learner, folds: Sequence[Fold], model: SensorModel, frequent: Booleans
) -> Floats | None:
    """Each fold quantizes anew. Where most patterns are frequent, its scores are then put on the final scale."""
    finals = [
        model.score_each(rows) if marks.mean() > 0.5 else None
        for rows, marks in zip(training.parted(training.decisions), training.parted(frequent), strict=True)
    ]

    def score(fold: Fold, part: Training, own: SensorModel) -> Floats:
        pieces = []
        for table, final, held in zip(training.readings, finals, training.parted(fold.held), strict=True):
            rows = quantized(table.values, part.quantizers)
            pieces.append(
                own.score_each(rows[held]) if final is None else _on_final_scale(own.score_each(rows), final, held)
            )
        return np.concatenate(pieces)

    return _out_of_fold(training, learner, folds, score)


def _on_final_scale(scores: Floats, final: Floats, held: Booleans) -> Floats:
    """Give each held-out row the final score that ranks, among training rows, as its own score does in its fold.

    A fold's cutoffs make other patterns than the final ones, so only ranks can be compared. Complex numbers sort by
    their real part first, which lets the final scores break the ties.
    """
    keys = finite(scores) + 1j * finite(final)
    seen = np.sort(keys[~held])
    levels = (np.searchsorted(seen, keys[held]) + np.searchsorted(seen, keys[held], "right")) / (2 * len(seen))
    return np.sort(final[~held])[np.minimum((levels * len(seen)).astype(int), len(seen) - 1)]
