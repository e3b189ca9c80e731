"""The scorer of strangeness: levels, their residuals under each view, and the evidence in those.

Each *term* is an exponential mean of some function of the residuals, in units of its quiet spread. Terms make a few
*members*, each of which looks for one kind of fault. The members are put on one scale by their quiet quantiles, and the
score is a soft maximum of them. So a fault that one member sees is not drowned by the others.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._core.recordings import positions
from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.smoothing import exponential_means
from ...._numerics.threads import checkpoint
from .._scorer import Scorer, State
from ._residual_models import Levels, LinearView, Residuals, View, VineView, known_mean


class Plan(NamedTuple):
    """Each entry names a residual, and the span of its mean as a share of the memory."""

    sizes: tuple[tuple[str, float], ...]
    """The log of the mean square over the sensors. Each is a member."""
    shifts: tuple[tuple[str, float], ...]
    """Each sensor's mean. With the rises of `spreads`, the worst sensor is a member."""
    spreads: tuple[tuple[str, float], ...]
    """Each sensor's root of the absolute value, which is about normal. Its falls make the member for calm."""


# What shows in a single row gets a short span, which lets it end with the event. Saved models depend on these.
PLANS = {
    "auto": Plan(
        (("neighbours", 1 / 64), ("level", 1 / 32), ("others", 1 / 32), ("all", 1 / 8), ("vine", 1 / 4)),
        (("all", 1 / 64), ("all", 1 / 16), ("all", 1 / 4), ("level", 1 / 2)),
        (("all", 1 / 8), ("change", 1)),
    ),
    "vine": Plan(
        (("vine", 1 / 32), ("vine", 1 / 2)),
        (("vine", 1 / 64), ("vine", 1 / 16), ("vine", 1 / 2)),
        (("vine", 1 / 8), ("vine", 1)),
    ),
}

_LINEAR = 3.0  # a larger residual counts by its logarithm, so that one spike does not linger in the means
_CARRIED = 6.0  # spreads; a larger mean lasts only while the latest rows bear it out, so that an event ends with them
_LEAST_SQUARE = 0.01  # keeps the logarithm finite in a row that is predicted exactly
_LEAST_SPREAD = 0.1  # of what independent residuals give a term; one that never moved in training gets this
_UPPER = 0.95  # with the median it sets a member's scale, below where a few unlabelled events lie
_LEAST_SCALE = 0.01  # of a member that has next to no spread, as with few one-bit sensors
_CALM_FROM, _CALM_SLOPE, _CALMEST = 2.0, 2.0, 9.0
"""Quiet rigs often rest, and quantizers saturate. So calm counts only from two spreads on, and up to a bound that stays
under strong events. In between it counts double, since no sensor can do more than stand still."""
_SOFTNESS = 2.0  # in spreads: members that differ by less all count
_ZERO = 0.9  # the quiet quantile at which the score is 0, so that a monitor's sum falls while all is quiet
_MOST_TERMS = 20.0  # a sum of squares; on simulated faults, more blamed the neighbours of strong ones
_LEAST_FALL = 0.3  # a row, on average, where a few large scores hold the mean above that quantile


class Terms(NamedTuple):
    """What the exponential means take in, with a column for each."""

    values: Floats
    spans: Floats
    counts: tuple[int, int, int]
    """Of the entries of each field of the plan."""

    @classmethod
    def of(cls, residuals: Residuals, model: str, memory: int) -> Terms:
        """Without memory there is no spread, and the vine's density takes the place of the levels' size.

        It tells the most about one row's dependence. Its mean over time mostly follows regimes, and so is left out.
        """
        sizes, shifts, spreads = (
            [(name, max(share * memory, 1)) for name, share in part if name in residuals] for part in PLANS[model]
        )
        sizes, shifts = list(dict.fromkeys(sizes)), list(dict.fromkeys(shifts))
        if memory <= 1:
            sizes, spreads = [size for size in (*sizes, ("density", 1)) if size[0] in residuals.keys() - {"level"}], []
        bent = {name: _bent(residuals[name]) for name in dict(shifts + spreads)}
        logs = {name: np.log(known_mean(residuals[name] ** 2, 1) + _LEAST_SQUARE)[:, None] for name in dict(sizes)}
        columns = [
            *(logs[name] for name, _ in sizes),
            *(bent[name] for name, _ in shifts),
            *(np.sqrt(np.abs(bent[name])) for name, _ in spreads),
        ]
        spans = np.repeat([span for _, span in sizes + shifts + spreads], [x.shape[1] for x in columns])
        return cls(np.hstack(columns), spans, (len(sizes), len(shifts), len(spreads)))

    def members(self, means: Floats) -> Floats:
        """From the standardised means of the terms."""
        sizes, shifts, spreads = self.counts
        own = means[:, sizes:].reshape(len(means), shifts + spreads, -1)
        loud, calm = np.maximum(own[:, shifts:], 0), np.minimum(own[:, shifts:], 0)
        worst = _worst_sensor((_squares(own[:, :shifts]) + _squares(loud)) / (shifts + spreads))
        return np.column_stack(
            [means[:, :sizes], worst, *([_worst_sensor(_squares(calm) / spreads)] if spreads else [])]
        )


