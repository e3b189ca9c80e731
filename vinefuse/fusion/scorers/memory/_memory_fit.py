"""Learning from the time course, with the held-out score of every training row.

Each fold has a quiet model and trees that have not seen it. The final trees are those of all folds together.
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
    LAGS,
    EwmaFeatures,
    FeatureBinner,
    MemoryScorer,
    ScoreSmoother,
    StartupCorrection,
    TailEvidence,
    age_group,
    pieces,
)

MAX_SENSORS = 250  # as for the stack

_EXAMPLES = 3000  # of each hypothesis; neighbours are so alike that more did not help in development
_YOUNG_SHARE = 0.25  # of as many again are taken as if their recording had just begun
_QUIET_ROWS = 30_000  # for the covariance of the quiet model
_KNOT_ROWS = 1000  # of each hypothesis, which place some 250 knots well enough
_RESTARTS = ((4, 3000), (0, 300))
"""The length of the pieces that are scored as recordings of their own, where 0 is the memory, and their number. The
first ages have one row in each piece, and so need the most."""
_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.997)  # as far out as some thousand rows reach


class SingleRowModel(NamedTuple):
    """A model of single rows, and its squashed held-out score of each training row."""

    model: SensorModel
    scores: Floats


class _Examples(NamedTuple):
    """The rows that the trees learn from. Both hypotheses have the same ages, so that no age speaks for either."""

    rows: Integers
    ages: Integers
    """The rows before each that count as its past, or -1 for all."""
    weights: Floats

    @classmethod
    def of(cls, course: LabelledSeries, memory: int) -> _Examples:
        young, places, rng = (
            [0, *(2**k for k in range((memory // 4).bit_length()))],
            course.places,
            np.random.default_rng(0),
        )
        parts = []
        for age in (-1, *young):
            able = [
                np.flatnonzero(own & (places >= (age if age >= 0 else memory // 2)))
                for own in (~course.events, course.events)
            ]
            share = 1 if age < 0 else _YOUNG_SHARE / len(young)
            for rows in able if all(map(len, able)) else ():
                rows = np.sort(rng.permutation(rows)[: int(share * _EXAMPLES)])
                total = share * min(_EXAMPLES, max(map(len, able)))
                parts.append((rows, np.full(len(rows), age), np.full(len(rows), total / len(rows))))
        rows, ages, weights = map(np.concatenate, zip(*parts, strict=True))
        labels = 1 * course.events[rows]
        return cls(rows, ages, weights * (np.bincount(labels) / np.bincount(labels, weights))[labels])


def _spelt_out(starts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """The rows of pieces with these starts and lengths, and their places in them."""
    places = positions(lengths)
    return np.repeat(starts, lengths) + places, places


@dataclass(frozen=True)
class _Rows:
    """The levels of all training rows."""

    z: Floats
    layout: Layout
    quiet: Booleans
    memory: int

    def features(self, train: Booleans) -> EwmaFeatures:
        assert self.layout.lengths is not None
        z, rows = np.where((train & self.quiet)[:, None], self.z, np.nan), np.flatnonzero(train & self.quiet)
        places = positions(self.layout.lengths)
        return EwmaFeatures(LinearView.fit(z, places, evenly(rows, _QUIET_ROWS), min(LAGS, self.memory)), self.memory)

    def around(self, held: Booleans) -> tuple[Integers, Integers]:
        """A fold's rows with those that their means run in from, and their places."""
        near = self.layout.near(held, self.memory)
        lengths = self.layout.take(near).lengths
        assert lengths is not None
        return np.flatnonzero(near), positions(lengths)

    def describe(self, features: EwmaFeatures, rows: Integers, places: Integers, kept: Booleans) -> Floats:
        """The features of the `kept` among some rows."""
        found = [values[kept[part]] for part, values, _ in pieces(features, self.z[rows], places)]
        return np.vstack([np.empty((0, features.count)), *found])


def _grow(codes: Integers, counts: Floats, fold: Fold) -> tuple[ExtraTrees, Floats]:
    """The fold marks examples. Its rows are scored later, with their whole past."""
    trees = ExtraTrees.grown(codes[fold.train], counts[:, fold.train], np.random.default_rng(fold.number))
    return trees, np.zeros(fold.held.sum())


