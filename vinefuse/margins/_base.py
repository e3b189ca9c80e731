"""What the other layers ask of a margin."""

from __future__ import annotations

from .._core.values import Value
from .._numerics.arrays import Floats


class CumulativeMargin:
    """A margin that can tell the probability of an interval, which is all that a quantizer needs."""

    def cuts(self, cutoffs: Floats) -> Floats:
        """The folded probability to lie below each cutoff, strictly between 0 and 1."""
        raise NotImplementedError

    def below(self, z: Floats) -> Floats:
        """The plain probability to lie below each reading."""
        raise NotImplementedError

    def landmarks(self) -> Floats:
        """Readings between which cutoffs are worth trying."""
        raise NotImplementedError

    def cutoff(self, rate: float, above: bool, others: Floats) -> float:
        """The most generous cutoff that fires at most at this rate. `others` are further readings that occur."""
        raise NotImplementedError


class DensityMargin(Value):
    """A margin that gives the likelihood of a raw reading."""

    @property
    def has_atoms(self) -> bool:
        """Whether some readings are intervals on the copula scale."""
        raise NotImplementedError

    def interval(self, z: Floats) -> list[Floats]:
        """The probability transform, as two folded ends that differ only at an atom."""
        raise NotImplementedError

    def quantile(self, u: Floats) -> Floats:
        raise NotImplementedError

    def logpdf(self, z: Floats) -> Floats:
        raise NotImplementedError
