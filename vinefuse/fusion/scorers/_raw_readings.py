"""Two safeguards for models of raw readings: against near copies, and beyond the training range."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._core.summary import Summary
from ..._numerics.arrays import Floats, Integers, frozen
from ..._numerics.ranks import normal_scores, uniform_ranks
from ._scorer import Decisions
from ._sensor_model import RawWrapper, SensorModel
from ._training import Training

_CLOSE = 0.975  # the least correlation of a copy's normal scores with its original's, under each hypothesis
_LEAST_ROWS = 30  # that have both readings; with fewer, such a correlation can be chance
_BLOCK = 20  # rows of nearly the same original reading: enough for ranks, and few enough for a straight line
_LEVELS = special.ndtr(np.linspace(-4, 4, 101))  # the quantiles of a copy's curve, even in normal scores
_GROSS = 0.5, 8  # a gross disagreement: in normal scores, and as a multiple of the usual one
_BEYOND_CHANCE = 12  # a squared score, which chance exceeds once in 2,000
_WORTHWHILE = 0.005  # a squared correlation, which makes up for the noise that the copy brings


@dataclass(frozen=True, eq=False)
class NearCopies(RawWrapper, kind="NearCopies"):
    originals: tuple[int, ...]
    """For each sensor, the one that it repeats, or itself."""
    curves: tuple[Floats, ...]
    """For each copy in turn, rising readings of its original above the matching ones of its own."""
    model: SensorModel
    """Of the sensors that are no copies."""

    def __post_init__(self) -> None:
        sound = set(self.originals) == set(self._kept) and self.model.sensors == len(self._kept)
        sound &= all(curve.ndim == 2 and len(curve) == 2 and np.isfinite(curve).all() for curve in self.curves)
        if not sound or self.model.levels is not None or len(self.curves) != self.sensors - len(self._kept):
            raise ValueError("the copies do not match the sensors")

    @property
    def _kept(self) -> list[int]:
        return [j for j, original in enumerate(self.originals) if original == j]

    @property
    def _copies(self) -> list[tuple[int, int, Floats]]:
        pairs = [(j, original) for j, original in enumerate(self.originals) if original != j]
        return [(*pair, curve) for pair, curve in zip(pairs, self.curves, strict=True)]

    @property
    def sensors(self) -> int:
        return len(self.originals)

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        rows = np.empty((n, self.sensors))
        rows[:, self._kept] = self.model.sample(hypothesis, n, rng)
        for copy, original, curve in self._copies:
            rows[:, copy] = np.interp(rows[:, original], *curve)
        return rows

    def log_ratio(self, rows: Floats) -> Floats:
        return self.model.log_ratio(self._of_originals(rows))

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """A sensor and its copies that report share alike."""
        found = self.model.evidence_by_sensor(self._of_originals(rows), lengths)
        reporting, alike = 1.0 * ~np.isnan(rows), np.equal.outer(self.originals, self.originals)
        return found[:, np.searchsorted(self._kept, self.originals)] * reporting / np.maximum(reporting @ alike, 1)

    def _of_originals(self, rows: Floats) -> Floats:
        """A copy stands in for its original where that is lost."""
        rows = rows.copy()
        for copy, original, curve in self._copies:
            lost = np.isnan(rows[:, original]) & ~np.isnan(rows[:, copy])
            rows[lost, original] = np.interp(rows[lost, copy], *curve[::-1, :: 1 if curve[1, 0] < curve[1, -1] else -1])
        return rows[:, self._kept]

    def explained(self, summary: Summary) -> Summary:
        notes = ["" if k == j else summary.rows[k][0] for j, k in enumerate(self.originals)]
        rows = [[*row, note] for row, note in zip(summary.rows, notes, strict=False)]
        return summary._replace(header=[*summary.header, "repeats"], rows=rows)


def without_copies(training: Training, learn: Callable[[Training], SensorModel]) -> SensorModel:
    """Learn from the raw sensors that are no copies. A structure that was asked for needs them all."""
    controls = training.controls
    if training.quantizers is not None or not isinstance(controls.structure, str) or controls.given:
        return learn(training)
    x = training.decisions
    originals = _originals(x, training.labels == 1)
    kept = [j for j, original in enumerate(originals) if original == j]
    if len(kept) == training.sensors:
        return learn(training)
    names = tuple(training.names[j] for j in kept) if training.names else None
    h0, h1 = (table._replace(values=table.values[:, kept], names=names) for table in training.readings)
    known = [[margins[j] for j in kept] for margins in training.known_margins]
    curves = tuple(_curve(x[:, [original, j]]) for j, original in enumerate(originals) if original != j)
    return NearCopies(tuple(originals), curves, learn(replace(training, readings=(h0, h1), known_margins=known)))


def _curve(pair: Floats) -> Floats:
    pair = pair[~np.isnan(pair).any(axis=1)]
    original, copy = np.quantile(pair, _LEVELS, axis=0).T
    return frozen([original, copy if np.corrcoef(uniform_ranks(pair).T)[0, 1] > 0 else copy[::-1]])


def _originals(x: Floats, is_h1: Floats) -> list[int]:
    """Take the closest pairs first. Of two that repeat each other, the more complete and then the finer one stays."""
    seen, scores = ~np.isnan(x), normal_scores(x)
    first, second = (_correlations(scores[rows], seen[rows]) for rows in (~is_h1, is_h1))
    closeness = np.triu(np.minimum(np.abs(first), np.abs(second)) * (first * second > 0), 1)
    originals = list(range(x.shape[1]))
    for pair in sorted(np.argwhere(closeness > _CLOSE).tolist(), key=lambda pair: -closeness[pair[0], pair[1]]):
        a, b = sorted(pair, key=lambda j: (-seen[:, j].sum(), -len(np.unique(x[seen[:, j], j]))))
        if originals[a] != a or originals[b] != b:
            continue
        rows, sign = seen[:, a] & seen[:, b], np.sign(first[a, b])
        others = [
            j
            for j, k in enumerate(originals)
            if j == k and max(closeness[j, pair].max(), closeness[pair, j].max()) <= _CLOSE
        ]
        apart = np.abs(scores[rows, a] - sign * scores[rows, b])
        for original, copy in ((a, b), (b, a)):
            if not _adds_evidence(x[rows, original], x[rows, copy], apart, is_h1[rows], scores[rows][:, others]):
                originals = [original if k == copy else k for k in originals]
                break
    return originals


def _correlations(scores: Floats, seen: Floats) -> Floats:
    """Of each pair, on the rows that have both. It is 0 where they are few, or a sensor is constant on them."""
    marks = seen.astype(float)
    counts = np.maximum(marks.T @ marks, 1)
    means = scores.T @ marks / counts
    variances = np.maximum((scores**2).T @ marks / counts - means**2, 1e-9)
    return (scores.T @ scores / counts - means * means.T) / np.sqrt(variances * variances.T) * (counts >= _LEAST_ROWS)


def _adds_evidence(original: Floats, copy: Floats, apart: Floats, is_h1: Floats, others: Floats) -> bool:
    """Whether the copy, given the original, tells about the hypothesis or about the other sensors.

    Rows are compared within blocks of nearly the same original reading, so that neither the shape of the curve nor
    noise that varies along it can pass for evidence. `apart` is the distance between the two normal scores.
    """
    order = np.lexsort((np.random.default_rng(0).random(len(original)), original))
    blocks = order[: len(order) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)

    def centred(values: Floats) -> Floats:
        return values - values.mean(axis=1, keepdims=True)

    def ranks(values: Floats) -> Floats:
        return centred(uniform_ranks(values.T).T)

    def squared_score(a: Floats, b: Floats) -> float:
        """Of the test that permutes the rows within each block."""
        return (a * b).sum() ** 2 / max((a**2).sum(axis=1) @ (b**2).sum(axis=1) / (_BLOCK - 1), 1e-12)

    run, rise = (centred(z[blocks] / np.abs(z).max()) for z in (original, copy))
    slopes = (run * rise).sum(axis=1) / np.maximum((run**2).sum(axis=1), 1e-300)
    residuals, label = rise - slopes[:, None] * run, centred(is_h1[blocks] * 1.0)
    signs, gross = ranks(residuals), apart > max(_GROSS[0], _GROSS[1] * np.median(apart))
    scores = [squared_score(label, part) for part in (signs, ranks(np.abs(residuals)), centred(gross[blocks] * 1.0))]
    scores += [squared_score(signs, centred(other[blocks])) / 2 for other in others.T]
    return max(scores) > max(_BEYOND_CHANCE, _WORTHWHILE * blocks.size)


_OUTERMOST = 12, 0.005
"""So many readings at each end, or that share of them, lie outside the core. A model's scores among them are noise."""
_KNOTS = 61  # about a tenth of a normal score apart
_DEPTHS = (1.0, 0.8, 0.6, 0.4)  # the places on a ray, as shares of its way to the edge of the core
_GROWTH = 1.5  # evidence grows with the distance, as for a shift, but only so far, since no row has shown that it does


