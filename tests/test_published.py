import numpy as np
import pytest

import emjax as em
from tests.helpers import IRIS, PUBLISHED, WAITING

TABLE, GEYSER = PUBLISHED["table_5_1"], PUBLISHED["example_12_3"]


def test_table_5_1_of_mclachlan_and_ng():
    start = TABLE["start"]
    family = em.Gaussian("diag", mean=start["means"], covariance=start["variances"])
    model = em.Mixture(family, weights=start["weights"])
    fit = em.fit(model, IRIS, algorithm=em.EM(), stop="emmix")

    assert fit.converged
    assert fit.n_iter == TABLE["printed"]["stops_at"] == len(fit.trace) - 1
    for iteration, printed in TABLE["printed"]["loglik"].items():
        assert fit.trace[int(iteration)] == pytest.approx(printed, abs=2e-5)
    last, found = TABLE["recomputed"]["iterates"]["29"], fit.model.parameters()
    np.testing.assert_allclose(found["weights"], TABLE["printed"]["weights_at_29"], atol=5e-4)
    np.testing.assert_allclose(found["mean"], last["means"], atol=1e-9)
    np.testing.assert_allclose(found["covariance"], last["variances"], atol=1e-9)


def geyser_start():
    weight, mean_1, sigma_1, mean_2, sigma_2 = GEYSER["start"]
    family = em.Gaussian(mean=[mean_1, mean_2], covariance=[sigma_1**2, sigma_2**2])
    return em.Mixture(family, weights=[weight, 1 - weight])


def in_the_notes_order(weights, means, sigmas):
    return [weights[0], *np.column_stack([means.ravel(), sigmas.ravel()]).ravel()]


def test_geyser_iterates():
    model, iterates, heights = geyser_start(), {}, {}
    for iteration in range(25):
        model, heights[str(iteration)] = em.step(model, WAITING)
        weights, mean, variance = model.parameters().values()
        iterates[str(iteration + 1)] = in_the_notes_order(weights, mean, np.sqrt(variance))

    for iteration, printed in GEYSER["printed"]["iterates"].items():
        np.testing.assert_allclose(iterates[iteration], printed, atol=5e-4)
        exact = GEYSER["recomputed"]["iterates"][iteration]
        np.testing.assert_allclose(iterates[iteration], exact, rtol=1e-10)
    assert heights["0"] == pytest.approx(GEYSER["recomputed"]["loglik"]["0"], abs=1e-6)


def test_geyser_maximum_and_standard_errors():
    fit = em.fit(geyser_start(), WAITING)
    weights, mean, variance = fit.model.parameters().values()
    errors, sigma, known = fit.standard_errors(), np.sqrt(variance), GEYSER["recomputed"]

    assert fit.log_likelihood == pytest.approx(known["loglik_at_mle"], abs=1e-6)
    np.testing.assert_allclose(in_the_notes_order(weights, mean, sigma), known["mle"], rtol=1e-5)
    found = in_the_notes_order(
        errors["weights"], errors["mean"], errors["covariance"] / (2 * sigma)
    )
    np.testing.assert_allclose(found, known["se"], rtol=1e-4)
