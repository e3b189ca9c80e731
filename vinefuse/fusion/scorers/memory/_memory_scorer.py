"""The scorer with memory: trees on the time course, and a weighted sum of their scores and of its means."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...._core.recordings import positions
from ...._core.summary import Summary
from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.folded import TINY
from ...._numerics.knots import MAX_KNOTS, interpolated
from ...._numerics.smoothing import exponential_means
from ...._numerics.threads import checkpoint
from .._scorer import State
from .._sensor_model import Model, SensorModel
from ..novelty._residual_models import Levels, LinearView, known_mean, lagged
from ..stack._member import Reports
from ..stack._stack import squashed, squashed_scores, weighted_sum
from ..stack._trees import ExtraTrees

LAGS = 2  # of the quiet model; the means carry the longer past

_FEATURE_SPANS = (1 / 32, 1 / 8, 1 / 2)  # of the memory
_FADED = 0.1  # of the weight of one fresh row; a mean with less has lost its sensor
_LEAST_SQUARE = 0.01  # keeps the logarithm finite in a row that is predicted exactly
_SENSORS_PER_COPY = 6  # trees try features at random, so those of the whole row are repeated to keep their share
_DECIMALS = 7  # so that the rounding of a matrix product cannot move a row across a cut


class Ewma:
    """Exponential means of the entries that are known, which start from a recording's first row."""

    def __init__(self, spans: Floats) -> None:
        self._spans = np.tile(np.maximum(spans, 1), 2)
        self._least = _FADED * 2 / (np.maximum(spans, 1) + 1)
        self.state_size = 2 * len(self._spans)

    def __call__(self, x: Floats, places: Integers, state: State) -> tuple[Floats, Floats]:
        both, state = exponential_means(np.concatenate([x, x == x], axis=1), self._spans, places, state)
        sums, weights = both[:, : x.shape[1]], both[:, x.shape[1] :]
        return sums / np.where(weights > self._least, weights, np.nan), state


@dataclass(frozen=True, eq=False)
class EwmaFeatures(Value, kind="CourseFeatures"):
    """Each sensor's level, the means of that and of its changes, and the means of its residuals under H0."""

    quiet: LinearView
    memory: int

    def __post_init__(self) -> None:
        if not 1 <= self.quiet.shape[1] <= self.memory:
            raise ValueError("the quiet model must look back, and no further than the memory")

    @property
    def count(self) -> int:
        sensors = self.quiet.shape[0]
        return (4 + 2 * len(_FEATURE_SPANS)) * sensors + 2 * (1 + len(_FEATURE_SPANS)) * self._copies

    @property
    def _copies(self) -> int:
        return max(self.quiet.shape[0] // _SENSORS_PER_COPY, 1)

    @cached_property
    def means(self) -> Ewma:
        sensors, spans = self.quiet.shape[0], self.memory * np.array(_FEATURE_SPANS)
        return Ewma(np.append(spans.repeat(2 * sensors + 2), spans[1].repeat(2 * sensors)))

    def by_sensor(self, credits: Floats, z: Floats, places: Integers, rows: slice) -> Floats:
        """From the credit of each feature in these rows to that of each sensor, along the second axis.

        The features of the whole row are shared out by the sensors' squared residuals.
        """
        sensors, residuals = z.shape[1], self.quiet(z, places, rows)
        own, whole = np.split(credits, [(4 + 2 * len(_FEATURE_SPANS)) * sensors], axis=1)
        squares = np.nan_to_num(residuals["others"] ** 2 + residuals["all"] ** 2)
        shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), _LEAST_SQUARE)
        return (
            own.reshape(len(own), -1, sensors, own.shape[2]).sum(axis=1)
            + shares[..., None] * whole.sum(axis=1)[:, None]
        )

    def __call__(self, z: Floats, places: Integers, rows: slice, state: State) -> tuple[Floats, Floats]:
        """For some rows of levels, after the state that the rows before have left. NaN is a feature that is lost."""
        residuals, (now, before) = self.quiet(z, places, rows), lagged(z, places, 1, rows).swapaxes(0, 1)
        others, everything, sensors = residuals["others"], residuals["all"], z.shape[1]
        sizes = np.log(known_mean(np.array([others, everything]) ** 2, 2).T + _LEAST_SQUARE)
        inputs = [
            *[now, np.abs(now - before), sizes] * len(_FEATURE_SPANS),
            np.arcsinh(others),
            np.sqrt(np.abs(everything)),
        ]
        means, state = self.means(np.concatenate(inputs, axis=1), places[rows], state)
        by_span = means[:, : -2 * sensors].reshape(len(means), len(_FEATURE_SPANS), -1)
        own, whole = (part.reshape(len(means), -1) for part in (by_span[..., :-2], by_span[..., -2:]))
        columns = [now, now - by_span[:, -1, :sensors], own, means[:, -2 * sensors :], *[sizes, whole] * self._copies]
        return np.concatenate(columns, axis=1).round(_DECIMALS), state


