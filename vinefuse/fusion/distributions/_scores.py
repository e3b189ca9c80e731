"""The distribution of a detector's scores under one hypothesis. Every threshold is designed from it.

It has two forms. `IndependentScores` are those of a model: from its table, or from draws. `RecordedScores` are those
of real rows in their order, which may be serially dependent. Both answer the same questions:

- `window_sum`: how is the sum over a window distributed?
- `run_length`: what is the average run length (ARL) of a CUSUM?
- `exit`: how does the sum of a sequential probability ratio test leave its bounds?
- `without`: what becomes of all this when some sensors are missing?
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._core.settings import integer
from ..._core.values import Value, lazy
from ..._numerics.arrays import Booleans, Floats, Seed
from .._tuning import DesignTuning
from ..scorers._held_out import ReferenceSample
from ..scorers._score_series import ScoreSeries, sliding_sums
from ..scorers._scorer import Decisions, Scorer, require_possible
from ..scorers._sensor_model import PatternTable, SensorModel
from ._markov_chain import MAX_RUN_LENGTH, Passage, enumerated_passage, enumerated_run_length, passage, run_lengths
from ._recorded_stream import RecordedStream
from ._window_sums import ExactSum, ObservedSum, SimulatedSum, WindowSum, with_exponential_tail
from .sums._atoms import Atoms

UNCHECKED = (
    "The training rows are too few for folds, so this rate is the model's own and has not been checked. Train on more "
    "rows, or give calibration."
)
FEW_COMPLETE = (
    "Few H{} rows are complete, so the rate holds only while reports are lost as they were there. Train again if that "
    "changes, or leave out the sensors that seldom report."
)

_AIMED_ALARMS = 100  # in a simulation; they give a rate a standard error of 10%
_CHEAP_DRAWS = (100_000, 1_000_000)  # the least and the most by default; the most take some seconds
_COSTLY_DRAWS = (2000, 10_000)  # the same, where each draw takes an integration
_OUTSIDE = 0.025  # on each side of the 95% confidence interval for a run length
_PARTS = 5  # of a simulation, whose variance gives that interval
_CACHED_ROWS = 2**20  # of the series for all sets of missing sensors, which with their ranks and sums take some 100 MB


class ScoreDistribution:
    """The distribution of one scorer's scores under H0 (`hypothesis` 0) or under H1."""

    source: str
    """What users are told that a threshold comes from: "exact", "simulated", "validated" or "calibrated"."""
    warnings: tuple[str, ...] = ()
    """What users must be told about any rate from this distribution."""

    def __init__(self, scorer: Scorer, hypothesis: int, tuning: DesignTuning) -> None:
        self.scorer = scorer
        self.hypothesis = hypothesis
        self.tuning = tuning

    def atoms(self, smallest_rate: float = 1.0) -> Atoms:
        """The distribution of one row's score. A sample too small to show `smallest_rate` gets a fitted tail."""
        raise NotImplementedError

    def window_sum(self, window: int) -> WindowSum:
        """The distribution of the sum of so many consecutive scores."""
        raise NotImplementedError

    def sum_variance(self, window: int) -> float:
        """The variance of a window's sum, given that it is finite."""
        return self.atoms().finite_variance() * window

    def run_length(self, threshold: float) -> float:
        """The average run length of a CUSUM with this threshold. Under H1 it is the mean delay."""
        return self._chain_run_length(self.atoms(), threshold)

    def run_length_interval(self, threshold: float, run_length: float) -> tuple[float, float]:
        """A 95% confidence interval for the average run length at this threshold, whose estimate is given."""
        raise NotImplementedError

    def exit(self, lower: float, upper: float, smallest_rate: float = 1.0) -> Passage:
        """How a sum that starts at 0 leaves these bounds. `smallest_rate` is as for `atoms`."""
        return passage(self.atoms(smallest_rate), self.hypothesis, lower, upper, self.tuning.streams.exit_points)

    def without(self, missing: Booleans) -> ScoreDistribution:
        """The distribution of the scores while the marked sensors are missing."""
        raise NotImplementedError

    def _chain_run_length(self, atoms: Atoms, threshold: float) -> float:
        """The average run length for independent scores, from their Markov chain."""
        _, lengths = run_lengths(atoms, self.hypothesis, threshold, self.tuning.streams.run_length_points)
        return float(lengths[-1])


class Hypotheses(NamedTuple):
    """The distributions of the scores under H0 and under H1. A detector that knows no event has no alternative."""

    null: ScoreDistribution
    alternative: ScoreDistribution | None


