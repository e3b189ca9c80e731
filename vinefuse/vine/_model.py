"""The public regular vine copula."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.observations import Observations, Sample, read_observations, read_training
from .._core.settings import integer, variable_number
from .._core.summary import Summary
from .._core.tables import Data, Table, read_rows
from .._numerics.arrays import Floats, Seed
from .._numerics.folded import fold, inside, unfold
from ..joint._conditions import ConditionalSample, read_condition, reported
from ..joint._copula import JointCopula, engine_of
from ..joint._regression import at_levels, read_predictors
from ..pair._base import WiredPair
from ..pair._kinds import Families
from ..pair._model import PAIR_HEADER, PairCopula, copula_of, describe, pair_of
from ..pair.inference._covariance import Report, Uncertainty, report
from ..pair.inference._joint_fit import joint_maximum
from ..pair.inference._slopes import check_differentiable, flat_parameters
from ._conditional import vine_draws
from ._controls import Controls
from ._edges import edge_label, warn_of_bounds, wiring_of
from ._regression import Regression
from ._regular import RegularVine
from ._structure import Structure, tree_edges
from ._subsets import RefittedCells, check_refittable, refitted_cells
from .exchange import _matrices, _vinecopulib
from .exchange._matrices import Matrices
from .selection._dissmann import refit_edges, select_vine

SHOWN_EDGES = 200


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Vine(RegularVine, kind="Vine"):
    """A regular vine copula: a copula of many variables, built from pair copulas on a sequence of trees.

    Its methods take arrays of shape (n, dim) with values between 0 and 1. `Vine.fit` selects one from data.

    Parameters
    ----------
    structure : Structure or array_like
        The trees, or their array of shape (dim, dim).
    pairs : dict
        Maps the two conditioned variables of an edge, by name or numbered from 0, and in the order of the copula's
        arguments, to that `PairCopula`. Edges that it leaves out are independent.
    names : sequence of str, optional
        The names of the variables, by which labelled data are matched. The default is those of a structure that was
        made from names, in its order.

    Examples
    --------
    >>> pairs = {(0, 1): vf.PairCopula("clayton", [2.0]), (1, 2): vf.PairCopula("gumbel", [1.5], 90)}
    >>> vf.Vine(vf.Structure.dvine([0, 1, 2]), pairs, names=["x", "y", "z"])
    Vine of 3 variables, truncated after tree 1
    tree  edge  family   rotation  parameters  tau
    1     x,y   clayton            2           0.500
    1     y,z   gumbel   90        1.5         -0.333
    """

    @classmethod
    def from_matrices(cls, matrix: ArrayLike, family: ArrayLike, par: ArrayLike, par2: ArrayLike | None = None) -> Vine:
        """Make a vine from the matrices of the R package VineCopula.

        The copula at ``[i, k]`` has the arguments ``matrix[i, k]`` and ``matrix[k, k]``. As in R, an upper triangular
        matrix has its rows and columns reversed, and NaN or None may stand in the entries that are not used.

        Parameters
        ----------
        matrix : array_like, shape (dim, dim)
            The structure, with variables counted from 1.
        family : array_like, shape (dim, dim)
            VineCopula's family codes.
        par : array_like, shape (dim, dim)
            The first parameters, negated at 90 and 270 degrees.
        par2 : array_like, shape (dim, dim), optional
            The second parameters, if any family has one.

        Returns
        -------
        Vine

        Examples
        --------
        >>> vf.Vine.from_matrices([[2, 0], [1, 1]], [[0, 0], [13, 0]], [[0, 0], [2.0, 0]]).edges[0].copula
        PairCopula('clayton', [2], rotation=180)
        """
        return cls(*_matrices.read(matrix, family, par, par2))

    def to_matrices(self) -> Matrices:
        """Give the vine as the matrices of the R package VineCopula.

        A pair at the edge of its family, such as Frank with theta = 0, is written as the simpler copula that it
        equals. A parameter that VineCopula refuses brings a warning, and a family that it lacks a ValueError.

        Returns
        -------
        Matrices
            The arguments of `from_matrices`, and of R's ``RVineMatrix``.

        Examples
        --------
        >>> vine = vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("frank", [3.0])})
        >>> vf.Vine.from_matrices(*vine.to_matrices()) == vine
        True
        """
        return _matrices.write(self.structure, self.edges)

    @classmethod
    def from_vinecopulib(cls, json_text: Any) -> Vine:
        """Make a vine from a model of pyvinecopulib.

        A ``Bicop`` becomes a vine of two variables, and a ``tll`` pair a nonparametric one. Which variables are
        discrete is not kept: give their values as `Intervals`.

        Parameters
        ----------
        json_text : Vinecop, Bicop, str, bytes, path, file or dict
            The model itself, or its JSON as text, as a file or parsed.

        Returns
        -------
        Vine

        Examples
        --------
        >>> vine = vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("frank", [3.0])})
        >>> vf.Vine.from_vinecopulib(vine.to_vinecopulib()) == vine
        True
        """
        return cls(*_vinecopulib.read(json_text))

    def to_vinecopulib(self, *, discrete: Iterable[int | str] | None = None) -> str:
        """Give the vine as text for pyvinecopulib's ``Vinecop.from_json``.

        A pair at the edge of its family is written as the simpler copula that it equals. A pair that pyvinecopulib
        evaluates inaccurately brings a warning, and one outside its ranges a ValueError.

        Parameters
        ----------
        discrete : list of int or str, optional
            The variables, by number or name, that pyvinecopulib should treat as discrete. By default none.

        Returns
        -------
        str
            The JSON text.

        Examples
        --------
        >>> vine = vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("frank", [3.0])})
        >>> '"var_types": ["c", "d"]' in vine.to_vinecopulib(discrete=[1])
        True
        """
        return _vinecopulib.write(self.structure, self.edges, self.names, discrete)

    def sample(self, n: int, rng: Seed = None, *, given: Any = None, workers: int | None = None) -> Floats:
        """Draw random rows, from the whole copula or under a condition.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : int or numpy.random.Generator, optional
            The source of randomness. By default the draws are fresh.
        given : dict, optional
            Values or intervals of some variables, as in `conditional_sample`, which also reports the quality.
        workers : int, optional
            The number of threads. By default, one for each available core.

        Returns
        -------
        ndarray, shape (n, dim)
            Values between 0 and 1. The given variables have their columns too.

        Examples
        --------
        >>> vine = vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("gumbel", [3.0])}, names=["a", "b"])
        >>> u = vine.sample(1000, rng=0, given={"b": (0.99, 1)})
        >>> bool(np.median(u[:, 0]) > 0.99)
        True
        """
        if given is not None:
            return self.conditional_sample(n, given, rng, workers=workers).values
        return self._engine.sample(integer(n, "n", least=0), rng, workers)

    def conditional_sample(
        self, n: int, given: Any, rng: Seed = None, *, workers: int | None = None
    ) -> ConditionalSample:
        """Draw rows given values or intervals of any variables, and report their quality.

        The draws are exact if the vine can be ordered with the given variables first, which ``Vine.fit(given=...)``
        ensures, or if intervals are likely enough for rejection sampling. Otherwise they come from sequential Monte
        Carlo, with a warning if they are worth less than a tenth of their number.

        Parameters
        ----------
        n : int
            The number of rows.
        given : dict or frame
            For some variables, by name or number, a value strictly between 0 and 1 or an interval (low, high).
            The top 1% is (0.99, 1). A Series, or a frame of n rows, is a condition for each row.
        rng : int or numpy.random.Generator, optional
            The source of randomness. By default the draws are fresh.
        workers : int, optional
            The number of threads, on which the result does not depend. By default, one for each available core.

        Returns
        -------
        ConditionalSample
            The rows as `values`, whether they are `exact`, their `effective_size`, and the condition's
            `log_probability`.

        References
        ----------
        Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo samplers", JRSS B 68.

        Examples
        --------
        >>> pair = vf.PairCopula("clayton", [2.0])
        >>> chain = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        >>> chain.conditional_sample(100, {2: 0.05}, rng=0).exact
        True
        >>> chain.conditional_sample(100, {0: 0.1, 2: 0.05}, rng=0).exact
        False
        """
        n = integer(n, "n", least=0)
        condition = read_condition(given, n, self.dim, self.names)
        return reported(vine_draws(self._wiring, condition, n, np.random.default_rng(rng), workers), condition)

    def conditional_cdf(self, u: Data, of: int | str, *, workers: int | None = None) -> Floats:
        """Compute the distribution function of one variable given all the others.

        It is in closed form if the variable can come last in an order of the vine, and otherwise an adaptive
        quadrature with about eight correct digits.

        Parameters
        ----------
        u : array_like, shape (n, dim)
            Values between 0 and 1. `Intervals` are refused.
        of : int or str
            The variable, by name or number.
        workers : int, optional
            The number of threads. By default, one for each available core.

        Returns
        -------
        ndarray, shape (n,)
            The probability that the variable is at most its value in the row, given the rest of the row.

        Examples
        --------
        >>> pair = vf.PairCopula("gaussian", [0.8])
        >>> chain = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        >>> chain.conditional_cdf([[0.1, 0.5, 0.9], [0.9, 0.5, 0.9]], of=1).round(4)
        array([0.5   , 0.0038])
        """
        variable = variable_number(of, "of", self.dim, self.names)
        values = (
            read_rows(u, "u", self.dim, self.names)
            .on_copula_scale(ends=[v == variable for v in range(self.dim)])
            .values
        )
        result, ends = Regression(self._wiring, self.dim, variable, workers).cdf(fold(values)), values[:, variable]
        return np.where((ends == 0) | (ends == 1), ends, inside(unfold(result)))

    def conditional_quantile(self, u: Data, of: int | str, q: ArrayLike = 0.5, *, workers: int | None = None) -> Floats:
        """Compute quantiles of one variable given all the others, which is vine quantile regression.

        This is the inverse of `conditional_cdf`.

        Parameters
        ----------
        u : array_like, shape (n, dim) or (n, dim - 1)
            Values between 0 and 1. The variable's own column is ignored, and may be left out.
        of : int or str
            The variable, by name or number.
        q : float or array_like of shape (k,) or (n, k), default 0.5
            Levels strictly between 0 and 1: one, a list for all rows, or a list for each row.
        workers : int, optional
            The number of threads. By default, one for each available core.

        Returns
        -------
        ndarray, shape (n,) or (n, k)
            The quantiles, on the copula scale.

        References
        ----------
        Kraus and Czado (2017), "D-vine copula based quantile regression", CSDA 110.

        Examples
        --------
        >>> pair = vf.PairCopula("gaussian", [0.8])
        >>> chain = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        >>> chain.conditional_quantile([[0.9, 0.9]], of=1, q=[0.05, 0.5, 0.95]).round(3)
        array([[0.684, 0.894, 0.978]])
        """
        variable = variable_number(of, "of", self.dim, self.names)
        values = fold(read_predictors(u, "u", variable, self.dim, self.names).on_copula_scale().values)
        regression = Regression(self._wiring, self.dim, variable, workers)
        return inside(unfold(at_levels(lambda levels: regression.quantiles(values, levels), q, len(values))))

    @property
    def parameters(self) -> Floats:
        """The parameters of all pairs in one flat array, in the order of `edges`."""
        return flat_parameters(self._wiring)

    def refit(
        self, u: Sample, joint: bool = False, *, weights: ArrayLike | None = None, workers: int | None = None
    ) -> Vine:
        """Estimate the parameters anew, keeping the structure, the families and their rotations.

        Parameters
        ----------
        u : array_like of shape (n, dim), or Intervals
            Data on the copula scale.
        joint : bool, default False
            By default each pair is fitted alone, tree by tree. With True, the whole likelihood is then maximised,
            starting from that fit or from this vine, whichever is better. This takes neither `Intervals` nor
            nonparametric pairs.
        weights : array_like, shape (n,), optional
            How often each row occurs. The default is once.
        workers : int, optional
            The number of threads, on which the result does not depend. By default, one for each available core.

        Returns
        -------
        Vine
            The new vine.

        Examples
        --------
        >>> pair = vf.PairCopula("clayton", [2.0])
        >>> chain = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        >>> u = vf.pseudo_obs(chain.sample(1000, rng=0))
        >>> chain.refit(u, joint=True).parameters.round()
        array([2., 2.])
        """
        data = read_training(u, self.dim, self.names, weights, wide=True).weighty()
        if joint:
            check_differentiable(self._wiring, data, "refits")
        pairs = refit_edges(data, self.structure, self.edges, workers)
        if joint and self._wiring:
            sequential = [wired._replace(pair=pair_of(pairs[wired.variables])) for wired in self._wiring]
            wiring = joint_maximum([sequential, self._wiring], data, workers)
            pairs = {wired.variables: copula_of(wired.pair) for wired in wiring}
        vine = Vine(self.structure, pairs, self.names)
        warn_of_bounds(vine.edges, vine.names)
        return vine

    def covariance(
        self, u: Sample, margins: str = "ranks", *, joint: bool = False, weights: ArrayLike | None = None
    ) -> Floats:
        """Estimate the covariance matrix of `parameters`.

        It allows for the errors that each tree hands on to the next, but takes the structure and the families as
        given, and the rows as independent. A parameter at its bound, or one that depends on a nonparametric pair,
        gets NaN and a warning that says why.

        Parameters
        ----------
        u : array_like, shape (n, dim)
            The data that the vine was fitted to, between 0 and 1. `Intervals` are refused.
        margins : {"ranks", "known"}, default "ranks"
            Whether `u` was made from ranks, which adds to the errors, or by known distribution functions.
        joint : bool, default False
            Whether the parameters come from ``refit(u, joint=True)``, and not from a fit tree by tree.
        weights : array_like, shape (n,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        ndarray, shape (p, p)
            A row and a column for each of the p parameters.

        References
        ----------
        Hobæk Haff (2013), "Parameter estimation for pair-copula constructions", Bernoulli 19.

        Examples
        --------
        >>> pair = vf.PairCopula("clayton", [2.0])
        >>> chain = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        >>> u = vf.pseudo_obs(chain.sample(1000, rng=0))
        >>> chain.refit(u).covariance(u).shape
        (2, 2)
        """
        titles = [f"edge {edge_label(e, self.names)}" for e in self.edges if not pair_of(e.copula).independent]
        return self._uncertainty(u, margins, joint, weights).stated(self._wiring, titles)

    def standard_errors(
        self, u: Sample, margins: str = "ranks", *, joint: bool = False, weights: ArrayLike | None = None
    ) -> Floats:
        """Estimate the standard errors of `parameters`: the roots of the diagonal of `covariance`.

        Parameters
        ----------
        u : array_like, shape (n, dim)
            The data that the vine was fitted to, between 0 and 1. `Intervals` are refused.
        margins : {"ranks", "known"}, default "ranks"
            Whether `u` was made from ranks, which adds to the errors, or by known distribution functions.
        joint : bool, default False
            Whether the parameters come from ``refit(u, joint=True)``, and not from a fit tree by tree.
        weights : array_like, shape (n,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        ndarray, shape (p,)
            One for each of the p parameters. One that has none gets NaN, with a warning that says why.

        Examples
        --------
        >>> pair = vf.PairCopula("clayton", [2.0])
        >>> chain = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        >>> u = vf.pseudo_obs(chain.sample(1000, rng=0))
        >>> chain.refit(u).standard_errors(u).round(1)
        array([0.1, 0.1])
        """
        return np.sqrt(self.covariance(u, margins, joint=joint, weights=weights).diagonal())

    def summary(
        self, u: Sample, margins: str = "ranks", *, joint: bool = False, weights: ArrayLike | None = None
    ) -> Report:
        """Tabulate the estimates with their standard errors, Kendall's tau and tail dependence.

        Parameters
        ----------
        u : array_like, shape (n, dim)
            The data that the vine was fitted to, between 0 and 1. `Intervals` are refused.
        margins : {"ranks", "known"}, default "ranks"
            Whether `u` was made from ranks, which adds to the errors, or by known distribution functions.
        joint : bool, default False
            Whether the parameters come from ``refit(u, joint=True)``, and not from a fit tree by tree.
        weights : array_like, shape (n,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        object
            A table that prints as text, and as HTML in a notebook. Its cells are in `header` and `rows`.

        Examples
        --------
        >>> pair = vf.PairCopula("clayton", [2.0])
        >>> chain = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        >>> u = vf.pseudo_obs(chain.sample(1000, rng=0))
        >>> chain.refit(u).summary(u).rows[0][:5]
        ('1', '0,1', 'clayton', '', 'theta')
        """
        pairs = [([str(e.tree), edge_label(e, self.names)], pair_of(e.copula)) for e in self.edges]
        title = f"Vine of {self.dim} variables: {'joint' if joint else 'sequential'} estimates, margins={margins!r}"
        return report(title, ["tree", "edge"], pairs, self._uncertainty(u, margins, joint, weights))

    def _uncertainty(self, u: Sample, margins: str, joint: bool, weights: ArrayLike | None) -> Uncertainty:
        return Uncertainty.of(self._wiring, read_training(u, self.dim, self.names, weights, wide=True), margins, joint)

    @cached_property
    def _wiring(self) -> list[WiredPair]:
        return wiring_of(self.dim, self.edges)

    def refitted_cells(self, u: Sample, cuts: Data, families: Families = None, criterion: str = "aic") -> RefittedCells:
        """Compute the cells by the paper's Algorithm 2, which fits a vine to each set that is no sub-vine.

        `cell_probabilities` is faster, and needs no repair.

        Parameters
        ----------
        u : array_like of shape (n, dim), or Intervals
            The data for those fits, on the copula scale. There may be at most 10 variables.
        cuts : float, sequence or dict
            One cut between 0 and 1 for each variable, or one for all.
        families : str or list of str, optional
            The families of those fits, as in `PairCopula.fit`.
        criterion : str, default "aic"
            The criterion of those fits, as in `Vine.fit`.

        Returns
        -------
        RefittedCells
            The table, before and after its repair.

        Examples
        --------
        >>> pair = vf.PairCopula("clayton", [2.0])
        >>> chain = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        >>> chain.refitted_cells(chain.sample(500, rng=0), 0.8).refitted
        ((0, 2),)
        """
        data = read_observations(u, self.dim, self.names)
        Table(data.low, data.names, "u").enough_to_fit()
        return refitted_cells_of(self, data, self._grid(cuts), Controls.read(families, criterion))

    def _refitted(self, u: Floats) -> Vine:
        return refitted_vine(self, Observations.of_points(u), 1)

    def _summary(self) -> Summary:
        end = f", truncated after tree {self.truncation}" if self.truncation < self.dim - 1 else ""
        rows = [
            [str(e.tree), edge_label(e, self.names), *describe(pair_of(e.copula))] for e in self.edges[:SHOWN_EDGES]
        ]
        header = ["tree", "edge", *PAIR_HEADER]
        return Summary(f"Vine of {self.dim} variables{end}", header, rows, len(self.edges) - len(rows))


def as_joint(copula: JointCopula | PairCopula) -> JointCopula:
    """A pair as the vine of two variables. Anything else stays as it is."""
    return Vine(Structure.dvine([0, 1]), {(0, 1): copula}) if isinstance(copula, PairCopula) else copula


def fitted_vine(data: Observations, controls: Controls) -> Vine:
    """`Vine.fit` for data and settings that have been checked."""
    return Vine(*select_vine(data, controls), data.names)


def refitted_vine(vine: Vine, data: Observations, workers: int | None) -> Vine:
    """The same structure and families, with parameters from these data."""
    return Vine(vine.structure, refit_edges(data, vine.structure, vine.edges, workers), vine.names)


def refitted_cells_of(vine: Vine, data: Observations, grid: Sequence[Floats], controls: Controls) -> RefittedCells:
    """`Vine.refitted_cells` for data and settings that have been checked. The cuts are folded."""
    check_refittable([len(points) + 1 for points in grid])
    corner = unfold(np.concatenate(grid))

    def refit(subset: tuple[int, ...]) -> float:
        return float(fitted_vine(data.select(subset), controls).cdf(corner[list(subset)]).value[0])

    trees = (tree_edges(vine.structure, level) for level in range(vine.dim - 1))
    reused = {frozenset((a, b, *given)) for tree in trees for a, b, given in tree}
    return refitted_cells(engine_of(vine).cells(grid, None).value, reused, refit)
