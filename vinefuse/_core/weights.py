"""Weights of rows. They are frequencies: a weight of 2 is the row given twice."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._numerics.arrays import Floats
from .containers import in_row_order
from .settings import numbers


def read_weights(weights: Any, rows: int, data: Any = None) -> Floats | None:
    """Check one weight for each row. A pandas Series is matched with the index of `data`, if that has one."""
    if weights is None:
        return None
    values = numbers(in_row_order(weights, data, "weights", "the data"), "weights")
    if values.shape != (rows,):
        raise ValueError(f"weights must have one entry for each of the {rows} rows, but its shape is {values.shape}")
    for faulty, cause in ((~np.isfinite(values), "finite"), (values < 0, "zero or positive, never negative")):
        if faulty.any():
            raise ValueError(f"weights must be {cause} ({values[faulty.argmax()]:g} in row {faulty.argmax()})")
    if rows and not values.any():
        raise ValueError("weights are all zero, so no row is left")
    return values
