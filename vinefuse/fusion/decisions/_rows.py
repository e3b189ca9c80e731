"""Scores for rows that arrive one at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.tables import Data
from ..._numerics.arrays import Floats
from ..models._base import Decisions
from ..models._statistic import Statistic, read_decisions

_MEMORY = 2**13


class RowScorer:
    """Remembers the rows that it has lately checked and scored, so that each costs one look-up when it comes again."""

    def __init__(self, statistic: Statistic) -> None:
        self.statistic = statistic
        self._known: dict[tuple[float, ...], float] = {}

    def recall(self, row: Any) -> float | None:
        """The score of a complete row without labels that has been seen before."""
        if type(row) is np.ndarray and row.dtype.kind in "biuf":
            row = row.tolist()
        try:
            return self._known.get(tuple(row)) if type(row) in (list, tuple) else None
        except TypeError:  # its entries are no numbers, which the full check will say
            return None

    def remember(self, rows: Decisions, scores: Floats | None = None) -> None:
        complete = ~np.isnan(rows).any(axis=1)
        if complete.any():
            scores = self.statistic.llr(rows[complete]) if scores is None else scores[complete]
            if len(self._known) >= _MEMORY:
                self._known.clear()
            self._known.update(zip(map(tuple, rows[complete].tolist()), scores.tolist(), strict=True))

    def __call__(self, row: Data) -> float:
        if (score := self.recall(row)) is not None:
            return score
        values = read_decisions(self.statistic, row).values
        if values.size != self.statistic.sensors:
            raise ValueError(
                f"row must hold one decision for each of the {self.statistic.sensors} sensors, "
                f"but its shape is {values.shape}"
            )
        scores = self.statistic.llr(rows := values.reshape(1, -1))
        self.remember(rows, scores)
        return float(scores[0])
