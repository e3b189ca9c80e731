"""The scorer with memory, which scores each row of a recording from that row and its past.

A row goes through these steps, of which `MemoryScorer` holds one part each:

1. The reports are standardised to z-scores.
2. `EwmaFeatures` sums up the past in exponentially weighted moving averages (EWMAs; Roberts 1959).
3. `FeatureBinner` turns the features into codes, and extremely randomised trees score those.
4. `ScoreSmoother` weights the scores of the trees and of a model of single rows, and their EWMAs.
5. `StartupCorrection` lowers the scores of a recording's first rows.
6. `TailEvidence` adds the evidence of raw readings far beyond their range under H0.

The `time_index` of a row is its number within its recording, so 0 marks the start of a recording.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._core.recordings import positions
from ...._core.records import saved_as
from ...._core.summary import Summary
from ...._core.tuning import Tuning, tuned
from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.folded import TINY
from ...._numerics.knots import MAX_KNOTS, interpolated
from ...._numerics.smoothing import ewmas
from ...._numerics.threads import checkpoint
from .._scorer import State
from .._sensor_model import Model, SensorModel
from ..novelty._residual_models import Levels, LinearView, known_mean, lagged
from ..stack._member import Reports
from ..stack._stack import DecisionRates, SquashTuning, squashed, squashed_scores, weighted_sum
from ..stack._trees import ExtraTrees

TREE_VARIANTS = 2  # the fine trees and the coarse ones, each of which give a score

_CHUNK = 2048  # rows, which stay in the cache while all trees pass over them


class Ewma:
    """An EWMA of each column, with that column's span, over the entries that are not missing.

    It is the EWMA of the entries, with 0 for a missing one, over the EWMA of the indicator that an entry is known. So
    it has no bias towards 0 at the start of a recording. It is itself missing once its weight has faded to
    `least_weight` times that of one fresh row.
    """

    def __init__(self, spans: Floats, least_weight: float) -> None:
        spans = np.maximum(spans, 1)
        self._spans = np.tile(spans, 2)  # for the entries and for their indicators
        self._least_weights = least_weight * 2 / (spans + 1)
        self.state_size = 2 * len(self._spans)

    def __call__(self, values: Floats, time_index: Integers, state: State) -> tuple[Floats, Floats]:
        """The EWMAs of `values`, with their shape (rows, columns), and the state after the last row."""
        columns = values.shape[1]
        is_known = ~np.isnan(values)
        both, state = ewmas(np.concatenate([values, is_known], axis=1), self._spans, time_index, state)
        sums = both[:, :columns]
        weights = both[:, columns:]
        return sums / np.where(weights > self._least_weights, weights, np.nan), state


# The features.


@dataclass(frozen=True, eq=False)
class FeatureTuning(Tuning, kind="FeatureTuning"):
    """How the features are computed, on which the trees' cuts depend."""

    spans: tuple[float, float, float] = tuned((1 / 32, 1 / 8, 1 / 2), 0.0, 1.0)
    """The short, middle and long span of the EWMAs, as shares of the memory, so that events of any length show."""
    least_weight: float = tuned(0.1, 0.0, 0.5)
    """An EWMA with less than this share of one fresh row's weight has lost its sensor, and is missing."""
    least_square: float = tuned(0.01, 1e-12, 1.0)
    """Added to a mean squared residual, to keep its logarithm finite in a row that is predicted exactly."""
    sensors_per_copy: int = tuned(6, 1, 1000)
    """Trees try features at random, so those of the whole row are repeated once for so many sensors."""
    decimals: int = tuned(7, 0, 15)
    """Features are rounded, so that the rounding error of a matrix product cannot move a row across a cut."""


