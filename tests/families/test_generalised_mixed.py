"""Mixed models for counts and levels, against lme4 and against integration by brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import emjax as em
from tests.helpers import LATENT, numerical_covariance, table

CBPP, EPIL = table("cbpp"), table("epil")
PERIODS = np.eye(4)[CBPP["period"] - 1, 1:]
HERDS = em.Data(CBPP["incidence"], x=PERIODS, trials=CBPP["size"], groups=CBPP["herd"])
SEIZURES = em.Data(EPIL["seizures"], x=EPIL.iloc[:, 2:], groups=EPIL["subject"])
CUTS, SPREAD = np.array([-1, 0.2, 1.5]), np.array([[1, 0.3, -0.2], [0.3, 0.5, 0], [-0.2, 0, 0.4]])


def ordinal(y, eta, cuts=CUTS):
    ends = np.r_[-np.inf, cuts, np.inf]
    levels = np.nan_to_num(y).astype(int)
    return np.log(
        special.expit(ends[levels + 1] - eta) - special.expit(ends[levels] - eta) + 1e-300
    )


CASES = {
    "logit": (
        {"response": "binomial"},
        lambda y, eta: stats.binom.logpmf(y, 4, special.expit(eta)),
    ),
    "probit": (
        {"response": "binomial", "link": "probit"},
        lambda y, eta: stats.binom.logpmf(y, 4, special.ndtr(eta)),
    ),
    "poisson": ({"response": "poisson"}, lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    "negative_binomial": (
        {"response": "negative_binomial", "shape": 2.0},
        lambda y, eta: stats.nbinom.logpmf(y, 2, 2 / (2 + np.exp(eta))),
    ),
    "ordinal": ({"response": "ordinal", "thresholds": CUTS}, ordinal),
}


def bernoulli(y, eta):
    return special.log_expit((2 * y - 1) * eta)


def on_grid(log_density, data, eta, covariance, step=0.01):
    """The effects at the points of a fine grid, and each group's log joint density with each."""
    size, y = len(covariance), np.asarray(data.y[:, 0])
    normals = np.array(list(itertools.product(np.arange(-7, 7, step), repeat=size)))
    effects = normals @ np.linalg.cholesky(covariance).T
    terms = np.c_[np.ones(len(y)), np.empty((len(y), 0)) if data.x is None else data.x][:, :size]
    each = np.where(np.isnan(y), 0, log_density(y, eta + effects @ terms.T))
    members = np.asarray(data.groups)[:, None] == np.unique(data.groups)
    totals = each.clip(-1e300) @ members
    return effects, totals.T + special.log_softmax(-(normals**2).sum(1) / 2)


def brute_force(*arguments, **options):
    return special.logsumexp(on_grid(*arguments, **options)[1], 1).sum()


def yes_or_no(n_groups, size, deviation=1.0, intercept=-0.5, seed=0):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    x = rng.normal(size=(len(groups), 1))
    eta = intercept + 0.5 * x[:, 0] + deviation * rng.normal(size=n_groups)[groups]
    return em.Data(1.0 * (eta + rng.logistic(size=len(groups)) > 0), x=x, groups=groups)


@pytest.mark.quick_cases("cbpp_binomial")
@pytest.mark.parametrize("name", ["cbpp_binomial", "epil_poisson"])
def test_the_fit_and_its_errors_are_those_of_lme4(name):
    data, peer = HERDS if name.startswith("cbpp") else SEIZURES, LATENT[name]
    fit = em.fit(em.MixedEffects(response=name.partition("_")[2]), data)
    assert fit.log_likelihood == pytest.approx(peer["log_likelihood"], abs=1e-6)
    assert fit.n_parameters == peer["n_parameters"]
    *coef, (deviation, error) = peer["estimates"].values()
    expected = [*coef, (deviation**2, 2 * deviation * error)]
    assert_allclose(fit.to_frame()[["estimate", "standard_error"]], expected, rtol=1e-4)


