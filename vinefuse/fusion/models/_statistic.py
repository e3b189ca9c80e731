"""The test statistic: a model of the sensors, as a rule or a detector shows it to users and to tests."""

from __future__ import annotations

import numpy as np

from ..._core.containers import Names
from ..._core.tables import Data, Table, read_table
from ..._core.values import Shown
from ..._numerics.arrays import Floats
from ._base import Decisions, SensorModel
from ._held_out import DeferredHeldOut, HeldOut


class Statistic(Shown):
    names: Names
    _model: SensorModel

    def _deferred_scores(self) -> DeferredHeldOut | None:
        return None

    @property
    def sensors(self) -> int:
        """The number of sensors."""
        return self._model.sensors

    def llr(self, decisions: Data) -> Floats:
        """Give the log-likelihood ratio of each instant.

        Parameters
        ----------
        decisions : array_like or frame, shape (..., sensors)
            What the sensors sent, as from `Detector.quantize`. A lost report (NaN, None or masked) is integrated out.

        Returns
        -------
        ndarray, shape (...)
            The natural logarithm of the probability under H1 over that under H0.

        Examples
        --------
        >>> vf.FusionRule([0.9, 0.1], [0.3, 0.7]).llr([[0], [1], [np.nan]]).round(3)
        array([-1.099,  1.946,  0.   ])
        """
        table = read_decisions(self, decisions)
        scores = self._model.score(table)
        if scores.size and np.isnan(scores.min()):
            pattern = table.values.reshape(-1, self.sensors)[np.isnan(scores).argmax()]
            raise ValueError(f"the pattern {pattern.tolist()} is impossible under both hypotheses")
        return scores.reshape(table.values.shape[:-1])[()]


def model_of(statistic: Statistic) -> SensorModel:
    return statistic._model


def held_out_of(statistic: Statistic) -> HeldOut | None:
    """None unless the statistic was learnt from enough rows, by a release that keeps such scores."""
    return None if (deferred := statistic._deferred_scores()) is None else deferred.result


def lacks_folds(statistic: Statistic) -> bool:
    """Whether the statistic would have held-out scores, had its training rows allowed for them."""
    return statistic._deferred_scores() is not None and held_out_of(statistic) is None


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
