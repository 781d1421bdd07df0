"""Baum-Welch against hmmlearn, textbook loops and finite differences."""

import os

import jax
import numpy as np
import pandas as pd
import pytest
from hmmlearn import hmm
from scipy.special import softmax
from scipy.stats import norm, poisson

import emjax as em
from tests.families.grid import CASES
from tests.helpers import PEERS, WAITING, assert_same, numerical_covariance
from tests.models.hmm.brute_force import ROWS, TRUTH, forward, gaussian_hmm, log_emissions

LENGTHS = [1, 1, 5, 300, 93, 500]
EARTHQUAKES = os.environ.get("EARTHQUAKES_CSV")
CHAIN = {name: TRUTH[name] for name in ("initial", "transition")}
OFF = {"n_iter": 5, "tol": -np.inf, "init_params": "", "implementation": "log"}


@pytest.fixture(scope="module")
def y():
    return gaussian_hmm().simulate(1, lengths=LENGTHS).y


def five_steps(model, data):
    for _ in range(5):
        model, height = em.step(model, data)
    return model.parameters(), height


def assert_as_hmmlearn(model, peer, y, names, lengths=LENGTHS):
    names = ["startprob_", "transmat_", *names]
    for name, value in zip(names, model.parameters().values()):
        setattr(peer, name, value.copy())
    peer.fit(y, lengths)
    ours, height = five_steps(model, em.Data(y, lengths=lengths))
    for name, value in zip(names, ours.values()):
        np.testing.assert_allclose(value.ravel(), np.ravel(getattr(peer, name)), atol=1e-8)
    np.testing.assert_allclose(height, peer.monitor_.history[-1], rtol=1e-11)


@pytest.mark.parametrize(
    "changes",
    [
        {"mean": [[-1], [1], [6]]},
        {"initial": [1, 0, 0], "transition": [[0.9, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 0.9]]},
        # The lanes take many steps to agree.
        {"mean": [[1.9], [2], [2.1]], "transition": 0.997 * np.eye(3) + 0.001},
    ],
)
def test_gaussian_iterates_equal_hmmlearn(y, changes):
    peer = hmm.GaussianHMM(3, covars_prior=0, **OFF)
    assert_as_hmmlearn(gaussian_hmm(**changes), peer, y, ["means_", "covars_"])


def test_categorical_iterates_under_dirichlet_priors_equal_hmmlearn(y):
    symbols = np.digitize(y, [0, 2, 4])
    counts = 1 + np.arange(9).reshape(3, 3) / 2
    probabilities = [[0.4, 0.3, 0.2, 0.1], [0.1, 0.4, 0.4, 0.1], [0.1, 0.1, 0.2, 0.6]]
    family = em.Categorical(probabilities=probabilities, prior=em.Dirichlet(3))
    model = em.HMM(family, **CHAIN, prior=em.Dirichlet(counts), initial_prior=em.Dirichlet(2))
    priors = {"startprob_prior": 2, "transmat_prior": counts, "emissionprob_prior": 3}
    assert_as_hmmlearn(model, hmm.CategoricalHMM(3, **priors, **OFF), symbols, ["emissionprob_"])


def test_mixtures_within_states_step_as_a_chain_over_state_and_component(y):
    weights = np.array([[0.3, 0.7], [0.5, 0.5], [0.8, 0.2]])
    mean, variance = np.array([[-1, 0.5], [1.5, 2.5], [4, 6]]), np.full((3, 2), 0.8)
    within = em.Mixture(em.Gaussian("diag", mean=mean, covariance=variance), 2, weights=weights)
    ours, height = em.step(em.HMM(within, **CHAIN), em.Data(y, lengths=LENGTHS))

    peer = hmm.GaussianHMM(6, covars_prior=0, **OFF | {"n_iter": 1})
    peer.startprob_ = (TRUTH["initial"][:, None] * weights).ravel()
    peer.transmat_ = np.repeat(np.repeat(TRUTH["transition"], 2, 0), 2, 1) * weights.ravel()
    peer.means_, peer.covars_ = mean.reshape(6, 1), variance.reshape(6, 1)
    shares = peer.predict_proba(y, LENGTHS).sum(0).reshape(3, 2)
    peer.fit(y, LENGTHS)
    np.testing.assert_allclose(height, peer.monitor_.history[-1], rtol=1e-11)
    values = ours.parameters()
    np.testing.assert_allclose(values["weights"], shares / shares.sum(1)[:, None], atol=1e-8)
    np.testing.assert_allclose(values["mean"], peer.means_.reshape(3, 2, 1), atol=1e-8)
    np.testing.assert_allclose(values["covariance"], peer.covars_.reshape(3, 2, 1), atol=1e-8)


