"""A vine's density, transforms and integrals, as programs that are recorded at their first use."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._core.copula import uniforms
from .._numerics.arrays import Booleans, Floats, Seed
from .._numerics.compiler.programs import Program
from .._numerics.folded import is_zero, tail
from ..joint._engine import Engine
from ..joint.integration._adaptive import LinearModel, log_integral
from ..joint.integration._boxes import integrate, log_mean, rough_log_mean
from ..joint.integration._estimate import Integral
from ._cells import cells
from ._corners import corner_program
from ._intervals import IntervalSweep
from ._patterns import PatternIntegrator
from ._sweep import Stage, box_program, row_program

_POINTS_PER_BOX = 256
_LOOKING_AHEAD = range(13, 129)  # fewer variables do as well on plain points, and more make the plans too costly
_MOST_FOR_CORNERS = 4
_TABLE_TOLERANCES = {0.02: 0.01, 1e-4: 0.001}
"""For boxes whose ends keep this far from 0 and 1. Pairs are sharper in their tails, which take finer tables."""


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

    @cached_property
    def _corners(self) -> Program | None:
        return corner_program(self.stages)

    @cached_property
    def _linear(self) -> LinearModel:
        return LinearModel.of(self.program("inverse_rosenblatt"), self.dim)
