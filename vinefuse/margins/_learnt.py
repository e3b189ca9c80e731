"""Margins that are estimated from one sample: a smooth distribution, mixed with atoms.

An atom is a value with a probability of its own. docs/method/margins.md has the formulas.
"""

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
from ._support import Support, are_repeats, effective_sample_size, tally
from ._ties import merge_variants

_JITTER = np.array([-0.375, -0.125, 0.125, 0.375])  # the midpoints of the four quarters of a rounding interval
_SMOOTH_SHARES = np.array([1.0, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 0.001])  # a grid, since the optimum is flat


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
    """The smooth part."""
    smooth_share: float
    """The weight of the smooth part in the mixture."""
    atoms: Floats
    """Increasing values."""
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
        """Estimate the margin of a checked column, of shape (rows,), that has at least one value.

        Missing values are left out. With `normal`, the smooth part is normal within the range of the sample.
        """
        if support.integer_valued:
            return cls._fit_counts(*tally(x, weights), support)

        # Merge values that differ only by floating-point error, without moving any off an atom.
        x = support.snap_to_atoms(x)
        x = np.where(np.isin(x, support.atoms), x, merge_variants(x)[0])
        values, counts = tally(x, weights)

        # The atoms get their observed shares, and the smooth part gets the other values.
        atoms = np.array(support.atoms)
        atom_counts = np.empty(0)
        smooth_count = counts.sum()
        if len(atoms):
            at_atom = np.isin(values, atoms)
            # A pseudo-count keeps an atom possible that only another component of a mixture has seen.
            atom_counts = np.full(len(atoms), min(0.01, smooth_count / 1000))
            atom_counts[np.searchsorted(atoms, values[at_atom])] += counts[at_atom]
            smooth_count = max(counts[~at_atom].sum(), _DEFAULT_TUNING.stray_probability * smooth_count)
            if not at_atom.all():
                values = values[~at_atom]
                counts = counts[~at_atom]
        total = smooth_count + atom_counts.sum()

        if weights is not None and not are_repeats(weights):
            # A heavy row is still one observation. Counted as many, it would earn a spike of its own.
            effective_size = effective_sample_size(weights[np.isin(x, values)])
            counts = counts / max(counts.sum() / effective_size, 1)
        curve = _fit_smooth_part(values, counts, support, normal)
        return cls(support, curve, float(smooth_count / total), atoms, atom_counts / total)

    @classmethod
    def _fit_counts(cls, values: Floats, counts: Floats, support: Support) -> LearntMargin:
        """Mix the observed frequencies with the smooth part, in shares chosen by leave-one-out cross-validation."""
        curve = _fit_smooth_part(values, counts, support)
        smooth = cls(support, curve, 1.0, np.empty(0), np.empty(0))
        rows = counts.sum()
        left_out_frequencies = np.maximum(counts - 1, 0) / max(rows - 1, 1)
        # Shape (shares, values).
        predicted = np.outer(_SMOOTH_SHARES, smooth.pdf(values)) + np.outer(1 - _SMOOTH_SHARES, left_out_frequencies)
        logliks = np.log(predicted + TINY) @ counts
        share = float(_SMOOTH_SHARES[logliks.argmax()])
        if share == 1:
            return smooth
        return cls(support, curve, share, values, np.maximum((1 - share) * counts / rows, TINY))

    @property
    def has_atoms(self) -> bool:
        """Whether any value has a probability of its own."""
        return self.support.integer_valued or bool(len(self.atoms))

    @property
    def n_parameters(self) -> int:
        """The number of parameters that were estimated. The frequencies of counts enter by their share."""
        free_scales = 1 if np.ptp(self.curve.scales) == 0 else len(self.curve.scales)
        for side, bound in self._passable_bounds:
            if free_scales > 1:
                # An end scale follows from its neighbour if both are proportional to their distances from the bound.
                outermost = [0, 1] if side < 0 else [-1, -2]
                ratios = np.abs(self.curve.knots[outermost] - bound) / self.curve.scales[outermost]
                if math.isclose(*ratios):
                    free_scales -= 1
        atom_share = 1 - self.smooth_share if self.support.integer_valued else 1
        return 1 + free_scales + round(len(self.atoms) * atom_share)  # the 1 is the location

    def describe(self) -> str:
        if self.support.integer_valued:
            text = "counts"
        elif self.smooth_share > 1e-12:
            text = "continuous"
        else:
            text = "discrete"
        low, high = self.support.bounds
        if math.isfinite(low):
            text += f" from {low:g}"
        if math.isfinite(high):
            text += f" up to {high:g}"
        if self.support.atoms:
            shown = [f"{atom:g} ({mass:.1%})" for atom, mass in zip(self.atoms[:3], self.masses, strict=False)]
            text += f", atoms at {', '.join(shown)}"
            if len(self.atoms) > 3:
                text += f" and {len(self.atoms) - 3} more"
        return text

    def is_atom(self, z: Floats) -> Booleans:
        if self.support.integer_valued:
            return z == np.round(z)
        return np.isin(self.support.snap_to_atoms(z), self.atoms)

    def interval(self, z: Floats) -> list[Floats]:
        _, low, high = self._evaluate(z, off_bounds=False)
        return [low, high]

    def transform(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        return self._evaluate(z, off_bounds=True)

    def logpdf(self, z: Floats) -> Floats:
        """The log of `pdf`."""
        z = np.asarray(z, float)
        return np.maximum(self.transform(z)[0], self.log_floor(z))[()]

    def log_floor(self, z: Floats) -> Floats:
        """A Cauchy density of negligible weight, so that a wrongly guessed bound or tail rules nothing out."""
        centre = self.curve.knots[0]
        scale = self.curve.scales.max()
        log_constant = math.log(self.tuning.stray_probability / math.pi) + math.log(scale)
        log_density = log_constant - 2 * np.log(np.hypot(z - centre, scale))
        z = self.support.snap_to_atoms(z)
        at_atom = np.isin(z, self.support.atoms)  # an atom has a probability, with which no density compares
        return np.where(self.support.allows(z) & ~at_atom, log_density, -np.inf)

    @cached_property
    def _passable_bounds(self) -> list[tuple[int, float]]:
        """The side, -1 or 1, and the value of each guessed bound that the smooth part runs past."""
        ends = zip((-1, 1), self.support.smooth_bounds, self.curve.bounds, strict=True)
        return [(side, bound) for side, bound, curve_bound in ends if curve_bound != bound]

    def _moved_off_bounds(self, z: Floats) -> Floats:
        """Move values on a bound half a step inside, unless it is an atom: they were rounded to it."""
        for bound, knot in zip(self.curve.bounds, self.curve.knots[[0, -1]], strict=True):
            if math.isfinite(bound) and bound not in self.support.atoms:
                distance = min(self.support.step, abs(knot - bound)) / 2
                z = np.where(z == bound, bound + math.copysign(distance, knot - bound), z)
        return z

    def _evaluate(self, z: Floats, off_bounds: bool) -> tuple[Floats, Floats, Floats]:
        """The log-density, and the folded F(z-) and F(z). `off_bounds` applies `_moved_off_bounds` first."""
        support = self.support
        z = support.snap_to_atoms(z)
        log_density, low, high = self._evaluate_mixture(z, off_bounds)

        # Past a guessed bound the scores are damped, so they do not reveal a stray value. Its floor is applied here.
        for side, bound in self._passable_bounds:
            past = side * z > side * bound
            if past.any():
                log_density = np.where(past, np.maximum(log_density, self.log_floor(z)), log_density)

        # Past a guessed last count or atom, a little tail is left.
        least_tail = self.tuning.tail_past_last_atom
        for upper, guessed in enumerate(support.guessed):
            if guessed and (support.integer_valued or support.bounds[upper] in support.atoms):
                outermost = -least_tail if upper else least_tail  # folded
                low = np.where((is_upper(low) == upper) & (tail(low) < least_tail), outermost, low)
                high = np.where((is_upper(high) == upper) & (tail(high) < least_tail), outermost, high)

        impossible = (z < support.limits[0]) | (z > support.limits[1])
        return np.where(impossible, -np.inf, log_density), low, high

    def _evaluate_mixture(self, z: Floats, off_bounds: bool) -> tuple[Floats, Floats, Floats]:
        """As `_evaluate`, for the plain mixture of the smooth part and the atoms."""
        # The smooth part: its log-density, and its normal scores just below and at each value.
        if self.support.integer_valued:
            log_density, low_score, high_score = self._evaluate_rounded(z)
        else:
            low_score, log_density = self.curve.evaluate(self._moved_off_bounds(z) if off_bounds else z)
            for side, bound in self._passable_bounds:
                low_score = self.curve.damped_past(low_score, z, bound, side)
            high_score = low_score
        log_density = log_density + math.log(self.smooth_share)
        if not len(self.atoms):
            low = from_normal_score(low_score)
            high = low if high_score is low_score else from_normal_score(high_score)
            return log_density, low, high

        # The atoms. At other values, `log_mass` is meaningless and is not used.
        atoms_below = np.searchsorted(self.atoms, z)
        atoms_up_to = np.searchsorted(self.atoms, z, "right")
        at_atom = atoms_up_to > atoms_below
        log_mass = np.log(self.masses)[atoms_up_to - 1]
        if self.support.integer_valued:
            log_mass = np.logaddexp(log_mass, log_density)
        elif self.support.slack:
            slack_start, slack_end, log_mass = self._atoms_with_slack[:, atoms_up_to - 1]
            low_score = np.where(at_atom, slack_start, low_score)
            high_score = np.where(at_atom, slack_end, high_score)
        log_density = np.where(at_atom, log_mass, log_density)
        return log_density, self._folded_cdf(low_score, atoms_below), self._folded_cdf(high_score, atoms_up_to)

    def _evaluate_rounded(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The log-probability that a draw of the smooth part rounds to z, and the scores at the ends of that range."""
        low_score = self.curve.evaluate(np.ceil(z) - 0.5)[0]
        high_score = self.curve.evaluate(np.floor(z) + 0.5)[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            log_mass = np.log(width(from_normal_score(low_score), from_normal_score(high_score)))
            cancelled = (high_score - low_score < 1e-5) | (log_mass == -np.inf)
        # Where the difference has lost its digits, the midpoint rule takes over.
        log_mass = np.where(cancelled, self.curve.evaluate(z)[1], log_mass)
        possible = self.is_atom(z) & (z >= self.support.bounds[0]) & (z <= self.support.bounds[1])
        return np.where(possible, log_mass, -np.inf), low_score, high_score

    @cached_property
    def _atoms_with_slack(self) -> Floats:
        """Shape (3, atoms): the scores at both ends of each atom's slack, and the log-probability of all of it."""
        slack = np.array(self.support.slack)
        start = self.curve.evaluate(self.atoms - slack)[0]
        end = self.curve.evaluate(self.atoms + slack)[0]
        smooth_mass = self.smooth_share * np.maximum(special.ndtr(end) - special.ndtr(start), 0)
        return np.array([start, end, np.log(self.masses + smooth_mass)])

    @cached_property
    def _cumulative_masses(self) -> tuple[Floats, Floats]:
        """For k from 0 to the number of atoms: the mass of the first k atoms, and that of the others."""
        return np.append(0, self.masses.cumsum()), np.append(self.masses[::-1].cumsum()[::-1], 0)

    def _folded_cdf(self, score: Floats, atoms_passed: Floats) -> Floats:
        """The folded distribution function, from the smooth part's normal score and the number of atoms to count."""
        mass_below, mass_above = self._cumulative_masses
        below = self.smooth_share * special.ndtr(score) + mass_below[atoms_passed]
        above = self.smooth_share * special.ndtr(-score) + mass_above[atoms_passed]
        return fold(np.maximum(below, TINY), np.maximum(above, TINY))

    def inverse(self, folded: Floats) -> Floats:
        mass_below, mass_above = self._cumulative_masses
        below = unfold(folded)
        above = unfold(complement(folded))

        # Find the atoms whose jumps in the distribution function lie wholly below each probability.
        atom_scores = self.curve.evaluate(self.atoms)[0]
        jump_starts = mass_below[:-1] + self.smooth_share * special.ndtr(atom_scores)
        passed = np.searchsorted(np.minimum(jump_starts + self.masses, 1), below)

        # Invert the smooth part at what they leave, from the nearer tail.
        smooth_below = np.clip((below - mass_below[passed]) / self.smooth_share, 0, 1)
        smooth_above = np.clip((above - mass_above[passed]) / self.smooth_share, 0, 1)
        score = np.where(smooth_below < smooth_above, special.ndtri(smooth_below), -special.ndtri(smooth_above))
        x = self.curve.reading(score)
        for side, bound in self._passable_bounds:
            x = _bent_inside(x, bound, self.curve.knots[0 if side < 0 else -1])

        # A probability within the next jump gives its atom. After the last atom stands a jump that none reaches.
        if len(self.atoms):
            in_jump = below >= np.append(jump_starts, 2)[passed]
            x = np.where(in_jump, np.append(self.atoms, 0)[passed], x)
        if self.support.integer_valued:
            return np.round(x) + 0.0  # the sum turns -0.0 into 0.0
        return self.support.snap_to_atoms(x)


def _bent_inside(x: Floats, bound: float, knot: float) -> Floats:
    """Bend quantiles so that they never reach the bound. The bend starts halfway from the last knot, with slope 1."""
    bend_length = (knot - bound) / 2 or knot - bound  # half of the least double is 0
    with np.errstate(over="ignore"):
        distance = (x - bound) / bend_length
    bent = bound + bend_length / (2 - np.minimum(distance, 1))
    bent = np.where(bent == bound, np.nextafter(bound, knot), bent)
    return np.where(distance < 1, bent, x)


def _fit_smooth_part(values: Floats, counts: Floats, support: Support, normal: bool = False) -> ScoreCurve:
    """The curve for distinct, increasing values with these weights."""
    low, high = support.smooth_bounds
    few_distinct = len(values) < max(counts.sum() / 2, 4)
    if support.integer_valued or few_distinct or values[0] <= low or values[-1] >= high:
        values, counts = _jittered(values, counts, support)

    def is_passable(end: int) -> bool:
        return support.guessed[end] and not support.integer_valued and support.bounds[end] not in support.atoms

    return fitted_curve(values, counts, (low, high), (is_passable(0), is_passable(1)), normal)


def _jittered(values: Floats, counts: Floats, support: Support) -> tuple[Floats, Floats]:
    """Split each value evenly over the interval that rounds to it, so that no spike can form on ties."""
    low, high = support.smooth_bounds
    edges = np.concatenate([[low], values[:-1] / 2 + values[1:] / 2, [high]])
    half_width = np.maximum(support.step / 2, 8 * np.spacing(np.abs(values)))  # wide enough for distinct doubles
    starts = np.maximum(values - half_width, edges[:-1])
    ends = np.minimum(values + half_width, edges[1:])
    points = starts[:, None] + (ends - starts)[:, None] * (0.5 + _JITTER)
    inside = np.clip(points.ravel(), np.nextafter(low, high), np.nextafter(high, low))
    return tally(inside, np.repeat(counts / len(_JITTER), len(_JITTER)))
