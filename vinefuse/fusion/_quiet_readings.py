"""A linear summary of the quiet readings in their own units, by which events are described."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.recordings import positions
from .._core.values import Value, lazy
from .._numerics.arrays import Booleans, Floats, Integers, frozen, known_mean
from .scorers._folds import evenly

LEAD = 32
"""Rows. The mean of so many before an event is the level from which it began."""

_PAIRS = 2000  # of a level and a later reading, which give correlations to about 0.02
_MOST_CORRELATED = 250  # sensors; the correlations of more would take over a saved file, so those count as independent
_SHRINKAGE = 0.01  # of the correlations towards 0, so that near copies leave their matrix invertible
_UNUSUAL = 1e-3  # the tail probability beyond which sensors do not look quiet, which is low since a peak is selected
_FARTHEST = 1e8  # standard deviations; squares of larger z-scores could overflow
_TRIALS = 12  # stretches on which the sensitivity is tried; its median is then known to about a fifth
_TRIAL_ROWS = 164  # 64 for the usual memory to fill, and 100 for a shift to be caught
_SAMPLED_ENTRIES = 50_000  # of those stretches together, which bounds a saved file


@dataclass(frozen=True, eq=False)
class QuietReadings(Value, kind="QuietReadings"):
    """What to expect of each sensor while all is quiet."""

    centres: Floats
    deviations: Floats
    """The standard deviations. A sensor that was constant has 0."""
    steps: Floats
    """The root mean square of the change from one reading to the next."""
    persistence: Floats
    """The share of a departure from the centre that is still there some tens of rows later."""
    covariance: Floats | None
    """Of the z-scores, as far as the persistence leaves them unexplained. None for very many sensors."""
    stretches: Floats
    """Shape (stretches, rows, sensors): consecutive quiet readings, to which trial shifts are added."""
    event_shift: Floats | None
    """The mean reading of the training events less the centre, if there were any."""

    def __post_init__(self) -> None:
        sensors = len(self.centres)
        vectors = [self.centres, self.deviations, self.steps, self.persistence]
        vectors += [] if self.event_shift is None else [self.event_shift]
        fitting = all(x.shape == (sensors,) and np.isfinite(x).all() for x in vectors)
        square = self.covariance is None or self.covariance.shape == (sensors, sensors)
        if not (fitting and square and self.stretches.ndim == 3 and self.stretches.shape[2] == sensors):
            raise ValueError("the summary of the quiet readings does not match its sensors")

    @classmethod
    def fit(cls, readings: Floats, lengths: Integers | None, events: Booleans | None = None) -> QuietReadings:
        """From training rows in recordings of these `lengths`, or None if their order means nothing.

        `events` marks the rows that are not quiet. The others count as joined.
        """
        quiet = readings if events is None else readings[~events]
        if lengths is None:
            quiet = np.random.default_rng(0).permutation(quiet)
        # 1. Standardise. Dividing by the reach first keeps the squares of huge readings finite.
        centres = np.nanmedian(quiet, axis=0)
        reach = np.nanmax(np.abs(quiet - centres), axis=0)
        scaled = (quiet - centres) / np.where(reach > 0, reach, 1)
        centres = centres + reach * np.nanmean(scaled, axis=0)
        deviations = reach * np.nanstd(scaled, axis=0)
        z = (quiet - centres) / np.where(deviations > 0, deviations, 1)
        steps = deviations * [root_mean_step(column) for column in z.T]

        # 2. Regress each reading on its own level some tens of rows earlier.
        later = np.arange(len(z))
        persistence = np.zeros(len(centres))
        residuals = np.nan_to_num(z[evenly(later, _PAIRS)])
        if lengths is not None and len(z) > 4 * LEAD:
            later = evenly(later[2 * LEAD :], _PAIRS)
            totals = np.nan_to_num(z).cumsum(axis=0)
            levels = (totals[later - LEAD] - totals[later - 2 * LEAD]) / LEAD
            now = np.nan_to_num(z[later])
            persistence = ((levels * now).sum(axis=0) / np.maximum((levels**2).sum(axis=0), 1e-12)).clip(0, 1)
            residuals = now - persistence * levels
        covariance = frozen(residuals.T @ residuals / len(residuals)) if len(centres) <= _MOST_CORRELATED else None

        shift = None if events is None else frozen(np.nan_to_num(known_mean(readings[events] - centres, 0)))
        vectors = map(frozen, (centres, deviations, steps, persistence))
        return cls(*vectors, covariance, frozen(_stretches(quiet, lengths, events)), shift)  # type: ignore[call-arg]

    @lazy
    def _units(self) -> Floats:
        """The standard deviations, with 1 for a sensor that was constant."""
        return np.where(self.deviations > 0, self.deviations, 1.0)

    @lazy
    def _regularised(self) -> Floats:
        """The covariance, made positive definite."""
        assert self.covariance is not None
        return self.covariance + np.diag(_SHRINKAGE * self.covariance.diagonal() + 1e-6)

    @lazy
    def _whitening(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self._regularised)).T

    def forecast(self, level: Floats) -> Floats:
        """The readings to expect some tens of rows after this level. Where that is NaN, it is the centre."""
        return self.centres + self.persistence * np.nan_to_num(level - self.centres)

    def _z_scores(self, departures: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return (departures / self._units).clip(-_FARTHEST, _FARTHEST)

    def distances(self, departures: Floats) -> Floats:
        """The Mahalanobis length of each row of departures from a forecast. A missing one counts as 0."""
        z = np.nan_to_num(self._z_scores(departures))
        return np.linalg.norm(z if self.covariance is None else z @ self._whitening, axis=1)

    def unexplained(self, departures: Floats, sensors: Integers) -> Floats:
        """The departures of some sensors, each less its regression on those of the sensors that are not at fault.

        Those at fault are picked from the given ones, by the largest residual, until the rest look quiet.
        """
        if self.covariance is None:
            return departures[sensors]
        z = self._z_scores(departures)
        sound = ~np.isnan(z) & (self.deviations > 0)
        suspect = np.isin(np.arange(len(z)), sensors)
        while (sound & suspect).any():
            precision = np.linalg.inv(self._regularised[np.ix_(sound, sound)])
            pulls = precision @ z[sound]
            if pulls @ z[sound] < special.chdtri(sound.sum(), _UNUSUAL):
                break
            residuals = np.abs(pulls) / np.sqrt(precision.diagonal())
            sound[np.flatnonzero(sound)[np.where(suspect[sound], residuals, -1).argmax()]] = False
        expected = [self._regression(z, j, sound & (np.arange(len(z)) != j)) for j in sensors]
        return departures[sensors] - self.deviations[sensors] * expected

    def _regression(self, z: Floats, sensor: int, given: Booleans) -> float:
        """The z-score to expect of a sensor, from those of the `given` ones."""
        covariance = self._regularised
        return float(covariance[sensor, given] @ np.linalg.solve(covariance[np.ix_(given, given)], z[given]))


def root_mean_step(readings: Floats) -> float:
    """The root mean square of the changes between one sensor's consecutive readings, or 0 without any."""
    steps = np.diff(readings[~np.isnan(readings)])
    reach = np.abs(steps).max(initial=0)
    return float(reach * np.sqrt(np.mean((steps / reach) ** 2))) if reach else 0.0


def _stretches(quiet: Floats, lengths: Integers | None, events: Booleans | None) -> Floats:
    """A few stretches of the quiet rows. They lie within one recording each, if any is long enough."""
    rows = min(_TRIAL_ROWS, len(quiet))
    ends = np.arange(rows - 1, len(quiet))
    if lengths is not None:
        time_index = positions(lengths) if events is None else positions(lengths)[~events]
        unbroken = time_index[ends] - time_index[ends - rows + 1] == rows - 1
        ends = ends[unbroken] if unbroken.any() else ends
    count = min(_TRIALS, max(_SAMPLED_ENTRIES // (rows * quiet.shape[1]), 1), len(quiet) // rows)
    return quiet[evenly(ends, count)[:, None] + np.arange(1 - rows, 1)]
