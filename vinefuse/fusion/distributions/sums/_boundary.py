"""Thresholds and rates from the distribution of a window's sum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._numerics.arrays import Floats
from ._atoms import Clusters, Window, enumerate_sums, finite_mass, tie
from ._lattice import Lattice, find_tilt, span


class Effort(NamedTuple):
    additions: float
    """The most to spend on enumeration."""
    lattices: Sequence[int]
    """The sizes to try, until one leaves little doubt."""


THOROUGH = Effort(3e6, (2**16, 2**18, 2**20, 2**22, 2**23))
"""For the threshold of a test, which may take about a second."""
QUICK = Effort(2e4, (2**14,))
"""As safe as the other, but its rate can stay some percent under the limit."""


class Boundary(NamedTuple):
    """Decide H1 above `threshold`. To reach the limit exactly, do so from `lower` on with probability `share`."""

    threshold: float
    pf: float
    lower: float
    share: float

    @classmethod
    def of(cls, limit: float, threshold: float, pf: float, lower: float, pf_lower: float) -> Boundary:
        pf = min(pf, limit)
        return cls(
            float(threshold), float(pf), float(lower), float((limit - pf) / max(pf_lower - pf, limit - pf, 1e-300))
        )

    def chances(self, sums: Floats) -> Floats:
        """The probability to decide H1 for each sum."""
        return (sums > self.threshold) + self.share * ((self.lower <= sums) & (sums <= self.threshold))


def exact_boundary(h0: Window, limit: float, effort: Effort = THOROUGH, *, randomize: bool = True) -> Boundary:
    """The Neyman-Pearson boundary: the largest critical region whose false-alarm rate does not exceed the limit.

    Its threshold lies between attainable sums, so that rounding cannot part equal windows.
    """
    edge = _randomised_boundary(h0, limit, effort)
    return edge if randomize else edge._replace(lower=edge.threshold, share=0.0)


def _randomised_boundary(h0: Window, limit: float, effort: Effort) -> Boundary:
    """By enumerating the sums where they are few, and otherwise on a lattice."""
    finite = finite_mass(h0)
    if finite <= limit:  # all but the patterns that rule out H1 can be let through
        lowest = sum(count * atoms.values[0] for atoms, count in h0)
        return Boundary.of(limit, lowest - 1, finite, -math.inf, 1.0)
    sums = enumerate_sums(h0, effort.additions) or _top_cluster(h0, limit / finite)
    if sums is None:
        return _on_tilted_lattice(h0, limit, finite, effort)
    # Take the first gap between sums above which no more than the limit lies. The gap below it serves to randomise.
    gaps = sums.gaps()
    above = finite * np.append(sums.masses[::-1].cumsum()[::-1], 0)
    k = max(int(np.argmax(above <= limit * (1 + 1e-12))), 1)
    return Boundary.of(limit, gaps[k], above[k], gaps[k - 1], above[k - 1])


def _on_tilted_lattice(h0: Window, limit: float, finite: float, effort: Effort) -> Boundary:
    """By Fourier convolution after exponential tilting. `finite` is the probability of a finite sum."""
    # 1. Drop scores that are far too rare to matter, since they would stretch the lattice.
    h0 = [(atoms.without_top(1e-9 * limit / count), count) for atoms, count in h0]
    # 2. Tilt until Chernoff's exponent is that of a normal tail of this size, which moves the bulk near the threshold.
    exponent = max(-special.ndtri(limit / finite), 0) ** 2 / 2
    tilt = find_tilt(h0, lambda tilt, at: tilt * at.mean - at.log_scale >= exponent - 1e-9)
    limits = span(h0, tilt)
    for size in effort.lattices:
        # 3. Find where the tail crosses the limit, and keep half as far again from there as rounding can move a sum.
        lattice = Lattice.of(h0, tilt, size, limits)
        exceeding = np.searchsorted(lattice.masses[::-1].cumsum(), limit / finite, "right")
        crossing = lattice.values[max(size - 1 - int(exceeding), 0)]
        blur = lattice.blur + tie(h0)
        upper = crossing + 1.5 * blur
        lower = crossing - 1.5 * blur
        # 4. Refine, until the rate is sure to a quarter of a percent and the threshold to a hundredth.
        doubt = finite * (lattice.above(upper - blur / 2) - lattice.above(upper + blur / 2))
        if doubt <= limit / 400 and blur < 0.01:
            break
    return Boundary.of(limit, upper, finite * lattice.above(upper), lower, finite * lattice.above(lower))


def _top_cluster(window: Window, limit: float) -> Clusters | None:
    """The largest sum and the next below it, if the largest alone is too likely for the limit."""
    kinds = [(Clusters(a.values, a.values, a.masses).merged(tie(window)), count) for a, count in window]
    mass = math.prod(kind.masses[-1] ** count for kind, count in kinds)
    if mass <= limit:
        return None
    low, high = (
        sum(count * kind.low[-1] for kind, count in kinds),
        sum(count * kind.high[-1] for kind, count in kinds),
    )
    below = high - min((kind.high[-1] - kind.high[-2] for kind, _ in kinds if len(kind.low) > 1), default=1.0)
    return Clusters(np.array([below, low]), np.array([below, high]), np.array([1 - mass, mass]))


def tails(window: Window, thresholds: Sequence[float], effort: Effort = THOROUGH) -> list[float]:
    """The probability of a finite sum above each threshold. These lie close together, the highest first."""
    sums = enumerate_sums(window, effort.additions)
    if sums is not None:
        given_finite = [sums.masses[sums.low > threshold].sum() for threshold in thresholds]
    else:
        largest = sum(count * atoms.values[-1] for atoms, count in window)
        aim = max((threshold for threshold in thresholds if threshold < largest), default=-math.inf)
        tilt = find_tilt(window, lambda _, at: at.mean >= aim)
        lattice = Lattice.of(window, tilt, min(effort.lattices[-1], 2**19))
        given_finite = [1.0 if t == -math.inf else lattice.above(t) * (t < largest) for t in thresholds]
    return [finite_mass(window) * min(float(p), 1.0) for p in given_finite]


def finite_rate(window: Window, edge: Boundary, effort: Effort = THOROUGH) -> float:
    """The probability to decide H1 on a finite sum. Under H0, that is the false-alarm rate."""
    strict, lenient = tails(window, [edge.threshold, edge.lower], effort)
    return strict + edge.share * (lenient - strict)


def detection_rate(h1: Window, edge: Boundary, effort: Effort = THOROUGH) -> float:
    certain = (1 - finite_mass(h1)) * (edge.threshold < math.inf)
    return float(certain + finite_rate(h1, edge, effort))


def normal_boundary(h0: Window, limit: float) -> Boundary:
    """The paper's threshold, which takes the statistic to be Gaussian."""
    mean, variance = window_moments(h0)
    threshold = float(mean - math.sqrt(variance) * special.ndtri(limit))
    return Boundary(threshold, limit, threshold, 0.0)


def window_moments(window: Window) -> tuple[float, float]:
    mean, variance = np.sum([count * np.array(atoms.moments()) for atoms, count in window], axis=0)
    return float(mean), float(variance)
