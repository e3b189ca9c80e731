"""The distribution of a window's sum, as held-out scores show it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...distributions.sums._atoms import FEWEST_ALARMS, UNSEEN, Atoms, Window, cautious, enumerate_sums, with_tail
from ...distributions.sums._boundary import QUICK, Boundary, exact_boundary, finite_rate
from ...distributions.sums._lattice import Lattice, find_tilt
from ...scorers._score_series import ScoreSeries, sliding_sums

WINDOWS_PER_RECORDING = 5
"""A recording of fewer windows' length says little about their sums."""

_FEWEST_SUMS = 20  # however short the window, a tail needs so many sums to be fitted to


class RateEstimate(NamedTuple):
    """What the scores say about a rate."""

    rate: float
    error: float
    trials: float
    """The number of independent windows that would give this error."""


class ObservedSums:
    """Independent rows are convolved, which uses them best. Dependent ones give the sums of their own windows.

    If the recordings are too short to hold enough windows, a window counts as fewer independent rows, each of which
    is repeated so often that the sum has the variance that the autocorrelation gives.
    """

    def __init__(self, series: ScoreSeries, window: int, memoryless: bool, sums: ScoreSeries | None = None) -> None:
        """`sums` stand in for those of the series' own windows."""
        self.series, self.window = series, window
        self.dependent = sums is not None or not memoryless or series.is_dependent(window)
        sums = sums or (sliding_sums([(series, window)]) if self.dependent else None)
        enough = sums is not None and _count_windows(series, window) >= max(
            WINDOWS_PER_RECORDING * window, _FEWEST_SUMS
        )
        self._sliding = sums if enough else None
        # A window's sum is that of `_terms` independent draws from `_sample`.
        if self._sliding:
            self._sample, self._terms = self._sliding.present, 1
        else:
            self._terms = max(math.floor(window / self.inflation), 1)
            self._sample = series.present * (window / self._terms)

    @cached_property
    def inflation(self) -> float:
        return self.series.autocorrelation.inflation(self.window) if self.dependent else 1.0

    @property
    def too_short(self) -> bool:
        """Whether the recordings hold too few windows, so that the sums rest on the autocorrelation."""
        return self.dependent and not self._sliding

    @cached_property
    def instants(self) -> Window:
        return [(Atoms.of(self._sample), self._terms)]

    def instants_with_tail(self, limit: float, highest_score: float) -> Window:
        """With the unseen scores beyond the sample's highest, as far as they matter for this rate."""
        ceiling = highest_score * self.window / self._terms
        worth = len(self.series.present) / self._rows_for_a_trial
        return [(with_tail(self._sample, UNSEEN * limit / self._terms, ceiling, worth), self._terms)]

    @cached_property
    def _rows_for_a_trial(self) -> float:
        if not self.dependent:
            return self.series.copies or 1.0
        return self.window - 1 + len(self.series.present) / self.series.effective_size()

    def evidence(self, edge: Boundary) -> RateEstimate:
        """The rate of deciding H1 at this boundary."""
        trials = len(self.series.present) / self._rows_for_a_trial
        if self._sliding:
            fired = self._sliding.like(edge.chances(self._sample))
            rate = float(fired.present.mean())
            error = math.sqrt(rate * (1 - rate) / fired.effective_size())
        else:
            rate = float(finite_rate(self.instants, edge))
            error = _convolution_error(self.instants[0][0], len(self._sample), self._terms, edge)
            error *= math.sqrt(self._rows_for_a_trial)
        if error > 0 and 0 < rate < 1:
            trials = min(rate * (1 - rate) / error**2, len(self._sample) if self._terms == 1 else math.inf)
            return RateEstimate(rate, math.sqrt(rate * (1 - rate) / trials), trials)
        return RateEstimate(rate, 1 / max(trials, 1), trials)

    def rows_needed(self, limit: float, at_limit: RateEstimate) -> int | None:
        """The rows that a check of this rate would take, or None if there are enough."""
        rows = len(self.series.present)
        needed = FEWEST_ALARMS / limit * (1 if self._sliding else self._rows_for_a_trial)
        if limit * at_limit.trials < FEWEST_ALARMS:
            per_trial = rows / at_limit.trials if limit * rows >= FEWEST_ALARMS else 0
            needed = FEWEST_ALARMS / limit * max(per_trial, self._rows_for_a_trial)
        needed = max(needed, self.series.rows_needed(self.window) if self.dependent else 0)
        return math.ceil(needed) if needed > rows or self.too_short else None


class RateCheck:
    """What quiet sums can say about one false-alarm limit, and the threshold that they give for it."""

    def __init__(self, quiet: ObservedSums, limit: float) -> None:
        at_limit = quiet.evidence(exact_boundary(quiet.instants, limit, QUICK))
        self.quiet, self.limit = quiet, limit
        self.aim, self.rows_needed = cautious(limit, at_limit.trials), quiet.rows_needed(limit, at_limit)
        self._seen = not self.rows_needed or limit * at_limit.trials >= FEWEST_ALARMS

    def boundary(
        self, find: Callable[[Window, float], Boundary], highest: float, *more: Window
    ) -> tuple[Boundary, float]:
        """With the rate that an extrapolation gives there, or 0 without one.

        An extrapolated boundary is the strictest of those from the sums, from their fitted tail, and from `more`.
        """
        edge = find(self.quiet.instants, self.aim)
        if self._seen and not self.quiet.too_short:
            return edge, 0.0
        sources = [self.quiet.instants_with_tail(self.limit, highest), *more]
        edge = max([edge, *(find(source, self.aim) for source in sources)], key=lambda x: (x.threshold, -x.share))
        return edge, max(finite_rate(source, edge) for source in sources)


def _count_windows(series: ScoreSeries, window: int) -> int:
    assert series.lengths is not None
    return min(int(np.maximum(series.lengths - window + 1, 0).sum()), window * len(series.present))


def _convolution_error(atoms: Atoms, size: int, terms: int, edge: Boundary) -> float:
    """The standard error of the rate at which a sum of `terms` draws from a sample of this size fires.

    By the delta method, each score of the sample counts with the chance to fire that it leaves to the other draws.
    """
    if terms == 1:
        chances = edge.chances(atoms.values)
    else:
        others = [(atoms, terms - 1)]
        if (sums := enumerate_sums(others, QUICK.additions)) is not None:
            values, masses = sums.low, sums.masses
        else:
            aim = min(edge.threshold / terms, atoms.values[-1]) * (terms - 1)
            values, masses, _ = Lattice.of(others, find_tilt(others, lambda _, at: at.mean >= aim - 1e-6), 2**14)
        above = np.append(masses[::-1].cumsum()[::-1], 0).clip(0, 1)
        strict, lenient = (
            above[np.searchsorted(values, x - atoms.values, "right")] for x in (edge.threshold, edge.lower)
        )
        chances = strict + edge.share * (lenient - strict)
    return terms * math.sqrt(atoms.masses @ (chances - atoms.masses @ chances) ** 2 / size)
