"""From the user's wishes to a quantizer for each sensor."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._input import Names, choice, fraction, label, one_or_each, whole
from .._numerics.arrays import Floats
from . import _joint_design
from ._quantizer import MAX_BITS, Counter, Quantizer, pooled_quantiles, read_thresholds
from ._thresholds import read_goal

_DIRECTIONS = {"auto": None, "above": True, "below": False}
_LOCAL_PF = 0.1
_GRID = 64


class Wishes(NamedTuple):
    """The arguments of `Detector.fit` that concern the quantizers."""

    local_pf: Any
    bits: Any
    thresholds: Any
    direction: Any
    pf: float | None
    window: int | None


def design(
    wishes: Wishes, margins: Sequence[tuple[Counter, Counter]], names: Names, samples: Callable[[], Sequence[Floats]]
) -> tuple[Quantizer, ...] | None:
    """None stands for raw readings. `samples` gives readings under both hypotheses, for a joint design."""
    limits = one_or_each(wishes.local_pf, "local_pf", len(margins), names, _read_limit)
    quantizers = _design(wishes, limits, margins, names, samples)
    if any(limits) and not any(q.levels == 2 for q in quantizers or ()):
        warnings.warn("local_pf has no effect: it limits one-bit sensors, and there are none", stacklevel=4)
    for j, quantizer in enumerate(quantizers or ()):
        if doubt := _doubt(quantizer, *margins[j], limits[j]):
            warnings.warn(f"{label(names, j)} {doubt}", stacklevel=4)
    return quantizers


def _read_limit(rate: Any, what: str) -> float | None:
    return None if rate is None else fraction(rate, what)


def _doubt(quantizer: Quantizer, h0: Counter, h1: Counter, limit: float | None) -> str | None:
    below = np.array([margin.below(quantizer.thresholds) for margin in (h0, h1)])
    if ((below == 0).all(axis=0) | (below == 1).all(axis=0)).all():
        return (
            "always sends the same decision, so it carries no evidence. Unless it is stuck, give it another "
            "threshold or a larger local_pf"
        )
    if limit and quantizer.levels == 2 and (rate := quantizer.firing_rate(h0)) > limit * (1 + 1e-6):
        seen = 1 - below[0, 0] if quantizer.above else below[0, 0]
        cause = "its threshold is given" if seen > limit else "h0 has too few rows to show so small a rate"
        return f"has a false-alarm rate of {rate:.3g}, above local_pf={limit:g}: {cause}"
    return None


def _design(
    wishes: Wishes,
    limits: Sequence[float | None],
    margins: Sequence[tuple[Counter, Counter]],
    names: Names,
    samples: Callable[[], Sequence[Floats]],
) -> tuple[Quantizer, ...] | None:
    def each_sensor(what: str, check: Callable[[Any, str], Any]) -> list[Any]:
        return one_or_each(getattr(wishes, what), what, len(margins), names, check)

    mode = "local" if wishes.thresholds is None else "given"
    if isinstance(wishes.thresholds, str):
        mode = choice(wishes.thresholds, "thresholds", ("local", "joint"))
    if mode != "joint" and (wishes.pf is not None or wishes.window is not None):
        raise ValueError("pf and window steer thresholds='joint' only. The test's own are arguments of Detector.test")
    sides = each_sensor("direction", lambda side, what: _DIRECTIONS[choice(side, what, _DIRECTIONS)])
    if wishes.bits is None:
        if mode != "local":
            raise ValueError("bits=None passes the readings through, so it takes no thresholds")
        return None
    levels = each_sensor("bits", lambda bits, what: 2 ** whole(bits, what, 1, MAX_BITS))

    if mode == "given":
        given = each_sensor("thresholds", read_thresholds)
        if max(levels) > 2 and any(len(x) >= size for x, size in zip(given, levels, strict=True)):
            raise ValueError("thresholds has more levels than bits allows: a sensor of b bits has 2^b - 1 at most")
        if min(levels) > 2 and max(map(len, given)) == 1:
            raise ValueError("thresholds has one number for each sensor, but bits asks for more: give each a list")
        return tuple(Quantizer.facing_h1(x, *pair, side) for x, pair, side in zip(given, margins, sides, strict=True))

    local = [
        Quantizer.at_false_alarm_rate(limit or _LOCAL_PF, *pair, side)
        if size == 2 and (limit or mode == "local")
        else Quantizer.facing_h1(pooled_quantiles(*pair, size), *pair, side)
        for pair, size, limit, side in zip(margins, levels, limits, sides, strict=True)
    ]
    if mode == "local":
        return tuple(local)

    grids = []
    for j, (start, pair) in enumerate(zip(local, margins, strict=True)):
        grid = np.union1d(pooled_quantiles(*pair, max(_GRID, 2 * levels[j])), start.thresholds)
        if levels[j] == 2 and limits[j]:  # a threshold may only become stricter
            grid, sides[j] = (
                grid[grid >= start.thresholds] if start.above else grid[grid <= start.thresholds],
                start.above,
            )
        grids.append(grid)
    goal = None
    if wishes.pf is not None:
        goal = _joint_design.detection_at(*read_goal(wishes.pf, 1 if wishes.window is None else wishes.window))
    elif wishes.window is not None:
        raise ValueError("window steers the thresholds only together with pf")
    best = _joint_design.choose(samples(), grids, [start.thresholds for start in local], goal)
    return tuple(Quantizer.facing_h1(x, *pair, side) for x, pair, side in zip(best, margins, sides, strict=True))
