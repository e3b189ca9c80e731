"""The paper's Algorithm 2 as a model: a vine of its own for each set of sensors."""

from __future__ import annotations

import numpy as np

from ..._numerics.arrays import Floats
from ..._numerics.folded import fold, unfold
from ...vine._controls import Controls
from ...vine._model import fitted_vine, refitted_cells_of
from ...vine._subsets import check_refittable
from ._base import SensorModel
from ._copulas import learn_independent
from ._hypotheses import DecisionBoxes
from ._likelihoods import DecisionModel
from ._table import PatternTable
from ._training import Training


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
        cuts = np.minimum(unfold(np.concatenate(boxes.cuts)), 1 - 2**-53)
        cells = refitted_cells_of(vine, data, list(fold(cuts)[:, None]), subset_controls)
        return boxes, boxes.oriented(cells.value), cells.negative_mass

    (h0, p0, negative0), (h1, p1, negative1) = learn(0), learn(1)
    return DecisionModel((h0, h1), PatternTable(p0, p1), (negative0, negative1))
