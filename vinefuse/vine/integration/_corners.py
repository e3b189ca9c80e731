"""The distribution function of a vine of a few variables.

Given all the others, the last two variables have a pair copula, whose own distribution function does their integral.
So a vine of three variables needs a rule in one dimension only.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from ..._numerics.compiler.jets import where
from ..._numerics.compiler.kernels import Kernel
from ..._numerics.compiler.lanes import Lanes
from ..._numerics.compiler.programs import Program
from ..._numerics.folded import TINY, ZERO
from ..._numerics.special.elementary import log, maximum, minimum
from ..._numerics.special.probability import Prob
from ...pair._base import WiredPair
from ...pair.parametric._pair import INDEPENDENCE
from .._sweep import INTERVAL, Stage, Sweep, chained, stages_in_order


def _weigh(a: Lanes, b: Lanes, mass: Lanes, weight: Lanes, sign_a: Lanes, sign_b: Lanes) -> list[Lanes]:
    """Add the log of the mass below (a, b), given the mass between that point and the corner that the signs name."""
    u, v = Prob.from_folded(a), Prob.from_folded(b)
    offset = where(sign_a < 0.0, where(sign_b < 0.0, u.p - v.q, v.p), where(sign_b < 0.0, u.p, 0.0))
    return [weight + log(maximum(minimum(offset + sign_a * sign_b * mass, minimum(u.p, v.p)), TINY))]


_WEIGH = Kernel("corner_weight", _weigh, inputs=4, parameters=2)


def _closing(wiring: Sequence[WiredPair], dim: int) -> tuple[list[Stage], WiredPair | None] | None:
    """An order whose last two variables meet only in one pair at the top of both their chains, which is taken off."""
    for two in combinations(range(dim), 2):
        *rest, first, second = stages_in_order(wiring, [int(v not in two) for v in range(dim)])
        touched = {first.variable, *(node for wired in first.chain for node in wired.outputs)}
        joint = second.chain[-1] if second.chain and second.chain[-1].inputs[0] == first.top else None
        chain = second.chain[:-1] if joint else second.chain
        if touched.isdisjoint(wired.inputs[0] for wired in chain):
            return [*rest, first, second._replace(chain=chain)], joint
    return None


def corner_program(stages: Sequence[Stage]) -> Program | None:
    """Rows are folded upper ends, and points have two columns fewer. The result is a log-weight, as for a box."""
    if (closing := _closing(chained(stages), len(stages))) is None:
        return None
    (*rest, first, second), pair = closing[0], closing[1].pair if closing[1] else INDEPENDENCE
    if (routine := pair.routine("cdf")) is None:
        return None
    sweep = Sweep()
    tape = sweep.tape
    high, weight = tape.inputs(len(stages)), tape.constant(0.0)
    for stage in rest:
        end = sweep.condition(stage, high[stage.variable])
        w, weight = tape.call(INTERVAL, [tape.constant(ZERO), end, *tape.inputs(1), weight])
        sweep.draw(stage, w)
    ends = [sweep.condition(stage, high[stage.variable]) for stage in (first, second)]
    return tape.program(tape.call(_WEIGH, [*ends, *tape.call(routine[0], ends, routine[1]), weight], pair.corner))
