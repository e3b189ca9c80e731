"""The likelihood ratio of a dependent stream of raw readings, under a stationary vine for each hypothesis.

A stationary vine of order p is a Markov model. A row's score is its log-likelihood ratio given the p rows before it, so
that the scores of a recording add up to the ratio of the whole.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._core.messages import silenced
from ..._numerics.arrays import Floats, Integers
from ...density._likelihood import series_logs
from ...stationary._model import StationaryVine, fitted_stationary, folded_paths
from ...stationary._selection import HIGHEST_SELECTED
from ._folds import Fold, Layout, out_of_fold, split
from ._held_out import HeldOut, finite, series_and_reference
from ._hypotheses import RawReadings
from ._scorer import Decisions, State
from ._sensor_model import Model, log_quotient
from ._training import Training

_EVENT_ROWS = 100_000  # they give a detection rate to about a hundredth, even for a window of 20 dependent rows
_FOLDS = 2  # as for the vines of single rows
_BLOCKS = 4  # in each fold, likewise


@dataclass(frozen=True, eq=False)
class SeriesReadings(RawReadings, kind="SeriesReadings"):
    """The distribution of a stream of readings under one hypothesis. Its `copula` is the cross-section of `series`."""

    series: StationaryVine

    def __post_init__(self) -> None:
        if self.series.dim != self.sensors:
            raise ValueError("a copula does not match the sensors")

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        """One path of consecutive rows, shape (n, sensors)."""
        u = folded_paths(self.series, n, None, rng)
        return np.column_stack([margin.inverse(column) for margin, column in zip(self.margins, u.T, strict=True)])


@dataclass(frozen=True, eq=False)
class SeriesModel(Model, kind="SeriesModel"):
    """Scores each row given those before it, which are its state. One hypothesis may take the rows as independent."""

    hypotheses: tuple[RawReadings, RawReadings]

    is_ratio = True

    def __post_init__(self) -> None:
        if self.hypotheses[0].sensors != self.hypotheses[1].sensors:
            raise ValueError("the two hypotheses differ in their sensors")

    @property
    def sensors(self) -> int:
        return self.hypotheses[0].sensors

    @property
    def levels(self) -> None:
        return None

    @property
    def copulas(self) -> tuple[Any, Any]:
        h0, h1 = (part.series if isinstance(part, SeriesReadings) else part.copula for part in self.hypotheses)
        return h0, h1

    @property
    def memory(self) -> int:
        return max(copula.order for copula in self.copulas if isinstance(copula, StationaryVine))

    @property
    def order(self) -> int:
        return self.memory

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        with_past = rows if state is None else np.vstack([state, rows])
        scores = self.score_recordings(with_past, np.array([len(with_past)]))
        latest = with_past[max(len(with_past) - self.memory, 0) :]
        return scores[len(with_past) - len(rows) :], latest.copy()

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        return self.by_past(rows, lengths)[-1]

    def by_past(self, rows: Floats, lengths: Integers) -> Floats:
        """Shape (order + 1, rows): the log-likelihood ratio of each row given at most 0, 1, ... rows before it."""
        h0, h1 = self.hypotheses
        rows = h0.comparable(rows, h1)
        return log_quotient(self._log_densities(h0, rows, lengths), self._log_densities(h1, rows, lengths))

    def _log_densities(self, hypothesis: RawReadings, rows: Floats, lengths: Integers) -> Floats:
        """The conditional log-densities under one hypothesis, in the shape of `by_past`."""
        if not isinstance(hypothesis, SeriesReadings):
            return np.tile(hypothesis.log_probability(rows), (self.memory + 1, 1))
        return _up_to_order(series_logs(hypothesis.margins, hypothesis.series, rows, lengths), self.memory)

    def simulated(self, rows: int, seed: int) -> HeldOut:
        """The scores of a simulated path under each hypothesis, which serve thresholds as held-out scores would."""
        path0, layout0, scores0 = self._scored_path(0, rows, seed)
        path1, layout1, scores1 = self._scored_path(1, min(rows, _EVENT_ROWS), seed)
        series0, reference0 = series_and_reference(path0, scores0[-1], layout0, discrete=False)
        series1, reference1 = series_and_reference(path1, scores1[-1], layout1, discrete=False)
        start_up = tuple(layout0.series(finite(scores)) for scores in scores0[:-1])
        return HeldOut((series0, series1), (reference0, reference1), True, start_up, simulated=True)

    def _scored_path(self, hypothesis: int, length: int, seed: int) -> tuple[Floats, Layout, Floats]:
        """A simulated recording, its layout, and its scores `by_past`."""
        path = self.hypotheses[hypothesis].sample(length, np.random.default_rng([seed, hypothesis]))
        lengths = np.array([length])
        return path, Layout(length, lengths), self.by_past(path, lengths)


def _up_to_order(by_past: Floats, order: int) -> Floats:
    """Extend the first axis to order + 1 entries. A past beyond a model's own order changes nothing."""
    return by_past.take(range(order + 1), 0, mode="clip")


def learn_vines(training: Training, memory: int | None) -> tuple[SeriesModel, HeldOut]:
    """A stationary vine for each hypothesis, and the held-out scores. BIC selects the orders, up to any `memory`."""
    highest_order = min(memory or HIGHEST_SELECTED, HIGHEST_SELECTED)
    model = _fit(training, [highest_order, highest_order])

    folds = [fold for fold in split(training.layouts, _FOLDS, _BLOCKS, model.memory) if fold.held.any()]
    if not training.supports(folds):
        fewest_rows = min(layout.rows for layout in training.layouts)
        raise ValueError(f"{fewest_rows} rows are too few for folds of stationary vines")
    scores = out_of_fold(partial(_score_fold, training, model), folds, training.controls.workers)
    whole_past = training.held_out(scores[:, -1], required=True)

    # The first rows of a recording have a shorter past. The start-up correction needs the null scores for each length.
    null_series = whole_past.series[0]
    present = ~np.isnan(null_series.scores)
    null_scores, _ = training.parted(scores)
    start_up = tuple(null_series.like(finite(column)[present]) for column in null_scores.T[:-1])
    return model, HeldOut(whole_past.series, whole_past.references, True, start_up)


def _fit(training: Training, highest_orders: Sequence[int]) -> SeriesModel:
    hypotheses = []
    for k, layout in enumerate(training.layouts):
        assert layout.lengths is not None
        vine = fitted_stationary(training.observations(k), layout.lengths, "auto", training.controls, highest_orders[k])
        hypotheses.append(SeriesReadings(vine.cross_section, training.density_margins(k), vine))
    return SeriesModel((hypotheses[0], hypotheses[1]))


def _score_fold(training: Training, final: SeriesModel, fold: Fold) -> Floats:
    """Shape (held rows, order + 1): the scores by past under vines from the fold's other rows, of no higher orders."""
    with silenced():
        model = _fit(training.for_folds().subset(fold.train), [copula.order for copula in final.copulas])

    # The held rows are scored together with the rows that lead up to them.
    layout = Layout(len(training.decisions), training.lengths)
    needed = layout.near(fold.held, final.memory)
    lengths = layout.take(needed).lengths
    assert lengths is not None
    scores = _up_to_order(model.by_past(training.decisions[needed], lengths), final.memory)
    return scores.T[fold.held[needed]]
