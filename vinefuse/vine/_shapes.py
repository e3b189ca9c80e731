"""The shapes that a tree may be given, each as a choice of edges among nodes that may all be joined.

Each takes the symmetric matrix of the edges' weights, whose diagonal is 0, and marks on the nodes that must be
joined among themselves first.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._numerics.arrays import Booleans, Floats

_EDGES_PER_LOOK = 4096


def _spanning_tree(weights: Floats, first: Booleans) -> list[tuple[int, int]]:
    """Prim's method, which suits a full matrix."""
    latest, size = int(first.argmax()), len(weights)
    heaviest, source, outside = np.full(size, -np.inf), np.zeros(size, int), np.ones(size, bool)
    edges, marked = [], np.count_nonzero(first)
    for joined in range(1, size):
        outside[latest], heaviest[latest] = False, -np.inf
        source[weights[latest] > heaviest] = latest
        np.maximum(heaviest, weights[latest], out=heaviest, where=outside)
        latest = int((np.where(first, heaviest, -np.inf) if joined < marked else heaviest).argmax())
        edges.append((int(source[latest]), latest))
    return edges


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
