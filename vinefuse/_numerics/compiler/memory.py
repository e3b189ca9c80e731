"""LLVM instructions on addresses, which are held as plain integers.

Pointers are opaque. Only an llvmlite before 0.45 still needs to be told what they point to.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import llvmlite
from llvmlite import ir

ADDRESS = ir.IntType(64)

_OPAQUE = tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2])) >= (0, 45)


def _pointer(builder: Any, address: Any, kind: Any) -> Any:
    return builder.inttoptr(address, ir.PointerType() if _OPAQUE else ir.PointerType(kind))


def offset(builder: Any, address: Any, index: Any, size: int = 8) -> Any:
    """The address of entry `index` in an array whose entries have `size` bytes."""
    return builder.add(address, builder.mul(index, ADDRESS(size)))


def load(builder: Any, address: Any, kind: Any, align: int = 8) -> Any:
    return builder.load(_pointer(builder, address, kind), align=align, **({"typ": kind} if _OPAQUE else {}))


def store(builder: Any, address: Any, value: Any, align: int = 8) -> None:
    builder.store(value, _pointer(builder, address, value.type), align=align)


def array_address(target: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Where the data of one of numba's arrays begin."""
    return builder.ptrtoint(target.make_array(kind)(target, builder, array).data, ADDRESS)


class _Callee(ir.Value):
    """An opaque pointer does not say what kind of function it points to, so this says it."""

    def __init__(self, pointer: Any, function_type: Any) -> None:
        self.type, self.get_reference, self.function_type = pointer.type, pointer.get_reference, function_type


def call(builder: Any, address: Any, arguments: Sequence[Any]) -> None:
    """Call a function that returns nothing."""
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(_Callee(_pointer(builder, address, kind), kind), arguments)