@dataclass(frozen=True, eq=False)
class AlongRays(RawWrapper, kind="AlongRays"):
    """A row outside the core of the readings gets the strongest evidence on its ray, if that beats its own score."""

    model: SensorModel
    centre: Floats
    """The knot nearest to each sensor's median under H0, where all rays start."""
    knots: Floats
    """Rising training readings of both hypotheses in each column, from one edge of the core to the other."""
    learnt: tuple[bool, ...]
    """A sensor with two known margins has no edge."""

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
        return self.model.evidence_by_sensor(np.where(self.learnt, rows.clip(*self.knots[[0, -1]]), rows), lengths)

    def raised(self, rows: Floats, scores: Floats) -> Floats:
        """The rows' own scores, or those of their rays."""
        if not (outer := (rows < self.knots[0]) | (rows > self.knots[-1])).any():
            return scores
        outside = np.flatnonzero((outer & self.learnt).any(axis=1))
        offsets = rows[outside] / 2 - self.centre / 2  # halved, so that no difference overflows
        room = np.where(offsets > 0, self.knots[-1], self.knots[0]) / 2 - self.centre / 2
        beyond = (np.abs(offsets) > np.abs(room)) & (room != 0) & self.learnt
        edge = np.divide(room, offsets, out=np.ones(offsets.shape), where=beyond).min(axis=1)
        if not (far := edge < 1).any():
            return scores
        outside, edge, scores = outside[far], edge[far], scores.copy()
        best = self._along(2 * (edge[:, None] * offsets[far]), edge) / np.maximum(edge, 1 / _GROWTH)
        scores[outside] = np.where(best > np.maximum(scores[outside], 0), best, scores[outside])
        return scores

    def _along(self, rays: Floats, edge: Floats) -> Floats:
        """The highest score on each ray, which ends at the `edge` of the core. A row just outside stays near that."""
        places = np.vstack([self.centre + np.maximum(depth, edge**2)[:, None] * rays for depth in _DEPTHS])
        for column, knots in zip(places.T, self.knots.T, strict=True):  # a switch or a count takes no value between
            seen = ~np.isnan(column)
            column[seen] = knots[np.searchsorted(knots[:-1] / 2 + knots[1:] / 2, column[seen])]
        return np.fmax.reduce(self.model.log_ratio(places).reshape(len(_DEPTHS), -1))


def along_rays(training: Training, model: SensorModel) -> SensorModel:
    learnt = tuple(h0 is None or h1 is None for h0, h1 in zip(*training.known_margins, strict=True))
    if training.quantizers is not None or not any(learnt):
        return model
    knots = np.transpose(list(map(_knots, training.decisions.T)))
    nearest = np.abs(knots / 2 - np.nanmedian(training.readings[0].values / 2, axis=0)).argmin(axis=0)
    return AlongRays(model, frozen(knots[nearest, np.arange(len(learnt))]), frozen(knots), learnt)


def _knots(readings: Floats) -> Floats:
    readings = np.sort(readings[~np.isnan(readings)])
    reach = special.ndtri((min(_OUTERMOST[0], int(_OUTERMOST[1] * len(readings))) + 0.5) / len(readings))
    return readings[(special.ndtr(np.linspace(reach, -reach, _KNOTS)) * len(readings)).astype(int)]