def _bent(residuals: Floats) -> Floats:
    return _LINEAR * np.arcsinh(residuals / _LINEAR)


def _squares(terms: Floats) -> Floats:
    return np.einsum("rts,rts->rs", terms, terms)


def _worst_sensor(squares: Floats) -> Floats:
    """A soft maximum over the sensors, on a logarithmic scale as the sizes are."""
    top = squares.max(axis=1)
    return np.log1p(top + np.log(np.exp(squares - top[:, None]).mean(axis=1)))


@dataclass(frozen=True, eq=False)
class Evidence(Value, kind="Evidence"):
    """How the terms and the members were distributed in quiet rows that the views had not seen."""

    centres: Floats
    spreads: Floats
    """Of the terms."""
    origins: Floats
    scales: Floats
    """Of the members."""
    zero: float

    def __post_init__(self) -> None:
        pairs = (self.centres, self.spreads), (self.origins, self.scales)
        if not all(a.shape == b.shape == (a.size,) and np.isfinite([a, b]).all() and (b > 0).all() for a, b in pairs):
            raise ValueError("each term and each member needs a finite centre and a positive spread")

    @classmethod
    def fit(cls, terms: Terms, places: Integers, kept: Booleans) -> Evidence:
        """From the `kept` rows. The others pass through the means, but do not count."""
        centres = np.nan_to_num(known_mean(terms.values[kept], 0))
        means = exponential_means(terms.values - centres, terms.spans, places)[0][kept]
        spreads = np.sqrt(np.maximum(np.einsum("rt,rt->t", means, means) / len(means), _LEAST_SPREAD**2 / terms.spans))
        members = terms.members(means / spreads)
        origins, upper = np.quantile(members, [0.5, _UPPER], axis=0)
        scales = np.maximum(
            (upper - origins) / special.ndtri(_UPPER), np.maximum(members.std(axis=0) / 4, _LEAST_SCALE)
        )
        evidence = cls(frozen(centres), frozen(spreads), frozen(origins), frozen(scales), 0.0)
        scores = evidence._combined(members, terms)
        return replace(evidence, zero=float(max(np.quantile(scores, _ZERO), scores.mean() + _LEAST_FALL)))

    def __call__(self, terms: Terms, places: Integers, before: State) -> tuple[Floats, Floats]:
        """The scores, and the state of the means. A mean starts from its centre, and a lost report counts so."""
        if len(terms.spans) != len(self.centres):
            raise ValueError("the terms of this detector do not match its models")
        means, state = exponential_means(
            terms.values - self.centres, terms.spans, places, before, _CARRIED * self.spreads
        )
        return self._combined(terms.members(means / self.spreads), terms), state

    def by_sensor(self, terms: Terms, residuals: Residuals, places: Integers, before: State) -> tuple[Floats, Floats]:
        """Each sensor's evidence in a row, as half its squared deviations, and the state of the means.

        Its terms pick out one faint fault best. But a strong fault also shows in the residuals of all that depend on
        it, so the terms together are bounded, and beyond that a sensor's own level and change decide.
        """
        sizes, shifts, spreads = terms.counts
        own = slice(sizes - len(terms.spans), None)
        centred, limits = terms.values[:, own] - self.centres[own], _CARRIED * self.spreads[own]
        means, state = exponential_means(centred, terms.spans[own], places, before, limits)
        squares = _squares((means / self.spreads[own]).reshape(len(means), shifts + spreads, -1))
        squares *= sum(map(len, PLANS["auto"][1:])) / (shifts + spreads)  # a short memory has fewer terms
        plain = np.nan_to_num([_bent(residuals[name]) ** 2 for name in ("level", "change") if name in residuals])
        total = squares / (1 + squares.sum(axis=1, keepdims=True) / _MOST_TERMS) + plain.mean(axis=0)
        return total / 2 * ~np.isnan(residuals["level"]), state

    def _combined(self, members: Floats, terms: Terms) -> Floats:
        z = (members - self.origins) / self.scales
        if terms.counts[2]:
            calm = _CALM_SLOPE * (z[:, -1] - _CALM_FROM)
            z[:, -1] = np.minimum(calm, _CALMEST * np.tanh(calm / _CALMEST))
        return _SOFTNESS * np.logaddexp.reduce(z / _SOFTNESS, axis=1) - self.zero


