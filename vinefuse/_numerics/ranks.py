"""Ranks as probabilities."""

from __future__ import annotations

import numpy as np

from .arrays import Floats


def uniform_ranks(x: Floats, rng: np.random.Generator | None = None) -> Floats:
    """Each column's ranks / (n + 1). Ties get their mean rank or, given a generator, a random order."""
    columns, n = np.ascontiguousarray(x.T), len(x)
    ranks = np.empty(columns.shape)
    if rng is None:
        order = columns.argsort(axis=1)
        ordered, starts = np.take_along_axis(columns, order, axis=1), np.ones(columns.shape, bool)
        starts[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
        first = np.flatnonzero(starts)
        counts = np.diff(first, append=starts.size)
        places = np.repeat(first % max(n, 1) + (counts + 1) / 2, counts).reshape(columns.shape)
    else:
        order = np.lexsort((rng.random(columns.shape), columns))
        places = np.broadcast_to(np.arange(1.0, n + 1), columns.shape)
    np.put_along_axis(ranks, order, places, axis=1)
    return np.ascontiguousarray(ranks.T) / (n + 1)
