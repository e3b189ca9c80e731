"""Models made of each sensor's margins and one copula for each hypothesis."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ...joint._copula import JointCopula
from ...standard._fit import check_signs
from ...standard._model import StandardCopula, fitted_standard
from ...vine._model import fitted_vine
from ._base import SensorModel
from ._copies import without_copies
from ._hypotheses import DecisionBoxes, fitted_readings
from ._likelihoods import ReadingModel
from ._training import Training


def _with_copulas(training: Training, fit: Callable[[int], JointCopula | None]) -> SensorModel:
    """`fit` gives the copula of a hypothesis. A single sensor needs none."""
    copulas = [fit(hypothesis) if training.sensors > 1 else None for hypothesis in (0, 1)]
    if training.quantizers is None:
        h0, h1 = (fitted_readings(copulas[k], training.density_margins(k)) for k in (0, 1))
        return ReadingModel((h0, h1))
    return training.decision_model(
        *(DecisionBoxes.of(copulas[k], training.quantizers, training.cumulative_margins[k]) for k in (0, 1))
    )


def learn_independent(training: Training) -> SensorModel:
    """The rule of Chair and Varshney."""
    return _with_copulas(training, lambda hypothesis: None)


def learn_vine(training: Training) -> SensorModel:
    def learn(kept: Training) -> SensorModel:
        return _with_copulas(kept, lambda hypothesis: fitted_vine(kept.observations(hypothesis), kept.controls))

    return without_copies(training, learn)


def learn_standard(family: str, training: Training) -> SensorModel:
    def fit(kept: Training, hypothesis: int) -> StandardCopula:
        data = kept.observations(hypothesis)
        check_signs(data, family, kept.readings[hypothesis].what)
        return fitted_standard(data, family)

    return without_copies(training, lambda kept: _with_copulas(kept, partial(fit, kept)))
