"""A stationary vine as a lattice filter, which takes each distinct edge once for each row.

A row's *forward residuals* are its variables' conditional probabilities given the earlier rows so far, and given each
other along the *entry order*. The *backward residuals* are the same for the earliest of those rows, given the later
ones and along the *exit order*. Each side is independent and uniform within itself. So the edges of the next lag form a
D-vine through both sides, in which only the edges that cross from one side to the other depend. That vine's own
conditional probabilities are the residuals for the lag after it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.observations import Observations
from .._core.recordings import positions
from .._numerics.arrays import Floats, Integers
from .._numerics.compiler.programs import Program
from .._numerics.folded import width
from ..pair._base import WiredPair
from ..vine._engine import IntervalSweep
from ..vine._structure import Structure
from ..vine._sweep import Stage, Sweep, stages_in_order


class Links(NamedTuple):
    """The two orders of an instant's variables. Each must be one in which the cross-section can be sampled."""

    exit: tuple[int, ...]
    entry: tuple[int, ...]

    @property
    def structure(self) -> Structure:
        """That of a lag. The variables of the earlier instant have their own numbers, and the later ones follow."""
        return Structure.dvine([*self.exit[::-1], *(len(self.exit) + v for v in self.entry)])


def _in_order(wiring: Sequence[WiredPair], order: Sequence[int]) -> list[Stage]:
    return stages_in_order(wiring, (-np.argsort(order)).tolist())


@dataclass(frozen=True)
class Section:
    """The edges of one lag, or those of the cross-section."""

    stages: Sequence[Stage]
    """Those of the later instant come last, in the entry order."""
    results: Sequence[int]
    """The nodes of the backward residuals and then of the forward ones, each by variable."""

    @classmethod
    def of(cls, wiring: Sequence[WiredPair], links: Links, lag: int) -> Section:
        dim = len(links.exit)
        later = [dim + v for v in links.entry] if lag else []
        forward = _in_order(wiring, [*links.exit, *later] if lag else links.entry)
        backward = _in_order(wiring, [*later, *links.exit])
        tops = ({stage.variable % dim: stage.top for stage in side[-dim:]} for side in (backward, forward))
        return cls(forward, [side[v] for side in tops for v in range(dim)])

    def __call__(self, data: Observations, workers: int | None) -> tuple[Floats, Floats]:
        """The log-density of each row, and the ends of its results. Points have one end, and intervals two."""
        if not data.has_intervals:
            results = self._points(data.low, workers=workers)
            return results[:, 0], results[None, :, 1:]
        logs, (low, high, _) = self._intervals.conditionals(data, workers)
        return logs, np.array([low, np.where(width(low, high) > 0, high, low)])

    @cached_property
    def _intervals(self) -> IntervalSweep:
        return IntervalSweep(self.stages, self.results)

    @cached_property
    def _points(self) -> Program:
        sweep = Sweep()
        columns, total = sweep.tape.inputs(len(self.stages)), sweep.tape.constant(0.0)
        for stage in self.stages:
            _, total = sweep.observe(stage, columns[stage.variable], total)
        return sweep.tape.program([total, *(sweep.nodes[node] for node in self.results)])


class VineLattice:
    """Takes recordings through the sections, one lag after the other."""

    def __init__(self, data: Observations, lengths: Integers, cross_section: Section, workers: int | None) -> None:
        self._data, self._places, self._workers = data, positions(lengths), workers
        logs, ends = cross_section(data, workers)
        self.logs = [logs]
        """What each lag has added to the log-density of each row."""
        self._ends = ends

    @property
    def forward(self) -> Floats:
        """The ends of the forward residuals, with shape (ends, rows, dim)."""
        return self._ends[..., self._data.dim :]

    @property
    def next_rows(self) -> Integers:
        """Those that have enough past for the next lag."""
        return np.flatnonzero(self._places >= len(self.logs))

    def next_inputs(self) -> Observations:
        """For each of the `next_rows`, the backward residuals of the row before it, and its own forward ones."""
        rows, data = self.next_rows, self._data
        ends = list(np.concatenate([self._ends[:, rows - 1, : data.dim], self.forward[:, rows]], axis=2))
        return Observations(ends[0], ends[-1], None if data.weights is None else data.weights[rows])

    def advance(self, section: Section) -> None:
        rows, logs = self.next_rows, np.zeros(self._data.rows)
        logs[rows], self._ends[:, rows] = section(self.next_inputs(), self._workers)
        self.logs.append(logs)
