"""The base of every model: an immutable value that compares, pickles, saves and prints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any, Generic, TypeVar

import numpy as np

from .records import Recorded, Savable
from .summary import Printed

AnyValue = TypeVar("AnyValue", bound="Value")

Result = TypeVar("Result")


class Value(Recorded):
    """Subclasses are frozen dataclasses. Their fields are their whole state; all else is cache."""

    def _set(self, **values: Any) -> None:
        """Assign fields during construction."""
        self.__dict__.update(values)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            for item in value if isinstance(value, tuple) else [value]:
                if isinstance(item, np.ndarray):
                    item.flags.writeable = False
        self._set(**state)

    def _key(self) -> Any:
        return _hashable(tuple(self.__getstate__().values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Shown(Value, Savable, Printed):
    """A value that prints as a table."""


def assembled(kind: type[AnyValue], **fields: Any) -> AnyValue:
    """A value with these fields, which are known to be sound, without a call of its constructor."""
    value = kind.__new__(kind)
    value._set(**fields)
    return value


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    return tuple(map(_hashable, value)) if isinstance(value, tuple) else value


class lazy(Generic[Result]):
    """Before Python 3.12, `functools.cached_property` lets one thread at a time compute, whatever the instance."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        result = instance.__dict__[self.compute.__name__] = self.compute(instance)
        return result
