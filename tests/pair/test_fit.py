import numpy as np
import pytest
import pyvinecopulib as pv

import vinefuse as vf
from tests.models import PAIRS
from vinefuse.pair.families import FAMILIES


@pytest.mark.parametrize("family", [name for name, family in FAMILIES.items() if family.peer_name][1:])
@pytest.mark.parametrize("rows", [30, 600])
@pytest.mark.filterwarnings("ignore:the estimate is at its bound")
def test_as_good_as_the_peer_on_data_of_other_families(family, rows):
    controls = pv.FitControlsBicop(family_set=[getattr(pv.BicopFamily, family)], preselect_families=False)
    sources = [*PAIRS[::5], vf.PairCopula("gaussian", [0.99]), vf.PairCopula("gaussian", [0.15])]
    for seed, source in enumerate(sources):
        u = vf.pseudo_obs(source.sample(rows, rng=seed))
        peer = pv.Bicop.from_data(u, controls=controls)
        theirs = vf.PairCopula(family, peer.parameters, peer.rotation)
        assert vf.PairCopula.fit(u, [family]).loglik(u) >= theirs.loglik(u) - 0.01, source


@pytest.mark.parametrize("truth", [c for c in PAIRS if c.family in ("student", "joe", "bb1", "tawn1")], ids=repr)
def test_selection_finds_the_family(truth):
    fitted = vf.PairCopula.fit(truth.sample(20_000, rng=0), "all", criterion="bic")
    assert fitted.family == truth.family
    assert fitted.tau == pytest.approx(truth.tau, abs=0.015)


@pytest.mark.parametrize("criterion", ["aic", "bic", "loglik"])
def test_selection_follows_the_criterion(criterion):
    u = vf.PairCopula("student", [0.12, 12]).sample(400, rng=4)
    names = ["independence", "gaussian", "student", "frank"]
    scores = [getattr(vf.PairCopula.fit(u, [name]), criterion)(u) for name in names]
    best = np.argmax(scores) if criterion == "loglik" else np.argmin(scores)
    assert vf.PairCopula.fit(u, names, criterion).family == names[best]


def test_criteria_have_the_factor_two():
    copula = vf.PairCopula("student", [0.5, 4])
    u = copula.sample(100, rng=0)
    assert copula.aic(u) == pytest.approx(4 - 2 * copula.logpdf(u).sum())
    assert copula.bic(u) == pytest.approx(2 * np.log(100) - 2 * copula.logpdf(u).sum())


def test_a_positive_family_is_rotated_to_negative_data():
    u = vf.PairCopula("gaussian", [-0.7]).sample(1000, rng=0)
    assert vf.PairCopula.fit(u, ["clayton"]).tau < -0.3


def test_an_extreme_outlier_does_not_derail_the_fit():
    u = np.vstack([vf.PairCopula("gumbel", [3]).sample(5000, rng=0), [[1e-200, 1 - 1e-16]]])
    for family in list(FAMILIES)[1:]:
        assert vf.PairCopula.fit(u, [family]).loglik(u) > 0


def test_tawn_does_not_chase_single_rows():
    """Its likelihood has spikes at small psi and large theta, which give fresh rows almost no density."""
    for seed in range(40):
        u, fresh = np.random.default_rng(seed).random((2, 500, 2))
        assert vf.PairCopula.fit(u, ["independence", "tawn1", "tawn2"]).loglik(fresh) > -60
