"""All cells of a grid under a vine, by sequential conditioning along a tree of intervals.

The points at a node of the tree tell how its probability divides among its children, and a cell is the product of the
shares along its path. So the cells are positive and sum to one, however few the points.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from .._numerics.arrays import Floats, Integers
from .._numerics.folded import TINY, tail
from .._numerics.quadrature import Sobol, tanh_sinh_grid
from ..joint.integration._boxes import QUADRATURE_NODES
from ..joint.integration._estimate import CAUTION, REPLICATES, Integral
from ..joint.integration._tables import match_margins
from ..pair._parametric import INDEPENDENCE
from ._sweep import Stage, wire_stages
from ._tabulated import ScoreSweep, Tables, curved
from ._tree import Tree

_WORK = 1.5e8  # the most edges to evaluate for one table at the default tolerance: a second or two
_WORK_WHEN_ASKED = 5e9
_RELATIVE = 1e-3  # the default aim of sampling, for every cell
_POINTS_AT_ONCE = 2**10
_EXACT_ONE_IN = 16
_WORTH_TABLES = 1e5  # the evaluations of each edge from which its tables pay
_TABLE_TOLERANCE = 0.003
_DEEPEST_CUT = 1e-4  # nearer to 0 or 1, a table is too coarse for the correction to mend


def cells(stages: Sequence[Stage], cuts: Sequence[Floats], tol: float | None) -> Integral:
    """The table for these folded cuts. Both have the variables in their natural order."""
    tree = Tree(stages, [cuts[stage.variable] for stage in stages])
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


def _first_tree_margins(tree: Tree) -> list[tuple[tuple[int, ...], Floats]]:
    """The margins that quadrature gives almost exactly: each variable with its first partner."""
    level_of = {stage.variable: level for level, stage in enumerate(tree.stages)}
    margins: list[tuple[tuple[int, ...], Floats]] = []
    for level, stage in enumerate(tree.stages[1:], 1):
        other = level_of[stage.partners[0]]
        first = (wired.pair for wired in stage.chain if wired.variables[0] == stage.partners[0])
        pair = wire_stages([0, 1], [[], [0]], [[next(first, INDEPENDENCE)]])
        margins.append(((other, level), cells(pair, [tree.cuts[other], tree.cuts[level]], None).value))
    return margins


def _by_quadrature(tree: Tree, tol: float | None, work: float) -> Integral:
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


def _jackknifed_sums(tree: Tree, counts: Sequence[Integers]) -> list[Floats]:
    """The sums of all replicates together, then of all but each one. A node gets the first of each one's points."""
    reach, size = np.concatenate(counts) * REPLICATES, _POINTS_AT_ONCE * REPLICATES
    total: list[Any] = [0.0] * tree.depth
    for start, points in zip(range(0, reach[0], size), _batches(tree.depth - 1), strict=False):
        sums = tree.descend(points, np.ones((1, size)), (reach - start).clip(0, size))
        total = [before + level[0] for before, level in zip(total, sums, strict=True)]
    subsets = np.vstack([np.ones(REPLICATES), 1 - np.eye(REPLICATES)])
    return [np.einsum("sr,rnc->snc", subsets, np.ascontiguousarray(level)) for level in total]


def _tabulated(tree: Tree) -> Tree | None:
    """The same tree with its edges looked up in tables, unless these would gain nothing or a cut is beyond them."""
    if not curved(tree.stages) or min(tail(cuts).min(initial=1) for cuts in tree.cuts) < _DEEPEST_CUT:
        return None
    return Tree(tree.stages, tree.cuts, partial(ScoreSweep, Tables(tree.stages, _TABLE_TOLERANCE)))


def _two_level_sums(tree: Tree, tabulated: Tree, counts: Sequence[Integers]) -> list[Floats]:
    """Tables take all points. The formulas take the first few again, and the difference removes the tables' bias."""
    few = [level // _EXACT_ONE_IN for level in counts]
    runs = (_jackknifed_sums(*run) for run in ((tabulated, counts), (tabulated, few), (tree, few)))
    levels = zip(*runs, strict=True)
    return [np.maximum(whole + _EXACT_ONE_IN * (exact - rough), exact) for whole, rough, exact in levels]


def _by_sampling(tree: Tree, tol: float | None, work: float) -> Integral:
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
