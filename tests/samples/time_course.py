"""Stationary vines, detectors with memory, of novelty and behind channels, and monitors of events."""

import copy
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import vinefuse as vf
from tests.fusion.streams import recording
from tests.samples.streams import GRID

READINGS = np.where(GRID > 0.95, np.nan, 3 * GRID - 1.5 + 4 * (np.arange(60)[:, None] >= 30))
GAUSSIAN = {"families": ["gaussian"]}


def timed(x, start):
    return pd.DataFrame(x, pd.date_range(start, periods=len(x), freq="s", tz="Europe/Paris"), ["a", "b"])


def scores(model):
    return model.score(np.where(GRID > 0.9, np.nan, np.floor(2 * GRID)) if model.channel else model.quantize(READINGS))


def go_on(live):
    live = copy.copy(live)
    live.watch(timed(READINGS[::-1], "2024-01-01 00:02:20"))
    rows = [(x.start, x.alarm, x.end) for x in live.events] + [(x.start, x.end) for x in live.events.findings]
    return np.array([time.minute * 60 + time.second for times in rows for time in times])


def samples():
    h0, h1 = recording(160, 0, 0.7, sensors=2), recording(60, 1, 0.3, sensors=2) + 2
    series = vf.StationaryVine.fit(vf.pseudo_obs(h0), order=2, **GAUSSIAN)
    with warnings.catch_warnings(action="ignore"):  # so few rows check no rate
        novelty = vf.NoveltyDetector.fit(timed(h0, "2023"), bits=1, memory=4, **GAUSSIAN)
        remembering = vf.Detector.fit(timed(h0, "2023"), h1, model="independent", bits=None, memory=4)
        known = vf.Detector.from_models(series, series.cross_section, stats.norm(), stats.norm(1), bits=None)
        bits = vf.Detector.fit(h0, h1, model="independent")
        live = vf.combine(bits, other=novelty).monitor(50).start()
        live.watch(timed(np.vstack([READINGS[30:], h0[:50] * [0.3, np.nan], READINGS]), "2024-01-01"))
        lasting = vf.NoveltyDetector.fit(timed(h0, "2023"), memory=4, **GAUSSIAN).monitor(100, settle=20).start()
        lasting.watch(timed(h0[:140] + np.array([9, 0]) * (np.arange(140)[:, None] >= 40), "2024-01-01"))
        channels = [vf.Channel.rayleigh(3, known_gains=False), vf.Channel.flipping(0.1)], [[0.9, 0.1], [0.2, 0.8]]
        return {
            "stationary-vine": (series, lambda model: model.logpdf(GRID)),
            "detector-series": (known, scores),
            "test-series": (known.test(0.1, 2, draws=200), lambda model: model.decide(READINGS)),
            "detector-memory": (remembering, scores),
            "detector-channel": (bits.through(vf.Channel(channels[0])), scores),
            "novelty-channel": (novelty.through(vf.Channel(channels[1])), scores),
            "novelty-vine": (vf.NoveltyDetector.fit(h0, model="vine", memory=4, **GAUSSIAN), scores),
            "combination": (vf.combine(novelty), lambda model: scores(*model.detectors.values())),
            "live-combined-monitor": (live, go_on),
            "live-monitor-settled": (lasting, go_on),
        }
