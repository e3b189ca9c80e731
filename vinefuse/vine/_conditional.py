"""A vine given some of its variables: samples of the others, and the distribution of one given all the rest.

For a sample, the variables are passed in an order that puts the given ones early. One that is free or confined to an
interval is drawn from a uniform, and each given one multiplies a weight by its conditional density or probability. If
the weight is constant, the rows are exact. Otherwise the uniforms that it depends on are drawn in proportion to it.

Where that takes sequential Monte Carlo, those uniforms are usually the best coordinates. But they can hide a second
mode that only a later variable calls for, so the variables' own values are tried too.

For a regression, a chain of h-functions gives the distribution if the variable can come last in an order. Otherwise
the density is integrated along the variable's normal score, through those pairs only that depend on it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._core.containers import Names, named_parts
from .._core.copula import uniforms
from .._core.messages import warn
from .._core.settings import numbers
from .._core.tables import Data, Table, read_rows, read_table
from .._numerics.arrays import Floats, Integers
from .._numerics.chebyshev_panels import Panels
from .._numerics.compiler.programs import Program, Tape
from .._numerics.folded import TINY, fold, from_normal_score, is_upper, tail, to_normal_score, unfold
from .._numerics.threads import each
from ..joint._conditions import Condition, Draws
from ..joint._tempering import tempered_sample
from ..pair._base import WiredPair
from ._sweep import INTERVAL, Stage, Sweep, stages_in_order

_BATCH = 2**15
_LEAST_ACCEPTANCE = 0.01

_ROWS_PER_TASK = 256
_ACCEPTED_ERROR = 1e-4


class _Recording:
    """One pass through the vine. Its inputs are the folded uniforms of the `drawn` variables.

    A variable that is `placed` lies at that relative position of its interval, and adds its density to the weight.
    """

    def __init__(
        self, stages: Sequence[Stage], condition: Condition, drawn: Sequence[int], placed: Collection[int] = ()
    ) -> None:
        self._sweep = sweep = Sweep()
        tape, self._dim = sweep.tape, len(stages)
        self.bounded = True
        """Whether the varying weight is a product of probabilities."""
        inputs, middle = dict(zip(drawn, tape.inputs(len(drawn)), strict=True)), tape.constant(0.5)
        points, free = condition.is_point, condition.is_free
        weights, random = [tape.constant(0.0)] * 2, set[int]()
        for stage in stages:
            variable, _, chain = stage
            random.update([] if points[variable] else [variable])
            for wired in chain:
                random.update([] if random.isdisjoint(wired.inputs) else wired.outputs)
            varies = variable in placed or any(wired.inputs[0] in random for wired in chain)
            ends, w = [tape.constant(end[variable]) for end in condition], inputs.get(variable, middle)
            if not (points[variable] or free[variable]):
                ends = ends if variable in placed else [sweep.condition(stage, end) for end in ends]
                weights[varies] = tape.call(INTERVAL, [*ends, middle, weights[varies]])[1]
                w = tape.call(INTERVAL, [*ends, w, middle])[0]
            if points[variable] or variable in placed:
                _, weights[varies] = sweep.observe(stage, ends[0] if points[variable] else w, weights[varies])
                self.bounded = self.bounded and not varies
            else:
                sweep.draw(stage, w)
        self._constant, self.log_weight = tape.program(weights[:1]), tape.program(weights[1:])

    def values(self) -> Program:
        """The program that gives the variables themselves."""
        return self._sweep.tape.program([self._sweep.nodes[variable] for variable in range(self._dim)])

    @property
    def log_constant(self) -> float:
        """The part of the weight that is the same in all rows, and that `log_weight` leaves out."""
        return float(self._constant(np.full((1, len(self._constant.input_slots)), 0.5))[0, 0])


def vine_draws(
    wiring: Sequence[WiredPair], condition: Condition, n: int, rng: np.random.Generator, workers: int | None
) -> Draws:
    """n rows of the vine with this wiring, under the condition."""
    dim = len(condition.low)
    stages = stages_in_order(wiring, (1 + condition.is_point - condition.is_free).tolist())
    all_variables = _Recording(stages, condition, range(dim))
    w, log_probability, effective, exact = fold(uniforms(n, dim, rng)), all_variables.log_constant, float(n), True
    if latent := np.flatnonzero(all_variables.log_weight.input_slots >= 0).tolist():
        drawn = _Recording(stages, condition, latent)
        if drawn.bounded and (accepted := _by_rejection(drawn.log_weight, n, rng, workers)):
            w[:, latent], log_probability = accepted[0], log_probability + accepted[1]
        else:
            placed = _Recording(stages, condition, latent, set(latent))
            first, other = (partial(_log_weight, x.log_weight, x.log_constant, workers) for x in (drawn, placed))
            (z, log_probability, effective), switched = tempered_sample(first, other, len(latent), n, rng)
            w[:, latent], exact = from_normal_score(z), False
            all_variables = _Recording(stages, condition, range(dim), set(latent)) if switched else all_variables
    values = all_variables.values()(w, out=w, workers=workers)
    return Draws(values, log_probability, effective, exact)


def _log_weight(program: Program, constant: float, workers: int | None, z: Floats) -> Floats:
    return program(from_normal_score(z), workers=workers)[:, 0] + constant


def _by_rejection(
    log_weight: Program, n: int, rng: np.random.Generator, workers: int | None
) -> tuple[Floats, float] | None:
    """n rows of uniforms, each kept with its weight as the chance, and the log of the mean weight.

    None if too few would be kept. The batch that decides is not used, so that the decision biases nothing.
    """

    def batch(size: int) -> tuple[Floats, Floats]:
        w = fold(uniforms(size, len(log_weight.input_slots), rng))
        return w, np.exp(log_weight(w, workers=workers)[:, 0])

    if batch(_BATCH // 8)[1].mean() < _LEAST_ACCEPTANCE:
        return None
    kept, means = list[Floats](), []
    while not kept or sum(map(len, kept)) < n:
        w, chances = batch(_BATCH)
        kept.append(w[rng.random(_BATCH) < chances])
        means.append(chances.mean())
    return np.concatenate(kept)[:n], float(np.log(np.mean(means)))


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
