"""Bisection, for conditions that are steps or costly. scipy.optimize wants a sign change, and is slow to import."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Booleans, Floats, Integers


def bisect(holds: Callable[[Any], Any], fails: Any, good: Any, halvings: int) -> tuple[Any, Any]:
    """Narrow the bracket of a monotone condition: a point at which it `fails`, and one at which it is `good`.

    Either end may be the larger. They may be arrays, with one bracket for each entry.
    """
    for _ in range(halvings):
        middle = fails / 2 + good / 2
        met = holds(middle)
        fails, good = np.where(met, fails, middle)[()], np.where(met, middle, good)[()]
    return fails, good


def least_double(holds: Callable[[Floats], Booleans], low: Floats, high: Floats) -> Floats:
    """The least double from `low` to `high` at which a rising condition holds, or `high`. A step is found exactly."""

    def turned(bits: Integers) -> Integers:
        """Between the bits of doubles and integers in the same order, both ways."""
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    fails, good = (turned(np.array(end, float).view(np.int64)) for end in (low, high))
    fails = fails - 1
    while (open_ := fails + 1 < good).any():
        middle = np.where(open_, (fails >> 1) + (good >> 1) + (fails & good & 1), good)
        met = holds(turned(middle).view(float)) | ~open_
        fails, good = np.where(met, fails, middle), np.where(met, middle, good)
    return turned(good).view(float)
