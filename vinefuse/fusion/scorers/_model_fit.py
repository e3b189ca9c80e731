"""The fit of the models of single rows: margins with a copula for each hypothesis, or counted patterns.

Each `learn_` function is one choice of the argument `model` of `Detector.fit`. Those with a copula estimate the margins
first, and then fit the copula to the pseudo-observations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.observations import Observations
from ..._numerics.arrays import Booleans, Floats, frozen
from ..._numerics.folded import TINY
from ..._numerics.threads import checkpoint
from ...joint._copula import JointCopula
from ...margins._support import tally
from ...standard._fit import check_signs
from ...standard._model import StandardCopula, fitted_standard
from ...vine._controls import Controls
from ...vine._model import Vine, fitted_vine, refitted_cells_of, refitted_vine
from ...vine._subsets import check_refittable
from ..quantizers._quantizer import QuantizerSettings, design_quantizers
from ._hypotheses import CountedPatterns, DecisionBoxes, DecisionModel, ReadingModel, RoughBoxes, fitted_readings
from ._raw_readings import along_rays, find_copies
from ._sensor_model import TABULATED_CELLS, PatternTable, SensorModel
from ._training import CrossFitted, Training

_FILL = 0.5  # halfway between readings that are points, and readings that are the decisions themselves
_MANY_ROWS = 5000  # of intervals, beyond which an exact fit takes seconds
_FOLD_ROWS = 100  # of intervals for each pair. An estimate from so many scores fresh rows within 0.01 of the truth
_ROWS_PER_PAIR = 25  # from here on, the selection of a vine adds too little optimism to be worth repeating in a fold
_SWEEPS = 6  # of imputation; each passes the dependence on by one more sensor, and few rows miss more


class Recipe(NamedTuple):
    """How a model of single rows is learnt. The final fit and that of each fold follow the same one."""

    learn: Callable[[Training], SensorModel | CrossFitted]
    settings: QuantizerSettings

    def with_quantizers(self, training: Training) -> Training:
        """The training data with quantizers that are designed for them."""
        margins = list(zip(*training.cumulative_margins, strict=True))
        samples = [table.values for table in training.readings]
        return replace(training, quantizers=design_quantizers(self.settings, margins, training.names, samples))

    def fit(self, training: Training) -> tuple[SensorModel, Floats | None]:
        """The model for the quantizers that `training` has, and its held-out scores if it has cross-fitted itself."""
        learnt = self.learn(training)
        if isinstance(learnt, CrossFitted):
            return along_rays(training, learnt.model), learnt.scores
        return along_rays(training, learnt), None


# Margins and copulas.


def learn_independent(training: Training) -> SensorModel:
    """Independent sensors, which for decisions gives the rule of Chair and Varshney (1986)."""
    return _joined(training, [None, None])


def learn_vine(training: Training) -> SensorModel:
    """A regular vine for each hypothesis."""
    copies = find_copies(training)
    distinct = copies.left_out_of(training)
    if distinct.sensors == 1:
        return copies.around(learn_independent(distinct))
    # Without some sensors, a vine of the same size may well be one of other sensors.
    selected = training.selected if distinct.sensors == training.sensors else (None, None)
    vines = [_fit_vine(distinct, hypothesis, selected[hypothesis]) for hypothesis in (0, 1)]
    return copies.around(_joined(distinct, vines))


def _fit_vine(training: Training, hypothesis: int, selected: JointCopula | None) -> Vine:
    """One hypothesis's vine. With plenty of rows, one that was already `selected` only gets new parameters."""
    pairs = math.comb(training.sensors, 2)
    plenty = training.layouts[hypothesis].rows >= _ROWS_PER_PAIR * pairs
    if isinstance(selected, Vine) and selected.dim == training.sensors and plenty:
        return refitted_vine(selected, _for_refit(training, hypothesis, pairs), training.controls.workers)
    data = training.observations(hypothesis)
    condense = data.has_intervals and data.rows > _MANY_ROWS
    return fitted_vine(data, replace(training.controls, condense=condense))


