"""The detectors as estimators of scikit-learn."""

from .._core.optional import require

require("sklearn", "sklearn")

from ._classifier import FusionClassifier  # noqa: E402
from ._outliers import NoveltyEstimator  # noqa: E402

__all__ = ["FusionClassifier", "NoveltyEstimator"]