@pytest.mark.parametrize("name", ["student_t", "glm_binomial"])
@pytest.mark.quick_cases("glm_binomial")
def test_a_chain_without_memory_steps_as_a_mixture(name):
    case, weights = CASES[name], np.array([0.4, 0.6])
    mixture = em.Mixture(case.family, 2, weights=weights).with_parameters(case.truth)
    chain = em.HMM(case.family, initial=weights, transition=[weights] * 2)
    chain = chain.with_parameters(case.truth)
    data = em.Data(chain.sample(0, 1010, **case.extras), **case.extras)
    (ours, height), (theirs, expected) = em.step(chain, data), em.step(mixture, data)
    np.testing.assert_allclose(height, expected, rtol=1e-12)
    assert_same(ours.family.parameters(), theirs.family.parameters(), rtol=1e-8)


def assert_reaches(fit, reference, y):
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(reference["loglik"], abs=1e-6)
    for ours, theirs in zip(fit.model.parameters().values(), reference["parameters"].values()):
        np.testing.assert_allclose(ours.ravel(), np.ravel(theirs), rtol=1e-4, atol=1e-4)
    assert np.bincount(fit.model.predict(y)).tolist() == reference["viterbi_state_counts"]


@pytest.mark.thorough
def test_geyser_from_default_starts_with_errors_beside_a_boundary():
    fit = em.fit(em.HMM(em.Gaussian("diag"), 2), WAITING)
    assert_reaches(fit, PEERS["geyser_gaussian_hmm_2"], WAITING)
    assert fit.n_parameters == 7
    with pytest.warns(em.FitWarning, match=r"No standard error for initial, transition\[0\]:"):
        errors = fit.standard_errors()

    def height(point):
        emissions = norm.logpdf(WAITING[:, None], point[1:3], np.sqrt(point[3:]))
        return forward([0, 1], [[0, 1], [point[0], 1 - point[0]]], emissions)

    values = fit.model.parameters()
    point = np.r_[values["transition"][1, 0], values["mean"][:, 0], values["covariance"][:, 0]]
    expected = np.sqrt(np.diag(numerical_covariance(height, point, 1e-4 * point)))
    found = np.r_[errors["transition"][1, 0], errors["mean"][:, 0], errors["covariance"][:, 0]]
    np.testing.assert_allclose(found, expected, rtol=1e-3)

    emissions = norm.logpdf(WAITING[:, None], point[1:3], np.sqrt(point[3:]))
    path = fit.model.predict(WAITING)
    joint = (
        emissions[np.arange(299), path].sum()
        + np.log(values["transition"][path[:-1], path[1:]]).sum()
    )
    assert fit.icl == pytest.approx(fit.bic + 2 * (fit.log_likelihood - joint))
    assert "state 1\n  initial" in fit.summary()


@pytest.mark.skipif(not EARTHQUAKES, reason="set EARTHQUAKES_CSV to the counts")
@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.quick_cases("3")
def test_earthquakes_from_default_starts(k):
    counts = pd.read_csv(EARTHQUAKES)["count"]
    fit = em.fit(em.HMM(em.Poisson(), k), counts)
    assert_reaches(fit, PEERS[f"earthquakes_poisson_hmm_{k}"], counts)


