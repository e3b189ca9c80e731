"""Two safeguards around a model of raw readings.

**Near copies.** The margins count the evidence of a sensor that repeats another one twice, and the copula must take it
back. That takes a precision that no fit has, so the copy adds only noise. It is therefore left out, and stands in when
its original is missing.

**Rays.** A learnt model takes a reading beyond the training range as one at its end. For a row of several, that is a
corner, which lies in another direction than the row. Dependent sensors may well reach that corner under H0, so that an
event would be missed for being stronger than any in training. Therefore such a row is also scored at a few points on
the ray from the centre of the readings towards it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._core.summary import Summary
from ..._core.tuning import Tuning, tuned
from ..._numerics.arrays import Booleans, Floats, Integers, frozen
from ..._numerics.ranks import normal_scores, uniform_ranks
from ...joint._copula import JointCopula
from ._scorer import Decisions
from ._sensor_model import SensorModel
from ._training import Training

_CLOSE = 0.975  # the least correlation of a copy's normal scores with its original's, under each hypothesis
_LEAST_ROWS = 30  # that have both readings; with fewer, such a correlation can be chance
_BLOCK = 20  # rows of nearly the same original reading: enough for ranks, and few enough for a straight line
_CURVE_PROBABILITIES = special.ndtr(np.linspace(-4, 4, 101))  # even in normal scores, so that the tails are covered
_GROSS_DISTANCE = 0.5  # in normal scores; a copy that is closer to its original never counts as an outlier
_GROSS_MULTIPLE = 8  # of the median distance between the two, which their noise does not reach
_BEYOND_CHANCE = 12  # a chi-squared statistic of one degree of freedom, which chance exceeds once in 2,000
_WORTHWHILE = 0.005  # a squared correlation, which makes up for the noise that the copy brings

_OUTERMOST_ROWS = 12  # at each end, which lie outside the core; a model's scores among them are noise
_OUTERMOST_SHARE = 0.005  # of the rows, if that is fewer, so that a small sample keeps its range
_KNOTS = 61  # about a tenth of a normal score apart


class _RawWrapper(SensorModel):
    """A model of raw readings that passes them on to another, after some change."""

    model: SensorModel

    @property
    def levels(self) -> None:
        return None

    @property
    def costly(self) -> bool:
        return self.model.costly

    @property
    def copulas(self) -> tuple[JointCopula | None, JointCopula | None]:
        return self.model.copulas


# Near copies.


@dataclass(frozen=True, eq=False)
class NearCopies(_RawWrapper, kind="NearCopies"):
    """A model of all sensors that scores only those which repeat no other."""

    originals: tuple[int, ...]
    """For each sensor, the one that it repeats, or itself."""
    curves: tuple[Floats, ...]
    """For each copy in turn, shape (2, points): increasing readings of its original, and its own that match."""
    model: SensorModel
    """The model of the sensors that are no copies."""

    def __post_init__(self) -> None:
        kept = _kept(self.originals)
        sound = (
            set(self.originals) == set(kept)
            and self.model.sensors == len(kept)
            and self.model.levels is None
            and len(self.curves) == self.sensors - len(kept)
            and all(curve.ndim == 2 and len(curve) == 2 and np.isfinite(curve).all() for curve in self.curves)
        )
        if not sound:
            raise ValueError("the copies do not match the sensors")

    @property
    def sensors(self) -> int:
        return len(self.originals)

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        rows = np.empty((n, self.sensors))
        rows[:, _kept(self.originals)] = self.model.sample(hypothesis, n, rng)
        for (copy, original), curve in zip(_copy_pairs(self.originals), self.curves, strict=True):
            rows[:, copy] = np.interp(rows[:, original], curve[0], curve[1])
        return rows

    def log_ratio(self, rows: Floats) -> Floats:
        return self.model.log_ratio(self._of_originals(rows))

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """An original's evidence is shared equally among those that report, of itself and its copies."""
        of_originals = self.model.evidence_by_sensor(self._of_originals(rows), lengths)
        evidence = of_originals[:, np.searchsorted(_kept(self.originals), self.originals)]
        reports = (~np.isnan(rows)).astype(float)
        sharers = reports @ np.equal.outer(self.originals, self.originals)
        return evidence * reports / np.maximum(sharers, 1)

    def _of_originals(self, rows: Floats) -> Floats:
        """The columns that the inner model takes. A missing original is imputed from a copy, through their curve."""
        rows = rows.copy()
        for (copy, original), curve in zip(_copy_pairs(self.originals), self.curves, strict=True):
            imputed = np.isnan(rows[:, original]) & ~np.isnan(rows[:, copy])
            increasing = curve if curve[1, 0] < curve[1, -1] else curve[:, ::-1]
            rows[imputed, original] = np.interp(rows[imputed, copy], increasing[1], increasing[0])
        return rows[:, _kept(self.originals)]

    def explained(self, summary: Summary) -> Summary:
        notes = ["" if original == j else summary.rows[original][0] for j, original in enumerate(self.originals)]
        rows = [[*row, note] for row, note in zip(summary.rows, notes, strict=False)]
        return summary._replace(header=[*summary.header, "repeats"], rows=rows)