class IndependentScores(ScoreDistribution):
    """Scores that are independent from row to row, as the paper assumes."""

    def without(self, missing: Booleans) -> IndependentScores:
        raise NotImplementedError


class TableScores(IndependentScores):
    """The exact distribution, from the probability of every pattern of decisions."""

    source = "exact"

    def __init__(
        self, table: PatternTable, hypothesis: int, tuning: DesignTuning, missing: Booleans | None = None
    ) -> None:
        super().__init__(table, hypothesis, tuning)
        self._table = table
        if missing is None:
            self._atoms = Atoms.of(table.ratios, table.tables()[hypothesis])
        else:
            ratios, *probabilities = table.without(missing)
            self._atoms = Atoms.of(ratios, probabilities[hypothesis])

    def atoms(self, smallest_rate: float = 1.0) -> Atoms:
        return self._atoms

    def window_sum(self, window: int) -> ExactSum:
        return ExactSum([(self._atoms, window)], self.tuning.rates)

    def enumerated_run_length(self, threshold: float) -> float | None:
        """The average run length to six digits, or None if the CUSUM takes too many values for that."""
        return enumerated_run_length(self._atoms, self.hypothesis, threshold)

    def run_length(self, threshold: float) -> float:
        return self.enumerated_run_length(threshold) or super().run_length(threshold)

    def run_length_interval(self, threshold: float, run_length: float) -> tuple[float, float]:
        return run_length, run_length

    def exit(self, lower: float, upper: float, smallest_rate: float = 1.0) -> Passage:
        return enumerated_passage(self._atoms, self.hypothesis, lower, upper, self.tuning.streams.exit_points)

    def without(self, missing: Booleans) -> TableScores:
        return TableScores(self._table, self.hypothesis, self.tuning, missing)


class SampledScores(IndependentScores):
    """The empirical distribution of the scores of some rows, which are taken as independent."""

    def __init__(self, scorer: Scorer, hypothesis: int, tuning: DesignTuning, rows: Decisions) -> None:
        super().__init__(scorer, hypothesis, tuning)
        self.rows = rows

    @lazy
    def _scores(self) -> Floats:
        return self.scorer.score_each(self.rows)

    def first(self, size: int) -> SampledScores:
        """The distribution that so many of the rows give."""
        return SampledScores(self.scorer, self.hypothesis, self.tuning, self.rows[:size])

    def atoms(self, smallest_rate: float = 1.0) -> Atoms:
        return Atoms.of(self._scores)

    def atoms_with_tail(self, rate: float, window: int) -> Atoms:
        """With a fitted tail that serves this rate of windows, unless a score is infinite."""
        if not np.isfinite(self._scores).all():
            return self.atoms()
        smallest = self.tuning.rates.tail_depth * rate / window
        return with_exponential_tail(self._scores, smallest, self.scorer.highest, len(self._scores), self.tuning.rates)

    def without(self, missing: Booleans) -> SampledScores:
        return SampledScores(self.scorer, self.hypothesis, self.tuning, np.where(missing, np.nan, self.rows))


def seed_from(rng: Seed) -> int:
    """A seed that a record can hold, so that a simulation can be repeated."""
    return int(np.random.default_rng(rng).integers(2**53))


@dataclass(frozen=True, eq=False)
class Simulation(Value, kind="Simulation"):
    """How many rows are drawn from a model, and with which seed."""

    draws: int
    seed: int

    def __post_init__(self) -> None:
        self._set(draws=integer(self.draws, "draws", 100), seed=integer(self.seed, "seed", 0))

    @classmethod
    def of(cls, scorer: Scorer, draws: int | None, seed: int, limit: float, window: int) -> Simulation:
        """By default there are enough draws for `_AIMED_ALARMS` at the limit, and as many for each row of a window."""
        if draws is None:
            least, most = _COSTLY_DRAWS if scorer.costly else _CHEAP_DRAWS
            wanted = max(math.ceil(_AIMED_ALARMS / limit), _AIMED_ALARMS * window)
            draws = min(max(least, wanted), most)
        return cls(draws, seed)


