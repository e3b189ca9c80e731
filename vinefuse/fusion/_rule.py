"""The optimal fusion rule for two tables of pattern probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import Names, read_axes
from .._core.records import Record, from_record
from .._core.settings import choice, integer, read_goal, read_names
from .._core.summary import Summary
from .._core.values import assembled
from .._numerics.arrays import Floats
from ..joint.integration._tables import subsets
from ._pipeline import Pipeline
from ._streaming import Streaming
from ._tuning import DESIGN_TUNING, DesignTuning
from .decisions._choice import Request, requested_test
from .decisions._window import FusionTest
from .distributions.sums._boundary import window_moments
from .distributions.sums._roc import Roc, exact_roc, normal_roc
from .scorers._sensor_model import PatternTable

_SHOWN_PATTERNS = 32  # all those of five one-bit sensors, which fit on a screen


class Moments(NamedTuple):
    """The mean and the variance of the sum of `llr` over a window, under H0 and under H1.

    Attributes
    ----------
    mean0, variance0 : float
        Under H0.
    mean1, variance1 : float
        Under H1.

    Examples
    --------
    >>> round(vf.FusionRule([0.9, 0.1], [0.3, 0.7]).moments().mean1, 3)
    1.033
    """

    mean0: float
    variance0: float
    mean1: float
    variance1: float


@dataclass(frozen=True, init=False, repr=False, eq=False)
class FusionRule(Streaming, kind="FusionRule"):
    """The likelihood-ratio rule for known probabilities of the patterns of decisions.

    Parameters
    ----------
    p0, p1 : array_like
        The probability of each pattern under H0 and under H1. Each table has an axis for each sensor, so
        ``p1[0, 1, 1]`` is the paper's P_011.
    names : list of str, optional
        The names of the sensors.

    Examples
    --------
    >>> rule = vf.FusionRule([[0.85, 0.05], [0.05, 0.05]], [[0.1, 0.3], [0.3, 0.3]])
    >>> rule.llr([[0, 0], [0, 1]]).round(3)
    array([-2.14 ,  1.792])
    """

    names: Names
    _model: PatternTable
    _tuning: DesignTuning

    def __init__(self, p0: ArrayLike, p1: ArrayLike, names: Sequence[str] | None = None) -> None:
        first, labels = read_axes(p0, "p0", None if names is None else read_names(names, np.ndim(p0)))
        second, labels = read_axes(p1, "p1", labels)
        table = PatternTable(first, second)
        self._set(_model=table, names=read_names(labels, table.sensors), _tuning=DESIGN_TUNING)

    @classmethod
    def _from_record(cls, record: Record) -> FusionRule:
        table = from_record(record["model"], PatternTable)
        names = read_names(from_record(record["names"], Names), table.sensors)
        return assembled(cls, names=names, _model=table, _tuning=from_record(record["tuning"], DesignTuning))

    @property
    def p0(self) -> Floats:
        """The probability of each pattern under H0."""
        return self._model.p0

    @property
    def p1(self) -> Floats:
        """The probability of each pattern under H1."""
        return self._model.p1

    def weights(self) -> dict[tuple[int, ...], float]:
        """Give the paper's weights A, for sensors of one bit.

        Returns
        -------
        dict of tuple of int to float
            A weight for each set of sensors. The `llr` of a pattern is that of all zeros, plus the weight of every
            set whose sensors all send 1.

        Examples
        --------
        >>> rule = vf.FusionRule([[0.85, 0.05], [0.05, 0.05]], [[0.1, 0.3], [0.3, 0.3]])
        >>> {sensors: round(weight, 2) for sensors, weight in rule.weights().items()}
        {(0,): 3.93, (1,): 3.93, (0, 1): -3.93}
        """
        if max(self.p0.shape) > 2:
            raise ValueError("weights are defined for one-bit sensors only: use llr")
        for pattern in np.argwhere(~np.isfinite(self._model.ratios)):
            raise ValueError(f"the weights are not finite: the pattern {pattern.tolist()} is impossible. Use llr")
        # Differences along every axis are the Moebius inversion of the table of ratios.
        terms = self._model.ratios
        for axis in range(self.sensors):
            terms = np.diff(terms, axis=axis, prepend=0)
        sensors = range(self.sensors)
        return {s: float(terms[tuple(int(j in s) for j in sensors)]) for s in subsets(self.sensors, smallest=1)}

    def moments(self, window: int = 1) -> Moments:
        """Give the means and variances of the sum of `llr` over a window.

        Parameters
        ----------
        window : int, default 1
            The number of instants in a window.

        Returns
        -------
        Moments
            The mean and the variance under each hypothesis.

        Examples
        --------
        >>> rule = vf.FusionRule([[0.85, 0.05], [0.05, 0.05]], [[0.1, 0.3], [0.3, 0.3]])
        >>> round(rule.moments(window=10).mean0, 1)
        -15.5
        """
        window = integer(window, "window")
        null, alternative = (scores.window_sum(window).rows for scores in self._pipeline.table_scores())
        return Moments(*window_moments(null), *window_moments(alternative))

    def test(self, pf: float, window: int = 1, *, method: str | None = None, randomize: bool = False) -> FusionTest:
        """Make the most powerful test on a window of instants that keeps a false-alarm limit.

        Parameters
        ----------
        pf : float
            The highest false-alarm rate to accept, for one window.
        window : int, default 1
            The number of consecutive instants on which one decision rests.
        method : {None, "exact", "gaussian"}, default None
            None is "exact". "gaussian" is the paper's approximation, which can exceed `pf` many times over.
        randomize : bool, default False
            Whether to decide at random at the threshold, so as to reach `pf` although the patterns are few.

        Returns
        -------
        FusionTest
            The test, with the rates that it reaches on independent instants.

        Examples
        --------
        >>> rule = vf.FusionRule([[0.85, 0.05], [0.05, 0.05]], [[0.1, 0.3], [0.3, 0.3]])
        >>> test = rule.test(pf=0.01, window=10)
        >>> round(test.pf, 4), round(test.pd, 4)
        (0.0099, 0.9999)
        """
        return requested_test(Request(self, *read_goal(pf, window), bool(randomize)), method)

    def roc(self, window: int = 1, *, method: str = "exact") -> Roc:
        """Give the receiver operating characteristic that the tables predict.

        Parameters
        ----------
        window : int, default 1
            The number of instants in a window.
        method : {"exact", "gaussian"}, default "exact"
            "gaussian" is the paper's approximation, which takes a window's sum to be normal.

        Returns
        -------
        Roc
            The rates of every threshold.

        Examples
        --------
        >>> rule = vf.FusionRule([[0.85, 0.05], [0.05, 0.05]], [[0.1, 0.3], [0.3, 0.3]])
        >>> rule.roc()
        Roc(3 points, auc=0.875)
        """
        return table_roc(self._pipeline, window, method)

    def _summary(self) -> Summary:
        names = self.names or [str(j) for j in range(self.sensors)]
        rows = [
            [*map(str, pattern), *(f"{x[pattern]:.4g}" for x in (self.p0, self.p1, self._model.ratios))]
            for pattern, _ in zip(np.ndindex(self.p0.shape), range(_SHOWN_PATTERNS), strict=False)
        ]
        title = f"FusionRule for {self.sensors} sensors"
        return Summary(title, [*names, "p0", "p1", "llr"], rows, self.p0.size - len(rows))


def table_roc(pipeline: Pipeline, window: int, method: str) -> Roc:
    """The receiver operating characteristic of a model with a table: "exact", or by the "gaussian" approximation."""
    curve = exact_roc if choice(method, "method", ("exact", "gaussian")) == "exact" else normal_roc
    window = integer(window, "window")
    null, alternative = pipeline.table_scores()
    return curve(null.window_sum(window).rows, alternative.window_sum(window).rows)
