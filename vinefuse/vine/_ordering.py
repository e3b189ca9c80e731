"""Orders in which a vine's variables can be drawn, other than that of its structure.

A variable can come last if its links form one chain, on which no other link depends. Independent edges have no
links, so a sparse or truncated vine has more orders than its structure shows.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..pair._links import Link, link_edges
from ..pair._model import pair_of
from ._edges import Edge


class Step(NamedTuple):
    """A variable, and the chain of links that ties it to those before it. It is the second argument of each."""

    variable: int
    chain: Sequence[Link]


def links_of(dim: int, edges: Sequence[Edge]) -> list[Link]:
    return link_edges(dim, ((pair_of(edge.copula), edge.conditioned, edge.conditioning) for edge in edges))


def steps_in_order(links: Sequence[Link], urgency: Sequence[int]) -> list[Step]:
    """An order in which the more urgent variables come first, if there is one, and else as early as is easily found.

    Taking a variable off the end never keeps another from being taken, so the greedy choice finds that order.
    """
    chains: list[dict[tuple[int, int], Link]] = [{} for _ in urgency]
    for link in links:
        for variable in link.variables:
            chains[variable][link.outputs] = link
    uses = Counter(node for link in links for node in link.inputs)
    makers = {node: link.variables for link in links for node in link.outputs}

    def can_be_last(variable: int) -> bool:
        sides = ((link, link.variables.index(variable)) for link in chains[variable].values())
        return all(uses[link.inputs[side]] == 1 and not uses[link.outputs[1 - side]] for link, side in sides)

    ready: list[tuple[int, int]] = []
    waiting, steps = set(range(len(urgency))), list[Step]()
    changed = set(waiting)
    while waiting or ready:
        for variable in filter(can_be_last, changed & waiting):
            waiting.remove(variable)
            heapq.heappush(ready, (urgency[variable], variable))
        variable, changed = heapq.heappop(ready)[1], set()
        chain = list(chains[variable].values())
        for link in chain:
            uses.subtract(link.inputs)
            for end, node in zip(link.variables, link.inputs, strict=True):
                del chains[end][link.outputs]
                changed.update(makers.get(node, [end]))
        steps.append(Step(variable, [link.towards(variable) for link in chain]))
    return steps[::-1]