_EDGE = 0.001  # of the quiet rows lie beyond each edge, so that a few stray ones do not move it
_FEWEST_BEYOND = 0.05  # of the event rows; fewer do not show that events lie on that side
_MOST = 50.0  # what a normal tail gives ten spreads out, beyond which no real sensor follows one
_SURE = 4.0  # log-odds; drift leaves the range too, so this evidence counts only as far as the trees see an event
_LEAST_SPREAD = 0.05  # of that of all training rows, for a sensor that rests while all is quiet


@dataclass(frozen=True, eq=False)
class TailEvidence(Value, kind="Tails"):
    """On a side where the training events have left a sensor's quiet range, the quiet density falls as a normal one.

    Without this, a plain event would take as long to raise an alarm as the strongest that trees can tell apart.
    """

    centres: Floats
    spreads: Floats
    edges: Floats
    """Shape (2, sensors), in spreads below and above the centre. It is infinite on a side without events."""

    def __post_init__(self) -> None:
        shaped = self.edges.shape == (2, *self.centres.shape) == (2, *self.spreads.shape)
        if not (shaped and np.isfinite(self.centres).all() and (self.spreads > 0).all() and (self.edges >= 0).all()):
            raise ValueError("each sensor needs a finite centre, a positive spread and two edges")

    @classmethod
    def fit(cls, z: Floats, quiet: Booleans, events: Booleans) -> TailEvidence:
        """From the levels in the marked rows."""

        def of_sensor(x: Floats) -> list[float]:
            calm, changed = (x[own & ~np.isnan(x)] for own in (quiet, events))
            if not (len(calm) and len(changed)):
                return [0, 1, np.inf, np.inf]
            (low, centre, high), spread = np.quantile(calm, [_EDGE, 0.5, 1 - _EDGE]), max(calm.std(), _LEAST_SPREAD)
            beyond = np.mean([changed < low, changed > high], axis=1) >= _FEWEST_BEYOND
            return [centre, spread, *np.where(beyond, [centre - low, high - centre], np.inf) / spread]

        table = np.transpose(list(map(of_sensor, z.T)))
        return cls(frozen(table[0]), frozen(table[1]), frozen(table[2:]))

    def __call__(self, z: Floats, places: Integers, rows: Integers | slice, scores: Floats) -> Floats:
        """Each sensor's evidence in these rows, whose other evidence is `scores`.

        It is the lesser of two readings in turn, so that a spike has none.
        """
        x = (lagged(z, places, 1, rows) - self.centres) / self.spreads
        excess = (x**2 - np.where(x < 0, self.edges[0], self.edges[1]) ** 2).min(axis=1) / 2
        return _MOST * np.tanh(np.fmax(excess, 0) / _MOST) * (scores[:, None] / _SURE).clip(0, 1)


_ROWS_AT_ONCE = 2048  # they stay in the cache while all trees pass over them
_SPANS = (1 / 16, 1 / 4, 1)  # of the memory, for the means of the scores
_DISCOUNT = 1.0  # in log-odds; in development, less lost detection and more lengthened the delays


def age_group(places: Integers) -> Integers:
    """0 for a recording's first row, 1 for its second, 2 for the next two, 3 for the next four, and so on."""
    return np.frexp(places)[1]


