"""The scores of recordings as a time series: their autocorrelation, and their effective sample size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import fft

from ..._core.recordings import positions
from ..._core.records import later
from ..._core.tuning import Tuning, tuned
from ..._core.values import Value, lazy
from ..._numerics.arrays import Floats, Integers, frozen
from ..._numerics.ranks import uniform_ranks


@dataclass(frozen=True, eq=False)
class SerialTuning(Tuning, kind="SerialTuning"):
    """For the test of serial dependence, and for the effective sample size."""

    critical_value: float = tuned(3.5, 1, 10)
    """In standard errors. Several lags are tried, and independent rows must seldom be taken as dependent."""
    lags: int = tuned(50, 1, 10_000)
    """Where no window is given, dependence is looked for over so many rows, which is about as long as a sum runs."""
    upper_share: float = tuned(0.1, 0.001, 0.5)
    """The highest scores are tested on their own. So few stand for alarms, and so many leave enough to test."""
    batches: int = tuned(20, 5, 1000)
    """For batch means. Fewer would leave their variance too uncertain, and more would be too short to show drift."""
    octaves: int = tuned(6, 2, 12)
    """Of ever more batches, which give the exponent of a long memory to about 0.07."""
    fewest_effective_rows: int = tuned(300, 1, 10**6)
    """Dependent scores with a smaller effective sample size check no rate. Their slow changes have then shown only some
    of their states, and the few alarms that were seen say nothing of the others."""
    fewest_effective_sums: int = tuned(100, 1, 10**6)
    """So many give their mean to a tenth of their standard deviation, and so a rate of 0.01 to a third."""


SERIAL_TUNING = SerialTuning()


@dataclass(frozen=True, eq=False)
class ScoreSeries(Value, kind="ScoreSeries"):
    """A score for each row of the recordings under one hypothesis. NaN stands for a row that is left out."""

    scores: Floats
    lengths: Integers | None
    """The rows of each recording, or None if the order of the rows means nothing."""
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
        """The scores of the rows that are not left out."""
        return self.scores[~np.isnan(self.scores)]

    @property
    def multiplicity(self) -> float:
        """How often a row occurs on average, which is 1 without copies."""
        return self.copies or 1.0

    def like(self, values: Floats) -> ScoreSeries:
        """A series of the same rows, with other values for those that are present."""
        scores = np.full(len(self.scores), np.nan)
        scores[~np.isnan(self.scores)] = values
        return replace(self, scores=scores)

    @lazy
    def ranks(self) -> ScoreSeries:
        """The series of the scores' ranks, scaled to lie between 0 and 1."""
        return self.like(uniform_ranks(self.present[:, None])[:, 0])

    @lazy
    def autocorrelation(self) -> Autocorrelation:
        lengths = np.ones(len(self.scores), int) if self.lengths is None else self.lengths
        values, pairs = Autocorrelation.of(self.scores, lengths)
        return Autocorrelation(values, pairs / self.multiplicity)

    def effective_size(self, tuning: SerialTuning = SERIAL_TUNING) -> float:
        """The effective sample size: the number of independent rows whose mean would be as precise as that of these.

        The autocorrelation gives it most precisely, but sees neither drift nor the likeness of neighbouring
        recordings. Batch means do, and so the smaller of the two estimates counts.
        """
        time = max(self.autocorrelation.time(), self._time_by_batch_means(tuning.batches))
        return len(self.present) / (time * self.multiplicity)

    def _time_by_batch_means(self, batches: int) -> float:
        """The autocorrelation time, from the variance of the means of so many consecutive batches."""
        rows = len(self.present)
        if self.lengths is None or rows < batches or not np.ptp(self.present):
            return 1.0
        sizes = rows // batches + (np.arange(batches) < rows % batches)
        means = np.add.reduceat(self.present, sizes.cumsum() - sizes) / sizes
        return float(rows * np.var(means, ddof=1) / batches / self.present.var())

    def long_memory_time(self, tuning: SerialTuning) -> float:
        """The autocorrelation time of the ranks, if a long memory is allowed for.

        Under long memory the time keeps growing with the length of the batches, and no recording shows how far its own
        mean is off. So a power law is fitted to that growth, and followed to a single batch.
        """
        counts = [tuning.batches * 2**octave for octave in range(tuning.octaves)]
        times = [max(self.ranks._time_by_batch_means(count), 1) for count in counts]
        _, intercept = np.polyfit(np.log(counts), np.log(times), 1, w=np.sqrt(counts))
        extrapolated = math.exp(intercept) * self.multiplicity
        observed = len(self.present) / self.ranks.effective_size(tuning)
        return min(max(observed, extrapolated), len(self.present))

    def rows_needed(self, window: int, tuning: SerialTuning) -> int:
        """The fewest dependent scores of this kind that can check any rate of their sums over a window.

        A sum averages the quick changes out, and so feels the slow ones more than a single row does.
        """
        for_sums = tuning.fewest_effective_sums * window / self.autocorrelation.inflation(window)
        return math.ceil(max(tuning.fewest_effective_rows, for_sums) * self.long_memory_time(tuning))

    def is_dependent(self, window: int | None = None, tuning: SerialTuning = SERIAL_TUNING) -> bool:
        """Whether the ranks are autocorrelated, or the marks of the highest scores, where the false alarms are."""
        if self.lengths is None:
            return False
        lags = window or tuning.lags
        if self.ranks.autocorrelation.is_significant(lags, tuning.critical_value):
            return True
        if tuning.upper_share not in self._of_highest:
            highest = self.like(self.ranks.present > 1 - tuning.upper_share)
            self._of_highest[tuning.upper_share] = highest.autocorrelation
        return self._of_highest[tuning.upper_share].is_significant(lags, tuning.critical_value)

    @lazy
    def _of_highest(self) -> dict[float, Autocorrelation]:
        """A cache, by the share of the scores that count as the highest."""
        return {}

    @lazy
    def _running_totals(self) -> tuple[Floats, Integers]:
        """For each row, the sum of the scores before it, and their number.

        Extended precision, where there is any, keeps the rounding of a long total below that of a window.
        """
        present = ~np.isnan(self.scores)
        totals = np.where(present, self.scores, 0).cumsum(dtype=np.longdouble)
        return np.append(0, totals), np.append(0, present.cumsum())

    def sums(self, starts: Integers, rows: int) -> Floats:
        """The sum over so many rows from each start. A row that is left out counts as the mean of the others.

        It is NaN where all are left out.
        """
        totals, counts = self._running_totals
        sums = totals[starts + rows] - totals[starts]
        seen = counts[starts + rows] - counts[starts]
        return np.where(seen > 0, sums.astype(float) * (rows / np.maximum(seen, 1)), np.nan)


