"""The detector as a scikit-learn classifier."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .._core.containers import computed, row_labels, with_levels_of
from .._core.labelled import LabelledRows
from .._core.messages import warn
from .._core.settings import choice, numbers
from .._core.tables import MIN_ROWS, Data, Table
from .._numerics.arrays import Floats
from .._numerics.resampling import copies_together, copy_groups, weighted_rows
from .._numerics.threads import at_most
from ..fusion import Detector
from ..fusion._fitting import MODELS, learn, warn_of_unused_families
from ..fusion.decisions._window import excess_over_threshold
from ..fusion.quantizers._quantizer import QuantizerSettings
from ..fusion.scorers._training import LabelledSeries
from ..vine._controls import Controls
from ._base import SensorEstimator, hides_labels

_MOST_COPIES = 10**6

# The wrappers of scikit-learn that fit their members to the codes 0 and 1, and not to the labels.
_RECODING = frozenset(
    f"{kind}Classifier" for kind in ("Voting", "Stacking", "Bagging", "OneVsRest", "OneVsOne", "OutputCode")
)
_REMEDY = (
    "Wrappers such as VotingClassifier, StackingClassifier and BaggingClassifier recode the labels as 0 and 1, in "
    "sorted order. Fit the wrapper to `y == alarm`, where alarm is the label of H1, and leave pos_label out"
)


class FusionClassifier(ClassifierMixin, SensorEstimator):
    """A binary classifier with one sensor for each feature. NaN is a lost reading, in training too.

    With too few rows in a class for a copula, it warns and takes the sensors as independent.

    Parameters
    ----------
    bits : int, list of int or None, default 1
        The bits that each sensor sends, or None for its raw readings.
    local_pf : float or list of float, optional
        The false-alarm rate of each one-bit sensor, as in `Detector.fit`.
    thresholds : {"local", "joint"} or list, optional
        How the sensors' thresholds are chosen, or the thresholds themselves, as in `Detector.fit`.
    direction : {"auto", "above", "below"} or list of them, default "auto"
        The side of its threshold on which each sensor fires.
    model : str, default "vine"
        The model of the sensors: "vine", "auto", or any other that `Detector.fit` takes.
    families : str or list of str, optional
        The pair families, as in `Vine.fit`.
    criterion : str, default "aic"
        The criterion that selects among them.
    truncation : int, optional
        The most trees of a vine. By default there is no limit.
    pf : float, optional
        The false-alarm limit of the test that `predict` runs. By default it takes the likelier class.
    pos_label : label, optional
        The class that is H1, the alarm. By default it is the second in sorted order. Wrappers such as
        ``VotingClassifier`` recode the labels as 0 and 1: fit those to ``y == alarm``, and leave this out.
    n_jobs : int, optional
        The number of threads, where -1 means all cores and -2 all but one. By default, one for each available core
        within the limit of ``OMP_NUM_THREADS``. No result depends on it.

    Attributes
    ----------
    classes_ : ndarray, shape (2,)
        The labels in sorted order, whatever `pos_label` is.
    class_prior_ : ndarray, shape (2,)
        Their weighted shares of the training rows.
    pos_label_ : label
        The class that is H1.
    detector_ : Detector
        The fitted detector.
    test_ : FusionTest or None
        Its test, if `pf` is given.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> X, y = make_classification(1000, n_features=5, random_state=0)
    >>> FusionClassifier(bits=2).fit(X, y).score(X, y) > 0.85
    True
    """

    def __init__(
        self,
        *,
        bits: int | Sequence[int] | None = 1,
        local_pf: float | Sequence[float] | None = None,
        thresholds: Any = None,
        direction: str | Sequence[str] = "auto",
        model: str = "vine",
        families: str | Sequence[str] | None = None,
        criterion: str = "aic",
        truncation: int | None = None,
        pf: float | None = None,
        pos_label: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.bits = bits
        self.local_pf = local_pf
        self.thresholds = thresholds
        self.direction = direction
        self.model = model
        self.families = families
        self.criterion = criterion
        self.truncation = truncation
        self.pf = pf
        self.pos_label = pos_label
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> FusionClassifier:
        """Learn the detector. As everywhere in scikit-learn, rows are matched by position.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            The readings.
        y : array_like, shape (n,)
            One of two labels for each row.
        sample_weight : array_like, shape (n,), optional
            Whole weights are the same as repeated rows. Other weights are relative: they set the classes' shares
            exactly, and each class is resampled, without randomness, to as many rows as it has. So are whole weights
            that would add over a million rows.

        Returns
        -------
        FusionClassifier
            This classifier.

        Examples
        --------
        >>> X, y = np.random.default_rng(0).normal(size=(200, 2)), np.repeat([0, 1], 100)
        >>> classifier = FusionClassifier(model="independent").fit(X + 3 * y[:, None], y)
        >>> classifier.class_prior_
        array([0.5, 0.5])
        """
        _refuse_recoding(self.pos_label)
        hidden = hides_labels(X)
        X, y, sample_weight = computed(X, "X"), computed(y, "y"), computed(sample_weight, "sample_weight")
        _warn_of_row_order(X, y=y, sample_weight=sample_weight)
        X, y = self._training(X, hidden, y=y)
        check_classification_targets(y)
        weights = _read_sample_weight(sample_weight, len(X))
        X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            found = "one class" if len(classes) == 1 else f"{len(classes)} classes"
            raise ValueError(f"Only binary classification is supported. y has {found}")
        if self.pos_label is not None and self.pos_label not in classes.tolist():
            fault = f"pos_label is {self.pos_label!r}, which is not one of the classes {classes.tolist()}"
            raise ValueError(f"{fault}. {_REMEDY}" if classes.tolist() == [0, 1] else fault)
        alarm = 1 if self.pos_label is None else classes.tolist().index(self.pos_label)
        counted = (weights % 1 == 0).all() and weights.sum() <= len(X) + _MOST_COPIES
        samples = [weighted_rows(X[labels == k], weights[labels == k], counted) for k in (1 - alarm, alarm)]
        with at_most(self._workers()):
            detector = self._learn(*samples)
            self.test_ = None if self.pf is None else detector.test(self.pf)
        self.detector_, self.classes_, self.pos_label_ = detector, classes, classes[alarm]
        self.class_prior_ = np.bincount(labels, weights) / weights.sum()
        return self

    def _learn(self, *samples: Floats) -> Detector:
        model, fewest = choice(self.model, "model", MODELS), min(map(len, samples))
        if model not in ("independent", "empirical") and fewest < max(
            MIN_ROWS, samples[0].shape[1] * (model != "auto")
        ):
            warn(f"a class has {fewest} rows, too few for a copula: taking the sensors as independent")
            model = "independent"
        if any(copy_groups(x, ordered=False) is not None for x in samples):  # whole weights then equal repeats
            samples = tuple(map(copies_together, samples))
        events = np.arange(sum(map(len, samples))) >= len(samples[0])
        rows = LabelledRows(Table(np.vstack(samples), self._names(), "X"), np.array([len(events)]), events, ("X", "X"))
        joint = isinstance(self.thresholds, str) and self.thresholds == "joint"
        settings = QuantizerSettings(
            self.local_pf, self.bits, self.thresholds, self.direction, self.pf if joint else None, None
        )
        controls = Controls.read(self.families, self.criterion, truncation=self.truncation, workers=self._workers())
        warn_of_unused_families(self.model, self.families)
        return Detector(*learn(LabelledSeries.of(rows, ordered=False), model, None, settings, controls))

    def _log_odds(self, X: Data) -> Floats:
        """Of the second class."""
        decisions = self._decisions(X)
        with at_most(self._workers()):
            llr = self.detector_.llr(decisions)
        prior = np.log(self.class_prior_[1] / self.class_prior_[0])
        return prior + (llr if self.pos_label_ == self.classes_[1] else -llr)

    def decision_function(self, X: Data) -> Floats:
        """Compute a score that is positive exactly where `predict` gives ``classes_[1]``.

        It is that class's posterior log-odds. With `pf` it is the log-likelihood ratio less the test's threshold,
        negated if the alarm is ``classes_[0]``. A row with lost readings has a threshold of its own, and its score
        is moved to the side on which the test decides.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            The readings.

        Returns
        -------
        ndarray, shape (n,)
            The scores.

        Examples
        --------
        >>> X, y = np.random.default_rng(0).normal(size=(200, 2)), np.repeat([0, 1], 100)
        >>> classifier = FusionClassifier(model="independent").fit(X + 3 * y[:, None], y)
        >>> classifier.decision_function([[0, 0], [3, 3]]) > 0
        array([False,  True])
        """
        check_is_fitted(self)
        if self.test_ is None:
            return self._log_odds(X)
        with at_most(self._workers()):
            excess = excess_over_threshold(self.test_, self._decisions(X))
        return excess if self.pos_label_ == self.classes_[1] else np.where(excess == 0, np.finfo(float).tiny, -excess)

    def predict_log_proba(self, X: Data) -> Floats:
        """Compute the log of the posterior probability of each class, accurately also where that is tiny.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            The readings.

        Returns
        -------
        ndarray, shape (n, 2)
            A column for each of `classes_`.

        Examples
        --------
        >>> X, y = np.random.default_rng(0).normal(size=(200, 2)), np.repeat([0, 1], 100)
        >>> classifier = FusionClassifier(model="independent").fit(X + 3 * y[:, None], y)
        >>> classifier.predict_log_proba([[3, 3]]).argmax(axis=1)
        array([1])
        """
        return special.log_expit(np.outer(self._log_odds(X), [-1, 1]))

    def predict_proba(self, X: Data) -> Floats:
        """Compute the posterior probability of each class.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            The readings.

        Returns
        -------
        ndarray, shape (n, 2)
            A column for each of `classes_`.

        Examples
        --------
        >>> X, y = np.random.default_rng(0).normal(size=(200, 2)), np.repeat([0, 1], 100)
        >>> classifier = FusionClassifier(model="independent").fit(X + 3 * y[:, None], y)
        >>> classifier.predict_proba([[3, 3]]).round(1)
        array([[0., 1.]])
        """
        return special.expit(np.outer(self._log_odds(X), [-1, 1]))

    def predict(self, X: Data) -> NDArray[Any]:
        """Give each row the likelier class or, with `pf`, the verdict of the test.

        Parameters
        ----------
        X : array_like, shape (n, sensors)
            The readings.

        Returns
        -------
        ndarray, shape (n,)
            The labels.

        Examples
        --------
        >>> X, y = np.random.default_rng(0).normal(size=(200, 2)), np.repeat([0, 1], 100)
        >>> classifier = FusionClassifier(model="independent").fit(X + 3 * y[:, None], y)
        >>> classifier.predict([[0, 0], [3, np.nan]])
        array([0, 1])
        """
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(int)]

    def __sklearn_clone__(self) -> Any:
        _refuse_recoding(self.pos_label)  # a wrapper clones its members before it sends them to other processes
        return super().__sklearn_clone__()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _refuse_recoding(pos_label: Any) -> None:
    """Refuse a label that a calling wrapper of scikit-learn turns into the code of the other class.

    Labels 1 and 2 arrive as 0 and 1, and nothing in them shows it. Only the callers know the labels themselves.
    """
    if not isinstance(pos_label, Real | np.bool_) or pos_label not in (0, 1):
        return
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if not frame.f_globals.get("__name__", "").startswith("sklearn."):
            continue
        caller, owner = frame.f_code.co_name, frame.f_locals.get("self")
        if caller == "cross_val_predict":  # it recodes them for every method but `predict`
            owner = frame.f_locals.get("le")
        elif caller == "fit" and not _RECODING.isdisjoint(kind.__name__ for kind in type(owner).__mro__):
            caller = type(owner).__name__
        else:
            continue
        labels = list(classes) if isinstance(classes := getattr(owner, "classes_", None), np.ndarray) else []
        if len(labels) == 2 and pos_label in labels and labels.index(pos_label) != pos_label:
            raise ValueError(
                f"pos_label is {pos_label!r}, but {caller} has turned that label into {labels.index(pos_label)}, so "
                f"the alarm would be the other class. {_REMEDY}"
            )


def _warn_of_row_order(X: Any, **others: Any) -> None:
    index = row_labels(X)
    for what, other in others.items():
        if index is None or (own := row_labels(other)) is None:
            continue
        if not (own := with_levels_of(own, index)).equals(index) and set(own) == set(index):
            warn(f"{what} has the index of X in another order, and its rows are matched by position. Align them first")


def _read_sample_weight(sample_weight: ArrayLike | None, rows: int) -> Floats:
    weights = numbers(1.0 if sample_weight is None else sample_weight, "sample_weight")
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have the shape ({rows},), not {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError("sample_weight must be finite, not negative, and not all zero")
    return np.broadcast_to(weights, rows)
