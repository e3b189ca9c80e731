"""Held-out scores for the training rows of any model.

Each row is scored by a model, quantizers included, that was learnt without it. That alone would not do for decisions:
a frequent pattern fires as a whole or not at all, and the folds' models give it slightly other scores than the final
one. So a pattern that is frequent gets its final score, which no single row has moved.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core.messages import silenced
from .._core.recordings import positions
from .._core.tables import MIN_ROWS, Table
from .._numerics.arrays import Booleans, Floats, Integers, distinct_rows, frozen
from .._numerics.threads import each
from .models._base import SensorModel
from .models._folds import CrossFitted
from .models._held_out import HeldOut, ScoreSeries
from .models._training import Training
from .quantizers._quantizer import quantized

Learner: TypeAlias = Callable[[Training], tuple[Training, SensorModel]]
"""Learns a model as the final one was learnt, and returns it beside the training data with their quantizers."""

_FOLDS = 2  # so that the folds' models together cost about as much as the final one
_BLOCKS_PER_FOLD = 4  # so that a model from half of the rows still meets every season of the data
_FREQUENT = 5  # rows with the same pattern in the other folds
_COSTLY_ROWS = (10_000, 2000)  # the most distinct rows to score under H0 and H1, if each takes an integration
_QUICK_TABLE = 3  # sensors; beyond that, integrating the rare patterns alone costs less than a fold's whole table
_BLOCKS = 16
_QUIET_ENTRIES = 100_000


class _Rows(NamedTuple):
    """The training rows of one hypothesis."""

    readings: Floats
    decisions: Floats
    folds: Integers
    chosen: Integers
    """The rows to score."""
    lengths: Integers | None
    """Of the stretches that the chosen rows form."""

    @classmethod
    def of(cls, training: Training, hypothesis: int, costly: bool) -> _Rows:
        readings, most = training.readings[hypothesis].values, _COSTLY_ROWS[hypothesis]
        decisions, row = quantized(readings, training.quantizers), np.arange(len(readings))
        chosen = row
        if costly and (distinct := len(distinct_rows(decisions)[0])) > most:
            chosen = row[(row * _BLOCKS / len(row)) % 1 < most / distinct]
        lengths = None
        if training.lengths is not None:
            starts = (positions(np.array(training.lengths[hypothesis]))[chosen] == 0) | (
                np.diff(chosen, prepend=-2) > 1
            )
            lengths = np.diff(np.flatnonzero(starts), append=len(chosen))
        return cls(readings, decisions, training.folds(_FOLDS, _BLOCKS_PER_FOLD)[hypothesis], chosen, lengths)

    def frequent(self) -> Booleans:
        """For each chosen row, whether its pattern is frequent in the other folds."""
        first = np.sort(self.decisions[:, 0])
        if not ((first[_FREQUENT:] == first[:-_FREQUENT]).any() or np.isnan(first[-1])):  # as with most raw readings
            return np.zeros(len(self.chosen), bool)
        pattern = distinct_rows(self.decisions)[1]
        counts = np.bincount(pattern * _FOLDS + self.folds, minlength=_FOLDS * (pattern.max() + 1)).reshape(-1, _FOLDS)
        return (counts.sum(axis=1)[pattern] - counts[pattern, self.folds])[self.chosen] >= _FREQUENT


def _scores(model: SensorModel, decisions: Floats) -> Floats:
    return model.score(Table(decisions, None, "training rows")) if len(decisions) else np.empty(0)


def held_out_scores(
    training: Training, learnt: SensorModel | CrossFitted, learner: Learner, joint: bool
) -> HeldOut | None:
    """`joint` says that the cutoffs were tuned on the patterns, which makes even frequent ones optimistic."""
    model = learnt.model if isinstance(learnt, CrossFitted) else learnt
    own_scores = learnt.scores if isinstance(learnt, CrossFitted) and not joint else None
    rows = [_Rows.of(training, k, model.costly and not model.tabulated and own_scores is None) for k in (0, 1)]
    frequent = [part.frequent() for part in rows]
    if own_scores is not None:
        scores = [np.array(values) for values in own_scores]
    else:
        needed = joint or not all(marks.all() for marks in frequent)
        fold_models = _fold_models(training, rows, learner) if needed else []
        if fold_models is None:
            return None
        scores = [
            _out_of_fold(part, marks, model, fold_models, joint) for part, marks in zip(rows, frequent, strict=True)
        ]
    if own_scores is None and not model.costly:
        for side, part, marks, values in zip((1, -1), rows, frequent, scores, strict=True):
            seen = _scores(model, part.decisions[part.chosen[~marks]])
            values[~marks] = side * _raised_to(side * values[~marks], side * seen)
    if not joint:
        for part, marks, values in zip(rows, frequent, scores, strict=True):
            values[marks] = _scores(model, part.decisions[part.chosen[marks]])
    return _assemble(rows, scores, model, required=isinstance(learnt, CrossFitted))


def _fold_models(
    training: Training, rows: Sequence[_Rows], learner: Learner
) -> list[tuple[Training, SensorModel]] | None:
    """None if some fold's data support no model."""
    if min(len(part.readings) for part in rows) < _FOLDS * MIN_ROWS:
        return None

    def learn(fold: int) -> tuple[Training, SensorModel]:
        rest = training.subset([part.folds != fold for part in rows])
        with silenced():
            return learner(
                replace(
                    rest, controls=replace(rest.controls, progress=False), tabulate=training.sensors <= _QUICK_TABLE
                )
            )

    try:
        return each(learn, range(_FOLDS), training.controls.workers)
    except ValueError:  # such as a sensor that reported in one fold only
        return None


