"""Wald's sequential probability ratio test, which takes only as many rows as it needs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.messages import warn
from ..._core.recordings import Readings, is_list_of_recordings, read_recordings
from ..._core.settings import fraction
from ..._core.summary import Summary
from ..._core.values import Shown
from ..._numerics.arrays import Integers
from ..scores._statistic import Statistic, scores_of
from ..thresholds.streams._design import ScoreSource, WaldDesign, design_wald
from ..thresholds.streams._paths import first_exits


class Verdicts(NamedTuple):
    """What `SequentialTest.decide` finds for each run of rows.

    Attributes
    ----------
    verdict : ndarray of int
        1 for H1, 0 for H0, and -1 if the rows ended before the test did.
    rows : ndarray of int
        The number of rows that were used.

    Examples
    --------
    >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
    >>> rule.sequential(pf=0.05, pd=0.9).decide([[[1], [1], [0]]])
    Verdicts(verdict=array([1]), rows=array([2]))
    """

    verdict: Integers
    rows: Integers


@dataclass(frozen=True, repr=False, eq=False)
class SequentialTest(Shown, kind="SequentialTest"):
    """Wald's test, made by `Detector.sequential` or `FusionRule.sequential`.

    It adds up `llr` row by row, until the sum falls to `lower` (H0) or rises above `upper` (H1).

    References
    ----------
    Wald, A. (1945). Sequential tests of statistical hypotheses. Annals of Mathematical Statistics 16.

    Examples
    --------
    >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
    >>> test = rule.sequential(pf=0.01, pd=0.95)
    >>> test.pf <= 0.01 and test.pd >= 0.95
    True
    """

    _statistic: Statistic
    _design: WaldDesign
    _method: str

    def __post_init__(self) -> None:
        if (
            not -math.inf < self.lower < 0 < self.upper < math.inf
            or np.isnan([self.pf, self.pd, *self.mean_rows]).any()
        ):
            raise ValueError("a sequential test needs a finite bound on each side of 0, and rates that are numbers")

    @property
    def lower(self) -> float:
        """The sum at which H0 is decided."""
        return self._design.lower

    @property
    def upper(self) -> float:
        """The sum above which H1 is decided."""
        return self._design.upper

    @property
    def pf(self) -> float:
        """The false-alarm rate that the test reaches, which is under the one asked for."""
        return self._design.pf

    @property
    def pd(self) -> float:
        """The detection rate that the test reaches, which is above the one asked for."""
        return self._design.pd

    @property
    def mean_rows(self) -> tuple[float, float]:
        """The mean number of rows to a verdict, under H0 and under H1."""
        return self._design.mean_rows

    @property
    def method(self) -> str:
        """Where the rates come from: "exact" (a table), "simulated" or "validated" (held-out scores)."""
        return self._method

    @property
    def extrapolated(self) -> bool:
        """Whether the held-out scores are too few to check the rates."""
        return self._design.rows_needed is not None

    def decide(self, decisions: Readings) -> Verdicts:
        """Run the test on each of several runs of rows.

        Parameters
        ----------
        decisions : array_like, shape (m, n, sensors), or list of tables
            What the sensors sent, with NaN for a lost report. The tables of a list may differ in length, and a
            single table is one run.

        Returns
        -------
        Verdicts
            The verdict of each run and the rows that it took, with shape (m,), or as numbers for a single table.

        Examples
        --------
        >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
        >>> rule.sequential(pf=0.05, pd=0.9).decide([[[0], [0], [0], [1]], [[1], [0]]]).verdict
        array([ 0, -1])
        """
        table, lengths = read_recordings(decisions, "decisions", self._statistic.sensors, self._statistic.names)
        sums, rows = first_exits(scores_of(self._statistic, table, lengths), lengths, self.lower, self.upper)
        verdict = np.select([sums > self.upper, sums <= self.lower], [1, 0], -1)
        return Verdicts(verdict, rows) if is_list_of_recordings(decisions) else Verdicts(verdict[0], rows[0])

    def _summary(self) -> Summary:
        header = ["lower", "upper", "pf", "pd", "mean rows under H0", "under H1"]
        row = [f"{x:.4g}" for x in (self.lower, self.upper, self.pf, self.pd, *self.mean_rows)]
        notes = [_shortfall(self._design.rows_needed)] if self._design.rows_needed else []
        return Summary(f"SequentialTest ({self.method})", header, [row], notes=notes)


def _shortfall(rows: tuple[int, int]) -> str:
    return f"The rates are extrapolated. To check them needs about {rows[0]} rows under H0 and {rows[1]} under H1."


def make_sequential(source: ScoreSource, pf: float, pd: float) -> SequentialTest:
    pf, pd = fraction(pf, "pf"), fraction(pd, "pd")
    if pd <= pf:
        raise ValueError(f"pd={pd:g} must be above pf={pf:g}: it is the rate of detection, not that of misses")
    design = design_wald(source, pf, 1 - pd)
    if design.rows_needed:
        warn(_shortfall(design.rows_needed))
    return SequentialTest(source.statistic, design, source.method)
