"""Thresholds from the held-out scores of a detector's training rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from ..._core.tables import MIN_ROWS
from ..._numerics.arrays import Booleans, Floats
from ..models._held_out import HeldOut
from ..models._statistic import held_out_of, model_of
from ..models._table import table_of
from ._atoms import Window
from ._base import OperatingPoint, ThresholdMethod
from ._losses import LossThresholds
from ._observed import FEWEST_ALARMS, Evidence, ObservedSums
from ._tabulated import highest_score, table_windows
from ._window_sums import QUICK, Boundary, exact_boundary, finite_rate

_TOLERANCE = 1.25
"""The estimated false-alarm rate plus two standard errors stays within this multiple of the limit."""


@dataclass(frozen=True, eq=False)
class ValidatedMethod(ThresholdMethod, kind="ValidatedMethod"):
    randomize: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if held_out_of(self.statistic) is None:
            raise ValueError(
                "method='validated' needs held-out scores. A detector has them if Detector.fit has learnt it, in "
                f"version 0.2 or later, from at least {2 * MIN_ROWS} rows of each hypothesis whose halves each "
                "support its model. Otherwise give calibration readings"
            )

    @property
    def name(self) -> str:
        return "validated"

    @cached_property
    def held_out(self) -> HeldOut:
        held_out = held_out_of(self.statistic)
        assert held_out is not None
        return held_out

    @cached_property
    def quiet(self) -> ObservedSums:
        """The sums under H0."""
        return ObservedSums(self.held_out.series[0], self.window)

    @cached_property
    def _at_limit(self) -> Evidence:
        return self.quiet.evidence(exact_boundary(self.quiet.instants, self.limit, QUICK))

    @cached_property
    def rows_needed(self) -> int | None:
        """The H0 rows that it would take to check the limit, or None if there are enough."""
        return self.quiet.rows_needed(self.limit, self._at_limit)

    @cached_property
    def _aim(self) -> float:
        alarms = max(self.limit * self._at_limit.trials, FEWEST_ALARMS)
        return self.limit * min(_TOLERANCE / (1 + 2 * math.sqrt((1 - self.limit) / alarms)), 1)

    def operating_point(self) -> OperatingPoint:
        edge, extrapolated_pf = self._boundary(self.quiet.instants), 0.0
        if self.rows_needed:
            edge, extrapolated_pf = self._extrapolated(edge)
        false, true = self.quiet.evidence(edge), ObservedSums(self.held_out.series[1], self.window).evidence(edge)
        pf = float(min(max(false.rate, extrapolated_pf), self._aim))
        pf_error = max(false.error, pf) if self.rows_needed else false.error
        return OperatingPoint(edge._replace(pf=pf), pf, min(true.rate, 1.0), min(pf_error, 1.0), min(true.error, 1.0))

    def _boundary(self, h0: Window) -> Boundary:
        edge = exact_boundary(h0, self._aim)
        return edge if self.randomize else edge.strict()

    def _extrapolated(self, seen: Boundary) -> tuple[Boundary, float]:
        """The strictest of the boundaries that the scores, their fitted tail and the model's table give."""
        model = model_of(self.statistic)
        sources = [self.quiet.instants_with_tail(self.limit, highest_score(model))]
        if model.tabulated:
            sources.append(table_windows(table_of(model), self.window)[0])
        edge = max([seen, *map(self._boundary, sources)], key=lambda edge: (edge.threshold, -edge.share))
        return edge, max(finite_rate(source, edge) for source in sources)

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        if self.held_out.quiet_rows is None:
            return point.boundary.chances(sums)
        return self._with_losses.chances(point.boundary.threshold, lost, sums)

    @cached_property
    def _with_losses(self) -> LossThresholds:
        assert self.held_out.quiet_rows is not None
        return LossThresholds(
            model_of(self.statistic), self.held_out.quiet_rows, self._aim, self.window, self.randomize
        )
