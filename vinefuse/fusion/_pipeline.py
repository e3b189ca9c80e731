"""The way from readings to scores, and from a detector to the distributions of those scores.

    readings -> quantizers -> channel -> scorer -> scores

A rule or a detector is the public face of one `Pipeline`. Tests, monitors and events work with that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.containers import Names
from .._core.tables import Data, Table, read_table
from .._core.times import Clock
from .._core.values import lazy
from .._numerics.arrays import Floats, Integers, Seed
from ._quiet_readings import QuietReadings
from ._reception import Reception
from ._sensor_metadata import SensorMetadata
from ._tuning import DesignTuning
from .distributions._scores import (
    UNCHECKED,
    Hypotheses,
    ModelDraws,
    RecordedScores,
    SimulatedScores,
    Simulation,
    TableScores,
    seed_from,
)
from .quantizers._quantizer import Quantizer, quantized
from .scorers._held_out import DeferredHeldOut, HeldOut
from .scorers._scorer import Decisions, Scorer, State, bounded, require_possible
from .scorers._sensor_model import SensorModel, table_of
from .thresholds._missing import ScoreWeights

_STREAM_RATE = 1e-3  # a running sum gets as many draws by default as a test of this rate


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The parts of a rule or a detector."""

    names: Names
    model: Scorer
    tuning: DesignTuning
    quantizers: tuple[Quantizer, ...] | None = None
    """None for raw readings, and for a rule, which is given decisions to begin with."""
    reception: Reception | None = None
    """The channel before the fusion centre, if there is one."""
    cross_validation: DeferredHeldOut | None = None
    """None unless the model was fitted, by a release that keeps held-out scores."""
    metadata: SensorMetadata | None = None
    """None unless the model was fitted, by a release that keeps it."""

    @property
    def sensors(self) -> int:
        return self.model.sensors

    @property
    def clock(self) -> Clock | None:
        """The sampling interval of the training rows, if they had times."""
        return None if self.metadata is None else self.metadata.clock

    @property
    def quiet_readings(self) -> QuietReadings | None:
        """None unless the model was fitted, by a release that keeps this summary."""
        return None if self.metadata is None else self.metadata.quiet

    @lazy
    def scorer(self) -> Scorer:
        """What scores the reports that the fusion centre receives: the model, unless a channel stands before it."""
        return self.reception.scorer(self.model, self.names) if self.reception else self.model

    def sensor_model(self, purpose: str = "the model's own distribution") -> SensorModel:
        """The scorer as a pair of distributions of independent rows, or an error that names what needs one."""
        self.scorer.require(purpose, ratio=True, memoryless=True)
        assert isinstance(self.scorer, SensorModel)
        return self.scorer

    def send(self, readings: Floats, first_row: int = 0) -> Decisions:
        """What reaches the fusion centre for the rows of a recording from `first_row` on."""
        decisions = quantized(readings, self.quantizers)
        if self.reception is None:
            return decisions
        return self.reception.received(self.reception.links(self.model, self.names), decisions, first_row)

    def read(self, decisions: Data) -> Table:
        """A user's decisions as a table with the sensors in their order."""
        return read_table(decisions, "decisions", self.sensors, self.names, compact=True)

    def scores(self, decisions: Table, lengths: Integers | None = None) -> Floats:
        """The scores of recordings, as `Scorer.score_each` gives them, or an error for a row that has none."""
        return require_possible(self.scorer.score_each(decisions, lengths), decisions.values)

    def next_scores(self, decisions: Table, state: State) -> tuple[Floats, State]:
        """The scores of the next rows of a recording and the state after them, or an error for a row that has none."""
        scores, state = self.scorer.score(decisions, state)
        return require_possible(scores, decisions.values), state

    def explain(self, readings: Floats, lengths: Integers, first_row: int = 0) -> Floats:
        """Each sensor's part in each row's score, of shape (rows, sensors), for recordings of these lengths."""
        if not len(readings):
            return np.empty(readings.shape)
        decisions = Table(self.send(readings, first_row), self.names, "readings")
        scores = self.scores(decisions, lengths)
        rows = self.scorer.checked(decisions)
        parts = self.scorer.evidence_by_sensor(rows, lengths)
        # The parts must add up to the score, so the rest is shared out in a way that keeps their order: a surplus in
        # proportion to the positive parts, and otherwise equally among the sensors that report.
        rest = (bounded(scores) - parts.sum(axis=1))[:, None]
        proportional = (rest > 0) & (parts > 0).any(axis=1, keepdims=True)
        reporting = ~np.isnan(rows)
        equal = reporting | ~reporting.any(axis=1, keepdims=True)
        shares = np.where(proportional, np.maximum(parts, 0), equal)
        return parts + rest * shares / shares.sum(axis=1, keepdims=True)

    def held_out(self) -> HeldOut | None:
        """The held-out scores of the training rows, if there are any. The first call runs the cross-validation."""
        return None if self.cross_validation is None else self.cross_validation.computed()

    @property
    def lacks_folds(self) -> bool:
        """Whether the model was fitted to so few rows that it could not be cross-validated."""
        return self.cross_validation is not None and self.held_out() is None

    def recorded_scores(self, hypothesis: int, *, settled: bool = False) -> RecordedScores | None:
        """The distribution of the held-out scores, if there are any under this hypothesis.

        `settled` leaves out the quiet rows that still remember an event.
        """
        held_out = self.held_out()
        series = held_out and held_out.series[hypothesis]
        if not (held_out and series):
            return None
        if settled and hypothesis == 0:
            series = held_out.settled or series
        return RecordedScores(
            self.scorer,
            hypothesis,
            self.tuning,
            series,
            held_out.references[hypothesis],
            source="simulated" if held_out.simulated else "validated",
            errors=None if hypothesis else held_out.errors,
            startup=() if hypothesis else held_out.startup or (),
        )

    def table_scores(self) -> tuple[TableScores, TableScores]:
        """The exact distributions under H0 and under H1, for a model with a table."""
        table = table_of(self.sensor_model())
        return TableScores(table, 0, self.tuning), TableScores(table, 1, self.tuning)

    def simulated_scores(self, simulation: Simulation) -> tuple[SimulatedScores, SimulatedScores]:
        """The distributions under H0 and under H1 from draws of the model."""
        draws = ModelDraws(self.sensor_model(), simulation)
        return SimulatedScores(draws, 0, self.tuning), SimulatedScores(draws, 1, self.tuning)

    def stream_scores(self, draws: int | None = None, rng: Seed = 0) -> Hypotheses:
        """The distributions from which a running sum is designed: the recorded ones, or else the model's own."""
        null = self.recorded_scores(0, settled=True)
        alternative = self.recorded_scores(1)
        if null and (alternative or not isinstance(self.scorer, SensorModel)):
            return Hypotheses(null, alternative)
        if self.scorer.tabulated:
            own = Hypotheses(*self.table_scores())
        else:
            simulation = Simulation.of(self.scorer, draws, seed_from(rng), _STREAM_RATE, window=1)
            own = Hypotheses(*self.simulated_scores(simulation))
        if self.lacks_folds:
            own.null.warnings = (UNCHECKED,)
        return Hypotheses(null or own.null, own.alternative)


class WeightedScores(NamedTuple):
    """The scores that a monitor adds up: those of a pipeline, scaled down where reports are missing."""

    pipeline: Pipeline
    weights: ScoreWeights | None

    def next(self, decisions: Table, start: int, state: State, missing: State) -> tuple[Floats, State, State]:
        """The scores of a recording's rows from `start` on.

        The scorer's `state` and what was `missing` in the latest rows pass from call to call.
        """
        scores, state = self.pipeline.next_scores(decisions, state)
        cannot_be_missing = decisions.values.dtype.kind != "f" and missing is None
        if cannot_be_missing or self.weights is None:
            return scores, state, None
        now_missing = np.isnan(decisions.values).reshape(len(scores), -1)
        weights, missing = self.weights.of(now_missing, start + np.arange(len(scores)), missing)
        return weights * scores, state, missing
