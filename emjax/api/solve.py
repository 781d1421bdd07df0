"""One start, one step and one whole run, as pure functions."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Generic

import jax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from emjax.api.breaches import check_restrictions
from emjax.data.blocks import Blocks
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.engine import implicit, loop
from emjax.engine.algorithms.algorithm import Algorithm, Task
from emjax.engine.algorithms.em import EM
from emjax.engine.batching import run_until
from emjax.engine.gradients import Implicit, Unrolled
from emjax.engine.loop import State
from emjax.engine.m_step import m_step
from emjax.engine.options import DEFAULT_MAX_ITER, read_task
from emjax.families.fittable import F
from emjax.families.status import Status
from emjax.models.latent.engine import require_e_step
from emjax.models.model import M, block_rows_for
from emjax.models.problem import check_row_count, validate
from emjax.models.refining import refined_for, warn_if_coarse
from emjax.numerics import partitions
from emjax.parameters.coordinates import imposed
from emjax.parameters.parametrised import is_complete, require_parameters
from emjax.parameters.priming import primed, with_maximizers_of
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import as_key, one_of, whole_number
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, is_traced, replace, take
from emjax.runtime.user_code import own_changes_ignored
from emjax.search.race import best_first, ranks_of
from emjax.search.starts import GIVEN, draw_starts, plan_methods


class Solution(Module, Generic[F]):
    """The end of one run. `solve` makes it.

    Attributes:
        model: The model at the end of the run.
        log_likelihood: The log-likelihood of `model`, a scalar; NaN if the model defines none.
        status: A scalar integer that compares with the members of `Status`.
        n_iter: The number of iterations made, a scalar.

    Examples:
        >>> import emjax as em
        >>> solution = em.solve(em.Linkage(theta=0.5), [125, 18, 20, 34])
        >>> bool(solution.converged), em.Status(solution.status).name
        (True, 'CONVERGED')
    """

    model: F
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    n_iter: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the stopping rule was met at a regular maximum."""
        return self.status == int(Status.CONVERGED)


def initialize(model: F, data: UserData, key: PRNGKeyArray | int, *, init: str = "kmeans") -> F:
    """Fill in the parameters that `model` lacks. Works under `jit` and `vmap`.

    Args:
        model: Parameters that it has are kept. Given means decide the partition by themselves.
        data: The observations.
        key: A JAX random key, or an integer seed.
        init: How to partition the rows: "kmeans", "kmeans++", "whitened_kmeans", "random_rows",
            "random_partition", "hierarchical" or, for rows in time order, "smoothed_kmeans".

    Returns:
        A model of the same kind, with every parameter.

    Examples:
        >>> import emjax as em
        >>> start = em.initialize(em.Mixture(em.Poisson(), 2), [1, 2, 3, 11, 12, 13] * 20, 0)
        >>> start.weights.shape
        (2,)
    """
    problem = validate(model, data)
    check_row_count(problem.model, problem.data)
    method = one_of("init", init, partitions.METHODS)
    method = GIVEN if problem.model.is_anchored() else method
    arguments = problem.model, problem.data, as_key(key)
    start = call(_initialize, problem.data.y, *arguments, method=method)
    return start.named(problem.names).presented()


def step(
    model: F, data: UserData, *, fixed: str | Iterable[str] = ()
) -> tuple[F, Float[Array, ""]]:
    """Make one EM step. Works under `jit`, `vmap` and `grad`.

    Args:
        model: A model with every parameter.
        data: A `Data`, or an array, list or data frame of shape `(rows, columns)`.
        fixed: The names of parameters to hold at their values.

    Returns:
        The updated model, and the scalar log-likelihood of the model that was passed in.

    Examples:
        >>> import emjax as em
        >>> model, log_likelihood = em.step(em.Linkage(theta=0.5), [125, 18, 20, 34])
        >>> round(float(model.theta), 3)
        0.608
    """
    problem = validate(model, data, fixed)
    require_parameters(problem.model)
    require_e_step(problem.model, "step")
    arguments = refined_for(problem.model, problem.data), problem.data
    updated, log_likelihood = call(_step, problem.data.y, *arguments, fixed=problem.fixed)
    return updated.named(model._names).presented(), log_likelihood


