"""Sequences that break the scaled recursion, and mistakes that users make."""

import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.data.cutting import cut
from emjax.models.problem import validate
from tests.helpers import assert_same
from tests.models.hmm.brute_force import ROWS, TRUTH, forward, gaussian_hmm, log_emissions

LEFT_TO_RIGHT = {"initial": [1, 0, 0], "transition": [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]}


@pytest.fixture(scope="module")
def y():
    return gaussian_hmm().simulate(2, ROWS).y[:, 0]


def test_a_state_that_nothing_visits_keeps_its_parameters_and_is_flagged(y):
    start = gaussian_hmm(mean=[[0], [3], [1e3]])
    with pytest.warns(em.FitWarning, match="In state 2, there are no rows"):
        fit = em.fit(start, y)
    assert fit.status == em.Status.EMPTY
    for name in ("transition", "mean", "covariance"):
        np.testing.assert_allclose(fit.model.parameters()[name][2], start.parameters()[name][2])


def test_a_state_that_nothing_leads_to_keeps_its_parameters(y):
    moves = [[0.5, 0.5, 0], [0.5, 0.5, 0], [0.2, 0.2, 0.6]]
    moved, _ = em.step(gaussian_hmm(initial=[0.5, 0.5, 0], transition=moves), y)
    assert moved.family.mean[2, 0] == 5


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_zeros_with_very_narrow_emissions_keep_finite_posteriors_and_their_zeros(y, dtype):
    model, y = gaussian_hmm(**LEFT_TO_RIGHT, covariance=1e-4), y.astype(dtype)
    moved, height = em.step(model, y)
    emissions = log_emissions(TRUTH | {"covariance": np.full((3, 1), 1e-4)}, y)
    expected = forward(*LEFT_TO_RIGHT.values(), emissions)
    assert height == pytest.approx(expected, rel=100 * float(np.finfo(dtype).eps))
    assert not moved.transition[model.transition == 0].any()
    assert all(np.isfinite(value).all() for value in moved.parameters().values())
    np.testing.assert_allclose(model.predict_proba(y).sum(1), 1, rtol=1e-5)


def test_a_path_that_underflows_from_both_ends_still_wins():
    y = np.r_[np.zeros(200), np.full(500, 5.0), np.zeros(200)]
    changes = {"transition": np.eye(3), "mean": np.array([[0], [50], [5]]), "covariance": 1}
    moved, height = em.step(gaussian_hmm(**changes), y)
    emissions = log_emissions(TRUTH | changes | {"covariance": np.ones((3, 1))}, y)
    assert height == pytest.approx(forward(TRUTH["initial"], np.eye(3), emissions), rel=1e-12)
    np.testing.assert_allclose(moved.initial, [0, 0, 1])


@pytest.mark.thorough
def test_left_to_right_is_found_from_default_starts_and_its_zeros_are_no_parameters():
    truth = gaussian_hmm(**LEFT_TO_RIGHT, mean=[[4], [0], [2]], covariance=0.5)
    runs = list(truth.simulate(0, lengths=[30] * 30).y.reshape(30, 30))
    fit = em.fit(em.HMM(em.Gaussian("diag"), **LEFT_TO_RIGHT), runs, restarts=2)
    np.testing.assert_allclose(fit.model.family.mean[:, 0], [4, 0, 2], atol=0.15)
    assert fit.n_parameters == 2 + 6
    errors = fit.standard_errors()
    assert (errors["initial"] == 0).all()
    np.testing.assert_array_equal(errors["transition"] > 0, [[1, 1, 0], [0, 1, 1], [0, 0, 0]])


def test_a_sequence_of_probability_zero_scores_minus_infinity_and_fitting_names_it():
    model = em.HMM(em.Categorical(probabilities=np.eye(3)), **LEFT_TO_RIGHT)
    runs = [[0, 1, 2], [0, 0, 1, 0, 1], [0]]
    np.testing.assert_allclose(model.sequence_log_prob(runs), [np.log(0.01), -np.inf, 0])
    with pytest.warns(em.FitWarning, match="rules out 1 of 9 rows, first row 6"):
        assert np.isfinite(model.predict_proba(runs)).all()
    with pytest.raises(ValueError, match="1 to state 0 in sequence 1, position 3 is not"):
        em.fit(model, runs)


def test_a_symbol_outside_the_alphabet_is_named():
    model = em.HMM(em.Categorical(probabilities=np.eye(3)), **LEFT_TO_RIGHT)
    for call in model.log_prob, lambda runs: em.fit(model, runs):
        with pytest.raises(ValueError, match="y holds 7 in row 4"):
            call([[0, 1, 2], [0, 7]])


def test_cost_follows_the_total_length():
    lengths = [10] * 500 + [100_000] + [10] * 500
    y = np.random.default_rng(0).normal(size=sum(lengths))
    data = em.Data(y, lengths=lengths)
    assert cut(validate(gaussian_hmm(), data).data, 512).stack.weights.size < 1.01 * len(y)
    pieces = np.split(log_emissions(TRUTH, y), np.cumsum(lengths)[:-1])
    expected = sum(forward(TRUTH["initial"], TRUTH["transition"], piece) for piece in pieces)
    assert em.step(gaussian_hmm(), data)[1] == pytest.approx(expected, rel=1e-11)