def _kept(originals: tuple[int, ...]) -> list[int]:
    """The sensors that are no copies."""
    return [j for j, original in enumerate(originals) if original == j]


def _copy_pairs(originals: tuple[int, ...]) -> list[tuple[int, int]]:
    """Each copy with its original."""
    return [(j, original) for j, original in enumerate(originals) if original != j]


class Copies(NamedTuple):
    """The near copies among the training sensors, as in `NearCopies`. There are none if `curves` is empty."""

    originals: tuple[int, ...] = ()
    curves: tuple[Floats, ...] = ()

    def left_out_of(self, training: Training) -> Training:
        """The training data of the sensors that are no copies."""
        if not self.curves:
            return training
        kept = _kept(self.originals)
        names = tuple(training.names[j] for j in kept) if training.names else None
        h0, h1 = (table._replace(values=table.values[:, kept], names=names) for table in training.readings)
        known = [[margins[j] for j in kept] for margins in training.known_margins]
        return replace(training, readings=(h0, h1), known_margins=known)

    def around(self, model: SensorModel) -> SensorModel:
        """The model of all sensors, from one of those that are no copies."""
        return NearCopies(self.originals, self.curves, model) if self.curves else model


def find_copies(training: Training) -> Copies:
    """The near copies among raw sensors. None is set aside if the user gave a structure, which needs them all."""
    controls = training.controls
    if training.quantizers is not None or not isinstance(controls.structure, str) or controls.given:
        return Copies()
    readings = training.decisions
    originals = _originals(readings, training.labels == 1)
    curves = tuple(_curve(readings[:, [original, copy]]) for copy, original in _copy_pairs(originals))
    return Copies(originals, curves)


def _curve(pair: Floats) -> Floats:
    """The quantile-quantile curve of readings of shape (rows, 2). It falls if the two run against each other."""
    pair = pair[~np.isnan(pair).any(axis=1)]
    original, copy = np.quantile(pair, _CURVE_PROBABILITIES, axis=0).T
    rank_correlation = np.corrcoef(uniform_ranks(pair).T)[0, 1]
    return frozen([original, copy if rank_correlation > 0 else copy[::-1]])


def _originals(readings: Floats, is_h1: Booleans) -> tuple[int, ...]:
    """For each column of the readings, the one that it repeats, or itself. The closest pairs are merged first."""
    observed = ~np.isnan(readings)
    z = normal_scores(readings)

    # A pair's closeness is the weaker of its correlations under the two hypotheses, and 0 if their signs differ.
    under_h0 = _correlations(z[~is_h1], observed[~is_h1])
    under_h1 = _correlations(z[is_h1], observed[is_h1])
    closeness = np.triu(np.minimum(np.abs(under_h0), np.abs(under_h1)) * (under_h0 * under_h1 > 0), 1)
    close_pairs = np.argwhere(closeness > _CLOSE).tolist()
    close_pairs.sort(key=lambda pair: -closeness[pair[0], pair[1]])
    is_close = (closeness > _CLOSE) | (closeness.T > _CLOSE)

    originals = list(range(readings.shape[1]))
    for pair in close_pairs:
        better, worse = sorted(pair, key=lambda j: _rank_as_original(readings[:, j]))
        if originals[better] != better or originals[worse] != worse:
            continue
        rows = observed[:, better] & observed[:, worse]
        distances = np.abs(z[rows, better] - np.sign(under_h0[better, worse]) * z[rows, worse])
        unrelated = [j for j in _kept(tuple(originals)) if not is_close[j, pair].any()]

        # Drop the worse of the two if it adds nothing to the better, or else try the other way round.
        for original, copy in ((better, worse), (worse, better)):
            others = z[rows][:, unrelated]
            if not _adds_evidence(readings[rows, original], readings[rows, copy], distances, is_h1[rows], others):
                originals = [original if k == copy else k for k in originals]
                break
    return tuple(originals)


