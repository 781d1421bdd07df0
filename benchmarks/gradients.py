"""What an implicit gradient adds to the time of a plain-EM solve."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import emjax as em
from benchmarks.harness import best_times, print_table
from benchmarks.sequences import Chains
from benchmarks.workloads import Workload

ROWS = 20_000


def problems() -> Iterator[tuple[str, em.Mixture | em.HMM, np.ndarray, dict]]:
    generator = np.random.default_rng(0)
    gaussians = em.Mixture(em.Gaussian("full"), 4)
    y = Workload(ROWS, 4, 4, 1, 0).simulate()
    yield "4 overlapping Gaussians, 4 columns", gaussians, y, {}
    y = generator.normal(size=(ROWS, 4)) + 4 * np.eye(4)[generator.integers(4, size=ROWS)]
    yield "4 separate Gaussians, 4 columns", gaussians, y, {}
    x = generator.normal(size=(ROWS, 2))
    experts = em.GLM("gamma", coef=[[0, 0.5, 0.2], [1.2, -0.3, 0]], shape=[5, 8])
    y = em.Mixture(experts, weights=[0.4, 0.6]).sample(0, x=x)
    yield "2 gamma regressions, 2 covariates", em.Mixture(em.GLM("gamma"), 2), y, {"x": x}
    y = Chains(1, ROWS, 2, 3).simulate()[0]
    yield "HMM of 3 Gaussian states, 2 columns", em.HMM(em.Gaussian("diag"), 3), y, {}


def compare(name: str, model: em.Mixture | em.HMM, y: np.ndarray, extras: dict) -> list[str]:
    start, y = em.initialize(model, em.Data(y, **extras), 0), jnp.asarray(y)

    def loss(y: jax.Array, tol: float) -> tuple[jax.Array, jax.Array]:
        solution = em.solve(start, em.Data(y, **extras), algorithm=em.EM(), tol=tol)
        values = solution.model.parameters().values()
        return sum(jnp.sin(3 * value).sum() for value in values), solution.n_iter

    forward, both = jax.jit(loss), jax.jit(jax.grad(loss, has_aux=True))
    slope, n_iter = both(y, 1e-8)
    way = y * jnp.sign(slope)
    ends = [forward(y + h * way, 0.0)[0] for h in (1e-5, -1e-5)]
    np.testing.assert_allclose(jnp.vdot(slope, way), (ends[0] - ends[1]) / 2e-5, rtol=1e-4)

    def run(function: object) -> None:
        jax.block_until_ready(function(y, 1e-8))

    times = best_times({function: partial(run, function) for function in (forward, both)}, 15)
    backward = times[both] - times[forward]
    shown = [f"{1e3 * time:.1f}" for time in (times[forward], backward)]
    return [name, str(n_iter), *shown, f"{backward / times[forward]:.1f}"]


def main() -> None:
    with jax.enable_x64(True):
        print_table(
            f"Implicit gradients with respect to {ROWS:,} rows",
            ["Model", "EM iterations", "Forward, ms", "Backward, ms", "Backward over forward"],
            (compare(*problem) for problem in problems()),
        )
