"""Maximum likelihood for every candidate on one pair of columns, and the choice among them.

A candidate is a family in one rotation, with the start and the bounds of its search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.polynomial import Chebyshev

from ..._core.values import lazy
from ..._numerics.arrays import Floats, Integers
from ..._numerics.compiler.kernels import address_of
from ..._numerics.newton import MAX_PARAMETERS, maximise, working_scale
from .._sample import PairSample
from ..families import Family
from ._kernels import FEATURES, SIGNS, likelihood_kernel

UNIMODAL = frozenset(["gaussian", "student", "clayton", "gumbel", "frank", "joe"])
"""The families whose likelihood is so near to concave that a search can tell early that it will not win."""

_DEGREES = np.arange(61)
_GRID = 100  # starts are shared by all samples whose atanh(tau) rounds to the same multiple of 1 / _GRID

Item = TypeVar("Item")


class Candidate(NamedTuple):
    """A family and rotation, and the parameters at which its fit starts or has ended."""

    family: Family
    rotation: int
    parameters: Sequence[float]


@dataclass(frozen=True, eq=False)
class Lineup:
    """Candidates that compete, each with at least one parameter."""

    candidates: Sequence[Candidate]
    cautious: bool = False
    """Whether parameters keep to their `cautious` ranges."""
    held: bool = False
    """Whether each candidate's first parameter stays where it starts."""

    @lazy
    def points(self) -> Floats:
        """For each candidate, the coordinates of its start, and their lower and upper bounds."""
        rows = [coordinates(family, start) + _bounds(family, self.cautious) for family, _, start in self.candidates]
        points = np.array(rows).reshape(-1, 3, MAX_PARAMETERS)
        if self.held:
            points[:, 1:, 0] = points[:, :1, 0]
        return points

    @lazy
    def problems(self) -> Integers:
        """As `maximise` takes them."""
        return np.array(
            [
                (likelihood_kernel(f).address, len(f.parameters), turn // 90, f.name in UNIMODAL, not f.spurious)
                for f, turn, _ in self.candidates
            ],
            np.int64,
        )


def coordinates(family: Family, values: Sequence[float]) -> list[float]:
    """From parameters to the coordinates of the search."""
    moved = [1 / x if p.reciprocal else x for x, p in zip(values, family.parameters, strict=True)]
    return moved + [0.0] * (MAX_PARAMETERS - len(moved))


def parameters_at(family: Family, position: Sequence[float]) -> list[float]:
    pairs = zip(position, family.parameters, strict=False)
    return [min(max(1 / x if p.reciprocal else x, p.search[0]), p.search[1]) for x, p in pairs]


@cache
def _bounds(family: Family, cautious: bool) -> list[float]:
    """The lower bounds of the coordinates, then the upper."""
    ranges = [(cautious and p.cautious) or p.search for p in family.parameters]
    first, second = (coordinates(family, ends) for ends in zip(*ranges, strict=True))
    return [*map(min, first, second), *map(max, first, second)]


def _turns(family: Family, positive: bool, rotations: bool) -> Sequence[int]:
    return ((0, 180) if positive else (90, 270)) if family.rotates and rotations else (0,)


def likelihood_lineup(families: tuple[Family, ...], tau: float, rows: float, rotations: bool) -> Lineup:
    """Each family in the rotations that have the sign of the sample's tau."""
    doubtful = abs(tau) < 4 / 3 / rows**0.5  # two standard errors under independence
    size = min(abs(tau), 0.99)
    if all(family.name in UNIMODAL for family in families):  # where their searches start makes no difference
        return _shared_lineup(families, math.tanh(round(_GRID * math.atanh(size)) / _GRID), tau >= 0, False, rotations)
    return _lineup(families, size, tau >= 0, doubtful, rotations)


def _lineup(families: tuple[Family, ...], size: float, positive: bool, doubtful: bool, rotations: bool) -> Lineup:
    signed, reachable = size if positive else -size, size if positive or rotations else 0.0
    return Lineup(
        [
            Candidate(family, turn, start)
            for family in families
            for start in family.starts(reachable if family.rotates else signed)
            for turn in (SIGNS if doubtful and rotations and family.spurious else _turns(family, positive, rotations))
        ]
    )


_shared_lineup = lru_cache(maxsize=2048)(_lineup)


def tau_settles(family: Family) -> bool:
    """Whether tau gives the family's first parameter, whatever the others are."""
    return len(family.parameters) < 2 or family.parameters[0].name == "rho"


def inversion_lineup(families: tuple[Family, ...], tau: float, rotations: bool) -> Lineup:
    """The same, with each family's first parameter held where it gives this tau."""
    candidates = []
    for family in families:
        own = abs(tau) if family.rotates and rotations else tau
        parameters = [parameter_for_tau(family, own), *family.starts(0.5)[0][1:]]
        candidates += [Candidate(family, turn, parameters) for turn in _turns(family, tau >= 0, rotations)]
    return Lineup(candidates, held=True)


def parameter_for_tau(family: Family, tau: float) -> float:
    """The first parameter that comes closest to this tau within the range of a fit."""
    low, high = family.parameters[0].search
    if family.parameters[0].name == "rho":
        return min(max(math.sin(math.pi / 2 * tau), low), high)
    least, most, series = _inverse_tau(family)
    place = 2 * (math.atanh(min(max(tau, -0.999999), 0.999999)) - least) / (most - least) - 1
    if abs(place) >= 1:
        return low if place < 0 else high
    return min(max(float(np.cos(_DEGREES * math.acos(place)) @ series), low), high)


@cache
def _inverse_tau(family: Family) -> tuple[float, float, Floats]:
    """The range of atanh(tau), and the Chebyshev series of the parameter over it."""
    low, high = np.arcsinh(np.array(family.parameters[0].search) / 3)
    values = 3 * np.sinh(low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 200))) / 2)
    taus = np.arctanh([family.tau(value) for value in values])
    return taus[0], taus[-1], Chebyshev.fit(taus, values, _DEGREES[-1]).coef


