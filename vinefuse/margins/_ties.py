"""Ranks for a detector's training readings, which may be tied or lost."""

from __future__ import annotations

import numpy as np

from .._core.intervals import rank_intervals
from .._numerics.arrays import Floats
from .._numerics.folded import ONE, fold
from .._numerics.ranks import known_ranks, tied_scores
from ._support import tally

ATOM = 0.02
"""If equal readings have more than this share of the rows, their column's ties are intervals of ranks."""

_NARROW = 0.01  # an interval of ranks that is no wider, and far from both ends, is fitted as points
_NEGLIGIBLE = 0.01  # of a correlation, which is about its standard error in 10,000 rows


def _hidden_variance(counts: Floats) -> float:
    """The variance of a normal score within these groups of ranks. Breaking ties shrinks a correlation by as much."""
    shares = counts / counts.sum()
    return 1 - float(shares @ tied_scores(shares)[1] ** 2)


def ranked(x: Floats) -> tuple[Floats, Floats]:
    """The folded ends of each reading's ranks. A lost reading is the whole interval.

    Equal readings that are few, or only finely rounded, take their ranks in a fixed random order. That hides next to
    none of the dependence, and points are much quicker to fit than intervals.
    """
    lost = np.isnan(x)
    seen = (~lost).sum(axis=0)
    low = fold(np.nan_to_num(known_ranks(x, np.random.default_rng(0))))
    high = np.where(lost, ONE, low)
    for j, column in enumerate(x.T):
        counts = tally(column, None)[1]
        if seen[j] and counts.max() > max(ATOM * seen[j], 1) and _hidden_variance(counts) > _NEGLIGIBLE:
            bottom, top = rank_intervals(column)
            wide = top - bottom > np.minimum(_NARROW, np.minimum(bottom, 1 - top) / 5)
            low[wide, j], high[wide, j] = fold(bottom[wide]), fold(top[wide])
    return low, high
