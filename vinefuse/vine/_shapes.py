"""The shapes that a tree may be given, each as a choice of edges among nodes that may all be joined.

Each takes the symmetric matrix of the edges' weights, whose diagonal is 0, and marks on the nodes that must be
joined among themselves first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from .._numerics.arrays import Booleans, Floats

_FEW_NODES = 40  # up to here networkx takes all edges sooner than arrays could discard some
_EDGES_PER_LOOK = 4096


def _spanning_tree(weights: Floats, first: Booleans) -> list[tuple[int, int]]:
    """The maximum spanning tree, which networkx selects.

    It cannot hold the millions of edges among thousands of nodes. So it selects a draft from a few of them, arrays
    discard all that cannot improve on the draft, and it selects again with the best of the rest, until none is left.
    """
    size = len(weights)
    if first.any():  # an edge between two marked nodes outweighs all others
        weights = weights + (2 * weights.max() or 1) * np.outer(first, first)
    if size <= _FEW_NODES:
        return _tree_among(weights, combinations(range(size), 2))
    star = [(0, node) for node in range(1, size)]  # it keeps the draft connected
    tree = _tree_among(weights, [*star, *enumerate(weights.argmax(axis=1).tolist())])
    while challengers := list(_challengers(weights, tree)):
        tree = _tree_among(weights, [*tree, *challengers])
    return tree


def _tree_among(weights: Floats, edges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """The heaviest tree of these edges, in the order of Prim's method: each edge leads from the tree to a new node.

    Equal weights are settled by the order of the edges, so they are sorted.
    """
    import networkx as nx  # slow to import

    graph = nx.Graph()
    graph.add_weighted_edges_from((a, b, weights.item(a, b)) for a, b in sorted(edges))
    return list(nx.maximum_spanning_edges(graph, algorithm="prim", data=False))


def _challengers(weights: Floats, tree: Sequence[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    """Each node's heaviest edge to an earlier node, among those that would make the tree heavier.

    Such an edge outweighs the lightest one on the tree's path between its ends. In the order of Prim's method, that
    is the lightest edge that was added after the one end and up to the other.
    """
    nodes = np.array([tree[0][0], *(node for _, node in tree)])
    lightest = np.full(len(nodes), np.inf)
    for count, (source, node) in enumerate(tree, 1):
        np.minimum(lightest[:count], weights[source, node], out=lightest[:count])
        own = weights[node].take(nodes[:count])
        if len(heavier := np.flatnonzero(own > lightest[:count])):
            yield int(nodes[heavier[own[heavier].argmax()]]), node


def _star(weights: Floats, first: Booleans) -> list[tuple[int, int]]:
    totals = weights.sum(axis=1)
    centre = int((np.where(first, totals, -np.inf) if first.any() else totals).argmax())
    return [(centre, node) for node in range(len(weights)) if node != centre]


def _path(weights: Floats, first: Booleans) -> list[tuple[int, int]]:
    """Take the heaviest edges that keep the pieces paths."""
    size = len(weights)
    degree, far_end, edges = np.zeros(size, int), list(range(size)), []
    for nodes in (np.flatnonzero(first), np.arange(size)):
        rows, columns = (nodes[index] for index in np.triu_indices(len(nodes), 1))
        order = np.argsort(-weights[rows, columns], kind="stable")
        for start in range(0, len(order), _EDGES_PER_LOOK):
            part = order[start : start + _EDGES_PER_LOOK]
            part = part[(degree[rows[part]] < 2) & (degree[columns[part]] < 2)]
            for a, b in zip(rows[part].tolist(), columns[part].tolist(), strict=True):
                if degree[a] < 2 and degree[b] < 2 and far_end[a] != b:
                    left, right = far_end[a], far_end[b]
                    far_end[left], far_end[right] = right, left
                    degree[[a, b]] += 1
                    edges.append((a, b))
    return edges


SHAPES: dict[str, Callable[[Floats, Booleans], list[tuple[int, int]]]] = {
    "rvine": _spanning_tree,
    "cvine": _star,
    "dvine": _path,
}
