"""What every detector on readings does, whether or not it knows the event: quantize, test and evaluate."""

from __future__ import annotations

from dataclasses import replace
from datetime import timedelta
from typing import Any, Self

from .._core.containers import unwrap_recordings
from .._core.messages import warn
from .._core.recordings import (
    Readings,
    check_each,
    read_timed_recordings,
    stacked_if_even,
)
from .._core.settings import choice, integer, read_goal, read_names
from .._core.summary import Summary
from .._core.tables import check_table
from .._core.times import Duration, duration, in_rows
from .._numerics.arrays import Floats, Seed
from ._pipeline import Pipeline
from ._reception import Reception, receive
from ._sensor_metadata import SensorMetadata
from ._streaming import Streaming
from .channels._channel import Channel
from .decisions._choice import METHODS, Request, plain_test, requested_test
from .decisions._methods import CalibratedMethod
from .decisions._window import FusionTest
from .distributions._scores import seed_from
from .distributions.sums._roc import Roc, sample_roc
from .events._monitors import survey
from .events._results import Findings
from .events._watch import Watch
from .quantizers._quantizer import Quantizer, quantized
from .scorers._held_out import DeferredHeldOut


class SensorNetwork(Streaming):
    """A statistic with quantizers before it, so that it takes the readings themselves."""

    _quantizers: tuple[Quantizer, ...] | None
    _held_out: DeferredHeldOut | None
    _metadata: SensorMetadata | None
    _reception: Reception | None

    def __post_init__(self) -> None:
        if self._metadata and len(self._metadata.limits) != self.sensors:
            raise ValueError("the limits of health do not match the sensors")
        read_names(self.names, self.sensors)
        levels = None if self._quantizers is None else tuple(quantizer.levels for quantizer in self._quantizers)
        if self._model.levels != levels:
            raise ValueError("the model does not match the quantizers")
        if self._reception:
            self._reception.scorer(self._model, self.names)

    def _assembled(self) -> Pipeline:
        return Pipeline(
            self.names, self._model, self._tuning, self._quantizers, self._reception, self._held_out, self._metadata
        )

    @property
    def channel(self) -> Channel | None:
        """The channel before the fusion centre, for a detector from `through`."""
        return self._reception.channel if self._reception else None

    @property
    def thresholds(self) -> tuple[Floats, ...]:
        """Each sensor's thresholds, rising."""
        return tuple(q.cutoffs for q in self._quantized("thresholds"))

    @property
    def interval(self) -> timedelta | None:
        """The time from one training row to the next, if those had a time index."""
        clock = self._pipeline.clock
        return None if clock is None else duration(clock.interval)

    def quantize(self, z: Readings) -> Any:
        """Turn readings into the decisions that the sensors send.

        Parameters
        ----------
        z : array_like or frame, shape (..., sensors), or iterable of tables
            The readings, or recordings as `fit` takes them. NaN is a lost reading.

        Returns
        -------
        ndarray of shape (..., sensors), or list of ndarray
            Whole numbers from 0, with NaN for a lost report. With ``bits=None`` it is a copy of the readings.
            Recordings of unequal lengths give a list with an array for each.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> h0, h1 = rng.normal(size=(2000, 2)), rng.normal(size=(2000, 2)) + 1.0
        >>> detector = vf.Detector.fit(h0, h1)
        >>> detector.quantize([[2.5, 0.0], [np.nan, 3.0]])
        array([[ 1.,  0.],
               [nan,  1.]])
        >>> [part.shape for part in detector.quantize([h0[:5], h0[5:8]])]
        [(5, 2), (3, 2)]
        """
        clock = self._pipeline.clock
        given = unwrap_recordings(z, "readings", self.sensors, self.names, timed=clock is not None, any_shape=True)
        for table in given.tables:
            if clock and table.times and not table.times.flaw:
                clock.gap_for(table.times.ticks, "readings")  # the last chance to warn, as decisions have no times
        if given.listed:
            return stacked_if_even([quantized(x.values, self._quantizers) for x in check_each(given, self.sensors)])
        readings = check_table(given.tables[0], self.sensors).finite(missing=True)
        return quantized(readings.values, self._quantizers)

    def through(self, channel: Channel, *, rng: Seed = 0) -> Self:
        """Give the detector for what the fusion centre receives through a channel.

        Its `llr`, `score`, tests and monitors take what `Channel.transmit` gives. Calls that take readings, such as
        `evaluate`, `events` and a calibration, simulate the channel. The ratio is exact for a table or for independent
        sensors, and beyond that comes from mixtures that are fitted to the model. A detector with memory, or one of
        novelty, scores the likeliest decisions.

        Parameters
        ----------
        channel : Channel
            It must take the decisions of each sensor.
        rng : int or Generator, default 0
            Seeds the noise on readings, and on the training rows by which thresholds are checked.

        Returns
        -------
        Detector or NoveltyDetector
            One with the same quantizers.

        Examples
        --------
        >>> from scipy import stats
        >>> copula = vf.StandardCopula("clayton", 2, theta=2.0)
        >>> detector = vf.Detector.from_models(copula, copula, stats.norm(0), stats.norm(1))
        >>> heard = detector.through(vf.Channel.flipping([0.0, 0.5]))
        >>> bool(np.isclose(heard.llr([1, 0]), detector.llr([1, np.nan])))
        True
        """
        if self._reception:
            raise ValueError("this detector has a channel already. Give the new one to the detector that it came from")
        reception, held_out = receive(self._model, self.names, self._held_out, Reception(channel, seed_from(rng)))
        return replace(self, _reception=reception, _held_out=held_out)

    def explain(self, readings: Readings) -> Any:
        """Give each sensor's part in each row's score.

        A large part says that the sensor shows the event. That is evidence, and not cause: a fault shows in all sensors
        that it reaches, and of two that fall out of step either may be at fault.

        Parameters
        ----------
        readings : array_like or frame of shape (n, sensors), or iterable of those
            The readings themselves, in time order. NaN is a lost reading.

        Returns
        -------
        ndarray of shape (n, sensors), or list of ndarray
            The parts, with the sensors in the order of `names`. Each row adds up to its `score`, where an infinite
            one counts as 1,000.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> novelty = vf.NoveltyDetector.fit(rng.normal(size=(2000, 3)))
        >>> int(novelty.explain(rng.normal(size=(50, 3)) + [0, 0, 3]).sum(axis=0).argmax())
        2
        """
        timed = read_timed_recordings(readings, "readings", self.sensors, self.names)
        clock = self._pipeline.clock
        table, lengths, _ = timed.unbroken(clock) if clock and not self._model.memoryless else timed.recordings
        return timed.recordings.as_given(self._pipeline.explain(table.values, lengths))

    def health(self, readings: Readings) -> Findings:
        """Find the sensors that are dead, frozen or far out of range.

        A sensor is dead after 30 lost readings in a row, or more if it often lost some in training. It is frozen if it
        keeps one value for ten times as long as it ever did in training, and for 30 rows at least. It is out of range
        beyond twice the width of its training range, or more if its tails are heavy. One that was constant in training
        can only be dead.

        Parameters
        ----------
        readings : array_like or frame of shape (n, sensors), or iterable of those
            The readings themselves, in time order. NaN is a lost reading.

        Returns
        -------
        Findings
            Each spell, with its sensor, its kind and its times.

        Warns
        -----
        UserWarning
            If the detector keeps nothing of training rows, so that only dead sensors can be found.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> novelty, today = vf.NoveltyDetector.fit(rng.normal(size=(2000, 3))), rng.normal(size=(500, 3))
        >>> today[100:300, 1] = 0.5
        >>> novelty.health(today)
        1 finding
        sensor  kind    start  end  ongoing
        1       frozen  100    299
        """
        if self._metadata is None:
            warn(
                "This detector comes from known models or from a file of version 0.2, and so does not know how its "
                "sensors behaved in training. Only dead ones are found"
            )
        watch = Watch([], self.names, self._metadata or SensorMetadata.unknown(self.sensors), self._tuning)
        return survey(watch, readings).events.findings

    def test(
        self,
        pf: float,
        window: int | Duration = 1,
        *,
        method: str | None = None,
        randomize: bool = False,
        calibration: Readings | None = None,
        confidence: float | None = None,
        ordered: bool = True,
        draws: int | None = None,
        rng: Seed = 0,
    ) -> FusionTest:
        """Make a test on the summed scores of a window, with the largest critical region that keeps a limit.

        Parameters
        ----------
        pf : float
            The highest false-alarm rate to accept, for one window. From held-out scores the rate is an estimate, and
            two standard errors above it may reach 1.25 times this. `calibration` gives a confidence statement.
        window : int or timedelta, default 1
            The number of consecutive instants on which one decision rests, or their duration.
        method : {None, "validated", "exact", "gaussian"}, default None
            How to set the threshold. "validated" uses the held-out scores of the training rows, and allows for their
            serial dependence. "exact" uses the model's own distribution, by simulation if it has no table. "gaussian"
            is the paper's approximation to that, which can exceed `pf` many times over. None is "validated" for a model
            that is "auto" or has a memory, if a simulation would need more than its default draws, and if the held-out
            scores contradict the model. Otherwise it is "exact". A `NoveltyDetector` supports only "validated".
        randomize : bool, default False
            Whether to decide at random at the threshold, so as to reach `pf` although the patterns are few.
        calibration : array_like or frame of shape (n, sensors), or iterable of those, optional
            H0 readings that were not used in fitting. They are cut into consecutive windows, and set the threshold in
            place of `method`.
        confidence : float, optional
            With `calibration`, the probability that the true rate is under `pf`. The default is 0.95.
        ordered : bool, default True
            False says that the order of the calibration rows means nothing.
        draws : int, optional
            For a detector without a table, the number of instants to simulate. The default takes some seconds at most.
        rng : int or Generator, default 0
            Seeds that simulation.

        Returns
        -------
        FusionTest
            The test, with the rates that it reaches and with notes on what the check has found.

        Warns
        -----
        UserWarning
            If the rate is extrapolated, or if the rate that is reached is far under `pf`.

        References
        ----------
        Tong, X., Feng, Y. and Li, J. J. (2018). Neyman-Pearson classification algorithms and NP receiver operating
        characteristics. Science Advances 4.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> h0, h1 = rng.normal(size=(2000, 2)), rng.normal(size=(2000, 2)) + 1.0
        >>> detector = vf.Detector.fit(h0, h1)
        >>> test = detector.test(pf=0.05, window=10, method="validated")
        >>> test.pf <= 0.05, test.pd > 0.8
        (True, True)
        """
        pf, window = read_goal(pf, in_rows(window, "window", self._pipeline.clock))
        seed = seed_from(rng)
        statistic = self._with_scores(draws, seed, window / pf)
        request = Request(statistic, pf, window, bool(randomize), draws, seed)
        fresh = self._calibration(calibration, confidence, ordered)
        if fresh is None:
            return requested_test(request, method)
        if method is not None and choice(method, "method", METHODS) != "exact":
            raise ValueError(f"method={method!r} does not go with calibration, which sets the threshold itself")
        if randomize:
            raise ValueError("randomize=True does not go with calibration")
        return plain_test(CalibratedMethod.of(statistic, pf, window, fresh, request.simulation(1.0)))

    def evaluate(self, h0: Readings, h1: Readings, window: int | Duration = 1, *, ordered: bool = True) -> Roc:
        """Measure the receiver operating characteristic on fresh readings.

        Parameters
        ----------
        h0, h1 : array_like or frame of shape (n, sensors), or iterable of those
            Readings under H0 and under H1 that were not used in fitting. Each recording is cut into consecutive
            windows, and the rows left over at its end are not used.
        window : int or timedelta, default 1
            The number of instants in a window, or their duration.
        ordered : bool, default True
            False says that the order of the rows means nothing, so that windows are made of rows in a random order.

        Returns
        -------
        Roc
            The rates that every threshold gives on these windows.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> h0, h1 = rng.normal(size=(2000, 2)), rng.normal(size=(2000, 2)) + 1.0
        >>> detector = vf.Detector.fit(h0, h1)
        >>> fresh0, fresh1 = rng.normal(size=(5000, 2)), rng.normal(size=(5000, 2)) + 1.0
        >>> round(detector.evaluate(fresh0, fresh1, window=5).auc, 1)
        0.9
        """
        window = integer(in_rows(window, "window", self._pipeline.clock), "window")

        def sums(readings: Readings, what: str) -> Floats:
            table, lengths, _ = self._decisions(self._recordings(readings, what, ordered), ordered)
            if not (lengths >= window).any():
                raise ValueError(f"{what} holds no window: it needs a recording of at least {window} rows")
            return self._pipeline.scorer.window_sums(table.values, window, lengths)

        return sample_roc(sums(h0, "h0"), sums(h1, "h1"), window)

    def _behind_channel(self, summary: Summary) -> Summary:
        """A table of the sensors, with a column for their channels if they have any."""
        if self._reception is None:
            return summary
        links = self._reception.links(self._model, self.names)
        rows = [[*row, link.describe()] for row, link in zip(summary.rows, links, strict=False)]
        return summary._replace(header=[*summary.header, "channel"], rows=rows)

    def _quantized(self, what: str) -> tuple[Quantizer, ...]:
        """The quantizers, or an error that says that a detector without any has no `what`."""
        if self._quantizers is None:
            raise ValueError(f"a detector on raw readings (bits=None) has no {what}. Use its score, test and monitor")
        return self._quantizers