def pieces(
    features: EwmaFeatures, z: Floats, places: Integers, first: int = 0, state: State = None
) -> Iterator[tuple[slice, Floats, Floats]]:
    """The features of the rows from `first` on, some at a time, each with the state after them."""
    for start in range(first, len(z), _ROWS_AT_ONCE):
        checkpoint()
        values, state = features(z, places, rows := slice(start, min(start + _ROWS_AT_ONCE, len(z))), state)
        yield rows, values, state


@dataclass(frozen=True, eq=False)
class FeatureBinner(Value, kind="FeatureCoder"):
    """Gives each feature the number of its nearest knot, which is what trees cut."""

    knots: Floats

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        numbers = np.minimum(np.arange(MAX_KNOTS), (np.diff(self.knots) > 0).sum(axis=1, keepdims=True))
        return np.array(self.knots), numbers + 0.5

    def __call__(self, features: Floats) -> Reports:
        return Reports(features, np.fmax(interpolated(features, *self._tables), -1).astype(np.int16))


class ScoreSmoother:
    """From the scores of trees and of single instants to the columns that are weighted: those, and their means."""

    def __init__(self, memory: int, instant: bool) -> None:
        self._inputs = np.tile([[0.5, 0], [0.5, 0], [0, 1]], len(_SPANS)) if instant else np.full((2, len(_SPANS)), 0.5)
        self.means = Ewma((memory * np.array(_SPANS)).repeat(1 + instant))
        self.columns = 2 + instant + len(_SPANS) * (1 + instant)

    def __call__(self, scores: Floats, places: Integers, state: State = None) -> tuple[Floats, Floats]:
        """The first two columns of `scores` are the fine and the coarse trees', which share their means."""
        means, state = self.means(scores @ self._inputs, places, state)
        return np.concatenate([scores, means], axis=1), state

    def score(self, columns: Floats, weights: Floats) -> Floats:
        """The weighted sum, or nearly what it would be if the latest scores lasted.

        Means detect a lasting event better, and the second keeps them from delaying the alarm for a plain one.
        """
        scores = columns[:, : len(self._inputs)]
        lasting = np.concatenate([scores, scores @ self._inputs], axis=1)
        return np.maximum(weighted_sum(columns, weights), weighted_sum(lasting, weights) - _DISCOUNT)


@dataclass(frozen=True, eq=False)
class StartupCorrection(Value, kind="Opening"):
    """Lowers the scores of a recording's first rows, as far as it takes to keep their false-alarm rate.

    With little past, quiet rows look less surely quiet. Each group of ages has quantiles of its quiet scores, and by
    how much they exceed those of the same rows with their whole past.
    """

    quantiles: Floats
    excesses: Floats

    def __post_init__(self) -> None:
        if not (
            self.quantiles.ndim == 2
            and self.quantiles.shape == self.excesses.shape
            and np.isfinite([self.quantiles, self.excesses]).all()
        ):
            raise ValueError("each age needs finite quantiles, and an excess for each")

    def __call__(self, scores: Floats, places: Integers) -> Floats:
        groups = age_group(places)
        for group in range(groups.min(initial=len(self.quantiles)), len(self.quantiles)):
            own = groups == group
            scores[own] -= np.interp(scores[own], self.quantiles[group], self.excesses[group])
        return scores


