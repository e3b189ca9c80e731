"""The scores from which a monitor or a sequential test is set: those of recordings, or else the model's own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._core.values import lazy
from ...._numerics.arrays import Floats, Seed
from ..._statistic import FEW_COMPLETE, UNCHECKED, Statistic, held_out_of, lacks_folds, model_of, scorer_of
from ...distributions.sums._atoms import FEWEST_ALARMS, UNSEEN, Atoms, with_tail
from ...scorers._score_series import ScoreSeries
from ...scorers._scorer import Scorer
from ...scorers._sensor_model import table_of
from ..windows._exact import Simulation, seed_from, table_windows
from ._paths import RecordedScores

_SIMULATED_RATE = 1e-3  # sets the default draws, as for a test of this rate


@dataclass(frozen=True)
class ScoreSource:
    statistic: Statistic
    draws: int | None = None
    rng: Seed = 0
    given: Sequence[ScoreSeries | None] = (None, None)
    """For each hypothesis, scores that take the place of the held-out ones."""

    @property
    def scorer(self) -> Scorer:
        return scorer_of(self.statistic)

    @property
    def method(self) -> str:
        if self.given[0]:
            return "calibrated"
        if held_out := held_out_of(self.statistic):
            return held_out.method
        return "exact" if self.scorer.tabulated else "simulated"

    def series(self, hypothesis: int) -> ScoreSeries | None:
        if self.given[hypothesis]:
            return self.given[hypothesis]
        if (held_out := held_out_of(self.statistic)) is None:
            return None
        return held_out.series[1] if hypothesis else held_out.settled or held_out.series[0]

    def recorded(self, hypothesis: int) -> RecordedScores | None:
        """The scores in their order, if they depend on each other."""
        series = self.series(hypothesis)
        return RecordedScores(series) if series and (not self.scorer.memoryless or series.is_dependent()) else None

    def doubts(self, hypotheses: int = 1) -> list[str]:
        """What is to be said of any rate from the scores under H0, or under both hypotheses."""
        if self.given[0]:
            return []
        if held_out := held_out_of(self.statistic):
            return [FEW_COMPLETE.format(k) for k in range(hypotheses) if held_out.excerpts[k] is None]
        return [UNCHECKED] if lacks_folds(self.statistic) else []

    def atoms(self, hypothesis: int, smallest: float = 1.0, part: slice = slice(None)) -> Atoms:
        """One instant's distribution. A sample too small to show the rate `smallest` gets a fitted upper tail.

        `part` picks some of the draws of a simulation.
        """
        self.scorer.require("the distribution of one instant", memoryless=True)
        if series := self.series(hypothesis):
            worth = len(series.present) / (series.copies or 1)
            if smallest * worth < FEWEST_ALARMS:
                return with_tail(series.present, UNSEEN * smallest, self.scorer.highest, worth)
            return Atoms.of(series.present)
        if self.scorer.tabulated:
            return table_windows(table_of(model_of(self.statistic)), 1)[hypothesis][0][0]
        # A known model's score is the very weight that turns a draw under one hypothesis into one under the other.
        # So the draws under H1 show the far tail under H0, and the other way round.
        quiet, changed = (scores[part] for scores in self._draws)
        scores = np.append(quiet, changed)
        log_odds = scores + math.log(len(changed) / len(quiet))
        return Atoms.of(scores, special.expit(log_odds if hypothesis else -log_odds))

    @lazy
    def _draws(self) -> list[Floats]:
        simulation = Simulation.of(self.statistic, self.draws, seed_from(self.rng), _SIMULATED_RATE, window=1)
        return [self.statistic.llr(simulation.pool(self.statistic, hypothesis)) for hypothesis in (0, 1)]
