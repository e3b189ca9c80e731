"""Rates of windows that are too long to enumerate, against sampling. See also tests/properties/test_fusion.py."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import vinefuse as vf
from tests.models import one_factor_cells


def dependent_rule(loadings, rates):
    return vf.FusionRule(
        one_factor_cells(loadings, [0.9] * len(rates)), one_factor_cells(loadings, 1 - np.array(rates))
    )


RULES = {
    "three": dependent_rule([0.8, 0.7, 0.6], [0.3, 0.25, 0.35]),
    "weak": dependent_rule([0.8, 0.7, 0.6], [0.12, 0.11, 0.13]),
    "alike": dependent_rule([0.7] * 3, [0.15] * 3),
    "nearly alike": dependent_rule([0.7] * 3, [0.15, 0.15001, 0.15002]),
    "eight": dependent_rule(np.linspace(0.95, 0.5, 8), np.linspace(0.1, 0.2, 8)),
    "strong": dependent_rule([0.9, 0.5, 0.6], [0.95, 0.9, 0.99]),
    "rare": vf.FusionRule([0.6, 0.25, 0.1, 0.05 - 1e-12, 1e-12], [1e-30, 0.3, 0.3, 0.3, 0.1]),
}


def sampled_tail(rule, table, window, threshold, draws=300_000):
    """P(sum > threshold) and its standard error, from counts under the tilted law with its mean there."""
    llr, log_p = np.log(rule.p1 / rule.p0).ravel(), np.log(table.ravel())

    def excess(s):
        return window * special.softmax(log_p + s * llr) @ llr - threshold

    if threshold > window * llr.max():
        return 0, 0
    tilt = optimize.brentq(excess, 0, 1e3) if excess(0) < 0 else 0
    tilted = special.softmax(log_p + tilt * llr)
    sums = np.random.default_rng(0).multinomial(window, tilted, draws * 8 // max(len(llr), 8)) @ llr
    weights = np.exp(window * special.logsumexp(log_p + tilt * llr) - tilt * sums[sums > threshold])
    weights = np.append(weights, np.zeros(len(sums) - len(weights)))
    return weights.mean(), weights.std() / np.sqrt(len(weights))


@pytest.mark.filterwarnings("ignore:this test never fires")
@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("window", "pf"), [(3, 1e-4), (20, 1e-6), (100, 0.01), (100, 1e-6), (1000, 0.6), (1000, 1e-6)])
def test_against_importance_sampling(name, window, pf):
    rule = RULES[name]
    test = rule.test(pf, window)
    true_pf, error = sampled_tail(rule, rule.p0, window, test.threshold)
    assert test.pf <= pf and true_pf <= pf + 3.5 * error
    assert abs(test.pf - true_pf) <= 0.003 * true_pf + 3.5 * error
    true_pd, error = sampled_tail(rule, rule.p1, window, test.threshold, 50_000)
    assert abs(test.pd - true_pd) <= 0.005 * true_pd + 3.5 * error
    if window >= 100 and name in ("three", "weak", "eight"):
        assert test.pf > 0.97 * pf


def test_a_negligible_pattern_does_not_blur_the_others():
    rule, window = vf.FusionRule([1e-150, 0.2, 0.57, 0.23], [0.0015, 0.2106, 0.5724, 0.2155]), 400
    first, second = np.triu_indices(window + 1)
    counts = np.column_stack([first, second - first, window - second])
    sums, masses = counts @ rule.llr([[1], [2], [3]]), stats.multinomial.pmf(counts, window, rule.p0[1:])
    test = rule.test(1e-5, window)
    assert 0.98e-5 < test.pf == pytest.approx(masses[sums > test.threshold].sum(), rel=2e-3)


def draw(table, shape, seed):
    return np.random.default_rng(seed).choice(list(np.ndindex(table.shape)), shape, p=table.ravel())


def test_randomised_decisions_on_long_windows_reach_the_limit():
    rule = RULES["alike"]
    window = 40
    pf = 0.05
    n = 100_000
    test = rule.test(pf, window, randomize=True)
    assert test.pf == pf
    for table, rate in ((rule.p0, pf), (rule.p1, test.pd)):
        assert test.decide(draw(table, (n, window), 0), rng=1).mean() == pytest.approx(rate, abs=4 * (rate / n) ** 0.5)


@pytest.mark.parametrize(("window", "loss"), [(4, [0.2, 0.1, 0.3]), (30, [1, 0, 0.1])])
def test_lost_reports_keep_the_limit(window, loss):
    rule, n = RULES["strong"], 40_000
    lost = np.random.default_rng(5).random((n, window, 3)) < loss
    decisions, error = np.where(lost, np.nan, draw(rule.p0, (n, window), 0)), (0.05 / n) ** 0.5
    assert rule.test(0.05, window).decide(decisions).mean() <= 0.05 + 3 * error
    assert rule.test(0.05, window, randomize=True).decide(decisions, rng=1).mean() == pytest.approx(0.05, abs=4 * error)


def test_the_gaussian_method_misses_the_limit_but_is_right_in_the_bulk():
    rule = RULES["three"]
    test = rule.test(1e-4, 10, method="gaussian")
    assert sampled_tail(rule, rule.p0, 10, test.threshold)[0] > 5e-4
    assert RULES["weak"].roc(1000, method="gaussian").auc == pytest.approx(RULES["weak"].roc(1000).auc, abs=2e-3)


@pytest.mark.parametrize(("name", "window"), [("weak", 200), ("eight", 20)])
def test_roc(name, window):
    rule, rng = RULES[name], np.random.default_rng(0)
    pf, pd, auc = rule.roc(window)
    assert (pf[0], pd[0], pf[-1], pd[-1]) == pytest.approx((0, 0, 1, 1))
    assert (np.diff(pf) >= 0).all() and (np.diff(pd) >= 0).all()
    h0, h1 = (rule.llr(draw(table, (20_000, window), rng)).sum(axis=1).round(9) for table in (rule.p0, rule.p1))
    assert auc == pytest.approx(stats.mannwhitneyu(h1, h0).statistic / 20_000**2, abs=0.008)
    assert np.interp(1e-3, pf, pd) == pytest.approx(rule.test(1e-3, window, randomize=True).pd, rel=3e-3)


def test_a_test_that_cannot_fire_says_so():
    with pytest.warns(UserWarning, match="never fires"):
        assert RULES["three"].test(1e-6).pf == 0


def test_shapes_for_decide():
    test, decisions = RULES["three"].test(0.05, 4), draw(RULES["three"].p1, (6, 4), 0)
    assert test.decide(decisions).tolist() == test.decide(decisions.reshape(24, 3)).tolist()
    with pytest.raises(ValueError, match=r"shape \(m, 4, 3\)"):
        test.decide(decisions[:, :3])


@pytest.mark.parametrize("options", [{"pf": 0}, {"pf": 5}, {"pf": 0.1, "window": 2.5}, {"pf": 0.1, "method": "gauss"}])
def test_wrong_goals(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        RULES["three"].test(**options)
