import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from vinefuse.scenarios import Scenario

COPULA = vf.StandardCopula("clayton", 4, theta=2)


@pytest.mark.parametrize(
    ("case", "noise", "h1"),
    [
        ("fading", 1e-9, stats.rayleigh(scale=3 * 0.9)),
        ("signal", 1e-9, stats.norm(3, 0.5)),
        ("noise", 2, stats.norm(3, 2)),
    ],
)
def test_margins_and_dependence(case, noise, h1):
    scenario = Scenario(case, COPULA, signal=3, noise=noise, fading=0.9, spread=0.5)
    for hypothesis, margin in enumerate((stats.norm(0, noise), h1)):
        z = scenario.sample(5000, hypothesis, rng=hypothesis)
        assert stats.kstest(z[:, 2], margin.cdf).pvalue > 1e-3
        tau = 0.5 if hypothesis or case == "noise" else 0
        assert stats.kendalltau(z[:, 0], z[:, 3]).statistic == pytest.approx(tau, abs=0.03)


def test_measured_roc_is_the_predicted_one_for_the_true_model():
    detector = vf.Detector.from_models(COPULA, COPULA, stats.norm(), stats.norm(0.4))
    measured, predicted = Scenario("noise", COPULA, signal=0.4).roc(detector, 3, 30_000), detector.roc(3)
    assert measured.auc == pytest.approx(predicted.auc, abs=0.006)
    assert np.interp(0.1, *measured[:2]) == pytest.approx(np.interp(0.1, *predicted[:2]), abs=0.015)


def test_wrong_settings():
    with pytest.raises(ValueError, match="noise of column 1"):
        Scenario("noise", COPULA, noise=[1, -1, 1, 1])
    with pytest.raises(ValueError, match="hypothesis must be"):
        Scenario("noise", COPULA).sample(5, 2)
