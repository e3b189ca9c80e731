from unittest.mock import patch

import numpy as np

import vinefuse as vf
from vinefuse.fusion.scorers.stack import _stack_fit


def samples():
    rng = np.random.default_rng(0)
    h0 = rng.normal(size=(40, 5)) + rng.normal(size=(40, 1))
    h1 = rng.normal(size=(40, 5)) + 0.7
    fresh = np.array([[0.0, 0.1, -0.2, 0.3, 0.0], [2.5, 0.4, 2.0, -1.0, 0.5], [1.0, np.nan, 2.0, 0.0, np.nan]])

    def behaviour(detector):
        return detector.llr(detector.quantize(fresh))

    stacks = {
        f"detector-auto-{name}": (vf.Detector.fit(h0, h1, model="auto", bits=bits, truncation=1), behaviour)
        for name, bits in {"table": 1, "decisions": 3, "readings": None}.items()
    }
    chain = {(j, j + 1): vf.PairCopula("clayton", [6.0]) for j in range(4)}
    dependent = vf.Vine(vf.Structure.dvine(range(5)), chain).sample(60, rng=0)
    with patch.multiple(_stack_fit, _LEAST_EFFECTIVE_SIZE=0, _LEAST_VINE_SHARE=0):  # so that a small file has a vine
        with_vine = vf.Detector.fit(
            dependent, rng.random((60, 5)), model="auto", bits=3, families=["clayton"], truncation=1
        )
    return stacks | {"detector-auto-vine": (with_vine, behaviour)}
