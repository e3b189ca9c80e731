from itertools import product

import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from tests.fusion.normal_noise import normal
from tests.fusion.rates import assert_limit_holds
from tests.models import archimedean_cells, one_factor
from vinefuse.fusion.scorers._sensor_model import PatternCache
from vinefuse.scenarios import Scenario


def network(sensors, signal=0.5):
    chain = {(j, j + 1): vf.PairCopula("gumbel", [1.8]) for j in range(sensors - 1)}
    return Scenario("noise", vf.Vine(vf.Structure.dvine(range(sensors)), chain), signal=signal)


def fitted(scenario, **options):
    return vf.Detector.fit(scenario.sample(500, 0, rng=0), scenario.sample(500, 1, rng=1), **options)


def test_patterns_of_32_sensors_against_the_closed_form():
    loading, factor = 0.6, np.linspace(-8, 8, 801)
    copula = vf.StandardCopula("gaussian", 32, correlation=one_factor([loading] * 32))
    detector = vf.Detector.from_models(copula, copula, stats.norm(), stats.norm(0.7))
    decisions = detector.quantize(Scenario("noise", copula, signal=0.7).sample(60, 1, rng=0)).astype(float)
    decisions[::2, 5:9] = np.nan

    def exact(mean):
        fire = stats.norm.sf(stats.norm.isf(0.1), mean + loading * factor, np.sqrt(1 - loading**2))
        ones, zeros = ((decisions == k).sum(axis=1, keepdims=True) for k in (1, 0))
        return np.log((fire**ones * (1 - fire) ** zeros) @ stats.norm.pdf(factor))

    scores = detector.llr(decisions)
    assert np.abs(scores - (exact(0.7) - exact(0))).mean() < 0.05
    fresh = vf.Detector.from_models(copula, copula, stats.norm(), stats.norm(0.7))
    assert fresh.llr(decisions[::-7]).tolist() == scores[::-7].tolist()


@pytest.mark.parametrize(
    ("model", "tolerance"), [("vine", 0.08), ("gumbel", 0.08), ("independent", 1e-9), ("empirical", 1e-9)]
)
def test_patterns_and_losses_equal_the_summed_table(model, tolerance):
    scenario = network(13)
    detector = fitted(scenario, model=model, truncation=1)
    z = scenario.sample(200, 1, rng=2)
    decisions = detector.quantize(np.where(np.random.default_rng(0).random(z.shape) < 0.15, np.nan, z))
    assert np.abs(detector.llr(decisions) - detector.rule.llr(decisions)).mean() < tolerance


@pytest.mark.parametrize("window", [1, 10])
def test_simulated_threshold_and_its_uncertainty(window):
    copula = vf.StandardCopula("gaussian", 2, correlation=np.eye(2))
    detector = vf.Detector.from_models(copula, copula, stats.norm(), stats.norm(0.3), bits=None)
    variance = 0.18 * window
    tests = [detector.test(0.05, window, draws=3000, rng=seed) for seed in range(20)]
    true_pf, true_pd = (stats.norm.sf([t.threshold for t in tests], s * variance / 2, variance**0.5) for s in (-1, 1))
    for truth, rate in ((true_pf, "pf"), (true_pd, "pd")):
        misses = [(getattr(t, rate) - x) / getattr(t, f"{rate}_error") for t, x in zip(tests, truth, strict=True)]
        assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.6
    assert (true_pf <= 0.05).mean() >= 0.9 and true_pf.mean() > 0.03
    with pytest.raises(ValueError, match="needs draws=10000000"):
        detector.test(1e-6, window)


@pytest.mark.parametrize(("bits", "window"), [(1, 1), (1, 3), (None, 1)])
def test_a_dead_sensor_keeps_the_limit_without_a_table(bits, window):
    scenario = network(14, signal=1.0)
    detector = vf.Detector.from_models(scenario.copula, scenario.copula, stats.norm(), stats.norm(1.0), bits=bits)
    test = detector.test(0.05, window, draws=2000)
    fired = []
    for hypothesis in (0, 1):
        z = scenario.sample(3000 * window, hypothesis, rng=3)
        z[:, 2:9] = np.nan
        fired.append(test.decide(detector.quantize(z)))
    assert_limit_holds(test, fired[0], reached=0.6)
    assert fired[1].mean() > 0.6 * test.pd


@pytest.mark.parametrize("bits", [1, None])
def test_a_truncated_vine_is_learnt_and_keeps_the_limit_with_dead_sensors(bits):
    scenario = network(14, signal=1.0)
    detector, z = fitted(scenario, bits=bits, truncation=1), scenario.sample(3000, 0, rng=3)
    for vine in detector.copulas:
        dependent = {frozenset(edge.conditioned) for edge in vine.edges if edge.copula.family != "independence"}
        assert dependent == {frozenset((j, j + 1)) for j in range(13)}
    z[:, 2:9] = np.nan
    test = detector.test(0.05, draws=2000)
    assert_limit_holds(test, test.decide(detector.quantize(z)), reached=0.6)


def test_a_hundred_sensors():
    scenario = network(100)
    detector = fitted(scenario, truncation=2)
    assert scenario.roc(detector, trials=150).auc > 0.85
    with pytest.raises(ValueError, match=r"2\^100 cells is too large.* llr, test and roc need no table"):
        _ = detector.rule


def test_the_cache_is_bounded_and_scores_each_pattern_once():
    scored = []
    cache = PatternCache(lambda rows: scored.append(len(rows)) or np.nansum(rows, axis=1), capacity=10)
    patterns = np.array(list(product((0, 1, np.nan), repeat=3)))
    for rows in (patterns[:8], patterns[[0, 3, 3, 8]], patterns, patterns):
        assert cache(rows).tolist() == np.nansum(rows, axis=1).tolist()
    assert scored == [8, 1, 18, 17]


@pytest.mark.parametrize(("family", "lost"), [("gaussian", 16), ("gaussian", 28), ("clayton", 16), ("clayton", 28)])
def test_most_of_many_raw_readings_lost(family, lost):
    def copula(sensors):
        return normal(sensors, 0.7) if family == "gaussian" else vf.StandardCopula(family, sensors, theta=2)

    detector = vf.Detector.from_models(normal(32, 0), copula(32), stats.norm(), stats.norm(), bits=None)
    u = copula(32 - lost).sample(20, rng=0)
    scores = detector.llr(np.hstack([np.full((20, lost), np.nan), stats.norm.ppf(u)]))
    assert np.abs(scores - copula(32 - lost).logpdf(u)).mean() < 0.2


@pytest.mark.parametrize(("family", "theta"), [("gumbel", 2), ("frank", 5)])
def test_rare_patterns_of_a_standard_copula_without_a_table(family, theta):
    copulas = vf.StandardCopula(family, 13, theta=theta), normal(13, 0)
    detector = vf.Detector.from_models(*copulas, stats.norm(), stats.norm(), 0.001, direction="above")
    patterns = np.hstack([np.tri(6), np.full((6, 7), np.nan)])
    exact = archimedean_cells(family, theta, [0.999] * 6)[tuple(np.tri(6, dtype=int).T)]
    np.testing.assert_allclose(detector.llr(patterns), np.log(np.where(np.tri(6), 0.001, 0.999).prod(axis=1) / exact))
