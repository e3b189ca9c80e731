"""Readings beyond the training range, far in the tails, or at the ends of a support."""

import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from tests.fusion.normal_noise import draw, normal
from tests.fusion.rates import assert_rate_holds
from tests.fusion.streams import recording
from tests.models import one_factor

GAUSSIAN = {"families": ["gaussian"]}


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


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_rays_keep_the_rates_of_many_sensors_learnt_from_few_rows():
    detector = vf.Detector.fit(*(recording(600, k, sensors=20) for k in (0, 1)), model="auto", bits=None, truncation=0)
    test, (quiet, changed) = detector.test(0.05), (recording(4000, k, seed=1, sensors=20) for k in (0, 1))
    assert_rate_holds(test, test.decide(quiet))
    assert test.decide(changed).mean() > test.pd - 0.06  # three standard errors of 600 rows


@pytest.mark.parametrize("margins", [(None, stats.norm(0.7)), (stats.norm(), None)])
def test_one_known_margin_does_not_reverse_the_evidence_far_out(margins):
    detector = vf.Detector.fit(draw(2000, 0), draw(2000, 1), model="independent", bits=None, margins=margins)
    high, higher, low, lower = detector.llr([[x, 0, 0] for x in (6, 30, -6, -30)])
    assert high == higher > 0 > low == lower


@pytest.mark.parametrize(("sensors", "correlation"), [(3, 0.8), (3, 0.95), (6, 0.95), (12, 0.7)])
def test_raw_readings_in_both_tails_with_any_losses(sensors, correlation):
    detector = vf.Detector.from_models(normal(sensors, correlation), normal(sensors, 0), *[stats.norm()] * 2, bits=None)
    rng = np.random.default_rng(0)
    z = np.linspace(-12, 12, 61)[:, None] + 0.3 * rng.normal(size=(61, sensors))
    z[rng.random(z.shape) < 0.35] = np.nan

    def exact(x):
        joint = stats.multivariate_normal(cov=one_factor([correlation**0.5] * len(x))) if len(x) else None
        return stats.norm.logpdf(x).sum() - joint.logpdf(x) if joint else 0

    np.testing.assert_allclose(detector.llr(z), [exact(x[~np.isnan(x)]) for x in z], atol=0.15)


@pytest.mark.parametrize("sensors", [2, 8])
def test_decisions_outside_a_known_support(sensors):
    copula, margins = normal(sensors, 0.3), (stats.uniform(0, 1), stats.uniform(0.5, 1))
    detector = vf.Detector.from_models(copula, copula, *margins, thresholds=[[0.25, 1.25]] * sensors)
    rest = [1] * (sensors - 2)
    assert detector.llr([[0, 1, *rest], [1, 2, *rest]]).tolist() == [-np.inf, np.inf]
    with pytest.raises(ValueError, match="impossible under both"):
        detector.llr([0, 2, *rest])


def test_a_reading_at_the_end_of_a_support_gets_the_limit():
    detector = vf.Detector.from_models(*[normal(2, 0)] * 2, stats.rayleigh(), stats.rayleigh(scale=2), bits=None)
    assert detector.llr([0, 0]) == pytest.approx(-2 * np.log(4))
