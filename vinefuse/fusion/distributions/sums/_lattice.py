"""The distribution of a window's statistic by Fourier convolution on a lattice.

Rounding errors of the transform are relative to the largest mass. So the distribution is first tilted by
exp(tilt * value), which moves its bulk onto the tail of interest, and the tilt is undone afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from ...._numerics.arrays import Floats
from ...._numerics.bisection import bisect
from ._atoms import Atoms, Window

_LOG_NEGLECTED = 32.0  # the lattice leaves out a tilted mass of exp(-32) on each side
_FAINTEST = 1e-30  # a frequency with less is lost in the rounding of the inverse transform, even among millions


class Cumulants(NamedTuple):
    log_scale: float
    mean: float
    variance: float


def _tilted(atoms: Atoms, tilt: float) -> tuple[Floats, float]:
    """The tilted masses, and the log of what they were divided by."""
    logs = np.log(atoms.masses) + tilt * atoms.values
    top = logs.max()
    masses = np.exp(logs - top)
    return masses / masses.sum(), top + math.log(masses.sum())


def cumulants(window: Window, tilt: float) -> Cumulants:
    total = np.zeros(3)
    for atoms, count in window:
        masses, log_scale = _tilted(atoms, tilt)
        mean = (masses * atoms.values).sum()
        total += count * np.array([log_scale, mean, (masses * (atoms.values - mean) ** 2).sum()])
    return Cumulants(*total)


def find_tilt(window: Window, enough: Callable[[float, Cumulants], bool]) -> float:
    """About the least tilt, from 0 up, that is enough."""
    plain = cumulants(window, 0.0)
    if enough(0.0, plain) or plain.variance == 0:
        return 0.0
    low, high = 0.0, 1 / max(math.sqrt(plain.variance), 1.0)
    for _ in range(50):
        if enough(high, cumulants(window, high)):
            break
        low, high = high, 2 * high
    return bisect(lambda tilt: enough(tilt, cumulants(window, tilt)), low, high, halvings=10)[0]


def span(window: Window, tilt: float) -> tuple[float, float]:
    """Where the tilted sum lies, by Chernoff's bound."""
    low, high = (sum(count * atoms.values[end] for atoms, count in window) for end in (0, -1))
    centre = cumulants(window, tilt)
    for shift in 8 * 4.0 ** np.arange(-4, 2) / max(math.sqrt(centre.variance), 1e-6):
        left, right = (cumulants(window, tilt + s).log_scale - centre.log_scale for s in (-shift, shift))
        low, high = max(low, -(left + _LOG_NEGLECTED) / shift), min(high, (right + _LOG_NEGLECTED) / shift)
    return low, max(high, low + 1e-6)


def _power(spectrum: NDArray[np.complex128], count: int) -> NDArray[np.complex128]:
    """The spectrum of a sum of `count` terms. Complex powers are slow, and in a long window most are negligible."""
    if count == 1:
        return spectrum
    kept = np.flatnonzero(spectrum.real**2 + spectrum.imag**2 > _FAINTEST ** (2 / count))
    result = np.zeros(len(spectrum), complex)
    result[kept] = spectrum[kept] ** count
    return result


class Lattice(NamedTuple):
    values: Floats
    masses: Floats
    """With a tilt, these are right near the tilted bulk and above it, but not far below."""
    blur: float
    """How far the rounding of each instant's value to the lattice moves a sum, at the most in practice."""

    @classmethod
    def of(cls, window: Window, tilt: float, size: int, limits: tuple[float, float] | None = None) -> Lattice:
        low, high = limits or span(window, tilt)
        step = 1.25 * (high - low) / size
        spectrum, log_scale, offset, variance, worst = np.ones(size // 2 + 1, complex), 0.0, 0.0, 0.0, 0.0
        for atoms, count in window:
            masses, log_factor = _tilted(atoms, tilt)
            origin = atoms.values[masses.argmax()]
            places = np.round((atoms.values - origin) / step)
            errors = atoms.values - origin - places * step
            bias = (masses * errors).sum()
            spectrum *= _power(fft.rfft(np.bincount((places % size).astype(int), masses, size)), count)
            log_scale += count * log_factor
            offset += count * (origin + bias)
            variance += count * (masses * (errors - bias) ** 2).sum()
            worst += count * np.abs(errors - bias).max()
        first = math.floor((low - offset) / step - 0.1 * size)
        values = offset + step * (first + np.arange(size))
        tilted = np.roll(fft.irfft(spectrum, size), -first % size)
        tilted[tilted < 2 * -tilted.min()] = 0  # the transform's noise is as large as its negative values
        masses = tilted * np.exp(np.minimum(log_scale - tilt * values, 100))
        return cls(values, masses, min(worst, 4.5 * math.sqrt(variance) + 2 * step))

    def above(self, threshold: float) -> float:
        return float(self.masses[np.searchsorted(self.values, threshold, "right") :].sum())
