"""The public pair copula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core.copula import CRITERIA, Copula, penalty, uniforms
from .._core.intervals import Intervals
from .._core.observations import Sample, read_observations, read_training
from .._core.records import Record, from_record
from .._core.settings import choice, integer
from .._core.summary import Summary
from .._core.tables import Data, read_rows
from .._core.values import assembled
from .._numerics.arrays import Floats, Seed
from .._numerics.compiler.programs import Program, Tape
from .._numerics.spans import spans_between
from .._numerics.special.probability import FOLD, UNFOLD
from ._base import Pair, PairSample
from ._intervals import interval_logpdf
from ._kernels import BOUNDED, EXP
from ._kinds import Families, make_pair, read_families, select_pair
from .families import FAMILIES

PAIR_HEADER = ("family", "rotation", "parameters", "tau")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class PairCopula(Copula, kind="PairCopula"):
    """A copula of two variables. Methods take an (n, 2) array with values between 0 and 1.

    The rotation is 0, 90, 180 or 270 degrees, anticlockwise. Parameters keep their sign under rotation.

    >>> c = PairCopula("clayton", [2.0], rotation=180)
    >>> c.tau
    0.5
    >>> c.hfunc1([[0.3, 0.6]]).round(4)
    array([0.8519])
    """

    _pair: Pair

    def __init__(self, family: str, parameters: ArrayLike = (), rotation: int = 0) -> None:
        self._set(_pair=make_pair(family, parameters, rotation))

    @classmethod
    def _from_record(cls, record: Record) -> PairCopula:
        return copula_of(from_record(record["pair"], Pair))

    @classmethod
    def fit(
        cls, u: Sample, families: Families = None, criterion: str = "aic", *, weights: ArrayLike | None = None
    ) -> PairCopula:
        """Fit each family by maximum likelihood and keep the best by "aic", "bic" or "loglik".

        `families` is a list of names or "all"; the default is independence, gaussian, student, clayton,
        gumbel, frank and joe. Each is tried in the rotations that agree with the sign of Kendall's tau.

        >>> u = PairCopula("gumbel", [3.0], rotation=90).sample(2000, rng=0)
        >>> fitted = PairCopula.fit(u)
        >>> fitted.family, fitted.rotation
        ('gumbel', 90)
        """
        library, criterion = read_families(families), choice(criterion, "criterion", CRITERIA)
        sample = PairSample.of(read_training(u, 2, None, weights).weighty())
        return copula_of(select_pair(sample, library, penalty(criterion, sample.total)))

    @classmethod
    def from_tau(cls, family: str, tau: float, rotation: int | None = None, **fixed: float) -> PairCopula:
        """The member of a family with this Kendall's tau. Name all parameters but the one to solve for.

        Without a rotation, a negative tau gives 90 degrees in the families that need one.

        >>> PairCopula.from_tau("student", 1 / 3, nu=4)
        PairCopula('student', [0.5, 4])
        """
        from scipy.optimize import brentq  # slow to import

        formulas = FAMILIES[choice(family, "family", FAMILIES)]
        names = [p.name for p in formulas.parameters]
        free = [p for p in formulas.parameters if p.name not in fixed]
        if not names and not fixed and tau == 0:
            return cls(family)
        if len(free) != 1 or len(fixed) != len(names) - 1:
            raise ValueError(f"tau settles one parameter of {family}: give all but one of {names} as keywords")
        turn = (90 if tau < 0 and formulas.rotates else 0) if rotation is None else rotation

        def member(value: float) -> PairCopula:
            return cls(family, [fixed.get(name, value) for name in names], turn)

        ends = sorted(map(member, free[0].limits), key=lambda end: end.tau)
        for end in ends:
            if abs(end.tau - tau) < 1e-10:
                return end
        if not ends[0].tau < tau < ends[1].tau:
            reach = f"{ends[0].tau:.4g} to {ends[1].tau:.4g}"
            raise ValueError(f"tau = {tau} is out of range: {family} at rotation {turn} reaches from {reach}")
        return member(brentq(lambda value: member(value).tau - tau, *free[0].limits, xtol=1e-15))

    @property
    def family(self) -> str:
        """The name of the family."""
        return self._pair.family

    @property
    def parameters(self) -> tuple[float, ...]:
        """The parameters, in the family's order."""
        return self._pair.parameters

    @property
    def grid(self) -> Floats | None:
        """The square array that defines a nonparametric copula, and None for a parametric one."""
        return self._pair.grid

    @property
    def rotation(self) -> int:
        """The rotation in degrees, anticlockwise."""
        return self._pair.rotation

    @property
    def tau(self) -> float:
        """Kendall's tau."""
        return self._pair.tau

    @property
    def tail_dependence(self) -> tuple[float, float]:
        """The coefficients of tail dependence at (0, 0) and at (1, 1)."""
        return self._pair.tail_dependence

    @property
    def n_parameters(self) -> float:
        return self._pair.n_parameters

    def pdf(self, u: Sample) -> Floats:
        """The density at each row."""
        if isinstance(u, Intervals):
            return np.exp(self.logpdf(u))
        return self._evaluate("pdf", u, ends=(False, False))

    def logpdf(self, u: Sample) -> Floats:
        """The log-density at each row."""
        if isinstance(u, Intervals):
            return interval_logpdf(self._pair, *_spans(u))
        return self._evaluate("logpdf", u, ends=(False, False))

    def cdf(self, u: Data) -> Floats:
        """P(U1 <= u1, U2 <= u2)."""
        if self._pair.routine("cdf") and self._pair.corner == (1.0, 1.0):
            return self._evaluate("cdf", u, ends=(True, True))
        return self._pair.cdf(*read_rows(u, "u", 2).on_copula_scale(ends=True).values.T)

    def hfunc1(self, u: Data) -> Floats:
        """P(U2 <= u2 | U1 = u1)."""
        return self._evaluate("hfunc1", u, ends=(False, True))

    def hfunc2(self, u: Data) -> Floats:
        """P(U1 <= u1 | U2 = u2)."""
        return self._evaluate("hfunc2", u, ends=(True, False))

    def hinv1(self, u: Data) -> Floats:
        """For rows (u1, w), the u2 at which `hfunc1` is w."""
        return self._evaluate("hinv1", u, ends=(False, True))

    def hinv2(self, u: Data) -> Floats:
        """For rows (w, u2), the u1 at which `hfunc2` is w."""
        return self._evaluate("hinv2", u, ends=(True, False))

    def sample(self, n: int, rng: Seed = None) -> Floats:
        """n random rows."""
        u = uniforms(integer(n, "n", least=0), 2, rng)
        u[:, 1] = self.hinv1(u)
        return u

    @cached_property
    def _programs(self) -> dict[str, Program]:
        return {}

    def _evaluate(self, method: str, u: Data, ends: Sequence[bool]) -> Floats:
        if method not in self._programs:
            self._programs[method] = _program(self._pair, method)
        return self._programs[method](read_rows(u, "u", 2).on_copula_scale(ends=ends).values)[:, 0]

    def _summary(self) -> Summary:
        return Summary("PairCopula", PAIR_HEADER, [describe(self._pair)])

    def __repr__(self) -> str:
        values = f", [{self._pair.describe_parameters(6)}]" if self._pair.describe_parameters(6) else ""
        return f"PairCopula({self.family!r}{values}{f', rotation={self.rotation}' if self.rotation else ''})"


