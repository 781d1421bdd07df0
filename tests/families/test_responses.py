"""Regressions on levels and on several columns, and each response's means and tails."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import emjax as em
from emjax.data.blocks import Block
from tests.helpers import assert_same, numerical_covariance

RNG = np.random.default_rng(0)
X = pd.DataFrame({"dose": RNG.normal(size=600), "age": RNG.normal(50, 10, 600)})
CODES = np.digitize(X @ [1, -0.05] + RNG.logistic(size=600), [-3.5, -2.5, -1])
GRADES = ["none", "mild", "moderate", "severe"]
TEXT = pd.DataFrame({"pain": pd.Categorical.from_codes(CODES, GRADES)})


@pytest.mark.thorough
def test_multinomial_is_mnlogit(tmp_path):
    fit = em.fit(em.GLM("multinomial"), em.Data(TEXT, x=X))
    peer = sm.MNLogit(CODES, sm.add_constant(X)).fit(disp=0)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-8)
    np.testing.assert_allclose(fit.model.coef, peer.params.T, rtol=1e-5)
    np.testing.assert_allclose(fit.standard_errors()["coef"], peer.bse.T, rtol=1e-5)
    assert "coef[severe, dose]" in fit.summary()
    em.save(tmp_path / "fit", fit)
    assert set(em.load(tmp_path / "fit").model.sample(0, x=X)[:, 0]) == set(GRADES)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.quick_cases("logit")
def test_ordinal_is_the_ordered_model(link):
    family = em.GLM("ordinal", link=link, levels=GRADES)
    fit = em.fit(family, em.Data(TEXT.astype(str), x=X))
    peer = OrderedModel(CODES, X.to_numpy(), distr=link).fit(method="newton", disp=0)
    cuts, errors = peer.model.transform_threshold_params(peer.params)[1:-1], fit.standard_errors()
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    assert_same(fit.model.parameters(), {"coef": peer.params[:2], "thresholds": cuts}, rtol=1e-4)
    np.testing.assert_allclose([*errors["coef"], errors["thresholds"][0]], peer.bse[:3], rtol=1e-3)
    assert "thresholds[none|mild]" in fit.summary()


def chances(response, own, x):
    """Each of four levels' probability for each row, from one component's parameters in a row."""
    if response == "ordinal":
        return np.diff(special.expit(own[1:] - own[0] * x), prepend=0, append=1)
    return special.softmax(np.c_[0 * x, own[::2] + own[1::2] * x], axis=1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("response", "truth"),
    [
        ("ordinal", {"coef": [[-2], [3]], "thresholds": [[-2, 0, 1], [-1, 0.5, 3]]}),
        ("multinomial", {"coef": [[[-1, 2], [0, -2], [0, 1]], [[1, -2], [0, 2], [1, 0]]]}),
    ],
)
def test_a_mixture_of_them_has_the_likelihood_and_errors_of_brute_force(response, truth):
    x, groups = np.random.default_rng(1).normal(size=(1500, 1)), np.arange(1500) // 5
    family, labels = em.GLM(response, levels=4), np.arange(1500) < 600
    own = [family.with_parameters({n: v[j] for n, v in truth.items()}) for j in (0, 1)]
    y = np.where(labels, *(one.sample(j, x=x)[:, 0] for j, one in enumerate(own))).astype(int)
    fit = em.fit(
        em.Mixture(em.GLM(response), 2), em.Data(y, x=x, groups=groups), restarts=3, tol=1e-10
    )

    def in_a_row(values):
        return np.r_[
            values["weights"][0], np.hstack([values[n].reshape(2, -1) for n in truth]).ravel()
        ]

    def height(point):
        rows = [chances(response, own, x)[np.arange(1500), y] for own in point[1:].reshape(2, -1)]
        return np.log([point[0], 1 - point[0]] @ np.reshape(rows, (2, -1, 5)).prod(-1)).sum()

    found = in_a_row(fit.model.parameters())
    errors = np.diag(numerical_covariance(height, found, np.full(len(found), 1e-3))) ** 0.5
    expected = in_a_row({"weights": [0.4], **{name: np.array(v) for name, v in truth.items()}})
    assert fit.log_likelihood == pytest.approx(height(found))
    np.testing.assert_allclose(in_a_row(fit.standard_errors()), errors, rtol=1e-3)
    assert (np.abs(found - expected) < 4 * errors).all()


@pytest.mark.thorough
@pytest.mark.parametrize("response", ["multinomial", "ordinal"])
def test_separated_levels_are_reported(response):
    with pytest.warns(em.FitWarning) as caught:
        em.fit(em.GLM(response), em.Data(np.arange(30) // 10, x=np.arange(30)))
    assert any("separate the outcomes" in str(warning.message) for warning in caught)


def test_several_columns_take_one_step_to_least_squares_and_are_saved(tmp_path):
    x = X.to_numpy() + np.array([0, 1e6])
    y = X.to_numpy() @ [[1, 2], [0.1, 0]] + RNG.normal(size=(600, 2)) @ [[1, 0.5], [0, 2]]
    start = em.initialize(em.GLM(), em.Data(y[:50], x=x[:50]), 0)
    model = em.step(start, em.Data(y, x=x))[0]
    coef = np.linalg.lstsq(sm.add_constant(X), y)[0]
    residuals = y - sm.add_constant(X.to_numpy()) @ coef
    np.testing.assert_allclose(model.coef[:, 1:], coef[1:].T, rtol=1e-8)
    np.testing.assert_allclose(model.covariance, residuals.T @ residuals / 600, rtol=1e-8)
    em.save(tmp_path / "model", model)
    assert jax.tree.structure(em.load(tmp_path / "model")) == jax.tree.structure(model)


@pytest.mark.thorough
def test_a_response_that_the_covariates_determine_is_a_collapse():
    for seed in range(20):  # The last pivot is rounded to either side of zero, or to zero itself.
        dose, age = np.random.default_rng(seed).normal([[0], [50]], [[1], [10]], (2, 600))
        data = em.Data(pd.DataFrame({"age": age, "exact": dose + 2 * age}), x=dose)
        with pytest.warns(em.FitWarning, match="no spread.*exact"):
            assert em.fit(em.GLM(), data).status == em.Status.COLLAPSED


MEAN = np.exp([0.5, 1.5, -0.5, 0.5, 2.5])
LAWS = {
    "gaussian": ({"sigma": 2}, stats.norm(np.log(MEAN), 2)),
    "student_t": ({"sigma": 2, "df": 3}, stats.t(3, np.log(MEAN), 2)),
    "gamma": ({"shape": 3}, stats.gamma(3, scale=MEAN / 3)),
    "poisson": ({}, stats.poisson(MEAN)),
    "negative_binomial": ({"shape": 3}, stats.nbinom(3, 3 / (3 + MEAN))),
    "binomial": ({}, stats.binom(9, MEAN / (1 + MEAN))),
    "weibull": ({"sigma": 2}, stats.weibull_min(0.5, scale=MEAN)),
    "lognormal": ({"sigma": 2}, stats.lognorm(2, scale=MEAN)),
    "loglogistic": ({"sigma": 0.4}, stats.fisk(2.5, scale=MEAN)),
}
FAMILIES = {name: (em.GLM(name, coef=[0, 1], **own), law) for name, (own, law) in LAWS.items()} | {
    "Weibull": (em.Weibull(scale=[2], shape=[1.2]), stats.weibull_min(1.2, scale=2)),
    "Beta": (em.Beta(alpha=[2], beta=[3]), stats.beta(2, 3)),
    "ordinal": (
        em.GLM("ordinal", levels=2, coef=[1], thresholds=[0]),
        stats.bernoulli(MEAN / (1 + MEAN)),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.quick_cases("weibull", "lognormal", "loglogistic", "Weibull")
def test_means_and_tails_are_scipys(name):
    (family, law), y = FAMILIES[name], np.array([-1, 0, 0.5, 3, 40])
    block = Block(y[None], np.ones(5), np.log(MEAN)[None], trials=np.full(5, 9.0))
    with jax.enable_x64(True):
        both = jax.jit(lambda s, b: (*s.log_tails(b), s.cell_means(b)))
        lower, upper, means = both(family.take(None), block)
        np.testing.assert_allclose(np.exp(lower[0, 0]), law.cdf(y), rtol=1e-10)
        np.testing.assert_allclose(np.exp(upper[0, 0]), law.sf(y), rtol=1e-10)
        np.testing.assert_allclose(means[0, 0], law.mean(), rtol=1e-10)


def fit(family, y=CODES, **extras):
    return em.fit(family, em.Data(y, x=X, **extras))


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: em.GLM("poisson", thresholds=[1]), TypeError, "no parameter thresholds"),
        (lambda: em.GLM(levels=3), TypeError, "no levels"),
        (lambda: em.GLM("gamma", covariance=np.eye(2)), TypeError, "covariance is for"),
        (lambda: em.GLM("multinomial", link="probit"), ValueError, "link of a multinomial"),
        (lambda: em.fit(em.GLM("ordinal"), CODES), ValueError, "needs covariates"),
        (lambda: fit(em.GLM("ordinal", thresholds=[0, 2, 1])), ValueError, "must be increasing"),
        (lambda: fit(em.GLM("ordinal", levels=5)), ValueError, "no row has the level '4'"),
        (lambda: fit(em.GLM("ordinal", levels=GRADES[:3]), TEXT), ValueError, "'severe' in row"),
        (lambda: fit(em.GLM("multinomial"), 0 * CODES), ValueError, "levels, but y has 1"),
        (lambda: fit(em.GLM("multinomial"), X["age"]), ValueError, "levels, but y has 600"),
        (lambda: fit(em.GLM("multinomial"), offset=CODES), ValueError, "have offset"),
        (lambda: fit(em.GLM(sigma=1), X), ValueError, "give covariance"),
        (lambda: fit(em.GLM(), np.c_[CODES, 0 * CODES]), ValueError, "column 1 is constant"),
    ],
)
def test_mistakes_are_named(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


def test_given_levels_are_drawn_by_name():
    model = em.GLM("ordinal", levels=["low", "high"], coef=[50.0], thresholds=[0.0])
    assert model.sample(0, x=[-1.0, 1.0])[:, 0].tolist() == ["low", "high"]
