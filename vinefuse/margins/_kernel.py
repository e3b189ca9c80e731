"""Margins learnt from readings: a kernel density, and the empirical probability transform.

The kernels are laid on the normal scores of both hypotheses' pooled readings. There one bandwidth suits
skewed, bounded and heavy-tailed readings alike, and the change of scale cancels in the likelihood ratio.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._core.records import later, saved_as
from .._core.tuning import Tuning, tuned
from .._numerics.arrays import Floats, frozen
from .._numerics.folded import fold
from ._base import DensityMargin
from ._support import ATOM
from ._ties import SLACK_IN_ERRORS, SLACK_IN_GAPS, merge_variants, slack_of, snapped

_GRID = np.linspace(-8.0, 8.0, 801)  # the normal scores at which a density is stored. It is part of the file format
_SCORE_KNOTS = 129  # any increasing map to scores is valid, so a coarse one will do
_KEPT_QUANTILES = (
    1000  # enough to interpolate the distribution function, and a model's size does not grow with the data
)


def _mid_ranks(sample: Floats, z: Floats) -> Floats:
    """The mid-rank of each value of `z` in a sorted sample, divided by n + 1."""
    return (np.searchsorted(sample, z) + np.searchsorted(sample, z, "right") + 1) / (2 * len(sample) + 2)


def _interpolated(z: Floats, x: Floats, y: Floats) -> Floats:
    """`np.interp`, whose slopes overflow where readings crowd towards 0. Those pieces are done by their fractions."""
    result = np.asarray(np.interp(z, x, y))
    steep = np.isinf(result)
    if steep.any():
        right = np.searchsorted(x, z[steep], "right")
        fraction = (z[steep] - x[right - 1]) / (x[right] - x[right - 1])
        result[steep] = y[right - 1] + fraction * (y[right] - y[right - 1])
    return result


def _thinned(sample: Floats, size: int) -> Floats:
    """At most `size` indices into a sorted sample, evenly spaced in their normal scores to keep the tails' detail."""
    n = len(sample)
    greatest_score = special.ndtri(n / (n + 1))
    probabilities = special.ndtr(np.linspace(-greatest_score, greatest_score, size))
    return np.unique(np.round(probabilities * (n + 1) - 1)).astype(int)


def _sorted_observed(x: Floats) -> Floats:
    return np.sort(x[~np.isnan(x)])


def _log_kernel_density(scores: Floats, rival_scores: Floats) -> Floats:
    """The log of a binned Gaussian kernel density estimate of the normal scores, on `_GRID`."""
    # Silverman's (1986) rule of thumb. Both hypotheses share the bandwidth, so that an atom's likelihood ratio is that
    # of its two masses. The least standard deviation keeps it positive for a constant sample.
    std = max((scores.std() + rival_scores.std()) / 2, 0.3)
    bandwidth = 0.9 * std * min(len(scores), len(rival_scores)) ** -0.2

    step = _GRID[1] - _GRID[0]
    nearest_nodes = np.round((scores - _GRID[0]) / step).astype(int)
    counts = np.bincount(nearest_nodes, minlength=len(_GRID))
    kernel = np.exp(-0.5 * (_GRID / bandwidth) ** 2)
    smoothed = np.convolve(counts, kernel / kernel.sum() / step, "same")

    # One pseudo-observation from the pooled density keeps the ratio finite where a hypothesis has no data.
    pooled_density = np.exp(-0.5 * _GRID**2) / np.sqrt(2 * np.pi)
    return np.log((smoothed + pooled_density) / (len(scores) + 1))


@dataclass(frozen=True, eq=False)
class KernelMarginTuning(Tuning, kind="KernelMarginTuning"):
    """How a `KernelMargin` treats ties and the ends of its range."""

    atom_share: float = tuned(ATOM, 0.0, 1.0)
    """If one value has more than this share of the sample, tied values are intervals on the copula scale. Lighter ties
    hide next to no dependence, and points are quicker."""
    core_share: float = tuned(0.78, 0.1, 1.0)
    """The core ends at this share of the extreme normal scores, which leaves out about a dozen readings."""
    slack_in_errors: float = tuned(SLACK_IN_ERRORS, 0.0, 1000.0)
    """A new reading is a variant of a known one within so many rounding errors, since new errors can be larger."""
    slack_in_gaps: float = tuned(SLACK_IN_GAPS, 0.0, 0.5)
    """It must also lie within this share of the gap to the next known value, which no variant in the sample passed."""


_DEFAULT_TUNING = KernelMarginTuning()


