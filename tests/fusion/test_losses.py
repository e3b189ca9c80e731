"""Lost reports, where a slow background cancels only while its sensors all report."""

import io
import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest

import vinefuse as vf
from tests.fusion.rates import assert_limit_holds
from tests.fusion.streams import lose, recording

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated", "ignore:.*depend on each other")


def rig(rows, hypothesis=0, seed=0, sensors=2):
    """The first sensor sees the event, and the others only the background."""
    noise = 0.3 * recording(rows, hypothesis, 0.0, seed + 1, sensors, shift=0)
    return recording(rows, hypothesis, 0.97, seed, sensors=1, shift=0) + noise + 0.5 * hypothesis * np.eye(sensors)[0]


@cache
def learnt(model="vine", bits=3, sensors=2):
    h0, h1 = (rig(rows, k, sensors=sensors) for k, rows in enumerate((20_000, 10_000)))
    return vf.Detector.fit(h0, h1, model=model, bits=bits, families=["gaussian"])


def alone(detector, rows, hypothesis=0):
    x = rig(rows, hypothesis, seed=7, sensors=detector.sensors)
    x[:, 1:] = np.nan
    return detector.quantize(x)


def in_spells(decisions, rows):
    """The references are out in every second spell of so many rows."""
    return np.where((np.arange(len(decisions)) // rows % 2)[:, None] * np.arange(decisions.shape[1]), np.nan, decisions)


CASES = [("vine", 3, 2), ("vine", None, 2), ("auto", 3, 2), ("empirical", 4, 2), ("gaussian", 3, 3)]


@pytest.mark.parametrize("case", CASES)
def test_every_way_to_decide_keeps_its_rates_when_the_references_die(case):
    detector = learnt(*case)
    quiet, changed = alone(detector, 200_000), alone(detector, 200_000, 1)
    # The background leaves the training rows worth some hundred independent windows, so the test aims at about half
    # its limit. Raw readings are scored again on a shorter excerpt, which is worth fewer still.
    test = detector.test(0.02, 10, draws=5000)
    fired = test.decide(quiet)
    assert_limit_holds(test, fired, reached=0.15 if case[1] is None else 0.5)
    assert fired.mean() <= 0.02
    assert 500 < len(quiet) / len(detector.monitor(500).alarms(quiet)) < 750  # a monitor's margin is at most 1.5
    wald = detector.sequential(0.05, 0.9)
    false, true = (wald.decide(x.reshape(100, 2000, -1)).verdict for x in (quiet, changed))
    assert (false == 1).mean() <= 0.05 and (true == 0).mean() <= 0.1 and (true == 1).mean() > 0.3


@pytest.mark.parametrize("rows", [1, 7, 300])
def test_sensors_that_come_and_go(rows):
    detector = learnt()
    quiet = in_spells(detector.quantize(rig(200_000, seed=7)), rows)
    # The rows without references raise nearly all false alarms, and they are only half of the rows.
    assert 0.003 < detector.test(0.02, 10).decide(quiet).mean() <= 0.02
    assert 500 < len(quiet) / len(detector.monitor(500).alarms(quiet)) < 2 * 750


def test_many_references_that_go_out_together_among_random_losses():
    detector = learnt("vine", 1, 7)
    quiet = lose(in_spells(detector.quantize(rig(100_000, seed=7, sensors=7)), 500), 0.05)
    monitor = detector.monitor(500)
    assert len(quiet) / len(monitor.alarms(quiet)) > 350

    live, rows = monitor.start(), quiet[490:530]
    for k, row in enumerate(rows):
        if k == 14:  # within the first rows of an outage
            vf.save(live, file := io.StringIO())
            live = vf.load(io.StringIO(file.getvalue()))
        live.update(row)
        assert live.level == monitor.levels(rows[: k + 1])[-1]


def test_calibration_sees_the_background_too():
    detector, fresh = learnt(), rig(40_000, seed=3)
    quiet = alone(detector, 200_000)
    # Calibration promises the limit itself. On windows that depend so strongly, its confidence costs up to two thirds.
    assert 0.02 / 3 < detector.test(0.02, 10, calibration=fresh).decide(quiet).mean() <= 0.02
    monitor = pickle.loads(pickle.dumps(detector.rule.monitor(500, calibration=detector.quantize(fresh))))
    assert 450 < len(quiet) / len(monitor.alarms(quiet)) < 1000  # 400 fresh alarms have a standard error of 5% or more


def test_a_loss_that_the_recordings_cannot_check_is_warned_of():
    detector = learnt()
    test, monitor, quiet = detector.test(0.02, 10), detector.monitor(200), alone(detector, 2000)
    assert not test.extrapolated and not monitor.extrapolated
    for call in (test.decide, monitor.alarms):
        with pytest.warns(UserWarning, match="With these reports lost.*extrapolated"):
            call(quiet)


def test_files_and_memory_stay_bounded():
    detector = vf.Detector.fit(rig(300_000, sensors=8), rig(2000, 1, sensors=8), model="independent")
    vf.save(detector, file := io.StringIO())
    assert len(file.getvalue()) < 1e6
    test, quiet = detector.test(0.05, randomize=True), lose(detector.quantize(rig(3000, seed=7, sensors=8)), 0.5)
    tracemalloc.start()
    test.decide(quiet)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8


def test_references_that_cover_for_each_other_and_report_seldom():
    def record(rows, hypothesis=0, seed=0):
        return np.hstack([rig(rows, hypothesis, seed, 3), recording(rows, hypothesis, seed=seed + 2, shift=0)])

    detector = vf.Detector.fit(record(20_000), record(10_000, 1), model="gaussian", bits=2)
    quiet = detector.quantize(record(200_000, seed=7)).astype(float)
    quiet[np.arange(200_000) % 8 > 0, 1:3] = np.nan
    assert len(quiet) / len(detector.monitor(500).alarms(quiet)) > 400


def test_walds_false_alarms_are_kept_although_few_events_are_complete():
    h1 = rig(10_000, 1)
    h1[np.arange(10_000) % 50 > 0, 1] = np.nan
    detector = vf.Detector.fit(rig(20_000), h1, bits=3, families=["gaussian"])
    with pytest.warns(UserWarning, match="Few H1 rows are complete"):
        wald = detector.sequential(0.05, 0.8)
    assert (wald.decide(alone(detector, 200_000).reshape(100, 2000, 2)).verdict == 1).mean() <= 0.05


@pytest.mark.parametrize("memory", [0.0, 0.8])
@pytest.mark.parametrize("outage", [True, False])
def test_losses_among_the_rows_that_set_the_threshold(memory, outage):
    def holed(x):
        return np.where(np.outer(np.arange(len(x)) >= 20_000, [0, 0, 1]), np.nan, x) if outage else lose(x, 0.1)

    events = [recording(300, 1, memory, seed, shift=1.5) for seed in range(8)]
    events[4:] = [x * [1, 1, np.nan] for x in events[4:]]
    detector = vf.Detector.fit(holed(recording(60_000, 0, memory)), events, bits=2, families=["gaussian"])
    quiet = detector.quantize(recording(300_000, 0, memory, seed=9))
    for options in ({}, {"calibration": holed(recording(60_000, 0, memory, seed=5))}):
        monitor = detector.monitor(300, **options)
        # The complete rows hold 70 alarms or more, whose count has a standard error of up to 12%.
        assert 0.85 < len(quiet) / len(monitor.alarms(quiet)) / 300 < 1.55
        assert monitor.caught == 1
