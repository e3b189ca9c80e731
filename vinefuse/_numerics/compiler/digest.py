"""A digest of all the code that a function can reach, so that its machine code is never stale.

numba notices edits to a function's own file only. A formula, however, inlines others from anywhere: from this
package, from a user's module or from a notebook, where there is no file at all. So the digest follows the objects
themselves: bytecode, constants, globals, closures, classes and the attributes of instances.
"""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "scipy"}
_SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic, range, slice)


def digest(*roots: object) -> str:
    """The same text in every process for the same code and constants, and another one after any edit."""
    hashed = hashlib.sha256()
    visited: dict[int, tuple[int, object]] = {}  # holding each object keeps its id from being used again
    pending = list(roots)
    while pending:
        item = pending.pop()
        if isinstance(item, _SCALARS):
            hashed.update(repr(item).encode())
        elif isinstance(item, tuple):  # whether equal tuples are one object differs between processes
            pending += [len(item), *item]
        elif id(item) in visited:
            hashed.update(b"<%d>" % visited[id(item)][0])
        else:
            visited[id(item)] = len(visited), item
            pending += _contents(item)
    return hashed.hexdigest()[:16]


def _from_library(item: Any) -> bool:
    module = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> list[str]:
    """The globals and attributes that some code mentions, its inner functions included."""
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant))
    return [*code.co_names, *inner]


def _mentioned(namespace: Mapping[str, Any], names: Sequence[str], entered: tuple[ModuleType, ...] = ()) -> list[Any]:
    """What these names stand for in a namespace, and in the modules that they name there."""
    found = [namespace[name] for name in names if name in namespace]
    modules = [item for item in found if isinstance(item, ModuleType) and not _from_library(item)]
    inner = (_mentioned(vars(module), names, (*entered, module)) for module in modules if module not in entered)
    return [*found, *(item for items in inner for item in items)]


def _contents(item: Any) -> list[Any]:
    """All that decides what an object does."""
    match item:
        case CodeType():
            return [item.co_code, *item.co_names, *item.co_consts]
        case list():
            return [len(item), *item]
        case dict():
            return [*item.items()]
        case set() | frozenset():
            return sorted(map(repr, item))
        case np.ndarray():
            return [item.dtype.str, item.shape, item.tobytes()]
        case ModuleType():
            return [item.__name__]
        case partial():
            return [item.func, item.args, item.keywords]
        case MethodType():
            return [item.__func__, item.__self__]
        case property():
            return [item.fget]
        case cached_property():
            return [item.func]
        case FunctionType() if not _from_library(item):
            names = list(dict.fromkeys(_names(item.__code__)))
            enclosed = dict(
                zip(item.__code__.co_freevars, (c.cell_contents for c in item.__closure__ or ()), strict=True)
            )
            used = [*_mentioned(item.__globals__, names), *_mentioned(enclosed, [*enclosed, *names])]
            return [item.__code__, item.__defaults__, item.__kwdefaults__, *used]
        case type() if not _from_library(item):
            members = vars(item).items()
            return [*item.__bases__, *(pair for pair in members if callable(pair[1]) or not pair[0].startswith("__"))]
    if hasattr(item, "__wrapped__"):
        return [item.__wrapped__]
    if _from_library(type(item)):
        return [str(getattr(item, "__name__", type(item).__name__))]
    slots = [getattr(item, name, None) for name in getattr(item, "__slots__", ())]
    return [type(item), getattr(item, "__dict__", None), *slots]
