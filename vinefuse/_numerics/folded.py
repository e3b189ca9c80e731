"""Probabilities that keep their digits near 0 and near 1.

In memory a probability p is *folded* into one double: p itself up to 1/2, and -(1 - p) above. Negation then
gives the complement exactly, which is all that a rotation needs.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .arrays import Booleans, Floats

ZERO = 0.0
"""The probability 0, folded."""
ONE = -0.0
"""The probability 1, folded. It compares equal to `ZERO`, so tell them apart with `is_zero` and `is_one`."""
TINY = 1e-280
"""The closest that a computed probability comes to 0 or 1."""
ALMOST_ONE = 1 - 2.0**-53
"""The largest double below 1. Only a result may be clipped to it: on the way, a probability stays folded."""


def fold(p: Floats, q: Floats | None = None) -> Floats:
    """Fold an array of probabilities, whose complements may be given."""
    return np.where(p <= 0.5, np.abs(p), -(1 - p if q is None else q))


def unfold(folded: Floats) -> Floats:
    return np.where(is_upper(folded), 1 + folded, folded)


def inside(p: Floats) -> Floats:
    """Plain probabilities, kept strictly between 0 and 1."""
    return np.clip(p, TINY, ALMOST_ONE)


def complement(folded: Floats) -> Floats:
    """1 - p, folded."""
    return -folded


def tail(folded: Floats) -> Floats:
    """The smaller of p and 1 - p."""
    return np.abs(folded)


def is_upper(folded: Floats) -> Booleans:
    """Whether the probability is held by its distance from 1."""
    return np.signbit(folded)


def is_zero(folded: Floats) -> Booleans:
    return (folded == 0) & ~is_upper(folded)


def is_one(folded: Floats) -> Booleans:
    return (folded == 0) & is_upper(folded)


def width(low: Floats, high: Floats) -> Floats:
    """The distance between folded probabilities."""
    return np.where(is_upper(low), high - low, unfold(high) - low)


def intervals_between(cuts: Floats) -> tuple[Floats, Floats]:
    """The lower and the upper ends of the intervals into which rising cuts divide [0, 1]."""
    return np.append(ZERO, cuts), np.append(cuts, ONE)


def sort_key(folded: Floats) -> Floats:
    """Numbers that rise with the probability, and tell apart all that folding does."""
    with np.errstate(divide="ignore"):
        return -1 / folded


def to_normal_score(folded: Floats) -> Floats:
    """The standard normal quantile, which stays finite at 0 and 1."""
    return np.copysign(special.ndtri(np.maximum(tail(folded), TINY)), -folded)


def from_normal_score(z: Floats) -> Floats:
    """The standard normal distribution function, folded."""
    return np.copysign(np.maximum(special.ndtr(-np.abs(z)), TINY), -z)
