"""The scorer of strangeness: levels, their residuals under each view, and the evidence in those.

Each *term* is an exponential mean of some function of the residuals, in units of its quiet spread. Terms make a few
*members*, each of which looks for one kind of fault. The members are put on one scale by their quiet quantiles, and the
score is a soft maximum of them. So a fault that one member sees is not drowned by the others.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._core.recordings import positions
from ...._core.records import later
from ...._core.tuning import Tuning, tuned
from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, frozen, known_mean
from ...._numerics.smoothing import Cap, ewmas
from ...._numerics.threads import checkpoint
from .._scorer import Scorer, State
from ._residual_models import LEAST_VARIANCE, RIDGE, Levels, LinearView, Residuals, View, VineView


class Plan(NamedTuple):
    """Each entry names a residual, and the span of its mean in rows."""

    sizes: tuple[tuple[str, float], ...]
    """The log of the mean square over the sensors. Each is a member."""
    shifts: tuple[tuple[str, float], ...]
    """Each sensor's mean. With the rises of `spreads`, the worst sensor is a member."""
    spreads: tuple[tuple[str, float], ...]
    """Each sensor's root of the absolute value, which is about normal. Its falls make the member for calm."""


PLANS = {
    "auto": (("neighbours", "level", "others", "all", "vine"), ("all", "all", "all", "level"), ("all", "change")),
    "vine": (("vine", "vine"), ("vine", "vine", "vine"), ("vine", "vine")),
}
"""For each model, the residuals of its sizes, its shifts and its spreads. `NoveltyTuning` has the span of each."""

_UPPER = 0.95  # with the median it sets a member's scale, below where a few unlabelled events lie
_LEAST_SCALE = 0.01  # of a member that has next to no spread, as with few one-bit sensors
_ZERO = 0.9  # the quiet quantile at which the score is 0, so that a monitor's sum falls while all is quiet
_LEAST_FALL = 0.3  # a row, on average, where a few large scores hold the mean above that quantile


@dataclass(frozen=True, eq=False)
class NoveltyTuning(Tuning, kind="NoveltyTuning"):
    # The spans of the EWMAs, as shares of the memory and in the order of `PLANS`. What shows in a single row gets a
    # short span, which lets it end with the event.
    auto_sizes: tuple[float, ...] = tuned((1 / 64, 1 / 32, 1 / 32, 1 / 8, 1 / 4), 0, 1)
    auto_shifts: tuple[float, ...] = tuned((1 / 64, 1 / 16, 1 / 4, 1 / 2), 0, 1)
    auto_spreads: tuple[float, ...] = tuned((1 / 8, 1.0), 0, 1)
    vine_sizes: tuple[float, ...] = tuned((1 / 32, 1 / 2), 0, 1)
    vine_shifts: tuple[float, ...] = tuned((1 / 64, 1 / 16, 1 / 2), 0, 1)
    vine_spreads: tuple[float, ...] = tuned((1 / 8, 1.0), 0, 1)

    linear: float = tuned(3.0, 0.1, 100)
    """A larger residual counts by its logarithm, so that one spike does not linger in the EWMAs."""
    carried: float = tuned(6.0, 0.1, 1e3)
    """In standard deviations. A larger EWMA lasts only while the latest rows bear it out, so events end with them."""
    quick_gain: float = tuned(0.4, 0.01, 1)
    """Of the EWMA of about four rows that shows whether they do."""
    slack: float = tuned(1.5, 1, 100)
    """The factor by which an EWMA may exceed that one, whose noise would otherwise wear it down."""
    least_square: float = tuned(0.01, 1e-6, 10)
    """Keeps the logarithm finite in a row that is predicted exactly."""
    least_spread: float = tuned(0.1, 1e-3, 10)
    """The standard deviation of a term that never moved in training, as a share of that for independent residuals."""

    # Quiet machines often rest, and quantizers saturate. So a decrease of variance counts only from two standard
    # deviations on, and up to a bound that stays under strong events. In between it counts double, since no sensor can
    # do more than stand still.
    calm_from: float = tuned(2.0, 0, 100)
    calm_slope: float = tuned(2.0, 0.1, 100)
    calmest: float = tuned(9.0, 0.1, 1e3)

    softness: float = tuned(2.0, 0.01, 100)
    """Of the soft maximum, in standard deviations: members that differ by less all count."""
    most_terms: float = tuned(20.0, 0.1, 1e6)
    """Bounds a sum of squares in an explanation. On simulated faults, more blamed the neighbours of strong ones."""

    # A vine that stands alone is explained by a linear model, which is fitted to a path from it.
    path_rows: int = tuned(5000, 100, 20_000)
    """They give the vine's correlations to about a hundredth."""
    least_variance: float = tuned(LEAST_VARIANCE, 1e-8, 1)
    ridge: float = tuned(RIDGE, 0, 100)

    def __post_init__(self) -> None:
        super().__post_init__()
        for model, names in PLANS.items():
            if list(map(len, self._shares(model))) != list(map(len, names)):
                raise ValueError("each term of a novelty detector needs one span")

    def cap(self, deviations: Floats) -> Cap:
        """For the EWMAs of terms with these standard deviations under H0."""
        return Cap(self.carried * deviations, self.quick_gain, self.slack)

    def _shares(self, model: str) -> tuple[tuple[float, ...], ...]:
        if model == "vine":
            return self.vine_sizes, self.vine_shifts, self.vine_spreads
        return self.auto_sizes, self.auto_shifts, self.auto_spreads

    def plan(self, model: str, memory: int, available: Collection[str]) -> Plan:
        """The terms of a model whose views give the `available` residuals.

        Without memory there is no spread, and the vine's density takes the place of the levels' size. It tells the most
        about one row's dependence. Its mean over time mostly follows regimes, and so is left out.
        """
        sizes, shifts, spreads = (
            [(name, max(share * memory, 1)) for name, share in zip(names, shares, strict=True) if name in available]
            for names, shares in zip(PLANS[model], self._shares(model), strict=True)
        )
        if memory <= 1:
            sizes = [(name, span) for name, span in (*sizes, ("density", 1)) if name in available and name != "level"]
            spreads = []
        return Plan(tuple(dict.fromkeys(sizes)), tuple(dict.fromkeys(shifts)), tuple(spreads))


