"""Models made of each sensor's margins and a copula for each hypothesis, and the paper's Algorithm 2."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.observations import Observations
from ..._numerics.arrays import Floats
from ..._numerics.folded import TINY
from ...joint._copula import JointCopula
from ...margins._support import tally
from ...standard._fit import check_signs
from ...standard._model import StandardCopula, fitted_standard
from ...vine._controls import Controls
from ...vine._model import Vine, fitted_vine, refitted_cells_of, refitted_vine
from ...vine._subsets import check_refittable
from ._hypotheses import DecisionBoxes, DecisionModel, ReadingModel, RoughBoxes, fitted_readings
from ._near_copies import without_copies
from ._sensor_model import TABULATED_CELLS, SensorModel
from ._table import PatternTable
from ._training import Training

_FILL = 0.5  # halfway between readings that are points, and readings that are the decisions themselves
_MANY_ROWS = 5000  # of intervals, beyond which an exact fit takes seconds
_FOLD_ROWS = 100  # of intervals for each pair. An estimate from so many scores fresh rows within 0.01 of the truth
_ROWS_PER_PAIR = 25  # from here on, the selection of a vine flatters its rows too little to be worth repeating


def _with_copulas(training: Training, fit: Callable[[int], JointCopula | None]) -> SensorModel:
    """`fit` gives the copula of a hypothesis. A single sensor needs none."""
    copulas = [fit(hypothesis) if training.sensors > 1 else None for hypothesis in (0, 1)]
    if training.quantizers is None:
        h0, h1 = (fitted_readings(copulas[k], training.density_margins(k)) for k in (0, 1))
        return ReadingModel((h0, h1))
    kind = DecisionBoxes if training.tabulate else RoughBoxes
    boxes = [kind.of(copulas[k], training.quantizers, training.cumulative_margins[k]) for k in (0, 1)]
    if isinstance(copulas[0], Vine) and math.prod(boxes[0].levels) <= TABULATED_CELLS:
        coarse = [_as_coarse_as_decisions(training, k, boxes[k]) for k in (0, 1)]
        if any(coarse):
            tables = (
                boxes[k].interval_table(training.layouts[k].rows) if coarse[k] else boxes[k].table() for k in (0, 1)
            )
            return DecisionModel((boxes[0], boxes[1]), PatternTable(*tables))
    return training.decision_model(*boxes)


def _as_coarse_as_decisions(training: Training, hypothesis: int, boxes: DecisionBoxes) -> bool:
    """Whether the intervals of the training readings fill, on average, most of their decisions' intervals.

    The higher trees have then learnt the dependence given such intervals, and not given points as an integral assumes.
    """
    fills = []
    for x, quantizer, rates in zip(
        training.readings[hypothesis].values.T, training.quantizers or (), boxes.rates, strict=True
    ):
        values, counts = tally(x, None)
        shares = counts / max(counts.sum(), 1)
        fills.append(shares @ np.minimum(shares / (rates[quantizer(values)] + TINY), 1))
    return len(fills) > 2 and bool(np.mean(fills) > _FILL)


def learn_independent(training: Training) -> SensorModel:
    """The rule of Chair and Varshney."""
    return _with_copulas(training, lambda hypothesis: None)


def learn_vine(training: Training) -> SensorModel:
    def fit(kept: Training, hypothesis: int) -> Vine:
        vine, pairs = kept.selected[hypothesis], math.comb(kept.sensors, 2)
        plenty = kept.layouts[hypothesis].rows >= _ROWS_PER_PAIR * pairs
        if isinstance(vine, Vine) and vine.dim == kept.sensors == training.sensors and plenty:
            return refitted_vine(vine, _for_refit(kept, hypothesis, pairs), kept.controls.workers)
        data = kept.observations(hypothesis)
        return fitted_vine(data, replace(kept.controls, condense=data.has_intervals and data.rows > _MANY_ROWS))

    return without_copies(training, lambda kept: _with_copulas(kept, partial(fit, kept)))


def _for_refit(training: Training, hypothesis: int, pairs: int) -> Observations:
    """All rows, or some of them if they are many and have intervals."""
    if training.layouts[hypothesis].rows > _MANY_ROWS:
        some = training.subset(np.ones(len(training.labels), bool), max(_FOLD_ROWS * pairs, _MANY_ROWS // 2))
        if (data := some.observations(hypothesis)).has_intervals:
            return data
    return training.observations(hypothesis)


def learn_standard(family: str, training: Training) -> SensorModel:
    def fit(kept: Training, hypothesis: int) -> StandardCopula:
        data = kept.observations(hypothesis)
        check_signs(data, family, kept.readings[hypothesis].what)
        return fitted_standard(data, family)

    return without_copies(training, lambda kept: _with_copulas(kept, partial(fit, kept)))


def learn_subsets(training: Training) -> SensorModel:
    quantizers, controls = training.needs_decisions("vine-subsets"), training.controls
    check_refittable([quantizer.levels for quantizer in quantizers])
    if training.sensors == 1:
        return learn_independent(training)

    subset_controls = Controls.read(controls.families, controls.criterion)

    def learn(hypothesis: int) -> tuple[DecisionBoxes, Floats, float]:
        data = training.observations(hypothesis)
        vine = fitted_vine(data, controls)
        boxes = DecisionBoxes.of(vine, quantizers, training.cumulative_margins[hypothesis])
        cells = refitted_cells_of(vine, data, boxes.cuts, subset_controls)
        return boxes, boxes.oriented(cells.value), cells.negative_mass

    (h0, p0, negative0), (h1, p1, negative1) = learn(0), learn(1)
    return DecisionModel((h0, h1), PatternTable(p0, p1), (negative0, negative1))
