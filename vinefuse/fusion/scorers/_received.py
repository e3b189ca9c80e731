"""The scorers of what the fusion centre receives through a channel.

The probability of what is received is a sum over the patterns that may have been sent. A table gives that sum exactly.
Beyond a table, mixtures of independent sensors (latent class models) stand in for the model, and for those the sum
factorises. docs/method/channels.md describes the method.

`likelihoods` is always a list with an array of shape (rows, levels) for each sensor: the likelihood of each decision
that it may have sent, given what was received.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.messages import warn
from ..._core.tables import Table
from ..._core.tuning import Tuning, tuned
from ..._numerics.arrays import Floats, Integers, distinct_rows, frozen
from ..._numerics.folded import TINY
from ..._numerics.threads import checkpoint
from ..channels._channel import is_symbol, sent_over
from ..channels._links import Link
from ._hypotheses import DecisionModel
from ._scorer import Decisions, Scorer, State, bounded
from ._sensor_model import TABULATED_CELLS, PatternTable, SensorModel, log_quotient
from .stack._member import Reports
from .stack._mixtures import LatentClasses

_CLASSES = (16, 32, 64)  # of three mixtures, which are averaged
_DRAWS = 20_000  # some 300 for each class of the largest mixture
_ROWS_AT_ONCE = 2048  # their products stay in the cache
_RESCALE = 16  # so many factors of a mixture cannot underflow
_LEAST_POSTERIOR = 1e-100  # of a class, so that the next sensors can still revive it
_FEWEST_BITS = 20  # whole numbers that are all 0 or 1, and so are decisions rather than ratios


@dataclass(frozen=True, eq=False)
class ChannelTuning(Tuning, kind="ChannelTuning"):
    doubtful: float = tuned(0.2, 0, 0.99)
    """The posterior probability of the likeliest pattern under which the model itself is not asked about it."""
    tabulated_cells: int = tuned(TABULATED_CELLS, 1, 2**16)
    """Up to so many patterns of symbols get a table, from which thresholds are then exact."""


class Received(Scorer):
    """A scorer of received symbols, built on the `source` that scores the decisions which were sent."""

    source: Scorer
    links: tuple[Link, ...]

    @property
    def sensors(self) -> int:
        return len(self.links)

    @cached_property
    def _symbols(self) -> tuple[int, ...]:
        """How many different symbols each link delivers. It is 0 for one that delivers the log-ratio of a bit."""
        return tuple(link.outputs or 0 for link in self.links)

    @cached_property
    def levels(self) -> tuple[int, ...] | None:
        return self._symbols if all(self._symbols) else None

    @property
    def _sent_levels(self) -> tuple[int, ...]:
        assert self.source.levels is not None
        return self.source.levels

    def checked(self, decisions: Table) -> Floats:
        """Only symbols are checked. The log-ratio of a bit may be any number, even an infinite one."""
        values = decisions.values.astype(float, copy=False)
        if any(self._symbols):
            invalid = ~is_symbol(values, self._symbols) & (np.array(self._symbols) > 0)
            advice = "Symbols are whole numbers from 0, as Channel.transmit gives them, or NaN for a lost report"
            decisions.refuse(invalid, "is no symbol of its channel", advice)
        elif decisions.values.dtype.kind != "f" and values.size >= _FEWEST_BITS and np.isin(values, (0, 1)).all():
            warn("These look like decisions. This detector takes the ratio of each bit, as Channel.transmit gives it")
        return values.reshape(-1, self.sensors)

    def likelihoods(self, rows: Floats) -> list[Floats]:
        """The `likelihoods` for checked rows, scaled so that a sensor's largest in each row is 1, unless all are 0."""
        result = []
        for link, received, levels in zip(self.links, rows.T, self._sent_levels, strict=True):
            result.append(link.likelihoods(received)[:, :levels])
        if not any(self._symbols):  # those of bits come scaled
            return result
        return [own / np.maximum(own.max(axis=1, keepdims=True), TINY) for own in result]


