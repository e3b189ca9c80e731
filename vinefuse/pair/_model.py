"""The public pair copula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.copula import CRITERIA, Copula, penalty, uniforms
from .._core.intervals import Intervals
from .._core.messages import warn
from .._core.observations import Sample, read_observations, read_training
from .._core.records import Record, from_record
from .._core.settings import choice, integer
from .._core.summary import Summary
from .._core.tables import Data, read_rows
from .._core.values import assembled
from .._numerics.arrays import Floats, Seed
from .._numerics.compiler.programs import Program, Tape
from .._numerics.folded import unfold
from .._numerics.spans import HIGH, spans_between
from .._numerics.special.probability import FOLD, UNFOLD
from ._base import Pair, PairSample
from ._intervals import FIRST, SECOND, drawn_within, interval_conditionals, interval_logpdf, random_positions
from ._kinds import Families, make_pair, read_pair_controls
from .families import FAMILIES
from .inference._covariance import Report, pair_covariance, pair_uncertainty, report
from .parametric._kernels import BOUNDED, EXP

PAIR_HEADER = ("family", "rotation", "parameters", "tau")
BOUND_ADVICE = (
    "The data ask for stronger dependence or heavier tails than the family can give: allow other families, or drop a "
    "column that nearly copies another"
)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class PairCopula(Copula, kind="PairCopula"):
    """A copula of two variables.

    Parameters
    ----------
    family : str
        One of independence, gaussian, student, clayton, gumbel, frank, joe, bb1, bb6, bb7, bb8, tawn, tawn1, tawn2
        and nonparametric.
    parameters : array_like, default ()
        In the family's order, or the square `grid` of a nonparametric copula. They keep their sign under
        rotation.
    rotation : {0, 90, 180, 270}, default 0
        In degrees, anticlockwise.

    Examples
    --------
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
        cls,
        u: Sample,
        families: Families = None,
        criterion: str = "aic",
        *,
        weights: ArrayLike | None = None,
        rotations: bool = True,
        method: str = "mle",
        threshold: float = 0.0,
        independence_level: float | None = None,
    ) -> PairCopula:
        """Fit each family, and keep the best.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, 2)
            Rows on the copula scale, as from `pseudo_obs` or `pseudo_intervals`.
        families : str or list of str, optional
            The names to choose from, or "all" for the 40 parametric types. "nonparametric" may stand in a list. The
            default is independence, gaussian, student, clayton, gumbel, frank and joe.
        criterion : {"aic", "bic", "loglik"}, default "aic"
            What makes a family the best.
        weights : array_like of shape (rows,), optional
            How often each row occurs, so that whole weights equal repeated rows. The default is once.
        rotations : bool, default True
            Whether families are tried in the rotations that have the sign of Kendall's tau, or only as they are.
        method : {"mle", "itau"}, default "mle"
            Maximum likelihood, or inversion of Kendall's tau. The latter takes the families of one parameter, and
            student, whose nu it finds by maximum likelihood.
        threshold : float, default 0
            A pair whose tau is smaller than this in size is independent, without a fit.
        independence_level : float, optional
            A pair is independent, without a fit, unless a test rejects that at this level, such as 0.05.

        Returns
        -------
        PairCopula
            The best copula.

        Warns
        -----
        UserWarning
            If a column is plainly not uniform, or a parameter's bound keeps the estimate from the data's dependence.

        Examples
        --------
        >>> u = PairCopula("gumbel", [3.0], rotation=90).sample(2000, rng=0)
        >>> fitted = PairCopula.fit(u)
        >>> fitted.family, fitted.rotation
        ('gumbel', 90)
        """
        controls = read_pair_controls(families, rotations, method, threshold, independence_level)
        criterion, data = choice(criterion, "criterion", CRITERIA), read_training(u, 2, None, weights).weighty()
        controls.warn_of_light_weights(data, criterion)
        return _estimate(controls.choose(PairSample.of(data), penalty(criterion, data.total)).pair)

    @classmethod
    def from_tau(cls, family: str, tau: float, rotation: int | None = None, **fixed: float) -> PairCopula:
        """The member of a parametric family that has this Kendall's tau.

        Parameters
        ----------
        family : str
            Its name.
        tau : float
            Strictly between -1 and 1, and within the family's reach.
        rotation : {0, 90, 180, 270}, optional
            The default is 90 for a negative tau in the families that need a rotation, and otherwise 0.
        **fixed : float
            All parameters but the one to solve for, by name.

        Returns
        -------
        PairCopula
            The copula with that tau.

        Examples
        --------
        >>> PairCopula.from_tau("student", 1 / 3, nu=4)
        PairCopula('student', [0.5, 4])
        """
        from scipy.optimize import brentq, minimize_scalar  # slow to import

        formulas = FAMILIES[choice(family, "family", FAMILIES)]
        if not isinstance(tau, Real) or not -1 <= tau <= 1:
            raise ValueError(f"tau = {tau!r} is out of range: it must be a number between -1 and 1")
        if abs(tau) == 1:
            raise ValueError(
                f"tau = {tau} is out of range: it means perfect dependence, whose copula has no density. "
                "It must lie strictly between -1 and 1"
            )
        names = [p.name for p in formulas.parameters]
        free = [p for p in formulas.parameters if p.name not in fixed]
        if not names and not fixed and tau == 0:
            return cls(family)
        if len(free) != 1 or len(fixed) != len(names) - 1:
            raise ValueError(f"tau settles one parameter of {family}: give all but one of {names} as keywords")
        turn = (90 if tau < 0 and formulas.rotates else 0) if rotation is None else rotation

        def member(value: float) -> PairCopula:
            return cls(family, [fixed.get(name, value) for name in names], turn)

        limits = free[0].limits
        taus = {value: member(value).tau for value in limits}
        if not min(taus.values()) <= tau <= max(taus.values()):
            # With a large delta, BB7's tau first falls as theta rises, so its weakest member lies between the limits.
            weakest = minimize_scalar(lambda value: abs(member(value).tau), bounds=limits, options={"xatol": 1e-9}).x
            taus[weakest] = member(weakest).tau
        ranked = sorted(taus, key=lambda value: taus[value])
        for value in taus:
            if abs(taus[value] - tau) < 1e-10:
                return member(value)
        if not taus[ranked[0]] < tau < taus[ranked[-1]]:
            reach = f"{taus[ranked[0]]:.9g} to {taus[ranked[-1]]:.9g}"
            raise ValueError(f"tau = {tau} is out of range: {family} at rotation {turn} reaches from {reach}")
        return member(brentq(lambda value: member(value).tau - tau, *sorted([ranked[0], ranked[-1]]), xtol=1e-15))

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
        """The number of parameters, or the effective degrees of freedom of a nonparametric copula."""
        return self._pair.n_parameters

    def pdf(self, u: Sample) -> Floats:
        """The density at each row. That of an interval is its mean over the interval.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, 2)
            Rows on the copula scale.

        Returns
        -------
        ndarray of shape (rows,)
            The densities.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).pdf([[0.3, 0.6]]).round(3)
        array([0.863])
        """
        if isinstance(u, Intervals):
            return np.exp(self.logpdf(u))
        return self._evaluate("pdf", u, ends=(False, False))

    def logpdf(self, u: Sample) -> Floats:
        """The log of `pdf`, which keeps its digits where the density underflows.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, 2)
            Rows on the copula scale.

        Returns
        -------
        ndarray of shape (rows,)
            The log-densities.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).logpdf([[0.3, 0.6]]).round(3)
        array([-0.148])
        """
        if isinstance(u, Intervals):
            return interval_logpdf(self._pair, *_spans(u))
        return self._evaluate("logpdf", u, ends=(False, False))

    def cdf(self, u: Data) -> Floats:
        """P(U1 <= u1, U2 <= u2).

        Parameters
        ----------
        u : array_like or frame of shape (rows, 2)
            Values from 0 to 1.

        Returns
        -------
        ndarray of shape (rows,)
            The probabilities.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).cdf([[0.3, 0.6]]).round(3)
        array([0.279])
        """
        if self._pair.routine("cdf") and self._pair.corner == (1.0, 1.0):
            return self._evaluate("cdf", u, ends=(True, True))
        return self._pair.cdf(*read_rows(u, "u", 2).on_copula_scale(ends=True).values.T)

    def hfunc1(self, u: Sample) -> Floats:
        """P(U2 <= u2 | U1 = u1).

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, 2)
            Rows (u1, u2), where u2 may be 0 or 1. For Intervals, U1 lies in its interval and u2 is the upper end of
            the other.

        Returns
        -------
        ndarray of shape (rows,)
            The conditional probabilities.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).hfunc1([[0.3, 0.6]]).round(3)
        array([0.8])
        """
        if isinstance(u, Intervals):
            return unfold(interval_conditionals(self._pair, *_spans(u), SECOND)[0][HIGH])
        return self._evaluate("hfunc1", u, ends=(False, True))

    def hfunc2(self, u: Sample) -> Floats:
        """P(U1 <= u1 | U2 = u2).

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, 2)
            Rows (u1, u2), where u1 may be 0 or 1. For Intervals, U2 lies in its interval and u1 is the upper end of
            the other.

        Returns
        -------
        ndarray of shape (rows,)
            The conditional probabilities.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).hfunc2([[0.3, 0.6]]).round(3)
        array([0.1])
        """
        if isinstance(u, Intervals):
            return unfold(interval_conditionals(self._pair, *_spans(u), FIRST)[1][HIGH])
        return self._evaluate("hfunc2", u, ends=(True, False))

    def hinv1(self, u: Data) -> Floats:
        """The inverse of `hfunc1`: the u2 at which it is w.

        Parameters
        ----------
        u : array_like or frame of shape (rows, 2)
            Rows (u1, w), where w may be 0 or 1.

        Returns
        -------
        ndarray of shape (rows,)
            The values of the second variable.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).hinv1([[0.3, 0.6]]).round(3)
        array([0.426])
        """
        return self._evaluate("hinv1", u, ends=(False, True))

    def hinv2(self, u: Data) -> Floats:
        """The inverse of `hfunc2`: the u1 at which it is w.

        Parameters
        ----------
        u : array_like or frame of shape (rows, 2)
            Rows (w, u2), where w may be 0 or 1.

        Returns
        -------
        ndarray of shape (rows,)
            The values of the first variable.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).hinv2([[0.3, 0.6]]).round(3)
        array([0.476])
        """
        return self._evaluate("hinv2", u, ends=(True, False))

    def rosenblatt(self, u: Sample, *, rng: Seed = 0) -> Floats:
        """The first variable, and the second's distribution function given it.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, 2)
            Rows on the copula scale.
        rng : int, Generator or None, default 0
            For Intervals, the source of a uniform draw inside each interval of conditional probability.

        Returns
        -------
        ndarray of shape (rows, 2)
            Independent and uniform if the rows come from this copula.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).rosenblatt([[0.3, 0.6]]).round(3)
        array([[0.3, 0.8]])
        """
        if not isinstance(u, Intervals):
            points = read_rows(u, "u", 2).on_copula_scale().values
            return np.column_stack([points[:, 0], self.hfunc1(points)])
        a, b = _spans(u)
        spans = np.stack([a, interval_conditionals(self._pair, a, b, SECOND)[0]], axis=-1)
        return drawn_within(spans, random_positions(spans.shape[1:], rng))

    def sample(self, n: int, rng: Seed = None) -> Floats:
        """Draw random rows.

        Parameters
        ----------
        n : int
            How many.
        rng : int or Generator, optional
            The seed. The default is a fresh one.

        Returns
        -------
        ndarray of shape (n, 2)
            The rows, strictly between 0 and 1.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).sample(5, rng=0).shape
        (5, 2)
        """
        u = uniforms(integer(n, "n", least=0), 2, rng)
        u[:, 1] = self.hinv1(u)
        return u

    def refit(self, u: Sample, *, weights: ArrayLike | None = None) -> PairCopula:
        """Estimate the parameters anew, keeping the family and its rotation.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, 2)
            Rows on the copula scale.
        weights : array_like of shape (rows,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        PairCopula
            The copula with the new estimates.

        Examples
        --------
        >>> u = vf.PairCopula("clayton", [2.0]).sample(20_000, rng=0)
        >>> round(vf.PairCopula("clayton", [1.0]).refit(u).tau, 1)
        0.5
        """
        return _estimate(self._pair.refitted(PairSample.of(read_training(u, 2, weights=weights).weighty())))

    def covariance(self, u: Sample, margins: str = "ranks", *, weights: ArrayLike | None = None) -> Floats:
        """Estimate the covariance matrix of `parameters`.

        A parameter at its bound gets NaN and a warning. A nonparametric copula is refused.

        Parameters
        ----------
        u : array_like or frame of shape (rows, 2)
            The data that the copula was fitted to. Intervals are refused.
        margins : {"ranks", "known"}, default "ranks"
            Whether `u` was made from ranks, which adds to the errors, or by known distribution functions.
        weights : array_like of shape (rows,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        ndarray of shape (n_parameters, n_parameters)
            A row and a column for each parameter.

        Examples
        --------
        >>> u = vf.pseudo_obs(vf.PairCopula("clayton", [2.0]).sample(1000, rng=0))
        >>> vf.PairCopula.fit(u, ["clayton"]).covariance(u).shape
        (1, 1)
        """
        return pair_covariance(self._pair, read_training(u, 2, weights=weights), margins)

    def standard_errors(self, u: Sample, margins: str = "ranks", *, weights: ArrayLike | None = None) -> Floats:
        """Estimate the standard errors of `parameters`: the roots of the diagonal of `covariance`.

        Parameters
        ----------
        u : array_like or frame of shape (rows, 2)
            The data that the copula was fitted to. Intervals are refused.
        margins : {"ranks", "known"}, default "ranks"
            Whether `u` was made from ranks, which adds to the errors, or by known distribution functions.
        weights : array_like of shape (rows,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        ndarray of shape (n_parameters,)
            One for each parameter.

        Examples
        --------
        >>> u = vf.pseudo_obs(vf.PairCopula("clayton", [2.0]).sample(1000, rng=0))
        >>> vf.PairCopula.fit(u, ["clayton"]).standard_errors(u).round(1)
        array([0.1])
        """
        return np.sqrt(self.covariance(u, margins, weights=weights).diagonal())

    def summary(self, u: Sample, margins: str = "ranks", *, weights: ArrayLike | None = None) -> Report:
        """Tabulate the estimates with their standard errors, Kendall's tau and tail dependence.

        Parameters
        ----------
        u : array_like or frame of shape (rows, 2)
            The data that the copula was fitted to. Intervals are refused.
        margins : {"ranks", "known"}, default "ranks"
            Whether `u` was made from ranks, which adds to the errors, or by known distribution functions.
        weights : array_like of shape (rows,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        Report
            It prints as a table.

        Examples
        --------
        >>> u = vf.pseudo_obs(vf.PairCopula("clayton", [2.0]).sample(1000, rng=0))
        >>> "clayton" in repr(vf.PairCopula.fit(u, ["clayton"]).summary(u))
        True
        """
        uncertainty = pair_uncertainty(self._pair, read_training(u, 2, weights=weights), margins)
        return report(f"PairCopula, margins={margins!r}", [], [([], self._pair)], uncertainty)

    @cached_property
    def _programs(self) -> dict[str, Program]:
        return {}

    def _evaluate(self, method: str, u: Any, ends: Sequence[bool]) -> Floats:
        if method not in self._programs:
            self._programs[method] = _program(self._pair, method)
        program = self._programs[method]
        if (results := program.on_few(u)) is not None:
            return results
        return program(read_rows(u, "u", 2).on_copula_scale(ends=ends).values)[:, 0]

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


def _estimate(pair: Pair) -> PairCopula:
    if pair.binding_limit:
        warn(f"the estimate is at its bound ({pair.binding_limit}). {BOUND_ADVICE}")
    return copula_of(pair)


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
