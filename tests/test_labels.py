"""Containers that carry names, an index or a mask keep them, or are refused."""

import pickle
from collections import deque, namedtuple
from dataclasses import make_dataclass

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from vinefuse._core.containers import in_row_order, labelled_like, read_axes
from vinefuse._core.settings import numbers, one_or_each, read_square, variable_number
from vinefuse._core.tables import read_rows, read_table

NAMES = ("a", "b", "c")
VALUES = np.arange(12.0).reshape(4, 3)
FRAME = pd.DataFrame(VALUES, columns=NAMES, index=[7, 5, 9, 8])
TURNED = FRAME[["c", "a", "b"]]
Row = namedtuple("Row", "c a b")
Reading = make_dataclass("Reading", ["c", "a", "b"])

TABLES = {
    "named tuples": lambda f: list(f.itertuples(index=False)),
    "named tuples with their index": lambda f: list(f.itertuples()),
    "a named tuple of columns": lambda f: Row(f.c, f.a[::-1], f.b),
    "dataclasses": lambda f: [Reading(*row) for row in f.to_numpy()],
    "series": lambda f: [row for _, row in f.iterrows()],
    "dicts": lambda f: f.to_dict("records"),
    "dicts in several orders": lambda f: [dict(row.sample(3, random_state=k)) for k, row in f.iterrows()],
    "a deque": lambda f: deque(f.to_dict("records")),
    "an array of dicts": lambda f: np.array(f.to_dict("records")),
    "records": lambda f: f.to_records(index=False),
    "a list of records": lambda f: list(f.to_records(index=False)),
    "shuffled series": lambda f: {"c": f.c, "a": f.a.sort_index(), "b": f.b[::-1]},
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "arrow structs": lambda f: pa.array(f.to_dict("records")),
    "polars": pl.from_pandas,
    "polars structs": lambda f: pl.from_pandas(f).to_struct(),
    "data array": xr.DataArray,
    "data array by time": lambda f: xr.DataArray(f.set_axis(pd.date_range("2020", periods=len(f))).T),
    "dataset": lambda f: f.to_xarray(),
    "dask": lambda f: dd.from_pandas(f, npartitions=2, sort=False),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_keeps_its_names(form):
    data = TABLES[form](TURNED)
    assert np.array_equal(read_rows(data, "x", 3, NAMES).values, VALUES)
    values, names, _ = read_rows(data, "x")
    assert np.array_equal(values, FRAME[list(names)])
    assert np.array_equal(read_rows(labelled_like(data, -values, names), "x", 3, NAMES).values, -VALUES)
    assert np.array_equal(read_table([data, FRAME], "x", 3, NAMES).values, [VALUES, VALUES])
    with pytest.raises(ValueError, match=r"missing \['z'\], unexpected \['c'\]"):
        read_rows(data, "x", 3, ("a", "b", "z"))


ROWS = {
    "named tuple": Row(2.0, 0.0, 1.0),
    "series": TURNED.iloc[0],
    "dict": dict(TURNED.iloc[0]),
    "record": TURNED.to_records(index=False)[0],
    "data array": xr.DataArray(TURNED)[0],
    "dataset": TURNED.to_xarray().isel(index=0),
    "arrow": pa.Table.from_pandas(TURNED[:1]),
    "frame": TURNED[:1],
    "dask": dd.from_pandas(TURNED.iloc[0], npartitions=1, sort=False),
}


@pytest.mark.parametrize("form", ROWS)
def test_one_row_or_one_setting_for_each_column(form):
    assert read_rows(ROWS[form], "x", 3, NAMES).values.tolist() == [[0, 1, 2]]
    assert one_or_each(ROWS[form], "rate", 3, NAMES, lambda x, _: float(x)) == [0, 1, 2]
    with pytest.raises(ValueError, match="rate is given for"):
        one_or_each(ROWS[form], "rate", 3, ("a", "b", "z"), numbers)


@pytest.mark.parametrize(
    "setting",
    [TURNED.T, TURNED.T.set_axis(range(4), axis=1), [TURNED[c] for c in TURNED], xr.DataArray(TURNED.T)],
)
def test_a_list_for_each_column(setting):
    assert np.array_equal(one_or_each(setting, "cuts", 3, NAMES, numbers), VALUES.T)


def test_a_list_of_rows_is_no_setting_for_each_column():
    with pytest.raises(ValueError, match="its items name all the columns"):
        one_or_each([TURNED.iloc[k] for k in range(3)], "cuts", 3, NAMES, numbers)


def test_masks_are_kept_at_any_depth():
    row = np.ma.masked_equal([0, -999, 2], -999)
    records = np.ma.array([(0, -999, 2)], mask=[(0, 1, 0)], dtype=[(name, int) for name in NAMES])
    arrow = pa.table({"a": [0], "b": pa.array([None], pa.int8()), "c": [2]})
    as_dict = dict(zip(NAMES, row, strict=True))
    for data in ([row], [[row]], [list(row)], (row.astype(object),), as_dict, records, list(records), arrow):
        assert np.array_equal(read_table(data, "x", 3, NAMES).values.ravel(), [0, np.nan, 2], equal_nan=True)
    assert np.isnan(numbers([row], "cuts")[0, 1])


def test_windows_along_named_dimensions():
    cube = xr.DataArray(np.arange(27.0).reshape(3, 3, 3), {"sensor": ["c", "a", "b"]}, ["sensor", "window", "time"])
    expected = np.moveaxis(cube.to_numpy()[[1, 2, 0]], 0, -1)
    dataset = cube.to_dataset("sensor")
    for data in (cube, dataset.assign(b=dataset.b.T)):
        assert np.array_equal(read_table(data, "x", 3, NAMES).values, expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"a": FRAME.a, "b": FRAME.b.reset_index(drop=True)}, "column 'b' has another index than column 'a'"),
        ({"a": FRAME.a.set_axis([1, 1, 2, 3]), "b": FRAME.b.set_axis([1, 2, 1, 3])}, "a label is repeated"),
        ({"a": FRAME.a, "b": FRAME.b[::-1], "c": VALUES[:, 2]}, "a column without an index"),
        (xr.Dataset({"a": ("s", [1, 2]), "b": ("t", [1, 2])}), "different dimensions"),
        ([{"a": 1, "b": 2}, {"b": 1, "a": 2}, [1, 2]], "some rows have no names"),
        ([{"a": 1, "b": 2}, {"a": 1}], r"missing \['b'\]"),
        ([{"a": 1, "b": "high"}], "column 'b' holds text"),
        (pa.table([[1], [2]], names=["a", "a"]), "'a' is used twice"),
    ],
)
def test_labels_that_cannot_be_reconciled(data, message):
    with pytest.raises(ValueError, match=message):
        read_rows(data, "x")


