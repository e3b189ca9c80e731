"""Decision trees that are grown by random cuts of one sensor at a time.

A tree's nodes are listed depth first, so that a node's lower child follows it directly.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...._numerics.arrays import Floats, Integers
from ...._numerics.compiler.cache import compiled

_UNIT = 2.0**28  # terms are summed as whole numbers of this fraction, since such sums vectorise


class Growth(NamedTuple):
    """How a tree is grown."""

    depth: int
    least: float
    """The fewest rows in a leaf."""
    tries: int
    """The sensors that are offered one random cut each, of which the best is taken."""
    shrinkage: float
    """The weight with which a leaf's value is drawn towards that of its parent."""


@compiled
def _best_cut(
    codes: Integers,
    rows: Integers,
    terms: Integers,
    span: tuple[int, int],
    scratch: Integers,
    order: Integers,
    growth: Growth,
    rng: np.random.Generator,
) -> tuple[int, int, float]:
    """The sensor (-1 if no cut is possible), the highest code of the lower side, and that side's share of the weight.

    A cut is judged on the rows in `span` that have its sensor's report.
    """
    best, best_gain, tried = (-1, 0, 0.0), -np.inf, 0
    start, size = np.uint64(span[0]), np.uint64(span[1] - span[0])
    for place in range(len(order)):
        pick = place + int(rng.random() * (len(order) - place))
        order[place], order[pick] = order[pick], order[place]
        sensor, low, high = np.uint64(order[place]), 256, -1
        for i in range(size):
            code = codes[sensor, rows[start + i]]
            scratch[i], low, high = code, min(low, code & 511), max(high, code)  # a lost report's -1 becomes 511
        if low >= high:
            continue
        cut = low + int(rng.random() * (high - low))
        total, weight, count, total_above, weight_above, count_above = 0, 0, 0, 0, 0, 0
        for i in range(size):
            below, above = -np.int64((scratch[i] & 511) <= cut), -np.int64(scratch[i] > cut)
            total, total_above = total + (below & terms[0, start + i]), total_above + (above & terms[0, start + i])
            weight, weight_above = weight + (below & terms[1, start + i]), weight_above + (above & terms[1, start + i])
            count, count_above = count + (below & terms[2, start + i]), count_above + (above & terms[2, start + i])
        if min(count, count_above) < growth.least * _UNIT:
            continue
        share, lighter = weight / (weight + weight_above), min(weight, weight_above) / _UNIT
        gain = (total / weight - total_above / weight_above) ** 2 * share * weight_above
        gain *= lighter / (lighter + growth.shrinkage)
        if gain > best_gain:
            best, best_gain = (order[place], cut, share), gain
        tried += 1
        if tried == growth.tries:
            break
    return best


@compiled
def grow(codes: Integers, sums: Floats, growth: Growth, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A tree whose leaves predict total / weight, where `sums` holds each row's total, weight and count.

    The last axis of `codes` and `sums` is the rows. Returns each node's sensor, cut and value, and the value for each
    row. A leaf has sensor -1, and the value of any other node is its lower side's share. A row whose report is lost
    takes a side at random.
    """
    n, order, size = codes.shape[1], np.arange(len(codes)), 0
    rows, terms, scratch = np.empty(n, np.uint32), np.empty((3, n), np.int64), np.empty(n, np.int16)
    for i in range(n):
        rows[i] = i
        for k in range(3):
            terms[k, i] = math.ceil(sums[k, i] * _UNIT)
    nodes, fitted, pending = np.empty((2 * n, 3)), np.empty(n), [(0, n, 0, np.nan)]
    while pending:
        start, stop, depth, outer = pending.pop()
        first, end, total, weight, count = np.uint64(start), np.uint64(stop), 0, 0, 0
        some = False
        for i in range(first, end):
            total, weight, count = total + terms[0, i], weight + terms[1, i], count + terms[2, i]
            some |= terms[0, i] != 0
        pull = growth.shrinkage * _UNIT
        value = (total + pull * outer) / (weight + pull) if depth else total / weight
        sensor, cut, share = -1, 0, value
        if depth < growth.depth and count >= 2 * growth.least * _UNIT and some and total != weight:
            sensor, cut, share = _best_cut(codes, rows, terms, (start, stop), scratch, order, growth, rng)
        nodes[size, 0], nodes[size, 1], nodes[size, 2] = sensor, cut, value if sensor < 0 else share
        size += 1
        if sensor < 0:
            for i in range(first, end):
                fitted[rows[i]] = value
            continue
        middle = first
        for i in range(first, end):
            code = codes[np.uint64(sensor), rows[i]]
            rows[i], rows[middle] = rows[middle], rows[i]
            for k in range(3):
                terms[k, i], terms[k, middle] = terms[k, middle], terms[k, i]
            middle += np.uint64(code <= cut if code >= 0 else rng.random() < share)
        split: Any = np.int64(middle)
        pending.append((split, stop, depth + 1, value))
        pending.append((start, split, depth + 1, value))
    return nodes[:size].copy(), fitted
