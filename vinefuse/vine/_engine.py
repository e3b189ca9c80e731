"""A vine's density, transforms and integrals, for points and intervals. Each is planned at its first use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.copula import uniforms
from .._core.observations import Observations
from .._numerics.arrays import Booleans, Floats, Seed
from .._numerics.compiler.programs import Program
from .._numerics.folded import is_zero, tail
from .._numerics.spans import spans_between
from .._numerics.threads import checkpoint, each
from ..joint._copula import Engine
from ..joint.integration._boxes import LinearModel, integrate, log_integral, log_mean, rough_log_mean, smooth_log_mean
from ..joint.integration._estimate import Integral
from ..pair._intervals import FIRST, SECOND, TOLERANCE, IntervalEdge, drawn_within, random_positions
from ._sweep import Stage, box_program, chained, row_program, stages_in_order
from .integration._cells import cells
from .integration._corners import corner_program
from .integration._patterns import PatternIntegrator

_ROWS_PER_TASK = 1024

_POINTS_PER_BOX = 256
_LOOKING_AHEAD = range(13, 129)  # fewer variables do as well on plain points, and more make the plans too costly
_MOST_FOR_CORNERS = 4
_TABLE_TOLERANCES = {0.02: 0.01, 1e-4: 0.001}
"""For boxes whose ends keep this far from 0 and 1. Pairs are sharper in their tails, which take finer tables."""


class _Step(NamedTuple):
    """A wired pair, whose nodes are columns of spans."""

    edge: IntervalEdge
    inputs: tuple[int, int]
    outputs: tuple[int, int]
    wanted: int
    """Which of the outputs are used."""
    spent: Sequence[int]
    """The inputs that no later step needs."""


class IntervalSweep:
    """Passes spans from tree to tree: each edge sees the conditional intervals that the trees before it have left."""

    def __init__(self, stages: Sequence[Stage], results: Sequence[int] | None = None) -> None:
        """`results` are the nodes that `conditionals` gives: by default, each variable given those before it."""
        self.stages = stages
        self.results = results or [stage.top for stage in sorted(stages, key=lambda stage: stage.variable)]
        self._plans: dict[bool, tuple[list[_Step], list[int]]] = {}

    def logpdf(self, data: Observations, workers: int | None = 1, tol: float = TOLERANCE) -> Floats:
        """The log of each row's probability over the widths of its intervals."""
        if not data.has_intervals:
            return self._points(data.low, workers=workers)[:, 0]
        plan = self._plan(transform=False)
        parts = each(lambda rows: self._pass(*plan, data.take(rows), tol)[0], _tasks(data), workers)
        return np.concatenate(parts)

    def conditionals(self, data: Observations, workers: int | None = 1) -> tuple[Floats, Floats]:
        """`logpdf`, and the spans of the results, with shape (3, rows, results)."""
        plan, logs, spans = self._plan(transform=True), np.empty(data.rows), np.empty((3, data.rows, len(self.results)))

        def task(rows: slice) -> None:
            logs[rows], columns = self._pass(*plan, data.take(rows), TOLERANCE)
            spans[:, rows] = np.stack(columns, axis=-1)

        each(task, _tasks(data), workers)
        return logs, spans

    def rosenblatt(self, data: Observations, rng: Seed, workers: int | None = 1) -> Floats:
        """For each variable, a uniform draw inside its interval of conditional probability given those before it."""
        return drawn_within(self.conditionals(data, workers)[1], random_positions(data.low.shape, rng))

    @cached_property
    def _points(self) -> Program:
        return row_program(self.stages, "logpdf", folded=True)

    def _plan(self, transform: bool) -> tuple[list[_Step], list[int]]:
        """The steps and, for the transform, the columns of the results."""
        if transform in self._plans:
            return self._plans[transform]
        results = list(self.results) if transform else []
        steps, used = list[_Step](), set(results)
        for pair, _, inputs, outputs in reversed(chained(self.stages)):
            wanted = FIRST * (outputs[0] in used) + SECOND * (outputs[1] in used)
            steps.append(_Step(IntervalEdge.of(pair), inputs, outputs, wanted, [x for x in inputs if x not in used]))
            used.update(inputs)
        return self._plans.setdefault(transform, (steps[::-1], results))

    @staticmethod
    def _pass(steps: list[_Step], results: list[int], data: Observations, tol: float) -> tuple[Floats, list[Floats]]:
        logs = np.zeros(data.rows)
        columns = dict(enumerate(np.ascontiguousarray(spans_between(data.low, data.high).transpose(2, 0, 1))))
        for edge, (a, b), outputs, wanted, spent in steps:
            checkpoint()
            conditionals = edge.add(columns[a], columns[b], logs, wanted, tol)
            if wanted & SECOND:
                columns[outputs[1]] = conditionals[0]
            if wanted & FIRST:
                columns[outputs[0]] = conditionals[1]
            for column in spent:
                del columns[column]
        return logs, [columns[column] for column in results]


