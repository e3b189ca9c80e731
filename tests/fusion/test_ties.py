"""Sensors whose readings are tied: switches, counters, and those that saturate."""

import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from tests.fusion.normal_noise import draw, normal
from tests.fusion.rates import assert_limit_holds
from tests.models import one_factor_cells
from vinefuse.fusion._statistic import pipeline_of
from vinefuse.fusion.distributions._scores import Simulation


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


@pytest.mark.parametrize("bits", [2, None])
@pytest.mark.parametrize("sensor", [lambda z: z > 0.5, lambda z: z.clip(0.5), np.round], ids=["bit", "atom", "count"])
def test_tied_readings_keep_the_false_alarm_rate(sensor, bits):
    detector = vf.Detector.fit(sensor(draw(4000, 0)), sensor(draw(4000, 1)), bits=bits, families=["gaussian"])
    test = detector.test(0.05, 5)
    assert_limit_holds(test, test.decide(detector.quantize(sensor(draw(20_000, 0, seed=1)))), reached=0.8)


@pytest.mark.parametrize("model", ["vine", "gumbel", "frank"])
def test_a_raw_atom_is_an_interval(model):
    """Raw readings with two values are one-bit decisions."""
    h0, h1 = (draw(2000, k) > 0.5 for k in (0, 1))
    raw, bits = (vf.Detector.fit(h0, h1, model=model, **x) for x in ({"bits": None}, {"thresholds": 0.5}))
    patterns = [*np.ndindex(2, 2, 2), (1, np.nan, 0)]
    np.testing.assert_allclose(raw.llr(patterns), bits.llr(patterns), atol=0.03)


def test_many_tied_sensors_are_simulated_sparingly():
    """Each row passes as intervals through every edge, so that 100,000 draws would take minutes."""
    h0, h1 = (np.round(stats.norm.ppf(normal(11, 0.3).sample(200, rng=k)) + k) for k in (0, 1))
    detector = vf.Detector.fit(h0, h1, bits=None, families=["gaussian"])
    assert Simulation.of(pipeline_of(detector).scorer, None, seed=0, limit=0.05, window=1).draws == 2000
