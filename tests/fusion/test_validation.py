"""Thresholds that are checked against held-out scores."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import vinefuse as vf
from benchmarks import datasets
from tests.fusion.rates import assert_limit_holds, assert_rate_holds
from tests.fusion.streams import fresh, learnt, lose, recording
from vinefuse.fusion._statistic import pipeline_of
from vinefuse.scenarios import Scenario

CLAYTON = Scenario("noise", vf.StandardCopula("clayton", 5, theta=3), signal=[1.2, 1, 0.8, 0.6, 0.4])


def wrong(bits, rows=6000):
    return vf.Detector.fit(*(CLAYTON.sample(rows, k, rng=k) for k in (0, 1)), model="independent", bits=bits)


def rate(detector, test, hypothesis, windows=100_000, loss=0.0):
    decisions = detector.quantize(CLAYTON.sample(windows * test.window, hypothesis, rng=9))
    return test.decide(lose(decisions, loss), rng=0).mean()


@pytest.mark.parametrize(("bits", "window"), [(1, 4), (3, 1), (None, 1), (None, 5)])
def test_a_wrong_model_is_corrected_and_says_so(bits, window):
    detector = wrong(bits)
    test, own = (detector.test(0.02, window, method=method, draws=2000) for method in (None, "exact"))
    assert rate(detector, own, 0) > 0.04 and own.method in ("exact", "simulated")
    assert test == detector.test(0.02, window, method="validated") and not test.extrapolated
    assert test.method == "validated" and "held-out scores give" in repr(test)
    assert 0.012 < (measured := rate(detector, test, 0)) < 1.25 * 0.02 + 2 * (0.02 / 100_000) ** 0.5
    assert measured == pytest.approx(test.pf, abs=3 * np.hypot(test.pf_error, (0.02 / 100_000) ** 0.5))
    assert rate(detector, test, 1) == pytest.approx(test.pd, abs=3 * test.pd_error + 0.005)
    assert 0 < test.pf_error < 0.004 and 0 < test.pd_error < 0.03


@pytest.mark.filterwarnings("ignore:this test reaches")
@pytest.mark.parametrize(("bits", "window"), [(1, 1), (1, 10), (None, 1)])
def test_a_right_model_keeps_its_own_test(bits, window):
    kept = []
    for seed in range(8):
        detector = vf.Detector.fit(*(recording(2000, k, seed=seed) for k in (0, 1)), bits=bits, families=["gaussian"])
        kept.append(detector.test(0.05, window, draws=5000) == detector.test(0.05, window, method="exact", draws=5000))
    assert sum(kept) >= 7


def test_the_optimism_of_fitting_is_allowed_for():
    """In its own training rows, the counting model sees almost no false alarm."""
    h0, h1 = (recording(1500, k, sensors=12) for k in (0, 1))
    detector = vf.Detector.fit(h0, h1, model="empirical", local_pf=0.5)
    quiet = detector.quantize(recording(20_000, seed=1, sensors=12))
    assert detector.test(0.05, method="exact").decide(quiet).mean() > 0.09
    test = detector.test(0.05)
    assert_limit_holds(test, test.decide(quiet), reached=0.6)


@pytest.mark.filterwarnings("ignore:this test")
def test_the_optimism_of_joint_thresholds_is_allowed_for():
    quiet, rates = recording(20_000, seed=99, sensors=4), []
    for seed in range(15):
        h0, h1 = (recording(300, k, seed=seed, sensors=4) for k in (0, 1))
        detector = vf.Detector.fit(h0, h1, model="empirical", thresholds="joint", pf=0.05)
        tests = (detector.test(0.05, method=method, randomize=True) for method in ("exact", "validated"))
        rates.append([test.decide(detector.quantize(quiet), rng=0).mean() for test in tests])
    own, validated = np.mean(rates, axis=0)
    assert own > 0.065 and 0.025 < validated < 0.055


@pytest.mark.parametrize(("bits", "window"), [(2, 1), (1, 4), (None, 1)])
def test_lost_reports_keep_the_validated_limit(bits, window):
    detector = wrong(bits)
    test = detector.test(0.05, window, draws=2000)
    quiet = detector.quantize(CLAYTON.sample(2000 * window if window > 1 else 20_000, 0, rng=9))
    assert test.method == "validated"
    assert_limit_holds(test, test.decide(lose(quiet, 0.3)), reached=0.8)


def test_a_rate_beyond_the_data_is_extrapolated_and_uses_what_they_show():
    detector = wrong(None, rows=2000)
    with pytest.warns(UserWarning, match="extrapolated.*needs about 50000 rows"):
        test = detector.test(1e-4)
    assert test.extrapolated and "extrapolated" in repr(test)
    assert rate(detector, test, 0, 200_000) < 3e-4

    with pytest.warns(UserWarning, match="extrapolated by the model"):
        right = learnt(0.0, 1).test(1e-7, 50)
    assert right == learnt(0.0, 1).test(1e-7, 50, method="exact")
    assert right.extrapolated and "extrapolated" in repr(right)


def test_a_rate_far_under_the_limit_gets_a_warning():
    detector = vf.Detector.fit(*(recording(4000, k, sensors=2) for k in (0, 1)))
    with pytest.warns(UserWarning, match=r"only 0.02\d*, far under its limit of 0.09.*randomize=True"):
        detector.test(0.09)
    with warnings.catch_warnings(action="error"):
        assert detector.test(0.09, method="validated", randomize=True).pf == pytest.approx(0.09)


def test_without_held_out_scores():
    copula = vf.StandardCopula("clayton", 2, theta=1)
    known = vf.Detector.from_models(copula, copula, stats.norm(), stats.norm(1))
    tiny = vf.Detector.fit(recording(15), recording(15, 1), model="independent", local_pf=0.3)
    for make in (lambda: tiny.test(0.1, 5), lambda: tiny.monitor(100), lambda: tiny.sequential(0.1, 0.9)):
        with pytest.warns(UserWarning, match="too few for folds"):
            assert "too few for folds" in repr(make())
    assert known.test(0.1, 5).notes == ()
    for statistic in (known, known.rule, tiny):
        assert statistic.test(0.1, 5).method == "exact"
        with pytest.raises(ValueError, match="needs held-out scores"):
            statistic.test(0.1, method="validated")


def test_changing_the_training_arrays_later_does_no_harm():
    h0, h1 = recording(500), recording(500, 1)
    detector, expected = (vf.Detector.fit(x, h1, bits=None, model="independent") for x in (h0, h0.copy()))
    h0[:] = 9
    assert detector == expected


@pytest.mark.filterwarnings("ignore:this test")
@pytest.mark.parametrize("bits", [1, 3, None])
def test_phoneme(data_folder, bits):
    data = datasets.suite(data_folder, "phoneme")
    detector, quiet = vf.Detector.fit(*data.train, bits=bits), data.rows.test[0]
    for limit in (0.05, 0.01):
        allowed = 1.25 * limit + 2 * (limit / len(quiet)) ** 0.5
        assert detector.test(limit).decide(detector.quantize(quiet)).mean() <= allowed


@pytest.mark.parametrize(("memory", "bits"), [(0.5, 1), (0.8, 1), (0.95, 1), (0.8, None)])
def test_windows_under_serial_dependence(memory, bits):
    detector = learnt(memory, bits)
    test, quiet = detector.test(0.01, 20, draws=5000), fresh(detector, 400_000, 0, memory)
    assert test.method == "validated" and "depend on each other in time" in repr(test)
    assert_rate_holds(test, test.decide(quiet))
    assert test.decide(fresh(detector, 100_000, 1, memory)).mean() == pytest.approx(test.pd, abs=0.03)


def test_independent_rows_lose_no_power():
    detector = learnt(0.0, 1)
    own, validated = (detector.test(0.01, 20, method=method) for method in (None, "validated"))
    assert own.method == "exact" and validated.pd == pytest.approx(own.pd, abs=0.01)


def test_lost_reports_under_serial_dependence():
    detector = learnt(0.8, 1)
    decisions = fresh(detector, 200_000, 0, 0.8).astype(float)
    decisions[:, 1] = np.nan
    test = detector.test(0.01, 20)
    assert_limit_holds(test, test.decide(decisions), reached=0.8)


def test_a_short_recording_is_told_the_length_that_it_needs():
    detector = learnt(0.9, None, rows=600)
    with pytest.warns(UserWarning, match=r"window=50 needs about \d{5} rows under H0"):
        test = detector.test(0.01, 50, draws=2000)
    assert test.decide(fresh(detector, 200_000, 0, 0.9)).mean() < 0.04


def test_no_window_crosses_from_one_recording_to_the_next():
    """Short recordings hold no long window, though their rows, strung together, would seem nearly independent."""
    h0 = [recording(8, 0, 0.99, seed) for seed in range(400)]
    detector = vf.Detector.fit(h0, recording(2000, 1), bits=None, model="gaussian")
    with pytest.warns(UserWarning, match="in recordings of 200 rows or more"):
        test = detector.test(0.05, 40, draws=2000)
    assert test.decide(fresh(detector, 200_000, 0, 0.99)).mean() < 0.07
    with pytest.raises(ValueError, match="calibration has 0 windows"):
        detector.test(0.05, 10, calibration=h0)


def test_rows_whose_order_means_nothing():
    h0, h1 = recording(3000), recording(3000, 1)
    h0 = h0[np.argsort(h0.sum(axis=1))]
    assert vf.Detector.fit(h0, h1, ordered=False).test(0.05, 10).method == "exact"
    detector = learnt(0.0, 1)
    assert 0.02 < detector.test(0.05, 5, calibration=h0, ordered=False).decide(fresh(detector, 50_000)).mean() < 0.055


def test_recordings_are_matched_by_name_and_may_be_empty():
    h0, h1 = (pd.DataFrame(recording(600, k), columns=["a", "b", "c"]) for k in (0, 1))
    parts = vf.Detector.fit([h0[:100], h0[:0], h0[100:][["c", "a", "b"]]], (h1,))
    assert parts.rule == vf.Detector.fit(h0, h1).rule
    assert parts.rule.p0.tolist() == vf.Detector.fit(h0.to_numpy().reshape(3, 200, 3), h1).rule.p0.tolist()
    with pytest.raises(ValueError, match=r"h0\[1\] has different columns"):
        vf.Detector.fit([h0, h0[["a", "b"]]], h1)
    with pytest.raises(ValueError, match="h0 is a dict of tables"):
        vf.Detector.fit({"monday": h0, "tuesday": h0}, h1)


def test_calibration_notices_dependent_windows():
    detector, rates = learnt(0.0, None, rows=5000), []
    truth = detector.llr(fresh(detector, 200_000))
    for seed in range(60):
        with pytest.warns(UserWarning, match="depend on each other"):
            test = detector.test(0.05, calibration=recording(4000, 0, 0.95, seed), confidence=0.9, draws=100)
        rates.append((truth > test.threshold).mean())
    assert np.mean(np.array(rates) > 0.05) <= 0.15 and np.mean(rates) > 0.02


def test_evaluate_gives_the_measured_roc():
    detector, (h0, h1) = learnt(0.0, 1), (recording(1003, k, seed=2) for k in (0, 1))
    sums = detector.llr(detector.quantize(np.vstack([h0[:500], h0[503:], h1[:1000]]))).reshape(-1, 5).sum(axis=1)
    measured = detector.evaluate([h0[:503], h0[503:]], h1, window=5)
    assert measured.auc == pytest.approx(roc_auc_score(np.arange(400) >= 200, sums.round(9)))
    with pytest.raises(ValueError, match="h1 holds no window"):
        detector.evaluate(h0, h1[:4], window=5)


@pytest.mark.parametrize(("bits", "window"), [(1, 4), (4, 10)])
def test_the_reported_errors_are_the_true_spread(bits, window):
    quiet, misses = CLAYTON.sample(100_000 * window // 2, 0, rng=99), []
    for seed in range(0, 32, 2):
        samples = (CLAYTON.sample(3000, k, rng=seed + k) for k in (0, 1))
        detector = vf.Detector.fit(*(x[:, :3] for x in samples), model="independent", bits=bits)
        test = detector.test(0.02, window, method="validated")
        misses.append((test.decide(detector.quantize(quiet[:, :3])).mean() - test.pf) / test.pf_error)
    assert 0.55 < np.sqrt(np.mean(np.square(misses))) < 1.5


def test_few_rows_seldom_give_a_rate_a_quarter_above_the_limit():
    """Two standard errors promise that for all but a few percent of fits. The plain quantile fails in a fifth."""
    quiet, rates = CLAYTON.sample(40_000, 0, rng=999)[:, :2], []
    for seed in range(0, 120, 2):
        samples = (CLAYTON.sample(600, k, rng=seed + k)[:, :2] for k in (0, 1))
        detector = vf.Detector.fit(*samples, model="independent", bits=None)
        rates.append(detector.test(0.02, method="validated").decide(quiet).mean())
    assert np.mean(np.array(rates) > 1.25 * 0.02) <= 0.1 and np.mean(rates) > 0.012


def test_the_shortcuts_of_the_folds_keep_the_scores_those_of_fresh_rows():
    """The folds keep the final structure, and integrate their patterns roughly."""
    detector = vf.Detector.fit(*(CLAYTON.sample(2000, k, rng=k) for k in (0, 1)), bits=3, ordered=False)
    scores = detector.llr(detector.quantize(CLAYTON.sample(4000, 0, rng=2)))
    assert stats.ks_2samp(pipeline_of(detector).held_out().series[0].present, scores).pvalue > 0.01


def test_errors_quote_what_was_asked():
    detector = wrong(None, rows=300)
    with pytest.raises(ValueError, match=r"pf=0\.05 with window=20 needs draws=400"):
        detector.test(0.05, window=20, draws=200)
    with pytest.raises(ValueError, match="12 rows, which do not fill whole windows of 5"):
        detector.test(0.1, window=5).decide(np.zeros((12, 5)))
