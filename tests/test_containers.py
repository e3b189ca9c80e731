"""Nulls, dimensions, levels and names in the containers of other libraries, and recordings from any iterable."""

import copy
import pickle
from collections import deque

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from sklearn.model_selection import train_test_split

import vinefuse as vf
from vinefuse._core.recordings import read_recordings, read_timed_recordings
from vinefuse._core.settings import numbers, one_or_each, read_square
from vinefuse._core.tables import read_rows, read_table, read_weights

NAMES = ("a", "b", "c")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=NAMES)
RANKS = X.rank().to_numpy() / 61
DAY = np.repeat([1, 2, 3], [10, 20, 30])
PARTS = [X[:10], X[10:30], X[30:]]
CODED = pa.array([5.0, None, 7.0, 5.0]).dictionary_encode()


@pytest.mark.parametrize(
    "column",
    [
        CODED,
        pa.chunked_array([CODED[:2], pa.array([7.0, 5.0]).dictionary_encode()]),
        pa.chunked_array([pa.array([5, None, 7, 5]).dictionary_encode(null_encoding="encode")]),
        pd.Series(pd.arrays.ArrowExtensionArray(CODED)),
    ],
)
def test_nulls_of_a_dictionary_are_missing(column):
    table = pd.DataFrame({"a": column}) if isinstance(column, pd.Series) else pa.table({"a": column})
    for data in (column, {"a": column}, table):
        np.testing.assert_array_equal(read_table(data, "x").values.ravel(), [5, np.nan, 7, 5])
    np.testing.assert_array_equal(read_recordings(column, "x").table.values.ravel(), [5, np.nan, 7, 5])
    with pytest.raises(ValueError, match="weights must be finite"):
        read_weights(column, 4)


SENSORS_FIRST = [
    xr.DataArray(X.T),
    X.to_xarray().to_dataarray(),
    X.rename(index=str).to_xarray().to_dataarray(),
    xr.DataArray(X.T.to_numpy(), dims=["sensor", "n"]),
    xr.DataArray(X.T.to_numpy(), dims=["place", "time"]),
    xr.DataArray(X.T.to_numpy(), {"k": [7, 8, 9], "when": pd.date_range("2020", periods=60)}, ["k", "when"]),
    xr.DataArray(X.T.to_numpy(), {"k": list(NAMES)}, ["k", "n"]),
]


@pytest.mark.parametrize("data", SENSORS_FIRST)
def test_sensors_may_come_first(data):
    u = vf.pseudo_obs(data)
    assert u.dims == data.dims and np.allclose(u.T, RANKS) and np.allclose(vf.pseudo_intervals(data).low, RANKS)
    assert np.array_equal(read_recordings([data, data], "h0").table.values, np.vstack([X, X]))
    assert np.array_equal(read_rows(data.T, "x").values, X)


def test_other_arguments_of_an_array_with_sensors_first():
    data, weights = xr.DataArray(X.T), pd.Series(np.arange(60.0))
    assert read_weights(weights[::-1], 60, data).tolist() == weights.tolist()
    assert np.array_equal(
        read_rows(xr.DataArray(X.rename(index=str).to_numpy(), [X.index.astype(str), range(3)]), "x").values, X
    )
    assert np.array_equal(one_or_each(SENSORS_FIRST[3], "cuts", 3, NAMES, numbers), X.T)
    square = xr.DataArray(X.corr().loc[["c", "a", "b"]], dims=["variable", "other"])
    assert np.allclose(read_square(square, "correlation", NAMES)[0], X.corr())
    with pytest.raises(ValueError, match="Transpose it"):
        read_table(xr.DataArray(np.ones((2, 3, 4)), dims=["p", "q", "time"]), "x")


def test_ranks_are_not_packed_like_the_readings():
    array, dataset = xr.DataArray(X), X.to_xarray()
    array.encoding = dataset.variables["a"].encoding = packing = {"dtype": "int16", "scale_factor": 0.5}
    assert vf.pseudo_obs(array).encoding == vf.pseudo_obs(dataset).a.encoding == {}
    assert array.encoding == dataset.a.encoding == packing != {}


def test_levels_are_matched_by_name():
    index = pd.MultiIndex.from_product([range(3), range(3)], names=["unit", "day"])
    a = pd.Series(np.arange(9.0), index)
    for b in (a.swaplevel(), a.swaplevel().sort_index()):
        assert read_rows({"a": a, "b": b}, "x").values[:, 1].tolist() == a.tolist()
        assert read_weights(b, 9, a.to_frame()).tolist() == a.tolist()
    with pytest.raises(ValueError, match="its levels are"):
        read_weights(a.rename_axis(["day", "hour"]), 9, a.to_frame())


KEEPING = [
    copy.copy,
    copy.deepcopy,
    np.copy,
    lambda u: pickle.loads(pickle.dumps(u[5:])),
    lambda u: u.round(2),
    lambda u: np.round(u, 2),
    lambda u: u.clip(0.1, 0.9).astype("float32"),
    lambda u: u[[3, 1], ...],
    lambda u: u[..., 0:3],
    lambda u: u[np.array([[0, 1], [2, 3]])],
    lambda u: u.take([4, 2], axis=0),
    lambda u: np.delete(u, 0, 0).repeat(2, axis=0),
    lambda u: np.vstack([u, u]),
    lambda u: np.concatenate(np.array_split(u, 3)[1:]),
    lambda u: np.where(u > 0.5, u, 0.5),
    lambda u: train_test_split(u, random_state=0)[1],
]
DROPPING = [
    lambda u: u[:, [2, 0, 1]],
    lambda u: u[..., [2, 0, 1]],
    lambda u: u[:, [2, 0, 1], ...],
    lambda u: u[[0, 1, 2], [2, 0, 1]],
    lambda u: u[:3, 0],
    lambda u: u[:3][np.eye(3, dtype=bool)],
    lambda u: u[:3].T.copy(),
    lambda u: u.take([2, 0, 1], axis=1),
    lambda u: u.take([2, 0, 1]),
    lambda u: np.roll(u, 1, axis=1),
    lambda u: u @ np.eye(3)[::-1],
    lambda u: u.cumsum(axis=1),
    lambda u: np.linalg.inv(u[:3]),
    lambda u: u.argsort(),
    np.sort,
    np.fliplr,
    lambda u: (v := u.copy(), v.sort())[0],
]


