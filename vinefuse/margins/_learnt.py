"""Margins that are learnt from one sample: a smooth part, and values that have a probability of their own."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._core.tuning import Tuning, tuned
from .._numerics.arrays import Booleans, Floats, frozen
from .._numerics.folded import TINY, complement, fold, from_normal_score, is_upper, tail, unfold, width
from ._base import Margin
from ._curve import ScoreCurve, fitted_curve
from ._support import Support, are_repeats, effective_rows, tally
from ._ties import merged

_OFFSETS = np.array([-0.375, -0.125, 0.125, 0.375])
_SMOOTH_SHARES = np.array([1.0, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 0.001])


@dataclass(frozen=True, eq=False)
class LearntMarginTuning(Tuning, kind="LearntMarginTuning"):
    """The probability that a `LearntMargin` leaves for values unlike any in its sample."""

    stray_probability: float = tuned(1e-15, 1e-30, 1e-14)
    """Of all values that the sample rules out and the support does not. It is so small as to be lost in rounding."""
    tail_past_last_atom: float = tuned(1e-13, 1e-30, 5e-13)
    """The tail probability past a guessed last count or atom. No sum of probabilities shows it, and it keeps the
    normal score of such a value moderate: 7.3 for 1e-13."""


_DEFAULT_TUNING = LearntMarginTuning()


@dataclass(frozen=True, eq=False, repr=False)
class LearntMargin(Margin, kind="LearntMargin"):
    """A margin that `Distribution.fit` has learnt. For counts, a draw of the smooth part is rounded."""

    support: Support
    curve: ScoreCurve
    smooth_share: float
    atoms: Floats
    masses: Floats
    """The probability that each atom has besides the smooth part."""
    tuning: LearntMarginTuning = _DEFAULT_TUNING

    def __post_init__(self) -> None:
        self._set(atoms=frozen(self.atoms), masses=frozen(self.masses))
        if not (self.atoms.shape == self.masses.shape == (self.atoms.size,) and (np.diff(self.atoms) > 0).all()):
            raise ValueError("a margin's atoms must rise, and each needs a probability")
        shares = np.append(self.masses, self.smooth_share)
        if not ((shares > 0).all() and abs(shares.sum() - 1) < 1e-9):
            raise ValueError("a margin's probabilities must be positive and sum to 1")

    @classmethod
    def fit(cls, x: Floats, weights: Floats | None, support: Support, *, normal: bool = False) -> LearntMargin:
        """From a checked column with at least one value. NaN is left out. `normal` is as in `fitted_curve`."""
        if support.integer_valued:
            return cls._of_counts(*tally(x, weights), support)
        x = support.meant(x)
        x = np.where(np.isin(x, support.atoms), x, merged(x)[0])
        values, counts = tally(x, weights)
        atoms, masses, smooth = np.array(support.atoms), np.empty(0), counts.sum()
        if len(atoms):
            at_atom = np.isin(values, atoms)
            masses = np.full(len(atoms), min(0.01, smooth / 1000))  # another component of a mixture may have seen it
            masses[np.searchsorted(atoms, values[at_atom])] += counts[at_atom]
            smooth = max(counts[~at_atom].sum(), _DEFAULT_TUNING.stray_probability * smooth)
            if not at_atom.all():
                values, counts = values[~at_atom], counts[~at_atom]
        total = smooth + masses.sum()
        if weights is not None and not are_repeats(weights):
            # A heavy row is still one reading. Counted as many, it would earn a spike of its own.
            counts = counts / max(counts.sum() / effective_rows(weights[np.isin(x, values)]), 1)
        return cls(support, _smooth_part(values, counts, support, normal), float(smooth / total), atoms, masses / total)

    @classmethod
    def _of_counts(cls, values: Floats, counts: Floats, support: Support) -> LearntMargin:
        """Blend the frequencies with the smooth part, in the shares that best predict a row that is left out."""
        curve, rows, none = _smooth_part(values, counts, support), counts.sum(), np.empty(0)
        smooth = cls(support, curve, 1.0, none, none)
        others = np.maximum(counts - 1, 0) / max(rows - 1, 1)
        blends = np.outer(_SMOOTH_SHARES, smooth.pdf(values)) + np.outer(1 - _SMOOTH_SHARES, others)
        share = float(_SMOOTH_SHARES[(np.log(blends + TINY) @ counts).argmax()])
        if share == 1:
            return smooth
        return cls(support, curve, share, values, np.maximum((1 - share) * counts / rows, TINY))

    @property
    def has_atoms(self) -> bool:
        """Whether any value has a probability of its own."""
        return self.support.integer_valued or bool(len(self.atoms))

    @property
    def n_parameters(self) -> int:
        """The number of parameters that were estimated. Frequencies count by their share in the blend."""
        scales = 1 if np.ptp(self.curve.scales) == 0 else len(self.curve.scales)
        for side, bound in self._open if scales > 1 else ():  # a scale that aims at the bound follows from the next
            pair = [0, 1] if side < 0 else [-1, -2]
            scales -= math.isclose(*np.abs(self.curve.knots[pair] - bound) / self.curve.scales[pair]) and scales > 1
        return 1 + scales + round(len(self.atoms) * (1 - self.smooth_share if self.support.integer_valued else 1))

    def describe(self) -> str:
        low, high = self.support.bounds
        text = "counts" if self.support.integer_valued else "continuous" if self.smooth_share > 1e-12 else "discrete"
        text += f" from {low:g}" * math.isfinite(low) + f" up to {high:g}" * math.isfinite(high)
        if self.support.atoms:
            shown = [f"{atom:g} ({mass:.1%})" for atom, mass in zip(self.atoms[:3], self.masses, strict=False)]
            text += f", atoms at {', '.join(shown)}" + f" and {len(self.atoms) - 3} more" * (len(self.atoms) > 3)
        return text

    def is_atom(self, z: Floats) -> Booleans:
        return z == np.round(z) if self.support.integer_valued else np.isin(self.support.meant(z), self.atoms)

    def interval(self, z: Floats) -> list[Floats]:
        return list(self._evaluate(z, nudge=False)[1:])

    def logpdf(self, z: Floats) -> Floats:
        """The log of `pdf`."""
        z = np.asarray(z, float)
        return np.maximum(self.transform(z)[0], self.log_floor(z))[()]

    def log_floor(self, z: Floats) -> Floats:
        """A Cauchy density of negligible weight, so that a wrongly guessed bound or tail rules nothing out."""
        centre, scale = self.curve.knots[0], self.curve.scales.max()
        logs = (
            math.log(self.tuning.stray_probability / math.pi)
            + math.log(scale)
            - 2 * np.log(np.hypot(z - centre, scale))
        )
        z = self.support.meant(z)  # an atom has a probability, with which no density compares
        return np.where(self.support.allows(z) & ~np.isin(z, self.support.atoms), logs, -np.inf)

    def transform(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        return self._evaluate(z, nudge=True)

    @cached_property
    def _open(self) -> list[tuple[int, float]]:
        """The side, -1 or 1, and the value of each guessed bound that the smooth part runs past."""
        ends = zip((-1, 1), self.support.reach, self.curve.bounds, strict=True)
        return [(side, bound) for side, bound, own in ends if own != bound]

    def _inside(self, z: Floats) -> Floats:
        """A reading that was rounded to a bound, and is no atom, stands for those just inside."""
        for bound, knot in zip(self.curve.bounds, self.curve.knots[[0, -1]], strict=True):
            if math.isfinite(bound) and bound not in self.support.atoms:
                inside = bound + math.copysign(min(self.support.step, abs(knot - bound)) / 2, knot - bound)
                z = np.where(z == bound, inside, z)
        return z

    def _evaluate(self, z: Floats, nudge: bool) -> tuple[Floats, Floats, Floats]:
        z = self.support.meant(z)
        logs, low, high = self._of_parts(z, nudge)
        for side, bound in self._open:  # the copula cannot tell a stray value there by its score
            if (past := side * z > side * bound).any():
                logs = np.where(past, np.maximum(logs, self.log_floor(z)), logs)
        for end, guessed in enumerate(self.support.guessed):
            if guessed and (self.support.integer_valued or self.support.bounds[end] in self.support.atoms):
                least = -self.tuning.tail_past_last_atom if end else self.tuning.tail_past_last_atom
                low, high = (
                    np.where((is_upper(u) == end) & (tail(u) < self.tuning.tail_past_last_atom), least, u)
                    for u in (low, high)
                )
        return np.where((z < self.support.limits[0]) | (z > self.support.limits[1]), -np.inf, logs), low, high

    def _of_parts(self, z: Floats, nudge: bool) -> tuple[Floats, Floats, Floats]:
        if self.support.integer_valued:
            first, last = self.curve.evaluate(np.ceil(z) - 0.5)[0], self.curve.evaluate(np.floor(z) + 0.5)[0]
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.log(width(from_normal_score(first), from_normal_score(last)))
                narrow = (last - first < 1e-5) | (logs == -np.inf)  # the difference has lost its digits
            possible = self.is_atom(z) & (z >= self.support.bounds[0]) & (z <= self.support.bounds[1])
            logs = np.where(possible, np.where(narrow, self.curve.evaluate(z)[1], logs), -np.inf)
        else:
            first, logs = self.curve.evaluate(self._inside(z) if nudge else z)
            for side, bound in self._open:
                first = self.curve.continued(first, z, bound, side)
            last = first
        logs = logs + math.log(self.smooth_share)
        if not len(self.atoms):
            low = from_normal_score(first)
            return logs, low, low if last is first else from_normal_score(last)
        before, through = np.searchsorted(self.atoms, z), np.searchsorted(self.atoms, z, "right")
        own = np.log(self.masses)[through - 1]
        if self.support.slack and not self.support.integer_valued:
            at_atom, (starts, ends, whole) = through > before, self._with_slack[:, through - 1]
            first, last, own = np.where(at_atom, starts, first), np.where(at_atom, ends, last), whole
        logs = np.where(through > before, np.logaddexp(own, logs) if self.support.integer_valued else own, logs)
        return logs, self._level(first, before), self._level(last, through)

    @cached_property
    def _with_slack(self) -> Floats:
        """The scores at both ends of each atom's slack, and its log-probability with the smooth part between them."""
        slack = np.array(self.support.slack)
        first, last = (self.curve.evaluate(self.atoms + side * slack)[0] for side in (-1, 1))
        within = self.smooth_share * np.maximum(special.ndtr(last) - special.ndtr(first), 0)
        return np.array([first, last, np.log(self.masses + within)])

    @cached_property
    def _passed(self) -> tuple[Floats, Floats]:
        """For each number of atoms, the mass of so many of the first, and that of the others."""
        return np.append(0, self.masses.cumsum()), np.append(self.masses[::-1].cumsum()[::-1], 0)

    def _level(self, score: Floats, passed: Floats) -> Floats:
        below, above = self._passed
        p, q = (self.smooth_share * special.ndtr(side * score) for side in (1, -1))
        return fold(np.maximum(p + below[passed], TINY), np.maximum(q + above[passed], TINY))

    def inverse(self, level: Floats) -> Floats:
        (below, above), u, rest = self._passed, unfold(level), unfold(complement(level))
        starts = below[:-1] + self.smooth_share * special.ndtr(self.curve.evaluate(self.atoms)[0])
        passed = np.searchsorted(np.minimum(starts + self.masses, 1), u)
        p, q = (np.clip(part / self.smooth_share, 0, 1) for part in (u - below[passed], rest - above[passed]))
        x = self.curve.reading(np.where(p < q, special.ndtri(p), -special.ndtri(q)))
        for side, bound in self._open:
            x = _kept_inside(x, bound, self.curve.knots[0 if side < 0 else -1])
        if len(self.atoms):
            x = np.where(u >= np.append(starts, 2)[passed], np.append(self.atoms, 0)[passed], x)
        return np.round(x) + 0.0 if self.support.integer_valued else self.support.meant(x)


