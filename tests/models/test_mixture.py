import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import softmax

import emjax as em
from tests.helpers import IRIS, IRIS_MAXIMUM, iris_start, log_joint, mixture

NAMES = ["a", "b", "c", "d"]


def test_parameters_are_accepted_back_as_a_start(iris_fit):
    values = iris_fit.model.parameters()
    family = em.Gaussian("full", mean=values["mean"], covariance=values["covariance"])
    for start in em.Mixture(family, weights=values["weights"]), mixture(3).with_parameters(values):
        fit = em.fit(start, IRIS)
        assert fit.trace[0] == pytest.approx(IRIS_MAXIMUM, abs=1e-5)
        assert fit.n_iter < 10


def test_icl_charges_for_doubtful_labels(iris_fit):
    certainty = softmax(log_joint("full", iris_fit.model.parameters(), IRIS), axis=1).max(1)
    assert iris_fit.icl == pytest.approx(iris_fit.bic - 2 * np.log(certainty).sum())


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_are_matched_by_name(library):
    frame = library.DataFrame(dict(zip(NAMES, IRIS.T)) | {"note": ["x"] * 150})
    model = em.fit(mixture(3), frame[NAMES]).model
    expected = model.predict(IRIS)
    np.testing.assert_array_equal(model.predict(frame[["d", "note", "b", "a", "c"]]), expected)
    np.testing.assert_array_equal(model.predict(em.Data(frame[NAMES[::-1]])), expected)
    with pytest.raises(ValueError, match=r"lack: \['c'\]"):
        model.predict(frame[["a", "b", "d"]])


def test_predicting_needs_parameters_and_the_right_columns(iris_fit):
    with pytest.raises(ValueError, match="no value for weights, mean, covariance"):
        mixture(3).predict(IRIS)
    with pytest.raises(ValueError, match="on 3 columns"):
        iris_fit.model.predict(IRIS[:, :3])


def test_a_component_without_rows_keeps_its_parameters_and_is_flagged():
    mean = iris_start().parameters()["mean"] + np.array([0, 0, 1e3])[:, None]
    with pytest.warns(em.FitWarning, match="component 2, there are no rows"):
        fit = em.fit(iris_start().with_parameters({"mean": mean}), IRIS)
    assert fit.status == em.Status.EMPTY
    np.testing.assert_allclose(fit.model.parameters()["mean"][2], mean[2])
    with pytest.warns(em.FitWarning, match=r"weights\[2\], mean\[2\], covariance\[2\]"):
        errors = fit.standard_errors()
    assert all(np.isfinite(error[:2]).all() for error in errors.values())


def test_sampling_takes_either_kind_of_key_and_runs_under_jit(iris_fit):
    sample = iris_fit.model.sample
    np.testing.assert_array_equal(sample(jax.random.key(3), 3), sample(jax.random.PRNGKey(3), 3))
    assert jax.jit(lambda key: sample(key, 3))(jax.random.key(3)).shape == (3, 4)


def test_methods_can_be_compiled_and_differentiated_directly(iris_fit):
    model = iris_fit.model
    np.testing.assert_allclose(jax.jit(model.log_prob)(IRIS), model.log_prob(IRIS), atol=1e-4)
    slope = jax.grad(lambda row: model.log_prob(row[None])[0])(IRIS[0])
    _, mean, covariance = (value[0] for value in model.parameters().values())
    np.testing.assert_allclose(slope, np.linalg.solve(covariance, mean - IRIS[0]), atol=1e-3)
