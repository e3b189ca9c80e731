"""Checks on the arguments that are not data. Each returns a clean value, or names the cause."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._numerics.arrays import Floats
from .containers import Names, as_numbers, computed, decoded, label, named_parts
from .labels import are_positions, as_text, is_pandas, is_series, is_xarray, row_labels, with_variables_last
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
    value = _by_column(value, what, width, names)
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


def _by_column(value: Any, what: str, width: int, names: Names) -> Any:
    """A setting that carries labels, as a list in the order of the columns. Any other stays as it is."""
    value, wanted = computed(value, what), names or as_text(range(width))
    if is_xarray(value) and value.ndim > 1 and (turned := with_variables_last(value, names)).dims[-1] in value.indexes:
        value = turned  # without labels, it is a list with an item for each column
    if is_pandas(value) and value.ndim == 2:
        across, down = (set(as_text(labels)) == set(wanted) for labels in (value.columns, value.index))
        value = value.T if names and down and not across else value
    keys, items = named_parts(value)
    if keys is None and not isinstance(value, Mapping):
        return _named_items(value, what, names) if names and isinstance(value, list | tuple) else value
    keys = keys or ()
    if sorted(keys) == sorted(wanted):
        items = [items[keys.index(name)] for name in wanted]
    elif isinstance(value, Mapping) or (names and not are_positions(keys)):
        raise ValueError(f"{what} is given for {list(keys)}, but the columns are {names or 'unnamed'}")
    arrays = (np.asarray(decoded(item)) if hasattr(item, "to_numpy") else item for item in items)
    return [item.squeeze()[()] if isinstance(item, np.ndarray) else item for item in arrays]


def _named_items(items: Sequence[Any], what: str, names: Sequence[str]) -> Sequence[Any]:
    """A list with one item for each column, in which Series that bear the columns' names go by those."""
    for item in items:
        keys = named_parts(item)[0]
        if keys and set(keys) == set(names) and not are_positions(keys):
            raise ValueError(
                f"{what} is a list, which has one item for each column, but its items name all the columns. "
                "Give a frame, or a dict by column name"
            )
    titles = [str(item.name) for item in items if is_series(item)]
    return (
        [items[titles.index(name)] for name in names]
        if sorted(titles) == sorted(names) and len(items) == len(names)
        else items
    )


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
    matrix = computed(matrix, what)
    values, found, _ = read_rows(matrix, what)
    index = row_labels(matrix)
    down = None if index is None or are_positions(as_text(index)) else as_text(index)
    if found is None or (are_positions(found) and set(found) != set(names or ()) and set(found) != set(down or ())):
        found = down
    if found is None or values.shape != (len(found),) * 2:
        return values, names
    down, names = down or found, names or found
    for side, labels in (("columns", found), ("rows", down)):
        if sorted(labels) != sorted(names):
            raise ValueError(f"{what} has the {side} {list(labels)}, but the variables are {list(names)}")
    return values[np.ix_([down.index(name) for name in names], [found.index(name) for name in names])], names


def read_axes(table: Any, what: str, names: Names) -> tuple[Floats, Names]:
    """An array with an axis for each variable. The axes of a DataArray are put in the order of `names`.

    Returns it with `names`, or else with the names of its own axes.
    """
    if is_xarray(table) and as_text(table.dims) != tuple(f"dim_{k}" for k in range(table.ndim)):
        found = as_text(table.dims)
        if sorted(found) != sorted(names := names or found):
            raise ValueError(f"{what} has the axes {list(found)}, but the variables are {list(names)}")
        table = table.sortby(list(table.indexes)).transpose(*(table.dims[found.index(name)] for name in names))
    return numbers(table, what), names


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