def _tasks(data: Observations) -> list[slice]:
    return [slice(start, start + _ROWS_PER_TASK) for start in range(0, data.rows, _ROWS_PER_TASK)]


class VineEngine(Engine):
    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages, self.dim = stages, len(stages)
        self.intervals = IntervalSweep(stages)
        self._programs: dict[str, Program] = {}
        self._patterns: dict[float, PatternIntegrator] = {}

    def program(self, job: str) -> Program:
        """One of the jobs of `row_program`, or `box_program` for a "box" or for a "point"."""
        if job not in self._programs:
            if job in ("box", "point"):
                self._programs[job] = box_program(self.stages, [job == "box"] * self.dim)
            else:
                self._programs[job] = row_program(self.stages, job)
        return self._programs[job]

    def logpdf(self, u: Floats, workers: int | None = None) -> Floats:
        return self.program("logpdf")(u, workers=workers)[:, 0]

    def rosenblatt(self, u: Floats, workers: int | None = None) -> Floats:
        return self.program("rosenblatt")(u, workers=workers)

    def inverse_rosenblatt(self, w: Floats, workers: int | None = None) -> Floats:
        return self.program("inverse_rosenblatt")(w, workers=workers)

    def sample(self, n: int, rng: Seed, workers: int | None = None) -> Floats:
        w = uniforms(n, self.dim, rng)
        return self.program("inverse_rosenblatt")(w, out=w, workers=workers)

    def cells(self, cuts: Sequence[Floats], tol: float | None) -> Integral:
        return cells(self.stages, cuts, tol)

    def boxes(self, boxes: Floats, tol: float | None) -> Integral:
        """Corners at the origin have a shorter way, but a rotated pair leaves a tiny one without digits there."""
        default, (low, high) = {2: 1e-9, 3: 1e-9, 4: 1e-6}.get(self.dim, 1e-4), np.split(boxes, 2, axis=1)
        if self.dim > _MOST_FOR_CORNERS or not is_zero(low).all() or self._corners is None:
            return integrate(self.program("box"), boxes, self.dim - 1, tol, default)
        value, deviations = integrate(self._corners, high, self.dim - 2, tol, default)
        deviations = deviations + 1e-11 * value + 1e-15  # the rounding of a pair's distribution function
        if len(rows := np.flatnonzero(value < 1e-9 if tol is None else deviations[0] > tol)):
            value[rows], deviations[:, rows] = integrate(self.program("box"), boxes[rows], self.dim - 1, tol, default)
        return Integral(value, deviations)

    def log_boxes(self, boxes: Floats, rough: bool = False) -> Floats:
        ends = tail(boxes)
        logs, left, depths = np.empty(len(boxes)), np.ones(len(boxes), bool), ends.min(1, where=ends > 0, initial=1)
        for depth, tolerance in _TABLE_TOLERANCES.items() if self.dim in _LOOKING_AHEAD else ():
            if (rows := left & (depths >= depth)).any():
                if tolerance not in self._patterns:
                    self._patterns[tolerance] = PatternIntegrator(self.stages, tolerance)
                logs[rows], left[rows] = self._patterns[tolerance](boxes[rows]), False
        if left.any():
            mean = rough_log_mean if rough and self.dim < _LOOKING_AHEAD.start else log_mean
            logs[left] = mean(self.program("box"), boxes[left], self.dim - 1, _POINTS_PER_BOX)
        return logs

    def log_mixed(self, boxes: Floats, wide: Booleans) -> Floats:
        program = box_program(self.stages, wide.tolist()) if wide.any() else self.program("point")
        axes = [stage.variable for stage in self.stages[:-1] if wide[stage.variable]]
        return log_integral(program, boxes, *self._linear.proposal(boxes, wide, axes)) if axes else program(boxes)[:, 0]

    def smooth_log_mixed(self, wide: Booleans) -> Callable[[Floats], Floats]:
        """The points come as early as they can. An interval that comes last needs no integration."""
        stages = stages_in_order(chained(self.stages), (~wide).tolist())
        program, axes = box_program(stages, wide.tolist()), sum(bool(wide[stage.variable]) for stage in stages[:-1])
        return lambda boxes: smooth_log_mean(program, boxes, axes) if axes else program(boxes)[:, 0]

    @cached_property
    def _corners(self) -> Program | None:
        return corner_program(self.stages)

    @cached_property
    def _linear(self) -> LinearModel:
        return LinearModel.of(self.program("inverse_rosenblatt"), self.dim)
