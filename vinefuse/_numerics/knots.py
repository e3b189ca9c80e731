"""Piecewise linear functions of many columns at once."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .arrays import Floats, writable
from .compiler.cache import compiled

MAX_KNOTS = 256
"""So that a knot's number fits in a byte, and a search takes eight steps."""


def knot_table(columns: Iterable[Floats]) -> Floats:
    """A row for each column's knots or values, padded by its last."""
    return np.array([np.pad(x, (0, MAX_KNOTS - len(x)), "edge") for x in columns])


@compiled
def _interpolated(x: Floats, knots: Floats, values: Floats) -> Floats:
    result = np.empty(x.shape)
    for j in range(x.shape[1]):
        for i in range(len(x)):
            k, step = 0, MAX_KNOTS // 2
            while step:
                k += step * (knots[j, k + step] <= x[i, j])
                step //= 2
            result[i, j] = math.nan if math.isnan(x[i, j]) else values[j, k]
            if k < MAX_KNOTS - 1 and x[i, j] > knots[j, k]:
                share = (x[i, j] - knots[j, k]) / (knots[j, k + 1] - knots[j, k])
                result[i, j] += share * (values[j, k + 1] - values[j, k])
    return result


def interpolated(x: Floats, knots: Floats, values: Floats) -> Floats:
    """`np.interp` for each column, by two of `knot_table`. A search without branches makes it several times as fast."""
    if not knots.shape == values.shape == (x.shape[1], MAX_KNOTS):  # compiled code checks no bounds
        raise ValueError("the knots do not match their columns")
    return _interpolated(writable(x), writable(knots), writable(values))
