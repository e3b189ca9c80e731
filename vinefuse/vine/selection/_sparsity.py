"""The modified BIC for vines, mBICV, whose prior expects ever fewer dependent edges in later trees.

An edge of tree t is dependent with the prior probability `prior` ** t (Nagler, Bumann and Czado, 2019).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from ..._core.copula import penalty
from ...pair._base import Pair
from ...pair._kinds import Choice

PRIOR = 0.9

_PATIENCE = 3  # trees


Tree = TypeVar("Tree", bound=Mapping[tuple[int, int], Choice])


def dependence_cost(tree: int, prior: float = PRIOR) -> float:
    """The log of the prior odds against a dependent edge in a tree, counted from 1."""
    return math.log1p(-(prior**tree)) - tree * math.log(prior)


def log_prior(trees: Sequence[Sequence[Pair]], dim: int, prior: float) -> float:
    """Of a vine's pattern of dependent edges. The trees that are not given are independent."""
    empty = sum((dim - tree) * math.log1p(-(prior**tree)) for tree in range(1, dim))
    counts = (sum(not pair.independent for pair in pairs) for pairs in trees)
    return empty - sum(count * dependence_cost(tree, prior) for tree, count in enumerate(counts, 1))


def truncated(trees: Iterable[Tree], rows: float) -> list[Tree]:
    """The first tree, and those after it for as long as they lower mBICV.

    They must do so by more than a parameter costs, lest noise keep them. A weak tree may hide a stronger one, so a
    few may reach that together.
    """
    seen: list[Tree] = []
    cost, kept, balance = penalty("bic", rows), 0, 0.0
    for tree in trees:
        seen.append(tree)
        dependent = [choice for choice in tree.values() if not choice.pair.independent]
        balance += sum(loglik - cost * pair.n_parameters - dependence_cost(len(seen)) for pair, loglik in dependent)
        kept, balance = (len(seen), 0.0) if balance > cost or not kept else (kept, balance)
        if len(seen) - kept == _PATIENCE:
            break
    return seen[:kept]
