"""Compilation with numba: on first use, without the GIL, and cached on disk where that is possible."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numba.extending

from .digest import digest


def cached(decorator: Callable[..., Any], function: Any, key: str) -> Any:
    """Apply a numba decorator with a cache entry under this key, which holds the `digest` of the code."""
    function.__qualname__ = key
    try:
        return decorator(cache=True, error_model="numpy")(function)
    except (RuntimeError, OSError):  # neither the installation nor the user's cache folder is writable
        return decorator(error_model="numpy")(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar loop."""

    def decorator(**options: Any) -> Any:
        return numba.njit(nogil=True, **options)

    return cached(decorator, function, f"{function.__name__}_{digest(function)}")


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """numba's decorator for a function that writes its own LLVM code."""
    return numba.extending.intrinsic(prefer_literal=True)(definition)


@cache
def announce() -> None:
    """Say, once in a process, why it waits."""
    logging.getLogger("vinefuse").warning(
        "vinefuse: compiling kernels for this processor. Each is compiled at its first use and kept on disk."
    )
