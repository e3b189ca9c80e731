"""The public data sets, split for training and testing. docs/figures.md gives their sources."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np


class Split(NamedTuple):
    """Each part holds the readings under H0 and under H1, in their original order."""

    train: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]


def magic(folder: Path) -> Split:
    table = np.loadtxt(folder / "magic.csv", str, delimiter=",", skiprows=1)
    x, gamma, held_out = table[:, :-1].astype(float), table[:, -1] == "g", np.arange(len(table)) % 3 == 2
    return Split(*((x[part & ~gamma], x[part & gamma]) for part in (~held_out, held_out)))


def occupancy(folder: Path) -> Split:
    files = (folder / f"occupancy_{part}.csv" for part in ("train", "test"))
    tables = (np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(2, 8)) for file in files)
    return Split(*((table[table[:, -1] == 0, :-1], table[table[:, -1] == 1, :-1]) for table in tables))


def dax(folder: Path) -> np.ndarray:
    return np.loadtxt(folder / "dax.csv", delimiter=",", skiprows=1)