def _out_of_fold(
    rows: _Rows,
    frequent: Booleans,
    model: SensorModel,
    fold_models: Sequence[tuple[Training, SensorModel]],
    joint: bool,
) -> Floats:
    scores, folds = np.full(len(rows.chosen), np.nan), rows.folds[rows.chosen]
    final = _scores(model, rows.decisions[rows.chosen]) if joint and frequent.mean() > 0.5 else None
    for fold, (training, fold_model) in enumerate(fold_models):
        decisions, held = quantized(rows.readings[rows.chosen], training.quantizers), folds == fold
        if final is None:
            wanted = held if joint else held & ~frequent
            scores[wanted] = _scores(fold_model, decisions[wanted])
        else:
            scores[held] = _on_final_scale(_scores(fold_model, decisions), final, held)
    return scores


def _on_final_scale(scores: Floats, final: Floats, held: Booleans) -> Floats:
    """Give each held-out row the final score that ranks, among training rows, as its own score does in its fold.

    A fold's cutoffs make other patterns than the final ones, so only ranks can be compared. Complex numbers sort by
    their real part first, which lets the final scores break the ties.
    """
    keys = _finite(scores) + 1j * _finite(final)
    seen = np.sort(keys[~held])
    levels = (np.searchsorted(seen, keys[held]) + np.searchsorted(seen, keys[held], "right")) / (2 * len(seen))
    return np.sort(final[~held])[np.minimum((levels * len(seen)).astype(int), len(seen) - 1)]


def _raised_to(scores: Floats, seen: Floats) -> Floats:
    """Raise each score to the one of the same rank that the final model gives its own training rows.

    Fresh rows do no better than those. Where the folds say so, it is because a model from half the rows smooths more.
    """
    ranks = np.argsort(np.argsort(scores, kind="stable"), kind="stable")
    return np.fmax(scores, np.sort(seen)[ranks])


def _finite(scores: Floats) -> Floats:
    """Known margins can rule out a hypothesis. Such a row just counts as the most extreme of all."""
    finite = scores[np.isfinite(scores)]
    return np.clip(scores, finite.min(initial=0) - 1, finite.max(initial=0) + 1)


def _assemble(rows: Sequence[_Rows], scores: Sequence[Floats], model: SensorModel, required: bool) -> HeldOut:
    """Thresholds are set for complete windows, so rows with losses are left out if enough others remain."""
    series, usable = [], []
    for part, values in zip(rows, scores, strict=True):
        complete = ~np.isnan(part.decisions[part.chosen]).any(axis=1)
        usable.append(complete.mean() >= 0.5 or complete.sum() >= 500)
        series.append(ScoreSeries(np.where(complete | (not usable[-1]), _finite(values), np.nan), part.lengths))
    quiet = rows[0].decisions[~np.isnan(rows[0].decisions).any(axis=1)]
    most = 2000 if model.costly and not model.tabulated else max(_QUIET_ENTRIES // model.sensors, 2000)
    quiet = frozen(np.random.default_rng(0).permutation(quiet)[:most], np.uint8 if model.levels else float)
    return HeldOut((series[0], series[1]), quiet if usable[0] else None, required)
