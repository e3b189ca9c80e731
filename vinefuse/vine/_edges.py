"""The edges of a vine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from .._core.messages import warn
from .._core.tables import Names
from ..pair import PairCopula
from ..pair._base import WiredPair, wire_edges
from ..pair._model import BOUND_ADVICE, pair_of

Pairs: TypeAlias = Mapping[tuple[int, int], PairCopula]
"""The copula of each edge, under its two conditioned variables in the order of the copula's arguments."""


class Edge(NamedTuple):
    """The copula of two variables given others.

    Attributes
    ----------
    tree : int
        Counted from 1.
    conditioned : tuple of two int
        The variables that it joins, in the order of the copula's arguments.
    conditioning : tuple of int
        The variables that are given.
    copula : PairCopula
        The copula of the two.

    Examples
    --------
    >>> vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("frank", [3.0])}).edges[0]
    Edge(tree=1, conditioned=(0, 1), conditioning=(), copula=PairCopula('frank', [3]))
    """

    tree: int
    conditioned: tuple[int, int]
    conditioning: tuple[int, ...]
    copula: PairCopula


def by_number(pairs: Mapping[Any, PairCopula], names: Names) -> dict[Any, PairCopula]:
    """The pairs with a number in place of each name in their keys. Keys are not checked otherwise."""
    places: dict[Any, int] = {name: j for j, name in enumerate(names or ())}
    result: dict[Any, PairCopula] = {}
    for key, copula in dict(pairs).items():
        edge = tuple(places.get(v, v) for v in key) if isinstance(key, tuple) else key
        if edge in result:
            raise ValueError(f"pairs has the key {key!r}, but no edge may be given twice")
        result[edge] = copula
    return result


def wiring_of(dim: int, edges: Sequence[Edge]) -> list[WiredPair]:
    """The dependent ones among these edges, in the same order."""
    return wire_edges(dim, ((pair_of(e.copula), e.conditioned, sum(1 << v for v in e.conditioning)) for e in edges))


def edge_label(edge: Edge, names: Names) -> str:
    """Such as "0,3 | 1,2"."""
    parts = (",".join(names[v] if names else str(v) for v in part) for part in (edge.conditioned, edge.conditioning))
    return " | ".join(filter(None, parts))


def warn_of_bounds(edges: Sequence[Edge], names: Names) -> None:
    """One warning for all the estimates that the limit of a parameter has held back."""
    bound = [(edge, limit) for edge in edges if (limit := pair_of(edge.copula).binding_limit)]
    if bound:
        (edge, limit), more = bound[0], f", as are those of {len(bound) - 1} more edge(s)" if len(bound) > 1 else ""
        warn(f"the estimate of edge {edge_label(edge, names)} is at its bound ({limit}){more}. {BOUND_ADVICE}")
