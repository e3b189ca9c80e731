"""Exponential means of many columns, through several recordings at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Integers, writable
from .compiler.cache import compiled


class Cap(NamedTuple):
    """Lets a mean stay beyond its limit only while the latest rows do, as a second and quicker mean shows them."""

    limits: Floats
    """One for each column."""
    gain: float
    """Of the quicker mean."""
    slack: float
    """The factor by which a mean may exceed the quicker one."""


@compiled
def _smooth(
    x: Floats, spans: Floats, places: Integers, state: Floats, limits: Floats, gain: float, slack: float
) -> Floats:
    result, gains = np.empty(x.shape), np.empty(len(spans))
    means, quick = state[: len(spans)], state[len(spans) :]
    for j in range(len(spans)):
        gains[j] = 2 / (max(spans[j], 1.0) + 1)
    for i in range(len(x)):
        kept = 1.0 if places[i] else 0.0
        for j in range(x.shape[1]):
            value = 0.0 if math.isnan(x[i, j]) else x[i, j]
            quick[j] = kept * quick[j] + gain * (value - kept * quick[j])
            limit = max(limits[j], slack * abs(quick[j])) if len(limits) else math.inf
            before = kept * min(max(means[j], -limit), limit)
            means[j] = result[i, j] = before + gains[j] * (value - before)
    return result


def exponential_means(
    x: Floats, spans: Floats, places: Integers, state: Floats | None = None, cap: Cap | None = None
) -> tuple[Floats, Floats]:
    """Each column's mean up to each row, and the state after the last row, with two entries for each column.

    A mean has the variance of a plain mean of its span, and a span of 1 is the row. `places` counts the rows within
    their recordings. A mean starts from 0, and NaN counts as 0.
    """
    state = np.zeros(2 * x.shape[1]) if state is None else np.array(state)
    limits, gain, slack = cap or Cap(np.empty(0), 0.0, 0.0)
    return _smooth(writable(x), writable(spans), np.array(places), state, writable(limits), gain, slack), state