class _CrossFit:
    """The models of the folds."""

    def __init__(self, data: _Rows, course: LabelledSeries, training: Training) -> None:
        self.data, self.folds, self.workers = data, course.folds(data.memory), training.controls.workers
        examples = _Examples.of(course, data.memory)
        among = [fold._replace(train=fold.train[examples.rows], held=fold.held[examples.rows]) for fold in self.folds]
        whole = {fold.number: fold for fold in self.folds}

        def describe(fold: Fold) -> tuple[EwmaFeatures, Floats]:
            features, (rows, ages, _) = data.features(whole[fold.number].train), (x[fold.held] for x in examples)
            values, old = np.empty((len(rows), features.count)), ages < 0
            near, places = data.around(whole[fold.number].held)
            wanted = np.isin(near, rows[old])
            values[old] = data.describe(features, near, places, wanted)[np.searchsorted(near[wanted], rows[old])]
            near, places = _spelt_out(rows[~old] - ages[~old], ages[~old] + 1)
            values[~old] = data.describe(features, near, places, places == np.repeat(ages[~old], ages[~old] + 1))
            return features, values

        ((self.features, values),) = cross_fit([describe], among, lambda fold: fold, self.workers)
        events = course.events[examples.rows]
        some = [values[evenly(np.flatnonzero(own), _KNOT_ROWS)].T for own in (~events, events)]
        self.coder = FeatureBinner(frozen(knot_table(Scale.fit(pair, None).knots for pair in zip(*some, strict=True))))
        grow = partial(_grow, self.coder(values).codes, np.array([~events, events]) * examples.weights)
        among = [fold if len(set(events[fold.train])) == 2 else fold._replace(train=~fold.held) for fold in among]
        with progress_bar(training.controls.progress, len(among), "fold") as advance:
            ((self.trees, _),) = cross_fit([grow], among, lambda fold: fold, self.workers, training.executor, advance)

    def _scores(self, k: int, rows: Integers, places: Integers) -> Floats:
        found = (self.coder(values) for _, values, _ in pieces(self.features[k], self.data.z[rows], places))
        return np.vstack([np.empty((0, 2)), *(squashed(self.trees[k].log_ratios(reports)) for reports in found)])

    def held_out(self) -> Floats:
        def score(fold: Fold) -> tuple[None, Floats]:
            rows, places = self.data.around(fold.held)
            return None, self._scores(fold.number, rows, places)[fold.held[rows]]

        return cross_fit(
            [score], [fold._replace(number=k) for k, fold in enumerate(self.folds)], lambda fold: fold, self.workers
        )[0][1]

    def restarted(self) -> tuple[Integers, Integers, Floats]:
        """Pieces of quiet rows as recordings of their own: their rows, their places, and their held-out scores."""

        def task(k: int) -> tuple[Integers, Integers, Floats]:
            own = self.folds[k].held & self.data.quiet
            rows, lengths = np.flatnonzero(own), self.data.layout.take(own).lengths
            assert lengths is not None
            left, starts, sizes = np.repeat(lengths, lengths) - positions(lengths), [], []
            for length, count in _RESTARTS:
                chosen = evenly(np.arange(len(rows)), count // len(self.folds))
                starts.append(rows[chosen])
                sizes.append(np.minimum(left[chosen], length or self.data.memory))
            found = _spelt_out(np.concatenate(starts), np.concatenate(sizes))
            return *found, self._scores(k, *found)

        rows, places, scores = map(np.concatenate, zip(*each(task, range(len(self.folds)), self.workers), strict=True))
        return rows, places, scores


def learn_memory_scorer(
    course: LabelledSeries, training: Training, memory: int, instant: SingleRowModel | None
) -> tuple[MemoryScorer, HeldOut]:
    """`training` has the same rows, those of H0 first, with their quantizers."""
    if training.sensors > MAX_SENSORS:
        raise ValueError(
            f"there are {training.sensors} sensors, and a detector with memory takes at most {MAX_SENSORS}"
        )
    decisions, places = course.in_order(training.decisions), course.places
    scale = Levels.fit(decisions, None, Layout(len(decisions)), follow=False)
    data = _Rows(scale(decisions, places)[0], course.layout, ~course.events, memory)
    fit, blend = _CrossFit(data, course, training), ScoreSmoother(memory, instant is not None)
    alone = np.empty((len(places), 0)) if instant is None else instant.scores[:, None]
    columns = blend(np.hstack([fit.held_out(), alone]), places)[0]

    fold_of, order = np.argmax([fold.held for fold in fit.folds], axis=0), np.argsort(course.events, kind="stable")
    labelled = LabelledColumns(columns, 1 * course.events, fold_of, course.layout.leaders, True).take(order)
    prior = np.ones(blend.columns)
    without = np.array([fit_weights(labelled.take(labelled.folds != k), prior) for k in range(len(fit.folds))])
    scores = blend.score(columns, without[fold_of])

    rows, ages, young = fit.restarted()
    young = blend.score(blend(np.hstack([young, alone[rows]]), ages)[0], without[fold_of[rows]])
    opening = _opening(young, scores[rows], ages)
    scores, weights = opening(scores, places), frozen(fit_weights(labelled, prior))
    tails = None if training.quantizers else TailEvidence.fit(data.z, data.quiet, course.events)
    for _, train, held in fit.folds if tails else ():
        own = TailEvidence.fit(data.z, train & data.quiet, train & course.events)
        scores[held] += own(data.z, places, np.flatnonzero(held), scores[held]).max(axis=1)
    model = MemoryScorer(
        scale,
        data.features(data.quiet),
        fit.coder,
        ExtraTrees.joined(fit.trees),
        instant and instant.model,
        weights,
        opening,
        tails,
        decision_rates(training),
    )
    parts = zip((~course.events, course.events), course.layouts, strict=True)
    quiet, changed = (
        series_and_reference(decisions[own], scores[own], layout, model.levels is not None) for own, layout in parts
    )
    settled = np.where(course.aftermath(memory)[~course.events], np.nan, quiet[0].scores)
    calm = (
        course.layouts[0].series(settled)
        if np.isnan(quiet[0].scores).sum() < np.isnan(settled).sum() < len(settled)
        else None
    )
    return model, HeldOut((quiet[0], changed[0]), (quiet[1], changed[1]), required=True, settled=calm)


def _opening(young: Floats, old: Floats, ages: Integers) -> StartupCorrection:
    """From the scores of quiet rows at these ages, and those of the same rows with their whole past."""
    groups = age_group(ages)
    quantiles, usual = (
        np.array([np.quantile(x[groups == k], _LEVELS) for k in range(groups.max() + 1)]) for x in (young, old)
    )
    return StartupCorrection(
        frozen(quantiles + 1e-9 * np.arange(len(_LEVELS))), frozen(np.maximum(quantiles - usual, 0))
    )
