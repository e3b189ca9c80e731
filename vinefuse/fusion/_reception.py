"""What a detector needs behind a channel: its scorer, and held-out scores of training rows that went through it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.containers import Names
from .._core.values import Value
from .._numerics.arrays import Floats, frozen
from .channels._channel import Channel, links_for, sent_over
from .channels._links import Link
from .scorers._held_out import DeferredHeldOut, HeldOut, ReferenceSample, replay
from .scorers._received import ChannelModel, Decoded, stand_in
from .scorers._score_series import ScoreSeries
from .scorers._scorer import Scorer
from .scorers._sensor_model import SensorModel
from .scorers.stack._mixtures import LatentClasses


@dataclass(frozen=True, eq=False)
class Reception(Value, kind="Reception"):
    channel: Channel
    seed: int
    """Of the noise on readings, and on the training rows."""
    classes: LatentClasses | None = None
    shift: float = 0.0

    def links(self, model: Scorer, names: Names) -> tuple[Link, ...]:
        if model.levels is None:
            raise ValueError("a channel carries decisions, and this detector takes raw readings (bits=None)")
        return links_for(self.channel, model.levels, names)

    def scorer(self, model: Scorer, names: Names) -> Scorer:
        links = self.links(model, names)
        if all(np.array_equal(link.coarse, np.eye(n)) for link, n in zip(links, model.levels or (), strict=True)):
            return model
        if isinstance(model, SensorModel):
            return ChannelModel(model, links, self.classes)
        return Decoded(model, links, self.shift)

    def received(self, links: tuple[Link, ...], decisions: Floats, first_row: int) -> Floats:
        """A row's noise goes by its number, so that a recording gets the same whole and in pieces."""
        stream = np.random.PCG64(self.seed).advance(2 * len(links) * first_row)
        return sent_over(links, decisions, np.random.Generator(stream))


def receive(
    model: Scorer, names: Names, held_out: DeferredHeldOut | None, reception: Reception
) -> tuple[Reception, DeferredHeldOut | None]:
    """The whole reception for one with a channel and a seed, and the held-out scores behind it."""
    links = reception.links(model, names)
    if isinstance(model, SensorModel):
        reception = replace(reception, classes=stand_in(model))
    if (scorer := reception.scorer(model, names)) is model or held_out is None:
        return reception, held_out

    job = _Transmission(model, scorer, links, held_out, reception)
    if isinstance(model, SensorModel):
        return reception, DeferredHeldOut(job=job)
    clean = held_out.computed()
    if (found := job.run()) is None or clean is None:
        raise ValueError("too few of this detector's quiet training rows are complete to send them through a channel")
    quiet, changed = found.series
    shift = max(float(quiet.present.mean() - clean.series[0].present.mean()), 0.0)
    lowered = quiet.like(quiet.present - shift), changed and changed.like(changed.present - shift)
    return replace(reception, shift=shift), DeferredHeldOut(replace(found, series=lowered))


class _Transmission(NamedTuple):
    """The job that sends the reference samples through a channel, for the held-out scores behind it."""

    model: Scorer
    scorer: Scorer
    links: tuple[Link, ...]
    held_out: DeferredHeldOut
    reception: Reception

    def run(self) -> HeldOut | None:
        if (clean := self.held_out.computed()) is None or (quiet := clean.excerpts[0]) is None:
            return None
        rng, (first, second), changed = np.random.default_rng([self.reception.seed, 1]), clean.series, clean.excerpts[1]
        h0 = _sent_through(*self[:3], first, quiet, rng)
        h1 = _sent_through(*self[:3], second, changed, rng) if second and changed else (None, None)
        return HeldOut((h0[0], h1[0]), (h0[1], h1[1]), clean.required or self.reception.classes is not None)


def _sent_through(
    model: Scorer,
    scorer: Scorer,
    links: tuple[Link, ...],
    held: ScoreSeries,
    rows: ReferenceSample,
    rng: np.random.Generator,
) -> tuple[ScoreSeries, ReferenceSample]:
    """The model has seen these rows. Rank by rank, their held-out scores show by how much that flatters them.

    As much of it is added as the score behind the channel follows the score before it.
    """
    received = replace(
        rows, rows=frozen(sent_over(links, rows.rows, rng), float if scorer.levels is None else np.uint8)
    )
    before, after = (replay(*pair)(bytes(len(links))).present for pair in ((model, rows), (scorer, received)))
    ranks = np.lexsort([rng.random(len(before)), before]).argsort()
    flattery = np.sort(held.present)[(2 * ranks + 1) * len(held.present) // (2 * len(ranks))] - before
    slope = np.mean((before - before.mean()) * after) / before.var() if np.ptp(before) else 0.0
    return received.series(after + np.clip(slope, 0, 1) * flattery), received
