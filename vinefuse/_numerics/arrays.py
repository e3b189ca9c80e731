"""Array types and the small helpers that go with them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[Any]
Booleans: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def frozen(values: Any, dtype: Any = float) -> NDArray[Any]:
    """A copy that cannot be written to."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
    """The distinct rows of a matrix, and the position of each original row among them."""
    rows = np.ascontiguousarray(rows)
    packed = rows.view(np.dtype((np.void, rows.dtype.itemsize * rows.shape[1]))).ravel()
    _, first, position = np.unique(packed, return_index=True, return_inverse=True)
    return rows[first], position


def by_mask(marks: Booleans) -> Iterator[tuple[Booleans, Integers]]:
    """Each distinct row of a matrix, such as one of losses, with the rows that equal it."""
    masks, position = distinct_rows(marks)
    groups = np.split(np.argsort(position, kind="stable"), np.bincount(position).cumsum())
    return zip(masks, groups, strict=False)


def writable(x: Floats) -> Floats:
    """Doubles in C order that may be written to, so that a compiled function needs no second version."""
    return x if x.flags.carray and x.dtype == float else np.array(x, float, order="C")


def known_mean(x: Floats, axis: int) -> Floats:
    """The mean of the entries that are not NaN, or NaN without any."""
    mean = x.sum(axis=axis) / (x.shape[axis] or np.nan)
    if not np.isnan(mean).any():
        return mean
    counts = (~np.isnan(x)).sum(axis=axis)
    return np.nansum(x, axis=axis) / np.where(counts > 0, counts, np.nan)
