"""The covariance of the estimates of wired pairs, by the sandwich formula for estimating equations.

The estimates solve sum(psi) = 0 over the rows. Sequentially, psi holds each pair's own score; jointly, the score of
the whole. Their covariance is J^-1 K J^-T, where J is the slope of that sum in the parameters, and K is the scatter
of psi. Ranks add to psi each row's effect on the ranks of the others. First derivatives are exact, and second ones
are central differences of those.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.messages import warn
from ..._core.observations import Observations
from ..._core.settings import choice
from ..._core.summary import Summary
from ..._core.values import Shown
from ..._numerics.arrays import Floats
from ..._numerics.folded import sort_key, tail
from ..._numerics.threads import checkpoint
from .._base import Pair, WiredPair
from ..families._family import Parameter
from ._slopes import Trace, check_differentiable, differentiate, flat_parameters, specifications, with_parameters

_AT_BOUND = "at its bound"
_UNIDENTIFIED = "not identified by the data"
_NONPARAMETRIC = "depends on a nonparametric pair"
_STEP = 1e-4
_FAR = 6.0  # in standard errors
_SHOWN_ROWS = 400


class _Equation(NamedTuple):
    """The estimating function of one parameter."""

    values: Floats
    """For each row."""
    slopes: Floats
    """Of the weighted sum, in all parameters."""
    pulls: dict[int, Floats]
    """The slope of each row in the logit of each variable that it involves."""


def _at_bound(x: float, parameter: Parameter) -> bool:
    (low, high), slack = parameter.search, 1e-7 * max(abs(x), 1)
    return not low + slack < x < high - slack or any(abs(x - end) < slack for end in parameter.cautious or ())


def _remarks(wiring: Sequence[WiredPair]) -> list[str]:
    """For each parameter, why it can have no standard error, or an empty text."""
    remarks, rough = [], set[int]()
    for pair, _, inputs, outputs in wiring:
        if affected := not pair.parameters or not rough.isdisjoint(inputs):
            rough.update(outputs)
        for x, parameter in zip(pair.parameters, specifications(pair), strict=True):
            remarks.append(_NONPARAMETRIC if affected else _AT_BOUND if _at_bound(x, parameter) else "")
    return remarks


def _shifted(wiring: Sequence[WiredPair], k: int) -> tuple[list[list[WiredPair]], float]:
    """The pairs with parameter k a little higher and a little lower, and the distance between the two."""
    values = flat_parameters(wiring)
    low, high = [parameter for wired in wiring for parameter in specifications(wired.pair)][k].limits
    step = _STEP * min(max(abs(values[k]), 1), values[k] - low, high - values[k])
    shift = step * (np.arange(len(values)) == k)
    return [with_parameters(wiring, values + shift), with_parameters(wiring, values - shift)], 2 * step


def _sequential_equations(trace: Trace, wanted: Sequence[bool]) -> Iterator[_Equation]:
    starts = np.cumsum([0, *(len(wired.pair.parameters) for wired in trace.wiring)])
    for position, wired in enumerate(trace.wiring):
        columns = [trace.nodes[node] for node in wired.inputs]
        for k in (k for k in range(len(wired.pair.parameters)) if wanted[starts[position] + k]):
            nearby, distance = _shifted([wired], k)
            above, below = (differentiate(moved.pair, *columns)[1][0] for (moved,) in nearby)
            second = (above - below) / distance
            by_pair, pulls = trace.pulled_back(dict(zip(wired.inputs, second[:2], strict=True)))
            slopes = np.zeros(starts[-1])
            for other, rows in {**by_pair, position: second[2:]}.items():
                slopes[starts[other] : starts[other + 1]] = rows @ trace.weights
            yield _Equation(trace.slopes[position][0, 2 + k], slopes, pulls)


def _joint_equations(trace: Trace, wanted: Sequence[bool], points: Floats) -> Iterator[_Equation]:
    scores = trace.scores()[0]
    for k in np.flatnonzero(wanted).tolist():
        nearby, distance = _shifted(trace.wiring, k)
        above, below = (Trace.of(wiring, points, trace.weights[: len(points)]).scores() for wiring in nearby)
        in_parameters, in_variables = ((a - b) / distance for a, b in zip(above, below, strict=True))
        yield _Equation(scores[k], in_parameters @ trace.weights, dict(enumerate(in_variables)))


class _Ranks:
    """How one more row moves a sum over the rows, by raising the ranks of those above it in one column."""

    def __init__(self, column: Floats, weights: Floats) -> None:
        _, self.places = np.unique(sort_key(column), return_inverse=True)
        self.scale = weights / weights.sum() / (tail(column) * (1 - tail(column)))

    def effect(self, pull: Floats) -> Floats:
        sums = np.bincount(self.places, pull[: len(self.places)] * self.scale)
        return (sums[::-1].cumsum()[::-1] - sums / 2)[self.places]


def _is_maximum(slopes: Floats) -> bool:
    scale = np.sqrt(np.abs(slopes.diagonal())) + 1e-300
    scaled = -(slopes + slopes.T) / 2 / scale / scale[:, None]
    return bool(np.isfinite(scaled).all() and (np.linalg.eigvalsh(scaled) > 1e-7).all())


def _widened(covariance: Floats, wiring: Sequence[WiredPair]) -> Floats:
    """Add the next term of the delta method for parameters whose reciprocal is what is nearly normal, such as nu.

    For a normal x with the relative variance r, that of 1 / x is r (1 + 8 r + ...). The series is of use only for a
    small r, so an error is at most doubled.
    """
    skewed = np.array([p.reciprocal for wired in wiring for p in specifications(wired.pair)], bool)
    relative = np.divide(covariance.diagonal(), flat_parameters(wiring) ** 2, out=np.zeros(len(skewed)), where=skewed)
    factors = np.sqrt(np.minimum(1 + 8 * relative, 4))
    return covariance * np.outer(factors, factors)


class Uncertainty(NamedTuple):
    covariance: Floats
    """NaN in the row and the column of each parameter that has a remark."""
    remarks: list[str]

    @classmethod
    def of(cls, wiring: Sequence[WiredPair], data: Observations, margins: str, joint: bool) -> Uncertainty:
        ranked, data = choice(margins, "margins", ("ranks", "known")) == "ranks", data.weighty()
        check_differentiable(wiring if joint else (), data, "standard errors")
        remarks, weights = _remarks(wiring), np.ones(data.rows) if data.weights is None else data.weights
        free, trace = np.array([not remark for remark in remarks], bool), Trace.of(wiring, data.low, weights)
        ranks = [_Ranks(column, weights) for column in data.low.T] if ranked else []
        wanted, size = free.tolist(), len(remarks)
        slopes, sums, influence = np.zeros((size, size)), np.zeros(size), np.zeros((size, data.rows))
        equations = (
            _joint_equations(trace, wanted, data.low) if joint and size else _sequential_equations(trace, wanted)
        )
        for k, equation in zip(np.flatnonzero(free), equations, strict=True):
            checkpoint()
            slopes[k], sums[k], influence[k] = (
                equation.slopes,
                equation.values @ trace.weights,
                equation.values[: data.rows],
            )
            if ranked:
                influence[k] += sum(ranks[v].effect(pull) for v, pull in equation.pulls.items())

        ends = np.cumsum([len(wired.pair.parameters) for wired in wiring], dtype=int)
        for block in np.split(np.arange(size), ends):
            block = block[free[block]]
            if not _is_maximum(slopes[np.ix_(block, block)]):
                free[block] = False
                remarks = [_UNIDENTIFIED if k in block else remark for k, remark in enumerate(remarks)]
        kept, covariance = np.ix_(free, free), np.full((size, size), np.nan)
        if joint and not _is_maximum(slopes[kept]):
            raise ValueError("the parameters are no joint maximum of the likelihood of u: call refit(u, joint=True)")
        centred = influence[free] - (influence[free] @ weights / weights.sum())[:, None]
        root = np.linalg.solve(slopes[kept], centred * np.sqrt(weights))
        covariance[kept] = root @ root.T
        if (np.linalg.solve(slopes[kept], sums[free]) ** 2 > _FAR**2 * covariance[kept].diagonal()).any():
            method = "joint" if joint else "sequential"
            warn(f"the parameters are far from the {method} estimates for u, which these errors are for: refit first")
        return cls(_widened(covariance, wiring), remarks)

    def stated(self, wiring: Sequence[WiredPair], titles: Sequence[str]) -> Floats:
        """The covariance, with a warning of what it lacks. `titles` names each pair."""
        rough = [
            f"{title} is nonparametric"
            for wired, title in zip(wiring, titles, strict=True)
            if not wired.pair.parameters
        ]
        if rough and not self.remarks:
            raise ValueError(f"there are no parameters to give standard errors for: {rough[0]}")
        names = (
            f"{p.name} of {title}"
            for wired, title in zip(wiring, titles, strict=True)
            for p in specifications(wired.pair)
        )
        lacking = rough + [f"{name} ({remark})" for name, remark in zip(names, self.remarks, strict=True) if remark]
        if lacking:
            more = f"; and {len(lacking) - 5} more, which summary() lists" if len(lacking) > 5 else ""
            warn(f"some estimates have no standard error, and their entries are NaN: {'; '.join(lacking[:5])}{more}")
        return self.covariance


@dataclass(frozen=True, repr=False, eq=False)
class Report(Shown):
    """A table that prints as text, and as HTML in a notebook."""

    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    def _summary(self) -> Summary:
        return Summary(self.title, self.header, self.rows[:_SHOWN_ROWS], len(self.rows[_SHOWN_ROWS:]))


def report(
    title: str, header: Sequence[str], pairs: Sequence[tuple[Sequence[str], Pair]], uncertainty: Uncertainty
) -> Report:
    """A row for each parameter. Each pair comes with the cells that name it under `header`."""
    entries, rows = zip(np.sqrt(uncertainty.covariance.diagonal()), uncertainty.remarks, strict=True), []
    for place, pair in pairs:
        estimates = [
            [parameter.name, f"{x:.4g}", remark or f"{error:.3g}"]
            for parameter, x, (error, remark) in zip(specifications(pair), pair.parameters, entries, strict=False)
        ] or [["", "", "" if pair.independent else "none: nonparametric"]]
        before = [*place, pair.family, str(pair.rotation or "")]
        after = [f"{x:.3f}" for x in (pair.tau, *pair.tail_dependence)]
        rows.append((*before, *estimates[0], *after))
        rows += [(*[""] * len(before), *cells, *[""] * len(after)) for cells in estimates[1:]]
    columns = (*header, "family", "rotation", "parameter", "estimate", "error", "tau", "lower tail", "upper tail")
    return Report(title, columns, tuple(rows))


def pair_uncertainty(pair: Pair, data: Observations, margins: str) -> Uncertainty:
    return Uncertainty.of(_alone(pair), data, margins, joint=False)


def pair_covariance(pair: Pair, data: Observations, margins: str) -> Floats:
    return pair_uncertainty(pair, data, margins).stated(_alone(pair), ["the pair"] * (not pair.independent))


def _alone(pair: Pair) -> list[WiredPair]:
    return [] if pair.independent else [WiredPair(pair, (0, 1), (0, 1), (2, 3))]