def _likeliest(likelihoods: Sequence[Floats]) -> Floats:
    """Maximum-likelihood decoding, shape (rows, sensors). A decision about which nothing was learnt is missing."""
    columns = []
    for own in likelihoods:
        informative = own.min(axis=1) < own.max(axis=1)
        columns.append(np.where(informative, own.argmax(axis=1), np.nan))
    return np.column_stack(columns)


@dataclass(frozen=True, eq=False)
class Decoded(Received):
    """Scores the likeliest decisions. It serves a source whose scores are no likelihood ratio of single rows."""

    source: Scorer
    links: tuple[Link, ...]
    shift: float
    """By how much errors raise the mean score under H0. It is taken off, so that a CUSUM statistic still falls."""

    @property
    def memoryless(self) -> bool:
        return self.source.memoryless

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        scores, state = self.source.advance(self._decoded(rows), state)
        return scores - self.shift, state

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        return self.source.score_recordings(self._decoded(rows), lengths) - self.shift

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        return self.source.evidence_by_sensor(self._decoded(rows), lengths)

    def _decoded(self, rows: Floats) -> Floats:
        return _likeliest(self.likelihoods(rows))


@dataclass(frozen=True, eq=False)
class ChannelModel(Received, SensorModel):
    """The log-likelihood ratio of what is received, with the decisions that were sent summed out."""

    source: SensorModel
    links: tuple[Link, ...]
    classes: LatentClasses | None
    """The mixtures that `stand_in` gives for the source, or None if the sum is exact."""
    tuning: ChannelTuning

    def __post_init__(self) -> None:
        if self.classes is None:
            matches = _sums_exactly(self.source)
        else:
            shaped = self.classes.rates.shape[1:3] == (self.sensors, max(self._sent_levels))
            matches = shaped and not _sums_exactly(self.source)
        if not matches:
            raise ValueError("the mixtures of a channel do not match its detector")

    @property
    def costly(self) -> bool:
        return self.classes is not None and self.source.costly

    @cached_property
    def tabulated(self) -> bool:
        if not self.source.tabulated or self.levels is None:
            return False
        return math.prod(self.levels) <= self.tuning.tabulated_cells

    @property
    def highest(self) -> float:
        return super().highest if self.tabulated else self.source.highest

    def tables(self) -> tuple[Floats, Floats]:
        p0, p1 = self.source.tables()
        for link in self.links:  # each product takes the first axis of decisions, and appends one of symbols
            matrix = link.coarse[: len(p0)]
            p0 = np.tensordot(p0, matrix, (0, 0))
            p1 = np.tensordot(p1, matrix, (0, 0))
        return p0, p1

    @cached_property
    def _table(self) -> PatternTable:
        return PatternTable(*self.tables())

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        return sent_over(self.links, self.source.sample(hypothesis, n, rng), rng)

    def score(self, decisions: Table, state: State = None) -> tuple[Floats, State]:
        return self._table.score(decisions) if self.tabulated else super().score(decisions)

    def log_ratio(self, rows: Floats) -> Floats:
        scores = np.empty(len(rows))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            checkpoint()
            chunk = slice(start, start + _ROWS_AT_ONCE)
            with np.errstate(divide="ignore", invalid="ignore"):
                likelihoods = self.likelihoods(rows[chunk])
                if self.classes is not None:
                    scores[chunk] = self._by_mixtures(likelihoods)
                elif self.source.tabulated:
                    scores[chunk] = self._by_table(likelihoods)
                else:
                    scores[chunk] = self._by_sensor(likelihoods)
        return np.where(np.isnan(rows).all(axis=1), 0.0, scores)

    def _by_table(self, likelihoods: list[Floats]) -> Floats:
        """The exact sum over the source's table.

        With the sensors in two halves the table is a matrix, and a row's sum is a bilinear form in the likelihoods of
        the two halves' patterns.
        """
        rows = len(likelihoods[0])
        levels = self._sent_levels
        half = int(np.searchsorted(np.cumprod(levels), math.sqrt(math.prod(levels)), "right"))
        left = _of_patterns(likelihoods[:half], rows)
        right = _of_patterns(likelihoods[half:], rows)
        p0, p1 = (np.einsum("ra,ra->r", left @ p.reshape(left.shape[1], -1), right) for p in self.source.tables())
        return log_quotient(np.log(p0), np.log(p1))

    def _by_sensor(self, likelihoods: list[Floats]) -> Floats:
        """The exact sum for independent sensors, which has a factor for each."""
        rates0 = self.source.decision_rates(0)
        rates1 = self.source.decision_rates(1)
        terms = [np.log(own @ p1) - np.log(own @ p0) for own, p0, p1 in zip(likelihoods, rates0, rates1, strict=True)]
        return np.sum(terms, axis=0)

    def _by_mixtures(self, likelihoods: list[Floats]) -> Floats:
        """The sum under the mixtures, corrected by the source itself where one pattern was probably sent."""
        of_received = self._mixture_logs(likelihoods)
        scores = of_received[1] - of_received[0]

        # The posterior probability of the likeliest pattern, when both hypotheses are equally likely.
        decoded = _likeliest(likelihoods)
        indicators = [
            np.where(np.isnan(column)[:, None], 1.0, column[:, None] == np.arange(levels))
            for column, levels in zip(decoded.T, self._sent_levels, strict=True)
        ]
        of_decoded = self._mixture_logs(indicators)
        posterior = np.exp(np.logaddexp(*of_decoded) - np.logaddexp(*of_received))

        # Add the mixtures' error on that pattern, with a weight that rises to 1: a clear row gets the source's score.
        doubtful = self.tuning.doubtful
        weights = (posterior - doubtful) / (1 - doubtful)
        likely = weights > 0
        if likely.any():
            errors = bounded(self.source.score_each(decoded[likely])) - (of_decoded[1] - of_decoded[0])[likely]
            scores[likely] += weights[likely] * errors
        return scores

    def _mixture_logs(self, likelihoods: list[Floats]) -> Floats:
        """The log-probability of each row under the mixtures, shape (2 hypotheses, rows)."""
        assert self.classes is not None
        logs = np.zeros((2, len(likelihoods[0])))
        by_class = self.classes.weights[:, None].astype(float)  # grows to shape (2, rows, classes)
        for j, own in enumerate(likelihoods):
            by_class = by_class * (own @ self._class_rates[:, j, : own.shape[1]])
            if (j + 1) % _RESCALE == 0 or j + 1 == self.sensors:  # move the product so far into the logarithms
                total = by_class.sum(axis=2)
                logs += np.log(total)
                by_class = np.maximum(by_class / total[..., None], _LEAST_POSTERIOR)
        return logs

    @cached_property
    def _class_rates(self) -> Floats:
        """Each decision's probability in each class, shape (2, sensors, levels, classes), normalised in doubles."""
        assert self.classes is not None
        return self.classes.rates / self.classes.rates.sum(axis=2, keepdims=True, dtype=float)


