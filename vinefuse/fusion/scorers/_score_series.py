"""The scores of recordings, how they depend on each other, and how many independent ones they are worth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import fft

from ..._core.recordings import positions
from ..._core.records import later
from ..._core.values import Value, lazy
from ..._numerics.arrays import Floats, Integers, frozen
from ..._numerics.ranks import uniform_ranks

_EVIDENCE = 3.5  # standard errors; several lags are tried, and independent rows must seldom be taken as dependent
DEPENDENCE_LAGS = 50
"""Where no window is given, dependence is looked for over so many rows, which is about as long as a sum runs."""

_FEWEST_DRAWS = 300
"""Dependent scores that are worth fewer check no rate. Their slow changes have then shown only some of their states,
and the few alarms that were seen say nothing of the others."""
_FEWEST_SUMS = 100  # independent ones give their mean to a tenth of their spread, and so a rate of 0.01 to a third
_BATCHES = 20  # fewer would leave their variance too uncertain, and more would be too short to show drift
_SCALES = 6  # octaves of ever more batches, which give the exponent of a long memory to about 0.07
_HIGHEST_SHARE = 0.1  # small enough to stand for alarms, and large enough to leave many of them


@dataclass(frozen=True, eq=False)
class ScoreSeries(Value, kind="ScoreSeries"):
    """The scores of the rows of one hypothesis. NaN stands for a row that is left out."""

    scores: Floats
    lengths: Integers | None
    """Of the stretches in which the rows follow each other in time, or None if their order means nothing."""
    copies: float | None = later()
    """The mean number of copies of a row, itself included, if some rows are copies."""

    def __post_init__(self) -> None:
        self._set(scores=frozen(self.scores), lengths=None if self.lengths is None else frozen(self.lengths, np.int64))
        if self.scores.ndim != 1 or np.isinf(self.scores).any() or not self.present.size:
            raise ValueError("held-out scores must be a list of finite numbers")
        if self.lengths is not None and not (
            self.lengths.ndim == 1 and (self.lengths > 0).all() and self.lengths.sum() == len(self.scores)
        ):
            raise ValueError("the lengths of the recordings do not match their scores")
        if self.copies is not None and not 1 <= self.copies <= len(self.scores):
            raise ValueError("a row cannot have more copies than there are rows, or fewer than one")

    @lazy
    def present(self) -> Floats:
        return self.scores[~np.isnan(self.scores)]

    def like(self, values: Floats) -> ScoreSeries:
        """Other values for the rows that are present."""
        scores = np.full(len(self.scores), np.nan)
        scores[~np.isnan(self.scores)] = values
        return replace(self, scores=scores)

    @lazy
    def ranks(self) -> ScoreSeries:
        return self.like(uniform_ranks(self.present[:, None])[:, 0])

    @lazy
    def autocorrelation(self) -> Autocorrelation:
        lengths = np.ones(len(self.scores), int) if self.lengths is None else self.lengths
        values, pairs = Autocorrelation.of(self.scores, lengths)
        return Autocorrelation(values, pairs / (self.copies or 1))

    def effective_size(self) -> float:
        """The number of independent rows whose mean would be as precise as that of these.

        The autocorrelation gives it most precisely, but sees neither drift nor the likeness of neighbouring
        recordings. The means of long batches do, and so they count where they show less.
        """
        return len(self.present) / (max(self.autocorrelation.time(), self._batch_time(_BATCHES)) * (self.copies or 1))

    def _batch_time(self, count: int) -> float:
        """The rows that are worth one independent row, as the means of so many consecutive batches show it."""
        if self.lengths is None or len(self.present) < count or not np.ptp(self.present):
            return 1.0
        sizes = len(self.present) // count + (np.arange(count) < len(self.present) % count)
        means = np.add.reduceat(self.present, sizes.cumsum() - sizes) / sizes
        return float(len(self.present) * np.var(means, ddof=1) / count / self.present.var())

    def rows_needed(self, window: int = 1) -> int:
        """The least that dependent scores of this kind take to check any rate of their sums over so many rows.

        A sum averages the quick changes out, and so feels the slow ones more than a single row does.
        """
        sums = _FEWEST_SUMS * window / self.autocorrelation.inflation(window)
        return math.ceil(max(_FEWEST_DRAWS, sums) * self.longest_time)

    @lazy
    def longest_time(self) -> float:
        """The rows that are worth one independent row, if a long memory is allowed for.

        Under long memory the rows are worth the less, the longer the batches, and no recording shows how far its own
        mean is off. So that trend is fitted by a power law, and followed to a single batch.
        """
        counts = [_BATCHES * 2**octave for octave in range(_SCALES)]
        times = [max(self.ranks._batch_time(count), 1) for count in counts]
        whole = np.polyfit(np.log(counts), np.log(times), 1, w=np.sqrt(counts))[1]
        time = max(len(self.present) / self.ranks.effective_size(), math.exp(whole) * (self.copies or 1))
        return min(time, len(self.present))

    def is_dependent(self, window: int = DEPENDENCE_LAGS) -> bool:
        """Look at the scores' ranks, and at the highest of them on their own, where the false alarms are."""
        if self.lengths is None:
            return False
        return self.ranks.autocorrelation.is_evident(window) or self._highest.autocorrelation.is_evident(window)

    @lazy
    def _highest(self) -> ScoreSeries:
        return self.like(self.ranks.present > 1 - _HIGHEST_SHARE)

    @lazy
    def _totals(self) -> tuple[Floats, Integers]:
        """Running ones, of the scores and of their number.

        Extended precision, where there is any, keeps the rounding of a long total below that of a window.
        """
        present = ~np.isnan(self.scores)
        return np.append(0, np.where(present, self.scores, 0).cumsum(dtype=np.longdouble)), np.append(
            0, present.cumsum()
        )

    def sums(self, starts: Integers, rows: int) -> Floats:
        """Over so many rows from each start. A row that is left out counts as their mean, and NaN stands for none."""
        sums, seen = (total[starts + rows] - total[starts] for total in self._totals)
        return np.where(seen > 0, sums.astype(float) * (rows / np.maximum(seen, 1)), np.nan)


