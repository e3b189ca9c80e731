"""The ways to decide on a stream, which a rule and a detector share."""

from __future__ import annotations

from .._core.recordings import Readings, Recordings, read_timed_recordings, shuffled_order
from .._core.settings import fraction
from .._core.times import Duration
from .._numerics.arrays import Seed
from ._statistic import Statistic
from .decisions._monitor import Monitor, make_monitor, read_run_length
from .decisions._sequential import SequentialTest, make_sequential
from .scorers._folds import Layout
from .thresholds._calibration import Calibration

_CONFIDENCE = 0.95  # as is usual


class Streaming(Statistic):
    """A statistic that can also be added up along a stream, by a CUSUM or by a sequential test."""

    def monitor(
        self,
        run_length: float | Duration | None = None,
        *,
        settle: int | Duration | str | None = "auto",
        threshold: float | None = None,
        calibration: Readings | None = None,
        confidence: float | None = None,
        ordered: bool = True,
        draws: int | None = None,
        rng: Seed = 0,
    ) -> Monitor:
        """Make a monitor that watches a stream for events.

        A learnt detector sets its limits from held-out scores, with their serial dependence. For a known table they
        are computed without simulation.

        Parameters
        ----------
        run_length : float or timedelta, optional
            The average run length (ARL), which is the mean number of rows between false events, up to 1e15. A detector
            that has an `interval` also takes the time between them. From held-out scores it is an estimate.
        settle : int, timedelta, "auto" or None, default "auto"
            How long after its alarm a lasting event settles: it stays ongoing, and the monitor watches for further
            events. "auto" is 200 rows for a learnt detector, and never for known likelihood ratios. With None nothing
            settles, and the baseline does not follow drift either.
        threshold : float, optional
            A CUSUM threshold of your own, in place of `run_length`. The monitor reports the run length that it gives,
            and its events keep that too.
        calibration : array_like or frame of shape (n, sensors), or iterable of those, optional
            H0 readings that were not used in fitting, or decisions for a `FusionRule`. They set the threshold or, if
            that is given, measure its run length.
        confidence : float, optional
            With `calibration` and `run_length`, the probability that the true run length is at least the one asked
            for. The default is 0.95.
        ordered : bool, default True
            False says that the order of the calibration rows means nothing.
        draws : int, optional
            For a known model without a table, the number of instants to simulate. The default is 100,000, or 10,000
            if each takes an integration.
        rng : int or Generator, default 0
            Seeds that simulation.

        Returns
        -------
        Monitor
            The monitor, with the run length that it reaches and its expected delay.

        Warns
        -----
        UserWarning
            If the run length or the delay is extrapolated, or if the monitor could catch no plausible fault.

        Examples
        --------
        >>> monitor = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(run_length=1e9)
        >>> round(monitor.delay)
        19
        """
        if confidence is not None and threshold is not None:
            raise ValueError("confidence does not go with a threshold of your own, which leaves nothing to choose")
        fresh = self._calibration(calibration, confidence, ordered)
        rows = None if run_length is None else read_run_length(run_length, self._pipeline.clock)
        statistic = self._with_scores(draws, rng, rows or 1)
        return make_monitor(statistic, rows, threshold, fresh, draws, rng, settle)

    def sequential(self, pf: float, pd: float, *, draws: int | None = None, rng: Seed = 0) -> SequentialTest:
        """Make Wald's sequential test, which stops as soon as the evidence suffices.

        Parameters
        ----------
        pf : float
            The highest false-alarm rate to accept.
        pd : float
            The lowest detection rate to accept.
        draws : int, optional
            For a known model without a table, the number of instants to simulate. The default is 100,000, or 10,000
            if each takes an integration.
        rng : int or Generator, default 0
            Seeds that simulation.

        Returns
        -------
        SequentialTest
            The test, with the rates that it reaches and the rows that it takes on average.

        Examples
        --------
        >>> test = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).sequential(pf=0.01, pd=0.95)
        >>> [round(rows) for rows in test.mean_rows]
        [4, 5]
        """
        return make_sequential(self._with_scores(draws, rng, 1), pf, pd, draws, rng)

    def _with_scores(self, draws: int | None, rng: Seed, rows_per_alarm: float) -> Statistic:
        """Itself, or a copy with simulated scores if it has no other way to a threshold."""
        return self

    def _calibration(self, readings: Readings | None, confidence: float | None, ordered: bool) -> Calibration | None:
        """The fresh quiet readings of a call as decisions, or None if it has none."""
        if readings is None:
            if confidence is not None:
                raise ValueError("confidence needs calibration: readings under H0 that were not used in fitting")
            return None
        confidence = _CONFIDENCE if confidence is None else fraction(confidence, "confidence")
        fresh = self._recordings(readings, "calibration", ordered)
        layout = Layout.of(fresh.table.values, fresh.lengths if ordered else None)
        if not ordered:  # a copied stretch shows only in the given order, so the groups follow the rows afterwards
            layout = layout.reordered(shuffled_order(layout.rows))
        return Calibration(self._decisions(fresh, ordered), layout, confidence)

    def _recordings(self, readings: Readings, what: str, ordered: bool = True) -> Recordings:
        """A user's recordings, cut at their long gaps if the training rows had times too."""
        timed = read_timed_recordings(readings, what, self.sensors, self.names)
        clock = self._pipeline.clock
        return timed.unbroken(clock) if clock and ordered else timed.recordings

    def _decisions(self, readings: Recordings, ordered: bool) -> Recordings:
        """What the fusion centre receives for these readings, shuffled if their order means nothing."""
        self._pipeline.scorer.require("ordered=False", memoryless=not ordered)
        sent = self._pipeline.send(readings.table.values)
        decisions = readings._replace(table=readings.table._replace(values=sent))
        return decisions if ordered else decisions.shuffled()
