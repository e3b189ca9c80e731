"""Thresholds from the held-out scores of a detector's training rows, and the check of a model's own against them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from scipy import special

from ...._core.tables import MIN_ROWS
from ...._numerics.arrays import Booleans, Floats
from ..._statistic import held_out_of, model_of, scorer_of
from ...distributions.sums._boundary import Boundary, exact_boundary
from ...scorers._held_out import HeldOut
from ...scorers._sensor_model import table_of
from ._exact import table_windows
from ._losses import SAMPLE_ROWS, LossThresholds, with_losses
from ._method import OperatingPoint, ThresholdMethod
from ._observed import ObservedSums, RateCheck

_TOO_HIGH, _TOO_LOW = 1.1, 1 / 1.5
"""A held-out rate between these multiples of the model's is close enough, however sure the difference."""
_MOST_INFLATION = 1.1  # of the variance of a window's sum, which raises a rate of 0.01 by a third
_LEVEL_TOO_HIGH, _LEVEL_IF_DEPENDENT, _LEVEL_TOO_LOW = 0.01, 0.1, 0.001
"""Of the tests against the model. Dependent rows, which are worth few, get less benefit of the doubt. A rate that is
lower than claimed does less harm than one that is higher, and needs more evidence."""


@dataclass(frozen=True, eq=False)
class ValidatedMethod(ThresholdMethod, kind="ValidatedMethod"):
    randomize: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if held_out_of(self.statistic) is None:
            raise ValueError(
                "method='validated' needs held-out scores. A detector has them if Detector.fit has learnt it, in "
                f"version 0.2 or later, from at least {2 * MIN_ROWS} rows of each hypothesis whose halves each "
                "support its model. Otherwise give calibration readings"
            )

    @property
    def name(self) -> str:
        return self.held_out.method

    @cached_property
    def held_out(self) -> HeldOut:
        held_out = held_out_of(self.statistic)
        assert held_out is not None
        return held_out

    @cached_property
    def quiet(self) -> ObservedSums:
        """The sums under H0."""
        return ObservedSums(self.held_out.series[0], self.window, scorer_of(self.statistic).memoryless)

    @cached_property
    def _check(self) -> RateCheck:
        return RateCheck(self.quiet, self.limit)

    @property
    def rows_needed(self) -> int | None:
        """The H0 rows that it would take to check the limit, or None if there are enough."""
        return self._check.rows_needed

    def operating_point(self) -> OperatingPoint:
        scorer = scorer_of(self.statistic)
        table = table_windows(table_of(model_of(self.statistic)), self.window)[:1] if scorer.tabulated else ()
        edge, extrapolated_pf = self._check.boundary(self._find, scorer.highest, *table)
        false, (pd, pd_error) = self.quiet.evidence(edge), self.observed_detection(edge)
        pf = float(min(max(false.rate, extrapolated_pf), self._check.aim))
        pf_error = max(false.error, pf) if self.rows_needed else false.error
        return OperatingPoint(edge._replace(pf=pf), pf, pd, min(pf_error, 1.0), pd_error)

    @property
    def _find(self) -> Callable[..., Boundary]:
        return partial(exact_boundary, randomize=self.randomize)

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        if self.held_out.excerpts[0] is None:
            return point.boundary.chances(sums)
        return self._with_losses.chances(point.boundary.threshold, lost, sums)

    @cached_property
    def _with_losses(self) -> LossThresholds:
        excerpt = self.held_out.excerpts[0]
        assert excerpt is not None
        rows = excerpt.shuffled()[: None if scorer_of(self.statistic).tabulated else SAMPLE_ROWS]
        return with_losses(self, self._check.aim, self._find, rows)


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
    """A binomial test on the independent windows that the scores are worth."""
    rate, _, trials = validated.quiet.evidence(point.boundary)
    alarms, claimed = rate * trials, point.pf
    if rate > _TOO_HIGH * claimed:
        pvalue = special.betainc(alarms, trials - alarms + 1, min(claimed + point.pf_error, 1))
        contradicted = pvalue < (_LEVEL_IF_DEPENDENT if validated.quiet.dependent else _LEVEL_TOO_HIGH)
    elif rate < _TOO_LOW * claimed and validated.held_out.excerpts[0] is not None:
        pvalue = special.betainc(trials - alarms, alarms + 1, 1 - max(claimed - point.pf_error, 0))
        contradicted = pvalue < _LEVEL_TOO_LOW
    else:
        contradicted = False
    return (
        f"Where the model gives a false-alarm rate of {claimed:.2g}, held-out scores give {rate:.2g}."
        if contradicted
        else None
    )
