"""What every copula of many variables offers, given a few private integrals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._copula import Copula
from .._input import Data, Names, Table, fraction, numbers, one_or_each, read_rows
from .._numerics.arrays import Booleans, Floats, Seed
from .._numerics.prob import fold
from ._estimate import Estimate, Integral

MAX_CELLS = 2**16


def check_table_size(shape: Sequence[int], advice: str) -> None:
    cells = math.prod(int(size) for size in shape)
    if cells > MAX_CELLS:
        raise ValueError(f"a table of 2^{math.log2(cells):.3g} cells is too large: the limit is 2^16. {advice}")


def _read_cuts(value: Any, what: str) -> Floats:
    cuts = np.atleast_1d(numbers(value, what))
    if cuts.ndim != 1 or not ((cuts > 0) & (cuts < 1)).all() or (np.diff(cuts) <= 0).any():
        raise ValueError(f"{what} must lie strictly between 0 and 1 and increase, but is {value!r}")
    return cuts


def _read_tolerance(tol: float | None) -> float | None:
    return None if tol is None else fraction(tol, "tol")


class JointCopula(Copula):
    names: Names

    @property
    def dim(self) -> int:
        raise NotImplementedError

    def sample(self, n: int, rng: Seed = None) -> Floats:
        raise NotImplementedError

    def rosenblatt(self, u: Data) -> Floats:
        raise NotImplementedError

    def cdf(self, u: Data, tol: float | None = None) -> Estimate:
        """The distribution function at each row. `tol` is the largest error to accept."""
        high = fold(self._read(u, ends=True).astype(float))
        empty = ((high == 0) & ~np.signbit(high)).any(axis=1)
        value, deviations = self._boxes(np.hstack([np.zeros_like(high), high]), _read_tolerance(tol))
        return Integral(value * ~empty, deviations * ~empty).estimate(tol)

    def cell_probabilities(self, cuts: Data, tol: float | None = None) -> Estimate:
        """The probability of every cell of a grid: positive, and summing to one.

        Each variable has one cut or an increasing list of them, and an axis whose index is the number of its
        cuts below the cell. `tol` is the largest error to accept in any cell.
        """
        return self._cells(self._grid(cuts), _read_tolerance(tol)).estimate(tol)

    def copula_set(self, cuts: Data, tol: float | None = None) -> dict[tuple[int, ...], Estimate]:
        """For every set of two or more variables, the probability that they all lie below their cuts."""
        grid = self._grid(cuts)
        if any(len(points) != 1 for points in grid):
            raise ValueError("copula_set takes one cut for each variable")
        value, deviations = self._cells(grid, _read_tolerance(tol))
        for axis in range(self.dim):  # index 1 becomes "either side"
            value, deviations = value.cumsum(axis), deviations.cumsum(axis + 1)
        value, error = Integral(value, deviations).estimate(tol)
        corners = {subset: tuple(int(v not in subset) for v in range(self.dim)) for subset in subsets(self.dim)}
        return {subset: Estimate(value[corner], error[corner]) for subset, corner in corners.items()}

    def _table(self, u: Data) -> Table:
        return read_rows(u, "u", self.dim, self.names, compact=True)

    def _read(self, u: Data, *, ends: bool = False) -> Floats:
        return self._table(u).on_copula_scale(ends=ends).values

    def _grid(self, cuts: Data) -> list[Floats]:
        grid = one_or_each(cuts, "cuts", self.dim, self.names, _read_cuts)
        advice = "Use cdf for single corners, or a Detector, which computes only the patterns that occur"
        check_table_size([len(points) + 1 for points in grid], advice)
        return [fold(points) for points in grid]

    def _cells(self, cuts: Sequence[Floats], tol: float | None) -> Integral:
        """The table for these folded cuts."""
        raise NotImplementedError

    def _boxes(self, boxes: Floats, tol: float | None) -> Integral:
        """The probability of each row: the folded lower ends of a box, then its upper ends."""
        raise NotImplementedError

    def _log_boxes(self, boxes: Floats) -> Floats:
        """The log of `_boxes`, at a fixed and small cost for each."""
        raise NotImplementedError

    def _log_mixed(self, boxes: Floats, wide: Booleans) -> Floats:
        """The log of the density, integrated over the intervals of the wide variables. The others are points.

        A variable whose interval is everything is so in every row.
        """
        raise NotImplementedError

    def _refitted(self, u: Floats) -> JointCopula:
        """The same kind of model, with its parameters estimated anew."""
        raise NotImplementedError


def subsets(dim: int, smallest: int = 2) -> list[tuple[int, ...]]:
    return [subset for size in range(smallest, dim + 1) for subset in combinations(range(dim), size)]
