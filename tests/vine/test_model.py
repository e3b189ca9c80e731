import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vinefuse as vf
from tests.models import random_vine

DIMS, SEEDS = st.integers(2, 8), st.integers(0, 1000)


@given(DIMS, SEEDS, st.integers(1, 7))
def test_rosenblatt_both_ways(dim, seed, truncation):
    vine, w = random_vine(dim, seed, truncation), np.random.default_rng(seed).random((50, dim))
    np.testing.assert_allclose(vine.rosenblatt(vine.inverse_rosenblatt(w)), w, atol=1e-8)


def test_samples_have_uniform_margins_and_the_first_trees_taus():
    vine = random_vine(6, 0)
    u = vine.sample(20_000, rng=0)
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-3
    for edge in vine.edges[:5]:
        assert stats.kendalltau(*u[:, edge.conditioned].T).statistic == pytest.approx(edge.copula.tau, abs=0.015)


def test_no_result_depends_on_workers():
    vine = random_vine(8, 1)
    u = vine.sample(30_001, rng=0, workers=1)
    assert np.array_equal(u, vine.sample(30_001, rng=0, workers=3))
    assert np.array_equal(vine.logpdf(u, workers=1), vine.logpdf(u, workers=3))
    assert vf.Vine.fit(u[:800], "all", workers=1) == vf.Vine.fit(u[:800], "all", workers=3)


def test_evaluation_makes_no_copy_of_its_input():
    vine = random_vine(10, 2, truncation=1)
    u = np.asfortranarray(vine.sample(400_000, rng=0).clip(1e-6, 1 - 1e-6), dtype=np.float32)
    vine.logpdf(u[:5])
    tracemalloc.start()
    output = vine.logpdf(u, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - output.nbytes < u.nbytes / 2


def test_no_rows():
    vine = random_vine(3, 0)
    assert vine.logpdf(vine.sample(0)).shape == vine.cdf(np.empty((0, 3))).value.shape == (0,)


def test_a_pair_may_be_given_in_either_order():
    copula, u = vf.PairCopula("tawn1", [0.4, 3], 90), np.random.default_rng(0).random((20, 2))
    for order in ([0, 1], [1, 0]):
        np.testing.assert_allclose(vf.Vine(vf.Structure.dvine(order), {(0, 1): copula}).pdf(u), copula.pdf(u))
    with pytest.raises(ValueError, match="no edge may be given twice"):
        vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): copula, (1, 0): copula})
