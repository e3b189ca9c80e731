"""Learning the quiet state, with the held-out scores of its rows.

The views are fitted without each of a few periods in turn. Their residuals in those periods show how large each term is
in rows that are new, so a sensor that changes from period to period counts for less. Rows that look like events are
found first, and are left out of all that is estimated. They keep their held-out scores.
"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...._core.containers import Names
from ...._core.optional import progress_bar
from ...._core.recordings import positions
from ...._core.settings import integer
from ...._numerics.arrays import Booleans, Floats, Integers, frozen, known_mean
from ...._numerics.threads import at_most
from ....vine._controls import Controls
from .._folds import Fold, Layout, cross_fit, evenly, in_stretches, split
from .._held_out import HeldOut, series_and_reference
from ._novelty_scorer import ROWS_AT_ONCE, Evidence, NoveltyModel, NoveltyTuning, Terms, terms_of
from ._residual_models import Levels, LinearView, NeighbourView, View, VineView

MAX_SENSORS = 250  # with their lags, their covariance has over a million entries

_MEMORY = 64  # rows; on simulated faults, half of it missed faint ones and twice as much outlasted short ones
_MEMORIES_PER_RECORDING = 4  # so that the means have settled in most of the held-out rows
_LAGS = 4  # more gained nothing in development
_FOLDS = 5  # each is one period, since scattered blocks hide how much later rows will differ
_MEMBER_ROWS, _VINE_ROWS = 2000, 10_000  # for a vine among other views and for one alone; more add little to a pair
_MEMBER_TREES = 3  # the linear view has the weak dependence of later trees
_SAMPLED_ENTRIES = 2**20  # rows times sensors that set the terms' spreads, which bounds the memory taken
_STRANGE = 7.0  # times the way from the median distance to the upper decile; a normal row is never so far out
_FEWEST_STRANGE = 0.01  # of the rows; fewer move the estimates little, and are mostly rare quiet states
_GROSS = 30.0  # in the same units; even one row so far out would inflate a spread
_MOST_STRANGE = 0.05  # of the rows; whatever is more frequent is part of the quiet state
_LEAST_RISE = 0.1  # of that way, where nine rows in ten are alike, as with few one-bit sensors
_CONCENTRATIONS = 2  # events that mask each other at first stand out once the worst rows are gone


def read_memory(memory: Any, layout: Layout) -> int:
    """A recording is as long as that of the median row. One that is too short for the memory is refused."""
    length = 0 if layout.lengths is None else int(np.median(np.repeat(layout.lengths, layout.lengths)))
    if isinstance(memory, str):
        if memory != "auto":
            raise ValueError(f"memory must be a number of rows or 'auto', not {memory!r}")
        return min(_MEMORY, length // _MEMORIES_PER_RECORDING)
    if (rows := integer(memory, "memory", least=0)) and layout.lengths is None:
        raise ValueError("memory needs rows in time order, so it does not go with ordered=False")
    if rows * _MEMORIES_PER_RECORDING > length:
        raise ValueError(
            f"memory={rows} needs recordings of {rows * _MEMORIES_PER_RECORDING} rows, and these have {length}"
        )
    return rows


@dataclass(frozen=True)
class Quiet:
    """The training rows and the settings of a fit."""

    decisions: Floats
    layout: Layout
    values: tuple[Floats, ...] | None
    names: Names
    model: str
    memory: int
    controls: Controls
    tuning: NoveltyTuning = field(default_factory=NoveltyTuning)

    @property
    def lags(self) -> int:
        """As many as leave two rows for each variable, and at least one if there is any memory."""
        return min(self.memory, _LAGS, max(self.layout.rows // (2 * self.decisions.shape[1]) - 1, 1))

    def without(self, rows: Booleans) -> _Fitter:
        """Those rows stay that a sensor needs to have any report."""
        lost = np.isnan(self.decisions)
        rows = rows & lost[:, (lost | rows[:, None]).all(axis=0)].all(axis=1)
        scale = Levels.fit(np.where(rows[:, None], np.nan, self.decisions), self.values, self.layout, self.memory > 0)
        return _Fitter(self, scale, scale(self.decisions, _places(self.layout))[0], ~rows)

    def events(self) -> Booleans:
        """The rows that look like events, by concentration steps as for the minimum covariance determinant."""
        worst = np.zeros(self.layout.rows, bool)
        for _ in range(_CONCENTRATIONS + 1):
            distances = self.without(worst).distances()
            worst = distances > np.quantile(distances, 1 - _MOST_STRANGE)
        return worst & (distances > (_STRANGE if (distances > _STRANGE).mean() >= _FEWEST_STRANGE else _GROSS))


def _places(layout: Layout) -> Integers:
    return np.zeros(layout.rows, int) if layout.lengths is None else positions(layout.lengths)


@dataclass(frozen=True)
class _Fitter:
    """Fits the views, on any executor."""

    quiet: Quiet
    scale: Levels
    z: Floats
    usable: Booleans

    @property
    def _usable_levels(self) -> Floats:
        return np.where(self.usable[:, None], self.z, np.nan)

    def distances(self) -> Floats:
        """The size of each row's linear residuals, where the median is 0 and the upper decile 1."""
        places, count = _places(self.quiet.layout), len(self.z)
        view = LinearView.fit(self._usable_levels, places, np.flatnonzero(self.usable), min(self.quiet.lags, 1))
        pieces = (view(self.z, places, slice(k, min(k + ROWS_AT_ONCE, count))) for k in range(0, count, ROWS_AT_ONCE))
        squares = np.hstack([[known_mean(r**2, 1) for r in piece.values()] for piece in pieces])
        sizes = np.sqrt(np.nan_to_num(squares))
        middle, upper = np.quantile(sizes, [0.5, 0.9], axis=1, keepdims=True)
        return ((sizes - middle) / np.maximum(upper - middle, _LEAST_RISE)).max(axis=0)

    def views(self, train: Booleans) -> tuple[View, ...]:
        quiet, layout, z = self.quiet, self.quiet.layout, self._usable_levels
        train = train & self.usable if (train & self.usable).any() else self.usable
        controls = replace(quiet.controls, progress=False)
        if quiet.model == "vine":
            kept = layout.take(train := train & in_stretches(train, _VINE_ROWS))
            lengths = np.array([kept.rows]) if kept.lengths is None else kept.lengths
            return (VineView.fit(z[train], lengths, quiet.names, quiet.lags, controls),)
        rows, places = np.flatnonzero(train), _places(layout)
        some, depth = evenly(rows, _MEMBER_ROWS), _MEMBER_TREES if controls.truncation is None else controls.truncation
        return (
            LinearView.fit(z, places, rows, quiet.lags),
            NeighbourView.fit(z, places, rows, quiet.lags),
            VineView.fit(z[some], np.array([len(some)]), quiet.names, 0, replace(controls, truncation=depth)),
        )

    def __call__(self, fold: Fold) -> tuple[tuple[tuple[View, ...], Terms], Floats]:
        """The views without a fold beside the form of their terms, and the terms of its rows."""
        quiet, views = self.quiet, self.views(fold.train)
        rows = quiet.layout.near(fold.held, quiet.lags)
        places = _places(quiet.layout.take(rows))
        pieces = terms_of(views, quiet.model, quiet.memory, quiet.tuning, self._usable_levels[rows], places)
        terms = [part for _, part in pieces]
        return (views, terms[0]), np.vstack([part.values for part in terms])[fold.held[rows]]


