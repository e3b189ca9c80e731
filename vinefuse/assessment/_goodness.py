"""Goodness of fit by parametric bootstrap."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.executors import repeat
from .._core.observations import read_sample
from .._core.settings import integer
from .._core.tables import Data
from .._numerics.arrays import Floats, Seed
from .._numerics.compiler.cache import compiled
from .._numerics.ranks import uniform_ranks
from .._numerics.threads import checkpoint
from ..joint._copula import JointCopula, refitted
from ..pair import PairCopula
from ..vine._model import Vine
from ..vine._structure import Structure


class GoodnessOfFit(NamedTuple):
    statistic: float
    pvalue: float
    """(1 + replicates at least as large) / (1 + replicates), so never 0."""


@compiled
def _pair_sum(rest: Floats, start: int, stop: int) -> float:
    """The sum over i in [start, stop) and j < i of the product over k of min(rest[k, i], rest[k, j])."""
    sums, product = np.zeros(stop), np.empty(stop)
    for i in range(start, stop):
        for j in range(i):
            product[j] = 1.0
        for k in range(len(rest)):
            column, own = rest[k], rest[k, i]
            for j in range(i):
                product[j] *= column[j] if column[j] < own else own
        for j in range(i):
            sums[j] += product[j]
    total = 0.0
    for j in range(stop):
        total += sums[j]
    return total


def cramer_von_mises(w: Floats) -> float:
    """n times the integrated squared distance between the rows' empirical distribution and independence."""
    (n, dim), rest = w.shape, np.ascontiguousarray(1 - w.T)
    pairs, size = 0.0, 1 + 2**28 // w.size
    for start in range(0, n, size):
        checkpoint()
        pairs += _pair_sum(rest, start, min(start + size, n))
    cross = ((1 - w**2) / 2).prod(axis=1).sum()
    return float(n * 3.0**-dim - 2 * cross + (rest.prod(axis=0).sum() + 2 * pairs) / n)


def _replicate(model: JointCopula, rows: int, rng: np.random.Generator) -> float:
    u = uniform_ranks(model.sample(rows, rng))
    return cramer_von_mises(refitted(model, u).rosenblatt(u))


def goodness_of_fit(
    model: JointCopula | PairCopula,
    u: Data,
    replicates: int = 1000,
    *,
    rng: Seed = 0,
    executor: Executor | None = None,
    progress: bool = False,
) -> GoodnessOfFit:
    """Test whether `u` can come from a copula with the model's structure and families.

    The statistic is S_n^(B) of Genest, Remillard and Beaudoin (2009): the Cramer-von Mises distance of the
    Rosenblatt transform from independence. The data and each replicate are ranked, and the parameters
    estimated anew. The time grows with the square of the rows.

    >>> u = PairCopula("clayton", [3.0]).sample(300, rng=0)
    >>> goodness_of_fit(PairCopula.fit(u, ["gaussian"]), u, replicates=99).pvalue
    0.01
    """
    if isinstance(model, PairCopula):
        model = Vine(Structure.dvine([0, 1]), {(0, 1): model})
    if not isinstance(model, JointCopula):
        raise ValueError(f"model must be a Vine, StandardCopula or PairCopula, not {type(model).__name__}")
    count, data = (integer(replicates, "replicates"), uniform_ranks(read_sample(u, model.dim, model.names).values))
    fitted = refitted(model, data)
    statistic = cramer_von_mises(fitted.rosenblatt(data))
    null = repeat(partial(_replicate, fitted, len(data)), count, rng, executor, progress)
    return GoodnessOfFit(statistic, (1 + sum(value >= statistic for value in null)) / (1 + count))
