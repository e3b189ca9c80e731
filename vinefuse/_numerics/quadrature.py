"""Points for integration over the unit cube. They are folded, to resolve both ends of each axis."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, reduce

import numpy as np
from scipy import special

from .arrays import Floats
from .folded import complement, fold, unfold

_REACH = 3.1  # the outermost tanh-sinh nodes lie 1e-15 from the ends
_BITS = 30


@cache
def tanh_sinh(half: int) -> tuple[Floats, Floats]:
    """2 * half + 1 nodes on (0, 1), and weights that sum to one."""
    t = np.linspace(-_REACH, _REACH, 2 * half + 1)
    p, q = special.expit(np.pi * np.sinh(t)), special.expit(-np.pi * np.sinh(t))
    weights = np.cosh(t) * p * q
    return fold(p, q), weights / weights.sum()


def integral(function: Callable[[Floats, Floats], Floats]) -> float:
    """The integral of ``function(t, 1 - t)`` over (0, 1)."""
    nodes, weights = tanh_sinh(160)
    return float(function(unfold(nodes), unfold(complement(nodes))) @ weights)


def tanh_sinh_grid(half: int, dimension: int) -> tuple[Floats, Floats]:
    """The product rule: its points, and two rows of weights, for itself and for every other node of it."""
    nodes, fine = tanh_sinh(half)
    coarse = np.where(np.arange(len(fine)) % 2 == half % 2, fine, 0.0)
    rules = [reduce(np.multiply.outer, [w / w.sum()] * dimension).ravel() for w in (fine, coarse)]
    kept = np.flatnonzero(rules[0] > 1e-22)
    points = nodes[np.column_stack(np.unravel_index(kept, (len(nodes),) * dimension))]
    return points, np.array(rules)[:, kept]


class Sobol:
    """A scrambled copy of Sobol's sequence. Each replicate is independent, and the same in every run."""

    def __init__(self, dimension: int, replicate: int = 0) -> None:
        from scipy.stats import qmc  # slow to import, and not needed for a few variables

        self._engine = qmc.Sobol(dimension, bits=_BITS, seed=replicate)

    def take(self, count: int) -> Floats:
        """The next points."""
        return fold(self._engine.random(count) + 2.0 ** -(_BITS + 1))