def test_rows_of_a_second_argument_follow_the_index():
    for like in (FRAME, dict(FRAME), xr.DataArray(FRAME), FRAME.to_xarray()):
        assert in_row_order(FRAME.a.sort_index(), like, "weights", "u").tolist() == FRAME.a.tolist()
    with pytest.raises(ValueError, match="weights has another index than u"):
        in_row_order(pd.Series(range(4)), FRAME, "weights", "u")


def test_an_array_with_names_keeps_them_only_while_they_are_true():
    u = labelled_like(TURNED.to_dict("list"), TURNED.to_numpy(), ("c", "a", "b"))
    for same in (u[1:], u[[0, 2], :], u[u["a"] > 0], u[0], 1 - u, u.copy(), pickle.loads(pickle.dumps(u))):
        assert read_table(same, "u").names == ("c", "a", "b")
    for other in (u[:, ::-1], u[:, [1, 2, 0]], u[:3].T, u[0][::-1], u[:3].sum(axis=1), u[..., ::-1]):
        assert read_table(other, "u").names is None


def test_a_square_matrix_is_matched_on_both_sides():
    square = pd.DataFrame(VALUES[:3], index=NAMES, columns=NAMES)
    turned = square.loc[["b", "c", "a"], ["c", "a", "b"]]
    for matrix in (turned, xr.DataArray(turned), pl.from_pandas(turned.loc[turned.columns]), pd.DataFrame(VALUES[:3])):
        assert np.array_equal(read_square(matrix, "correlation", NAMES)[0], square)
    assert read_square(turned, "correlation", None)[1] == ("c", "a", "b")
    with pytest.raises(ValueError, match="correlation has the rows"):
        read_square(square.set_axis(list("abz")), "correlation", None)


def test_a_table_with_an_axis_for_each_variable():
    table = xr.DataArray(VALUES, dims=["b", "a"])
    assert np.array_equal(read_axes(table, "p0", ("a", "b"))[0], VALUES.T)
    assert read_axes(table, "p0", None)[1] == ("b", "a") and read_axes(xr.DataArray(VALUES), "p0", None)[1] is None


def test_variables_by_name_or_number():
    assert [variable_number(key, "of", 3, NAMES) for key in ("c", 1)] == [2, 1]
    assert variable_number(0, "of", 3, ("2", "0", "1")) == 1
    for key in ("z", 3, -1, True, 1.0):
        with pytest.raises(ValueError, match="of names the variable"):
            variable_number(key, "of", 3, NAMES)
