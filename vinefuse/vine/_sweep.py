"""The recursion through a vine, variable by variable, recorded on a tape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from .._numerics.compiler.jets import where
from .._numerics.compiler.kernels import Kernel
from .._numerics.compiler.lanes import Lanes
from .._numerics.compiler.programs import Column, Program, Tape
from .._numerics.folded import TINY
from .._numerics.special.elementary import log, maximum
from .._numerics.special.probability import FOLD, UNFOLD, Prob
from ..pair._base import Pair

Key: TypeAlias = tuple[int, int]
"""Names the distribution function of a variable given a set of others, as (variable, bit mask)."""


class Stage(NamedTuple):
    """A variable and its edges, first tree first. It is the second argument of each pair."""

    variable: int
    partners: Sequence[int]
    pairs: Sequence[Pair]

    def given(self) -> list[int]:
        """The conditioning set of each edge, and last the set of all partners."""
        masks = [0]
        for partner in self.partners:
            masks.append(masks[-1] | 1 << partner)
        return masks

    def needs(self) -> list[Key]:
        return list(zip(self.partners, self.given(), strict=False))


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
        self.known: dict[Key, Column] = {}

    def condition(self, stage: Stage, x: Column) -> Column:
        """The probability that the variable is below x, given those before it."""
        for pair, need in zip(stage.pairs, stage.needs(), strict=True):
            x = pair.hfunc(self.tape, self.known[need], x)
        return x

    def observe(self, stage: Stage, x: Column, log_density: Column) -> tuple[Column, Column]:
        """Pass the variable at the value x. Returns `condition`, and the log-density with its edges added."""
        self.known[stage.variable, 0] = x
        for pair, (partner, given) in zip(stage.pairs, stage.needs(), strict=True):
            log_density, x, reverse = pair.edge(self.tape, self.known[partner, given], x, log_density)
            self.known[stage.variable, given | 1 << partner] = x
            self.known[partner, given | 1 << stage.variable] = reverse
        return x, log_density

    def draw(self, stage: Stage, w: Column) -> Column:
        """Pass the variable at the value whose `condition` is w. Returns that value."""
        self.known[stage.variable, stage.given()[-1]] = w
        for pair, (partner, given) in zip(stage.pairs[::-1], stage.needs()[::-1], strict=True):
            other = self.known[partner, given]
            w = self.known[stage.variable, given] = pair.hinv(self.tape, other, w)
            reverse = pair.transposed.hfunc(self.tape, w, other)
            self.known[partner, given | 1 << stage.variable] = reverse
        return w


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
            ends = [sweep.condition(stage, end[stage.variable]) for end in (low, high)]
            position = tape.constant(0.5) if stage is stages[-1] else tape.inputs(1)[0]
            w, weight = tape.call(INTERVAL, [*ends, position, weight])
            sweep.draw(stage, w)
        else:
            _, weight = sweep.observe(stage, low[stage.variable], weight)
    return tape.program([weight])
