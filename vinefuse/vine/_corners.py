"""The distribution function of a vine of a few variables.

Given all the others, the last two variables have a pair copula, whose own distribution function does their integral.
So a vine of three variables needs a rule in one dimension only.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from .._numerics.compiler.jets import where
from .._numerics.compiler.kernels import Kernel
from .._numerics.compiler.lanes import Lanes
from .._numerics.compiler.programs import Column, Program, Tape
from .._numerics.folded import TINY, ZERO
from .._numerics.special.elementary import log, maximum, minimum
from .._numerics.special.probability import Prob
from ..pair._parametric import INDEPENDENCE
from ..pair._wiring import WiredPair, wire_edges
from ._ordering import Step, steps_in_order
from ._sweep import INTERVAL, Stage


def _weigh(a: Lanes, b: Lanes, mass: Lanes, weight: Lanes, sign_a: Lanes, sign_b: Lanes) -> list[Lanes]:
    """Add the log of the mass below (a, b), given the mass between that point and the corner that the signs name."""
    u, v = Prob.from_folded(a), Prob.from_folded(b)
    offset = where(sign_a < 0.0, where(sign_b < 0.0, u.p - v.q, v.p), where(sign_b < 0.0, u.p, 0.0))
    return [weight + log(maximum(minimum(offset + sign_a * sign_b * mass, minimum(u.p, v.p)), TINY))]


_WEIGH = Kernel("corner_weight", _weigh, inputs=4, parameters=2)


def _closing(wiring: Sequence[WiredPair], dim: int) -> tuple[list[Step], WiredPair | None] | None:
    """An order whose last two variables meet only in one pair at the top of both their chains, which is taken off."""
    for two in combinations(range(dim), 2):
        *rest, first, second = steps_in_order(wiring, [int(v not in two) for v in range(dim)])
        touched = {first.variable, *(node for wired in first.chain for node in wired.outputs)}
        top = first.chain[-1].outputs[1] if first.chain else first.variable
        joint = second.chain[-1] if second.chain and second.chain[-1].inputs[0] == top else None
        chain = second.chain[:-1] if joint else second.chain
        if touched.isdisjoint(wired.inputs[0] for wired in chain):
            return [*rest, first, Step(second.variable, chain)], joint
    return None


def corner_program(stages: Sequence[Stage]) -> Program | None:
    """Rows are folded upper ends, and points have two columns fewer. The result is a log-weight, as for a box."""
    edges = (
        (pair, (partners[tree], variable), partners[:tree])
        for variable, partners, pairs in stages
        for tree, pair in enumerate(pairs)
    )
    if (closing := _closing(wire_edges(len(stages), edges), len(stages))) is None:
        return None
    (*rest, first, second), pair = closing[0], closing[1].pair if closing[1] else INDEPENDENCE
    if (routine := pair.routine("cdf")) is None:
        return None
    tape, nodes = Tape(), dict[int, Column]()
    high, weight = tape.inputs(len(stages)), tape.constant(0.0)

    def conditional(step: Step) -> Column:
        x = high[step.variable]
        for wired in step.chain:
            x = wired.pair.hfunc(tape, nodes[wired.inputs[0]], x)
        return x

    for step in rest:
        x, weight = tape.call(INTERVAL, [tape.constant(ZERO), conditional(step), *tape.inputs(1), weight])
        for wired in step.chain[::-1]:
            nodes[wired.outputs[1]], other = x, nodes[wired.inputs[0]]
            x = wired.pair.hinv(tape, other, x)
            nodes[wired.outputs[0]] = wired.pair.transposed.hfunc(tape, x, other)
        nodes[step.variable] = x
    ends = [conditional(first), conditional(second)]
    return tape.program(tape.call(_WEIGH, [*ends, *tape.call(routine[0], ends, routine[1]), weight], pair.corner))