def _rank_as_original(readings: Floats) -> tuple[int, int]:
    """A key that sorts the more complete sensor first, and then the one with the finer resolution."""
    observed = readings[~np.isnan(readings)]
    return -len(observed), -len(np.unique(observed))


def _correlations(z: Floats, observed: Booleans) -> Floats:
    """Pairwise complete correlations of normal scores that are 0 where not observed, shape (sensors, sensors).

    A pair gets 0 if it shares few rows, or if a sensor is constant on those.
    """
    indicators = observed.astype(float)
    counts = np.maximum(indicators.T @ indicators, 1)
    means = z.T @ indicators / counts  # at [i, j], that of sensor i over the rows that have j too
    variances = np.maximum((z**2).T @ indicators / counts - means**2, 1e-9)
    covariances = z.T @ z / counts - means * means.T
    return covariances / np.sqrt(variances * variances.T) * (counts >= _LEAST_ROWS)


def _adds_evidence(original: Floats, copy: Floats, distances: Floats, is_h1: Booleans, others: Floats) -> bool:
    """Whether the copy, given the original, tells about the hypothesis or about the other sensors.

    This is a stratified permutation test of conditional independence. The strata are blocks of nearly the same original
    reading, so that neither the shape of the curve nor noise that varies along it can pass for evidence. `distances`
    are those between the two sensors' normal scores, and `others` has the normal scores of the other sensors.
    """
    tie_breaks = np.random.default_rng(0).random(len(original))
    order = np.lexsort((tie_breaks, original))
    blocks = order[: len(order) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)

    # Regress the copy on the original within each block. Both are scaled first, so that no square overflows.
    x = _centred(original[blocks] / np.abs(original).max())
    y = _centred(copy[blocks] / np.abs(copy).max())
    slopes = (x * y).sum(axis=1) / np.maximum((x**2).sum(axis=1), 1e-300)
    residuals = y - slopes[:, None] * x

    # The hypothesis may show in the residuals' location, in their scale, or in outliers.
    location = _centred_ranks(residuals)
    scale = _centred_ranks(np.abs(residuals))
    is_outlier = distances > max(_GROSS_DISTANCE, _GROSS_MULTIPLE * np.median(distances))
    outliers = _centred(is_outlier[blocks].astype(float))
    label = _centred(is_h1[blocks].astype(float))
    statistics = [_chi_squared(label, feature) for feature in (location, scale, outliers)]

    # The other sensors may be many, so that each must show twice as much.
    statistics += [_chi_squared(location, _centred(other[blocks])) / 2 for other in others.T]
    return max(statistics) > max(_BEYOND_CHANCE, _WORTHWHILE * blocks.size)


def _centred(blocks: Floats) -> Floats:
    """Values of shape (blocks, rows in a block), less the mean of their block."""
    return blocks - blocks.mean(axis=1, keepdims=True)


def _centred_ranks(blocks: Floats) -> Floats:
    return _centred(uniform_ranks(blocks.T).T)


def _chi_squared(a: Floats, b: Floats) -> float:
    """The squared inner product of two `_centred` arrays, over its variance under permutations within each block."""
    variance = (a**2).sum(axis=1) @ (b**2).sum(axis=1) / (_BLOCK - 1)
    return (a * b).sum() ** 2 / max(variance, 1e-12)


# Rays.


@dataclass(frozen=True, eq=False)
class RayTuning(Tuning, kind="RayTuning"):
    depths: tuple[float, ...] = tuned((1.0, 0.8, 0.6, 0.4), 0, 1)
    """The points on a ray that are scored, as shares of its way from the centre to the edge of the core."""
    growth: float = tuned(1.5, 1, 100)
    """Evidence grows with the distance, as for a shift, but by this factor at most: no row has shown that it does."""


