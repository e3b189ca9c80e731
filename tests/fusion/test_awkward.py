"""Copied rows, events beyond the training range, and recordings that are few or short."""

import warnings

import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from tests.fusion.streams import fresh, learnt, recording
from vinefuse._numerics.resampling import copy_groups

GAUSSIAN = {"families": ["gaussian"]}
X = recording(3000)
COARSE = {
    "switches": X > 0.5,
    "one count": np.round(3 * X[:, :1]),
    "rounded": X.round(1),
    "slow and rounded": recording(3000, 0, 0.99).round(1),
    "rain": (X - 0.5).clip(0),
    "saturating": X.clip(-0.5, 0.5),
    "one converter read three ways": np.round(3 * X[:, :1]) ** [1, 2, 3],
    "with losses": np.where(recording(3000, seed=1) > 0, np.nan, X.round()),
}


def share_of_copies(rows, ordered):
    groups = copy_groups(np.array(rows, float), ordered)
    return 0 if groups is None else (groups != np.arange(len(rows))).mean()


@pytest.mark.parametrize("name", COARSE)
@pytest.mark.parametrize("ordered", [False, True])
def test_honest_repeats_are_no_copies_but_a_recording_given_twice_is(name, ordered):
    assert share_of_copies(COARSE[name], ordered) < 0.07
    groups = copy_groups(np.vstack([COARSE[name]] * 2).astype(float), ordered)
    assert (groups[:3000] == groups[3000:]).mean() > 0.98


@pytest.mark.parametrize("rows", [X[:300], X[:300, :1], X[:300].round(2), X[:300].round(1), X[:15], X[:300].clip(0)])
def test_oversampled_rows_are_copies(rows):
    assert share_of_copies(rows[np.random.default_rng(0).integers(len(rows), size=3000)], True) > 0.65


def test_a_reading_that_is_held_is_serial_dependence():
    assert share_of_copies(X.repeat(4, axis=0), True) == 0 and share_of_copies(X.repeat(4, axis=0), False) == 0.75


@pytest.mark.filterwarnings("ignore:.*extrapolated")
@pytest.mark.parametrize(("model", "bits", "digits"), [("auto", None, 9), ("auto", None, 1), ("empirical", 4, 9)])
def test_copies_flatter_neither_rate(model, bits, digits):
    h0, h1 = X[:1500].round(digits), recording(200, 1).round(digits)
    oversampled = h1[np.random.default_rng(0).integers(200, size=2000)]
    detector = vf.Detector.fit([h0[:1000], h0[500:], h0], oversampled, model=model, bits=bits, **GAUSSIAN)
    quiet, changed = (detector.quantize(recording(20_000, k, seed=1).round(digits)) for k in (0, 1))
    test = detector.test(0.05, draws=2000)
    assert 0.02 < test.decide(quiet).mean() < 0.07 and abs(test.decide(changed).mean() - test.pd) < 0.1
    assert len(quiet) / len(detector.monitor(100).alarms(quiet)) > 50  # the rows are worth 14 alarms


def test_copies_add_no_information():
    once, often = (vf.Detector.fit([X[:400]] * n, recording(400, 1), model="independent", bits=3) for n in (1, 20))
    for detector in (once, often):
        for make in (lambda d: d.test(0.005), lambda d: d.monitor(500), lambda d: d.sequential(0.005, 0.9)):
            with pytest.warns(UserWarning, match="extrapolated"):
                make(detector)
    with pytest.warns(UserWarning, match="8000 of them are worth about 400"):
        once.test(0.05, calibration=[recording(400, seed=2)] * 20)


@pytest.mark.parametrize("model", ["auto", "vine", "gaussian", "independent"])
@pytest.mark.parametrize("shift", [[0.5, 0.15, 0.0], [-0.2, -0.5, -0.3]])
def test_a_stronger_event_is_not_missed(model, shift):
    def rows(n, strength, seed):
        return recording(n, seed=seed, sensors=1) + 0.25 * recording(n, seed=seed + 1) + strength * np.array(shift)

    detector = vf.Detector.fit(rows(2000, 0, 0), rows(2000, 1, 2), model=model, bits=None, **GAUSSIAN)
    test = detector.test(0.01, draws=5000)
    found = [test.decide(rows(300, strength, 4)).mean() for strength in (3, 5, 8, 12, 20, 100, 1e6, 1e300)]
    assert (np.array(found) >= np.maximum.accumulate(found) - 0.15).all() and found[-1] == 1
    assert test.decide(rows(300, -3, 4)).mean() == 0 and test.decide(rows(10_000, 0, 6)).mean() < 0.016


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