class ModelDraws:
    """The rows of a simulation under each hypothesis, and their scores. Each is made when it is first needed."""

    def __init__(self, model: SensorModel, simulation: Simulation) -> None:
        self.model = model
        self._simulation = simulation
        self._rows: dict[int, Decisions] = {}
        self._scores: dict[int, Floats] = {}

    def rows(self, hypothesis: int) -> Decisions:
        if hypothesis not in self._rows:
            size = self._simulation.draws
            if hypothesis and self.model.costly:  # a detection rate is large, and so needs few draws
                size = min(size, _COSTLY_DRAWS[0])
            rng = np.random.default_rng([self._simulation.seed, hypothesis])
            self._rows[hypothesis] = self.model.sample(hypothesis, size, rng)
        return self._rows[hypothesis]

    def scores(self, hypothesis: int) -> Floats:
        if hypothesis not in self._scores:
            rows = self.rows(hypothesis)
            self._scores[hypothesis] = require_possible(self.model.score_each(rows), rows)
        return self._scores[hypothesis]


class SimulatedScores(IndependentScores):
    """The distribution under a model that has no table, from draws."""

    source = "simulated"

    def __init__(self, draws: ModelDraws, hypothesis: int, tuning: DesignTuning) -> None:
        super().__init__(draws.model, hypothesis, tuning)
        self._draws = draws

    @property
    def scores(self) -> Floats:
        """The scores of the draws under this hypothesis."""
        return self._draws.scores(self.hypothesis)

    @property
    def sample(self) -> SampledScores:
        """Those draws as a plain sample."""
        return SampledScores(self.scorer, self.hypothesis, self.tuning, self._draws.rows(self.hypothesis))

    def atoms(self, smallest_rate: float = 1.0) -> Atoms:
        return self._all_atoms

    @lazy
    def _all_atoms(self) -> Atoms:
        return self._weighted_atoms(slice(None))

    def _weighted_atoms(self, part: slice) -> Atoms:
        """By importance sampling from a part of the draws under both hypotheses, with the balance heuristic.

        A score is the very log-weight that turns a draw under H0 into one under H1. So the draws under H1 show the far
        tail under H0, and the other way round.
        """
        under_null = self._draws.scores(0)[part]
        under_alternative = self._draws.scores(1)[part]
        scores = np.append(under_null, under_alternative)
        log_odds = scores + math.log(len(under_alternative) / len(under_null))
        return Atoms.of(scores, special.expit(log_odds if self.hypothesis else -log_odds))

    def window_sum(self, window: int) -> SimulatedSum:
        return SimulatedSum(self.scores, window, self.tuning.rates)

    def run_length_interval(self, threshold: float, run_length: float) -> tuple[float, float]:
        """Student's interval for the logarithm, from the estimates on parts of the draws."""
        parts = (self._weighted_atoms(slice(k, None, _PARTS)) for k in range(_PARTS))
        logs = np.log([self._chain_run_length(atoms, threshold) for atoms in parts])
        factor = math.exp(special.stdtrit(_PARTS - 1, 1 - _OUTSIDE) * logs.std(ddof=1) / math.sqrt(_PARTS))
        return max(run_length / factor, 1.0), run_length * factor

    def without(self, missing: Booleans) -> SampledScores:
        return self.sample.without(missing)


