"""The public regular vine copula."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core.observations import Observations
from .._core.settings import integer
from .._core.summary import Summary
from .._core.tables import Data
from .._numerics.arrays import Floats, Seed
from .._numerics.folded import unfold
from ..pair._kinds import Families
from ..pair._model import PAIR_HEADER, describe, pair_of
from ._controls import Controls
from ._edges import edge_label
from ._regular import RegularVine
from ._select import refit_edges, select_vine
from ._structure import tree_edges
from ._subsets import RefittedCells, check_refittable, refitted_cells
from .exchange import _matrices, _vinecopulib
from .exchange._matrices import Matrices

_SHOWN_EDGES = 200


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Vine(RegularVine, kind="Vine"):
    """A regular vine copula. Methods take an (n, dim) array with values between 0 and 1.

    `pairs` maps the two conditioned variables of an edge, in the order of the copula's arguments, to that
    copula. Edges that it leaves out are independent.

    >>> pairs = {(0, 1): vf.PairCopula("clayton", [2.0]), (1, 2): vf.PairCopula("gumbel", [1.5], 90)}
    >>> vf.Vine(vf.Structure.dvine([0, 1, 2]), pairs, names=["x", "y", "z"])
    Vine of 3 variables, truncated after tree 1
    tree  edge  family   rotation  parameters  tau
    1     x,y   clayton            2           0.500
    1     y,z   gumbel   90        1.5         -0.333
    """

    @classmethod
    def from_matrices(cls, matrix: ArrayLike, family: ArrayLike, par: ArrayLike, par2: ArrayLike | None = None) -> Vine:
        """From VineCopula's matrices. The copula at [i, k] has the arguments matrix[i, k] and matrix[k, k]."""
        return cls(*_matrices.read(matrix, family, par, par2))

    def to_matrices(self) -> Matrices:
        """The arguments of `from_matrices`."""
        return _matrices.write(self.structure, self.edges)

    @classmethod
    def from_vinecopulib(cls, json_text: str | bytes) -> Vine:
        """From the text of pyvinecopulib's ``Vinecop.to_json()``."""
        return cls(*_vinecopulib.read(json_text))

    def to_vinecopulib(self) -> str:
        """Text for pyvinecopulib's ``Vinecop.from_json``."""
        return _vinecopulib.write(self.structure, self.edges)

    def sample(self, n: int, rng: Seed = None, *, workers: int | None = None) -> Floats:
        """n random rows."""
        return self._engine.sample(integer(n, "n", least=0), rng, workers)

    def refitted_cells(self, u: Data, cuts: Data, families: Families = None, criterion: str = "aic") -> RefittedCells:
        """The cells by the paper's Algorithm 2, which fits a vine to `u` for each set that is no sub-vine.

        `cell_probabilities` is faster, and needs no repair.
        """
        data, grid = self._table(u).enough_to_fit().on_copula_scale().values.astype(float), self._grid(cuts)
        check_refittable([len(points) + 1 for points in grid])
        corner, controls = unfold(np.concatenate(grid)), Controls.read(families, criterion)

        def refit(subset: tuple[int, ...]) -> float:
            vine = fitted_vine(Observations.of_points(data[:, subset]), controls)
            return float(vine.cdf(corner[list(subset)]).value[0])

        trees = (tree_edges(self.structure, level) for level in range(self.dim - 1))
        reused = {frozenset((a, b, *given)) for tree in trees for a, b, given in tree}
        return refitted_cells(self._engine.cells(grid, None).value, reused, refit)

    def _refitted(self, u: Floats) -> Vine:
        return Vine(self.structure, refit_edges(Observations.of_points(u), self.structure, self.edges, 1), self.names)

    def _summary(self) -> Summary:
        end = f", truncated after tree {self.truncation}" if self.truncation < self.dim - 1 else ""
        rows = [
            [str(e.tree), edge_label(e, self.names), *describe(pair_of(e.copula))] for e in self.edges[:_SHOWN_EDGES]
        ]
        header = ["tree", "edge", *PAIR_HEADER]
        return Summary(f"Vine of {self.dim} variables{end}", header, rows, len(self.edges) - len(rows))


def fitted_vine(data: Observations, controls: Controls) -> Vine:
    """`Vine.fit` for data and settings that have been checked."""
    return Vine(*select_vine(data, controls), data.names)
