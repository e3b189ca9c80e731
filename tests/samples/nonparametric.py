import numpy as np

import vinefuse as vf

U = np.array([[0.1, 0.3, 0.8], [0.5, 0.999, 1e-6], [0.7, 0.6, 0.9]])


def samples():
    pair = vf.PairCopula("nonparametric", 1.0 + np.arange(25).reshape(5, 5) % 7)
    vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (2, 1): pair, (0, 2): vf.PairCopula("frank", [2])})
    return {
        "nonparametric-pair": (pair, lambda model: np.append(model.logpdf(U[:, :2]), model.n_parameters)),
        "nonparametric-vine": (vine, lambda model: model.logpdf(U)),
    }
