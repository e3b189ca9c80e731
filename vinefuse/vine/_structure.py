"""The trees of a regular vine, without their copulas.

The variables are put in an order in which each one brings one new edge to every tree so far. Its *partners*
are the other ends of those edges, first tree first; each edge is conditioned on the partners before it.
Sets of variables are bit masks.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core.observations import MAX_VARIABLES
from .._core.records import Record
from .._core.settings import numbers
from .._core.values import Value
from .._numerics.arrays import Integers


def integer_matrix(values: ArrayLike, what: str) -> Integers:
    matrix = numbers(values, what)
    if matrix.ndim != 2 or not 2 <= len(matrix) == matrix.shape[1] <= MAX_VARIABLES:
        raise ValueError(f"{what} must be square, of size 2 to {MAX_VARIABLES}, but its shape is {matrix.shape}")
    for i, k in np.argwhere(~(np.abs(matrix) < 1e9) | (matrix != np.round(matrix))):
        raise ValueError(f"{what}[{i}, {k}] = {matrix[i, k]} is not a small integer")
    return matrix.astype(int)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Structure(Value, kind="Structure"):
    """A regular vine's structure, from its array: lower triangular, with variables numbered from 1.

    Entry [i, k] stands for the edge between it and entry [k, k], given the entries below it.

    >>> Structure([[3, 0, 0], [1, 2, 0], [2, 1, 1]]) == Structure.dvine([0, 1, 2])
    True
    """

    order: tuple[int, ...]
    """The variables, from 0, in the order in which they are sampled."""
    _partners: tuple[tuple[int, ...], ...]

    def __init__(self, matrix: ArrayLike) -> None:
        array = integer_matrix(matrix, "matrix")
        d = len(array)
        for i, k in np.argwhere(np.triu(array, 1)):
            raise ValueError(f"matrix[{i}, {k}] = {array[i, k]} is above the diagonal: it must be lower triangular")
        for i, k in np.argwhere(np.tril((array < 1) | (array > d))):
            raise ValueError(f"matrix[{i}, {k}] = {array[i, k]} is not a variable: they are numbered from 1 to {d}")
        columns = [(array[k:, k] - 1).tolist() for k in reversed(range(d))]

        def entry(position: int, tree: int) -> str:
            k = d - 1 - position
            i = k if tree < 0 else d - 1 - tree
            return f"matrix[{i}, {k}] = {array[i, k]}"

        self._build([column[0] for column in columns], [column[:0:-1] for column in columns], entry)

    @classmethod
    def cvine(cls, order: Sequence[int]) -> Structure:
        """The canonical vine whose trees are stars around these variables (from 0) in turn."""
        order = permutation(order)
        return structure_from_columns(order, [order[:k] for k in range(len(order))])

    @classmethod
    def dvine(cls, order: Sequence[int]) -> Structure:
        """The drawable vine whose first tree is the path through these variables (from 0)."""
        order = permutation(order)
        return structure_from_columns(order, [order[:k][::-1] for k in range(len(order))])

    @property
    def dim(self) -> int:
        return len(self.order)

    @property
    def matrix(self) -> Integers:
        """The array that the constructor takes."""
        matrix = np.zeros((self.dim, self.dim), int)
        for k, variable, partners in zip(reversed(range(self.dim)), self.order, self._partners, strict=True):
            matrix[k:, k] = np.array([variable, *partners[::-1]]) + 1
        return matrix

    def _record(self) -> Record:
        return {"matrix": self.matrix.tolist()}

    @classmethod
    def _from_record(cls, record: Record) -> Structure:
        return cls(record["matrix"])

    def __repr__(self) -> str:
        return f"Structure({self.matrix.tolist()})"

    def _build(self, order: Sequence[int], given: Sequence[Sequence[int]], entry: Callable[[int, int], str]) -> None:
        """Check the columns, and continue those that stop early with any edges that are allowed."""
        extensions: dict[int, list[int]] = defaultdict(list)  # the variables known conditionally on a set
        columns = []
        for position, variable in enumerate(order):
            if variable in extensions[0]:
                raise ValueError(f"{entry(position, -1)} repeats a diagonal entry: each variable stands there once")
            partners, masks = list(given[position]), [0]
            for tree in range(position):
                if tree == len(partners):
                    partners.append(extensions[masks[-1]][0])
                elif partners[tree] not in extensions[masks[-1]]:
                    fault = _fault(partners[tree], [variable, *partners[:tree]], order[:position])
                    raise ValueError(f"{entry(position, tree)} {fault}")
                masks.append(masks[-1] | 1 << partners[tree])
            for mask in masks:
                extensions[mask].append(variable)
            for partner, mask in zip(partners, masks, strict=False):
                extensions[mask | 1 << variable].append(partner)
            columns.append(tuple(partners))
        self._set(order=tuple(order), _partners=tuple(columns))


def partners_of(structure: Structure) -> tuple[tuple[int, ...], ...]:
    """The partners of each variable of `order`."""
    return structure._partners


def tree_edges(structure: Structure, tree: int) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    """Each edge of a tree (from 0) as partner, variable and conditioning set."""
    for variable, partners in zip(structure.order[tree + 1 :], structure._partners[tree + 1 :], strict=True):
        yield partners[tree], variable, partners[:tree]


def structure_from_columns(order: Sequence[int], partners: Sequence[Sequence[int]]) -> Structure:
    structure = Structure.__new__(Structure)
    structure._build(order, partners, lambda k, tree: f"the entry of variable {order[k]} for tree {tree + 1}")
    return structure


def structure_from_trees(dim: int, trees: Sequence[Iterable[tuple[int, int]]]) -> Structure:
    """From the conditioned pairs of the first trees, by peeling off variables that are leaves in all."""
    neighbours: list[list[set[int]]] = [[set() for _ in trees] for _ in range(dim)]
    for level, tree in enumerate(trees):
        for a, b in tree:
            neighbours[a][level].add(b)
            neighbours[b][level].add(a)
    left, order, partners = list(range(dim)), [], []
    while left:
        depth = len(left) - 1
        leaf = next(v for v in reversed(left) if all(len(ends) == 1 for ends in neighbours[v][:depth]))
        left.remove(leaf)
        order.append(leaf)
        partners.append([min(ends) for ends in neighbours[leaf][:depth]])
        for level, partner in enumerate(partners[-1]):
            neighbours[partner][level].remove(leaf)
    return structure_from_columns(order[::-1], partners[::-1])


def _fault(partner: int, same_column: Sequence[int], earlier: Sequence[int]) -> str:
    if partner in same_column:
        return "occurs twice in its column"
    if partner not in earlier:
        return "breaks the nesting condition: it must stand on the diagonal of a column further right"
    given = sorted(v + 1 for v in same_column[1:])
    return f"breaks the proximity condition: no edge of the tree before has it conditioned beside {given}"


def permutation(order: Sequence[int]) -> list[int]:
    values = list(order) if np.iterable(order) else []
    if not 2 <= len(values) <= MAX_VARIABLES or set(values) != set(range(len(values))):
        raise ValueError(f"order must hold each of the variables 0, 1, ... once (2 to {MAX_VARIABLES}), not {order!r}")
    return [int(v) for v in values]
