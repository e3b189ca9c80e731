"""The threshold methods that a test knows by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..models._statistic import Statistic, model_of
from ._base import ThresholdMethod
from ._simulated import SimulatedMethod, Simulation
from ._tabulated import ExactMethod, GaussianMethod
from ._validated import ValidatedMethod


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
    if model_of(request.statistic).tabulated:
        return ExactMethod(*request[:3], request.randomize)
    return SimulatedMethod(*request[:3], request.simulation(request.limit), request.randomize)


def _gaussian(request: Request) -> ThresholdMethod:
    if not model_of(request.statistic).tabulated:
        raise ValueError("method='gaussian' needs a detector with a table")
    if request.randomize:
        raise ValueError("randomize=True needs method='exact'")
    return GaussianMethod(*request[:3])


METHODS: dict[str, Callable[[Request], ThresholdMethod]] = {
    "exact": _exact,
    "gaussian": _gaussian,
    "validated": lambda request: ValidatedMethod(*request[:3], request.randomize),
}