@dataclass(frozen=True, eq=False)
class EwmaFeatures(Value, kind="CourseFeatures"):
    """What the trees see of each row and its past.

    A linear model of H0 gives each sensor two residuals: given the other sensors, and given the past too. First come
    blocks of features with a column for each sensor:

    - its z-score;
    - that z-score less its long EWMA;
    - for each span, the EWMA of the z-score and that of its absolute change;
    - the middle EWMAs of its two residuals.

    Then come copies of the features of the whole row: the log of the mean square of each kind of residual, and the
    EWMAs of those two for each span.
    """

    memory: int
    null_model: LinearView = saved_as("quiet")
    tuning: FeatureTuning = field(default_factory=FeatureTuning)

    def __post_init__(self) -> None:
        if not 1 <= self.lags <= self.memory:
            raise ValueError("the linear model of H0 must look back, and no further than the memory")

    @property
    def sensors(self) -> int:
        return self.null_model.shape[0]

    @property
    def lags(self) -> int:
        """The number of earlier rows that the residuals need."""
        return self.null_model.shape[1]

    @property
    def count(self) -> int:
        """The number of features."""
        of_whole_row = 2 * (1 + len(self.tuning.spans))
        return self._sensor_columns + of_whole_row * self._copies

    @property
    def _sensor_columns(self) -> int:
        """The number of features that belong to single sensors."""
        return (4 + 2 * len(self.tuning.spans)) * self.sensors

    @property
    def _copies(self) -> int:
        """How often the features of the whole row are repeated."""
        return max(self.sensors // self.tuning.sensors_per_copy, 1)

    @cached_property
    def ewma(self) -> Ewma:
        """All EWMAs side by side: 2 * sensors + 2 for each span, and then 2 * sensors for the residuals."""
        spans = self.memory * np.array(self.tuning.spans)
        of_each_span = spans.repeat(2 * self.sensors + 2)
        of_residuals = spans[1].repeat(2 * self.sensors)
        return Ewma(np.append(of_each_span, of_residuals), self.tuning.least_weight)

    def __call__(self, z: Floats, time_index: Integers, rows: slice, state: State) -> tuple[Floats, Floats]:
        """The features of `z[rows]`, with shape (rows, count) and NaN for a missing one, and the state after them.

        `z` has the z-scores, with shape (all rows, sensors). `state` is what the rows before have left.
        """
        sensors = z.shape[1]
        span_count = len(self.tuning.spans)
        current, previous = lagged(z, time_index, 1, rows).swapaxes(0, 1)
        residuals = self.null_model(z, time_index, rows)
        given_others = residuals["others"]
        given_all = residuals["all"]
        mean_squares = known_mean(np.array([given_others, given_all]) ** 2, 2).T
        log_mean_squares = np.log(mean_squares + self.tuning.least_square)

        # Take all EWMAs in one pass. The residuals are compressed first, so that an outlier does not linger in them.
        for_each_span = [current, np.abs(current - previous), log_mean_squares]
        compressed_residuals = [np.arcsinh(given_others), np.sqrt(np.abs(given_all))]
        inputs = np.concatenate(for_each_span * span_count + compressed_residuals, axis=1)
        ewmas, state = self.ewma(inputs, time_index[rows], state)

        # Part them again.
        n = len(ewmas)
        by_span = ewmas[:, : -2 * sensors].reshape(n, span_count, -1)
        residual_ewmas = ewmas[:, -2 * sensors :]
        sensor_ewmas = by_span[..., :-2].reshape(n, -1)
        row_ewmas = by_span[..., -2:].reshape(n, -1)
        long_ewma = by_span[:, -1, :sensors]

        of_sensors = [current, current - long_ewma, sensor_ewmas, residual_ewmas]
        of_whole_row = [log_mean_squares, row_ewmas] * self._copies
        return np.concatenate(of_sensors + of_whole_row, axis=1).round(self.tuning.decimals), state

    def in_chunks(
        self, z: Floats, time_index: Integers, first: int = 0, state: State = None
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Goes through the rows from `first` on. Yields each chunk's slice, its features, and the state after it."""
        for start in range(first, len(z), _CHUNK):
            checkpoint()
            rows = slice(start, min(start + _CHUNK, len(z)))
            values, state = self(z, time_index, rows, state)
            yield rows, values, state

    def by_sensor(self, contributions: Floats, z: Floats, time_index: Integers, rows: slice) -> Floats:
        """Sums the features' `contributions` to the scores of `z[rows]` by sensor.

        They have shape (rows, count, variants), and the result has shape (rows, sensors, variants). The features of
        the whole row are shared out by the sensors' squared residuals.
        """
        n, _, variants = contributions.shape
        of_sensors, of_whole_row = np.split(contributions, [self._sensor_columns], axis=1)
        own = of_sensors.reshape(n, -1, self.sensors, variants).sum(axis=1)

        residuals = self.null_model(z, time_index, rows)
        squares = np.nan_to_num(residuals["others"] ** 2 + residuals["all"] ** 2)
        shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), self.tuning.least_square)
        return own + shares[..., None] * of_whole_row.sum(axis=1)[:, None]


