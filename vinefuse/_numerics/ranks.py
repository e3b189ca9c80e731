"""Ranks as probabilities, and as normal scores."""

from __future__ import annotations

import numpy as np
from scipy import special

from .arrays import Floats

_FARTHEST_SCORE = 8.0  # stands for infinity: beyond it lies less mass than a double can tell from 0 beside 1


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


def known_ranks(x: Floats, rng: np.random.Generator | None = None) -> Floats:
    """`uniform_ranks` among each column's values that are not NaN. NaN stays NaN."""
    lost = np.isnan(x)
    ranks = uniform_ranks(x, rng) * ((len(x) + 1) / ((~lost).sum(axis=0) + 1))  # NaN ranks last
    return np.where(lost, np.nan, ranks)


def normal_scores(x: Floats, rng: np.random.Generator | None = None) -> Floats:
    """The standard normal quantiles of `known_ranks`. A missing value gets the mean score, 0."""
    return np.nan_to_num(special.ndtri(known_ranks(x, rng)))


def tied_scores(shares: Floats) -> tuple[Floats, Floats, Floats]:
    """A standard normal score, cut into intervals of these probabilities: the edges, means and variances of those."""
    edges = np.concatenate([[-_FARTHEST_SCORE], special.ndtri(shares.cumsum()[:-1]), [_FARTHEST_SCORE]])
    heights = np.exp(-0.5 * edges**2) / np.sqrt(2 * np.pi)
    means = -np.diff(heights) / shares
    # The difference cancels in a narrow interval, where the variance is that of a uniform distribution.
    return edges, means, np.clip(1 - np.diff(edges * heights) / shares - means**2, 0, np.diff(edges) ** 2 / 12)
