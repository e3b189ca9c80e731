"""All cells of a grid under a vine, by sequential conditioning along a tree of intervals.

A node of the tree is a choice of interval for each of the first variables. Points that have been drawn
inside those intervals tell how the node's probability divides among its children, and a cell is the product
of the shares along its path. So the cells are positive and sum to one, however few the points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._numerics.arrays import Booleans, Floats, Integers
from .._numerics.compiler.programs import Column, Program
from .._numerics.folded import ONE, TINY, ZERO
from .._numerics.quadrature import Sobol, tanh_sinh_grid
from .._numerics.threads import each
from ..joint.integration._boxes import QUADRATURE_NODES
from ..joint.integration._estimate import CAUTION, REPLICATES, Integral
from ..joint.integration._tables import match_margins
from ._sweep import INTERVAL, Key, Stage, Sweep

_WORK = 1.5e8  # the most edges to evaluate for one table at the default tolerance: a second or two
_WORK_WHEN_ASKED = 5e9
_ROWS_PER_TASK = 2**15
_RELATIVE = 1e-3  # the default aim of sampling, for every cell


def cells(stages: Sequence[Stage], cuts: Sequence[Floats], tol: float | None) -> Integral:
    """The table for these folded cuts. Both have the variables in their natural order."""
    tree = _Tree(stages, [cuts[stage.variable] for stage in stages])
    work = _WORK if tol is None else _WORK_WHEN_ASKED
    quadrature = len(stages) - 1 in QUADRATURE_NODES
    value, deviations = _by_quadrature(tree, tol, work) if quadrature else _by_sampling(tree, tol, work)
    axes = np.argsort([stage.variable for stage in stages])
    return Integral(value.transpose(axes).copy(), deviations.transpose(0, *(axes + 1)))


class _Tree:
    """The variables are in the vine's order here. Level k has a node for each cell of the first k."""

    def __init__(self, stages: Sequence[Stage], cuts: Sequence[Floats]) -> None:
        self.stages, self.cuts, self.depth = stages, cuts, len(stages)
        self.shape = tuple(len(points) + 1 for points in cuts)
        self.nodes = [math.prod(self.shape[:k]) for k in range(self.depth)]
        self.cost = [2 + len(stage.pairs) * (size + 1) for stage, size in zip(stages, self.shape, strict=True)]
        sweep = Sweep()
        positions = sweep.tape.inputs(self.depth - 1)
        self._root, keys = self._enter(sweep, 0, sweep.tape.constant(0.0), positions)
        self._branches = []
        for level in range(self.depth - 1):
            built = [self._branch(level, child, keys) for child in range(self.shape[level])]
            self._branches.append([program for program, _ in built])
            keys = built[0][1]

    def _enter(self, sweep: Sweep, level: int, weight: Column, positions: list[Column]) -> tuple[Program, list[Key]]:
        """Finish a program with the state of a point at a node.

        That is the log-weight of each child, the conditional cuts, the positions for this and later levels,
        and the conditional distributions that are still needed, whose keys are returned.
        """
        tape = sweep.tape
        cuts = [sweep.condition(self.stages[level], tape.constant(cut)) for cut in self.cuts[level]]
        ends = pairwise([tape.constant(ZERO), *cuts, tape.constant(ONE)])
        weights = [tape.call(INTERVAL, [low, high, low, weight])[1] for low, high in ends]
        if level == self.depth - 1:
            return tape.program(weights), []
        keys = sorted({key for stage in self.stages[level:] for key in stage.needs() if key in sweep.known})
        return tape.program([*weights, *cuts, *positions, *(sweep.known[key] for key in keys)]), keys

    def _branch(self, level: int, child: int, keys: list[Key]) -> tuple[Program, list[Key]]:
        """The program from the state at a node to the state at one of its children."""
        sweep, size = Sweep(), self.shape[level]
        tape = sweep.tape
        weights, cuts, positions = (tape.inputs(size), tape.inputs(size - 1), tape.inputs(self.depth - 1 - level))
        sweep.known.update(zip(keys, tape.inputs(len(keys)), strict=True))
        low, high = [tape.constant(ZERO), *cuts, tape.constant(ONE)][child : child + 2]
        sweep.draw(self.stages[level], tape.call(INTERVAL, [low, high, positions[0], low])[0])
        return self._enter(sweep, level + 1, weights[child], positions[1:])

    def descend(self, points: Floats, rules: Floats, active: Sequence[Booleans]) -> list[Floats]:
        """For each level, the weights summed under each rule, with shape (rules, nodes, children)."""
        nodes: Integers = np.zeros(1, int)
        state, sums = self._root(points), []
        for level, size in enumerate(self.shape):
            state = state.reshape(len(nodes), len(points), state.shape[-1])
            weights = np.exp(state[:, :, :size].transpose(0, 2, 1), order="C")
            sums.append(np.zeros((len(rules), self.nodes[level], size)))
            sums[-1][:, nodes] = np.einsum("ncp,rp->rnc", weights, rules)
            if level < self.depth - 1:
                chosen = [active[level + 1][nodes * size + child] for child in range(size)]
                parts = [
                    program((state if keep.all() else state[keep]).reshape(-1, state.shape[-1]))
                    for program, keep in zip(self._branches[level], chosen, strict=True)
                ]
                state = np.concatenate(parts)
                nodes = np.concatenate([nodes[keep] * size + child for child, keep in enumerate(chosen)])
        return sums

    def masses(self, sums: Sequence[Floats]) -> list[Floats]:
        """The probability of each node, level by level, and last that of each cell, for every rule."""
        masses = [np.ones((len(sums[0]), 1))]
        for level in sums:
            shares = (level + 1e-300) / (level + 1e-300).sum(axis=2, keepdims=True)
            masses.append(np.maximum(masses[-1][:, :, None] * shares, TINY).reshape(len(level), -1))
        return masses

    def tables(self, sums: Sequence[Floats]) -> Floats:
        return self.masses(sums)[-1].reshape(-1, *self.shape)

    def first_tree_margins(self) -> list[tuple[tuple[int, ...], Floats]]:
        """The margins that quadrature gives almost exactly: each variable with its first partner."""
        level_of = {stage.variable: level for level, stage in enumerate(self.stages)}
        margins: list[tuple[tuple[int, ...], Floats]] = []
        for level, stage in enumerate(self.stages[1:], 1):
            other = level_of[stage.partners[0]]
            pair = [Stage(0, [], []), Stage(1, [0], stage.pairs[:1])]
            margins.append(((other, level), cells(pair, [self.cuts[other], self.cuts[level]], None).value))
        return margins


