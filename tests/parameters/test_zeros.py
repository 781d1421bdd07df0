"""A probability or rate that was given as zero stays zero, and is not a parameter."""

import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, special

import emjax as em
from emjax.api import attempt
from emjax.parameters.zeros import given_zeros

TRUTH = np.array(
    [
        [[0.7, 0.2, 0.1], [0.6, 0.3, 0.1], [0.8, 0.1, 0.1], [0.7, 0.2, 0.1]],
        [[0.1, 0.2, 0.7], [0.1, 0.3, 0.6], [0.1, 0.2, 0.7], [0.2, 0.1, 0.7]],
    ]
)
ANSWERS = np.asarray(
    em.Mixture(em.Categorical(probabilities=TRUTH), weights=[0.5, 0.5]).sample(0, 300)
)
START = TRUTH.copy()
START[0, 0], START[0, 1] = [0.8, 0.2, 0], [1, 0, 0]
IS_ZERO = START == 0


def restricted(prior=None):
    return em.Mixture(em.Categorical(probabilities=START, prior=prior), weights=[0.5, 0.5])


def best_by_scipy(pseudo_count=0):
    """The maximum over the allowed entries, and its probabilities."""

    def unpack(free):
        logits = np.where(IS_ZERO, -np.inf, free[1:].reshape(START.shape))
        return special.log_softmax([0, free[0]]), special.log_softmax(logits, -1)

    def height(free):
        weights, logs = unpack(free)
        by_class = logs[:, np.arange(4), ANSWERS.astype(int)].sum(-1) + weights[:, None]
        return special.logsumexp(by_class, 0).sum() + pseudo_count * logs[~IS_ZERO].sum()

    start = np.r_[0, np.log(TRUTH).ravel()]
    found = optimize.minimize(lambda free: -height(free), start, tol=1e-7)
    return -found.fun, np.exp(unpack(found.x)[1])


@pytest.fixture(scope="module")
def fit():
    return em.fit(restricted(), ANSWERS)


def test_zeros_that_the_data_pull_against_stay_and_are_not_counted(fit):
    height, probabilities = best_by_scipy()
    assert fit.log_likelihood == pytest.approx(height, abs=1e-5)
    np.testing.assert_allclose(fit.model.family.probabilities, probabilities, atol=1e-4)
    assert not fit.model.family.probabilities[IS_ZERO].any()
    assert fit.n_parameters == 17 - 3
    with warnings.catch_warnings(action="ignore"):  # One other estimate is zero.
        errors = fit.standard_errors()["probabilities"]
    np.testing.assert_array_equal(errors == 0, IS_ZERO | (START == 1))
    assert np.isfinite(errors[probabilities > 1e-3]).all()


def test_zeros_follow_a_model_through_a_file_a_new_order_and_a_marginal(fit, tmp_path):
    em.save(tmp_path / "fit", fit)
    model = em.load(tmp_path / "fit").model
    assert em.fit(model, ANSWERS).n_parameters == fit.n_parameters
    np.testing.assert_array_equal(
        given_zeros(model.reorder([1, 0]))["probabilities"], IS_ZERO[::-1]
    )
    found = given_zeros(model.marginal([3, 0]))["probabilities"]
    np.testing.assert_array_equal(found, IS_ZERO[:, [3, 0]])
    assert not given_zeros(model.with_parameters({"probabilities": TRUTH}))


def test_a_zero_that_was_estimated_is_still_a_parameter():
    y = np.c_[np.repeat([0, 20], 30), np.arange(60) % 3]
    fit = em.fit(em.Mixture(em.Poisson(), 2), y, restarts=2)
    assert fit.model.family.rate[0, 0] == 0
    assert em.fit(fit.model, y).n_parameters == fit.n_parameters == 5
    assert em.fit(em.Mixture(fit.model.family), y).n_parameters == 5
    assert em.fit(em.Mixture(em.Poisson(rate=fit.model.family.rate)), y).n_parameters == 4


