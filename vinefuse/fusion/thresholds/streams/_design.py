"""The threshold of a CUSUM and the bounds of Wald's test, from held-out scores or else from the model's own."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._numerics.arrays import Floats, Seed
from ...._numerics.bisection import bisect
from ...models._model import model_of
from ...models._table import table_of
from ...scores._scorer import Scorer
from ...scores._series import HeldOut
from ...scores._statistic import Statistic, held_out_of, scorer_of
from ..sums._atoms import FEWEST_ALARMS, TIE, UNSEEN, Atoms, with_tail
from ..windows._exact import Simulation, seed_from, table_windows
from ._paths import RecordedScores
from ._walks import Passage, passage, run_lengths

_CLUSTERED_ALARMS = 2 * FEWEST_ALARMS  # on dependent rows, where alarms come in bursts
_CAUTION = 1.25  # a slope from so few alarms is uncertain, and too many false alarms are the worse error
_DEPENDENCE_LAGS = 50  # about as long as a sum runs before it ends
_BLUR = 4  # lattice points by which the sharing of scores can move a short sum


@dataclass(frozen=True)
class ScoreSource:
    statistic: Statistic
    draws: int | None = None
    rng: Seed = 0

    @cached_property
    def held_out(self) -> HeldOut | None:
        return held_out_of(self.statistic)

    @property
    def scorer(self) -> Scorer:
        return scorer_of(self.statistic)

    @property
    def method(self) -> str:
        return "validated" if self.held_out else "exact" if self.scorer.tabulated else "simulated"

    def rows(self, hypothesis: int) -> float:
        """How many rows stand behind the scores."""
        return math.inf if self.method == "exact" else len(self._samples[hypothesis])

    def recorded(self, hypothesis: int) -> RecordedScores | None:
        """The scores in their order, if they depend on each other."""
        if self.held_out is None:
            return None
        series = self.held_out.series[hypothesis]
        return None if self.scorer.memoryless and not series.is_dependent(_DEPENDENCE_LAGS) else RecordedScores(series)

    def atoms(self, hypothesis: int, smallest: float = 1.0) -> Atoms:
        """One instant's distribution. A sample too small to show the rate `smallest` gets a fitted upper tail."""
        self.scorer.require("the distribution of one instant", memoryless=True)
        if self.method == "exact":
            return table_windows(table_of(model_of(self.statistic)), 1)[hypothesis][0][0]
        scores = self._samples[hypothesis]
        if not self.held_out:
            return self._weighted(hypothesis)
        if smallest * len(scores) < FEWEST_ALARMS:
            return with_tail(scores, UNSEEN * smallest, self.scorer.highest)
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


class CusumDesign(NamedTuple):
    threshold: float
    run_length: float
    delay: float
    rows_needed: int | None
    """The H0 rows that it would take to check the run length, or None if there are enough."""


def design_cusum(source: ScoreSource, run_length: float) -> CusumDesign:
    quiet, changed = source.recorded(0), source.recorded(1)
    if quiet:
        threshold, reached = _from_recordings(quiet, run_length, source.scorer.is_ratio)
    else:
        threshold, reached = _from_lattice(source.atoms(0, 1 / run_length), run_length, source.scorer.is_ratio)
    if source.held_out:  # however rare high scores are among so many rows, they can show no more than that
        reached = min(reached, max(source.rows(0), run_length))
    delay = changed.delay(threshold) if changed else float(run_lengths(source.atoms(1), 1, threshold)[1][-1])
    needed = math.ceil((_CLUSTERED_ALARMS if quiet else FEWEST_ALARMS) * run_length)
    return CusumDesign(threshold, reached, delay, needed if source.held_out and needed > source.rows(0) else None)


def _from_lattice(atoms: Atoms, run_length: float, is_ratio: bool) -> tuple[float, float]:
    """The lowest threshold that reaches the run length, moved off any sum at which the run length jumps."""
    atoms.require_evidence()
    spread = math.sqrt(atoms.masses @ atoms.values**2)
    highest = 1.5 * spread * (math.sqrt(run_length) + 2) or 1.0  # enough even for scores without a drift
    if is_ratio:  # Lorden's bound, which is far lower unless the signal is faint
        highest = min(highest, 1.05 * math.log(run_length) + 0.1)
    for _ in range(60):
        thresholds, lengths = run_lengths(atoms, 0, highest)
        first = int(np.argmax(lengths >= run_length))
        if lengths[-1] >= run_length and first < 0.98 * len(lengths):
            break
        highest *= 2
    else:
        raise ValueError(f"no threshold reaches run_length={run_length:g}: under H0 the scores rise on average")
    places = np.arange(first, first + 15 * _BLUR)
    jumps = lengths[places + _BLUR] / lengths[np.maximum(places - _BLUR, 0)]
    chosen = places[np.argmax(jumps <= 1.01 * jumps.min())]
    return float(thresholds[chosen]), float(lengths[chosen])


