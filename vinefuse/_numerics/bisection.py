"""Bisection, for conditions that are steps or costly. scipy.optimize wants a sign change, and is slow to import."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


def bisect(holds: Callable[[Any], Any], fails: Any, good: Any, halvings: int) -> tuple[Any, Any]:
    """Narrow the bracket of a monotone condition: a point at which it `fails`, and one at which it is `good`.

    Either end may be the larger. They may be arrays, with one bracket for each entry.
    """
    for _ in range(halvings):
        middle = fails / 2 + good / 2
        met = holds(middle)
        fails, good = np.where(met, fails, middle)[()], np.where(met, middle, good)[()]
    return fails, good
