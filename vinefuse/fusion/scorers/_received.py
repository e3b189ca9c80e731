"""The scorers of what the fusion centre receives through a channel.

The probability of what is received is a sum over the patterns that may have been sent. A table gives that sum exactly.
Beyond a table, mixtures of independent sensors stand in for the model, and for those the sum factorises.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..._core.messages import warn
from ..._core.tables import Table
from ..._numerics.arrays import Floats, Integers, distinct_rows, frozen
from ..._numerics.folded import TINY
from ..._numerics.threads import checkpoint
from ..channels._channel import sent_over
from ..channels._links import Link
from ._hypotheses import DecisionModel
from ._scorer import Decisions, Scorer, State, bounded
from ._sensor_model import TABULATED_CELLS, PatternTable, SensorModel, log_quotient
from .stack._member import Reports
from .stack._mixtures import LatentClasses

_DRAWS, _CLASSES = 20_000, (16, 32, 64)  # some 300 draws for each class; the three mixtures are averaged
_ROWS_AT_ONCE = 2048  # their products stay in the cache
_RESCALE = 16  # so many factors of a mixture cannot underflow
_DOUBTFUL = 0.2  # the probability of the likeliest pattern under which the model itself is not asked about it
_FEWEST_BITS = 20  # whole numbers that are all 0 or 1, and so are decisions rather than ratios


class Received(Scorer):
    source: Scorer
    links: tuple[Link, ...]

    @property
    def sensors(self) -> int:
        return len(self.links)

    @cached_property
    def levels(self) -> tuple[int, ...] | None:
        outputs = tuple(link.outputs or 0 for link in self.links)
        return outputs if all(outputs) else None

    def checked(self, decisions: Table) -> Floats:
        """The ratio of a bit may be infinite."""
        values, symbols = decisions.values.astype(float, copy=False), [link.outputs or 0 for link in self.links]
        if any(symbols):
            valid = np.isnan(values) | ((values >= 0) & (values < symbols) & (values == np.floor(values)))
            advice = "Symbols are whole numbers from 0, as Channel.transmit gives them, or NaN for a lost report"
            decisions.refuse(~valid & (np.array(symbols) > 0), "is no symbol of its channel", advice)
        elif decisions.values.dtype.kind != "f" and values.size >= _FEWEST_BITS and np.isin(values, (0, 1)).all():
            warn("These look like decisions. This detector takes the ratio of each bit, as Channel.transmit gives it")
        return values.reshape(-1, self.sensors)

    def likelihoods(self, rows: Floats) -> list[Floats]:
        """For each sensor, of each of its decisions in each row. The largest is 1, unless all are 0."""
        found = (link.likelihoods(x)[:, :n] for link, x, n in zip(self.links, rows.T, self._sent, strict=True))
        return [x / np.maximum(x.max(axis=1, keepdims=True), TINY) for x in found] if self._has_symbols else list(found)

    @cached_property
    def _has_symbols(self) -> bool:
        return any(link.outputs for link in self.links)

    @property
    def _sent(self) -> tuple[int, ...]:
        assert self.source.levels is not None
        return self.source.levels


def _likeliest(likelihoods: Sequence[Floats]) -> Floats:
    """The decisions that were most likely sent. One about which nothing was learnt is lost."""
    return np.column_stack([np.where(x.min(axis=1) < x.max(axis=1), x.argmax(axis=1), np.nan) for x in likelihoods])


@dataclass(frozen=True, eq=False)
class Decoded(Received):
    """For scores that are no ratio of single rows. They are those of the likeliest decisions."""

    source: Scorer
    links: tuple[Link, ...]
    shift: float
    """By how much errors raise the mean quiet score. It is taken off, so that a monitor's sum still falls."""

    @property
    def memoryless(self) -> bool:
        return self.source.memoryless

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        scores, state = self.source.advance(_likeliest(self.likelihoods(rows)), state)
        return scores - self.shift, state

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        return self.source.score_recordings(_likeliest(self.likelihoods(rows)), lengths) - self.shift

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        return self.source.evidence_by_sensor(_likeliest(self.likelihoods(rows)), lengths)


