"""One step, and one whole run, as pure functions."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Generic

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from emjax.algorithms.algorithm import Algorithm, M
from emjax.core.blocks import cut
from emjax.core.data import Data
from emjax.core.parameters import Fixed
from emjax.core.precision import call
from emjax.core.problem import pose
from emjax.core.status import Status
from emjax.core.trees import replace
from emjax.fitting import loop
from emjax.fitting.options import DEFAULT_MAX_ITER, read_max_iter, read_settings


class Solution(eqx.Module, Generic[M]):
    """The end of one run.

    Attributes:
        model: The final parameters.
        log_likelihood: Of `model`.
        status: An integer that compares with the members of `Status`.
        n_iter: The number of iterations made.
    """

    model: M
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    n_iter: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == int(Status.CONVERGED)


def step(model: M, data: Any, *, fixed: str | Iterable[str] = ()) -> tuple[M, Float[Array, ""]]:
    """One EM step. Works under `jit`, `vmap` and `grad`.

    Returns:
        The updated model, and the log-likelihood of the model that was passed in.
    """
    problem = pose(model, data, fixed)
    model.require_parameters()
    updated, log_likelihood = call(
        _step, problem.data.y, problem.model, problem.data, fixed=problem.fixed
    )
    return updated.named(model.names), log_likelihood


def solve(
    model: M,
    data: Any,
    *,
    algorithm: Algorithm | None = None,
    stop: str = "gain",
    tol: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    fixed: str | Iterable[str] = (),
) -> Solution[M]:
    """Iterate from one start. Works under `jit` and `vmap`. The options are those of `fit`.

    It neither warns nor raises when a run goes wrong: read the solution's `status`.
    """
    problem = pose(model, data, fixed)
    model.require_parameters()
    settings = read_settings(algorithm, stop, tol, problem.fixed)
    solution = call(
        _solve, problem.data.y, problem.model, problem.data, settings, read_max_iter(max_iter)
    )
    return replace(solution, model=solution.model.named(problem.names))


@partial(jax.jit, static_argnames="fixed")
def _step(model: M, data: Data, fixed: Fixed) -> tuple[M, Float[Array, ""]]:
    blocks = cut(data, model.block_rows(data.header()))
    score = model.e_step(blocks)
    return model.m_step(score, blocks, fixed), score.log_likelihood


@jax.jit
def _solve(model: M, data: Data, settings: loop.Settings, max_iter: Int[Array, ""]) -> Solution[M]:
    blocks = cut(data, model.block_rows(data.header()))
    state = loop.run(loop.begin(model, settings), blocks, settings, max_iter)
    status = loop.verdict(state, blocks, settings)
    return Solution(state.model, state.log_likelihood, status, state.n_iter)
