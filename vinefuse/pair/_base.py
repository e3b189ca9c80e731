"""What every kind of pair copula provides to the layers above it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._core.values import Value
from .._numerics.arrays import Floats
from .._numerics.compiler.kernels import padded
from .._numerics.compiler.programs import Column, Tape


class PairSample(NamedTuple):
    """Two variables, ready for a fit. Every column is padded, and the probabilities are folded."""

    low: tuple[Floats, Floats]
    high: tuple[Floats, Floats]
    """For a variable whose entries are all points, the very array that `low` holds."""
    weights: Floats
    """0 in the padding."""
    rows: int
    tau: float
    """Kendall's tau."""

    @classmethod
    def of_points(cls, first: Floats, second: Floats, rows: int, tau: float) -> PairSample:
        return cls((first, second), (first, second), _unit_weights(rows), rows, tau)


@lru_cache(maxsize=1)
def _unit_weights(rows: int) -> Floats:
    return padded(np.ones(rows), 0.0)


class Pair(Value):
    """The mathematics behind a `PairCopula`. Columns on a tape hold folded probabilities."""

    family: str
    parameters: tuple[float, ...]
    rotation: int

    @classmethod
    def families(cls) -> Collection[str]:
        """The names that belong to this kind."""
        raise NotImplementedError

    @classmethod
    def checked(cls, family: str, parameters: Floats, rotation: int) -> Pair:
        """From a user's arguments."""
        raise NotImplementedError

    @classmethod
    def best_fit(cls, sample: PairSample, families: Sequence[str], penalty: float) -> tuple[Pair, float]:
        """The best member of these families, and its log-likelihood less `penalty` for each parameter."""
        raise NotImplementedError

    def refitted(self, sample: PairSample) -> Pair:
        """The same family and rotation, estimated anew."""
        raise NotImplementedError

    @property
    def independent(self) -> bool:
        return self.family == "independence"

    @property
    def n_parameters(self) -> int:
        return len(self.parameters)

    @property
    def tau(self) -> float:
        raise NotImplementedError

    @property
    def tail_dependence(self) -> tuple[float, float]:
        raise NotImplementedError

    def describe_parameters(self, digits: int) -> str:
        return ", ".join(f"{x:.{digits}g}" for x in self.parameters)

    @property
    def transposed(self) -> Pair:
        """The copula of (U2, U1)."""
        raise NotImplementedError

    def hfunc(self, tape: Tape, a: Column, b: Column) -> Column:
        """Record the distribution function of b given a. An exact 0 or 1 in b stays what it is."""
        raise NotImplementedError

    def hinv(self, tape: Tape, a: Column, w: Column) -> Column:
        """Record the inverse of `hfunc` in its last argument."""
        raise NotImplementedError

    def logpdf(self, tape: Tape, a: Column, b: Column, total: Column) -> Column:
        """Record total + log-density."""
        raise NotImplementedError

    def edge(self, tape: Tape, a: Column, b: Column, total: Column) -> list[Column]:
        """Record total + log-density, b given a, and a given b, which share much of their work."""
        raise NotImplementedError

    def conditionals(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """b given a, and a given b, for padded and folded columns."""
        raise NotImplementedError

    def cdf(self, u: Floats, v: Floats) -> Floats:
        """For plain probabilities, which may be 0 or 1."""
        raise NotImplementedError
