"""The models that `Detector.fit` knows by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ...standard._model import STANDARD
from ._base import SensorModel
from ._copulas import learn_independent, learn_standard, learn_vine
from ._counted import learn_counts
from ._folds import CrossFitted
from ._subsets import learn_subsets
from ._training import Training
from .stack._learning import learn_stack

MODELS: dict[str, Callable[[Training], SensorModel | CrossFitted]] = {
    "vine": learn_vine,
    "auto": learn_stack,
    "independent": learn_independent,
    "empirical": learn_counts,
    "vine-subsets": learn_subsets,
    **{family: partial(learn_standard, family) for family in STANDARD},
}
