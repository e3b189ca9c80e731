"""The multivariate normal, Student t and Clayton copulas in closed form. Each is also a vine on any structure."""

from dataclasses import dataclass

import mpmath as mp
import numpy as np
from hypothesis import strategies as st
from scipy import special, stats

import vinefuse as vf
from tests.models import clayton_vine
from tests.properties.copulas import between, correlations, edges_of, probabilities, structures, tables


def partial_correlation(covariance, first, second, given):
    involved = [first, second, *given]
    precision = np.linalg.inv(covariance[np.ix_(involved, involved)])
    return -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])


def regression(covariance, of, given):
    """The slopes of one normal variable on those in the list `given`, and the variance that is left."""
    slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, of])
    return slopes, covariance[of, of] - slopes @ covariance[given, of]


@dataclass
class Elliptical:
    """The Student t copula, or the Gaussian if `nu` is None."""

    correlation: np.ndarray
    nu: float | None = None

    @property
    def dim(self):
        return len(self.correlation)

    @property
    def margin(self):
        return stats.norm() if self.nu is None else stats.t(self.nu)

    def standard(self):
        family = "gaussian" if self.nu is None else "student"
        return vf.StandardCopula(family, self.dim, correlation=self.correlation, nu=self.nu)

    def vine(self, structure):
        """Each edge has its partial correlation, and each conditioning variable adds a degree of freedom."""
        pairs = {}
        for a, b, given in edges_of(structure):
            rho = partial_correlation(self.correlation, a, b, given)
            if self.nu is None:
                pairs[a, b] = vf.PairCopula("gaussian", [rho])
            else:
                pairs[a, b] = vf.PairCopula("student", [rho, self.nu + len(given)])
        return vf.Vine(structure, pairs)

    def rows(self, most=4, reach=6):
        """A strategy for at most `most` rows, whose entries and uncorrelated parts lie within `reach` deviations.

        Under a nearly singular matrix, an arbitrary row has conditional probabilities far below the smallest double.
        """

        def correlated(innovations):
            z = innovations @ np.linalg.cholesky(self.correlation).T
            return self.margin.cdf(z / max(1, np.abs(z).max() / reach))

        return tables(between(-reach, reach), self.dim, most).map(correlated)

    def quantiles(self, u):
        """Those of the margin. A step of Newton's method restores the digits that scipy's Student quantile lacks."""
        margin = self.margin
        tail = np.minimum(u, 1 - u)
        x = margin.ppf(tail)
        x -= (margin.cdf(x) - tail) / margin.pdf(x)
        return np.where(u < 0.5, x, -x)

    def logpdf(self, u, kept=None):
        """The log-density of the variables in the list `kept`, or of all."""
        kept = list(range(self.dim)) if kept is None else kept
        x = self.quantiles(u[:, kept])
        shape = self.correlation[np.ix_(kept, kept)]
        joint = stats.multivariate_normal(cov=shape) if self.nu is None else stats.multivariate_t(None, shape, self.nu)
        return joint.logpdf(x) - self.margin.logpdf(x).sum(axis=1)

    def conditional_cdf(self, u, of, given):
        """The distribution function of one variable, given those in a list."""
        x = self.quantiles(u)
        slopes, variance = regression(self.correlation, of, given)
        residual = (x[:, of] - x[:, given] @ slopes) / np.sqrt(variance)
        if self.nu is None:
            return special.ndtr(residual)
        distance = (x[:, given] @ np.linalg.inv(self.correlation[np.ix_(given, given)]) * x[:, given]).sum(axis=1)
        freedom = self.nu + len(given)
        return special.stdtr(freedom, residual * np.sqrt(freedom / (self.nu + distance)))


