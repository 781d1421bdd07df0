"""Censored, interval and truncated rows, against SciPy, R and written-out likelihoods."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import emjax as em
from emjax.models.model import as_model
from emjax.models.tails import predictive_tails
from tests.helpers import APPLIED, numerical_covariance, table

LUNG = table("lung").assign(alive=lambda frame: frame.status == 1)
REFERENCES = dict(zip(["weibull", "lognormal"], (v for k, v in APPLIED.items() if "lung" in k)))


def assert_maximises(fit, log_likelihood, point, errors=None):
    """The fit has this likelihood, no search beats it, and its errors are the curvature's."""
    point = np.asarray(point, float)
    assert fit.converged
    assert_allclose(fit.log_likelihood, log_likelihood(point), rtol=1e-10)
    best = optimize.minimize(lambda p: -log_likelihood(p), point, method="Nelder-Mead")
    assert -best.fun < fit.log_likelihood + 1e-6
    if errors is not None:
        covariance = numerical_covariance(log_likelihood, point, 3e-3 * np.asarray(errors))
        assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-3)


def flat(values):
    return np.concatenate([np.ravel(value) for value in values.values()])


def coarsened(y, seed=0):
    """A quarter each of exact values, intervals, and values censored on either side."""
    generator = np.random.default_rng(seed)
    kind, cut = generator.integers(4, size=len(y)), generator.permutation(y)
    low, high = np.where(kind == 1, np.ceil(y) - 1, y), np.where(kind == 1, np.ceil(y), y)
    right, left = (kind == 2) & (y > cut), (kind == 3) & (y <= cut)
    return np.select([right, left], [cut, -np.inf], low), np.select(
        [right, left], [np.inf, cut], high
    )


def log_terms(law, low, high):
    exact = law.logpmf(low) if hasattr(law, "logpmf") else law.logpdf(low)
    with np.errstate(divide="ignore"):
        return np.where(low == high, exact, np.log(law.cdf(high) - law.cdf(low)))


@pytest.mark.quick_cases("weibull")
@pytest.mark.parametrize("response", REFERENCES)
def test_lung_survival_regression(response):
    data = em.Data.from_formula("time ~ age + sex", LUNG, censored="alive")
    fit, reference = em.fit(em.GLM(response), data), REFERENCES[response]
    assert_allclose(fit.log_likelihood, reference["log_likelihood"], atol=1e-6)
    assert_allclose(fit.model.coef, reference["coef"], rtol=1e-5)
    assert_allclose(fit.standard_errors()["coef"], reference["coef_errors"], rtol=1e-5)
    assert_allclose(fit.model.log_prob(data.encode(LUNG)).sum(), fit.log_likelihood)
    assert "age" in str(fit.summary())


