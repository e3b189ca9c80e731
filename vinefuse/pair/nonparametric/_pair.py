"""The kind of pair that is a grid of density values."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.values import assembled
from ..._numerics.arrays import Floats, frozen
from ..._numerics.compiler.kernels import Kernel, address_of, padded
from ..._numerics.folded import fold
from .._base import Pair
from .._intervals import interval_loglik
from .._sample import PairSample
from ._fit import estimate
from ._grid import FLOOR, KERNELS, integrals, kendalls_tau, knots, margin_error, with_uniform_margins

NONPARAMETRIC = "nonparametric"

_MOST_KNOTS = 1024
_ROUNDING = 1e-9  # margins that are this close to uniform are left as they are


@dataclass(frozen=True, eq=False)
class GridPair(Pair, kind="GridPair"):
    density: Floats
    """At each pair of knots, with a row for each knot of the first variable."""
    freedom: float
    """The effective degrees of freedom."""

    family = NONPARAMETRIC
    parameters = ()
    rotation = 0

    def __post_init__(self) -> None:
        _check(self.density)
        if self.density.min() < FLOOR or margin_error(self.density) > _ROUNDING or not 0 <= self.freedom < np.inf:
            raise ValueError("a nonparametric pair needs a positive density, uniform margins and degrees of freedom")
        self._set(density=frozen(self.density))

    @classmethod
    def families(cls) -> Collection[str]:
        return (NONPARAMETRIC,)

    @classmethod
    def checked(cls, family: str, parameters: Floats, rotation: int) -> GridPair:
        """Without a fit to say otherwise, every value that the margins leave free is a degree of freedom."""
        _check(parameters)
        if rotation != 0:
            raise ValueError("nonparametric takes no rotation: turn its grid instead")
        grid = np.maximum(parameters, FLOOR)
        return cls(with_uniform_margins(parameters) if margin_error(grid) > _ROUNDING else grid, (len(grid) - 1.0) ** 2)

    @classmethod
    def best_fit(cls, sample: PairSample, families: Sequence[str], penalty: float) -> tuple[Pair, float]:
        pair = estimate(sample, _fitted)
        return pair, _loglik(pair, sample) - penalty * pair.n_parameters

    def refitted(self, sample: PairSample) -> Pair:
        return estimate(sample, _fitted)

    @property
    def grid(self) -> Floats:
        return self.density

    @property
    def n_parameters(self) -> float:
        return self.freedom

    @cached_property
    def tau(self) -> float:
        return kendalls_tau(self.density)

    @property
    def tail_dependence(self) -> tuple[float, float]:
        """A bounded density has none."""
        return 0.0, 0.0

    def describe_parameters(self, digits: int) -> str:
        return f"{len(self.density)} x {len(self.density)} grid, {self.freedom:.1f} df"

    @cached_property
    def transposed(self) -> GridPair:
        return assembled(GridPair, density=frozen(self.density.T), freedom=self.freedom, _held=self._tables()[::-1])

    def _tables(self) -> tuple[Floats, ...]:
        """Programs hold the addresses of these, so threads that make them at once must all use the same."""
        if "_held" not in vars(self):
            vars(self).setdefault("_held", (integrals(self.density), integrals(self.density.T)))
        return vars(self)["_held"]

    def routine(self, job: str) -> tuple[Kernel, Sequence[float]]:
        size = len(self.density)
        return KERNELS[job], [*(float(address_of(array)) for array in (*self._tables(), knots(size))), float(size)]

    def cdf(self, u: Floats, v: Floats) -> Floats:
        kernel, parameters = self.routine("cdf")
        smaller, values = np.minimum(u, v), kernel([padded(fold(u)), padded(fold(v))], parameters)[0, : len(u)]
        return np.where(np.maximum(u, v) < 1, np.minimum(values, smaller), smaller)


def _fitted(density: Floats, freedom: float) -> GridPair:
    return assembled(GridPair, density=frozen(density), freedom=freedom)


def _loglik(pair: Pair, sample: PairSample) -> float:
    if sample.has_intervals or not (routine := pair.routine("logpdf")):
        return interval_loglik(pair, sample)
    logs = routine[0]([sample.first, sample.second, np.zeros(len(sample.first))], routine[1])[0]
    return float((logs * sample.weights).sum())


def _check(grid: Floats) -> None:
    if grid.ndim != 2 or grid.shape[0] != grid.shape[1] or not 2 <= len(grid) <= _MOST_KNOTS:
        raise ValueError(
            f"nonparametric takes a square grid of density values with 2 to {_MOST_KNOTS} rows, not the shape "
            f"{grid.shape}. To estimate one, use PairCopula.fit(u, ['nonparametric'])"
        )
    if not (np.isfinite(grid).all() and grid.min() >= 0 and grid.any(axis=0).all() and grid.any(axis=1).all()):
        raise ValueError("nonparametric: the grid must be finite and not negative, with no row or column of zeros")
