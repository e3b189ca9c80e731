"""The test statistic: a scorer, as a rule or a detector shows it to users and to tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.containers import Names
from .._core.recordings import Readings, gathered, is_list_of_tables, read_recordings, windows_of
from .._core.tables import Data, Table, read_table
from .._core.times import Clock
from .._core.values import Shown
from .._numerics.arrays import Floats, Integers
from ._sensor_metadata import SensorMetadata
from .scorers._held_out import DeferredHeldOut, HeldOut
from .scorers._scorer import Decisions, Scorer, State, bounded
from .scorers._sensor_model import SensorModel

UNCHECKED = "The training rows are too few for folds, so this rate is the model's own and has not been checked."
FEW_COMPLETE = "Few H{} rows are complete, so the rate holds only while reports are lost as they were there."


class NoEventError(AttributeError, ValueError):
    """For what only a detector with H1 has. As an AttributeError, it also makes `hasattr` say no."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} needs a model of the event (H1), and this detector has learnt from quiet data alone. Use its "
            "score, test and monitor, and measure their detection on recordings of events with evaluate"
        )


class Statistic(Shown):
    names: Names
    _model: Scorer

    @property
    def _scorer(self) -> Scorer:
        """The model, unless a channel stands before it."""
        return self._model

    def _deferred_scores(self) -> DeferredHeldOut | None:
        return None

    def _known_rig(self) -> SensorMetadata | None:
        return None

    def _sent(self, readings: Floats, first_row: int = 0) -> Decisions:
        """What reaches the fusion centre for these rows of a recording. A rule is given decisions to begin with."""
        return readings

    @property
    def sensors(self) -> int:
        """The number of sensors."""
        return self._model.sensors

    def llr(self, decisions: Readings) -> Any:
        """Give the log-likelihood ratio of each instant, given the earlier ones if the model has a memory.

        Parameters
        ----------
        decisions : array_like or frame, shape (..., sensors), or iterable of tables
            What the sensors sent, as for `score`. A lost report (NaN, None or masked) is integrated out.

        Returns
        -------
        ndarray, shape (...)
            The natural logarithm of the probability under H1 over that under H0.

        Examples
        --------
        >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).llr([[0], [1], [np.nan]]).round(3)
        array([-1.099,  1.946,  0.   ])
        """
        self._scorer.require("llr", ratio=True)
        return self.score(decisions)

    def score(self, decisions: Readings) -> Any:
        """Give each row its evidence for an event, from that row and the rows before it.

        Tests and monitors add up these scores. Where there is an `llr`, it is the same.

        Parameters
        ----------
        decisions : array_like or frame, shape (..., sensors), or iterable of tables
            What the sensors sent, as from `quantize`. Time runs along the rows, and each table is a recording of its
            own. NaN is a lost report.

        Returns
        -------
        ndarray of shape (...), or list of ndarray
            The scores. Recordings of unequal lengths give a list with an array for each.

        Examples
        --------
        >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).score([[0], [1]]).round(3)
        array([-1.099,  1.946])
        """
        if is_list_of_tables(decisions := gathered(decisions, "decisions", self.sensors)):
            found = read_recordings(decisions, "decisions", self.sensors, self.names)
            return found.as_given(scores_of(self, found.table, found.lengths))
        table = read_decisions(self, decisions)
        return scores_of(self, table).reshape(table.values.shape[:-1])[()]


def scorer_of(statistic: Statistic) -> Scorer:
    return statistic._scorer


def model_of(statistic: Statistic, purpose: str = "the model's own distribution") -> SensorModel:
    """The only way from a statistic to tables and samples, and so to the thresholds that rest on them."""
    scorer = scorer_of(statistic)
    scorer.require(purpose, ratio=True, memoryless=True)
    assert isinstance(scorer, SensorModel)
    return scorer


def held_out_of(statistic: Statistic) -> HeldOut | None:
    """None unless the statistic was learnt from enough rows, by a release that keeps such scores."""
    return None if (deferred := statistic._deferred_scores()) is None else deferred.computed()


def rig_of(statistic: Statistic) -> SensorMetadata | None:
    """None unless the statistic was learnt, by a release that keeps it."""
    return statistic._known_rig()


def clock_of(statistic: Statistic) -> Clock | None:
    return None if (rig := rig_of(statistic)) is None else rig.clock


def sent_by(statistic: Statistic, readings: Floats, first_row: int) -> Table:
    return Table(statistic._sent(readings, first_row), statistic.names, "readings")


def parts_of(statistic: Statistic, readings: Floats, lengths: Integers, first_row: int = 0) -> Floats:
    """Each sensor's part in each row's score, for recordings of these lengths."""
    decisions = sent_by(statistic, readings, first_row)
    if not len(readings):
        return np.empty(readings.shape)
    scores, rows = scores_of(statistic, decisions, lengths), statistic._scorer.checked(decisions)
    parts, reporting = statistic._scorer.evidence_by_sensor(rows, lengths), ~np.isnan(rows)
    rest = (bounded(scores) - parts.sum(axis=1))[:, None]
    # What the parts leave open is shared out in a way that keeps their order.
    raised = (rest > 0) & (parts > 0).any(axis=1, keepdims=True)
    shares = np.where(raised, np.maximum(parts, 0), reporting | ~reporting.any(axis=1, keepdims=True))
    return parts + rest * shares / shares.sum(axis=1, keepdims=True)


def lacks_folds(statistic: Statistic) -> bool:
    """Whether the statistic would have held-out scores, had its training rows allowed for them."""
    return statistic._deferred_scores() is not None and held_out_of(statistic) is None


def read_decisions(statistic: Statistic, decisions: Data) -> Table:
    return read_table(decisions, "decisions", statistic.sensors, statistic.names, compact=True)


def scores_of(statistic: Statistic, decisions: Table, lengths: Integers | None = None) -> Floats:
    """`Scorer.score_each`, with an error for a row that has no score."""
    return _possible(statistic._scorer.score_each(decisions, lengths), decisions)


def next_scores(statistic: Statistic, decisions: Table, state: State) -> tuple[Floats, State]:
    """`Scorer.score`, with an error for a row that has no score."""
    scores, state = statistic._scorer.score(decisions, state)
    return _possible(scores, decisions), state


def _possible(scores: Floats, decisions: Table) -> Floats:
    if scores.size and np.isnan(scores.min()):
        pattern = decisions.values.reshape(len(scores), -1)[np.isnan(scores).argmax()]
        raise ValueError(f"the pattern {pattern.tolist()} is impossible under both hypotheses")
    return scores


def window_sums(statistic: Statistic, decisions: Data, window: int, lengths: Integers | None = None) -> Floats:
    """The sum of the scores in each of the consecutive windows of recordings, as `Scorer.score_each` takes them.

    With `lengths`, the rows that are left over at the end of a recording are dropped. Without, there must be none.
    """
    scores = scores_of(statistic, read_decisions(statistic, decisions), lengths)
    return added_up(scores.reshape(-1, window) if lengths is None else windows_of(scores, lengths, window))


def added_up(windows: Floats) -> Floats:
    """The sum of each row of scores."""
    with np.errstate(invalid="ignore"):
        sums = windows.sum(axis=1)
    if np.isnan(sums).any():
        raise ValueError(
            f"window {np.isnan(sums).argmax()} is impossible under both hypotheses: one of its patterns "
            "rules out H0, and another H1"
        )
    return sums
