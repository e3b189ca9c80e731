"""Turns a family's formulas into kernels. Reflection is handled here, once, by signs on folded values.

On a tape, Gaussian pairs have kernels of their own. Their conditionals are linear in normal scores, so a chain of them
converts only once.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

from scipy import special

from ..._numerics.compiler.jets import variable, where
from ..._numerics.compiler.kernels import Kernel
from ..._numerics.compiler.lanes import Lanes, Mask, iterate, shortcut
from ..._numerics.compiler.programs import Column, Tape
from ..._numerics.folded import ONE, TINY, ZERO
from ..._numerics.newton import derivatives
from ..._numerics.special.elementary import LOG_ZERO, exp, maximum, minimum
from ..._numerics.special.probability import Prob
from ..families import FAMILIES, Family

EXP = Kernel("exp", lambda x: [exp(x)], inputs=1)
FEATURES = Kernel("features", lambda *pair: [x for u in pair for x in Prob.from_folded(u).features()], 2, outputs=16)

SIGNS = {0: (1.0, 1.0), 90: (-1.0, 1.0), 180: (-1.0, -1.0), 270: (1.0, -1.0)}
"""For each rotation, -1 for an argument that it reflects. Quarter turns also swap the arguments."""

_WIDEST_LOGIT = 646.0  # just beyond that of TINY

FARTHEST = -float(special.ndtri(TINY))
"""The largest normal score of a computed probability."""

END = 1e3  # stands for the score of an exact 1


def mirrored(family: Family, parameters: tuple[Any, ...]) -> tuple[Family, tuple[Any, ...]]:
    """The unrotated copula with its arguments swapped."""
    if family.mirror is None:
        return family, parameters
    name, swapped = family.mirror(*parameters)
    return FAMILIES[name], swapped


def _invert(family: Family, u: Prob, w: Prob, *parameters: Lanes) -> Prob:
    """Newton's method on logit(h) against logit(v), which is nearly straight in both tails, in a bracket."""
    target = w.log - w.log1m

    def improve(z: Lanes, low: Lanes, high: Lanes) -> tuple[list[Lanes], Mask]:
        v = Prob.from_logit(z)
        h = family.hfunc(u, v, *parameters)
        miss = h.log - h.log1m - target
        low, high = where(miss < 0.0, z, low), where(miss < 0.0, high, z)
        step = miss * exp(h.log + h.log1m - v.log - v.log1m - family.logpdf(u, v, *parameters))
        found = (abs(miss) < 1e-7) & (abs(step) < 1e-7)
        usable = (abs(step) < 0.7 * (high - low)) & (abs(miss) < -0.5 * LOG_ZERO)
        reach = 4.0 + abs(z)  # a bracket that is still wide open is approached by doubling
        middle = minimum(maximum(0.5 * (low + high), z - reach), z + reach)
        settled = (abs(miss) < 1e-14) | (high - low < 1e-15 * reach)
        following = where(usable | found, z - step, where(settled, z, middle))
        return [following, low, high], found | settled

    z, _, _ = iterate(improve, [target, -_WIDEST_LOGIT, _WIDEST_LOGIT], limit=120)
    return Prob.from_logit(z)


@cache
def kernel(family: Family, job: str) -> Kernel:
    """A kernel of two folded columns. Its parameters are a sign for each column, then the family's own.

    "logpdf" adds the log-density to a third column. "edge" does so too, and gives both h-functions.
    """
    mirror, _ = mirrored(family, tuple(p.limits[0] for p in family.parameters))

    def conditional(a: Lanes, b: Lanes, sign_a: Lanes, sign_b: Lanes, *parameters: Lanes) -> list[Lanes]:
        def compute() -> Lanes:
            u, v = Prob.from_folded(sign_a * a), Prob.from_folded(sign_b * b)
            if job == "hfunc":
                return sign_b * family.hfunc(u, v, *parameters).folded()
            inverse = family.hinv(u, v, *parameters) if family.hinv else _invert(family, u, v, *parameters)
            return sign_b * inverse.folded()

        return [shortcut(abs(b) < 0.5 * TINY, b, compute)]  # 0 and 1 stay what they are

    def density(a: Lanes, b: Lanes, total: Lanes, sign_a: Lanes, sign_b: Lanes, *parameters: Lanes) -> list[Lanes]:
        u, v = Prob.from_folded(sign_a * a), Prob.from_folded(sign_b * b)
        results = [total + family.logpdf(u, v, *parameters)]
        if job == "edge":
            swapped = family.mirror(*parameters)[1] if family.mirror else parameters
            results.append(sign_b * family.hfunc(u, v, *parameters).folded())
            results.append(sign_a * mirror.hfunc(v, u, *swapped).folded())
        return results

    def distribution(a: Lanes, b: Lanes, sign_a: Lanes, sign_b: Lanes, *parameters: Lanes) -> list[Lanes]:
        assert family.cdf is not None
        return [family.cdf(Prob.from_folded(sign_a * a), Prob.from_folded(sign_b * b), *parameters)]

    jobs: dict[str, tuple[Any, int, int]] = {
        "hfunc": (conditional, 2, 1),
        "hinv": (conditional, 2, 1),
        "logpdf": (density, 3, 1),
        "edge": (density, 3, 3),
        "cdf": (distribution, 2, 1),
    }
    return Kernel(f"{family.name}_{job}", *jobs[job], parameters=2 + len(family.parameters))


@cache
def likelihood_kernel(family: Family) -> Kernel:
    """The log-likelihood and its derivatives, from both variables' `FEATURES` and a column of weights."""
    size, half = len(family.parameters), FEATURES.outputs // 2

    def likelihood(*columns: Lanes) -> list[Lanes]:
        u, v = Prob.from_features(columns[:half]), Prob.from_features(columns[half : 2 * half])
        weight, *position = columns[2 * half :]
        parameters = [variable(x, k) for k, x in enumerate(position)]
        natural = [1.0 / x if p.reciprocal else x for x, p in zip(parameters, family.parameters, strict=True)]
        return derivatives(family.logpdf(u, v, *natural) * weight, size)

    return Kernel(f"{family.name}_fit", likelihood, 2 * half + 1, 1 + size + size**2, size, summed=True)


def _bounded(a: Lanes, b: Lanes, value: Lanes) -> list[Lanes]:
    first, second = (where(abs(x) < 0.5 * TINY, where(x.sign_bit(), 1.0, 0.0), Prob.from_folded(x).p) for x in (a, b))
    smaller = minimum(first, second)
    return [where(minimum(abs(a), abs(b)) < 0.5 * TINY, smaller, minimum(maximum(value, 0.0), smaller))]


BOUNDED = Kernel("bounded", _bounded, inputs=3)
"""A copula's value at two folded points, held within its bounds and exact on the edges of the square."""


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
