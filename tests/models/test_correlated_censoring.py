"""A censored or truncated column beside correlated ones, against SciPy's joint density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import emjax as em
from tests.models.test_censoring import assert_maximises

MEAN, LOADINGS, NOISE = np.array([1.0, -2, 0.5]), np.array([[1.0], [0.8], [-1.2]]), [0.5, 1, 0.7]
MATRIX = LOADINGS @ LOADINGS.T + np.diag(NOISE)
NORMAL = stats.multivariate_normal
FAMILIES = {
    "gaussian": (em.Gaussian(mean=MEAN, covariance=MATRIX), NORMAL),
    "t": (em.StudentT(mean=MEAN, scale=MATRIX, df=4), lambda *a: stats.multivariate_t(*a, df=4)),
    "factors": (em.FactorAnalyzer(1, mean=MEAN, loadings=LOADINGS, noise=NOISE), NORMAL),
    "regression": (em.GLM(coef=MEAN[:, None], covariance=MATRIX), NORMAL),
}


def integrated(law, low, high):
    """The joint density of one row's seen cells, integrated over its one range."""
    seen = np.isfinite(low) | np.isfinite(high)
    density, low, high = law(MEAN[seen], MATRIX[np.ix_(seen, seen)]).pdf, low[seen], high[seen]
    if not (is_range := low < high).any():
        return density(low)
    ends = low[is_range][0], high[is_range][0]
    return integrate.quad(lambda y: density(np.where(is_range, y, low)), *ends, epsabs=0)[0]


@pytest.mark.parametrize("name", FAMILIES)
def test_each_row_may_have_its_own_censored_column(name):
    family, law = FAMILIES[name]
    low = np.array([[0.3, -1, 2], [2, -2, 0], [1, -np.inf, 1], [0, -3, -1], [1.5, -1, 0.2]])
    high = np.array([[0.3, -1, 2], [np.inf, -2, 0], [1, -4, 1], [0, -3, 0.5], [np.inf, -1, 0.2]])
    if name in ("gaussian", "t"):  # These take missing cells too.
        low[4, 1], high[4, 1] = -np.inf, np.inf
    expected = [integrated(law, *row) for row in zip(low, high)]
    assert_allclose(family.log_prob(em.Data.intervals(low, high)), np.log(expected), rtol=1e-7)


def tobit_terms(point, y, is_censored):
    """Two normal columns, factored as the first and the regression of the second on it."""
    first, second, variance, cross, other = point
    given = stats.norm(
        second + cross / variance * (y[:, 0] - first), np.sqrt(other - cross**2 / variance)
    )
    conditional = np.where(is_censored, given.logsf(y[:, 1]), given.logpdf(y[:, 1]))
    return stats.norm.logpdf(y[:, 0], first, np.sqrt(variance)) + conditional


def distinct(values):
    return np.r_[values["mean"], values["covariance"][np.triu_indices(2)]]


@pytest.mark.quick_cases("censored")
@pytest.mark.parametrize("kind", ["censored", "truncated"])
def test_a_fit_is_the_maximum_and_leaves_the_other_mean_unbiased(kind):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 1500)
    if kind == "censored":
        is_censored, y = y[:, 1] > 0.3, np.minimum(y, [np.inf, 0.3])
        data = em.Data(y, censored=np.c_[0 * is_censored, is_censored])
    else:
        is_censored, y = False, y[y[:, 1] <= 0.8]
        data = em.Data(y, truncated=(None, [np.inf, 0.8]))

    def height(point):
        seen = stats.norm.logcdf(0.8, point[1], np.sqrt(point[4])) if kind == "truncated" else 0
        return (tobit_terms(point, y, is_censored) - seen).sum()

    fit = em.fit(em.Gaussian("full"), data)
    point, errors = distinct(fit.model.parameters()), distinct(fit.standard_errors())
    assert_maximises(fit, height, point, errors)
    assert (abs(point - [0, 0, 1, 0.8, 1]) < 3 * errors).all()
    if kind == "truncated":
        with pytest.raises(TypeError, match="changes the distribution of the others"):
            fit.residuals()
