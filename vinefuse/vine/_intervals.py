"""The recursion through a vine for rows that mix points and intervals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.observations import Observations
from .._numerics.arrays import Floats, Seed
from .._numerics.compiler.programs import Program
from .._numerics.spans import spans_between
from .._numerics.threads import checkpoint, each
from ..pair._intervals import FIRST, SECOND, TOLERANCE, IntervalEdge, drawn_within, random_positions
from ._sweep import Stage, chained, row_program

_ROWS_PER_TASK = 1024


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

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages
        self._plans: dict[bool, tuple[list[_Step], list[int]]] = {}

    def logpdf(self, data: Observations, workers: int | None = 1, tol: float = TOLERANCE) -> Floats:
        """The log of each row's probability over the widths of its intervals."""
        if not data.has_intervals:
            return self._points(data.low, workers=workers)[:, 0]
        plan = self._plan(transform=False)
        parts = each(lambda rows: self._pass(*plan, data.take(rows), tol)[0], _tasks(data), workers)
        return np.concatenate(parts)

    def rosenblatt(self, data: Observations, rng: Seed, workers: int | None = 1) -> Floats:
        """For each variable, a uniform draw inside its interval of conditional probability given those before it."""
        plan, result = self._plan(transform=True), random_positions(data.low.shape, rng)

        def task(rows: slice) -> None:
            for j, spans in enumerate(self._pass(*plan, data.take(rows), TOLERANCE)[1]):
                result[rows, j] = drawn_within(spans, result[rows, j])

        each(task, _tasks(data), workers)
        return result

    @cached_property
    def _points(self) -> Program:
        return row_program(self.stages, "logpdf", folded=True)

    def _plan(self, transform: bool) -> tuple[list[_Step], list[int]]:
        """The steps and, for the transform, each variable's last column."""
        if transform in self._plans:
            return self._plans[transform]
        by_variable = sorted(self.stages, key=lambda stage: stage.variable)
        results = [stage.top for stage in by_variable] if transform else []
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
