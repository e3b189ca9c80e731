"""The trees of a regular vine, without their copulas.

The variables are put in an order in which each one brings one new edge to every tree so far. Its *partners*
are the other ends of those edges, first tree first; each edge is conditioned on the partners before it.

A variable's first partners can always be continued in one plain way: by the further partners of the latest among
them, and then by the variables that follow that one. A structure holds only what differs from this, so that one with
a few chosen trees stays small however many variables it has.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.named import Names
from .._core.observations import MAX_VARIABLES
from .._core.records import Record, from_record
from .._core.settings import numbers, read_names
from .._core.values import Value, assembled, lazy
from .._numerics.arrays import Integers

_SHOWN_AS_MATRIX = 50  # variables


def integer_matrix(values: ArrayLike, what: str) -> Integers:
    matrix = numbers(values, what)
    if matrix.ndim != 2 or not 2 <= len(matrix) == matrix.shape[1] <= MAX_VARIABLES:
        raise ValueError(f"{what} must be square, of size 2 to {MAX_VARIABLES}, but its shape is {matrix.shape}")
    for i, k in np.argwhere(~(np.abs(matrix) < 1e9) | (matrix != np.round(matrix))):
        raise ValueError(f"{what}[{i}, {k}] = {matrix[i, k]} is not a small integer")
    return matrix.astype(int)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Structure(Value, kind="Structure"):
    """The trees of a regular vine, without their copulas.

    Parameters
    ----------
    matrix : array_like of shape (dim, dim)
        The R-vine array: lower triangular, with variables numbered from 1. Entry [i, k] stands for the edge
        between it and entry [k, k], given the entries below it.

    Attributes
    ----------
    order : tuple of int
        The variables, from 0, in the order in which they are sampled.

    Examples
    --------
    >>> Structure([[3, 0, 0], [1, 2, 0], [2, 1, 1]]) == Structure.dvine([0, 1, 2])
    True
    """

    order: tuple[int, ...]
    """The variables, from 0, in the order in which they are sampled."""
    _partners: tuple[tuple[int, ...], ...]
    """For each variable of `order`, its partners up to the last that is not the plain continuation."""
    _names: Names = None
    """Of the variables 0, 1, ..., if it was made from names. A vine holds it `numbered`, so they are never saved."""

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
    def cvine(cls, order: Sequence[int] | Sequence[str]) -> Structure:
        """The canonical vine whose trees are stars around these variables in turn.

        Parameters
        ----------
        order : sequence of int or of str
            Each of the variables 0, 1, ... once, or each of their names, which a fit looks up among its columns.

        Returns
        -------
        Structure
            The structure.

        Examples
        --------
        >>> Structure.cvine([2, 0, 1])
        Structure([[2, 0, 0], [1, 1, 0], [3, 3, 3]])
        """
        variables, names = _read_order(order)
        return structure_from_columns(variables, [()] * len(variables), names)

    @classmethod
    def dvine(cls, order: Sequence[int] | Sequence[str]) -> Structure:
        """The drawable vine whose first tree is the path through these variables.

        Parameters
        ----------
        order : sequence of int or of str
            Each of the variables 0, 1, ... once, or each of their names, which a fit looks up among its columns.

        Returns
        -------
        Structure
            The structure.

        Examples
        --------
        >>> Structure.dvine([2, 0, 1])
        Structure([[2, 0, 0], [3, 1, 0], [1, 3, 3]])
        """
        variables, names = _read_order(order)
        return structure_from_columns(variables, [(), *([v] for v in variables[:-1])], names)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.order)

    @property
    def matrix(self) -> Integers:
        """The array that the constructor takes."""
        matrix, numbers = np.zeros((self.dim, self.dim), int), np.array(self.order) + 1
        for position, partners in enumerate(self._positions(self.dim)):
            matrix[-1 - position :, -1 - position] = numbers[[position, *partners[::-1]]]
        return matrix

    def _record(self) -> Record:
        if self.dim <= _SHOWN_AS_MATRIX:
            return {"matrix": self.matrix.tolist()}
        return {"order": self.order, "partners": self._partners}

    @classmethod
    def _from_record(cls, record: Record) -> Structure:
        if "matrix" in record:
            return cls(record["matrix"])
        order, partners = permutation(record["order"]), from_record(record["partners"], tuple[tuple[int, ...], ...])
        if len(partners) != len(order):
            raise ValueError(f"a structure of {len(order)} variables has partners for {len(partners)}")
        return structure_from_columns(order, partners)

    def __repr__(self) -> str:
        if self._names:
            return f"Structure.{'dvine' if any(self._partners) else 'cvine'}({list(self._names)})"
        if self.dim <= _SHOWN_AS_MATRIX:
            return f"Structure({self.matrix.tolist()})"
        return f"Structure of {self.dim} variables, in the order {', '.join(map(str, self.order[:10]))}, ..."

    def _build(self, order: Sequence[int], given: Sequence[Sequence[int]], entry: Callable[[int, int], str]) -> None:
        """Check the columns, which may stop early.

        A variable's first t partners are all the variables of a node of tree t, and the latest of them names it.
        """
        positions: dict[int, int] = {}
        columns: list[list[int]] = []
        latest: list[list[int]] = []  # for each column and tree, among the partners up to there
        kept, depth = [], max(map(len, given))
        for k, (variable, partners) in enumerate(zip(order, given, strict=True)):
            if variable in positions:
                raise ValueError(f"{entry(k, -1)} repeats a diagonal entry: each variable stands there once")
            column, last, own = [positions.get(partner, -1) for partner in partners], -1, 0
            for tree, position in enumerate(column):
                if position != (columns[last][tree - 1] if last >= tree else tree):
                    if position <= last or (tree and latest[position][tree - 1] != last):
                        fault = _fault(partners[tree], [variable, *partners[:tree]], order[:k])
                        raise ValueError(f"{entry(k, tree)} {fault}")
                    own = tree + 1
                last = max(last, position)
            positions[variable] = k
            columns.append(_continued(column, columns, depth))
            latest.append(list(accumulate(columns[-1], max)))
            kept.append(tuple(map(int, partners[:own])))
        self._set(order=tuple(order), _partners=tuple(kept))

    def _positions(self, depth: int) -> list[list[int]]:
        """Where each variable's partners in the first trees stand in `order`."""
        positions = {variable: k for k, variable in enumerate(self.order)}
        columns: list[list[int]] = []
        for partners in self._partners:
            columns.append(_continued([positions[partner] for partner in partners[:depth]], columns, depth))
        return columns

    @lazy
    def _expansions(self) -> dict[int, tuple[tuple[int, ...], ...]]:
        return {}


