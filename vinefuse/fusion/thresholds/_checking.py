"""The check of a model's false-alarm rate against held-out scores."""

from __future__ import annotations

from collections.abc import Callable

from scipy import special

from ._base import OperatingPoint
from ._validated import ValidatedMethod

_TOO_HIGH, _TOO_LOW = 1.1, 1 / 1.5
"""A held-out rate between these multiples of the model's is close enough, however sure the difference."""
_MOST_INFLATION = 1.1


def contradiction(validated: ValidatedMethod, own_point: Callable[[float], OperatingPoint]) -> str | None:
    """Why the scores contradict the model's own test, or None if they do not. `own_point` gives that for any limit.

    A limit that is too small to check is first checked at about the smallest rate that is not.
    """
    quiet, limit = validated.quiet, validated.limit
    if quiet.inflation > _MOST_INFLATION:
        return (
            f"The held-out scores depend on each other in time, which makes the variance of a window's sum "
            f"{quiet.inflation:.2g} times what the model assumes."
        )
    if validated.rows_needed:
        checkable = 2 * limit * validated.rows_needed / len(quiet.series.present)
        if checkable < 0.5 and (reason := _compare(own_point(checkable), validated)):
            return reason
    return _compare(own_point(limit), validated)


def _compare(point: OperatingPoint, validated: ValidatedMethod) -> str | None:
    """A binomial test on the independent windows that the scores are worth.

    Dependent rows, which are worth few, get less benefit of the doubt. A rate that is lower than claimed does less
    harm than one that is higher, and needs more evidence.
    """
    rate, _, trials = validated.quiet.evidence(point.boundary)
    alarms, claimed = rate * trials, point.pf
    if rate > _TOO_HIGH * claimed:
        pvalue = special.betainc(alarms, trials - alarms + 1, min(claimed + point.pf_error, 1))
        contradicted = pvalue < (0.1 if validated.quiet.dependent else 0.01)
    elif rate < _TOO_LOW * claimed and validated.held_out.quiet_rows is not None:
        contradicted = special.betainc(trials - alarms, alarms + 1, 1 - max(claimed - point.pf_error, 0)) < 0.001
    else:
        contradicted = False
    return (
        f"Where the model gives a false-alarm rate of {claimed:.2g}, held-out scores give {rate:.2g}."
        if contradicted
        else None
    )
