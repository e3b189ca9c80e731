"""Dissmann's method: tree by tree, join the most dependent pairs and fit a copula to each edge."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple, TypeAlias

import networkx as nx

from .._core.copula import penalty
from .._core.observations import Observations
from .._core.optional import progress_bar
from .._numerics.threads import each
from ..pair import PairCopula
from ..pair._base import Pair
from ..pair._intervals import sample_conditionals
from ..pair._kinds import select_pair
from ..pair._model import copula_of, pair_of
from ..pair._sample import PairSample, Variable, padded_column, padded_weights
from ._controls import Controls
from ._edges import Edge, Pairs
from ._shapes import SHAPES
from ._structure import Structure, structure_from_trees, tree_edges

EdgeFit: TypeAlias = Callable[[tuple[int, int], PairSample], Pair]
"""Gives an edge its copula, from its two conditioned variables and their sample."""


class _Node(NamedTuple):
    """A variable in the first tree, and later an edge of the tree before."""

    variables: int
    """A bit mask of all that it involves."""
    conditionals: dict[int, Variable]
    """Each conditioned variable, given all the others."""
    ends: tuple[int, ...]
    """The nodes of the tree before that it joins."""


@dataclass(frozen=True)
class Selection:
    data: Observations
    fit_edge: EdgeFit
    workers: int | None
    advance: Callable[[int], None] = lambda steps: None

    def run(self, shape: Structure | str, depth: int) -> tuple[Structure, Pairs]:
        """Fit the first `depth` trees of a given structure, or of one of the `SHAPES`."""
        data, dim = self.data, self.data.dim
        columns = each(lambda v: Variable.of(padded_column(data, v), data.rows), range(dim), self.workers)
        nodes = [_Node(1 << v, {v: column}, (0,)) for v, column in enumerate(columns)]
        del columns
        trees = []
        pairs: dict[tuple[int, int], PairCopula] = {}
        for level in range(depth):
            if isinstance(shape, Structure):
                position = {node.variables: k for k, node in enumerate(nodes)}
                masks = ((a, b, sum(1 << v for v in given)) for a, b, given in tree_edges(shape, level))
                edges = [(position[given | 1 << a], position[given | 1 << b]) for a, b, given in masks]
            else:
                edges = SHAPES[shape](self._neighbours(nodes))
            nodes, fitted = self._fit_tree(nodes, edges, last=level == depth - 1)
            trees.append(list(fitted))
            pairs.update(fitted)
        return shape if isinstance(shape, Structure) else structure_from_trees(dim, trees), pairs

    def _tau(self, arguments: _Arguments) -> float:
        return arguments.first.tau(arguments.second, self.data.weights)

    def _neighbours(self, nodes: Sequence[_Node]) -> nx.Graph:
        """The pairs of nodes that the proximity condition allows, weighted by the size of their tau."""
        meeting = defaultdict(list)
        for k, node in enumerate(nodes):
            for end in node.ends:
                meeting[end].append(k)
        allowed = [pair for group in meeting.values() for pair in combinations(group, 2)]

        def weigh(span: tuple[int, int]) -> list[tuple[int, int, float]]:
            return [(a, b, abs(self._tau(_arguments(nodes[a], nodes[b])))) for a, b in allowed[slice(*span)]]

        spans = pairwise([*range(0, len(allowed), 1 + 30_000 // self.data.rows), len(allowed)])
        graph = nx.Graph()
        graph.add_weighted_edges_from(edge for part in each(weigh, list(spans), self.workers) for edge in part)
        return graph

    def _fit_tree(
        self, nodes: Sequence[_Node], edges: Sequence[tuple[int, int]], last: bool
    ) -> tuple[list[_Node], Pairs]:
        weights, rows, total = padded_weights(self.data), self.data.rows, self.data.total

        def fit(ends: tuple[int, int]) -> tuple[_Node, tuple[int, int], PairCopula]:
            left, right = nodes[ends[0]], nodes[ends[1]]
            variables, a, b = arguments = _arguments(left, right)
            sample = PairSample(a.values, b.values, weights, rows, total, self._tau(arguments))
            pair = self.fit_edge(variables, sample)
            if last:
                following = {}
            elif not pair.independent:
                second, first = (Variable.of(column, rows) for column in sample_conditionals(pair, sample))
                following = {variables[0]: first, variables[1]: second}
            else:
                following = {variables[0]: a, variables[1]: b}
            self.advance(1)
            return _Node(left.variables | right.variables, following, ends), variables, copula_of(pair)

        results = each(fit, edges, self.workers)
        return [node for node, _, _ in results], {variables: copula for _, variables, copula in results}


class _Arguments(NamedTuple):
    variables: tuple[int, int]
    first: Variable
    second: Variable


def _arguments(left: _Node, right: _Node) -> _Arguments:
    """The variable that each node has alone, given those that they share."""
    a = (left.variables & ~right.variables).bit_length() - 1
    b = (right.variables & ~left.variables).bit_length() - 1
    return _Arguments((a, b), left.conditionals[a], right.conditionals[b])


def select_vine(data: Observations, controls: Controls) -> tuple[Structure, Pairs]:
    """The structure and the copulas that `Vine.fit` finds."""
    dim, shape, cost = data.dim, controls.structure, penalty(controls.criterion, data.total)
    if isinstance(shape, Structure) and shape.dim != dim:
        raise ValueError(f"the structure has {shape.dim} variables, but the data have {dim} columns")
    depth = dim - 1 if controls.truncation is None else min(controls.truncation, dim - 1)

    def fit_edge(_: tuple[int, int], sample: PairSample) -> Pair:
        return select_pair(sample, controls.families, cost)

    with progress_bar(controls.progress, sum(range(dim - depth, dim)), "edge") as advance:
        return Selection(data.weighty(), fit_edge, controls.workers, advance).run(shape, depth)


def refit_edges(data: Observations, structure: Structure, edges: Sequence[Edge], workers: int | None) -> Pairs:
    """The copulas of these edges, estimated anew tree by tree."""
    own = {edge.conditioned: pair_of(edge.copula) for edge in edges}
    selection = Selection(data.weighty(), lambda variables, sample: own[variables].refitted(sample), workers)
    return selection.run(structure, edges[-1].tree)[1]
