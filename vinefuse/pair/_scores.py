"""Gaussian pairs on a tape. Their conditionals are linear in normal scores, so a chain of them converts only once."""

from __future__ import annotations

import math

from scipy import special

from .._numerics.compiler.jets import where
from .._numerics.compiler.kernels import Kernel
from .._numerics.compiler.lanes import Lanes, shortcut
from .._numerics.compiler.programs import Column, Tape
from .._numerics.folded import ONE, TINY, ZERO
from .._numerics.special.elementary import maximum, minimum
from .._numerics.special.probability import Prob

FARTHEST = -float(special.ndtri(TINY))
"""The largest normal score of a computed probability."""

END = 1e3  # stands for the score of an exact 1


def _score(folded: Lanes) -> list[Lanes]:
    end = where(folded.sign_bit(), END, -END)
    return [shortcut(abs(folded) < 0.5 * TINY, end, lambda: Prob.from_folded(folded).score)]


def _probability(z: Lanes) -> list[Lanes]:
    return [shortcut(abs(z) > 0.5 * END, where(z > 0.0, ONE, ZERO), lambda: Prob.from_score(z).folded())]


def bounded_score(z: Lanes) -> Lanes:
    return minimum(maximum(z, -FARTHEST), FARTHEST)


def _linear(x: Lanes, y: Lanes, slope: Lanes, scale: Lanes) -> list[Lanes]:
    return [where(abs(y) > 0.5 * END, y, bounded_score(scale * (y + slope * bounded_score(x))))]


def _density(x: Lanes, y: Lanes, total: Lanes, rho: Lanes, scale: Lanes, log_scale: Lanes) -> list[Lanes]:
    y = bounded_score(y)
    residual = scale * (y - rho * bounded_score(x))
    return [total + (log_scale + 0.5 * (y - residual) * (y + residual))]


SCORE = Kernel("score", _score, inputs=1)
PROBABILITY = Kernel("from_score", _probability, inputs=1)
_LINEAR = Kernel("score_linear", _linear, inputs=2, parameters=2)
_DENSITY = Kernel("score_density", _density, inputs=3, parameters=3)


def record_gaussian(tape: Tape, job: str, columns: list[Column], rho: float) -> list[Column]:
    """What the kernel of a Gaussian pair's `routine` would give for this job."""
    x, y = (tape.converted(SCORE, column) for column in columns[:2])
    spread = math.sqrt((1 - rho) * (1 + rho))

    def conditional(given: Column, own: Column, slope: float, scale: float) -> Column:
        return tape.converted_back(PROBABILITY, SCORE, tape.call(_LINEAR, [given, own], [slope, scale])[0])

    if job == "hinv":
        return [conditional(x, y, rho / spread, spread)]
    if job == "hfunc":
        return [conditional(x, y, -rho, 1 / spread)]
    total = tape.call(_DENSITY, [x, y, columns[2]], [rho, 1 / spread, -math.log(spread)])
    return total if job == "logpdf" else [*total, *(conditional(*two, -rho, 1 / spread) for two in ((x, y), (y, x)))]
