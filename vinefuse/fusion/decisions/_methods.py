"""The five ways to set the threshold of a window test.

Each is the record of a choice: which distributions of the scores the test is designed from. The threshold is the
`critical_value` of the null distribution's `window_sum`, in `distributions/_window_sums.py`. A saved test keeps its
method, since a window with missing reports gets a threshold of its own, from `thresholds/_missing.py`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._core.recordings import windows_of
from ..._core.records import later
from ..._core.settings import fraction, read_goal
from ..._core.tables import MIN_ROWS
from ..._core.values import Value, lazy
from ..._numerics.arrays import Booleans, Floats, Integers, frozen
from .._pipeline import Pipeline
from .._statistic import Statistic, pipeline_of
from ..distributions._scores import (
    RecordedScores,
    SampledScores,
    ScoreDistribution,
    SimulatedScores,
    Simulation,
    TableScores,
)
from ..distributions._window_sums import JACKKNIFE_BATCHES, BoundaryRule, CriticalValue
from ..distributions.sums._boundary import Boundary
from ..scorers._held_out import finite
from ..scorers._score_series import ScoreSeries
from ..scorers._scorer import Decisions
from ..scorers._sensor_model import SensorModel
from ..thresholds._calibration import Calibration, CalibrationWindows, usable_windows
from ..thresholds._missing import StartupShifts, WindowThresholds
from ..thresholds._windows import OperatingPoint, gaussian_point, operating_point

_SIMULATED_ALARMS = 10  # the fewest with which a simulated rate can be kept two standard errors under its limit


@dataclass(frozen=True, eq=False)
class ThresholdMethod(Value):
    """How one test gets its threshold."""

    statistic: Statistic
    limit: float
    """The false-alarm rate that was asked for."""
    window: int

    remedy: ClassVar[str] = "randomize=True"
    """What, besides a longer window, helps a test that cannot come near its limit."""

    def __post_init__(self) -> None:
        read_goal(self.limit, self.window)

    @property
    def pipeline(self) -> Pipeline:
        return pipeline_of(self.statistic)

    @property
    def name(self) -> str:
        raise NotImplementedError

    def operating_point(self) -> OperatingPoint:
        """The threshold for complete windows, and its rates."""
        raise NotImplementedError

    def chances(self, boundary: Boundary, missing: Booleans, sums: Floats) -> Floats:
        """The probability to decide H1 for the sums of windows that lack the reports in `missing`.

        That has the shape (window, sensors). `boundary` is the test's own, for complete windows.
        """
        return self._with_missing.chances(boundary.threshold, missing, sums)

    @lazy
    def _with_missing(self) -> WindowThresholds:
        return self._window_thresholds()

    def _window_thresholds(self) -> WindowThresholds:
        raise NotImplementedError

    @lazy
    def startup(self) -> StartupShifts | None:
        """The shifts of the threshold in windows that lack their past, for the scores that need any."""
        null = self.pipeline.recorded_scores(0)
        return StartupShifts(null, self.limit, self.window) if null and null.at_startup() else None


@dataclass(frozen=True, eq=False)
class ExactMethod(ThresholdMethod, kind="ExactMethod"):
    """From the model's table."""

    randomize: bool

    @property
    def name(self) -> str:
        return "exact"

    @lazy
    def _distributions(self) -> tuple[TableScores, TableScores]:
        return self.pipeline.table_scores()

    @lazy
    def critical_value(self) -> CriticalValue:
        return self._distributions[0].window_sum(self.window).critical_value(self.limit, self.randomize)

    def operating_point(self) -> OperatingPoint:
        return operating_point(self.critical_value, self._distributions[1], self.window)

    def _window_thresholds(self) -> WindowThresholds:
        null = self._distributions[0]
        recorded = self.pipeline.recorded_scores(0)
        rule = BoundaryRule(self.randomize)
        return WindowThresholds(null, recorded, rule, limit=self.limit, rate=self.limit, window=self.window)


@dataclass(frozen=True, eq=False)
class GaussianMethod(ThresholdMethod, kind="GaussianMethod"):
    """From the mean and the variance of the model's table, as in the paper, whatever the training rows show."""

    remedy = "the exact method"

    @property
    def name(self) -> str:
        return "gaussian"

    def operating_point(self) -> OperatingPoint:
        return gaussian_point(*self.pipeline.table_scores(), self.limit, self.window)

    def _window_thresholds(self) -> WindowThresholds:
        null, _ = self.pipeline.table_scores()
        rule = BoundaryRule(gaussian=True)
        return WindowThresholds(null, None, rule, limit=self.limit, rate=self.limit, window=self.window)


@dataclass(frozen=True, eq=False)
class SimulatedMethod(ThresholdMethod, kind="SimulatedMethod"):
    """From draws of a model that has no table."""

    simulation: Simulation
    randomize: bool

    @property
    def name(self) -> str:
        return "simulated"

    @property
    def draws_needed(self) -> int:
        """Enough for some alarms at the limit, and for a window in each batch of the jackknife."""
        return max(math.ceil(_SIMULATED_ALARMS / self.limit), JACKKNIFE_BATCHES * self.window, 100)

    def check_draws(self) -> None:
        if self.simulation.draws < self.draws_needed:
            raise ValueError(
                f"without a table the threshold is simulated, and pf={self.limit:g} with window={self.window} needs "
                f"draws={self.draws_needed} or more, not {self.simulation.draws}"
            )

    @lazy
    def _distributions(self) -> tuple[SimulatedScores, SimulatedScores]:
        return self.pipeline.simulated_scores(self.simulation)

    @lazy
    def critical_value(self) -> CriticalValue:
        self.check_draws()
        return self._distributions[0].window_sum(self.window).critical_value(self.limit, self.randomize)

    def operating_point(self) -> OperatingPoint:
        return operating_point(self.critical_value, self._distributions[1], self.window)

    def _window_thresholds(self) -> WindowThresholds:
        tuning = self.pipeline.tuning.missing
        size = max(tuning.sample_rows, math.ceil(tuning.simulated_alarms / self.limit))
        sample = self._distributions[0].sample.first(size)
        rate = self.limit / (1 + 1 / math.sqrt(self.limit * len(sample.rows)))  # one standard error under the limit
        recorded = self.pipeline.recorded_scores(0)
        rule = BoundaryRule(self.randomize)
        return WindowThresholds(sample, recorded, rule, limit=self.limit, rate=rate, window=self.window)


