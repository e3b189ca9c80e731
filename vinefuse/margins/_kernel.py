"""Margins learnt from readings: a kernel density, and the empirical probability transform.

The kernels are laid on the normal scores of both hypotheses' pooled readings. There one bandwidth suits
skewed, bounded and heavy-tailed readings alike, and the change of scale cancels in the likelihood ratio.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._core.records import later
from .._core.tuning import Tuning, tuned
from .._numerics.arrays import Floats, frozen
from .._numerics.folded import fold
from ._base import DensityMargin
from ._support import ATOM
from ._ties import SLACK_IN_ERRORS, SLACK_IN_GAPS, merged, slack_of, snapped

_GRID = np.linspace(-8.0, 8.0, 801)
_SCALE_KNOTS = 129
_QUANTILES = 1000


def _mid_ranks(sample: Floats, z: Floats) -> Floats:
    """For a sorted sample."""
    return (np.searchsorted(sample, z) + np.searchsorted(sample, z, "right") + 1) / (2 * len(sample) + 2)


def _interpolated(z: Floats, x: Floats, y: Floats) -> Floats:
    """`np.interp`, whose slopes overflow where readings crowd towards 0. Those pieces are done by their fractions."""
    result = np.asarray(np.interp(z, x, y))
    if (steep := np.isinf(result)).any():
        right = np.searchsorted(x, z[steep], "right")
        fraction = (z[steep] - x[right - 1]) / (x[right] - x[right - 1])
        result[steep] = y[right - 1] + fraction * (y[right] - y[right - 1])
    return result


def _thinned(sample: Floats, size: int) -> Floats:
    """Positions in a sorted sample, evenly spaced in their normal scores."""
    n = len(sample)
    reach = special.ndtri(n / (n + 1))
    return np.unique(np.round(special.ndtr(np.linspace(-reach, reach, size)) * (n + 1) - 1)).astype(int)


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
    """Beyond the range of the readings, every function keeps its value at the end of that range."""

    readings: Floats
    levels: Floats
    """The empirical distribution function at `readings`. An atom is a reading that is repeated."""
    knots: Floats
    scores: Floats
    """The pooled normal scores at `knots`."""
    log_density: Floats
    """Of the score, on a fixed grid."""
    error: float | None = later()
    """The most by which the rounding of arithmetic had moved a reading. None if there was none."""
    tuning: KernelMarginTuning = _DEFAULT_TUNING

    def __post_init__(self) -> None:
        self._set(
            **{name: frozen(value) for name, value in self.__getstate__().items() if name not in ("error", "tuning")}
        )
        if self.error is not None and not 0 <= self.error < np.inf:
            raise ValueError("a kernel margin's error of rounding must be finite, and not negative")
        pairs = (self.readings, self.levels), (self.knots, self.scores), (_GRID, self.log_density)
        if not all(x.shape == y.shape == (max(x.size, 1),) and np.isfinite([x, y]).all() for x, y in pairs):
            raise ValueError("a kernel margin's arrays must be finite and of matching lengths")
        rising = all((np.diff(x) > 0).all() for x in (self.levels, self.knots, self.scores))
        if not (rising and (np.diff(self.readings) >= 0).all() and 0 < self.levels[0] <= self.levels[-1] < 1):
            raise ValueError("a kernel margin's arrays must increase")

    @classmethod
    def fit(cls, sample: Floats, rival: Floats) -> KernelMargin:
        """`rival` holds the same sensor's readings under the other hypothesis. Lost readings are left out."""
        pooled, error = merged(np.concatenate([sample, rival], dtype=float))
        sample, rival, pooled = (np.sort(x[~np.isnan(x)]) for x in (*np.split(pooled, [len(sample)]), pooled))
        knots = np.unique(pooled[_thinned(pooled, _SCALE_KNOTS)])
        scores = special.ndtri(_mid_ranks(pooled, knots))
        own, other = _interpolated(sample, knots, scores), _interpolated(rival, knots, scores)
        # Silverman's rule, shared so that an atom's likelihood ratio is that of its two masses.
        bandwidth = 0.9 * max((own.std() + other.std()) / 2, 0.3) * min(len(own), len(other)) ** -0.2
        step = _GRID[1] - _GRID[0]
        counts = np.bincount(np.round((own - _GRID[0]) / step).astype(int), minlength=len(_GRID))
        kernel = np.exp(-0.5 * (_GRID / bandwidth) ** 2)
        smooth = np.convolve(counts, kernel / kernel.sum() / step, "same")
        # One reading's worth of the pooled density keeps the ratio finite where a hypothesis has no data.
        density = (smooth + np.exp(-0.5 * _GRID**2) / np.sqrt(2 * np.pi)) / (len(sample) + 1)
        kept = _thinned(sample, _QUANTILES)
        return cls(sample[kept], (kept + 1) / (len(sample) + 1), knots, scores, np.log(density), error)

    @cached_property
    def _runs(self) -> tuple[Floats, Floats, Floats]:
        """The distinct readings, each with the ends of its share if there are atoms, and otherwise its middle."""
        values, first, repeats = np.unique(self.readings, return_index=True, return_counts=True)
        low, high = self.levels[first], self.levels[first + repeats - 1]
        return (
            (values, low, high)
            if (high - low).max() > self.tuning.atom_share
            else (values, (low + high) / 2, (low + high) / 2)
        )

    @property
    def core(self) -> Floats:
        """The range of both hypotheses' readings without the outermost dozen or so, where the density is noise."""
        return np.interp(self.tuning.core_share * self.scores[[0, -1]], self.scores, self.knots)

    @property
    def has_atoms(self) -> bool:
        return bool((self._runs[1] < self._runs[2]).any())

    def _meant(self, z: Floats, values: Floats) -> Floats:
        """Readings, with the variants of these values replaced by them."""
        return (
            snapped(z, values, slack_of(values, self.error, self.tuning.slack_in_errors, self.tuning.slack_in_gaps))
            if self.error
            else z
        )

    def interval(self, z: Floats) -> list[Floats]:
        values, *ends = self._runs
        z = np.clip(self._meant(z, values), values[0], values[-1])
        nearest, between = np.searchsorted(values, z), _interpolated(z, self.readings, self.levels)
        return [fold(np.where(values[nearest] == z, end[nearest], between)) for end in ends]

    @cached_property
    def _at_readings(self) -> Floats:
        return np.array(super().transform(self._runs[0]))

    def transform(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """A sensor with atoms mostly repeats the readings that it was trained on, so those are looked up."""
        if not self.has_atoms:
            return super().transform(z)
        values = self._runs[0]
        nearest = np.searchsorted(values[:-1], z)
        result, new = self._at_readings.take(nearest, axis=1), values[nearest] != z
        result[:, new] = super().transform(z[new])
        return result[0], result[1], result[2]

    def quantile(self, u: Floats) -> Floats:
        return np.interp(u, self.levels, self.readings)

    def logpdf(self, z: Floats) -> Floats:
        z = self._meant(z, self.knots)
        of_score = np.interp(_interpolated(z, self.knots, self.scores), _GRID, self.log_density)
        if len(self.knots) == 1:
            return of_score
        log_slopes = np.log(np.diff(self.scores)) - np.log(np.diff(self.knots))
        return of_score + log_slopes[np.searchsorted(self.knots[1:-1], z)]
