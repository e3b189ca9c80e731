"""The Neyman-Pearson test on a window's sum, and the check of a model's own test against held-out scores."""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy import special

from ..distributions._scores import RecordedScores, ScoreDistribution, TableScores
from ..distributions._window_sums import BoundaryRule, CriticalValue, ObservedSum
from ..distributions.sums._boundary import Boundary, window_moments

_TOO_HIGH = 1.1  # a held-out rate up to this multiple of the model's is close enough, however sure the difference
_TOO_LOW = 1 / 1.5  # and so is one down to this multiple, since a lower rate does less harm
_MOST_INFLATION = 1.1  # of the variance of a window's sum, which raises a rate of 0.01 by a third
_SIGNIFICANCE = 0.01  # of the test against a model's rate, so that a right model nearly always keeps its threshold
_SIGNIFICANCE_IF_DEPENDENT = 0.1  # dependent rows have a small effective sample size, and get less benefit of the doubt
_SIGNIFICANCE_IF_LOWER = 0.001  # a rate that is lower than claimed needs more evidence


class OperatingPoint(NamedTuple):
    """A test on windows without missing reports. The errors are standard errors, and 0 for an exact rate."""

    boundary: Boundary
    pf: float
    pd: float | None
    """None for a detector that knows no event."""
    pf_error: float = 0.0
    pd_error: float = 0.0


def operating_point(critical: CriticalValue, alternative: ScoreDistribution | None, window: int) -> OperatingPoint:
    """The test at a critical value of the null distribution, with its power under the alternative."""
    if alternative is None:
        return OperatingPoint(critical.boundary, critical.pf, None, critical.pf_error)
    pd, pd_error = alternative.window_sum(window).power(critical.boundary)
    return OperatingPoint(critical.boundary, critical.pf, pd, critical.pf_error, pd_error)


def gaussian_point(null: TableScores, alternative: TableScores, limit: float, window: int) -> OperatingPoint:
    """The paper's approximation, which takes a window's sum to be normal under both hypotheses."""
    boundary = BoundaryRule(gaussian=True).boundary(null.window_sum(window).rows, limit, null.tuning.rates.thorough)
    mean, variance = window_moments(alternative.window_sum(window).rows)
    z_score = (mean - boundary.threshold) / math.sqrt(max(variance, 1e-300))
    return OperatingPoint(boundary, boundary.pf, float(special.ndtr(z_score)))


def serial_contradiction(observed: ObservedSum) -> str | None:
    """How held-out scores contradict the model's assumption of independent rows, or None if they do not."""
    if observed.inflation <= _MOST_INFLATION:
        return None
    return (
        f"The held-out scores depend on each other in time, which makes the variance of a window's sum "
        f"{observed.inflation:.2g} times what the model assumes."
    )


def limits_to_compare(observed: ObservedSum, limit: float) -> list[float]:
    """Where to compare a model with held-out scores: at the limit, and first at about the least rate they can check."""
    rows_needed = observed.check(limit).rows_needed
    if rows_needed:
        checkable = 2 * limit * rows_needed / len(observed.series.present)
        if checkable < 0.5:
            return [checkable, limit]
    return [limit]


def rate_contradiction(claimed: CriticalValue, held_out: RecordedScores, window: int) -> str | None:
    """How held-out null scores contradict the rate that a model claims, or None if they do not.

    A rate that is plainly higher or lower gets a one-sided binomial test. That is approximate, since it counts
    effective windows, and the claim gets the benefit of its own standard error.
    """
    observed = held_out.window_sum(window)
    rate, _, trials = observed.tail_probability(claimed.boundary)
    alarms = rate * trials
    if rate > _TOO_HIGH * claimed.pf:
        pvalue = special.betainc(alarms, trials - alarms + 1, min(claimed.pf + claimed.pf_error, 1))
        contradicted = pvalue < (_SIGNIFICANCE_IF_DEPENDENT if observed.dependent else _SIGNIFICANCE)
    elif rate < _TOO_LOW * claimed.pf and held_out.reference is not None:  # missing reports alone would lower it
        pvalue = special.betainc(trials - alarms, alarms + 1, 1 - max(claimed.pf - claimed.pf_error, 0))
        contradicted = pvalue < _SIGNIFICANCE_IF_LOWER
    else:
        contradicted = False
    if not contradicted:
        return None
    return f"Where the model gives a false-alarm rate of {claimed.pf:.2g}, held-out scores give {rate:.2g}."


def shortfall(held_out: RecordedScores, limit: float, window: int) -> str | None:
    """A sentence on what it would take to check this limit, or None if the held-out null scores can check it."""
    observed = held_out.window_sum(window)
    rows_needed = observed.check(limit).rows_needed
    if not rows_needed:
        return None
    series = held_out.series
    text = f"To check pf={limit:g} with window={window} needs about {rows_needed} rows under H0"
    if observed.dependent and series.lengths is not None and series.lengths.max() < observed.length_needed:
        text += f", in recordings of {observed.length_needed} rows or more"
    text += f", and {held_out.rows} were scored"
    if observed.dependent or series.copies:
        text += f", with an effective sample size of about {held_out.effective_size:.0f}"
    return f"{text}."