@dataclass(frozen=True, eq=False)
class ChannelModel(Received, SensorModel):
    source: SensorModel
    links: tuple[Link, ...]
    classes: LatentClasses | None
    """Of `stand_in`."""

    def __post_init__(self) -> None:
        if (self.classes is None) != _sums_exactly(self.source) or (
            self.classes and self.classes.rates.shape[1:3] != (self.sensors, max(self._sent))
        ):
            raise ValueError("the mixtures of a channel do not match its detector")

    @property
    def costly(self) -> bool:
        return self.classes is not None and self.source.costly

    @cached_property
    def tabulated(self) -> bool:
        return self.source.tabulated and math.prod(self.levels or [math.inf]) <= TABULATED_CELLS

    @property
    def highest(self) -> float:
        return super().highest if self.tabulated else self.source.highest

    def tables(self) -> tuple[Floats, Floats]:
        def received(table: Floats) -> Floats:
            for link in self.links:
                table = np.tensordot(table, link.coarse[: len(table)], (0, 0))
            return table

        first, second = map(received, self.source.tables())
        return first, second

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
            with np.errstate(divide="ignore", invalid="ignore"):
                scores[start : start + _ROWS_AT_ONCE] = self._method(
                    self.likelihoods(rows[start : start + _ROWS_AT_ONCE])
                )
        return np.where(np.isnan(rows).all(axis=1), 0.0, scores)

    @property
    def _method(self) -> Callable[[list[Floats]], Floats]:
        return self._by_mixtures if self.classes else self._by_table if self.source.tabulated else self._by_sensor

    def _by_table(self, likelihoods: list[Floats]) -> Floats:
        """With the sensors in two halves the table is a matrix, and the sum is a product with a vector on each side."""
        half = int(np.searchsorted(np.cumprod(self._sent), math.sqrt(math.prod(self._sent)), "right"))
        ones = np.ones((len(likelihoods[0]), 1))
        left, right = (reduce(_outer, part, ones) for part in (likelihoods[:half], likelihoods[half:]))
        sums = (np.einsum("ra,ra->r", left @ x.reshape(left.shape[1], -1), right) for x in self.source.tables())
        return log_quotient(*map(np.log, sums))

    def _by_sensor(self, likelihoods: list[Floats]) -> Floats:
        rates = zip(likelihoods, *map(self.source.decision_rates, (0, 1)), strict=True)
        return np.sum([np.log(x @ p1) - np.log(x @ p0) for x, p0, p1 in rates], axis=0)

    def _by_mixtures(self, likelihoods: list[Floats]) -> Floats:
        """Where one pattern is likely, the model corrects the mixtures' ratio of it. A clear row gets the model's."""
        sent = _likeliest(likelihoods)
        clear = [
            np.where(np.isnan(u)[:, None], 1.0, u[:, None] == np.arange(n))
            for u, n in zip(sent.T, self._sent, strict=True)
        ]
        logs, own = self._mixture_logs(likelihoods), self._mixture_logs(clear)
        trust = (np.exp(np.logaddexp(*own) - np.logaddexp(*logs)) - _DOUBTFUL) / (1 - _DOUBTFUL)
        scores = logs[1] - logs[0]
        if (likely := trust > 0).any():
            scores[likely] += trust[likely] * (
                bounded(self.source.score_each(sent[likely])) - (own[1] - own[0])[likely]
            )
        return scores

    def _mixture_logs(self, likelihoods: list[Floats]) -> Floats:
        """The log-probability of each row under H0 and under H1."""
        assert self.classes is not None
        logs, joint = np.zeros((2, len(likelihoods[0]))), self.classes.weights[:, None].astype(float)
        for j, x in enumerate(likelihoods):
            joint = joint * (x @ self._rates[:, j, : x.shape[1]])
            if (j + 1) % _RESCALE == 0 or j + 1 == self.sensors:
                logs += np.log(total := joint.sum(axis=2))
                joint = np.maximum(joint / total[..., None], 1e-100)
        return logs

    @cached_property
    def _rates(self) -> Floats:
        assert self.classes is not None
        return self.classes.rates / self.classes.rates.sum(axis=2, keepdims=True, dtype=float)


def _outer(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _sums_exactly(model: SensorModel) -> bool:
    parts = model.hypotheses if isinstance(model, DecisionModel) else ()
    return model.tabulated or (bool(parts) and not any(part.copula or part.counted for part in parts))


def stand_in(model: SensorModel) -> LatentClasses | None:
    """Mixtures of independent sensors that are fitted to draws from the model, unless it needs none."""
    if _sums_exactly(model):
        return None
    rng = np.random.default_rng(0)

    def drawn(hypothesis: int) -> tuple[Reports, Floats]:
        codes, position = distinct_rows(model.sample(hypothesis, _DRAWS, rng).astype(np.int16))
        return Reports(frozen([]), codes), np.bincount(position).astype(float)

    return LatentClasses.of(map(drawn, (0, 1)), np.array(model.levels), _CLASSES, rng)