def pair_of(copula: PairCopula) -> Pair:
    return copula._pair


def copula_of(pair: Pair) -> PairCopula:
    """The public face of a pair, which needs no further check."""
    return assembled(PairCopula, _pair=pair)


def describe(pair: Pair) -> list[str]:
    """A row of a table under `PAIR_HEADER`."""
    return [pair.family, str(pair.rotation or ""), pair.describe_parameters(4), f"{pair.tau:.3f}"]


def _spans(u: Sample) -> tuple[Floats, Floats]:
    data = read_observations(u, 2)
    return spans_between(data.low[:, 0], data.high[:, 0]), spans_between(data.low[:, 1], data.high[:, 1])


def _program(pair: Pair, method: str) -> Program:
    tape = Tape()
    a, b = (tape.apply(FOLD, column) for column in tape.inputs(2))
    if method == "cdf" and (routine := pair.routine("cdf")):
        return tape.program(tape.call(BOUNDED, [a, b, *tape.call(routine[0], [a, b], routine[1])]))
    if method in ("pdf", "logpdf"):
        logs = pair.logpdf(tape, a, b, tape.constant(0.0))
        return tape.program([logs if method == "logpdf" else tape.apply(EXP, logs)])
    if method.endswith("2"):
        pair, a, b = pair.transposed, b, a
    function = pair.hfunc if method.startswith("hfunc") else pair.hinv
    return tape.program([tape.apply(UNFOLD, function(tape, a, b))])
