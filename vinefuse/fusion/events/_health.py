"""Spells in which a sensor is dead, frozen or far out of range."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers, writable
from ..._numerics.compiler.cache import compiled
from .._sensor_metadata import SHORTEST_SPELL, SensorMetadata

KINDS = ("dead", "frozen", "out of range")
_DEAD, _FROZEN, _FAR = range(3)
_LOW, _HIGH, _SILENT, _REST, _RESTING, _STILL = range(6)  # the fields of `Limits`


class Spell(NamedTuple):
    """From its first row to its last, each with its tick."""

    sensor: int
    kind: int
    start: tuple[int, int]
    end: tuple[int, int]
    ongoing: bool


@compiled
def _follow(x: Floats, rows: Integers, limits: Floats, latest: Floats, spells: Integers, ended: Integers) -> int:
    """Each of the `spells` has its two marks, its reports, and whether they suffice. Returns how many have `ended`."""
    count = 0
    for j in range(x.shape[1]):
        for i in range(len(x)):
            value, lost = x[i, j], math.isnan(x[i, j])
            for kind in range(3):
                spell, needed = spells[j, kind], 1.0
                if kind == _DEAD:
                    counts, ends, needed = lost, not lost, limits[j, _SILENT]
                elif kind == _FROZEN:
                    counts, ends = not lost, not lost and value != latest[j]
                    needed = limits[j, _RESTING if value == limits[j, _REST] else _STILL]
                else:
                    counts = value < limits[j, _LOW] or value > limits[j, _HIGH]
                    ends = rows[i, 0] - spell[2] > SHORTEST_SPELL  # so that one that comes and goes is found once
                if ends:
                    if spell[5]:
                        ended[count, 0], ended[count, 1] = j, kind
                        for k in range(4):
                            ended[count, 2 + k] = spell[k]
                        count += 1
                    spell[4] = spell[5] = 0
                if counts:
                    if not spell[4]:
                        spell[0], spell[1] = rows[i, 0], rows[i, 1]
                    spell[2], spell[3], spell[4] = rows[i, 0], rows[i, 1], spell[4] + 1
                    spell[5] = spell[4] >= needed
            if not lost:
                latest[j] = value
    return count


class Health(NamedTuple):
    """The state: each sensor's latest reading, and its present spell of each kind."""

    latest: Floats
    spells: Integers

    @classmethod
    def at_rest(cls, sensors: int) -> Health:
        return cls(np.zeros(sensors), np.zeros((sensors, len(KINDS), 6), np.int64))

    def follow(self, rig: SensorMetadata, readings: Floats, rows: Integers) -> list[Spell]:
        """Advance through readings, whose `rows` have their numbers and ticks. Returns the spells that end in them."""
        ended = np.empty((len(KINDS) * len(self.latest) * (len(rows) // SHORTEST_SPELL + 2), 6), np.int64)
        count = _follow(writable(readings), rows, writable(rig.limits), *self, ended)
        return [Spell(j, kind, (a, b), (c, d), False) for j, kind, a, b, c, d in ended[:count].tolist()]

    @property
    def lasting(self) -> list[Spell]:
        found = ((j, kind, *self.spells[j, kind, :4].tolist()) for j, kind in np.argwhere(self.spells[..., 5]).tolist())
        return [Spell(j, kind, (a, b), (c, d), True) for j, kind, a, b, c, d in found]
