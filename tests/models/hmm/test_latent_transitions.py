"""Covariates on a chain's first state and its moves, against depmixS4 and enumeration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import poisson

import emjax as em
from tests.helpers import PANELS, numerical_covariance, table
from tests.models.hmm.brute_force import enumerate_paths, forward, marginals

PBC = table("pbcseq")
RATE = np.array([1.0, 4.0, 9.0])
START = np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0, 0, 1]])
GATE = np.zeros((3, 3, 2))
GATE[0, 1], GATE[1, 1], GATE[1, 2] = [-1, 0.8], [1.5, -0.5], [0.5, 0.6]


def gates():
    return {"gate": em.SoftmaxGate(), "initial_gate": em.SoftmaxGate()}


def matrix_at(x, gate=GATE, allowed=START > 0):
    return softmax(np.where(allowed, gate @ [1, x], -np.inf), 1)


@pytest.fixture(scope="module")
def fit():
    terms = {"gate": "age10 + treated", "initial": "age10 + female"}
    data = em.Data.from_formula("hepato + spiders ~ 1", PBC, sequence="id", **terms)
    return em.fit(em.HMM(em.Bernoulli(), 2, **gates()), data, restarts=4)


def test_estimates_and_errors_are_depmixs(fit):
    expected = PANELS["pbcseq_latent_transition"]
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-5)
    assert fit.n_parameters == expected["n_parameters"]

    def listed(values):
        parts = values["initial_gate"][1], values["gate"][:, 1], values["probability"].T
        return np.concatenate(parts, None)

    estimates, errors = np.transpose([*expected["estimates"].values()])
    assert_allclose((listed(fit.model.parameters()) - estimates) / errors, 0, atol=5e-3)
    assert_allclose(listed(fit.standard_errors()), errors, 2e-3)


@pytest.mark.thorough
def test_a_matrix_at_named_covariates_has_the_delta_methods_errors(fit):
    found = fit.delta(lambda model: model.transition_matrix(gate_x={"treated": 1, "age10": 0.5}))
    gate, x = fit.model.parameters()["gate"], np.array([1, 0.5, 1])
    assert_allclose(found.estimate, matrix := softmax(gate @ x, 1))
    names, covariance = (
        [f"gate[0, to 1, {n}]" for n in ("intercept", "age10", "treated")],
        fit.covariance(),
    )
    variance = x @ [[covariance[a, b] for a in names] for b in names] @ x
    assert_allclose(found.standard_error[0], matrix[0].prod() * variance**0.5)
    two_rows = fit.model.transition_matrix(gate_x=PBC[:3], elapsed=5)
    own = softmax(gate @ [1, *PBC.loc[2, ["age10", "treated"]]], 1)
    assert_allclose(two_rows[2], np.linalg.matrix_power(own, 5))


def test_diagnostics_judge_one_visit(fit):
    data = em.Data.from_formula(
        "hepato + spiders ~ 1", PBC, sequence="id", gate="age10 + treated", initial="age10 + female"
    )
    seen = PBC[PBC[["hepato", "spiders"]].notna().any(axis=1)]
    posterior, second = fit.model.predict_proba(data), PBC.groupby("id").cumcount() == 1
    found = fit.diagnostics(visit=1)
    assert_allclose(found.sizes, posterior[seen.index[second[seen.index]]].sum(0))
    assert "at visit 1" in repr(found) and found.bivariate_residuals[0, 1] > 0
    assert_allclose(
        fit.diagnostics(visit=-1).sizes, posterior[seen.groupby("id").tail(1).index].sum(0)
    )
    with pytest.raises(ValueError, match="no sequence is observed at visit 40"):
        fit.diagnostics(visit=40)


def test_forbidden_moves_and_a_gated_first_state_are_those_of_every_path():
    y, x, first_gate = (
        np.array([1, 5, 3, 9, 8]),
        np.array([0.3, -1, 2, 0.5, 1]),
        [[0, 0], [0.2, 1], [0, 0]],
    )
    model = em.HMM(em.Poisson(rate=RATE), initial=[0.5, 0.5, 0], transition=START, **gates())
    model = model.with_parameters({"gate": GATE, "initial_gate": first_gate})
    first, emissions = [*softmax([0, 0.2 - 0.7]), 0], poisson.logpmf(y[:, None], RATE)
    paths, joint = enumerate_paths(first, [*map(matrix_at, x)], emissions)
    data = em.Data(y, lengths=[5], gate_x=x, initial_x=[[-0.7]])
    assert model.log_prob(data).sum() == pytest.approx(np.logaddexp.reduce(joint))
    assert_allclose(model.predict_proba(data), marginals(paths, joint), atol=1e-14)
    assert_allclose(model.transition_matrix(gate_x=2), matrix_at(2))
    swapped = model.reorder([2, 0, 1])
    assert_allclose(swapped.predict_proba(data), marginals(paths, joint)[:, [2, 0, 1]], atol=1e-14)
    ahead = model.forecast(data, gate_x=[1.0]).probabilities
    assert_allclose(ahead[0], marginals(paths, joint)[-1] @ matrix_at(1))


@pytest.mark.thorough
def test_an_absorbing_state_under_a_gate_is_fitted_and_counted():
    lengths, x = [5] * 400, np.random.default_rng(0).normal(size=2000)
    blank = em.HMM(em.Poisson(), initial=[0.7, 0.3, 0], transition=START, gate=em.SoftmaxGate())
    y = blank.with_parameters({"rate": RATE, "gate": GATE}).sample(0, lengths=lengths, gate_x=x)
    fit = em.fit(blank, em.Data(y, lengths=lengths, gate_x=x))
    assert fit.n_parameters == 1 + 6 + 3
    assert not fit.model.transition_matrix(gate_x=1)[START == 0].any()
    errors, gate = fit.standard_errors()["gate"], fit.model.parameters()["gate"]
    assert (abs(gate - GATE) <= 3.5 * errors).all() and np.count_nonzero(errors) == 6


@pytest.mark.thorough
def test_a_stationary_start_under_a_gate_is_the_maximum():
    x, truth = np.random.default_rng(0).normal(size=(60, 4)), np.array([-1, 0.8, 1, 0.5, 0, 1.6])

    def gate_of(point):
        return np.stack([np.zeros((2, 2)), point[:4].reshape(2, 2)], 1)

    def log_likelihood(point):
        total = 0
        for counts, own in zip(y, x):
            moves = [matrix_at(value, gate_of(point), True) for value in own]
            first = np.array([moves[0][1, 0], moves[0][0, 1]])
            total += forward(
                first / first.sum(), moves, poisson.logpmf(counts[:, None], np.exp(point[4:]))
            )
        return total

    blank = em.HMM(em.Poisson(), 2, initial="stationary", gate=em.SoftmaxGate())
    start = blank.with_parameters({"gate": gate_of(truth), "rate": np.exp(truth[4:])})
    y = start.sample(0, lengths=[4] * 60, gate_x=x.ravel()).reshape(60, 4)
    fit = em.fit(blank, em.Data(y[..., None], gate_x=x[..., None]), restarts=4)
    best = minimize(lambda point: -log_likelihood(point), truth, tol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    errors = np.diag(numerical_covariance(log_likelihood, best.x, [1e-3] * 6)) ** 0.5
    assert_allclose(fit.standard_errors()["gate"][:, 1].ravel(), errors[:4], 2e-3)


@pytest.mark.thorough
def test_three_steps_at_a_visit_are_unbiased_with_honest_errors():
    """The outcome depends on the state after the visit too, which smoothing would let in."""
    chances, moves = np.repeat([[0.2], [0.8]], 3, 1), [[0.7, 0.3], [0.3, 0.7]]
    truth = em.HMM(em.Bernoulli(probability=chances), initial=[0.5, 0.5], transition=moves)
    lengths, found = [1, 3, 3, 3] * 150, []
    for seed in range(200):
        y, states = truth.simulate(seed, lengths=lengths)
        outcome = states + 2 * np.roll(states, -1) + np.random.default_rng(seed).normal(size=1500)
        step = em.three_step(em.fit(truth, em.Data(y, lengths=lengths)), outcome=outcome, visit=1)
        found.append([step.parameters()["mean"].ravel(), step.standard_errors()["mean"].ravel()])
    means, errors = np.swapaxes(found, 0, 1)
    assert step.n_observations == 450
    assert_allclose(means.mean(0), [0.6, 2.4], atol=0.04)
    assert_allclose(errors.mean(0), means.std(0), 0.2)


def fitted(data, **arguments):
    return em.fit(em.HMM(em.Poisson(), 2, **arguments), data)


COUNTS, FOUR = [1, 5, 2, 7, 1, 0, 6, 2], [2] * 4


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ({}, {"initial_gate": em.SoftmaxGate()}, "initial_gate needs covariates"),
        ({"initial_x": range(8)}, {}, "initial_x, which .* does not use; give it initial_gate="),
        ({"initial_x": [1, 2, 3]}, {}, "initial_x has 3 rows"),
        ({"initial_x": [1, 2] * 4}, {"initial_gate": em.SoftmaxGate()}, "first rows, collinear"),
        (
            {"initial_x": range(4), "gate_x": range(8)},
            {"initial_gate": em.SoftmaxGate()},
            "have gate_x",
        ),
        ({"x": range(8)}, {"initial": "stationary", **gates()}, "allows neither an initial_gate"),
        ({"x": range(8)}, {"transition": np.ones((2, 2)), **gates()}, "transition must be probab"),
        ({}, {"initial": "given"}, "sequence 0, position 0 has no label"),
    ],
)
def test_mistakes_are_named(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted(em.Data(COUNTS, lengths=FOUR, **data), **arguments)
