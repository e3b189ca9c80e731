"""Margins and structures by name, and the warnings of a fit."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.model_selection import cross_val_predict
from sklearn.multiclass import OneVsRestClassifier

import vinefuse as vf
from vinefuse.sklearn import FusionClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

H0 = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)).cumsum(axis=1), columns=["a", "b", "c"])
H1 = H0[::-1] + np.array([3, 2, -3])
X, Y = pd.concat([H0, H1], ignore_index=True), np.repeat([0, 1], 300)
PAIR = vf.PairCopula("clayton", [2.0])


def test_a_label_among_the_sensors():
    lost = np.where(np.arange(300) % 7, 5.0, np.nan)
    with pytest.warns(UserWarning) as caught:
        vf.Detector.fit(H0.assign(kind=2.0), H1.assign(kind=lost), model="independent")
        FusionClassifier(model="independent").fit(X.assign(kind=Y), Y)
    messages = [str(w.message) for w in caught if "label" in str(w.message)]
    assert len(messages) == 2 and messages[0].startswith("column 'kind' is always 2 under H0 and always 5 under H1")


@pytest.mark.parametrize("changed", [0.0, Y[::2]])
def test_a_sensor_that_rests_is_no_label(changed, recwarn):
    vf.Detector.fit(H0.assign(door=0.0), H1.assign(door=changed), model="independent")
    assert not [w for w in recwarn if "label" in str(w.message)]


@pytest.mark.parametrize("model", ["independent", "empirical", "gaussian"])
def test_families_without_a_vine(model):
    with pytest.warns(UserWarning, match=f"families is ignored, since model='{model}'"):
        vf.Detector.fit(H0, H1, model=model, families=["frank"])
    with pytest.warns(UserWarning, match="families is ignored"):
        FusionClassifier(model=model, families="frank").fit(X, Y)


def test_known_models_from_a_pair_and_margins_by_name():
    margins0, margins1 = {"y": stats.norm(5), "x": stats.norm(0)}, {"x": stats.norm(1), "y": stats.norm(6)}
    detector = vf.Detector.from_models(PAIR, PAIR, margins0, margins1)
    assert detector.names == ("y", "x") and np.allclose(np.ravel(detector.thresholds), stats.norm([5, 0]).isf(0.1))
    assert detector.rule.p0[0, 0] == pytest.approx((2 * 0.9**-2 - 1) ** -0.5)


def test_margins_of_a_fit_by_name():
    quiet, changed = stats.norm(0, 1.5), stats.norm(2, 1.5)
    forms = [([None, quiet, None], [None, changed, None]), ({"b": quiet}, {"b": changed}), {"b": (quiet, changed)}]
    for margins in forms:
        detector = vf.Detector.fit(H0, H1, model="independent", margins=margins)
        assert detector.thresholds[1] == pytest.approx([quiet.isf(0.1)])
    for margins, message in [
        ({"z": (quiet, changed)}, "names the variable 'z'"),
        ({"b": quiet}, r"margins\['b'\] must be a pair"),
        ({0: [quiet] * 3, 1: [changed] * 3}, "margins must be a pair"),
        (({"b": quiet, 1: quiet}, None), "occurs twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            vf.Detector.fit(H0, H1, model="independent", margins=margins)


@pytest.mark.parametrize("make", [vf.Structure.dvine, vf.Structure.cvine])
def test_a_structure_by_name(make):
    named, numbered, u = make(["c", "a", "b"]), make([2, 0, 1]), vf.pseudo_obs(H0)
    assert pickle.loads(pickle.dumps(named)) == named == eval(repr(named), vars(vf)) != make(["a", "b", "c"])
    assert vf.Vine.fit(u, "gaussian", structure=named) == vf.Vine.fit(u, "gaussian", structure=numbered)
    assert vf.Detector.fit(H0, H1, families="gaussian", structure=named).copulas[1].structure == numbered
    assert vf.Distribution.fit(H0, families="gaussian", structure=named).copula.structure == numbered
    assert vf.Vine(named, {("c", "a"): PAIR}, list("abc")) == vf.Vine(numbered, {(2, 0): PAIR}, list("abc"))
    assert vf.Vine(named, {("c", "a"): PAIR}) == vf.Vine(make([0, 1, 2]), {(0, 1): PAIR}, list("cab"))
    for data, message in [(u.to_numpy(), "have no names"), (u.rename(columns={"c": "z"}), "but the columns are")]:
        with pytest.raises(ValueError, match=message):
            vf.Vine.fit(data, structure=named)
    for order in (["a", "a"], ["a", 1], ["a"], "ab", {"a", "b"}):
        with pytest.raises(ValueError, match="order must"):
            make(order)


def test_containers_in_the_classifier():
    plain = FusionClassifier(model="independent").fit(X, Y)
    lazy = FusionClassifier(model="independent").fit(dd.from_pandas(X, 2), dd.from_pandas(pd.Series(Y), 2))
    assert lazy.feature_names_in_.tolist() == ["a", "b", "c"]
    for data in (dd.from_pandas(X[["c", "a", "b"]], 3), X.to_xarray().to_dataarray()):
        assert np.array_equal(lazy.predict_proba(data), plain.predict_proba(X))
    holes = X.assign(a=X.a.mask(X.index % 2 == 0))
    coded = holes.assign(a=pd.arrays.ArrowExtensionArray(pa.array(holes.a).dictionary_encode()))
    assert np.array_equal(plain.predict_proba(coded), plain.predict_proba(holes))


WRAPPED = [
    lambda member, y: VotingClassifier([("f", member)]).fit(X, y).predict(X),
    lambda member, y: StackingClassifier([("f", member)], cv=2).fit(X, y).predict(X),
    lambda member, y: BaggingClassifier(member, 1, bootstrap=False).fit(X, y).predict(X),
    lambda member, y: OneVsRestClassifier(member).fit(X, y).predict(X),
    lambda member, y: cross_val_predict(member, X, y, cv=2, method="predict_proba").argmax(axis=1),
]


@pytest.mark.parametrize("run", WRAPPED)
def test_a_wrapper_cannot_turn_the_alarm_round(run):
    for alarm, quiet in [(1, 2), (0, -1), ("event", "quiet")]:
        with pytest.raises(ValueError, match="Fit the wrapper to `y == alarm`"):
            run(FusionClassifier(model="independent", pos_label=alarm), np.where(Y, alarm, quiet))
    for y in (Y, 2 * Y - 1):
        assert (run(FusionClassifier(model="independent", pos_label=1), y)[:300] == 1).mean() < 0.15


def test_unordered_calibration_rows_keep_their_groups():
    rows = np.tile(H0, (2, 1))
    decisions, layout, _ = vf.Detector.fit(H0, H1, model="independent", bits=None)._calibration(rows, None, False)
    assert layout.copies == 2 and np.array_equal(decisions.table.values[layout.groups], decisions.table.values)
