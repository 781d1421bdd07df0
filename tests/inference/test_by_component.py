"""The information of a large mixture, found with shared tangents, is the plain Hessian."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax.inference import information
from emjax.inference.by_component import COMMON, information_by_component, owners_of
from emjax.models.problem import validate
from emjax.parameters.coordinates import Chart

generator = np.random.default_rng(0)
CLASS = np.arange(90) % 3
X, Y = generator.normal(size=(90, 2)), generator.normal(size=(90, 3)) + 2 * np.eye(3)[CLASS]
GAPS = np.where(generator.random(Y.shape) < 0.1, np.nan, Y)
LEVELS = generator.integers([3, 2], size=(90, 2))

CASES = {
    "full": (em.Gaussian(), em.Data(Y, weights=np.arange(90) % 4), {}, 27),
    "tied": (em.Gaussian("tied"), em.Data(GAPS), {}, 9),
    "related": (em.Gaussian("EVI"), em.Data(Y), {}, 9),
    "labels": (em.StudentT("diag"), em.Data(Y, labels=np.where(X[:, 0] > 1, CLASS, -1)), {}, 21),
    "experts": (em.GLM(), em.Data(Y[:, 0], x=X), {"gate": em.SoftmaxGate()}, 12),
    "ordinal": (em.GLM("ordinal"), em.Data(LEVELS[:, 0], x=X), {}, 12),
    "classes": (em.Categorical(), em.Data(LEVELS), {}, 9),
}


@pytest.mark.quick_cases("experts")
@pytest.mark.parametrize("name", CASES)
def test_shared_tangents_give_the_hessian(name):
    family, data, options, n_own = CASES[name]
    problem = validate(em.initialize(em.Mixture(family, 3, **options), data, 0), data, ())

    def both(model, data):
        blocks = model.cut(data, 64)
        chart = Chart(model, problem.fixed, blocks.scales)
        owners = owners_of(chart, blocks.stack, problem.fixed)
        assert np.count_nonzero(owners != COMMON) == n_own
        plain = jax.hessian(lambda free: -chart.at(free).log_likelihood(blocks))(chart.origin())
        return information_by_component(chart, blocks, owners), plain

    with jax.enable_x64(True):
        found, expected = jax.device_get(jax.jit(both)(problem.model, problem.data))
    np.testing.assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.thorough
def test_a_wide_mixture_of_separate_clusters_has_the_errors_of_plain_means(monkeypatch):
    y = generator.normal(size=(900, 70)) + 4 * generator.normal(size=(3, 70))[np.arange(900) % 3]
    monkeypatch.setattr(information, "jacobian_of", None)
    fit = em.fit(em.Mixture(em.Gaussian("diag"), 3), y, restarts=2)
    expected = np.sqrt(fit.model.family.covariance / 300)
    np.testing.assert_allclose(fit.standard_errors()["mean"], expected, rtol=1e-6)
