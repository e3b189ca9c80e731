"""What a test needs of a rule or a detector."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._input import Data, Names, Table, read
from .._numerics.arrays import Booleans, Floats, Integers, distinct_rows
from .._value import Shown

Decisions: TypeAlias = NDArray[Any]
"""Sensors along the last axis. NaN is a lost report."""


class Statistic(Shown):
    names: Names

    @property
    def sensors(self) -> int:
        raise NotImplementedError

    def llr(self, decisions: Data) -> Floats:
        """The log-likelihood ratio of each instant: (..., sensors) -> (...).

        A lost report (NaN, None or masked) is integrated out.
        """
        table = self._read(decisions)
        scores = self._score(table)
        if scores.size and np.isnan(scores.min()):
            pattern = table.values.reshape(-1, self.sensors)[np.isnan(scores).argmax()]
            raise ValueError(f"the pattern {pattern.tolist()} is impossible under both hypotheses")
        return scores.reshape(table.values.shape[:-1])[()]

    def _read(self, decisions: Data) -> Table:
        return read(decisions, "decisions", self.sensors, self.names, compact=True)

    def _score(self, decisions: Table) -> Floats:
        """Flat, and NaN for a pattern that is impossible under both hypotheses."""
        raise NotImplementedError

    def _window_sums(self, windows: Decisions) -> Floats:
        with np.errstate(invalid="ignore"):
            sums = self.llr(windows).sum(axis=-1)
        if np.isnan(sums).any():
            raise ValueError(
                f"window {np.isnan(sums).argmax()} is impossible under both hypotheses: one of its patterns "
                "rules out H0, and another H1"
            )
        return sums


def check_levels(decisions: Table, levels: Sequence[int]) -> None:
    values = decisions.values.astype(float, copy=False)
    valid = np.isnan(values) | ((values >= 0) & (values < np.array(levels)) & (values == np.floor(values)))
    advice = f"Decisions are whole numbers from 0 to {max(levels) - 1}, or NaN for a lost report"
    decisions.refuse(~valid, "is not one of its sensor's decisions", f"{advice}; readings go through quantize first")


def by_mask(marks: Booleans) -> Iterator[tuple[Booleans, Integers]]:
    """Each distinct row of a matrix, such as one of losses, with the rows that equal it."""
    masks, position = distinct_rows(marks)
    groups = np.split(np.argsort(position, kind="stable"), np.bincount(position).cumsum())
    return zip(masks, groups, strict=False)


def log_ratio(log_p0: Floats, log_p1: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return log_p1 - log_p0
