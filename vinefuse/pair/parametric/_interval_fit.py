"""Maximum likelihood for parametric families on a sample that has intervals.

Rows of two points bring their exact derivatives. The others are differenced, so a family needs no further kernel.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ..._numerics.compiler.cache import compiled
from ..._numerics.compiler.kernels import call_kernel, padded
from ..._numerics.newton import Search, working_scale
from ..._numerics.spans import HIGH, LOW, SIZE
from ..._numerics.threads import checkpoint
from .._base import Pair
from .._intervals import FIT_TOLERANCE, IntervalEdge
from .._rectangles import CDF
from .._sample import PairSample, distinct_columns
from ..families import FAMILIES, Family
from ._fit import UNIMODAL, Candidate, Lineup, coordinates, likelihood_inputs, parameters_at
from ._kernels import FEATURES, likelihood_kernel

_STEP = 1e-3  # of a difference, relative to the room that a parameter has
_BROAD = 1e-5
_CANCELLATION = 1e-7  # of a rectangle's probability against the sum of its corners, within `FIT_TOLERANCE`
_PROBES = 1 - 0.5 ** np.arange(1, 7)  # sizes of tau from 1/2 to 63/64, each half-way from the last to 1
_MARKER = 1000.0  # no sign or constant among a kernel's parameters is this large

PairOf = Callable[[str, tuple[float, ...], int], Pair]


@cache
def _template(make: PairOf, family: Family, rotation: int) -> tuple[IntervalEdge, list[tuple[Any, int]]]:
    """The kernels of a family, with the places that its parameters take among theirs, and which goes to each."""
    edge = IntervalEdge.of(make(family.name, tuple(_MARKER + k for k in range(len(family.parameters))), rotation))
    return edge, [(place, int(value - _MARKER)) for place, value in np.ndenumerate(edge.parameters) if value >= _MARKER]


def _room(family: Family, position: Sequence[float]) -> list[float]:
    """For each coordinate, how far it may move before the likelihood changes its character.

    A correlation may go up to nine tenths of its way to 1 or -1, so that no step lands where the likelihood collapses.
    """
    pairs = zip(position, family.parameters, strict=False)
    return [0.45 * (1 - x * x) if p.name == "rho" else 0.2 + x if p.reciprocal else 1 + abs(x) for x, p in pairs]


@compiled
def _sum_of_logs(
    address: int, parameters: Floats, corners: Floats, position: Integers, rows: Floats, doubtful: Integers
) -> tuple[float, int]:
    """The weighted log-likelihood from each row's four corners, but for the rows that it lists as `doubtful`.

    `corners` has the kernel's arguments and room for its result, and `rows` has the areas and the weights.
    """
    columns, total, count = np.empty(3, np.int64), 0.0, 0
    for k in range(3):
        columns[k] = np.int64(corners.ctypes.data) + k * corners.strides[0]
    call_kernel(address, corners.shape[1], parameters, columns)
    value = corners[2]
    for i in range(len(position)):
        c00, c01, c10, c11 = value[position[i, 0]], value[position[i, 1]], value[position[i, 2]], value[position[i, 3]]
        mass = abs((c11 - c10) - (c01 - c00))
        if mass > _CANCELLATION * (c00 + c01 + c10 + c11 + 1e-250):
            total += rows[1, i] * math.log(mass / rows[0, i])
        else:
            doubtful[count], count = i, count + 1
    return total, count


class _Rectangles:
    """The rows that have an interval, prepared for many evaluations.

    Those that are broad in both variables need only the distribution function at their corners, which they often share.
    """

    def __init__(self, a: Floats, b: Floats, weights: Floats, make: PairOf) -> None:
        self.a, self.b, self.weights, self.make = a, b, weights, make
        broad = (a[SIZE] > _BROAD) & (b[SIZE] > _BROAD)
        self.broad, self.slim = np.flatnonzero(broad), np.flatnonzero(~broad)
        a, b = a.take(self.broad, 1), b.take(self.broad, 1)
        corners, position = distinct_columns(np.array([a[[LOW, LOW, HIGH, HIGH]].ravel(), b[[LOW, HIGH] * 2].ravel()]))
        self.grid = (
            np.array([padded(corners[k]) for k in (0, 1, 0)]),
            position.reshape(4, -1).T.astype(np.uint32, order="C"),
            np.array([a[SIZE] * b[SIZE], weights[broad]]),
        )
        self.doubtful = np.empty(len(self.broad), np.int64)

    def loglik(self, option: Candidate, position: Sequence[float]) -> float:
        (code, template), places = _template(self.make, option.family, option.rotation)
        parameters, values = template.copy(), parameters_at(option.family, position)
        for place, k in places:
            parameters[place] = values[k]
        total, rest = 0.0, self.slim if code[0, CDF] else np.arange(len(self.weights))
        if len(self.broad) and code[0, CDF]:
            checkpoint()
            total, count = _sum_of_logs(code[0, CDF], parameters[0, CDF], *self.grid, self.doubtful)
            rest = np.append(rest, self.broad[self.doubtful[:count]]) if count else rest
        if len(rest):
            logs = np.zeros(len(rest))
            IntervalEdge(code, parameters).add(self.a.take(rest, 1), self.b.take(rest, 1), logs, 0, FIT_TOLERANCE)
            total += float((logs * self.weights[rest]).sum())
        return total


class IntervalLikelihood:
    """Fits candidates to one sample. `make` gives the pair of a family, parameters and rotation."""

    def __init__(self, sample: PairSample, make: PairOf) -> None:
        a, b, weights, _ = sample.informative
        self.total = float(weights.sum())
        self.scale = working_scale(self.total, len(weights))
        weights, wide = weights * self.scale, (a[SIZE] > 0) | (b[SIZE] > 0)
        self.rectangles = _Rectangles(a.compress(wide, axis=1), b.compress(wide, axis=1), weights[wide], make)
        self.point_weights = padded(weights[~wide], 0.0)
        self.features = None if wide.all() else list(FEATURES([padded(x[LOW, ~wide]) for x in (a, b)]))
        self.sample = sample
        self.gaussian: Search | None = None

    def latent_tau(self) -> float:
        """The tau of the Gaussian copula that fits best. Ties shrink or swell the sample's own."""
        x, y, weights = self.sample.centred_midpoints()
        spread = math.sqrt((weights * x * x).sum() * (weights * y * y).sum())
        seen = abs((weights * x * y).sum()) / spread if spread else 0.0
        size = min(seen * self.total / (12 * spread), (1 + 2 * seen) / 3) if spread else 0.0  # intervals hide a share
        rho = math.copysign(min(2 * math.sin(math.pi / 6 * size), 0.999), (weights * x * y).sum())
        start = Candidate(FAMILIES["gaussian"], 0, [rho])
        search = Search(Lineup([start]).points[0], 1)
        while not search.ended:
            self._advance(start, search)
        self.gaussian = self._off_the_plateau(start, search)
        return start.family.tau(self.gaussian.position[0])

    def climb(self, lineup: Lineup, penalty: float, floor: float) -> tuple[Floats, Floats]:
        options, searches = lineup.candidates, []
        for option, point in zip(options, lineup.points, strict=True):
            if option.family.name == "gaussian" and self.gaussian:
                searches.append(self.gaussian)
            else:
                searches.append(Search(point, len(option.parameters)))
                self._advance(option, searches[-1])
        costs, leader = np.array([penalty * self.scale * len(o.parameters) for o in options]), floor * self.scale
        for k in sorted(range(len(options)), key=lambda k: costs[k] - searches[k].value):
            family, search = options[k].family, searches[k]
            while not search.ended and not (family.name in UNIMODAL and search.ceiling - costs[k] < leader):
                self._advance(options[k], search)
            if search.ended and search is not self.gaussian and not lineup.held:
                searches[k] = self._off_the_plateau(options[k], search)
            if not family.spurious:
                leader = max(leader, searches[k].value - costs[k])
        values = np.array([search.value for search in searches])
        return (values - costs) / self.scale, np.array([search.position for search in searches])

    def _off_the_plateau(self, option: Candidate, search: Search) -> Search:
        """The search that has ended, or a better one if it ended where strong dependence levels the likelihood off.

        If perfect dependence could have given every row, all strong parameters fit alike, and derivatives cannot show
        that weaker ones fit better. So some of those are probed, and a new search starts from the best.
        """
        if not search.flat:
            return search
        family = option.family
        sign = math.copysign(1, family.tau(*parameters_at(family, search.position.tolist())))
        probes = []
        for size in _PROBES:
            start = coordinates(family, family.starts(sign * size)[0])
            probes.append(Search(np.vstack([start, search.limits]), len(option.parameters)))
        values = [self._value(option, probe.trial()) for probe in probes]
        if not max(values) > search.value:
            return search
        best = probes[values.index(max(values))]
        while not best.ended:
            self._advance(option, best)
        return best if best.value > search.value else search

    def _value(self, option: Candidate, position: Sequence[float]) -> float:
        return float(self._point_terms(option, position)[0]) + self.rectangles.loglik(option, position)

    def _advance(self, option: Candidate, search: Search) -> None:
        trial = search.trial()
        terms, centre = self._point_terms(option, trial), self.rectangles.loglik(option, trial)
        terms[0] += centre
        room_at = partial(_room, option.family)
        if terms[0] > search.value and len(self.rectangles.weights):
            terms[1:] += self._differences(option, trial, centre, room_at(trial), search.limits)
        search.report(trial, terms, room_at)

    def _point_terms(self, option: Candidate, position: Sequence[float]) -> Floats:
        count = 1 + len(position) + len(position) ** 2
        if self.features is None:
            return np.zeros(count)
        inputs = [*likelihood_inputs(self.features, option.rotation), self.point_weights]
        return likelihood_kernel(option.family)(inputs, position).ravel()[:count].copy()

    def _differences(
        self, option: Candidate, x: list[float], centre: float, room: list[float], limits: Floats
    ) -> list[float]:
        """The gradient and the Hessian. Beside a bound, both steps go inwards."""

        def rise(steps: dict[int, float]) -> float:
            return self.rectangles.loglik(option, [value + steps.get(i, 0.0) for i, value in enumerate(x)]) - centre

        size = len(x)
        gradient, hessian, steps, rises = np.zeros(size), np.zeros((size, size)), {}, {}
        for i in np.flatnonzero(limits[0] < limits[1]).tolist():
            near = _STEP * room[i] * (1 if x[i] + _STEP * room[i] <= limits[1, i] else -1)
            far = -near if limits[0, i] <= x[i] - near <= limits[1, i] else 2 * near
            steps[i], rises[i] = near, rise({i: near})
            hessian[i, i] = 2 * (rises[i] / near - rise({i: far}) / far) / (near - far)
            gradient[i] = rises[i] / near - hessian[i, i] * near / 2
        for i, j in combinations(steps, 2):
            joint = rise({i: steps[i], j: steps[j]}) - rises[i] - rises[j]
            hessian[i, j] = hessian[j, i] = joint / (steps[i] * steps[j])
        return [*gradient, *hessian.ravel()]
