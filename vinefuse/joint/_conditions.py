"""What is given in a conditional sample, and what comes back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.containers import Names, computed, in_row_order, is_series, label, named_parts, row_labels
from .._core.messages import warn
from .._core.settings import numbers, variable_number
from .._core.tables import read_table
from .._numerics.arrays import Booleans, Floats, Integers, by_mask
from .._numerics.folded import fold, inside, is_one, is_zero, unfold, width

_POOR = 0.1


class Condition(NamedTuple):
    """For each variable, the folded ends of the interval in which it lies. A point has equal ends.

    The arrays have the shape (dim,), or (rows, dim) if each row has a condition of its own.
    """

    low: Floats
    high: Floats

    def take(self, rows: Any) -> Condition:
        return Condition(self.low[rows], self.high[rows])

    @property
    def is_point(self) -> Booleans:
        return width(self.low, self.high) == 0

    @property
    def is_free(self) -> Booleans:
        return is_zero(self.low) & is_one(self.high)

    @property
    def urgency(self) -> list[int]:
        """Points should come first in an order, and free variables last."""
        return list((1 + self.is_point - self.is_free).tolist())


class Draws(NamedTuple):
    """As `ConditionalSample`, with folded values."""

    values: Floats
    log_probability: Any
    """A number, or one for each row if the rows have conditions of their own."""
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
    log_probability : float or ndarray of shape (n,)
        The log of the density of the given values, integrated over the given intervals. For intervals alone it is
        the log of their probability. It is a Monte Carlo estimate unless it has a closed form. Rows that have
        conditions of their own get one each.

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
    log_probability: float | Floats


def read_given(given: Any, n: int, dim: int, names: Names) -> tuple[Floats, Floats]:
    """The lower and the upper ends, on any scale. They are equal for a value, and infinite where left open.

    Their shape is (dim,), or (n, dim) if each of the n rows has a condition of its own.
    """
    given = computed(given, "given")
    keys, items = (list(given), list(given.values())) if isinstance(given, Mapping) else named_parts(given)
    if keys is None:
        raise ValueError(f"given must be a dict from variables to values or to intervals (low, high), not {given!r}")
    parts = [part for item in items for part in (item if isinstance(item, tuple | list) else [item])]
    leader = next((part for part in parts if row_labels(part) is not None and len(part) > 1), None)
    ends: dict[int, Floats] = {}
    for key, item in zip(keys, items, strict=True):
        j = variable_number(int(key) if not names and str(key).isdecimal() else key, "given", dim, names)
        what = f"given: {label(names, j)}"
        if j in ends:
            raise ValueError(f"{what} is named twice")
        ends[j] = _read_ends(item, what, leader, not isinstance(given, Mapping) and not is_series(given))
        if ends[j].shape[1] not in (1, n):
            raise ValueError(f"{what} has {ends[j].shape[1]} rows, which is a condition for each row, but n is {n}")
    rows = n if any(part.shape[1] != 1 for part in ends.values()) else 1
    low, high = np.full((rows, dim), -np.inf), np.full((rows, dim), np.inf)
    for j, part in ends.items():
        low[:, j], high[:, j] = part
    return (low[0], high[0]) if rows == 1 else (low, high)


def _is_labelled(item: Any) -> bool:
    """Whether this is a column or a table of some library of frames, and not plain numbers."""
    return hasattr(type(item), "to_numpy") and getattr(item, "ndim", 1) > 0


def _read_ends(item: Any, what: str, leader: Any, in_table: bool) -> Floats:
    """Shape (2, rows), from a value, a pair of ends, a column of values, or a table with two columns of ends."""

    def read(part: Any) -> Floats:
        if not _is_labelled(part):
            return numbers(part, what)
        return read_table(part if len(part) == 1 else in_row_order(part, leader, what, "the first"), what).values

    item = computed(item, what)
    if isinstance(item, tuple | list) and len(item) == 2:
        pair = [read(side * np.inf if end is None else end) for end, side in zip(item, (-1, 1), strict=True)]
        if any(end.ndim > 1 for end in pair) or len({end.size for end in pair} - {1}) > 1:
            raise ValueError(f"{what}: each end of an interval must be a number, or a column with one for each row")
        table = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, pair)))
    else:
        values = read(item)
        table = values[:, None] if values.ndim == 1 and (in_table or _is_labelled(item)) else np.atleast_2d(values)
    if table.ndim != 2 or table.shape[1] not in (1, 2):
        raise ValueError(
            f"{what} must be a finite value, or an interval (low, high), but has the shape {np.shape(item)}. For a "
            "condition in each row, give a Series, a frame, or an array of shape (n, 1)"
        )
    sound = table[:, 0] < table[:, 1] if table.shape[1] == 2 else np.isfinite(table[:, 0])
    if not sound.all():
        found = f"{table[sound.argmin()].tolist()} in row {sound.argmin()}" if len(table) > 1 else repr(item)
        raise ValueError(f"{what} must be a finite value, or an interval (low, high) with low < high, not {found}")
    return table[:, [0, -1]].T


def refuse_given(faulty: Booleans, low: Floats, high: Floats, names: Names, cause: str) -> None:
    """Raise about the first condition that is marked."""
    if faulty.any():
        *row, j = place = np.unravel_index(faulty.argmax(), faulty.shape)
        shown = low[place] if low[place] == high[place] else f"({low[place]}, {high[place]})"
        raise ValueError(f"given: {label(names, int(j))} is {shown}{f' in row {row[0]}' if row else ''}, {cause}")


def read_condition(given: Any, n: int, dim: int, names: Names) -> Condition:
    """A user's `given` on the copula scale."""
    ends = read_given(given, n, dim, names)
    low, high = np.where(ends[0] == -np.inf, 0.0, ends[0]), np.where(ends[1] == np.inf, 1.0, ends[1])
    sound = np.where(ends[0] == ends[1], (low > 0) & (low < 1), (low >= 0) & (low < high) & (high <= 1))
    cause = (
        "but a copula takes a value strictly between 0 and 1, or an interval within [0, 1]. A Distribution works on "
        "the data's own scale"
    )
    refuse_given(~sound, *ends, names, cause)
    return Condition(fold(low), fold(high))