@dataclass
class Clayton:
    """The Clayton copula, with the methods of `Elliptical`."""

    theta: float
    dim: int

    def standard(self):
        return vf.StandardCopula("clayton", self.dim, theta=self.theta)

    def vine(self, structure):
        return clayton_vine(self.theta, structure)

    def rows(self, most=4, reach=7):
        """A strategy for rows whose conditional probabilities stay above 1e-280, the smallest that a vine keeps.

        They are about the ratio of two entries to the power of 1 + theta * dim.
        """
        digits = min(12, 250 / (1 + self.theta * self.dim))
        entries = probabilities(special.ndtr(-reach))
        return tables(entries, self.dim, most).map(lambda u: np.maximum(u, u.max() * 10**-digits))

    def log_sum(self, u):
        """The log of 1 + sum(u^-theta - 1) in each row, without overflow or cancellation."""
        powers = -self.theta * np.log(u)
        largest = powers.max(axis=1, initial=0)
        terms = np.exp(powers - largest[:, None]) * -np.expm1(-powers)
        return largest + np.log1p(np.expm1(-largest) + terms.sum(axis=1))

    def logpdf(self, u, kept=None):
        u = u if kept is None else u[:, kept]
        count = u.shape[1]
        constant = np.log1p(self.theta * np.arange(count)).sum()
        return constant - (1 + self.theta) * np.log(u).sum(axis=1) - (count + 1 / self.theta) * self.log_sum(u)

    def conditional_cdf(self, u, of, given):
        rise = self.log_sum(u[:, [of, *given]]) - self.log_sum(u[:, given])
        return np.exp(-(len(given) + 1 / self.theta) * rise)


NUS = between(2, 50)  # the range of a StandardCopula
CLAYTON_THETAS = between(1e-6, 28)  # likewise


@st.composite
def closed_forms(draw, families=("gaussian", "student", "clayton"), most=6):
    """A copula of at most `most` variables whose density and conditional distributions are known."""
    family = draw(st.sampled_from(families))
    dim = draw(st.integers(2, most))
    if family == "clayton":
        return Clayton(draw(CLAYTON_THETAS), dim)
    return Elliptical(draw(correlations(dim)), draw(NUS) if family == "student" else None)


def implementations(truth):
    """A strategy for the copulas that equal a closed form: its vine on any structure, or its StandardCopula."""
    return st.one_of(structures(truth.dim).map(truth.vine), st.just(truth.standard()))


def elliptical_cells(loadings, nu, cuts):
    """The cells of a one-factor copula, whose variables are independent given the factor and Student's random scale.

    The trapezoidal rule is exact to rounding for such smooth integrands, with loadings up to 0.99 in size.
    """
    factor = np.arange(-9, 9, 0.04)
    factor_weights = stats.norm.pdf(factor) * 0.04
    scales = np.ones(1) if nu is None else np.exp(np.arange(-18, 2.2, 0.04))
    scale_weights = np.ones(1) if nu is None else stats.chi(nu, scale=nu**-0.5).pdf(scales) * scales * 0.04
    matters = scale_weights > 1e-18
    table = np.outer(scale_weights[matters], factor_weights).ravel()
    margin = Elliptical(np.eye(1), nu)
    for loading, points in zip(loadings, cuts, strict=True):
        ends = np.array([-np.inf, *margin.quantiles(np.array(points)), np.inf])
        z = (ends[:, None, None] * scales[matters, None] - loading * factor) / np.sqrt(1 - loading**2)
        table = table[..., None, :] * np.diff(special.ndtr(z), axis=0).reshape(len(points) + 1, -1)
    return table.sum(axis=-1)


def cells_from_cdf(cdf, cuts):
    """The cells by inclusion and exclusion, from a distribution function in mpmath."""
    table = np.empty([len(points) + 1 for points in cuts], object)
    with mp.workdps(60):  # Frank's formula cancels up to 16 digits, and the differences some more
        for corner in np.ndindex(table.shape):
            table[corner] = cdf([[*points, 1][k] for points, k in zip(cuts, corner, strict=True)])
        for axis in range(len(cuts)):
            table = np.diff(table, axis=axis, prepend=0)
    return table.astype(float)


# Eigenvalues down to 1e-4 cost a closed form about five of its digits, and its squared distances reach some hundreds.
LOG_DENSITY_ERROR = 1e-7


def assert_same_probabilities(found, exact):
    """They agree in both tails to the relative error of a density, as far as a double near 1 can tell."""
    allowed = 10 * LOG_DENSITY_ERROR * np.minimum(exact, 1 - exact) + 1e-13 * exact + 1e-270
    assert (np.abs(found - exact) <= allowed).all(), (found, exact)
