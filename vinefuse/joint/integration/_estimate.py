"""Results of numerical integration."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.messages import warn
from ..._numerics.arrays import Floats

REPLICATES = 32
CAUTION = 1.27
"""A standard error from this many replicates is itself uncertain. This factor gives its upper 95% limit."""


class Estimate(NamedTuple):
    """The result of a numerical integration.

    Attributes
    ----------
    value : ndarray
        The probabilities.
    error : ndarray
        For each, one standard error if points were sampled, or else the error estimate of the quadrature.

    Examples
    --------
    >>> value, error = vf.StandardCopula("clayton", 3, theta=2.0).cdf([[0.5, 0.5, 0.5]])
    >>> bool(error[0] < 1e-9)
    True
    """

    value: Floats
    error: Floats


class Integral(NamedTuple):
    """An array with its errors in a form that survives sums of entries."""

    value: Floats
    deviations: Floats
    """Along the first axis; their squares add up to the squared error."""

    @classmethod
    def of_rules(cls, fine: Floats, coarse: Floats) -> Integral:
        return cls(fine, (fine - coarse)[None])

    @classmethod
    def of_replicates(cls, replicates: Floats) -> Integral:
        mean, count = replicates.mean(axis=0), len(replicates)
        return cls(mean, (replicates - mean) * CAUTION / np.sqrt(count * (count - 1)))

    @property
    def error(self) -> Floats:
        return np.hypot.reduce(np.abs(self.deviations), axis=0) + 1e-13 * self.value  # rounding in the kernels

    def estimate(self, tol: float | None) -> Estimate:
        """The public result, with a warning if it misses a tolerance that the user asked for."""
        error = self.error
        if tol is not None and error.max(initial=0) > tol:
            message = f"the integration reached its limit of work at an error of {error.max():.2g}, not {tol:.2g}"
            warn(message)
        return Estimate(self.value, error)
