import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from vinefuse._numerics.kendall import kendall_tau, ranking


@given(st.sampled_from([10, 15, 16, 17, 255, 256, 257, 4096, 70_000]), st.integers(0, 6), st.integers(0, 99))
def test_equals_scipy_with_and_without_ties(n, decimals, seed):
    x, noise = 3 * np.random.default_rng(seed).normal(size=(2, n))
    x, y = x.round(decimals), (noise - x).round(decimals)
    assert kendall_tau(ranking(x), ranking(y)) == pytest.approx(stats.kendalltau(x, y).statistic, abs=1e-13)


@given(st.integers(0, 2), st.integers(0, 99))
def test_whole_weights_are_repeated_rows(decimals, seed):
    rng = np.random.default_rng(seed)
    (x, y), weights = rng.normal(size=(2, 60)).round(decimals), rng.integers(0, 4, 60)
    expected = stats.kendalltau(x.repeat(weights), y.repeat(weights)).statistic
    assert kendall_tau(ranking(x), ranking(y), 1e200 * weights) == pytest.approx(expected, abs=1e-13)
