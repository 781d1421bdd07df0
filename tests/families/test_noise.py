"""`Uniform` as the noise beside other families, on rows beyond its box."""

import numpy as np
import pytest
from scipy import stats

import emjax as em

GENERATOR = np.random.default_rng(0)
Y = np.r_[GENERATOR.normal(size=(180, 2)), GENERATOR.uniform(-10, 10, (20, 2))]
FAR = np.array([[0.0, 0.0], [1e3, 0], [-12, -12], [np.nan, 1e6]])


def with_noise(noise=None):
    return {"signal": em.Gaussian(), "noise": noise or em.Uniform()}


@pytest.fixture(scope="module")
def fit():
    return em.fit(em.Mixture(with_noise()), Y, restarts=4)


def test_a_row_far_beyond_the_data_is_noise(fit):
    assert fit.model.predict(FAR).tolist() == [0, 1, 1, 1]
    np.testing.assert_allclose(fit.model.predict_proba(FAR)[1:, 1], 1)


def test_the_noise_keeps_its_density_there(fit):
    own = fit.model.parameters()
    signal = stats.multivariate_normal(own["signal.mean"], own["signal.covariance"]).pdf(FAR[:3])
    expected = own["weights"][0] * signal + own["weights"][1] / np.ptp(Y, axis=0).prod()
    np.testing.assert_allclose(fit.model.log_prob(FAR[:3]), np.log(expected))


def test_a_saved_model_knows_which_bounds_came_from_the_data(fit, tmp_path):
    em.save(tmp_path / "model", fit.model)
    np.testing.assert_array_equal(
        em.load(tmp_path / "model").log_prob(FAR), fit.model.log_prob(FAR)
    )


def test_a_given_bound_ends_the_density():
    signal = em.Gaussian(mean=[0.0, 0], covariance=np.eye(2))
    model = em.Mixture([signal, em.Uniform(low=-11.0)], weights=[0.9, 0.1])
    assert em.step(model, Y)[0].predict(FAR).tolist() == [0, 1, 0, 1]


def test_a_uniform_alone_is_a_distribution():
    assert em.step(em.Uniform(), Y)[0].log_prob(FAR[1:2]).tolist() == [-np.inf]


def test_rows_without_weight_do_not_stretch_the_box(fit):
    data = em.Data(np.r_[Y, FAR[1:3]], weights=np.r_[np.ones(200), 0, 0])
    masked = em.fit(em.Mixture(with_noise()), data, restarts=4)
    assert masked.log_likelihood == pytest.approx(fit.log_likelihood)


@pytest.mark.thorough
def test_in_an_hmm_and_within_independent_columns():
    by_column = em.Independent({"a": (em.Uniform(), 0), "b": (em.Uniform(), 1)})
    model = em.fit(em.HMM(with_noise(by_column)), GENERATOR.permutation(Y), restarts=4).model
    rows = FAR[[0, 1, 0, 2]]
    assert model.predict(rows).tolist() == [0, 1, 0, 1]
    np.testing.assert_allclose(model.predict_proba(rows)[1::2, 1], 1)


@pytest.mark.thorough
def test_a_held_out_outlier_speaks_for_the_noise(fit):
    models = {"noisy": em.Mixture(with_noise()), "plain": em.Gaussian()}
    options = {"components": 2, "criterion": "held_out", "restarts": 4}
    best = em.select(models, Y, held_out=FAR[:3], **options).table[0]
    assert best.family == "noisy"
    assert best.held_out == pytest.approx(fit.model.log_prob(FAR[:3]).sum())