@dataclass(frozen=True, eq=False)
class ValidatedMethod(ThresholdMethod, kind="ValidatedMethod"):
    """From the held-out scores of the training rows."""

    randomize: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pipeline.held_out() is None:
            raise ValueError(
                "method='validated' needs held-out scores. A detector has them if Detector.fit has learnt it, in "
                f"version 0.2 or later, from at least {2 * MIN_ROWS} rows of each hypothesis whose halves each "
                "support its model. Otherwise give calibration readings"
            )

    @property
    def name(self) -> str:
        """It is "simulated" if a path of a known model stands in for the training rows."""
        return self.null.source

    @lazy
    def null(self) -> RecordedScores:
        null = self.pipeline.recorded_scores(0)
        assert null is not None
        return null

    def operating_point(self) -> OperatingPoint:
        critical_value = self.null.window_sum(self.window).critical_value(self.limit, self.randomize)
        return operating_point(critical_value, self.pipeline.recorded_scores(1), self.window)

    def chances(self, boundary: Boundary, missing: Booleans, sums: Floats) -> Floats:
        if self.null.reference is None:  # the training rows had missing reports too, which are taken as typical
            return boundary.chances(sums)
        return super().chances(boundary, missing, sums)

    def _window_thresholds(self) -> WindowThresholds:
        null = self.null
        assert null.reference is not None
        sample = SampledScores(null.scorer, 0, null.tuning, null.reference.shuffled())
        if not null.scorer.tabulated:  # a table scores all rows in no time
            sample = sample.first(null.tuning.missing.sample_rows)
        rate = null.window_sum(self.window).check(self.limit).aim
        rule = BoundaryRule(self.randomize)
        return WindowThresholds(sample, null, rule, limit=self.limit, rate=rate, window=self.window)


@dataclass(frozen=True, eq=False)
class CalibratedMethod(ThresholdMethod, kind="CalibratedMethod"):
    """From fresh windows under H0."""

    windows: Decisions
    """Shape (m, window, sensors)."""
    confidence: float
    simulation: Simulation
    """Gives the detection rate, where no table does."""
    cluster_size: float
    """The number of windows over their effective sample size."""
    counts: Integers | None = later()
    """The windows of each recording, for a scorer with memory. It needs all of them, even the incomplete ones."""

    remedy = "more calibration windows"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(windows=frozen(self.windows), confidence=fraction(self.confidence, "confidence"))
        if self.windows.shape[1:] != (self.window, self.statistic.sensors) or not self.cluster_size >= 1:
            raise ValueError("the calibration windows do not match the test")
        if self.counts is not None and not ((self.counts > 0).all() and self.counts.sum() == len(self.windows)):
            raise ValueError("the calibration windows do not match their recordings")

    @classmethod
    def of(
        cls, statistic: Statistic, limit: float, window: int, fresh: Calibration, simulation: Simulation
    ) -> CalibratedMethod:
        """Cut fresh recordings into windows, and find how those depend on each other."""
        decisions, layout, confidence = fresh
        windows = windows_of(decisions.table.values, decisions.lengths, window)
        counts = decisions.lengths[decisions.lengths >= window] // window
        usable = usable_windows(windows, limit, confidence)
        cluster_size = layout.copies or 1.0
        if pipeline_of(statistic).scorer.memoryless:
            method = cls(statistic, limit, window, windows[usable], confidence, simulation, cluster_size)
        else:
            method = cls(statistic, limit, window, windows, confidence, simulation, cluster_size, counts)
        if layout.lengths is not None:
            sums = np.full(len(windows), np.nan)
            sums[usable] = finite(method._null.sums())
            copies = layout.copies and min(layout.copies, len(sums))
            cluster_size = method._null.cluster_size(ScoreSeries(sums, counts, copies))
        method._null.warn_of_clusters(usable.sum(), cluster_size)
        return replace(method, cluster_size=cluster_size)

    @property
    def name(self) -> str:
        return "calibrated"

    @lazy
    def _null(self) -> CalibrationWindows:
        pipeline = self.pipeline
        startup = None if self.counts is None else self.startup
        return CalibrationWindows(
            pipeline.scorer, pipeline.tuning, self.windows, self.counts, self.limit, self.confidence, startup
        )

    def _alternative(self) -> ScoreDistribution | None:
        """The model's own where it has one, and otherwise that of the held-out scores."""
        pipeline = self.pipeline
        if not isinstance(pipeline.scorer, SensorModel):
            return pipeline.recorded_scores(1)
        if pipeline.scorer.tabulated:
            return pipeline.table_scores()[1]
        return pipeline.simulated_scores(self.simulation)[1]

    def operating_point(self) -> OperatingPoint:
        return operating_point(self._null.critical_value(self.cluster_size), self._alternative(), self.window)

    def chances(self, boundary: Boundary, missing: Booleans, sums: Floats) -> Floats:
        return self._null.chances(boundary, self.cluster_size, missing, sums)
