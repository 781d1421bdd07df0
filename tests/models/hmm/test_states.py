"""What a model says about the states, against enumeration."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import emjax as em
from tests.models.hmm.brute_force import (
    TRUTH,
    enumerate_paths,
    gaussian_hmm,
    log_emissions,
    marginals,
)

LENGTHS = [1, 1, 5]
EDGES = np.cumsum(LENGTHS)[:-1]


def random_problem(seed, gated):
    generator = np.random.default_rng(seed)
    y, labels = generator.normal(2, 2.5, 7), np.full(7, -1)
    y[3 + seed % 4], labels[4] = np.nan, seed % 3
    parameters = TRUTH | {"initial": generator.dirichlet(np.ones(3))}
    if not gated:
        moves = generator.dirichlet(np.ones(3), 3)
        model = gaussian_hmm(initial=parameters["initial"], transition=moves)
        return model, em.Data(y, lengths=LENGTHS, labels=labels), np.tile(moves, (7, 1, 1))
    x, coef = generator.normal(size=7), generator.normal(size=(3, 3, 2)) * [[0], [1], [1]]
    del parameters["transition"]
    model = em.HMM(em.Gaussian("diag"), 3, gate=em.SoftmaxGate(coef=coef))
    moves = softmax(coef[..., 0] + coef[..., 1] * x[:, None, None], axis=-1)
    return model.with_parameters(parameters), em.Data(y, lengths=LENGTHS, labels=labels, x=x), moves


@pytest.mark.parametrize("gated", [False, True])
def test_likelihood_posteriors_and_viterbi_equal_enumeration(gated):
    for seed in range(8):
        model, data, moves = random_problem(seed, gated)
        emissions = log_emissions(TRUTH, data.y, data.labels)
        pieces = list(zip(np.split(moves, EDGES), np.split(emissions, EDGES)))
        whole = [enumerate_paths(model.initial, *piece) for piece in pieces]
        so_far = [
            marginals(*enumerate_paths(model.initial, m[:n], e[:n]))[-1]
            for m, e in pieces
            for n in range(1, len(e) + 1)
        ]
        np.testing.assert_allclose(
            model.sequence_log_prob(data), [logsumexp(joint) for _, joint in whole], rtol=1e-12
        )
        smoothed = np.concatenate([marginals(*pair) for pair in whole])
        np.testing.assert_allclose(model.predict_proba(data), smoothed, atol=1e-12)
        np.testing.assert_allclose(model.filter(data), so_far, atol=1e-12)
        best = np.concatenate([paths[joint.argmax()] for paths, joint in whole])
        np.testing.assert_array_equal(model.predict(data), best)


def test_sampled_paths_follow_the_joint_posterior():
    model, y = gaussian_hmm(), np.array([1.0, 0.8, 3.4])
    _, joint = enumerate_paths(TRUTH["initial"], TRUTH["transition"], log_emissions(TRUTH, y))
    drawn = model.sample_states(0, [y, y], 20_000)
    for half in drawn[:, :3], drawn[:, 3:]:
        shares = np.bincount(half @ [9, 3, 1], minlength=27) / len(drawn)
        np.testing.assert_allclose(shares, softmax(joint), atol=0.012)
    assert abs(np.corrcoef(drawn[:, 2], drawn[:, 3])[0, 1]) < 0.03


def test_imputation_weighs_the_means_by_the_smoothed_states():
    model, y = gaussian_hmm(), np.array([5.0, np.nan, 4.0, np.nan])
    expected = np.where(np.isnan(y), model.predict_proba(y) @ TRUTH["mean"][:, 0], y)
    np.testing.assert_allclose(model.impute(y)[:, 0], expected)


def test_sequences_of_like_length_share_compiled_code(traces):
    model = gaussian_hmm()
    model.log_prob(np.zeros(5))
    traces.clear()
    assert [len(model.log_prob(np.zeros(n))) for n in (1, 9, 30)] == [1, 9, 30]
    assert not traces


def test_simulation_has_the_given_moves_and_emissions():
    model = gaussian_hmm()
    y, states = model.simulate(0, lengths=[10] * 3000)
    runs = states.reshape(-1, 10)
    pairs = np.bincount((3 * runs[:, :-1] + runs[:, 1:]).ravel()).reshape(3, 3)
    np.testing.assert_allclose(pairs / pairs.sum(1)[:, None], TRUTH["transition"], atol=0.02)
    np.testing.assert_allclose(np.bincount(runs[:, 0]) / 3000, TRUTH["initial"], atol=0.03)
    np.testing.assert_allclose([y[states == j].mean() for j in range(3)], [0, 2, 5], atol=0.06)


def test_forecast_carries_the_last_filtered_state_forward():
    model, y = gaussian_hmm(), [0.3, 5.5, 4.0]
    forecast = model.forecast(y, 4, n_draws=10_000)
    powers = [np.linalg.matrix_power(TRUTH["transition"], h) for h in range(1, 5)]
    expected = model.filter(y)[-1] @ np.array(powers)
    np.testing.assert_allclose(forecast.probabilities, expected, rtol=1e-10)
    np.testing.assert_allclose(forecast.draws.mean(0), expected @ TRUTH["mean"], atol=0.08)
    with pytest.raises(ValueError, match="one sequence"):
        model.forecast(em.Data(y, lengths=[1, 2]), 4)


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [1 / 3] * 3),
        ([[1, 0, 0], [0.1, 0.6, 0.3], [0, 0, 1]], [0.325, 0, 0.675]),
        ([[1 - 1e-9, 1e-9, 0], [3e-9, 1 - 3e-9, 0], [0.5, 0, 0.5]], [0.75, 0.25, 0]),
    ],
)
def test_stationary_distribution_of_periodic_reducible_and_slow_chains(transition, expected):
    shares = gaussian_hmm(transition=transition).stationary_distribution()
    np.testing.assert_allclose(shares, expected, atol=1e-12)


def test_log_prob_has_the_gradient_that_the_posterior_implies():
    model, y = gaussian_hmm(transition=np.triu(np.ones((3, 3))) / [[3], [2], [1]]), np.arange(5.0)
    with jax.enable_x64(True):
        slopes = jax.grad(lambda y: model.log_prob(y).sum())(y)
    pulls = (TRUTH["mean"].T - y[:, None]) / TRUTH["covariance"].T
    np.testing.assert_allclose(slopes, (model.predict_proba(y) * pulls).sum(1), atol=1e-12)


@pytest.mark.thorough
def test_a_batch_of_compiled_steps_has_the_gradient_of_each():
    y = np.random.default_rng(0).normal(size=(2, 500))
    family = em.Gaussian("diag", mean=[[-1], [1]], covariance=[[1], [1]])
    model = em.HMM(family, initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.2, 0.8]])
    first_mean = jax.jit(lambda y: em.step(model, y)[0].family.mean[0, 0])
    with jax.enable_x64(True):
        slopes = jax.grad(lambda y: jax.vmap(first_mean)(y).sum())(y)
        way = np.random.default_rng(1).normal(size=500)
        expected = (first_mean(y[1] + 1e-5 * way) - first_mean(y[1] - 1e-5 * way)) / 2e-5
        assert float(slopes[1] @ way) == pytest.approx(float(expected), rel=1e-6)
