"""A vine's density, transforms and integrals, as programs that are recorded at their first use."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from .._core.copula import uniforms
from .._numerics.arrays import Booleans, Floats, Seed
from .._numerics.compiler.programs import Program
from ..joint._engine import Engine
from ..joint.integration._adaptive import LinearModel, log_integral
from ..joint.integration._boxes import integrate, log_mean
from ..joint.integration._estimate import Integral
from ._cells import cells
from ._sweep import Stage, box_program, row_program

_POINTS_PER_BOX = 256


class VineEngine(Engine):
    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages, self.dim = stages, len(stages)
        self._programs: dict[str, Program] = {}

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
        return integrate(self.program("box"), boxes, self.dim - 1, tol)

    def log_boxes(self, boxes: Floats) -> Floats:
        return log_mean(self.program("box"), boxes, self.dim - 1, _POINTS_PER_BOX)

    def log_mixed(self, boxes: Floats, wide: Booleans) -> Floats:
        program = box_program(self.stages, wide.tolist()) if wide.any() else self.program("point")
        axes = [stage.variable for stage in self.stages[:-1] if wide[stage.variable]]
        return log_integral(program, boxes, *self._linear.proposal(boxes, wide, axes)) if axes else program(boxes)[:, 0]

    @cached_property
    def _linear(self) -> LinearModel:
        return LinearModel.of(self.program("inverse_rosenblatt"), self.dim)
