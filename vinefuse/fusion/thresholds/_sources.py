"""The scores from which a monitor or a sequential test is set: held-out ones, or else the model's own."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._numerics.arrays import Floats, Seed
from ..models._held_out import HeldOut
from ..models._statistic import Statistic, held_out_of, model_of
from ..models._table import table_of
from ._atoms import Atoms
from ._observed import FEWEST_ALARMS
from ._paths import RecordedScores
from ._samples import with_tail
from ._serial import is_dependent
from ._simulated import Simulation, seed_from
from ._tabulated import highest_score, table_windows


@dataclass(frozen=True)
class ScoreSource:
    statistic: Statistic
    draws: int | None = None
    rng: Seed = 0

    @cached_property
    def held_out(self) -> HeldOut | None:
        return held_out_of(self.statistic)

    @property
    def method(self) -> str:
        return "validated" if self.held_out else "exact" if model_of(self.statistic).tabulated else "simulated"

    def rows(self, hypothesis: int) -> float:
        """How many rows stand behind the scores."""
        return math.inf if self.method == "exact" else len(self._samples[hypothesis])

    def recorded(self, hypothesis: int) -> RecordedScores | None:
        """The scores in their order, if they depend on each other."""
        if self.held_out and is_dependent(series := self.held_out.series[hypothesis], window=50):
            return RecordedScores(series)
        return None

    def atoms(self, hypothesis: int, smallest: float = 1.0) -> Atoms:
        """One instant's distribution. A sample too small to show the rate `smallest` gets a fitted upper tail."""
        model = model_of(self.statistic)
        if self.method == "exact":
            return table_windows(table_of(model), 1)[hypothesis][0][0]
        scores = self._samples[hypothesis]
        if not self.held_out:
            return self._weighted(hypothesis)
        if smallest * len(scores) < FEWEST_ALARMS:
            return with_tail(scores, 1e-3 * smallest, highest_score(model))
        return Atoms.of(scores)

    def _weighted(self, hypothesis: int) -> Atoms:
        """A known model's score is the very weight that turns a draw under one hypothesis into one under the other.

        So the draws under H1 show the far tail under H0, and the other way round.
        """
        scores, (quiet, changed) = np.concatenate(self._samples), map(len, self._samples)
        log_odds = scores + math.log(changed / quiet)
        return Atoms.of(scores, special.expit(log_odds if hypothesis else -log_odds))

    @cached_property
    def _samples(self) -> list[Floats]:
        if self.held_out:
            return [series.present for series in self.held_out.series]
        simulation = Simulation.of(self.statistic, self.draws, seed_from(self.rng), limit=1e-3, window=1)
        return [self.statistic.llr(simulation.pool(self.statistic, hypothesis)) for hypothesis in (0, 1)]
