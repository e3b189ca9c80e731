"""Maximum likelihood for every candidate family on one pair of columns, and the choice among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.compiler.kernels import address_of
from .._numerics.newton import MAX_PARAMETERS, maximise, working_scale
from ._candidates import Candidate, Lineup, parameters_at
from ._kernels import FEATURES, SIGNS
from ._sample import PairSample

Item = TypeVar("Item")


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
