"""Each sensor's quantizer, and its design from the user's settings.

A *level* is here always a quantizer level: one of the decisions that a sensor can send. `design_quantizers` serves a
detector that knows both hypotheses, and `quiet_quantizers` one that has seen only H0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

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
from ._joint_design import Goal, joint_cutoffs

MarginPair: TypeAlias = tuple[CumulativeMargin, CumulativeMargin]
"""One sensor's distribution under H0 and under H1."""

MAX_BITS = 8  # so that a decision fits in a byte

_DIRECTIONS = {"auto": None, "above": True, "below": False}
_LOCAL_PF = 0.1  # a one-bit sensor's false-alarm rate, as in the paper's experiments
_TWO_SIDED_PF = 0.2  # a tenth on each side, as a one-sided sensor has on its own
_REACH_PER_BIT = 0.75  # in normal scores: the outermost cutoffs lie at 1.5 with two bits, and at 6 with eight
_GRID = 64  # quantiles from which a joint design chooses; finer steps are within the noise of the counts
_COINCIDENT = 1e-6  # of the gaps beside it; a gap so much narrower between two known margins' landmarks is rounding

_UNUSED_LOCAL_PF = "local_pf has no effect: it limits one-bit sensors, and there are none"


@dataclass(frozen=True, eq=False)
class Quantizer(Value, kind="Quantizer"):
    """Turns readings into decisions.

    A decision is the number of cutoffs that the reading reaches or, if not `above`, that it stays below.
    """

    cutoffs: Floats
    """Shape (levels - 1,), increasing."""
    above: bool

    def __post_init__(self) -> None:
        self._set(cutoffs=read_cutoffs(self.cutoffs, "thresholds"), above=bool(self.above))

    @classmethod
    def facing_h1(cls, cutoffs: Floats, h0: CumulativeMargin, h1: CumulativeMargin, above: bool | None) -> Quantizer:
        """The quantizer with these cutoffs. If `above` is None, it is chosen so that high decisions speak for H1."""
        if above is None:
            above = bool(h1.below(cutoffs).sum() <= h0.below(cutoffs).sum())
        return cls(cutoffs, above)

    @classmethod
    def at_false_alarm_rate(
        cls, rate: float, h0: CumulativeMargin, h1: CumulativeMargin, above: bool | None
    ) -> Quantizer:
        """The paper's local detector: one bit, which fires under H0 at no more than this rate.

        If `above` is None, it fires on the side that has the higher detection rate.
        """
        options = []
        for side in (True, False) if above is None else (above,):
            cutoff = h0.cutoff(rate, side, h1.landmarks())
            options.append(cls(np.array([cutoff]), side))
        return max(options, key=lambda option: option.firing_rate(h1))

    @property
    def levels(self) -> int:
        """The number of different decisions."""
        return len(self.cutoffs) + 1

    def __call__(self, readings: Floats) -> Integers:
        reached = np.searchsorted(self.cutoffs, readings, "right")
        return reached if self.above else len(self.cutoffs) - reached

    def firing_rate(self, margin: CumulativeMargin) -> float:
        """The probability of any decision but 0, for readings with this distribution."""
        cuts = margin.cuts(self.cutoffs)
        folded_rate = complement(cuts[0]) if self.above else cuts[-1]
        return float(unfold(folded_rate))


@dataclass(frozen=True, eq=False)
class Band(Quantizer, kind="Band"):
    """A two-sided quantizer of one bit, which is 1 for a reading below the first cutoff or from the second on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.cutoffs) != 2:
            raise ValueError("a band has two cutoffs")

    @property
    def levels(self) -> int:
        return 2

    def __call__(self, readings: Floats) -> Integers:
        outside = np.searchsorted(self.cutoffs, readings, "right") != 1
        return outside.astype(int)


def read_cutoffs(value: Any, what: str) -> Floats:
    """One sensor's cutoffs as a checked array. `what` names the argument in an error."""
    cutoffs = np.atleast_1d(numbers(value, what))
    valid = cutoffs.ndim == 1 and 0 < cutoffs.size < 2**MAX_BITS and np.isfinite(cutoffs).all()
    if not valid or (np.diff(cutoffs) <= 0).any():
        raise ValueError(f"{what} must be a finite number, or up to 255 that increase, not {value!r}")
    return frozen(cutoffs)


def quantized(readings: Floats, quantizers: Sequence[Quantizer] | None) -> Floats:
    """The decisions for readings of shape (..., sensors). NaN stays NaN. Without quantizers, a copy of the readings."""
    if quantizers is None:
        return readings.copy()
    decisions = np.empty(readings.shape, np.int16)
    for j, quantizer in enumerate(quantizers):
        decisions[..., j] = quantizer(readings[..., j])
    missing = np.isnan(readings)
    return np.where(missing, np.nan, decisions) if missing.any() else decisions


