"""How often the 95% Wald intervals hold the truth, over many simulated data sets."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import emjax as em
from benchmarks.harness import print_table
from emjax.inference.estimates import wald_intervals
from emjax.models.model import as_model

SETS = 2000
_SETS_PER_CALL = 250


class Study(NamedTuple):
    name: str
    truth: Any
    small: int
    enough: int
    """The numbers of rows."""

    def extras(self, rows: int) -> dict[str, Any]:
        uses = as_model(self.truth).uses()
        x = {"x": np.random.default_rng(0).normal(size=rows)} if "x" in uses else {}
        return x | ({"trials": 30} if "trials" in uses else {})


def studies() -> Iterator[Study]:
    matrices = [[[1, 0.4], [0.4, 1]], [[1.5, -0.5], [-0.5, 1]]]
    gaussians = em.Gaussian("full", mean=[[0, 0], [3, 2]], covariance=matrices)
    yield Study("2 Gaussians, 2 columns", em.Mixture(gaussians, weights=[0.4, 0.6]), 60, 1000)
    experts = em.GLM("gamma", coef=[[0, 0.5], [1.5, -0.3]], shape=[6, 10])
    gated = em.Mixture(experts, gate=em.SoftmaxGate(coef=[[0, 0], [0.3, 1]]))
    yield Study("2 gamma regressions, softmax gate", gated, 60, 1000)
    yield Study("Dirichlet-multinomial", em.DirichletMultinomial(concentration=[1, 2, 5]), 15, 300)
    states = em.Gaussian("diag", mean=[0, 2.5], covariance=[1, 1.5])
    chain = em.HMM(states, initial="stationary", transition=[[0.9, 0.1], [0.2, 0.8]])
    yield Study("HMM of 2 Gaussian states", chain, 60, 1000)


def tally(
    truth: Any, draw: Callable[[jax.Array], em.Data], sets: int, per_call: int, tol: Any = None
) -> tuple[list[float], int]:
    """Give each free entry's coverage in percent, and the number of irregular fits.

    Each fit starts at the truth, which keeps its labels. One without an interval is a miss.
    """

    @jax.jit
    @jax.vmap
    def estimate(key: jax.Array) -> tuple[dict, dict, jax.Array]:
        data = draw(key)
        solution = em.solve(truth, data, tol=tol)
        errors = em.standard_errors(solution.model, data)
        return solution.model.parameters(), errors, solution.converged

    keys = jax.random.split(jax.random.key(0), (sets // per_call, per_call))
    batches = [jax.device_get(estimate(batch)) for batch in keys]
    values, errors, converged = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    shares = []
    for name, ends in wald_intervals(as_model(truth).updated(values), errors, 0.95).items():
        target = truth.parameters()[name]
        hits = ((ends[..., 0] <= target) & (target <= ends[..., 1])).reshape(sets, -1)
        is_free = np.ravel(np.nanmax(errors[name], 0)) > 0
        shares += (100 * (hits & converged[:, None]).mean(0))[is_free].tolist()
    return shares, sets - converged.sum()


def as_row(name: str, rows: int, shares: list[float], n_irregular: int, is_enough: bool) -> list:
    assert not is_enough or 93 <= min(shares) <= max(shares) <= 97, (name, shares)
    spread = [f"{share:.1f}" for share in (min(shares), np.median(shares), max(shares))]
    return [name, f"{rows:,}", *spread, str(n_irregular)]


def print_coverage(sets: int, rows: Iterator[list[str]]) -> None:
    with jax.enable_x64(True):
        print_table(
            f"Coverage of 95% intervals over {sets:,} data sets, in percent, across the parameters",
            ["Model", "Rows", "Lowest", "Median", "Highest", "Irregular fits"],
            rows,
        )


def of_samples(truth: Any, rows: int, extras: dict, sets: int, per_call: int) -> tuple:
    """Tally the coverage over samples from the truth, all with the same covariates."""
    truth = em.initialize(truth, em.Data(truth.sample(0, rows, **extras), **extras), 0)
    return tally(
        truth, lambda key: em.Data(truth.sample(key, rows, **extras), **extras), sets, per_call
    )


def coverage(study: Study, rows: int) -> list[str]:
    found = of_samples(study.truth, rows, study.extras(rows), SETS, _SETS_PER_CALL)
    return as_row(study.name, rows, *found, rows == study.enough)


def main() -> None:
    print_coverage(SETS, (coverage(s, rows) for s in studies() for rows in (s.enough, s.small)))
