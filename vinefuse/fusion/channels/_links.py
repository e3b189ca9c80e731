"""One sensor's link to the fusion centre: a matrix of transitions, or a bit in noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._core.values import Value
from ..._numerics.arrays import Floats, Integers

MAX_SYMBOLS = 256  # so that one fits in a byte, as a decision does
MAX_SNR = 100.0  # in dB, either way; beyond it a link is perfect or useless to all digits

_ASYMPTOTIC = 100.0  # from here on, a series has more digits than the difference that it stands for
_GRID = 64  # quantiles of the gain and of the noise, which give a coarse matrix to about a hundredth


class Link(Value):
    @property
    def inputs(self) -> int:
        raise NotImplementedError

    @property
    def outputs(self) -> int | None:
        """None if the centre gets the log-likelihood ratio of a bit."""
        return None

    @property
    def coarse(self) -> Floats:
        """A matrix of transitions that keeps most of what the link tells."""
        raise NotImplementedError

    def takes(self, levels: int) -> bool:
        """A sensor with few distinct readings may use fewer levels than its bits allow."""
        return levels == self.inputs or self.inputs == 2 ** (levels - 1).bit_length()

    def send(self, decisions: Integers, first: Floats, second: Floats) -> Floats:
        """What is received, from two uniform numbers for each decision."""
        raise NotImplementedError

    def likelihoods(self, received: Floats) -> Floats:
        """Of each decision, up to a factor for each row. They are all 1 for a lost report."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Transitions(Link, kind="Transitions"):
    matrix: Floats
    """A row for each decision, and a column for each symbol that can be received."""

    def __post_init__(self) -> None:
        matrix = self.matrix
        if matrix.ndim != 2 or not (2 <= len(matrix) <= MAX_SYMBOLS and 1 <= matrix.shape[1] <= MAX_SYMBOLS):
            raise ValueError(
                f"a matrix needs a row for each of 2 to {MAX_SYMBOLS} decisions and a column for each of up to "
                f"{MAX_SYMBOLS} symbols, but its shape is {matrix.shape}"
            )
        if (faulty := ~(matrix >= 0)).any():
            raise ValueError(f"row {faulty.any(axis=1).argmax()} holds {matrix[faulty][0]:g}, which is no probability")
        if (faulty := ~np.isclose(sums := matrix.sum(axis=1), 1, rtol=1e-6, atol=0)).any():
            raise ValueError(f"row {faulty.argmax()} must sum to 1, but sums to {sums[faulty][0]:.7g}")

    @property
    def inputs(self) -> int:
        return len(self.matrix)

    @property
    def outputs(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def coarse(self) -> Floats:
        return self.matrix / self.matrix.sum(axis=1, keepdims=True)

    def send(self, decisions: Integers, first: Floats, second: Floats) -> Floats:
        received = np.empty(len(decisions))
        for decision in np.unique(decisions):
            own, below = decisions == decision, self.matrix[decision].cumsum()
            received[own] = np.searchsorted(below / below[-1], first[own], "right")
        return received

    def likelihoods(self, received: Floats) -> Floats:
        return np.vstack([self.coarse.T, np.ones(self.inputs)])[np.nan_to_num(received, nan=-1).astype(int)]

    def describe(self) -> str:
        right = self.matrix.diagonal() if self.inputs <= self.outputs else np.zeros(0)
        errors = f", wrong {1 - right.mean():.3g} of the time" if len(right) else ""
        return f"{self.inputs} decisions to {self.outputs} symbols{errors}"


@dataclass(frozen=True, eq=False)
class Flips(Transitions, kind="Flips"):
    """Each bit is sent alone, so any sensor fits whose decisions need no more bits."""

    def takes(self, levels: int) -> bool:
        return levels <= self.inputs


@dataclass(frozen=True, eq=False)
class NoisyBit(Link, kind="NoisyBit"):
    """The symbol -1 or +1, times a gain of unit power, plus normal noise."""

    snr_db: float
    fading: bool
    """Whether the gain follows Rayleigh's distribution, and is not always 1."""
    known_gain: bool

    def __post_init__(self) -> None:
        if not abs(self.snr_db) <= MAX_SNR:
            raise ValueError(f"snr_db must lie between {-MAX_SNR:g} and {MAX_SNR:g}, not {self.snr_db!r}")

    @property
    def inputs(self) -> int:
        return 2

    @cached_property
    def coarse(self) -> Floats:
        """The sign of the ratio, and whether its size is above the median."""
        first, second = (np.indices((_GRID, _GRID)).reshape(2, -1) + 0.5) / _GRID
        ratios = self.send(np.ones(len(first), int), first, second)
        middle = np.median(np.abs(ratios))
        shares = np.bincount(np.searchsorted([-middle, 0, middle], ratios), minlength=4) / len(ratios)
        return np.array([shares[::-1], shares])

    def send(self, decisions: Integers, first: Floats, second: Floats) -> Floats:
        variance, gain = 10 ** (-self.snr_db / 10), np.sqrt(-np.log1p(-second)) if self.fading else 1.0
        signal = gain * (2 * decisions - 1) + math.sqrt(variance) * special.ndtri(np.maximum(first, 2.0**-54))
        if self.known_gain:
            return 2 * gain * signal / variance
        return _without_gain(signal / math.sqrt(variance * (1 + 2 * variance)))

    def likelihoods(self, received: Floats) -> Floats:
        return np.exp(np.fmin(np.array([-received, received]).T, 0))

    def describe(self) -> str:
        gains = "known gains" if self.known_gain else "unknown gains"
        return (
            f"Rayleigh fading at {self.snr_db:g} dB, {gains}" if self.fading else f"normal noise at {self.snr_db:g} dB"
        )


def _without_gain(t: Floats) -> Floats:
    """The ratio with a Rayleigh gain integrated out, log g(t) - log g(-t), where g(t) = 1 + t Phi(t) / phi(t)."""
    size = np.abs(t)
    far = 1 / np.maximum(size, _ASYMPTOTIC) ** 2
    near = 1 - math.sqrt(math.pi / 2) * size * special.erfcx(size / math.sqrt(2))
    against = np.where(size < _ASYMPTOTIC, near, far * (1 - 3 * far + 15 * far**2))
    with np.errstate(divide="ignore"):  # g(t) - g(-t) = t / phi(t)
        return np.sign(t) * np.logaddexp(0, np.log(math.sqrt(2 * math.pi) * size / against) + size**2 / 2)
