"""The distribution of one variable of a vine, given all the others.

If the variable can come last in an order, a chain of h-functions gives it. Otherwise the density is integrated along
the variable's normal score, through those pairs only that depend on it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.containers import Names, named_parts
from .._core.messages import warn
from .._core.settings import numbers
from .._core.tables import Data, Table, read_rows, read_table
from .._numerics.arrays import Floats, Integers
from .._numerics.chebyshev_panels import Panels
from .._numerics.compiler.programs import Tape
from .._numerics.folded import TINY, fold, from_normal_score, is_upper, tail, to_normal_score, unfold
from .._numerics.threads import each
from ..pair._wiring import WiredPair
from ._ordering import stages_in_order
from ._sweep import Sweep

_ROWS_PER_TASK = 256
_ACCEPTED_ERROR = 1e-4


def read_predictors(u: Data, variable: int, dim: int, names: Names) -> Floats:
    """Rows with 1/2 for the variable itself, whose column may hold anything or be left out."""
    _, found, _ = table = read_table(u, "u")
    found = found or named_parts(u)[0] if table.values.ndim == 1 else found
    left_out = names[variable] not in found if names and found else table.values.shape[-1:] == (dim - 1,)
    if left_out:
        others = names and names[:variable] + names[variable + 1 :]
        values = np.insert(read_rows(u, "u", dim - 1, others).values, variable, 0.5, axis=1)
    else:
        values = np.where(np.arange(dim) == variable, 0.5, read_rows(u, "u", dim, names).values)
    return Table(values, names, "u").on_copula_scale().values


def read_levels(q: Any, rows: int) -> Floats:
    """One level, a list of them, or a list for each row."""
    levels = numbers(q, "q")
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must lie strictly between 0 and 1, but holds {levels[~((levels > 0) & (levels < 1))][0]}")
    if levels.ndim > 2 or (levels.ndim == 2 and len(levels) != rows):
        raise ValueError(f"q must be a number, a list, or an array of shape ({rows}, k), not of shape {levels.shape}")
    return np.broadcast_to(levels, (rows, *levels.shape[-1:]))


class Regression:
    """Rows hold plain probabilities."""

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
        context = self._context(fold(u), workers=self.workers)
        if self.stage is None:

            def share(panels: Panels, cuts: Floats, _: slice) -> Floats:
                below, above = np.bincount(panels.sides(cuts), panels.masses, 2 * len(cuts)).reshape(-1, 2).T
                return below / (below + above)

            result = self._integrate(context, to_normal_score(context[:, -1]), np.ones(len(u)), share, ())
        else:
            sweep = self._start()
            x = sweep.condition(self.stage, sweep.nodes[self.variable])
            result = unfold(sweep.tape.program([x])(context, workers=self.workers)[:, 0])
        ends = u[:, self.variable]
        return np.where((ends == 0) | (ends == 1), ends, _inside(result))

    def quantiles(self, u: Floats, levels: Floats) -> Floats:
        """`levels` has a row for each row of u."""
        context, levels = self._context(fold(u), workers=self.workers), fold(levels)
        if self.stage is None:

            def solve(panels: Panels, _: Floats, part: slice) -> Floats:
                mirrored, scores = panels.mirrored(), np.empty(levels[part].shape)
                for k, level in enumerate(levels[part].T):
                    upper = -mirrored.lower_quantiles(tail(level)[::-1])[::-1]
                    scores[:, k] = np.where(is_upper(level), upper, panels.lower_quantiles(tail(level)))
                return scores

            least = tail(levels).min(axis=1, initial=0.5)
            folded = from_normal_score(
                self._integrate(context, np.full(len(u), np.inf), least, solve, levels.shape[1:])
            )
        else:
            sweep = self._start()
            x = sweep.draw(self.stage, sweep.nodes[self.variable])
            rows = np.column_stack([context[:, :-1].repeat(levels.shape[1], axis=0), levels.ravel()])
            folded = sweep.tape.program([x])(rows, workers=self.workers).reshape(levels.shape)
        return _inside(unfold(folded))

    def _integrate(
        self,
        context: Floats,
        cuts: Floats,
        least: Floats,
        read: Callable[[Panels, Floats, slice], Floats],
        shape: tuple[int, ...],
    ) -> Floats:
        """Fit each row's density with panels, and `read` a result of this shape from them."""
        sweep = self._start()
        total = sweep.tape.constant(0.0)
        for wired in self.wiring:
            total = wired.observe(sweep.tape, sweep.nodes, total)
        program, result, errors = sweep.tape.program([total]), np.empty((len(cuts), *shape)), np.zeros(len(cuts))

        def task(start: int) -> None:
            def log_density(owners: Integers, z: Floats) -> Floats:
                rows = context[start + owners].repeat(z.shape[1], axis=0)
                rows[:, -1] = from_normal_score(z).ravel()
                return program(rows).reshape(z.shape) - z * z / 2

            part = slice(start, start + _ROWS_PER_TASK)
            panels = Panels.fitted(log_density, cuts[part], least[part])
            result[part] = read(panels, cuts[part], part)
            errors[part] = np.bincount(panels.owners, panels.errors) / np.bincount(panels.owners, panels.masses)

        each(task, range(0, len(cuts), _ROWS_PER_TASK), self.workers)
        if errors.max(initial=0) > _ACCEPTED_ERROR:
            warn(f"the conditional distribution in row {errors.argmax()} is rough, and good to {errors.max():.0e} only")
        return result


def _inside(p: Floats) -> Floats:
    return np.clip(p, TINY, 1 - 2.0**-53)
