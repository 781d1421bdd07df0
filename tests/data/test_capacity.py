"""Padding, idle components and merged rows must never show in a result."""

import jax
import numpy as np
import pytest
from scipy.stats import poisson

import emjax as em
from emjax.data.capacity import with_repeats_merged
from tests.helpers import IRIS, assert_same, iris_start, log_joint, log_likelihood, mixture


@pytest.mark.parametrize("n_rows", [63, 64, 65, 1023, 1024, 1025])
def test_a_padded_step_is_the_textbook_step(n_rows):
    generator = np.random.default_rng(n_rows)
    y = generator.choice(IRIS, n_rows) + generator.normal(0, 0.1, (n_rows, 4))
    start = iris_start()
    joint = np.exp(log_joint("full", start.parameters(), y))
    resp = joint / joint.sum(1, keepdims=True)
    fit = em.fit(start, y, algorithm=em.EM(), max_iter=1, tol=0)
    found = fit.model.parameters()
    np.testing.assert_allclose(found["weights"], resp.mean(0), rtol=1e-10)
    np.testing.assert_allclose(found["mean"], resp.T @ y / resp.sum(0)[:, None], rtol=1e-10)
    assert fit.log_likelihood == pytest.approx(log_likelihood("full", found, y), rel=1e-11)
    np.testing.assert_allclose(start.predict_proba(y), resp, atol=1e-10)


def test_errors_with_capacity_equal_those_of_the_pure_function(iris_fit):
    with jax.enable_x64(True):
        pure = em.standard_errors(iris_fit.model, jax.numpy.asarray(IRIS))
    assert_same(iris_fit.standard_errors(), pure, rtol=1e-7)


def test_only_equal_rows_are_merged():
    y = np.random.default_rng(0).choice([0.0, -1.0, 2.0, np.nan], (500, 2))
    weights = np.random.default_rng(1).random(500)
    merged = with_repeats_merged(em.Data(y, weights=weights))
    assert merged.n_rows == 16
    for row, weight in zip(merged.y, merged.weights):
        is_equal = np.isclose(y, row, equal_nan=True).all(1)
        assert weight == pytest.approx(weights[is_equal].sum())
    assert with_repeats_merged(em.Data(y, x=weights)).n_rows == 500


def test_a_fit_to_merged_rows_reports_on_the_rows_that_were_given():
    y = np.random.default_rng(0).poisson(np.where(np.arange(3000) % 3, 2, 9))
    fit = em.fit(em.Mixture(em.Poisson(), 2), y)

    def by_row(weight, first, second):
        return np.log(weight * poisson.pmf(y, first) + (1 - weight) * poisson.pmf(y, second))

    point = np.r_[fit.model.weights[0], fit.model.family.rate.ravel()]
    assert fit.n_observations == 3000
    assert fit.log_likelihood == pytest.approx(by_row(*point).sum(), rel=1e-11)
    # The outer product of the scores is not linear in the weights, so it would show a merger.
    scores = (
        np.array([by_row(*(point + s)) - by_row(*(point - s)) for s in 1e-6 * np.eye(3)]) / 2e-6
    )
    expected = np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))
    np.testing.assert_allclose(
        fit.standard_errors("outer_product")["rate"].ravel(), expected[1:], rtol=1e-5
    )
    alone = fit.standard_errors("sandwich", clusters=np.arange(3000))
    assert_same(alone, fit.standard_errors("sandwich"), rtol=1e-8)


def test_a_parameter_changed_in_place_changes_the_scores():
    model = iris_start()
    before = model.log_prob(IRIS[:1])
    model.family.mean[0] += 1
    assert model.log_prob(IRIS[:1]) == pytest.approx(
        log_likelihood("full", model.parameters(), IRIS[[0, 0]]) / 2
    )
    assert iris_start().log_prob(IRIS[:1]) == before


def test_idle_components_gain_no_rows(iris_fit):
    assert iris_fit.model.weights.sum() == pytest.approx(1, abs=1e-12)
    assert iris_fit.n_parameters == 44
    assert iris_fit.start.parameters()["mean"].shape == (3, 4)
    with pytest.raises(ValueError, match="label"):
        em.fit(mixture(3), em.Data(IRIS, labels=np.arange(150) % 4))
