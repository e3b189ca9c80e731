"""Learning the quiet state, with the held-out scores of its rows.

The views are fitted without each of a few periods in turn. Their residuals in those periods show how large each term is
in rows that are new, so a sensor that changes from period to period counts for less. Rows that look like events are
found by a first, quicker pass, and are then left out of all that is estimated. They keep their held-out scores.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.containers import Names
from ..._core.optional import progress_bar
from ..._core.recordings import positions
from ..._core.settings import integer
from ..._numerics.arrays import Booleans, Floats, Integers
from ..._numerics.threads import at_most
from ...vine._controls import Controls
from ..scores._folds import Fold, Layout, cross_fit, evenly, in_stretches, split
from ..scores._replay import HeldOut, kept_of
from ._evidence import Evidence, Terms
from ._levels import Levels
from ._model import NoveltyModel
from ._views import LinearView, NeighbourView, View, VineView, residuals_of

MAX_SENSORS = 250  # with their lags, their covariance has over a million entries

_MEMORY = 32  # rows; in development, half of it missed faint faults and twice as much outlasted short ones
_MEMORIES_PER_RECORDING = 4  # so that the means have settled in most of the held-out rows
_LAGS = 4  # more gained nothing in development
_FOLDS = 5  # each is one period, since scattered blocks hide how much later rows will differ
_MEMBER_ROWS, _VINE_ROWS = 2000, 10_000  # for a vine among other views and for one alone; more add little to a pair
_MEMBER_TREES = 3  # the linear view has the weak dependence of later trees
_SAMPLED_ENTRIES = 2**20  # rows times sensors that set the terms' spreads, which bounds the memory taken
_STRANGE = 4.0  # times the distance from the median score to the upper decile; a normal score is never so far out
_MOST_STRANGE = 0.05  # of the rows; whatever is more frequent is part of the quiet state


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
    executor: Executor | None

    @property
    def lags(self) -> int:
        """As many as leave two rows for each variable, and at least one if there is any memory."""
        return min(self.memory, _LAGS, max(self.layout.rows // (2 * self.decisions.shape[1]) - 1, 1))

    def learn(self) -> tuple[NoveltyModel, HeldOut, Booleans]:
        """The scorer, its held-out scores, and the rows that were left out as events."""
        controls = self.controls
        with progress_bar(controls.progress, 2 * _FOLDS + 1, "fit") as advance, at_most(controls.workers):
            strange = _strange(_Pass(self, np.zeros(self.layout.rows, bool), advance, quick=True).scores())
            lost = np.isnan(self.decisions)
            strange &= ~(~lost[:, (lost | strange[:, None]).all(axis=0)]).any(axis=1)  # each sensor keeps a report
            final = _Pass(self, strange, advance, quick=False)
            model, scores = final.model(), final.scores()
            advance(1)
        _, excerpt = kept_of(self.decisions, scores, self.layout, self.values is not None)
        return model, HeldOut((self.layout.series(scores), None), (excerpt, None), required=True), strange


def _strange(scores: Floats) -> Booleans:
    middle, upper, most = np.quantile(scores, [0.5, 0.9, 1 - _MOST_STRANGE])
    return scores > max(middle + _STRANGE * (upper - middle), most)


def _spread_over(marks: Booleans, among: Booleans) -> Booleans:
    """From marks on the rows `among`, those on all rows."""
    result = np.zeros(len(among), bool)
    result[among] = marks
    return result


def _places(layout: Layout) -> Integers:
    return np.zeros(layout.rows, int) if layout.lengths is None else positions(layout.lengths)


@dataclass(frozen=True)
class _Fitter:
    """Fits the views, on any executor."""

    z: Floats
    layout: Layout
    usable: Booleans
    quiet: Quiet
    quick: bool

    def views(self, train: Booleans) -> tuple[View, ...]:
        quiet, places = self.quiet, _places(self.layout)
        train = train & self.usable if (train & self.usable).any() else self.usable
        z, rows = np.where(self.usable[:, None], self.z, np.nan), np.flatnonzero(train)
        controls = replace(quiet.controls, progress=False)
        if quiet.model == "vine" and not self.quick:
            kept = self.layout.take(train := train & in_stretches(train, _VINE_ROWS))
            lengths = np.array([kept.rows]) if kept.lengths is None else kept.lengths
            return (VineView.fit(z[train], lengths, quiet.names, quiet.lags, controls),)
        views: tuple[View, ...] = (
            LinearView.fit(z, places, rows, quiet.lags),
            NeighbourView.fit(z, places, rows, quiet.lags),
        )
        if self.quick:
            return views[:1]
        rows, depth = evenly(rows, _MEMBER_ROWS), _MEMBER_TREES if controls.truncation is None else controls.truncation
        return (
            *views,
            VineView.fit(z[rows], np.array([len(rows)]), quiet.names, 0, replace(controls, truncation=depth)),
        )

    def __call__(self, fold: Fold) -> tuple[tuple[View, ...], Floats]:
        """The views without a fold, and the terms of its rows."""
        views, rows = self.views(fold.train), self.layout.near(fold.held, self.quiet.lags)
        residuals = residuals_of(views, self.z[rows], _places(self.layout.take(rows)))
        return views, Terms.of(residuals, self.model, self.quiet.memory).values[fold.held[rows]]

    @property
    def model(self) -> str:
        return "auto" if self.quick else self.quiet.model


class _Pass:
    """One round of cross-fitting, without the rows that are `left_out`. A `quick` one has the linear view alone."""

    def __init__(self, quiet: Quiet, left_out: Booleans, advance: Callable[[int], None], *, quick: bool) -> None:
        self.quiet, layout = quiet, quiet.layout
        self.scale = Levels.fit(
            np.where(left_out[:, None], np.nan, quiet.decisions), quiet.values, layout, quiet.memory > 0
        )
        self.fitter = _Fitter(
            self.scale(quiet.decisions, _places(layout))[0], layout, ~left_out, replace(quiet, executor=None), quick
        )
        self.folds = [fold for fold in split([layout], _FOLDS, 1, quiet.lags) if fold.held.any()]
        self.sample = in_stretches(np.ones(layout.rows, bool), _SAMPLED_ENTRIES // quiet.decisions.shape[1])

        def sampled(fold: Fold) -> Fold:
            return fold._replace(held=_spread_over(fold.held, self.sample))

        within = [fold._replace(held=fold.held[self.sample]) for fold in self.folds]
        ((self.views, values),) = cross_fit([self.fitter], within, sampled, None, quiet.executor, advance)
        z = self.fitter.z[:1]
        self.terms = Terms.of(
            residuals_of(self.views[0], z, np.zeros(1, int)), self.fitter.model, quiet.memory
        )._replace(values=values)

    def _scorer(self, views: tuple[View, ...], train: Booleans) -> NoveltyModel:
        counted = train & self.fitter.usable & self.sample
        counted = counted if counted.any() else self.sample
        evidence = Evidence.fit(self.terms, _places(self.quiet.layout.take(self.sample)), counted[self.sample])
        return NoveltyModel(self.fitter.model, self.quiet.memory, self.scale, views, evidence)

    def model(self) -> NoveltyModel:
        everything = np.ones(self.quiet.layout.rows, bool)
        return self._scorer(self.fitter.views(everything), everything)

    def scores(self) -> Floats:
        """Each row's score from views and spreads that have not seen it. The means run in from the rows before."""
        layout, views = self.quiet.layout, {fold.number: own for fold, own in zip(self.folds, self.views, strict=True)}

        def score(fold: Fold) -> tuple[None, Floats]:
            rows, scorer = layout.near(fold.held, 2 * self.quiet.memory), self._scorer(views[fold.number], fold.train)
            return None, scorer.of_levels(self.fitter.z[rows], _places(layout.take(rows)))[0][fold.held[rows]]

        return cross_fit([score], self.folds, lambda fold: fold, None)[0][1]
