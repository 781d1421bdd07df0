"""Chains whose states are seen, against counting and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import emjax as em

MATRIX = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.4, 0.1, 0.5]])
FIRST = np.array([0.5, 0.3, 0.2])
PAGES = np.array(["cart", "home", "search"])
LENGTHS = [12] * 60


def counts_of(states):
    """The moves of each row of states, as a matrix."""
    marks = np.eye(3)[states]
    return np.einsum("sti,stj->sij", marks[:, :-1], marks[:, 1:])


def test_a_fit_to_text_is_the_counts_with_their_multinomial_errors():
    states = em.MarkovChain(initial=FIRST, transition=MATRIX).simulate(0, lengths=LENGTHS).states
    frame = pd.DataFrame({"page": PAGES[states], "user": np.repeat(np.arange(60), 12)})
    fit = em.fit(em.MarkovChain(3), em.Data(frame[["page"]], sequence=frame["user"]))
    counts = counts_of(states.reshape(60, 12)).sum(0)
    shares, firsts = counts / counts.sum(1, keepdims=True), np.bincount(states[::12])
    assert (fit.model.levels, fit.n_parameters) == (tuple(PAGES), 8)
    assert_allclose(fit.model.transition, shares)
    expected = (counts * np.log(shares)).sum() + firsts @ np.log(firsts / 60)
    assert fit.log_likelihood == pytest.approx(expected)
    errors = np.sqrt(shares * (1 - shares) / counts.sum(1, keepdims=True))
    assert_allclose(fit.standard_errors()["transition"], errors, 1e-6)
    assert set(fit.model.sample(0, 50).ravel()) == set(PAGES)
    assert_allclose(fit.model.forecast(["home", "cart"], 2).probabilities[1], (shares @ shares)[0])
    assert_allclose(fit.model.mean_stays(), 1 / (1 - shares.diagonal()))


@pytest.mark.parametrize(
    "initial", ["given", FIRST, "stationary"], ids=["given", "free", "stationary"]
)
def test_missing_steps_are_summed_over(initial):
    model = em.MarkovChain(levels=[10, 20, 30], initial=initial, transition=MATRIX)
    y = [np.nan, 20, np.nan, np.nan, 10, 30, np.nan]
    first = {"given": 1, "stationary": matrix_power(MATRIX, 200)[0, 1]}
    first = first[initial] if isinstance(initial, str) else (FIRST @ MATRIX)[1]
    expected = first * matrix_power(MATRIX, 3)[1, 0] * MATRIX[0, 2]
    assert model.log_prob(y).sum() == pytest.approx(np.log(expected))
    between = MATRIX[1] * matrix_power(MATRIX, 2)[:, 0]
    assert_allclose(model.predict_proba(y)[2], between / between.sum())
    assert model.impute(y)[2, 0] == 10 * (between.argmax() + 1)


@pytest.mark.thorough
def test_a_mixture_parts_streams_that_differ_only_in_direction(tmp_path):
    forwards = 0.1 + 0.7 * np.roll(np.eye(3), 1, 1)
    truth = em.Mixture(em.MarkovChain(3, initial="stationary"), weights=[0.6, 0.4])
    y, classes = truth.with_parameters({"transition": [forwards, forwards.T]}).simulate(
        0, lengths=LENGTHS
    )
    data = em.Data(PAGES[y.astype(int)], lengths=LENGTHS)
    fit = em.fit(em.Mixture(em.MarkovChain(3, initial="given"), 2), data)
    values, counts = fit.model.parameters(), counts_of(y.astype(int).reshape(60, 12))
    joint = np.log(values["weights"]) + np.einsum(
        "sij,kij->sk", counts, np.log(values["transition"])
    )
    assert fit.log_likelihood == pytest.approx(logsumexp(joint, 1).sum())
    shared_out = np.einsum("sk,sij->kij", np.exp(joint - logsumexp(joint, 1)[:, None]), counts)
    assert_allclose(values["transition"], shared_out / shared_out.sum(-1, keepdims=True), 1e-4)
    assert abs(np.mean(fit.model.predict(data) == classes) - 0.5) > 0.48
    em.save(tmp_path / "fit", fit)
    loaded = em.load(tmp_path / "fit").model
    assert loaded.component(0).levels == tuple(PAGES)
    assert_allclose(loaded.log_prob(data), fit.model.log_prob(data))
    chosen = em.select(em.Mixture(em.MarkovChain(3), 1), data, components=[1, 2, 3], restarts=8)
    assert chosen.best.model.n_components == 2


@pytest.mark.thorough
def test_a_state_that_is_never_left_is_warned_of():
    with pytest.warns(em.FitWarning, match="In state 2, a state has no step after it"):
        em.fit(em.MarkovChain(3, initial="given"), [0, 1, 1, 0, 0, 1, 2])


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (em.MarkovChain(2), list("abca"), r"has 2 states, but the data have 3 \(a, b, c\)"),
        (em.MarkovChain(4), [1, 2, 7], "has 4 states, but the data have 3"),
        (em.MarkovChain(levels=[1, 2]), [1, 2, 3], "holds 3 in row 2.*the states are 1, 2"),
        (em.MarkovChain(levels=["a", "b"]), list("abc"), "'c'"),
        (em.MarkovChain(2), np.eye(2), "one column of states"),
        (
            em.MarkovChain(transition=[[0.5, 0.5], [0, 1]]),
            [0, 1, np.nan, 0],
            "position 3 comes after state 1, which is absorbing",
        ),
        (
            em.MarkovChain(transition=[[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]),
            [0, np.nan, 2, 0, 2],
            "from state 0 to state 2 in sequence 0, position 4 is not allowed",
        ),
    ],
)
def test_mistakes_are_named(model, data, message):
    with pytest.raises(ValueError, match=message):
        em.fit(model, data)