class Terms(NamedTuple):
    """What the exponential means take in, with a column for each."""

    values: Floats
    spans: Floats
    counts: tuple[int, int, int]
    """Of the entries of each field of the plan."""
    tuning: NoveltyTuning
    """That of the model whose terms these are. `Evidence` reads it from here."""

    @classmethod
    def of(cls, residuals: Residuals, model: str, memory: int, tuning: NoveltyTuning) -> Terms:
        sizes, shifts, spreads = tuning.plan(model, memory, residuals)
        bent = {name: _bent(residuals[name], tuning.linear) for name in dict(shifts + spreads)}
        logs = {
            name: np.log(known_mean(residuals[name] ** 2, 1) + tuning.least_square)[:, None] for name in dict(sizes)
        }
        columns = [
            *(logs[name] for name, _ in sizes),
            *(bent[name] for name, _ in shifts),
            *(np.sqrt(np.abs(bent[name])) for name, _ in spreads),
        ]
        spans = np.repeat([span for _, span in sizes + shifts + spreads], [x.shape[1] for x in columns])
        return cls(np.hstack(columns), spans, (len(sizes), len(shifts), len(spreads)), tuning)

    def members(self, means: Floats) -> Floats:
        """From the standardised means of the terms."""
        sizes, shifts, spreads = self.counts
        own = means[:, sizes:].reshape(len(means), shifts + spreads, -1)
        loud, calm = np.maximum(own[:, shifts:], 0), np.minimum(own[:, shifts:], 0)
        worst = _worst_sensor((_squares(own[:, :shifts]) + _squares(loud)) / (shifts + spreads))
        return np.column_stack(
            [means[:, :sizes], worst, *([_worst_sensor(_squares(calm) / spreads)] if spreads else [])]
        )


def _bent(residuals: Floats, linear: float) -> Floats:
    return linear * np.arcsinh(residuals / linear)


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
        means = ewmas(terms.values - centres, terms.spans, places)[0][kept]
        least_variances = terms.tuning.least_spread**2 / terms.spans
        spreads = np.sqrt(np.maximum(np.einsum("rt,rt->t", means, means) / len(means), least_variances))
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
        means, state = ewmas(terms.values - self.centres, terms.spans, places, before, terms.tuning.cap(self.spreads))
        return self._combined(terms.members(means / self.spreads), terms), state

    def by_sensor(self, terms: Terms, residuals: Residuals, places: Integers, before: State) -> tuple[Floats, Floats]:
        """Each sensor's evidence in a row, as half its squared deviations, and the state of the means.

        Its terms pick out one faint fault best. But a strong fault also shows in the residuals of all that depend on
        it, so the terms together are bounded, and beyond that a sensor's own level and change decide.
        """
        sizes, shifts, spreads = terms.counts
        own = slice(sizes - len(terms.spans), None)
        centred, limits = terms.values[:, own] - self.centres[own], terms.tuning.cap(self.spreads[own])
        means, state = ewmas(centred, terms.spans[own], places, before, limits)
        squares = _squares((means / self.spreads[own]).reshape(len(means), shifts + spreads, -1))
        squares *= sum(map(len, PLANS["auto"][1:])) / (shifts + spreads)  # a short memory has fewer terms
        own_residuals = [residuals[name] for name in ("level", "change") if name in residuals]
        plain = np.nan_to_num([_bent(values, terms.tuning.linear) ** 2 for values in own_residuals])
        total = squares / (1 + squares.sum(axis=1, keepdims=True) / terms.tuning.most_terms) + plain.mean(axis=0)
        return total / 2 * ~np.isnan(residuals["level"]), state

    def _combined(self, members: Floats, terms: Terms) -> Floats:
        tuning = terms.tuning
        z = (members - self.origins) / self.scales
        if terms.counts[2]:
            calm = tuning.calm_slope * (z[:, -1] - tuning.calm_from)
            z[:, -1] = np.minimum(calm, tuning.calmest * np.tanh(calm / tuning.calmest))
        return tuning.softness * np.logaddexp.reduce(z / tuning.softness, axis=1) - self.zero