@dataclass(frozen=True, eq=False)
class FeatureBinner(Value, kind="FeatureCoder"):
    """Gives each feature the number of its nearest knot, which is the code that trees cut."""

    knots: Floats
    """Shape (features, MAX_KNOTS). Each row rises, and is padded by its last knot."""

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        """The knots and their numbers. A half is added to those, so that truncation rounds to the nearest."""
        last_numbers = (np.diff(self.knots) > 0).sum(axis=1, keepdims=True)
        numbers = np.minimum(np.arange(MAX_KNOTS), last_numbers)
        return np.array(self.knots), numbers + 0.5

    def __call__(self, features: Floats) -> Reports:
        """`features` of shape (rows, features) as input for trees. A missing one gets the code -1."""
        codes = np.fmax(interpolated(features, *self._tables), -1).astype(np.int16)
        return Reports(features, codes)


# From the scores of the trees to that of the row.


@dataclass(frozen=True, eq=False)
class SmoothingTuning(Tuning, kind="SmoothingTuning"):
    """How the scores of a row are combined with those of its past."""

    spans: tuple[float, float, float] = tuned((1 / 16, 1 / 4, 1.0), 0.0, 1.0)
    """The spans of the scores' EWMAs, as shares of the memory. The regression chooses among them by its weights."""
    discount: float = tuned(1.0, 0.0, 100.0)
    """The log-odds taken off the steady-state score. In development, less lost detections and more delayed them."""


class ScoreSmoother:
    """Combines the scores of each row with their EWMAs.

    The scores are those of the fine trees, of the coarse trees and, if there is one, of a model of single rows. The two
    kinds of tree share their EWMAs, which are taken of their mean.
    """

    def __init__(self, memory: int, has_single_row: bool, tuning: SmoothingTuning) -> None:
        # Maps the scores to the series that are smoothed, with shape (scores, series).
        to_series = np.array([[0.5, 0], [0.5, 0], [0, 1]] if has_single_row else [[0.5], [0.5]])
        self._score_count, series_count = to_series.shape
        self._to_inputs = np.tile(to_series, len(tuning.spans))
        self._discount = tuning.discount
        spans = memory * np.array(tuning.spans)
        self.ewma = Ewma(spans.repeat(series_count), least_weight=0.0)  # scores are never missing
        self.column_count = self._score_count + len(spans) * series_count

    def columns(self, scores: Floats, time_index: Integers, state: State = None) -> tuple[Floats, Floats]:
        """The scores and then their EWMAs, with shape (rows, column_count), and the state after the last row."""
        ewmas, state = self.ewma(scores @ self._to_inputs, time_index, state)
        return np.concatenate([scores, ewmas], axis=1), state

    def score(self, columns: Floats, weights: Floats) -> Floats:
        """The weighted sum of the `columns`, or the discounted steady-state score if that is larger.

        The steady-state score is what the sum would reach if the row's own scores lasted. EWMAs detect a faint and
        lasting event better, and this keeps them from delaying the alarm for a plain one.
        """
        scores = columns[:, : self._score_count]
        steady_state = np.concatenate([scores, scores @ self._to_inputs], axis=1)
        return np.maximum(weighted_sum(columns, weights), weighted_sum(steady_state, weights) - self._discount)


def age_group(time_index: Integers) -> Integers:
    """0 for a recording's first row, 1 for its second, 2 for the next two, 3 for the next four, and so on."""
    _, exponent = np.frexp(time_index)
    return exponent


