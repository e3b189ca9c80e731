"""Data as people have it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import roc_auc_score

import vinefuse as vf

NAMES = ["heat", "light", "sound"]
FORMS = {
    "list": np.ndarray.tolist,
    "float32": lambda x: x.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "big-endian": lambda x: x.astype(">f8"),
    "object": lambda x: x.astype(object),
    "read-only": lambda x: np.broadcast_to(x, x.shape),
    "pandas": pd.DataFrame,
    "nullable": lambda x: pd.DataFrame(x).astype("Float64"),
    "dict": lambda x: dict(enumerate(x.T)),
    "records": lambda x: np.rec.fromarrays(x.T),
    "polars": lambda x: pl.DataFrame(x, orient="row"),
}


def results(form, h0, h1, u):
    vine, detector = vf.Vine.fit(form(u)), vf.Detector.fit(form(h0), form(h1))
    pair = vf.PairCopula.fit(form(u[:, :2]))
    return [
        np.asarray(vf.pseudo_obs(form(h0))),
        vine.logpdf(form(u)),
        vine.rosenblatt(form(u)),
        vine.cdf(form(u[:3])).value,
        pair.hinv2(form(u[:, :2])),
        pair.cdf(form(u[:, :2])),
        vf.StandardCopula.fit(form(u), "gumbel").logpdf(form(u)),
        detector.llr(form(detector.quantize(form(h1)))),
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result_and_stays_untouched(readings, form):
    arrays = [x.astype(np.float32).astype(float) for x in (*readings, vf.pseudo_obs(readings[0]))]
    before = [x.copy() for x in arrays]
    for ours, clean in zip(results(FORMS[form], *arrays), results(np.array, *arrays), strict=True):
        assert np.array_equal(ours, clean)
    assert all(map(np.array_equal, arrays, before))


@pytest.mark.filterwarnings("ignore:.*always sends")
@pytest.mark.parametrize("dtype", [int, np.uint8, bool])
def test_integer_and_boolean_readings(readings, dtype):
    h0, h1 = (x.clip(0).astype(int).astype(dtype) for x in readings)
    assert vf.Detector.fit(h0, h1) == vf.Detector.fit(h0.astype(float), h1.astype(float))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_columns_are_matched_and_shown_by_name(readings, frame):
    h0, h1 = (frame(dict(zip(NAMES, x.T, strict=True))) for x in readings)
    shuffled = ["sound", "heat", "light"]
    detector = vf.Detector.fit(h0, h1[shuffled], local_pf={"light": 0.2, "heat": 0.1, "sound": 0.1})
    assert np.array_equal(detector.rule.p1, vf.Detector.fit(*readings, local_pf=[0.1, 0.2, 0.1]).rule.p1)
    assert np.array_equal(detector.quantize(h1[shuffled]), detector.quantize(readings[1]))
    u = vf.pseudo_obs(h0)
    vine = vf.Vine.fit(u)
    assert np.array_equal(vine.logpdf(u[shuffled]), vine.logpdf(u.to_numpy()))
    for model in (detector, detector.rule, vine, vf.StandardCopula.fit(u, "student")):
        assert "light" in repr(model) and "light" in model._repr_html_()
    with pytest.raises(ValueError, match=r"h1 has different columns: missing \['sound'\]"):
        vf.Detector.fit(h0, h1[NAMES[:2]])


@pytest.mark.parametrize("labels", [[0, 1, 2], [7, 9, 8], ["a", "b", 3]])
def test_labels_that_are_not_text_are_names_too(readings, labels):
    h0, h1 = (pd.DataFrame(x, columns=labels) for x in readings)
    detector = vf.Detector.fit(h0, h1, local_pf=dict(zip(labels[::-1], [0.3, 0.2, 0.1], strict=True)))
    assert detector.local_pf == pytest.approx([0.1, 0.2, 0.3])
    assert np.array_equal(detector.quantize(h1[labels[::-1]]), detector.quantize(readings[1]))
    assert np.array_equal(detector.quantize(h1[labels[::-1]].iloc[5]), detector.quantize(readings[1][5]))
    with pytest.raises(ValueError, match="different columns"):
        vf.Detector.fit(h0, h1.set_axis([4, 5, 6], axis=1))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_of_settings_is_matched_by_name(readings, frame):
    h0, h1 = (pd.DataFrame(x, columns=NAMES) for x in readings)
    settings = frame({"sound": [0.3], "light": [0.2], "heat": [0.1]})
    assert np.ravel(vf.Detector.fit(h0, h1, thresholds=settings).thresholds).tolist() == [0.1, 0.2, 0.3]
    assert vf.Detector.fit(h0, h1, local_pf=settings).local_pf == pytest.approx([0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match=r"thresholds is given for \['heat', 'light', 'noise'\]"):
        vf.Detector.fit(h0, h1, thresholds=frame({"heat": [1], "light": [1], "noise": [1]}))


@pytest.mark.parametrize("form", [iter, pd.Series, lambda x: pd.DataFrame([x]), lambda x: np.array(x[0])])
def test_other_forms_of_a_setting(readings, form):
    assert vf.Detector.fit(*readings, form([0.2] * 3), "independent").local_pf == pytest.approx([0.2] * 3)


def test_the_index_of_a_single_column_is_not_names():
    assert vf.pseudo_obs(pd.Series([3.0, 1, 2], index=["x", "x", "y"])).tolist() == [0.75, 0.25, 0.5]


def spoil(x, value):
    frame = pd.DataFrame(x, columns=NAMES).astype({"light": object})
    frame.loc[7, "light"] = value
    return frame


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (3.5, r"column 'light' lies outside \[0, 1\] \(3.5 in row 7\).*pseudo_obs"),
        (0, "column 'light' is exactly 0 or 1"),
        (1, "column 'light' is exactly 0 or 1"),
        (np.nan, "column 'light' has a missing value"),
        (pd.NA, "column 'light' has a missing value"),
        (-np.inf, "column 'light' is infinite"),
        ("0.5", "column 'light' holds text"),
        (1j, "column 'light' holds values that are not real"),
    ],
)
def test_a_bad_value_is_named(readings, value, message):
    u = vf.pseudo_obs(readings[0])
    for function in (vf.Vine.fit, vf.Vine.fit(u).logpdf, lambda x: vf.StandardCopula.fit(x, "frank")):
        with pytest.raises(ValueError, match=message):
            function(spoil(u, value))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (np.transpose, "transposed"),
        (lambda x: x[:5], "has 5 rows"),
        (lambda x: np.tile(x[:12], 5), "more columns"),
        (lambda x: x[:, 0], r"shape \(rows, columns\)"),
        (lambda x: [[0.1, 0.2], [0.3]], "rows differ in length"),
        (lambda x: [[0.1, "low"]] * 20, "column 1 holds text"),
        (lambda x: spoil(x, np.inf), "column 'light' is infinite"),
        (lambda x: pd.DataFrame(x, columns=["a", "b", "a"]), "'a' is used twice"),
        (lambda x: pd.DataFrame(x, columns=NAMES).assign(day=pd.Timestamp("2020-01-01")), "column 'day' holds"),
        (lambda x: pl.DataFrame(x).lazy(), "lazy frame"),
        (lambda x: {"a": x[:, 0], "b": x[1:, 1]}, "columns differ in length"),
    ],
)
def test_a_bad_table_is_explained(readings, change, message):
    data = change(vf.pseudo_obs(readings[0]))
    for fit in (vf.Vine.fit, lambda x: vf.Detector.fit(x, x)):
        with pytest.raises(ValueError, match=message):
            fit(data)


def test_columns_without_a_copula_density(readings):
    u = pd.DataFrame(vf.pseudo_obs(readings[0]), columns=NAMES)
    for extra, message in (
        (0.5, "is constant"),
        (u.heat, "is perfectly dependent on column 'heat'"),
        (1 - u.sound**2, "is perf"),
    ):
        with pytest.raises(ValueError, match=f"column 'extra' {message}"):
            vf.Vine.fit(u.assign(extra=extra))
    with pytest.raises(ValueError, match="1 column"):
        vf.Vine.fit(u[["heat"]])
    with pytest.warns(UserWarning, match="column 'heat' has heavy ties"):
        vf.Vine.fit(u.assign(heat=u.heat.clip(0.6)))


@pytest.mark.parametrize("bits", [1, None])
def test_thirty_nearly_collinear_columns(bits):
    x, y = load_breast_cancer(return_X_y=True)
    detector = vf.Detector.fit(x[::2][y[::2] == 0], x[::2][y[::2] == 1], bits=bits)
    assert roc_auc_score(y[1::2], detector.llr(detector.quantize(x[1::2]))) > 0.95


def test_names_are_escaped_in_notebooks():
    assert "&lt;b&gt;" in vf.FusionRule([0.5, 0.5], [0.2, 0.8], names=["<b>"])._repr_html_()


def test_too_many_columns():
    u = np.random.default_rng(0).random((1010, 5001))
    with pytest.raises(ValueError, match="5000"):
        vf.Vine.fit(u[:20], truncation=1)
    with pytest.raises(ValueError, match="1000"):
        vf.Detector.fit(u[:, :1001], u[:, :1001])


def test_errors_name_the_way_out():
    x = np.random.default_rng(0).normal(size=(50, 3))
    with pytest.raises(ValueError, match=r"use vinefuse\.pseudo_intervals"):
        vf.pseudo_obs(np.where(x > 2, np.nan, x))
    with pytest.raises(TypeError, match=r"'famlies' is no setting of the fit.*families, criterion"):
        vf.Distribution.fit(x, famlies="all")
    vine = vf.Vine.fit(dict(zip("abc", vf.pseudo_obs(x).T, strict=True)), ["gaussian"])
    with pytest.raises(ValueError, match=r"missing \['c'\]"):
        vine.conditional_quantile({"a": [0.5]}, of="b")
