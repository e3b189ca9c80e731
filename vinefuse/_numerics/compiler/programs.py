"""Programs: chains of kernels that run block by block, so that their intermediate columns stay in cache."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, count
from typing import Any, NamedTuple, NewType

import numpy as np

from ..arrays import Floats, Integers
from ..threads import each
from .cache import compiled, short_loops
from .kernels import Kernel, call_kernel
from .lanes import WIDTH

Column = NewType("Column", int)
"""Stands for a column of numbers while a program is recorded."""

_BLOCK = 256
_CALLS_PER_TASK = 2**19  # rows times kernels: some milliseconds, after which Ctrl-C is noticed
_NO_POINTS = np.empty((1, 0))
_FEW = 64  # values, which take no time to copy
_DOUBLE = np.dtype(float)


_CONSTANT = Kernel("constant", lambda x: [x], inputs=0, parameters=1)


class _Step(NamedTuple):
    kernel: Kernel
    parameters: Sequence[float]
    inputs: Sequence[Column]
    outputs: Sequence[Column]


class Tape:
    """Records calls of kernels, to make a `Program` of those that the results need."""

    def __init__(self) -> None:
        self._names = count()
        self._inputs: list[Column] = []
        self._steps: list[_Step] = []
        self._conversions: dict[tuple[Kernel, Column], Column] = {}

    def inputs(self, number: int) -> list[Column]:
        """The next columns of the program's input."""
        columns = [Column(next(self._names)) for _ in range(number)]
        self._inputs += columns
        return columns

    def call(self, kernel: Kernel, inputs: Sequence[Column], parameters: Sequence[float] = ()) -> list[Column]:
        outputs = [Column(next(self._names)) for _ in range(kernel.outputs)]
        self._steps.append(_Step(kernel, parameters, inputs, outputs))
        return outputs

    def apply(self, kernel: Kernel, column: Column) -> Column:
        """Call a kernel of one input and one output."""
        return self.call(kernel, [column])[0]

    def converted(self, conversion: Kernel, column: Column) -> Column:
        """`apply`, unless the tape already has this column in that form."""
        if (conversion, column) not in self._conversions:
            self._conversions[conversion, column] = self.apply(conversion, column)
        return self._conversions[conversion, column]

    def converted_back(self, inverse: Kernel, conversion: Kernel, column: Column) -> Column:
        """Apply the inverse of a conversion. If the result is only ever `converted` again, neither step runs."""
        result = self.apply(inverse, column)
        self._conversions[conversion, result] = column
        return result

    def constant(self, number: float) -> Column:
        return self.call(_CONSTANT, [], [number])[0]

    def program(self, results: Sequence[Column]) -> Program:
        """Walk backwards, dropping unused steps and giving each column a slot only while it is needed."""
        slots: dict[Column, int] = {}
        free: list[int] = []

        def slot(column: Column) -> int:
            if column not in slots:
                slots[column] = free.pop() if free else len(slots)
            return slots[column]

        result_slots = [slot(column) for column in results]
        calls: list[tuple[int, int, int]] = []
        operands: list[int] = []
        parameters: list[float] = []
        for step in reversed(self._steps):
            if any(column in slots for column in step.outputs):
                calls.append((step.kernel.address, len(parameters), len(operands)))
                parameters += step.parameters
                operands += [slot(column) for column in (*step.inputs, *step.outputs)]
                free += [slots.pop(column) for column in step.outputs]
        counts, inputs = (len(slots) + len(free), len(calls), len(operands)), [slots.get(x, -1) for x in self._inputs]
        code = np.array([*counts, *chain(*calls[::-1]), *operands, *inputs, *result_slots], dtype=np.int64)
        return Program(code, np.array(parameters, dtype=float), (len(inputs),), len(results), len(calls))


