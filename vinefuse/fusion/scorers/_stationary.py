"""The likelihood ratio of a dependent stream of raw readings, under a stationary vine for each hypothesis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.messages import silenced
from ..._numerics.arrays import Floats, Integers
from ...density._likelihood import series_logs
from ...stationary._model import StationaryVine, fitted_stationary, folded_paths
from ...stationary._selection import HIGHEST_SELECTED
from ._folds import Fold, Layout, cross_fit, split
from ._held_out import HeldOut, finite, series_and_reference
from ._hypotheses import RawReadings
from ._scorer import Decisions, State
from ._sensor_model import Model, log_quotient
from ._training import Training

_EVENT_ROWS = 100_000  # they give a detection rate to about a hundredth, even for a window of 20 dependent rows


@dataclass(frozen=True, eq=False)
class SeriesReadings(RawReadings, kind="SeriesReadings"):
    """Its `copula` is the cross-section of the series."""

    series: StationaryVine

    def __post_init__(self) -> None:
        if self.series.dim != self.sensors:
            raise ValueError("a copula does not match the sensors")

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        u = folded_paths(self.series, n, None, rng)
        return np.column_stack([margin.inverse(column) for margin, column in zip(self.margins, u.T, strict=True)])


@dataclass(frozen=True, eq=False)
class SeriesModel(Model, kind="SeriesModel"):
    """Its state is the latest rows. One of the hypotheses may take the instants as independent."""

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
        first, second = (part.series if isinstance(part, SeriesReadings) else part.copula for part in self.hypotheses)
        return first, second

    @property
    def memory(self) -> int:
        return max(copula.order for copula in self.copulas if isinstance(copula, StationaryVine))

    @property
    def order(self) -> int:
        return self.memory

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        known = rows if state is None else np.vstack([state, rows])
        scores = self.score_recordings(known, np.array([len(known)]))
        return scores[len(known) - len(rows) :], known[max(len(known) - self.memory, 0) :].copy()

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        return self.by_past(rows, lengths)[-1]

    def by_past(self, rows: Floats, lengths: Integers) -> Floats:
        """Shape (order + 1, rows): the ratio of each row given at most 0, 1, ... of the rows before it."""
        rows = self.hypotheses[0].comparable(rows, self.hypotheses[1])

        def logs(part: RawReadings) -> Floats:
            if not isinstance(part, SeriesReadings):
                return np.tile(part.log_probability(rows), (self.memory + 1, 1))
            return series_logs(part.margins, part.series, rows, lengths).take(range(self.memory + 1), 0, mode="clip")

        return log_quotient(*map(logs, self.hypotheses))

    def simulated(self, rows: int, seed: int) -> HeldOut:
        """The scores of a path under each hypothesis, which serve thresholds as those of training rows would."""

        def path(hypothesis: int, length: int) -> tuple[Floats, Layout, Floats]:
            z = self.hypotheses[hypothesis].sample(length, np.random.default_rng([seed, hypothesis]))
            return z, Layout(length, np.array([length])), self.by_past(z, np.array([length]))

        paths = path(0, rows), path(1, min(rows, _EVENT_ROWS))
        quiet, changed = (series_and_reference(z, scores[-1], layout, discrete=False) for z, layout, scores in paths)
        openings = tuple(paths[0][1].series(finite(scores)) for scores in paths[0][2][:-1])
        return HeldOut((quiet[0], changed[0]), (quiet[1], changed[1]), True, openings, simulated=True)


_FOLDS, _BLOCKS = 2, 4  # as for the vines of single instants


def _fitted(training: Training, most: Sequence[int]) -> SeriesModel:
    """BIC selects the order of each hypothesis, up to the `most`."""

    def readings(k: int) -> SeriesReadings:
        lengths = training.layouts[k].lengths
        assert lengths is not None
        series = fitted_stationary(training.observations(k), lengths, "auto", training.controls, most[k])
        return SeriesReadings(series.cross_section, training.density_margins(k), series)

    return SeriesModel((readings(0), readings(1)))


def learn_vines(training: Training, memory: int | None) -> tuple[SeriesModel, HeldOut]:
    """The orders are at most the memory. None leaves them to BIC alone."""
    model = _fitted(training, [min(memory or HIGHEST_SELECTED, HIGHEST_SELECTED)] * 2)
    orders, rows = [copula.order for copula in model.copulas], training.decisions
    layout = Layout(len(rows), np.concatenate([part.lengths for part in training.layouts if part.lengths is not None]))
    quietly = replace(training, controls=replace(training.controls, progress=False))

    def score(fold: Fold) -> tuple[None, Floats]:
        with silenced():
            own, near = _fitted(quietly.subset(fold.train), orders), layout.near(fold.held, model.memory)
        lengths = layout.take(near).lengths
        assert lengths is not None
        scores = own.by_past(rows[near], lengths).take(range(model.memory + 1), 0, mode="clip")
        return None, scores.T[fold.held[near]]

    folds = [fold for fold in split(training.layouts, _FOLDS, _BLOCKS, model.memory) if fold.held.any()]
    if not all(part.any() for fold in folds for part in training.parted(fold.train)):
        raise ValueError(
            f"{min(part.rows for part in training.layouts)} rows are too few for folds of stationary vines"
        )
    scores = training.parted(cross_fit([score], folds, lambda fold: fold, training.controls.workers)[0][1])
    parts = zip(training.parted(rows), scores, training.layouts, strict=True)
    quiet, changed = (series_and_reference(x, own[:, -1], part, discrete=False) for x, own, part in parts)
    openings = tuple(quiet[0].like(finite(column)[~np.isnan(quiet[0].scores)]) for column in scores[0].T[:-1])
    return model, HeldOut((quiet[0], changed[0]), (quiet[1], changed[1]), True, openings)
