"""The tree of intervals of a grid, and the walk of points through it.

A node is a choice of interval for each of the first variables, in the vine's order. A point that has been drawn inside
those intervals has a weight for each of the node's children. Blocks of points walk the tree depth first, in compiled
code, so that their columns stay in the cache.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Integers
from .._numerics.compiler.cache import compiled
from .._numerics.compiler.kernels import Kernel, call_kernel
from .._numerics.compiler.programs import Column, Program
from .._numerics.folded import ONE, ZERO
from .._numerics.threads import checkpoint, each
from ..joint.integration._estimate import REPLICATES
from ..pair._kernels import EXP
from ._sweep import INTERVAL, Stage, Sweep, chained
from ._tabulated import ScoreSweep

_BLOCK = 256
_STRANDS = 8
_MOST_SUMS = 2**23
_CALLS_BETWEEN_CHECKS = 2**19
_COPY = Kernel("copy", lambda x: [x], inputs=1)


class _Code(NamedTuple):
    """Programs as one list of calls. They work on groups of columns: the points, each level's state, and slots."""

    starts: Integers
    """The first call of each program, and last the number of calls."""
    calls: Integers
    """A row for each: the kernel's address, its first parameter and its first operand."""
    parameters: Floats
    operands: Integers
    width: int
    """The columns of a group."""


def _link(programs: Sequence[tuple[int, Program]], depth: int) -> _Code:
    """Each program, given with its level, copies its inputs from that group, and its results to the next."""
    width = int(max(max(p.code[0], p.row_shape[0], p.results) for _, p in programs))
    starts, calls, parameters, operands = [0], list[Sequence[int]](), list[float](), list[int]()
    slots = (depth + 1) * width

    def copy(source: int, target: int) -> None:
        calls.append((_COPY.address, 0, len(operands)))
        operands.extend((source, target))

    for level, program in programs:
        _, count, used = program.code[:3]
        own_calls, own_operands, _, results = np.split(
            program.code[3:], np.cumsum([3 * count, used, *program.row_shape])
        )
        for j, slot in enumerate(program.input_slots.tolist()):
            if slot >= 0:
                copy(level * width + j, slots + slot)
        calls += np.add(own_calls.reshape(-1, 3), [0, len(parameters), len(operands)]).tolist()
        parameters += program.parameters.tolist()
        operands += (slots + own_operands).tolist()
        for j, slot in enumerate(results.tolist()):
            copy(slots + slot, (level + 1) * width + j)
        starts.append(len(calls))
    return _Code(np.array(starts), np.array(calls), np.array(parameters), np.array(operands), width)


