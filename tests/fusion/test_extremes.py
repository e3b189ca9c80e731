"""Atoms, empty intervals, bounded supports and far tails."""

import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from tests.models import archimedean_cells, one_factor, one_factor_cells
from vinefuse.fusion.thresholds.windows._exact import Simulation
from vinefuse.scenarios import Scenario


def normal(sensors, correlation):
    return vf.StandardCopula("gaussian", sensors, correlation=one_factor([correlation**0.5] * sensors))


def draw(rows, hypothesis, seed=0):
    return Scenario("noise", normal(3, 0.8), signal=0.7).sample(rows, hypothesis, rng=[seed, hypothesis])


@pytest.mark.parametrize(("rate", "rows"), [(0.1, 10_000), (0.01, 60_000)])
def test_binary_readings_keep_their_dependence(rate, rows):
    h0, h1 = (draw(rows, k) > stats.norm.isf(rate) for k in (0, 1))
    table, truth = vf.Detector.fit(h0, h1, thresholds=0.5).rule.p0, one_factor_cells([0.8**0.5] * 3, [1 - rate] * 3)
    np.testing.assert_allclose(table.ravel(), np.bincount(h0 @ [4, 2, 1]) / rows, rtol=0.05)
    assert (np.abs(table - truth) < 3 * np.sqrt(truth / rows)).all()  # standard errors of the counts


def test_rare_independent_alarms_get_no_strong_dependence():
    h0, h1 = np.random.default_rng(0).random((2, 300, 6)) < 0.02
    assert max(abs(edge.copula.tau) for edge in vf.Detector.fit(h0, h1, thresholds=0.5).copulas[0].edges) < 0.55


def test_a_randomised_test_on_saturating_readings():
    detector = vf.Detector.fit(*(draw(2000, k).clip(-0.5, 0.5) for k in (0, 1)), bits=None, model="gaussian")
    test = detector.test(0.05, randomize=True, draws=10_000)
    pf, pd = (test.decide(draw(10_000, k, seed=1).clip(-0.5, 0.5), rng=0).mean() for k in (0, 1))
    assert 0.04 < test.pf < 0.05 and (pf, pd) == pytest.approx((test.pf, test.pd), abs=0.015)


@pytest.mark.parametrize("margins", [(None, stats.norm(0.7)), (stats.norm(), None)])
def test_one_known_margin_does_not_reverse_the_evidence_far_out(margins):
    detector = vf.Detector.fit(draw(2000, 0), draw(2000, 1), model="independent", bits=None, margins=margins)
    high, higher, low, lower = detector.llr([[x, 0, 0] for x in (6, 30, -6, -30)])
    assert high == higher > 0 > low == lower


@pytest.mark.parametrize(("family", "lost"), [("gaussian", 16), ("gaussian", 28), ("clayton", 16), ("clayton", 28)])
def test_most_of_many_raw_readings_lost(family, lost):
    def copula(sensors):
        return normal(sensors, 0.7) if family == "gaussian" else vf.StandardCopula(family, sensors, theta=2)

    detector = vf.Detector.from_models(normal(32, 0), copula(32), stats.norm(), stats.norm(), bits=None)
    u = copula(32 - lost).sample(20, rng=0)
    scores = detector.llr(np.hstack([np.full((20, lost), np.nan), stats.norm.ppf(u)]))
    assert np.abs(scores - copula(32 - lost).logpdf(u)).mean() < 0.2


@pytest.mark.parametrize("bits", [2, None])
@pytest.mark.parametrize("sensor", [lambda z: z > 0.5, lambda z: z.clip(0.5), np.round], ids=["bit", "atom", "count"])
def test_tied_readings_keep_the_false_alarm_rate(sensor, bits):
    detector = vf.Detector.fit(sensor(draw(4000, 0)), sensor(draw(4000, 1)), bits=bits, families=["gaussian"])
    assert 0.025 < detector.test(0.05, 5).decide(detector.quantize(sensor(draw(20_000, 0, seed=1)))).mean() < 0.065


