"""Exponential means of many columns, through several recordings at once."""

from __future__ import annotations

import math

import numpy as np

from .arrays import Floats, Integers, writable
from .compiler.cache import compiled

_QUICK_GAIN = 0.4  # of the mean of about four rows that shows whether a large mean is still borne out
_SLACK = 1.5  # by which a mean may exceed that one, whose noise would otherwise wear it down


@compiled
def _smooth(x: Floats, spans: Floats, limits: Floats, places: Integers, state: Floats) -> Floats:
    result, gains = np.empty(x.shape), np.empty(len(spans))
    means, quick = state[: len(spans)], state[len(spans) :]
    for j in range(len(spans)):
        gains[j] = 2 / (max(spans[j], 1.0) + 1)
    for i in range(len(x)):
        kept = 1.0 if places[i] else 0.0
        for j in range(x.shape[1]):
            value = 0.0 if math.isnan(x[i, j]) else x[i, j]
            quick[j] = kept * quick[j] + _QUICK_GAIN * (value - kept * quick[j])
            limit = max(limits[j], _SLACK * abs(quick[j])) if len(limits) else math.inf
            before = kept * min(max(means[j], -limit), limit)
            means[j] = result[i, j] = before + gains[j] * (value - before)
    return result


def exponential_means(
    x: Floats, spans: Floats, places: Integers, state: Floats | None = None, limits: Floats | None = None
) -> tuple[Floats, Floats]:
    """Each column's mean up to each row, and the state after the last row, with two entries for each column.

    A mean has the variance of a plain mean of its span, and a span of 1 is the row. `places` counts the rows within
    their recordings. A mean starts from 0, and NaN counts as 0. It stays beyond its limit only while the latest rows
    do.
    """
    state = np.zeros(2 * x.shape[1]) if state is None else np.array(state)
    bounds = np.empty(0) if limits is None else writable(limits)
    return _smooth(writable(x), writable(spans), bounds, np.array(places), state), state
