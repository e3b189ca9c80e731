"""The public data sets, split for training and testing. docs/benchmarks.md gives their sources."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Split(NamedTuple):
    """Each part holds the readings under H0 and under H1, in their original order."""

    train: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]


class Recordings(NamedTuple):
    """A set of the suite. Each part holds a list of recordings for H0 and one for H1.

    A recording is a stretch of consecutive rows. A set without a time order has one for each part and hypothesis.
    """

    train: tuple[list[np.ndarray], list[np.ndarray]]
    test: tuple[list[np.ndarray], list[np.ndarray]]
    ordered: bool

    @property
    def rows(self) -> Split:
        """The recordings joined end to end."""
        return Split(*((np.vstack(h0), np.vstack(h1)) for h0, h1 in (self.train, self.test)))


UNORDERED = ("magic", "phoneme", "variant_scores")
SUITE = (*UNORDERED, "occupancy", "skab_valve", "daphnet_gait", "gecco_water", "tennessee_eastman", "satimage")


def suite(folder: Path, name: str) -> Recordings:
    """One set of the detection suite, for ``Detector.fit(*data.train, ordered=data.ordered)``."""
    table = np.loadtxt(folder / "suite" / f"{name}.csv", delimiter=",", skiprows=1)
    ordered = name not in UNORDERED
    if not ordered:
        table[:, -3] = 0
        table = table[np.lexsort(table[:, -2:].T)]
    stretches = np.split(table, np.flatnonzero(np.diff(table[:, -3:], axis=0).any(axis=1)) + 1)

    def recordings(hypothesis: int, test: int) -> list[np.ndarray]:
        return [rows[:, :-3] for rows in stretches if tuple(rows[0, -2:]) == (hypothesis, test)]

    return Recordings(*((recordings(0, test), recordings(1, test)) for test in (0, 1)), ordered)


class Labelled(NamedTuple):
    """Unbroken stretches of rows, for ``Detector.from_labels(*part)``."""

    recordings: list[np.ndarray]
    labels: list[np.ndarray]


IN_TIME = SUITE[3:8]


def labelled(folder: Path, name: str) -> tuple[Labelled, Labelled]:
    """The training and the test rows of a set of the suite that is in time order."""
    table = np.loadtxt(folder / "suite" / f"{name}.csv", delimiter=",", skiprows=1)
    stretches = np.split(table, np.flatnonzero(np.diff(table[:, [-3, -1]], axis=0).any(axis=1)) + 1)
    train, test = ([x for x in stretches if x[0, -1] == part] for part in (0, 1))
    return tuple(Labelled([x[:, :-3] for x in part], [x[:, -2] != 0 for x in part]) for part in (train, test))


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


class Unit(NamedTuple):
    """One machine: its quiet recordings to learn from, and its test recordings with a label for each row."""

    quiet: list[np.ndarray]
    test: list[np.ndarray]
    labels: list[np.ndarray]


QUIET = ("skab", "tennessee", "batadal", "asd", "occupancy", "daphnet_gait", "gecco_water")


def units(folder: Path, name: str) -> list[Unit]:
    """A set for learning from quiet data alone. All but SKAB train on their quiet stretches of 20 rows or more."""
    in_suite = name in SUITE
    frame = pd.read_csv(folder / (f"suite/{name}.csv" if in_suite else f"quiet/{name}.csv.gz")).assign(
        **({"unit": 0} if in_suite else {})
    )
    sensors = frame.columns.difference(["time", "unit", "run", "label", "test"], sort=False)

    def stretches(rows: pd.DataFrame) -> list[pd.DataFrame]:
        return [part for _, part in rows.groupby([rows.index - np.arange(len(rows)), rows.run], sort=False)]

    def unit(rows: pd.DataFrame) -> Unit:
        present = sensors[rows[sensors].notna().any()]
        quiet, test = (
            stretches(rows[(rows.test == 0) & ((rows.label == 0) | (name == "skab"))]),
            stretches(rows[rows.test == 1]),
        )
        readings = (
            [part[present].to_numpy(float) for part in parts] for parts in ([x for x in quiet if len(x) >= 20], test)
        )
        return Unit(*readings, [part.label.to_numpy() != 0 for part in test])

    return [unit(rows) for _, rows in frame.groupby("unit")]
