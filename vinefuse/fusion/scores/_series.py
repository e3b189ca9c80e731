"""Scores that a learnt model gives to rows that it has not seen, and how many independent ones they are worth."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from numpy import fft

from ..._core.recordings import positions
from ..._core.records import later
from ..._core.values import Value, lazy
from ..._numerics.arrays import Floats, Integers, frozen
from ..._numerics.ranks import uniform_ranks
from ._scorer import Decisions

_EVIDENCE = 3.5  # standard errors; several lags are tried, and independent rows must seldom be taken as dependent
_BATCHES = 20  # fewer would leave their variance too uncertain, and more would be too short to show drift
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
        return Autocorrelation.of(self.scores, np.ones(len(self.scores), int) if self.lengths is None else self.lengths)

    @lazy
    def effective_size(self) -> float:
        """The number of independent rows whose mean would be as precise as that of these.

        The autocorrelation gives it most precisely, but sees neither drift nor the likeness of neighbouring
        recordings. The means of long batches do, and so they count where they show less.
        """
        rows, time = len(self.present), self.autocorrelation.time()
        if self.lengths is not None and rows >= _BATCHES and np.ptp(self.present):
            means = [batch.mean() for batch in np.array_split(self.present, _BATCHES)]
            time = max(time, float(rows * np.var(means, ddof=1) / _BATCHES / self.present.var()))
        return rows / (time * (self.copies or 1))

    def is_dependent(self, window: int) -> bool:
        """Look at the scores' ranks, and at the highest of them on their own, where the false alarms are."""
        if self.lengths is None:
            return False
        highest = self.like(self.ranks.present > 1 - _HIGHEST_SHARE)
        return any(series.autocorrelation.is_evident(window) for series in (self.ranks, highest))

    def sliding_sums(self, window: int) -> ScoreSeries | None:
        """The sum over every window within a recording, if there is any. A row left out counts as its window's mean."""
        assert self.lengths is not None
        present, ends = ~np.isnan(self.scores), np.flatnonzero(positions(self.lengths) >= window - 1) + 1
        # Extended precision, where there is any, keeps the rounding of a long running total below that of a window.
        totals = np.append(0, np.where(present, self.scores, 0).cumsum(dtype=np.longdouble))
        counts = np.append(0, present.cumsum())
        sums, seen = (totals[ends] - totals[ends - window]).astype(float), counts[ends] - counts[ends - window]
        if not seen.any():
            return None
        scores = np.where(seen > 0, sums * (window / np.maximum(seen, 1)), np.nan)
        return ScoreSeries(
            scores, self.lengths[self.lengths >= window] - window + 1, self.copies and min(self.copies, len(scores))
        )


@dataclass(frozen=True, eq=False)
class HeldOut(Value, kind="HeldOut"):
    series: tuple[ScoreSeries, ScoreSeries]
    """Under H0 and under H1."""
    quiet_rows: Decisions | None
    """Complete H0 decisions in a random order, from which a threshold for any kind of loss can be found.

    None if there were too few. The series then hold all rows as they came, with their losses.
    """
    required: bool
    """Whether thresholds come from these scores even where they agree with the model."""


@dataclass(frozen=True, init=False, eq=False)
class DeferredHeldOut(Value, kind="DeferredHeldOut"):
    """Held-out scores that are computed at their first use, so that a program which sets no threshold pays nothing.

    Saving, pickling and comparing are such uses. None means that the data did not allow for folds.
    """

    result: HeldOut | None

    def __init__(self, result: HeldOut | Callable[[], HeldOut | None] | None) -> None:
        self._set(**({"_compute": result, "_lock": Lock()} if callable(result) else {"result": result}))

    def __getattr__(self, name: str) -> Any:
        if name != "result":
            raise AttributeError(name)
        with self._lock:
            if "result" not in self.__dict__:
                self._set(result=self._compute(), _compute=None)  # which lets go of the training rows
        return self.result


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
    """The number of pairs of rows behind each value."""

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

    def inflation(self, window: int) -> float:
        """The variance of a window's sum, over that for independent rows. Unseen lags count as the last seen one."""
        values = self.values[self._first(window - 1)]
        seen, unseen = values @ (1 - np.arange(1, len(values) + 1) / window), window - 1 - len(values)
        beyond = max(values[-1:].sum(), 0) * unseen * (unseen + 1) / (2 * window)
        return float(np.clip(1 + 2 * (seen + beyond), 1, window))

    def time(self) -> float:
        """The integrated autocorrelation time, which is the number of rows that are worth one independent row.

        The sum stops where the correlations turn into noise, as Geyer's initial positive sequence does. The lags are
        pooled in octaves in place of his pairs, so that a weak but long dependence is not lost in that noise.
        """
        time, start, rows = 1.0, 1, self.pairs[0]
        while start < len(self.values):
            octave = slice(start, max(2 * start, 3))
            total = self.values[octave] @ self.pairs[octave] / rows
            if total <= time * math.sqrt(self.pairs[octave].sum()) / rows:  # its standard error, by Bartlett's formula
                break
            time, start = time + 2 * float(total), octave.stop
        return time