class Tree:
    """Level k has a node for each cell of the first k variables. Nodes are numbered level by level."""

    def __init__(self, stages: Sequence[Stage], cuts: Sequence[Floats], new_sweep: Callable[[], Sweep] = Sweep) -> None:
        self.stages, self.cuts, self.depth, self._new_sweep = stages, cuts, len(stages), new_sweep
        self.shape = tuple(len(points) + 1 for points in cuts)
        self.nodes = [math.prod(self.shape[:k]) for k in range(self.depth)]
        self.cost = [2 + len(stage.partners) * (size + 1) for stage, size in zip(stages, self.shape, strict=True)]
        sweep = new_sweep()
        root, keys = self._enter(sweep, 0, sweep.tape.constant(0.0), sweep.tape.inputs(self.depth - 1))
        programs = [(0, root)]
        for level in range(self.depth - 1):
            built = [self._branch(level, child, keys) for child in range(self.shape[level])]
            programs += [(level + 1, program) for program, _ in built]
            keys = built[0][1]
        self._code = _link(programs, self.depth)

    def _enter(self, sweep: Sweep, level: int, weight: Column, positions: list[Column]) -> tuple[Program, list[int]]:
        """Finish a program with the state of a point at a node.

        That is the weight of each child and its logarithm, the conditional cuts, the positions for this and later
        levels, and the conditional distributions that are still needed, whose keys in the sweep are returned.
        """
        tape = sweep.tape
        cuts = [sweep.condition(self.stages[level], tape.constant(cut)) for cut in self.cuts[level]]
        ends = pairwise([tape.constant(ZERO), *cuts, tape.constant(ONE)])
        logs = [tape.call(INTERVAL, [low, high, low, weight])[1] for low, high in ends]
        weights = [tape.apply(EXP, column) for column in logs]
        if level == self.depth - 1:
            return tape.program(weights), []
        keys = sorted({wired.inputs[0] for wired in chained(self.stages[level:])} & sweep.nodes.keys())
        known = [sweep.score(sweep.nodes[key]) if isinstance(sweep, ScoreSweep) else sweep.nodes[key] for key in keys]
        return tape.program([*weights, *logs, *cuts, *positions, *known]), keys

    def _branch(self, level: int, child: int, keys: list[int]) -> tuple[Program, list[int]]:
        """The program from the state at a node to the state at one of its children."""
        sweep, size = self._new_sweep(), self.shape[level]
        tape = sweep.tape
        _, logs, cuts, positions = (tape.inputs(count) for count in (size, size, size - 1, self.depth - 1 - level))
        for key, column in zip(keys, tape.inputs(len(keys)), strict=True):
            sweep.nodes[key] = sweep.folded(column) if isinstance(sweep, ScoreSweep) else column
        low, high = [tape.constant(ZERO), *cuts, tape.constant(ONE)][child : child + 2]
        sweep.draw(self.stages[level], tape.call(INTERVAL, [low, high, positions[0], low])[0])
        return self._enter(sweep, level + 1, logs[child], positions[1:])

    def descend(self, points: Floats, rules: Floats, reach: Integers) -> list[Floats]:
        """For each level, the weights summed under each rule, with the shape (rules, REPLICATES, nodes, children).

        `points` and `rules` have a column for each point. The points belong to the replicates in turn, and each node
        takes as many of the first as `reach` says: a multiple of REPLICATES, and no more than its parent takes.
        """
        children = np.multiply(self.nodes, self.shape)
        levels = np.array([self.shape, *(np.cumsum(x) - x for x in (self.shape, self.nodes, children))])
        shape = int(children.sum()), len(rules), REPLICATES
        block = int(np.clip(reach[reach > 0].min() // _STRANDS // REPLICATES, 1, _BLOCK // REPLICATES)) * REPLICATES
        code, starts = self._code, range(0, int(reach[0]), block)
        calls = int(np.diff(code.starts).max())
        strands = min(_STRANDS, max(_MOST_SUMS // math.prod(shape), 2), int(reach.sum()) * calls // 2**15 + 1)
        visits = _CALLS_BETWEEN_CHECKS // (block * calls) + 1

        def strand(first: int) -> Floats:
            sums, state = np.zeros(shape), np.empty((self.depth + 2, code.width, block + 8))
            addresses = state.ctypes.data + code.operands * state.strides[1]
            for start in starts[first::strands]:
                part, path = slice(start, start + block), np.zeros((self.depth, 2), np.int64)
                state[0, : len(points), : points[:, part].shape[1]], level = points[:, part], 0
                arrays = code.starts, code.calls, code.parameters, addresses, levels, reach, rules[:, part].copy()
                while level >= 0:
                    checkpoint()
                    level = _walk(*arrays, state, path, sums, start, level, visits)
            return sums

        parts = np.split(np.sum(each(strand, range(strands), None), axis=0), levels[3, 1:])
        return [x.transpose(1, 2, 0).reshape(*shape[1:], -1, size) for x, size in zip(parts, self.shape, strict=True)]


@compiled
def _walk(
    starts: Integers,
    calls: Integers,
    parameters: Floats,
    addresses: Integers,
    levels: Integers,
    reach: Integers,
    rules: Floats,
    state: Floats,
    path: Integers,
    sums: Floats,
    start: int,
    level: int,
    visits: int,
) -> int:
    """Take a block of points through some more nodes. Returns the level of the next, or -1 at the end.

    `path` holds, for each level, the number of the node within it and which child of its parent that is. `levels` has
    each level's number of children, and then its first branch, node and sum.
    """
    for _ in range(visits):
        node, size = path[level, 0], levels[0, level]
        rows = reach[levels[2, level] + node] - start
        if rows > 0:
            rows = rows if rows < rules.shape[1] else rules.shape[1]
            program = 1 + levels[1, level - 1] + path[level, 1] if level else 0
            for k in range(starts[program], starts[program + 1]):
                call_kernel(calls[k, 0], rows, parameters[calls[k, 1] :], addresses[calls[k, 2] :])
            for child in range(size):
                place = levels[3, level] + node * size + child
                for rule in range(rules.shape[0]):
                    for i in range(rows):
                        sums[place, rule, i % REPLICATES] += state[level + 1, child, i] * rules[rule, i]
            if level + 1 < path.shape[0]:
                level += 1
                path[level, 0], path[level, 1] = node * size, 0
                continue
        while level > 0 and path[level, 1] + 1 == levels[0, level - 1]:
            level -= 1
        if level == 0:
            return -1
        path[level, 0] += 1
        path[level, 1] += 1
    return level
