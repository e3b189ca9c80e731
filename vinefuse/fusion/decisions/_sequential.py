"""Wald's sequential probability ratio test, which takes only as many rows as it needs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.messages import warned
from ..._core.recordings import Readings, positions, read_recordings
from ..._core.settings import fraction
from ..._core.summary import Summary, heading
from ..._core.values import Shown, lazy
from ..._numerics.arrays import Integers, Seed
from .._statistic import Statistic, pipeline_of
from ..distributions._recorded_stream import first_exits
from ..distributions._scores import RecordedScores
from ..thresholds._missing import SprtWeights
from ..thresholds._sprt import SprtDesign, design_sprt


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

    It adds up `llr` row by row, until the sum falls to `lower` (H0) or rises above `upper` (H1). A learnt test
    scales down the scores of rows with lost reports, as far as it takes to keep both rates.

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
    _design: SprtDesign
    _method: str

    def __post_init__(self) -> None:
        if (
            not -math.inf < self.lower < 0 < self.upper < math.inf
            or np.isnan([self.pf, self.pd, *self.mean_rows]).any()
            or not all(0 < limit < 1 for limit in self._design.limits or ())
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
        return self._design.extrapolated

    @property
    def notes(self) -> tuple[str, ...]:
        """What the test has warned of, in sentences that are printed with it."""
        return self._design.notes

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
        table, lengths, several = read_recordings(
            decisions, "decisions", self._statistic.sensors, self._statistic.names
        )
        scores = pipeline_of(self._statistic).scores(table, lengths)
        missing = np.isnan(table.values)
        if missing.any() and self._weights:
            weights, _ = self._weights.of(missing, positions(lengths), None)
            scores = scores * weights
        sums, rows = first_exits(scores, lengths, self.lower, self.upper)
        verdict = np.select([sums > self.upper, sums <= self.lower], [1, 0], -1)
        return Verdicts(verdict, rows) if several else Verdicts(verdict[0], rows[0])

    @lazy
    def _weights(self) -> SprtWeights | None:
        """Those of rows with missing reports. Without a reference sample, their scores stay as they are."""
        null, alternative = pipeline_of(self._statistic).stream_scores()
        if not (isinstance(null, RecordedScores) and null.reference and alternative and self._design.limits):
            return None
        return SprtWeights(null, alternative, self._design)

    def _summary(self) -> Summary:
        header = ["lower", "upper", "pf", "pd", "mean rows under H0", "under H1"]
        row = [f"{x:.4g}" for x in (self.lower, self.upper, self.pf, self.pd, *self.mean_rows)]
        return Summary(f"SequentialTest ({heading(self.method, self.notes)})", header, [row], notes=self.notes)


def make_sequential(statistic: Statistic, pf: float, pd: float, draws: int | None, rng: Seed) -> SequentialTest:
    """Design the test for the arguments of `sequential`."""
    pf = fraction(pf, "pf")
    pd = fraction(pd, "pd")
    if pd <= pf:
        raise ValueError(f"pd={pd:g} must be above pf={pf:g}: it is the rate of detection, not that of misses")
    pipeline = pipeline_of(statistic)
    pipeline.scorer.require("Wald's test", ratio=True)
    null, alternative = pipeline.stream_scores(draws, rng)
    assert alternative is not None  # a likelihood ratio has both hypotheses
    design = design_sprt(null, alternative, pf, 1 - pd)
    warned(design.notes)
    return SequentialTest(statistic, design, null.source)
