import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.mixture import GaussianMixture

import emjax as em
from tests.helpers import IRIS, STRUCTURES, assert_same, full_covariances, iris_start


def scikit_learn_from(start, y, iterations):
    structure, values = start.family.structure, start.parameters()
    dense = structure in ("full", "tied")
    peer = GaussianMixture(
        start.n_components,
        covariance_type=structure,
        reg_covar=0,
        tol=0,
        max_iter=iterations,
        init_params="random_from_data",
        weights_init=values["weights"],
        means_init=values["mean"],
        precisions_init=np.linalg.inv(values["covariance"]) if dense else 1 / values["covariance"],
    ).fit(y)
    return peer, {"weights": peer.weights_, "mean": peer.means_, "covariance": peer.covariances_}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
class TestAgainstScikitLearn:
    @pytest.mark.parametrize("structure", STRUCTURES)
    def test_iterates_criteria_and_predictions(self, structure):
        start = iris_start(structure)
        fit = em.fit(start, IRIS, algorithm=em.EM(), tol=0, max_iter=20)
        peer, expected = scikit_learn_from(start, IRIS, 20)

        assert_same(fit.model.parameters(), expected, rtol=0, atol=1e-8)
        assert (fit.aic, fit.bic) == pytest.approx((peer.aic(IRIS), peer.bic(IRIS)), abs=1e-8)
        np.testing.assert_allclose(fit.model.log_prob(IRIS), peer.score_samples(IRIS), atol=1e-8)
        np.testing.assert_allclose(
            fit.model.predict_proba(IRIS), peer.predict_proba(IRIS), atol=1e-8
        )
        np.testing.assert_array_equal(fit.model.predict(IRIS), peer.predict(IRIS))

    @pytest.mark.parametrize("columns", [20, 40])
    def test_wide_data_split_over_threads(self, columns):
        generator = np.random.default_rng(0)
        y = generator.normal(size=(30_001, columns)) + 0.3 * generator.integers(2, size=(30_001, 1))
        family = em.Gaussian(mean=y[:2] / 5, covariance=np.tile(np.eye(columns), (2, 1, 1)))
        start = em.Mixture(family, weights=[0.5, 0.5])
        fit = em.fit(start, y, algorithm=em.EM(), tol=0, max_iter=3, threads=3)
        assert_same(fit.model.parameters(), scikit_learn_from(start, y, 3)[1], rtol=0, atol=1e-8)


def test_a_gaussian_alone_has_the_textbook_estimates_and_errors():
    fit = em.fit(em.Gaussian(), IRIS)
    mean, covariance = IRIS.mean(0), np.cov(IRIS.T, bias=True)
    variances = np.diag(covariance)
    errors = {
        "mean": np.sqrt(variances / 150),
        "covariance": np.sqrt((covariance**2 + np.outer(variances, variances)) / 150),
    }
    assert fit.converged
    assert_same(fit.model.parameters(), {"mean": mean, "covariance": covariance}, rtol=1e-12)
    assert_same(fit.standard_errors(), errors, rtol=1e-9)
    expected = multivariate_normal(mean, covariance).logpdf(IRIS)
    np.testing.assert_allclose(fit.model.log_prob(IRIS), expected, rtol=1e-11)
    assert fit.model.sample(0, 5).shape == (5, 4)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_samples_have_the_mixtures_moments(structure):
    model = em.fit(iris_start(structure), IRIS, algorithm=em.EM(), tol=0, max_iter=5).model
    weights, means, covariance = model.parameters().values()
    centred = means - weights @ means
    within = np.tensordot(weights, full_covariances(structure, covariance, 3, 4), 1)

    sample = model.sample(1, 200_000)
    np.testing.assert_allclose(sample.mean(0), weights @ means, atol=0.015)
    np.testing.assert_allclose(np.cov(sample.T), within + centred.T * weights @ centred, atol=0.02)
