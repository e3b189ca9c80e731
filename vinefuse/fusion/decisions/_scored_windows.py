"""From a user's decisions to the sums of their windows, and from those to each window's chance of an alarm."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._core.tables import Data
from ..._numerics.arrays import Booleans, Floats, Integers, by_mask, distinct_rows
from ..distributions.sums._boundary import Boundary
from ..scorers._scorer import State, added_up
from ._methods import ThresholdMethod


class Windows(NamedTuple):
    """Windows that have been scored."""

    sums: Any
    """In the shape in which the windows were given, or a number for a single one."""
    missing: Booleans | None = None
    """Shape (m, window, sensors), or None if no report is missing."""


def read_windows(method: ThresholdMethod, decisions: Data) -> Windows:
    """A table is one recording, which is cut into windows. With more axes, each window stands alone."""
    table = method.pipeline.read(decisions)
    values = table.values
    window = method.window
    sensors = method.pipeline.sensors
    rows = values.size // sensors
    one_recording = values.ndim <= 2
    if one_recording and rows % window:
        raise ValueError(
            f"decisions has {rows} rows, which do not fill whole windows of {window}. "
            f"Give a multiple of {window} rows, or the shape (m, {window}, {sensors})"
        )
    if not one_recording and values.shape[-2] != window:
        raise ValueError(
            f"decisions must have the shape (m, {window}, {sensors}) for a window of {window}, not {values.shape}"
        )
    window_index = np.arange(rows // window) if one_recording else np.zeros(rows // window, int)
    windows = summed_windows(method, values, method.pipeline.scores(table), window_index)
    return windows._replace(sums=windows.sums.reshape(values.shape[:-2] or -1))


def summed_windows(
    method: ThresholdMethod, rows: Floats, scores: Floats, window_index: Integers, before: State = None
) -> Windows:
    """Add up the scores of consecutive windows of these rows.

    `window_index` counts each window within its recording, and `before` is the scorer's state before the first.
    """
    sums = added_up(scores.reshape(-1, method.window))
    missing = None
    if rows.dtype.kind == "f" and np.isnan(rows).any():
        missing = np.isnan(rows).reshape(-1, method.window, rows.shape[-1])
    if method.startup:  # lowering a sum is as good as raising its threshold
        sums = sums - method.startup.shifts(rows.reshape(-1, rows.shape[-1]), window_index, before)
    return Windows(sums, missing)


def window_chances(method: ThresholdMethod, boundary: Boundary, windows: Windows, shift: float = 0.0) -> Floats:
    """The probability to decide H1 for each window, with every threshold raised by `shift`."""
    if windows.missing is None:
        return boundary.chances(windows.sums - shift)
    sums = windows.sums.ravel() - shift
    chances = boundary.chances(sums)
    # The order of a window's rows does not matter, so the incomplete ones are grouped by their sorted masks.
    incomplete = np.flatnonzero(windows.missing.any(axis=(1, 2)))
    masks, mask_of_row = distinct_rows(windows.missing[incomplete].reshape(-1, windows.missing.shape[2]))
    for pattern, group in by_mask(np.sort(mask_of_row.reshape(-1, method.window), axis=1)):
        chosen = incomplete[group]
        chances[chosen] = method.chances(boundary, masks[pattern], sums[chosen])
    return chances.reshape(windows.sums.shape)
