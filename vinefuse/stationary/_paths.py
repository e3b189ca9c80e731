"""Paths of a stationary vine, row by row. The state between two rows is the backward residuals of each lag.

Kernels work on many lanes at once, so a single path would leave most of them idle. It is therefore cut into segments,
which run side by side from a guessed state. Each is then run again from the end of the one before, with the same
uniforms, until it joins its earlier course. A chain that forgets its start joins soon. One that does not is run again
as often as there are segments, which costs about what a plain loop would. Either way the path is that of the loop.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

import numpy as np
from scipy import special

from .._core.copula import uniforms
from .._core.observations import Observations
from .._numerics.arrays import Floats
from .._numerics.compiler.lanes import WIDTH
from .._numerics.compiler.programs import Program
from .._numerics.folded import fold, width
from ..vine._sweep import Stage, Sweep
from ._lattice import Section

_LANES = 2 * WIDTH  # enough to hide the cost of a call
_SHORTEST_SEGMENT = 256  # rows, within which most chains forget their start
_BETWEEN_LOOKS = 32  # rows
_JOINED = 1e-11  # of a folded probability, which is about what the inverse of an h-function is good to
_PARTICLES = 2000  # for a past with intervals; they give its hidden values to a few percent of their spread
_FILTERED_ROWS = 100  # of such a past, besides the order; earlier ones tell little that these do not


class _Step:
    """The sections wired into one vine, on a row and on the state before it."""

    def __init__(self, sections: Sequence[Section], order: int) -> None:
        """With fewer sections than the order asks for, it is a step at the start of a recording."""
        self.dim = dim = len(sections[0].stages)
        stages, fresh = {stage.variable: stage for stage in sections[0].stages}, count(-1, -1)
        self._inputs = [next(fresh) for _ in range((len(sections) - 1) * dim)]
        self.next_state = list(sections[0].results[:dim])
        for lag, section in enumerate(sections[1:]):
            nodes = dict(enumerate([*self._inputs[lag * dim :][:dim], *(stages[v].top for v in range(dim))]))
            for variable, _, chain in section.stages[dim:]:
                for wired in chain:
                    nodes.update((node, next(fresh)) for node in wired.outputs)
                    (a, b), (c, d) = wired.inputs, wired.outputs
                    moved = wired._replace(inputs=(nodes[a], nodes[b]), outputs=(nodes[c], nodes[d]))
                    stages[variable - dim] = Stage(variable - dim, (), [*stages[variable - dim].chain, moved])
            self.next_state += [nodes[node] for node in section.results[:dim]]
        self.stages, self.next_state = list(stages.values()), self.next_state[: order * dim]

    def program(self, wide: Sequence[bool] | None = None) -> Program:
        """From the state and a uniform for each variable to the next state, and then the row.

        With `wide`, the two ends of a known row follow among the inputs, and its log-weight takes the row's place.
        """
        sweep = Sweep()
        tape = sweep.tape
        sweep.nodes.update(zip(self._inputs, tape.inputs(len(self._inputs)), strict=True))
        w, weight = tape.inputs(self.dim), tape.constant(0.0)
        low, high = (tape.inputs(0 if wide is None else self.dim) for _ in range(2))
        for stage in self.stages:
            v = stage.variable
            if wide is None:
                sweep.draw(stage, w[v])
            elif wide[v]:
                weight = sweep.confine(stage, low[v], high[v], w[v], weight)
            else:
                _, weight = sweep.observe(stage, low[v], weight)
        last = [sweep.nodes[v] for v in range(self.dim)] if wide is None else [weight]
        return tape.program([*(sweep.nodes[node] for node in self.next_state), *last])


class Sampler:
    """All probabilities are folded."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self.sections, self.order, self.dim = sections, len(sections) - 1, len(sections[0].stages)
        self._programs: dict[tuple[int, tuple[bool, ...] | None], Program] = {}

    def _program(self, state: Floats, wide: tuple[bool, ...] | None = None) -> Program:
        lags = state.shape[-1] // self.dim
        if (lags, wide) not in self._programs:
            self._programs[lags, wide] = _Step(self.sections[: lags + 1], self.order).program(wide)
        return self._programs[lags, wide]

    def paths(
        self, n: int, paths: int, past: Observations | None, rng: np.random.Generator, workers: int | None
    ) -> Floats:
        """Shape (paths, n, dim)."""
        w = fold(uniforms(n * paths, self.dim, rng)).reshape(n, paths, self.dim)
        state = np.empty((paths, 0)) if past is None else self._state_after(past, paths, rng)
        u, opening = np.empty(w.shape), self.order - state.shape[1] // self.dim
        u[:opening], state = self._run(w[:opening], state, workers)
        u[opening:] = self._in_segments(w[opening:], state, workers)
        return np.ascontiguousarray(u.swapaxes(0, 1))

    def _run(self, w: Floats, state: Floats, workers: int | None) -> tuple[Floats, Floats]:
        """The plain loop. Time is the first axis, and the lanes lie along all others but the last."""
        u, lanes = np.empty(w.shape), w.shape[1:-1]
        for t, row in enumerate(w):
            inputs = np.concatenate([state, row], axis=-1)
            results = self._program(state)(inputs.reshape(-1, inputs.shape[-1]), workers=workers).reshape(*lanes, -1)
            state, u[t] = results[..., : -self.dim], results[..., -self.dim :]
        return u, state

    def _in_segments(self, w: Floats, state: Floats, workers: int | None) -> Floats:
        n, paths, dim = w.shape
        if not self.order:
            return self._run(w[None], np.empty((n, paths, 0)), workers)[0][0] if w.size else w
        segments = min(_LANES // paths, n // _SHORTEST_SEGMENT)
        if segments < 2:
            return self._run(w, state, workers)[0]
        length, step = -(-n // segments), max(_BETWEEN_LOOKS, self.order)
        w = np.resize(w, (segments, length, paths, dim)).swapaxes(0, 1)
        u, starts, stale = np.full(w.shape, np.nan), np.array([state] * (segments + 1)), np.arange(segments)
        while len(stale):
            state = starts[stale]
            for t in range(0, length, step):
                rows, state = self._run(w[t : t + step, stale], state, workers)
                close = np.abs(rows - u[t : t + step, stale]) <= _JOINED * np.abs(rows)
                apart = ~close[-self.order :].all(axis=(0, 2, 3)) | (len(rows) < self.order)
                u[t : t + step, stale], stale, state = rows, stale[apart], state[apart]
                if not len(stale):
                    break
            starts[stale + 1] = state
            stale = stale[stale + 1 < segments] + 1
        return u.swapaxes(0, 1).reshape(-1, paths, dim)[:n]

    def _state_after(self, past: Observations, paths: int, rng: np.random.Generator) -> Floats:
        """A state for each path. Where the last rows hold intervals, a particle filter draws their hidden values."""
        wide = width(past.low, past.high) > 0
        start = max(past.rows - self.order, 0)
        particles = max(paths, _PARTICLES) if wide[start:].any() else 1
        while start > max(past.rows - self.order - _FILTERED_ROWS, 0) and wide[start : start + self.order].any():
            start -= 1
        state = np.empty((particles, 0))
        for t in range(start, past.rows):
            inputs = np.hstack([state, fold(uniforms(particles, self.dim, rng))])
            results = self._program(state, tuple(wide[t]))(inputs, np.append(past.low[t], past.high[t])[None])
            state = results[rng.choice(particles, particles, p=special.softmax(results[:, -1])), :-1]
        return state[np.arange(paths) % particles]