# The design for two hypotheses.


class QuantizerSettings(NamedTuple):
    """The arguments of `Detector.fit` that concern the quantizers, as the user gave them."""

    local_pf: Any
    bits: Any
    thresholds: Any
    direction: Any
    pf: float | None
    window: int | None
    channel: Channel | None = None
    independent: bool = False
    """Whether joint cutoffs are to serve the rule of Chair and Varshney."""

    @property
    def joint(self) -> bool:
        """Whether the cutoffs are to be chosen for all sensors together."""
        return isinstance(self.thresholds, str) and self.thresholds == "joint"


def design_quantizers(
    settings: QuantizerSettings, margins: Sequence[MarginPair], names: Names, samples: Sequence[Floats]
) -> tuple[Quantizer, ...] | None:
    """A quantizer for each sensor, or None if the sensors send raw readings.

    `samples` has readings of shape (rows, sensors) under H0 and under H1. Only a joint design looks at them.
    """
    sensors = len(margins)
    rate_limits = one_or_each(settings.local_pf, "local_pf", sensors, names, _read_rate_limit)
    mode = _read_mode(settings)
    sides = one_or_each(settings.direction, "direction", sensors, names, _read_direction)

    quantizers: list[Quantizer] = []
    if settings.bits is not None:
        levels = [2**bits for bits in one_or_each(settings.bits, "bits", sensors, names, _read_bits)]
        designs = [_SensorDesign(*parts) for parts in zip(margins, levels, rate_limits, sides, strict=True)]
        if mode == "given":
            quantizers = _given(designs, one_or_each(settings.thresholds, "thresholds", sensors, names, read_cutoffs))
        elif mode == "local":
            quantizers = [design.local(_LOCAL_PF) for design in designs]
        else:
            quantizers = _joint(designs, settings, names, samples)
    elif mode != "local":
        raise ValueError("bits=None passes the readings through, so it takes no thresholds")

    if any(rate_limits) and not any(quantizer.levels == 2 for quantizer in quantizers):
        warn(_UNUSED_LOCAL_PF)
    for j, quantizer in enumerate(quantizers):
        problem = _problem_of(quantizer, *margins[j], rate_limits[j])
        if problem:
            warn(f"{label(names, j)} {problem}")
    return tuple(quantizers) or None


def _read_mode(settings: QuantizerSettings) -> str:
    """Where the cutoffs come from: "local", "joint" or "given"."""
    if isinstance(settings.thresholds, str):
        mode = choice(settings.thresholds, "thresholds", ("local", "joint"))
    else:
        mode = "local" if settings.thresholds is None else "given"
    if mode != "joint" and (settings.pf is not None or settings.window is not None):
        raise ValueError("pf and window steer thresholds='joint' only. The test's own are arguments of Detector.test")
    if mode != "joint" and settings.channel is not None:
        raise ValueError("channel steers thresholds='joint' only. For the detector behind a channel, use through")
    return mode


def _read_rate_limit(rate: Any, what: str) -> float | None:
    return None if rate is None else fraction(rate, what)


def _read_direction(direction: Any, what: str) -> bool | None:
    return _DIRECTIONS[choice(direction, what, _DIRECTIONS)]


def _read_bits(bits: Any, what: str) -> int:
    return integer(bits, what, 1, MAX_BITS)


def _read_goal(settings: QuantizerSettings) -> Goal:
    if settings.pf is not None:
        return read_goal(settings.pf, 1 if settings.window is None else settings.window)
    if settings.window is not None:
        raise ValueError("window steers the thresholds only together with pf")
    return None


class _SensorDesign(NamedTuple):
    """What is known about one sensor, and what is asked of its quantizer."""

    margins: MarginPair
    levels: int
    rate_limit: float | None
    """The highest false-alarm rate that it may have if it sends one bit."""
    above: bool | None
    """None leaves the direction to the margins."""

    def with_cutoffs(self, cutoffs: Floats) -> Quantizer:
        return Quantizer.facing_h1(cutoffs, *self.margins, self.above)

    def local(self, default_rate: float | None) -> Quantizer:
        """The design from this sensor's margins alone: one bit at a false-alarm rate, or else equally likely levels."""
        rate = self.rate_limit or default_rate
        if self.levels == 2 and rate:
            return Quantizer.at_false_alarm_rate(rate, *self.margins, self.above)
        return self.with_cutoffs(_pooled_quantiles(*self.margins, self.levels))