@pytest.mark.parametrize("traceless", [1, 10])
def test_events_without_a_trace_show_in_the_share_caught(traceless):
    events = [recording(150, 1, 0.5, seed, shift=3.0 * (seed >= traceless)) for seed in range(20)]
    detector = vf.Detector.fit(recording(30_000, 0, 0.5), events, bits=3, **GAUSSIAN)
    monitor = detector.monitor(2000)
    assert monitor.caught == pytest.approx(1 - traceless / 20, abs=0.11) and f"{monitor.caught:.0%}" in repr(monitor)
    assert 0.6 < monitor.delay / true_delay(detector, monitor, 0.5, 3.0) < 2.5


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_intervals_cover_the_run_length_and_calibration_keeps_its_confidence(memory):
    detector, covered, kept = learnt(memory, 3, rows=20_000), [], []
    quiet = detector.quantize(recording(200_000, 0, memory, seed=999))
    for seed in range(1, 41):
        with warnings.catch_warnings(action="ignore"):
            monitor = detector.monitor(200, calibration=recording(6000, 0, memory, seed), confidence=0.8)
            own = detector.monitor(threshold=monitor.threshold, calibration=recording(6000, 0, memory, seed + 99))
        true, (low, high) = len(quiet) / len(monitor.alarms(quiet)), own.run_length_interval
        covered.append(low <= true <= high and high / low < 8), kept.append(true)
    assert monitor.method == "calibrated" and np.mean(covered) >= 0.88
    assert np.mean(np.array(kept) >= 200) >= 0.75 and np.median(kept) < 300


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


def test_calibration_counts_the_rows_that_a_wrong_model_rules_out():
    rule = vf.FusionRule([0.7, 0.29, 0.01, 0], [0.2, 0.5, 0.2, 0.1])
    fresh = np.random.default_rng(0).choice(4, (50_000, 1), p=[0.7, 0.28, 0.01, 0.01])
    with pytest.raises(ValueError, match="impossible under H0"):
        rule.monitor(2000, calibration=fresh)
    assert rule.monitor(threshold=30, calibration=fresh).run_length == pytest.approx(100, rel=0.15)


def test_a_short_calibration_reports_no_more_than_it_shows():
    rule, rng = vf.FusionRule([0.7, 0.29, 0.01], [0.2, 0.6, 0.2]), np.random.default_rng(0)
    monitors = [rule.monitor(500, calibration=rng.choice(3, (2500, 1), p=rule.p0)) for _ in range(20)]
    assert sum(x.run_length > rule.monitor(threshold=x.threshold).run_length for x in monitors) <= 2


def test_one_short_event_cannot_check_a_delay():
    detector = vf.Detector.fit(recording(20_000, 0, 0.95), recording(60, 1, 0.95, shift=1.5), bits=2, **GAUSSIAN)
    with pytest.warns(UserWarning, match="The delay is extrapolated"):
        detector.monitor(100)


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_rays_keep_the_rates_of_many_sensors_learnt_from_few_rows():
    detector = vf.Detector.fit(*(recording(600, k, sensors=20) for k in (0, 1)), model="auto", bits=None, truncation=0)
    test, (quiet, changed) = detector.test(0.05), (recording(4000, k, seed=1, sensors=20) for k in (0, 1))
    assert 0.02 < test.decide(quiet).mean() < 0.0625 and test.decide(changed).mean() > test.pd - 0.06


@pytest.mark.filterwarnings("ignore:The run length is extrapolated")
def test_events_without_a_trace_that_are_no_longer_than_the_others():
    events = [recording(30, 1, 0.5, seed, shift=1.2 * (seed % 4 > 0)) for seed in range(60)]
    detector = vf.Detector.fit(recording(20_000, 0, 0.5), events, bits=2, **GAUSSIAN)
    monitor = detector.monitor(2000)
    assert monitor.delay == pytest.approx(true_delay(detector, monitor, 0.5, 1.2), rel=0.25) and monitor.caught < 0.8
