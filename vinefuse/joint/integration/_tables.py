"""Tables with an axis for each variable."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..._numerics.arrays import Floats
from ..._numerics.folded import TINY

MAX_CELLS = 2**16


def check_table_size(shape: Sequence[int], advice: str) -> None:
    cells = math.prod(int(size) for size in shape)
    if cells > MAX_CELLS:
        raise ValueError(f"a table of 2^{math.log2(cells):.3g} cells is too large: the limit is 2^16. {advice}")


def subsets(dim: int, smallest: int = 2) -> list[tuple[int, ...]]:
    return [subset for size in range(smallest, dim + 1) for subset in combinations(range(dim), size)]


def match_margins(tables: Floats, margins: Sequence[tuple[tuple[int, ...], Floats]]) -> Floats:
    """Scale each table (along the first axis) in turn to the margins on these axes, until all agree."""
    for _ in range(30):
        change = 0.0
        for axes, margin in margins:
            rest = tuple(1 + axis for axis in range(tables.ndim - 1) if axis not in axes)
            factor = np.expand_dims(margin[None], rest) / tables.sum(axis=rest, keepdims=True)
            tables = np.maximum(tables * factor, TINY)
            change = max(change, float(np.abs(factor - 1).max()))
        if change < 1e-9:
            break
    return tables
