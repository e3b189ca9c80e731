"""One sensor's link to the fusion centre: a matrix of transitions, or a bit in noise.

docs/method/channels.md has the formulas.
"""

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
_LEAST_UNIFORM = 2.0**-54  # half the step of numpy's uniform numbers; it stands for 0, whose normal score is infinite


class Link(Value):
    """A memoryless channel for the decisions of one sensor."""

    @property
    def inputs(self) -> int:
        """How many different decisions it takes."""
        raise NotImplementedError

    @property
    def outputs(self) -> int | None:
        """How many different symbols it delivers, or None if it delivers the log-likelihood ratio of a bit."""
        return None

    @property
    def coarse(self) -> Floats:
        """A matrix of transitions, shape (inputs, symbols). For a continuous output it is an approximation."""
        raise NotImplementedError

    def takes(self, levels: int) -> bool:
        """Whether it fits a quantizer. One for few distinct readings may have fewer levels than its bits allow."""
        bits = (levels - 1).bit_length()
        return self.inputs in (levels, 2**bits)

    def send(self, decisions: Integers, first: Floats, second: Floats) -> Floats:
        """Simulate what is received, from two uniform random numbers for each decision. All have shape (rows,)."""
        raise NotImplementedError

    def likelihoods(self, received: Floats) -> Floats:
        """The likelihood of each decision, shape (rows, inputs), up to a factor for each row. NaN gives all 1."""
        raise NotImplementedError

    def describe(self) -> str:
        """A phrase for the summary of a channel."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Transitions(Link, kind="Transitions"):
    """A discrete memoryless channel."""

    matrix: Floats
    """Shape (decisions, symbols): the probability of receiving each symbol, given each decision."""

    def __post_init__(self) -> None:
        matrix = self.matrix
        if matrix.ndim != 2 or not (2 <= len(matrix) <= MAX_SYMBOLS and 1 <= matrix.shape[1] <= MAX_SYMBOLS):
            raise ValueError(
                f"a matrix needs a row for each of 2 to {MAX_SYMBOLS} decisions and a column for each of up to "
                f"{MAX_SYMBOLS} symbols, but its shape is {matrix.shape}"
            )
        invalid = ~(matrix >= 0)  # which includes NaN
        if invalid.any():
            row = invalid.any(axis=1).argmax()
            raise ValueError(f"row {row} holds {matrix[invalid][0]:g}, which is no probability")
        sums = matrix.sum(axis=1)
        unnormalised = ~np.isclose(sums, 1, rtol=1e-6, atol=0)
        if unnormalised.any():
            row = unnormalised.argmax()
            raise ValueError(f"row {row} must sum to 1, but sums to {sums[row]:.7g}")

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
        for decision in np.unique(decisions):  # invert the distribution function of its row of the matrix
            rows = decisions == decision
            cdf = self.matrix[decision].cumsum()
            received[rows] = np.searchsorted(cdf / cdf[-1], first[rows], "right")
        return received

    def likelihoods(self, received: Floats) -> Floats:
        by_symbol = np.vstack([self.coarse.T, np.ones(self.inputs)])  # the last row is for a missing report
        return by_symbol[np.nan_to_num(received, nan=-1).astype(int)]

    def describe(self) -> str:
        sizes = f"{self.inputs} decisions to {self.outputs} symbols"
        if self.inputs > self.outputs:
            return sizes
        return f"{sizes}, wrong {1 - self.matrix.diagonal().mean():.3g} of the time"


@dataclass(frozen=True, eq=False)
class Flips(Transitions, kind="Flips"):
    """A binary symmetric channel for each bit of a decision. Any sensor fits whose decisions need no more bits."""

    def takes(self, levels: int) -> bool:
        return levels <= self.inputs


@dataclass(frozen=True, eq=False)
class NoisyBit(Link, kind="NoisyBit"):
    """Binary phase-shift keying: the symbol -1 or +1, times a gain of unit power, plus normal noise.

    What is received is the log-likelihood ratio of a 1 against a 0.
    """

    snr_db: float
    fading: bool
    """Whether the gain follows Rayleigh's distribution, and is not always 1."""
    known_gain: bool
    """Whether the centre knows each gain, and not just their distribution."""

    def __post_init__(self) -> None:
        if not abs(self.snr_db) <= MAX_SNR:
            raise ValueError(f"snr_db must lie between {-MAX_SNR:g} and {MAX_SNR:g}, not {self.snr_db!r}")

    @property
    def inputs(self) -> int:
        return 2

    @cached_property
    def coarse(self) -> Floats:
        """Four symbols: the sign of the log-ratio, and whether its size is above the median."""
        # Send a 1 at the midpoints of a grid over both uniform numbers. A 0 gives the mirror image.
        first, second = (np.indices((_GRID, _GRID)).reshape(2, -1) + 0.5) / _GRID
        log_ratios = self.send(np.ones(len(first), int), first, second)
        median_size = np.median(np.abs(log_ratios))
        symbols = np.searchsorted([-median_size, 0, median_size], log_ratios)
        given_one = np.bincount(symbols, minlength=4) / len(symbols)
        return np.array([given_one[::-1], given_one])

    def send(self, decisions: Integers, first: Floats, second: Floats) -> Floats:
        variance = 10 ** (-self.snr_db / 10)
        noise = math.sqrt(variance) * special.ndtri(np.maximum(first, _LEAST_UNIFORM))
        gain = np.sqrt(-np.log1p(-second)) if self.fading else 1.0  # the square of a Rayleigh gain is exponential
        signal = gain * (2 * decisions - 1) + noise
        if self.known_gain:
            return 2 * gain * signal / variance
        return _without_gain(signal / math.sqrt(variance * (1 + 2 * variance)))

    def likelihoods(self, received: Floats) -> Floats:
        # The likelier decision gets 1. `fmin` turns NaN into 0, so that a missing report gives both a 1.
        return np.exp(np.fmin(np.array([-received, received]).T, 0))

    def describe(self) -> str:
        if not self.fading:
            return f"normal noise at {self.snr_db:g} dB"
        gains = "known gains" if self.known_gain else "unknown gains"
        return f"Rayleigh fading at {self.snr_db:g} dB, {gains}"


def _without_gain(t: Floats) -> Floats:
    """A bit's log-likelihood ratio with a Rayleigh gain integrated out (Niu, Chen and Varshney 2006).

    It is log g(t) - log g(-t), where g(t) = 1 + t Phi(t) / phi(t) and t is the scaled signal.
    """
    # The smaller of the two is g(-|t|). Its direct form cancels far out, where the series of Mills' ratio takes over.
    size = np.abs(t)
    direct = 1 - math.sqrt(math.pi / 2) * size * special.erfcx(size / math.sqrt(2))
    inverse_square = 1 / np.maximum(size, _ASYMPTOTIC) ** 2
    series = inverse_square * (1 - 3 * inverse_square + 15 * inverse_square**2)
    smaller = np.where(size < _ASYMPTOTIC, direct, series)

    # Since g(t) - g(-t) = t / phi(t), the ratio is 1 + |t| / (phi(t) g(-|t|)).
    with np.errstate(divide="ignore"):
        log_excess = np.log(math.sqrt(2 * math.pi) * size / smaller) + size**2 / 2
        return np.sign(t) * np.logaddexp(0, log_excess)
