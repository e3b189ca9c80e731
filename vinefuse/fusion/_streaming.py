"""The ways to decide on a stream, which a rule and a detector share."""

from __future__ import annotations

from .._numerics.arrays import Seed
from .decisions._monitor import Monitor, make_monitor
from .decisions._sequential import SequentialTest, make_sequential
from .scores._statistic import Statistic
from .thresholds.streams._design import ScoreSource


class Streaming(Statistic):
    def monitor(self, run_length: float, *, draws: int | None = None, rng: Seed = 0) -> Monitor:
        """Make a CUSUM that watches a stream for a change from H0 to H1.

        A learnt detector sets its threshold from held-out scores, with their serial dependence. For a known table it
        is computed without simulation.

        Parameters
        ----------
        run_length : float
            The least mean number of rows between false alarms, up to 1e15.
        draws : int, optional
            For a known model without a table, the number of instants to simulate. The default is 100,000, or 10,000
            if each takes an integration.
        rng : int or Generator, default 0
            Seeds that simulation.

        Returns
        -------
        Monitor
            The monitor, with the run length that it reaches and its expected delay.

        Examples
        --------
        >>> monitor = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(run_length=1e9)
        >>> round(monitor.delay)
        19
        """
        return make_monitor(ScoreSource(self, draws, rng), run_length)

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
        return make_sequential(ScoreSource(self, draws, rng), pf, pd)
