"""The standard copulas of many variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.messages import warn
from .._core.observations import read_sample
from .._core.records import Record, from_record
from .._core.settings import choice, integer, numbers, read_names
from .._core.summary import Summary
from .._core.tables import Data, Names, Table, label
from .._numerics.arrays import Floats, Seed, frozen
from .._numerics.correlation import definite
from .._numerics.kendall import kendall_tau, ranking
from ..joint._copula import JointCopula, engine_of
from ..joint._engine import Engine
from ..pair import PairCopula
from ..vine import Vine
from ..vine._structure import Structure
from ._archimedean import Frank, Gumbel

STANDARD = ("gaussian", "student", "clayton", "gumbel", "frank")

_RANGES = {"student": (2.0, 50.0), "clayton": (1e-6, 28.0), "gumbel": (1.0, 50.0), "frank": (1e-6, 35.0)}
_MAX_DIM = 150  # Student's last tree has nu + dim - 2 degrees of freedom


@dataclass(frozen=True, init=False, repr=False, eq=False)
class StandardCopula(JointCopula, kind="StandardCopula"):
    """A Gaussian, Student t, Clayton, Gumbel or Frank copula of `dim` variables.

    "gaussian" takes `correlation`, "student" takes that and `nu`, and the others take `theta`.

    >>> truth = StandardCopula("gumbel", 4, theta=2.0)
    >>> round(StandardCopula.fit(truth.sample(5000, rng=0), "gumbel").theta, 1)
    2.0
    """

    family: str
    correlation: Floats | None
    nu: float | None
    theta: float | None
    names: Names
    _dim: int

    def __init__(
        self,
        family: str,
        dim: int,
        *,
        correlation: ArrayLike | None = None,
        nu: float | None = None,
        theta: float | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        family, dim = choice(family, "family", STANDARD), integer(dim, "dim", 2, _MAX_DIM)
        wanted = {"gaussian": ["correlation"], "student": ["correlation", "nu"]}.get(family, ["theta"])
        given = {"correlation": correlation, "nu": nu, "theta": theta}
        if [name for name, value in given.items() if value is not None] != wanted:
            raise ValueError(f"the {family} copula takes {' and '.join(wanted)}, and no other parameter")
        if family in _RANGES:
            (low, high), value = _RANGES[family], numbers(given[wanted[-1]], wanted[-1])
            if value.ndim or not low <= value <= high:
                raise ValueError(f"{family}: {wanted[-1]} = {value} is out of range (from {low:g} to {high:g})")
            given[wanted[-1]] = float(value)
        if correlation is not None:
            given["correlation"] = _read_correlation(correlation, dim)
        self._set(family=family, names=read_names(names, dim), _dim=dim, **given)

    @classmethod
    def fit(cls, u: Data, family: str) -> StandardCopula:
        """Estimate `theta` and `nu` by maximum likelihood.

        The Gaussian correlation is that of the normal scores, and Student's comes from Kendall's tau.
        """
        table = read_sample(u)
        check_signs(table, choice(family, "family", STANDARD))
        return fitted_standard(table.values, family, table.names)

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def n_parameters(self) -> int:
        return 1 if self.correlation is None else self.dim * (self.dim - 1) // 2 + (self.nu is not None)

    def logpdf(self, u: Data) -> Floats:
        """The log-density at each row."""
        return self._engine.logpdf(self._read(u).astype(float, copy=False))

    def rosenblatt(self, u: Data) -> Floats:
        """Each variable's distribution function given those before it."""
        return self._engine.rosenblatt(self._read(u).astype(float, copy=False))

    def sample(self, n: int, rng: Seed = None) -> Floats:
        """n random rows."""
        return self._engine.sample(integer(n, "n", least=0), rng)

    @cached_property
    def _engine(self) -> Engine:
        """The Gaussian, Student and Clayton copulas are vines exactly."""
        pairs, edges = {}, list(combinations(range(self.dim), 2))
        if self.correlation is not None:
            factor = np.linalg.cholesky(self.correlation)
            partial = factor / np.sqrt(
                np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1] + np.triu(np.ones_like(factor), 1)
            )
            for k, j in edges:
                pairs[k, j] = PairCopula(self.family, [partial[j, k], *([self.nu + k] if self.nu else [])])
        elif self.theta is not None and self.family == "clayton":
            pairs = {(k, j): PairCopula("clayton", [self.theta / (1 + k * self.theta)]) for k, j in edges}
        elif self.theta is not None:
            return (Gumbel if self.family == "gumbel" else Frank)(self.theta, self.dim)
        return engine_of(Vine(Structure.cvine(range(self.dim)), pairs))

    def _refitted(self, u: Floats) -> StandardCopula:
        return fitted_standard(u, self.family, self.names)

    def _record(self) -> Record:
        correlation = None if self.correlation is None else self.correlation.tolist()
        return {**super()._record(), "correlation": correlation}

    @classmethod
    def _from_record(cls, record: Record) -> StandardCopula:
        arguments = {key: record[key] for key in ("family", "dim", "correlation", "nu", "theta")}
        return cls(**arguments, names=from_record(record["names"], Names))

    def _summary(self) -> Summary:
        scalars = [f", {name} = {x:.4g}" for name, x in (("nu", self.nu), ("theta", self.theta)) if x is not None]
        title = f"StandardCopula: {self.family} of {self.dim} variables{''.join(scalars)}"
        names = self.names or [str(v) for v in range(self.dim)]
        if self.correlation is None:
            return Summary(title + (f" ({', '.join(names)})" if self.names else ""))
        rows = [[name, *(f"{x:6.3f}" for x in row)] for name, row in zip(names, self.correlation, strict=True)]
        return Summary(title, ["correlation", *names], rows)


