"""Builds the parts of a detector, from readings or from known models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._copula import CRITERIA, MAX_VARIABLES
from .._input import Names, Table, choice, label, one_or_each
from .._numerics.arrays import Floats, frozen
from .._numerics.prob import unfold
from ..margins._empirical import EmpiricalMargin
from ..margins._kernel import KernelMargin
from ..margins._known import KnownMargin
from ..margins._ties import spread_ranks
from ..pair._fit import read_families
from ..vine import RefittedCells, StandardCopula, Vine
from ..vine._joint import JointCopula
from ..vine._standard import STANDARD, check_signs
from ..vine._subsets import check_refittable
from ._design import Wishes, design
from ._quantizer import Counter, Quantizer
from ._rule import FusionRule
from ._sources import Boxes, Counts, Readings, Source

MODELS = ("vine", "independent", "empirical", "vine-subsets", *STANDARD)
TABULATED_CELLS = 2**12
"""Up to this size a detector computes its whole table at once."""

_DESIGN_DRAWS = 50_000


class Parts(NamedTuple):
    """The fields of a detector."""

    model: str
    names: Names
    incoherence: tuple[float, float] | None
    quantizers: tuple[Quantizer, ...] | None
    sources: tuple[Source, Source]
    table: FusionRule | None


def _read_margins(margins: Any, width: int, names: Names, what: str) -> list[KnownMargin | None]:
    return one_or_each(margins, what, width, names, lambda m, what: None if m is None else KnownMargin.of(m, what))


def _boxes(copula: JointCopula | None, quantizers: Sequence[Quantizer], margins: Sequence[Counter]) -> Boxes:
    cuts = (frozen(margin.cuts(q.thresholds)) for q, margin in zip(quantizers, margins, strict=True))
    return Boxes(copula, tuple(cuts), tuple(q.above for q in quantizers))


def _assemble(model: str, names: Names, quantizers: tuple[Quantizer, ...], h0: Boxes, h1: Boxes) -> Parts:
    small = math.prod(q.levels for q in quantizers) <= TABULATED_CELLS
    return Parts(model, names, None, quantizers, (h0, h1), FusionRule(h0.table(), h1.table(), names) if small else None)


def _check_support(readings: Table, known: Sequence[KnownMargin | None]) -> None:
    for j, margin in enumerate(known):
        if margin is not None:
            z = readings.values[:, j]
            if (outside := margin.logpdf(z) == -np.inf).any():
                raise ValueError(
                    f"{readings.what}: {label(readings.names, j)} holds {z[outside][0]:g}, which is impossible "
                    f"under its margin, scipy.stats.{margin.name}"
                )


def _copula_scale(readings: Floats, known: Sequence[KnownMargin | None]) -> Floats:
    u = spread_ranks(readings)
    for j, margin in enumerate(known):
        if margin is not None:
            u[:, j] = np.clip(margin.below(readings[:, j]), 1e-15, 1 - 1e-15)
    return u


def learn(h0: Table, h1: Table, model: str, margins: Any, wishes: Wishes, vine_options: dict[str, Any]) -> Parts:
    model, names, width = choice(model, "model", MODELS), h1.names, h0.values.shape[1]
    if width > MAX_VARIABLES:
        raise ValueError(f"h0 has {width} columns, and a detector takes at most {MAX_VARIABLES} sensors")
    if margins is not None and not (isinstance(margins, Sequence) and len(margins) == 2):
        raise ValueError("margins must be a pair: the sensors' distributions under H0, and those under H1")
    read_families(vine_options["families"])  # a misspelling is an error under any model
    choice(vine_options["criterion"], "criterion", CRITERIA)
    readings = h0.values, h1.values
    known = [_read_margins(margins[k] if margins else None, width, names, f"margins[{k}]") for k in (0, 1)]
    columns = [list(zip(known[k], readings[k].T, readings[1 - k].T, strict=True)) for k in (0, 1)]
    counters = [[m or EmpiricalMargin(x, y) for m, x, y in columns[k]] for k in (0, 1)]
    quantizers = design(wishes, list(zip(*counters, strict=True)), names, lambda: readings)
    if quantizers is None and model in ("empirical", "vine-subsets"):
        raise ValueError(f"model={model!r} needs decisions, so it does not go with bits=None")
    if quantizers and model == "vine-subsets":
        check_refittable([q.levels for q in quantizers])

    _check_support(h0, known[0])
    _check_support(h1, known[1])
    dependent = width > 1 and model not in ("independent", "empirical")
    u = list(map(_copula_scale, readings, known)) if dependent else []
    copulas: list[JointCopula | None] = [None, None]
    if dependent and model in STANDARD:
        for table, x in zip((h0, h1), u, strict=True):
            check_signs(Table(x, names, table.what), model, stacklevel=4)
        copulas = [StandardCopula._estimate(x, model, names) for x in u]
    elif dependent:
        copulas = [Vine._select(x, names, **vine_options) for x in u]

    if quantizers is None:
        raw = [Readings(copulas[k], tuple(m or KernelMargin.fit(x, y) for m, x, y in columns[k])) for k in (0, 1)]
        return Parts(model, names, None, None, (raw[0], raw[1]), None)
    sources = [_boxes(copulas[k], quantizers, counters[k]) for k in (0, 1)]
    if model == "empirical":
        patterns = [np.column_stack([q(z) for q, z in zip(quantizers, x.T, strict=True)]) for x in readings]
        sources = [Counts(None, s.cuts, s.above, frozen(p, np.uint8)) for s, p in zip(sources, patterns, strict=True)]
    if model != "vine-subsets" or width == 1:
        return _assemble(model, names, quantizers, *sources)

    first, second = (_refit(source, x, vine_options) for source, x in zip(sources, u, strict=True))
    rule = FusionRule(sources[0].oriented(first.value), sources[1].oriented(second.value), names)
    return Parts(model, names, (first.negative_mass, second.negative_mass), quantizers, (sources[0], sources[1]), rule)


def _refit(source: Boxes, u: Floats, options: dict[str, Any]) -> RefittedCells:
    assert isinstance(source.copula, Vine)
    cuts = np.minimum(unfold(np.concatenate(source.cuts)), 1 - 2**-53)
    return source.copula.refitted_cells(u, cuts, options["families"], options["criterion"])


def from_models(copulas: Sequence[JointCopula], margins: Sequence[Any], wishes: Wishes) -> Parts:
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
    raw = Readings(first, tuple(known[0])), Readings(second, tuple(known[1]))

    def samples() -> list[Floats]:
        return [source.sample(_DESIGN_DRAWS, np.random.default_rng(k)) for k, source in enumerate(raw)]

    quantizers = design(wishes, list(zip(*known, strict=True)), names, samples)
    if quantizers is None:
        return Parts("known", names, None, None, raw, None)
    return _assemble("known", names, quantizers, *(_boxes(copulas[k], quantizers, known[k]) for k in (0, 1)))
