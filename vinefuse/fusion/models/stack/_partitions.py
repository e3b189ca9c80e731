"""Partitions of the sensors' space into boxes, each grown by random cuts of one sensor at a time.

A partition is a binary tree whose nodes are listed depth first, so that a node's lower child follows it directly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._numerics.arrays import Floats, Integers
from ...._numerics.compiler.cache import compiled

_FAINT = 0.03  # a branch that has less of a row is not followed further


class Growth(NamedTuple):
    """How a partition is grown."""

    depth: int
    least: float
    """The fewest rows in a box."""
    tries: int
    """The sensors that are offered one random cut each, of which the best is taken."""
    shrinkage: float
    """The weight with which a box's value is drawn towards that of the box from which it was cut."""


@compiled
def _best_cut(
    codes: Integers, rows: Integers, terms: Floats, order: Integers, growth: Growth, rng: np.random.Generator
) -> tuple[int, int, float]:
    """The sensor (-1 if no cut is possible), the highest code of the lower side, and that side's share of the weight.

    A cut is judged on the rows that have its sensor's report.
    """
    best, best_gain, tried = (-1, 0, 0.0), -np.inf, 0
    for place in range(len(order)):
        pick = place + int(rng.random() * (len(order) - place))
        order[place], order[pick] = order[pick], order[place]
        column, low, high = codes[order[place]], 256, -1
        for i in range(len(rows)):
            code = column[rows[i]]
            low, high = min(low, code & 511), max(high, code)
        if low >= high:
            continue
        cut = low + int(rng.random() * (high - low))
        total, weight, count, total_above, weight_above, count_above = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(len(rows)):
            code = column[rows[i]]
            below, above = np.float64((code & 511) <= cut), np.float64(code > cut)
            total, total_above = total + below * terms[i, 0], total_above + above * terms[i, 0]
            weight, weight_above = weight + below * terms[i, 1], weight_above + above * terms[i, 1]
            count, count_above = count + below * terms[i, 2], count_above + above * terms[i, 2]
        if min(count, count_above) < growth.least:
            continue
        step = total / (weight + 1e-9) - total_above / (weight_above + 1e-9)
        gain = step**2 / (1 / (weight + 1e-9) + 1 / (weight_above + 1e-9))
        gain *= min(weight, weight_above) / (min(weight, weight_above) + growth.shrinkage)
        if gain > best_gain:
            best, best_gain = (order[place], cut, (weight + 1e-9) / (weight + weight_above + 2e-9)), gain
        tried += 1
        if tried == growth.tries:
            break
    return best


@compiled
def grow(codes: Integers, terms: Floats, growth: Growth, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A partition whose boxes predict sum(total) / sum(weight), for `terms` of (total, weight, count) in each row.

    `codes` has a row for each sensor. Returns the nodes as rows of (sensor, cut, value), and the value for each
    row. A box has sensor -1, and the value of any other node is its lower side's share. A row whose report is lost
    takes a side at random.
    """
    rows, order, terms = np.arange(len(terms)).astype(np.uint32), np.arange(len(codes)), terms.copy()
    nodes, fitted, size = np.empty((2 * len(terms), 3)), np.empty(len(terms)), 0
    pending = [(0, len(terms), 0, np.nan)]
    while pending:
        start, stop, depth, outer = pending.pop()
        total, weight, count = 0.0, 0.0, 0.0
        for i in range(start, stop):
            total, weight, count = total + terms[i, 0], weight + terms[i, 1], count + terms[i, 2]
        value = (total + growth.shrinkage * outer) / (weight + growth.shrinkage) if depth else total / weight
        sensor, cut, share = -1, 0, value
        if depth < growth.depth and count >= 2 * growth.least and total != 0 and total != weight:
            sensor, cut, share = _best_cut(codes, rows[start:stop], terms[start:stop], order, growth, rng)
        nodes[size, 0], nodes[size, 1], nodes[size, 2] = sensor, cut, value if sensor < 0 else share
        size += 1
        if sensor < 0:
            for i in range(start, stop):
                fitted[rows[i]] = value
            continue
        middle = start
        for i in range(start, stop):
            code = codes[sensor, rows[i]]
            rows[i], rows[middle] = rows[middle], rows[i]
            for k in range(3):
                terms[i, k], terms[middle, k] = terms[middle, k], terms[i, k]
            middle += code <= cut if code >= 0 else rng.random() < share
        pending.append((middle, stop, depth + 1, value))
        pending.append((start, middle, depth + 1, value))
    return nodes[:size].copy(), fitted


@compiled
def link(sensors: Integers, values: Floats) -> tuple[Integers, Integers, Floats]:
    """Each node's upper child, the bounds of the complete partitions, and the mean value of each node's boxes."""
    upper, waiting = np.zeros(len(sensors), np.int32), np.empty(len(sensors), np.int32)
    roots, count, depth = np.zeros(len(sensors) + 1, np.int32), 1, 0
    for node in range(len(sensors)):
        if sensors[node] >= 0:
            waiting[depth], depth = node, depth + 1
        elif depth:
            depth -= 1
            upper[waiting[depth]] = node + 1
        else:
            roots[count], count = node + 1, count + 1
    means = values.copy()
    for node in range(roots[count - 1] - 1, -1, -1):
        if sensors[node] >= 0:
            means[node] = values[node] * means[node + 1] + (1 - values[node]) * means[upper[node]]
    return upper, roots[:count].copy(), means


@compiled
def add_up(
    codes: Integers, roots: Integers, sensors: Integers, cuts: Integers, values: Floats, upper: Integers, means: Floats
) -> Floats:
    """Each row's sum of values over these partitions. A lost report takes both sides, by their shares."""
    sums, waiting, shares = np.zeros(len(codes)), np.empty(len(sensors), np.int32), np.empty(len(sensors))
    for root in roots:
        for i in range(len(codes)):
            node, share, depth = root, 1.0, 0
            while True:
                while sensors[node] >= 0 and share > _FAINT:
                    code = codes[i, sensors[node]]
                    if code < 0:
                        waiting[depth], shares[depth] = upper[node], share * (1 - values[node])
                        share, depth = share * values[node], depth + 1
                    node += 1 + (code > cuts[node]) * (upper[node] - node - 1)
                sums[i] += share * means[node]
                if not depth:
                    break
                depth -= 1
                node, share = waiting[depth], shares[depth]
    return sums
