"""Machine code on disk. Whatever is wrong with an entry or its folder, the result is to compile again.

An entry is named after its function, the digest of that function's code, and a digest of all else that machine code
depends on: the argument types, the processor and the versions. It carries a checksum, since damaged machine code
would crash the process.

numba notices edits to a function's own file only. A formula, however, inlines others from anywhere: from this
package, from a user's module or from a notebook, where there is no file at all. So the digest of its code follows the
objects themselves: bytecode, constants, globals, closures, classes and the attributes of instances.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, IndexDataCacheFile, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "scipy"}
_SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic, range, slice)

_PACKAGE = Path(__file__).resolve().parents[2]
_LIFETIME = 180 * 86_400  # seconds, after which an entry that nothing has replaced is cleared too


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


def _short_hash(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def _folders() -> list[Path]:
    """Where entries may lie, in the order of preference. Each installation has folders of its own."""
    own = f"vinefuse-{_short_hash(str(_PACKAGE))}"
    if chosen := vars(numba.config)["CACHE_DIR"]:
        return [Path(chosen, own)]
    return [_PACKAGE / "__pycache__" / "compiled", Path(AppDirs("numba", appauthor=False).user_cache_dir, own)]


class DiskCache(NullCache):
    """Takes the place of numba's own cache for one function."""

    def __init__(self, name: str, code_digest: Callable[[], str]) -> None:
        self.name, self._take_digest = name, code_digest

    @cached_property
    def code_digest(self) -> str:
        return self._take_digest()

    def _entry(self, signature: Any, codegen: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, np.__version__, sys.implementation.cache_tag
        types = getattr(signature, "args", signature)
        return f"{self.name}-{self.code_digest}-{_short_hash(str(types), codegen.magic_tuple(), versions)}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        entry = self._entry(signature, context.codegen())
        for folder in _folders():
            with suppress(Exception):  # a damaged pickle can raise anything
                checksum, content = IndexDataCacheFile(str(folder), entry, None).load(entry)
                if checksum == hashlib.sha256(content).digest():
                    rtsys.initialize(context)  # all that loaded code needs; preparing the whole compiler is slow
                    return CompileResultCacheImpl.rebuild(self, context, pickle.loads(content))  # type: ignore[arg-type]
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses that are good in this process only
            return
        entry = self._entry(signature, result.codegen)
        content = dumps(CompileResultCacheImpl.reduce(self, result))  # type: ignore[arg-type]
        for folder in _folders():
            with suppress(Exception):  # such as a full disk, or a damaged index that cannot be removed
                folder.mkdir(parents=True, exist_ok=True)
                self._clear(folder, entry)
                IndexDataCacheFile(str(folder), entry, None).save(entry, (hashlib.sha256(content).digest(), content))
                return

    def _clear(self, folder: Path, entry: str) -> None:
        """Remove what is left of this entry, this function's earlier versions, and anything very old."""
        for file in os.scandir(folder):
            name, _, rest = file.name.partition("-")
            superseded = name == self.name and not rest.startswith(self.code_digest)
            with suppress(OSError):  # another process may be clearing too
                if superseded or file.name.startswith(entry) or file.stat().st_mtime < time.time() - _LIFETIME:
                    os.unlink(file)
