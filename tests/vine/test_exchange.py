import gzip
import io
import json
import pickle

import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st

import vinefuse as vf
from tests.fuzzing import damaged
from tests.models import PAIRS, random_vine
from tests.properties.budget import examples

DIMS, SEEDS, DEPTHS = st.integers(2, 7), st.integers(0, 1000), st.integers(1, 6)
CODED = [copula for copula in PAIRS if copula.family != "tawn"]


def single(*arguments):
    return vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula(*arguments)})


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
    with pytest.raises(ValueError, match="family 'Plackett'"):
        vf.Vine.from_vinecopulib(pv.Bicop().to_json().replace("Independence", "Plackett"))
    with pytest.raises(ValueError, match="no family code for PairCopula\\('nonparametric'"):
        single("nonparametric", np.ones((3, 3))).to_matrices()
    with pytest.raises(ValueError, match=r"pyvinecopulib cannot represent PairCopula\('student'"):
        vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("student", [0.3, 80])}).to_vinecopulib()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings(encoding):
    vine = random_vine(3, 0, pairs=PAIRS[:6])
    assert vf.Vine.from_vinecopulib(vine.to_vinecopulib().encode(encoding)) == vine
    assert vf.Vine.from_vinecopulib("\ufeff" + vine.to_vinecopulib()) == vine


@examples(500)
@given(damaged(json.loads(random_vine(4, 0).to_vinecopulib())))
def test_a_damaged_model_is_a_value_error_or_a_working_vine(document):
    try:
        vine = vf.Vine.from_vinecopulib(json.dumps(document))
    except ValueError as error:
        assert "pyvinecopulib model" in str(error)
    else:
        assert np.isfinite(vine.logpdf(vine.sample(3, rng=0))).all()


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("empty", [0, np.nan, None])
def test_matrices_in_every_form_of_vinecopula(upper, empty):
    vine = random_vine(5, 3, 3, CODED)
    matrices = [np.where(m == 0, empty, m)[:: -1 if upper else 1, :: -1 if upper else 1] for m in vine.to_matrices()]
    assert vf.Vine.from_matrices(*matrices) == vine
    assert vf.Vine.from_matrices(vine.structure.matrix, *matrices[1:]) == vine


def test_matrices_with_entries_on_both_sides():
    vine = random_vine(4, 0, pairs=CODED)
    matrix, *others = vine.to_matrices()
    assert vf.Vine.from_matrices(matrix, *(m + m.T for m in others)) == vine
    with pytest.warns(UserWarning, match=r"family\[0, 1\] = 5 is ignored"):
        assert vf.Vine.from_matrices([[2, 0], [1, 1]], [[0, 5], [3, 0]], [[0, 0], [2, 0]]) == single("clayton", [2])
    with pytest.raises(ValueError, match="rho = nan"):
        vf.Vine.from_matrices([[2, 0], [1, 1]], [[0, 0], [1, 0]], np.full((2, 2), np.nan))


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (("frank", [0]), 0),
        (("frank", [-1e-13]), 0),
        (("clayton", [1e-10], 90), 0),
        (("joe", [1]), 0),
        (("bb1", [0, 2], 270), 34),
        (("bb1", [1e-12, 4], 180), 14),
        (("bb8", [1, 1e-4]), 0),
        (("tawn", [0, 0, 40]), 0),
        (("tawn1", [0, 3]), 0),
    ],
    ids=str,
)
def test_the_edge_of_a_family_goes_out_as_its_limit(arguments, code):
    vine = single(*arguments)
    assert_same_model(vine, pv.Vinecop.from_json(vine.to_vinecopulib()))
    assert vine.to_matrices().family[1, 0] == code


def test_exports_say_what_the_peer_will_get_wrong():
    for arguments, message in ((("gumbel", [30], 90), "up to 17"), (("student", [0.5, 2]), "nu above 2")):
        with pytest.warns(UserWarning, match=f"VineCopula will refuse .* {message}"):
            single(*arguments).to_matrices()
    u = [[0.999, 0.999]]
    for vine in (single("frank", [35]), single("bb7", [6, 2]), single("bb8", [8, 1])):
        with pytest.warns(UserWarning, match="will not give the same values"):
            peer = pv.Vinecop.from_json(vine.to_vinecopulib())
        assert not np.allclose(peer.rosenblatt(np.array(u)), vine.rosenblatt(u), atol=1e-4)