def _kept_inside(x: Floats, bound: float, knot: float) -> Floats:
    """Bend a tail so that it never reaches the bound. The bend starts halfway from the outermost knot, with slope 1."""
    room = (knot - bound) / 2 or knot - bound
    with np.errstate(over="ignore"):
        left = (x - bound) / room
    bent = bound + room / (2 - np.minimum(left, 1))
    return np.where(left < 1, np.where(bent == bound, np.nextafter(bound, knot), bent), x)


def _smooth_part(values: Floats, counts: Floats, support: Support, normal: bool = False) -> ScoreCurve:
    """Equal values are spread over the step that they were rounded to, so that no spike can form on them."""
    low, high = support.reach
    if support.integer_valued or len(values) < max(counts.sum() / 2, 4) or values[0] <= low or values[-1] >= high:
        edges = np.concatenate([[low], values[:-1] / 2 + values[1:] / 2, [high]])
        reach = np.maximum(support.step / 2, 8 * np.spacing(np.abs(values)))
        starts, ends = np.maximum(values - reach, edges[:-1]), np.minimum(values + reach, edges[1:])
        spread = starts[:, None] + (ends - starts)[:, None] * (0.5 + _OFFSETS)
        inside = np.clip(spread.ravel(), np.nextafter(low, high), np.nextafter(high, low))
        values, counts = tally(inside, np.repeat(counts / len(_OFFSETS), len(_OFFSETS)))
    first, last = (
        guessed and not support.integer_valued and bound not in support.atoms
        for guessed, bound in zip(support.guessed, support.bounds, strict=True)
    )
    return fitted_curve(values, counts, (low, high), (first, last), normal)
