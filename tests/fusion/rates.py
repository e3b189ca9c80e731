"""The bands in which fresh quiet rows must find the rate of a test, or the run length of a monitor.

Each band follows from what docs/method/thresholds.md promises and from the sampling error of the fresh rows.
"""

import numpy as np

ERRORS = 2.5  # standard errors; a right method leaves such a band with one seed in eighty
TEST_TOLERANCE = 1.25  # times the limit, which the true rate of a validated test may reach
MONITOR_TOLERANCE = 1.5  # times the rate of alarms that was asked for, which that of a learnt monitor may reach
REACHED = 0.95  # of the rate that a test aims at; its threshold passes whole held-out windows, of which 30 or more fire
BATCHES = 40  # each far longer than the memory of the simulated sensors; their means give an error to about a tenth


def share_and_error(fired):
    """The share of alarms, and its standard error from consecutive batches, which allows for alarms in bursts."""
    means = [batch.mean() for batch in np.array_split(fired, BATCHES)]
    return fired.mean(), np.std(means, ddof=1) / BATCHES**0.5


def assert_rate_holds(test, fired):
    """A validated test aims as high as its method allows, and fires at the rate that it reports."""
    share, error = share_and_error(fired)
    aim = test.limit * min(1, TEST_TOLERANCE / (1 + 2 * test.pf_error / test.limit))
    assert REACHED * aim <= test.pf <= test.limit
    assert abs(share - test.pf) <= ERRORS * np.hypot(test.pf_error, error)
    assert share <= TEST_TOLERANCE * test.limit + ERRORS * error


def assert_limit_holds(test, fired, reached):
    """For thresholds that are only promised to be safe, such as those of windows with lost reports.

    `reached` is the share of the limit that they must still use, since a test that is too cautious detects less.
    """
    share, error = share_and_error(fired)
    assert reached * test.limit - ERRORS * error <= share <= TEST_TOLERANCE * test.limit + ERRORS * error


def assert_run_length_holds(monitor, asked, quiet):
    """The monitor keeps the run length that was asked for, and has one within the interval that it reports."""
    fired = np.zeros(len(quiet))
    fired[monitor.alarms(quiet)] = 1
    share, error = share_and_error(fired)
    shortest, longest = monitor.run_length_interval
    assert asked <= monitor.run_length <= MONITOR_TOLERANCE * asked
    assert 1 / longest - ERRORS * error <= share <= min(1 / shortest, MONITOR_TOLERANCE / asked) + ERRORS * error
