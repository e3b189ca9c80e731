"""Ranks against scipy."""

import numpy as np
import pytest
from scipy import stats

from vinefuse._numerics.ranks import uniform_ranks


@pytest.mark.parametrize("shape", [(1, 3), (20, 300), (500, 2)])
def test_ties_get_their_mean_rank_or_a_random_order(shape):
    x = np.random.default_rng(0).integers(4, size=shape).astype(float)
    assert uniform_ranks(x) * (len(x) + 1) == pytest.approx(stats.rankdata(x, axis=0))
    ranks = np.round(uniform_ranks(x, np.random.default_rng(1)) * (len(x) + 1))
    assert (np.arange(1, len(x) + 1) == np.sort(ranks, axis=0).T).all()
    assert ((stats.rankdata(x, "min", axis=0) <= ranks) & (ranks <= stats.rankdata(x, "max", axis=0))).all()
