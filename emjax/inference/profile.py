"""The profile likelihood, and the intervals within which it is close to its maximum."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import jax
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from emjax.data.blocks import Blocks
from emjax.data.data import Names
from emjax.engine.algorithms.algorithm import Task
from emjax.engine.loop import State, concluded
from emjax.engine.options import DEFAULT_MAX_ITER
from emjax.execution.runs import Runs
from emjax.execution.scheduler import run_job, together
from emjax.families.status import Status, warn
from emjax.inference.estimates import Intervals, half_width
from emjax.inference.fitted import Fitted
from emjax.models.model import Model, objective_on
from emjax.parameters.coordinates import Chart
from emjax.parameters.entries import entries, flat_places
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import Scalar
from emjax.runtime.precision import cast, full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, take
from emjax.search.race import Race
from emjax.search.search import Search

_FARTHEST = 100.0
"""A profile that is still high this many standard errors away is taken never to fall."""


def _require_likelihood(model: Model) -> None:
    if not model.traits.has_likelihood:
        raise TypeError(f"{model.describe()} defines no log_density to profile")


def profile_likelihood(
    fitted: Fitted, starts: Sequence[Model], name: str
) -> Float[np.ndarray, " n"]:
    """Maximise from each start by the fit's algorithm, with the parameter `name` held as well."""
    task = replace(fitted.task, fixed=fitted.fixed.holding(name))
    _require_likelihood(fitted.model)
    if fitted.occupied is not None:
        kind = type(task.algorithm).__name__
        raise RefusalError(f"{kind} does not maximise the likelihood, so its fit has no profile")
    if task.tol == 0 or task.max_iter == 0:  # The fit only counted iterations, so has no rule.
        tol = task.algorithm.default_tol(task.stop)
        task = replace(task, tol=np.full_like(task.tol, tol), max_iter=np.int32(DEFAULT_MAX_ITER))
    with fitted.placed.reading():
        runner, dtype = fitted.placed.runner(task), task.tol.dtype
        models = (cast(to_host(start.named(Names())), dtype) for start in starts)
        every = [Runs(take(model, None), runner, 0) for model in models]
        # With no moves, a search still frees a probability that the estimate had at zero.
        searches = (Search(Race(runs), fitted.template, None, 0, None) for runs in every)
        run_job(together(search.job() for search in searches), runner.plan.threads)
        maxima = [_maximum(runner.task, take(runs.states, 0)) for runs in every]
    for position, runs in enumerate(every):
        if (status := Status(runs.statuses[0])) != Status.CONVERGED:
            warn(f"At value {position}: {status.advice}")
    return np.array(maxima)


def _maximum(task: Task, end: State) -> Scalar:
    """Give the log-likelihood plus any log-prior, even if the run maximised something else."""
    if task.algorithm.maximizes_likelihood:
        return end.objective
    return end.objective - end.log_likelihood + jax.jit(concluded)(end, task).log_likelihood


def profile_intervals(fitted: Fitted, names: Sequence[str], level: float) -> Intervals:
    """Find each entry's extremes over the likelihood region, starting from the Wald ends."""
    _require_likelihood(fitted.model)
    fitted.refuse_survey("a profile interval")
    fitted.rows()  # Its many passes would each read data that are in shards again.
    inverse, _, errors = fitted.inverse_information()
    z, values = half_width(level), fitted.model.parameters()
    axes = np.asarray(inverse.root * inverse.scale[:, None], np.float64)
    axes = axes[:, axes.any(0)]
    intervals = {n: np.stack([np.where(errors[n] == 0, values[n], np.nan)] * 2, -1) for n in names}
    every = entries(fitted.model, fitted.header)
    chosen = [e for e in every if e.name in names and errors[e.name][e.place] > 0]

    with full_precision():
        # Rounding in float32 would be as large as the fall that is sought.
        model, blocks = jax.device_put(cast((fitted.model, fitted.placed.blocks), np.float64))
        for entry in chosen:
            value, constraint = np.asarray(values[entry.name]), model.constraints(None)[entry.name]
            with np.errstate(all="ignore"):
                limits = np.array(constraint.interval(value, np.full(value.shape, np.inf)))
            place = int(flat_places(model)[entry.name][entry.place])
            measure = cache(partial(_measure, model, blocks, fitted.fixed, axes, place))
            for side, sign in enumerate((-1, 1)):
                end = _extreme(measure, axes.shape[1], sign * z, limits[side, *entry.place])
                intervals[entry.name][*entry.place, side] = end
                if np.isnan(end):
                    warn(f"The profile of {entry} could not be followed.")
    for name, ends in intervals.items():
        is_distinct = fitted.model.constraints(None)[name].distinct(values[name].shape)
        if not is_distinct.all() and ends.ndim > 2 and ends.shape[-2] == ends.shape[-3]:
            is_mirrored = np.isnan(ends) & (errors[name] > 0)[..., None]
            intervals[name] = np.where(is_mirrored, ends.swapaxes(-2, -3), ends)
    return intervals


def _extreme(measure: Callable, size: int, z: float, limit: float) -> float:
    """Find one end of an interval: `limit` if the profile never falls, or NaN on failure.

    `measure` gives the objective, the entry and their gradients, at a point whose coordinates are
    in standard errors.
    """
    (top, centre), (_, slope) = measure((0.0,) * size)
    error = np.linalg.norm(slope) * np.sign(z)
    result = scipy.optimize.minimize(
        lambda point: (centre - measure(tuple(point))[0][1]) / error,
        z * slope / abs(error),
        jac=lambda point: -measure(tuple(point))[1][1] / error,
        method="SLSQP",
        bounds=[(-_FARTHEST, _FARTHEST)] * size,
        constraints={
            "type": "ineq",
            "fun": lambda point: measure(tuple(point))[0][0] - top + z * z / 2,
            "jac": lambda point: measure(tuple(point))[1][0],
        },
        options={"ftol": 1e-9, "maxiter": 300},
    )
    objective, end = measure(tuple(result.x))[0]
    spare = objective - top + z * z / 2
    if spare > 1e-3 and np.abs(result.x).max() > 0.99 * _FARTHEST:
        return limit
    return end if spare > -1e-3 and (result.success or spare < 1e-3) else np.nan


def _measure(
    model: Model, blocks: Blocks, fixed: Fixed, axes: np.ndarray, place: int, point: tuple
) -> tuple:
    values, slopes = jax.device_get(_objective_and_entry(model, blocks, fixed, place, axes @ point))
    return np.nan_to_num(values, nan=-1e30, neginf=-1e30), np.nan_to_num(slopes) @ axes


@partial(jax.jit, static_argnames="fixed")
def _objective_and_entry(
    model: Model, blocks: Blocks, fixed: Fixed, place: Int[Array, ""], free: Float[Array, " free"]
) -> tuple[Array, Array]:
    chart = Chart(model, fixed, blocks.scales)
    functions = (
        objective_on(chart, blocks),
        lambda u: ravel_pytree(chart.at(u).parameters())[0][place],
    )
    values, slopes = zip(*(jax.value_and_grad(function)(free) for function in functions))
    return jax.numpy.stack(values), jax.numpy.stack(slopes)