@pytest.mark.parametrize("model", ["vine", "gumbel", "frank"])
def test_a_raw_atom_is_an_interval(model):
    """Raw readings with two values are one-bit decisions."""
    h0, h1 = (draw(2000, k) > 0.5 for k in (0, 1))
    raw, bits = (vf.Detector.fit(h0, h1, model=model, **x) for x in ({"bits": None}, {"thresholds": 0.5}))
    patterns = [*np.ndindex(2, 2, 2), (1, np.nan, 0)]
    np.testing.assert_allclose(raw.llr(patterns), bits.llr(patterns), atol=0.03)


@pytest.mark.parametrize("thresholds", ["local", "joint"])
def test_an_atom_does_not_swallow_levels(thresholds):
    h0, h1 = (np.repeat(np.arange(4), counts)[:, None] for counts in ([900, 70, 20, 10], [700, 100, 100, 100]))
    assert vf.Detector.fit(h0, h1, bits=2, thresholds=thresholds).thresholds[0].tolist() == [0.5, 1.5, 2.5]
    for side in (1, -1):
        h0, h1 = (side * draw(2000, k).clip(1.5) for k in (0, 1))
        assert vf.Detector.fit(h0, h1, model="independent", bits=2, thresholds=thresholds).rule.p0.shape == (4,) * 3


def test_a_stuck_sensor_is_no_evidence_however_unequal_the_samples():
    h0, h1 = draw(5000, 0), draw(50, 1)
    h0[:, 2] = h1[:, 2] = 5
    with pytest.warns(UserWarning, match="column 2 always sends the same decision"):
        detector = vf.Detector.fit(h0, h1, model="independent")
    assert detector.llr([0, 0, 1]) == pytest.approx(detector.llr([0, 0, 0]))


def test_a_local_limit_that_is_not_kept_is_reported():
    h0, h1 = draw(100, 0), draw(100, 1) + 3
    with pytest.warns(UserWarning, match="above local_pf=0.001: h0 has too few rows"):
        vf.Detector.fit(h0, h1, local_pf=0.001)
    with pytest.warns(UserWarning, match="above local_pf=0.1: its threshold is given"):
        vf.Detector.fit(h0, h1, local_pf=0.1, thresholds=0)
    with pytest.warns(UserWarning, match="local_pf has no effect"):
        vf.Detector.fit(h0, h1, local_pf=0.1, bits=2)


def test_a_model_without_negative_dependence_refuses_it():
    with pytest.raises(ValueError, match=r"h0: the gumbel copula cannot express negative.* column 0 and column 1"):
        vf.Detector.fit(*(draw(500, k)[:, :2] * [1, -1] for k in (0, 1)), model="gumbel")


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


@pytest.mark.parametrize(("family", "theta"), [("gumbel", 2), ("frank", 5)])
def test_rare_patterns_of_a_standard_copula_without_a_table(family, theta):
    copulas = vf.StandardCopula(family, 13, theta=theta), normal(13, 0)
    detector = vf.Detector.from_models(*copulas, stats.norm(), stats.norm(), 0.001, direction="above")
    patterns = np.hstack([np.tri(6), np.full((6, 7), np.nan)])
    exact = archimedean_cells(family, theta, [0.999] * 6)[tuple(np.tri(6, dtype=int).T)]
    np.testing.assert_allclose(detector.llr(patterns), np.log(np.where(np.tri(6), 0.001, 0.999).prod(axis=1) / exact))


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


def test_many_tied_sensors_are_simulated_sparingly():
    """Each row passes as intervals through every edge, so that 100,000 draws would take minutes."""
    h0, h1 = (np.round(stats.norm.ppf(normal(11, 0.3).sample(200, rng=k)) + k) for k in (0, 1))
    detector = vf.Detector.fit(h0, h1, bits=None, families=["gaussian"])
    assert Simulation.of(detector, None, seed=0, limit=0.05, window=1).draws == 2000
