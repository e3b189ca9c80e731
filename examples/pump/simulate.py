"""Writes the two simulated recordings of a pump that the manual reads. It has four sensors, read once a minute."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

USUAL = {"flow": 32.0, "pressure": 4.0, "current": 11.0, "vibration": 2.0}
SPREAD = np.array([1.5, 0.3, 0.6, 0.2])


def record(start: str, minutes: int, rng: np.random.Generator) -> pd.DataFrame:
    """All sensors follow the pump's load."""
    load = signal.lfilter([0.8], [1, -0.6], rng.normal(size=(minutes, 1)), axis=0)
    readings = [*USUAL.values()] + SPREAD * (load + 0.4 * rng.normal(size=(minutes, len(USUAL))))
    return pd.DataFrame(readings, pd.date_range(start, periods=minutes, freq="min", name="time"), list(USUAL))


def recordings() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    quiet, today = record("2026-03-01", 10 * 1440, rng), record("2026-03-12 08:00", 360, rng)
    today.loc["2026-03-12 09:10":"2026-03-12 09:49", "flow"] -= 2.5  # a leak
    today.loc["2026-03-12 12:00":"2026-03-12 12:29", "vibration"] += 0.4 * rng.normal(size=30)  # a loose mount
    return {"quiet": quiet.round(2), "today": today.round(2)}


if __name__ == "__main__":
    for name, frame in recordings().items():
        frame.to_csv(Path(__file__).with_name(f"{name}.csv"), date_format="%Y-%m-%d %H:%M")
