"""Held-out scores for the training rows of a model of single rows, by cross-validation.

A model fits its own training rows better than fresh ones. With this in-sample optimism, a threshold from their scores
would raise too many alarms. So each row is scored by a model that was learnt without it.

The folds' models differ a little from the final one, for which the threshold is meant. Three rules allow for that:

1. A pattern of decisions fires as a whole or not at all, but each fold scores it differently. So a frequent pattern
   gets its final score, which no single row has moved (`_frequent`).
2. A model from half of the rows smooths more, and can look safer than the final one is (`_raised`).
3. With joint cutoffs each fold has its own patterns, and only ranks can be compared (`_on_final_scale`).

"Held-out scores" in docs/method/thresholds.md describes the method.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._core.messages import silenced
from ..._core.tables import MIN_ROWS
from ..._numerics.arrays import Booleans, Floats, distinct_rows
from ..quantizers._quantizer import Quantizer, quantized
from ._folds import Fold, evenly, out_of_fold, split
from ._held_out import HeldOut, finite
from ._model_fit import Recipe
from ._raw_readings import AlongRays
from ._sensor_model import SensorModel
from ._training import Training

_BLOCKS = 8  # so that a model from half of the rows still meets every season of the data
_FOLDS = 2  # so that the folds' models together cost about as much as the final one
_COUNTING_FOLDS = _BLOCKS  # counts from half of the rows know half of the patterns, and so score in another way
_FREQUENT = 5  # rows with the same pattern in the other folds, beside which one more hardly moves its score
_RAISING_ROWS = 1000  # both models score the same rows, so that these show the difference closely


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The job that gives the held-out scores of a model. Scores of all rows have shape (rows,), with H0 first."""

    recipe: Recipe
    training: Training
    final: SensorModel
    """The model that the recipe gave for all training rows."""
    own_scores: Floats | None
    """The held-out scores of a model that has cross-fitted itself, as a stack does."""

    def run(self) -> HeldOut | None:
        """The held-out scores, or None if the rows are too few to learn a model without each fold."""
        training = self.training
        count = _COUNTING_FOLDS if self.final.counts_patterns else _FOLDS
        folds = split(training.layouts, count, _BLOCKS // count)
        frequent = _frequent(training, folds)

        if self.recipe.settings.joint:
            # The cutoffs were tuned on the patterns, so that even the frequent ones are optimistic.
            scores = self._with_joint_cutoffs(folds, frequent)
        else:
            scores = self._with_fixed_cutoffs(folds, frequent)
        if scores is None:
            return None
        return training.held_out(scores, required=self.own_scores is not None)

    def _with_fixed_cutoffs(self, folds: Sequence[Fold], frequent: Booleans) -> Floats | None:
        """The scores if every fold keeps the final quantizers. Only rare patterns need the folds' models."""
        if self.own_scores is not None:
            scores = self._own_scores_with_rays(self.own_scores)
        elif frequent.all():
            scores = np.empty(len(frequent))
        else:
            rare_folds = [fold._replace(held=fold.held & ~frequent) for fold in folds]
            of_rare_rows = self._out_of_fold(self._score_fold, rare_folds)
            if of_rare_rows is None:
                return None
            scores = self._no_safer_than_final(of_rare_rows, ~frequent)
        scores[frequent] = self.final.score_each(self.training.decisions[frequent])
        return scores

    def _own_scores_with_rays(self, own_scores: Floats) -> Floats:
        """A copy of a stack's own scores, which lack the rays that were put around it afterwards.

        Only H0 gets them. The final model has seen the rows, so under H1 its rays would be optimistic.
        """
        if not isinstance(self.final, AlongRays):
            return own_scores.copy()
        h0, h1 = self.training.parted(own_scores)
        return np.append(self.final.raised(self.training.readings[0].values, h0), h1)

    def _score_fold(self, fold: Fold) -> Floats:
        """The scores of the fold's held rows, under a model that is learnt from its other rows."""
        with silenced():
            model, _ = self._fit_without(fold)
            return model.score_each(self.training.decisions[fold.held])

    def _no_safer_than_final(self, scores: Floats, rare: Booleans) -> Floats:
        """Correct the scores of the rare rows in place: upwards under H0, and downwards under H1."""
        training = self.training
        for hypothesis, sign in enumerate((1, -1)):
            rows = np.flatnonzero(rare & (training.labels == hypothesis))
            if len(rows):
                compared = evenly(rows, _RAISING_ROWS)
                in_sample = self.final.score_each(training.decisions[compared])
                scores[rows] = sign * _raised(sign * scores[rows], sign * scores[compared], sign * in_sample)
        return scores

    def _with_joint_cutoffs(self, folds: Sequence[Fold], frequent: Booleans) -> Floats | None:
        """The scores if each fold designs its own quantizers."""
        # A hypothesis needs the final scale only if most of its rows have frequent patterns.
        training = self.training
        final_scores = [
            self.final.score_each(decisions) if marks.mean() > 0.5 else None
            for decisions, marks in zip(training.parted(training.decisions), training.parted(frequent), strict=True)
        ]
        return self._out_of_fold(partial(self._score_requantized_fold, final_scores), folds)

    def _score_requantized_fold(self, final_scores: Sequence[Floats | None], fold: Fold) -> Floats:
        """`_score_fold` with the fold's own quantizers, on the scale of each hypothesis's final scores if given."""
        training = self.training
        pieces = []
        with silenced():
            model, quantizers = self._fit_without(fold)
            for table, final, held in zip(training.readings, final_scores, training.parted(fold.held), strict=True):
                decisions = quantized(table.values, quantizers)
                if final is None:
                    pieces.append(model.score_each(decisions[held]))
                else:
                    pieces.append(_on_final_scale(model.score_each(decisions), final, held))
        return np.concatenate(pieces)

    def _fit_without(self, fold: Fold) -> tuple[SensorModel, tuple[Quantizer, ...] | None]:
        """Follow the recipe on the fold's training rows. A vine may take over the final one's structure."""
        part = self.training.for_folds().subset(fold.train)
        if self.recipe.settings.joint:
            part = self.recipe.with_quantizers(part)
        model, _ = self.recipe.fit(replace(part, selected=self.final.copulas))
        return model, part.quantizers

    def _out_of_fold(self, score: Callable[[Fold], Floats], folds: Sequence[Fold]) -> Floats | None:
        """`out_of_fold`, or None if some fold's training rows do not support a model."""
        training = self.training
        fewest_rows = min(layout.rows for layout in training.layouts)
        if fewest_rows < _FOLDS * MIN_ROWS or not training.supports(folds):
            return None
        try:
            return out_of_fold(score, folds, training.controls.workers)
        except ValueError:  # such as a sensor that reported in one fold only
            return None


def _frequent(training: Training, folds: Sequence[Fold]) -> Booleans:
    """Whether each row's pattern is frequent under its hypothesis in the other folds. A group of copies counts once."""
    decisions = training.decisions
    frequent = np.zeros(len(decisions), bool)

    # No pattern is frequent unless a value of the first sensor is, which settles most raw readings quickly.
    first_sensor = np.sort(decisions[:, 0])
    has_frequent_value = (first_sensor[_FREQUENT:] == first_sensor[:-_FREQUENT]).any()
    if not has_frequent_value and not np.isnan(first_sensor[-1]):
        return frequent

    _, patterns = distinct_rows(decisions)
    labelled_patterns = 2 * patterns + training.labels
    leads_group = training.groups == np.arange(len(decisions))
    for fold in folds:
        counts = np.bincount(labelled_patterns, leads_group & fold.train)
        frequent[fold.held] = counts[labelled_patterns[fold.held]] >= _FREQUENT
    return frequent


def _raised(scores: Floats, held_out: Floats, in_sample: Floats) -> Floats:
    """Raise each quantile of the held-out `scores` to that of the final model on its own training rows.

    Fresh rows do no better than training rows. Where the folds say so, it is because a model from half of the rows
    smooths more. The quantiles are compared on a subsample, which has these `held_out` and `in_sample` scores.
    """
    comparable = np.isfinite(held_out) & np.isfinite(in_sample)
    if not comparable.any():
        return scores
    held_out_quantiles = np.sort(held_out[comparable])
    shortfall = np.maximum(np.sort(in_sample[comparable]) - held_out_quantiles, 0)
    return scores + np.interp(scores, held_out_quantiles, shortfall)


def _on_final_scale(fold_scores: Floats, final_scores: Floats, held: Booleans) -> Floats:
    """Quantile mapping: each held row gets the final score that ranks among the other rows as its fold's score does.

    All three arguments cover the rows of one hypothesis. The result has shape (held rows,).
    """
    # Complex numbers sort by their real part first, which lets the final scores break the ties.
    keys = finite(fold_scores) + 1j * finite(final_scores)
    reference = np.sort(keys[~held])
    below = np.searchsorted(reference, keys[held])
    not_above = np.searchsorted(reference, keys[held], "right")
    mid_probabilities = (below + not_above) / (2 * len(reference))
    ranks = np.minimum((mid_probabilities * len(reference)).astype(int), len(reference) - 1)
    return np.sort(final_scores[~held])[ranks]
