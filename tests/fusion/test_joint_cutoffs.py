"""Joint cutoffs with lost readings, and for the rule of Chair and Varshney."""

import itertools

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from vinefuse.fusion.quantizers._joint_design import joint_cutoffs

GRID = np.linspace(-2, 3, 11)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("goal", [None, (0.3, 1), (0.05, 10)])
def test_lost_readings_do_not_count_as_high_ones(independent, goal):
    rng = np.random.default_rng(0)
    samples = [rng.normal(size=(4000, 2)) + k for k in (0, 1)]
    samples[0][rng.random((4000, 2)) < 0.4] = np.nan
    samples[1][rng.random((4000, 2)) < 0.3] = np.nan
    cutoffs = np.ravel(joint_cutoffs(samples, [GRID] * 2, [GRID[:1]] * 2, goal, independent))
    assert (np.abs(cutoffs - 0.5) <= 0.5).all()


def test_the_sum_rule_gets_the_cutoffs_that_a_full_search_finds():
    rng = np.random.default_rng(1)
    h0 = rng.normal(size=(1500, 2)) * 0.5 + rng.normal(size=(1500, 1))
    h1 = rng.normal(size=(1500, 2)) * [1.5, 0.6] + [1, 0.5]

    def auc(cutoffs):
        d0, d1 = h0 >= cutoffs, h1 >= cutoffs
        q, p = ((x.sum(axis=0) + 0.5) / 1501 for x in (d0, d1))
        return roc_auc_score(np.repeat([0, 1], 1500), np.vstack([d0, d1]) @ np.log(p * (1 - q) / (q * (1 - p))))

    found = np.ravel(joint_cutoffs([h0, h1], [GRID] * 2, [GRID[5:6]] * 2, None, True))
    assert auc(found) > max(map(auc, itertools.product(GRID, GRID))) - 1e-3
