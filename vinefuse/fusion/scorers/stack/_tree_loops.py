"""The compiled loops of the decision trees: growing a tree, and walking rows through many.

A tree splits on codes, which are whole numbers from 0 to 255, or -1 for a missing value. A split is a sensor and a cut:
codes up to the cut go to the lower child, and the others to the upper one. Indices are often unsigned here, since numba
then leaves out its check for negative ones.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...._numerics.arrays import Floats, Integers
from ...._numerics.compiler.cache import compiled

# Growing.

_UNIT = 2.0**28  # what 1 becomes in fixed-point numbers, which are used since sums of integers vectorise
_CODE_MASK = 511  # keeps a code as it is, and turns the -1 of a missing value into a number above all codes


class Growth(NamedTuple):
    """The settings for growing a tree."""

    max_depth: int
    min_leaf_rows: float
    candidates: int
    """The number of sensors that are offered one random cut each, of which the best is taken."""
    shrinkage: float
    """The weight with which a node's value is drawn towards that of its parent."""


@compiled
def grow(codes: Integers, statistics: Floats, growth: Growth, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Grows an extremely randomised regression tree (Geurts, Ernst and Wehenkel 2006).

    `codes` has shape (sensors, rows). `statistics` has shape (3, rows), and holds each row's total (its weight times
    its target), weight and count. A leaf predicts the weighted mean of its targets, total / weight.

    Returns the nodes, with shape (nodes, 3), and the prediction for each row. The nodes are listed depth first, so that
    a lower child directly follows its parent. A split is its sensor, its cut, and the lower side's share of the weight.
    A leaf is -1, 0 and its value.
    """
    n = codes.shape[1]
    sensor_order = np.arange(len(codes))
    scratch = np.empty(n, np.int16)

    # `rows` and `terms` are permuted together, so that the rows of each node are a contiguous range.
    rows = np.empty(n, np.uint32)
    terms = np.empty((3, n), np.int64)
    for i in range(n):
        rows[i] = i
        for k in range(3):
            terms[k, i] = math.ceil(statistics[k, i] * _UNIT)

    nodes = np.empty((2 * n, 3))
    node_count = 0
    predictions = np.empty(n)
    pending = [(0, n, 0, np.nan)]
    while pending:
        start, stop, depth, parent_value = pending.pop()
        first = np.uint64(start)
        end = np.uint64(stop)

        # The node's value is its weighted mean, shrunk towards its parent's.
        total = weight = count = 0
        any_target = False
        for i in range(first, end):
            total += terms[0, i]
            weight += terms[1, i]
            count += terms[2, i]
            any_target |= terms[0, i] != 0
        prior_weight = growth.shrinkage * _UNIT
        value = (total + prior_weight * parent_value) / (weight + prior_weight) if depth else total / weight

        # Look for a split, unless the node is too deep, too small, or pure: with targets that are all 0 or all 1.
        sensor = -1
        cut = 0
        share = value
        is_pure = not any_target or total == weight
        if depth < growth.max_depth and count >= 2 * growth.min_leaf_rows * _UNIT and not is_pure:
            sensor, cut, share = _best_split(codes, rows, terms, (start, stop), scratch, sensor_order, growth, rng)
        nodes[node_count, 0] = sensor
        nodes[node_count, 1] = cut
        nodes[node_count, 2] = value if sensor < 0 else share
        node_count += 1
        if sensor < 0:
            for i in range(first, end):
                predictions[rows[i]] = value
            continue

        # Move the lower side's rows to the front, by Lomuto's partition without a branch. A row whose value is
        # missing takes a side at random.
        middle = first
        for i in range(first, end):
            code = codes[np.uint64(sensor), rows[i]]
            rows[i], rows[middle] = rows[middle], rows[i]
            for k in range(3):
                terms[k, i], terms[k, middle] = terms[k, middle], terms[k, i]
            goes_lower = code <= cut if code >= 0 else rng.random() < share
            middle += np.uint64(goes_lower)
        boundary: Any = np.int64(middle)
        pending.append((boundary, stop, depth + 1, value))
        pending.append((start, boundary, depth + 1, value))
    return nodes[:node_count].copy(), predictions


@compiled
def _best_split(
    codes: Integers,
    rows: Integers,
    terms: Integers,
    span: tuple[int, int],
    scratch: Integers,
    sensor_order: Integers,
    growth: Growth,
    rng: np.random.Generator,
) -> tuple[int, int, float]:
    """The best of a few random splits of the node whose rows are the range `span` of `rows` and `terms`.

    Returns the sensor (-1 if no split is possible), the cut, and the lower side's share of the weight. A split is
    judged on the rows in which its sensor is not missing.
    """
    best = (-1, 0, 0.0)
    best_gain = -np.inf
    tried = 0
    start = np.uint64(span[0])
    size = np.uint64(span[1] - span[0])
    for turn in range(len(sensor_order)):
        # Draw a sensor without replacement, by one step of the Fisher-Yates shuffle.
        pick = turn + int(rng.random() * (len(sensor_order) - turn))
        sensor_order[turn], sensor_order[pick] = sensor_order[pick], sensor_order[turn]
        sensor = np.uint64(sensor_order[turn])

        # Draw a cut uniformly from the range of its codes in this node.
        lowest = 256
        highest = -1
        for i in range(size):
            code = codes[sensor, rows[start + i]]
            scratch[i] = code
            lowest = min(lowest, code & _CODE_MASK)
            highest = max(highest, code)
        if lowest >= highest:
            continue
        cut = lowest + int(rng.random() * (highest - lowest))

        # Sum the terms of each side. A mask of all ones or all zeros stands in for a branch.
        total_below = weight_below = count_below = 0
        total_above = weight_above = count_above = 0
        for i in range(size):
            below = -np.int64((scratch[i] & _CODE_MASK) <= cut)
            above = -np.int64(scratch[i] > cut)
            total_below += below & terms[0, start + i]
            total_above += above & terms[0, start + i]
            weight_below += below & terms[1, start + i]
            weight_above += above & terms[1, start + i]
            count_below += below & terms[2, start + i]
            count_above += above & terms[2, start + i]
        if min(count_below, count_above) < growth.min_leaf_rows * _UNIT:
            continue

        # The gain is the fall in the weighted sum of squares, discounted as the lighter side's value will be shrunk.
        share = weight_below / (weight_below + weight_above)
        difference = total_below / weight_below - total_above / weight_above
        gain = difference**2 * share * weight_above
        lighter = min(weight_below, weight_above) / _UNIT
        gain *= lighter / (lighter + growth.shrinkage)
        if gain > best_gain:
            best = (sensor_order[turn], cut, share)
            best_gain = gain
        tried += 1
        if tried == growth.candidates:
            break
    return best


# Walking.

_ABREAST = 15  # trees that a row walks at once, which are enough to hide the time that each step waits for its node
_NODE = np.dtype([("child", np.uint32), ("sensor", np.uint16), ("cut", np.int16)])
_NO_CUT = 255  # the cut of a leaf: no code lies above it


class LinkedTrees(NamedTuple):
    """Trees in the form for walking. Each array but `roots` has an entry for each node.

    A node names its lower child, which the upper child directly follows, so a step is `child + (code > cut)`. A leaf is
    its own lower child, so a row that has reached one stays there.
    """

    nodes: Integers
    shares: Floats
    """The share of each split's weight that went to its lower side."""
    means: Floats
    """The weighted mean value of the leaves under each node."""
    heights: Integers
    """The most splits between each node and a leaf."""
    roots: Integers
    """The first node of each tree."""

    @classmethod
    def of(cls, sensors: Integers, cuts: Integers, values: Floats) -> LinkedTrees:
        """From the three columns of the nodes that `grow` returns, with the trees end to end."""
        is_split = sensors >= 0
        means = values.astype(float)
        order, children, roots, heights, reserved = np.zeros((5, len(sensors) + 1), np.int64)
        tree_count = _link(is_split, means, order, children, roots, heights, reserved)
        order = order[:-1]

        nodes = np.empty(len(sensors), _NODE)
        nodes["child"] = children[order]
        nodes["sensor"] = sensors[order].clip(0)
        nodes["cut"] = np.where(is_split, cuts, _NO_CUT)[order]
        return cls(nodes, values[order], means[order], heights[order].astype(np.int32), roots[:tree_count].copy())

    def sums(self, codes: Integers, roots: Integers, columns: Integers, width: int, least_part: float) -> Floats:
        """Sums of the trees' predictions for `codes` of shape (rows, sensors). The result has shape (rows, width).

        The tree at `roots[k]` is added to column `columns[k]`, and the trees of a column must stand together. A row
        whose value is missing takes both sides of a split, until no more than `least_part` of it is left in a branch.
        """
        sums = np.zeros((len(codes), width))
        incomplete = np.empty(len(codes), bool)
        any_incomplete = _add_complete(codes, incomplete, self.nodes, self.heights, self.means, roots, columns, sums)
        if any_incomplete:
            _add_incomplete(codes, incomplete, self.nodes, self.shares, self.means, roots, columns, least_part, sums)
        return sums

    def contributions(self, codes: Integers, roots: Integers) -> Floats:
        """By how much each sensor's splits move the sum of the trees at `roots`, with shape (rows, sensors).

        Each step on a row's path changes the node's mean, and that change is put down to the sensor of the split.
        """
        contributions = np.zeros(codes.shape)
        _add_contributions(codes, self.nodes, self.means, roots, contributions)
        return contributions


