"""The quantizers and the model of a detector, from readings or from known distributions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import islice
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
from .scorers._cross_validation import held_out_scores
from .scorers._held_out import DeferredHeldOut, HeldOut, finite
from .scorers._hypotheses import DecisionBoxes, DecisionModel, RawReadings, ReadingModel
from .scorers._model_fit import learn_counts, learn_independent, learn_standard, learn_subsets, learn_vine
from .scorers._raw_readings import AlongRays, along_rays
from .scorers._sensor_model import TABULATED_CELLS, Model, SensorModel
from .scorers._stationary import SeriesModel, SeriesReadings, learn_vines
from .scorers._training import CrossFitted, LabelledSeries, Training
from .scorers.memory._memory_fit import Instant, learn_course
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

_WITH_A_VINE = ("vine", "auto", "vine-subsets")

MAX_SENSORS = 1000  # a whole vine of so many has half a million edges

_MEMORIES = (64, 32, 16, 8, 4)  # rows; in development, a longer one gained on some sets what it lost on others
_MEMORY_STEP = 3  # the means of a memory span several octaves, so that the next to try is far shorter
_WORTHWHILE = 0.002  # in held-out AUC; less does not pay for scores that linger, and that are no ratio

_DESIGN_DRAWS = 50_000  # of known distributions, for joint cutoffs: ten for each cell of the largest context


class Network(NamedTuple):
    """The fields of a detector."""

    model_name: str
    names: Names
    quantizers: tuple[Quantizer, ...] | None
    model: Model
    held_out: DeferredHeldOut | None = None


def warn_of_unused_families(model: str, families: Families) -> None:
    if families is not None and choice(model, "model", MODELS) not in _WITH_A_VINE:
        warn(
            f"families is ignored, since model={model!r} has no vine. The models with one are {', '.join(_WITH_A_VINE)}"
        )


def _is_pair(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str) and len(value) == 2


def _read_margins(margins: Any, width: int, names: Names) -> list[list[KnownMargin | None]]:
    """For each hypothesis and sensor. The keys of an outer dict are text, since 0 and 1 might mean the hypotheses."""
    if isinstance(margins, Mapping) and all(isinstance(key, str) for key in margins):
        for name, pair in margins.items():
            if pair is not None and not _is_pair(pair):
                raise ValueError(f"margins[{name!r}] must be a pair: that sensor's distribution under H0, and under H1")
        sides = [{name: pair and pair[k] for name, pair in margins.items()} for k in (0, 1)]
        return [some_or_each(side, "margins", width, names, KnownMargin.of) for side in sides]
    if margins is not None and not _is_pair(margins):
        raise ValueError(
            "margins must be a pair: the sensors' distributions under H0, and those under H1. Or it is a dict of "
            "such pairs by column name"
        )
    return [some_or_each(margins and margins[k], f"margins[{k}]", width, names, KnownMargin.of) for k in (0, 1)]


def _warn_of_labels(h0: Table, h1: Table) -> None:
    """A column that is constant under each hypothesis and differs between them. Each column must have a value."""
    (low0, high0), (low1, high1) = ((np.nanmin(x.values, axis=0), np.nanmax(x.values, axis=0)) for x in (h0, h1))
    if min(len(h0.values), len(h1.values)) > 1:
        for j in np.flatnonzero((low0 == high0) & (low1 == high1) & (low0 != low1)).tolist():
            warn(
                f"{label(h1.names, j)} is always {low0[j]:g} under H0 and always {low1[j]:g} under H1, so it seems to "
                "be the label and not a sensor. Drop it, or the detector will rest on it alone"
            )


def _check_readings(readings: Table, known: Sequence[KnownMargin | None]) -> None:
    for j, margin in enumerate(known):
        z = readings.values[~np.isnan(readings.values[:, j]), j]
        if not z.size:
            raise ValueError(
                f"{readings.what}: {label(readings.names, j)} has no value, since all its readings are lost"
            )
        if margin is not None and (outside := margin.logpdf(z) == -np.inf).any():
            raise ValueError(
                f"{readings.what}: {label(readings.names, j)} holds {z[outside][0]:g}, which is impossible "
                f"under its margin, {margin.describe()}"
            )


def learn(
    course: LabelledSeries,
    model: str,
    margins: Any,
    settings: QuantizerSettings,
    controls: Controls,
    *,
    memory: Any = 0,
    executor: Executor | None = None,
) -> Network:
    check_executor(executor)
    model, (values, names, _), rows = choice(model, "model", MODELS), course.readings, course.read_memory(memory)
    if values.shape[1] > MAX_SENSORS:
        raise ValueError(
            f"{course.whats[0]} has {values.shape[1]} columns, and a detector takes at most {MAX_SENSORS} sensors"
        )
    known = _read_margins(margins, values.shape[1], names)
    first, second = (
        Table(frozen(values[own]), names, what)
        for own, what in zip((~course.events, course.events), course.whats, strict=True)
    )
    _check_readings(first, known[0])
    _check_readings(second, known[1])
    _warn_of_labels(first, second)
    learner = _Learner(model, settings._replace(independent=model == "independent"))
    training = learner.with_quantizers(Training((first, second), course.layouts, known, controls, executor=executor))
    scorer: Model
    if rows == 0 or (rows is None and not course.has_order()):
        scorer, held_out = learner.of_instants(training)
    else:
        scorer, held_out = learner.with_memory(course, training, rows)
    return Network(model, names, training.quantizers, scorer, held_out)


class _Learner(NamedTuple):
    model: str
    settings: QuantizerSettings

    def with_quantizers(self, training: Training) -> Training:
        pairs, readings = list(zip(*training.cumulative_margins, strict=True)), [x.values for x in training.readings]
        return replace(training, quantizers=design_quantizers(self.settings, pairs, training.names, lambda: readings))

    def of_instants(self, training: Training) -> tuple[SensorModel, DeferredHeldOut]:
        learnt = MODELS[self.model](training)
        final = along_rays(training, _model_in(learnt))
        job = _CrossValidation(self, training, final, learnt.scores if isinstance(learnt, CrossFitted) else None)
        if training.executor is not None:  # it may soon be shut down, so the job cannot wait
            return final, DeferredHeldOut(job.run())
        return final, DeferredHeldOut(job=job)

    def with_memory(
        self, course: LabelledSeries, training: Training, memory: int | None
    ) -> tuple[Model, DeferredHeldOut]:
        """Without a `memory`, the longest of a few is taken whose held-out scores beat those of single rows."""
        vines = self.model == "vine" and training.quantizers is None
        levels = [quantizer.levels for quantizer in training.quantizers or ()]
        # The trees do the job of a stack without a table, which would take several times as long for each row.
        blended = not vines and (self.model != "auto" or (bool(levels) and math.prod(levels) <= TABULATED_CELLS))
        plain = self.of_instants(training) if blended or memory is None else None
        alone = None if plain is None else course.in_order(_every_score(training, *plain))
        instant = Instant(plain[0], squashed(alone)) if plain and blended and alone is not None else None

        def learnt(rows: int | None) -> tuple[Model, DeferredHeldOut]:
            model, held_out = (
                learn_vines(training, rows) if vines or rows is None else learn_course(course, training, rows, instant)
            )
            return model, DeferredHeldOut(held_out)

        if plain is None or alone is None or memory is not None:
            return learnt(memory)
        for rows in [None] if vines else _supported(course):
            candidate = learnt(rows)
            scores = course.in_order(_every_score(training, *candidate))
            if candidate[0].memory and _area(course, scores) > _area(course, alone) + _WORTHWHILE:
                return candidate
        return plain


class _CrossValidation(NamedTuple):
    """The job that gives the held-out scores of a model of single rows."""

    learner: _Learner
    training: Training
    final: SensorModel
    own_scores: Floats | None
    """Those of a model that has cross-fitted itself."""

    @property
    def _joint(self) -> bool:
        thresholds = self.learner.settings.thresholds
        return isinstance(thresholds, str) and thresholds == "joint"

    def _learn_again(self, part: Training) -> tuple[Training, SensorModel]:
        part = replace(self.learner.with_quantizers(part) if self._joint else part, selected=self.final.copulas)
        return part, along_rays(part, _model_in(MODELS[self.learner.model](part)))

    def run(self) -> HeldOut | None:
        own_scores = self.own_scores
        if own_scores is not None and isinstance(self.final, AlongRays):
            # The final model has seen these rows, which under H1 would flatter the rays.
            quiet, changed = self.training.parted(own_scores)
            own_scores = np.append(self.final.raised(self.training.readings[0].values, quiet), changed)
        return held_out_scores(self.training, self.final, own_scores, self._learn_again, self._joint)


def _supported(course: LabelledSeries) -> list[int]:
    """The memories to try, longest first."""
    possible = (rows for rows in _MEMORIES if not course.shortfall(rows))
    return list(islice(possible, 0, None, _MEMORY_STEP))


def _every_score(training: Training, model: Model, held_out: DeferredHeldOut) -> Floats:
    """The held-out scores, those of H0 first. A row that has none gets the model's own."""
    computed = held_out.computed()
    series = computed.series if computed else ()
    scores = (
        np.concatenate([part.scores for part in series if part]) if series else np.full(len(training.labels), np.nan)
    )
    if (missing := np.isnan(scores)).any():
        lengths = np.concatenate([part.lengths for part in training.layouts if part.lengths is not None])
        scores[missing] = finite(
            np.nan_to_num(model.score_each(training.decisions, lengths), posinf=np.inf, neginf=-np.inf)
        )[missing]
    return scores


