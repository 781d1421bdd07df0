import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

import emjax as em
from tests.helpers import IRIS, assert_same, iris_start, log_joint


def test_conjugate_priors_give_fraley_and_rafterys_updates():
    centre, scale, df, shrinkage = IRIS.mean(0), np.cov(IRIS.T) / 3, 6, 0.5
    prior = em.NormalInverseWishart(scale=scale, df=df, mean=centre, shrinkage=shrinkage)
    model = em.Mixture(em.Gaussian(prior=prior), 3, prior=em.Dirichlet([2, 5, 9]))
    fit = em.fit(model.with_parameters(iris_start().parameters()), IRIS, tol=1e-13)
    values = fit.model.parameters()
    posterior = softmax(log_joint("full", values, IRIS), 1)
    counts = posterior.sum(0)
    means = posterior.T @ IRIS / counts[:, None]
    within = np.einsum("nk,nki,nkj->kij", posterior, IRIS[:, None] - means, IRIS[:, None] - means)
    between = np.einsum(
        "k,ki,kj->kij", shrinkage * counts / (shrinkage + counts), means - centre, means - centre
    )
    expected = {
        "weights": (counts + np.array([1, 4, 8])) / 163,
        "mean": (counts[:, None] * means + shrinkage * centre) / (counts + shrinkage)[:, None],
        "covariance": (scale + within + between) / (df + counts + 6)[:, None, None],
    }
    assert_same(values, expected, atol=1e-6)
    assert np.diff(fit.trace).min() > -1e-10

    def log_posterior(values):
        components = [
            stats.invwishart.logpdf(c, df, scale)
            + stats.multivariate_normal.logpdf(m, centre, c / shrinkage)
            for m, c in zip(values["mean"], values["covariance"])
        ]
        height = logsumexp(log_joint("full", values, IRIS), 1).sum()
        return height, height + sum(components) + stats.dirichlet.logpdf(
            values["weights"], [2, 5, 9]
        )

    (height, last), (_, first) = log_posterior(values), log_posterior(iris_start().parameters())
    assert fit.log_likelihood == pytest.approx(height)
    assert fit.trace[-1] - fit.trace[0] == pytest.approx(last - first)


def test_a_prior_lets_more_columns_than_rows_be_fitted():
    y = np.random.default_rng(0).normal(size=(5, 12))
    fit = em.fit(em.Gaussian(prior=em.NormalInverseWishart(scale=2, df=14)), y)
    assert fit.converged
    expected = (2 * np.eye(12) + 5 * np.cov(y.T, bias=True)) / (14 + 5 + 12 + 2)
    np.testing.assert_allclose(fit.model.parameters()["covariance"], expected, atol=1e-12)


def test_any_function_is_a_prior_and_enters_the_errors():
    def gamma_prior(values):
        return 9 * jnp.log(values["rate"]) - 4 * values["rate"]

    fit = em.fit(em.Poisson(prior=gamma_prior), [1, 0, 5, 2])
    assert fit.model.parameters()["rate"] == pytest.approx(17 / 8)
    assert fit.standard_errors()["rate"] == pytest.approx(np.sqrt(17) / 8)


def test_a_prior_may_tie_weights_to_components():
    y = np.random.default_rng(0).poisson(np.repeat([2, 9], 30))

    def log_prior(values):
        return -20 * (values["weights"][0] * values["rate"][1, 0] - 3) ** 2

    def loss(point):
        weights, rate = np.array([point[0], 1 - point[0]]), point[1:, None]
        height = logsumexp(stats.poisson.logpmf(y, rate), 0, weights[:, None]).sum()
        return -height - log_prior({"weights": weights, "rate": rate})

    fit = em.fit(em.Mixture(em.Poisson(rate=[2, 9]), weights=[0.5, 0.5], prior=log_prior), y)
    best = optimize.minimize(
        loss, [0.4, 2, 9], method="Nelder-Mead", options={"fatol": 1e-11, "xatol": 1e-7}
    )
    assert fit.trace[-1] == pytest.approx(-best.fun, abs=1e-7)


def test_lanes_satisfy_gupta_and_chens_closed_form():
    generator = np.random.default_rng(0)
    y = 2 + 3.5 * generator.choice(3, 137, p=[0.5, 0.3, 0.2]) + generator.normal(size=137)
    prior = em.LanePrior(df=3, scale=4, spacing=3.7, shrinkage=10)
    fit = em.fit(em.Mixture(em.Lanes(prior=prior), 3), y, restarts=4, init="kmeans", tol=1e-13)
    weights, first, spacing, variance = fit.model.parameters().values()
    lanes = np.arange(3)
    residuals = y[:, None] - first - spacing * lanes
    posterior = softmax(np.log(weights) - residuals**2 / (2 * variance), 1)
    matrix = [[1, weights @ lanes], [weights @ lanes, weights @ lanes**2 + 10 / 137]]
    solved = np.linalg.solve(matrix, [y.mean(), (10 * 3.7 + y @ posterior @ lanes) / 137])
    squares = 4 + 10 * (spacing - 3.7) ** 2 + (posterior * residuals**2).sum()

    assert (fit.converged, fit.n_parameters) == (True, 5)
    np.testing.assert_allclose(weights, posterior.mean(0), rtol=1e-5)
    np.testing.assert_allclose([first, spacing, variance], [*solved, squares / 143], rtol=1e-5)
    assert fit.model.sample(0, 50_000).mean() == pytest.approx(
        first + spacing * weights @ lanes, abs=0.05
    )


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: em.Dirichlet(0.5), ValueError, "concentration must be at least 1"),
        (lambda: em.Poisson(prior=em.Dirichlet(2)), TypeError, "no prior for Poisson"),
        (lambda: em.Mixture(em.Poisson(), 3, prior=em.Dirichlet([2, 2])), TypeError, "no prior"),
        (lambda: em.Poisson(prior=3), TypeError, "prior must be"),
        (
            lambda: em.fit(em.Gaussian(prior=em.NormalInverseWishart(scale=[1, 1], df=3)), IRIS),
            ValueError,
            "does not suit 4 columns",
        ),
    ],
)
def test_mistakes_are_named(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()
