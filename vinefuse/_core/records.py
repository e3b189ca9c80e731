"""Records: models as plain dicts and lists, which JSON can hold.

A class that names a `kind` can be saved. Its record has an entry for each field, under the field's name without a
leading underscore or under the one that it is `saved_as`, and is read back by the fields' annotations. So kinds and
those names are part of the file format. A class whose constructor takes something else than its fields overrides
`_record` and `_from_record`.
"""

from __future__ import annotations

import base64
import math
import zlib
from dataclasses import Field, field, fields
from functools import cache
from types import UnionType
from typing import Any, ClassVar, Self, TypeAlias, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from .._numerics.arrays import frozen

Record: TypeAlias = dict[str, Any]

_KINDS: dict[str, type[Recorded]] = {}
_ARRAY_TYPES = ("bool", "uint8", "int8", "uint16", "int16", "int32", "int64", "float32", "float64")
_LONGEST_LIST = 1024
_NOT_FINITE = ("inf", "-inf", "nan")


class Recorded:
    """A dataclass that writes and reads its own record."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _kind: ClassVar[str | None]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        cls._kind = kind
        if kind is not None:
            _KINDS[kind] = cls

    def _record(self) -> Record:
        """The entries to save. They may hold arrays and other recorded values."""
        values = ((f, getattr(self, f.name)) for f in fields(self))
        return {_key(f): value for f, value in values if not (value is None and "later" in f.metadata)}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        """The value for entries as `to_record` has left them. The constructor checks that they fit together."""
        hints = _annotations(cls)  # type: ignore[arg-type]
        saved = [f for f in fields(cls) if _key(f) in record or "later" not in f.metadata]
        return cls(**{f.name: from_record(record[_key(f)], hints[f.name]) for f in saved})


class Savable(Recorded):
    """What a user may save on its own. Other recorded classes are parts of these."""


def later() -> Any:
    """A field that earlier files lack. It is None for them, and has an entry only where it is not None."""
    return field(default=None, metadata={"later": True})


def saved_as(key: str, *, absent_earlier: bool = False) -> Any:
    """A field that files know by another name. If it is `absent_earlier`, it is also what `later` declares."""
    if absent_earlier:
        return field(default=None, metadata={"key": key, "later": True})
    return field(metadata={"key": key})


def _key(member: Field[Any]) -> str:
    return member.metadata.get("key", member.name.lstrip("_"))


@cache
def _annotations(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def to_record(value: Any) -> Any:
    """JSON has no infinity or NaN, so those become the strings that `float` reads."""
    match value:
        case Recorded():
            if value._kind is None:
                raise TypeError(f"a {type(value).__name__} cannot be saved")
            return {"kind": value._kind, **to_record(value._record())}
        case np.ndarray():
            return {"type": value.dtype.name, "shape": list(value.shape), **_array_content(value)}
        case np.generic():
            return to_record(value.item())
        case dict():
            return {key: to_record(item) for key, item in value.items()}
        case list() | tuple():
            return [to_record(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def from_record(entry: Any, expected: Any) -> Any:
    """The value of a type that was annotated as `expected`, or a ValueError if the entry is something else."""
    origin, arguments = _origin(expected), get_args(expected)
    if origin in (Union, UnionType):
        fitting = [option for option in arguments if _has_form(entry, option)]
        return from_record(entry, (fitting or arguments)[0])
    if not _has_form(entry, expected):
        found = _class_of(entry).__name__ if isinstance(entry, dict) and "kind" in entry else f"{entry!r:.40}"
        raise ValueError(f"{found} stands where a {getattr(origin, '__name__', origin)} belongs")
    if origin is tuple:
        kinds = arguments[:1] * len(entry) if arguments[-1] is ... else arguments
        if len(kinds) != len(entry):
            raise ValueError(f"a list has {len(entry)} entries, where {len(kinds)} belong")
        return tuple(map(from_record, entry, kinds))
    if origin is np.ndarray:
        return _read_array(entry)
    if issubclass(origin, Recorded):
        return _class_of(entry)._from_record(entry)
    if issubclass(origin, tuple):
        return origin(*from_record(entry, tuple[*_annotations(origin).values()]))  # type: ignore[misc]
    return None if entry is None else origin(entry)


def _array_content(array: NDArray[Any]) -> Record:
    """A small array is a list of numbers. A large one is its little-endian bytes, compressed and in base 64."""
    if array.size <= _LONGEST_LIST:
        return {"values": to_record(array.ravel().tolist())}
    return {"packed": base64.b64encode(zlib.compress(array.astype(array.dtype.newbyteorder("<")).tobytes())).decode()}


def _read_array(entry: Record) -> NDArray[Any]:
    dtype, shape = np.dtype(entry["type"]), from_record(entry["shape"], tuple[int, ...])
    if "packed" not in entry:
        return frozen(entry["values"], dtype).reshape(shape)
    try:
        content = zlib.decompressobj().decompress(
            base64.b64decode(entry["packed"]), abs(math.prod(shape)) * dtype.itemsize + 1
        )
    except zlib.error as error:
        raise ValueError(f"an array is damaged ({error})") from None
    return frozen(np.frombuffer(content, dtype.newbyteorder("<")), dtype).reshape(shape)


def _class_of(record: Record) -> type[Recorded]:
    if record["kind"] not in _KINDS:
        raise ValueError(f"it holds an unknown kind of model, {record['kind']!r}")
    return _KINDS[record["kind"]]


def _origin(annotation: Any) -> Any:
    """The class behind an annotation, through any aliases. From numpy 2.5 on, `NDArray` is a `type` alias."""
    origin = get_origin(annotation) or annotation
    return _origin(origin.__value__) if hasattr(origin, "__value__") else origin


def _has_form(entry: Any, expected: Any) -> bool:
    origin = _origin(expected)
    if issubclass(origin, Recorded):
        return isinstance(entry, dict) and issubclass(_class_of(entry), origin)
    if issubclass(origin, tuple):
        return isinstance(entry, list)
    if origin is np.ndarray:
        return isinstance(entry, dict) and entry.get("type") in _ARRAY_TYPES
    if origin is float:
        return type(entry) in (int, float) or entry in _NOT_FINITE
    if origin is int:  # a program that has rewritten the file may spell 3 as 3.0
        return type(entry) is int or (type(entry) is float and entry.is_integer())
    return type(entry) is origin