def _given(designs: Sequence[_SensorDesign], given: Sequence[Floats]) -> list[Quantizer]:
    """The quantizers with the user's own cutoffs. With one bit, which is the default, any number of them may come."""
    levels = [design.levels for design in designs]
    counts = [len(cutoffs) for cutoffs in given]
    if max(levels) > 2 and any(count >= size for count, size in zip(counts, levels, strict=True)):
        raise ValueError("thresholds has more levels than bits allows: a sensor of b bits has 2^b - 1 at most")
    if min(levels) > 2 and max(counts) == 1:
        raise ValueError("thresholds has one number for each sensor, but bits asks for more: give each a list")
    return [design.with_cutoffs(cutoffs) for design, cutoffs in zip(designs, given, strict=True)]


def _joint(
    designs: Sequence[_SensorDesign], settings: QuantizerSettings, names: Names, samples: Sequence[Floats]
) -> list[Quantizer]:
    """The quantizers that a search over all sensors finds, starting from the local designs."""
    starts = [design.local(None) for design in designs]

    # Each sensor chooses from a grid of quantiles, which includes its start.
    grids = []
    directed = []
    for design, start in zip(designs, starts, strict=True):
        quantiles = _pooled_quantiles(*design.margins, max(_GRID, 2 * design.levels))
        grid = np.union1d(quantiles, start.cutoffs)
        rate_limited = design.levels == 2 and design.rate_limit is not None
        if rate_limited:  # the start is at the limit, so the cutoff may only become stricter
            grid = grid[grid >= start.cutoffs] if start.above else grid[grid <= start.cutoffs]
        grids.append(grid)
        # A rate and a channel's matrix each hold for one direction, which must therefore stay.
        keeps_direction = rate_limited or settings.channel is not None
        directed.append(design._replace(above=start.above) if keeps_direction else design)

    goal = _read_goal(settings)
    matrices = None if settings.channel is None else _transition_matrices(settings.channel, starts, names)
    best = joint_cutoffs(samples, grids, [start.cutoffs for start in starts], goal, settings.independent, matrices)
    return [design.with_cutoffs(cutoffs) for design, cutoffs in zip(directed, best, strict=True)]


def _transition_matrices(channel: Channel, quantizers: Sequence[Quantizer], names: Names) -> list[Floats]:
    """For each sensor a matrix of shape (levels, symbols), with its rows in the order of rising readings."""
    links = links_for(channel, [quantizer.levels for quantizer in quantizers], names)
    matrices = []
    for link, quantizer in zip(links, quantizers, strict=True):
        matrix = link.coarse[: quantizer.levels]
        matrices.append(matrix if quantizer.above else matrix[::-1])
    return matrices


def _pooled_quantiles(h0: CumulativeMargin, h1: CumulativeMargin, levels: int) -> Floats:
    """Cutoffs that make the levels equally likely when both hypotheses are. An atom takes one level only."""
    landmarks = _pooled_landmarks(h0, h1)
    candidates = between(landmarks[:-1], landmarks[1:]) if len(landmarks) > 1 else between(landmarks, landmarks)
    if len(candidates) < levels:
        return candidates
    pooled_cdf = (h0.below(candidates) + h1.below(candidates)) / 2
    masses = np.diff(pooled_cdf, prepend=0, append=1)

    # Find the probability of one level. If the k largest masses fill a level each, the other levels share the rest.
    rest_without_largest = np.sort(masses).cumsum()[::-1][:levels]
    level_mass = (rest_without_largest / np.arange(levels, 0, -1)).min()

    # With every mass capped at that, the cutoffs are the candidates nearest to its multiples. A tie goes downwards.
    capped_cdf = np.minimum(masses, level_mass).cumsum()[:-1]
    positions = np.interp(np.arange(1, levels) * level_mass, capped_cdf, np.arange(len(candidates)))
    return candidates[np.unique((positions + 0.499).astype(int))]


def _pooled_landmarks(h0: CumulativeMargin, h1: CumulativeMargin) -> Floats:
    """The landmarks of both margins, increasing. Two computed ones that differ only by rounding count once."""
    landmarks = np.unique(np.concatenate([h0.landmarks(), h1.landmarks()]))
    if isinstance(h0, EmpiricalMargin) or isinstance(h1, EmpiricalMargin):
        return landmarks
    gaps = np.pad(np.diff(landmarks), 1)
    narrower_neighbour = np.minimum(gaps[:-2], gaps[2:])
    distinct = gaps[1:-1] > _COINCIDENT * narrower_neighbour
    return landmarks[np.append(True, distinct)]


