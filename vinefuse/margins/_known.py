"""Margins that the user knows: distributions of scipy.stats, continuous or discrete."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._core.records import Record
from .._numerics.arrays import Booleans, Floats
from .._numerics.folded import TINY, fold
from ._base import CumulativeMargin, Margin
from ._evaluators import Evaluator
from ._scipy import (
    evaluator_of,
    evaluator_of_recipe,
    frozen_distribution,
    is_random_variable,
    mixed_evaluator,
    recipe_of,
)


@dataclass(frozen=True, eq=False, repr=False)
class KnownMargin(CumulativeMargin, Margin, kind="KnownMargin"):
    """A margin from scipy.stats. It is held by name and arguments, so that it can be compared and saved."""

    name: str
    arguments: tuple[float, ...]
    """The shapes, the location and the scale, as `_scipy.Recipe` describes them."""

    def __post_init__(self) -> None:
        with np.errstate(all="ignore"):
            _ = self.evaluator  # building it checks the name and the arguments

    @classmethod
    def of(cls, distribution: Any, what: str) -> KnownMargin:
        """The margin for a user's scipy.stats distribution. Error messages call the argument `what`."""
        if isinstance(distribution, KnownMargin):
            return distribution
        distribution = frozen_distribution(distribution, what)
        recipe = recipe_of(distribution)
        if recipe is not None:
            return KnownMargin(*recipe)
        if is_random_variable(distribution) and hasattr(distribution, "components"):
            parts = tuple(cls.of(part, what) for part in distribution.components)
            return MixedMargin("Mixture", tuple(map(float, distribution.weights)), parts)
        name = str(distribution) if is_random_variable(distribution) else type(distribution.dist).__name__
        return CustomMargin(" ".join(name.split()), (), distribution)

    @cached_property
    def evaluator(self) -> Evaluator:
        """What computes the density, the distribution function and the quantiles."""
        return evaluator_of_recipe(self.name, self.arguments)

    @property
    def has_atoms(self) -> bool:
        """Whether the distribution is discrete."""
        return self.evaluator.gap > 0

    def describe(self) -> str:
        return self.evaluator.formulas.text

    def is_atom(self, z: Floats) -> Booleans:
        return _apply(self.evaluator.is_atom, z)

    def cuts(self, cutoffs: Floats) -> Floats:
        return self._folded_cdf(cutoffs, strict=True)

    def interval(self, z: Floats) -> list[Floats]:
        low = self._folded_cdf(z, strict=True)
        high = self._folded_cdf(z, strict=False) if self.has_atoms else low
        return [low, high]

    def _folded_cdf(self, z: Floats, strict: bool) -> Floats:
        """The folded probability to be at most z or, if `strict`, below it. It is kept off 0 and 1."""
        with np.errstate(all="ignore"):
            below, above = np.maximum(self.evaluator.cdf_and_sf(_flat(z), strict), TINY)
            return fold(below, above).reshape(np.shape(z))

    def below(self, z: Floats) -> Floats:
        return _apply(lambda x: self.evaluator.cdf_and_sf(x, strict=True)[0], z)

    def landmarks(self) -> Floats:
        return self.quantile(special.ndtr(np.linspace(-4, 4, 2001)))

    def cutoff(self, rate: float, above: bool, others: Floats) -> float:
        with np.errstate(all="ignore"):
            return self.evaluator.cutoff(rate, above)

    def inverse(self, folded: Floats) -> Floats:
        return _apply(self.evaluator.inverse, folded)

    def logpdf(self, z: Floats) -> Floats:
        """The log of `pdf`."""
        return _apply(self.evaluator.logpdf, z)[()]


def _flat(z: Floats) -> Floats:
    return np.ravel(z).astype(float, copy=False)


def _apply(function: Callable[[Floats], Floats], z: Floats) -> Floats:
    """Apply a function of flat arrays to one of any shape. Overflow and underflow are the rule in far tails."""
    with np.errstate(all="ignore"):
        return function(_flat(z)).reshape(np.shape(z))


@dataclass(frozen=True, eq=False, repr=False)
class MixedMargin(KnownMargin, kind="MixedMargin"):
    """A `scipy.stats.Mixture`. Its arguments are the weights."""

    parts: tuple[KnownMargin, ...]

    @cached_property
    def evaluator(self) -> Evaluator:
        """What computes the density, the distribution function and the quantiles."""
        weights = np.array(self.arguments)
        valid = len(weights) == len(self.parts) and (weights >= 0).all() and abs(weights.sum() - 1) < 1e-6
        if not valid or any(part.has_atoms for part in self.parts):
            raise ValueError("a scipy.stats.Mixture needs continuous components, with weights that sum to 1")
        text = f"scipy.stats.Mixture of {', '.join(part.name for part in self.parts)}"
        return mixed_evaluator([part.evaluator for part in self.parts], weights, text)


@dataclass(frozen=True, eq=False, repr=False)
class CustomMargin(KnownMargin, kind="CustomMargin"):
    """A distribution that is made of the user's own code. It does all that the others do, except go into a file."""

    distribution: Any

    @cached_property
    def evaluator(self) -> Evaluator:
        """What computes the density, the distribution function and the quantiles."""
        return evaluator_of(self.distribution, self.name)

    def _key(self) -> Any:
        return self.name, self._fingerprint

    @cached_property
    def _fingerprint(self) -> bytes:
        """Code cannot be compared, so two such margins are equal if a few quantiles and densities are."""
        points = _apply(self.evaluator.formulas.ppf, np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999]))
        return np.append(points, self.logpdf(points)).tobytes()

    def _record(self) -> Record:
        raise ValueError(
            f"the margin {self.name} cannot be saved, since a file holds names and numbers but no code. It can hold "
            "the named distributions of scipy.stats, such as scipy.stats.gamma(2), an rv_histogram, an rv_discrete "
            "of listed values, and Normal, Uniform, Logistic, Binomial or a Mixture of those. Use one of them, or "
            "pickle the model"
        )

    @classmethod
    def _from_record(cls, record: Record) -> CustomMargin:
        raise ValueError("it holds a margin that no file can describe")
