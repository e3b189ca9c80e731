"""How much the scores of neighbouring rows depend on each other."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import fft

from ..._core.recordings import positions
from ..._numerics.arrays import Floats, Integers
from ..._numerics.ranks import uniform_ranks
from ..models._held_out import ScoreSeries

_EVIDENCE = 3.5  # standard errors; several lags are tried, and independent rows must seldom be taken as dependent
_LONGEST_LAG = 5000


def _lagged_products(values: Floats, lengths: Integers, lags: int) -> Floats:
    """For each lag from 0, the sum of the products of the values that lie so far apart in one recording."""
    total, starts = np.zeros(lags + 1), lengths.cumsum() - lengths
    for length in np.unique(lengths):
        parts = values[starts[lengths == length, None] + np.arange(length)]
        size, reach = 1 << (int(length) + min(lags, int(length)) - 1).bit_length(), min(lags + 1, length)
        total[:reach] += fft.irfft((np.abs(fft.rfft(parts, size)) ** 2).sum(axis=0), size)[:reach]
    return total


class Autocorrelation(NamedTuple):
    """From lag 1 on, as far as the recordings show it."""

    values: Floats
    pairs: Floats
    """The number of pairs of rows behind each value."""

    @classmethod
    def of(cls, values: Floats, lengths: Integers) -> Autocorrelation:
        """NaN marks a row that is left out."""
        present, lags = ~np.isnan(values), min(int(lengths.max()) // 2, _LONGEST_LAG)
        centred = np.where(present, values - values[present].mean(), 0.0)
        products, pairs = (_lagged_products(x, lengths, lags) for x in (centred, present.astype(float)))
        pairs = np.maximum(pairs.round(), 1)
        if np.ptp(values[present]) == 0:
            return cls(np.zeros(lags), pairs[1:])
        return cls(products[1:] / pairs[1:] / (products[0] / pairs[0]), pairs[1:])

    def is_evident(self, window: int) -> bool:
        """Whether the first lag, the first ten or those of a window add up to more than chance explains."""
        spans = (slice(lags) for lags in (1, 10, max(window - 1, 1)))
        totals = ((self.values[span] @ self.pairs[span], self.pairs[span].sum()) for span in spans)
        # For rare events the totals are skewed like counts, which the second term allows for.
        return any(abs(total) > _EVIDENCE * math.sqrt(pairs) + 2 * _EVIDENCE for total, pairs in totals)

    def inflation(self, window: int) -> float:
        """The variance of a window's sum, over that for independent rows. Unseen lags count as the last seen one."""
        values, unseen = self.values[: window - 1], max(window - 1 - len(self.values), 0)
        seen = values @ (1 - np.arange(1, len(values) + 1) / window)
        beyond = max(values[-1:].sum(), 0) * unseen * (unseen + 1) / (2 * window)
        return float(np.clip(1 + 2 * (seen + beyond), 1, window))

    def memory(self) -> float:
        """How many rows are worth one independent row: the sum stops where the correlations turn into noise."""
        kept = np.minimum.accumulate(self.values) > 0
        return 1 + 2 * float(self.values[kept].sum())


def is_dependent(series: ScoreSeries, window: int) -> bool:
    """Look at the scores' ranks, and at the highest tenth on its own, where the false alarms are."""
    if series.lengths is None:
        return False
    ranks, present = np.full(len(series.scores), np.nan), ~np.isnan(series.scores)
    ranks[present] = uniform_ranks(series.present[:, None])[:, 0]
    highest = np.where(present, ranks > 0.9, np.nan)
    return any(Autocorrelation.of(values, series.lengths).is_evident(window) for values in (ranks, highest))


def autocorrelation(series: ScoreSeries) -> Autocorrelation:
    assert series.lengths is not None
    return Autocorrelation.of(series.scores, series.lengths)


def sliding_sums(series: ScoreSeries, window: int) -> Floats:
    """The sum over every window that lies in one recording. A row that is left out counts as its window's mean."""
    assert series.lengths is not None
    present, ends = ~np.isnan(series.scores), np.flatnonzero(positions(series.lengths) >= window - 1) + 1
    # Extended precision, where there is any, keeps the rounding of a long running total below that of a window.
    totals = np.append(0, np.where(present, series.scores, 0).cumsum(dtype=np.longdouble))
    counts = np.append(0, present.cumsum())
    sums, seen = (totals[ends] - totals[ends - window]).astype(float), counts[ends] - counts[ends - window]
    return sums[seen > 0] * (window / seen[seen > 0])
