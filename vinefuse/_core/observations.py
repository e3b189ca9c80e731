"""Data on the copula scale, from the door to the kernels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.folded import fold
from .messages import warn
from .tables import Data, Names, Table, label, read_rows


@dataclass(frozen=True)
class Observations:
    """Rows that have been checked. Each entry is an interval of folded probabilities; a point has equal ends."""

    low: Floats
    high: Floats
    """`low` itself, if every entry is a point."""
    weights: Floats | None = None
    """One for each row, or None if they are all 1."""
    names: Names = None

    @classmethod
    def of_points(cls, u: Floats, names: Names = None) -> Observations:
        """From plain probabilities strictly between 0 and 1."""
        points = fold(u)
        return cls(points, points, None, names)

    @property
    def rows(self) -> int:
        return self.low.shape[0]

    @property
    def dim(self) -> int:
        return self.low.shape[1]


MAX_VARIABLES = 1000


def read_sample(u: Data, width: int | None = None, names: Names = None) -> Table:
    """Read copula-scale data for a fit, refusing data that no copula density can describe."""
    table = read_rows(u, "u", width, names).enough_to_fit()
    rows, columns = table.values.shape
    if not 2 <= columns <= MAX_VARIABLES:
        raise ValueError(f"u has {columns} column(s), and a copula takes from 2 to {MAX_VARIABLES} variables")
    table.on_copula_scale()
    seen: dict[bytes, int] = {}
    for j, column in enumerate(table.values.T):
        _, ranks, counts = np.unique(column, return_inverse=True, return_counts=True)
        name = label(table.names, j)
        if len(counts) == 1:
            raise ValueError(f"u: {name} is constant, so it has no dependence to fit. Drop it")
        twin = seen.setdefault(min(ranks.tobytes(), (len(counts) - 1 - ranks).tobytes()), j)
        if twin != j:
            raise ValueError(
                f"u: {name} is perfectly dependent on {label(table.names, twin)} (a duplicate, or a monotone "
                "function of it), so the copula has no density. Drop one of them"
            )
        if counts.max() > max(rows / 5, 5):
            warn(
                f"u: {name} has heavy ties ({counts.max()} of {rows} rows share a value), which bias the fit. "
                "Spread them with pseudo_obs(x, ties='random')"
            )
    return table
