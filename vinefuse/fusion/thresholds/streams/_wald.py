"""The two bounds of a sequential probability ratio test."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._statistic import UNCHECKED
from ...distributions.sums._atoms import FEWEST_ALARMS, Atoms
from ._enumerated import enumerated_passage
from ._sources import ScoreSource
from ._walks import Passage, passage

_ROUNDS = 100  # of moving the bounds, which usually takes a few
_GROWTH = 1.02, 1.5  # the least and the most by which a bound moves in one round


class WaldDesign(NamedTuple):
    lower: float
    upper: float
    pf: float
    pd: float
    mean_rows: tuple[float, float]
    limits: tuple[float, float] | None
    """The two error rates to keep while reports are lost, or None to leave their scores as they are."""
    extrapolated: bool
    notes: tuple[str, ...]


def design_wald(source: ScoreSource, pf: float, miss: float) -> WaldDesign:
    """Start from the bounds that Wald's inequalities make safe for a right model, whatever reports are lost.

    Dependent rows repeat their evidence, so a bound grows by the number of rows that are worth one. Held-out scores
    can then only move it further out, until they show its error rate two standard errors under its limit.
    """
    source.scorer.require("Wald's test", ratio=True)
    sides = [_Side(source, hypothesis, limit) for hypothesis, limit in enumerate((pf, miss))]
    for _ in range(_ROUNDS):
        lower, upper = -sides[1].reach, sides[0].reach
        results = [side.passage(lower, upper) for side in sides]
        moved = list(map(_Side.widen, sides, results))
        if not any(moved):
            break
    else:
        raise ValueError(f"no bounds keep pf={pf:g} and pd={1 - miss:g}: the held-out scores drift the wrong way")
    doubts, (quiet, changed) = _doubts(sides, results), results
    extrapolated = bool(doubts) or UNCHECKED in source.doubts()
    rates, notes = (quiet.upward, min(changed.upward, 1.0)), (*doubts, *source.doubts(hypotheses=2))
    return WaldDesign(lower, upper, *rates, (quiet.rows, changed.rows), (pf, miss), extrapolated, notes)


class _Side:
    """One hypothesis, with the bound at which the test errs under it."""

    def __init__(self, source: ScoreSource, hypothesis: int, limit: float) -> None:
        self.hypothesis, self.limit = hypothesis, limit
        self.series, self.recorded = source.series(hypothesis), source.recorded(hypothesis)
        self.reach = -math.log(limit) * (self.recorded.series.autocorrelation.time() if self.recorded else 1)
        self.atoms = (
            Atoms.of(self.recorded.scores) if self.recorded else source.atoms(hypothesis, 1.0 if hypothesis else limit)
        )
        self.atoms.require_evidence()
        self.exact = source.method == "exact"

    def passage(self, lower: float, upper: float) -> Passage:
        if self.exact:
            return enumerated_passage(self.atoms, self.hypothesis, lower, upper)
        return (
            self.recorded.passage(lower, upper) if self.recorded else passage(self.atoms, self.hypothesis, lower, upper)
        )

    def errors(self, result: Passage) -> float:
        """The independent errors that the scores would show at the limit. Independent rows can be recombined freely."""
        assert self.series is not None
        rows = len(self.series.present)
        if self.recorded:
            return (
                self.limit * rows / (result.rows * (self.series.copies or 1) + rows / self.series.effective_size() - 1)
            )
        return self.limit * rows / (self.series.copies or 1)

    def widen(self, result: Passage) -> bool:
        """Move the bound out if the test errs too often."""
        if self.series is None:
            return False
        rate = result.downward if self.hypothesis else result.upward
        aim = self.limit / (1 + min(2 / math.sqrt(self.errors(result)), 1))
        if rate > aim:
            self.reach *= float(np.clip(math.log(aim) / math.log(min(rate, 0.9)), *_GROWTH))
        return rate > aim


def _doubts(sides: Sequence[_Side], results: Sequence[Passage]) -> list[str]:
    needed, lengths, short = [], [0], False
    for side, result in zip(sides, results, strict=True):
        if side.series is None:
            return []
        rows = len(side.series.present)
        needed.append(
            max(
                math.ceil(FEWEST_ALARMS / side.errors(result) * rows), side.series.rows_needed() if side.recorded else 0
            )
        )
        lengths.append((side.recorded and side.recorded.length_needed(result.rows)) or 0)
        short |= needed[-1] > rows or lengths[-1] > 0
    length = f", in recordings of {max(lengths)} rows or more" if any(lengths) else ""
    message = (
        f"The rates are extrapolated. To check them needs about {needed[0]} rows under H0 and {needed[1]} under H1"
    )
    return [f"{message}{length}."] if short else []
