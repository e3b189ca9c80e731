"""The labels of pandas and xarray objects: which axis holds the variables, and how rows are matched by their index."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .named import Names

# What a dimension is commonly called, in the singular. xarray's own `to_dataarray` makes one called "variable".
_VARIABLE_WORDS = frozenset(["variable", "var", "sensor", "channel", "feature", "column"])
_ROW_WORDS = frozenset(["time", "t", "date", "index", "row", "sample", "observation", "ob", "instant", "step"])


def as_text(labels: Any) -> tuple[str, ...]:
    return tuple(map(str, labels))


def are_positions(labels: Sequence[str]) -> bool:
    """Whether these are the labels 0, 1, ... that pandas gives when it is given none."""
    return tuple(labels) == as_text(range(len(labels)))


def is_pandas(data: Any) -> bool:
    return hasattr(type(data), "iloc")


def is_xarray(data: Any) -> bool:
    """Whether this is a DataArray. A Dataset is a mapping of them."""
    return hasattr(type(data), "isel") and hasattr(type(data), "dtype")


def is_series(data: Any) -> bool:
    """Whether this has one axis, with labels along it. It may be a row or a column."""
    return (is_pandas(data) or is_xarray(data)) and data.ndim == 1


def row_labels(data: Any) -> Any:
    """The pandas index along the rows, or None."""
    if is_xarray(data):
        return data.indexes.get(with_variables_last(data, None).dims[0]) if data.ndim else None
    return data.index if is_pandas(data) else None


def time_level(index: Any) -> Any:
    """A pandas index if it holds times, or its only level that does. Otherwise None."""
    levels = [] if index is None else [index.get_level_values(k) for k in range(index.nlevels)]
    found = [x for x in levels if x.dtype.kind in "mM" or x.inferred_type in ("datetime", "timedelta", "period")]
    return found[0] if len(found) == 1 else None


def with_variables_last(data: Any, names: Names) -> Any:
    """A DataArray whose last axis is that of the variables. Anything else stays as it is."""
    if not is_xarray(data) or data.ndim < 2:
        return data
    return data.transpose(..., _variable_dimension(data, names))


def _variable_dimension(data: Any, names: Names) -> Any:
    """It is told by the model's names, then by what the dimensions are called, and then by their labels."""
    labels = {dim: data.indexes[dim] for dim in data.dims if dim in data.indexes}
    text = [dim for dim, index in labels.items() if index.inferred_type == "string"]
    words = {dim: str(dim).lower().removesuffix("s") for dim in data.dims}
    called = [dim for dim in data.dims if words[dim] in _VARIABLE_WORDS]
    if names:
        fitting = [dim for dim, index in labels.items() if len(index) == len(names) and {*as_text(index)} == {*names}]
        if fitting := fitting or [dim for dim in text if not set(names).isdisjoint(labels[dim])]:
            return ([dim for dim in fitting if dim in called] or fitting)[-1]
    if called:
        return called[-1]
    times = [dim for dim, index in labels.items() if index.dtype.kind in "mM" or index.inferred_type == "period"]
    possible, last = [dim for dim in data.dims if dim not in times and words[dim] not in _ROW_WORDS], data.dims[-1]
    text = [dim for dim in text if dim in possible]
    if not possible or (last in possible and names and data.shape[-1] == len(names)):
        return last
    if last in possible:
        # Rows may have text for labels too, but they outnumber the variables.
        runs_on = data.shape[-1] > max(data.shape[:-1]) or (last in labels and labels[last].dtype.kind == "f")
        return text[-1] if text and runs_on else last
    if len(possible) > 1 and not text:
        raise ValueError(
            f"a DataArray ends with the dimension {last!r}, which holds rows, and any of {possible} might hold the "
            "variables. Transpose it so that they come last"
        )
    return (text or possible)[-1]


def with_levels_of(own: Any, wanted: Any) -> Any:
    """A MultiIndex with its levels in the order of another's, if they have the same names."""
    if own.nlevels > 1 and len(set(own.names)) == own.nlevels == wanted.nlevels and {*own.names} == {*wanted.names}:
        return own.reorder_levels([own.names.index(name) for name in wanted.names])
    return own


def row_positions(own: Any, wanted: Any, what: str, other: str) -> Any:
    """Where each label of one pandas index stands in another, or None if they agree already or one is absent."""
    if own is None or wanted is None:
        return None
    own = with_levels_of(own, wanted)
    levels = list(own.names), list(wanted.names)
    if any(name is not None and name != rival and name in levels[1] for name, rival in zip(*levels, strict=False)):
        cause = "its levels are {}, and not {}".format(*levels)
    elif own.equals(wanted):
        return None
    elif not (own.is_unique and wanted.is_unique):
        cause = "a label is repeated"
    elif len(own) != len(wanted) or ((positions := own.get_indexer(wanted)) < 0).any():
        cause = "they are not the same labels"
    else:
        return positions
    raise ValueError(
        f"{what} has another index than {other}, and its rows cannot be matched, because {cause}. "
        "Align them first, or pass arrays to match rows by position"
    )
