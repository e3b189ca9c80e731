"""The monitor, the sequential test and the threshold that follows drift."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vinefuse as vf
from benchmarks import datasets
from tests.fusion.streams import fresh, learnt, lose, recording

RULE = vf.FusionRule([[0.8, 0.07], [0.08, 0.05]], [[0.4, 0.2], [0.15, 0.25]], names=["a", "b"])


def draw(table, shape, seed=0):
    patterns = np.random.default_rng(seed).choice(table.size, shape, p=table.ravel())
    return np.stack(np.unravel_index(patterns, table.shape), axis=-1)


@pytest.mark.parametrize(("shift", "asked"), [(0.05, 500), (1.0, 500), (1.5, 1e9)])
def test_a_normal_shift_against_siegmunds_approximation(shift, asked):
    copula = vf.StandardCopula("gaussian", 2, correlation=np.eye(2))
    detector = vf.Detector.from_models(copula, copula, stats.norm(), [stats.norm(shift), stats.norm()], bits=None)
    monitor = detector.monitor(asked, draws=50_000)
    reach = monitor.threshold + 1.166 * shift
    assert (np.expm1(reach) - reach) / (shift**2 / 2) == pytest.approx(asked, rel=0.06)


@pytest.mark.parametrize(("memory", "bits"), [(0.0, 1), (0.8, 1), (0.8, None)])
def test_a_learnt_monitor_keeps_its_run_length(memory, bits):
    detector = learnt(memory, bits)
    monitor = detector.monitor(500)
    assert 400 < 600_000 / len(monitor.alarms(fresh(detector, 600_000, 0, memory))) < 600
    delays = [monitor.alarms(run)[0] + 1 for run in fresh(detector, 180_000, 1, memory).reshape(-1, 600, 3)]
    assert np.mean(delays) == pytest.approx(monitor.delay, rel=0.2)


def test_a_run_length_beyond_the_data_is_extrapolated():
    detector = learnt(0.8, 1, rows=5000)
    with pytest.warns(UserWarning, match="extrapolated.*about 100000 rows"):
        monitor = detector.monitor(10_000)
    assert monitor.extrapolated and len(monitor.alarms(fresh(detector, 600_000, 0, 0.8))) < 3 * 60


@pytest.mark.parametrize("bits", [1, None])
def test_row_by_row_equals_all_at_once_across_a_restart(bits):
    detector = learnt(0.0, bits, rows=5000)
    monitor, decisions = detector.monitor(50), lose(fresh(detector, 300, 1), 0.1)
    live, fired = monitor.start(), []
    for k, row in enumerate(decisions):
        if k == 100:
            vf.save(live, file := io.StringIO())
            live = pickle.loads(pickle.dumps(vf.load(io.StringIO(file.getvalue()))))
        fired.append(live.update(row if k % 2 else row.tolist()))
    assert np.flatnonzero(fired).tolist() == monitor.alarms(decisions).tolist() and 10 < sum(fired) < 100
    assert (live.rows, live.level) == (300, monitor.levels(decisions)[-1])


def test_a_live_monitor_needs_constant_memory():
    live, rows = RULE.monitor(500).start(), draw(RULE.p0, 70_000)
    assert np.flatnonzero([live.update(row) for row in rows]).tolist() == live.monitor.alarms(rows).tolist()
    tracemalloc.start()
    for row in rows[:20_000]:
        live.update(row)
    assert tracemalloc.get_traced_memory()[1] < 20_000
    tracemalloc.stop()


@pytest.mark.parametrize("row", [[0, 2], [0], [0, 0.5], ["0", 1], [[0, 1], [0, 1]], {"a": 0, "c": 1}, [np.inf, 0]])
def test_a_bad_row_leaves_the_state_as_it_was(row):
    monitor, test = RULE.monitor(500).start(), RULE.test(0.1).start()
    monitor.update([0, 1]), test.confirm([0, 1], True)
    before = pickle.dumps((monitor, test))
    for call in (monitor.update, test.decide, lambda x: test.confirm(x, False)):
        with pytest.raises(ValueError):
            call(row)
    assert (monitor, test) == pickle.loads(before)


def test_rows_are_matched_by_name():
    live = RULE.monitor(500).start()
    live.update([0, 1]), live.update({"b": 0, "a": 1}), live.update(pd.Series({"b": 0, "a": 1}))
    assert live.level == pytest.approx(np.log(0.2 / 0.07) + 2 * np.log(0.15 / 0.08))


def test_patterns_that_rule_out_a_hypothesis():
    rule = vf.FusionRule([0.5, 0.5, 0], [0, 0.5, 0.5])
    monitor = rule.monitor(1000)
    assert monitor.alarms([[1], [0], [2], [0], [2]]).tolist() == [2, 4] and monitor.delay == pytest.approx(2)
    assert rule.sequential(0.01, 0.99).decide([[[1], [0], [2]], [[1], [2], [0]]]).verdict.tolist() == [0, 1]


@pytest.mark.parametrize("loss", [0, 0.4])
def test_walds_test_keeps_both_rates_and_saves_rows(loss):
    test = RULE.sequential(pf=0.01, pd=0.95)
    quiet, changed = (test.decide(lose(draw(table, (10_000, 80)), loss)) for table in (RULE.p0, RULE.p1))
    assert (quiet.verdict == 1).mean() <= 0.01 and (changed.verdict == 1).mean() >= 0.95
    fixed = next(n for n in range(1, 99) if RULE.test(0.01, n, randomize=True).pd >= 0.95)
    assert loss or max(quiet.rows.mean(), changed.rows.mean()) < 0.7 * fixed


def test_walds_test_under_serial_dependence():
    detector = learnt(0.8, 1)
    test = detector.sequential(pf=0.01, pd=0.95)
    quiet, changed = (test.decide(fresh(detector, 1_200_000, k, 0.8).reshape(-1, 400, 3)) for k in (0, 1))
    assert 0.002 < (quiet.verdict == 1).mean() < 0.012 and 0.945 < (changed.verdict == 1).mean() < 0.985


def test_a_run_that_ends_early_is_open():
    assert tuple(RULE.sequential(0.01, 0.95).decide(pd.DataFrame({"b": [0, 1], "a": [0, 0]}))) == (-1, 2)


def tracked(test, windows, lag=20):
    live, alarms = test.start(), []
    for k, window in enumerate(windows):
        alarms.append(live.decide(window))
        if k >= lag:
            live.confirm(windows[k - lag], alarms[k - lag])
    return np.mean(alarms)


@pytest.mark.parametrize(("window", "drift"), [(1, 1.5), (1, -1.5), (4, 1.0)])
def test_the_threshold_follows_drift(window, drift):
    detector = vf.Detector.fit(recording(3000), recording(3000, 1), bits=3)
    test, z = detector.test(0.05, window), recording(4000 * window, seed=1)
    windows = detector.quantize(z + np.linspace(0, drift, len(z))[:, None]).reshape(-1, window, 3)
    assert abs(np.log(test.decide(windows).mean() / 0.05)) > 1
    assert tracked(test, windows) == pytest.approx(0.05, abs=0.01)


def test_a_live_test_starts_as_its_test_and_survives_a_restart():
    test, windows = RULE.test(0.05, 3), lose(draw(RULE.p1, (200, 3)), 0.1)
    live = test.start()
    assert [live.decide(window) for window in windows] == test.decide(windows).tolist()
    live.confirm(windows[0], np.True_)
    vf.save(live, file := io.BytesIO())
    assert vf.load(io.BytesIO(file.getvalue())).threshold == live.threshold > test.threshold
    with pytest.raises(ValueError, match="alarm must be True or False"):
        live.confirm(windows[0], 0.3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_drift_in_an_office(data_folder):
    data = datasets.suite(data_folder, "occupancy")
    detector = vf.Detector.fit(*data.train)
    assert 0.04 < tracked(detector.test(0.05), detector.quantize(data.rows.test[0])) < 0.06


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RULE.monitor(0.5), "run_length must be"),
        (lambda: RULE.monitor(np.nan), "run_length must be"),
        (lambda: RULE.sequential(0.05, 0.01), "must be above pf"),
        (lambda: RULE.test(0.1).start(step=0), "step must be"),
        (lambda: vf.FusionRule([0.5, 0.5], [0.5, 0.5]).monitor(100), "no evidence"),
    ],
)
def test_wrong_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_live_test_of_raw_readings_answers_as_the_fixed_one_until_it_has_feedback():
    test = learnt(0.0, None).test(0.2, 3, method="validated")
    live, windows = test.start(), lose(recording(180, seed=3), 0.03).reshape(-1, 3, 3)
    answers = [live.decide(window) for window in windows]
    assert answers == test.decide(windows).tolist() == [live.decide(window) for window in windows]
    for window, answer in zip(windows, answers, strict=True):
        live.confirm(window, answer)
    assert (live.confirmed, live.false_alarms) == (60, sum(answers))
