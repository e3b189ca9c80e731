"""The public detector: quantizers, a model of their decisions under each hypothesis, and tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._input import Data, Names, Table, choice, fraction, read, read_rows, whole
from .._numerics.arrays import Floats, Seed
from .._value import Summary
from ..pair._fit import Families
from ..vine import Structure
from ..vine._joint import JointCopula, check_table_size
from . import _law, _learning
from ._cache import PatternCache
from ._calibration import CalibratedThresholds
from ._design import Wishes
from ._law import Boundary
from ._quantizer import Quantizer
from ._roc import Roc
from ._rule import FusionRule
from ._simulation import SimulatedThresholds, default_draws
from ._sources import Boxes, Readings, Source
from ._statistic import Decisions, Statistic, check_levels, log_ratio
from ._test import FusionTest
from ._thresholds import METHODS, TableThresholds, read_goal

_NO_TABLE = "The detector's own llr, test and roc need no table; or use fewer sensors or bits"


@dataclass(frozen=True, repr=False, eq=False)
class Detector(Statistic):
    """A sensor network from readings to the fusion centre. Made by `fit` or `from_models`.

    >>> rng = np.random.default_rng(0)
    >>> h0 = rng.normal(size=(2000, 3)) + rng.normal(size=(2000, 1))
    >>> h1 = rng.normal(size=(2000, 3)) + 1.0
    >>> detector = Detector.fit(h0, h1, local_pf=0.1)
    >>> detector.quantize([[2.5, 0.0, 0.1]])
    array([[1, 0, 0]], dtype=int16)
    >>> detector.test(pf=0.01, window=50).pd > 0.9
    True
    """

    model: str
    names: Names
    incoherence: tuple[float, float] | None
    """For ``model="vine-subsets"``, the negative probability that had to be repaired under H0 and H1."""
    _quantizers: tuple[Quantizer, ...] | None
    _sources: tuple[Source, Source]
    _table: FusionRule | None

    @classmethod
    def fit(
        cls,
        h0: Data,
        h1: Data,
        local_pf: float | Sequence[float] | None = None,
        model: str = "vine",
        *,
        bits: int | Sequence[int] | None = 1,
        thresholds: str | ArrayLike | None = None,
        direction: str | Sequence[str] = "auto",
        pf: float | None = None,
        window: int | None = None,
        margins: Sequence[Any] | None = None,
        families: Families = None,
        criterion: str = "aic",
        structure: Structure | ArrayLike | str | None = None,
        truncation: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Detector:
        """Learn from readings of shape (n, sensors) under each hypothesis.

        `local_pf`, `bits`, `thresholds` and `direction` take one value, a list with one for each sensor, or a
        dict by column name.

        local_pf: The false-alarm limit of a one-bit sensor. The default is 0.1, or none for joint thresholds.
        model: "vine", "independent" (Chair-Varshney), "empirical" (smoothed counts), "vine-subsets" (the
            paper's Algorithm 2), or a family of `StandardCopula`.
        bits: From 1 to 8, or None for raw readings.
        thresholds: "local" (the default: at `local_pf` for one bit, at pooled quantiles for more), "joint"
            (chosen for the network, at `pf` and `window` if these are given), or the hardware's own.
        direction: Whether a sensor fires "above" its threshold or "below" it; "auto" takes the better.
        margins: A pair, for H0 and H1, of scipy.stats distributions; None for any that is to be learnt.

        The other arguments go to `Vine.fit`.
        """
        first = read_rows(h0, "h0").enough_to_fit().finite()
        second = read_rows(h1, "h1", first.values.shape[1], first.names).enough_to_fit().finite()
        options = {"families": families, "criterion": criterion, "structure": structure, "truncation": truncation}
        options |= {"workers": workers, "progress": progress}
        wishes = Wishes(local_pf, bits, thresholds, direction, pf, window)
        return cls(*_learning.learn(first, second, model, margins, wishes, options))

    @classmethod
    def from_models(
        cls,
        copula0: JointCopula,
        copula1: JointCopula,
        margins0: Any,
        margins1: Any,
        local_pf: float | Sequence[float] | None = None,
        *,
        bits: int | Sequence[int] | None = 1,
        thresholds: str | ArrayLike | None = None,
        direction: str | Sequence[str] = "auto",
        pf: float | None = None,
        window: int | None = None,
    ) -> Detector:
        """Build from a known copula and scipy.stats margins under each hypothesis. The rest is as in `fit`."""
        wishes = Wishes(local_pf, bits, thresholds, direction, pf, window)
        return cls(*_learning.from_models((copula0, copula1), (margins0, margins1), wishes))

    @property
    def sensors(self) -> int:
        source = self._sources[0]
        return len(source.margins if isinstance(source, Readings) else self._quantizers or ())

    @property
    def copulas(self) -> tuple[JointCopula | None, JointCopula | None]:
        """The copula of the readings under H0 and H1, where the model has one."""
        return self._sources[0].copula, self._sources[1].copula

    @property
    def thresholds(self) -> tuple[Floats, ...]:
        """Each sensor's thresholds, rising."""
        return tuple(q.thresholds for q in self._quantized("thresholds"))

    @property
    def directions(self) -> tuple[str, ...]:
        """ "above" where a decision counts the thresholds that the reading reaches; "below" for the others."""
        return tuple("above" if q.above else "below" for q in self._quantized("directions"))

    @property
    def local_pf(self) -> Floats:
        """Each sensor's probability under H0 of a decision other than 0."""
        return np.array([rates[1:].sum() for rates in self._boxes(0, "local rates").rates])

    @property
    def local_pd(self) -> Floats:
        """Each sensor's probability under H1 of a decision other than 0."""
        return np.array([rates[1:].sum() for rates in self._boxes(1, "local rates").rates])

    @cached_property
    def rule(self) -> FusionRule:
        """The whole table. Beyond 4,096 patterns it is computed on request, and `llr` does not use it."""
        if self._table is not None:
            return self._table
        check_table_size([q.levels for q in self._quantized("table")], _NO_TABLE)
        return FusionRule(self._boxes(0, "table").table(), self._boxes(1, "table").table(), self.names)

    def quantize(self, z: Data) -> Decisions:
        """The decisions for readings of shape (..., sensors). A NaN reading stays NaN: a lost report."""
        readings = read(z, "readings", self.sensors, self.names).finite(missing=True).values
        if self._quantizers is None:
            return readings.copy()
        decisions, lost = np.empty(readings.shape, np.int16), np.isnan(readings)
        for j, quantizer in enumerate(self._quantizers):
            decisions[..., j] = quantizer(readings[..., j])
        return np.where(lost, np.nan, decisions) if lost.any() else decisions

    def test(
        self,
        pf: float,
        window: int = 1,
        *,
        method: str = "exact",
        randomize: bool = False,
        calibration: Data = None,
        confidence: float | None = None,
        draws: int | None = None,
        rng: Seed = 0,
    ) -> FusionTest:
        """As `FusionRule.test`. Without a table, the threshold comes from `draws` simulated instants.

        `calibration` holds H0 readings that were not used in fitting, which are cut into consecutive windows.
        The test then keeps its limit with probability `confidence` (by default 0.95) even if the model is wrong.
        """
        limit, window = read_goal(pf, window)
        if calibration is None and confidence is not None:
            raise ValueError("confidence needs calibration: readings under H0 that were not used in fitting")
        if calibration is None and self._table is not None:
            return TableThresholds(self._table, method, bool(randomize)).test(self, limit, window)
        if choice(method, "method", METHODS) != "exact":
            raise ValueError("method='gaussian' needs a detector with a table, and no calibration")
        if randomize and calibration is not None:
            raise ValueError("randomize=True does not go with calibration")
        simulation = self._simulation(draws, rng, limit if calibration is None else 1.0, window)
        if calibration is None:
            return simulation.test(limit, window, bool(randomize))

        def detection(edge: Boundary, window: int) -> tuple[float, float]:
            if self._table is None:
                return simulation.detection(edge, window)
            return _law.detection_rate(self._table._windows(window)[1], edge), 0.0

        readings = read_rows(calibration, "calibration", self.sensors, self.names).finite(missing=True).values
        windows = self.quantize(readings[: len(readings) // window * window]).reshape(-1, window, self.sensors)
        level = 0.95 if confidence is None else fraction(confidence, "confidence")
        return CalibratedThresholds.of(windows, limit, level).test(self, limit, detection)

    def roc(self, window: int = 1, *, method: str = "exact", draws: int | None = None, rng: Seed = 0) -> Roc:
        """The ROC that the model predicts. Without a table, it comes from `draws` simulated instants."""
        if self._table is not None:
            return self._table.roc(window, method=method)
        if choice(method, "method", METHODS) != "exact":
            raise ValueError("method='gaussian' needs a detector with a table")
        return self._simulation(draws, rng, 1.0, whole(window, "window")).roc(window)

    def _simulation(self, draws: int | None, rng: Seed, limit: float, window: int) -> SimulatedThresholds:
        draws = default_draws(self._costly, limit, window) if draws is None else whole(draws, "draws", 100)
        return SimulatedThresholds(self, draws, int(np.random.default_rng(rng).integers(2**53)))

    def _quantized(self, what: str) -> tuple[Quantizer, ...]:
        if self._quantizers is None:
            raise ValueError(f"a detector on raw readings (bits=None) has no {what}. Use its llr, test and roc")
        return self._quantizers

    def _boxes(self, hypothesis: int, what: str) -> Boxes:
        self._quantized(what)
        source = self._sources[hypothesis]
        assert isinstance(source, Boxes)
        return source

    @property
    def _costly(self) -> bool:
        return any(source.costly for source in self._sources)

    def _log_ratio(self, decisions: Floats) -> Floats:
        h0, h1 = self._sources
        if isinstance(h0, Readings) and isinstance(h1, Readings):
            decisions = h0.comparable(decisions, h1)
        return log_ratio(*(source.log_probability(decisions) for source in self._sources))

    @cached_property
    def _cache(self) -> PatternCache:
        return PatternCache(self._log_ratio)

    def _score(self, decisions: Table) -> Floats:
        if self._table is not None:
            return self._table._score(decisions)
        if self._quantizers is None:
            decisions.finite(missing=True)
        else:
            check_levels(decisions, [q.levels for q in self._quantizers])
        rows = decisions.values.reshape(-1, self.sensors).astype(float, copy=False)
        return self._cache(rows) if self._quantizers and self._costly else self._log_ratio(rows)

    def _summary(self) -> Summary:
        title = f"Detector of {self.sensors} sensors, model {self.model!r}"
        names = self.names or [str(j) for j in range(self.sensors)]
        if self._quantizers is None:
            return Summary(f"{title}, on raw readings", ["sensor"], [[name] for name in names])
        if self.incoherence is not None:
            title += ", repaired for negative probabilities of {:.2g} (H0) and {:.2g} (H1)".format(*self.incoherence)
        columns = zip(names, self.directions, self.thresholds, self.local_pf, self.local_pd, strict=True)
        rows = [
            [name, side, ", ".join(f"{x:.4g}" for x in cuts), f"{pf:.4g}", f"{pd:.4g}"]
            for name, side, cuts, pf, pd in columns
        ]
        return Summary(title, ["sensor", "fires", "thresholds", "local pf", "local pd"], rows)
