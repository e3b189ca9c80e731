"""The steps of `Detector.fit` and `Detector.from_models`, which end with the fields of a detector.

`learn` checks the training rows, designs the quantizers, and fits the model. Thresholds need held-out scores too. For a
model of single rows it leaves those to a `CrossValidation`, which runs when the first threshold is asked for. A model
with memory computes them during its fit. `assemble_known` has nothing to estimate, and so needs none.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.containers import Names, label
from .._core.executors import check_executor
from .._core.messages import warn
from .._core.settings import choice, one_or_each, some_or_each
from .._core.tables import Table
from .._numerics.arrays import Floats, frozen
from ..joint._copula import JointCopula
from ..margins._known import KnownMargin
from ..pair._kinds import Families
from ..standard._model import STANDARD
from ..stationary._model import StationaryVine
from ..vine._controls import Controls
from ..vine._model import as_joint
from .distributions.sums._roc import sample_roc
from .quantizers._quantizer import Quantizer, QuantizerSettings, design_quantizers
from .scorers._cross_validation import CrossValidation
from .scorers._held_out import DeferredHeldOut, finite
from .scorers._hypotheses import DecisionBoxes, DecisionModel, RawReadings, ReadingModel
from .scorers._model_fit import Recipe, learn_counts, learn_independent, learn_standard, learn_subsets, learn_vine
from .scorers._sensor_model import TABULATED_CELLS, Model, SensorModel
from .scorers._stationary import SeriesModel, SeriesReadings, learn_vines
from .scorers._training import CrossFitted, LabelledSeries, Training
from .scorers.memory._memory_fit import SingleRowModel, learn_memory_scorer
from .scorers.stack._stack import squashed
from .scorers.stack._stack_fit import learn_stack

MODELS: dict[str, Callable[[Training], SensorModel | CrossFitted]] = {
    "vine": learn_vine,
    "auto": learn_stack,
    "independent": learn_independent,
    "empirical": learn_counts,
    "vine-subsets": learn_subsets,
    **{family: partial(learn_standard, family) for family in STANDARD},
}
"""For each value of the argument `model`, the function that fits its model of single rows."""

MAX_SENSORS = 1000  # a whole vine of so many has half a million edges

_WITH_A_VINE = ("vine", "auto", "vine-subsets")

_MEMORIES = (64, 32, 16, 8, 4)  # rows; in development, a longer one gained on some sets what it lost on others
_MEMORY_STEP = 3  # the EWMAs of a memory span several octaves, so that the next to try is far shorter
_WORTHWHILE = 0.002  # in held-out AUC; less does not pay for scores that linger, and that are no ratio

_DESIGN_DRAWS = 50_000  # of known distributions, for joint cutoffs: ten for each cell of the largest context


class Network(NamedTuple):
    """The fields of a detector."""

    model_name: str
    names: Names
    quantizers: tuple[Quantizer, ...] | None
    model: Model
    held_out: DeferredHeldOut | None = None


# From training rows.


def learn(
    series: LabelledSeries,
    model: str,
    margins: Any,
    settings: QuantizerSettings,
    controls: Controls,
    *,
    memory: Any = 0,
    executor: Executor | None = None,
) -> Network:
    """Fit a detector to labelled rows. `model`, `margins` and `memory` come unchecked from `Detector.fit`."""
    # 1. Check the arguments, and sort the rows by hypothesis.
    check_executor(executor)
    model = choice(model, "model", MODELS)
    memory_rows = series.read_memory(memory)
    training = _by_hypothesis(series, margins, controls, executor)

    # 2. Design the quantizers.
    recipe = Recipe(MODELS[model], settings._replace(independent=model == "independent"))
    training = recipe.with_quantizers(training)

    # 3. Fit the model of what the sensors send.
    fit: tuple[Model, DeferredHeldOut]
    if memory_rows == 0 or (memory_rows is None and not series.has_order()):
        fit = _fit_single_rows(recipe, training)
    elif model == "vine" and training.quantizers is None:
        fit = _fit_stationary_vines(recipe, series, training, memory_rows)
    else:
        # A stack without a table would take several times as long for each row, so the memory's trees do its job.
        builds_on_single_rows = model != "auto" or _has_table(training.quantizers)
        fit = _fit_with_memory(recipe, series, training, memory_rows, builds_on_single_rows)
    return Network(model, training.names, training.quantizers, *fit)


def _fit_single_rows(recipe: Recipe, training: Training) -> tuple[SensorModel, DeferredHeldOut]:
    """The model that scores each row alone, and the cross-validation that will give its held-out scores."""
    model, own_scores = recipe.fit(training)
    job = CrossValidation(recipe, training, model, own_scores)
    if training.executor is not None:  # it may soon be shut down, so the job cannot wait
        return model, DeferredHeldOut(job.run())
    return model, DeferredHeldOut(job=job)


def _fit_stationary_vines(
    recipe: Recipe, series: LabelledSeries, training: Training, memory: int | None
) -> tuple[Model, DeferredHeldOut]:
    """Stationary vines of at most this order. With None for "auto", they must beat the vines of single rows."""
    if memory is not None:
        model, held_out = learn_vines(training, memory)
        return model, DeferredHeldOut(held_out)

    single = _fit_single_rows(recipe, training)
    single_scores = _held_out_in_order(series, training, *single)
    model, held_out = learn_vines(training, None)
    candidate = model, DeferredHeldOut(held_out)
    return candidate if _memory_pays(series, training, candidate, single_scores) else single


def _fit_with_memory(
    recipe: Recipe, series: LabelledSeries, training: Training, memory: int | None, builds_on_single_rows: bool
) -> tuple[Model, DeferredHeldOut]:
    """The scorer with this memory. With None for "auto", the longest of a few that beats the model of single rows.

    If it `builds_on_single_rows`, the score of that model is one of its inputs.
    """
    if memory is not None and not builds_on_single_rows:
        return _fit_memory_scorer(series, training, memory, None)

    single_model, single_held_out = _fit_single_rows(recipe, training)
    single_scores = _held_out_in_order(series, training, single_model, single_held_out)
    instant = SingleRowModel(single_model, squashed(single_scores)) if builds_on_single_rows else None
    if memory is not None:
        return _fit_memory_scorer(series, training, memory, instant)

    supported = [rows for rows in _MEMORIES if not series.shortfall(rows)]
    for rows in supported[::_MEMORY_STEP]:
        candidate = _fit_memory_scorer(series, training, rows, instant)
        if _memory_pays(series, training, candidate, single_scores):
            return candidate
    return single_model, single_held_out


def _fit_memory_scorer(
    series: LabelledSeries, training: Training, memory: int, instant: SingleRowModel | None
) -> tuple[Model, DeferredHeldOut]:
    model, held_out = learn_memory_scorer(series, training, memory, instant)
    return model, DeferredHeldOut(held_out)


def _has_table(quantizers: Sequence[Quantizer] | None) -> bool:
    """Whether the patterns of decisions are few enough for a table of them all."""
    return quantizers is not None and math.prod(quantizer.levels for quantizer in quantizers) <= TABULATED_CELLS


def _memory_pays(
    series: LabelledSeries, training: Training, candidate: tuple[Model, DeferredHeldOut], single_scores: Floats
) -> bool:
    """Whether a model uses earlier rows, and its held-out AUC clearly beats that of the scores of single rows."""
    model, held_out = candidate
    if not model.memory:
        return False
    scores = _held_out_in_order(series, training, model, held_out)
    return _mean_auc(series, scores) > _mean_auc(series, single_scores) + _WORTHWHILE


def _held_out_in_order(series: LabelledSeries, training: Training, model: Model, held_out: DeferredHeldOut) -> Floats:
    """A held-out score for each row of the series, shape (rows,). A row that has none gets its in-sample score."""
    computed = held_out.computed()
    if computed is None:
        scores = np.full(len(series.events), np.nan)
    else:
        scores = np.concatenate([part.scores for part in computed.series if part is not None])
    missing = np.isnan(scores)
    if missing.any():
        in_sample = model.score_each(training.decisions, training.lengths)
        in_sample = np.nan_to_num(in_sample, posinf=np.inf, neginf=-np.inf)  # `finite` takes care of infinities
        scores[missing] = finite(in_sample)[missing]
    return series.in_order(scores)


def _mean_auc(series: LabelledSeries, scores: Floats) -> float:
    """The mean AUC within the folds. Pooled, it would count the offsets between their models against them."""
    areas = []
    for fold in series.folds(0):
        h0 = scores[fold.held & ~series.events]
        h1 = scores[fold.held & series.events]
        if len(h0) and len(h1):
            areas.append(sample_roc(h0, h1, 1).auc)
    return float(np.mean(areas)) if areas else 0.5


# The checks of the training rows and their arguments.


def warn_of_unused_families(model: str, families: Families) -> None:
    if families is not None and choice(model, "model", MODELS) not in _WITH_A_VINE:
        warn(
            f"families is ignored, since model={model!r} has no vine. The models with one are {', '.join(_WITH_A_VINE)}"
        )


def _by_hypothesis(series: LabelledSeries, margins: Any, controls: Controls, executor: Executor | None) -> Training:
    """The checked rows of each hypothesis with their known margins, as yet without quantizers."""
    values = series.readings.values
    names = series.readings.names
    sensors = values.shape[1]
    if sensors > MAX_SENSORS:
        raise ValueError(f"{series.whats[0]} has {sensors} columns, and a detector takes at most {MAX_SENSORS} sensors")
    known = _read_margins(margins, sensors, names)
    h0 = Table(frozen(values[~series.events]), names, series.whats[0])
    h1 = Table(frozen(values[series.events]), names, series.whats[1])
    _check_readings(h0, known[0])
    _check_readings(h1, known[1])
    _warn_of_label_columns(h0, h1)
    return Training((h0, h1), series.layouts, known, controls, executor=executor)


def _read_margins(margins: Any, sensors: int, names: Names) -> list[list[KnownMargin | None]]:
    """The known margin for each hypothesis and sensor, or None where it is to be learnt."""
    # A dict of pairs by sensor must have text for keys, since 0 and 1 might mean the hypotheses.
    if isinstance(margins, Mapping) and all(isinstance(key, str) for key in margins):
        by_hypothesis: tuple[dict[str, Any], dict[str, Any]] = ({}, {})
        for name, pair in margins.items():
            if pair is not None and not _is_pair(pair):
                raise ValueError(f"margins[{name!r}] must be a pair: that sensor's distribution under H0, and under H1")
            by_hypothesis[0][name], by_hypothesis[1][name] = pair or (None, None)
        return [some_or_each(given, "margins", sensors, names, KnownMargin.of) for given in by_hypothesis]

    if margins is None:
        margins = (None, None)
    if not _is_pair(margins):
        raise ValueError(
            "margins must be a pair: the sensors' distributions under H0, and those under H1. Or it is a dict of "
            "such pairs by column name"
        )
    return [some_or_each(margins[k], f"margins[{k}]", sensors, names, KnownMargin.of) for k in (0, 1)]


def _is_pair(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str) and len(value) == 2


def _check_readings(readings: Table, known: Sequence[KnownMargin | None]) -> None:
    """Refuse a sensor that has no reading at all, or one that its known margin rules out."""
    for j, margin in enumerate(known):
        column = readings.values[:, j]
        observed = column[~np.isnan(column)]
        sensor = f"{readings.what}: {label(readings.names, j)}"
        if not observed.size:
            raise ValueError(f"{sensor} has no value, since all its readings are lost")
        if margin is None:
            continue
        impossible = observed[margin.logpdf(observed) == -np.inf]
        if impossible.size:
            raise ValueError(
                f"{sensor} holds {impossible[0]:g}, which is impossible under its margin, {margin.describe()}"
            )


def _warn_of_label_columns(h0: Table, h1: Table) -> None:
    """Warn of target leakage: a column that is constant under each hypothesis, and differs between them."""
    if min(len(h0.values), len(h1.values)) <= 1:
        return
    lowest0 = np.nanmin(h0.values, axis=0)
    lowest1 = np.nanmin(h1.values, axis=0)
    constant = (lowest0 == np.nanmax(h0.values, axis=0)) & (lowest1 == np.nanmax(h1.values, axis=0))
    for j in np.flatnonzero(constant & (lowest0 != lowest1)).tolist():
        warn(
            f"{label(h1.names, j)} is always {lowest0[j]:g} under H0 and always {lowest1[j]:g} under H1, so it seems "
            "to be the label and not a sensor. Drop it, or the detector will rest on it alone"
        )


# From known distributions.


def assemble_known(given: Sequence[Any], margins: Sequence[Any], settings: QuantizerSettings) -> Network:
    """A detector for known distributions. `given` has the user's two copulas, and `margins` the margins of each."""
    copulas = [as_joint(copula) for copula in given]
    if not all(isinstance(copula, JointCopula | StationaryVine) for copula in copulas):
        raise ValueError("copula0 and copula1 must each be a Vine, a StandardCopula, a PairCopula or a StationaryVine")
    dependent_in_time = any(isinstance(copula, StationaryVine) for copula in copulas)
    if dependent_in_time and settings.bits is not None:
        raise ValueError(
            "a StationaryVine gives the likelihood of raw readings, so it needs bits=None. For decisions that are "
            "taken as independent in time, give its cross_section"
        )
    first, second = copulas
    if first.dim != second.dim or (first.names and second.names and first.names != second.names):
        raise ValueError(
            "the two copulas must have the same variables in the same order, not "
            f"{first.names or first.dim} and {second.names or second.dim}"
        )
    names = first.names or second.names or _names_of_margins(margins, first.dim)
    known = [one_or_each(margins[k], f"margins{k}", first.dim, names, KnownMargin.of) for k in (0, 1)]
    raw = _known_readings(first, known[0]), _known_readings(second, known[1])

    # A joint design counts patterns, so it needs draws in place of training rows.
    samples = []
    if settings.joint and settings.bits is not None:
        samples = [raw[k].sample(_DESIGN_DRAWS, np.random.default_rng(k)) for k in (0, 1)]
    quantizers = design_quantizers(settings, list(zip(*known, strict=True)), names, samples)

    if quantizers is None:
        return Network("known", names, None, SeriesModel(raw) if dependent_in_time else ReadingModel(raw))
    h0 = DecisionBoxes.of(first, quantizers, known[0])
    h1 = DecisionBoxes.of(second, quantizers, known[1])
    return Network("known", names, quantizers, DecisionModel.of(h0, h1))


def _names_of_margins(margins: Sequence[Any], sensors: int) -> Names:
    """The keys of the first hypothesis whose margins are a dict that names every sensor."""
    for given in margins:
        if isinstance(given, Mapping) and len(given) == sensors and all(isinstance(key, str) for key in given):
            return tuple(given)
    return None


def _known_readings(copula: JointCopula | StationaryVine, margins: Sequence[KnownMargin]) -> RawReadings:
    if isinstance(copula, StationaryVine):
        return SeriesReadings(copula.cross_section, tuple(margins), copula)
    return RawReadings(copula, tuple(margins))