def _of_patterns(likelihoods: Sequence[Floats], rows: int) -> Floats:
    """The likelihood of every pattern of some sensors, shape (rows, patterns): a Kronecker product in each row."""
    product = np.ones((rows, 1))
    for own in likelihoods:
        product = (product[:, :, None] * own[:, None]).reshape(rows, -1)
    return product


def _sums_exactly(model: SensorModel) -> bool:
    """Whether the model has a table, or has independent sensors."""
    if model.tabulated:
        return True
    return isinstance(model, DecisionModel) and not any(part.copula or part.counted for part in model.hypotheses)


def stand_in(model: SensorModel) -> LatentClasses | None:
    """Mixtures of independent sensors that are fitted to draws from the model, or None if it needs none."""
    if _sums_exactly(model):
        return None
    rng = np.random.default_rng(0)
    # Each hypothesis is drawn just before its mixtures are fitted, which take their starts from the same generator.
    samples = (_counted_draws(model, hypothesis, rng) for hypothesis in (0, 1))
    return LatentClasses.of(samples, np.array(model.levels), _CLASSES, rng)


def _counted_draws(model: SensorModel, hypothesis: int, rng: np.random.Generator) -> tuple[Reports, Floats]:
    """The distinct patterns among draws from the model, and how often each was drawn."""
    patterns, pattern_of_draw = distinct_rows(model.sample(hypothesis, _DRAWS, rng).astype(np.int16))
    return Reports(frozen([]), patterns), np.bincount(pattern_of_draw).astype(float)
