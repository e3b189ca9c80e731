"""The names of columns, and an array that knows them and forgets them wherever they might no longer be true."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Names: TypeAlias = tuple[str, ...] | None

_ENTRYWISE = frozenset(["copy", "round", "around", "clip", "astype", "nan_to_num", "where"])
"""The functions of numpy, other than ufuncs, that leave each entry in its place."""

_ALONG_AN_AXIS: dict[str, tuple[int, int | None]] = {
    "take": (2, None),
    "compress": (2, None),
    "delete": (2, None),
    "repeat": (2, None),
    "roll": (2, None),
    "flip": (1, None),
    "sort": (1, -1),
    "concatenate": (1, 0),
    "split": (2, 0),
    "array_split": (2, 0),
}
"""Those that move entries along one axis, with the position and the default of their argument `axis`."""

_ALONG_ROWS = frozenset(["vstack", "vsplit", "flipud"])


def label(names: Names, column: int) -> str:
    """What messages call a column."""
    return f"column {column}" if names is None else f"column {names[column]!r}"


def as_text(labels: Iterable[Any]) -> tuple[str, ...]:
    return tuple(map(str, labels))


def are_positions(labels: Sequence[str]) -> bool:
    """Whether these are the labels 0, 1, ... that a frame has when it is given none."""
    return tuple(labels) == as_text(range(len(labels)))


class NamedColumns(np.ndarray):
    """An array that remembers the names along its last axis, as long as only rows are picked or entries changed.

    Names are passed on only by the operations listed here. Whatever else numpy derives from it has none.
    """

    names: Names = None

    def __getitem__(self, key: Any) -> Any:
        plain = np.asarray(self)
        if isinstance(key, str) and self.names:
            if key not in self.names:
                raise KeyError(f"there is no column {key!r}: the columns are {self.names}")
            return plain[..., self.names.index(key)]
        result = plain[key]
        return _under(self.names, result) if self.names and _spares_columns(key, self.shape) else result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        result = getattr(ufunc, method)(*_plain(inputs), **{key: _plain(value) for key, value in options.items()})
        entrywise = method == "__call__" and ufunc.signature is None
        names = _shared_names(inputs) if entrywise else None
        if (targets := options.get("out")) is None:
            return _under(names, result)
        for target in targets:
            if isinstance(target, NamedColumns) and target.names != names:
                target.names = None
        results = result if isinstance(result, tuple) else (result,)
        filled = tuple(new if target is None else target for target, new in zip(targets, results, strict=True))
        return filled if isinstance(result, tuple) else filled[0]

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, kwargs: Any) -> Any:
        plain = _plain(tuple(args)), {key: _plain(value) for key, value in kwargs.items()}
        result = np.asarray(self).__array_function__(function, (np.ndarray,), *plain)
        name, spared = function.__name__, False
        if name in _ALONG_AN_AXIS:
            position, default = _ALONG_AN_AXIS[name]
            spared = self._holds_rows(args[position] if len(args) > position else kwargs.get("axis", default))
        elif name in _ALONG_ROWS:
            spared = name == "vstack" or self.ndim > 1
        elif name in _ENTRYWISE:
            spared = name != "where" or len(args) == 3
        return _under(_shared_names(args), result) if spared else result

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def _holds_rows(self, axis: Any) -> bool:
        return isinstance(axis, int | np.integer) and self.ndim > 1 and axis not in (-1, self.ndim - 1)

    def copy(self, order: Any = "C") -> Any:
        return _under(self.names, np.array(self, order=order))

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy("K")

    def __reduce_ex__(self, protocol: Any) -> Any:
        return named_columns, (np.asarray(self), self.names)

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        return _under(self.names, np.asarray(self).astype(*args, **kwargs))

    def round(self, *args: Any, **kwargs: Any) -> Any:
        return np.round(self, *args, **kwargs)

    def take(self, *args: Any, **kwargs: Any) -> Any:
        return np.take(self, *args, **kwargs)

    def repeat(self, *args: Any, **kwargs: Any) -> Any:
        return np.repeat(self, *args, **kwargs)

    def compress(self, condition: Any, *args: Any, **kwargs: Any) -> Any:
        return np.compress(condition, self, *args, **kwargs)

    def sort(self, axis: Any = -1, *args: Any, **kwargs: Any) -> None:
        np.asarray(self).sort(axis, *args, **kwargs)
        self.names = self.names if self._holds_rows(axis) else None

    def partition(self, kth: Any, axis: Any = -1, *args: Any, **kwargs: Any) -> None:
        np.asarray(self).partition(kth, axis, *args, **kwargs)
        self.names = self.names if self._holds_rows(axis) else None


def named_columns(values: NDArray[Any], names: Names) -> NamedColumns:
    result = values.view(NamedColumns)
    result.names = names
    return result


def _under(names: Names, result: Any) -> Any:
    """An array, or each of several, with the names if it has a column for each."""
    if type(result) in (list, tuple):
        return type(result)(_under(names, part) for part in result)
    fits = names and type(result) is np.ndarray and result.shape[-1:] == (len(names),)
    return named_columns(result, names) if fits else result


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return np.asarray(value) if isinstance(value, NamedColumns) else value


def _shared_names(operands: Iterable[Any]) -> Names:
    """The names of the operands that have any, unless they disagree."""
    arrays = (item for operand in operands for item in (operand if type(operand) in (list, tuple) else [operand]))
    found = {array.names for array in arrays if isinstance(array, NamedColumns) and array.names}
    return found.pop() if len(found) == 1 else None


def _spares_columns(key: Any, shape: tuple[int, ...]) -> bool:
    """Whether an index leaves the last axis whole, in its order and in its place."""
    parts = key if isinstance(key, tuple) else (key,)
    if not any(part is ... for part in parts[:-1]) and sum(map(_axes_taken, parts)) < len(shape):
        return True
    last = parts[-2] if parts[-1] is ... and len(parts) > 1 else parts[-1]
    return isinstance(last, slice) and range(shape[-1])[last] == range(shape[-1])


def _axes_taken(part: Any) -> int:
    if part is None or part is ...:
        return 0
    index = np.asarray(part)
    return index.ndim if index.dtype == bool else 1