@dataclass(frozen=True, eq=False)
class MemoryScorer(Model, kind="CourseModel"):
    """Its state is the number of rows so far, the states of the two kinds of means, and the latest rows' levels."""

    scale: Levels
    features: EwmaFeatures
    coder: FeatureBinner
    trees: ExtraTrees
    instant: SensorModel | None
    """A model of single rows, whose score counts beside that of the trees."""
    weights: Floats
    opening: StartupCorrection
    tails: TailEvidence | None
    """For raw readings. The sensor that lies farthest out adds its evidence."""
    rates: tuple[tuple[Floats, ...], tuple[Floats, ...]] | None
    """For each hypothesis and sensor, the probability of each decision. None for raw readings."""

    def __post_init__(self) -> None:
        count = self.features.count
        sensors = {self.sensors, self.features.quiet.shape[0], *map(len, self.rates or ())}
        sensors |= {len(self.tails.centres)} if self.tails else set()
        trees = (
            self.coder.knots.shape == (count, MAX_KNOTS)
            and self.trees.sensors.max() < count
            and self.trees.variants == 2
        )
        instant = self.instant is None or (self.instant.sensors, self.instant.levels) == (self.sensors, self.levels)
        weights = self.weights.shape == (self._blend.columns + 1,) and np.isfinite(self.weights).all()
        if not (len(sensors) == 1 and trees and instant and weights):
            raise ValueError("the parts of a model with memory do not match")

    @property
    def sensors(self) -> int:
        return len(self.scale.centres)

    @cached_property
    def levels(self) -> tuple[int, ...] | None:
        return self.rates and tuple(map(len, self.rates[0]))

    @property
    def memory(self) -> int:
        return self.features.memory

    @property
    def copulas(self) -> tuple[Any, Any]:
        return self.instant.copulas if self.instant else (None, None)

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return list(self.rates[hypothesis] if self.rates else ())

    def explained(self, summary: Summary) -> Summary:
        return summary._replace(title=f"{summary.title}, with memory {self.memory}")

    @cached_property
    def _blend(self) -> ScoreSmoother:
        return ScoreSmoother(self.memory, self.instant is not None)

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        if not len(rows):
            return np.empty(0), state
        seen, of_features, of_scores, earlier = 0, None, None, np.empty((0, self.sensors))
        if state is not None:
            middle = 1 + self.features.means.state_size
            end = middle + self._blend.means.state_size
            if state.ndim != 1 or len(state) < end or (len(state) - end) % self.sensors:
                raise ValueError("the live state does not match its detector")
            seen, earlier = int(state[0]), state[end:].reshape(-1, self.sensors)
            of_features, of_scores = state[1:middle], state[middle:end]
        places = np.arange(seen - len(earlier), seen + len(rows))
        z = np.concatenate([earlier, self.scale(rows, places[len(earlier) :])[0]])
        scores, means = self._scores(rows, z, places, of_features, of_scores)
        return scores, np.concatenate([[seen + len(rows)], *means, z[-self.features.quiet.shape[1] :].ravel()])

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        return self._scores(rows, self.scale(rows, places := positions(lengths))[0], places, None, None)[0]

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """The parts of the trees and of the single rows go through the same means and weights as their sums do."""
        z = self.scale(rows, places := positions(lengths))[0]
        found = ((part, self.trees.credits(self.coder(values))) for part, values, _ in pieces(self.features, z, places))
        parts = np.concatenate([self.features.by_sensor(credits, z, places, part) for part, credits in found])
        if self.instant:
            parts = np.dstack([parts, squashed(self.instant.evidence_by_sensor(rows, lengths))])
        parts = np.column_stack([self._blend(own, places)[0] @ self.weights[:-1] for own in parts.swapaxes(0, 1)])
        if self.tails:
            far = self.tails(z, places, slice(0, len(z)), parts.sum(axis=1))
            parts += far * (far.max(axis=1) / np.maximum(far.sum(axis=1), TINY))[:, None]
        return parts * ~np.isnan(rows).all(axis=1, keepdims=True)

    def _scores(
        self, rows: Floats, z: Floats, places: Integers, of_features: State, of_scores: State
    ) -> tuple[Floats, list[Floats]]:
        """`z` and `places` may begin with earlier rows. Returns the scores and the two states of the means."""
        first, columns = len(z) - len(rows), []
        for _, values, state in pieces(self.features, z, places, first, of_features):
            after = state
            columns.append(squashed(self.trees.log_ratios(self.coder(values))))
        scores = np.concatenate(columns)
        if self.instant:
            scores = np.concatenate([scores, squashed_scores(self.instant, rows)[:, None]], axis=1)
        scores, of_scores = self._blend(scores, places[first:], of_scores)
        scores = self.opening(self._blend.score(scores, self.weights), places[first:])
        if self.tails:
            scores += self.tails(z, places, slice(first, len(z)), scores).max(axis=1)
        return np.where(np.isnan(rows).all(axis=1), 0.0, scores), [after, of_scores]
