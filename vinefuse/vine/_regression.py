"""The distribution of one variable of a vine given all the others.

A chain of h-functions gives it if the variable can come last in an order. Otherwise the density is integrated along the
variable's normal score, through those pairs only that depend on it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._numerics.arrays import Floats, Integers
from .._numerics.compiler.programs import Program, Tape
from ..joint._regression import Laws, LogDensity, row_by_row
from ..pair._base import WiredPair
from ._sweep import Sweep, stages_in_order


class Regression:
    """All probabilities are folded."""

    def __init__(self, wiring: Sequence[WiredPair], dim: int, variable: int, workers: int | None) -> None:
        self.variable, self.workers = variable, workers
        last = stages_in_order(wiring, [v != variable for v in range(dim)])[-1]
        self.stage = last if last.variable == variable else None
        """The variable's stage, if it can come last."""
        moving, self.wiring = {variable}, list[WiredPair]()
        tape = Tape()
        nodes, total = dict(enumerate(tape.inputs(dim))), tape.constant(0.0)
        for wired in wiring:
            if moving.isdisjoint(wired.inputs):
                wired.observe(tape, nodes, total)
            else:
                moving.update(wired.outputs)
                self.wiring.append(wired)
        self.fixed = sorted({node for wired in self.wiring for node in wired.inputs} - moving)
        """The nodes that these pairs take from the rest of the vine, which are computed once for each row."""
        self._context = tape.program([nodes[node] for node in (*self.fixed, variable)])

    def _start(self) -> Sweep:
        """A sweep whose inputs are the fixed nodes, and then the variable."""
        sweep = Sweep()
        sweep.nodes.update(zip((*self.fixed, self.variable), sweep.tape.inputs(len(self.fixed) + 1), strict=True))
        return sweep

    def cdf(self, u: Floats) -> Floats:
        context = self._context(u, workers=self.workers)
        if self.stage is not None:
            sweep = self._start()
            x = sweep.condition(self.stage, sweep.nodes[self.variable])
            return sweep.tape.program([x])(context, workers=self.workers)[:, 0]

        def task(rows: slice) -> tuple[Floats, Floats]:
            laws = Laws.for_cdf(self._log_density(context[rows]), context[rows, -1])
            return laws.cdf(context[rows, -1]), laws.errors

        return row_by_row(task, (len(u),), self.workers)

    def quantiles(self, u: Floats, levels: Floats) -> Floats:
        """`levels` has a row for each row of u."""
        context = self._context(u, workers=self.workers)
        if self.stage is not None:
            sweep = self._start()
            x = sweep.draw(self.stage, sweep.nodes[self.variable])
            inputs = np.column_stack([context[:, :-1].repeat(levels.shape[1], axis=0), levels.ravel()])
            return sweep.tape.program([x])(inputs, workers=self.workers).reshape(levels.shape)

        def task(rows: slice) -> tuple[Floats, Floats]:
            laws = Laws.for_quantiles(self._log_density(context[rows]), levels[rows])
            return laws.quantiles(levels[rows]), laws.errors

        return row_by_row(task, levels.shape, self.workers)

    def _log_density(self, context: Floats) -> LogDensity:
        def log_density(rows: Integers, u: Floats) -> Floats:
            inputs = context[rows]
            inputs[:, -1] = u
            return self._moving_part(inputs)[:, 0]

        return log_density

    @cached_property
    def _moving_part(self) -> Program:
        sweep = self._start()
        total = sweep.tape.constant(0.0)
        for wired in self.wiring:
            total = wired.observe(sweep.tape, sweep.nodes, total)
        return sweep.tape.program([total])
