"""What the estimators share: each feature is a sensor, and names and losses pass through scikit-learn's checks."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core.containers import Names, as_mapping, decoded, is_pandas, is_xarray, named_parts
from .._core.tables import Data, read_rows
from .._numerics.threads import thread_count


class SensorEstimator(BaseEstimator):
    n_jobs: int | None
    detector_: Any

    def _training(self, X: Any, hidden: bool, **checks: Any) -> Any:
        """`validate_data`, which keeps the names even if they are `hidden` from it."""
        X, names, _ = read_rows(X, "X") if hidden else (X, None, None)
        checked = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan", **checks)
        if names:
            self.feature_names_in_ = np.array(names, dtype=object)
        return checked

    def _names(self) -> Names:
        return tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _workers(self) -> int | None:
        if self.n_jobs is None:
            return None
        if isinstance(self.n_jobs, bool) or not isinstance(self.n_jobs, Integral) or self.n_jobs == 0:
            raise ValueError(f"n_jobs must be None or an integer other than 0, not {self.n_jobs!r}")
        jobs = int(self.n_jobs)
        return jobs if jobs > 0 else max(thread_count(None) + 1 + jobs, 1)

    def _decisions(self, X: Data) -> NDArray[Any]:
        check_is_fitted(self)
        if hides_labels(X):
            return self.detector_.quantize(read_rows(X, "X", self.n_features_in_, self.detector_.names).values)
        return self.detector_.quantize(validate_data(self, X, reset=False, dtype=float, ensure_all_finite="allow-nan"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def hides_labels(X: Any) -> bool:
    """Whether X has names or a mask that scikit-learn, which looks only at pandas and polars frames, would drop."""
    if is_xarray(X) or (is_pandas(X) and hasattr(type(X), "__dask_graph__")):
        return True
    if is_pandas(X):
        return X.ndim == 2 and any(decoded(column) is not column for _, column in X.items())
    first = X[0] if isinstance(X, list | tuple) and X and not hasattr(X, "_fields") else X
    if first is X and (type(X).__module__.startswith("polars") or sparse.issparse(X)):
        return False
    return np.ma.isMaskedArray(first) or named_parts(as_mapping(first))[0] is not None
