"""The detector as a scikit-learn classifier."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ._core.messages import warn
from ._core.optional import require
from ._core.settings import choice
from ._core.tables import MIN_ROWS, Data, Table
from ._numerics.arrays import Floats
from .fusion import Detector
from .fusion._learning import learn
from .fusion.models._registry import MODELS
from .fusion.quantizers._design import QuantizerSettings
from .vine._controls import Controls

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["FusionClassifier"]


class FusionClassifier(ClassifierMixin, BaseEstimator):
    """A binary classifier with one sensor for each feature. The second of `classes_` is H1.

    `predict` takes the likelier class or, if `pf` is given, runs the test at that false-alarm rate. The other
    arguments are those of `Detector.fit`. NaN is a lost report; training drops such rows with a warning.
    The fitted detector is `detector_`. With too few rows in a class for a copula, it warns and takes the
    sensors as independent.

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

    def fit(self, X: Any, y: Any) -> FusionClassifier:
        X, y = validate_data(self, X, y, dtype=float, ensure_all_finite="allow-nan")
        check_classification_targets(y)
        if (incomplete := np.isnan(X).any(axis=1)).any():
            warn(f"{incomplete.sum()} of {len(X)} training rows hold NaN and are left out")
            X, y = X[~incomplete], y[~incomplete]
        self.classes_, labels, counts = np.unique(y, return_inverse=True, return_counts=True)
        if len(counts) != 2:
            found = "one class" if len(counts) == 1 else f"{len(counts)} classes"
            raise ValueError(f"Only binary classification is supported. y has {found}")
        model = choice(self.model, "model", MODELS)
        if model not in ("independent", "empirical") and counts.min() < max(MIN_ROWS, X.shape[1]):
            message = f"a class has {counts.min()} rows, too few for a copula: taking the sensors as independent"
            warn(message)
            model = "independent"
        names = tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        h0, h1 = (Table(X[labels == k], names, "X") for k in (0, 1))
        joint = isinstance(self.thresholds, str) and self.thresholds == "joint"
        settings = QuantizerSettings(
            self.local_pf, self.bits, self.thresholds, self.direction, self.pf if joint else None, None
        )
        controls = Controls.read(self.families, self.criterion, truncation=self.truncation)
        self.detector_ = Detector(*learn(h0, h1, model, None, settings, controls))
        self.class_prior_ = counts / counts.sum()
        self.test_ = None if self.pf is None else self.detector_.test(self.pf)
        return self

    def _decisions(self, X: Data) -> NDArray[Any]:
        check_is_fitted(self)
        return self.detector_.quantize(validate_data(self, X, reset=False, dtype=float, ensure_all_finite="allow-nan"))

    def _log_odds(self, X: Data) -> Floats:
        decisions = self._decisions(X)
        return self.detector_.llr(decisions) + np.log(self.class_prior_[1] / self.class_prior_[0])

    def decision_function(self, X: Data) -> Floats:
        """The posterior log-odds of H1 or, with `pf`, the log-likelihood ratio less the test's threshold."""
        check_is_fitted(self)
        if self.test_ is None:
            return self._log_odds(X)
        return self.detector_.llr(self._decisions(X)) - self.test_.threshold

    def predict_proba(self, X: Data) -> Floats:
        """The posterior probability of each class."""
        return special.expit(np.outer(self._log_odds(X), [-1, 1]))

    def predict(self, X: Data) -> NDArray[Any]:
        check_is_fitted(self)
        fired = self._log_odds(X) > 0 if self.test_ is None else self.test_.decide(self._decisions(X))
        return self.classes_[fired.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = True
        return tags