@dataclass(frozen=True, eq=False)
class AlongRays(_RawWrapper, kind="AlongRays"):
    """A row outside the *core* gets the strongest evidence on its ray, if that beats its own score.

    The core is the box that holds all but the outermost training readings of each sensor.
    """

    model: SensorModel
    centre: Floats
    """Shape (sensors,): the knot nearest to each sensor's median under H0, where all rays start."""
    knots: Floats
    """Shape (knots, sensors): increasing training readings of both hypotheses, which span the core."""
    learnt: tuple[bool, ...]
    """Whether each sensor has a learnt margin. One with two known margins has no edge."""
    tuning: RayTuning = field(default_factory=RayTuning)

    def __post_init__(self) -> None:
        shaped = self.knots.shape[1:] == self.centre.shape == (self.sensors,) == (len(self.learnt),)
        if not (shaped and len(self.knots) and np.isfinite([*self.knots, self.centre]).all()) or self.model.levels:
            raise ValueError("each raw sensor needs a finite centre and range")

    @property
    def sensors(self) -> int:
        return self.model.sensors

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        return self.model.sample(hypothesis, n, rng)

    def explained(self, summary: Summary) -> Summary:
        return self.model.explained(summary)

    def log_ratio(self, rows: Floats) -> Floats:
        return self.raised(rows, self.model.log_ratio(rows))

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        within_core = np.where(self.learnt, rows.clip(self.knots[0], self.knots[-1]), rows)
        return self.model.evidence_by_sensor(within_core, lengths)

    def raised(self, rows: Floats, scores: Floats) -> Floats:
        """The `scores` of the rows, each replaced by that of its ray where this is higher and speaks for H1."""
        lowest = self.knots[0]
        highest = self.knots[-1]
        out_of_range = (rows < lowest) | (rows > highest)
        if not out_of_range.any():
            return scores
        outside = np.flatnonzero((out_of_range & self.learnt).any(axis=1))

        # Find the share of the way from the centre to each row at which its ray leaves the core. All distances are
        # halved, so that no difference overflows.
        half_offsets = rows[outside] / 2 - self.centre / 2
        half_room = np.where(half_offsets > 0, highest, lowest) / 2 - self.centre / 2
        crosses = (np.abs(half_offsets) > np.abs(half_room)) & (half_room != 0) & self.learnt
        share_inside = np.divide(half_room, half_offsets, out=np.ones(half_offsets.shape), where=crosses).min(axis=1)
        leaves = share_inside < 1
        if not leaves.any():
            return scores
        outside = outside[leaves]
        share_inside = share_inside[leaves]

        # Score the part of each ray within the core, and extrapolate the best score linearly to the row.
        to_edge = 2 * (share_inside[:, None] * half_offsets[leaves])
        extrapolated = self._best_on_rays(to_edge, share_inside) / np.maximum(share_inside, 1 / self.tuning.growth)
        result = scores.copy()
        result[outside] = np.where(extrapolated > np.maximum(scores[outside], 0), extrapolated, scores[outside])
        return result

    def _best_on_rays(self, to_edge: Floats, share_inside: Floats) -> Floats:
        """The highest score on each ray. `to_edge` has shape (rays, sensors), and leads from the centre to the edge."""
        # A row that is only just outside keeps its points near the edge, so that its score does not jump.
        depths = self.tuning.depths
        points = np.vstack([self.centre + np.maximum(depth, share_inside**2)[:, None] * to_edge for depth in depths])

        # Round to the nearest knots, since a switch or a count takes no value in between.
        for column, knots in zip(points.T, self.knots.T, strict=True):
            observed = ~np.isnan(column)
            midpoints = knots[:-1] / 2 + knots[1:] / 2
            column[observed] = knots[np.searchsorted(midpoints, column[observed])]
        return np.fmax.reduce(self.model.log_ratio(points).reshape(len(depths), -1))


def along_rays(training: Training, model: SensorModel) -> SensorModel:
    """The model with rays around it, if it takes raw readings and has a learnt margin. Otherwise the model itself."""
    learnt = tuple(h0 is None or h1 is None for h0, h1 in zip(*training.known_margins, strict=True))
    if training.quantizers is not None or not any(learnt):
        return model
    knots = np.transpose([_knots(column) for column in training.decisions.T])
    half_medians = np.nanmedian(training.readings[0].values / 2, axis=0)
    nearest = np.abs(knots / 2 - half_medians).argmin(axis=0)
    centre = knots[nearest, np.arange(training.sensors)]
    return AlongRays(model, frozen(centre), frozen(knots), learnt)


def _knots(readings: Floats) -> Floats:
    """One sensor's order statistics across its core, at equal steps in normal scores."""
    ordered = np.sort(readings[~np.isnan(readings)])
    left_out = min(_OUTERMOST_ROWS, int(_OUTERMOST_SHARE * len(ordered)))
    lowest_score = special.ndtri((left_out + 0.5) / len(ordered))
    probabilities = special.ndtr(np.linspace(lowest_score, -lowest_score, _KNOTS))
    return ordered[(probabilities * len(ordered)).astype(int)]