@compiled
def _link(
    is_split: Integers,
    means: Floats,
    order: Integers,
    children: Integers,
    roots: Integers,
    heights: Integers,
    reserved: Integers,
) -> int:
    """Gives nodes that are listed depth first new positions, at which siblings are adjacent. Returns the tree count.

    It writes the old number of the node at each new position to `order`, and each tree's first position to `roots`. By
    old numbers, it writes the position of each lower child to `children`, and fills `heights`. `means` comes with the
    nodes' values, and leaves with their means. `reserved` is scratch: a stack of positions for the nodes to come.
    """
    tree_count = 0
    waiting = 0
    free = 0
    for node in range(len(is_split)):
        if not waiting:  # a new tree begins
            roots[tree_count] = node
            tree_count += 1
            reserved[0] = node
            waiting = 1
            free = node + 1
        waiting -= 1
        position = reserved[waiting]
        order[position] = node
        children[node] = free if is_split[node] else position
        if is_split[node]:  # the lower child comes next, so its position goes on top
            reserved[waiting] = free + 1
            reserved[waiting + 1] = free
            waiting += 2
            free += 2

    # Children come after their parents, so a pass backwards works up from the leaves.
    for node in range(len(is_split) - 1, -1, -1):
        if is_split[node]:
            lower = node + 1
            upper = order[children[node] + 1]
            share = means[node]
            means[node] = share * means[lower] + (1 - share) * means[upper]
            heights[node] = 1 + max(heights[lower], heights[upper])
    return tree_count


