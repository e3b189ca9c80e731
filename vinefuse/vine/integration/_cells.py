"""All cells of a grid under a vine, by sequential conditioning along a tree of intervals.

A node is a choice of interval for each of the first variables, in the vine's order. A point that has been drawn inside
those intervals has a weight for each of the node's children. Blocks of points walk the tree depth first, in compiled
code, so that their columns stay in the cache.

The points at a node tell how its probability divides among its children, and a cell is the product of the shares along
its path. So the cells are positive and sum to one, however few the points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ..._numerics.compiler.cache import compiled
from ..._numerics.compiler.kernels import Kernel, call_kernel
from ..._numerics.compiler.programs import Column, Program
from ..._numerics.folded import ONE, TINY, ZERO, tail
from ..._numerics.quadrature import Sobol, tanh_sinh_grid
from ..._numerics.threads import checkpoint, each
from ...joint.integration._boxes import QUADRATURE_NODES
from ...joint.integration._estimate import CAUTION, REPLICATES, Integral
from ...joint.integration._tables import match_margins
from ...pair.parametric._kernels import EXP
from ...pair.parametric._pair import INDEPENDENCE
from .._sweep import INTERVAL, Stage, Sweep, chained, wire_stages
from ._tabulated import ScoreSweep, Tables, curved

_BLOCK = 256
_STRANDS = 8
_MOST_SUMS = 2**23
_CALLS_BETWEEN_CHECKS = 2**19
_COPY = Kernel("copy", lambda x: [x], inputs=1)

_WORK = 1.5e8  # the most edges to evaluate for one table at the default tolerance: a second or two
_WORK_WHEN_ASKED = 5e9
_RELATIVE = 1e-3  # the default aim of sampling, for every cell
_POINTS_AT_ONCE = 2**10
_EXACT_ONE_IN = 16
_WORTH_TABLES = 1e5  # the evaluations of each edge from which its tables pay
_TABLE_TOLERANCE = 0.003
_DEEPEST_CUT = 1e-4  # nearer to 0 or 1, a table is too coarse for the correction to mend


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


class IntervalTree:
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


def cells(stages: Sequence[Stage], cuts: Sequence[Floats], tol: float | None) -> Integral:
    """The table for these folded cuts. Both have the variables in their natural order."""
    tree = IntervalTree(stages, [cuts[stage.variable] for stage in stages])
    work = _WORK if tol is None else _WORK_WHEN_ASKED
    quadrature = len(stages) - 1 in QUADRATURE_NODES
    value, deviations = _by_quadrature(tree, tol, work) if quadrature else _by_sampling(tree, tol, work)
    axes = np.argsort([stage.variable for stage in stages])
    return Integral(value.transpose(axes).copy(), deviations.transpose(0, *(axes + 1)))


def _masses(sums: Sequence[Floats]) -> list[Floats]:
    """The probability of each node, level by level, and last that of each cell, for every rule."""
    masses = [np.ones((len(sums[0]), 1))]
    for level in sums:
        shares = (level + 1e-300) / (level + 1e-300).sum(axis=2, keepdims=True)
        masses.append(np.maximum(masses[-1][:, :, None] * shares, TINY).reshape(len(level), -1))
    return masses


def _first_tree_margins(tree: IntervalTree) -> list[tuple[tuple[int, ...], Floats]]:
    """The margins that quadrature gives almost exactly: each variable with its first partner."""
    level_of = {stage.variable: level for level, stage in enumerate(tree.stages)}
    margins: list[tuple[tuple[int, ...], Floats]] = []
    for level, stage in enumerate(tree.stages[1:], 1):
        other = level_of[stage.partners[0]]
        first = (wired.pair for wired in stage.chain if wired.variables[0] == stage.partners[0])
        pair = wire_stages([0, 1], [[], [0]], [[next(first, INDEPENDENCE)]])
        margins.append(((other, level), cells(pair, [tree.cuts[other], tree.cuts[level]], None).value))
    return margins


def _by_quadrature(tree: IntervalTree, tol: float | None, work: float) -> Integral:
    def apply(half: int) -> Integral:
        points, rules = tanh_sinh_grid(half, tree.depth - 1)
        padding = (0, 0), (0, -len(points) % REPLICATES)
        points, rules = np.pad(points.T, padding, constant_values=0.5), np.pad(rules, padding)
        sums = tree.descend(points, rules, np.full(sum(tree.nodes), points.shape[1]))
        return Integral.of_rules(*_masses([level.sum(axis=1) for level in sums])[-1].reshape(2, *tree.shape))

    first, *finer = QUADRATURE_NODES[tree.depth - 1]
    result = apply(first)
    for half in finer:
        aim = np.minimum(1e-10 if tree.depth < 4 else 1e-7, 1e-4 * result.value) if tol is None else tol
        if (result.error <= aim).all() or (2 * half) ** (tree.depth - 1) * np.dot(tree.nodes, tree.cost) > work:
            break
        result = apply(half)
    return result


def _next_points(sequences: Sequence[Sobol], count: int) -> Floats:
    """With a column for each point, and the replicates in turn."""
    return np.array([sequence.take(count) for sequence in sequences]).T.reshape(-1, count * len(sequences))


@lru_cache(maxsize=2)
def _first_points(dimension: int) -> Floats:
    return _next_points([Sobol(dimension, index) for index in range(REPLICATES)], _POINTS_AT_ONCE)


def _batches(dimension: int) -> Iterator[Floats]:
    yield _first_points(dimension)
    sequences = [Sobol(dimension, index) for index in range(REPLICATES)]
    _next_points(sequences, _POINTS_AT_ONCE)
    while True:
        yield _next_points(sequences, _POINTS_AT_ONCE)


def _jackknifed_sums(tree: IntervalTree, counts: Sequence[Integers]) -> list[Floats]:
    """The sums of all replicates together, then of all but each one. A node gets the first of each one's points."""
    reach, size = np.concatenate(counts) * REPLICATES, _POINTS_AT_ONCE * REPLICATES
    total: list[Any] = [0.0] * tree.depth
    for start, points in zip(range(0, reach[0], size), _batches(tree.depth - 1), strict=False):
        sums = tree.descend(points, np.ones((1, size)), (reach - start).clip(0, size))
        total = [before + level[0] for before, level in zip(total, sums, strict=True)]
    subsets = np.vstack([np.ones(REPLICATES), 1 - np.eye(REPLICATES)])
    return [np.einsum("sr,rnc->snc", subsets, np.ascontiguousarray(level)) for level in total]