def sliding_sums(parts: Sequence[tuple[ScoreSeries, int]], step: int = 1) -> ScoreSeries | None:
    """The sums of the windows that lie within one recording, or None if there is none. One starts at each `step`.

    The `parts` are series of the same recordings, each with the number of a window's rows that it supplies in turn.
    """
    first, ends = parts[0][0], np.cumsum([rows for _, rows in parts])
    assert first.lengths is not None
    lengths = np.maximum((first.lengths - ends[-1]) // step + 1, 0)
    starts = np.repeat(first.lengths.cumsum() - first.lengths, lengths) + step * positions(lengths)
    sums = np.sum([series.sums(starts + end - rows, rows) for (series, rows), end in zip(parts, ends, strict=True)], 0)
    if np.isnan(sums).all():
        return None
    return ScoreSeries(sums, lengths[lengths > 0], first.copies and min(first.copies, len(sums)))


def _lagged_products(values: Floats, lengths: Integers) -> Floats:
    """For each lag from 0, the sum of the products of the values that lie so far apart in one recording."""
    total, starts = np.zeros(lengths.max()), lengths.cumsum() - lengths
    for length in np.unique(lengths):
        parts, size = values[starts[lengths == length, None] + np.arange(length)], 1 << int(2 * length - 2).bit_length()
        total[:length] += fft.irfft((np.abs(fft.rfft(parts, max(size, 2))) ** 2).sum(axis=0))[:length]
    return total


class Autocorrelation(NamedTuple):
    """From lag 0 on, as far as the recordings show it."""

    values: Floats
    pairs: Floats
    """The number of pairs of rows behind each value, without copies."""

    @classmethod
    def of(cls, values: Floats, lengths: Integers) -> Autocorrelation:
        """NaN marks a row that is left out."""
        present = ~np.isnan(values)
        centred = np.where(present, values - values[present].mean(), 0.0)
        products, pairs = (_lagged_products(x, lengths) for x in (centred, present.astype(float)))
        pairs = np.maximum(pairs.round(), 1)
        if np.ptp(values[present]) == 0:
            return cls(np.eye(1, len(pairs))[0], pairs)
        return cls(products / pairs / (products[0] / pairs[0]), pairs)

    def _first(self, lags: int) -> slice:
        """So many lags from 1 on, within half of the longest recording. Single lags beyond that have few pairs."""
        return slice(1, min(lags, len(self.values) // 2) + 1)

    def is_evident(self, window: int) -> bool:
        """Whether the first lag, the first ten or those of a window add up to more than chance explains."""
        spans = map(self._first, (1, 10, max(window - 1, 1)))
        totals = ((self.values[span] @ self.pairs[span], self.pairs[span].sum()) for span in spans)
        # For rare events the totals are skewed like counts, which the second term allows for.
        return any(abs(total) > _EVIDENCE * math.sqrt(pairs) + 2 * _EVIDENCE for total, pairs in totals)

    @property
    def _reach(self) -> int:
        """The last lag before the correlations turn into noise.

        Geyer's initial positive sequence adds lags in pairs. Here they are pooled in octaves, so that a weak but long
        dependence is not lost in the noise.
        """
        time, start, rows = 1.0, 1, self.pairs[0]
        while start < len(self.values):
            octave = slice(start, max(2 * start, 3))
            total = self.values[octave] @ self.pairs[octave] / rows
            if total <= time * math.sqrt(self.pairs[octave].sum()) / rows:  # its standard error, by Bartlett's formula
                break
            time, start = time + 2 * float(total), octave.stop
        return start - 1

    def time(self) -> float:
        """The integrated autocorrelation time, which is the number of rows that are worth one independent row."""
        lags = slice(1, self._reach + 1)
        return 1 + 2 * float(self.values[lags] @ self.pairs[lags] / self.pairs[0])

    def inflation(self, window: int) -> float:
        """The variance of a window's sum, over that for independent rows.

        If the dependence lasts as long as the recordings can show, the lags beyond count as the last that is seen.
        """
        values = self.values[self._first(min(window - 1, self._reach))]
        seen = values @ (1 - np.arange(1, len(values) + 1) / window)
        unseen = window - 1 - len(values) if self._reach >= len(self.values) // 2 else 0
        beyond = max(values[-1:].sum(), 0) * unseen * (unseen + 1) / (2 * window)
        return float(np.clip(1 + 2 * (seen + beyond), 1, window))
