import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from tests.helpers import (
    IRIS,
    STRUCTURES,
    assert_same,
    iris_start,
    log_likelihood,
    mixture,
    numerical_covariance,
)

PETALS = IRIS[:, 2:]


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.quick_cases("full")
def test_errors_match_finite_differences_on_the_natural_scale(structure):
    model = em.solve(iris_start(structure, PETALS), PETALS, tol=1e-12).model
    weights, mean, covariance = model.parameters().values()
    dense = structure in ("full", "tied")
    distinct = np.triu(np.ones(covariance.shape, bool)) if dense else covariance > 0

    def flatten(values):
        return np.r_[values["weights"][:2], values["mean"].ravel(), values["covariance"][distinct]]

    def height(point):
        matrices = np.zeros_like(covariance)
        matrices[distinct] = point[8:]
        values = {
            "weights": np.r_[point[:2], 1 - point[:2].sum()],
            "mean": point[2:8].reshape(mean.shape),
            "covariance": matrices + np.triu(matrices, 1).mT if dense else matrices,
        }
        return log_likelihood(structure, values, PETALS)

    errors = em.standard_errors(model, PETALS)
    expected = numerical_covariance(height, flatten(model.parameters()), flatten(errors) / 5000)
    np.testing.assert_allclose(flatten(errors), np.sqrt(np.diag(expected)), rtol=1e-4)
    assert errors["weights"].shape == weights.shape
    assert errors["weights"][2] == pytest.approx(np.sqrt(expected[:2, :2].sum()), rel=1e-4)


def test_errors_under_jit_in_float32(iris_fit):
    errors = jax.jit(em.standard_errors)(iris_fit.model, jnp.asarray(IRIS))
    assert_same(
        {name: errors[name] for name in iris_fit.model.parameters()},
        iris_fit.standard_errors(),
        rtol=2e-3,
    )


def test_errors_of_many_rows_split_over_threads_shrink_as_the_root(iris_fit):
    fit = em.fit(iris_fit.model, np.tile(IRIS, (900, 1)), max_iter=0, threads=2)
    expected = {name: error / 30 for name, error in iris_fit.standard_errors().items()}
    assert_same(fit.standard_errors(), expected, rtol=1e-7)


def test_a_collapsed_component_has_no_errors_and_the_others_keep_theirs():
    y = np.r_[PETALS[:100], np.full((50, 2), 30.0)]
    model = em.solve(iris_start("full", y), y).model
    with pytest.warns(em.FitWarning, match=r"for mean\[2\], covariance\[2\]:"):
        errors = em.standard_errors(model, y)
    assert np.isnan(errors["covariance"][2]).all()
    np.testing.assert_allclose(errors["mean"][0], y[:50].std(0) / np.sqrt(50), rtol=1e-3)
    np.testing.assert_allclose(errors["weights"], np.sqrt(2 / 9 / 150), rtol=1e-3)


def test_twin_components_are_not_identified_and_the_third_is():
    y = np.r_[PETALS[50:], PETALS[:50] - 30]
    twins = {"mean": [y[:100].mean(0)] * 2 + [y[100:].mean(0)]}
    model = em.solve(iris_start("full", y).with_parameters(twins), y, algorithm=em.EM()).model
    with pytest.warns(em.FitWarning, match=r"weights\[0\], weights\[1\], mean\[0\], mean\[1\]"):
        errors = em.standard_errors(model, y)
    np.testing.assert_allclose(errors["mean"][2], y[100:].std(0) / np.sqrt(50), rtol=1e-6)
    assert errors["weights"][2] == pytest.approx(np.sqrt(2 / 9 / 150))


def test_too_many_parameters_are_refused_at_once():
    family = em.Gaussian(mean=np.zeros(150), covariance=np.eye(150))
    with pytest.raises(ValueError, match="limited to 10,000"):
        em.standard_errors(family, np.eye(150))
    with pytest.raises(ValueError, match="no value for"):
        em.standard_errors(mixture(3), IRIS)
