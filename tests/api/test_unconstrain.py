"""`unconstrain`, against Jacobians by differences and with the libraries that it is for."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import emjax as em
from emjax.models.blanks import without_data
from emjax.models.fixing import read_fixed
from emjax.models.model import as_model
from emjax.parameters.parametrised import n_free
from tests.engine.subjects import SUBJECTS
from tests.families.grid import MATRICES

MEANS = [[0.0, 1.0], [4.0, 2.0]]


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def gaussians(**options):
    return em.Mixture(em.Gaussian(mean=MEANS, covariance=MATRICES), weights=[0.3, 0.7], **options)


def log_area(function, point):
    """Half the log-determinant of the Gram matrix of a Jacobian, by central differences."""
    steps = 1e-5 * np.eye(len(point))
    jacobian = np.array([function(point + h) - function(point - h) for h in steps]) / 2e-5
    return np.log(np.linalg.svd(jacobian, compute_uv=False)).sum()


def check(model, fixed=()):
    """Any numbers give a valid model, and the log-Jacobian is right up to a constant."""
    free, constrain = em.unconstrain(model, fixed=fixed)
    origin, unravel = ravel_pytree(free)
    points = np.asarray(origin) + np.random.default_rng(0).normal(size=(3, len(origin)))
    kinds = without_data(as_model(model))[0].constraints(None)

    @jax.jit
    def both(point):
        return constrain(unravel(point)), constrain.log_jacobian(unravel(point))

    def entries(point):
        values = without_data(as_model(jax.device_get(both(point)[0])))[0].parameters()
        return np.concatenate([v[kinds[n].distinct(v.shape)].ravel() for n, v in values.items()])

    gaps = [both(point)[1] - log_area(entries, point) for point in points]
    assert np.ptp(gaps) < 1e-5
    return jax.device_get(both(origin)[0]), jax.device_get(both(points[0])[0]), len(origin)


@pytest.mark.parametrize("name", SUBJECTS)
@pytest.mark.quick_cases("student_t", "categorical", "experts", "two_way_table")
def test_every_model_goes_there_and_back(name):
    model = SUBJECTS[name]().model
    same, _, size = check(model)
    assert jax.tree.structure(same) == jax.tree.structure(model)
    bound, header = without_data(as_model(model))
    assert size == n_free(bound, header, read_fixed((), bound, header))
    for key, value in model.parameters().items():
        np.testing.assert_allclose(same.parameters()[key], value, atol=1e-9, strict=True)


def test_the_log_jacobian_is_that_of_the_usual_entries():
    free, constrain = em.unconstrain(gaussians())
    origin, unravel = ravel_pytree(free)

    def entries(point):
        p = constrain(unravel(point)).parameters()
        lower = p["covariance"][:, *np.tril_indices(2)]
        return jnp.concatenate([p["weights"][:-1], p["mean"].ravel(), lower.ravel()])

    point = origin + np.random.default_rng(0).normal(size=11)
    expected = np.linalg.slogdet(jax.jit(jax.jacfwd(entries))(point))[1]
    assert constrain.log_jacobian(unravel(point)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("shared", "fixed", "size"),
    [
        pytest.param("covariance[0, 1]", "mean[0, 1]", 9, id="entries"),
        pytest.param("covariance", "weights", 7, id="wholes"),
    ],
)
@pytest.mark.quick_cases("entries")
def test_shared_entries_stay_equal_and_fixed_ones_stay_put(shared, fixed, size):
    _, moved, found = check(gaussians(shared=shared), fixed)
    covariance = moved.family.covariance
    assert found == size
    assert covariance[0, 0, 1] == pytest.approx(covariance[1, 0, 1], abs=1e-14)
    assert (moved.family.mean[0, 1] == 1) if "mean" in fixed else (moved.weights[0] == 0.3)


@pytest.mark.thorough
def test_partly_fixed_probabilities_and_rates():
    model = em.Mixture(em.Poisson(rate=[1.0, 2.0, 5.0]), weights=[0.2, 0.3, 0.5])
    _, moved, size = check(model, ("weights[0]", "rate[1]"))
    assert (size, moved.weights[0], moved.family.rate[1]) == (3, 0.2, 2)


def test_values_on_an_edge_can_leave_it_but_structural_zeros_cannot():
    model = em.HMM(em.Poisson(rate=[0.0, 4.0]), initial=[1, 0], transition=[[0.9, 0.1], [0, 1]])
    free, constrain = em.unconstrain(model)
    far = jax.tree.map(lambda value: value + 27, free)
    assert np.isfinite(constrain.log_jacobian(free))
    assert constrain(far).family.rate[0] == pytest.approx(1e-12 * np.exp(27))
    assert constrain(far).transition[1, 0] == constrain(far).initial[1] == 0


def test_mistakes_are_named():
    free, constrain = em.unconstrain(gaussians())
    with pytest.raises(ValueError, match="no value for"):
        em.unconstrain(em.Mixture(em.Gaussian(), 2))
    with pytest.raises(ValueError, match="must be a dict of weights, mean, covariance"):
        constrain(np.zeros(11))
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        constrain(jax.tree.map(lambda value: value[None], free))


Y = np.random.default_rng(0).poisson(np.repeat([2.0, 9.0], [25, 35])).astype(float)
COUNTS = em.Mixture(
    em.Poisson(rate=[1.0, 12.0], prior=em.GammaPrior(shape=2, rate=0.3)),
    weights=[0.5, 0.5],
    prior=em.Dirichlet(2),
)


def test_optax_trains_a_mixture_to_the_maximum():
    start = em.Mixture(em.Poisson(rate=[1.0, 12.0]), weights=[0.5, 0.5])
    (free, constrain), optimizer = em.unconstrain(start), optax.adam(0.05)

    def train(carry, _):
        slopes = jax.grad(lambda free: -constrain(free).log_prob(Y).mean())(carry[0])
        moves, state = optimizer.update(slopes, carry[1])
        return (optax.apply_updates(carry[0], moves), state), None

    model = constrain(jax.lax.scan(train, (free, optimizer.init(free)), length=600)[0][0])
    shares = stats.poisson.pmf(Y[:, None], model.family.rate) * np.asarray(model.weights)
    shares /= shares.sum(1, keepdims=True)
    np.testing.assert_allclose(model.weights, shares.mean(0), rtol=1e-6)  # EM's fixed point
    np.testing.assert_allclose(model.family.rate, Y @ shares / shares.sum(0), rtol=1e-6)


def by_blackjax(log_density, free):
    warmup = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, settings), _ = warmup.run(jax.random.key(0), free, 400)
    step = blackjax.nuts(log_density, **settings).step

    def draw(state, key):
        return (state := step(key, state)[0]), state.position

    return jax.lax.scan(draw, state, jax.random.split(jax.random.key(1), 8000))[1]


def by_numpyro(log_density, free):
    kernel = numpyro.infer.NUTS(potential_fn=lambda free: -log_density(free))
    chain = numpyro.infer.MCMC(kernel, num_warmup=400, num_samples=8000, progress_bar=False)
    chain.run(jax.random.key(0), init_params=free)
    return chain.get_samples()


@pytest.mark.thorough
@pytest.mark.parametrize("sampler", [by_blackjax, by_numpyro])
def test_nuts_agrees_with_data_augmentation(sampler):
    free, constrain = em.unconstrain(COUNTS)

    def log_density(free):
        model = constrain(free)
        prior = jax.scipy.stats.gamma.logpdf(model.family.rate, 2, scale=1 / 0.3).sum()
        prior += jnp.log(model.weights).sum()
        return model.log_prob(Y).sum() + prior + constrain.log_jacobian(free)

    found = jax.vmap(constrain)(sampler(log_density, free)).parameters()
    expected = em.sample_posterior(COUNTS, Y, draws=5000)
    for name, draws in found.items():
        mean, deviation = expected.mean()[name].ravel(), expected.std()[name].ravel()
        np.testing.assert_array_less(np.abs(draws.mean(0) - mean) / deviation, 0.07)
        np.testing.assert_allclose(draws.std(0), deviation, rtol=0.06)
