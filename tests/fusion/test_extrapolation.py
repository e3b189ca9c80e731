"""The warning that recordings are too few or too short to check a rate."""

import warnings

import numpy as np
import pytest

import vinefuse as vf
from tests.fusion.streams import fresh, learnt, recording

GAUSSIAN = {"families": ["gaussian"]}


def days(count, seed, hypothesis=0, rows=1000):
    offsets = 0.5 * np.random.default_rng([seed, hypothesis]).normal(size=(count, 1, 3))
    return recording(count * rows, hypothesis, seed=seed).reshape(count, rows, 3) + offsets


@pytest.mark.parametrize("seed", range(3))
def test_ten_days_check_no_rate(seed):
    detector = vf.Detector.fit(days(10, seed), days(10, seed, 1), bits=2, **GAUSSIAN)
    for make in (lambda: detector.monitor(200), lambda: detector.test(0.05), lambda: detector.sequential(0.1, 0.8)):
        with pytest.warns(UserWarning, match="extrapolated"):
            assert make().extrapolated


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_enough_rows_give_no_warning(memory):
    for seed in range(5):
        detector = vf.Detector.fit(*(recording(20_000, k, memory, seed) for k in (0, 1)), bits=3, **GAUSSIAN)
        with warnings.catch_warnings(action="error"):
            assert not detector.monitor(500).extrapolated and not detector.test(0.01).extrapolated


def test_short_quiet_recordings_warn_and_stay_cautious():
    pieces = np.random.default_rng(0).permutation(recording(40_000, 0, 0.9).reshape(-1, 10, 3))
    detector = vf.Detector.fit(pieces, recording(5000, 1, 0.9), bits=2, **GAUSSIAN)
    with pytest.warns(UserWarning, match=r"extrapolated.*in recordings of \d+ rows or more"):
        monitor, test = detector.monitor(500), detector.test(0.05, 30)
    quiet = fresh(detector, 210_000, 0, 0.9)
    assert (
        test.extrapolated and test.decide(quiet).mean() < 0.06 and 350 < len(quiet) / len(monitor.alarms(quiet)) < 3000
    )


def test_a_window_longer_than_the_data_warns_for_every_method_that_the_default_takes():
    for memory, method in ((0.0, "exact"), (0.8, "validated")):
        with pytest.warns(UserWarning, match="extrapolated"):
            assert learnt(memory, 1, rows=5000).test(0.01, 6000).method == method
