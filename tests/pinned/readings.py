"""The recordings on which results are pinned. Changing one would void all recorded results."""

import numpy as np
from scipy import signal

ROWS = 360  # whole windows of 1, 2, 3, 4, 5 or 6 rows


def quiet(rows, sensors, seed=0, autocorrelation=0.7):
    """Standard normal AR(1) sensors with a correlation of 0.4."""
    rng = np.random.RandomState(seed)  # numpy promises never to change this generator's stream
    common = rng.normal(size=(rows, 1))
    own = rng.normal(size=(rows, sensors))
    shocks = np.sqrt(0.4) * common + np.sqrt(0.6) * own
    shocks[1:] *= np.sqrt(1 - autocorrelation**2)
    return signal.lfilter([1], [1, -autocorrelation], shocks, axis=0)


def shifted(sensors):
    """A faint fault of all sensors, a plain one that fades, and one that moves from the first sensor to the last."""
    x = quiet(ROWS, sensors, seed=1)
    x[20:70] += 1.0
    x[110:150] += np.linspace(4, 1, 40)[:, None]
    x[215:260, 0] += 5.0
    x[260:330, -1] += 7.0
    return x


def extreme(sensors):
    """A spike, and then faults that grow from 1 to 1e10 standard deviations: upwards, downwards and in one sensor."""
    x = quiet(ROWS, sensors, seed=2)
    growth = np.append(np.geomspace(1, 30, 30), np.geomspace(50, 1e10, 10))
    x[10, 0] += 40.0
    x[40:80] += growth[:, None]
    x[160:200] -= growth[:, None]
    x[280:320, -1] += growth
    return x


def frozen(sensors):
    """The first sensor stops for a while, and later all of them do."""
    x = quiet(ROWS, sensors, seed=3)
    x[30:130, 0] = x[30, 0]
    x[200:] = x[200]
    return x


def missing(sensors):
    """Scattered losses, outages of one, of half and of all sensors, and a poll that skips two in every third row."""
    x = shifted(sensors)
    x[:120][np.random.RandomState(4).rand(120, sensors) < 0.1] = np.nan
    x[130:190, 0] = np.nan
    x[200:240, sensors // 2 :] = np.nan
    x[250:262] = np.nan
    x[270:330:3, :2] = np.nan
    return x


def recordings(sensors):
    kinds = {"shifted": shifted, "extreme": extreme, "frozen": frozen, "missing": missing}
    return {"quiet": quiet(ROWS, sensors)} | {name: make(sensors) for name, make in kinds.items()}


def ramps(sensors, window):
    """Readings that rise slowly through every threshold, under one pattern of losses at a time.

    The windows that fire show to a few digits where the threshold for that pattern lies.
    """
    rows = 300 * window
    x = 0.3 * quiet(rows, sensors, seed=5) + np.linspace(-0.5, 3.5, rows)[:, None]
    row = np.arange(rows)[:, None]
    sensor = np.arange(sensors)
    patterns = {
        "first lost": sensor == 0,
        "two lost": sensor >= max(sensors - 2, 1),
        "half lost": sensor % 2 == 1,
        "lost in turn": sensor == row % 2,
    }
    return {f"ramp, {name}": np.where(lost, np.nan, x) for name, lost in patterns.items()}
