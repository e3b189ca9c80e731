"""What is given in a conditional sample, and what comes back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.containers import Names, named_parts
from .._core.messages import warn
from .._core.settings import numbers, variable_number
from .._core.tables import label
from .._numerics.arrays import Booleans, Floats
from .._numerics.folded import ONE, TINY, ZERO, fold, is_one, is_zero, unfold, width

_POOR = 0.1


class Condition(NamedTuple):
    """For each variable, the folded ends of the interval in which it lies. A point has equal ends."""

    low: Floats
    high: Floats

    @classmethod
    def free(cls, dim: int) -> Condition:
        """Nothing is given yet."""
        return cls(np.full(dim, ZERO), np.full(dim, ONE))

    @property
    def is_point(self) -> Booleans:
        return width(self.low, self.high) == 0

    @property
    def is_free(self) -> Booleans:
        return is_zero(self.low) & is_one(self.high)


class Draws(NamedTuple):
    """As `ConditionalSample`, with folded values."""

    values: Floats
    log_probability: float
    effective_size: float
    exact: bool


class ConditionalSample(NamedTuple):
    """Random rows under a condition, with a report of their quality.

    Attributes
    ----------
    values : ndarray, shape (n, dim)
        The rows, with all their columns.
    exact : bool
        Whether the rows are independent draws from the conditional distribution itself.
    effective_size : float
        The number of independent rows that would give means as precise as these do. It is n if they are exact.
    log_probability : float
        The log of the density of the given values, integrated over the given intervals. For intervals alone it is
        the log of their probability. It is a Monte Carlo estimate unless it has a closed form.

    Examples
    --------
    >>> vine = vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("gumbel", [3.0])})
    >>> result = vine.conditional_sample(100, {1: (0.99, 1)}, rng=0)
    >>> result.exact, float(np.exp(result.log_probability).round(4))
    (True, 0.01)
    """

    values: Floats
    exact: bool
    effective_size: float
    log_probability: float


def read_given(given: Any, dim: int, names: Names) -> dict[int, tuple[float, float]]:
    """The ends of each given variable, on any scale. They are equal for a value, and infinite where left open."""
    keys, items = (list(given), list(given.values())) if isinstance(given, Mapping) else named_parts(given)
    if keys is None:
        raise ValueError(f"given must be a dict from variables to values or to intervals (low, high), not {given!r}")
    result: dict[int, tuple[float, float]] = {}
    for key, item in zip(keys, items, strict=True):
        j = variable_number(int(key) if not names and str(key).isdecimal() else key, "given", dim, names)
        what = f"given: {label(names, j)}"
        if j in result:
            raise ValueError(f"{what} is named twice")
        if isinstance(item, tuple | list) and len(item) == 2:
            item = [open_end if end is None else end for end, open_end in zip(item, (-np.inf, np.inf), strict=True)]
        ends = numbers(item, what)
        if ends.shape not in ((), (1,), (2,)) or not (ends[0] < ends[1] if ends.size == 2 else np.isfinite(ends).all()):
            raise ValueError(f"{what} must be a finite value, or an interval (low, high) with low < high, not {item!r}")
        result[j] = float(ends.flat[0]), float(ends.flat[-1])
    return result


def read_condition(given: Any, dim: int, names: Names) -> Condition:
    """A user's `given` on the copula scale."""
    condition = Condition.free(dim)
    for j, (low, high) in read_given(given, dim, names).items():
        ends = np.array([0.0 if low == -np.inf else low, 1.0 if high == np.inf else high])
        if not (0 < low < 1 if low == high else 0 <= ends[0] < ends[1] <= 1):
            raise ValueError(
                f"given: {label(names, j)} is {low if low == high else (low, high)}, but a copula takes a value "
                "strictly between 0 and 1, or an interval within [0, 1]. A Distribution works on the data's own scale"
            )
        condition.low[j], condition.high[j] = fold(ends)
    return condition


def warn_if_poor(effective_size: float, n: int) -> None:
    if effective_size < _POOR * n:
        warn(
            f"the {n} conditional draws are worth only about {effective_size:.0f} independent ones, and may miss "
            "part of the distribution. For exact draws, fit the vine with given= naming these variables"
        )


def reported(draws: Draws, condition: Condition) -> ConditionalSample:
    """The draws on the copula scale, inside the condition whatever the rounding. Warns if they are poor."""
    warn_if_poor(draws.effective_size, len(draws.values))
    values = np.clip(unfold(draws.values), TINY, 1 - 2.0**-53)
    values = np.clip(values, unfold(condition.low), unfold(condition.high))
    return ConditionalSample(values, draws.exact, draws.effective_size, draws.log_probability)
