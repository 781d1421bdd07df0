"""Equinox networks as gates and experts, and M-steps by Optax."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import emjax as em

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=(300, 1))
Y = np.where(GENERATOR.random(300) < 1 / (1 + np.exp(-2 * X[:, 0])), 4 - X[:, 0], X[:, 0])
DATA = em.Data(Y + 0.4 * GENERATOR.normal(size=300), x=X)
EXPERTS = em.GLM(coef=[[0, 0], [3, 0]], sigma=1)


def linear(outputs):
    return eqx.nn.Linear(1, outputs, key=jax.random.key(0))


def test_linear_networks_reach_the_maximum_of_the_linear_model():
    reference = em.solve(em.Mixture(EXPERTS, gate=em.SoftmaxGate(coef=np.zeros((2, 2)))), DATA)
    steps = em.Optax(optax.adam(0.05))
    experts = em.NeuralRegression(linear("scalar"), maximizer=steps)
    model = em.Mixture(experts, 2, gate=em.NeuralGate(linear(2), maximizer=steps))
    fit = em.fit(model, DATA, restarts=2, init="kmeans++")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(reference.log_likelihood, abs=1e-4)
    assert (np.diff(fit.trace) > -1e-9).all()
    found = np.sort(fit.model.family.network.bias.ravel())
    np.testing.assert_allclose(found, reference.model.family.coef[:, 0], atol=2e-3)


def test_the_optimisers_state_persists_between_steps():
    family = em.Gamma(mean=[[1.0]], shape=[[1.0]], maximizer=em.Optax(optax.adam(0.01), steps=3))
    y = np.random.default_rng(0).gamma(5, 2, 50)
    twice = em.step(em.step(family, y)[0], y)[0]
    once = em.step(
        em.Gamma(**family.parameters(), maximizer=em.Optax(optax.adam(0.01), steps=6)), y
    )[0]
    assert optax.tree.get(twice.maximizer.state, "count") == 6
    np.testing.assert_allclose(twice.mean, once.mean, rtol=1e-12)
    assert twice.mean > 1.05


def test_a_rate_that_overshoots_still_ascends_to_the_maximum():
    y = np.random.default_rng(0).gamma(5, 2, 50)
    fit = em.fit(em.Gamma(mean=1, shape=1, maximizer=em.Optax(optax.sgd(30.0), steps=5)), y)
    assert fit.model.mean == pytest.approx(y.mean(), rel=1e-4)


def test_a_fitted_model_is_an_ordinary_module_in_a_larger_one():
    class Scorer(eqx.Module):
        encoder: eqx.nn.Linear
        density: em.Mixture

        def __call__(self, x):
            return self.density.log_prob(jax.vmap(self.encoder)(x)).sum()

    density = em.Mixture(em.Gaussian("diag", mean=[-1, 1], covariance=1), weights=[0.5, 0.5])
    scorer = Scorer(linear(1), em.step(density, X)[0])
    slopes = eqx.filter_jit(eqx.filter_grad(lambda scorer: scorer(X)))(scorer)
    # To shift the rows one way is to shift every mean the other.
    np.testing.assert_allclose(slopes.encoder.bias, -slopes.density.family.mean.sum(), rtol=1e-4)
    assert abs(slopes.encoder.bias[0]) > 1


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: em.Mixture(EXPERTS, gate=em.NeuralGate(linear(3))), "3 outputs, but 2"),
        (lambda: em.HMM(EXPERTS, gate=em.NeuralGate(linear(2))), "2 outputs, but 4"),
        (lambda: em.NeuralRegression(eqx.nn.Linear(5, 1, key=jax.random.key(0))), "1 covariates"),
        (lambda: em.NeuralGate(eqx.nn.MLP), "must be an Equinox module"),
        (lambda: em.Optax(0.01), "optax.adam"),
    ],
)
def test_mistakes_are_named(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        em.fit(model(), DATA)
