import json

import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given, settings
from hypothesis import strategies as st

import vinefuse as vf
from tests.fuzzing import damaged
from tests.models import PAIRS, random_vine

DIMS, SEEDS, DEPTHS = st.integers(2, 7), st.integers(0, 1000), st.integers(1, 6)
CODED = [copula for copula in PAIRS if copula.family != "tawn"]


def test_vines_of_vinecopula(vinecopula):
    for case in vinecopula["vines"]:
        matrices = [case[key] for key in ("matrix", "family", "par", "par2")]
        vine = vf.Vine.from_matrices(*matrices)
        np.testing.assert_allclose(vine.logpdf(case["u"]), case["logpdf"], atol=1e-11)
        assert [x.tolist() for x in vine.to_matrices()] == matrices


@given(DIMS, SEEDS, DEPTHS)
def test_matrices_round_trip(dim, seed, depth):
    vine = random_vine(dim, seed, depth, CODED)
    assert vf.Vine.from_matrices(*vine.to_matrices()) == vine


def test_matrices_refuse_by_name():
    with pytest.raises(ValueError, match=r"no family code for PairCopula\('tawn'"):
        vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("tawn", [0.3, 0.4, 2])}).to_matrices()
    with pytest.raises(ValueError, match=r"family\[1, 0\] = 23: .* negated"):
        vf.Vine.from_matrices([[2, 0], [1, 1]], [[0, 0], [23, 0]], [[0, 0], [2, 0]])
    with pytest.raises(ValueError, match="11 is not one of"):
        vf.Vine.from_matrices([[2, 0], [1, 1]], [[0, 0], [11, 0]], [[0, 0], [2, 0]])


def assert_same_model(vine, peer):
    w = np.random.default_rng(0).uniform(0.05, 0.95, (30, vine.dim))
    u = vine.inverse_rosenblatt(w)
    np.testing.assert_allclose(vine.logpdf(u), np.log(peer.pdf(u)), atol=1e-7)
    np.testing.assert_allclose(peer.rosenblatt(u), w, atol=1e-7)


@given(DIMS, SEEDS, DEPTHS)
def test_to_the_peer(dim, seed, depth):
    vine = random_vine(dim, seed, depth)
    assert_same_model(vine, pv.Vinecop.from_json(vine.to_vinecopulib()))


@given(DIMS, SEEDS, st.integers(0, 6))
def test_from_the_peer(dim, seed, depth):
    rng, known = np.random.default_rng(seed), [c for c in PAIRS if c.family not in ("tawn1", "tawn2")]

    def draw():
        copula = known[rng.integers(len(known))]
        return pv.Bicop(getattr(pv.BicopFamily, copula.family), copula.rotation, np.array(copula.parameters)[:, None])

    trees = [[draw() for _ in range(dim - 1 - tree)] for tree in range(dim - 1)]
    peer = pv.Vinecop.from_structure(structure=pv.RVineStructure.sample(dim, seeds=[seed + 1]), pair_copulas=trees)
    peer.truncate(depth)
    assert_same_model(vf.Vine.from_vinecopulib(peer.to_json()), peer)


def test_what_cannot_be_represented_is_refused_by_name():
    u = PAIRS[0].sample(200, rng=0)
    kernel = pv.Vinecop.from_data(u, controls=pv.FitControlsVinecop(family_set=[pv.BicopFamily.tll]))
    with pytest.raises(ValueError, match="family 'TLL'"):
        vf.Vine.from_vinecopulib(kernel.to_json())
    with pytest.raises(ValueError, match="discrete"):
        vf.Vine.from_vinecopulib(json.dumps({**json.loads(kernel.to_json()), "var_types": ["c", "d"]}))
    with pytest.raises(ValueError, match=r"pyvinecopulib cannot represent PairCopula\('student'"):
        vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("student", [0.3, 80])}).to_vinecopulib()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings(encoding):
    vine = random_vine(3, 0, pairs=PAIRS[:6])
    assert vf.Vine.from_vinecopulib(vine.to_vinecopulib().encode(encoding)) == vine
    assert vf.Vine.from_vinecopulib("\ufeff" + vine.to_vinecopulib()) == vine


@settings(max_examples=500)
@given(damaged(json.loads(random_vine(4, 0).to_vinecopulib())))
def test_a_damaged_model_is_a_value_error_or_a_working_vine(document):
    try:
        vine = vf.Vine.from_vinecopulib(json.dumps(document))
    except ValueError as error:
        assert "pyvinecopulib model" in str(error)
    else:
        assert np.isfinite(vine.logpdf(vine.sample(3, rng=0))).all()