class RecordedScores(ScoreDistribution):
    """The distribution that recorded scores show: held-out ones, those of calibration rows, or a simulated path.

    Where they show no serial dependence they are treated as an independent sample. Otherwise sums are followed along
    the recordings themselves.
    """

    def __init__(
        self,
        scorer: Scorer,
        hypothesis: int,
        tuning: DesignTuning,
        series: ScoreSeries | None,
        reference: ReferenceSample | None,
        *,
        source: str,
        startup: Sequence[ScoreSeries] = (),
        errors: Floats | None = None,
    ) -> None:
        """Without a `series`, the scores are those of the `reference` sample. The last two are as in `HeldOut`."""
        super().__init__(scorer, hypothesis, tuning)
        self.reference = reference
        self.source = source
        self.errors = errors
        self.warnings = () if reference else (FEW_COMPLETE.format(hypothesis),)
        self._series = series
        self._startup = startup
        self._atoms: dict[float, Atoms] = {}
        self._window_sums: dict[int, ObservedSum] = {}

    @lazy
    def series(self) -> ScoreSeries:
        return self._series or self.without(np.zeros(self.scorer.sensors, bool)).series

    @property
    def rows(self) -> int:
        """The number of scores."""
        return len(self.series.present)

    @lazy
    def effective_size(self) -> float:
        """The effective sample size of the scores."""
        return self.series.effective_size(self.tuning.serial)

    @lazy
    def is_dependent(self) -> bool:
        """Whether the scores are serially dependent, as far as a running sum feels it."""
        return not self.scorer.memoryless or self.series.is_dependent(tuning=self.tuning.serial)

    @lazy
    def stream(self) -> RecordedStream:
        return RecordedStream(self.series, self.tuning)

    def atoms(self, smallest_rate: float = 1.0) -> Atoms:
        if smallest_rate not in self._atoms:
            rates = self.tuning.rates
            distinct_rows = self.rows / self.series.multiplicity
            if smallest_rate * distinct_rows >= rates.fewest_alarms:
                atoms = Atoms.of(self.series.present)
            else:
                smallest = rates.tail_depth * smallest_rate
                atoms = with_exponential_tail(self.series.present, smallest, self.scorer.highest, distinct_rows, rates)
            self._atoms[smallest_rate] = atoms
        return self._atoms[smallest_rate]

    def window_sum(self, window: int) -> ObservedSum:
        if window not in self._window_sums:
            self._window_sums[window] = ObservedSum(self.series, window, self.scorer, self.tuning)
        return self._window_sums[window]

    def mixed_window_sum(self, parts: Sequence[tuple[RecordedScores, int]], step: int = 1) -> ObservedSum:
        """The distribution of the sum of a window whose rows are scored in different ways.

        The `parts` are scores of the same recordings, each with the number of the window's rows that it supplies in
        turn. A window starts at each `step`. If the recordings hold too few, these scores stand in for all rows.
        """
        window = sum(rows for _, rows in parts)
        sums = None
        if len(parts) > 1 or parts[0][0] is not self:
            sums = sliding_sums([(part.series, rows) for part, rows in parts], step)
        return ObservedSum(self.series, window, self.scorer, self.tuning, sums)

    def sum_variance(self, window: int) -> float:
        if self.scorer.memoryless:
            return super().sum_variance(window)
        return self.series.present.var() * self.series.autocorrelation.inflation(window) * window

    def run_length(self, threshold: float) -> float:
        if self.is_dependent:
            return self.stream.run_length(threshold, self.scorer.is_ratio)
        estimate = super().run_length(threshold)
        if self.hypothesis:
            return estimate
        # The first estimate tells whether false alarms are so rare that the sample needs a fitted tail.
        return self._chain_run_length(self.atoms(1 / min(estimate, MAX_RUN_LENGTH)), threshold)

    def run_length_interval(self, threshold: float, run_length: float) -> tuple[float, float]:
        """The interval of Garwood (1936) for a Poisson count, applied to the effective number of alarms."""
        cluster_size = self.series.multiplicity
        if self.is_dependent:
            countable = self.stream.countable(threshold)
            cluster_size = self.stream.cluster_size(countable)
            threshold = threshold / self.stream.joining_factor(countable)
        alarms = self.stream.alarms(threshold) / cluster_size
        rows = self.stream.rows / cluster_size
        most, fewest = special.gammaincinv([alarms + 1, alarms], [1 - _OUTSIDE, _OUTSIDE])
        return max(float(rows / most), 1.0), float(rows / fewest) if fewest > 0 else math.inf

    def exit(self, lower: float, upper: float, smallest_rate: float = 1.0) -> Passage:
        if self.is_dependent:
            return self.stream.passage(lower, upper)
        return super().exit(lower, upper, smallest_rate)

    def without(self, missing: Booleans) -> RecordedScores:
        """From the reference sample. Without one, the recorded rows had missing reports that are taken as typical."""
        if self.reference is None:
            return self
        return self._of_same_scorer(self._rescored(missing.tobytes()))

    @lazy
    def _rescored(self) -> Callable[[bytes], ScoreSeries]:
        """Scores the reference sample without the sensors that some bytes mark, and remembers the latest results."""
        assert self.reference is not None
        size = max(_CACHED_ROWS // len(self.reference.rows), 2)
        return lru_cache(size)(partial(_rescore, self.reference, self.scorer))

    def after_outage(self) -> RecordedScores:
        """The distribution in rows whose past lacks half of the sensors. It differs only for scores with memory."""
        if self.reference is None:
            return self
        return self._of_same_scorer(self.reference.rescored_after_outage(self.scorer))

    def at_startup(self) -> list[RecordedScores]:
        """The distributions in a recording's first rows, in their order, as long as they differ from the later ones."""
        return [self._of_same_scorer(series) for series in self._startup]

    def _of_same_scorer(self, series: ScoreSeries) -> RecordedScores:
        return RecordedScores(self.scorer, self.hypothesis, self.tuning, series, self.reference, source=self.source)


def _rescore(reference: ReferenceSample, scorer: Scorer, missing: bytes) -> ScoreSeries:
    return reference.rescored(scorer, np.frombuffer(missing, bool))
