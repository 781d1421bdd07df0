"""A two-component mixture of every family, with its density by SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import emjax as em
from emjax.families.regression.glm import several_columns

ROWS = 1010
_generator = np.random.default_rng(0)
X = _generator.normal(size=(ROWS, 1))
OFFSET = _generator.uniform(-0.3, 0.3, ROWS)
TRIALS = _generator.integers(10, 40, ROWS)
MATRICES = [[[1, 0.4], [0.4, 2]], [[1.5, -0.5], [-0.5, 1]]]


class Case(NamedTuple):
    family: em.Family
    truth: dict
    n_parameters: int
    density: Callable
    """The log-density of each row of y under one component's parameters."""
    extras: dict = {}  # noqa: RUF012


def columnwise(density):
    return lambda y, **parameters: density(y, **parameters).sum(1)


def eta(coef):
    return coef[0] + X[:, 0] * coef[1]


def negative_binomial(y, mean, shape):
    return stats.nbinom.logpmf(y, shape, shape / (shape + mean))


def categorical(y, probabilities):
    return np.log(probabilities[np.arange(y.shape[1]), y.astype(int)]).sum(1)


def location_model(y, probabilities, mean, covariance):
    cell = y[:, 1].astype(int)
    normal = stats.multivariate_normal(cov=covariance).logpdf(y[:, [0, 2]] - mean[cell])
    return np.log(probabilities[cell]) + normal


def factors(y, mean, loadings, noise):
    return stats.multivariate_normal(mean, loadings @ loadings.T + np.diag(noise)).logpdf(y)


def independent(y, **p):
    normal = stats.norm.logpdf(y[:, 1], p["size.mean"], np.sqrt(p["size.covariance"]))
    return normal + stats.poisson.logpmf(y[:, 0], p["visits.rate"])


def hurdle(law):
    def density(y, zero_probability, **parameters):
        own = law(**parameters)
        with np.errstate(divide="ignore"):
            rest = own.logpmf(y) - own.logsf(0) if hasattr(own.dist, "pmf") else own.logpdf(y)
        return np.where(y == 0, np.log(zero_probability), np.log1p(-zero_probability) + rest).sum(1)

    return density