FAMILIES = {
    "gaussian": (em.Gaussian(), lambda m, v: stats.norm(m, v**0.5), (3, 4)),
    "gamma": (em.Gamma(), lambda m, a: stats.gamma(a, scale=m / a), (4, 2)),
    "counts": (em.NegativeBinomial(), lambda m, a: stats.nbinom(a, a / (a + m)), (5, 2)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", FAMILIES)
def test_every_kind_of_censoring_with_right_errors(name):
    family, law, truth = FAMILIES[name]
    low, high = coarsened(law(*truth).rvs(300, 1).astype(float))
    fit = em.fit(family, em.Data.intervals(low, high))
    point, errors = flat(fit.model.parameters()), flat(fit.standard_errors())
    assert_maximises(fit, lambda p: log_terms(law(*p), low, high).sum(), point, errors)
    if name == "gaussian":
        theirs = stats.norm.fit(stats.CensoredData.interval_censored(low, high))
        assert_allclose([point[0], point[1] ** 0.5], theirs, rtol=1e-4)


def test_ranges_keep_their_digits_far_into_the_tails():
    low, high = np.array([40, -41, 300, -np.inf]), np.array([41, -40, np.inf, -300])
    found = em.Gaussian(mean=0.0, covariance=1.0).log_prob(em.Data.intervals(low, high))
    assert_allclose(found, stats.norm.logsf([40, 40, 300, 300]), rtol=1e-12)
    far = em.Gaussian(mean=0.0, covariance=1.0).log_prob(em.Data([50.1], truncated=(50, None)))
    assert_allclose(far, stats.truncnorm(50, np.inf).logpdf([50.1]), rtol=1e-10)


def test_a_count_lies_above_the_lower_end():
    law, model = stats.poisson(2.0), em.Poisson(rate=2.0)
    data = em.Data([1, 3], censored=[True, False], truncated=(0, np.inf))
    assert_allclose(np.exp(model.log_prob(data)), np.array([law.sf(1), law.pmf(3)]) / law.sf(0))
    tails = np.exp(predictive_tails(as_model(model), data))[..., 0]
    above = np.array([[law.sf(1), law.sf(2)], [0, law.sf(3)]]) / law.sf(0)
    assert_allclose(tails, np.vstack([1 - above, above]))
    with pytest.raises(ValueError, match="row 0, column 0; that is outside its truncation"):
        model.log_prob(em.Data([0, 3], truncated=(0, None)))


@pytest.mark.thorough
def test_a_truncated_mixture_has_the_weights_of_the_whole_population():
    family = em.Gaussian("diag", mean=[0.0, 4.0], covariance=[1.0, 1.5])
    y = em.Mixture(family, weights=[0.6, 0.4]).sample(0, 1200)[:, 0]
    y = y[(y > -0.5) & (y < 6)]
    data = em.Data(y, truncated=(-0.5, 6))
    fit = em.fit(em.Mixture(em.Gaussian("diag"), 2), data, restarts=4)

    def log_likelihood(p):
        weights, laws = np.array([1 - p[0], p[0]]), stats.norm(p[1:3], np.sqrt(p[3:]))
        return np.log(laws.pdf(y[:, None]) @ weights / ((laws.cdf(6) - laws.cdf(-0.5)) @ weights))

    point, errors = flat(fit.model.parameters())[1:], flat(fit.standard_errors())[1:]
    assert_maximises(fit, lambda p: log_likelihood(p).sum(), point, errors)
    assert_allclose(fit.model.log_prob(data), log_likelihood(point))
    assert abs(fit.model.weights[0] - 0.6) < 0.06 < abs(np.mean(y < 2) - 0.6)


@pytest.mark.thorough
def test_rows_are_drawn_within_a_far_truncation():
    family = em.Gaussian("diag", mean=[[0.0], [0.1]], covariance=[[1.0], [1.0]])
    model, data = em.Mixture(family, weights=[0.8, 0.2]), em.Data([21.0] * 500, truncated=(20, 22))
    with jax.enable_x64(True):
        y = np.asarray(jax.jit(model.draw)(jax.random.key(0), data).y)
    beyond = np.exp(stats.norm([0, 0.1]).logsf(y) - stats.norm.logsf(20)) @ model.weights
    whole = np.exp(stats.norm([0, 0.1]).logsf(20) - stats.norm.logsf(20)) @ model.weights
    assert stats.kstest(beyond / whole, "uniform").pvalue > 0.01


@pytest.mark.thorough
def test_a_cure_fraction_with_delayed_entry(tmp_path):
    generator = np.random.default_rng(0)
    life = np.where(generator.random(600) < 0.3, np.inf, 2 * generator.weibull(1.5, 600))
    entry = generator.uniform(0, 1, 600)
    life, entry = life[life > entry], entry[life > entry]
    time = np.minimum(life, entry + generator.uniform(0, 9, len(life)))
    data = em.Data(time, censored=time < life, truncated=(entry, None))
    fit = em.fit(em.Mixture({"ill": em.Weibull(), "cured": em.PointMass(np.inf)}), data, restarts=2)

    def log_likelihood(p):
        law = stats.weibull_min(p[2], scale=p[1])
        seen = np.where(time < life, p[0] + (1 - p[0]) * law.sf(time), (1 - p[0]) * law.pdf(time))
        return np.log(seen / (p[0] + (1 - p[0]) * law.sf(entry))).sum()

    point, errors = flat(fit.model.parameters())[1:], flat(fit.standard_errors())[1:]
    assert_maximises(fit, log_likelihood, point, errors)
    em.save(tmp_path / "cure.emjax", fit)
    model = em.load(tmp_path / "cure.emjax").model
    cured = model.predict_proba(data)[:, 1]
    assert (cured[time == life] == 0).all()
    assert (cured[time < life] > point[0]).all()
    assert model.quantile(0.9) == np.inf


@pytest.mark.thorough
def test_a_mixture_with_one_censored_part_and_its_bootstrap():
    generator = np.random.default_rng(0)
    label = generator.random(300) < 0.4
    life = generator.exponential(np.where(label, 5.0, 1.0))
    answer = generator.random(300) < np.where(label, 0.9, 0.2)
    frame = pd.DataFrame({"time": np.minimum(life, 6), "answer": np.where(answer, "yes", "no")})
    data = em.Data(frame, censored=np.c_[life > 6, np.zeros(300)])
    parts = {"life": (em.Exponential(), ["time"]), "item": (em.Bernoulli(), ["answer"])}
    fit = em.fit(em.Mixture(em.Independent(parts), 2), data, restarts=4)

    def log_likelihood(p):
        rates, chances = p[1:3, None], p[3:, None]
        each = rates ** (life <= 6) * np.exp(-rates * frame.time.values)
        return np.log([1 - p[0], p[0]] @ (each * np.where(answer, chances, 1 - chances))).sum()

    assert_maximises(fit, log_likelihood, flat(fit.model.parameters())[1:])
    ratios = flat(fit.bootstrap(40).standard_errors()) / flat(fit.standard_errors())
    assert_allclose(ratios, 1, atol=0.5)
    with pytest.raises(ValueError, match="censored or truncated rows cannot be drawn"):
        fit.bootstrap(10, kind="parametric")


def test_independent_columns_are_censored_cell_by_cell():
    y = np.array([[0.0, 1.0], [2.0, np.nan], [1.0, 3.0]])
    marks = np.array([[True, False], [False, False], [True, True]])
    family = em.Gaussian("diag", mean=[[0, 1], [2, 2]], covariance=[[1, 4], [1, 1]])
    laws = stats.norm(family.mean[:, None], np.sqrt(family.covariance)[:, None])
    each = np.nansum(np.where(marks, laws.logsf(y), laws.logpdf(y)), -1) + np.log([[0.3], [0.7]])
    model, data = em.Mixture(family, weights=[0.3, 0.7]), em.Data(y, censored=marks)
    assert_allclose(model.log_prob(data), logsumexp(each, 0))
    assert_allclose(model.predict_proba(data)[:, 1], expit(each[1] - each[0]))


@pytest.mark.thorough
def test_an_hmm_under_a_detection_limit():
    family = em.Gaussian("diag", mean=[0.0, 3.0], covariance=[1.0, 1.0])
    truth = em.HMM(family, initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.2, 0.8]])
    y = truth.sample(0, 200)[:, 0]
    low, high = np.where(y < 0, -np.inf, y), np.maximum(y, 0)
    fit = em.fit(truth, em.Data.intervals(low, high), fixed=("initial", "transition"))

    def log_likelihood(p):
        emitted = np.exp(log_terms(stats.norm(p[:2], np.sqrt(p[2:])), low[:, None], high[:, None]))
        total, states = 0, np.array([0.5, 0.5])
        for own in emitted:
            total, states = total + np.log(states @ own), states * own / (states @ own)
            states = states @ truth.transition
        return total

    point, errors = flat(fit.model.parameters())[6:], flat(fit.standard_errors())[6:]
    assert_maximises(fit, log_likelihood, point, errors)


