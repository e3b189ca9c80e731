"""Pair copulas of the parametric families, in any rotation."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._core.records import Record
from ..._core.settings import choice, numbers
from ..._core.values import lazy
from ..._numerics.arrays import Floats
from ..._numerics.bisection import bisect
from ..._numerics.compiler.kernels import padded
from ..._numerics.compiler.programs import Column, Tape
from ..._numerics.folded import complement, fold, unfold
from ..._numerics.quadrature import tanh_sinh
from .._base import Pair, PairSample, Routine
from ..families import FAMILIES
from ..families._family import Family
from ._fit import Candidate, Likelihood, Lineup, PointLikelihood, best_candidate, inversion_lineup, likelihood_lineup
from ._interval_fit import IntervalLikelihood
from ._kernels import SIGNS, kernel, mirrored, record_gaussian

_ROWS = 1024
_DEPTH = 70.0  # in log t; a step that lies further under u adds less than 1e-30 of u to an integral
_HALVINGS = 16  # they place a step to a thousandth of its t, which is within the width of the sharpest


@dataclass(frozen=True, eq=False)
class ParametricPair(Pair, kind="ParametricPair"):
    family: str
    parameters: tuple[float, ...]
    rotation: int = 0

    @classmethod
    def families(cls) -> Collection[str]:
        return FAMILIES.keys()

    @classmethod
    def checked(cls, family: str, parameters: Floats, rotation: int) -> ParametricPair:
        formulas, values = FAMILIES[family], parameters.ravel().tolist()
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
        return cls(family, tuple(values), int(rotation))

    @classmethod
    def _from_record(cls, record: Record) -> ParametricPair:
        family = choice(record["family"], "family", FAMILIES)
        return cls.checked(family, numbers(record["parameters"], "parameters"), record["rotation"])

    @classmethod
    def best_fit(
        cls,
        sample: PairSample,
        families: Sequence[str],
        penalty: float,
        *,
        rotations: bool = True,
        invert_tau: bool = False,
        floor: float = -math.inf,
    ) -> tuple[Pair, float]:
        """A result whose score is not above `floor` may be unfinished."""
        likelihood = cls._likelihood(sample)
        formulas = tuple(FAMILIES[name] for name in families if name != "independence")
        if not (formulas and likelihood.total):
            return INDEPENDENCE, 0.0
        tau, optional = likelihood.latent_tau(), len(formulas) < len(families)
        if invert_tau:
            lineup = inversion_lineup(formulas, tau, rotations)
        else:
            lineup = likelihood_lineup(formulas, tau, likelihood.total, rotations)
        (family, rotation, values), score = best_candidate(likelihood, lineup, penalty, 0.0 if optional else floor)
        return (INDEPENDENCE, 0.0) if optional and not score > 0 else (cls(family.name, tuple(values), rotation), score)

    def refitted(self, sample: PairSample) -> Pair:
        if self.independent:
            return self
        lineup = Lineup([Candidate(FAMILIES[self.family], self.rotation, self.parameters)])
        return replace(self, parameters=tuple(best_candidate(self._likelihood(sample), lineup, 0.0)[0].parameters))

    @classmethod
    def _likelihood(cls, sample: PairSample) -> Likelihood:
        return IntervalLikelihood(sample, cls) if sample.has_intervals else PointLikelihood(sample)

    @property
    def tau(self) -> float:
        return float(FAMILIES[self.family].tau(*self.parameters)) * (-1 if self.rotation % 180 else 1)

    @property
    def binding_limit(self) -> str | None:
        """Limits towards independence, or towards a simpler family, do no harm."""
        for value, parameter in zip(self.parameters, FAMILIES[self.family].parameters, strict=True):
            low, high = parameter.search
            if parameter.name == "nu":
                binds = value <= low * (1 + 1e-6)
            else:
                strongest = abs(value) >= high * (1 - 1e-9) and (high > 1 or parameter.name == "rho")
                binds = strongest and abs(self.tau) > 0.7
            if binds:
                return f"{self.family} with {parameter.name} = {value:.6g}"
        return None

    @property
    def tail_dependence(self) -> tuple[float, float]:
        lower, upper = FAMILIES[self.family].tails(*self.parameters)
        return {0: (lower, upper), 180: (upper, lower)}.get(self.rotation, (0.0, 0.0))

    @lazy
    def transposed(self) -> ParametricPair:
        family, parameters = mirrored(FAMILIES[self.family], self.parameters)
        return ParametricPair(family.name, parameters, -self.rotation % 360)

    @property
    def _reflected(self) -> ParametricPair:
        """The pair whose formulas apply once the arguments are reflected: a quarter turn also swaps them."""
        return self.transposed if self.rotation % 180 else self

    @property
    def _formulas(self) -> Family:
        return FAMILIES[self._reflected.family]

    @property
    def _arguments(self) -> tuple[float, ...]:
        """The parameters of this pair's kernels."""
        return (*SIGNS[self.rotation], *self._reflected.parameters)

    @property
    def corner(self) -> tuple[float, float]:
        return SIGNS[self.rotation]

    def routine(self, job: str) -> Routine | None:
        formulas = self._formulas
        return None if job == "cdf" and formulas.cdf is None else (kernel(formulas, job), self._arguments)

    def _call(self, tape: Tape, job: str, columns: list[Column]) -> list[Column]:
        if self.family == "gaussian":
            return record_gaussian(tape, job, columns, *self.parameters)
        return super()._call(tape, job, columns)

    def _evaluate(self, job: str, a: Floats, b: Floats) -> Floats:
        columns = [padded(a.ravel()), padded(b.ravel())]
        return kernel(self._formulas, job)(columns, self._arguments)[0, : a.size].reshape(a.shape)

    def cdf(self, u: Floats, v: Floats) -> Floats:
        """The closed form where there is one and reflecting it cancels few digits; otherwise quadrature."""
        result, smaller, larger = np.zeros(len(u)), np.minimum(u, v), np.maximum(u, v)
        if self._formulas.cdf is not None:
            base = self._evaluate("cdf", fold(u), fold(v))
            first, second = SIGNS[self.rotation]
            offset = smaller - (1 - larger) if first == second == -1 else v * (first < 0) + u * (second < 0)
            result = offset + first * second * base
            doubtful = result < 1e-5 * base
        else:
            doubtful = np.ones(len(u), bool)
        interior = (smaller > 0) & (larger < 1)
        for pair, limit, other, side in ((self, u, v, u <= v), (self.transposed, v, u, u > v)):
            rows = np.flatnonzero(doubtful & interior & side)
            for start in range(0, len(rows), _ROWS):
                part = rows[start : start + _ROWS]
                result[part] = pair._integrate(limit[part], other[part])
        return np.where(interior, np.clip(result, 0, smaller), smaller)

    def _integrate(self, u: Floats, v: Floats) -> Floats:
        """The integral of h(v | t) up to u, split where strong dependence makes it a step."""
        nodes, weights = tanh_sinh(80)
        step = np.minimum(unfold(self.transposed._evaluate("hinv", fold(v), np.full(len(v), 0.5))), u)
        ends = [np.zeros(len(u)), step, u]
        if self._formulas.mirror:
            # An asymmetric copula may have its step far from that conditional median, and many decades under u.
            halfway = self._halfway(u, v)
            ends = list(np.sort([*ends, halfway, np.sqrt(halfway) * np.sqrt(u)], axis=0))
        total = np.zeros(len(u))
        for low, high in pairwise(ends):
            t = low[:, None] + np.outer(high - low, unfold(nodes))
            rest = (1 - high)[:, None] + np.outer(high - low, unfold(complement(nodes)))
            h = self._evaluate("hfunc", fold(t, rest), np.broadcast_to(fold(v)[:, None], t.shape))
            total += (high - low) * (unfold(h) * weights).sum(axis=1)
        return total

    def _halfway(self, u: Floats, v: Floats) -> Floats:
        """The t under u at which h(v | t) is half-way between its values at both ends, by bisection of log t."""

        def h(log_t: Floats) -> Floats:
            return unfold(self._evaluate("hfunc", fold(np.exp(log_t)), fold(v)))

        high = np.log(u)
        low = high - _DEPTH
        first = h(low)
        change = np.abs(h(high) - first)
        crossing = bisect(lambda log_t: np.abs(h(log_t) - first) > change / 2, low, high, _HALVINGS)[1]
        return np.minimum(np.exp(crossing), u)


INDEPENDENCE = ParametricPair("independence", ())
