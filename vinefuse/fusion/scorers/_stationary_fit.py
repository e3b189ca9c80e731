"""A stationary vine for each hypothesis, learnt from raw readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.messages import silenced
from ..._numerics.arrays import Floats
from ...stationary._model import fitted_stationary
from ...stationary._selection import HIGHEST_SELECTED
from ._folds import Fold, Layout, cross_fit, split
from ._held_out import HeldOut, finite, series_and_reference
from ._stationary import SeriesModel, SeriesReadings
from ._training import Training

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