def test_every_source_of_a_model(tmp_path):
    vine, path = random_vine(3, 0, pairs=PAIRS[:6]), tmp_path / "model.json"
    peer = pv.Vinecop.from_json(vine.to_vinecopulib())
    peer.to_file(str(path))
    text = path.read_text()
    for source in (peer, path, str(path), io.StringIO(text), io.BytesIO(text.encode()), json.loads(text)):
        assert vf.Vine.from_vinecopulib(source) == vine
    with pytest.raises(FileNotFoundError):
        vf.Vine.from_vinecopulib(str(tmp_path / "other.json"))


def test_a_single_bicop_keeps_the_order_of_its_arguments():
    peer, u = pv.Bicop(pv.BicopFamily.tawn, 90, np.array([[0.3], [0.9], [3.0]])), np.array([[0.2, 0.6]])
    np.testing.assert_allclose(vf.Vine.from_vinecopulib(peer).pdf(u), peer.pdf(u))


def test_other_formats_are_named_and_not_called_damaged(tmp_path):
    peer = pv.Vinecop.from_dimension(3)
    peer.to_file(str(tmp_path / "model.cbor"))
    vf.save(random_vine(3, 0), tmp_path / "ours.json")
    sources = {
        "CBOR": tmp_path / "model.cbor",
        "gzip": gzip.compress(b"{}"),
        "pickle": pickle.dumps(peer),
        "RVineStructure": peer.structure,
        "vinefuse.load": tmp_path / "ours.json",
        "not a float": 3.0,
    }
    for name, source in sources.items():
        with pytest.raises(ValueError, match=name) as caught:
            vf.Vine.from_vinecopulib(source)
        assert "damaged" not in str(caught.value)


def test_grids_move_both_ways():
    u = vf.pseudo_obs(random_vine(4, 2).sample(400, rng=0))
    vine = vf.Vine.fit(u, ["nonparametric"])
    peer = pv.Vinecop.from_json(vine.to_vinecopulib())
    assert_same_model(vine, peer)
    assert vf.Vine.from_vinecopulib(peer) == vine and peer.npars == pytest.approx(vine.n_parameters)
    peer = pv.Vinecop.from_data(u, controls=pv.FitControlsVinecop([pv.BicopFamily.tll], nonparametric_grid_size=21))
    assert_same_model(vf.Vine.from_vinecopulib(peer), peer)
    assert vf.Vine.from_vinecopulib(peer).aic(u) == pytest.approx(peer.aic(u))


def test_a_grid_that_is_no_copula_is_rescaled_with_a_warning():
    document = {"fam": "TLL", "rot": 0, "npars": 1.0, "par": {"data": [1, 2, 3, 4], "shape": [2, 2]}}
    with pytest.warns(UserWarning, match="rescaled"):
        assert vf.Vine.from_vinecopulib(document).edges[0].copula.cdf([[0.3, 1 - 1e-12]]) == pytest.approx(0.3)


@pytest.mark.parametrize("family", ["clayton", "nonparametric"])
def test_discrete_variables_move_both_ways(family):
    x = random_vine(3, 1).sample(500, rng=0)
    low, high = x.copy(), x.copy()
    low[:, ::2], high[:, ::2] = np.floor(4 * x[:, ::2]) / 4, np.ceil(4 * x[:, ::2]) / 4
    u, columns = vf.Intervals(low, high), np.hstack([high, low[:, ::2]])
    vine = vf.Vine.fit(u, [family])
    peer = pv.Vinecop.from_json(vine.to_vinecopulib(discrete=[0, 2]))
    assert peer.var_types == ["d", "c", "d"] and vf.Vine.from_vinecopulib(peer) == vine
    np.testing.assert_allclose(vine.logpdf(u), np.log(peer.pdf(columns)), atol=1e-5)
