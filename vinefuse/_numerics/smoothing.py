"""Exponential means of many columns, through several recordings at once."""

from __future__ import annotations

import math

import numpy as np

from .arrays import Floats, Integers
from .compiler.cache import compiled


@compiled
def _smooth(x: Floats, gains: Floats, limits: Floats, places: Integers, means: Floats) -> Floats:
    result = np.empty(x.shape)
    for i in range(len(x)):
        kept = 1.0 if places[i] else 0.0
        for j in range(x.shape[1]):
            before = kept * min(max(means[j], -limits[j]), limits[j])
            means[j] = result[i, j] = before + gains[j] * ((0.0 if math.isnan(x[i, j]) else x[i, j]) - before)
    return result


def exponential_means(
    x: Floats, spans: Floats, places: Integers, before: Floats | None = None, limits: Floats | None = None
) -> Floats:
    """Each column's mean up to each row. It has the variance of a plain mean of its span, and a span of 1 is the row.

    `places` counts the rows within their recordings. A mean starts from 0, and NaN counts as 0. `before` is the last
    row of the result for the rows before these. No more than its limit, in size, passes from one row to the next.
    """
    gains, means = 2 / (np.maximum(spans, 1.0) + 1), np.zeros(x.shape[1]) if before is None else np.array(before)
    bounds = np.full(x.shape[1], np.inf) if limits is None else np.array(limits)
    return _smooth(np.require(x, float, ["C", "W"]), gains, bounds, np.array(places), means)
