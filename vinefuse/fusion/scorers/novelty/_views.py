"""Models of the quiet state. Each turns the sensors' levels into residuals, which are about 1 in size while it holds.

A view takes levels with their `places` in their recordings, and gives the residuals of some `rows`. It uses no later
row. NaN is a lost report, in its results too.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers

Residuals: TypeAlias = dict[str, Floats]


def lagged(z: Floats, places: Integers, lags: int, rows: Integers | slice) -> Floats:
    """Shape (rows, lags + 1, sensors): each row and those before it, with NaN where its recording had not begun."""
    back, rows = np.arange(lags + 1), np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    windows = z[np.maximum(rows[:, None] - back, 0)]
    windows[np.minimum(places[rows], rows)[:, None] < back] = np.nan
    return windows


class View(Value):
    def __call__(self, z: Floats, places: Integers, rows: slice) -> Residuals:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        """The sensors that it takes, and the earlier rows."""
        raise NotImplementedError


def zero_filled(x: Floats) -> tuple[Booleans, Floats]:
    """The losses, and the entries with 0 in their place."""
    lost = np.isnan(x)
    return lost, np.where(lost, 0.0, x) if lost.any() else x


def known_mean(x: Floats, axis: int) -> Floats:
    """Of the entries that are not NaN, and NaN without any."""
    if not np.isnan(mean := x.sum(axis=axis) / (x.shape[axis] or np.nan)).any():
        return mean
    counts = (~np.isnan(x)).sum(axis=axis)
    return np.nansum(x, axis=axis) / np.where(counts > 0, counts, np.nan)
