"""How the examples ask pandas to read a CSV file, whichever program has written it."""

import argparse
import codecs
import warnings
from collections.abc import Sequence
from io import StringIO
from pathlib import Path

import pandas as pd

LOST = ["", "na", "nan", "n/a", "#n/a", "null"]
TRUTHS = {"false": "0", "true": "1"}
CLOCKS = ("time", "timestamp", "date", "datetime")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, help="a CSV file of readings")
    parser.add_argument("--label", default="label", help="the column that is 1 during an event")
    parser.add_argument("--drop", nargs="+", default=[], help="columns that are no sensors")


def read_labelled(arguments: argparse.Namespace) -> pd.DataFrame:
    """The sensors, `label`, and `run` and `test` if the file has them."""
    wanted = {arguments.label.strip().lower(): "label", "run": "run", "test": "test"}
    frame = read(arguments.file, arguments.drop, categories=["run"])
    frame = frame.rename(columns=lambda name: wanted.get(name.lower(), name))
    if list(frame).count("label") != 1:
        raise SystemExit(f"{arguments.file} needs one column {arguments.label!r}: it has {', '.join(frame)}")
    if set(frame.label) != {0, 1}:
        raise SystemExit(f"{arguments.file}: column {arguments.label!r} must hold both 0 and 1, and nothing else")
    return frame


def read(path: Path, drop: Sequence[str] = (), categories: Sequence[str] = ()) -> pd.DataFrame:
    """Numbers, with the file's times as the index. An empty field is a lost reading, and `categories` are numbered."""
    try:
        fields, columns, index = _fields(_text(path.read_bytes())), {}, None
        left_out = {name.strip().lower() for name in drop}
        if unknown := left_out - set(fields.columns.str.lower()):
            raise ValueError(f"there is no column {min(unknown)!r} to drop")
        for name, column in fields.items():
            if name.lower() in left_out:
                continue
            if name.lower() in categories:
                columns[name] = pd.factorize(column)[0]
            elif (times := _times(column)) is not None:
                if index is not None:
                    raise ValueError(f"both {index.name!r} and {name!r} hold times: drop one")
                index = times
            elif name and name.lower() not in CLOCKS:  # a frame's row numbers have no name, and a clock is no sensor
                columns[name] = _numbers(column).to_numpy()
    except (OSError, ValueError) as error:
        raise SystemExit(f"{path}: {error}") from None
    return pd.DataFrame(columns, index)


def _text(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("this is no text, or UTF-16 without a byte-order mark. Save it as CSV in UTF-8")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # all Windows code pages have the same digits, so only a name can come out wrong
        return content.decode("cp1252", errors="replace")


def _fields(text: str) -> pd.DataFrame:
    """All fields as text, under their names. pandas itself would rename a repeated column, and fill a short row."""
    header = text.lstrip().partition("\n")[0]
    separator = next((mark for mark in "\t;" if mark in header), ",")
    options = {"dtype": str, "keep_default_na": False, "skipinitialspace": separator != "\t", "engine": "python"}
    table = pd.read_csv(StringIO(text, newline=None), sep=separator, header=None, **options)
    table = table.apply(lambda column: column.str.strip())
    table = table[(table.fillna("") != "").any(axis=1)]
    if len(table) < 2 or table.isna().any(axis=None):
        raise ValueError(f"it needs rows with a field for each of the {table.shape[1]} names in its header")
    names = table.iloc[0]
    if (repeated := names.str.lower().duplicated() & (names != "")).any():
        raise ValueError(f"the column {names[repeated].iloc[0]!r} occurs twice")
    return table[1:].set_axis(names.tolist(), axis=1)


def _numbers(column: pd.Series) -> pd.Series:
    words = column.str.lower().replace(TRUTHS).mask(column.str.lower().isin(LOST), "nan")
    if words.str.contains(",").any() and words.str.contains(".", regex=False).any():
        raise ValueError(f"column {column.name!r} mixes commas and points. Save it without separators of thousands")
    try:
        return words.str.replace(",", ".").astype(float)
    except ValueError as error:
        raise ValueError(f"column {column.name!r} must hold numbers ({error})") from None


def _times(column: pd.Series) -> pd.DatetimeIndex | None:
    """Of day first and month first, the reading that spans less time is right."""
    if not column.str.match(r"\d+[-/.]\d+[-/.]\d+|\d+:\d\d").all():
        return None
    found = []
    for options in ({"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}):
        with warnings.catch_warnings(action="ignore"):
            times = pd.to_datetime(column, errors="coerce", utc=True, **options)
        if times.notna().all():
            found.append(pd.DatetimeIndex(times.dt.tz_localize(None)))
    if not found:
        raise ValueError(f"the times in column {column.name!r} are in no one format. Write them as 2026-03-01 08:00")
    return min(found, key=lambda times: times.max() - times.min())