@pytest.mark.thorough
def test_the_pure_core_under_jit_and_grad():
    time, alive = LUNG.time.to_numpy(float), LUNG.alive.to_numpy()

    def rate(time, alive):
        data = em.Data(time, censored=alive, truncated=(1.0, None))
        return em.solve(em.Exponential(rate=0.01), data).model.rate[0]

    expected = (~alive).sum() / (time - 1).sum()
    value, slopes = jax.jit(jax.value_and_grad(rate))(time, alive)
    assert value.dtype == np.float32
    assert_allclose(value, expected, rtol=1e-4)
    assert_allclose(slopes, -expected / (time - 1).sum(), rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: em.Data.intervals([1, 3], [2, 2]), "row 1.*reversed"),
        (lambda: em.Data.intervals([1, np.nan], [2, 2]), "row 1.*open end must be infinite"),
        (lambda: em.Data.intervals([1, 2], [2, 3], truncated=(2, 9)), "outside its truncation"),
        (lambda: em.Data([1, 5], truncated=(0, 4)), "holds 5 in row 1.*outside its truncation"),
        (lambda: em.Data([1, 5], truncated=(9, 0)), "must be below the upper"),
        (lambda: em.Data([1, 5], truncated=0), "must be a pair"),
        (lambda: em.Data(LUNG.time, censored=LUNG.status), "holds 2 in row 0.*true or false"),
        (lambda: em.Data(np.ones((3, 2)), censored=[1, 0, 0]), "one entry to a cell"),
        (lambda: em.fit(em.Weibull(), em.Data([1, 5], censored=[1, 1])), "every value.*censored"),
        (
            lambda: em.fit(em.Gaussian(), em.Data(np.eye(3), censored=np.tri(3))),
            "correlated, so only one in a row may be censored, but row 1 has column 0 and column 1",
        ),
        (
            lambda: em.fit(em.StudentT(), em.Data(np.eye(3), truncated=(-1, None))),
            "only one in a row may be truncated",
        ),
        (
            lambda: em.fit(em.Multinomial(), em.Data(np.eye(3), censored=np.eye(3))),
            "correlated, so cannot be censored",
        ),
        (lambda: em.fit(em.Linkage(), em.Data([1, 2, 3, 4], censored=[1, 0, 0, 0])), "censoring"),
        (
            lambda: em.Density(lambda y: -y[0]).log_prob(em.Data([1], censored=[True])),
            r"Density\(\) has no distribution function",
        ),
        (
            lambda: em.sample_posterior(em.Poisson(), em.Data([1, 5], censored=[1, 0])),
            "no conjugate draw for data with censoring",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
