"""Dissmann's method: tree by tree, join the most dependent pairs and fit a copula to each edge."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple, TypeAlias

import networkx as nx

from .._numerics.arrays import Floats
from .._numerics.kendall import Ranking, kendall_tau, ranking
from .._numerics.kernel import padded
from .._numerics.parallel import each
from .._numerics.prob import fold
from ..pair import PairCopula
from ..pair._fit import Candidate, best_fit
from ._edges import Pairs
from ._structure import Structure

Options: TypeAlias = Callable[[tuple[int, int], float], Sequence[Candidate]]
"""The candidates for an edge, from its two variables and their Kendall's tau."""


class _Conditional(NamedTuple):
    values: Floats
    """Padded and folded."""
    ranking: Ranking


class _Node(NamedTuple):
    """A variable in the first tree, and later an edge of the tree before."""

    variables: int
    """A bit mask of all that it involves."""
    conditionals: dict[int, _Conditional]
    """Each conditioned variable, given all the others."""
    ends: tuple[int, ...]
    """The nodes of the tree before that it joins."""


def _star(graph: nx.Graph) -> list[tuple[int, int]]:
    centre = max(graph, key=lambda node: graph.degree(node, weight="weight"))
    return list(graph.edges(centre))


def _path(graph: nx.Graph) -> list[tuple[int, int]]:
    """Take the heaviest edges that keep the pieces paths."""
    pieces, path = nx.utils.UnionFind(), nx.empty_graph(graph)
    for a, b in sorted(graph.edges, key=lambda edge: -graph.edges[edge]["weight"]):
        if pieces[a] != pieces[b] and max(path.degree(a), path.degree(b)) < 2:
            pieces.union(a, b)
            path.add_edge(a, b)
    return list(path.edges)


SHAPES: dict[str, Callable[[nx.Graph], list[tuple[int, int]]]] = {
    "rvine": lambda graph: list(nx.maximum_spanning_edges(graph, data=False)),
    "cvine": _star,
    "dvine": _path,
}


@dataclass(frozen=True)
class Selection:
    rows: int
    options: Options
    penalty: float
    workers: int | None
    advance: Callable[[int], None] = lambda steps: None

    def run(self, u: Floats, shape: Structure | str, depth: int) -> tuple[Structure, Pairs]:
        """Fit the first `depth` trees of a given structure, or of one of the `SHAPES`."""
        dim = u.shape[1]
        columns = each(lambda v: self._conditional(padded(fold(u[:, v]))), range(dim), self.workers)
        nodes = [_Node(1 << v, {v: column}, (0,)) for v, column in enumerate(columns)]
        del columns
        trees = []
        pairs: dict[tuple[int, int], PairCopula] = {}
        for level in range(depth):
            if isinstance(shape, Structure):
                position = {node.variables: k for k, node in enumerate(nodes)}
                masks = ((a, b, sum(1 << v for v in given)) for a, b, given in shape._tree(level))
                edges = [(position[given | 1 << a], position[given | 1 << b]) for a, b, given in masks]
            else:
                edges = SHAPES[shape](self._neighbours(nodes))
            nodes, fitted = self._fit_tree(nodes, edges, last=level == depth - 1)
            trees.append(list(fitted))
            pairs.update(fitted)
        return shape if isinstance(shape, Structure) else Structure._from_trees(dim, trees), pairs

    def _conditional(self, folded: Floats) -> _Conditional:
        return _Conditional(folded, ranking(-1 / folded[: self.rows]))  # which rises with the probability

    def _neighbours(self, nodes: Sequence[_Node]) -> nx.Graph:
        """The pairs of nodes that the proximity condition allows, weighted by the size of their tau."""
        meeting = defaultdict(list)
        for k, node in enumerate(nodes):
            for end in node.ends:
                meeting[end].append(k)
        allowed = [pair for group in meeting.values() for pair in combinations(group, 2)]

        def weigh(span: tuple[int, int]) -> list[tuple[int, int, float]]:
            return [(a, b, abs(_arguments(nodes[a], nodes[b]).tau())) for a, b in allowed[slice(*span)]]

        spans = pairwise([*range(0, len(allowed), 1 + 30_000 // self.rows), len(allowed)])
        graph = nx.Graph()
        graph.add_weighted_edges_from(edge for part in each(weigh, list(spans), self.workers) for edge in part)
        return graph

    def _fit_tree(
        self, nodes: Sequence[_Node], edges: Sequence[tuple[int, int]], last: bool
    ) -> tuple[list[_Node], Pairs]:
        def fit(ends: tuple[int, int]) -> tuple[_Node, tuple[int, int], PairCopula]:
            left, right = nodes[ends[0]], nodes[ends[1]]
            pair, a, b = arguments = _arguments(left, right)
            options = self.options(pair, arguments.tau())
            copula = PairCopula._of(best_fit(a.values, b.values, self.rows, options, self.penalty))
            if last:
                following = {}
            elif copula.parameters:
                second, first = map(self._conditional, copula._link.conditionals(a.values, b.values))
                following = {pair[0]: first, pair[1]: second}
            else:
                following = {pair[0]: a, pair[1]: b}
            self.advance(1)
            return _Node(left.variables | right.variables, following, ends), pair, copula

        results = each(fit, edges, self.workers)
        return [node for node, _, _ in results], {pair: copula for _, pair, copula in results}


class _Arguments(NamedTuple):
    pair: tuple[int, int]
    first: _Conditional
    second: _Conditional

    def tau(self) -> float:
        return kendall_tau(self.first.ranking, self.second.ranking)


def _arguments(left: _Node, right: _Node) -> _Arguments:
    """The variable that each node has alone, given those that they share."""
    a = (left.variables & ~right.variables).bit_length() - 1
    b = (right.variables & ~left.variables).bit_length() - 1
    return _Arguments((a, b), left.conditionals[a], right.conditionals[b])
