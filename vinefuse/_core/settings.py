"""Checks on the arguments that are not data. Each returns a clean value, or names the cause."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._numerics.arrays import Floats
from .tables import Names, as_numbers, label, named_parts

MAX_WINDOW = 10**6


def read_names(names: Sequence[str] | None, width: int) -> Names:
    if names is None:
        return None
    if isinstance(names, str) or not all(isinstance(n, str) for n in names) or {len(names), len(set(names))} != {width}:
        raise ValueError(f"names must be {width} different strings, not {names!r}")
    return tuple(str(name) for name in names)


def one_or_each(value: Any, what: str, width: int, names: Names, check: Callable[[Any, str], Any]) -> list[Any]:
    """A setting given once for all columns, as a sequence with one for each, or by column name."""
    if hasattr(value, "columns") or hasattr(value, "keys"):
        keys, items = named_parts(value, what)
        keys, wanted = keys or (), names or tuple(map(str, range(width)))
        if sorted(keys) == sorted(wanted):
            items = [items[keys.index(name)] for name in wanted]
        elif isinstance(value, Mapping) or (names and keys != tuple(map(str, range(len(keys))))):
            raise ValueError(f"{what} is given for {list(keys)}, but the columns are {names or 'unnamed'}")
        value = [item.to_numpy().squeeze()[()] if hasattr(item, "to_numpy") else item for item in items]
    if isinstance(value, str) or not np.iterable(value):
        return [check(value[()] if isinstance(value, np.ndarray) else value, what)] * width
    values = list(value)
    if len(values) != width:
        raise ValueError(f"{what} must be one value, or one for each of the {width} columns, not {len(values)}")
    return [check(item, f"{what} of {label(names, j)}") for j, item in enumerate(values)]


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
    return as_numbers(values, what, None).astype(float)


def read_goal(pf: float, window: int) -> tuple[float, int]:
    """The false-alarm limit of a test, and its number of instants."""
    return fraction(pf, "pf"), integer(window, "window", 1, MAX_WINDOW)