@pytest.mark.parametrize("change", KEEPING + DROPPING)
def test_names_of_ranks_last_while_they_are_true(change):
    result = change(vf.pseudo_obs(X.to_dict("list")))
    table = read_table(result, "u")
    assert table.names == (NAMES if change in KEEPING else None)
    np.testing.assert_allclose(table.values, change(RANKS))


def test_arrays_with_other_names_share_none():
    u, v = vf.pseudo_obs(X.to_dict("list")), vf.pseudo_obs(X[["c", "a", "b"]].to_dict("list"))
    assert getattr(u + v, "names", None) is getattr(np.vstack([u, v]), "names", None) is None
    u *= 0.5
    assert u.names == NAMES and np.allclose(u, RANKS / 2)
    u += v
    assert u.names is None


RECORDINGS = {
    "generator": lambda: (part for part in PARTS),
    "deque": lambda: deque(PARTS),
    "values": lambda: dict(enumerate(PARTS)).values(),
    "items": lambda: dict(enumerate(PARTS)).items(),
    "by an array": lambda: X.groupby(DAY),
    "by a column": lambda: X.assign(day=DAY).groupby("day"),
    "by two columns": lambda: X.assign(day=DAY, site="x").groupby(["site", "day"]),
    "by time": lambda: X.set_axis(pd.to_datetime(DAY, unit="D")).resample("D"),
    "polars": lambda: pl.from_pandas(X.assign(day=DAY)).group_by("day"),
    "polars by an expression": lambda: pl.from_pandas(X.assign(day=DAY)).group_by(pl.col("day"), maintain_order=True),
    "polars by a window": lambda: pl.from_pandas(X.assign(day=DAY)).group_by_dynamic("day", every="1i"),
    "xarray": lambda: X.to_xarray().assign_coords(day=("index", DAY)).groupby("day"),
    "arrow columns": lambda: [{name: pa.array(part[name]) for name in NAMES} for part in PARTS],
}


@pytest.fixture(scope="module")
def detector():
    return vf.Detector.fit(PARTS, X + 1, model="independent", thresholds=0.0, direction="above")


@pytest.mark.parametrize("form", RECORDINGS)
def test_recordings_from_any_iterable(form, detector):
    table, lengths, _ = read_recordings(RECORDINGS[form](), "h0")
    assert table.names == NAMES and np.array_equal(table.values, X) and lengths.tolist() == [10, 20, 30]
    sent = detector.quantize(RECORDINGS[form]())
    assert type(sent) is list and all(np.array_equal(a, b >= 0) for a, b in zip(sent, PARTS, strict=True))


def test_quantize_gives_a_list_only_for_recordings(detector):
    first, second = detector.quantize([X[:5], X[:5][["c", "a", "b"]]])
    assert np.array_equal(first, second) and detector.quantize([X.to_numpy()] * 2).shape == (2, *X.shape)
    for rows in (X.to_numpy().tolist(), [X.to_numpy().tolist()] * 2, (row for _, row in X.iterrows())):
        assert type(detector.quantize(rows)) is np.ndarray
    with pytest.raises(ValueError, match=r"readings\[1\] has different columns"):
        detector.quantize([X, X[["a", "b"]]])
    with pytest.raises(ValueError, match="read only once"):
        detector.quantize(iter([]))
    with pytest.raises(ValueError, match="does not give its groups"):
        detector.quantize(pa.table(X).group_by("a"))


def test_one_sensor_as_a_series():
    lazy = [dd.from_pandas(part.a, 2) for part in PARTS]
    for data in (X.a, pl.from_pandas(X.a), X.a.to_xarray(), [part.a for part in PARTS], X.groupby(DAY).a, lazy):
        for known in ((), (1, ("a",))):
            table, lengths, _ = read_recordings(data, "h0", *known)
            assert table.names == ("a",) and np.array_equal(table.values, X[["a"]]) and len(lengths) in (1, 3)
    assert read_recordings([row for _, row in X.iterrows()], "h0").table.names == NAMES
    single = vf.Detector.fit(X.a, X.a + 1, thresholds=0.0, direction="above")
    assert np.array_equal(single.quantize(X.a), X[["a"]] >= 0)
    with pytest.raises(ValueError, match="different columns"):
        single.quantize(X.b)


def test_a_lazy_frame_is_computed_once_for_its_values_its_times_and_its_index():
    calls = []

    def counted(part):
        calls.append(len(part))
        return part

    frame = X.set_axis(pd.date_range("2026-01-01", periods=len(X), freq="min"))
    timed = read_timed_recordings(dd.from_pandas(frame, 1).map_partitions(counted, meta=frame[:0]), "h0")
    assert calls == [len(X)]
    assert np.array_equal(timed.recordings.table.values, X) and timed.clock().interval == 60e9
    assert timed.indexes.each[0].labels.equals(frame.index)


def test_a_sequential_test_takes_a_generator():
    test = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).sequential(pf=0.05, pd=0.9)
    assert test.decide(np.full((9, 1), k) for k in (0, 1)).verdict.tolist() == [0, 1]
