"""Compilation with numba: on first use, without the GIL, and cached on disk where that is possible."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.extending

_PACKAGE = Path(__file__).parent.parent


@cache
def _fingerprint(file: str) -> str:
    """A digest of a file and of all code that can be inlined into it; numba watches only the file itself."""
    shared = [*_PACKAGE.glob("_numerics/*.py"), *_PACKAGE.glob("pair/families/*.py")]
    sources = (path.read_bytes() for path in [Path(file), *sorted(shared)] if path.is_file())
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def cached(decorator: Callable[..., Any], function: Any, name: str, file: str) -> Any:
    """Apply a numba decorator with a cache entry of the function's own, so that processes cannot mix them."""
    function.__qualname__ = f"{name}_{_fingerprint(file)}"
    try:
        return decorator(cache=True, error_model="numpy")(function)
    except (RuntimeError, OSError):  # neither the installation nor the user's cache folder is writable
        return decorator(error_model="numpy")(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar loop."""

    def decorator(**options: Any) -> Any:
        return numba.njit(nogil=True, **options)

    return cached(decorator, function, function.__name__, function.__code__.co_filename)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """numba's decorator for a function that writes its own LLVM code."""
    return numba.extending.intrinsic(prefer_literal=True)(definition)


@cache
def announce() -> None:
    """Say, once in a process, why it waits."""
    logging.getLogger("vinefuse").warning(
        "vinefuse: compiling kernels for this processor. Each is compiled at its first use and kept on disk."
    )
