"""Compilation with numba: on first use, without the GIL, and cached on disk where that is possible.

Functions that only compiled code calls are `inner`. They need no wrapper for Python and no cache of their own.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numba.extending
from numba.core import types
from numba.core.ccallback import CFunc
from numba.extending import register_jitable

from .disk import DiskCache, digest


def _refuse_without_jit(*_arguments: object) -> None:
    raise RuntimeError(
        "vinefuse writes its own machine code through numba, so it cannot run while NUMBA_DISABLE_JIT is set. "
        "Unset that variable"
    )


def _with_disk_cache(compilable: Any, name: str, code_digest: Callable[[], str]) -> Any:
    vars(compilable)["_cache"] = DiskCache(name, code_digest)  # numba has no public way to choose the cache
    return compilable


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar loop. Its digest is taken at its first use, when numba looks for it on disk."""
    if vars(numba.config)["DISABLE_JIT"]:
        return _refuse_without_jit

    def code_digest() -> str:
        found = digest(function)
        function.__qualname__ = f"{function.__name__}_{found}"  # symbols from different processes must not clash
        return found

    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return _with_disk_cache(numba.njit(**options)(function), name, code_digest)


def c_function(function: Callable[..., None], signature: Any, name: str, code_digest: str | None) -> Any:
    """Compile a function that is called through its address. Without a digest it is compiled afresh."""
    if vars(numba.config)["DISABLE_JIT"]:
        _refuse_without_jit()
    function.__qualname__ = f"{name}_{code_digest}"
    result = CFunc(function, (signature.args, signature.return_type), locals={}, options={"error_model": "numpy"})
    (_with_disk_cache(result, name, lambda: code_digest) if code_digest else result).compile()
    return result


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """numba's decorator for a function that writes its own LLVM code."""
    return numba.extending.intrinsic(prefer_literal=True)(definition)


@cache
def announce() -> None:
    """Say, once in a process, why it waits."""
    logging.getLogger("vinefuse").warning(
        "vinefuse: compiling kernels for this processor. Each is compiled at its first use and kept on disk."
    )


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """It may not allocate arrays, and in return counts no references to those that it is given."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """An `inner` function that is short enough to be copied into its callers."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, forceinline=True)(function)


@intrinsic
def short_loops(_context: Any) -> Any:
    """Declares that the caller's loops are short. They compile sooner, since they are not unrolled or vectorised."""

    def generate(_target: Any, builder: Any, _signature: Any, _arguments: Any) -> None:
        builder.function.attributes.add("minsize")
        builder.function.attributes.add("optsize")

    return types.void(), generate
