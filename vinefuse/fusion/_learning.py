"""The quantizers and the model of a detector, from readings or from known distributions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._core.observations import MAX_VARIABLES
from .._core.settings import choice, one_or_each
from .._core.tables import Names, Table, label
from .._numerics.arrays import Floats
from ..joint._copula import JointCopula
from ..margins._known import KnownMargin
from ..vine._controls import Controls
from .models._base import SensorModel
from .models._folds import CrossFitted
from .models._hypotheses import DecisionBoxes, RawReadings
from .models._likelihoods import DecisionModel, ReadingModel
from .models._registry import MODELS
from .models._training import Training
from .quantizers._design import QuantizerSettings, design_quantizers
from .quantizers._quantizer import Quantizer

_DESIGN_DRAWS = 50_000


class Network(NamedTuple):
    """The fields of a detector."""

    model_name: str
    names: Names
    quantizers: tuple[Quantizer, ...] | None
    model: SensorModel


def _read_margins(margins: Any, width: int, names: Names, what: str) -> list[KnownMargin | None]:
    return one_or_each(margins, what, width, names, lambda m, what: None if m is None else KnownMargin.of(m, what))


def _check_support(readings: Table, known: Sequence[KnownMargin | None]) -> None:
    for j, margin in enumerate(known):
        if margin is not None:
            z = readings.values[:, j]
            if (outside := margin.logpdf(z) == -np.inf).any():
                raise ValueError(
                    f"{readings.what}: {label(readings.names, j)} holds {z[outside][0]:g}, which is impossible "
                    f"under its margin, scipy.stats.{margin.name}"
                )


def learn(h0: Table, h1: Table, model: str, margins: Any, settings: QuantizerSettings, controls: Controls) -> Network:
    model, names, sensors = choice(model, "model", MODELS), h1.names, h0.values.shape[1]
    if sensors > MAX_VARIABLES:
        raise ValueError(f"h0 has {sensors} columns, and a detector takes at most {MAX_VARIABLES} sensors")
    if margins is not None and not (isinstance(margins, Sequence) and len(margins) == 2):
        raise ValueError("margins must be a pair: the sensors' distributions under H0, and those under H1")
    known = [_read_margins(margins[k] if margins else None, sensors, names, f"margins[{k}]") for k in (0, 1)]
    _check_support(h0, known[0])
    _check_support(h1, known[1])
    training = Training((h0, h1), known, controls, lengths=([len(h0.values)], [len(h1.values)]))
    pairs = list(zip(*training.cumulative_margins, strict=True))
    quantizers = design_quantizers(settings, pairs, names, lambda: (h0.values, h1.values))
    learnt = MODELS[model](replace(training, quantizers=quantizers))
    return Network(model, names, quantizers, learnt.model if isinstance(learnt, CrossFitted) else learnt)


def assemble_known(copulas: Sequence[JointCopula], margins: Sequence[Any], settings: QuantizerSettings) -> Network:
    first, second = copulas
    if not (isinstance(first, JointCopula) and isinstance(second, JointCopula)):
        raise ValueError("copula0 and copula1 must each be a Vine or a StandardCopula")
    if first.dim != second.dim or (first.names and second.names and first.names != second.names):
        found = [copula.names or copula.dim for copula in copulas]
        raise ValueError(
            f"the two copulas must have the same variables in the same order, not {found[0]} and {found[1]}"
        )
    names = first.names or second.names
    known = [one_or_each(margins[k], f"margins{k}", first.dim, names, KnownMargin.of) for k in (0, 1)]
    raw = RawReadings(first, tuple(known[0])), RawReadings(second, tuple(known[1]))

    def samples() -> list[Floats]:
        return [hypothesis.sample(_DESIGN_DRAWS, np.random.default_rng(k)) for k, hypothesis in enumerate(raw)]

    quantizers = design_quantizers(settings, list(zip(*known, strict=True)), names, samples)
    if quantizers is None:
        return Network("known", names, None, ReadingModel(raw))
    boxes = (DecisionBoxes.of(copulas[k], quantizers, known[k]) for k in (0, 1))
    return Network("known", names, quantizers, DecisionModel.of(*boxes))