@compiled
def _add_complete(
    codes: Integers,
    incomplete: Integers,
    nodes: Integers,
    heights: Integers,
    means: Floats,
    roots: Integers,
    columns: Integers,
    sums: Floats,
) -> bool:
    """Adds the predictions for the complete rows to `sums`.

    Rows with a missing value are only marked in `incomplete`, and the result says whether there are any.
    """
    starts = np.empty(_ABREAST, np.uint64)
    targets = np.empty(_ABREAST, np.uint64)
    positions = np.empty(_ABREAST, np.uint64)
    any_incomplete = False
    for i in range(len(codes)):
        incomplete[i] = False
        for j in range(codes.shape[1]):
            if codes[i, j] < 0:
                incomplete[i] = True
                any_incomplete = True

    for first in range(0, len(roots), _ABREAST):
        # Take a batch of trees. The last batch is filled up with repeats, which are walked but not added.
        count = np.uint64(min(_ABREAST, len(roots) - first))
        tallest = 0
        for k in range(_ABREAST):
            tree = min(first + k, len(roots) - 1)
            starts[k] = roots[tree]
            targets[k] = columns[tree]
            tallest = max(tallest, heights[roots[tree]])

        for i in range(len(codes)):
            if incomplete[i]:
                continue
            row = codes[i]
            for k in range(_ABREAST):
                positions[k] = starts[k]

            # Step down all trees together. Positions only rise, so their sum stands still once all are leaves.
            previous_sum = np.uint64(1)
            position_sum = np.uint64(0)
            steps_left = tallest
            while steps_left and position_sum != previous_sum:
                previous_sum = position_sum
                position_sum = np.uint64(0)
                steps_left -= 1
                for k in range(_ABREAST):
                    node = nodes[positions[k]]
                    above = np.uint16(row[node["sensor"]]) > np.uint16(node["cut"])  # unsigned, it compiles to a carry
                    position = np.uint64(node["child"]) + np.uint64(above)
                    positions[k] = position
                    position_sum += position

            if count == _ABREAST and targets[0] == targets[_ABREAST - 1]:  # the whole batch goes to one column
                total = 0.0
                for k in range(_ABREAST):
                    total += means[positions[k]]
                sums[i, targets[0]] += total
            else:
                for slot in range(count):
                    sums[i, targets[slot]] += means[positions[slot]]
    return any_incomplete


