"""From the user's settings to a quantizer for each sensor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.containers import Names, label
from ..._core.messages import warn
from ..._core.settings import choice, fraction, integer, one_or_each, read_goal
from ..._numerics.arrays import Floats
from ...margins._base import CumulativeMargin
from ..channels._channel import Channel, links_for
from ._joint import joint_cutoffs
from ._quantizer import MAX_BITS, Quantizer, pooled_quantiles, read_cutoffs

_DIRECTIONS = {"auto": None, "above": True, "below": False}
_LOCAL_PF = 0.1  # as in the paper's experiments
_GRID = 64  # quantiles from which a joint design chooses; finer steps are within the noise of the counts


class QuantizerSettings(NamedTuple):
    """The arguments of `Detector.fit` that concern the quantizers."""

    local_pf: Any
    bits: Any
    thresholds: Any
    direction: Any
    pf: float | None
    window: int | None
    channel: Channel | None = None
    independent: bool = False
    """Whether joint cutoffs are to serve the rule of Chair and Varshney."""


def design_quantizers(
    settings: QuantizerSettings,
    margins: Sequence[tuple[CumulativeMargin, CumulativeMargin]],
    names: Names,
    samples: Callable[[], Sequence[Floats]],
) -> tuple[Quantizer, ...] | None:
    """None stands for raw readings. `samples` gives readings under both hypotheses, for a joint design."""
    limits = one_or_each(settings.local_pf, "local_pf", len(margins), names, _read_limit)
    quantizers = _design(settings, limits, margins, names, samples)
    if any(limits) and not any(q.levels == 2 for q in quantizers or ()):
        warn("local_pf has no effect: it limits one-bit sensors, and there are none")
    for j, quantizer in enumerate(quantizers or ()):
        if doubt := _doubt(quantizer, *margins[j], limits[j]):
            warn(f"{label(names, j)} {doubt}")
    return quantizers


def _read_limit(rate: Any, what: str) -> float | None:
    return None if rate is None else fraction(rate, what)


def _doubt(quantizer: Quantizer, h0: CumulativeMargin, h1: CumulativeMargin, limit: float | None) -> str | None:
    below = np.array([margin.below(quantizer.cutoffs) for margin in (h0, h1)])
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
    settings: QuantizerSettings,
    limits: Sequence[float | None],
    margins: Sequence[tuple[CumulativeMargin, CumulativeMargin]],
    names: Names,
    samples: Callable[[], Sequence[Floats]],
) -> tuple[Quantizer, ...] | None:
    def each_sensor(what: str, check: Callable[[Any, str], Any]) -> list[Any]:
        return one_or_each(getattr(settings, what), what, len(margins), names, check)

    mode = "local" if settings.thresholds is None else "given"
    if isinstance(settings.thresholds, str):
        mode = choice(settings.thresholds, "thresholds", ("local", "joint"))
    if mode != "joint" and (settings.pf is not None or settings.window is not None):
        raise ValueError("pf and window steer thresholds='joint' only. The test's own are arguments of Detector.test")
    if mode != "joint" and settings.channel is not None:
        raise ValueError("channel steers thresholds='joint' only. For the detector behind a channel, use through")
    sides = each_sensor("direction", lambda side, what: _DIRECTIONS[choice(side, what, _DIRECTIONS)])
    if settings.bits is None:
        if mode != "local":
            raise ValueError("bits=None passes the readings through, so it takes no thresholds")
        return None
    levels = each_sensor("bits", lambda bits, what: 2 ** integer(bits, what, 1, MAX_BITS))

    if mode == "given":
        given = each_sensor("thresholds", read_cutoffs)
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
        grid = np.union1d(pooled_quantiles(*pair, max(_GRID, 2 * levels[j])), start.cutoffs)
        if levels[j] == 2 and limits[j]:  # a threshold may only become stricter
            grid, sides[j] = (
                grid[grid >= start.cutoffs] if start.above else grid[grid <= start.cutoffs],
                start.above,
            )
        grids.append(grid)
    goal = None
    if settings.pf is not None:
        goal = read_goal(settings.pf, 1 if settings.window is None else settings.window)
    elif settings.window is not None:
        raise ValueError("window steers the thresholds only together with pf")
    matrices = None
    if settings.channel is not None:
        links, sides = links_for(settings.channel, [q.levels for q in local], names), [q.above for q in local]
        matrices = [link.coarse[: q.levels][:: 1 if q.above else -1] for link, q in zip(links, local, strict=True)]
    best = joint_cutoffs(samples(), grids, [start.cutoffs for start in local], goal, settings.independent, matrices)
    return tuple(Quantizer.facing_h1(x, *pair, side) for x, pair, side in zip(best, margins, sides, strict=True))