@pytest.mark.quick_cases("1-ordinal", "2-poisson")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("size", [1, 2, 3])
def test_log_prob_and_predicted_effects_are_the_integrals(size, case):
    (options, log_density), rng = CASES[case], np.random.default_rng(0)
    coef = np.array([0.2, 0.5, -0.3])[case == "ordinal" :]
    covariance = SPREAD[:size, :size]
    model = em.MixedEffects([0, 1][: size - 1], coef=coef, random_covariance=covariance, **options)
    extras = {"x": rng.normal(0.5, 0.7, (20, 2)), "offset": rng.normal(0, 0.3, 20)}
    extras |= {"groups": rng.integers(0, 5, 20)}
    extras |= {"trials": np.full(20, 4)} if options["response"] == "binomial" else {}
    y = np.array(model.sample(0, **extras), float)
    y[:2] = np.nan
    data = em.Data(y, **extras)
    eta = extras["offset"] + extras["x"] @ coef[-2:] + coef[:-2].sum()
    effects, log_joint = on_grid(log_density, data, eta, covariance, [0.01, 0.05, 0.16][size - 1])
    tolerance = [2e-6, 2e-4, 2e-3][size - 1]
    by_group = np.bincount(data.groups, model.log_prob(data))
    assert_allclose(by_group, special.logsumexp(log_joint, 1), atol=tolerance)
    posterior = special.softmax(log_joint, 1)
    assert_allclose(model.random_effects(data), posterior @ effects, atol=10 * tolerance)
    if case == "poisson":
        terms = np.c_[np.ones(20), extras["x"]][:, :size]
        means = np.exp(eta + ((terms @ covariance) * terms).sum(1) / 2)
        assert_allclose(model.expectation(data)[:, 0], means, rtol=1e-6)
        given = posterior[data.groups[0]] @ np.exp(eta[0] + effects @ terms[0])
        assert model.impute(data)[0, 0] == pytest.approx(given, rel=10 * tolerance)


@pytest.mark.thorough
def test_groups_of_a_thousand_rows_of_which_some_are_all_zeros():
    data = yes_or_no(20, 1000, deviation=4, intercept=-6)
    assert np.count_nonzero(np.bincount(data.groups, data.y[:, 0]) == 0) > 2
    fit = em.fit(em.MixedEffects(response="binomial"), data)

    def log_likelihood(point):
        return brute_force(bernoulli, data, point[0] + point[1] * data.x[:, 0], [point[2:]], 0.01)

    found = fit.to_frame()
    point = found["estimate"].to_numpy()
    assert fit.log_likelihood == pytest.approx(log_likelihood(point), abs=1e-4)
    covariance = numerical_covariance(log_likelihood, point, found["standard_error"] / 100)
    assert_allclose(found["standard_error"], np.sqrt(np.diag(covariance)), rtol=2e-3)


@pytest.mark.thorough
def test_counts_from_zero_to_millions():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    effects = np.linspace(-9, 9, 40)
    fit = em.fit(
        em.MixedEffects(response="poisson"),
        data := em.Data(rng.poisson(np.exp(5 + effects[groups])), groups=groups),
    )
    assert fit.converged
    assert_allclose(
        (fit.model.coef + fit.model.random_effects(data))[20:, 0], 5 + effects[20:], 0.02
    )
    expected = brute_force(
        CASES["poisson"][1], data, fit.model.coef, fit.model.random_covariance, 5e-5
    )
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("has_x", [True, False])
def test_an_ordinal_fit_to_text_has_the_errors_of_the_integral(has_x, tmp_path):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    x = rng.normal(size=(300, 1)) if has_x else None
    codes = np.digitize(rng.normal(size=60)[groups] + rng.logistic(size=300), CUTS)
    text = pd.Series(
        pd.Categorical.from_codes(codes, ["none", "mild", "bad", "worst"]), name="pain"
    )
    data = em.Data(text, x=x, groups=groups)
    fit = em.fit(em.MixedEffects(response="ordinal"), data)
    assert "thresholds[mild|bad]" in fit.summary()

    def log_likelihood(point):
        eta = point[0] * x[:, 0] if has_x else 0
        return brute_force(lambda *a: ordinal(*a, point[-3:]), data, eta, [point[-4:-3]], 0.05)

    found = fit.to_frame()
    point = found["estimate"].to_numpy()
    assert fit.log_likelihood == pytest.approx(log_likelihood(point), abs=1e-5)
    covariance = numerical_covariance(log_likelihood, point, np.full(len(point), 1e-3))
    assert_allclose(found["standard_error"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    em.save(tmp_path / "fit", fit)
    assert_allclose(em.load(tmp_path / "fit").model.log_prob(data), fit.model.log_prob(data))


@pytest.mark.thorough
def test_the_negative_binomial_fit_is_a_maximum_of_the_integral():
    fit = em.fit(em.MixedEffects(response="negative_binomial"), SEIZURES)

    def log_likelihood(point):
        *coef, variance, shape = point

        def log_density(y, eta):
            return stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(eta)))

        return brute_force(
            log_density, SEIZURES, coef[0] + SEIZURES.x @ coef[1:], [[variance]], 0.1
        )

    found = fit.to_frame()
    point, steps = found["estimate"].to_numpy(), np.diag(found["standard_error"] / 100)
    assert fit.log_likelihood == pytest.approx(log_likelihood(point), abs=1e-5)
    assert_allclose(
        [log_likelihood(point + h) - log_likelihood(point - h) for h in steps], 0, 0, 1e-5
    )