@dataclass(frozen=True, eq=False)
class StartupCorrection(Value, kind="Opening"):
    """Lowers the scores of a recording's first rows, as far as it takes to keep their false-alarm rate.

    With little past, rows under H0 look less surely so. The correction is a quantile mapping: for each `age_group`, it
    takes the null distribution of the scores to that of the same rows with their whole past.
    """

    quantiles: Floats
    """Quantiles of each age group's scores under H0, with shape (groups, quantiles)."""
    excesses: Floats
    """By how much each of those exceeds the same quantile with the whole past, or 0."""

    def __post_init__(self) -> None:
        shaped = self.quantiles.ndim == 2 and self.quantiles.shape == self.excesses.shape
        if not (shaped and np.isfinite([self.quantiles, self.excesses]).all()):
            raise ValueError("each age group needs finite quantiles, and an excess for each")

    def __call__(self, scores: Floats, time_index: Integers) -> Floats:
        """Corrects the `scores` in place, and returns them."""
        groups = age_group(time_index)
        group_count = len(self.quantiles)
        for group in range(groups.min(initial=group_count), group_count):
            own = groups == group
            scores[own] -= np.interp(scores[own], self.quantiles[group], self.excesses[group])
        return scores


# The tails.

_EDGE_PROBABILITY = 0.001  # of the rows under H0 lie beyond each edge, so that a few stray ones do not move it
_LEAST_SHARE_BEYOND = 0.05  # of the event rows; fewer do not show that events lie on that side
_LEAST_DEVIATION = 0.05  # a standard deviation of z-scores, for a sensor that is constant under H0


@dataclass(frozen=True, eq=False)
class TailTuning(Tuning, kind="TailTuning"):
    """How much a reading beyond the range of H0 counts."""

    largest: float = tuned(50.0, 1e-3, 1e6)
    """A soft bound on the evidence: that of a normal tail at ten standard deviations, which no real sensor follows."""
    full_at: float = tuned(4.0, 1e-3, 1e6)
    """Drift leaves the range too. So the evidence counts in full only once the other evidence has these log-odds."""


@dataclass(frozen=True, eq=False)
class TailEvidence(Value, kind="Tails"):
    """The evidence of readings beyond their range under H0, where trees cannot tell near from far.

    On a side where the training events have left a sensor's range, the density of H0 is taken to fall as a normal one.
    Without this, a plain event would take as long to raise an alarm as the strongest that trees can tell apart.
    """

    centres: Floats
    """Each sensor's median z-score under H0."""
    edges: Floats
    """The range's ends, in standard deviations below and above the centre, with shape (2, sensors). An edge is
    infinite on a side without events."""
    standard_deviations: Floats = saved_as("spreads")
    tuning: TailTuning = field(default_factory=TailTuning)

    def __post_init__(self) -> None:
        shaped = self.edges.shape == (2, *self.centres.shape) == (2, *self.standard_deviations.shape)
        valid = np.isfinite(self.centres).all() and (self.standard_deviations > 0).all() and (self.edges >= 0).all()
        if not (shaped and valid):
            raise ValueError("each sensor needs a finite centre, a positive standard deviation and two edges")

    @classmethod
    def fit(cls, z: Floats, quiet: Booleans, events: Booleans) -> TailEvidence:
        """From z-scores of shape (rows, sensors). `quiet` and `events` mark the rows of H0 and H1 to learn from."""
        sensors = z.shape[1]
        centres = np.zeros(sensors)
        deviations = np.ones(sensors)
        edges = np.full((2, sensors), np.inf)
        for sensor, column in enumerate(z.T):
            observed = ~np.isnan(column)
            h0 = column[quiet & observed]
            h1 = column[events & observed]
            if not (len(h0) and len(h1)):
                continue
            low, centre, high = np.quantile(h0, [_EDGE_PROBABILITY, 0.5, 1 - _EDGE_PROBABILITY])
            deviation = max(h0.std(), _LEAST_DEVIATION)
            centres[sensor] = centre
            deviations[sensor] = deviation
            if np.mean(h1 < low) >= _LEAST_SHARE_BEYOND:
                edges[0, sensor] = (centre - low) / deviation
            if np.mean(h1 > high) >= _LEAST_SHARE_BEYOND:
                edges[1, sensor] = (high - centre) / deviation
        return cls(frozen(centres), frozen(edges), frozen(deviations))

    def __call__(self, z: Floats, time_index: Integers, rows: Integers | slice, scores: Floats) -> Floats:
        """Each sensor's evidence in `z[rows]`, with shape (rows, sensors). `scores` has those rows' other evidence."""
        # By how much the normal log-density has fallen since the edge, in each row and the one before it.
        distances = (lagged(z, time_index, 1, rows) - self.centres) / self.standard_deviations
        edges = np.where(distances < 0, self.edges[0], self.edges[1])
        # The lesser of the two counts, so that a lone spike gives none.
        fall = (distances**2 - edges**2).min(axis=1) / 2

        largest = self.tuning.largest
        evidence = largest * np.tanh(np.fmax(fall, 0) / largest)
        trust = (scores[:, None] / self.tuning.full_at).clip(0, 1)
        return evidence * trust


