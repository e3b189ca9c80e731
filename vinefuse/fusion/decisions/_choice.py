"""From a call of `test` to a window test: which method sets the threshold, and what the user is told about it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ..._core.messages import warn, warned
from ..._core.settings import choice
from .._statistic import Statistic, pipeline_of
from ..distributions._scores import UNCHECKED, Simulation
from ..distributions._window_sums import CriticalValue
from ..scorers._sensor_model import SensorModel
from ..thresholds._windows import (
    OperatingPoint,
    limits_to_compare,
    rate_contradiction,
    serial_contradiction,
    shortfall,
)
from ._methods import ExactMethod, GaussianMethod, SimulatedMethod, ThresholdMethod, ValidatedMethod
from ._window import FusionTest

METHODS = ("exact", "gaussian", "validated")
"""What a user may ask for. Without a table, "exact" means a simulation."""

_PILOT_SHARE = 10  # a pilot simulation takes one in so many of the draws, and so costs little if it settles nothing
_PILOT_ERRORS = 4.0  # so many standard errors keep a pilot from overruling a model that holds
_FAR_UNDER = 0.5  # of the limit; a test that reaches more loses too little to be worth a warning
_WORTHWHILE_FACTOR = 1.1  # on the detection rate, from which randomising is worth a warning
_WORTHWHILE_GAIN = 0.05  # or else as a difference, since a high rate cannot grow by that factor


class Request(NamedTuple):
    """The arguments of `test`."""

    statistic: Statistic
    limit: float
    window: int
    randomize: bool
    draws: int | None = None
    seed: int = 0
    """Drawn once from `rng`, so that all methods for one request simulate alike."""

    def simulation(self, limit: float) -> Simulation:
        """The draws that were asked for, or enough for this limit."""
        return Simulation.of(pipeline_of(self.statistic).scorer, self.draws, self.seed, limit, self.window)

    def by_model(self) -> ExactMethod | SimulatedMethod:
        """The method that takes the model's own null distribution: from its table, or else from draws."""
        if pipeline_of(self.statistic).sensor_model("method='exact'").tabulated:
            return ExactMethod(self.statistic, self.limit, self.window, self.randomize)
        return SimulatedMethod(self.statistic, self.limit, self.window, self.simulation(self.limit), self.randomize)

    def by_normal_approximation(self) -> GaussianMethod:
        if not pipeline_of(self.statistic).sensor_model("method='gaussian'").tabulated:
            raise ValueError("method='gaussian' needs a detector with a table")
        if self.randomize:
            raise ValueError("randomize=True needs method='exact'")
        return GaussianMethod(self.statistic, self.limit, self.window)

    def by_held_out_scores(self) -> ValidatedMethod:
        return ValidatedMethod(self.statistic, self.limit, self.window, self.randomize)


def requested_test(request: Request, method: str | None) -> FusionTest:
    """The test by one of the `METHODS`, or by the default if that is None."""
    if method is None:
        return _default_test(request)
    match choice(method, "method", METHODS):
        case "exact":
            return plain_test(request.by_model())
        case "gaussian":
            return plain_test(request.by_normal_approximation())
    return _validated_test(request.by_held_out_scores())


def _default_test(request: Request) -> FusionTest:
    """The model's own test stands, unless the held-out scores of its training rows contradict it."""
    pipeline = pipeline_of(request.statistic)
    # 1. Cross-validate, unless that has been done. A known model has nothing to check against.
    held_out = pipeline.held_out()
    if held_out is None:
        return plain_test(request.by_model(), *([UNCHECKED] if pipeline.lacks_folds else []))
    # 2. Some scorers have no null distribution of their own that could be trusted, or simulated in good time.
    validated = request.by_held_out_scores()
    if held_out.required or not isinstance(pipeline.scorer, SensorModel):
        return _validated_test(validated)
    own = request.by_model()
    if isinstance(own, SimulatedMethod):
        if not request.draws and own.simulation.draws < own.draws_needed:
            return _validated_test(validated)
        own.check_draws()  # so that an error names this limit, and none at which the scores are compared
    # 3. Test the model's critical value, `own.critical_value`, against the held-out scores. It is computed there, and
    # only if the cheaper checks have not already overruled the model.
    reason = _contradiction(request, own, validated)
    if reason:
        return _validated_test(validated, f"{reason} So the threshold comes from those scores.")
    # 4. The model stands. Say so if the scores were too few to check it.
    point = own.operating_point()
    _warn_if_wasteful(own, point)
    lacking = shortfall(validated.null, request.limit, request.window)
    if lacking:
        return FusionTest(own, point, True, warned([f"The rate is extrapolated by the model. {lacking}"]))
    return FusionTest(own, point)