@dataclass(frozen=True, eq=False)
class KernelMargin(DensityMargin, kind="KernelMargin"):
    """One sensor's margin under one hypothesis: a transformed kernel density, and the empirical distribution function.

    Beyond the range of the readings, every function keeps its value at the end of that range.
    """

    readings: Floats
    """Order statistics of the sample. An atom is a reading that is repeated."""
    knots: Floats
    """Distinct order statistics of both hypotheses' pooled readings."""
    scores: Floats
    """The pooled normal scores at `knots`."""
    log_density: Floats
    """The log-density of the normal score, on `_GRID`."""
    probabilities: Floats = saved_as("levels")
    """The empirical distribution function at `readings`."""
    error: float | None = later()
    """The most by which the rounding of arithmetic had moved a reading. None if there was none."""
    tuning: KernelMarginTuning = _DEFAULT_TUNING

    def __post_init__(self) -> None:
        for name in ("readings", "probabilities", "knots", "scores", "log_density"):
            self._set(**{name: frozen(getattr(self, name))})
        if self.error is not None and not 0 <= self.error < np.inf:
            raise ValueError("a kernel margin's error of rounding must be finite, and not negative")
        for x, y in (self.readings, self.probabilities), (self.knots, self.scores), (_GRID, self.log_density):
            if not (x.shape == y.shape == (max(x.size, 1),) and np.isfinite([x, y]).all()):
                raise ValueError("a kernel margin's arrays must be finite and of matching lengths")
        increasing = all((np.diff(x) > 0).all() for x in (self.probabilities, self.knots, self.scores))
        in_unit_interval = 0 < self.probabilities[0] <= self.probabilities[-1] < 1
        if not (increasing and in_unit_interval and (np.diff(self.readings) >= 0).all()):
            raise ValueError("a kernel margin's arrays must increase")

    @classmethod
    def fit(cls, sample: Floats, rival: Floats) -> KernelMargin:
        """`rival` holds the same sensor's readings under the other hypothesis. Missing values are left out."""
        pooled, error = merge_variants(np.concatenate([sample, rival], dtype=float))
        split = len(sample)
        sample = _sorted_observed(pooled[:split])
        rival = _sorted_observed(pooled[split:])
        pooled = _sorted_observed(pooled)

        # The piecewise linear map from a reading to its pooled normal score, and the density on that scale.
        knots = np.unique(pooled[_thinned(pooled, _SCORE_KNOTS)])
        scores = special.ndtri(_mid_ranks(pooled, knots))
        log_density = _log_kernel_density(_interpolated(sample, knots, scores), _interpolated(rival, knots, scores))

        kept = _thinned(sample, _KEPT_QUANTILES)
        probabilities = (kept + 1) / (len(sample) + 1)
        return cls(sample[kept], knots, scores, log_density, probabilities, error)

    @cached_property
    def _rank_intervals(self) -> tuple[Floats, Floats, Floats]:
        """The distinct readings, and the lower and upper end of each one's ranks. Without atoms, the mid-rank."""
        values, first, repeats = np.unique(self.readings, return_index=True, return_counts=True)
        low = self.probabilities[first]
        high = self.probabilities[first + repeats - 1]
        if (high - low).max() > self.tuning.atom_share:
            return values, low, high
        middle = (low + high) / 2
        return values, middle, middle

    @property
    def core(self) -> Floats:
        """The range of both hypotheses' readings without the outermost dozen or so, where the density is noise."""
        return np.interp(self.tuning.core_share * self.scores[[0, -1]], self.scores, self.knots)

    @property
    def has_atoms(self) -> bool:
        _, low, high = self._rank_intervals
        return bool((low < high).any())

    def _snapped_to(self, z: Floats, values: Floats) -> Floats:
        """Replace each reading that differs from one of these values only by floating-point error by that value."""
        if not self.error:
            return z
        slack = slack_of(values, self.error, self.tuning.slack_in_errors, self.tuning.slack_in_gaps)
        return snapped(z, values, slack)

    def interval(self, z: Floats) -> list[Floats]:
        values, low, high = self._rank_intervals
        z = np.clip(self._snapped_to(z, values), values[0], values[-1])
        position = np.searchsorted(values, z)
        in_sample = values[position] == z
        interpolated = _interpolated(z, self.readings, self.probabilities)
        return [fold(np.where(in_sample, end[position], interpolated)) for end in (low, high)]

    @cached_property
    def _transform_table(self) -> Floats:
        """Shape (3, distinct readings): the results of `transform` at the readings of the sample."""
        return np.array(super().transform(self._rank_intervals[0]))

    def transform(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        if not self.has_atoms:
            return super().transform(z)
        # A sensor with atoms mostly repeats the readings that it was trained on, so those are looked up.
        values = self._rank_intervals[0]
        position = np.searchsorted(values[:-1], z)
        result = self._transform_table.take(position, axis=1)
        unseen = values[position] != z
        result[:, unseen] = super().transform(z[unseen])
        return result[0], result[1], result[2]

    def quantile(self, u: Floats) -> Floats:
        return np.interp(u, self.probabilities, self.readings)

    def logpdf(self, z: Floats) -> Floats:
        z = self._snapped_to(z, self.knots)
        score = _interpolated(z, self.knots, self.scores)
        log_score_density = np.interp(score, _GRID, self.log_density)
        if len(self.knots) == 1:
            return log_score_density
        # The change of variables from the score back to the reading.
        log_jacobians = np.log(np.diff(self.scores)) - np.log(np.diff(self.knots))
        return log_score_density + log_jacobians[np.searchsorted(self.knots[1:-1], z)]
