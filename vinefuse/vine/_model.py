"""The public regular vine copula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._copula import CRITERIA, penalty, read_sample, uniforms
from .._input import Data, Names, choice, read_names, whole
from .._jobs import progress_bar
from .._numerics.arrays import Booleans, Floats, Seed
from .._numerics.prob import unfold
from .._numerics.program import Program
from .._value import Summary
from ..pair import PairCopula
from ..pair._fit import Candidate, Families, candidates, read_families
from ..pair._model import INDEPENDENCE
from ..pair.families import FAMILIES
from . import _matrices, _vinecopulib
from ._adaptive import LinearModel, log_integral
from ._boxes import integrate, log_mean
from ._cells import cells
from ._edges import Edge, Pairs, edge_label
from ._estimate import Integral
from ._joint import JointCopula
from ._matrices import Matrices
from ._select import SHAPES, Selection
from ._structure import Structure
from ._subsets import RefittedCells, check_refittable, refitted_cells
from ._sweep import Stage, box_program, row_program

_SHOWN_EDGES = 200
_POINTS_PER_BOX = 256


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Vine(JointCopula):
    """A regular vine copula. Methods take an (n, dim) array with values between 0 and 1.

    `pairs` maps the two conditioned variables of an edge, in the order of the copula's arguments, to that
    copula. Edges that it leaves out are independent.

    >>> pairs = {(0, 1): PairCopula("clayton", [2.0]), (1, 2): PairCopula("gumbel", [1.5], 90)}
    >>> Vine(Structure.dvine([0, 1, 2]), pairs, names=["x", "y", "z"])
    Vine of 3 variables, truncated after tree 1
    tree  edge  family   rotation  parameters  tau
    1     x,y   clayton            2           0.500
    1     y,z   gumbel   90        1.5         -0.333
    """

    structure: Structure
    names: Names
    _trees: tuple[tuple[PairCopula, ...], ...]

    def __init__(self, structure: Structure | ArrayLike, pairs: Pairs, names: Sequence[str] | None = None) -> None:
        structure = structure if isinstance(structure, Structure) else Structure(structure)
        left = dict(pairs)
        for pair, copula in left.items():
            if not isinstance(copula, PairCopula):
                raise ValueError(f"pairs[{pair!r}] must be a PairCopula, not {copula!r}")

        def take(a: int, b: int) -> PairCopula:
            return left.pop((b, a))._transposed() if (b, a) in left else left.pop((a, b), INDEPENDENCE)

        trees: list[tuple[PairCopula, ...]] = []
        while len(trees) < structure.dim - 1 and (left or not trees):
            trees.append(tuple(take(a, b) for a, b, _ in structure._tree(len(trees))))
        if left:
            raise ValueError(
                f"pairs has the key {next(iter(left))!r}. Each key must be two different variables from 0 to "
                f"{structure.dim - 1}, and no edge may be given twice"
            )
        while len(trees) > 1 and not any(copula.parameters for copula in trees[-1]):
            trees.pop()
        self._set(structure=structure, names=read_names(names, structure.dim), _trees=tuple(trees))

    @classmethod
    def fit(
        cls,
        u: Data,
        families: Families = None,
        criterion: str = "aic",
        *,
        structure: Structure | ArrayLike | str | None = None,
        truncation: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Vine:
        """Select and fit a vine tree by tree. `families` and `criterion` are as in `PairCopula.fit`.

        Each tree is the maximum spanning tree of |Kendall's tau|, unless `structure` is a `Structure`, its
        array, or "cvine" or "dvine" to select among those. Trees after `truncation` are independent.

        >>> truth = Vine(Structure.cvine([2, 0, 1]), {(2, 0): PairCopula("joe", [3.0])})
        >>> fitted = Vine.fit(truth.sample(1000, rng=0), truncation=1)
        >>> max(fitted.edges, key=lambda edge: edge.copula.tau).conditioned
        (0, 2)
        """
        u, names, _ = read_sample(u)
        return cls._select(u, names, families, criterion, structure, truncation, workers, progress)

    @classmethod
    def _select(
        cls,
        u: Floats,
        names: Names,
        families: Families,
        criterion: str,
        structure: Structure | ArrayLike | str | None = None,
        truncation: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Vine:
        (rows, dim), library = u.shape, read_families(families)
        cost = penalty(choice(criterion, "criterion", CRITERIA), rows)
        depth = dim - 1 if truncation is None else min(whole(truncation, "truncation", least=0), dim - 1)
        shape: Structure | str
        if structure is None or isinstance(structure, str):
            shape = choice("rvine" if structure is None else structure, "structure", SHAPES)
        else:
            shape = structure if isinstance(structure, Structure) else Structure(structure)
            if shape.dim != dim:
                raise ValueError(f"the structure has {shape.dim} variables, but the data have {dim} columns")
        with progress_bar(progress, sum(range(dim - depth, dim)), "edge") as advance:
            selection = Selection(rows, lambda _, tau: candidates(library, tau, rows), cost, workers, advance)
            return cls(*selection.run(u, shape, depth), names)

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

    @property
    def dim(self) -> int:
        return self.structure.dim

    @property
    def truncation(self) -> int:
        """The last tree that is not wholly independent, and at least 1."""
        return len(self._trees)

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        """The edges of the trees up to `truncation`."""
        return tuple(
            Edge(level + 1, (a, b), tuple(sorted(given)), copula)
            for level, tree in enumerate(self._trees)
            for (a, b, given), copula in zip(self.structure._tree(level), tree, strict=True)
        )

    @property
    def n_parameters(self) -> int:
        return sum(copula.n_parameters for tree in self._trees for copula in tree)

    def logpdf(self, u: Data, *, workers: int | None = None) -> Floats:
        """The log-density at each row."""
        return self._program("logpdf")(self._read(u), workers=workers)[:, 0]

    def rosenblatt(self, u: Data, *, workers: int | None = None) -> Floats:
        """Each variable's distribution function given those before it in ``structure.order``."""
        return self._program("rosenblatt")(self._read(u), workers=workers)

    def inverse_rosenblatt(self, w: Data, *, workers: int | None = None) -> Floats:
        """The inverse of `rosenblatt`: it turns independent uniforms into a sample."""
        return self._program("inverse_rosenblatt")(self._read(w), workers=workers)

    def sample(self, n: int, rng: Seed = None, *, workers: int | None = None) -> Floats:
        """n random rows."""
        w = uniforms(whole(n, "n", least=0), self.dim, rng)
        return self._program("inverse_rosenblatt")(w, out=w, workers=workers)

    def refitted_cells(self, u: Data, cuts: Data, families: Families = None, criterion: str = "aic") -> RefittedCells:
        """The cells by the paper's Algorithm 2, which fits a vine to `u` for each set that is no sub-vine.

        `cell_probabilities` is faster, and needs no repair.
        """
        data, grid = self._table(u).enough_to_fit().on_copula_scale().values.astype(float), self._grid(cuts)
        check_refittable([len(points) + 1 for points in grid])
        corner = unfold(np.concatenate(grid))

        def refit(subset: tuple[int, ...]) -> float:
            vine = Vine._select(data[:, subset], None, families, criterion)
            return float(vine.cdf(corner[list(subset)]).value[0])

        trees = (self.structure._tree(level) for level in range(self.dim - 1))
        reused = {frozenset((a, b, *given)) for tree in trees for a, b, given in tree}
        return refitted_cells(self._cells(grid, None).value, reused, refit)

    @cached_property
    def _stages(self) -> list[Stage]:
        columns = enumerate(zip(self.structure.order, self.structure._partners, strict=True))
        return [
            Stage(variable, partners[: self.truncation], [t[k - 1 - j]._link for j, t in enumerate(self._trees[:k])])
            for k, (variable, partners) in columns
        ]

    @cached_property
    def _programs(self) -> dict[str, Program]:
        return {}

    def _program(self, job: str) -> Program:
        if job not in self._programs:
            if job in ("box", "point"):
                self._programs[job] = box_program(self._stages, [job == "box"] * self.dim)
            else:
                self._programs[job] = row_program(self._stages, job)
        return self._programs[job]

    def _cells(self, cuts: Sequence[Floats], tol: float | None) -> Integral:
        return cells(self._stages, cuts, tol)

    def _boxes(self, boxes: Floats, tol: float | None) -> Integral:
        return integrate(self._program("box"), boxes, self.dim - 1, tol)

    def _log_boxes(self, boxes: Floats) -> Floats:
        return log_mean(self._program("box"), boxes, self.dim - 1, _POINTS_PER_BOX)

    def _log_mixed(self, boxes: Floats, wide: Booleans) -> Floats:
        program = box_program(self._stages, wide.tolist()) if wide.any() else self._program("point")
        axes = [v for v in self.structure.order[:-1] if wide[v]]
        return log_integral(program, boxes, *self._linear.proposal(boxes, wide, axes)) if axes else program(boxes)[:, 0]

    @cached_property
    def _linear(self) -> LinearModel:
        return LinearModel.of(self._program("inverse_rosenblatt"), self.dim)

    def _refitted(self, u: Floats) -> Vine:
        own = {
            e.conditioned: Candidate(FAMILIES[e.copula.family], e.copula.rotation, e.copula.parameters)
            for e in self.edges
        }
        selection = Selection(len(u), lambda pair, _: [own[pair]], 0.0, 1)
        return Vine(*selection.run(u, self.structure, self.truncation), self.names)

    def _summary(self) -> Summary:
        end = f", truncated after tree {self.truncation}" if self.truncation < self.dim - 1 else ""
        rows = [[str(e.tree), edge_label(e, self.names), *e.copula._cells()] for e in self.edges[:_SHOWN_EDGES]]
        header = ["tree", "edge", "family", "rotation", "parameters", "tau"]
        return Summary(f"Vine of {self.dim} variables{end}", header, rows, len(self.edges) - len(rows))
