"""Maximum likelihood for every candidate family on one pair of columns, and the choice among them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.newton import MAX_PARAMETERS, maximise, working_scale
from ._base import PairSample
from ._kernels import FEATURES, SIGNS, likelihood_kernel
from .families import FAMILIES, Family

Item = TypeVar("Item")

UNIMODAL = frozenset(["gaussian", "student", "clayton", "gumbel", "frank", "joe"])
"""The families whose likelihood is so near to concave that a search can tell early that it will not win."""


class Candidate(NamedTuple):
    """A family and rotation, and the parameters at which its fit starts or has ended."""

    family: Family
    rotation: int
    parameters: Sequence[float]


def candidates(families: Sequence[Family], tau: float, rows: float) -> list[Candidate]:
    """Each family in the rotations that have the sign of the sample's tau."""
    tau = min(max(tau, -0.99), 0.99)
    turns = (0, 180) if tau >= 0 else (90, 270)
    doubtful = abs(tau) < 4 / 3 / rows**0.5  # two standard errors under independence
    return [
        Candidate(family, rotation, start)
        for family in families
        for start in (family.starts(abs(tau) if family.rotates else tau) if family.parameters else [()])
        for rotation in (SIGNS if doubtful and family.spurious else turns if family.rotates else (0,))
    ]


def coordinates(family: Family, values: Sequence[float]) -> list[float]:
    """From parameters to the coordinates of the search."""
    moved = [1 / x if p.reciprocal else x for x, p in zip(values, family.parameters, strict=True)]
    return moved + [0.0] * (MAX_PARAMETERS - len(moved))


def parameters_at(family: Family, position: Sequence[float]) -> list[float]:
    pairs = zip(position, family.parameters, strict=False)
    return [min(max(1 / x if p.reciprocal else x, p.search[0]), p.search[1]) for x, p in pairs]


@cache
def bounds(family: Family, cautious: bool) -> list[float]:
    """The lower bounds of the coordinates, then the upper."""
    ranges = [(cautious and p.cautious) or p.search for p in family.parameters]
    first, second = (coordinates(family, ends) for ends in zip(*ranges, strict=True))
    return [*map(min, first, second), *map(max, first, second)]


def likelihood_inputs(features: Sequence[Item], rotation: int) -> list[Item]:
    """Both variables' `FEATURES`, in the order in which a rotated family's likelihood kernel takes them."""
    half, (sign_a, sign_b) = len(features) // 2, SIGNS[rotation]
    u, v = features[:half][:: int(sign_a)], features[half:][:: int(sign_b)]
    return [*v, *u] if rotation % 180 else [*u, *v]


class Likelihood(Protocol):
    """Fits candidates to one sample."""

    total: float
    """The weight of the rows that say something about the copula."""

    def latent_tau(self) -> float:
        """An estimate of the copula's tau."""

    def climb(self, options: Sequence[Candidate], costs: Floats, cautious: bool) -> tuple[Floats, Floats]:
        """Each option's greatest log-likelihood less its cost, and the coordinates there."""


class PointLikelihood:
    def __init__(self, sample: PairSample) -> None:
        self.sample, self.total = sample, sample.total

    def latent_tau(self) -> float:
        return self.sample.tau

    def climb(self, options: Sequence[Candidate], costs: Floats, cautious: bool) -> tuple[Floats, Floats]:
        scale = working_scale(self.total, self.sample.rows)
        features, weights = FEATURES(self.sample.low), self.sample.weights * scale
        addresses = range(features.ctypes.data, features.ctypes.data + features.nbytes, features.strides[0])
        columns = np.array([[*likelihood_inputs(addresses, turn), weights.ctypes.data, 0] for turn in SIGNS])
        problems = np.array([(likelihood_kernel(f).address, len(f.parameters), turn // 90) for f, turn, _ in options])
        points = np.array([coordinates(f, start) + bounds(f, cautious) for f, _, start in options])
        values = maximise(problems, len(weights), columns, points.reshape(-1, 3, MAX_PARAMETERS))
        return values / scale - costs, points[:, :MAX_PARAMETERS]


def best_candidate(likelihood: Likelihood, options: Sequence[Candidate], penalty: float) -> tuple[Candidate, float]:
    """The best option once it is fitted, and its log-likelihood less `penalty` for each parameter."""
    fitted = [option for option in options if option.family.parameters]
    if not fitted:
        return options[0], 0.0
    costs = np.array([penalty * len(option.family.parameters) for option in fitted])
    scores, position = likelihood.climb(fitted, costs, cautious=False)
    spurious = [
        k
        for k, (family, _, _) in enumerate(fitted)
        if family.spurious and family.spurious(likelihood.total, *parameters_at(family, position[k].tolist()))
    ]
    if spurious:
        scores[spurious], position[spurious] = likelihood.climb([fitted[k] for k in spurious], costs[spurious], True)

    winner = int(scores.argmax())
    if len(fitted) < len(options) and not scores[winner] > 0:
        return Candidate(FAMILIES["independence"], 0, ()), 0.0
    family, rotation, _ = fitted[winner]
    if not np.isfinite(scores[winner]):
        raise ValueError(f"the likelihood of {family.name} overflows: the data lie too close to 0 or 1")
    return Candidate(family, rotation, parameters_at(family, position[winner].tolist())), float(scores[winner])
