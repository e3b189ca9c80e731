"""The selection of a stationary vine: its cross-section, the links between instants, and then lag by lag."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from .._core.copula import penalty
from .._core.observations import Observations
from .._core.optional import progress_bar
from .._core.recordings import positions
from .._core.settings import integer
from .._core.tables import MIN_ROWS
from .._numerics.arrays import Floats, Integers
from .._numerics.folded import to_normal_score
from .._numerics.spans import points_within, spans_between
from ..vine._controls import Controls
from ..vine._edges import wiring_of
from ..vine._model import Vine, fitted_vine
from ..vine._structure import tree_edges
from ..vine.selection._dissmann import select_crossing
from ._lattice import Links, Section, VineLattice

MAX_ORDER = 50
MAX_UNROLLED = 500
"""The variables of all instants that a row depends on, with its own. They have up to 80,000 distinct edges."""

HIGHEST_SELECTED = 10  # a longer memory is better asked for, since each lag costs as much as a vine
_PATIENCE = 2  # lags; one that adds nothing may hide another that does
_RIDGE = 1e-9  # keeps the variance of a near copy positive


def check_size(order: int, dim: int) -> None:
    if order > MAX_ORDER or (order + 1) * dim > MAX_UNROLLED:
        raise ValueError(
            f"a stationary vine takes an order of at most {MAX_ORDER}, and at most {MAX_UNROLLED} variables in an "
            f"instant and its predecessors together. The order {order} with {dim} variables has {(order + 1) * dim}"
        )


def section_of(vine: Vine | None, links: Links, lag: int) -> Section:
    return Section.of(wiring_of(vine.dim, vine.edges) if vine else [], links, lag)


def nodes_of(cross_section: Vine | None, dim: int) -> set[int]:
    """The bit mask of each set of variables that forms a vine of its own. An order may pass through these only."""
    trees = (tree_edges(cross_section.structure, level) for level in range(dim - 1)) if cross_section else ()
    return {1 << v for v in range(dim)} | {sum(1 << v for v in (a, b, *given)) for t in trees for a, b, given in t}


def highest_order(order: Any, data: Observations, lengths: Integers, controls: Controls, most: int) -> int:
    """The order itself or, for "auto", the highest to try. One that the recordings are too short for is refused."""
    if isinstance(order, str) and order != "auto":
        raise ValueError(f"order must be an integer of at least 0, or 'auto', not {order!r}")
    places = positions(lengths) if data.weights is None else positions(lengths)[data.weights > 0]

    def needed(lags: int) -> int:
        return max(MIN_ROWS, (lags + 1) * data.dim if controls.truncation is None else 0)

    if order == "auto":
        check_size(0, data.dim)
        tried = range(1, min(most + 1, MAX_UNROLLED // data.dim))
        return sum(bool((places >= lags).sum() >= needed(lags)) for lags in tried)
    check_size(lags := integer(order, "order", least=0), data.dim)
    if lags and (found := (places >= lags).sum()) < needed(lags):
        raise ValueError(
            f"order={lags} needs {needed(lags)} rows that have {lags} before them, as one recording of "
            f"{needed(lags) + lags} rows has. Here {found} do, and the longest recording has {lengths.max()} rows"
        )
    return lags


def select_stationary(
    data: Observations, lengths: Integers, order: Any, controls: Controls, most: int
) -> tuple[Vine | None, Links, list[Vine]]:
    """The cross-section, the links, and the vine of each lag. "auto" selects an order of at `most` so many."""
    highest, quiet = highest_order(order, data, lengths, controls, most), replace(controls, progress=False)
    with progress_bar(controls.progress, highest + 1, "lag") as advance:
        cross_section = fitted_vine(data, quiet) if data.dim > 1 else None
        links = _links(data, lengths, nodes_of(cross_section, data.dim))
        advance(1)
        lattice = VineLattice(data, lengths, section_of(cross_section, links, 0), controls.workers)
        lags, kept, balance = list[Vine](), 0, 0.0
        for vine in islice(_lags(lattice, links, quiet), highest):
            advance(1)
            lags.append(vine)
            if order == "auto":
                gain = lattice.logs[-1].sum() if data.weights is None else lattice.logs[-1] @ data.weights
                balance += gain - penalty("bic", data.total) * vine.n_parameters
            kept, balance = (len(lags), 0.0) if balance > 0 or order != "auto" else (kept, balance)
            if len(lags) - kept == _PATIENCE:
                break
        advance(highest - len(lags))
    return cross_section, links, lags[:kept]


def _lags(lattice: VineLattice, links: Links, controls: Controls) -> Iterator[Vine]:
    """The first tree of each lag lies `dim` trees above that of the lag before, which a truncation counts."""
    dim, structure = len(links.exit), links.structure
    while True:
        lag, depth = len(lattice.logs), 2 * dim - 1
        if isinstance(controls.truncation, int):
            depth = min(depth, max(controls.truncation - (lag - 1) * dim, 0))
        vine = Vine(structure, select_crossing(lattice.next_inputs(), structure, depth, controls))
        lattice.advance(section_of(vine, links, lag))
        yield vine


def _links(data: Observations, lengths: Integers, nodes: set[int]) -> Links:
    """Grow both orders in turn, each by the variable whose new edges carry the most information.

    That puts the strongest dependence into the first trees, as Dissmann's method does. The information is that of
    normal scores, for which it follows from one covariance matrix.
    """
    dim, rows = data.dim, np.flatnonzero(positions(lengths) > 0)
    z = to_normal_score(points_within(spans_between(data.low, data.high)))
    pairs, weights = (
        np.hstack([z[rows - 1], z[rows]]),
        np.ones(len(rows)) if data.weights is None else data.weights[rows],
    )
    both = (pairs.T * weights) @ pairs / max(weights.sum(), 1) + _RIDGE * np.eye(2 * dim)
    spreads = np.sqrt(both.diagonal())
    first = np.unravel_index(np.abs(both / np.outer(spreads, spreads))[:dim, dim:].argmax(), (dim, dim))
    orders, own = (list[int](), list[int]()), [both, both]
    for side in [0, 1] * dim:
        taken = sum(1 << v for v in orders[side])
        options = side * dim + np.array([v for v in range(dim) if not taken >> v & 1 and taken | 1 << v in nodes])
        gains = own[side].diagonal()[options] / both.diagonal()[options]
        chosen = int(options[gains.argmax()] if taken else side * dim + first[side])
        orders[side].append(chosen % dim)
        both, own[side] = _given(both, chosen), _given(own[side], chosen)
    return Links(tuple(orders[0]), tuple(orders[1]))


def _given(covariance: Floats, variable: int) -> Floats:
    return covariance - np.outer(covariance[variable], covariance[variable]) / covariance[variable, variable]