ROWS_AT_ONCE = 512  # their terms and distances stay in the processor's cache


def terms_of(
    views: Sequence[View], name: str, memory: int, tuning: NoveltyTuning, z: Floats, places: Integers, first: int = 0
) -> Iterator[tuple[slice, Terms]]:
    """The terms of the rows from `first` on, piece by piece. BLAS has its threads, and ours would only hinder them."""
    for start in range(first, len(z), ROWS_AT_ONCE):
        checkpoint()
        rows = slice(start, min(start + ROWS_AT_ONCE, len(z)))
        yield (
            rows,
            Terms.of({key: r for view in views for key, r in view(z, places, rows).items()}, name, memory, tuning),
        )


@dataclass(frozen=True, eq=False)
class NoveltyModel(Scorer, kind="NoveltyModel"):
    """Its state is the slow means of drift, the means of the terms, and the levels of the latest rows."""

    name: str
    memory: int
    scale: Levels
    views: tuple[View, ...]
    evidence: Evidence
    tuning: NoveltyTuning
    forecaster: LinearView | None = later()
    """The vector autoregression whose prediction errors a monitor follows. It has learnt from all training rows, so
    that a sensor with spikes counts for less."""

    standardised = True

    def __post_init__(self) -> None:
        if (
            self.name not in PLANS
            or {view.shape[0] for view in self._all_views} != {self.sensors}
            or self.lags > self.memory
        ):
            raise ValueError("the models of the quiet state do not match their sensors or their memory")
        available = [name for view in self.views for name in view.residual_names]
        sizes, shifts, spreads = map(len, self.tuning.plan(self.name, self.memory, available))
        terms = sizes + self.sensors * (shifts + spreads)
        members = sizes + 1 + (spreads > 0)
        if len(self.evidence.centres) != terms or len(self.evidence.origins) != members:
            raise ValueError("the terms of this detector do not match its models")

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
    def _all_views(self) -> tuple[View, ...]:
        return (*self.views, self.forecaster) if self.forecaster else self.views

    @property
    def lags(self) -> int:
        return max(view.shape[1] for view in self._all_views)

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        if not len(rows):
            return np.empty(0), state
        z, time_index, drift, means = self._continued(rows, state)
        scores, means = self.of_levels(z, time_index, len(z) - len(rows), means)
        kept = z[max(len(z) - self.lags, 0) :]
        return scores, np.concatenate([drift, means, kept.ravel()]) if self.memory else None

    def prediction_errors(self, rows: Floats, state: State) -> Floats | None:
        if self.forecaster is None:
            return None
        z, time_index, _, _ = self._continued(rows, state)
        return self.errors_of_levels(z, time_index, len(z) - len(rows))

    def errors_of_levels(self, z: Floats, time_index: Integers, first: int = 0) -> Floats:
        """The logarithm of 1 plus the mean squared prediction error, for the rows from `first` on."""
        assert self.forecaster is not None
        squares = np.empty(len(z))
        for start in range(first, len(z), ROWS_AT_ONCE):
            rows = slice(start, min(start + ROWS_AT_ONCE, len(z)))
            squares[rows] = self.forecaster.squared_errors(z, time_index, rows)
        return np.log1p(squares[first:] / self.sensors)

    def _continued(self, rows: Floats, state: State) -> tuple[Floats, Integers, Floats, State]:
        """The levels of the earlier rows and these, their time index, the drift after them, and the earlier EWMAs."""
        earlier, drift, means = self._unpacked(state)
        time_index = np.arange(len(rows)) + (0 if state is None else max(len(earlier), 1))
        z, drift = self.scale(rows, time_index, drift)
        return np.vstack([earlier, z]), np.append(np.arange(len(earlier)), time_index), drift, means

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
            terms = Terms.of(residuals, "auto", self.memory, self.tuning)
            found[part], means = evidence.by_sensor(terms, residuals, places[part], means)
        return found

    @cached_property
    def _linear(self) -> tuple[View, Evidence]:
        """A vine's own residuals depend on the order of its sensors. So one that stands alone lends a path instead."""
        if not isinstance(view := self.views[0], VineView):
            return view, self.evidence
        tuning = self.tuning
        z = view.path(tuning.path_rows)
        places = np.arange(tuning.path_rows)
        lags = min(self.memory, max(view.shape[1], 1))
        linear = LinearView.fit(z, places, places, lags, least_variance=tuning.least_variance, ridge=tuning.ridge)
        terms = Terms.of(linear(z, places, slice(0, len(z))), "auto", self.memory, self.tuning)
        return linear, Evidence.fit(terms, places, places >= 0)

    def of_levels(self, z: Floats, places: Integers, first: int = 0, means: State = None) -> tuple[Floats, Floats]:
        """The scores from the row `first` on, and the means of the terms after them."""
        scores = np.empty(len(z))
        for rows, terms in terms_of(self.views, self.name, self.memory, self.tuning, z, places, first):
            scores[rows], means = self.evidence(terms, places[rows], means)
        assert means is not None
        return scores[first:], means
