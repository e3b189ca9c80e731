"""Kendall's tau-b in O(n log n), from columns that are sorted once however many pairs they enter."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types

from .arrays import Floats, Integers
from .compiler.cache import compiled, intrinsic

_DIGIT = 4
_FAN = 2**_DIGIT


class Ranking(NamedTuple):
    order: Integers
    """The rows from the smallest value to the largest."""
    ranks: Integers
    """For each row, the number of rows with a smaller value."""
    untied_pairs: int


def ranking(values: Floats) -> Ranking:
    order = np.argsort(values)
    return Ranking(order, *_rank(np.ascontiguousarray(values), order))


def kendall_tau(x: Ranking, y: Ranking) -> float:
    """Zero if either column is constant."""
    pairs = x.untied_pairs * y.untied_pairs
    return _concordance(x.order, x.ranks, y.ranks) / pairs**0.5 if pairs else 0.0


@compiled
def _rank(values: Floats, order: Integers) -> tuple[Integers, int]:
    ranks = np.empty(len(order), np.uint32)
    rank = untied = 0
    for i in range(len(order)):
        if values[order[i]] != values[order[rank]]:
            rank = i
        ranks[order[i]] = rank
        untied += rank
    return ranks, untied


@intrinsic
def _add_signs(_context: Any, balance: Any, node: Any, digit: Any) -> Any:
    """``balance[node] += sign(arange(_FAN) - digit)`` as vector instructions."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.IntType(32), _FAN)
        data = target.make_array(signature.args[0])(target, builder, arguments[0]).data
        entries = builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[1]])
        first = builder.insert_element(vector(None), arguments[2], ir.IntType(32)(0))
        digits, positions = builder.shuffle_vector(first, first, vector(None)), vector(list(range(_FAN)))
        above, below = (builder.zext(builder.icmp_signed(op, positions, digits), vector) for op in "><")
        builder.store(builder.add(builder.load(entries, align=4), builder.sub(above, below)), entries, align=4)

    return types.void(balance, types.int64, types.int32), generate


@compiled
def _concordance(order: Integers, x: Integers, y: Integers) -> int:
    """Concordant minus discordant pairs.

    Rows enter by rising x into a tree of counters with one level for each hexadecimal digit of y. An entry
    holds the rows so far that share the higher digits and have a smaller digit here, minus those that have a
    larger one. So a query reads one entry a level, and an update is one short vector addition.
    """
    n, levels = len(order), 1
    while n >> (_DIGIT * levels):
        levels += 1
    starts = np.zeros(levels + 1, np.int64)
    for level in range(levels):
        starts[level + 1] = starts[level] + (n >> (_DIGIT * (level + 1))) + 1
    balance = np.zeros((starts[levels], _FAN), np.int32)
    total = entered = 0
    for i in range(n):
        while entered < x[order[i]]:
            rank = np.int64(y[order[entered]])
            for level in range(levels):
                digit, rank = np.int32(rank & (_FAN - 1)), rank >> _DIGIT
                _add_signs(balance, starts[level] + rank, digit)
            entered += 1
        rank = np.int64(y[order[i]])
        for level in range(levels):
            total += balance[starts[level] + (rank >> _DIGIT), rank & (_FAN - 1)]
            rank >>= _DIGIT
    return total
