"""The public detector: quantizers, a model of their decisions under each hypothesis, and tests."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import Names
from .._core.recordings import Readings, Recordings, read_recordings
from .._core.settings import choice, fraction, integer, read_goal, read_names
from .._core.summary import Summary
from .._core.tables import Data, read_table
from .._numerics.arrays import Floats, Seed
from ..joint._copula import JointCopula
from ..joint.integration._tables import check_table_size
from ..pair._kinds import Families
from ..vine import Structure
from ..vine._controls import Controls
from ._learning import assemble_known, learn
from ._rule import FusionRule
from ._streaming import Streaming
from .decisions._choice import plain_test, requested_test
from .decisions._window import FusionTest
from .models._base import Decisions, SensorModel
from .models._held_out import DeferredHeldOut, HeldOut
from .models._statistic import window_sums
from .models._table import table_of
from .quantizers._design import QuantizerSettings
from .quantizers._quantizer import Quantizer, quantized
from .thresholds._calibrated import calibrated_method
from .thresholds._registry import METHODS, Request
from .thresholds._roc import Roc, sample_roc
from .thresholds._simulated import Simulation, seed_from
from .thresholds._tabulated import table_roc

_NO_TABLE = "The detector's own llr, test and roc need no table; or use fewer sensors or bits"


@dataclass(frozen=True, repr=False, eq=False)
class Detector(Streaming, kind="Detector"):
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

    _model_name: str
    names: Names
    _quantizers: tuple[Quantizer, ...] | None
    _model: SensorModel
    _held_out: DeferredHeldOut | None

    def __post_init__(self) -> None:
        read_names(self.names, self.sensors)
        levels = None if self._quantizers is None else tuple(quantizer.levels for quantizer in self._quantizers)
        if self._model.levels != levels:
            raise ValueError("the model does not match the quantizers")

    @classmethod
    def fit(
        cls,
        h0: Readings,
        h1: Readings,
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
        ordered: bool = True,
        workers: int | None = None,
        executor: Executor | None = None,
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
        first = read_recordings(h0, "h0")
        first.table.enough_to_fit()
        second = read_recordings(h1, "h1", first.table.values.shape[1], first.table.names)
        second.table.enough_to_fit()
        controls = Controls.read(
            families, criterion, structure=structure, truncation=truncation, workers=workers, progress=progress
        )
        settings = QuantizerSettings(local_pf, bits, thresholds, direction, pf, window)
        lengths = (first.lengths.tolist(), second.lengths.tolist()) if ordered else None
        return cls(
            *learn(first.table, second.table, model, margins, settings, controls, lengths=lengths, executor=executor)
        )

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
        settings = QuantizerSettings(local_pf, bits, thresholds, direction, pf, window)
        return cls(*assemble_known((copula0, copula1), (margins0, margins1), settings))

    @property
    def model(self) -> str:
        """The name of the model, or "known" for a detector from `from_models`."""
        return self._model_name

    @property
    def incoherence(self) -> tuple[float, float] | None:
        """For ``model="vine-subsets"``, the negative probability that had to be repaired under H0 and H1."""
        return self._model.incoherence

    @property
    def copulas(self) -> tuple[JointCopula | None, JointCopula | None]:
        """The copula of the readings under H0 and H1, where the model has one."""
        return self._model.copulas

    @property
    def thresholds(self) -> tuple[Floats, ...]:
        """Each sensor's thresholds, rising."""
        return tuple(q.cutoffs for q in self._quantized("thresholds"))

    @property
    def directions(self) -> tuple[str, ...]:
        """ "above" where a decision counts the thresholds that the reading reaches; "below" for the others."""
        return tuple("above" if q.above else "below" for q in self._quantized("directions"))

    @property
    def local_pf(self) -> Floats:
        """Each sensor's probability under H0 of a decision other than 0."""
        return self._firing_rates(0)

    @property
    def local_pd(self) -> Floats:
        """Each sensor's probability under H1 of a decision other than 0."""
        return self._firing_rates(1)

    @cached_property
    def rule(self) -> FusionRule:
        """The whole table. Beyond 4,096 patterns it is computed on request, and `llr` does not use it."""
        check_table_size([q.levels for q in self._quantized("table")], _NO_TABLE)
        return FusionRule(*self._model.tables(), self.names)

    def quantize(self, z: Data) -> Decisions:
        """The decisions for readings of shape (..., sensors). A NaN reading stays NaN: a lost report."""
        readings = read_table(z, "readings", self.sensors, self.names).finite(missing=True)
        return quantized(readings.values, self._quantizers)

    def test(
        self,
        pf: float,
        window: int = 1,
        *,
        method: str | None = None,
        randomize: bool = False,
        calibration: Readings | None = None,
        confidence: float | None = None,
        ordered: bool = True,
        draws: int | None = None,
        rng: Seed = 0,
    ) -> FusionTest:
        """As `FusionRule.test`. Without a table, the threshold comes from `draws` simulated instants.

        `calibration` holds H0 readings that were not used in fitting, which are cut into consecutive windows.
        The test then keeps its limit with probability `confidence` (by default 0.95) even if the model is wrong.
        """
        request = Request(self, *read_goal(pf, window), bool(randomize), draws, seed_from(rng))
        if calibration is None:
            if confidence is not None:
                raise ValueError("confidence needs calibration: readings under H0 that were not used in fitting")
            return requested_test(request, method)
        if method is not None and choice(method, "method", METHODS) != "exact":
            raise ValueError(f"method={method!r} does not go with calibration, which sets the threshold itself")
        if randomize:
            raise ValueError("randomize=True does not go with calibration")
        level = 0.95 if confidence is None else fraction(confidence, "confidence")
        return plain_test(
            calibrated_method(request, self._decisions(calibration, "calibration", ordered), level, ordered)
        )

    def evaluate(self, h0: Readings, h1: Readings, window: int = 1, *, ordered: bool = True) -> Roc:
        """Measure the ROC on fresh readings."""
        window = integer(window, "window")

        def sums(readings: Readings, what: str) -> Floats:
            windows = self._decisions(readings, what, ordered).windows(window)
            if not len(windows):
                raise ValueError(f"{what} holds no window: it needs a recording of at least {window} rows")
            return window_sums(self, windows)

        return sample_roc(sums(h0, "h0"), sums(h1, "h1"), window)

    def _decisions(self, readings: Readings, what: str, ordered: bool) -> Recordings:
        table, lengths = read_recordings(readings, what, self.sensors, self.names)
        decisions = Recordings(table._replace(values=quantized(table.values, self._quantizers)), lengths)
        return decisions if ordered else decisions.shuffled()

    def _held_out_scores(self) -> HeldOut | None:
        return None if self._held_out is None else self._held_out.result

    def roc(self, window: int = 1, *, method: str = "exact", draws: int | None = None, rng: Seed = 0) -> Roc:
        """The ROC that the model predicts. Without a table, it comes from `draws` simulated instants."""
        if self._model.tabulated:
            return table_roc(table_of(self._model), window, method)
        if choice(method, "method", ("exact", "gaussian")) != "exact":
            raise ValueError("method='gaussian' needs a detector with a table")
        window = integer(window, "window")
        return Simulation.of(self, draws, seed_from(rng), 1.0, window).roc(self, window)

    def _firing_rates(self, hypothesis: int) -> Floats:
        self._quantized("local rates")
        return np.array([rates[1:].sum() for rates in self._model.decision_rates(hypothesis)])

    def _quantized(self, what: str) -> tuple[Quantizer, ...]:
        if self._quantizers is None:
            raise ValueError(f"a detector on raw readings (bits=None) has no {what}. Use its llr, test and roc")
        return self._quantizers

    def _summary(self) -> Summary:
        return self._model.explained(self._sensor_table())

    def _sensor_table(self) -> Summary:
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
