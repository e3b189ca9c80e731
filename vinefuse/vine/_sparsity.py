"""The modified BIC for vines, mBICV, whose prior expects ever fewer dependent edges in later trees.

An edge of tree t is dependent with the prior probability `prior` ** t (Nagler, Bumann and Czado, 2019).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from .._core.copula import penalty
from ..pair._base import Pair
from ..pair._choice import Choice

PRIOR = 0.9


def dependence_cost(tree: int, prior: float = PRIOR) -> float:
    """The log of the prior odds against a dependent edge in a tree, counted from 1."""
    return math.log1p(-(prior**tree)) - tree * math.log(prior)


def log_prior(trees: Sequence[Sequence[Pair]], dim: int, prior: float) -> float:
    """Of a vine's pattern of dependent edges. The trees that are not given are independent."""
    empty = sum((dim - tree) * math.log1p(-(prior**tree)) for tree in range(1, dim))
    counts = (sum(not pair.independent for pair in pairs) for pairs in trees)
    return empty - sum(count * dependence_cost(tree, prior) for tree, count in enumerate(counts, 1))


def worth_keeping(choices: Iterable[Choice], tree: int, rows: float) -> bool:
    """Whether a tree lowers mBICV, with its very presence counted as one more parameter."""
    cost, hurdle = penalty("bic", rows), dependence_cost(tree)
    return sum(loglik - cost * pair.n_parameters - hurdle for pair, loglik in choices if not pair.independent) > cost
