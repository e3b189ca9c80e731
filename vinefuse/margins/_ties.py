"""Ranks for a detector's training readings, which may be tied or lost."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._core.intervals import rank_intervals
from .._numerics.arrays import Floats
from .._numerics.folded import ONE, fold
from .._numerics.ranks import uniform_ranks
from ._support import tally

ATOM = 0.02
"""If equal readings have more than this share of the rows, their column's ties are intervals of ranks."""

_NARROW = 0.01  # an interval of ranks that is no wider, and far from both ends, is fitted as points

_NEGLIGIBLE = 0.01


def _hidden_variance(counts: Floats) -> float:
    """The variance of a normal score within these groups of ranks. Breaking ties shrinks a correlation by as much."""
    shares = counts / counts.sum()
    heights = np.exp(-0.5 * special.ndtri(np.append(0, shares.cumsum()).clip(0, 1)) ** 2) / np.sqrt(2 * np.pi)
    return 1 - float((np.diff(heights) ** 2 / shares).sum())


def ranked(x: Floats) -> tuple[Floats, Floats]:
    """The folded ends of each reading's ranks. A lost reading is the whole interval.

    Equal readings that are few, or only finely rounded, take their ranks in a fixed random order. That hides next to
    none of the dependence, and points are much quicker to fit than intervals.
    """
    lost = np.isnan(x)
    seen = (~lost).sum(axis=0)
    u = uniform_ranks(x, np.random.default_rng(0))  # NaN ranks last
    low = fold(np.where(lost, 0.0, u * ((len(x) + 1) / (seen + 1))))
    high = np.where(lost, ONE, low)
    for j, column in enumerate(x.T):
        counts = tally(column, None)[1]
        if seen[j] and counts.max() > max(ATOM * seen[j], 1) and _hidden_variance(counts) > _NEGLIGIBLE:
            bottom, top = rank_intervals(column)
            wide = top - bottom > np.minimum(_NARROW, np.minimum(bottom, 1 - top) / 5)
            low[wide, j], high[wide, j] = fold(bottom[wide]), fold(top[wide])
    return low, high