def fitted_standard(u: Floats, family: str, names: Names) -> StandardCopula:
    """`StandardCopula.fit` for rows that have been checked."""
    from scipy.optimize import minimize_scalar  # slow to import

    def best(member: Callable[[float], StandardCopula]) -> StandardCopula:
        bounds = np.log(_RANGES[family])
        return member(np.exp(minimize_scalar(lambda x: -member(np.exp(x)).loglik(u), bounds=bounds).x))

    dim = integer(u.shape[1], "the number of columns", 2, _MAX_DIM)
    if family == "gaussian":
        return StandardCopula(family, dim, correlation=definite(np.corrcoef(special.ndtri(u).T)), names=names)
    if family == "student":
        correlation = definite(np.sin(np.pi / 2 * _taus(u)))
        return best(lambda nu: StandardCopula(family, dim, correlation=correlation, nu=nu, names=names))
    return best(lambda theta: StandardCopula(family, dim, theta=theta, names=names))


def check_signs(u: Table, family: str) -> None:
    """Refuse dependence that is negative on the whole, and warn of a negative pair, if the family has none."""
    if family in ("gaussian", "student"):
        return
    taus, error = _taus(u.values), 2 / 3 / len(u.values) ** 0.5  # of one tau under independence
    first, second = (label(u.names, v) for v in divmod(int(taus.argmin()), len(taus)))
    message = (
        f"{u.what}: the {family} copula cannot express negative dependence, but {first} and {second} have a "
        f"Kendall's tau of {taus.min():.2f}. Use 'gaussian', 'student' or a vine"
    )
    if taus[np.triu_indices(len(taus), 1)].mean() < -4 * error:
        raise ValueError(message)
    if taus.min() < -5 * error:
        warn(message)


def _read_correlation(values: ArrayLike, dim: int) -> Floats:
    matrix = numbers(values, "correlation")
    if matrix.shape != (dim, dim) or not (np.abs(matrix) <= 1 + 1e-12).all():
        raise ValueError(f"correlation must be a {dim} by {dim} matrix of numbers from -1 to 1")
    if np.abs(matrix - matrix.T).max() > 1e-12 or np.abs(matrix.diagonal() - 1).max() > 1e-12:
        raise ValueError("correlation must be symmetric, with ones on its diagonal")
    if np.linalg.eigvalsh(matrix)[0] < 1e-12:
        raise ValueError("correlation must be positive definite")
    return frozen(matrix)


def _taus(u: Floats) -> Floats:
    columns, taus = [ranking(column) for column in u.T], np.eye(u.shape[1])
    for i, j in combinations(range(len(columns)), 2):
        taus[i, j] = taus[j, i] = kendall_tau(columns[i], columns[j])
    return taus
