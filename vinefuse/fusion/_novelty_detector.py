"""The public detector that learns from quiet recordings alone."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import Names, label
from .._core.executors import check_executor
from .._core.messages import warned
from .._core.recordings import Readings, read_timed_recordings
from .._core.records import later, saved_as
from .._core.settings import choice
from .._core.summary import Summary
from .._core.times import Duration, in_rows
from ..pair._kinds import Families
from ..stationary._model import StationaryVine
from ..vine._controls import Controls
from ._network import SensorNetwork
from ._reception import Reception
from ._sensor_metadata import SensorMetadata
from ._statistic import NoEventError
from ._tuning import DESIGN_TUNING, DesignTuning
from .quantizers._quantizer import Quantizer, decision_values, quantized, quiet_quantizers
from .scorers._folds import Layout
from .scorers._held_out import DeferredHeldOut
from .scorers.novelty._novelty_fit import MAX_SENSORS, Quiet, learn_quiet, read_memory
from .scorers.novelty._novelty_scorer import PLANS, NoveltyModel
from .scorers.novelty._residual_models import VineView


@dataclass(frozen=True, repr=False, eq=False)
class NoveltyDetector(SensorNetwork, kind="NoveltyDetector"):
    """A detector that knows only the quiet state, across sensors and in time, and scores how strange each row is.

    Make one with `fit`. Its tests and monitors are those of a `Detector`. It has no model of an event, and so no
    likelihood ratio, no detection rate and no Wald test.

    Attributes
    ----------
    names : tuple of str or None
        The names of the sensors, if the data had any.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> novelty = vf.NoveltyDetector.fit(rng.normal(size=(6000, 3)))
    >>> today = rng.normal(size=(300, 3))
    >>> today[200:, 1] += 4.0
    >>> alarms = novelty.test(pf=0.01).decide(novelty.quantize(today))
    >>> bool(alarms[:200].mean() < 0.05), bool(alarms[205:].all())
    (True, True)
    """

    names: Names
    _quantizers: tuple[Quantizer, ...] | None
    _model: NoveltyModel
    _held_out: DeferredHeldOut
    _left_out: int
    """How many training rows looked like events."""
    _metadata: SensorMetadata = saved_as("rig")
    _reception: Reception | None = later()
    _tuning: DesignTuning = DESIGN_TUNING

    @classmethod
    def fit(
        cls,
        quiet: Readings,
        *,
        bits: int | Sequence[int] | None = None,
        model: str = "auto",
        memory: int | str | Duration = "auto",
        ordered: bool = True,
        local_pf: float | Sequence[float] | None = None,
        thresholds: ArrayLike | None = None,
        families: Families = None,
        criterion: str = "bic",
        truncation: int | str | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NoveltyDetector:
        """Learn the quiet state.

        `bits`, `local_pf` and `thresholds` take one value, a list with one for each sensor, or a dict by column name.

        Parameters
        ----------
        quiet : array_like or frame of shape (n, sensors), or iterable of those
            Readings of up to 250 sensors when all is quiet: one recording in time order, or several. A time index
            gives the `interval`, and cuts them at long gaps. NaN is a lost reading. Constant sensors, switches, near
            copies and a few unlabelled events do no harm.
        bits : int or None, default None
            The bits that a sensor sends, from 1 to 8, or None for raw readings. One bit says that the reading has left
            its usual band, on either side. More cut both tails at equal steps of the normal score.
        model : {"auto", "vine"}, default "auto"
            "auto" combines a linear model, the nearest quiet rows and a vine. "vine" is a stationary vine alone.
        memory : int, timedelta or "auto", default "auto"
            About how many earlier rows count in a score. With 0, each row is scored alone. "auto" takes 64, or none if
            the rows have no order. Recordings must be four times as long, and "auto" takes less if they are not.
        ordered : bool, default True
            False says that the order of the rows means nothing.
        local_pf : float, optional
            The share of the quiet readings that lie outside a one-bit sensor's band. The default is 0.2.
        thresholds : array_like, optional
            The hardware's own thresholds, in the units of the readings, in place of `bits`.
        families : list of str or "all", optional
            The pair families of the vine, as in `Vine.fit`.
        criterion : str, default "bic"
            How to choose among them, as in `Vine.fit`.
        truncation : int or "auto", optional
            The trees of the vine. The default is 3 for ``model="auto"``, and all for a vine alone.
        workers : int, optional
            The number of threads. The default is one for each available core.
        executor : concurrent.futures.Executor, optional
            Runs the folds, in place of threads.
        progress : bool, default False
            Whether to show a progress bar, which needs tqdm.

        Returns
        -------
        NoveltyDetector
            The detector. It keeps held-out scores of its training rows, from which its thresholds come.

        Warns
        -----
        UserWarning
            If sensors drift within the training rows.

        Examples
        --------
        >>> quiet = np.random.default_rng(0).normal(size=(1000, 2))
        >>> vf.NoveltyDetector.fit([quiet[:400], quiet[400:]], bits=1).quantize([[0.0, -3.0]])
        array([[0, 1]], dtype=int16)
        """
        timed = read_timed_recordings(quiet, "quiet")
        clock = timed.clock() if ordered else None
        table, lengths, _ = timed.unbroken(clock) if ordered else timed.recordings
        if (sensors := table.enough_to_fit().values.shape[1]) > MAX_SENSORS:
            raise ValueError(f"quiet has {sensors} columns, and a NoveltyDetector takes at most {MAX_SENSORS} sensors")
        for j in np.flatnonzero(np.isnan(table.values).all(axis=0)).tolist():
            raise ValueError(f"quiet: {label(table.names, j)} has no value, since all its readings are lost")
        check_executor(executor)
        controls = Controls.read(families, criterion, truncation=truncation, workers=workers, progress=progress)
        layout = Layout.of(table.values, lengths if ordered else None)
        settings = choice(model, "model", PLANS), read_memory(in_rows(memory, "memory", clock), layout), controls
        quantizers = quiet_quantizers(table, bits, local_pf, thresholds)
        values = None if quantizers is None else tuple(map(decision_values, quantizers, table.values.T))
        decisions = quantized(table.values, quantizers).astype(float, copy=False)
        scorer, held_out, left_out = learn_quiet(Quiet(decisions, layout, values, table.names, *settings), executor)
        metadata = SensorMetadata.fit(table.values, layout.lengths, clock)
        detector = cls(table.names, quantizers, scorer, DeferredHeldOut(held_out), left_out, metadata)
        warned(detector._drift_notes)
        return detector

    @property
    def model(self) -> str:
        """The name of the model."""
        return self._model.name

    @property
    def memory(self) -> int:
        """About how many earlier rows count in a score."""
        return self._model.memory

    @property
    def drifting(self) -> tuple[str | int, ...]:
        """The sensors that drifted within the training rows, by name or number."""
        return tuple(self.names[j] if self.names else j for j in np.flatnonzero(self._model.scale.drifting).tolist())

    @property
    def copula(self) -> StationaryVine | None:
        """The vine of the sensors that are not constant, if there are any. Under "auto" its order is 0."""
        return next(view.vine for view in self._model.views if isinstance(view, VineView))

    @property
    def llr(self) -> NoReturn:
        """There is none, since that needs a model of the event. Use `score`."""
        raise NoEventError("a likelihood ratio")

    @property
    def sequential(self) -> NoReturn:
        """There is none, since Wald's test needs a model of the event. Use `monitor`."""
        raise NoEventError("Wald's test")

    @property
    def _drift_notes(self) -> list[str]:
        if not self.drifting:
            return []
        remedy = "count for less: each is measured mostly from its own slow mean"
        return [
            f"These sensors drift within the training rows: {', '.join(map(repr, self.drifting))}. They "
            f"{remedy if self.memory else 'would count for less with a memory'}. If they drift on, there may be more "
            "false alarms than asked for: train on a longer period, or leave them out."
        ]

    def _summary(self) -> Summary:
        scale, sent = self._model.scale, "raw readings" if self._quantizers is None else "decisions"
        title = f"NoveltyDetector of {self.sensors} sensors, model {self.model!r}, on {sent}, with memory {self.memory}"
        columns = {"sensor": self.names or [str(j) for j in range(self.sensors)]}
        if self._quantizers is None:
            columns |= {"median": [f"{x:.4g}" for x in scale.centres], "spread": [f"{x:.4g}" for x in scale.spreads]}
        else:
            columns["levels"] = [str(q.levels) for q in self._quantizers]
            columns["outermost thresholds"] = [f"{q.cutoffs[0]:.4g}, {q.cutoffs[-1]:.4g}" for q in self._quantizers]
        columns["in training"] = np.select([scale.spreads == 0, scale.drifting], ["constant", "drifts"], "").tolist()
        left_out = (
            f"{self._left_out} training rows look like events. The model leaves them out, and thresholds count them."
        )
        notes = [*self._drift_notes, *[left_out] * bool(self._left_out)]
        return self._behind_channel(
            Summary(title, list(columns), list(zip(*columns.values(), strict=True)), notes=notes)
        )