def solve(
    model: F,
    data: UserData,
    *,
    algorithm: Algorithm | None = None,
    stop: str = "gain",
    tol: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    fixed: str | Iterable[str] = (),
    restarts: int | None = None,
    init: str | Sequence[str] | None = None,
    key: PRNGKeyArray | int = 0,
    gradient: Implicit | Unrolled | None = None,
) -> Solution[F]:
    """Iterate to a maximum. Works under `jit`, `vmap` and `grad`.

    It neither warns nor raises when a run goes wrong: read the solution's `status`.

    Args:
        model: The start. It must have every parameter, unless `restarts` is given.
        data: A `Data`, or an array, list or data frame of shape `(rows, columns)`.
        algorithm: `Anderson()`, the default, or another algorithm, as for `fit`.
        stop: The stopping rule: "gain", "parameters" or "emmix", as for `fit`.
        tol: The rule's tolerance. With 0, every start runs exactly `max_iter` iterations.
        max_iter: The most iterations that one start may make.
        fixed: What to hold at its given value: parameters, or entries such as "mean[0, waiting]".
        restarts: The number of starts to make. Left out, `model` is the one start.
        init: The method of `initialize` that makes the starts, or a list to take in turn.
        key: For the starts and for a random algorithm: a JAX random key, or an integer seed.
        gradient: How to differentiate the result: `Implicit()`, the default, or `Unrolled(steps)`.
            In a training loop, `Implicit(fallback=Unrolled(3))` keeps it finite.

    Returns:
        The `Solution` of the best run.

    Examples:
        >>> import emjax as em
        >>> solution = em.solve(em.Linkage(theta=0.5), [125, 18, 20, 34])
        >>> round(float(solution.model.theta), 3)
        0.627
    """
    problem = validate(model, data, fixed)
    if restarts is None:
        require_parameters(problem.model)
    n_starts = 1 if restarts is None else whole_number("restarts", restarts, 1)
    methods = plan_methods(problem.model, problem.data, init, n_starts)
    if not isinstance(gradient, Implicit | Unrolled | None):
        raise TypeError(f"gradient must be emjax.Implicit() or emjax.Unrolled(n), not {gradient!r}")
    if isinstance(gradient, Unrolled):
        if not isinstance(algorithm, EM | None) or len(methods) > 1:
            raise RefusalError("Unrolled runs plain EM from one start")
        algorithm = EM()
    task = read_task(*problem[:3], algorithm, stop, tol, max_iter)
    if not is_complete(problem.model):
        task.algorithm.check_size(problem.model, problem.data)
    arguments = problem.model, problem.data, task, as_key(key)
    sorts = not is_complete(problem.model) and problem.may_sort()
    static = {"methods": tuple(methods), "sorts": sorts, "gradient": gradient or Implicit()}
    solution = call(_solve, problem.data.y, *arguments, **static)
    warn_if_coarse(solution.model, problem.data)
    if not is_traced((solution, problem.model)):
        check_restrictions(solution.model, problem.model, problem.fixed)
    return replace(solution, model=solution.model.named(problem.names).presented())


@partial(jax.jit, static_argnames="fixed")
@own_changes_ignored()
def _step(model: M, data: Data, fixed: Fixed) -> tuple[M, Float[Array, ""]]:
    blocks = model.cut(data.with_masked_rows_filled(), block_rows_for(model, data.header()))
    model = imposed(model, fixed)
    expectation = model.e_step(blocks)
    return m_step(primed(model), expectation, blocks, fixed), expectation.log_likelihood