@compiled
def _add_incomplete(
    codes: Integers,
    incomplete: Integers,
    nodes: Integers,
    shares: Floats,
    means: Floats,
    roots: Integers,
    columns: Integers,
    least_part: float,
    sums: Floats,
) -> None:
    """Adds the predictions for the rows that are marked as `incomplete` to `sums`.

    Where its value is missing, a row is divided between both sides by their shares, as in C4.5 (Quinlan 1993). A part
    of no more than `least_part` stops at its node, and takes that node's mean.
    """
    # A stack of the branches that are still to be followed, and the part of the row in each.
    branches = np.empty(len(nodes), np.uint64)
    parts = np.empty(len(nodes))
    for tree in range(len(roots)):
        for i in range(len(codes)):
            branches[0] = roots[tree]
            parts[0] = 1.0
            waiting = int(incomplete[i])
            while waiting:
                waiting -= 1
                position = branches[waiting]
                part = parts[waiting]
                while nodes[position]["child"] != position and part > least_part:
                    node = nodes[position]
                    code = codes[i, node["sensor"]]
                    if code < 0:  # leave the upper side for later, and go on with the lower
                        branches[waiting] = node["child"] + 1
                        parts[waiting] = part * (1 - shares[position])
                        waiting += 1
                        part *= shares[position]
                    position = np.uint64(node["child"]) + np.uint64(code > node["cut"])
                sums[i, columns[tree]] += part * means[position]


@compiled
def _add_contributions(codes: Integers, nodes: Integers, means: Floats, roots: Integers, contributions: Floats) -> None:
    """The loop of `LinkedTrees.contributions`. A missing value adds nothing, and takes the side of the nearer mean."""
    for root in roots:
        for i in range(len(codes)):
            position = root
            while nodes[position]["child"] != position:
                lower = np.int64(nodes[position]["child"])
                sensor = nodes[position]["sensor"]
                if codes[i, sensor] < 0:
                    upper_is_nearer = abs(means[lower] - means[position]) >= abs(means[lower + 1] - means[position])
                    position = lower + upper_is_nearer
                else:
                    child = lower + (codes[i, sensor] > nodes[position]["cut"])
                    contributions[i, sensor] += means[child] - means[position]
                    position = child
