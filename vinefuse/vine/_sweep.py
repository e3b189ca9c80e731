"""The recursion through a vine, variable by variable, recorded on a tape.

The variables may pass in other orders than that of the structure. One can come last if its pairs form one chain, on
which no other pair depends. Independent edges do not count, so a sparse or truncated vine has more orders than its
structure shows.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._numerics.compiler.jets import where
from .._numerics.compiler.kernels import Kernel
from .._numerics.compiler.lanes import Lanes
from .._numerics.compiler.programs import Column, Program, Tape
from .._numerics.folded import TINY
from .._numerics.special.elementary import log, maximum
from .._numerics.special.probability import FOLD, UNFOLD, Prob
from ..pair._base import Pair, WiredPair, wire_edges


class Stage(NamedTuple):
    """A variable, and the edges that tie it to those before it, first tree first."""

    variable: int
    partners: Sequence[int]
    """The other end of each edge."""
    chain: Sequence[WiredPair]
    """The pairs of the edges that are not independent. The variable is the second argument of each."""

    @property
    def top(self) -> int:
        """The node of the variable given all those before it."""
        return self.chain[-1].outputs[1] if self.chain else self.variable


def wire_stages(
    order: Sequence[int], partners: Sequence[Sequence[int]], trees: Sequence[Sequence[Pair]]
) -> list[Stage]:
    """The stages of a structure's order. Each tree has a pair for each variable that has a partner in it."""

    def edges() -> Iterator[tuple[Pair, tuple[int, int], int]]:
        for position, variable in enumerate(order):
            given = 0
            for tree, partner in enumerate(partners[position]):
                yield trees[tree][position - 1 - tree], (partner, variable), given
                given |= 1 << partner

    chains: list[list[WiredPair]] = [[] for _ in order]
    for wired in wire_edges(len(order), edges()):
        chains[wired.variables[1]].append(wired)
    return [Stage(variable, others, chains[variable]) for variable, others in zip(order, partners, strict=True)]


def chained(stages: Sequence[Stage]) -> list[WiredPair]:
    """The wiring of all stages."""
    return [wired for stage in stages for wired in stage.chain]


def _interval(low: Lanes, high: Lanes, position: Lanes, log_weight: Lanes) -> list[Lanes]:
    a, b, t = Prob.from_folded(low), Prob.from_folded(high), Prob.from_folded(position)
    width = maximum(where(a.p > 0.5, a.q - b.q, b.p - a.p), TINY)
    return [Prob(a.p + t.p * width, b.q + t.q * width).folded(), log_weight + log(width)]


INTERVAL = Kernel("interval", _interval, inputs=4, outputs=2)
"""The point at a relative position between two probabilities, and a log-weight times their distance."""


class Sweep:
    """Holds the conditional distribution functions of the variables that have been passed. All are folded."""

    def __init__(self) -> None:
        self.tape = Tape()
        self.nodes: dict[int, Column] = {}

    def condition(self, stage: Stage, x: Column) -> Column:
        """The probability that the variable is below x, given those before it."""
        for wired in stage.chain:
            x = self._forward(wired, self.nodes[wired.inputs[0]], x)
        return x

    def observe(self, stage: Stage, x: Column, log_density: Column) -> tuple[Column, Column]:
        """Pass the variable at the value x. Returns `condition`, and the log-density with its edges added."""
        self.nodes[stage.variable] = x
        for wired in stage.chain:
            log_density = wired.observe(self.tape, self.nodes, log_density)
        return self.nodes[stage.top], log_density

    def draw(self, stage: Stage, w: Column) -> Column:
        """Pass the variable at the value whose `condition` is w. Returns that value."""
        for wired in reversed(stage.chain):
            self.nodes[wired.outputs[1]] = w
            w, self.nodes[wired.outputs[0]] = self._backward(wired, self.nodes[wired.inputs[0]], w)
        self.nodes[stage.variable] = w
        return w

    def confine(self, stage: Stage, low: Column, high: Column, position: Column, log_weight: Column) -> Column:
        """Pass the variable at a relative position in its interval. Returns the log-weight times that one's chance."""
        ends = [self.condition(stage, end) for end in (low, high)]
        w, log_weight = self.tape.call(INTERVAL, [*ends, position, log_weight])
        self.draw(stage, w)
        return log_weight

    def _forward(self, wired: WiredPair, other: Column, x: Column) -> Column:
        return wired.pair.hfunc(self.tape, other, x)

    def _backward(self, wired: WiredPair, other: Column, w: Column) -> Sequence[Column]:
        """The x that `_forward` takes to w, and the other argument given that x."""
        x = wired.pair.hinv(self.tape, other, w)
        return x, wired.pair.transposed.hfunc(self.tape, x, other)


def row_program(stages: Sequence[Stage], job: str, *, folded: bool = False) -> Program:
    """ "logpdf", "rosenblatt" or "inverse_rosenblatt", on rows of plain probabilities unless they are `folded`."""
    sweep = Sweep()
    tape = sweep.tape
    columns, total = tape.inputs(len(stages)), tape.constant(0.0)
    for stage in stages:
        x = columns[stage.variable] if folded else tape.apply(FOLD, columns[stage.variable])
        if job == "inverse_rosenblatt":
            x = sweep.draw(stage, x)
        else:
            x, total = sweep.observe(stage, x, total)
        columns[stage.variable] = tape.apply(UNFOLD, x)
    return tape.program([total] if job == "logpdf" else columns)


def box_program(stages: Sequence[Stage], wide: Sequence[bool]) -> Program:
    """Rows are the lower ends of a box and then its upper ends, folded. The result is a log-weight.

    Each wide variable in turn is drawn inside its interval, and the weight takes on the interval's conditional
    probability. The others are points, and bring their conditional density. The mean weight over the unit
    cube, which has an axis for each wide variable but the vine's last, is the integral over the box.
    """
    sweep = Sweep()
    tape = sweep.tape
    low, high, weight = tape.inputs(len(stages)), tape.inputs(len(stages)), tape.constant(0.0)
    for stage in stages:
        if wide[stage.variable]:
            position = tape.constant(0.5) if stage is stages[-1] else tape.inputs(1)[0]
            weight = sweep.confine(stage, low[stage.variable], high[stage.variable], position, weight)
        else:
            _, weight = sweep.observe(stage, low[stage.variable], weight)
    return tape.program([weight])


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
