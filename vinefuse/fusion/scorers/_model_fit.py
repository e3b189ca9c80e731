"""The fit of the models of single rows: margins with a copula, or counted patterns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._core.observations import Observations
from ..._numerics.arrays import Floats, Integers, by_mask, frozen
from ..._numerics.folded import TINY
from ..._numerics.threads import checkpoint
from ...joint._copula import JointCopula
from ...margins._support import tally
from ...standard._fit import check_signs
from ...standard._model import StandardCopula, fitted_standard
from ...vine._controls import Controls
from ...vine._model import Vine, fitted_vine, refitted_cells_of, refitted_vine
from ...vine._subsets import check_refittable
from ._hypotheses import DecisionBoxes, DecisionModel, ReadingModel, RoughBoxes, fitted_readings
from ._raw_readings import without_copies
from ._scorer import Decisions
from ._sensor_model import TABULATED_CELLS, PatternTable, SensorModel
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


_SWEEPS = 6  # each passes the dependence on by one more sensor, and few rows have lost more


@dataclass(frozen=True, eq=False)
class CountedPatterns(DecisionBoxes, kind="CountedPatterns"):
    """The training patterns, smoothed by sqrt(n) imaginary rows of independent sensors with the same rates."""

    patterns: Integers

    counted = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            self.patterns.dtype != np.uint8
            or self.patterns.shape[1:] != (self.sensors,)
            or (self.patterns >= self.levels).any()
        ):
            raise ValueError("the counted patterns do not match the sensors")

    @property
    def _imaginary(self) -> float:
        return math.sqrt(len(self.patterns))

    def log_probability(self, decisions: Floats) -> Floats:
        counts = np.empty(len(decisions))
        for lost, rows in by_mask(np.isnan(decisions)):
            asked, seen = (
                np.where(lost, 0, x).astype(np.uint8).view(f"V{len(lost)}") for x in (decisions[rows], self.patterns)
            )
            seen = np.sort(seen.ravel())
            counts[rows] = np.searchsorted(seen, asked.ravel(), "right") - np.searchsorted(seen, asked.ravel())
        with np.errstate(divide="ignore"):
            smoothed = np.logaddexp(np.log(counts), math.log(self._imaginary) + super().log_probability(decisions))
        return smoothed - math.log(len(self.patterns) + self._imaginary)

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        row = (rng.random(n) * (len(self.patterns) + self._imaginary)).astype(int)
        real = row < len(self.patterns)
        return np.where(real[:, None], self.patterns[row * real], super().sample(n, rng))

    def table(self) -> Floats:
        table = self._imaginary * super().table()
        np.add.at(table, tuple(self.patterns.T), 1)
        return table / table.sum()


def _completed(patterns: Floats, boxes: DecisionBoxes) -> Floats:
    """Fill each lost report from a similar row that has it, with a fixed seed.

    Filling from the sensor's own rates would hide its dependence, so that is only the start of a few sweeps.
    """
    lost, rng = np.isnan(patterns), np.random.default_rng(0)
    if not lost.any():
        return patterns
    filled = np.where(lost, boxes.sample(len(patterns), rng), patterns)
    for _ in range(_SWEEPS):
        for j in np.flatnonzero(lost.any(axis=0) & ((~lost).sum(axis=0) > 1)):
            checkpoint()
            # Sorted by the other sensors, the closest ones first, similar rows are neighbours.
            with np.errstate(invalid="ignore", divide="ignore"):
                closeness = np.nan_to_num(np.abs(np.atleast_2d(np.corrcoef(filled[~lost[:, j]].T))[j]))
            keys = [filled[:, k] for k in np.argsort(closeness, kind="stable") if k != j]
            order = np.lexsort([rng.random(len(filled)), *keys])
            donors, takers = np.flatnonzero(~lost[order, j]), np.flatnonzero(lost[order, j])
            after = np.searchsorted(donors, takers)
            options = order[donors[np.clip([after - 1, after], 0, len(donors) - 1)]]
            distances = np.abs(filled[options] - filled[order[takers]]) @ np.where(
                np.arange(len(closeness)) == j, 0, closeness
            )
            filled[order[takers], j] = filled[options[distances.argmin(axis=0), np.arange(len(takers))], j]
    return filled


def learn_counts(training: Training) -> SensorModel:
    quantizers = training.needs_decisions("empirical")

    def counted(hypothesis: int) -> CountedPatterns:
        boxes = DecisionBoxes.of(None, quantizers, training.cumulative_margins[hypothesis])
        patterns = _completed(training.parted(training.decisions)[hypothesis], boxes)
        return CountedPatterns(None, boxes.cuts, boxes.above, frozen(patterns, np.uint8))

    return training.decision_model(counted(0), counted(1))
