"""What every way to set a threshold provides."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..._core.settings import read_goal
from ..._core.values import Value
from ..._numerics.arrays import Booleans, Floats
from ..models._statistic import Statistic
from ._window_sums import Boundary


class OperatingPoint(NamedTuple):
    """A test on windows without lost reports. The errors are standard errors, and 0 for an exact rate."""

    boundary: Boundary
    pf: float
    pd: float
    pf_error: float = 0.0
    pd_error: float = 0.0


@dataclass(frozen=True, eq=False)
class ThresholdMethod(Value):
    """Sets the threshold of one test, and another for each way in which a window can have lost reports."""

    statistic: Statistic
    limit: float
    """The false-alarm rate that was asked for."""
    window: int

    def __post_init__(self) -> None:
        read_goal(self.limit, self.window)

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def remedy(self) -> str:
        """What, besides a longer window, helps a test that cannot come near its limit."""
        return "randomize=True"

    def operating_point(self) -> OperatingPoint:
        raise NotImplementedError

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        """The probability to decide H1 for each sum, in windows whose losses are the rows of `lost`."""
        raise NotImplementedError
