"""Checks on the arguments that are not data. Each returns a clean value, or names the cause."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._numerics.arrays import Floats
from .containers import as_numbers, computed, setting_by_column, unwrap_matrix
from .named import Names, are_positions, as_text, label
from .tables import read_rows

MAX_WINDOW = 10**6


def read_names(names: Sequence[str] | None, width: int) -> Names:
    if names is None:
        return None
    if isinstance(names, str) or not all(isinstance(n, str) for n in names) or {len(names), len(set(names))} != {width}:
        raise ValueError(f"names must be {width} different strings, not {names!r}")
    return tuple(str(name) for name in names)


def one_or_each(value: Any, what: str, width: int, names: Names, check: Callable[[Any, str], Any]) -> list[Any]:
    """A setting given once for all columns, as a sequence with one for each, or by column name."""
    value = setting_by_column(value, what, width, names)
    if isinstance(value, str) or not np.iterable(value):
        return [check(value[()] if isinstance(value, np.ndarray) else value, what)] * width
    values = list(value)
    if len(values) != width:
        raise ValueError(f"{what} must be one value, or one for each of the {width} columns, not {len(values)}")
    return [check(item, f"{what} of {label(names, j)}") for j, item in enumerate(values)]


def some_or_each(value: Any, what: str, width: int, names: Names, check: Callable[[Any, str], Any]) -> list[Any]:
    """As `one_or_each`, but a column may have None, and a dict may leave columns out. Those get None."""
    if isinstance(value, Mapping) and sorted(as_text(value)) != sorted(names or as_text(range(width))):
        given = {variable_number(key, what, width, names): item for key, item in value.items()}
        if len(given) < len(value):
            raise ValueError(f"{what} is given for {list(value)}, among which one column occurs twice")
        value = [given.get(j) for j in range(width)]
    return one_or_each(value, what, width, names, lambda item, what: None if item is None else check(item, what))


def variable_number(key: Any, what: str, width: int, names: Names) -> int:
    """The column that a name or a number stands for. A label that is a number counts as a name first."""
    if names and str(key) in names:
        return names.index(str(key))
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < width:
        return int(key)
    known = f"one of {', '.join(names)}, or " if names else ""
    raise ValueError(f"{what} names the variable {key!r}, which must be {known}a number from 0 to {width - 1}")


def read_square(matrix: Any, what: str, names: Names) -> tuple[Floats, Names]:
    """A matrix with a row and a column for each variable, in the order of `names` if it labels them.

    Returns it with `names`, or else with its own labels.
    """
    values, across, down = unwrap_matrix(matrix, what)
    values = read_rows(values, what).values

    # Columns without labels, or with mere positions that nothing else refers to, are named as the rows are.
    if across is None or (are_positions(across) and set(across) not in (set(names or ()), set(down or ()))):
        across = down
    if across is None or values.shape != (len(across), len(across)):
        return values, names

    down = down or across
    names = names or across
    for side, labels in (("columns", across), ("rows", down)):
        if sorted(labels) != sorted(names):
            raise ValueError(f"{what} has the {side} {list(labels)}, but the variables are {list(names)}")
    rows = [down.index(name) for name in names]
    columns = [across.index(name) for name in names]
    return values[np.ix_(rows, columns)], names


def choice(value: Any, what: str, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return str(value)
    close = get_close_matches(str(value).lower(), list(options), n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"unknown {what} {value!r}.{guess} The choices are: {', '.join(options)}")


def integer(value: Any, what: str, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least or (most and int(value) > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{what} must be an integer {span}, not {value!r}")
    return int(value)


def fraction(value: Any, what: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{what} must be a number strictly between 0 and 1, not {value!r}")
    return float(value)


def numbers(values: Any, what: str) -> Floats:
    """A setting that is an array of any shape."""
    return as_numbers(computed(values, what), what).astype(float)


def read_goal(pf: float, window: int) -> tuple[float, int]:
    """The false-alarm limit of a test, and its number of instants."""
    return fraction(pf, "pf"), integer(window, "window", 1, MAX_WINDOW)
