"""What a `FusionRule` takes and refuses. Its values are checked in tests/properties/test_fusion.py."""

import numpy as np
import pytest

import vinefuse as vf


def random_rule(shape, seed):
    return vf.FusionRule(*np.random.default_rng(seed).dirichlet(np.ones(np.prod(shape)), 2).reshape(2, *shape))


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
