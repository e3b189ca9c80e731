"""The shapes that a tree may be given, each as a choice of edges from a weighted graph."""

from __future__ import annotations

from collections.abc import Callable

import networkx as nx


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
