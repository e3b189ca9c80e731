"""Ranks as probabilities."""

from __future__ import annotations

import numpy as np

from .arrays import Floats


def uniform_ranks(x: Floats, rng: np.random.Generator | None = None) -> Floats:
    """Each column's ranks / (n + 1). Ties get their mean rank or, given a generator, a random order."""
    u, n = np.empty(x.shape), len(x)
    for j, column in enumerate(x.T):
        if rng is None:
            _, position, counts = np.unique(column, return_inverse=True, return_counts=True)
            u[:, j] = (counts.cumsum() - (counts - 1) / 2)[position]
        else:
            u[np.lexsort((rng.random(n), column)), j] = np.arange(1, n + 1)
    return u / (n + 1)