def _gathered(condition: Condition, groups: Iterable[tuple[Any, Integers]], draw: Callable[..., Draws]) -> Draws:
    values, logs, effective, exact = np.empty(condition.low.shape), np.empty(len(condition.low)), 0.0, True
    for _, rows in groups:
        values[rows], logs[rows], size, is_exact = draw(rows)
        effective, exact = effective + size, exact and is_exact
    return Draws(values, logs, effective, exact)


def by_kind(condition: Condition, draw: Callable[[Condition], Draws]) -> Draws:
    """A row for each condition. Those that have their points and intervals in the same places are drawn together."""
    kinds = by_mask(np.hstack([condition.is_point, condition.is_free]))
    return _gathered(condition, kinds, lambda rows: draw(condition.take(rows)))


def one_by_one(condition: Condition, draw: Callable[[Condition, int], Draws]) -> Draws:
    """A row for each condition, by a function that draws so many rows under a single one."""
    return _gathered(condition, by_mask(np.hstack(condition)), lambda rows: draw(condition.take(rows[0]), len(rows)))


def warn_if_poor(effective_size: float, n: int) -> None:
    if effective_size < _POOR * n:
        warn(
            f"the {n} conditional draws are worth only about {effective_size:.0f} independent ones, and may miss "
            "part of the distribution. For exact draws, fit the vine with given= naming these variables"
        )


def reported(draws: Draws, condition: Condition) -> ConditionalSample:
    """The draws on the copula scale, inside the condition whatever the rounding. Warns if they are poor."""
    warn_if_poor(draws.effective_size, len(draws.values))
    values = np.clip(inside(unfold(draws.values)), unfold(condition.low), unfold(condition.high))
    return ConditionalSample(values, draws.exact, draws.effective_size, draws.log_probability)