def _add(parts: Sequence[Sequence[Floats]]) -> list[Floats]:
    return [np.sum(level, axis=0) for level in zip(*parts, strict=True)]


def _by_quadrature(tree: _Tree, tol: float | None, work: float) -> Integral:
    everywhere = [np.ones(count, bool) for count in tree.nodes]
    size = max(_ROWS_PER_TASK // tree.nodes[-1], 16)

    def apply(half: int) -> Integral:
        points, rules = tanh_sinh_grid(half, tree.depth - 1)
        parts = [slice(start, start + size) for start in range(0, len(points), size)]
        sums = each(lambda part: tree.descend(points[part], rules[:, part], everywhere), parts, None)
        return Integral.of_rules(*tree.tables(_add(sums)))

    first, *finer = QUADRATURE_NODES[tree.depth - 1]
    result = apply(first)
    for half in finer:
        aim = np.minimum(1e-10 if tree.depth < 4 else 1e-7, 1e-4 * result.value) if tol is None else tol
        if (result.error <= aim).all() or (2 * half) ** (tree.depth - 1) * np.dot(tree.nodes, tree.cost) > work:
            break
        result = apply(half)
    return result


def _sample(tree: _Tree, counts: Sequence[Integers]) -> list[Floats]:
    """Sums as from `descend`, with a rule for each replicate. A node gets the first of each one's points."""

    def replicate(index: int) -> list[Floats]:
        sequence, start = Sobol(tree.depth - 1, index), 0
        total: list[Floats] = []
        while start < counts[0][0]:
            active = [count > start for count in counts]
            room = max(_ROWS_PER_TASK // max(int(level.sum()) for level in active), 1)
            size = min(start or min(int(count.min()) for count in counts), 1 << (room.bit_length() - 1))
            size = min(size, start & -start or size)  # never across a power of two, where `active` changes
            sums = tree.descend(sequence.take(size), np.ones((1, size)), active)
            total = _add([total, sums]) if start else sums
            start += size
        return total

    return [np.concatenate(level) for level in zip(*each(replicate, range(REPLICATES), None), strict=True)]


def _by_sampling(tree: _Tree, tol: float | None, work: float) -> Integral:
    """A pilot run weighs the nodes. Heavy ones, and those near the root, which are cheap, get more points."""
    pilot = _sample(tree, [np.full(count, 2) for count in tree.nodes])
    masses = tree.masses([level.sum(axis=0, keepdims=True) for level in pilot])[:-1]
    importance = [np.maximum(mass[0], 1 / mass.size) * tree.nodes[-1] for mass in masses]
    shares = [2 ** np.round(0.6 * np.log2(level)).astype(int) for level in importance]
    unit = REPLICATES * np.dot([level.sum() for level in shares], tree.cost)
    largest = 2 ** max(math.floor(math.log2(work / unit)), 2)
    margins, points = tree.first_tree_margins(), min(largest, 16)
    if tol is None and largest <= 128:
        points = largest  # a smaller run would not meet the default aim, and be thrown away
    while True:
        sums = _sample(tree, [level * points for level in shares])
        # The jackknife: all replicates together, then all but each one.
        subsets = np.vstack([np.ones(REPLICATES), 1 - np.eye(REPLICATES)])
        tables = match_margins(tree.tables([np.einsum("sr,rnc->snc", subsets, level) for level in sums]), margins)
        spread = (tables[1:] - tables[1:].mean(axis=0)) * CAUTION * math.sqrt(1 - 1 / REPLICATES)
        result = Integral(tables[0], spread)
        excess = float((result.error / (_RELATIVE * result.value if tol is None else tol)).max())
        if excess <= 1 or points == largest:
            return result
        points = min(points * 2 ** min(math.ceil(1.2 * math.log2(excess) + 0.3), 4), largest)
