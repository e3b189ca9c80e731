"""What every copula of many variables offers, and the engine that computes it on arrays that have been checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._core.containers import Names
from .._core.copula import Copula
from .._core.settings import fraction, numbers, one_or_each
from .._core.tables import Data, Table, read_rows
from .._numerics.arrays import Booleans, Floats, Seed
from .._numerics.folded import ZERO, fold, is_zero
from .._numerics.threads import at_most
from .integration._estimate import Estimate, Integral
from .integration._tables import check_table_size, subsets


class Engine:
    """Rows of observations hold plain probabilities. Cuts and the ends of boxes are folded."""

    def logpdf(self, u: Floats) -> Floats:
        raise NotImplementedError

    def rosenblatt(self, u: Floats) -> Floats:
        raise NotImplementedError

    def sample(self, n: int, rng: Seed) -> Floats:
        raise NotImplementedError

    def cells(self, cuts: Sequence[Floats], tol: float | None) -> Integral:
        """The table for these folded cuts."""
        raise NotImplementedError

    def boxes(self, boxes: Floats, tol: float | None) -> Integral:
        """The probability of each row: the folded lower ends of a box, then its upper ends."""
        raise NotImplementedError

    def log_boxes(self, boxes: Floats, rough: bool = False) -> Floats:
        """The log of `boxes`, at a fixed and small cost for each. `rough` allows a larger error for less work."""
        raise NotImplementedError

    def log_mixed(self, boxes: Floats, wide: Booleans) -> Floats:
        """The log of the density, integrated over the intervals of the wide variables. The others are points.

        A variable whose interval is everything is so in every row.
        """
        raise NotImplementedError

    def smooth_log_mixed(self, wide: Booleans) -> Callable[[Floats], Floats]:
        """`log_mixed` by a fixed rule, so that it can be integrated along one of the points."""
        return partial(self.log_mixed, wide=wide)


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
        """The number of variables."""
        raise NotImplementedError

    def sample(self, n: int, rng: Seed = None) -> Floats:
        raise NotImplementedError

    def rosenblatt(self, u: Data) -> Floats:
        raise NotImplementedError

    def cdf(self, u: Data, tol: float | None = None, *, workers: int | None = None) -> Estimate:
        """The distribution function at each row, by numerical integration.

        Parameters
        ----------
        u : array_like or frame of shape (rows, dim)
            Rows on the copula scale. They may hold 0 and 1.
        tol : float, optional
            The largest absolute error to accept, with a warning if it cannot be reached. The default aims at 1e-9 for
            up to three variables, 1e-6 for four and 1e-4 for more, and at two digits of a smaller value.
        workers : int, optional
            The number of threads. The default is one for each available core. It does not change the result.

        Returns
        -------
        Estimate
            A `value` and an `error` for each row.

        References
        ----------
        Genz (1992), Numerical computation of multivariate normal probabilities, Journal of Computational and Graphical
        Statistics 1.

        Examples
        --------
        >>> copula = vf.StandardCopula("clayton", 3, theta=2.0)
        >>> copula.cdf([[0.5, 0.5, 0.5]]).value.round(4)
        array([0.3162])
        """
        high = fold(self._read(u, ends=True).astype(float))
        empty = is_zero(high).any(axis=1)
        with at_most(workers):
            value, deviations = self._engine.boxes(np.hstack([np.full_like(high, ZERO), high]), _read_tolerance(tol))
        return Integral(value * ~empty, deviations * ~empty).estimate(tol)

    def cell_probabilities(self, cuts: Data, tol: float | None = None, *, workers: int | None = None) -> Estimate:
        """The probability of every cell of a grid: positive, and summing to one.

        Parameters
        ----------
        cuts : float, list or dict
            One cut for all variables, or for each variable one cut or an increasing list of them, in order or by name.
            Cuts lie strictly between 0 and 1, and make at most 65,536 cells.
        tol : float, optional
            The largest absolute error to accept in any cell, with a warning if it cannot be reached. The default aims
            at three digits or more of every cell, within a second or two of work.
        workers : int, optional
            The number of threads. The default is one for each available core. It does not change the result.

        Returns
        -------
        Estimate
            `value` and `error` have an axis for each variable, whose index is the number of its cuts below the cell.

        Examples
        --------
        >>> copula = vf.StandardCopula("clayton", 3, theta=2.0)
        >>> copula.cell_probabilities([0.5, 0.5, [0.2, 0.5]]).value.shape
        (2, 2, 3)
        """
        with at_most(workers):
            return self._engine.cells(self._grid(cuts), _read_tolerance(tol)).estimate(tol)

    def copula_set(
        self, cuts: Data, tol: float | None = None, *, workers: int | None = None
    ) -> dict[tuple[int, ...], Estimate]:
        """For every set of two or more variables, the probability that they all lie below their cuts.

        Parameters
        ----------
        cuts : float, list or dict
            One cut for all variables, or one for each, in order or by name. Cuts lie strictly between 0 and 1.
        tol : float, optional
            The largest absolute error to accept. The default is that of `cell_probabilities`.
        workers : int, optional
            The number of threads. The default is one for each available core. It does not change the result.

        Returns
        -------
        dict
            An `Estimate` under each tuple of variables' numbers.

        References
        ----------
        Zhang, Theagarajan, Choi and Varshney, Fusion of Correlated Decisions Using Regular Vine Copulas.

        Examples
        --------
        >>> copula = vf.StandardCopula("clayton", 3, theta=2.0)
        >>> round(float(copula.copula_set(0.5)[0, 2].value), 4)
        0.378
        """
        grid = self._grid(cuts)
        if any(len(points) != 1 for points in grid):
            raise ValueError("copula_set takes one cut for each variable")
        with at_most(workers):
            value, deviations = self._engine.cells(grid, _read_tolerance(tol))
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

    @cached_property
    def _engine(self) -> Engine:
        raise NotImplementedError

    def _refitted(self, u: Floats) -> JointCopula:
        """The same kind of model, with its parameters estimated anew."""
        raise NotImplementedError


def engine_of(copula: JointCopula) -> Engine:
    return copula._engine


def refitted(copula: JointCopula, u: Floats) -> JointCopula:
    """The same kind of model, with its parameters estimated anew from checked rows."""
    return copula._refitted(u)
