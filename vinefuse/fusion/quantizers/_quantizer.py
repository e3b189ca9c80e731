"""Each sensor's quantizer, and its design from the user's settings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._core.containers import Names, label
from ..._core.messages import warn
from ..._core.settings import choice, fraction, integer, numbers, one_or_each, read_goal
from ..._core.tables import Table
from ..._core.values import Value
from ..._numerics.arrays import Floats, Integers, frozen
from ..._numerics.folded import complement, unfold
from ...margins._base import CumulativeMargin
from ...margins._empirical import EmpiricalMargin, between
from ..channels._channel import Channel, links_for
from ._joint_design import joint_cutoffs

MAX_BITS = 8  # so that a decision fits in a byte

_COINCIDENT = 1e-6  # of the gaps beside it; a gap so much narrower between two known margins' landmarks is rounding


def read_cutoffs(value: Any, what: str) -> Floats:
    cutoffs = np.atleast_1d(numbers(value, what))
    valid = cutoffs.ndim == 1 and 0 < cutoffs.size < 2**MAX_BITS and np.isfinite(cutoffs).all()
    if not valid or (np.diff(cutoffs) <= 0).any():
        raise ValueError(f"{what} must be a finite number, or up to 255 that increase, not {value!r}")
    return frozen(cutoffs)


@dataclass(frozen=True, eq=False)
class Quantizer(Value, kind="Quantizer"):
    """A decision is the number of cutoffs that the reading reaches or, if not `above`, stays below."""

    cutoffs: Floats
    above: bool

    def __post_init__(self) -> None:
        self._set(cutoffs=read_cutoffs(self.cutoffs, "thresholds"), above=bool(self.above))

    @classmethod
    def facing_h1(cls, cutoffs: Floats, h0: CumulativeMargin, h1: CumulativeMargin, above: bool | None) -> Quantizer:
        """Unless a direction is given, high decisions speak for H1."""
        if above is None:
            above = bool(h1.below(cutoffs).sum() <= h0.below(cutoffs).sum())
        return cls(cutoffs, above)

    @classmethod
    def at_false_alarm_rate(
        cls, rate: float, h0: CumulativeMargin, h1: CumulativeMargin, above: bool | None
    ) -> Quantizer:
        """The paper's local detector, on the side that detects better unless one is given."""
        sides = (True, False) if above is None else (above,)
        options = [cls(np.array([h0.cutoff(rate, side, h1.landmarks())]), side) for side in sides]
        return max(options, key=lambda option: option.firing_rate(h1))

    @property
    def levels(self) -> int:
        return len(self.cutoffs) + 1

    def __call__(self, z: Floats) -> Integers:
        reached = np.searchsorted(self.cutoffs, z, "right")
        return reached if self.above else len(self.cutoffs) - reached

    def firing_rate(self, margin: CumulativeMargin) -> float:
        cuts = margin.cuts(self.cutoffs)
        return float(unfold(complement(cuts[0]) if self.above else cuts[-1]))


def _pooled_landmarks(h0: CumulativeMargin, h1: CumulativeMargin) -> Floats:
    """Those of both margins, rising. Two computed ones that coincide count once, however the units round them."""
    known = np.unique(np.concatenate([h0.landmarks(), h1.landmarks()]))
    if isinstance(h0, EmpiricalMargin) or isinstance(h1, EmpiricalMargin):
        return known
    gaps = np.pad(np.diff(known), 1)
    return known[np.append(True, gaps[1:-1] > _COINCIDENT * np.minimum(gaps[:-2], gaps[2:]))]


def pooled_quantiles(h0: CumulativeMargin, h1: CumulativeMargin, levels: int) -> Floats:
    """Cutoffs that make the levels equally likely when both hypotheses are. An atom takes one level only."""
    known = _pooled_landmarks(h0, h1)
    places = between(known[:-1], known[1:]) if len(known) > 1 else between(known, known)
    if len(places) < levels:
        return places
    masses = np.diff((h0.below(places) + h1.below(places)) / 2, prepend=0, append=1)
    without_largest = np.sort(masses).cumsum()[::-1][:levels]
    share = (without_largest / np.arange(levels, 0, -1)).min()
    below, aims = np.minimum(masses, share).cumsum()[:-1], np.arange(1, levels) * share
    return places[np.unique((np.interp(aims, below, np.arange(len(places))) + 0.499).astype(int))]


