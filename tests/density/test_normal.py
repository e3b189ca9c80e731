import numpy as np
import pytest
from scipy import special, stats

from vinefuse.density._normal import NormalEM

MEANS = np.array([[-1.0, 0.5, 0.0], [1.0, -1.0, 1.0]])
COVARIANCES = np.array([[[0.3, 0.2, 0], [0.2, 0.3, 0], [0, 0, 0.1]], [[0.1, 0, -0.05], [0, 0.2, 0], [-0.05, 0, 0.1]]])


def fitted(lost):
    """Rows of two clusters, and a single normal beside a mixture of two."""
    rng = np.random.default_rng(0)
    z = np.vstack([rng.multivariate_normal(*part) for part in zip(MEANS, COVARIANCES, (6000, 2000), strict=True)])
    em = NormalEM(np.where(rng.random(z.shape) < lost, np.nan, z), np.ones(len(z)), np.zeros(z.shape), 1.0)
    mixtures = em.around(np.array([0, 0, -1]), [1, 2])
    for _ in range(20):
        mixtures, logliks = em.step(mixtures, rng)
    return z, mixtures.chosen([1]), logliks


def unpacked(mixture):
    (a, b), matrices = np.tril_indices(3), np.empty((2, 3, 3))
    matrices[:, a, b] = matrices[:, b, a] = mixture.covariances.T
    return matrices


@pytest.mark.parametrize("lost", [0, 0.15])
def test_two_clusters_are_recovered(lost):
    z, mixture, logliks = fitted(lost)
    np.testing.assert_allclose(np.exp(mixture.log_weights), [0.75, 0.25], atol=0.01)
    np.testing.assert_allclose(mixture.means.T, MEANS, atol=0.03)
    np.testing.assert_allclose(unpacked(mixture), [np.cov(z[:6000].T), np.cov(z[6000:].T)], atol=0.02)
    assert logliks[1] > logliks[0] + 0.5


def test_the_densities_are_those_of_scipy():
    z, mixture, logliks = fitted(0)
    parts = zip(mixture.log_weights, mixture.means.T, unpacked(mixture), strict=True)
    logs = np.array([w + stats.multivariate_normal(m, c).logpdf(z) for w, m, c in parts]) + 1.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(mixture.log_joint(z), logs, atol=1e-3)
    assert logliks[1] == pytest.approx(special.logsumexp(logs, axis=0).mean(), abs=1e-4)
