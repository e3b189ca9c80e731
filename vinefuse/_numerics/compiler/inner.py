"""Functions that only compiled code calls. They need no wrapper for Python and no cache of their own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """It may not allocate arrays, and in return counts no references to those that it is given."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """An `inner` function that is short enough to be copied into its callers."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, forceinline=True)(function)