def _for_refit(training: Training, hypothesis: int, pairs: int) -> Observations:
    """The pseudo-observations of all rows, or of a subsample if they are many and have intervals, which are slow."""
    if training.layouts[hypothesis].rows > _MANY_ROWS:
        all_rows = np.ones(len(training.labels), bool)
        subsample = training.subset(all_rows, max(_FOLD_ROWS * pairs, _MANY_ROWS // 2))
        data = subsample.observations(hypothesis)
        if data.has_intervals:
            return data
    return training.observations(hypothesis)


def learn_standard(family: str, training: Training) -> SensorModel:
    """One multivariate copula of this family for each hypothesis."""
    copies = find_copies(training)
    distinct = copies.left_out_of(training)
    if distinct.sensors == 1:
        return copies.around(learn_independent(distinct))
    copulas = [_fit_standard(distinct, hypothesis, family) for hypothesis in (0, 1)]
    return copies.around(_joined(distinct, copulas))


def _fit_standard(training: Training, hypothesis: int, family: str) -> StandardCopula:
    data = training.observations(hypothesis)
    check_signs(data, family, training.readings[hypothesis].what)
    return fitted_standard(data, family)


def _joined(training: Training, copulas: Sequence[JointCopula | None]) -> SensorModel:
    """The model that joins each hypothesis's margins by its copula, as in Sklar's theorem. None is independence."""
    if training.quantizers is None:
        raw0, raw1 = (fitted_readings(copulas[k], training.density_margins(k)) for k in (0, 1))
        return ReadingModel((raw0, raw1))

    boxes_class = DecisionBoxes if training.tabulate else RoughBoxes
    h0, h1 = (boxes_class.of(copulas[k], training.quantizers, training.cumulative_margins[k]) for k in (0, 1))
    if isinstance(copulas[0], Vine) and math.prod(h0.levels) <= TABULATED_CELLS:
        coarse0 = _as_coarse_as_decisions(training, 0, h0)
        coarse1 = _as_coarse_as_decisions(training, 1, h1)
        if coarse0 or coarse1:
            p0 = h0.interval_table(training.layouts[0].rows) if coarse0 else h0.table()
            p1 = h1.interval_table(training.layouts[1].rows) if coarse1 else h1.table()
            return DecisionModel((h0, h1), PatternTable(p0, p1))
    return training.decision_model(h0, h1)


def _as_coarse_as_decisions(training: Training, hypothesis: int, boxes: DecisionBoxes) -> bool:
    """Whether the intervals of tied training readings fill, on average, most of their decisions' intervals.

    The higher trees of a vine have then learnt the dependence given such intervals, and not given points as an integral
    assumes. A vine of two sensors has no higher tree.
    """
    if training.quantizers is None or training.sensors <= 2:
        return False
    columns = training.readings[hypothesis].values.T
    mean_fills = []
    for readings, quantizer, decision_rates in zip(columns, training.quantizers, boxes.rates, strict=True):
        values, counts = tally(readings, None)
        frequencies = counts / max(counts.sum(), 1)
        fills = np.minimum(frequencies / (decision_rates[quantizer(values)] + TINY), 1)
        mean_fills.append(frequencies @ fills)
    return bool(np.mean(mean_fills) > _FILL)


def learn_subsets(training: Training) -> SensorModel:
    """The paper's Algorithm 2 as written, which fits a separate vine to each set of sensors that is no sub-vine."""
    quantizers = training.needs_decisions("vine-subsets")
    check_refittable([quantizer.levels for quantizer in quantizers])
    if training.sensors == 1:
        return learn_independent(training)

    controls = training.controls
    subset_controls = Controls.read(controls.families, controls.criterion)
    boxes = []
    cells = []
    for hypothesis in (0, 1):
        data = training.observations(hypothesis)
        vine = fitted_vine(data, controls)
        boxes.append(DecisionBoxes.of(vine, quantizers, training.cumulative_margins[hypothesis]))
        cells.append(refitted_cells_of(vine, data, boxes[hypothesis].cuts, subset_controls))
    table = PatternTable(boxes[0].oriented(cells[0].value), boxes[1].oriented(cells[1].value))
    return DecisionModel((boxes[0], boxes[1]), table, (cells[0].negative_mass, cells[1].negative_mass))


# Counted patterns.


def learn_counts(training: Training) -> SensorModel:
    """The smoothed frequencies of the patterns under each hypothesis."""
    quantizers = training.needs_decisions("empirical")
    counted = []
    for decisions, margins in zip(training.parted(training.decisions), training.cumulative_margins, strict=True):
        independent = DecisionBoxes.of(None, quantizers, margins)
        patterns = frozen(_imputed(decisions, independent), np.uint8)
        counted.append(CountedPatterns(None, independent.cuts, independent.above, patterns))
    return training.decision_model(counted[0], counted[1])


def _imputed(patterns: Floats, independent: DecisionBoxes) -> Floats:
    """The patterns of shape (rows, sensors) without missing values, by iterated hot-deck imputation with a fixed seed.

    Draws from each sensor's own rates would hide its dependence, so they are only the start.
    """
    missing = np.isnan(patterns)
    if not missing.any():
        return patterns
    rng = np.random.default_rng(0)
    filled = np.where(missing, independent.sample(len(patterns), rng), patterns)
    has_donors = (~missing).sum(axis=0) > 1
    for _ in range(_SWEEPS):
        for sensor in np.flatnonzero(missing.any(axis=0) & has_donors).tolist():
            checkpoint()
            _impute_sensor(filled, sensor, missing[:, sensor], rng)
    return filled


def _impute_sensor(filled: Floats, sensor: int, missing: Booleans, rng: np.random.Generator) -> None:
    """In place, give each row that misses this sensor the decision of a *donor*: a similar row that has it."""
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.atleast_2d(np.corrcoef(filled[~missing].T))[sensor]
    weights = np.nan_to_num(np.abs(correlations))

    # Sort the rows by the other sensors, so that similar rows are neighbours. The last key of `lexsort` counts most,
    # and is the most correlated sensor. Ties are broken at random.
    keys = [filled[:, k] for k in np.argsort(weights, kind="stable") if k != sensor]
    order = np.lexsort([rng.random(len(filled)), *keys])
    donor_ranks = np.flatnonzero(~missing[order])
    recipient_ranks = np.flatnonzero(missing[order])
    recipients = order[recipient_ranks]

    # The candidates are the donors just before and just after each recipient, shape (2, recipients).
    following = np.searchsorted(donor_ranks, recipient_ranks)
    candidates = order[donor_ranks[np.clip([following - 1, following], 0, len(donor_ranks) - 1)]]

    # Take the nearer one, by a weighted distance over the other sensors.
    weights[sensor] = 0
    distances = np.abs(filled[candidates] - filled[recipients]) @ weights
    donors = candidates[distances.argmin(axis=0), np.arange(len(recipients))]
    filled[recipients, sensor] = filled[donors, sensor]
