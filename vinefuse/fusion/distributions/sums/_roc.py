"""Receiver operating characteristics."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._numerics.arrays import Floats
from ._atoms import TIE, Atoms, Clusters, Window, enumerate_sums, finite_mass, tie
from ._boundary import THOROUGH, window_moments
from ._lattice import Lattice

_ROC_POINTS = 4000  # more than a plot can show


class Roc(NamedTuple):
    """A receiver operating characteristic: the rates of every threshold, from (0, 0) to (1, 1).

    Randomised tests reach the straight lines between the points.

    Attributes
    ----------
    pf : ndarray
        The false-alarm rates, rising.
    pd : ndarray
        The detection rate at each.
    auc : float
        The area under the curve.

    Examples
    --------
    >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).roc().pd
    array([0. , 0.7, 1. ])
    """

    pf: Floats
    pd: Floats
    auc: float

    def __repr__(self) -> str:
        return f"Roc({len(self.pf)} points, auc={self.auc:.6g})"


def _curve(h0: Clusters, h1: Clusters, tolerance: float, finite: tuple[float, float]) -> Roc:
    """The ROC of two distributions, thinned evenly in the normal scores of its rates."""
    low, high = np.append(h0.low, h1.low), np.append(h0.high, h1.high)
    zeros = np.zeros(len(h0.low)), np.zeros(len(h1.low))
    q, p = (
        Clusters(low, high, m).merged(tolerance).masses
        for m in (np.append(h0.masses, zeros[1]), np.append(zeros[0], h1.masses))
    )
    pf = np.concatenate([[0, 0], finite[0] * q[::-1].cumsum() / q.sum(), [1]]).clip(0, 1)
    pd = np.concatenate([[0, 1 - finite[1]], 1 - finite[1] + finite[1] * p[::-1].cumsum() / p.sum(), [1]]).clip(0, 1)
    auc = float((np.diff(pf) * (pd[1:] + pd[:-1])).sum() / 2)
    moved = (np.diff(pf) > 0) | (np.diff(pd) > 0)
    if moved.sum() > _ROC_POINTS:
        progress = special.ndtri(pf).clip(-7, 7) + special.ndtri(pd).clip(-7, 7)
        moved = np.diff(np.floor(progress * _ROC_POINTS / 28)) > 0
        moved |= np.append(moved[1:], True)
    kept = np.append(True, moved)
    return Roc(pf[kept], pd[kept], min(auc, 1.0))


def exact_roc(h0: Window, h1: Window) -> Roc:
    def sums(window: Window) -> Clusters:
        exact = enumerate_sums(window, THOROUGH.additions)
        if exact is not None:
            return exact
        lattice = Lattice.of(window, 0.0, 2**18)
        return Clusters(lattice.values, lattice.values, lattice.masses)

    return _curve(sums(h0), sums(h1), tie(h0), (finite_mass(h0), finite_mass(h1)))


def sample_roc(h0: Floats, h1: Floats, window: int) -> Roc:
    """From samples of a window's statistic."""
    atoms = [Atoms.of(np.clip(sums, -1e300, 1e300)) for sums in (h0, h1)]
    first, second = (Clusters(values, values, masses) for values, masses, _ in atoms)
    return _curve(first, second, TIE * window, (1.0, 1.0))


def normal_roc(h0: Window, h1: Window) -> Roc:
    (mean0, variance0), (mean1, variance1) = window_moments(h0), window_moments(h1)
    z = np.linspace(-7, 7, 1001)
    if variance0 + variance1 == 0:
        return Roc(np.array([0.0, 1.0]), np.array([0.0, 1.0]), 0.5)
    pd = special.ndtr((mean1 - mean0 + math.sqrt(variance0) * z) / math.sqrt(max(variance1, 1e-300)))
    auc = float(special.ndtr((mean1 - mean0) / math.sqrt(variance0 + variance1)))
    return Roc(np.concatenate([[0], special.ndtr(z), [1]]), np.concatenate([[0], pd, [1]]), auc)
