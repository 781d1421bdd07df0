"""Covariances that are held at zero, in whole or in part."""

import jax
import numpy as np
import pytest
import scipy
from statsmodels.tsa.statespace.mlemodel import MLEModel

import emjax as em
from tests.helpers import assert_same, numerical_covariance
from tests.models.state_space.joint_normal import draw, given, random_parameters


def parameters(n, d, structure="full", **values):
    drawn = random_parameters(np.random.default_rng(0), n, d, structure)
    return drawn | {name: np.array(value, float) for name, value in values.items()}


LAGS = {"transition": [[1.1, -0.5], [1, 0]], "transition_noise": np.diag([1, 0]), "noise": [[0]]}
ROOT = np.random.default_rng(0).normal(size=(5, 3))
MODELS = {
    "var": parameters(2, 2, loadings=np.eye(2), noise=np.zeros((2, 2))),
    "wide-var": parameters(4, 4, "diag", noise=np.zeros(4)),
    "exact-factor": parameters(2, 5, "diag", noise=[0, 1, 2, 0, 1]),
    "low-rank": parameters(2, 5, noise=ROOT @ ROOT.T),
    "companion": parameters(2, 1, loadings=[[1, 0]], **LAGS),
    "lagged": parameters(2, 1, loadings=[[0, 1]], **LAGS),
    "arma": parameters(2, 1, loadings=[[1, 0.5]], **LAGS),
    "known-start": parameters(2, 3, initial_covariance=np.zeros((2, 2))),
    "no-shocks": parameters(2, 3, transition_noise=np.zeros((2, 2))),
}


def series(p, steps):
    random = np.random.default_rng(1)
    y = draw(random, p, steps)
    y[2:][random.random(y[2:].shape) < 0.15], y[steps // 2] = np.nan, np.nan
    return y


def model_of(p):
    return em.StateSpace(len(p["transition"]), "full" if p["noise"].ndim == 2 else "diag", **p)


@pytest.mark.quick_cases("exact-factor", "arma")
@pytest.mark.parametrize("name", MODELS)
def test_the_recursions_give_the_joint_normal(name):
    p = MODELS[name]
    model, y = model_of(p), series(p, 60)
    y[-3:] = np.nan
    density, states, rows = given(p, y)
    assert model.log_prob(y).sum() == pytest.approx(density, abs=1e-6)
    np.testing.assert_allclose(model.impute(y), rows[0], atol=1e-6)
    for smoothed, filtered, expected in zip(model.smooth(y), model.filter(y), states):
        np.testing.assert_allclose(smoothed, expected, atol=1e-5)
        np.testing.assert_allclose(filtered[-4], expected[-4], atol=1e-6)
    for found, expected in zip(model.forecast(y[:-3], 3), rows):
        np.testing.assert_allclose(found, expected[-3:], atol=1e-6)


def by_statsmodels(p, y):
    n = len(p["transition"])
    peer = MLEModel(y, n)
    peer["design"], peer["obs_intercept"], peer["selection"] = p["loadings"], p["offset"], np.eye(n)
    peer["obs_cov"] = p["noise"] if p["noise"].ndim == 2 else np.diag(p["noise"])
    peer["transition"], peer["state_cov"] = p["transition"], p["transition_noise"]
    peer.ssm.initialize_known(p["initial_mean"], p["initial_covariance"])
    peer.ssm.tolerance = 0
    return peer.ssm.loglike()


# The parameters that the start gives, what is fixed, and the number that is then free.
FITS = {
    "var": (["noise"], ["noise"], 11),
    "exact-factor": (["noise"], ["noise[0]", "noise[3]"], 23),
    "companion": (
        [*LAGS, "loadings"],
        ["noise", "loadings", "transition[1]", "transition_noise[1, 1]"],
        6,
    ),
    "known-start": (["initial_covariance", "noise"], ["noise"], 14),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_the_maximum_of_statsmodels_filter(name):
    (names, fixed, count), p = FITS[name], MODELS[name]
    start, y = model_of(p), series(p, 150)
    start = em.StateSpace(start.n_states, start.structure, **{n: p[n] for n in names})
    fit = em.fit(start, y, fixed=fixed, restarts=1, max_iter=200)
    found, errors = fit.model.parameters(), fit.standard_errors()
    free = [
        (n, place)
        for n, own in errors.items()
        for place in zip(*np.nonzero(np.triu(own) if "noise" in n and own.ndim == 2 else own))
    ]

    def height(point):
        moved = {n: np.array(value) for n, value in found.items()}
        for (n, place), value in zip(free, point):
            moved[n][place] = moved[n][place[::-1] if "noise" in n else place] = value
        return by_statsmodels(moved, y)

    point, sizes = (np.array([own[n][place] for n, place in free]) for own in (found, errors))
    assert fit.converged and fit.n_parameters == len(free) == count
    assert fit.log_likelihood == pytest.approx(height(point), abs=1e-6)
    best = scipy.optimize.minimize(lambda step: -height(point + sizes * step), 0 * point)
    assert -best.fun < fit.log_likelihood + 1e-5
    covariance = numerical_covariance(height, point, sizes / 1000)
    np.testing.assert_allclose(sizes, covariance.diagonal() ** 0.5, rtol=1e-3)
    if name == "var":
        assert_same(fit.standard_errors("louis"), errors, rtol=1e-6)


@pytest.mark.thorough
def test_a_zero_that_jit_hides_is_found():
    p = parameters(1, 1, loadings=[[1]], noise=[[0]])
    y, fixed = series(p, 80), ("noise", "loadings")
    with jax.enable_x64(True):
        hidden = jax.jit(lambda model: em.solve(model, y, fixed=fixed))(model_of(p))
    best = em.fit(model_of(p), y, fixed=fixed).log_likelihood
    assert float(hidden.log_likelihood) == pytest.approx(best, abs=1e-6)


def test_a_first_row_without_variance_is_refused():
    start = em.StateSpace(1, noise=0, initial_covariance=0)
    with pytest.raises(ValueError, match=r"first row .* no density"):
        em.fit(start, np.arange(9.0), fixed="noise")


@pytest.mark.thorough
def test_a_known_first_state_whose_noise_vanishes_has_collapsed():
    shocks, noise = np.random.default_rng(0).normal(size=(2, 200, 1))
    start = em.StateSpace(1, initial_covariance=0)
    y = scipy.signal.lfilter([1], [1, -0.8], shocks, axis=0) + noise
    fit = em.fit(start, y, restarts=1)
    assert fit.converged and fit.model.noise > 0.5
    assert fit.log_likelihood == pytest.approx(by_statsmodels(fit.model.parameters(), y))
    with pytest.warns(em.FitWarning, match="a first row is fitted exactly"):
        smooth = em.fit(
            start, scipy.signal.lfilter([1], [1, -1.2, 0.6], shocks, axis=0), restarts=1
        )
    assert smooth.status == em.Status.COLLAPSED
