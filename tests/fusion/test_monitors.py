"""What a monitor reports of itself: its delay, the share of events caught, and the run length of a given threshold."""

import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from tests.fusion.streams import fresh, learnt, recording

GAUSSIAN = {"families": ["gaussian"]}
X = recording(3000)


def true_delay(detector, monitor, memory, shift=0.7):
    runs = detector.quantize(recording(120_000, 1, memory, seed=1, shift=shift)).reshape(-1, 600, 3)
    return np.mean([monitor.alarms(run)[0] + 1 for run in runs])


def test_the_delay_from_events_that_are_shorter_than_it():
    events = np.random.default_rng(0).permutation(recording(6000, 1, 0.8).reshape(-1, 10, 3))
    detector = vf.Detector.fit(recording(20_000, 0, 0.8), events, bits=2, **GAUSSIAN)
    with pytest.warns(UserWarning, match="The delay is extrapolated"):
        monitor = detector.monitor(500)
    assert monitor.delay == pytest.approx(true_delay(detector, monitor, 0.8), rel=0.25) and not monitor.extrapolated
    alarmed = [len(monitor.alarms(detector.quantize(x))) > 0 for x in events]
    assert monitor.caught == pytest.approx(np.mean(alarmed), abs=0.02)


def test_one_short_event_cannot_check_a_delay():
    detector = vf.Detector.fit(recording(20_000, 0, 0.95), recording(60, 1, 0.95, shift=1.5), bits=2, **GAUSSIAN)
    with pytest.warns(UserWarning, match="The delay is extrapolated"):
        detector.monitor(100)


@pytest.mark.parametrize("traceless", [1, 10])
def test_events_without_a_trace_show_in_the_share_caught(traceless):
    events = [recording(150, 1, 0.5, seed, shift=3.0 * (seed >= traceless)) for seed in range(20)]
    detector = vf.Detector.fit(recording(30_000, 0, 0.5), events, bits=3, **GAUSSIAN)
    monitor = detector.monitor(2000)
    assert monitor.caught == pytest.approx(1 - traceless / 20, abs=0.11) and f"{monitor.caught:.0%}" in repr(monitor)
    assert 0.6 < monitor.delay / true_delay(detector, monitor, 0.5, 3.0) < 2.5


@pytest.mark.filterwarnings("ignore:The run length is extrapolated")
def test_events_without_a_trace_that_are_no_longer_than_the_others():
    events = [recording(30, 1, 0.5, seed, shift=1.2 * (seed % 4 > 0)) for seed in range(60)]
    detector = vf.Detector.fit(recording(20_000, 0, 0.5), events, bits=2, **GAUSSIAN)
    monitor = detector.monitor(2000)
    assert monitor.delay == pytest.approx(true_delay(detector, monitor, 0.5, 1.2), rel=0.25) and monitor.caught < 0.8


def test_a_threshold_of_ones_own():
    walk = vf.FusionRule([0.7, 0.3], [0.3, 0.7]).monitor(threshold=1.5 * np.log(7 / 3))
    assert walk.run_length == pytest.approx(1 / 0.3 + 1 / 0.09, rel=1e-3)  # the mean wait for two heads in a row
    assert walk.run_length_interval == (walk.run_length,) * 2 and walk.caught is None

    for memory in (0.0, 0.8):
        detector = learnt(memory, 1)
        monitor, quiet = detector.monitor(threshold=4 + 15 * memory), fresh(detector, 600_000, 0, memory)
        low, high = monitor.run_length_interval
        assert low < len(quiet) / len(monitor.alarms(quiet)) < high < 2 * low
        with pytest.warns(UserWarning, match="extrapolated"):
            assert detector.monitor(threshold=300).run_length_interval[1] == np.inf

    copula = vf.StandardCopula("gaussian", 2, correlation=np.eye(2))
    known = vf.Detector.from_models(copula, copula, stats.norm(), [stats.norm(1), stats.norm()], bits=None)
    low, high = known.monitor(threshold=4.0, draws=20_000).run_length_interval
    assert low < 2 * (np.expm1(5.166) - 5.166) < high < 1.3 * low  # Siegmund's approximation


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a run_length or a threshold"),
        ({"run_length": 100, "threshold": 3}, "either a run_length or a threshold"),
        ({"threshold": -1}, "threshold must be"),
        ({"run_length": 100, "confidence": 0.9}, "confidence needs calibration"),
        ({"threshold": 3, "calibration": X, "confidence": 0.9}, "does not go with a threshold"),
        ({"run_length": 2000, "calibration": X}, "has 3000 rows.*at least 5992"),
        ({"threshold": 3, "calibration": X[:0]}, "has no rows"),
    ],
)
def test_wrong_options_of_a_monitor(options, message):
    with pytest.raises(ValueError, match=message):
        learnt(0.0, 1).monitor(**options)
