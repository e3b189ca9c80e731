"""What a detector needs behind a channel: its scorer, and held-out scores of training rows that went through it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._core.containers import Names
from .._core.values import Value
from .._numerics.arrays import Floats, frozen
from .channels._channel import Channel, links_for, sent_over
from .channels._links import Link
from .scorers._held_out import DeferredHeldOut, HeldOut, ReferenceSample
from .scorers._received import ChannelModel, ChannelTuning, Decoded, stand_in
from .scorers._score_series import ScoreSeries
from .scorers._scorer import Scorer
from .scorers._sensor_model import SensorModel
from .scorers.stack._mixtures import LatentClasses


@dataclass(frozen=True, eq=False)
class Reception(Value, kind="Reception"):
    """What a detector keeps about its channel. With the model of what is sent, it gives the scorer of what arrives."""

    channel: Channel
    seed: int
    """The seed of the simulated noise, on readings and on the training rows."""
    classes: LatentClasses | None = None
    """The mixtures that stand in for a model without a table, as in `ChannelModel`."""
    shift: float = 0.0
    """The rise of the mean score under H0, as in `Decoded`."""
    tuning: ChannelTuning = field(default_factory=ChannelTuning)

    def links(self, model: Scorer, names: Names) -> tuple[Link, ...]:
        """The link of each of the model's sensors, or an error if the channel does not fit them."""
        if model.levels is None:
            raise ValueError("a channel carries decisions, and this detector takes raw readings (bits=None)")
        return links_for(self.channel, model.levels, names)

    def scorer(self, model: Scorer, names: Names) -> Scorer:
        """The scorer of what is received. Behind a perfect channel, it is the model itself."""
        links = self.links(model, names)
        if all(np.array_equal(link.coarse, np.eye(n)) for link, n in zip(links, model.levels or (), strict=True)):
            return model
        if isinstance(model, SensorModel):
            return ChannelModel(model, links, self.classes, self.tuning)
        return Decoded(model, links, self.shift)

    def received(self, links: tuple[Link, ...], decisions: Floats, first_row: int) -> Floats:
        """Simulate the channel. A row's noise goes by its number, so a recording gets the same whole and in pieces."""
        numbers_used = 2 * len(links) * first_row
        stream = np.random.PCG64(self.seed).advance(numbers_used)
        return sent_over(links, decisions, np.random.Generator(stream))


def receive(
    model: Scorer, names: Names, held_out: DeferredHeldOut | None, reception: Reception
) -> tuple[Reception, DeferredHeldOut | None]:
    """Complete a reception that has only its channel and its seed, and give the held-out scores behind the channel."""
    links = reception.links(model, names)
    if isinstance(model, SensorModel):
        reception = replace(reception, classes=stand_in(model))
    scorer = reception.scorer(model, names)
    if scorer is model or held_out is None:
        return reception, held_out

    job = _Transmission(model, scorer, links, held_out, reception)
    if isinstance(model, SensorModel):
        return reception, DeferredHeldOut(job=job)

    # A scorer that decodes needs its shift before it can score at all, so here the job cannot wait.
    before = held_out.computed()
    after = job.run()
    if before is None or after is None:
        raise ValueError("too few of this detector's quiet training rows are complete to send them through a channel")
    h0, h1 = after.series
    shift = max(float(h0.present.mean() - before.series[0].present.mean()), 0.0)
    lowered = (h0.like(h0.present - shift), None if h1 is None else h1.like(h1.present - shift))
    return replace(reception, shift=shift), DeferredHeldOut(replace(after, series=lowered))


class _Transmission(NamedTuple):
    """The job that sends the reference samples through a channel, for the held-out scores behind it."""

    model: Scorer
    """Scores what is sent."""
    scorer: Scorer
    """Scores what is received."""
    links: tuple[Link, ...]
    held_out: DeferredHeldOut
    """The held-out scores before the channel."""
    reception: Reception

    def run(self) -> HeldOut | None:
        """The held-out scores behind the channel, or None if H0 has no reference sample."""
        before = self.held_out.computed()
        if before is None:
            return None
        series0, series1 = before.series
        reference0, reference1 = before.references
        if reference0 is None:
            return None

        rng = np.random.default_rng([self.reception.seed, 1])
        series0, reference0 = self._sent_through(series0, reference0, rng)
        if series1 is None or reference1 is None:
            series1 = reference1 = None
        else:
            series1, reference1 = self._sent_through(series1, reference1, rng)
        # Mixtures only approximate the ratio, so thresholds must then come from the scores that are used.
        required = before.required or self.reception.classes is not None
        return HeldOut((series0, series1), (reference0, reference1), required)

    def _sent_through(
        self, held_out: ScoreSeries, sent: ReferenceSample, rng: np.random.Generator
    ) -> tuple[ScoreSeries, ReferenceSample]:
        """One hypothesis's scores behind the channel, corrected for in-sample optimism, and its received rows."""
        dtype = float if self.scorer.levels is None else np.uint8
        received = replace(sent, rows=frozen(sent_over(self.links, sent.rows, rng), dtype))
        before = sent.rescored(self.model).present
        after = received.rescored(self.scorer).present

        # The model has seen these rows. A row's optimism is the distance from its score to the held-out score at the
        # same quantile. Ties are broken at random.
        ranks = np.lexsort([rng.random(len(before)), before]).argsort()
        matching_ranks = (2 * ranks + 1) * len(held_out.present) // (2 * len(ranks))
        optimism = np.sort(held_out.present)[matching_ranks] - before

        # Noise dilutes the optimism as it dilutes the score: by the slope of the regression of `after` on `before`.
        slope = np.mean((before - before.mean()) * after) / before.var() if np.ptp(before) else 0.0
        return received.series(after + np.clip(slope, 0, 1) * optimism), received