ROWS_AT_ONCE = 512  # their terms and distances stay in the processor's cache
_PATH_ROWS = 5000  # they give the vine's correlations to about a hundredth


def terms_of(
    views: Sequence[View], name: str, memory: int, z: Floats, places: Integers, first: int = 0
) -> Iterator[tuple[slice, Terms]]:
    """The terms of the rows from `first` on, piece by piece. BLAS has its threads, and ours would only hinder them."""
    for start in range(first, len(z), ROWS_AT_ONCE):
        checkpoint()
        rows = slice(start, min(start + ROWS_AT_ONCE, len(z)))
        yield rows, Terms.of({key: r for view in views for key, r in view(z, places, rows).items()}, name, memory)


@dataclass(frozen=True, eq=False)
class NoveltyModel(Scorer, kind="NoveltyModel"):
    """Its state is the slow means of drift, the means of the terms, and the levels of the latest rows."""

    name: str
    memory: int
    scale: Levels
    views: tuple[View, ...]
    evidence: Evidence

    standardised = True

    def __post_init__(self) -> None:
        if (
            self.name not in PLANS
            or {view.shape[0] for view in self.views} != {self.sensors}
            or self.lags > self.memory
        ):
            raise ValueError("the models of the quiet state do not match their sensors or their memory")

    @property
    def sensors(self) -> int:
        return len(self.scale.centres)

    @property
    def levels(self) -> tuple[int, ...] | None:
        return None if self.scale.values is None else tuple(map(len, self.scale.values))

    @property
    def memoryless(self) -> bool:
        return not self.memory

    @property
    def lags(self) -> int:
        return max(view.shape[1] for view in self.views)

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        if not len(rows):
            return np.empty(0), state
        earlier, drift, means = self._unpacked(state)
        places = np.arange(len(rows)) + (0 if state is None else max(len(earlier), 1))
        z, drift = self.scale(rows, places, drift)
        z = np.vstack([earlier, z])
        scores, means = self.of_levels(z, np.append(np.arange(len(earlier)), places), len(earlier), means)
        kept = z[max(len(z) - self.lags, 0) :]
        return scores, np.concatenate([drift, means, kept.ravel()]) if self.memory else None

    def _unpacked(self, state: State) -> tuple[Floats, State, State]:
        if state is None:
            return np.empty((0, self.sensors)), None, None
        drift, means, earlier = np.split(state, np.cumsum([self.scale.state_size, 2 * len(self.evidence.centres)]))
        if state.ndim != 1 or len(means) < 2 * len(self.evidence.centres) or len(earlier) % self.sensors:
            raise ValueError("the live state does not match its detector")
        return earlier.reshape(-1, self.sensors), drift, means

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        return self.of_levels(self.scale(rows, places := positions(lengths))[0], places)[0]

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """By the linear residuals, which treat all sensors alike."""
        z, (view, evidence) = self.scale(rows, places := positions(lengths))[0], self._linear
        found, means = np.empty(z.shape), None
        for start in range(0, len(z), ROWS_AT_ONCE):
            checkpoint()
            residuals = view(z, places, part := slice(start, min(start + ROWS_AT_ONCE, len(z))))
            terms = Terms.of(residuals, "auto", self.memory)
            found[part], means = evidence.by_sensor(terms, residuals, places[part], means)
        return found

    @cached_property
    def _linear(self) -> tuple[View, Evidence]:
        """A vine's own residuals depend on the order of its sensors. So one that stands alone lends a path instead."""
        if not isinstance(view := self.views[0], VineView):
            return view, self.evidence
        z, places = view.path(_PATH_ROWS), np.arange(_PATH_ROWS)
        linear = LinearView.fit(z, places, places, min(self.memory, max(self.lags, 1)))
        terms = Terms.of(linear(z, places, slice(0, len(z))), "auto", self.memory)
        return linear, Evidence.fit(terms, places, places >= 0)

    def of_levels(self, z: Floats, places: Integers, first: int = 0, means: State = None) -> tuple[Floats, Floats]:
        """The scores from the row `first` on, and the means of the terms after them."""
        scores = np.empty(len(z))
        for rows, terms in terms_of(self.views, self.name, self.memory, z, places, first):
            scores[rows], means = self.evidence(terms, places[rows], means)
        assert means is not None
        return scores[first:], means
