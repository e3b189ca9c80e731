import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from vinefuse.assessment import compare

A, B = vf.PairCopula("student", [0.5, 6]), vf.PairCopula("frank", [3.5])
U = A.sample(300, rng=0)


@pytest.mark.parametrize(("correction", "cost"), [(None, 0), ("aic", 1), ("bic", np.log(300) / 2)])
def test_against_scipy(correction, cost):
    differences, result = A.logpdf(U) - B.logpdf(U) - cost / 300, compare(A, B, U, correction)
    z, wins = stats.ttest_1samp(differences, 0).statistic, int((differences > 0).sum())
    assert result.vuong == pytest.approx((z, 2 * stats.norm.sf(abs(z))))
    assert result.clarke == pytest.approx((wins - 150, stats.binomtest(wins, 300).pvalue))
    swapped = compare(B, A, U, correction)
    assert (swapped.vuong, swapped.clarke) == tuple((-x, p) for x, p in (result.vuong, result.clarke))


def test_weights_are_repeated_rows():
    weights = np.arange(300) % 3
    ours, plain = compare(A, B, U, "bic", weights=weights), compare(A, B, U.repeat(weights, axis=0), "bic")
    assert (*ours.vuong, *ours.clarke) == pytest.approx((*plain.vuong, *plain.clarke))


def test_equal_models_of_different_kinds_are_tied():
    result = compare(A, vf.StandardCopula("student", 2, correlation=[[1, 0.5], [0.5, 1]], nu=6), U)
    assert result.vuong == result.clarke == (0, 1) and "neither" in repr(result)


def test_intervals_and_foreign_models():
    assert compare(A, vf.PairCopula("independence"), vf.Intervals(U * 0.9, U)).vuong.statistic > 3
    x = np.random.default_rng(0).normal(size=500)
    assert compare(stats.cauchy(), stats.norm(), x).vuong.statistic < -3
    with pytest.raises(ValueError, match="a must be a model with n_parameters"):
        compare(stats.cauchy(), stats.norm(), x, "aic")
    with pytest.raises(ValueError, match="b gives row 1 the log-density -inf"):
        compare(stats.norm(), stats.expon(), x)


def test_models_that_order_their_variables_differently():
    first, second = (vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): B}, list(names)) for names in ("xy", "yx"))
    with pytest.raises(ValueError, match="u must name its columns"):
        compare(first, second, U)
    assert compare(first, second, {"x": U[:, 0], "y": U[:, 1]}).vuong.pvalue == 1