@partial(jax.jit, static_argnames=("methods", "sorts", "gradient"))
@own_changes_ignored()
def _solve(
    model: Any,
    data: Data,
    task: Task,
    key: PRNGKeyArray,
    methods: tuple[str, ...],
    sorts: bool,
    gradient: Implicit | Unrolled,
) -> Solution:
    def cut(data: Data) -> Blocks:
        return task.algorithm.cut(model, data, block_rows_for(model, data.header()))

    live, data = cut(data.with_masked_gaps_filled()), data.with_masked_rows_filled()
    blocks = live if data.weights is None else cut(data)
    if isinstance(gradient, Unrolled):
        start = take(draw_starts(model, data, blocks.scales, key, methods), 0)
        return _unroll(start, task.on(blocks), gradient.steps)

    frozen = jax.lax.stop_gradient((model, data, task.on(blocks)))
    state, status = _best_run(*frozen, key, methods)
    fitted, counts = state.model, state.counts
    if sorts:
        fitted, counts = fitted.in_canonical_order(counts, model)
    is_regular = (state.status <= int(Status.MAX_ITER)) & (status < int(Status.COLLAPSED))
    converged = state.status == int(Status.CONVERGED)
    end = implicit.RunEnd(fitted.parameters(), state.log_likelihood, counts, converged, is_regular)
    own = jax.lax.stop_gradient(task)
    parameters, log_likelihood = implicit.attach(
        (model, live), end=end, task=own, gradient=gradient
    )
    fitted = with_maximizers_of(fitted, model.updated(parameters))
    return Solution(fitted, log_likelihood, status, state.n_iter)


def _best_run(
    model: M, data: Data, task: Task, key: PRNGKeyArray, methods: tuple[str, ...]
) -> tuple[State[M], Int[Array, ""]]:
    """Run from every start, and return the winner's last state and its status."""

    def run(start: M, key: PRNGKeyArray) -> tuple[State[M], Array]:
        state = run_until(loop.begin(start, task, key, loop.LEAST_HISTORY), task.max_iter, task)
        return loop.concluded(state, task), loop.final_status(state, task)

    starts = draw_starts(model, data, task.blocks.scales, key, methods)
    key = jax.random.fold_in(key, 1)
    if len(methods) == 1:
        return run(take(starts, 0), key)
    states, statuses = jax.vmap(run)(starts, jax.random.split(key, len(methods)))
    objectives = loop.objectives(states, ranks_of(statuses).argmin(), task)
    return take((states, statuses), best_first(statuses, objectives)[0])


def _unroll(start: M, task: Task, steps: int) -> Solution[M]:
    blocks, frozen = task.blocks, jax.lax.stop_gradient(task)

    def advance(carry: tuple[M, State], _: None) -> tuple[tuple[M, State], None]:
        model, state = carry
        expectation = model.e_step(blocks)
        updated = m_step(model, expectation, blocks, task.fixed)
        return (updated, judged(state, model, expectation)), None

    def judged(state: State, model: M, expectation: Expectation) -> State:
        model, expectation = jax.lax.stop_gradient((model, expectation))
        state = replace(state, proposal=replace(state.proposal, model=model))
        return loop.judge(state, expectation, frozen)[0]

    start = primed(imposed(start, task.fixed))
    state = loop.begin(jax.lax.stop_gradient(start), frozen, jax.random.key(0), loop.LEAST_HISTORY)
    model, state = jax.lax.scan(jax.checkpoint(advance), (start, state), length=steps)[0]
    expectation = model.e_step(blocks)
    state = judged(state, model, expectation)
    status = loop.final_status(state, frozen)
    return Solution(model, expectation.log_likelihood, status, state.n_iter)


@compiled("method")
def _initialize(model: M, data: Data, key: PRNGKeyArray, method: str) -> M:
    data = data.with_masked_rows_filled()
    scales = model.cut(data, block_rows_for(model, data.header())).scales
    return take(draw_starts(model, data, scales, key, (method,)), 0)
