"""Orders in which a vine's variables can be drawn, other than that of its structure.

A variable can come last if its pairs form one chain, on which no other pair depends. Independent edges do not
count, so a sparse or truncated vine has more orders than its structure shows.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Sequence

from ..pair._wiring import WiredPair
from ._sweep import Stage


def stages_in_order(wiring: Sequence[WiredPair], urgency: Sequence[int]) -> list[Stage]:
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
    waiting, stages = set(range(len(urgency))), list[Stage]()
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
        chain = [wired.towards(variable) for wired in chain]
        stages.append(Stage(variable, [wired.variables[0] for wired in chain], chain))
    return stages[::-1]
