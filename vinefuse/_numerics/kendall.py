"""Kendall's tau-b in O(n log n), from columns that are sorted once however many pairs they enter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types

from .arrays import Floats, Integers
from .compiler.cache import compiled, intrinsic
from .compiler.memory import ADDRESS, array_address, load, offset, store

_DIGIT = 4
_FAN = 2**_DIGIT


class Ranking(NamedTuple):
    order: Integers
    """The rows from the smallest value to the largest."""
    ranks: Integers
    """For each row, the number of rows with a smaller value."""
    untied_pairs: int


def ranking(values: Floats) -> Ranking:
    order, ranks = values.argsort(), np.empty(len(values), np.uint32)
    return Ranking(order, ranks, _rank(np.ascontiguousarray(values), order, ranks))


def kendall_tau(x: Ranking, y: Ranking, weights: Floats | None = None) -> float:
    """Zero if either column is constant. A pair of rows counts with the product of their weights."""
    if weights is None:
        pairs = float(x.untied_pairs) * y.untied_pairs
        return _concordances(x.order, x.ranks, y.ranks[None]).item() / math.sqrt(pairs) if pairs else 0.0
    weights = np.ldexp(weights, -math.frexp(weights.max())[1])  # exact, and the products stay in range
    balance, untied_x, untied_y = _weighted_concordance(x.order, x.ranks, y.ranks, weights)
    return balance / math.sqrt(untied_x * untied_y) if untied_x * untied_y > 0 else 0.0


def stacked(rankings: Sequence[Ranking]) -> tuple[Integers, Floats]:
    """The ranks of several columns, a row for each, and their numbers of untied pairs."""
    return np.array([x.ranks for x in rankings]), np.array([x.untied_pairs for x in rankings], float)


def kendall_taus(x: Ranking, ranks: Integers, untied_pairs: Floats) -> Floats:
    """`kendall_tau` between one column and each of several, which come from `stacked`."""
    return _concordances(x.order, x.ranks, ranks) / np.sqrt(np.maximum(float(x.untied_pairs) * untied_pairs, 1))


@compiled
def _rank(values: Floats, order: Integers, ranks: Integers) -> int:
    """Writes the ranks, and returns the number of untied pairs."""
    rank = untied = 0
    for i in range(len(order)):
        if values[order[i]] != values[order[rank]]:
            rank = i
        ranks[order[i]] = rank
        untied += rank
    return untied


@intrinsic
def _add_signs(_context: Any, balance: Any, entry: Any) -> Any:
    """In the node that holds an entry, add 1 to those after it and -1 to those before it, as vector instructions."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lane, vector = ir.IntType(32), ir.VectorType(ir.IntType(32), _FAN)
        start = array_address(target, builder, signature.args[0], arguments[0])
        node = offset(builder, start, builder.and_(arguments[1], ADDRESS(-_FAN)), 4)
        digit = builder.trunc(builder.and_(arguments[1], ADDRESS(_FAN - 1)), lane)
        first = builder.insert_element(vector(None), digit, lane(0))
        digits, positions = builder.shuffle_vector(first, first, vector(None)), vector(list(range(_FAN)))
        above, below = (builder.zext(builder.icmp_signed(op, positions, digits), vector) for op in "><")
        store(builder, node, builder.add(load(builder, node, vector, 4), builder.sub(above, below)), 4)

    return types.void(balance, types.uint64), generate


@compiled
def _concordances(order: Integers, x: Integers, others: Integers) -> Integers:
    """Concordant minus discordant pairs, between x and each row y of `others`.

    Rows enter by rising x into a tree of counters with one level for each hexadecimal digit of y. An entry
    holds the rows so far that share the higher digits and have a smaller digit here, minus those that have a
    larger one. So a query reads one entry a level, and an update is one short vector addition. The levels take turns.
    """
    n, tied = len(order), False
    memory, totals = np.empty(n + 2 * _FAN, np.int32), np.empty(len(others), np.int64)
    balance = memory[-np.int64(memory.ctypes.data) // 4 % _FAN :]  # each node fills one line of the cache
    earlier, y = np.empty(n, np.uint32), np.empty(n, np.uint32)
    for i in range(n):
        earlier[i] = x[order[i]]
        tied = tied or earlier[i] != i
    for k in range(len(others)):
        for i in range(n):
            y[i] = others[k, np.uint64(order[i])]
        total = shift = 0
        while n >> shift:
            for i in range((n >> shift) + _FAN):
                balance[i] = 0
            entered = 0
            for i in range(n if tied else 0):
                while entered < earlier[i]:
                    _add_signs(balance, np.uint64(y[np.uint64(entered)] >> shift))
                    entered += 1
                total += balance[np.uint64(y[i] >> shift)]
            for i in range(0 if tied else n):
                total += balance[np.uint64(y[i] >> shift)]
                _add_signs(balance, np.uint64(y[i] >> shift))
            shift += _DIGIT
        totals[k] = total
    return totals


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