def _area(course: LabelledSeries, scores: Floats) -> float:
    """The mean AUC within the folds. Pooled, it would count the offsets between their models against them."""
    parts = [(scores[fold.held & ~course.events], scores[fold.held & course.events]) for fold in course.folds(0)]
    return float(np.mean([sample_roc(*pair, 1).auc for pair in parts if all(map(len, pair))] or [0.5]))


def _model_in(learnt: SensorModel | CrossFitted) -> SensorModel:
    return learnt.model if isinstance(learnt, CrossFitted) else learnt


def assemble_known(given: Sequence[Any], margins: Sequence[Any], settings: QuantizerSettings) -> Network:
    first, second = copulas = [as_joint(copula) for copula in given]
    if not all(isinstance(copula, JointCopula | StationaryVine) for copula in copulas):
        raise ValueError("copula0 and copula1 must each be a Vine, a StandardCopula, a PairCopula or a StationaryVine")
    in_time = any(isinstance(copula, StationaryVine) for copula in copulas)
    if in_time and settings.bits is not None:
        raise ValueError(
            "a StationaryVine gives the likelihood of raw readings, so it needs bits=None. For decisions that are "
            "taken as independent in time, give its cross_section"
        )
    if first.dim != second.dim or (first.names and second.names and first.names != second.names):
        found = [copula.names or copula.dim for copula in copulas]
        raise ValueError(
            f"the two copulas must have the same variables in the same order, not {found[0]} and {found[1]}"
        )
    keys = (tuple(side) for side in margins if isinstance(side, Mapping) and len(side) == first.dim)
    names = first.names or second.names or next((own for own in keys if all(isinstance(k, str) for k in own)), None)
    known = [one_or_each(margins[k], f"margins{k}", first.dim, names, KnownMargin.of) for k in (0, 1)]
    raw = _readings(first, known[0]), _readings(second, known[1])

    def samples() -> list[Floats]:
        return [hypothesis.sample(_DESIGN_DRAWS, np.random.default_rng(k)) for k, hypothesis in enumerate(raw)]

    quantizers = design_quantizers(settings, list(zip(*known, strict=True)), names, samples)
    if quantizers is None:
        return Network("known", names, None, SeriesModel(raw) if in_time else ReadingModel(raw))
    boxes = (DecisionBoxes.of(copulas[k], quantizers, known[k]) for k in (0, 1))
    return Network("known", names, quantizers, DecisionModel.of(*boxes))


def _readings(copula: JointCopula | StationaryVine, margins: Sequence[KnownMargin]) -> RawReadings:
    if isinstance(copula, StationaryVine):
        return SeriesReadings(copula.cross_section, tuple(margins), copula)
    return RawReadings(copula, tuple(margins))
