import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from vinefuse.assessment._goodness import cramer_von_mises

TRUTH = vf.Vine(
    vf.Structure.dvine(range(3)),
    {(0, 1): vf.PairCopula("clayton", [3]), (1, 2): vf.PairCopula("gumbel", [2]), (0, 2): vf.PairCopula("frank", [2])},
)


def test_statistic_is_the_integral():
    rng = np.random.default_rng(0)
    w, points = rng.random((15, 3)), stats.qmc.Sobol(3, seed=0).random(2**17)
    empirical = (w <= points[:, None]).all(axis=2).mean(axis=1)
    assert cramer_von_mises(w) == pytest.approx(15 * ((empirical - points.prod(axis=1)) ** 2).mean(), rel=2e-3)


@pytest.mark.parametrize("model", [TRUTH, vf.StandardCopula("gaussian", 2, correlation=[[1, 0.5], [0.5, 1]])])
def test_keeps_its_level(model):
    """With 9 replicates, each of the ten p-values is equally likely. Twice the level is 7 standard errors off."""
    pvalues = np.array([vf.goodness_of_fit(model, model.sample(50, rng=k), 9, rng=k).pvalue for k in range(450)])
    assert (pvalues <= 0.1).mean() == pytest.approx(0.1, abs=0.04)
    assert pvalues.mean() == pytest.approx(0.55, abs=0.04)


def test_rejects_wrong_models():
    u = vf.pseudo_obs(TRUTH.sample(600, rng=0))
    wrong = [vf.Vine.fit(u, ["joe"]), *(vf.StandardCopula.fit(u, name) for name in ("gaussian", "clayton", "frank"))]
    assert [vf.goodness_of_fit(model, u, 39).pvalue for model in wrong] == [1 / 40] * 4


def test_progress_bar(capsys):
    vf.goodness_of_fit(TRUTH, TRUTH.sample(50, rng=0), 7, progress=True)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize("families", [None, ["gumbel"]])
def test_the_selection_is_repeated_for_a_vine_that_was_selected(families):
    u = vf.pseudo_obs(vf.StandardCopula("gumbel", 3, theta=2.0).sample(80, rng=0))

    def pvalues(model, **options):
        return [vf.goodness_of_fit(model, u, 29, rng=seed, **options).pvalue for seed in range(2)]

    selected = vf.Vine.fit(u, families)
    assert pvalues(selected) == pvalues(selected, reselect={"families": families}) != pvalues(selected, reselect=False)
    assert pvalues(TRUTH) == pvalues(TRUTH, reselect=False)


def test_what_cannot_be_tested_is_named():
    u = TRUTH.sample(200, rng=0)
    with pytest.raises(ValueError, match="nonparametric pair has no family"):
        vf.goodness_of_fit(vf.PairCopula.fit(u[:, :2], "nonparametric"), u[:, :2])
    with pytest.raises(ValueError, match="does not take Intervals"):
        vf.goodness_of_fit(TRUTH, vf.pseudo_intervals(u))
