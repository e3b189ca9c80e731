"""From decisions to each window's chance of an alarm."""

from __future__ import annotations

import numpy as np

from ..._core.tables import Data
from ..._numerics.arrays import Floats, by_mask, distinct_rows
from ..models._base import Decisions
from ..models._statistic import read_decisions, window_sums
from ..thresholds._base import OperatingPoint, ThresholdMethod


def read_windows(method: ThresholdMethod, decisions: Data) -> Decisions:
    """With shape (..., window, sensors)."""
    values, window, sensors = (
        read_decisions(method.statistic, decisions).values,
        method.window,
        method.statistic.sensors,
    )
    if values.ndim <= 2:
        if (rows := values.size // sensors) % window:
            raise ValueError(
                f"decisions has {rows} rows, which do not fill whole windows of {window}. "
                f"Give a multiple of {window} rows, or the shape (m, {window}, {sensors})"
            )
        values = values.reshape(-1, window, sensors)
    if values.shape[-2:] != (window, sensors):
        raise ValueError(
            f"decisions must have the shape (m, {window}, {sensors}) for a window of {window}, not {values.shape}"
        )
    return values


def window_chances(method: ThresholdMethod, point: OperatingPoint, windows: Decisions, shift: float = 0.0) -> Floats:
    """The probability to decide H1, in a flat array, with every threshold raised by `shift`."""
    window, sensors = windows.shape[-2:]
    windows = windows.reshape(-1, window, sensors)
    sums = window_sums(method.statistic, windows) - shift
    chance = point.boundary.chances(sums)
    if windows.dtype.kind == "f" and len(lossy := np.flatnonzero(np.isnan(windows).any(axis=(1, 2)))):
        # The order of the instants does not matter, so windows are grouped by their sorted losses.
        kinds, position = distinct_rows(np.isnan(windows[lossy]).reshape(-1, sensors))
        for kind, group in by_mask(np.sort(position.reshape(-1, window), axis=1)):
            chance[lossy[group]] = method.chances(point, kinds[kind], sums[lossy[group]])
    return chance
