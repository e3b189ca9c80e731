"""Orders in which a vine's variables can be drawn, other than that of its structure.

A variable can come last if its pairs form one chain, on which no other pair depends. Independent edges do not
count, so a sparse or truncated vine has more orders than its structure shows.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..pair._model import pair_of
from ..pair._wiring import WiredPair, wire_edges
from ._edges import Edge


class Step(NamedTuple):
    """A variable, and the chain of pairs that ties it to those before it. It is the second argument of each."""

    variable: int
    chain: Sequence[WiredPair]


def wiring_of(dim: int, edges: Sequence[Edge]) -> list[WiredPair]:
    return wire_edges(dim, ((pair_of(edge.copula), edge.conditioned, edge.conditioning) for edge in edges))


def steps_in_order(wiring: Sequence[WiredPair], urgency: Sequence[int]) -> list[Step]:
    """An order in which the more urgent variables come first, if there is one, and else as early as is easily found.

    Taking a variable off the end never keeps another from being taken, so the greedy choice finds that order.
    """
    chains: list[dict[tuple[int, int], WiredPair]] = [{} for _ in urgency]
    for wired in wiring:
        for variable in wired.variables:
            chains[variable][wired.outputs] = wired
    uses = Counter(node for wired in wiring for node in wired.inputs)
    makers = {node: wired.variables for wired in wiring for node in wired.outputs}

    def can_be_last(variable: int) -> bool:
        sides = ((wired, wired.variables.index(variable)) for wired in chains[variable].values())
        return all(uses[wired.inputs[side]] == 1 and not uses[wired.outputs[1 - side]] for wired, side in sides)

    ready: list[tuple[int, int]] = []
    waiting, steps = set(range(len(urgency))), list[Step]()
    changed = set(waiting)
    while waiting or ready:
        for variable in filter(can_be_last, changed & waiting):
            waiting.remove(variable)
            heapq.heappush(ready, (urgency[variable], variable))
        variable, changed = heapq.heappop(ready)[1], set()
        chain = list(chains[variable].values())
        for wired in chain:
            uses.subtract(wired.inputs)
            for end, node in zip(wired.variables, wired.inputs, strict=True):
                del chains[end][wired.outputs]
                changed.update(makers.get(node, [end]))
        steps.append(Step(variable, [wired.towards(variable) for wired in chain]))
    return steps[::-1]