def _continued(column: list[int], earlier: Sequence[list[int]], depth: int) -> list[int]:
    """The positions of the next variable's partners in `depth` trees, given the first few."""
    size, last = min(len(earlier), depth), max(column, default=-1)
    column = column + earlier[last][len(column) - 1 : size - 1] if column else []
    return [*column, *range(last + 1, last + 1 + size - len(column))]


def partners_of(structure: Structure, depth: int | None = None) -> tuple[tuple[int, ...], ...]:
    """The partners of each variable of `order` in the first `depth` trees, by default in all."""
    depth = structure.dim if depth is None else depth
    if depth not in structure._expansions:
        columns = structure._positions(depth)
        structure._expansions[depth] = tuple(tuple(map(structure.order.__getitem__, column)) for column in columns)
    return structure._expansions[depth]


def tree_edges(structure: Structure, tree: int) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    """Each edge of a tree (from 0) as partner, variable and conditioning set."""
    columns = partners_of(structure, 16 << (tree // 16).bit_length())  # many trees share one expansion
    for variable, partners in zip(structure.order[tree + 1 :], columns[tree + 1 :], strict=True):
        yield partners[tree], variable, partners[:tree]


def structure_from_columns(order: Sequence[int], partners: Sequence[Sequence[int]], names: Names = None) -> Structure:
    structure = assembled(Structure, _names=names)
    structure._build(order, partners, lambda k, tree: f"the entry of variable {order[k]} for tree {tree + 1}")
    return structure


def names_of(structure: Structure) -> Names:
    return structure._names


def numbered(structure: Structure, names: Names) -> Structure:
    """A structure that was made from names, with each variable numbered by its place among `names`."""
    if structure._names is None:
        return structure
    if names is None or sorted(names) != sorted(structure._names):
        found = "have no names. Name them, or give the structure by numbers" if names is None else f"are {list(names)}"
        raise ValueError(f"the structure names the variables {list(structure._names)}, but the columns {found}")
    places = {name: j for j, name in enumerate(names)}
    new = [places[name] for name in structure._names]
    return structure_from_columns([new[v] for v in structure.order], [[new[v] for v in p] for p in structure._partners])


def structure_from_trees(
    dim: int, trees: Sequence[Iterable[tuple[int, int]]], leading: Collection[int] = ()
) -> Structure:
    """From the conditioned pairs of the first trees, by peeling off variables that are leaves in all.

    The `leading` variables come first in the order, if the trees allow it.
    """
    neighbours: list[list[set[int]]] = [[set() for _ in trees] for _ in range(dim)]
    for level, tree in enumerate(trees):
        for a, b in tree:
            neighbours[a][level].add(b)
            neighbours[b][level].add(a)
    branchings = [sum(len(ends) > 1 for ends in levels) for levels in neighbours]
    leaves = sorted((v in leading, -v) for v in range(dim) if not branchings[v])
    order, partners = [], []
    for depth in reversed(range(dim)):
        leaf = -heapq.heappop(leaves)[1]
        order.append(leaf)
        partners.append([min(ends) for ends in neighbours[leaf][:depth]])
        for level, partner in enumerate(partners[-1]):
            neighbours[partner][level].remove(leaf)
            if len(neighbours[partner][level]) == 1:
                branchings[partner] -= 1
                if not branchings[partner]:
                    heapq.heappush(leaves, (partner in leading, -partner))
    return structure_from_columns(order[::-1], partners[::-1])


def led_by(structure: Structure, leading: set[int], depth: int) -> Structure:
    """A structure with the same first trees, in whose order these variables come first."""
    if set(structure.order[: len(leading)]) != leading:
        trees = [[(a, b) for a, b, _ in tree_edges(structure, tree)] for tree in range(depth)]
        structure = structure_from_trees(structure.dim, trees, leading)
    if set(structure.order[: len(leading)]) != leading:
        raise ValueError(
            f"the given variables {sorted(leading)} cannot come first in this structure, because they do not form a "
            "vine of their own in it. Leave out structure=, so that one is selected in which they do"
        )
    return structure


def _fault(partner: int, same_column: Sequence[int], earlier: Sequence[int]) -> str:
    if partner in same_column:
        return "occurs twice in its column"
    if partner not in earlier:
        return "breaks the nesting condition: it must stand on the diagonal of a column further right"
    given = sorted(v + 1 for v in same_column[1:])
    return f"breaks the proximity condition: no edge of the tree before has it conditioned beside {given}"


def _read_order(order: Any) -> tuple[list[int], Names]:
    """Variables that are given by name are numbered in the order in which they come."""
    values = list(order) if np.iterable(order) and not isinstance(order, str) else order
    if not (isinstance(values, list) and any(isinstance(value, str) for value in values)):
        return permutation(values), None
    if isinstance(order, set | frozenset):
        raise ValueError("order must be a sequence, since a set of names has no order")
    if not all(isinstance(value, str) for value in values) or len(set(values)) < len(values) or len(values) < 2:
        raise ValueError(
            f"order must hold each of two or more variables once, all by name or all by number, not {values}"
        )
    return permutation(range(len(values))), read_names(values, len(values))


def permutation(order: Sequence[int]) -> list[int]:
    values = list(order) if np.iterable(order) else []
    if not 2 <= len(values) <= MAX_VARIABLES or set(values) != set(range(len(values))):
        raise ValueError(f"order must hold each of the variables 0, 1, ... once (2 to {MAX_VARIABLES}), not {order!r}")
    return [int(v) for v in values]
