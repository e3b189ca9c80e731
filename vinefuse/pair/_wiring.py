"""Pair copulas that feed one another, as those of a vine do.

A *node* is a column of conditional probabilities. The first nodes are the variables themselves, and each *wired pair*
turns two nodes into two more. A single pair copula is the simplest case.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from .._numerics.compiler.programs import Column, Tape
from ._base import Pair


class WiredPair(NamedTuple):
    """Each tuple is in the order of the pair's arguments."""

    pair: Pair
    variables: tuple[int, int]
    inputs: tuple[int, int]
    outputs: tuple[int, int]
    """Each input given the other."""

    def towards(self, variable: int) -> WiredPair:
        """The same pair, with this variable as its second argument."""
        if self.variables[1] == variable:
            return self
        return WiredPair(self.pair.transposed, self.variables[::-1], self.inputs[::-1], self.outputs[::-1])

    def observe(self, tape: Tape, nodes: dict[int, Column], total: Column) -> Column:
        """Record the outputs in `nodes`. Returns `total` with the log-density added."""
        total, second, first = self.pair.edge(tape, nodes[self.inputs[0]], nodes[self.inputs[1]], total)
        nodes.update(zip(self.outputs, (first, second), strict=True))
        return total


def wire_edges(dim: int, edges: Iterable[tuple[Pair, tuple[int, int], int]]) -> list[WiredPair]:
    """The wiring of a vine's edges, each as its pair, its conditioned variables and a bit mask of those it is given.

    An edge must come after those that feed it. An independent one passes its inputs on as they are, so it is left out.
    """
    nodes, wiring = {(v, 0): v for v in range(dim)}, list[WiredPair]()
    for pair, (a, b), given in edges:
        inputs = outputs = nodes[a, given], nodes[b, given]
        if not pair.independent:
            outputs = dim + 2 * len(wiring), dim + 2 * len(wiring) + 1
            wiring.append(WiredPair(pair, (a, b), inputs, outputs))
        nodes[a, given | 1 << b], nodes[b, given | 1 << a] = outputs
    return wiring
