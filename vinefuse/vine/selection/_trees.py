"""The choice of one tree among nodes that may all be joined: the dependence that weighs its edges, and its shape.

Each of the `SHAPES` takes the symmetric matrix of the edges' weights, whose diagonal is 0, and marks on the nodes that
must be joined among themselves first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np

from ..._numerics.arrays import Booleans, Floats
from ..._numerics.kendall import kendall_taus, stacked
from ..._numerics.threads import each
from ...pair._sample import Variable

TreeCriterion: TypeAlias = str | Callable[..., float]
MEASURES = ("tau", "rho")

_CELLS_PER_TASK = 2**20  # rows times pairs: some milliseconds, after which Ctrl-C is noticed
_CELLS_FOR_THREADS = 200_000

_Row: TypeAlias = Callable[[int, slice], Floats | Sequence[float]]
"""The measure between one variable and some of the others."""

_FEW_NODES = 40  # up to here networkx takes all edges sooner than arrays could discard some
_EDGES_PER_LOOK = 4096


def dependence_matrix(
    variables: Sequence[Variable], weights: Floats | None, criterion: TreeCriterion, workers: int
) -> Floats:
    """The size of the measure for each two variables, with 0 on the diagonal."""
    size, rows = len(variables), variables[0].rows
    if callable(criterion):
        measure, workers = _custom(variables, weights, criterion), 1
    else:
        workers = workers if size * (size + 3) * rows > 2 * _CELLS_FOR_THREADS else 1
        if workers > 1:
            each(lambda variable: variable.ranking, variables, workers)
        measure = (_kendall if criterion == "tau" else _spearman)(variables, weights)
    matrix, step = np.zeros((size, size)), 1 + _CELLS_PER_TASK // rows

    def fill(task: tuple[int, slice]) -> None:
        row, others = task
        matrix[row, others] = matrix[others, row] = np.abs(measure(row, others))

    each(fill, [(i, slice(j, j + step)) for i in range(size) for j in range(i + 1, size, step)], workers)
    return matrix


def _kendall(variables: Sequence[Variable], weights: Floats | None) -> _Row:
    if weights is not None or any(variable.known is not None for variable in variables):
        return lambda row, others: [variables[row].tau(other, weights) for other in variables[others]]
    ranks, untied = stacked([variable.ranking for variable in variables])
    return lambda row, others: kendall_taus(variables[row].ranking, ranks[others], untied[others])


def _spearman(variables: Sequence[Variable], weights: Floats | None) -> _Row:
    """The correlation of mean ranks, over the rows in which both variables are known."""
    rows = variables[0].rows
    shares = np.ones(rows) if weights is None else weights / weights.max()
    known = np.array([np.ones(rows) if variable.known is None else variable.known for variable in variables], float)
    centred = np.empty(known.shape)
    for k, variable in enumerate(variables):
        counts = np.bincount(variable.ranking.ranks, shares * known[k])
        centred[k] = (counts.cumsum() - (counts + counts.sum()) / 2)[variable.ranking.ranks] * known[k]
    squares = centred**2

    def measure(row: int, others: slice) -> Floats:
        product, own, other = (
            np.einsum("kn,n->k", theirs[others], ours[row] * shares)
            for theirs, ours in ((centred, centred), (known, squares), (squares, known))
        )
        return product / np.sqrt(np.maximum(own * other, 1e-300))

    return measure


def _custom(variables: Sequence[Variable], weights: Floats | None, function: Callable[..., float]) -> _Row:
    def between(a: Variable, b: Variable) -> float:
        shared = a.shared_weights(b, None)
        rows = np.ones(a.rows, bool) if shared is None else shared > 0
        if rows.sum() < 2:
            return 0.0
        value = function(
            a.midpoints[rows], b.midpoints[rows], **({} if weights is None else {"weights": weights[rows]})
        )
        value = getattr(value, "statistic", value)
        if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or not np.isfinite(value):
            raise ValueError(f"tree_criterion must return one finite number for two columns, but it gave {value!r}")
        return float(value)

    return lambda row, others: [between(variables[row], other) for other in variables[others]]


def _spanning_tree(weights: Floats, first: Booleans) -> list[tuple[int, int]]:
    """The maximum spanning tree, which networkx selects.

    It cannot hold the millions of edges among thousands of nodes. So it selects a draft from a few of them, arrays
    discard all that cannot improve on the draft, and it selects again with the best of the rest, until none is left.
    """
    size = len(weights)
    if first.any():  # an edge between two marked nodes outweighs all others
        weights = weights + (2 * weights.max() or 1) * np.outer(first, first)
    if size == 3:  # Prim's two steps, which spare the smallest vines the import of networkx
        near, far = (1, 2) if weights[0, 1] >= weights[0, 2] else (2, 1)
        return [(0, near), (0 if weights[0, far] >= weights[1, 2] else near, far)]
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
