"""The public detector: quantizers, a model of their decisions under each hypothesis, and tests."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import Names
from .._core.labelled import LabelledRows, read_hypotheses, read_labelled
from .._core.recordings import (
    Readings,
)
from .._core.records import later, saved_as
from .._core.settings import choice, integer
from .._core.summary import Summary
from .._core.times import Duration, in_rows
from .._core.values import assembled
from .._numerics.arrays import Floats, Seed
from ..joint._copula import JointCopula
from ..joint.integration._tables import check_table_size
from ..pair._kinds import Families
from ..pair._model import PairCopula
from ..stationary._model import StationaryVine
from ..vine._controls import Controls
from ..vine._structure import Structure
from ._fitting import assemble_known, learn, warn_of_unused_families
from ._network import SensorNetwork
from ._reception import Reception
from ._rule import FusionRule, table_roc
from ._sensor_metadata import SensorMetadata
from ._tuning import DESIGN_TUNING, DesignTuning
from .channels._channel import Channel
from .distributions._scores import Simulation, seed_from
from .distributions.sums._atoms import Atoms
from .distributions.sums._roc import Roc, exact_roc
from .quantizers._quantizer import Quantizer, QuantizerSettings
from .scorers._held_out import DeferredHeldOut
from .scorers._sensor_model import Model, PatternTable
from .scorers._stationary import SeriesModel
from .scorers._training import LabelledSeries

_NO_TABLE = "The detector's own llr, test and roc need no table; or use fewer sensors or bits"

_PATH_ALARMS = 200  # on a simulated path, which give their rate to 7%
_PATH_ROWS = 100_000, 500_000  # by default; the most take some seconds, and some megabytes of a saved test
_MOST_PATH_ROWS = 10**7  # they take some gigabytes


@dataclass(frozen=True, repr=False, eq=False)
class Detector(SensorNetwork, kind="Detector"):
    """A sensor network from its readings to the alarms of the fusion centre.

    It holds a quantizer for each sensor, and a model of what the sensors send when all is quiet (H0) and during an
    event (H1). Make one with `fit` or `from_models`.

    Attributes
    ----------
    names : tuple of str or None
        The names of the sensors, if the data had any.

    References
    ----------
    Zhang, Theagarajan, Choi and Varshney. Fusion of Correlated Decisions Using Regular Vine Copulas.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> h0, h1 = rng.normal(size=(2000, 2)), rng.normal(size=(2000, 2)) + 1.0
    >>> detector = vf.Detector.fit(h0, h1)
    >>> detector.quantize([[2.5, 0.0]])
    array([[1, 0]], dtype=int16)
    >>> detector.test(pf=0.01, window=20).pd > 0.9
    True
    """

    _model_name: str
    names: Names
    _quantizers: tuple[Quantizer, ...] | None
    _model: Model
    _held_out: DeferredHeldOut | None
    _metadata: SensorMetadata | None = saved_as("rig", absent_earlier=True)
    _reception: Reception | None = later()
    _tuning: DesignTuning = DESIGN_TUNING

    @classmethod
    def fit(
        cls,
        h0: Readings,
        h1: Readings | None = None,
        local_pf: float | Sequence[float] | None = None,
        model: str = "vine",
        *,
        bits: int | Sequence[int] | None = 1,
        thresholds: str | ArrayLike | None = None,
        direction: str | Sequence[str] = "auto",
        pf: float | None = None,
        window: int | Duration | None = None,
        channel: Channel | None = None,
        margins: Sequence[Any] | Mapping[str, Any] | None = None,
        families: Families = None,
        criterion: str = "aic",
        structure: Structure | ArrayLike | str | None = None,
        truncation: int | None = None,
        memory: int | str | Duration = 0,
        ordered: bool = True,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> Detector:
        """Learn a detector from readings under each hypothesis.

        `local_pf`, `bits`, `thresholds` and `direction` take one value, a list with one for each sensor, or a dict by
        column name.

        Parameters
        ----------
        h0, h1 : array_like or frame of shape (n, sensors), or iterable of those
            The readings when all is quiet, and during events. A list, a generator or a groupby holds recordings of any
            lengths, each in time order. A time index gives the `interval`, and cuts them at long gaps. One sensor's
            readings may be a Series. NaN is a lost reading. Without readings of an event, use `NoveltyDetector`.
        local_pf : float, optional
            The false-alarm limit of a one-bit sensor. The default is 0.1, or no limit with joint thresholds.
        model : str, default "vine"
            "vine" is one vine copula for each hypothesis. "auto" combines several models, and usually detects best on
            real data. The others are "independent" (the rule of Chair and Varshney), "empirical" (smoothed counts),
            "vine-subsets" (the paper's Algorithm 2), and the families of `StandardCopula`.
        bits : int or None, default 1
            The bits that a sensor sends, from 1 to 8, or None for raw readings.
        thresholds : {"local", "joint"} or array_like, optional
            "local", the default, cuts at `local_pf` for one bit and at quantiles of the pooled readings for more.
            "joint" chooses all thresholds together for the network. Numbers are the hardware's own thresholds, in
            the units of the readings.
        direction : {"auto", "above", "below"}, default "auto"
            The side of its threshold on which a sensor fires. "auto" takes the side that detects better.
        pf : float, optional
            With joint thresholds, the false-alarm rate of the test that they are to serve best.
        window : int or timedelta, optional
            With `pf`, the number of instants of that test. The default is 1.
        channel : Channel, optional
            With joint thresholds, the channel that they are to serve best. `through` then gives the detector behind it.
        margins : pair or dict, optional
            For H0 and for H1, a distribution of scipy.stats, a list with one for each sensor, or a dict by column
            name. Or one dict by column name, of pairs for H0 and H1. A margin that is None or left out is learnt.
        families : list of str or "all", optional
            The pair families to choose from, as in `Vine.fit`. With a model that has no vine, they bring a warning.
        criterion : str, default "aic"
            How to choose among them, as in `Vine.fit`.
        structure : Structure, array_like or str, optional
            The trees of the vines, as in `Vine.fit`. By default they are selected.
        truncation : int, optional
            The number of trees to fit, as in `Vine.fit`. The default is all.
        memory : int, timedelta or "auto", default 0
            About how many earlier reports count in a row's `score`. The sensors send no more for it. Trees then learn
            from each sensor's course, beside `model`. For "vine" on raw readings it means a stationary vine for each
            hypothesis, whose order BIC selects up to this and up to 10. "auto" takes up to 64 rows if the held-out
            rows gain by it, and none if their order means nothing.
        ordered : bool, default True
            False says that the order of the rows means nothing, so that no serial dependence is looked for.
        workers : int, optional
            The number of threads. The default is one for each available core.
        executor : concurrent.futures.Executor, optional
            Runs the folds and members of ``model="auto"``, in place of threads.
        progress : bool, default False
            Whether to show a progress bar, which needs tqdm.

        Returns
        -------
        Detector
            The detector. It keeps held-out scores of its training rows, against which its thresholds are checked.

        Warns
        -----
        UserWarning
            If a column is constant under each hypothesis and differs between them, as a label does.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> h0, h1 = rng.normal(size=(2000, 2)), rng.normal(size=(2000, 2)) + 1.0
        >>> vf.Detector.fit([h0[:500], h0[500:]], h1, local_pf=0.05).local_pf
        array([0.05, 0.05])
        """
        rows = h0 if isinstance(h0, LabelledRows) else read_hypotheses(h0, h1, ordered)
        controls = Controls.read(
            families, criterion, structure=structure, truncation=truncation, workers=workers, progress=progress
        )
        warn_of_unused_families(model, families)
        settings = QuantizerSettings(
            local_pf, bits, thresholds, direction, pf, in_rows(window, "window", rows.clock), channel
        )
        memory = in_rows(memory, "memory", rows.clock)
        network = learn(
            LabelledSeries.of(rows, ordered), model, margins, settings, controls, memory=memory, executor=executor
        )
        lengths = rows.lengths if ordered else None
        return cls(*network, SensorMetadata.fit(rows.table.values, lengths, rows.clock, rows.events))

    @classmethod
    def from_labels(cls, recordings: Readings, labels: Any, model: str = "vine", **options: Any) -> Detector:
        """Learn a detector from whole recordings, with a label for each row.

        With a memory, the model then sees how events begin and end.

        Parameters
        ----------
        recordings : array_like or frame of shape (n, sensors), or iterable of those
            One recording in time order, or several. NaN is a lost reading.
        labels : array_like of shape (n,), list of those, or str
            A number for each row, or the name of the column that holds them. Whatever is not 0 is an event. For several
            recordings it has an array for each, or one for all their rows in turn.
        model : str, default "vine"
            As in `fit`.
        **options
            The other arguments of `fit`, such as `bits` and `memory`.

        Returns
        -------
        Detector
            The detector. Without a memory it is that of `fit` on the stretches between the changes of label.

        Examples
        --------
        >>> labels = np.arange(3000) % 300 >= 200
        >>> x = np.random.default_rng(0).normal(size=(3000, 2)) + labels[:, None]
        >>> vf.Detector.from_labels(x, labels, model="auto", memory="auto").memory
        64
        """
        return cls.fit(read_labelled(recordings, labels, options.get("ordered", True)), None, model=model, **options)

    @classmethod
    def from_models(
        cls,
        copula0: JointCopula | PairCopula | StationaryVine,
        copula1: JointCopula | PairCopula | StationaryVine,
        margins0: Any,
        margins1: Any,
        local_pf: float | Sequence[float] | None = None,
        *,
        bits: int | Sequence[int] | None = 1,
        thresholds: str | ArrayLike | None = None,
        direction: str | Sequence[str] = "auto",
        pf: float | None = None,
        window: int | None = None,
        channel: Channel | None = None,
    ) -> Detector:
        """Build a detector from known copulas and margins, without data.

        Parameters
        ----------
        copula0, copula1 : Vine, StandardCopula, PairCopula or StationaryVine
            The copula of the readings under H0 and under H1. A stationary vine needs ``bits=None``. Then `llr` is the
            exact ratio of each row given the rows before it, and thresholds come from a simulated path.
        margins0, margins1 : distribution of scipy.stats, or list or dict of those
            The distribution of the readings under H0 and under H1: one for all sensors, or one for each. If the copulas
            have no names, the keys of a dict name their variables in turn.
        local_pf : float, optional
            The false-alarm limit of a one-bit sensor. The default is 0.1, or no limit with joint thresholds.
        bits : int or None, default 1
            The bits that a sensor sends, from 1 to 8, or None for raw readings.
        thresholds : {"local", "joint"} or array_like, optional
            "local", the default, cuts at `local_pf` for one bit and at quantiles of the pooled readings for more.
            "joint" chooses all thresholds together for the network. Numbers are the hardware's own thresholds, in
            the units of the readings.
        direction : {"auto", "above", "below"}, default "auto"
            The side of its threshold on which a sensor fires. "auto" takes the side that detects better.
        pf : float, optional
            With joint thresholds, the false-alarm rate of the test that they are to serve best.
        window : int, optional
            With `pf`, the number of instants of that test. The default is 1.
        channel : Channel, optional
            With joint thresholds, the channel that they are to serve best. `through` then gives the detector behind it.

        Returns
        -------
        Detector
            The detector, whose `model` is "known".

        Examples
        --------
        >>> from scipy import stats
        >>> copula = vf.StandardCopula("clayton", 2, theta=2.0)
        >>> vf.Detector.from_models(copula, copula, stats.norm(0), stats.norm(1)).local_pd.round(3)
        array([0.389, 0.389])
        """
        settings = QuantizerSettings(local_pf, bits, thresholds, direction, pf, window, channel)
        return cls(*assemble_known((copula0, copula1), (margins0, margins1), settings))

    @property
    def model(self) -> str:
        """The name of the model, or "known" for a detector from `from_models`."""
        return self._model_name

    @property
    def memory(self) -> int:
        """About how many earlier rows count in a score. For stationary vines it is their higher order."""
        return self._model.memory

    @property
    def incoherence(self) -> tuple[float, float] | None:
        """For ``model="vine-subsets"``, the negative probability that had to be repaired under H0 and H1."""
        return self._model.incoherence

    @property
    def copulas(self) -> tuple[JointCopula | StationaryVine | None, JointCopula | StationaryVine | None]:
        """The copula of the readings under H0 and H1, where the model has one."""
        return self._model.copulas

    @property
    def directions(self) -> tuple[str, ...]:
        """For each sensor, "above" if its decision counts the thresholds that a reading reaches, or else "below"."""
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
        model = self._pipeline.sensor_model("a table")
        self._quantized("table")
        if model.levels is None:
            raise ValueError("what a noisy channel delivers is continuous, so there is no table. Use llr, test and roc")
        check_table_size(list(model.levels), _NO_TABLE)
        table = PatternTable(*model.tables())
        return assembled(FusionRule, names=self.names, _model=table, _tuning=self._tuning)

    def _with_scores(self, draws: int | None, rng: Seed, rows_per_alarm: float) -> Detector:
        """Known stationary vines have no training rows, so a simulated path stands in for held-out scores."""
        if not isinstance(self._model, SeriesModel) or self._held_out is not None:
            return self
        wanted = min(max(_PATH_ROWS[0], _PATH_ALARMS * rows_per_alarm), _PATH_ROWS[1])
        rows = math.ceil(wanted) if draws is None else integer(draws, "draws", 100, _MOST_PATH_ROWS)
        return replace(self, _held_out=DeferredHeldOut(self._model.simulated(rows, seed_from(rng))))

    def roc(self, window: int | Duration = 1, *, method: str = "exact", draws: int | None = None, rng: Seed = 0) -> Roc:
        """Give the receiver operating characteristic that the model predicts.

        Parameters
        ----------
        window : int or timedelta, default 1
            The number of instants in a window, or their duration.
        method : {"exact", "gaussian"}, default "exact"
            "gaussian" is the paper's approximation, which takes a window's sum to be normal.
        draws : int, optional
            For a detector without a table, the number of instants to simulate. The default takes some seconds at most.
        rng : int or Generator, default 0
            Seeds that simulation.

        Returns
        -------
        Roc
            The rates of every threshold, if the model is right and the instants are independent.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> h0, h1 = rng.normal(size=(2000, 2)), rng.normal(size=(2000, 2)) + 1.0
        >>> detector = vf.Detector.fit(h0, h1)
        >>> round(detector.roc(window=5).auc, 1)
        0.9
        """
        window = integer(in_rows(window, "window", self._pipeline.clock), "window")
        model = self._pipeline.sensor_model("the predicted roc")
        if model.tabulated:
            return table_roc(self._pipeline, window, method)
        if choice(method, "method", ("exact", "gaussian")) != "exact":
            raise ValueError("method='gaussian' needs a detector with a table")
        null, alternative = self._pipeline.simulated_scores(Simulation.of(model, draws, seed_from(rng), 1.0, window))
        return exact_roc([(Atoms.of(null.scores), window)], [(Atoms.of(alternative.scores), window)])

    def _firing_rates(self, hypothesis: int) -> Floats:
        self._quantized("local rates")
        return np.array([rates[1:].sum() for rates in self._model.decision_rates(hypothesis)])

    def _summary(self) -> Summary:
        return self._behind_channel(self._model.explained(self._sensor_table()))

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
