"""Goodness of fit by parametric bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.containers import Names
from .._core.executors import repeat
from .._core.observations import Observations, read_sample
from .._core.settings import integer
from .._core.tables import Data
from .._numerics.arrays import Floats, Seed
from .._numerics.compiler.cache import compiled
from .._numerics.ranks import uniform_ranks
from .._numerics.threads import checkpoint
from ..joint._copula import JointCopula, refitted
from ..pair import PairCopula
from ..pair._kinds import read_families
from ..vine._controls import Controls
from ..vine._model import Vine, fitted_vine
from ..vine._structure import Structure


class GoodnessOfFit(NamedTuple):
    """The result of `goodness_of_fit`.

    Attributes
    ----------
    statistic : float
        The distance of the data from the model.
    pvalue : float
        (1 + the replicates at least as far) / (1 + the replicates), so never 0.

    Examples
    --------
    >>> model = vf.PairCopula("frank", [3.0])
    >>> statistic, pvalue = goodness_of_fit(model, model.sample(100, rng=0), replicates=9)
    >>> pvalue >= 0.1
    True
    """

    statistic: float
    pvalue: float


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


def _replicate(model: JointCopula, fit: Callable[[Floats], JointCopula], rows: int, rng: np.random.Generator) -> float:
    u = uniform_ranks(model.sample(rows, rng))
    return cramer_von_mises(fit(u).rosenblatt(u))


def _selected(controls: Controls, names: Names, u: Floats) -> Vine:
    return fitted_vine(Observations.of_points(u, names), controls)


def _selection(model: JointCopula, u: Floats, reselect: bool | Mapping[str, Any] | None) -> Controls | None:
    """The settings by which each replicate is selected, or None if only its parameters are estimated."""
    if not isinstance(reselect, bool | Mapping | None):
        raise ValueError(f"reselect must be None, True, False or a dict of Vine.fit's keywords, not {reselect!r}")
    if reselect is True or isinstance(reselect, Mapping):
        if not isinstance(model, Vine):
            raise ValueError("reselect repeats the selection of a vine, but the model is a StandardCopula")
        return Controls.of_keywords({**({} if reselect is True else reselect), "workers": 1, "progress": False})
    if reselect is None and isinstance(model, Vine) and model.dim > 2:
        own, usual = {edge.copula.family for edge in model.edges}, set(read_families(None))
        for families in (usual if own <= usual else "all", own):
            if _selected(controls := Controls.read(families, workers=1), model.names, u) == model:
                return controls
    return None


def goodness_of_fit(
    model: JointCopula | PairCopula,
    u: Data,
    replicates: int = 1000,
    *,
    reselect: bool | Mapping[str, Any] | None = None,
    rng: Seed = 0,
    executor: Executor | None = None,
    progress: bool = False,
) -> GoodnessOfFit:
    """Test whether data can come from a copula of the model's kind, by a parametric bootstrap.

    The statistic is the Cramer-von Mises distance of the Rosenblatt transform from independence. The data and each
    replicate are ranked, and fitted anew. The time grows with the square of the rows.

    Parameters
    ----------
    model : Vine, StandardCopula or PairCopula
        The model, whose parameters are estimated anew. Nonparametric pairs are refused.
    u : array_like, shape (n, dim)
        Data between 0 and 1. `Intervals` are refused.
    replicates : int, default 1000
        The number of bootstrap samples.
    reselect : bool or dict, optional
        Whether each replicate also selects the vine's structure and families anew, as it should if they were
        selected from `u`. A dict gives the keywords of `Vine.fit` for that, and True means its defaults. By default
        it does if the model is exactly what ``Vine.fit(u)`` gives with the default families, with "all", or with
        those that the model holds.
    rng : int or numpy.random.Generator, default 0
        The source of the replicates.
    executor : concurrent.futures.Executor, optional
        Runs the replicates. By default, threads do.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    GoodnessOfFit
        The `statistic` and its `pvalue`.

    References
    ----------
    Genest, Rémillard and Beaudoin (2009), "Goodness-of-fit tests for copulas: a review and a power study",
    Insurance: Mathematics and Economics 44. The statistic is their S_n^(B).

    Examples
    --------
    >>> u = PairCopula("clayton", [3.0]).sample(300, rng=0)
    >>> goodness_of_fit(PairCopula.fit(u, ["gaussian"]), u, replicates=99).pvalue
    0.01
    """
    if isinstance(model, PairCopula):
        model = Vine(Structure.dvine([0, 1]), {(0, 1): model})
    if not isinstance(model, JointCopula):
        raise ValueError(f"model must be a Vine, StandardCopula or PairCopula, not {type(model).__name__}")
    if isinstance(model, Vine) and any(edge.copula.family == "nonparametric" for edge in model.edges):
        raise ValueError("a nonparametric pair has no family to test. Use compare on rows that neither model has seen")
    count, values = integer(replicates, "replicates"), read_sample(u, model.dim, model.names).values
    controls, data = _selection(model, values, reselect), uniform_ranks(values)
    fitted = refitted(model, data)
    fit = partial(refitted, fitted) if controls is None else partial(_selected, controls, model.names)
    statistic = cramer_von_mises(fitted.rosenblatt(data))
    null = repeat(partial(_replicate, fitted, fit, len(data)), count, rng, executor, progress)
    return GoodnessOfFit(statistic, (1 + sum(value >= statistic for value in null)) / (1 + count))
