"""The model that counts the training patterns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import Floats, Integers, by_mask, frozen
from ..._numerics.threads import checkpoint
from ._hypotheses import DecisionBoxes
from ._scorer import Decisions
from ._sensor_model import SensorModel
from ._training import Training

_SWEEPS = 6  # each passes the dependence on by one more sensor, and few rows have lost more


@dataclass(frozen=True, eq=False)
class CountedPatterns(DecisionBoxes, kind="CountedPatterns"):
    """The training patterns, smoothed by sqrt(n) imaginary rows of independent sensors with the same rates."""

    patterns: Integers

    counted = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            self.patterns.dtype != np.uint8
            or self.patterns.shape[1:] != (self.sensors,)
            or (self.patterns >= self.levels).any()
        ):
            raise ValueError("the counted patterns do not match the sensors")

    @property
    def _imaginary(self) -> float:
        return math.sqrt(len(self.patterns))

    def log_probability(self, decisions: Floats) -> Floats:
        counts = np.empty(len(decisions))
        for lost, rows in by_mask(np.isnan(decisions)):
            asked, seen = (
                np.where(lost, 0, x).astype(np.uint8).view(f"V{len(lost)}") for x in (decisions[rows], self.patterns)
            )
            seen = np.sort(seen.ravel())
            counts[rows] = np.searchsorted(seen, asked.ravel(), "right") - np.searchsorted(seen, asked.ravel())
        with np.errstate(divide="ignore"):
            smoothed = np.logaddexp(np.log(counts), math.log(self._imaginary) + super().log_probability(decisions))
        return smoothed - math.log(len(self.patterns) + self._imaginary)

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        row = (rng.random(n) * (len(self.patterns) + self._imaginary)).astype(int)
        real = row < len(self.patterns)
        return np.where(real[:, None], self.patterns[row * real], super().sample(n, rng))

    def table(self) -> Floats:
        table = self._imaginary * super().table()
        np.add.at(table, tuple(self.patterns.T), 1)
        return table / table.sum()


def _completed(patterns: Floats, boxes: DecisionBoxes) -> Floats:
    """Fill each lost report from a similar row that has it, with a fixed seed.

    Filling from the sensor's own rates would hide its dependence, so that is only the start of a few sweeps.
    """
    lost, rng = np.isnan(patterns), np.random.default_rng(0)
    if not lost.any():
        return patterns
    filled = np.where(lost, boxes.sample(len(patterns), rng), patterns)
    for _ in range(_SWEEPS):
        for j in np.flatnonzero(lost.any(axis=0) & ((~lost).sum(axis=0) > 1)):
            checkpoint()
            # Sorted by the other sensors, the closest ones first, similar rows are neighbours.
            with np.errstate(invalid="ignore", divide="ignore"):
                closeness = np.nan_to_num(np.abs(np.atleast_2d(np.corrcoef(filled[~lost[:, j]].T))[j]))
            keys = [filled[:, k] for k in np.argsort(closeness, kind="stable") if k != j]
            order = np.lexsort([rng.random(len(filled)), *keys])
            donors, takers = np.flatnonzero(~lost[order, j]), np.flatnonzero(lost[order, j])
            after = np.searchsorted(donors, takers)
            options = order[donors[np.clip([after - 1, after], 0, len(donors) - 1)]]
            distances = np.abs(filled[options] - filled[order[takers]]) @ np.where(
                np.arange(len(closeness)) == j, 0, closeness
            )
            filled[order[takers], j] = filled[options[distances.argmin(axis=0), np.arange(len(takers))], j]
    return filled


def learn_counts(training: Training) -> SensorModel:
    quantizers = training.needs_decisions("empirical")

    def counted(hypothesis: int) -> CountedPatterns:
        boxes = DecisionBoxes.of(None, quantizers, training.cumulative_margins[hypothesis])
        patterns = _completed(training.parted(training.decisions)[hypothesis], boxes)
        return CountedPatterns(None, boxes.cuts, boxes.above, frozen(patterns, np.uint8))

    return training.decision_model(counted(0), counted(1))
