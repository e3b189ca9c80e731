import warnings

import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from tests.fusion.streams import learnt, recording
from vinefuse.scenarios import Scenario

NETWORK = Scenario("noise", vf.StandardCopula("clayton", 4, theta=4), signal=[1.2, 1, 0.8, 0.6])


def wrong_detector(**options):
    return vf.Detector.fit(NETWORK.sample(500, 0, rng=0), NETWORK.sample(500, 1, rng=1), model="independent", **options)


@pytest.mark.filterwarnings("ignore:this test never fires")
@pytest.mark.parametrize(("bits", "window"), [(1, 1), (1, 4), (None, 1)])
def test_violations_stay_within_the_confidence(bits, window):
    detector = wrong_detector(bits=bits)
    truth = detector.llr(detector.quantize(NETWORK.sample(400_000, 0, rng=2))).reshape(-1, window).sum(axis=1)
    assert (truth > detector.test(0.05, window, method="exact").threshold).mean() > 0.06
    calibrations = NETWORK.sample(200 * 300 * window, 0, rng=3).reshape(200, -1, 4)
    tests = [detector.test(0.05, window, calibration=x, confidence=0.9, draws=100) for x in calibrations]
    rates = np.array([(truth > test.threshold).mean() for test in tests])
    assert (rates > 0.05).mean() <= 0.1
    assert rates.mean() > 0.015


def test_threshold_is_the_order_statistic():
    detector, x = wrong_detector(bits=None), NETWORK.sample(1000, 0, rng=2)
    rank = min(k for k in range(1, 1001) if stats.binom.sf(k - 1, 1000, 0.99) <= 0.05)
    test = detector.test(0.01, calibration=x)
    assert test.threshold == pytest.approx(np.sort(detector.llr(x))[rank - 1])
    assert test.decide(x).sum() == 1000 - rank == round(1000 * test.pf)


def test_too_few_windows():
    detector = wrong_detector(bits=2)
    with pytest.raises(ValueError, match=r"has 298 windows.* at least 299 windows \(598 rows\)"):
        detector.test(0.01, 2, calibration=NETWORK.sample(597, 0, rng=2))
    with pytest.raises(ValueError, match="confidence needs calibration"):
        detector.test(0.01, confidence=0.9)


@pytest.mark.parametrize("calibrated_with_losses", [False, True])
def test_lost_reports(calibrated_with_losses):
    def lose(z):
        return np.where(np.random.default_rng(len(z)).random(z.shape) < 0.3, np.nan, z)

    detector, x = wrong_detector(bits=3), NETWORK.sample(4000, 0, rng=2)
    test = detector.test(0.05, calibration=lose(x) if calibrated_with_losses else x)
    # On 4,000 windows, the confidence takes 0.006 off the limit, and the true rate has a standard error of 0.0033.
    assert 0.033 < test.decide(detector.quantize(lose(NETWORK.sample(50_000, 0, rng=3)))).mean() <= 0.05


def test_a_few_losses_in_calibration_leave_each_kind_of_loss_its_threshold():
    detector, x, z = wrong_detector(bits=2), NETWORK.sample(20_000, 0, rng=2), NETWORK.sample(100_000, 0, rng=3)
    x[0, 0] = z[:, :2] = np.nan
    # Of 2,000 windows, 12 may fire. So the true rate is about 0.0065, with a standard error of 0.0018.
    assert 0.002 < detector.test(0.01, 10, calibration=x).decide(detector.quantize(z)).mean() <= 0.01
    x[:, :2] = np.nan
    with pytest.warns(UserWarning, match="only while reports are lost as they were"):
        assert 0.002 < detector.test(0.01, 10, calibration=x).decide(detector.quantize(z)).mean() <= 0.01


def test_an_infinite_threshold_detects_nothing():
    copula = vf.StandardCopula("gaussian", 2, correlation=np.eye(2))
    detector = vf.Detector.from_models(copula, copula, stats.uniform(0, 1), stats.uniform(0.5, 1), bits=None)
    with pytest.warns(UserWarning, match="never fires"):
        test = detector.test(0.05, calibration=np.random.default_rng(0).uniform(0.5, 1.1, (2000, 2)), draws=100)
    assert (test.threshold, test.pd) == (np.inf, 0)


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
