"""Dissmann's method: tree by tree, join the most dependent pairs and fit a copula to each edge."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core.copula import penalty
from ..._core.observations import Observations
from ..._core.optional import progress_bar
from ..._core.settings import variable_number
from ..._numerics.threads import each, thread_count
from ...pair._kinds import Choice
from ...pair._model import copula_of, pair_of
from ...pair._sample import PairSample, Variable
from .._controls import Controls
from .._edges import Edge, Pairs
from .._structure import Structure, led_by, numbered, structure_from_trees, tree_edges
from ._fitters import CrossingFitter, Fitter, GaussianFitter, SampleFitter, Task
from ._sparsity import dependence_cost, truncated
from ._trees import SHAPES, TreeCriterion, dependence_matrix

_Tree: TypeAlias = dict[tuple[int, int], Choice]
"""The copula of each edge, under its two conditioned variables."""


class _Node(NamedTuple):
    """A variable in the first tree, and later an edge of the tree before."""

    variables: int
    """A bit mask of all that it involves."""
    sides: dict[int, tuple[int, Variable]]
    """For each end at which it meets other nodes: the variable that this end lacks, and its values given that end.

    The ends are the nodes of the tree before. In the first tree all nodes meet at one end, which has no variable.
    """


class _Join(NamedTuple):
    """An edge to be: two nodes, and the end at which they meet."""

    left: int
    right: int
    end: int


@dataclass(frozen=True)
class _Selection:
    data: Observations
    fitter: Fitter
    shape: Structure | str
    """A given structure, or one of the `SHAPES`."""
    workers: int
    criterion: TreeCriterion = "tau"
    least: float = 0.0
    """A measure below this counts for nothing, since its edge will be independent."""
    leading: int = 0
    """A bit mask of the variables that must form a vine of their own."""
    advance: Callable[[int], None] = lambda steps: None

    def trees(self, depth: int) -> Iterator[_Tree]:
        nodes = [_Node(1 << v, {0: (v, self.fitter.variable(v))}) for v in range(self.data.dim)]
        for level in range(depth):
            shape = self.shape
            joins = self._chosen(nodes, shape) if isinstance(shape, str) else _prescribed(nodes, shape, level)
            nodes, tree = self._fit(nodes, joins, level + 1, last=level == depth - 1)
            yield tree

    def _chosen(self, nodes: Sequence[_Node], shape: str) -> list[_Join]:
        """Nodes may be joined if they meet at an end. No cycle passes through two ends, so each is settled alone."""
        meeting = defaultdict(list)
        for k, node in enumerate(nodes):
            for end in node.sides:
                meeting[end].append(k)
        joins = []
        for end, group in meeting.items():
            edges = [(0, 1)]
            if len(group) > 2:
                variables = [nodes[k].sides[end][1] for k in group]
                weights = dependence_matrix(variables, self.data.weights, self.criterion, self.workers)
                weights[weights < self.least] = 0.0
                edges = SHAPES[shape](weights, np.array([not nodes[k].variables & ~self.leading for k in group]))
            joins += [_Join(group[a], group[b], end) for a, b in edges]
        return joins

    def _fit(self, nodes: Sequence[_Node], joins: Sequence[_Join], tree: int, last: bool) -> tuple[list[_Node], _Tree]:
        degree = Counter(k for join in joins for k in join[:2])

        def fit(join: _Join) -> tuple[_Node, tuple[int, int], Choice]:
            left, right, end = join
            (a, first), (b, second) = nodes[left].sides[end], nodes[right].sides[end]
            wanted = (not last and degree[right] > 1, not last and degree[left] > 1)
            choice, following = self.fitter.fit(Task(tree, (a, b), (first, second), wanted))
            sides = {k: (v, x) for k, v, x in zip((right, left), (a, b), following, strict=True) if x is not None}
            self.advance(1)
            return _Node(nodes[left].variables | nodes[right].variables, sides), (a, b), choice

        results = each(fit, joins, self.workers if self.fitter.threaded else 1)
        return [node for node, _, _ in results], {variables: choice for _, variables, choice in results}


def _prescribed(nodes: Sequence[_Node], structure: Structure, level: int) -> list[_Join]:
    position, joins = {node.variables: k for k, node in enumerate(nodes)}, []
    for a, b, given in tree_edges(structure, level):
        mask = sum(1 << v for v in given)
        left, right = position[mask | 1 << a], position[mask | 1 << b]
        joins.append(_Join(left, right, next(end for end in nodes[left].sides if end in nodes[right].sides)))
    return joins


def _fitter(data: Observations, controls: Controls) -> Fitter:
    cost = penalty(controls.criterion, data.total)

    def hurdle(tree: int) -> float:
        return dependence_cost(tree) if controls.criterion == "mbicv" else 0.0

    if GaussianFitter.suits(data, controls):
        return GaussianFitter(data, controls, cost, hurdle)
    return SampleFitter(data, lambda task, sample: controls.choose(sample, cost, hurdle(task.tree)), controls.families)


def select_vine(data: Observations, controls: Controls) -> tuple[Structure, Pairs]:
    """The structure and the copulas that `Vine.fit` finds."""
    data, dim, shape = data.weighty(), data.dim, controls.structure
    leading = {variable_number(key, "given", dim, data.names) for key in controls.given}
    depth = min(controls.truncation, dim - 1) if isinstance(controls.truncation, int) else dim - 1
    if isinstance(shape, Structure):
        shape = numbered(shape, data.names)
        if shape.dim != dim:
            raise ValueError(f"the structure has {shape.dim} variables, but the data have {dim} columns")
        shape = led_by(shape, leading, depth)
    with progress_bar(controls.progress, sum(range(dim - depth, dim)), "edge") as advance:
        least = controls.threshold if controls.tree_criterion == "tau" else 0.0
        settings = thread_count(controls.workers), controls.tree_criterion, least, sum(1 << v for v in leading), advance
        fitted = _Selection(data, _fitter(data, controls), shape, *settings).trees(depth)
        trees = truncated(fitted, data.total) if controls.truncation == "auto" else list(fitted)
    return shape if isinstance(shape, Structure) else structure_from_trees(dim, trees, leading), _pairs(trees)


def select_crossing(data: Observations, structure: Structure, depth: int, controls: Controls) -> Pairs:
    """The copulas of those edges in `depth` trees that join the first half of the variables with the second."""
    data = data.weighty()
    fitter = CrossingFitter(_fitter(data, controls), data.dim // 2)
    fitted = _Selection(data, fitter, structure, thread_count(controls.workers)).trees(depth)
    return _pairs(truncated(fitted, data.total) if controls.truncation == "auto" else list(fitted))


def refit_edges(data: Observations, structure: Structure, edges: Sequence[Edge], workers: int | None) -> Pairs:
    """The copulas of these edges, estimated anew tree by tree."""
    data, own = data.weighty(), {edge.conditioned: pair_of(edge.copula) for edge in edges}

    def refit(task: Task, sample: PairSample) -> Choice:
        return Choice(own[task.variables].refitted(sample), np.nan)

    fitter = SampleFitter(data, refit, {edge.copula.family for edge in edges})
    selection = _Selection(data, fitter, structure, thread_count(workers))
    return _pairs(list(selection.trees(edges[-1].tree)))


def _pairs(trees: Sequence[_Tree]) -> Pairs:
    return {variables: copula_of(choice.pair) for tree in trees for variables, choice in tree.items()}