def learn_quiet(quiet: Quiet, executor: Executor | None) -> tuple[NoveltyModel, HeldOut, int]:
    """The scorer, its held-out scores, and the number of rows that were left out as events."""
    layout, everything, workers = quiet.layout, np.ones(quiet.layout.rows, bool), quiet.controls.workers
    folds = [fold for fold in split([layout], _FOLDS, 1, quiet.lags) if fold.held.any()]
    sample = in_stretches(everything, _SAMPLED_ENTRIES // quiet.decisions.shape[1])
    sample[[fold.held.argmax() for fold in folds]] = True
    sampled = {fold.number: fold._replace(held=fold.held & sample) for fold in folds}

    def scorer(views: tuple[View, ...], train: Booleans) -> NoveltyModel:
        counted = (train & fitter.usable)[sample]
        evidence = Evidence.fit(terms, _places(layout.take(sample)), counted if counted.any() else ~counted)
        rows = np.flatnonzero(train if train.any() else everything)
        forecaster = LinearView.fit(fitter.z, _places(layout), rows, quiet.lags)
        return NoveltyModel(quiet.model, quiet.memory, fitter.scale, views, evidence, quiet.tuning, forecaster)

    def score(fold: Fold) -> tuple[None, Floats]:
        """By views and spreads that have not seen the fold. The means run in from the rows before it."""
        rows, own = layout.near(fold.held, quiet.memory), scorer(views[fold.number], fold.train)
        z, time_index = fitter.z[rows], _places(layout.take(rows))
        scores_and_errors = np.column_stack([own.of_levels(z, time_index)[0], own.errors_of_levels(z, time_index)])
        return None, scores_and_errors[fold.held[rows]]

    with progress_bar(quiet.controls.progress, 2 * len(folds) + 1, "fold") as advance, at_most(workers):
        fitter, within = quiet.without(quiet.events()), [fold._replace(held=fold.held[sample]) for fold in folds]
        ((fitted, values),) = cross_fit([fitter], within, lambda fold: sampled[fold.number], workers, executor, advance)
        views, terms = dict(zip(sampled, (own for own, _ in fitted), strict=True)), fitted[0][1]._replace(values=values)
        ((_, scores_and_errors),) = cross_fit([score], folds, lambda fold: fold, 1, advance=advance)
        model = scorer(fitter.views(everything), everything)
        advance(1)
    scores, errors = scores_and_errors.T
    _, reference = series_and_reference(quiet.decisions, scores, layout, quiet.values is not None)
    held_out = HeldOut((layout.series(scores), None), (reference, None), required=True, errors=frozen(errors))
    return model, held_out, int((~fitter.usable).sum())