@pytest.mark.thorough
def test_a_prior_is_taken_over_the_other_entries():
    model = restricted(em.Dirichlet(3))
    expected = best_by_scipy(pseudo_count=2)[1]
    for algorithm in em.Anderson(), em.IncrementalEM():
        found = em.fit(model, ANSWERS, algorithm=algorithm).model.family.probabilities
        np.testing.assert_allclose(found, expected, atol=1e-4)
        assert not found[IS_ZERO].any()
    draws = em.sample_posterior(model, ANSWERS, draws=200)["probabilities"]
    assert not draws[..., IS_ZERO].any()
    np.testing.assert_allclose(draws.mean((0, 1)), expected, atol=0.03)


@pytest.mark.thorough
def test_replicates_and_gradients_keep_them(fit):
    replicates = fit.bootstrap(8).parameters["probabilities"]
    assert not replicates[:, IS_ZERO].any()

    def share(weights):
        return em.solve(fit.model, em.Data(ANSWERS, weights=weights), tol=1e-13).model.weights[0]

    with jax.enable_x64(True):
        ones, first = np.ones(len(ANSWERS)), np.arange(len(ANSWERS)) == 0
        expected = (share(ones + 0.01 * first) - share(ones - 0.01 * first)) / 0.02
        assert jax.grad(share)(ones)[0] == pytest.approx(float(expected), rel=1e-3)


def test_what_cannot_keep_them_is_refused():
    with pytest.raises(TypeError, match="keeps the zeros of probabilities"):
        em.fit(restricted(), ANSWERS, algorithm=em.Variational())
    model = em.Mixture(em.Bernoulli(probability=[[0, 0.5], [0.5, 0.5]]), shared="probability[0]")
    with pytest.raises(ValueError, match="zeros rule out in part"):
        em.fit(model, ANSWERS[:, :2] > 0)


@pytest.mark.parametrize("codes", [[1, 2, 3], [-1, 0, 1], [10, 20, 35]])
def test_given_probabilities_stand_for_any_codes_that_are_all_seen(codes, fit):
    y = np.array(codes)[ANSWERS.astype(int)]
    found = restricted().log_prob(y)
    np.testing.assert_array_equal(found, restricted().log_prob(ANSWERS))
    if codes[0] == 1:
        assert em.fit(restricted(), y).log_likelihood == pytest.approx(fit.log_likelihood)
    with pytest.raises(ValueError, match=r"not one of the column's levels; .* levels="):
        restricted().log_prob(y[y[:, 0] != codes[1]])


def test_items_coded_from_one_may_have_different_numbers_of_levels():
    model = em.Categorical(probabilities=[[0.3, 0.7, 0], [0.2, 0.3, 0.5]])
    found = model.log_prob([[1, 1], [2, 2], [2, 3]])
    np.testing.assert_allclose(np.exp(found), [0.06, 0.21, 0.35])


@pytest.mark.parametrize(
    ("shared", "fixed", "message"),
    [
        ((), (), "moved an entry of rate that was given as zero"),
        ((), "weights", "moved an entry of weights that is fixed"),
        ((), "rate[1, 1]", "moved an entry of rate that is fixed"),
        ("rate[1]", (), "parted entries of rate that are shared"),
    ],
)
def test_a_breach_is_raised_as_an_error_in_emjax(shared, fixed, message, monkeypatch):
    def faulty(fitted, given, marks):
        moved = {
            name: value + np.arange(value.size).reshape(value.shape) / 1e6
            for name, value in fitted.parameters().items()
        }
        return check(fitted.updated(moved), given, marks)

    check = attempt.check_restrictions
    monkeypatch.setattr(attempt, "check_restrictions", faulty)
    rate = [[1, 1], [2 if fixed or shared else 0, 1]]
    model = em.Mixture(em.Poisson(rate=rate), weights=[0.5, 0.5], shared=shared)
    with pytest.raises(RuntimeError, match=f"{message}. This is an error in emjax"):
        em.fit(model, ANSWERS[:, :2], fixed=fixed, max_iter=0)
