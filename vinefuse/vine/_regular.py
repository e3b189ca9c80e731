"""A regular vine as it is built, selected and evaluated. `Vine` adds all that builds on this."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.intervals import Intervals
from .._core.observations import Sample, read_observations, read_training
from .._core.records import Record, from_record
from .._core.settings import fraction, read_names
from .._core.tables import Data, Names
from .._numerics.arrays import Floats, Seed
from .._numerics.compiler.programs import Program
from .._numerics.threads import thread_count
from ..joint._copula import JointCopula
from ..pair._base import Pair
from ..pair._kinds import Families
from ..pair._model import PairCopula, copula_of, pair_of
from ..pair.parametric._pair import INDEPENDENCE
from ._controls import Controls, HasStructure, Shape, Variables, as_structure
from ._edges import Edge, by_number, warn_of_bounds
from ._engine import VineEngine
from ._structure import Structure, names_of, numbered, partners_of, tree_edges
from ._sweep import wire_stages
from .selection._dissmann import select_vine
from .selection._sparsity import PRIOR, log_prior
from .selection._trees import TreeCriterion


@dataclass(frozen=True, init=False, repr=False, eq=False)
class RegularVine(JointCopula):
    structure: Structure
    names: Names
    _trees: tuple[tuple[Pair, ...], ...]

    def __init__(
        self,
        structure: Structure | HasStructure | ArrayLike,
        pairs: Mapping[Any, PairCopula],
        names: Sequence[str] | None = None,
    ) -> None:
        structure = as_structure(structure)
        labels = read_names(names, structure.dim) or names_of(structure)
        structure, left = numbered(structure, labels), by_number(pairs, labels)
        for pair, copula in left.items():
            if not isinstance(copula, PairCopula):
                raise ValueError(f"pairs[{pair!r}] must be a PairCopula, not {copula!r}")

        def take(a: int, b: int) -> Pair:
            if (b, a) in left:
                return pair_of(left.pop((b, a))).transposed
            return pair_of(left.pop((a, b))) if (a, b) in left else INDEPENDENCE

        variables = set(range(structure.dim))
        sound = all(_joins(key, variables) for key in left)
        trees: list[tuple[Pair, ...]] = []
        while len(trees) < structure.dim - 1 and ((left and sound) or not trees):
            trees.append(tuple(take(a, b) for a, b, _ in tree_edges(structure, len(trees))))
        if left:
            keys = [key for key in left if not _joins(key, variables)] or list(left)
            raise ValueError(
                f"pairs has the key {keys[0]!r}. Each key must be two different variables from 0 to "
                f"{structure.dim - 1}, and no edge may be given twice"
            )
        while len(trees) > 1 and all(pair.independent for pair in trees[-1]):
            trees.pop()
        self._set(structure=structure, names=labels, _trees=tuple(trees))

    @classmethod
    def fit(
        cls,
        u: Sample,
        families: Families = None,
        criterion: str = "aic",
        *,
        weights: ArrayLike | None = None,
        structure: Shape = None,
        truncation: int | str | None = None,
        rotations: bool = True,
        method: str = "mle",
        threshold: float = 0.0,
        independence_level: float | None = None,
        tree_criterion: TreeCriterion = "tau",
        given: Variables = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Select and fit a vine, tree by tree.

        Each tree joins the most dependent pairs that the tree before allows, and each edge gets the best family.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows on the copula scale, as from `pseudo_obs` or `pseudo_intervals`, with up to 5,000 columns. More
            columns than rows need a `truncation`.
        families : str or list of str, optional
            The names to choose from, or "all" for the 40 parametric types. "nonparametric" may stand in a list. The
            default is independence, gaussian, student, clayton, gumbel, frank and joe.
        criterion : {"aic", "bic", "mbicv", "loglik"}, default "aic"
            What makes a family the best. See `mbicv`.
        weights : array_like of shape (rows,), optional
            How often each row occurs, so that whole weights equal repeated rows. The default is once.
        structure : Structure, Vine, array_like, "cvine" or "dvine", optional
            A structure to keep, or the kind to select among. The default selects among all regular vines.
        truncation : int or "auto", optional
            Trees after this one are independent. "auto" keeps the trees that lower `mbicv`.
            The default fits all.
        rotations : bool, default True
            Whether families are tried in the rotations that have the sign of Kendall's tau, or only as they are.
        method : {"mle", "itau"}, default "mle"
            Maximum likelihood, or inversion of Kendall's tau. The latter takes the families of one parameter, and
            student, whose nu it finds by maximum likelihood.
        threshold : float, default 0
            A pair whose tau is smaller than this in size is independent, without a fit.
        independence_level : float, optional
            A pair is independent, without a fit, unless a test rejects that at this level, such as 0.05.
        tree_criterion : "tau", "rho" or callable, default "tau"
            The measure whose size a tree maximises: Kendall's tau, Spearman's rho, or ``function(x, y)`` of two
            columns of probabilities. If there are weights, the function gets them as the keyword `weights`.
        given : list of str or int, optional
            Variables that shall come first in the structure's order, which makes sampling given them exact.
        workers : int, optional
            The number of threads. The default is one for each core. No result depends on it.
        progress : bool, default False
            Whether to show a bar.

        Returns
        -------
        Vine
            The selected vine, with the names of the columns.

        Warns
        -----
        UserWarning
            If a column is plainly not uniform, or a parameter's bound keeps an estimate from the data's dependence.

        References
        ----------
        Dissmann, Brechmann, Czado and Kurowicka (2013), Selecting and estimating regular vine copulae and application
        to financial returns, Computational Statistics & Data Analysis 59.

        Examples
        --------
        >>> truth = vf.Vine(vf.Structure.cvine([2, 0, 1]), {(2, 0): vf.PairCopula("joe", [3.0])})
        >>> fitted = vf.Vine.fit(truth.sample(1000, rng=0), truncation=1)
        >>> max(fitted.edges, key=lambda edge: edge.copula.tau).conditioned
        (0, 2)
        """
        data = read_training(u, None, getattr(structure, "names", None), weights, wide=truncation is not None)
        controls = Controls.read(
            families,
            criterion,
            structure=structure,
            truncation=truncation,
            rotations=rotations,
            method=method,
            threshold=threshold,
            independence_level=independence_level,
            tree_criterion=tree_criterion,
            given=given,
            workers=workers,
            progress=progress,
        )
        controls.warn_of_light_weights(data, criterion)
        vine = cls(*select_vine(data, controls), data.names)
        if any(pair.binding_limit for tree in vine._trees for pair in tree):
            warn_of_bounds(vine.edges, vine.names)
        return vine

    @property
    def dim(self) -> int:
        """The number of variables."""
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
        """The parameters of all edges, counted. A nonparametric one counts its degrees of freedom."""
        return sum(pair.n_parameters for tree in self._trees for pair in tree)

    def logpdf(self, u: Sample, *, workers: int | None = None) -> Floats:
        """The log-density at each row.

        For Intervals it is the log of the row's probability over the widths of its intervals, so independence gives 0.
        Each edge is conditioned on the intervals of the trees before it, which for three or more variables is in
        general not the integral of the density over the row's box.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows on the copula scale. Named columns are matched by name.
        workers : int, optional
            The number of threads. The default is one for each core. No result depends on it.

        Returns
        -------
        ndarray of shape (rows,)
            The log-densities.

        References
        ----------
        Panagiotelis, Czado and Joe (2012), Pair copula constructions for multivariate discrete data, Journal of
        the American Statistical Association 107.

        Examples
        --------
        >>> vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): vf.PairCopula("clayton", [2.0])})
        >>> vine.logpdf([[0.3, 0.6, 0.9]]).round(3)
        array([-0.148])
        """
        if workers is not None:
            thread_count(workers)
        if type(u) is np.ndarray and (logs := self._density.on_few(u)) is not None:
            return logs
        if isinstance(u, Intervals):
            return self._engine.intervals.logpdf(read_observations(u, self.dim, self.names), workers)
        return self._engine.logpdf(self._read(u), workers)

    def mbicv(self, u: Sample, weights: ArrayLike | None = None, prior: float = PRIOR) -> float:
        """The BIC with a prior that expects ever fewer dependent edges in later trees. Lower is better.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows on the copula scale. Named columns are matched by name.
        weights : array_like of shape (rows,), optional
            How often each row occurs, so that whole weights equal repeated rows. The default is once.
        prior : float, default 0.9
            An edge of tree t is dependent with the prior probability ``prior ** t``.

        Returns
        -------
        float
            The criterion.

        References
        ----------
        Nagler, Bumann and Czado (2019), Model selection in sparse high-dimensional vine copula models with
        an application to portfolio risk, Journal of Multivariate Analysis 172.

        Examples
        --------
        >>> vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): vf.PairCopula("clayton", [2.0])})
        >>> round(vine.mbicv([[0.3, 0.6, 0.9]]), 2)
        8.43
        """
        return self.bic(u, weights) - 2 * log_prior(self._trees, self.dim, fraction(prior, "prior"))

    def rosenblatt(self, u: Sample, *, rng: Seed = 0, workers: int | None = None) -> Floats:
        """Each variable's distribution function given those before it in ``structure.order``.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows on the copula scale. Named columns are matched by name.
        rng : int, Generator or None, default 0
            For Intervals, the source of a uniform draw inside each interval of conditional probability.
        workers : int, optional
            The number of threads. The default is one for each core. No result depends on it.

        Returns
        -------
        ndarray of shape (rows, dim)
            Independent and uniform if the rows come from this vine.

        Examples
        --------
        >>> vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): vf.PairCopula("clayton", [2.0])})
        >>> vine.rosenblatt([[0.3, 0.6, 0.9]]).round(3)
        array([[0.3, 0.8, 0.9]])
        """
        if isinstance(u, Intervals):
            return self._engine.intervals.rosenblatt(read_observations(u, self.dim, self.names), rng, workers)
        return self._engine.rosenblatt(self._read(u), workers)

    def inverse_rosenblatt(self, w: Data, *, workers: int | None = None) -> Floats:
        """The inverse of `rosenblatt`: it turns independent uniforms into a sample.

        Parameters
        ----------
        w : array_like or frame of shape (rows, dim)
            Values strictly between 0 and 1.
        workers : int, optional
            The number of threads. The default is one for each core. No result depends on it.

        Returns
        -------
        ndarray of shape (rows, dim)
            Rows on the copula scale.

        Examples
        --------
        >>> vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): vf.PairCopula("clayton", [2.0])})
        >>> vine.inverse_rosenblatt([[0.3, 0.8, 0.9]]).round(2)
        array([[0.3, 0.6, 0.9]])
        """
        return self._engine.inverse_rosenblatt(self._read(w), workers)

    @cached_property
    def _engine(self) -> VineEngine:
        partners = partners_of(self.structure, self.truncation)
        return VineEngine(wire_stages(self.structure.order, partners, self._trees))

    @cached_property
    def _density(self) -> Program:
        return self._engine.program("logpdf")

    def _record(self) -> Record:
        edges = [{"variables": edge.conditioned, "copula": edge.copula} for edge in self.edges]
        return {"names": self.names, "structure": self.structure, "edges": edges}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        pairs = {tuple(edge["variables"]): from_record(edge["copula"], PairCopula) for edge in record["edges"]}
        return cls(from_record(record["structure"], Structure), pairs, from_record(record["names"], Names))


def _joins(key: object, variables: set[int]) -> bool:
    return isinstance(key, tuple) and len(key) == len(variables.intersection(key)) == 2
