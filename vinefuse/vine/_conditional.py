"""Samples of a vine, given values or intervals of some of its variables.

The variables are passed in an order that puts the given ones early. One that is free or confined to an interval is
drawn from a uniform, and each given one multiplies a weight by its conditional density or probability. If the
weight is constant, the rows are exact. Otherwise the uniforms that it depends on are drawn in proportion to it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._core.copula import uniforms
from .._numerics.arrays import Floats
from .._numerics.compiler.programs import Column, Program, Tape
from .._numerics.folded import fold, from_normal_score
from ..joint._conditions import Condition, Draws
from ..joint._tempering import tempered_sample
from ..pair._links import Link
from ._ordering import Step, steps_in_order
from ._sweep import INTERVAL

_BATCH = 2**15
_LEAST_ACCEPTANCE = 0.01


class _Recording:
    """One pass through the vine. Its inputs are the folded uniforms of the `drawn` variables."""

    def __init__(self, steps: Sequence[Step], condition: Condition, drawn: Sequence[int]) -> None:
        self.tape = tape = Tape()
        self.nodes: dict[int, Column] = {}
        self.bounded = True
        """Whether the varying weight is a product of probabilities."""
        inputs, middle = dict(zip(drawn, tape.inputs(len(drawn)), strict=True)), tape.constant(0.5)
        points, free = condition.is_point, condition.is_free
        weights, random = [tape.constant(0.0)] * 2, set[int]()
        for step in steps:
            variable, varies = step.variable, not points[step.variable]
            for link in step.chain:
                if varies := varies or link.inputs[0] in random:
                    random.update(link.outputs)
            varies = any(link.inputs[0] in random for link in step.chain)
            ends = [tape.constant(end[variable]) for end in condition]
            if points[variable]:
                self.nodes[variable], self.bounded = ends[0], self.bounded and not varies
                for link in step.chain:
                    weights[varies] = link.observe(tape, self.nodes, weights[varies])
                continue
            random.add(variable)
            w = inputs.get(variable, middle)
            if not free[variable]:
                for link in step.chain:
                    ends = [link.pair.hfunc(tape, self.nodes[link.inputs[0]], end) for end in ends]
                weights[varies] = tape.call(INTERVAL, [*ends, middle, weights[varies]])[1]
                w = tape.call(INTERVAL, [*ends, w, middle])[0]
            self._draw(step, w)
        self.constant, self.varying = weights

    def _draw(self, step: Step, w: Column) -> None:
        for pair, _, (other, _), (reverse, own) in reversed(step.chain):
            self.nodes[own], w = w, pair.hinv(self.tape, self.nodes[other], w)
            self.nodes[reverse] = pair.transposed.hfunc(self.tape, w, self.nodes[other])
        self.nodes[step.variable] = w

    def program(self, *results: Column) -> Program:
        return self.tape.program(results)


def vine_draws(
    links: Sequence[Link], condition: Condition, n: int, rng: np.random.Generator, workers: int | None
) -> Draws:
    """n rows of the vine with these links, under the condition."""
    dim = len(condition.low)
    steps = steps_in_order(links, (1 + condition.is_point - condition.is_free).tolist())
    whole = _Recording(steps, condition, range(dim))
    log_probability = float(whole.program(whole.constant)(np.full((1, dim), 0.5))[0, 0])
    w, effective, exact = fold(uniforms(n, dim, rng)), float(n), True
    if latent := np.flatnonzero(whole.program(whole.varying).input_slots >= 0).tolist():
        part = _Recording(steps, condition, latent)
        program = part.program(part.varying)

        def log_weight(folded: Floats) -> Floats:
            return program(folded, workers=workers)[:, 0]

        if whole.bounded and (accepted := _by_rejection(log_weight, len(latent), n, rng)):
            w[:, latent], log_mean = accepted
        else:
            z, log_mean, effective = tempered_sample(lambda z: log_weight(from_normal_score(z)), len(latent), n, rng)
            w[:, latent], exact = from_normal_score(z), False
        log_probability += log_mean
    values = whole.program(*(whole.nodes[v] for v in range(dim)))(w, out=w, workers=workers)
    return Draws(values, log_probability, effective, exact)


def _by_rejection(
    log_weight: Callable[[Floats], Floats], dim: int, n: int, rng: np.random.Generator
) -> tuple[Floats, float] | None:
    """n rows of uniforms, each kept with its weight as the chance, and the log of the mean weight.

    None if too few would be kept. The batch that decides is not used, so that the decision biases nothing.
    """
    if np.exp(log_weight(fold(uniforms(_BATCH // 8, dim, rng)))).mean() < _LEAST_ACCEPTANCE:
        return None
    kept, means = list[Floats](), []
    while not kept or sum(map(len, kept)) < n:
        w = fold(uniforms(_BATCH, dim, rng))
        chances = np.exp(log_weight(w))
        kept.append(w[rng.random(_BATCH) < chances])
        means.append(chances.mean())
    return np.concatenate(kept)[:n], float(np.log(np.mean(means)))
