"""Samples of a vine given some of its variables.

The variables are passed in an order that puts the given ones early. One that is free or confined to an
interval is drawn from a uniform, and each given one multiplies a weight by its conditional density or probability. If
the weight is constant, the rows are exact. Otherwise the uniforms that it depends on are drawn in proportion to it.

Where that takes sequential Monte Carlo, those uniforms are usually the best coordinates. But they can hide a second
mode that only a later variable calls for, so the variables' own values are tried too.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
from scipy import special

from .._core.copula import uniforms
from .._numerics.arrays import Floats
from .._numerics.compiler.programs import Program
from .._numerics.folded import fold, from_normal_score
from ..joint._conditions import Condition, Draws, by_kind, one_by_one
from ..joint._tempering import tempered_sample
from ..pair._base import WiredPair
from ._sweep import INTERVAL, Stage, Sweep, stages_in_order

_BATCH = 2**15
_LEAST_ACCEPTANCE = 0.01
_CANDIDATES = 512  # for each row that has a condition of its own
_FEWEST_EFFECTIVE = 50  # of those; picking one then biases a probability by about a hundredth of itself


class _Recording:
    """One pass through the vine. Its inputs are the folded uniforms of the `drawn` variables.

    A variable that is `placed` lies at that relative position of its interval, and adds its density to the weight.
    With a condition for each row, all of one kind, the lower and then the upper ends come first among the inputs.
    """

    def __init__(
        self, stages: Sequence[Stage], condition: Condition, drawn: Sequence[int], placed: Collection[int] = ()
    ) -> None:
        self._sweep = sweep = Sweep()
        tape, self._dim = sweep.tape, len(stages)
        self.bounded = True
        """Whether the varying weight is a product of probabilities."""
        by_row = condition.low.ndim == 2
        limits = [tape.inputs(self._dim) if by_row else list(map(tape.constant, end)) for end in condition]
        inputs, middle = dict(zip(drawn, tape.inputs(len(drawn)), strict=True)), tape.constant(0.5)
        points, free = (np.atleast_2d(kind)[0] for kind in (condition.is_point, condition.is_free))
        weights, random = [tape.constant(0.0)] * 2, set[int]()
        for stage in stages:
            variable, _, chain = stage
            random.update([] if points[variable] else [variable])
            for wired in chain:
                random.update([] if random.isdisjoint(wired.inputs) else wired.outputs)
            varies = variable in placed or any(wired.inputs[0] in random for wired in chain)
            ends, w = [end[variable] for end in limits], inputs.get(variable, middle)
            if not (points[variable] or free[variable]):
                ends = ends if variable in placed else [sweep.condition(stage, end) for end in ends]
                weights[varies] = tape.call(INTERVAL, [*ends, middle, weights[varies]])[1]
                w = tape.call(INTERVAL, [*ends, w, middle])[0]
            if points[variable] or variable in placed:
                _, weights[varies] = sweep.observe(stage, ends[0] if points[variable] else w, weights[varies])
                self.bounded = self.bounded and not varies
            else:
                sweep.draw(stage, w)
        self.constant, self.log_weight = tape.program(weights[:1]), tape.program(weights[1:])

    def values(self) -> Program:
        """The program that gives the variables themselves."""
        return self._sweep.tape.program([self._sweep.nodes[variable] for variable in range(self._dim)])

    @property
    def log_constant(self) -> float:
        """The part of the weight that is the same in all rows, and that `log_weight` leaves out."""
        return float(self.constant(np.full((1, len(self.constant.input_slots)), 0.5))[0, 0])


def vine_draws(
    wiring: Sequence[WiredPair], condition: Condition, n: int, rng: np.random.Generator, workers: int | None
) -> Draws:
    """n rows of the vine with this wiring, under one condition or under one for each."""
    if condition.low.ndim == 2:
        return by_kind(condition, lambda rows: _row_draws(wiring, rows, rng, workers))
    dim = len(condition.low)
    stages = stages_in_order(wiring, condition.urgency)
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


def _row_draws(
    wiring: Sequence[WiredPair], condition: Condition, rng: np.random.Generator, workers: int | None
) -> Draws:
    """A row for each of some conditions of one kind.

    Where the weight varies, a row picks one of many candidates in proportion to it. A row whose candidates miss its
    distribution is drawn as under a single condition.
    """
    (n, dim), first = condition.low.shape, condition.take(0)
    recording = _Recording(stages_in_order(wiring, first.urgency), condition, range(dim))
    inputs = np.hstack([*condition, fold(uniforms(n, dim, rng))])
    logs, missed = recording.constant(inputs, workers=workers)[:, 0], np.zeros(n, bool)
    latent = 2 * dim + np.flatnonzero(recording.log_weight.input_slots[2 * dim :] >= 0)
    for start in range(0, n if len(latent) else 0, _BATCH // _CANDIDATES):
        rows = slice(start, start + _BATCH // _CANDIDATES)
        candidates = inputs[rows].repeat(_CANDIDATES, axis=0)
        candidates[:, latent] = fold(uniforms(len(candidates), len(latent), rng))
        weights = recording.log_weight(candidates, workers=workers).reshape(-1, _CANDIDATES)
        picked = (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)
        inputs[rows] = candidates[picked + _CANDIDATES * np.arange(len(picked))]
        logs[rows] += special.logsumexp(weights, axis=1) - np.log(_CANDIDATES)
        missed[rows] = (special.softmax(weights, axis=1) ** 2).sum(axis=1) > 1 / _FEWEST_EFFECTIVE
    values, effective = recording.values()(inputs, workers=workers), float(n - missed.sum())
    if missed.any():
        again = one_by_one(condition.take(missed), lambda one, count: vine_draws(wiring, one, count, rng, workers))
        values[missed], logs[missed], effective = again.values, again.log_probability, effective + again.effective_size
    return Draws(values, logs, effective, not len(latent))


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