def several_responses(y, coef, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(y - np.transpose([*map(eta, coef)]))


CASES = {
    "gaussian": Case(
        em.Gaussian(),
        {"mean": [[0, 0], [4, 2]], "covariance": MATRICES},
        11,
        lambda y, mean, covariance: stats.multivariate_normal(mean, covariance).logpdf(y),
    ),
    "student_t": Case(
        em.StudentT(),
        {"mean": [[0, 0], [7, 2]], "scale": MATRICES, "df": [3, 5]},
        13,
        lambda y, mean, scale, df: stats.multivariate_t(mean, scale, df).logpdf(y),
    ),
    "poisson": Case(
        em.Poisson(),
        {"rate": [[1, 4], [7, 2]]},
        5,
        columnwise(lambda y, rate: stats.poisson.logpmf(y, rate)),
    ),
    "binomial": Case(
        em.Binomial(),
        {"probability": [[0.2], [0.6]]},
        3,
        columnwise(lambda y, probability: stats.binom.logpmf(y, TRIALS[:, None], probability)),
        {"trials": TRIALS},
    ),
    "bernoulli": Case(
        em.Bernoulli(),
        {"probability": [[0.1, 0.2, 0.9, 0.3], [0.8, 0.7, 0.2, 0.9]]},
        9,
        columnwise(lambda y, probability: stats.bernoulli.logpmf(y, probability)),
    ),
    "categorical": Case(
        em.Categorical([2, 5, 2]),
        {
            "probabilities": [
                [[0.1, 0.9, 0, 0, 0], [0.5, 0.2, 0.1, 0.1, 0.1], [0.85, 0.15, 0, 0, 0]],
                [[0.8, 0.2, 0, 0, 0], [0.1, 0.1, 0.1, 0.2, 0.5], [0.2, 0.8, 0, 0, 0]],
            ]
        },
        13,
        categorical,
    ),
    "multinomial": Case(
        em.Multinomial(),
        {"probabilities": [[0.1, 0.3, 0.6], [0.5, 0.3, 0.2]]},
        5,
        lambda y, probabilities: stats.multinomial.logpmf(y, TRIALS, probabilities),
        {"trials": TRIALS},
    ),
    "dirichlet_multinomial": Case(
        em.DirichletMultinomial(),
        {"concentration": [[1, 2, 12], [9, 4, 1]]},
        7,
        lambda y, concentration: stats.dirichlet_multinomial.logpmf(y, concentration, TRIALS),
        {"trials": TRIALS},
    ),
    "negative_binomial": Case(
        em.NegativeBinomial(),
        {"mean": [[3], [50]], "shape": [[2], [12]]},
        5,
        columnwise(negative_binomial),
    ),
    "gamma": Case(
        em.Gamma(),
        {"mean": [[1, 5], [9, 2]], "shape": [[0.8, 3], [20, 6]]},
        9,
        columnwise(lambda y, mean, shape: stats.gamma.logpdf(y, shape, scale=mean / shape)),
    ),
    "exponential": Case(
        em.Exponential(),
        {"rate": [[0.1], [5]]},
        3,
        columnwise(lambda y, rate: stats.expon.logpdf(y, scale=1 / rate)),
    ),
    "log_normal": Case(
        em.LogNormal(),
        {"mu": [[0], [3]], "sigma": [[0.8], [0.4]]},
        5,
        columnwise(lambda y, mu, sigma: stats.lognorm.logpdf(y, sigma, scale=np.exp(mu))),
    ),
    "gumbel_min": Case(
        em.Gumbel("min"),
        {"location": [[0], [7]], "scale": [[1], [1.5]]},
        5,
        columnwise(lambda y, location, scale: stats.gumbel_l.logpdf(y, location, scale)),
    ),
    "factor_analyzer": Case(
        em.FactorAnalyzer(1),
        {
            "mean": [[0, 0, 0, 0], [5, 0, -4, 1]],
            "loadings": [[[1], [2], [1], [-1]], [[1], [-1], [0.8], [1.5]]],
            "noise": [[0.5, 1, 0.7, 0.4], [1, 0.6, 0.5, 0.8]],
        },
        25,
        factors,
    ),
    "location_model": Case(
        em.LocationModel([1], cells=[0, 1]),
        {
            "probabilities": [[0.3, 0.7], [0.6, 0.4]],
            "mean": [[[0, 0], [1, -1]], [[6, 5], [7, 6]]],
            "covariance": MATRICES,
        },
        17,
        location_model,
    ),
    "independent": Case(
        em.Independent({"size": (em.Gaussian("diag"), [1]), "visits": (em.Poisson(), [0])}),
        {"size.mean": [[0], [3]], "size.covariance": [[1], [2]], "visits.rate": [[6], [1]]},
        7,
        independent,
    ),
    "glm_gaussian": Case(
        em.GLM("gaussian"),
        {"coef": [[0, 1], [4, -1]], "sigma": [0.5, 1]},
        7,
        lambda y, coef, sigma: stats.norm.logpdf(y[:, 0], eta(coef), sigma),
        {"x": X},
    ),
    "glm_poisson": Case(
        em.GLM("poisson"),
        {"coef": [[0.5, 0.5], [3, -0.3]]},
        5,
        lambda y, coef: stats.poisson.logpmf(y[:, 0], np.exp(eta(coef) + OFFSET)),
        {"x": X, "offset": OFFSET},
    ),
    "glm_binomial": Case(
        em.GLM("binomial"),
        {"coef": [[-1.5, 0.5], [1, -0.5]]},
        5,
        lambda y, coef: stats.binom.logpmf(y[:, 0], TRIALS, special.expit(eta(coef))),
        {"x": X, "trials": TRIALS},
    ),
    "glm_gamma": Case(
        em.GLM("gamma"),
        {"coef": [[0, 0.5], [2.5, -0.2]], "shape": [4, 15]},
        7,
        lambda y, coef, shape: stats.gamma.logpdf(y[:, 0], shape, scale=np.exp(eta(coef)) / shape),
        {"x": X},
    ),
    "glm_negative_binomial": Case(
        em.GLM("negative_binomial"),
        {"coef": [[1, 0.4], [4.5, -0.2]], "shape": [3, 10]},
        7,
        lambda y, coef, shape: negative_binomial(y[:, 0], np.exp(eta(coef)), shape),
        {"x": X},
    ),
    "glm_student_t": Case(
        em.GLM("student_t"),
        {"coef": [[0, 1], [9, -1]], "sigma": [0.5, 1], "df": [3, 4]},
        9,
        lambda y, coef, sigma, df: stats.t.logpdf(y[:, 0], df, eta(coef), sigma),
        {"x": X},
    ),
    "weibull": Case(
        em.Weibull(),
        {"scale": [[1, 5], [9, 2]], "shape": [[0.8, 3], [6, 1.5]]},
        9,
        columnwise(lambda y, scale, shape: stats.weibull_min.logpdf(y, shape, scale=scale)),
    ),
    "beta": Case(
        em.Beta(),
        {"alpha": [[0.7, 5], [20, 2]], "beta": [[4, 2], [6, 9]]},
        9,
        columnwise(lambda y, alpha, beta: stats.beta.logpdf(y, alpha, beta)),
    ),
    "von_mises": Case(
        em.VonMises(),
        {"direction": [[-2.9, 1], [0.5, -1]], "concentration": [[4, 1], [30, 3]]},
        9,
        columnwise(
            lambda y, direction, concentration: stats.vonmises.logpdf(y, concentration, direction)
        ),
    ),
    "von_mises_fisher": Case(
        em.VonMisesFisher(),
        {"direction": [[-0.6, 0.64, 0.48], [0.8, -0.36, 0.48]], "concentration": [4, 30]},
        7,
        lambda y, direction, concentration: stats.vonmises_fisher.logpdf(
            y, direction / np.linalg.norm(direction), float(concentration)
        ),
    ),
    "composition": Case(
        em.Composition(),
        {"concentration": [[0.7, 2, 12], [9, 4, 1]]},
        7,
        lambda y, concentration: stats.dirichlet.logpdf(y.T, concentration),
    ),
    "hurdle_poisson": Case(
        em.Hurdle(em.Poisson()),
        {"zero_probability": [[0.1, 0.6], [0.4, 0.2]], "rate": [[0.7, 9], [7, 2]]},
        9,
        hurdle(lambda rate: stats.poisson(rate)),
    ),
    "hurdle_gamma": Case(
        em.Hurdle(em.Gamma()),
        {
            "zero_probability": [[0.1, 0.6], [0.4, 0.2]],
            "mean": [[1, 15], [9, 2]],
            "shape": [[2, 8], [20, 6]],
        },
        13,
        hurdle(lambda mean, shape: stats.gamma(shape, scale=mean / shape)),
    ),
    "glm_weibull": Case(
        em.GLM("weibull"),
        {"coef": [[0, 0.5], [3, -0.2]], "sigma": [0.7, 0.3]},
        7,
        lambda y, coef, sigma: stats.weibull_min.logpdf(y[:, 0], 1 / sigma, 0, np.exp(eta(coef))),
        {"x": X},
    ),
    "glm_lognormal": Case(
        em.GLM("lognormal"),
        {"coef": [[0, 0.5], [3, -0.2]], "sigma": [0.7, 0.3]},
        7,
        lambda y, coef, sigma: stats.lognorm.logpdf(y[:, 0], sigma, 0, np.exp(eta(coef))),
        {"x": X},
    ),
    "glm_loglogistic": Case(
        em.GLM("loglogistic"),
        {"coef": [[0, 0.5], [3, -0.2]], "sigma": [0.4, 0.2]},
        7,
        lambda y, coef, sigma: stats.fisk.logpdf(y[:, 0], 1 / sigma, 0, np.exp(eta(coef))),
        {"x": X},
    ),
    "glm_several_columns": Case(
        several_columns(em.GLM()),
        {"coef": [[[0, 1], [1, 0.5]], [[5, -1], [-2, 0]]], "covariance": MATRICES},
        15,
        several_responses,
        {"x": X},
    ),
}
