"""Pair copulas that feed one another, as those of a vine do.

A *node* is a column of conditional probabilities. The first nodes are the variables themselves, and each *link*
turns two nodes into two more. A single pair copula is one link.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .._numerics.compiler.programs import Column, Tape
from ._base import Pair


class Link(NamedTuple):
    """Each tuple is in the order of the pair's arguments."""

    pair: Pair
    variables: tuple[int, int]
    inputs: tuple[int, int]
    outputs: tuple[int, int]
    """Each input given the other."""

    def towards(self, variable: int) -> Link:
        """The same link, with this variable as its second argument."""
        if self.variables[1] == variable:
            return self
        return Link(self.pair.transposed, self.variables[::-1], self.inputs[::-1], self.outputs[::-1])

    def observe(self, tape: Tape, nodes: dict[int, Column], total: Column) -> Column:
        """Record the outputs in `nodes`. Returns `total` with the log-density added."""
        total, second, first = self.pair.edge(tape, nodes[self.inputs[0]], nodes[self.inputs[1]], total)
        nodes.update(zip(self.outputs, (first, second), strict=True))
        return total


def link_edges(dim: int, edges: Iterable[tuple[Pair, tuple[int, int], Sequence[int]]]) -> list[Link]:
    """The links of a vine's edges, which come tree by tree as pair, conditioned variables and conditioning set.

    An independent edge passes its inputs on as they are, so it gets no link.
    """
    nodes, links = {(v, 0): v for v in range(dim)}, list[Link]()
    for pair, (a, b), conditioning in edges:
        given = sum(1 << v for v in conditioning)
        inputs = outputs = nodes[a, given], nodes[b, given]
        if not pair.independent:
            outputs = dim + 2 * len(links), dim + 2 * len(links) + 1
            links.append(Link(pair, (a, b), inputs, outputs))
        nodes[a, given | 1 << b], nodes[b, given | 1 << a] = outputs
    return links
