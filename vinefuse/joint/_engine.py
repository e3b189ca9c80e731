"""The computations behind a copula of many variables, on arrays that have been checked."""

from __future__ import annotations

from collections.abc import Sequence

from .._numerics.arrays import Booleans, Floats, Seed
from .integration._estimate import Integral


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
