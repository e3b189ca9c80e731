"""The test statistic: a model of the sensors, as a rule or a detector shows it to users and to tests."""

from __future__ import annotations

import numpy as np

from ..._core.tables import Data, Names, Table, read_table
from ..._core.values import Shown
from ..._numerics.arrays import Floats
from ._base import Decisions, SensorModel


class Statistic(Shown):
    names: Names
    _model: SensorModel

    @property
    def sensors(self) -> int:
        """The number of sensors."""
        return self._model.sensors

    def llr(self, decisions: Data) -> Floats:
        """The log-likelihood ratio of each instant: (..., sensors) -> (...).

        A lost report (NaN, None or masked) is integrated out.
        """
        table = read_decisions(self, decisions)
        scores = self._model.score(table)
        if scores.size and np.isnan(scores.min()):
            pattern = table.values.reshape(-1, self.sensors)[np.isnan(scores).argmax()]
            raise ValueError(f"the pattern {pattern.tolist()} is impossible under both hypotheses")
        return scores.reshape(table.values.shape[:-1])[()]


def model_of(statistic: Statistic) -> SensorModel:
    return statistic._model


def read_decisions(statistic: Statistic, decisions: Data) -> Table:
    return read_table(decisions, "decisions", statistic.sensors, statistic.names, compact=True)


def window_sums(statistic: Statistic, windows: Decisions) -> Floats:
    """The sum of `llr` over each window: (m, window, sensors) -> (m,)."""
    with np.errstate(invalid="ignore"):
        sums = statistic.llr(windows).sum(axis=-1)
    if np.isnan(sums).any():
        raise ValueError(
            f"window {np.isnan(sums).argmax()} is impossible under both hypotheses: one of its patterns "
            "rules out H0, and another H1"
        )
    return sums
