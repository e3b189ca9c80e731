"""Exponentially weighted moving averages (EWMAs) of many columns, through several recordings at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Integers, writable
from .compiler.cache import compiled


class Cap(NamedTuple):
    """Keeps an EWMA from lingering after large values. It stays beyond its limit only while a quicker EWMA does."""

    limits: Floats
    """One for each column."""
    gain: float
    """The weight of the latest row in the quicker EWMA."""
    slack: float
    """The factor by which an EWMA beyond its limit may exceed the quicker one."""


@compiled
def _smooth(
    x: Floats, spans: Floats, time_index: Integers, state: Floats, limits: Floats, gain: float, slack: float
) -> Floats:
    """The EWMAs of `x`. `state` holds them and then the quicker ones, and is advanced in place."""
    result = np.empty(x.shape)
    gains = np.empty(len(spans))
    means = state[: len(spans)]
    quick = state[len(spans) :]
    for j in range(len(spans)):
        gains[j] = 2 / (max(spans[j], 1.0) + 1)
    for i in range(len(x)):
        kept = 1.0 if time_index[i] else 0.0  # the first row of a recording has no past
        for j in range(x.shape[1]):
            value = 0.0 if math.isnan(x[i, j]) else x[i, j]
            quick[j] = kept * quick[j] + gain * (value - kept * quick[j])
            limit = max(limits[j], slack * abs(quick[j])) if len(limits) else math.inf
            before = kept * min(max(means[j], -limit), limit)
            means[j] = result[i, j] = before + gains[j] * (value - before)
    return result


def ewmas(
    x: Floats, spans: Floats, time_index: Integers, state: Floats | None = None, cap: Cap | None = None
) -> tuple[Floats, Floats]:
    """Each column's EWMA up to each row, and the state after the last row, with two entries for each column.

    An EWMA has the variance of a plain mean of as many rows as its span, and with a span of 1 it is the row itself.
    `time_index` counts the rows within their recordings. An EWMA starts from 0, and NaN counts as 0.
    """
    state = np.zeros(2 * x.shape[1]) if state is None else np.array(state)
    limits, gain, slack = cap or Cap(np.empty(0), 0.0, 0.0)
    means = _smooth(writable(x), writable(spans), np.array(time_index), state, writable(limits), gain, slack)
    return means, state
