"""The two bounds of Wald's sequential probability ratio test (SPRT)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..distributions._markov_chain import Passage
from ..distributions._scores import UNCHECKED, RecordedScores, ScoreDistribution


class SprtDesign(NamedTuple):
    """All that a sequential test keeps of its design."""

    lower: float
    upper: float
    pf: float
    pd: float
    mean_rows: tuple[float, float]
    """The average sample number under H0 and under H1."""
    limits: tuple[float, float] | None
    """The two error rates to keep while sensors are missing, or None to leave the scores of such rows as they are."""
    extrapolated: bool
    notes: tuple[str, ...]


def design_sprt(null: ScoreDistribution, alternative: ScoreDistribution, pf: float, miss: float) -> SprtDesign:
    """Bounds that keep the rate of false alarms under `pf`, and that of misses under `miss`."""
    # 1. Start from the bounds that Wald's inequalities make safe for a right model, whatever reports are missing.
    upper = _Bound(null, pf)
    lower = _Bound(alternative, miss)
    # 2. Move each outwards while recorded scores show too many errors at it. One bound affects the other's errors.
    for _ in range(null.tuning.streams.rounds):
        under_null = upper.passage(-lower.distance, upper.distance)
        under_alternative = lower.passage(-lower.distance, upper.distance)
        moved = [upper.widen(under_null), lower.widen(under_alternative)]
        if not any(moved):
            break
    else:
        raise ValueError(f"no bounds keep pf={pf:g} and pd={1 - miss:g}: the held-out scores drift the wrong way")
    warnings = _warnings([upper, lower], [under_null, under_alternative])
    return SprtDesign(
        lower=-lower.distance,
        upper=upper.distance,
        pf=under_null.upward,
        pd=min(under_alternative.upward, 1.0),
        mean_rows=(under_null.rows, under_alternative.rows),
        limits=(pf, miss),
        extrapolated=bool(warnings) or UNCHECKED in null.warnings,
        notes=(*warnings, *null.warnings, *alternative.warnings),
    )


class _Bound:
    """The bound at which the test errs under one hypothesis: the upper one under H0, and the lower one under H1."""

    def __init__(self, scores: ScoreDistribution, limit: float) -> None:
        self.scores = scores
        self.recorded = scores if isinstance(scores, RecordedScores) else None
        self.limit = limit
        # Only upper tails are fitted, and the errors under H1 lie in the lower one.
        self._smallest_rate = 1.0 if scores.hypothesis else limit
        scores.atoms(self._smallest_rate).require_evidence()
        self.distance = -math.log(limit)
        """From 0. Dependent rows repeat their evidence, so for those it grows by their autocorrelation time."""
        if self.recorded and self.recorded.is_dependent:
            self.distance *= self.recorded.series.autocorrelation.time()

    def passage(self, lower: float, upper: float) -> Passage:
        return self.scores.exit(lower, upper, self._smallest_rate)

    def effective_errors(self, passage: Passage) -> float:
        """The number of independent errors that the recorded scores would show at the limit."""
        assert self.recorded is not None
        rows = self.recorded.rows
        rows_per_trial = self.recorded.series.multiplicity  # independent rows can be recombined freely
        if self.recorded.is_dependent:
            rows_per_trial = passage.rows * rows_per_trial + rows / self.recorded.effective_size - 1
        return self.limit * rows / rows_per_trial

    def widen(self, passage: Passage) -> bool:
        """Move outwards unless the error rate lies two standard errors under its limit, or at half of it."""
        if self.recorded is None:
            return False
        rate = passage.downward if self.scores.hypothesis else passage.upward
        aim = self.limit / (1 + min(2 / math.sqrt(self.effective_errors(passage)), 1))
        if rate > aim:
            # The logarithm of an error rate is about proportional to its bound.
            factor = math.log(aim) / math.log(min(rate, 0.9))
            self.distance *= float(np.clip(factor, *self.scores.tuning.streams.growth))
        return rate > aim


def _warnings(bounds: Sequence[_Bound], passages: Sequence[Passage]) -> list[str]:
    """A warning if the recorded scores under either hypothesis are too few, or too short, to check its error rate."""
    rows_needed = []
    length_needed = 0
    too_few = False
    for bound, passage in zip(bounds, passages, strict=True):
        recorded = bound.recorded
        if recorded is None:
            return []
        needed = math.ceil(recorded.tuning.rates.fewest_alarms / bound.effective_errors(passage) * recorded.rows)
        if recorded.is_dependent:
            needed = max(needed, recorded.series.rows_needed(1, recorded.tuning.serial))
            length_needed = max(length_needed, recorded.stream.length_needed(passage.rows) or 0)
        rows_needed.append(needed)
        too_few |= needed > recorded.rows
    if not (too_few or length_needed):
        return []
    text = "The rates are extrapolated. To check them needs about {} rows under H0 and {} under H1".format(*rows_needed)
    if length_needed:
        text += f", in recordings of {length_needed} rows or more"
    return [f"{text}."]