def likelihood_inputs(features: Sequence[Item], rotation: int) -> list[Item]:
    """Both variables' `FEATURES`, in the order in which a rotated family's likelihood kernel takes them."""
    half, (sign_a, sign_b) = len(features) // 2, SIGNS[rotation]
    u, v = features[:half][:: int(sign_a)], features[half:][:: int(sign_b)]
    return [*v, *u] if rotation % 180 else [*u, *v]


_INPUTS = np.array([[*likelihood_inputs(range(FEATURES.outputs), rotation), 0, 0] for rotation in SIGNS])
"""For each rotation, the rows of the features, then places for the weights and the result."""


class Likelihood(Protocol):
    """Fits candidates to one sample."""

    total: float
    """The weight of the rows that say something about the copula."""

    def latent_tau(self) -> float:
        """An estimate of the copula's tau."""

    def climb(self, lineup: Lineup, penalty: float, floor: float) -> tuple[Floats, Floats]:
        """Each candidate's greatest score, and the coordinates there.

        A score is the log-likelihood less `penalty` for each parameter. A search that can reach neither `floor` nor
        another's score stops early.
        """


class PointLikelihood:
    def __init__(self, sample: PairSample) -> None:
        self.sample, self.total = sample, sample.total

    def latent_tau(self) -> float:
        return self.sample.tau

    def climb(self, lineup: Lineup, penalty: float, floor: float) -> tuple[Floats, Floats]:
        scale, features = working_scale(self.total, self.sample.rows), FEATURES(self.sample.low)
        weights = self.sample.weights if scale == 1 else self.sample.weights * scale
        columns, points = _INPUTS * features.strides[0] + address_of(features), lineup.points.copy()
        columns[:, -2] = address_of(weights)
        scores = maximise(lineup.problems, len(weights), columns, points, penalty * scale, floor * scale)
        return scores / scale, points[:, 0, :MAX_PARAMETERS]


def best_candidate(
    likelihood: Likelihood, lineup: Lineup, penalty: float, floor: float = -math.inf
) -> tuple[Candidate, float]:
    """The best candidate once it is fitted, and its score. One whose score is below `floor` may be unfinished."""
    options = lineup.candidates
    scores, position = likelihood.climb(lineup, penalty, floor)
    spurious = [
        k
        for k, (family, _, _) in enumerate(options)
        if family.spurious and family.spurious(likelihood.total, *parameters_at(family, position[k].tolist()))
    ]
    if spurious:
        again = Lineup([options[k] for k in spurious], cautious=True)
        scores[spurious], position[spurious] = likelihood.climb(again, penalty, floor)

    winner = int(scores.argmax())
    family, rotation, _ = options[winner]
    if floor == -math.inf and not math.isfinite(scores[winner]):
        raise ValueError(f"the likelihood of {family.name} overflows: the data lie too close to 0 or 1")
    return Candidate(family, rotation, parameters_at(family, position[winner].tolist())), float(scores[winner])
