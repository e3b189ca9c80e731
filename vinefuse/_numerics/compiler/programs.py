"""Programs: chains of kernels that run block by block, so that their intermediate columns stay in cache."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, NewType

import numpy as np

from ..arrays import Floats, Integers
from ..threads import each
from .cache import compiled
from .kernels import Kernel, call_kernel
from .lanes import WIDTH

Column = NewType("Column", int)
"""Stands for a column of numbers while a program is recorded."""

_BLOCK = 256
_CALLS_PER_TASK = 2**19  # rows times kernels: some milliseconds, after which Ctrl-C is noticed
_NO_POINTS = np.empty((1, 0))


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
        return Program(
            np.array(calls[::-1], dtype=np.int64).reshape(-1, 3),
            np.array(parameters, dtype=float),
            np.array(operands, dtype=np.int64),
            np.array([slots.get(column, -1) for column in self._inputs], dtype=np.int64),
            np.array(result_slots, dtype=np.int64),
            len(slots) + len(free),
        )


@dataclass(frozen=True)
class Program:
    """Holds addresses of machine code, so it is good in this process only."""

    calls: Integers
    parameters: Floats
    operands: Integers
    input_slots: Integers
    result_slots: Integers
    slots: int

    def __call__(
        self, rows: Floats, points: Floats = _NO_POINTS, *, out: Floats | None = None, workers: int | None = 1
    ) -> Floats:
        """The results for every row joined with every point. `out` may be `rows` itself."""
        if rows.shape[1] + points.shape[1] != len(self.input_slots):  # compiled code checks no bounds
            raise ValueError(f"the program takes {len(self.input_slots)} columns")
        if out is None:
            out = np.empty((len(rows) * len(points), len(self.result_slots)))
        size = max(_CALLS_PER_TASK // (len(self.calls) + 1) // _BLOCK, 1) * _BLOCK

        def task(start: int) -> None:
            first, skipped = divmod(start, len(points))
            last = first + (skipped + size - 1) // len(points)
            part = np.ascontiguousarray(rows[first : last + 1], dtype=float).view()
            part.flags.writeable = False  # one type for numba, whatever the caller holds
            code = self.calls, self.parameters, self.operands, self.input_slots, self.result_slots, self.slots
            _run(*code, part, points, skipped, out[start : start + size])

        each(task, range(0, len(out), size), workers)
        return out


@compiled
def _run(
    calls: Integers,
    parameters: Floats,
    operands: Integers,
    input_slots: Integers,
    result_slots: Integers,
    slots: int,
    rows: Floats,
    points: Floats,
    point: int,
    out: Floats,
) -> None:
    work = np.zeros((slots, _BLOCK + 8))  # the odd length spreads the slots over the cache's sets
    addresses = np.empty(len(operands), np.int64)
    for k in range(len(operands)):
        addresses[k] = work[operands[k]].ctypes.data
    row_of, point_of = np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.uint64)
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
        for k in range(len(calls)):
            call_kernel(calls[k, 0], rounded, parameters[calls[k, 1] :], addresses[calls[k, 2] :])
        for j in range(len(result_slots)):
            column, target = work[result_slots[j]], out[start:]
            for i in range(size):
                target[i, j] = column[i]