# The scorer.


class _Past(NamedTuple):
    """What a `MemoryScorer` keeps of a recording's earlier rows. Its live state is these fields end to end."""

    rows_seen: int
    feature_ewmas: State
    score_ewmas: State
    latest_z: Floats
    """The z-scores of the rows that the residuals look back to, with shape (rows, sensors)."""


@dataclass(frozen=True, eq=False)
class MemoryScorer(Model, kind="CourseModel"):
    """Scores each row with its past, by the steps that this module lists. The score is no likelihood ratio."""

    features: EwmaFeatures
    trees: ExtraTrees
    weights: Floats
    """A weight for each column of the `ScoreSmoother`, and last the intercept."""
    tails: TailEvidence | None
    """None for decisions. Of raw readings, the sensor that lies farthest out adds its evidence."""
    rates: DecisionRates | None
    """None for raw readings."""
    standardiser: Levels = saved_as("scale")
    binner: FeatureBinner = saved_as("coder")
    single_row: SensorModel | None = saved_as("instant")
    """A model of single rows, whose score counts beside those of the trees."""
    startup: StartupCorrection = saved_as("opening")
    smoothing: SmoothingTuning = field(default_factory=SmoothingTuning)
    squash: SquashTuning = field(default_factory=SquashTuning)

    def __post_init__(self) -> None:
        sensor_counts = {self.sensors, self.features.sensors, *map(len, self.rates or ())}
        if self.tails:
            sensor_counts.add(len(self.tails.centres))
        feature_count = self.features.count
        bins_match = self.binner.knots.shape == (feature_count, MAX_KNOTS)
        trees_match = self.trees.sensors.max() < feature_count and self.trees.variants == TREE_VARIANTS
        single_row_matches = True
        if self.single_row is not None:
            single_row_matches = self.single_row.sensors == self.sensors and self.single_row.levels == self.levels
        weights_match = self.weights.shape == (self._smoother.column_count + 1,) and np.isfinite(self.weights).all()
        if not (len(sensor_counts) == 1 and bins_match and trees_match and single_row_matches and weights_match):
            raise ValueError("the parts of a model with memory do not match")

    @property
    def sensors(self) -> int:
        return len(self.standardiser.centres)

    @cached_property
    def levels(self) -> tuple[int, ...] | None:
        return self.rates and tuple(map(len, self.rates[0]))

    @property
    def memory(self) -> int:
        return self.features.memory

    @property
    def copulas(self) -> tuple[Any, Any]:
        return self.single_row.copulas if self.single_row else (None, None)

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return list(self.rates[hypothesis] if self.rates else ())

    def explained(self, summary: Summary) -> Summary:
        return summary._replace(title=f"{summary.title}, with memory {self.memory}")

    @cached_property
    def _smoother(self) -> ScoreSmoother:
        return ScoreSmoother(self.memory, self.single_row is not None, self.smoothing)

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        time_index = positions(lengths)
        z, _ = self.standardiser(rows, time_index)
        scores, _, _ = self._score(rows, z, time_index, None, None)
        return scores

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        if not len(rows):
            return np.empty(0), state
        past = self._unpack(state)
        earlier = len(past.latest_z)
        rows_seen = past.rows_seen + len(rows)
        time_index = np.arange(past.rows_seen - earlier, rows_seen)
        new_z, _ = self.standardiser(rows, time_index[earlier:])
        z = np.concatenate([past.latest_z, new_z])
        scores, feature_ewmas, score_ewmas = self._score(rows, z, time_index, past.feature_ewmas, past.score_ewmas)
        latest_z = z[-self.features.lags :]
        return scores, np.concatenate([[rows_seen], feature_ewmas, score_ewmas, latest_z.ravel()])

    def _unpack(self, state: State) -> _Past:
        """The parts of a live state, which is None at the start of a recording."""
        if state is None:
            return _Past(0, None, None, np.empty((0, self.sensors)))
        features_end = 1 + self.features.ewma.state_size
        scores_end = features_end + self._smoother.ewma.state_size
        if state.ndim != 1 or len(state) < scores_end or (len(state) - scores_end) % self.sensors:
            raise ValueError("the live state does not match its detector")
        latest_z = state[scores_end:].reshape(-1, self.sensors)
        return _Past(int(state[0]), state[1:features_end], state[features_end:scores_end], latest_z)

    def _score(
        self, rows: Floats, z: Floats, time_index: Integers, feature_ewmas: State, score_ewmas: State
    ) -> tuple[Floats, Floats, Floats]:
        """The scores of `rows`, and the states of the features' and the scores' EWMAs after them.

        `z` and `time_index` end with the same rows, and may begin with earlier ones for the residuals to look back to.
        """
        first = len(z) - len(rows)
        tree_scores = []
        for _, features, state in self.features.in_chunks(z, time_index, first, feature_ewmas):
            tree_scores.append(squashed(self.trees.log_ratios(self.binner(features)), self.squash))
            last_feature_ewmas = state
        row_scores = np.concatenate(tree_scores)
        if self.single_row:
            single_row_scores = squashed_scores(self.single_row, rows, self.squash)
            row_scores = np.concatenate([row_scores, single_row_scores[:, None]], axis=1)

        columns, last_score_ewmas = self._smoother.columns(row_scores, time_index[first:], score_ewmas)
        scores = self._smoother.score(columns, self.weights)
        scores = self.startup(scores, time_index[first:])
        if self.tails:
            scores += self.tails(z, time_index, slice(first, len(z)), scores).max(axis=1)
        is_empty = np.isnan(rows).all(axis=1)
        return np.where(is_empty, 0.0, scores), last_feature_ewmas, last_score_ewmas

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """Each sensor's part in the score of each row, with shape (rows, sensors)."""
        time_index = positions(lengths)
        z, _ = self.standardiser(rows, time_index)

        # Each sensor's part in the scores of the trees and of the single rows, with shape (rows, sensors, scores).
        chunks = []
        for chunk, features, _ in self.features.in_chunks(z, time_index):
            by_feature = self.trees.contributions(self.binner(features), self.squash)
            chunks.append(self.features.by_sensor(by_feature, z, time_index, chunk))
        parts = np.concatenate(chunks)
        if self.single_row:
            parts = np.dstack([parts, squashed(self.single_row.evidence_by_sensor(rows, lengths), self.squash)])

        # The EWMAs and their weighted sum are linear, so each sensor's parts go through them on their own.
        weighted = []
        for of_sensor in parts.swapaxes(0, 1):
            columns, _ = self._smoother.columns(of_sensor, time_index)
            weighted.append(columns @ self.weights[:-1])
        evidence = np.column_stack(weighted)

        # The score takes the largest evidence of any tail, which is shared out in proportion to all of them.
        if self.tails:
            tails = self.tails(z, time_index, slice(0, len(z)), evidence.sum(axis=1))
            scaling = tails.max(axis=1) / np.maximum(tails.sum(axis=1), TINY)
            evidence += tails * scaling[:, None]
        is_empty = np.isnan(rows).all(axis=1, keepdims=True)
        return evidence * ~is_empty