def test_tiles_and_threads_change_nothing():
    lengths = np.random.default_rng(0).integers(1, 400, 250)
    data = em.Data(gaussian_hmm().simulate(0, lengths=lengths).y, lengths=lengths)
    fit = em.fit(gaussian_hmm(), data, algorithm=em.EM(), tol=0, max_iter=1, threads=2)
    assert fit._fitted.placed.blocks.tiling.tiles == 4
    shares = gaussian_hmm().predict_proba(data)
    np.testing.assert_allclose(fit.model.family.mean, shares.T @ data.y / shares.sum(0)[:, None])
    assert fit.trace[0] == pytest.approx(gaussian_hmm().log_prob(data).sum(), rel=1e-12)


def test_weights_count_sequences_and_weightless_tails_are_padding(y):
    a, b, c = y[:200], y[200:500], y[500:]
    weighted = em.step(gaussian_hmm(), em.Data([a, b, c], weights=[3, 1, 0]))
    repeated = em.step(gaussian_hmm(), [a, a, a, b])
    masked = em.Data(y, lengths=[200, 700], weights=np.repeat([3, 1, 0], [200, 300, 400]))
    for other in weighted, em.step(gaussian_hmm(), masked):
        assert_same(other[0].parameters(), repeated[0].parameters(), rtol=1e-11)
        assert other[1] == pytest.approx(repeated[1], rel=1e-12)


def test_missing_steps_and_labels_in_lanes(y):
    generator = np.random.default_rng(0)
    y = np.where(generator.random(ROWS) < 0.3, np.nan, y)
    labels = np.where(generator.random(ROWS) < 0.1, generator.integers(3, size=ROWS), -1)
    data = em.Data(y, labels=labels)
    moved, height = em.step(gaussian_hmm(), data)
    emissions = log_emissions(TRUTH, y, labels)
    assert height == pytest.approx(forward(TRUTH["initial"], TRUTH["transition"], emissions))
    seen = ~np.isnan(y)
    shares = gaussian_hmm().predict_proba(data)[seen]
    np.testing.assert_allclose(moved.family.mean[:, 0], y[seen] @ shares / shares.sum(0))


def test_every_way_to_give_sequences_reads_the_same(y):
    model, cube = gaussian_hmm(), y[:12].reshape(3, 4, 1)
    expected = model.log_prob(em.Data(y[:12], lengths=[4, 4, 4]))
    frames = [pd.DataFrame(run, columns=["a"]) for run in cube]
    for form in cube, list(cube), list(cube[..., 0]), cube.tolist(), frames, em.Data(list(cube)):
        np.testing.assert_array_equal(model.log_prob(form), expected)
    listed = em.Data([y[:2], y[2:5]], x=[y[:2], y[2:5]], labels=[[0, 1], [2, -1, 0]])
    assert (listed.x[:, 0].tolist(), listed.labels.tolist()) == (y[:5].tolist(), [0, 1, 2, -1, 0])


def fit_two(data, **options):
    return em.fit(em.HMM(em.Gaussian("diag"), 2, **options), data)


SIX = np.arange(6.0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: em.Data(SIX, lengths=[2, 3]), "lengths add up to 5, but y has 6 rows"),
        (lambda: em.Data(SIX, lengths=[6, 0]), "lengths holds 0"),
        (lambda: em.Data(SIX, lengths=6), "one entry to a sequence"),
        (lambda: em.Data([SIX, SIX[:2]], x=[SIX[:2], SIX]), "sequences of x do not have"),
        (lambda: fit_two([np.ones((3, 2)), np.ones((3, 1))]), "sequence 1 of y does not have"),
        (lambda: fit_two([SIX, SIX[:0]]), "sequence 1 of y has no rows"),
        (lambda: fit_two([[0, 1, 2, 3], [4, 2, 1, 1]]), "give it as a list of arrays"),
        (lambda: fit_two(em.Data(SIX, weights=SIX)), "counts a whole sequence"),
        (lambda: fit_two(em.Data(SIX, groups=SIX)), "groups, which HMM"),
        (lambda: fit_two(em.Data(SIX, labels=SIX)), "the states are numbered 0 to 1"),
        (lambda: fit_two(SIX * np.nan), "has no values"),
        (lambda: fit_two(SIX[:1]), "n_states is 2"),
        (lambda: fit_two(SIX, transition=np.ones((2, 2))), "transition must be probabilities"),
        (lambda: fit_two(SIX, transition=np.eye(3)), r"transition has shape \(3, 3\)"),
        (lambda: fit_two(SIX, initial="steady"), "probabilities, 'stationary' or"),
        (lambda: fit_two(SIX, gate=em.SoftmaxGate()), "needs covariates"),
        (lambda: fit_two(SIX, prior=em.Dirichlet([2, 2, 2])), "no prior"),
        (lambda: em.fit(em.Mixture(em.Poisson(), 2), em.Data(SIX, lengths=[6])), "sequences"),
        (lambda: em.HMM(em.Poisson()), "give n_states"),
        (lambda: em.HMM.autoregressive(em.Poisson(), 2), "must be an emjax.GLM"),
        (lambda: em.fit(em.HMM.autoregressive(em.GLM(), 2, order=6), SIX), "longer than the order"),
        (lambda: em.fit(em.HMM.autoregressive(em.GLM(), 2, lag_scale="log"), SIX), "lag_scale"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
