"""A regular vine as it is built, selected and evaluated. `Vine` adds all that builds on this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from numpy.typing import ArrayLike

from .._core.intervals import Intervals
from .._core.observations import Observations, Sample, read_observations, read_training
from .._core.records import Record, from_record
from .._core.settings import read_names
from .._core.tables import Data, Names
from .._numerics.arrays import Floats, Seed
from ..joint._copula import JointCopula
from ..pair._base import Pair
from ..pair._intervals import TOLERANCE
from ..pair._kinds import Families
from ..pair._model import PairCopula, copula_of, pair_of
from ..pair._parametric import INDEPENDENCE
from ._controls import Controls
from ._edges import Edge, Pairs
from ._engine import VineEngine
from ._intervals import IntervalSweep
from ._select import select_vine
from ._structure import Structure, partners_of, tree_edges
from ._sweep import Stage


@dataclass(frozen=True, init=False, repr=False, eq=False)
class RegularVine(JointCopula):
    structure: Structure
    names: Names
    _trees: tuple[tuple[Pair, ...], ...]

    def __init__(self, structure: Structure | ArrayLike, pairs: Pairs, names: Sequence[str] | None = None) -> None:
        structure = structure if isinstance(structure, Structure) else Structure(structure)
        left = dict(pairs)
        for pair, copula in left.items():
            if not isinstance(copula, PairCopula):
                raise ValueError(f"pairs[{pair!r}] must be a PairCopula, not {copula!r}")

        def take(a: int, b: int) -> Pair:
            if (b, a) in left:
                return pair_of(left.pop((b, a))).transposed
            return pair_of(left.pop((a, b))) if (a, b) in left else INDEPENDENCE

        trees: list[tuple[Pair, ...]] = []
        while len(trees) < structure.dim - 1 and (left or not trees):
            trees.append(tuple(take(a, b) for a, b, _ in tree_edges(structure, len(trees))))
        if left:
            raise ValueError(
                f"pairs has the key {next(iter(left))!r}. Each key must be two different variables from 0 to "
                f"{structure.dim - 1}, and no edge may be given twice"
            )
        while len(trees) > 1 and all(pair.independent for pair in trees[-1]):
            trees.pop()
        self._set(structure=structure, names=read_names(names, structure.dim), _trees=tuple(trees))

    @classmethod
    def fit(
        cls,
        u: Sample,
        families: Families = None,
        criterion: str = "aic",
        *,
        weights: ArrayLike | None = None,
        structure: Structure | ArrayLike | str | None = None,
        truncation: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Select and fit a vine tree by tree. `families` and `criterion` are as in `PairCopula.fit`.

        Each tree is the maximum spanning tree of |Kendall's tau|, unless `structure` is a `Structure`, its
        array, or "cvine" or "dvine" to select among those. Trees after `truncation` are independent.

        >>> truth = vf.Vine(vf.Structure.cvine([2, 0, 1]), {(2, 0): vf.PairCopula("joe", [3.0])})
        >>> fitted = vf.Vine.fit(truth.sample(1000, rng=0), truncation=1)
        >>> max(fitted.edges, key=lambda edge: edge.copula.tau).conditioned
        (0, 2)
        """
        data = read_training(u, weights=weights, wide=truncation is not None)
        controls = Controls.read(
            families, criterion, structure=structure, truncation=truncation, workers=workers, progress=progress
        )
        return cls(*select_vine(data, controls), data.names)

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
            Edge(level + 1, (a, b), tuple(sorted(given)), copula_of(pair))
            for level, tree in enumerate(self._trees)
            for (a, b, given), pair in zip(tree_edges(self.structure, level), tree, strict=True)
        )

    @property
    def n_parameters(self) -> float:
        return sum(pair.n_parameters for tree in self._trees for pair in tree)

    def logpdf(self, u: Sample, *, workers: int | None = None) -> Floats:
        """The log-density at each row."""
        if isinstance(u, Intervals):
            return log_density(self, read_observations(u, self.dim, self.names), workers)
        return self._engine.logpdf(self._read(u), workers)

    def rosenblatt(self, u: Sample, *, rng: Seed = 0, workers: int | None = None) -> Floats:
        """Each variable's distribution function given those before it in ``structure.order``."""
        if isinstance(u, Intervals):
            return self._intervals.rosenblatt(read_observations(u, self.dim, self.names), rng, workers)
        return self._engine.rosenblatt(self._read(u), workers)

    def inverse_rosenblatt(self, w: Data, *, workers: int | None = None) -> Floats:
        """The inverse of `rosenblatt`: it turns independent uniforms into a sample."""
        return self._engine.inverse_rosenblatt(self._read(w), workers)

    @cached_property
    def _engine(self) -> VineEngine:
        columns = enumerate(zip(self.structure.order, partners_of(self.structure), strict=True))
        stages = [
            Stage(variable, partners[: self.truncation], [tree[k - 1 - j] for j, tree in enumerate(self._trees[:k])])
            for k, (variable, partners) in columns
        ]
        return VineEngine(stages)

    @cached_property
    def _intervals(self) -> IntervalSweep:
        return IntervalSweep(self._engine.stages)

    def _record(self) -> Record:
        edges = [{"variables": edge.conditioned, "copula": edge.copula} for edge in self.edges]
        return {"names": self.names, "structure": self.structure, "edges": edges}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        pairs = {tuple(edge["variables"]): from_record(edge["copula"], PairCopula) for edge in record["edges"]}
        return cls(from_record(record["structure"], Structure), pairs, from_record(record["names"], Names))


def log_density(vine: RegularVine, data: Observations, workers: int | None = 1, tol: float = TOLERANCE) -> Floats:
    """`logpdf` for checked rows, with a relative error of about `tol` in each edge that meets an interval."""
    return vine._intervals.logpdf(data, workers, tol)