def _problem_of(
    quantizer: Quantizer, h0: CumulativeMargin, h1: CumulativeMargin, rate_limit: float | None
) -> str | None:
    """The end of a warning that begins with the sensor's name, or None if the quantizer is sound."""
    below = np.array([margin.below(quantizer.cutoffs) for margin in (h0, h1)])
    out_of_range = (below == 0).all(axis=0) | (below == 1).all(axis=0)
    if out_of_range.all():
        return (
            "always sends the same decision, so it carries no evidence. Unless it is stuck, give it another "
            "threshold or a larger local_pf"
        )
    if not rate_limit or quantizer.levels != 2:
        return None
    rate = quantizer.firing_rate(h0)
    if rate > rate_limit * (1 + 1e-6):
        observed_rate = 1 - below[0, 0] if quantizer.above else below[0, 0]
        cause = (
            "its threshold is given" if observed_rate > rate_limit else "h0 has too few rows to show so small a rate"
        )
        return f"has a false-alarm rate of {rate:.3g}, above local_pf={rate_limit:g}: {cause}"
    return None


# The design from quiet readings alone, for an event that may lie on either side.


def quiet_quantizers(quiet: Table, bits: Any, local_pf: Any, thresholds: Any) -> tuple[Quantizer, ...] | None:
    """A quantizer for each column of `quiet`, or None if the sensors send raw readings.

    Given `thresholds` are the hardware's own, and a decision counts those that are reached.
    """
    sensors = quiet.values.shape[1]
    if thresholds is not None:
        if bits is not None or local_pf is not None:
            raise ValueError("thresholds of your own settle the decisions, so they do not go with bits or local_pf")
        given = one_or_each(thresholds, "thresholds", sensors, quiet.names, read_cutoffs)
        return tuple(Quantizer(cutoffs, True) for cutoffs in given)

    bit_counts = [] if bits is None else one_or_each(bits, "bits", sensors, quiet.names, _read_bits)
    if local_pf is not None and 1 not in bit_counts:
        warn(_UNUSED_LOCAL_PF)
    rates = one_or_each(_TWO_SIDED_PF if local_pf is None else local_pf, "local_pf", sensors, quiet.names, fraction)
    if bits is None:
        return None
    return tuple(
        _two_sided(column[~np.isnan(column)], count, rate)
        for column, count, rate in zip(quiet.values.T, bit_counts, rates, strict=True)
    )


def _two_sided(readings: Floats, bits: int, rate: float) -> Quantizer:
    """One bit is a band that the quiet readings leave at this rate. More bits have cutoffs even in normal scores."""
    if bits == 1:
        normal_scores = special.ndtri(rate / 2) * np.array([1, -1])
        return Band(_quantiles_at(readings, normal_scores, extrapolate=False), True)
    normal_scores = _REACH_PER_BIT * bits * np.linspace(-1, 1, 2**bits - 1)
    return Quantizer(_quantiles_at(readings, normal_scores, extrapolate=True), True)


def _quantiles_at(readings: Floats, normal_scores: Floats, extrapolate: bool) -> Floats:
    """The distinct empirical quantiles at these normal scores.

    With `extrapolate`, they go on beyond the range of the readings by one standard deviation for each unit of score.
    """
    ordered = np.sort(readings)
    ranks = (special.ndtr(normal_scores) * len(ordered)).astype(int)
    quantiles = ordered[np.minimum(ranks, len(ordered) - 1)]

    largest_score = -special.ndtri(0.5 / len(ordered))
    excess = normal_scores - normal_scores.clip(-largest_score, largest_score)
    quantiles = quantiles + excess * ordered.std() * extrapolate

    # A value that many rows share must stay on the inner side of an upper cutoff, so that leaving it shows.
    return np.unique(np.where(normal_scores > 0, np.nextafter(quantiles, np.inf), quantiles))


def decision_values(quantizer: Quantizer, readings: Floats) -> Floats:
    """The reading that each decision stands for, shape (levels,). One bit just stands for 0 and 1.

    It is the mean of the decision's quiet readings or, if it has none, the middle of its interval.
    """
    if quantizer.levels == 2:
        return frozen([0, 1])
    observed = readings[~np.isnan(readings)]
    decisions = quantizer(observed)
    counts = np.bincount(decisions, minlength=quantizer.levels)
    sums = np.bincount(decisions, observed, minlength=quantizer.levels)

    # The two unbounded intervals count as one standard deviation wide.
    cutoffs = quantizer.cutoffs
    outer_width = observed.std() or max(abs(observed[0]), 1)
    edges = np.concatenate([cutoffs[:1] - outer_width, cutoffs, cutoffs[-1:] + outer_width])
    middles = edges[:-1] / 2 + edges[1:] / 2
    return frozen(np.where(counts > 0, sums / np.maximum(counts, 1), middles))
