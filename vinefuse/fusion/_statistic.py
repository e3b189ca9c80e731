"""The test statistic: the scores of a pipeline, as a rule or a detector shows them to users."""

from __future__ import annotations

from typing import Any

from .._core.containers import Names, unwrap_recordings
from .._core.recordings import Readings, check_recordings
from .._core.tables import check_table
from .._core.values import Shown, lazy
from ._pipeline import Pipeline
from ._tuning import DesignTuning
from .scorers._scorer import Scorer


class NoEventError(AttributeError, ValueError):
    """For what only a detector with H1 has. As an AttributeError, it also makes `hasattr` say no."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} needs a model of the event (H1), and this detector has learnt from quiet data alone. Use its "
            "score, test and monitor, and measure their detection on recordings of events with evaluate"
        )


class Statistic(Shown):
    """What a rule and a detector share: they score what the sensors have sent."""

    names: Names
    _model: Scorer
    _tuning: DesignTuning

    @lazy
    def _pipeline(self) -> Pipeline:
        return self._assembled()

    def _assembled(self) -> Pipeline:
        return Pipeline(self.names, self._model, self._tuning)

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
        self._pipeline.scorer.require("llr", ratio=True)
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
        given = unwrap_recordings(decisions, "decisions", self.sensors, self.names, any_shape=True)
        if given.listed:
            found = check_recordings(given, "decisions", self.sensors)
            return found.as_given(self._pipeline.scores(found.table, found.lengths))
        table = check_table(given.tables[0], self.sensors, compact=True)
        return self._pipeline.scores(table).reshape(table.values.shape[:-1])[()]


def pipeline_of(statistic: Statistic) -> Pipeline:
    """The parts behind a rule or a detector."""
    return statistic._pipeline
