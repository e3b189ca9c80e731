"""Margins that the user knows: frozen continuous distributions of scipy.stats."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._numerics.arrays import Floats
from .._numerics.folded import TINY, fold
from ._base import CumulativeMargin, DensityMargin


@dataclass(frozen=True, eq=False)
class KnownMargin(CumulativeMargin, DensityMargin, kind="KnownMargin"):
    """Held by name and arguments, so that it can be compared and saved."""

    name: str
    arguments: tuple[float, ...]
    """The shapes, the location and the scale."""

    def __post_init__(self) -> None:
        if not np.isfinite(self._distribution.median()):
            raise ValueError(f"scipy.stats.{self.name} is not defined for the arguments {self.arguments}")

    @classmethod
    def of(cls, distribution: Any, what: str) -> KnownMargin:
        from scipy import stats  # slow to import

        family = getattr(distribution, "dist", None)
        if not isinstance(family, stats.rv_continuous) or type(getattr(stats, family.name, None)) is not type(family):
            raise ValueError(
                f"{what} must be a frozen continuous distribution of scipy.stats, such as "
                f"scipy.stats.norm(0, 1), not {distribution!r}"
            )
        names = [*(distribution.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1, **dict(zip(names, distribution.args, strict=False)), **distribution.kwds}
        if any(np.ndim(value) for value in given.values()):
            raise ValueError(f"{what} has array parameters: give a list with one distribution for each sensor")
        return cls(distribution.dist.name, tuple(float(given[name]) for name in names))

    @cached_property
    def _distribution(self) -> Any:
        from scipy import stats

        family = getattr(stats, self.name, None)
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(f"{self.name!r} is not a continuous distribution of scipy.stats")
        return family(*self.arguments)

    @property
    def has_atoms(self) -> bool:
        return False

    def cuts(self, cutoffs: Floats) -> Floats:
        return fold(np.maximum(self.below(cutoffs), TINY), np.maximum(self._distribution.sf(cutoffs), TINY))

    def interval(self, z: Floats) -> list[Floats]:
        return [self.cuts(z)] * 2

    def below(self, z: Floats) -> Floats:
        return self._distribution.cdf(z)

    def landmarks(self) -> Floats:
        return self.quantile(special.ndtr(np.linspace(-4, 4, 2001)))

    def cutoff(self, rate: float, above: bool, others: Floats) -> float:
        return float((self._distribution.isf if above else self._distribution.ppf)(rate * (1 - 1e-13)))

    def quantile(self, u: Floats) -> Floats:
        return self._distribution.ppf(u)

    def logpdf(self, z: Floats) -> Floats:
        """At an end of the support, where a density may be 0 or infinite, this is the value just inside."""
        for end, inwards in zip(self._distribution.support(), (1, -1), strict=True):
            if np.isfinite(end):
                z = np.where(z == end, end + inwards * max(4 * np.spacing(abs(end)), 1e-100), z)
        return self._distribution.logpdf(z)
