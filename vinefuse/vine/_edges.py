"""The edges of a vine."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from .._core.tables import Names
from ..pair import PairCopula

Pairs: TypeAlias = Mapping[tuple[int, int], PairCopula]
"""The copula of each edge, under its two conditioned variables in the order of the copula's arguments."""


class Edge(NamedTuple):
    """The copula of two variables given others. `conditioned` is in the order of the copula's arguments."""

    tree: int
    """Counted from 1."""
    conditioned: tuple[int, int]
    conditioning: tuple[int, ...]
    copula: PairCopula


def edge_label(edge: Edge, names: Names) -> str:
    """Such as "0,3 | 1,2"."""
    parts = (",".join(names[v] if names else str(v) for v in part) for part in (edge.conditioned, edge.conditioning))
    return " | ".join(filter(None, parts))
