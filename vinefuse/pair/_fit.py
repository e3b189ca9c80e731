"""Maximum likelihood for every candidate family on one pair of columns, and the choice among them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Integers
from .._numerics.newton import MAX_PARAMETERS, maximise
from ._base import PairSample
from ._kernels import FEATURES, SIGNS, likelihood_kernel
from .families import FAMILIES, Family


class Candidate(NamedTuple):
    """A family and rotation, and the parameters at which its fit starts or has ended."""

    family: Family
    rotation: int
    parameters: Sequence[float]


def candidates(families: Sequence[Family], tau: float, rows: int) -> list[Candidate]:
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


def _coordinates(family: Family, values: Sequence[float]) -> list[float]:
    """From parameters to the coordinates of the search."""
    moved = [1 / x if p.reciprocal else x for x, p in zip(values, family.parameters, strict=True)]
    return moved + [0.0] * (MAX_PARAMETERS - len(moved))


def _parameters(family: Family, position: Sequence[float]) -> list[float]:
    pairs = zip(position, family.parameters, strict=False)
    return [min(max(1 / x if p.reciprocal else x, p.search[0]), p.search[1]) for x, p in pairs]


@cache
def _bounds(family: Family, cautious: bool) -> list[float]:
    """The lower bounds of the coordinates, then the upper."""
    ranges = [(cautious and p.cautious) or p.search for p in family.parameters]
    first, second = (_coordinates(family, ends) for ends in zip(*ranges, strict=True))
    return [*map(min, first, second), *map(max, first, second)]


def _climb(options: Sequence[Candidate], rows: int, columns: Integers, cautious: bool) -> tuple[Floats, Floats]:
    """Each option's greatest log-likelihood, and the coordinates there."""
    problems = np.array([(likelihood_kernel(f).address, len(f.parameters), turn // 90) for f, turn, _ in options])
    points = np.array([_coordinates(f, start) + _bounds(f, cautious) for f, _, start in options])
    return maximise(problems, rows, columns, points.reshape(-1, 3, MAX_PARAMETERS)), points[:, :MAX_PARAMETERS]


def _columns(features: Floats, weights: Floats) -> Integers:
    """For each rotation, the addresses of a likelihood kernel's inputs."""
    half = len(features) // 2
    start, last = features.ctypes.data, [weights.ctypes.data, 0]
    addresses = range(start, start + features.nbytes, features.strides[0])
    first, second, table = addresses[:half], addresses[half:], []
    for rotation, (sign_a, sign_b) in SIGNS.items():
        u, v = first[:: int(sign_a)], second[:: int(sign_b)]
        table.append([*v, *u, *last] if rotation % 180 else [*u, *v, *last])
    return np.array(table)


def best_candidate(sample: PairSample, options: Sequence[Candidate], penalty: float) -> tuple[Candidate, float]:
    """The best option once it is fitted, and its log-likelihood less `penalty` for each parameter."""
    fitted = [option for option in options if option.family.parameters]
    if not fitted:
        return options[0], 0.0
    features, rows, length = FEATURES(sample.low), sample.rows, len(sample.weights)
    columns = _columns(features, sample.weights)
    scores, position = _climb(fitted, length, columns, cautious=False)
    spurious = [
        k
        for k, (family, _, _) in enumerate(fitted)
        if family.spurious and family.spurious(rows, *_parameters(family, position[k].tolist()))
    ]
    if spurious:
        scores[spurious], position[spurious] = _climb([fitted[k] for k in spurious], length, columns, cautious=True)
    scores -= [penalty * len(option.family.parameters) for option in fitted]

    winner = int(scores.argmax())
    if len(fitted) < len(options) and not scores[winner] > 0:
        return Candidate(FAMILIES["independence"], 0, ()), 0.0
    family, rotation, _ = fitted[winner]
    if not np.isfinite(scores[winner]):
        raise ValueError(f"the likelihood of {family.name} overflows: the data lie too close to 0 or 1")
    return Candidate(family, rotation, _parameters(family, position[winner].tolist())), float(scores[winner])
