"""The paper's Algorithm 2: cells by inclusion and exclusion, from a separate vine for each set of variables."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.threads import each
from ..joint.integration._tables import match_margins, subsets

_MAX_VARIABLES = 10


class RefittedCells(NamedTuple):
    """The result of `Vine.refitted_cells`.

    The separate vines are not margins of one distribution, so the table that they give needs repair.

    Attributes
    ----------
    value : ndarray of shape (2, ..., 2)
        The repaired table: positive, summing to one, with the margins of the cuts.
    raw : ndarray of shape (2, ..., 2)
        The table as the algorithm gives it.
    refitted : tuple of tuples of int
        The sets of variables that got a vine of their own. The others are sub-vines of the whole.

    Examples
    --------
    >>> u = vf.StandardCopula("clayton", 3, theta=2.0).sample(500, rng=0)
    >>> vine = vf.Vine.fit(u, ["clayton"], structure=vf.Structure.dvine([0, 1, 2]))
    >>> vine.refitted_cells(u, 0.5, ["clayton"]).refitted
    ((0, 2),)
    """

    value: Floats
    raw: Floats
    refitted: tuple[tuple[int, ...], ...]

    @property
    def negative_cells(self) -> int:
        """The number of negative cells in `raw`."""
        return int((self.raw < 0).sum())

    @property
    def negative_mass(self) -> float:
        """The size of their sum."""
        return float(np.maximum(-self.raw, 0).sum())


def check_refittable(shape: Sequence[int]) -> None:
    if len(shape) > _MAX_VARIABLES or max(shape) > 2:
        raise ValueError(f"refitting every subset takes at most {_MAX_VARIABLES} variables, with one cut each")


def refitted_cells(
    coherent: Floats, reused: Collection[frozenset[int]], refit: Callable[[tuple[int, ...]], float]
) -> RefittedCells:
    """`coherent` is the whole vine's table, and `refit` gives a set's probability to lie below its cuts."""
    dim, corners = coherent.ndim, coherent
    for axis in range(dim):
        corners = corners.cumsum(axis)
    others = tuple(subset for subset in subsets(dim) if frozenset(subset) not in reused)
    for subset, probability in zip(others, each(refit, others, None), strict=True):
        corners[tuple(int(v not in subset) for v in range(dim))] = probability
    raw = corners
    for axis in range(dim):
        raw = np.diff(raw, axis=axis, prepend=0)
    margins = [((v,), np.moveaxis(coherent, v, 0).reshape(2, -1).sum(axis=1)) for v in range(dim)]
    return RefittedCells(match_margins(np.where(raw > 0, raw, coherent)[None], margins)[0], raw, others)
