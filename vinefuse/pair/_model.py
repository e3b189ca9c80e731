"""The public pair copula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from numpy.typing import ArrayLike

from .._copula import CRITERIA, Copula, penalty, read_sample, uniforms
from .._input import Data, choice, numbers, read_rows, whole
from .._numerics.arrays import Floats, Seed
from .._numerics.kendall import kendall_tau, ranking
from .._numerics.kernel import padded
from .._numerics.prob import fold
from .._numerics.program import Program, Tape
from .._value import Summary
from ._fit import Candidate, Families, best_fit, candidates, read_families
from ._kernels import EXP, mirrored
from ._link import SIGNS, Link
from .families import FAMILIES


@dataclass(frozen=True, init=False, repr=False, eq=False)
class PairCopula(Copula):
    """A copula of two variables. Methods take an (n, 2) array with values between 0 and 1.

    The rotation is 0, 90, 180 or 270 degrees, anticlockwise. Parameters keep their sign under rotation.

    >>> c = PairCopula("clayton", [2.0], rotation=180)
    >>> c.tau
    0.5
    >>> c.hfunc1([[0.3, 0.6]]).round(4)
    array([0.8519])
    """

    family: str
    parameters: tuple[float, ...]
    rotation: int

    def __init__(self, family: str, parameters: ArrayLike = (), rotation: int = 0) -> None:
        formulas = FAMILIES[choice(family, "family", FAMILIES)]
        values = numbers(parameters, "parameters").ravel().tolist()
        if len(values) != len(formulas.parameters):
            expected = ", ".join(p.name for p in formulas.parameters)
            raise ValueError(f"{family} takes the parameters ({expected}), but {len(values)} were given")
        for value, parameter in zip(values, formulas.parameters, strict=True):
            low, high = parameter.limits
            if not low <= value <= high:
                span = "strictly between -1 and 1" if parameter.name == "rho" else f"from {low:g} to {high:g}"
                raise ValueError(f"{family}: parameter {parameter.name} = {value} is out of range ({span})")
        if rotation not in list(SIGNS):
            raise ValueError(f"rotation must be 0, 90, 180 or 270, not {rotation!r}")
        if rotation and not formulas.rotates:
            raise ValueError(f"{family} takes no rotation: its own parameters cover negative dependence")
        self._set(family=formulas.name, parameters=tuple(values), rotation=int(rotation))

    @classmethod
    def fit(cls, u: Data, families: Families = None, criterion: str = "aic") -> PairCopula:
        """Fit each family by maximum likelihood and keep the best by "aic", "bic" or "loglik".

        `families` is a list of names or "all"; the default is independence, gaussian, student, clayton,
        gumbel, frank and joe. Each is tried in the rotations that agree with the sign of Kendall's tau.

        >>> u = PairCopula("gumbel", [3.0], rotation=90).sample(2000, rng=0)
        >>> fitted = PairCopula.fit(u)
        >>> fitted.family, fitted.rotation
        ('gumbel', 90)
        """
        library, criterion = read_families(families), choice(criterion, "criterion", CRITERIA)
        first, second = read_sample(u, 2).values.T
        a, b, rows = padded(fold(first)), padded(fold(second)), len(first)
        options = candidates(library, kendall_tau(ranking(first), ranking(second)), rows)
        return cls._of(best_fit(a, b, rows, options, penalty(criterion, rows)))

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
    def tau(self) -> float:
        """Kendall's tau."""
        return float(FAMILIES[self.family].tau(*self.parameters)) * (-1 if self.rotation % 180 else 1)

    @property
    def tail_dependence(self) -> tuple[float, float]:
        """The coefficients of tail dependence at (0, 0) and at (1, 1)."""
        lower, upper = FAMILIES[self.family].tails(*self.parameters)
        return {0: (lower, upper), 180: (upper, lower)}.get(self.rotation, (0.0, 0.0))

    @property
    def n_parameters(self) -> int:
        return len(self.parameters)

    def pdf(self, u: Data) -> Floats:
        """The density at each row."""
        return self._evaluate("pdf", u, ends=(False, False))

    def logpdf(self, u: Data) -> Floats:
        """The log-density at each row."""
        return self._evaluate("logpdf", u, ends=(False, False))

    def cdf(self, u: Data) -> Floats:
        """P(U1 <= u1, U2 <= u2)."""
        return self._link.cdf(*read_rows(u, "u", 2).on_copula_scale(ends=True).values.T)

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
        u = uniforms(whole(n, "n", least=0), 2, rng)
        u[:, 1] = self.hinv1(u)
        return u

    def _evaluate(self, method: str, u: Data, ends: Sequence[bool]) -> Floats:
        return _program(self._link, method)(read_rows(u, "u", 2).on_copula_scale(ends=ends).values)[:, 0]

    @classmethod
    def _of(cls, fitted: Candidate) -> PairCopula:
        return cls(fitted.family.name, fitted.parameters, fitted.rotation)

    @property
    def _link(self) -> Link:
        return Link.of(FAMILIES[self.family], self.parameters, self.rotation)

    def _transposed(self) -> PairCopula:
        """The copula of (U2, U1)."""
        family, parameters = mirrored(FAMILIES[self.family], self.parameters)
        return PairCopula(family.name, parameters, -self.rotation % 360)

    def _cells(self) -> list[str]:
        """Family, rotation, parameters and tau, for a table."""
        values = ", ".join(f"{x:.4g}" for x in self.parameters)
        return [self.family, str(self.rotation or ""), values, f"{self.tau:.3f}"]

    def _summary(self) -> Summary:
        return Summary("PairCopula", ["family", "rotation", "parameters", "tau"], [self._cells()])

    def __repr__(self) -> str:
        values = f", [{', '.join(f'{x:.6g}' for x in self.parameters)}]" if self.parameters else ""
        return f"PairCopula({self.family!r}{values}{f', rotation={self.rotation}' if self.rotation else ''})"


INDEPENDENCE = PairCopula("independence")


@lru_cache(maxsize=256)
def _program(link: Link, method: str) -> Program:
    tape = Tape()
    a, b = map(tape.fold, tape.inputs(2))
    if method in ("pdf", "logpdf"):
        logs = [link.logpdf(tape, a, b, tape.constant(0.0))]
        return tape.program(logs if method == "logpdf" else tape.call(EXP, logs))
    if method.endswith("2"):
        link, a, b = link.transposed(), b, a
    return tape.program([tape.unfold(link.conditional(tape, method[:-1], a, b))])
