"""Kernels: a formula of lanes, compiled into a loop over columns of doubles.

All kernels have one C signature, ``(rows, parameters, columns)``, so compiled code calls any of them through
its address and is itself compiled once. `columns` holds the addresses of the inputs, then of the outputs.
`rows` is a multiple of `WIDTH`.
"""

from __future__ import annotations

import ctypes
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock

from ..arrays import Floats
from .cache import announce, c_function, intrinsic
from .disk import digest
from .lanes import BUILDER, DOUBLES, WIDTH, Lanes, broadcast, lift
from .memory import ADDRESS, array_address, call, load, offset, store

_DOUBLE, _LANE = ir.DoubleType(), ir.IntType(32)
_SIGNATURE = types.void(types.int64, types.int64, types.int64)
_KERNELS: dict[str, Kernel] = {}
_MACHINE_CODE: dict[str, Any] = {}  # keeps every address alive for as long as the process


@dataclass(frozen=True, eq=False)
class Kernel:
    """``formula(*inputs, *parameters)`` for every row.

    With `summed`, the results are added up over the rows and stored side by side in one output.
    """

    name: str
    formula: Callable[..., Sequence[Lanes]]
    inputs: int
    outputs: int = 1
    parameters: int = 0
    summed: bool = False

    @cached_property
    def address(self) -> int:
        with global_compiler_lock:
            key = "-".join(self._identity)
            if key not in _MACHINE_CODE:
                _MACHINE_CODE[key] = c_function(_entry_point(self), _SIGNATURE, *self._identity)
        return int(_MACHINE_CODE[key].address)

    @cached_property
    def _identity(self) -> tuple[str, str]:
        """A name that suits a file, and a digest that changes with any edit to the formula."""
        shape = self.inputs, self.outputs, self.parameters, self.summed
        return re.sub(r"[^a-zA-Z0-9]", "_", self.name), digest(self.formula, shape, _loop_digest())

    def assembly(self) -> str:
        """The machine code, compiled afresh because numba does not cache its text."""
        function = c_function(_entry_point(self), _SIGNATURE, self._identity[0], None)
        return str(vars(function)["_library"].get_asm_str())  # numba has no public way to a cfunc's assembly

    def __call__(self, inputs: Sequence[Floats], parameters: Sequence[float] = ()) -> Floats:
        """Run on columns that come from `padded` or from another kernel. Returns a row for each output."""
        rows = len(inputs[0])
        results = np.empty((self.outputs, rows))
        start = address_of(results)
        addresses = [*map(address_of, inputs), *(start + 8 * rows * k for k in range(self.outputs))]
        _PROTOTYPE(self.address)(
            rows, (ctypes.c_double * len(parameters))(*parameters), (ctypes.c_int64 * len(addresses))(*addresses)
        )
        return results


_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


def address_of(array: Floats) -> int:
    """``array.ctypes.data``, at half the cost where the array is writable and contiguous."""
    if array.flags.carray and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def padded(column: Floats, filler: float = 0.5) -> Floats:
    """A contiguous copy whose length is a whole number of vectors."""
    return np.concatenate([column, np.full(-len(column) % WIDTH, filler)])


def _entry_point(kernel: Kernel) -> Callable[[int, int, int], None]:
    """numba passes only literals to `_loop`, so the kernel goes there by a key."""
    key = "-".join(kernel._identity)
    _KERNELS[key] = kernel

    def run(rows: int, parameters: int, columns: int) -> None:
        _loop(key, rows, parameters, columns)

    return run


@intrinsic
def _loop(_context: Any, name: Any, rows: Any, parameters: Any, columns: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        announce()
        token = BUILDER.set(builder)
        try:
            _write_loop(builder, _KERNELS[name.literal_value], *arguments[1:])
        finally:
            BUILDER.reset(token)

    return types.void(name, rows, parameters, columns), generate


@cache
def _loop_digest() -> str:
    return digest(_write_loop)


def _write_loop(builder: Any, kernel: Kernel, rows: Any, parameters: Any, columns: Any) -> None:
    def read(array: Any, index: Any, kind: Any) -> Any:
        return load(builder, offset(builder, array, index), kind)

    def write(array: Any, index: Any, value: Any) -> None:
        store(builder, offset(builder, array, index), value)

    count = kernel.inputs + (1 if kernel.summed else kernel.outputs)
    addresses = [read(columns, ADDRESS(k), ADDRESS) for k in range(count)]
    sources, targets = addresses[: kernel.inputs], addresses[kernel.inputs :]
    fixed = [broadcast(read(parameters, ADDRESS(k), _DOUBLE)) for k in range(kernel.parameters)]
    sums = [cgutils.alloca_once_value(builder, DOUBLES(None)) for _ in range(kernel.outputs * kernel.summed)]

    with cgutils.for_range_slice(builder, ADDRESS(0), rows, ADDRESS(WIDTH)) as (row, _):
        inputs = [Lanes(read(source, row, DOUBLES)) for source in sources]
        for k, result in enumerate(kernel.formula(*inputs, *fixed)):
            if kernel.summed:
                builder.store(builder.fadd(builder.load(sums[k]), lift(result).code), sums[k])
            else:
                write(targets[k], row, lift(result).code)

    for k, slot in enumerate(sums):
        vector, total = builder.load(slot), _DOUBLE(0)
        for lane in range(WIDTH):
            total = builder.fadd(total, builder.extract_element(vector, _LANE(lane)))
        write(targets[0], ADDRESS(k), total)


@intrinsic
def call_kernel(_context: Any, address: Any, rows: Any, parameters: Any, columns: Any) -> Any:
    """In compiled code, run the kernel at an address. The last two arguments are contiguous arrays."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = [array_address(target, builder, signature.args[k], arguments[k]) for k in (2, 3)]
        call(builder, arguments[0], [arguments[1], *arrays])

    return types.void(types.int64, types.int64, parameters, columns), generate
