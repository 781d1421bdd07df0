"""Optax's optimisers as M-steps."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy import stats

import emjax as em
from emjax.execution.checkpoints import digest

Y = np.random.default_rng(0).gamma(5, 2, 50)
SHAPE, _, SCALE = stats.gamma.fit(Y, floc=0)
BEST = stats.gamma.logpdf(Y, SHAPE, scale=SCALE).sum()

OPTIMIZERS = {
    "lbfgs": optax.lbfgs,
    "backtracking": lambda: optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
    "plateau": lambda: optax.chain(optax.adam(0.05), optax.contrib.reduce_on_plateau(patience=2)),
    "noisy_sgd": lambda: optax.noisy_sgd(0.1, eta=1e-4, key=0),
    "polyak_sgd": lambda: optax.polyak_sgd(0.2),
    "lookahead": lambda: optax.lookahead(optax.sgd(0.1), 3, 0.5),
    "multi_steps": lambda: optax.MultiSteps(optax.sgd(0.1), 2),
    "schedule_free": lambda: optax.contrib.schedule_free_sgd(0.1),
    "injected": lambda: optax.inject_hyperparams(optax.adam)(0.05),
}


def gamma(optimizer):
    return em.Gamma(mean=4, shape=1, maximizer=em.Optax(optimizer))


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.quick_cases("noisy_sgd")
def test_an_optimiser_reaches_scipys_maximum(name):
    fit = em.fit(gamma(OPTIMIZERS[name]()), Y, algorithm=em.EM())
    assert fit.log_likelihood == pytest.approx(BEST, abs=1e-4)
    assert (np.diff(fit.trace) > -1e-9).all()


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["lbfgs", "plateau"])
def test_in_a_float32_mixture_an_optimiser_ends_where_newton_does(name):
    y = np.r_[Y, Y[::-1] / 8].astype(np.float32)

    def height(**options):
        family = em.Gamma(mean=[1, 5], shape=[2, 2], **options)
        return em.solve(em.Mixture(family, weights=[0.5, 0.5]), y).log_likelihood

    assert height(maximizer=em.Optax(OPTIMIZERS[name]())) == pytest.approx(height(), abs=2e-3)


@pytest.mark.parametrize("k", [None, 2])
def test_a_mask_sees_the_shapes_of_the_parameters(k):
    seen = set()

    def mask(values):
        seen.add(tuple(sorted((name, value.shape) for name, value in values.items())))
        return {name: name.endswith("weight") for name in values}

    steps = em.Optax(optax.adamw(0.01, mask=mask), steps=2)
    family = em.NeuralRegression(eqx.nn.Linear(1, 1, key=jax.random.key(0)), maximizer=steps)
    model, data = family if k is None else em.Mixture(family, k), em.Data(Y, x=Y[::-1])
    moved = jax.eval_shape(
        lambda key: em.step(em.initialize(model, data, key), data)[0], jax.random.key(0)
    )
    shapes = {n: v.shape for n, v in (moved if k is None else moved.family).parameters().items()}
    assert shapes["network.weight"][-2:] == (1, 1)
    assert seen == {tuple(sorted(shapes.items()))}


def test_optimisers_are_told_apart_by_their_settings_and_not_by_their_identity():
    makers = [*OPTIMIZERS.values(), lambda: optax.adam(0.1), lambda: optax.adam(0.2)]
    makers += [lambda: optax.adam(0.1, b1=0.8), lambda: optax.noisy_sgd(0.1, eta=1e-4, key=1)]
    makers += [lambda: optax.sgd(lambda _: 0.1), lambda: optax.sgd(lambda _: 0.2)]
    once, again = ([digest(em.Optax(make())) for make in makers] for _ in range(2))
    assert once == again
    assert len(set(once)) == len(makers)


@pytest.mark.thorough
def test_a_checkpoint_refuses_another_optimiser(tmp_path):
    options = {"checkpoint": tmp_path / "fit", "algorithm": em.EM()}
    first = em.fit(gamma(optax.noisy_sgd(0.1, eta=1e-4, key=0)), Y, **options)
    again = em.fit(gamma(optax.noisy_sgd(0.1, eta=1e-4, key=0)), Y, **options)
    assert again.log_likelihood == first.log_likelihood
    with pytest.raises(ValueError, match="other settings"):
        em.fit(gamma(optax.noisy_sgd(0.2, eta=1e-4, key=0)), Y, **options)


STALLED = {
    "polyak": optax.polyak_sgd,  # It takes the least loss to be zero, and here that is negative.
    "tiny": lambda: optax.sgd(1e-16),
    "zero": lambda: optax.sgd(0.0),
    "downhill": lambda: optax.scale(0.1),
}


@pytest.mark.parametrize("name", STALLED)
@pytest.mark.quick_cases("polyak")
def test_an_optimiser_that_gets_nowhere_has_not_converged(name):
    start = em.Gamma(mean=4e-3, shape=1, maximizer=em.Optax(STALLED[name]()))
    with pytest.warns(em.FitWarning, match="optimiser made next to no progress"):
        fit = em.fit(start, Y / 1000)
    assert fit.status == em.Status.MAX_ITER and fit.log_likelihood < BEST + 50 * np.log(1000) - 1


@pytest.mark.thorough
def test_a_stalled_gate_shows_in_the_status_of_solve():
    gate = em.SoftmaxGate(coef=np.zeros((2, 2)), maximizer=em.Optax(optax.sgd(0.0)))
    model = em.Mixture(em.Gamma(mean=[1, 10], shape=[5, 5]), gate=gate)
    data = em.Data(np.r_[Y / 8, Y], gate_x=np.r_[Y, Y + 5])
    assert em.solve(model, data).status == em.Status.MAX_ITER


@pytest.mark.thorough
def test_an_optimiser_that_starts_at_the_maximum_has_converged():
    start = em.Gamma(mean=Y.mean(), shape=SHAPE, maximizer=em.Optax(optax.sgd(0.0)))
    assert em.fit(start, Y).converged
