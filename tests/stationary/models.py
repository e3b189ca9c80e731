"""Stationary vines whose truth is known."""

import numpy as np
from scipy import linalg, special, stats

import vinefuse as vf

MIXED = vf.StationaryVine(
    vf.Vine(
        vf.Structure.dvine([0, 1, 2]),
        {(0, 1): vf.PairCopula("gumbel", [1.8]), (1, 2): vf.PairCopula("clayton", [1.0], 90)},
        names=["a", "b", "c"],
    ),
    [
        {
            ("b", "c"): vf.PairCopula("joe", [1.6], 270),
            ("a", "c"): vf.PairCopula("frank", [2.0]),
            ("c", "a"): vf.PairCopula("student", [0.4, 5]),
        },
        {("b", "b"): vf.PairCopula("clayton", [0.5])},
    ],
    links=("bac", "cba"),
)


def chain(family, parameter):
    return vf.StationaryVine(None, [{(0, 0): vf.PairCopula(family, [parameter])}])


class Autoregression:
    """A Gaussian VAR of three variables."""

    def __init__(self, order):
        self.order, rng = order, np.random.default_rng(order)
        self.slopes = np.hstack([0.5 * np.eye(3), -0.2 * np.eye(3)][:order]) + 0.15 * rng.normal(size=(3, 3 * order))
        self.noise = 0.6 * np.eye(3) + 0.4
        companion = np.vstack([np.hstack([self.slopes, np.zeros((3, 3))]), np.eye(3 * order, 3 * order + 3)])
        newest_first = linalg.solve_discrete_lyapunov(
            companion, linalg.block_diag(self.noise, np.zeros((3 * order,) * 2))
        )
        turned = np.arange(3 * order + 3).reshape(-1, 3)[::-1].ravel()
        self.covariance = newest_first[np.ix_(turned, turned)]
        self.spreads = self.covariance.diagonal()[:3] ** 0.5

    def sample(self, rows, seed):
        x = np.random.default_rng(seed).multivariate_normal(np.zeros(3), self.noise, rows + 200)
        for t in range(self.order, len(x)):
            x[t] += self.slopes @ x[t - self.order : t][::-1].ravel()
        return special.ndtr(x[200:] / self.spreads)

    def logpdf(self, u):
        x = special.ndtri(u) * self.spreads

        def joint(rows):
            return stats.multivariate_normal(cov=self.covariance[: rows.size, : rows.size]).logpdf(rows.ravel())

        opening = np.diff([0, *(joint(x[: t + 1]) for t in range(self.order))])
        past = np.hstack([x[self.order - lag : len(x) - lag] for lag in range(1, self.order + 1)])
        later = stats.multivariate_normal(cov=self.noise).logpdf(x[self.order :] - past @ self.slopes.T)
        return np.append(opening, later) - stats.norm.logpdf(x, scale=self.spreads).sum(axis=1)

    def vine(self, links=((1, 2, 0), (0, 1, 2))):
        """Each edge has the partial correlation of its two variables, given the others that it names."""

        def pair(*variables):
            precision = np.linalg.inv(self.covariance[np.ix_(variables, variables)])
            return vf.PairCopula("gaussian", [-precision[0, 1] / (precision[0, 0] * precision[1, 1]) ** 0.5])

        instant = vf.Vine(
            vf.Structure.dvine([0, 1, 2]), {(0, 1): pair(0, 1), (1, 2): pair(1, 2), (0, 2): pair(0, 2, 1)}
        )
        lags = [
            {
                (a, b): pair(a, now + b, *links[0][:i], *range(3, now), *(now + v for v in links[1][:k]))
                for i, a in enumerate(links[0])
                for k, b in enumerate(links[1])
            }
            for now in range(3, 3 * self.order + 1, 3)
        ]
        return vf.StationaryVine(instant, lags, links)