def _from_recordings(quiet: RecordedScores, run_length: float, is_ratio: bool) -> tuple[float, float]:
    """Count the alarms. Where they would be too few, follow the line along which their logarithm falls."""
    rows = len(quiet.scores)

    def threshold_for(alarms: float) -> float:
        top = float(np.maximum(quiet.scores, 0).sum()) * 2 + 1e-6
        high = math.exp(bisect(lambda x: quiet.alarms(math.exp(x)) <= alarms, math.log(TIE), math.log(top), 25)[1])
        return high * (1 + 1e-4)  # clear of the sum at which the count falls

    allowed = rows / run_length
    if allowed >= _CLUSTERED_ALARMS:
        threshold = threshold_for(allowed)
        return threshold, rows / max(quiet.alarms(threshold), 1)
    near, far = threshold_for(4 * _CLUSTERED_ALARMS), threshold_for(_CLUSTERED_ALARMS)
    # A right model on independent rows has the slope 1, and a Brownian motion that of its variance and drift.
    drift = quiet.scores.mean()
    brownian = quiet.scores.var() * quiet.correlation_time / (-2 * drift) if drift < 0 else 0.0
    slope = _CAUTION * max((far - near) / math.log(4), 1.0 if is_ratio else 0.0, brownian)
    return max(far + slope * math.log(_CLUSTERED_ALARMS / allowed), threshold_for(allowed)), run_length


class WaldDesign(NamedTuple):
    lower: float
    upper: float
    pf: float
    pd: float
    mean_rows: tuple[float, float]
    rows_needed: tuple[int, int] | None
    """The rows under H0 and H1 that it would take to check the rates, or None if there are enough."""


def design_wald(source: ScoreSource, pf: float, miss: float) -> WaldDesign:
    """Start from the bounds that Wald's inequalities make safe for a right model, whatever reports are lost.

    Dependent rows repeat their evidence, so a bound grows by the number of rows that are worth one. Held-out scores
    can then only move it further out, until they show its error rate two standard errors under its limit.
    """
    source.scorer.require("Wald's test", ratio=True)
    limits, recorded = (pf, miss), [source.recorded(hypothesis) for hypothesis in (0, 1)]
    reach = [
        -math.log(limit) * (scores.correlation_time if scores else 1)
        for limit, scores in zip(limits, recorded, strict=True)
    ]
    atoms = [Atoms.of(x.scores) if x else source.atoms(k, 1.0 if k else pf) for k, x in enumerate(recorded)]
    for part in atoms:
        part.require_evidence()

    def leave(hypothesis: int) -> Passage:
        if scores := recorded[hypothesis]:
            return scores.passage(-reach[1], reach[0])
        return passage(atoms[hypothesis], hypothesis, -reach[1], reach[0])

    def trials(hypothesis: int, result: Passage) -> float:
        """The independent runs that the scores are worth. Independent rows can be recombined freely."""
        scores = recorded[hypothesis]
        return source.rows(hypothesis) / (result.rows + scores.correlation_time - 1 if scores else 1)

    results = [leave(0), leave(1)]
    for _ in range(100 if source.held_out else 0):
        results = [leave(0), leave(1)]
        errors = results[0].upward, results[1].downward
        aims = [limits[k] / (1 + min(2 / math.sqrt(limits[k] * trials(k, results[k])), 1)) for k in (0, 1)]
        if errors[0] <= aims[0] and errors[1] <= aims[1]:
            break
        for k in (0, 1):
            if errors[k] > aims[k]:
                reach[k] *= min(max(math.log(aims[k]) / math.log(min(errors[k], 0.9)), 1.02), 1.5)
    else:
        if source.held_out:
            raise ValueError(f"no bounds keep pf={pf:g} and pd={1 - miss:g}: the held-out scores drift the wrong way")
    shares = [FEWEST_ALARMS / (limits[k] * trials(k, results[k])) for k in (0, 1)]
    needed = None
    if source.held_out and max(shares) > 1:
        needed = math.ceil(shares[0] * source.rows(0)), math.ceil(shares[1] * source.rows(1))
    quiet, changed = results
    return WaldDesign(-reach[1], reach[0], quiet.upward, min(changed.upward, 1.0), (quiet.rows, changed.rows), needed)