def _contradiction(request: Request, own: ExactMethod | SimulatedMethod, validated: ValidatedMethod) -> str | None:
    """Why the held-out scores contradict the model's own test, or None if they do not. Cheap checks come first."""
    observed = validated.null.window_sum(request.window)
    if reason := serial_contradiction(observed):
        return reason
    limits = limits_to_compare(observed, request.limit)
    if isinstance(own, SimulatedMethod) and own.simulation.draws // _PILOT_SHARE >= own.draws_needed:
        for limit in limits:
            if reason := rate_contradiction(_pilot(own, limit), validated.null, request.window):
                return reason
    for limit in limits:
        method = own if limit == request.limit else request._replace(limit=limit).by_model()
        if reason := rate_contradiction(method.critical_value, validated.null, request.window):
            return reason
    return None


def _pilot(own: SimulatedMethod, limit: float) -> CriticalValue:
    """A critical value from a small part of the draws, with an error so wide that only a plain contradiction counts."""
    simulation = replace(own.simulation, draws=own.simulation.draws // _PILOT_SHARE)
    rough = replace(own, limit=limit, simulation=simulation).critical_value
    return rough._replace(pf_error=_PILOT_ERRORS * rough.pf_error)


def plain_test(method: ThresholdMethod, *warnings: str) -> FusionTest:
    """The test of a method that is not checked against anything. With `warnings`, it counts as extrapolated."""
    point = method.operating_point()
    _warn_if_silent(method, point)
    return FusionTest(method, point, bool(warnings), warned(warnings))


def _validated_test(method: ValidatedMethod, *notes: str) -> FusionTest:
    """The test from held-out scores. The `notes` are printed with it, and bring no warning."""
    point = method.operating_point()
    lacking = shortfall(method.null, method.limit, method.window)
    warnings = [f"The false-alarm rate is extrapolated from the held-out scores. {lacking}"] if lacking else []
    notes += warned([*warnings, *method.null.warnings])
    _warn_if_wasteful(method, point)
    return FusionTest(method, point, bool(lacking), notes)


def _warn_if_silent(method: ThresholdMethod, point: OperatingPoint) -> None:
    if point.pd == 0:
        warn(
            f"this test never fires: even the strongest evidence has a false-alarm rate above {method.limit:g}. "
            f"Use a longer window, or {method.remedy}"
        )


def _warn_if_wasteful(method: ExactMethod | SimulatedMethod | ValidatedMethod, point: OperatingPoint) -> None:
    """Warn if randomising would detect plainly more. With few patterns, a test can stay far under its limit."""
    _warn_if_silent(method, point)
    if not point.pd or point.pf >= _FAR_UNDER * method.limit or point.boundary.share:
        return
    randomised = replace(method, randomize=True).operating_point()
    if (randomised.pd or 0) > min(_WORTHWHILE_FACTOR * point.pd, point.pd + _WORTHWHILE_GAIN):
        warn(
            f"this test reaches a false-alarm rate of only {point.pf:.2g}, far under its limit of "
            f"{method.limit:g}, and detects {point.pd:.2f}. With randomize=True it detects {randomised.pd:.2f}; "
            "a longer window or more bits help too"
        )
