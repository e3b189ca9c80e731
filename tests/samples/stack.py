import numpy as np

import vinefuse as vf


def samples():
    rng = np.random.default_rng(0)
    h0 = rng.normal(size=(40, 5)) + rng.normal(size=(40, 1))
    h1 = rng.normal(size=(40, 5)) + 0.7
    fresh = np.array([[0.0, 0.1, -0.2, 0.3, 0.0], [2.5, 0.4, 2.0, -1.0, 0.5], [1.0, np.nan, 2.0, 0.0, np.nan]])

    def behaviour(detector):
        return detector.llr(detector.quantize(fresh))

    return {
        f"detector-auto-{name}": (vf.Detector.fit(h0, h1, model="auto", bits=bits, truncation=1), behaviour)
        for name, bits in {"table": 1, "decisions": 3, "readings": None}.items()
    }
