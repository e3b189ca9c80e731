"""Many densities on the real line, each known up to a factor, as Chebyshev polynomials on panels of its own.

Panels are halved until the polynomials fit. Their nodes include their ends, so a peak that lies between two nodes
shows as a spike on both sides, and is found by halving.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .arrays import Floats, Integers

REACH = 35.7
"""The normal score of the smallest probability that is computed. The panels end there."""

_EDGES = np.array([-REACH, -12, -5, -2, 0, 2, 5, 12, REACH])
_NODES = chebyshev.chebpts2(17)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T
_TO_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1, axis=1)
_WEIGHTS = _TO_INTEGRAL.sum(axis=1)
_ROUNDS = 30
_MOST_PANELS = 400

LogDensity = Callable[[Integers, Floats], Floats]
"""(the number of a density for each row, points) -> its log at each point of the row."""


class Panels(NamedTuple):
    """Sorted by density and then by place."""

    owners: Integers
    starts: Floats
    widths: Floats
    values: Floats
    """At the nodes, scaled so that each density's largest is 1."""
    log_scales: Floats
    """For each density, the log of that largest value."""

    @classmethod
    def fitted(cls, log_density: LogDensity, cuts: Floats, least: Floats, tol: float) -> Panels:
        """Each density is cut at its own place. The mass on either side has the relative error `tol`.

        A side's mass counts as no more than the share `least` of the whole, which is how deep into the tails
        the accuracy must reach.
        """
        count = len(cuts)
        edges = np.sort(np.column_stack([np.tile(_EDGES, (count, 1)), cuts.clip(-REACH, REACH)]), axis=1)
        owners, starts, widths = np.arange(count).repeat(len(_EDGES)), edges[:, :-1].ravel(), np.diff(edges).ravel()
        logs, fresh = np.empty((len(owners), len(_NODES))), np.ones(len(owners), bool)
        for _ in range(_ROUNDS):
            logs[fresh] = log_density(owners[fresh], starts[fresh, None] + np.outer(widths[fresh], (_NODES + 1) / 2))
            top = np.maximum.reduceat(logs.max(axis=1), np.searchsorted(owners, np.arange(count)))
            panels = cls(owners, starts, widths, np.exp(logs - top[owners, None]), top)
            sides, masses = panels.sides(cuts), panels.masses
            totals = np.bincount(sides, masses, 2 * count).reshape(-1, 2)
            scale = np.minimum(totals, (least * totals.sum(axis=1))[:, None]).ravel()[sides]
            rough = (panels.errors > tol * scale + 1e-300) & (np.bincount(owners) < _MOST_PANELS)[owners]
            if not rough.any():
                break
            copies = np.arange(len(owners)).repeat(1 + rough)
            owners, starts, fresh, logs = owners[copies], starts[copies], rough[copies], logs[copies]
            widths = widths[copies] / (1 + fresh)
            starts = starts + widths * (np.diff(copies, prepend=-1) == 0)
        return panels

    @property
    def masses(self) -> Floats:
        return np.einsum("pn,n->p", self.values, _WEIGHTS) * self.widths / 2

    @property
    def errors(self) -> Floats:
        """A cautious estimate for each mass: the size of the polynomial's last terms."""
        return np.abs(np.einsum("pn,nk->pk", self.values, _TO_SERIES[:, -2:])).sum(axis=1) * self.widths / 2

    def sides(self, cuts: Floats) -> Integers:
        """For each panel, twice the number of its density, plus 1 if it lies above that one's cut."""
        return 2 * self.owners + (self.starts + self.widths / 2 > cuts[self.owners])

    def mirrored(self) -> Panels:
        """The densities of minus the variable, in reverse order."""
        owners = self.owners[-1] - self.owners[::-1]
        starts = -(self.starts + self.widths)[::-1]
        return Panels(owners, starts, self.widths[::-1], self.values[::-1, ::-1], self.log_scales[::-1])


class Accumulated:
    """The integrals of the densities from the left. Small shares of their masses keep their digits."""

    def __init__(self, panels: Panels) -> None:
        self._panels, owners = panels, panels.owners
        self._rows = np.arange(len(panels.log_scales))
        self._first = np.searchsorted(owners, self._rows)
        table = np.zeros((len(self._rows), np.bincount(owners).max() + 1))
        table[owners, 1 + np.arange(len(owners)) - self._first[owners]] = panels.masses
        self._passed = table.cumsum(axis=1)
        self.masses = self._passed[:, -1]

    def _series(self, panel: Integers) -> Floats:
        return np.einsum("pn,nk->kp", self._panels.values[panel], _TO_INTEGRAL) * self._panels.widths[panel] / 2

    def shares(self, places: Floats) -> Floats:
        """For each density, the share of its mass that lies below this place."""
        owners, starts, widths, _, _ = self._panels
        count = np.maximum(np.bincount(owners, starts < places[owners]).astype(int) - 1, 0)
        panel = self._first + count
        x = 2 * np.clip((places - starts[panel]) / np.maximum(widths[panel], 1e-300), 0, 1) - 1
        part = np.maximum(chebyshev.chebval(x, self._series(panel), tensor=False), 0)
        return (self._passed[self._rows, count] + part) / self.masses

    def places(self, shares: Floats) -> Floats:
        """The inverse of `shares`."""
        wanted = shares * self.masses
        count = (self._passed[:, 1:] < wanted[:, None]).sum(axis=1)
        panel, rest = self._first + count, wanted - self._passed[self._rows, count]
        series, x = self._series(panel), np.zeros(len(shares))
        for step in 0.5 ** np.arange(1, 42):
            x += np.where(chebyshev.chebval(x, series, tensor=False) < rest, step, -step)
        return self._panels.starts[panel] + self._panels.widths[panel] * (x + 1) / 2
