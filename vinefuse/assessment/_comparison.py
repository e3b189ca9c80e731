"""Tests of which of two models is closer to the truth."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.copula import penalty
from .._core.intervals import Intervals
from .._core.settings import choice
from .._core.summary import Summary
from .._core.tables import read_table, read_weights
from .._core.values import Shown
from .._numerics.arrays import Floats

_ROUNDING = 1e-10


class Significance(NamedTuple):
    """The outcome of one test.

    Attributes
    ----------
    statistic : float
        Positive if the first model fits better.
    pvalue : float
        The two-sided p-value of the hypothesis that both fit equally well.

    Examples
    --------
    >>> a, b = vf.PairCopula("clayton", [2.0]), vf.PairCopula("gumbel", [2.0])
    >>> compare(a, b, a.sample(200, rng=0)).clarke.pvalue < 0.01
    True
    """

    statistic: float
    pvalue: float


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Shown):
    """The result of `compare`.

    Attributes
    ----------
    vuong : Significance
        The mean difference of the rows' log-densities, over its standard error.
    clarke : Significance
        Half the number of rows that favour the first model, less half the number that favour the second.

    Examples
    --------
    >>> a, b = vf.PairCopula("clayton", [2.0]), vf.PairCopula("gumbel", [2.0])
    >>> compare(a, b, a.sample(200, rng=0)).vuong.statistic > 0
    True
    """

    vuong: Significance
    clarke: Significance
    _correction: str | None

    def _summary(self) -> Summary:
        rows = [
            [
                name,
                f"{test.statistic:.4g}",
                f"{test.pvalue:.3g}",
                "neither" if test.pvalue > 0.05 else "ab"[test.statistic < 0],
            ]
            for name, test in (("Vuong", self.vuong), ("Clarke", self.clarke))
        ]
        title = "Comparison of a and b" + (f", corrected as in {self._correction.upper()}" if self._correction else "")
        return Summary(title, ["test", "statistic", "p-value", "better at 5%"], rows)


def compare(a: Any, b: Any, u: Any, correction: str | None = None, *, weights: ArrayLike | None = None) -> Comparison:
    """Test which of two models describes the data better, by the tests of Vuong and of Clarke.

    Both assume independent rows, and models of which neither is a special case of the other.

    Parameters
    ----------
    a, b : model
        Vines, pair or standard copulas, distributions or mixtures, or anything else with a method ``logpdf``. A
        correction also needs ``n_parameters``.
    u : array_like of shape (n, dim), or Intervals
        Data that both models take.
    correction : {"aic", "bic"}, optional
        Charge each model for its parameters as that criterion does. By default the tests are plain.
    weights : array_like of shape (n,), optional
        How often each row occurs. The default is once.

    Returns
    -------
    Comparison
        `vuong` and `clarke`, each with a `statistic` and a `pvalue`. A positive statistic favours `a`.

    References
    ----------
    Vuong (1989), "Likelihood ratio tests for model selection and non-nested hypotheses", Econometrica 57.

    Clarke (2007), "A simple distribution-free test for nonnested model selection", Political Analysis 15.

    Examples
    --------
    >>> u = vf.PairCopula("clayton", [2.0]).sample(500, rng=0)
    >>> result = compare(vf.PairCopula.fit(u, ["clayton"]), vf.PairCopula.fit(u, ["gaussian"]), u)
    >>> result.vuong.statistic > 0 and result.vuong.pvalue < 0.001
    True
    """
    correction = None if correction is None else choice(correction, "correction", ("aic", "bic"))
    for name, model in (("a", a), ("b", b)):
        for needed in ("logpdf", "n_parameters")[: 2 if correction else 1]:
            if not hasattr(model, needed):
                raise ValueError(f"{name} must be a model with {needed}, which a {type(model).__name__} lacks")
    _check_columns(a, b, u)
    first, second = _log_densities(a, u, "a"), _log_densities(b, u, "b")
    if first.shape != second.shape:
        raise ValueError(f"a and b must give one log-density for each row, but give {first.size} and {second.size}")
    counts = read_weights(weights, len(first), u)
    counts = np.ones(len(first)) if counts is None else counts
    for name, logs in (("a", first), ("b", second)):
        if (faulty := ~np.isfinite(logs) & (counts > 0)).any():
            raise ValueError(
                f"{name} gives row {faulty.argmax()} the log-density {logs[faulty][0]}, which is not finite"
            )
    differences, counts, total = first[counts > 0] - second[counts > 0], counts[counts > 0], float(counts.sum())
    if len(counts) < 2:
        raise ValueError("u must have at least two rows to compare models on")
    if total < 2:
        raise ValueError(f"weights say how often each row occurs, but add up to only {total:g}")
    if np.abs(differences).max() < _ROUNDING:
        return Comparison(Significance(0.0, 1.0), Significance(0.0, 1.0), correction)
    if correction:
        differences -= penalty(correction, total) * (a.n_parameters - b.n_parameters) / total
    return Comparison(_vuong(differences, counts), _clarke(differences, counts), correction)


def _check_columns(a: Any, b: Any, u: Any) -> None:
    """Refuse models that would read the columns of unnamed data as different variables."""
    first, second = (getattr(model, "names", None) for model in (a, b))
    if first and second and first != second and not (u if isinstance(u, Intervals) else read_table(u, "u")).names:
        raise ValueError(f"a has the variables {first} and b has {second}, so u must name its columns")


def _log_densities(model: Any, u: Any, name: str) -> Floats:
    logs = np.asarray(model.logpdf(u), float)
    if logs.ndim > 1:
        raise ValueError(f"{name} must give one log-density for each row, not an array of shape {logs.shape}")
    return np.atleast_1d(logs)


def _vuong(differences: Floats, counts: Floats) -> Significance:
    total = counts.sum()
    mean = differences @ counts / total
    spread = math.sqrt((differences - mean) ** 2 @ counts / (total - 1))
    statistic = math.sqrt(total) * mean / spread if spread else math.copysign(math.inf, mean)
    return Significance(float(statistic), float(2 * special.ndtr(-abs(statistic))))


def _clarke(differences: Floats, counts: Floats) -> Significance:
    """The exact sign test. Rows on which the models agree are left out."""
    wins, losses = counts[differences > _ROUNDING].sum(), counts[differences < -_ROUNDING].sum()
    tail = special.betainc(max(wins, losses), min(wins, losses) + 1, 0.5) if wins != losses else 1.0
    return Significance(float(wins - losses) / 2, min(2 * float(tail), 1.0))
