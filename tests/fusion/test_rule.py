from functools import reduce
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vinefuse as vf

SEEDS = st.integers(0, 1000)


def random_rule(shape, seed):
    return vf.FusionRule(*np.random.default_rng(seed).dirichlet(np.ones(np.prod(shape)), 2).reshape(2, *shape))


@given(SEEDS)
def test_weights_are_the_papers(seed):
    rule = random_rule((2, 2, 2), seed)
    r = {"".join(map(str, s)): rule.p1[s] / rule.p0[s] for s in product((0, 1), repeat=3)}
    paper = {
        (0,): r["100"] / r["000"],
        (1,): r["010"] / r["000"],
        (2,): r["001"] / r["000"],
        (0, 1): r["000"] * r["110"] / (r["100"] * r["010"]),
        (0, 2): r["000"] * r["101"] / (r["100"] * r["001"]),
        (1, 2): r["000"] * r["011"] / (r["010"] * r["001"]),
        (0, 1, 2): r["100"] * r["010"] * r["001"] * r["111"] / (r["000"] * r["110"] * r["101"] * r["011"]),
    }
    assert list(rule.weights()) == list(paper)
    assert list(rule.weights().values()) == pytest.approx(np.log(list(paper.values())))


@given(st.integers(1, 6), SEEDS)
def test_weights_add_up_to_the_llr(sensors, seed):
    rule = random_rule((2,) * sensors, seed)
    patterns = np.array(list(product((0, 1), repeat=sensors)))
    total = sum(weight * patterns[:, subset].all(axis=1) for subset, weight in rule.weights().items())
    np.testing.assert_allclose(rule.llr(patterns), rule.llr([0] * sensors) + total, atol=1e-12)
    np.testing.assert_allclose(rule.llr(patterns), np.log(rule.p1 / rule.p0).ravel(), atol=1e-14)


@given(SEEDS)
def test_independent_sensors_give_chair_varshney(seed):
    q, p = np.random.default_rng(seed).uniform(0.05, 0.95, (2, 4))
    rule = vf.FusionRule(*(reduce(np.multiply.outer, np.column_stack([1 - x, x])) for x in (q, p)))
    expected = np.log(p * (1 - q) / (q * (1 - p)))
    assert list(rule.weights().values()) == pytest.approx([*expected, *[0] * 11], abs=1e-12)


def test_moments_against_simulation():
    rule, rng = random_rule((2, 3, 2), 0), np.random.default_rng(0)
    llr = np.log(rule.p1 / rule.p0).ravel()
    h0, h1 = (rng.multinomial(7, p.ravel(), 200_000) @ llr for p in (rule.p0, rule.p1))
    assert rule.moments(7) == pytest.approx((h0.mean(), h0.var(), h1.mean(), h1.var()), rel=0.015)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.uint64, int, np.float16, np.float32, float, ">i4"])
def test_llr_takes_any_type_and_shape(dtype):
    rule, decisions = random_rule((2, 2, 2), 1), np.random.default_rng(0).integers(2, size=(4, 5, 3))
    expected = np.log(rule.p1 / rule.p0)[tuple(np.moveaxis(decisions, -1, 0))]
    np.testing.assert_allclose(rule.llr(decisions.astype(dtype)), expected)
    assert rule.llr(decisions[0, 0].astype(dtype)).shape == ()


def test_a_lost_report_is_summed_out():
    rule = random_rule((2, 3, 2), 2)
    expected = [np.log(rule.p1[1, :, 0].sum() / rule.p0[1, :, 0].sum()), 0, rule.llr([1, 2, 0])]
    for decisions in (
        [[1, np.nan, 0], [np.nan] * 3, [1, 2, 0]],
        [[1, None, 0], [None] * 3, [1, 2, 0]],
        np.ma.masked_less([[1, -1, 0], [-1, -1, -1], [1, 2, 0]], 0),
    ):
        np.testing.assert_allclose(rule.llr(decisions), expected)


@pytest.mark.parametrize("value", [2, -1, 0.5, np.inf])
def test_a_wrong_decision_is_named(value):
    rule = vf.FusionRule(np.full((2, 2), 0.25), np.full((2, 2), 0.25), names=["a", "b"])
    with pytest.raises(ValueError, match=r"column 'b' is not one of its sensor's decisions .* row 1"):
        rule.llr([[0, 1], [0, value]])


def test_impossible_patterns():
    rule = vf.FusionRule([[0.7, 0.3], [0, 0]], [[0, 0.6], [0.4, 0]])
    assert rule.llr([[0, 0], [1, 0]]).tolist() == [-np.inf, np.inf]
    with pytest.raises(ValueError, match=r"pattern \[1, 1\] is impossible under both"):
        rule.llr([1, 1])
    with pytest.raises(ValueError, match="window 0 is impossible under both"):
        rule.test(0.1, 2).decide([[[0, 0], [1, 0]]])
    for refused in (rule.weights, rule.moments, lambda: rule.test(0.1, method="gaussian")):
        with pytest.raises(ValueError, match="impossible"):
            refused()
    tests = rule.test(0.1), rule.test(0.1, 2), rule.test(0.5, randomize=True), rule.test(0.15, randomize=True)
    assert [(t.pf, t.pd) for t in tests] == [pytest.approx(x) for x in [(0, 0.4), (0.09, 1), (0.5, 1), (0.15, 0.7)]]
    assert rule.roc().auc == pytest.approx(1 - 0.3 * 0.6 / 2)
    assert vf.FusionRule([1, 0], [0, 1]).test(0.01, 5).pd == 1


@pytest.mark.parametrize(
    ("p0", "message"),
    [
        ([0.5, 0.4], "sums to 0.9"),
        ([1.1, -0.1], r"p0\[0\] = 1.1"),
        ([np.nan, 1], "nan"),
        ([0.2, 0.3, 0.5], "one shape"),
    ],
)
def test_wrong_tables(p0, message):
    with pytest.raises(ValueError, match=message):
        vf.FusionRule(p0, [0.5, 0.5])


def test_a_window_with_losses_gets_the_test_of_the_sensors_that_are_left():
    """Under H0, the second sensor fires four times or more in six with the probability 0.017."""
    p0, p1 = np.outer([0.99, 0.01], [0.8, 0.2]), np.outer([0.05, 0.95], [0.4, 0.6])
    windows = np.array([[[np.nan, k < ones] for k in range(6)] for ones in range(7)])
    assert vf.FusionRule(p0, p1).test(0.02, 6).decide(windows).tolist() == [False] * 4 + [True] * 3