def _tabulated(tree: IntervalTree) -> IntervalTree | None:
    """The same tree with its edges looked up in tables, unless these would gain nothing or a cut is beyond them."""
    if not curved(tree.stages) or min(tail(cuts).min(initial=1) for cuts in tree.cuts) < _DEEPEST_CUT:
        return None
    return IntervalTree(tree.stages, tree.cuts, partial(ScoreSweep, Tables(tree.stages, _TABLE_TOLERANCE)))


def _two_level_sums(tree: IntervalTree, tabulated: IntervalTree, counts: Sequence[Integers]) -> list[Floats]:
    """Tables take all points. The formulas take the first few again, and the difference removes the tables' bias."""
    few = [level // _EXACT_ONE_IN for level in counts]
    runs = (_jackknifed_sums(*run) for run in ((tabulated, counts), (tabulated, few), (tree, few)))
    levels = zip(*runs, strict=True)
    return [np.maximum(whole + _EXACT_ONE_IN * (exact - rough), exact) for whole, rough, exact in levels]


def _by_sampling(tree: IntervalTree, tol: float | None, work: float) -> Integral:
    """A pilot run weighs the nodes. Heavy ones, and those near the root, which are cheap, get more points."""
    masses = _masses([level[:1] for level in _jackknifed_sums(tree, [np.full(count, 2) for count in tree.nodes])])[:-1]
    importance = [np.maximum(mass[0], 1 / mass.size) * tree.nodes[-1] for mass in masses]
    shares = [2 ** np.round(0.6 * np.log2(level)).astype(int) for level in importance]
    unit = REPLICATES * np.dot([level.sum() for level in shares], tree.cost)
    largest = 2 ** max(math.floor(math.log2(work / unit)), 2)
    margins, points = _first_tree_margins(tree), min(largest, 16)
    tabulated, edges = cache(partial(_tabulated, tree)), sum(len(stage.partners) for stage in tree.stages)
    if tol is None and largest <= 128:
        points = largest  # a smaller run would not meet the default aim, and be thrown away
    while True:
        counts = [level * points for level in shares]
        if points >= _EXACT_ONE_IN and unit * points > _WORTH_TABLES * edges and (quick := tabulated()):
            sums = _two_level_sums(tree, quick, counts)
        else:
            sums = _jackknifed_sums(tree, counts)
        tables = match_margins(_masses(sums)[-1].reshape(-1, *tree.shape), margins)
        spread = (tables[1:] - tables[1:].mean(axis=0)) * CAUTION * math.sqrt(1 - 1 / REPLICATES)
        result = Integral(tables[0], spread)
        excess = float((result.error / (_RELATIVE * result.value if tol is None else tol)).max())
        if excess <= 1 or points == largest:
            return result
        points = min(points * 2 ** min(math.ceil(1.2 * math.log2(excess) + 0.3), 4), largest)