@dataclass(frozen=True)
class Program:
    """Holds addresses of machine code, so it is good in this process only."""

    code: Integers
    """The counts of slots, calls and operands; then the calls, the operands, and the slots of inputs and results."""
    parameters: Floats
    row_shape: tuple[int]
    """The number of inputs."""
    results: int
    calls: int

    @property
    def input_slots(self) -> Integers:
        """-1 for an input that no result depends on."""
        return self.code[: len(self.code) - self.results][-self.row_shape[0] :]

    def __call__(
        self, rows: Floats, points: Floats = _NO_POINTS, *, out: Floats | None = None, workers: int | None = 1
    ) -> Floats:
        """The results for every row joined with every point. `out` may be `rows` itself."""
        if rows.shape[1] + points.shape[1] != self.row_shape[0]:  # compiled code checks no bounds
            raise ValueError(f"the program takes {self.row_shape[0]} columns")
        if out is None:
            out = np.empty((len(rows) * len(points), self.results))
        size = max(_CALLS_PER_TASK // (self.calls + 1) // _BLOCK, 1) * _BLOCK

        def task(start: int) -> None:
            first, skipped = divmod(start, len(points))
            last = first + (skipped + size - 1) // len(points)
            part = rows[first : last + 1]
            if not (part.flags.carray and part.dtype is _DOUBLE):  # one type for numba, whatever the caller holds
                part = np.array(part, dtype=float, order="C")
            _run(self.code, self.parameters, part, points, skipped, out[start : start + size])

        each(task, range(0, len(out), size), workers)
        return out

    def on_few(self, u: Any) -> Floats | None:
        """The only result at once, if `u` is a small array of doubles between 0 and 1 that needs no conversion."""
        if type(u) is not np.ndarray or u.dtype is not _DOUBLE:
            return None
        if u.ndim != 2 or not u.flags.carray:
            return self.on_few(np.array(u, order="C", ndmin=2)) if u.ndim < 3 and u.size <= _FEW else None
        if len(u) > WIDTH:
            return None
        out = np.empty(len(u))
        return out if _run_few(self.code, self.parameters, u, out) else None


@compiled
def _run_few(code: Integers, parameters: Floats, rows: Floats, out: Floats) -> bool:
    """`_run` for one vector of rows and one result. Says whether the rows were fit for it."""
    short_loops()
    slots, operands, count = code[0], 3 + 3 * code[1], code[2]
    if len(code) != operands + count + rows.shape[1] + 1 or not len(rows):
        return False
    work = np.empty(slots * WIDTH + count + 8)
    first = -np.int64(work.ctypes.data) // 8 % 8  # so that no vector takes more lines of the cache than it must
    addresses = work[first + slots * WIDTH :].view(np.int64)
    for k in range(count):
        addresses[k] = np.int64(work.ctypes.data) + 8 * (first + code[operands + k] * WIDTH)
    for j in range(rows.shape[1]):
        slot = code[operands + count + j]
        for i in range(len(rows)):
            if not 0.0 < rows[i, j] < 1.0:
                return False
        for i in range(WIDTH if slot >= 0 else 0):
            work[np.uint64(first + slot * WIDTH + i)] = rows[np.uint64(i if i < len(rows) else 0), j]
    for k in range(3, operands, 3):
        call_kernel(code[k], WIDTH, parameters[code[k + 1] :], addresses[code[k + 2] :])
    for i in range(len(rows)):
        out[i] = work[first + code[-1] * WIDTH + i]
    return True


@compiled
def _run(code: Integers, parameters: Floats, rows: Floats, points: Floats, point: int, out: Floats) -> None:
    calls, operands = code[3:], code[3 + 3 * code[1] :]
    input_slots, result_slots = operands[code[2] : len(operands) - out.shape[1]], code[len(code) - out.shape[1] :]
    block = _BLOCK if len(out) > WIDTH else WIDTH
    work = np.empty((code[0], block + 8))  # the odd length spreads the slots over the cache's sets
    addresses = np.empty(code[2], np.int64)
    for k in range(code[2]):
        addresses[k] = np.int64(work.ctypes.data) + operands[k] * work.strides[0]
    row_of, point_of = np.empty(block, np.uint64), np.empty(block, np.uint64)
    row, split = 0, rows.shape[1]
    for start in range(0, len(out), _BLOCK):
        size = min(_BLOCK, len(out) - start)
        rounded = (size + WIDTH - 1) // WIDTH * WIDTH
        for i in range(rounded):  # the last row is repeated to fill its vector
            row_of[i], point_of[i] = row, point
            if start + i + 1 < len(out):
                point += 1
                if point == len(points):
                    row, point = row + 1, 0
        for j in range(len(input_slots)):
            if input_slots[j] >= 0:
                column = work[input_slots[j]]
                for i in range(rounded):
                    column[i] = rows[row_of[i], j] if j < split else points[point_of[i], j - split]
        for k in range(0, 3 * code[1], 3):
            call_kernel(calls[k], rounded, parameters[calls[k + 1] :], addresses[calls[k + 2] :])
        for j in range(len(result_slots)):
            column, target = work[result_slots[j]], out[start:]
            for i in range(size):
                target[i, j] = column[i]
