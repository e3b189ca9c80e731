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


_FAINT = 0.03  # a branch that has less of a row is not followed further
_ABREAST = 15  # trees, which are enough to hide the time that each step waits for its node
_NODE = np.dtype([("child", np.uint32), ("sensor", np.uint16), ("cut", np.int16)])
_NO_CUT = 255  # no code lies above it


class Trees(NamedTuple):
    """Nodes in the form for walking: the upper child follows the lower, and a leaf is its own lower child."""

    nodes: Integers
    shares: Floats
    """Of each cut's lower side."""
    means: Floats
    """The mean value of each node's leaves."""
    depths: Integers
    """The most cuts between each node and a leaf."""
    roots: Integers

    @classmethod
    def of(cls, sensors: Integers, cuts: Integers, values: Floats) -> Trees:
        """From the nodes of `grow`, end to end."""
        inner, nodes, means = sensors >= 0, np.empty(len(sensors), _NODE), values.astype(float)
        order, children, roots, depths, waiting = np.zeros((5, len(sensors) + 1), np.int64)
        roots, order = roots[: _link(inner, means, order, children, roots, depths, waiting)].copy(), order[:-1]
        nodes["child"], nodes["sensor"] = children[order], sensors[order].clip(0)
        nodes["cut"] = np.where(inner, cuts, _NO_CUT)[order]
        return cls(nodes, values[order], means[order], depths[order].astype(np.int32), roots)

    def sums(self, codes: Integers, roots: Integers, columns: Integers, width: int) -> Floats:
        """For each row, the values of these trees, added up in the column that is given for each.

        A lost report takes both sides of a cut, by their shares. The trees of a column stand together.
        """
        sums, lossy = np.zeros((len(codes), width)), np.empty(len(codes), bool)
        if _add_complete(codes, lossy, self.nodes, self.depths, self.means, roots, columns, sums):
            _add_lossy(codes, lossy, self.nodes, self.shares, self.means, roots, columns, sums)
        return sums

    def credits(self, codes: Integers, roots: Integers) -> Floats:
        """For each row and sensor, by how much the cuts of that sensor move the sum over these trees.

        A lost report moves nothing, and takes the side whose mean is nearer.
        """
        moves = np.zeros(codes.shape)
        _credit(codes, self.nodes, self.means, roots, moves)
        return moves


@compiled
def _link(
    inner: Integers,
    means: Floats,
    order: Integers,
    children: Integers,
    roots: Integers,
    depths: Integers,
    waiting: Integers,
) -> int:
    """Writes the new order of the nodes, the new place of each one's lower child, and the roots, which it counts.

    The means overwrite the values. `waiting` is scratch.
    """
    size, depth, trees, free = len(inner), 0, 0, 0
    for node in range(size):
        if not depth:
            roots[trees], waiting[0], trees, depth, free = node, node, trees + 1, 1, node + 1
        depth -= 1
        place = waiting[depth]
        order[place], children[node] = node, free if inner[node] else place
        if inner[node]:
            waiting[depth], waiting[depth + 1], depth, free = free + 1, free, depth + 2, free + 2
    for node in range(size - 1, -1, -1):
        if inner[node]:
            low, high = node + 1, order[children[node] + 1]
            means[node] = means[node] * means[low] + (1 - means[node]) * means[high]
            depths[node] = 1 + max(depths[low], depths[high])
    return trees


@compiled
def _add_complete(
    codes: Integers,
    lossy: Integers,
    nodes: Integers,
    depths: Integers,
    means: Floats,
    roots: Integers,
    columns: Integers,
    sums: Floats,
) -> bool:
    """A row goes down several trees together, without a branch, until it moves in none.

    Rows with a lost report are only marked as `lossy`, and the result says whether there are any.
    """
    starts, targets, places = (
        np.empty(_ABREAST, np.uint64),
        np.empty(_ABREAST, np.uint64),
        np.empty(_ABREAST, np.uint64),
    )
    some = False
    for i in range(len(codes)):
        lossy[i] = False
        for j in range(codes.shape[1]):
            if codes[i, j] < 0:
                lossy[i] = some = True
    for first in range(0, len(roots), _ABREAST):
        count, deepest = np.uint64(min(_ABREAST, len(roots) - first)), 0
        for k in range(_ABREAST):
            tree = min(first + k, len(roots) - 1)
            starts[k], targets[k], deepest = roots[tree], columns[tree], max(deepest, depths[roots[tree]])
        for i in range(len(codes)):
            if lossy[i]:
                continue
            row, before, after, left = codes[i], np.uint64(1), np.uint64(0), deepest
            for k in range(_ABREAST):
                places[k] = starts[k]
            while left and after != before:
                before, after, left = after, np.uint64(0), left - 1
                for k in range(_ABREAST):
                    node = nodes[places[k]]
                    above = np.uint16(row[node["sensor"]]) > np.uint16(node["cut"])  # without a sign, it is a carry
                    places[k] = place = np.uint64(node["child"]) + np.uint64(above)
                    after += place
            if count == _ABREAST and targets[0] == targets[_ABREAST - 1]:
                total = 0.0
                for k in range(_ABREAST):
                    total += means[places[k]]
                sums[i, targets[0]] += total
            else:
                for own in range(count):
                    sums[i, targets[own]] += means[places[own]]
    return some


@compiled
def _add_lossy(
    codes: Integers,
    lossy: Integers,
    nodes: Integers,
    shares: Floats,
    means: Floats,
    roots: Integers,
    columns: Integers,
    sums: Floats,
) -> None:
    waiting, parts = np.empty(len(nodes), np.uint64), np.empty(len(nodes))
    for tree in range(len(roots)):
        for i in range(len(codes)):
            waiting[0], parts[0], depth = roots[tree], 1.0, int(lossy[i])
            while depth:
                depth -= 1
                place, part = waiting[depth], parts[depth]
                while nodes[place]["child"] != place and part > _FAINT:
                    node = nodes[place]
                    code = codes[i, node["sensor"]]
                    if code < 0:
                        waiting[depth], parts[depth] = node["child"] + 1, part * (1 - shares[place])
                        part, depth = part * shares[place], depth + 1
                    place = np.uint64(node["child"]) + np.uint64(code > node["cut"])
                sums[i, columns[tree]] += part * means[place]


@compiled
def _credit(codes: Integers, nodes: Integers, means: Floats, roots: Integers, moves: Floats) -> None:
    for root in roots:
        for i in range(len(codes)):
            place = root
            while nodes[place]["child"] != place:
                low, sensor = np.int64(nodes[place]["child"]), nodes[place]["sensor"]
                if codes[i, sensor] < 0:
                    place = low + (abs(means[low] - means[place]) >= abs(means[low + 1] - means[place]))
                else:
                    child = low + (codes[i, sensor] > nodes[place]["cut"])
                    moves[i, sensor] += means[child] - means[place]
                    place = child
