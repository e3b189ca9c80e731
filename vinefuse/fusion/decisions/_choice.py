"""From a request to a window test: which method sets the threshold, and what the user is told about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from ..._core.messages import warn, warned
from ..._core.settings import choice
from .._statistic import FEW_COMPLETE, UNCHECKED, Statistic, held_out_of, lacks_folds, model_of, scorer_of
from ..scorers._sensor_model import SensorModel
from ..thresholds.windows._exact import ExactMethod, GaussianMethod, SimulatedMethod, Simulation
from ..thresholds.windows._method import OperatingPoint, ThresholdMethod
from ..thresholds.windows._observed import WINDOWS_PER_RECORDING
from ..thresholds.windows._validated import ValidatedMethod, contradiction
from ._window import FusionTest

_PILOT, _PILOT_ERRORS = 10, 4.0  # so many standard errors keep a pilot from overruling a model that holds
_FAR_UNDER = 0.5  # of the limit; a test that reaches more loses too little to be worth a warning
_WORTHWHILE_GAIN = 1.1, 0.05  # in the detection rate, as a factor or as a difference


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
        return Simulation.of(self.statistic, self.draws, self.seed, limit, self.window)


def _exact(request: Request) -> ThresholdMethod:
    """From the model's own distribution: its table, or else draws from it."""
    if model_of(request.statistic, "method='exact'").tabulated:
        return ExactMethod(*request[:3], request.randomize)
    return SimulatedMethod(*request[:3], request.simulation(request.limit), request.randomize)


def _gaussian(request: Request) -> ThresholdMethod:
    if not model_of(request.statistic, "method='gaussian'").tabulated:
        raise ValueError("method='gaussian' needs a detector with a table")
    if request.randomize:
        raise ValueError("randomize=True needs method='exact'")
    return GaussianMethod(*request[:3])


METHODS: dict[str, Callable[[Request], ThresholdMethod]] = {
    "exact": _exact,
    "gaussian": _gaussian,
    "validated": lambda request: ValidatedMethod(*request[:3], request.randomize),
}


def requested_test(request: Request, method: str | None) -> FusionTest:
    """Without a method, the model's own test stands unless held-out scores contradict it."""
    if method is None and held_out_of(request.statistic) is not None:
        return _checked_test(request)
    chosen = METHODS[choice("exact" if method is None else method, "method", METHODS)](request)
    if isinstance(chosen, ValidatedMethod):
        return _validated_test(chosen)
    return plain_test(chosen, *([UNCHECKED] if method is None and lacks_folds(request.statistic) else []))


def plain_test(method: ThresholdMethod, *doubts: str) -> FusionTest:
    point = method.operating_point()
    _warn_if_silent(method, point)
    return FusionTest(method, point, bool(doubts), warned(doubts))


def _checked_test(request: Request) -> FusionTest:
    validated = ValidatedMethod(*request[:3], request.randomize)
    if validated.held_out.required or not isinstance(scorer_of(request.statistic), SensorModel):
        return _validated_test(validated)
    if isinstance(own := _exact(request), SimulatedMethod):
        if not request.draws and own.simulation.draws < own.draws_needed:
            return _validated_test(validated)
        own.check_draws()  # before the scores are compared at any other limit
    own_point = cache(lambda limit: _exact(request._replace(limit=limit)).operating_point())
    if reason := _plain_contradiction(request, validated, own) or contradiction(validated, own_point):
        return _validated_test(validated, f"{reason} So the threshold comes from those scores.")
    point = own_point(request.limit)
    _warn_if_wasteful(own, point)
    if validated.rows_needed:
        return FusionTest(own, point, True, warned([f"The rate is extrapolated by the model. {_shortfall(validated)}"]))
    return FusionTest(own, point)


def _plain_contradiction(request: Request, validated: ValidatedMethod, own: ThresholdMethod) -> str | None:
    """One that a tenth of the draws shows beyond doubt, which saves the others."""
    if not isinstance(own, SimulatedMethod) or (draws := own.simulation.draws // _PILOT) < own.draws_needed:
        return None

    def rough_point(limit: float) -> OperatingPoint:
        edge, error = replace(own, limit=limit, simulation=replace(own.simulation, draws=draws)).quiet_boundary()
        return OperatingPoint(edge, edge.pf, None, _PILOT_ERRORS * error)

    return contradiction(validated, rough_point)


def _validated_test(method: ValidatedMethod, *notes: str) -> FusionTest:
    point, doubts = method.operating_point(), []
    if method.rows_needed:
        doubts.append(f"The false-alarm rate is extrapolated from the held-out scores. {_shortfall(method)}")
    if method.held_out.excerpts[0] is None:
        doubts.append(FEW_COMPLETE.format(0))
    notes += warned(doubts)
    _warn_if_wasteful(method, point)
    return FusionTest(method, point, bool(method.rows_needed), notes)


def _shortfall(method: ValidatedMethod) -> str:
    series, length = method.quiet.series, WINDOWS_PER_RECORDING * method.window
    too_short = method.quiet.dependent and series.lengths is not None and series.lengths.max() < length
    worth = f", which are worth about {series.effective_size():.0f} independent ones"
    return (
        f"To check pf={method.limit:g} with window={method.window} needs about {method.rows_needed} rows under H0"
        f"{f', in recordings of {length} rows or more' if too_short else ''}, "
        f"and {len(series.present)} were scored{worth if method.quiet.dependent or series.copies else ''}."
    )


def _warn_if_silent(method: ThresholdMethod, point: OperatingPoint) -> None:
    if point.pd == 0:
        warn(
            f"this test never fires: even the strongest evidence has a false-alarm rate above {method.limit:g}. "
            f"Use a longer window, or {method.remedy}"
        )


def _warn_if_wasteful(method: ThresholdMethod, point: OperatingPoint) -> None:
    """With few patterns, the next lower threshold may let far too much through."""
    _warn_if_silent(method, point)
    if point.pd and point.pf < _FAR_UNDER * method.limit and not point.boundary.share:
        randomised = replace(method, randomize=True).operating_point()  # type: ignore[call-arg]
        if (randomised.pd or 0) > min(_WORTHWHILE_GAIN[0] * point.pd, point.pd + _WORTHWHILE_GAIN[1]):
            warn(
                f"this test reaches a false-alarm rate of only {point.pf:.2g}, far under its limit of "
                f"{method.limit:g}, and detects {point.pd:.2f}. With randomize=True it detects {randomised.pd:.2f}; "
                "a longer window or more bits help too"
            )
