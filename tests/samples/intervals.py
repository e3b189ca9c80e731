import numpy as np

import vinefuse as vf


def samples():
    u = vf.pseudo_intervals({"rain": [0, 0, 0, 2.5, 1.0], "wind": [3.0, np.nan, 1.0, 7.0, 3.0]})
    path = vf.Structure.dvine([*range(59, -1, -1)])
    wide = vf.Vine(path, {(k, k + 1): vf.PairCopula("clayton", [1 + k / 10]) for k in range(0, 59, 7)})
    return {
        "intervals": (u, lambda model: vf.PairCopula("clayton", [2.0]).logpdf(model)),
        "vine-wide": (wide, lambda model: model.logpdf(np.linspace(0.05, 0.95, 120).reshape(2, 60))),
    }
