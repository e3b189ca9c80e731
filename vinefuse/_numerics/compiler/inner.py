"""Functions that only compiled code calls. They need no wrapper for Python and no cache of their own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba.core import types
from numba.extending import register_jitable

from .cache import intrinsic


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
