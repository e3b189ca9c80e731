"""Reads the labelled CSV files that two of the examples take."""

import csv
from pathlib import Path

import numpy as np

WORDS = {"": "nan", "NA": "nan", "False": "0", "True": "1", "FALSE": "0", "TRUE": "1"}


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """An empty field is a lost reading. A column without a name is a frame's index, and is left out."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        names, *rows = (row for row in csv.reader(file, skipinitialspace=True) if row)
    if not rows or any(len(row) != len(names) for row in rows):
        raise SystemExit(f"{path} needs rows with a field for each of the {len(names)} names in its header")
    if "label" not in names:
        raise SystemExit(f"{path} has no column 'label': its columns are {', '.join(names)}")
    columns = {}
    for name, fields in zip(names, zip(*rows, strict=True), strict=True):
        try:
            if name == "run":
                columns[name] = np.unique(fields, return_inverse=True)[1]
            elif name:
                columns[name] = np.array([WORDS.get(field, field) for field in fields], dtype=float)
        except ValueError as error:
            raise SystemExit(f"{path}: column {name!r} must hold numbers ({error})") from None
    if set(columns["label"]) != {0, 1}:
        raise SystemExit(f"{path}: column 'label' must hold both 0 and 1, and nothing else")
    return columns