def test_errors_in_lanes_equal_finite_differences_of_the_forward_recursion(y):
    data = em.Data(y, lengths=LENGTHS)
    model = em.solve(gaussian_hmm(), data, fixed=("initial", "covariance")).model
    errors = em.standard_errors(model, data, fixed=("initial", "covariance"))

    def height(point):
        moves = point[:6].reshape(3, 2)
        moves = np.column_stack([moves, 1 - moves.sum(1)])
        emissions = log_emissions(TRUTH | {"mean": point[6:, None]}, y)
        pieces = np.split(emissions, np.cumsum(LENGTHS)[:-1])
        return sum(forward(TRUTH["initial"], moves, piece) for piece in pieces)

    point = np.r_[model.transition[:, :2].ravel(), model.family.mean.ravel()]
    expected = np.sqrt(np.diag(numerical_covariance(height, point, np.full(9, 1e-4))))
    found = np.r_[errors["transition"][:, :2].ravel(), errors["mean"].ravel()]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def assert_is_maximum(height, point, reported):
    assert height(point) == pytest.approx(reported, rel=1e-10)
    slopes = [(height(point + s) - height(point - s)) / 2e-5 for s in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(slopes, 0, atol=5e-3)


def test_a_stationary_start_is_estimated_with_the_transitions():
    truth = em.HMM(
        em.Poisson(rate=[2, 9]), initial="stationary", transition=[[0.9, 0.1], [0.3, 0.7]]
    )
    counts = truth.simulate(0, lengths=[4] * 30).y.reshape(30, 4, 1)
    solution = em.solve(truth, counts)
    assert list(solution.model.parameters()) == ["transition", "rate"]

    def height(point):
        a, b = point[:2]
        chain = np.array([b, a]) / (a + b), [[1 - a, a], [b, 1 - b]]
        return sum(forward(*chain, poisson.logpmf(run, point[2:])) for run in counts)

    moves, rate = solution.model.parameters().values()
    assert_is_maximum(height, np.r_[moves[0, 1], moves[1, 0], rate[:, 0]], solution.log_likelihood)


@pytest.mark.thorough
def test_an_autoregression_whose_moves_follow_a_covariate_reaches_its_maximum():
    z = np.random.default_rng(0).normal(size=ROWS)
    gate = em.SoftmaxGate(coef=[[[0, 0], [-2, 1]], [[0, 0], [1.5, -1]]])
    regression = em.GLM(coef=[[0, 0.7, -0.2], [2, -0.4, 0.1]], sigma=[0.5, 1])
    truth = em.HMM.autoregressive(regression, order=2, gate=gate, initial=[0.5, 0.5])
    y = truth.sample(0, gate_x=z)[:, 0]
    data = em.Data(y, gate_x=z)
    solution = em.solve(truth, data, fixed="initial")

    def height(point):
        coef, logits = point[4:10].reshape(2, 3), point[:4:2] + point[1:4:2] * z[2:, None]
        means = coef[:, 0] + np.column_stack([y[1:-1], y[:-2]]) @ coef[:, 1:].T
        moves = softmax(logits[..., None] * [0, 1], axis=-1)
        return forward([0.5, 0.5], moves, norm.logpdf(y[2:, None], means, point[10:]))

    _, gate, coef, sigma = solution.model.parameters().values()
    point = np.r_[gate[:, 1].ravel(), coef.ravel(), sigma]
    assert_is_maximum(height, point, solution.log_likelihood)
    np.testing.assert_allclose(coef, regression.coef, atol=0.2)

    forecast = solution.model.forecast(data, gate_x=[0.5], n_draws=10_000)
    expected = forecast.probabilities[0] @ coef @ [1, y[-1], y[-2]]
    assert forecast.draws.mean() == pytest.approx(expected, abs=0.05)


def test_solve_runs_under_jit_and_vmap_with_traced_lengths(y):
    def height(y, lengths):
        return em.solve(gaussian_hmm(), em.Data(y, lengths=lengths), max_iter=0).log_likelihood

    lengths = np.array([[10, 30], [39, 1]])
    with jax.enable_x64(True):
        heights = jax.jit(jax.vmap(height, (None, 0)))(y[:40], lengths)
    expected = [gaussian_hmm().log_prob(em.Data(y[:40], lengths=n)).sum() for n in lengths]
    np.testing.assert_allclose(heights, expected, rtol=1e-12)


@pytest.mark.quick_cases("3")
@pytest.mark.parametrize("k", [3, 5, 10])
def test_an_em_step_over_short_segments_is_hmmlearns_though_the_chain_never_forgets(k):
    generator = np.random.default_rng(k)
    transition = np.eye(k) + 1e-3 * generator.random((k, k))
    transition /= transition.sum(1, keepdims=True)
    mean, initial = np.linspace(-0.3, 0.3, k)[:, None], generator.dirichlet(np.ones(k))
    y, lengths = generator.normal(size=(1500, 1)), [900, 1, 7, 592]
    family = em.Gaussian("diag", mean=mean, covariance=np.ones((k, 1)))
    start = em.HMM(family, initial=initial, transition=transition)
    fit = em.fit(start, em.Data(y, lengths=lengths), algorithm=em.EM(), tol=0, max_iter=1)
    peer = hmm.GaussianHMM(k, n_iter=1, init_params="", covars_prior=0)
    peer.startprob_, peer.transmat_ = initial, transition
    peer.means_, peer.covars_ = mean, np.ones((k, 1))
    assert fit.trace[0] == pytest.approx(peer.score(y, lengths), rel=1e-12)
    peer.fit(y, lengths)
    np.testing.assert_allclose(fit.model.transition, peer.transmat_, rtol=1e-8)
    np.testing.assert_allclose(fit.model.family.mean, peer.means_, rtol=1e-8)