def sliding_sums(parts: Sequence[tuple[ScoreSeries, int]], step: int = 1) -> ScoreSeries | None:
    """The sums of the windows that lie within one recording, or None if there is none. One starts at each `step`.

    The `parts` are series of the same recordings, each with the number of a window's rows that it supplies in turn.
    """
    first = parts[0][0]
    assert first.lengths is not None
    window = sum(rows for _, rows in parts)
    counts = np.maximum((first.lengths - window) // step + 1, 0)
    starts = np.repeat(first.lengths.cumsum() - first.lengths, counts) + step * positions(counts)
    terms = []
    for series, rows in parts:
        terms.append(series.sums(starts, rows))
        starts = starts + rows
    sums = np.sum(terms, axis=0)
    if np.isnan(sums).all():
        return None
    return ScoreSeries(sums, counts[counts > 0], first.copies and min(first.copies, len(sums)))


def _lagged_products(values: Floats, lengths: Integers) -> Floats:
    """For each lag from 0, the sum of the products of the values that lie so far apart in one recording."""
    total = np.zeros(lengths.max())
    starts = lengths.cumsum() - lengths
    for length in np.unique(lengths):
        # By the Wiener-Khinchin theorem, with enough zeros appended that no product wraps round.
        recordings = values[starts[lengths == length, None] + np.arange(length)]
        size = max(1 << int(2 * length - 2).bit_length(), 2)
        power = (np.abs(fft.rfft(recordings, size)) ** 2).sum(axis=0)
        total[:length] += fft.irfft(power)[:length]
    return total


class Autocorrelation(NamedTuple):
    """The sample autocorrelation function, from lag 0 to the length of the longest recording."""

    values: Floats
    pairs: Floats
    """The number of pairs of rows behind each value, without copies."""

    @classmethod
    def of(cls, values: Floats, lengths: Integers) -> Autocorrelation:
        """From the values of recordings with these lengths. NaN marks a row that is left out."""
        present = ~np.isnan(values)
        centred = np.where(present, values - values[present].mean(), 0.0)
        products = _lagged_products(centred, lengths)
        pairs = np.maximum(_lagged_products(present.astype(float), lengths).round(), 1)
        if np.ptp(values[present]) == 0:
            return cls(np.eye(1, len(pairs))[0], pairs)
        return cls(products / pairs / (products[0] / pairs[0]), pairs)

    def _first(self, lags: int) -> slice:
        """So many lags from 1 on, within half of the longest recording. Single lags beyond that have few pairs."""
        return slice(1, min(lags, len(self.values) // 2) + 1)

    def is_significant(self, window: int, critical_value: float) -> bool:
        """Whether the first lag, the first ten or those of a window add up to more than chance explains."""
        for count in (1, 10, max(window - 1, 1)):
            lags = self._first(count)
            total = self.values[lags] @ self.pairs[lags]
            standard_error = math.sqrt(self.pairs[lags].sum())
            # For rare events the total is skewed like a count, which the second term allows for.
            if abs(total) > critical_value * standard_error + 2 * critical_value:
                return True
        return False

    @property
    def _last_lag(self) -> int:
        """The last lag before the correlations turn into noise.

        The initial positive sequence of Geyer (1992) adds lags in pairs. Here they are pooled in octaves, so that a
        weak but long dependence is not lost in the noise.
        """
        rows = self.pairs[0]
        time = 1.0
        start = 1
        while start < len(self.values):
            octave = slice(start, max(2 * start, 3))
            total = self.values[octave] @ self.pairs[octave] / rows
            standard_error = time * math.sqrt(self.pairs[octave].sum()) / rows  # by Bartlett's formula
            if total <= standard_error:
                break
            time += 2 * float(total)
            start = octave.stop
        return start - 1

    def time(self) -> float:
        """The integrated autocorrelation time, which is the number of rows over their effective sample size."""
        lags = slice(1, self._last_lag + 1)
        return 1 + 2 * float(self.values[lags] @ self.pairs[lags] / self.pairs[0])

    def inflation(self, window: int) -> float:
        """The variance of a window's sum, over that for independent rows.

        If the dependence lasts as long as the recordings can show, the lags beyond count as the last that is seen.
        """
        values = self.values[self._first(min(window - 1, self._last_lag))]
        seen = values @ (1 - np.arange(1, len(values) + 1) / window)
        outlasts_recordings = self._last_lag >= len(self.values) // 2
        unseen_lags = window - 1 - len(values) if outlasts_recordings else 0
        unseen = max(values[-1:].sum(), 0) * unseen_lags * (unseen_lags + 1) / (2 * window)
        return float(np.clip(1 + 2 * (seen + unseen), 1, window))