def quantized(readings: Floats, quantizers: Sequence[Quantizer] | None) -> Floats:
    """The decisions for readings with sensors along the last axis. NaN stays NaN, and None stands for raw readings."""
    if quantizers is None:
        return readings.copy()
    decisions, lost = np.empty(readings.shape, np.int16), np.isnan(readings)
    for j, quantizer in enumerate(quantizers):
        decisions[..., j] = quantizer(readings[..., j])
    return np.where(lost, np.nan, decisions) if lost.any() else decisions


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


_TWO_SIDED_PF = 0.2  # a tenth on each side, as a one-sided sensor has on its own
_REACH_PER_BIT = 0.75  # in normal scores: the outermost cutoffs lie at 1.5 with two bits, and at 6 with eight


@dataclass(frozen=True, eq=False)
class Band(Quantizer, kind="Band"):
    """One bit, which is 1 for a reading below the first cutoff or from the second on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.cutoffs) != 2:
            raise ValueError("a band has two cutoffs")

    @property
    def levels(self) -> int:
        return 2

    def __call__(self, z: Floats) -> Integers:
        return 1 * (np.searchsorted(self.cutoffs, z, "right") != 1)


def quiet_quantizers(quiet: Table, bits: Any, local_pf: Any, thresholds: Any) -> tuple[Quantizer, ...] | None:
    """None stands for raw readings. Given thresholds are the hardware's own, and a decision counts those reached."""

    def each_sensor(value: Any, what: str, check: Any) -> list[Any]:
        return one_or_each(value, what, quiet.values.shape[1], quiet.names, check)

    if thresholds is not None:
        if bits is not None or local_pf is not None:
            raise ValueError("thresholds of your own settle the decisions, so they do not go with bits or local_pf")
        return tuple(Quantizer(cutoffs, True) for cutoffs in each_sensor(thresholds, "thresholds", read_cutoffs))
    widths = [] if bits is None else each_sensor(bits, "bits", lambda count, what: integer(count, what, 1, MAX_BITS))
    if local_pf is not None and 1 not in widths:
        warn("local_pf has no effect: it limits one-bit sensors, and there are none")
    rates = each_sensor(_TWO_SIDED_PF if local_pf is None else local_pf, "local_pf", fraction)
    return (
        tuple(_quantizer(z[~np.isnan(z)], *both) for z, *both in zip(quiet.values.T, widths, rates, strict=False))
        or None
    )


def _quantizer(readings: Floats, bits: int, rate: float) -> Quantizer:
    if bits == 1:
        return Band(_cutoffs(readings, special.ndtri(rate / 2) * np.array([1, -1]), extended=False), True)
    return Quantizer(_cutoffs(readings, _REACH_PER_BIT * bits * np.linspace(-1, 1, 2**bits - 1), extended=True), True)


def _cutoffs(readings: Floats, scores: Floats, extended: bool) -> Floats:
    """The quantiles at these normal scores, `extended` beyond the readings by their spread.

    A reading that many rows share stays on the inner side, so that one which leaves it shows.
    """
    ordered, farthest = np.sort(readings), -special.ndtri(0.5 / len(readings))
    inner = ordered[np.minimum((special.ndtr(scores) * len(ordered)).astype(int), len(ordered) - 1)]
    beyond = (scores - scores.clip(-farthest, farthest)) * ordered.std() * extended
    return np.unique(np.where(scores > 0, np.nextafter(inner + beyond, np.inf), inner + beyond))


def decision_values(quantizer: Quantizer, readings: Floats) -> Floats:
    """What each decision stands for: the mean of its quiet readings or, without any, a place in its interval."""
    if quantizer.levels == 2:
        return frozen([0, 1])
    seen, cutoffs = readings[~np.isnan(readings)], quantizer.cutoffs
    room = seen.std() or max(abs(seen[0]), 1)
    edges = np.concatenate([cutoffs[:1] - room, cutoffs, cutoffs[-1:] + room])
    counts, sums = (np.bincount(quantizer(seen), weights, quantizer.levels) for weights in (None, seen))
    return frozen(np.where(counts > 0, sums / np.maximum(counts, 1), edges[:-1] / 2 + edges[1:] / 2))