@pytest.mark.thorough
def test_a_variance_at_zero_is_named_and_a_start_there_leaves_it():
    data = yes_or_no(100, 10, deviation=0, seed=3)
    with pytest.warns(em.FitWarning, match="variance of zero"):
        fit = em.fit(em.MixedEffects(response="binomial"), data)
    plain = em.fit(em.GLM("binomial"), em.Data(data.y, x=data.x))
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
    with pytest.warns(em.FitWarning, match="No standard error for random_covariance"):
        assert_allclose(fit.standard_errors()["coef"], plain.standard_errors()["coef"], rtol=1e-4)
    data = yes_or_no(100, 10)
    starts = (em.MixedEffects(response="binomial", random_covariance=own) for own in (0, None))
    from_zero, usual = (em.fit(start, data).log_likelihood for start in starts)
    assert from_zero == pytest.approx(usual)


@pytest.mark.thorough
def test_a_covariate_that_separates_is_named():
    data = yes_or_no(60, 6)
    x = pd.DataFrame({"dose": data.x[:, 0], "rare": data.y[:, 0] * (np.arange(360) % 9 == 0)})
    with pytest.warns(em.FitWarning, match="separate the outcomes.*'rare'"):
        em.fit(em.MixedEffects(response="binomial"), em.Data(data.y, x=x, groups=data.groups))


@pytest.mark.thorough
def test_a_growth_mixture_of_counts():
    groups, x = np.repeat(np.arange(120), 5), np.tile(np.arange(5.0), 120)
    family = em.MixedEffects(
        coef=[[1, 0.4], [2, -0.4]], random_covariance=[[[0.2]]] * 2, response="poisson"
    )
    y, classes = em.Mixture(family, weights=[0.4, 0.6]).simulate(0, x=x, groups=groups)
    data = em.Data(y, x=x, groups=groups)
    model = em.Mixture(em.MixedEffects(response="poisson"), 2, shared="random_covariance")
    fit = em.fit(model, data, restarts=4)
    found = fit.model.family
    assert np.mean(fit.model.predict(data) == classes) > 0.97
    each = [
        special.logsumexp(on_grid(CASES["poisson"][1], data, c[0] + c[1] * x, covariance)[1], 1)
        for c, covariance in zip(found.coef, found.random_covariance)
    ]
    expected = special.logsumexp(each, 0, fit.model.weights[:, None]).sum()
    assert (fit.n_parameters, fit.log_likelihood) == (6, pytest.approx(expected, abs=1e-5))
    assert found.random_effects(data).shape == (2, 120, 1)


@pytest.mark.thorough
def test_gradients_through_a_fit():
    start = em.MixedEffects(response="poisson", coef=np.zeros(6), random_covariance=[[0.5]])
    direction = np.random.default_rng(0).normal(size=236)

    def estimate(step):
        data = em.Data(SEIZURES.y, x=SEIZURES.x, offset=step * direction, groups=SEIZURES.groups)
        return em.solve(start, data, tol=1e-13).model.random_covariance[0, 0]

    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(estimate))(jnp.zeros(()))
        assert slope == pytest.approx((estimate(1e-3) - estimate(-1e-3)) / 2e-3, rel=1e-4)


@pytest.mark.thorough
def test_float32():
    data = em.Data(np.float32(SEIZURES.y), x=SEIZURES.x, groups=SEIZURES.groups)
    fit = em.fit(em.MixedEffects(response="poisson"), data)
    assert fit.model.coef.dtype == np.float32
    assert fit.log_likelihood == pytest.approx(LATENT["epil_poisson"]["log_likelihood"], abs=0.01)


def test_where_no_rule_is_fine_enough_there_is_a_warning():
    model = em.MixedEffects(response="binomial", coef=[0.0], random_covariance=[[1e4]])
    with pytest.warns(em.FitWarning, match="quadrature has not settled"):
        model.log_prob(em.Data(np.zeros(4), groups=[0] * 4))


ALIKE = em.Data([0, 0, 1, 1, 1], groups=list("aabbc"))


@pytest.mark.parametrize(
    ("arguments", "data", "message"),
    [
        ({"response": "gamma"}, ALIKE, "response must be"),
        ({"response": "poisson", "link": "identity"}, ALIKE, "link of a poisson response"),
        ({"response": "poisson", "sigma": 1}, ALIKE, "no parameter sigma"),
        ({"response": "poisson", "reml": True}, ALIKE, "reml=True is for a gaussian"),
        ({"response": "poisson", "slopes": [0, 1, 2]}, SEIZURES, "at most 2 random slopes"),
        ({"response": "poisson"}, HERDS, "trials, which MixedEffects.* does not use"),
        ({"response": "poisson"}, em.Data([0.5, 1], groups=[0, 1]), "MixedEffects.* needs"),
        ({"response": "binomial"}, ALIKE, "no group has two different outcomes"),
        ({"response": "binomial"}, em.Data([0, 1]), "each row's group"),
    ],
)
def test_bad_input_is_named(arguments, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        em.fit(em.MixedEffects(**arguments), data)
