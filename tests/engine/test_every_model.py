"""Implicit gradients and lowering for accelerators, for every family and model."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.runtime import hardware
from tests.engine.subjects import SUBJECTS


@cache
def problem(name):
    """A loss of a solution, as a function of one array of the data; and that array."""
    with jax.enable_x64(False):
        subject = SUBJECTS[name]()
    arguments = {"y": subject.y, **subject.extras}

    def loss(values, tol=0.0, gradient=None):
        own = arguments | {"y": jnp.asarray(subject.y, values.dtype), subject.by: values}
        options = {"tol": tol, "max_iter": 400, "fixed": subject.fixed, "gradient": gradient}
        solution = em.solve(subject.model, em.Data(**own), algorithm=em.EM(), **options)
        found = jnp.concatenate([v.ravel() for v in solution.model.parameters().values()])
        mixed = jnp.arcsinh(found) @ jnp.cos(jnp.arange(len(found), dtype=found.dtype))
        return mixed + solution.log_likelihood / 1000

    return loss, arguments.get(subject.by, np.ones(len(subject.y)))


@pytest.mark.parametrize("name", SUBJECTS)
@pytest.mark.quick_cases("poisson")
def test_the_gradient_matches_differences_in_both_precisions(name):
    loss, point = problem(name)
    way = np.random.default_rng(0).normal(size=point.shape)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(loss))
        slope = np.asarray(both(point)[1])
        ends = [float(both(point + h * way)[0]) for h in (1e-3, -1e-3, 2e-3, -2e-3)]
    size = np.linalg.norm(slope)
    assert np.vdot(slope, way) == pytest.approx(
        np.dot(ends, [8, -8, -1, 1]) / 12e-3, abs=1e-4 * size
    )
    single = jax.jit(jax.grad(loss))(point.astype(np.float32), 1e-8)
    assert single.dtype == np.float32
    assert np.linalg.norm(single - slope) < 0.02 * size


@pytest.fixture
def accelerator(monkeypatch):
    """Trace what an accelerator would get. JAX must keep none of it for the other tests."""
    jax.clear_caches()
    monkeypatch.setattr(hardware, "is_cpu", lambda: False)
    yield
    jax.clear_caches()


@pytest.mark.parametrize("name", SUBJECTS)
@pytest.mark.thorough
def test_a_gradient_lowers_for_cuda_and_tpu(name, request):
    loss, point = problem(name)
    request.getfixturevalue("accelerator")
    # With a fallback, no warning needs a callback to the host.
    gradient = em.Implicit(fallback=em.Unrolled(3))
    both = jax.value_and_grad(lambda values: loss(values, 1e-8, gradient))
    for dtype, platforms in (np.float32, ["cuda", "tpu"]), (np.float64, ["cuda"]):
        with jax.enable_x64(dtype is np.float64):
            exported = jax.export.export(jax.jit(both), platforms=platforms)(point.astype(dtype))
        text = exported.mlir_module()
        assert exported.out_avals[1].dtype == dtype
        assert "lapack" not in text
        assert "callback" not in text
        assert dtype is np.float64 or "xf64>" not in text
