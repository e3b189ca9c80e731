"""What the trees see of each row and its past."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._core.values import Value
from ...._numerics.arrays import Floats, Integers
from ...._numerics.smoothing import exponential_means
from .._scorer import State
from ..novelty._linear import LinearView
from ..novelty._views import known_mean, lagged

LAGS = 2  # of the quiet model; the means carry the longer past

_SPANS = (1 / 32, 1 / 8, 1 / 2)  # of the memory
_FADED = 0.1  # of the weight of one fresh row; a mean with less has lost its sensor
_LEAST_SQUARE = 0.01  # keeps the logarithm finite in a row that is predicted exactly
_SENSORS_PER_COPY = 6  # trees try features at random, so those of the whole row are repeated to keep their share
_DECIMALS = 7  # so that the rounding of a matrix product cannot move a row across a cut


class Means:
    """Exponential means of the entries that are known, which start from a recording's first row."""

    def __init__(self, spans: Floats) -> None:
        self._spans = np.tile(np.maximum(spans, 1), 2)
        self._least = _FADED * 2 / (np.maximum(spans, 1) + 1)
        self.state_size = 2 * len(self._spans)

    def __call__(self, x: Floats, places: Integers, state: State) -> tuple[Floats, Floats]:
        both, state = exponential_means(np.concatenate([x, x == x], axis=1), self._spans, places, state)
        sums, weights = both[:, : x.shape[1]], both[:, x.shape[1] :]
        return sums / np.where(weights > self._least, weights, np.nan), state


@dataclass(frozen=True, eq=False)
class Features(Value, kind="CourseFeatures"):
    """Each sensor's level, the means of that and of its changes, and the means of its residuals under H0."""

    quiet: LinearView
    memory: int

    def __post_init__(self) -> None:
        if not 1 <= self.quiet.shape[1] <= self.memory:
            raise ValueError("the quiet model must look back, and no further than the memory")

    @property
    def count(self) -> int:
        sensors = self.quiet.shape[0]
        return (4 + 2 * len(_SPANS)) * sensors + 2 * (1 + len(_SPANS)) * self._copies

    @property
    def _copies(self) -> int:
        return max(self.quiet.shape[0] // _SENSORS_PER_COPY, 1)

    @cached_property
    def means(self) -> Means:
        sensors, spans = self.quiet.shape[0], self.memory * np.array(_SPANS)
        return Means(np.append(spans.repeat(2 * sensors + 2), spans[1].repeat(2 * sensors)))

    def by_sensor(self, credits: Floats, z: Floats, places: Integers, rows: slice) -> Floats:
        """From the credit of each feature in these rows to that of each sensor, along the second axis.

        The features of the whole row are shared out by the sensors' squared residuals.
        """
        sensors, residuals = z.shape[1], self.quiet(z, places, rows)
        own, whole = np.split(credits, [(4 + 2 * len(_SPANS)) * sensors], axis=1)
        squares = np.nan_to_num(residuals["others"] ** 2 + residuals["all"] ** 2)
        shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), _LEAST_SQUARE)
        return (
            own.reshape(len(own), -1, sensors, own.shape[2]).sum(axis=1)
            + shares[..., None] * whole.sum(axis=1)[:, None]
        )

    def __call__(self, z: Floats, places: Integers, rows: slice, state: State) -> tuple[Floats, Floats]:
        """For some rows of levels, after the state that the rows before have left. NaN is a feature that is lost."""
        residuals, (now, before) = self.quiet(z, places, rows), lagged(z, places, 1, rows).swapaxes(0, 1)
        others, everything, sensors = residuals["others"], residuals["all"], z.shape[1]
        sizes = np.log(known_mean(np.array([others, everything]) ** 2, 2).T + _LEAST_SQUARE)
        inputs = [*[now, np.abs(now - before), sizes] * len(_SPANS), np.arcsinh(others), np.sqrt(np.abs(everything))]
        means, state = self.means(np.concatenate(inputs, axis=1), places[rows], state)
        by_span = means[:, : -2 * sensors].reshape(len(means), len(_SPANS), -1)
        own, whole = (part.reshape(len(means), -1) for part in (by_span[..., :-2], by_span[..., -2:]))
        columns = [now, now - by_span[:, -1, :sensors], own, means[:, -2 * sensors :], *[sizes, whole] * self._copies]
        return np.concatenate(columns, axis=1).round(_DECIMALS), state
