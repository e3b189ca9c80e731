"""The detector of novelty as a scikit-learn outlier estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import OutlierMixin

from .._core.containers import computed
from .._core.named import named_columns
from .._core.tables import MIN_ROWS, Data
from .._numerics.arrays import Floats, Integers
from .._numerics.threads import at_most
from ..fusion import NoveltyDetector
from ..fusion.decisions._window import excess_over_threshold
from ._base import SensorEstimator, hides_labels


class NoveltyEstimator(OutlierMixin, SensorEstimator):
    """An outlier estimator with one sensor for each feature. NaN is a lost reading, in training too.

    Parameters
    ----------
    pf : float, default 0.05
        The share of fresh quiet rows that may be called outliers.
    bits : int, list of int or None, default None
        The bits that each sensor sends, or None for raw readings.
    model : {"auto", "vine"}, default "auto"
        As in `NoveltyDetector.fit`.
    memory : int or "auto", default 0
        With 0, rows are taken alone and in any order, as scikit-learn expects. Otherwise each X is a recording in time
        order, and a row's score uses the rows before it.
    n_jobs : int, optional
        The number of threads, where -1 means all cores and -2 all but one. By default, one for each available core.

    Attributes
    ----------
    detector_ : NoveltyDetector
        The fitted detector.
    test_ : FusionTest
        Its test of single rows.
    offset_ : float
        The `score_samples` under which a complete row is an outlier.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> NoveltyEstimator().fit(X).predict([[0, 0], [6, np.nan]])
    array([ 1, -1])
    """

    def __init__(
        self,
        *,
        pf: float = 0.05,
        bits: int | Sequence[int] | None = None,
        model: str = "auto",
        memory: int | str = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.pf = pf
        self.bits = bits
        self.model = model
        self.memory = memory
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> NoveltyEstimator:
        """Learn the quiet state, and set the threshold from held-out scores.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            Quiet readings, of at least 10 rows.
        y : None
            It is ignored.

        Returns
        -------
        NoveltyEstimator
            This estimator.

        Examples
        --------
        >>> NoveltyEstimator().fit(np.random.default_rng(0).normal(size=(500, 2))).test_.pf <= 0.05
        True
        """
        rows = self._training(computed(X, "X"), hides_labels(X), ensure_min_samples=MIN_ROWS)
        detector = NoveltyDetector.fit(
            named_columns(rows, self._names()),
            bits=self.bits,
            model=self.model,
            memory=self.memory,
            ordered=self.memory != 0,
            workers=self._workers(),
        )
        self.test_ = detector.test(self.pf)
        self.detector_, self.offset_ = detector, -self.test_.threshold
        return self

    def score_samples(self, X: Data) -> Floats:
        """Compute how usual each row is: the detector's `score`, negated.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            The readings.

        Returns
        -------
        ndarray, shape (n,)
            The lower, the stranger.

        Examples
        --------
        >>> estimator = NoveltyEstimator().fit(np.random.default_rng(0).normal(size=(500, 2)))
        >>> int(estimator.score_samples([[0, 0], [4, 4]]).argmin())
        1
        """
        decisions = self._decisions(X)
        with at_most(self._workers()):
            return -self.detector_.score(decisions)

    def decision_function(self, X: Data) -> Floats:
        """Compute `score_samples` less `offset_`, which is negative for an outlier.

        A row with lost readings has a threshold of its own, and is moved to the side on which the test decides.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            The readings.

        Returns
        -------
        ndarray, shape (n,)
            The margins.

        Examples
        --------
        >>> estimator = NoveltyEstimator().fit(np.random.default_rng(0).normal(size=(500, 2)))
        >>> estimator.decision_function([[0, 0], [4, 4]]) < 0
        array([False,  True])
        """
        decisions = self._decisions(X)
        with at_most(self._workers()):
            return -excess_over_threshold(self.test_, decisions)

    def predict(self, X: Data) -> Integers:
        """Give -1 for an outlier, and 1 for any other row.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            The readings.

        Returns
        -------
        ndarray, shape (n,)
            The verdicts.

        Examples
        --------
        >>> NoveltyEstimator().fit(np.random.default_rng(0).normal(size=(500, 2))).predict([[4, 4]])
        array([-1])
        """
        return np.where(self.decision_function(X) < 0, -1, 1)
