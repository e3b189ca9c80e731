"""Kendall's tau-b in O(n log n), from columns that are sorted once however many pairs they enter."""

from __future__ import annotations

import math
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


def kendall_tau(x: Ranking, y: Ranking, weights: Floats | None = None) -> float:
    """Zero if either column is constant. A pair of rows counts with the product of their weights."""
    if weights is None:
        pairs = x.untied_pairs * y.untied_pairs
        return _concordance(x.order, x.ranks, y.ranks) / pairs**0.5 if pairs else 0.0
    weights = np.ldexp(weights, -math.frexp(weights.max())[1])  # exact, and the products stay in range
    balance, untied_x, untied_y = _weighted_concordance(x.order, x.ranks, y.ranks, weights)
    return balance / (untied_x * untied_y) ** 0.5 if untied_x * untied_y > 0 else 0.0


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


@compiled
def _weighted_concordance(order: Integers, x: Integers, y: Integers, weights: Floats) -> tuple[float, float, float]:
    """The weight of concordant minus discordant pairs, by a Fenwick tree, and that of untied pairs in each column."""
    n = len(order)
    tree, at_rank = np.zeros(n + 1), np.zeros(n)
    balance = untied_x = untied_y = entered_weight = 0.0
    entered = 0
    for i in range(n):
        while entered < x[order[i]]:
            weight, node = weights[order[entered]], np.int64(y[order[entered]]) + 1
            at_rank[node - 1] += weight
            entered, entered_weight = entered + 1, entered_weight + weight
            while node <= n:
                tree[node] += weight
                node += node & -node
        weight, node, below = weights[order[i]], np.int64(y[order[i]]), 0.0
        equal = at_rank[node]
        while node > 0:
            below += tree[node]
            node &= node - 1
        balance += weight * (2 * below + equal - entered_weight)
        untied_x += weight * entered_weight
    for i in range(entered, n):
        at_rank[y[order[i]]] += weights[order[i]]
    below = 0.0
    for rank in range(n):
        untied_y += at_rank[rank] * below
        below += at_rank[rank]
    return balance, untied_x, untied_y
