"""The profile likelihood."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from emjax.data.data import Names
from emjax.engine.loop import State
from emjax.engine.options import DEFAULT_MAX_ITER
from emjax.engine.stopping import RULES
from emjax.execution.runner import Runner
from emjax.execution.runs import Runs
from emjax.execution.scheduler import run_job, together
from emjax.families.status import FitWarning, Status
from emjax.inference.fitted import Fitted
from emjax.models.model import Model
from emjax.runtime.precision import cast, full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, take
from emjax.search.race import Race
from emjax.search.search import Search


def profile_likelihood(
    fitted: Fitted, starts: Sequence[Model], name: str
) -> Float[np.ndarray, " n"]:
    """Maximise from each start by the fit's algorithm, with the parameter `name` held as well."""
    task = replace(fitted.task, fixed=fitted.fixed.holding(name))
    if not fitted.model.traits.has_likelihood:
        raise TypeError(f"{fitted.model.describe()} defines no log_density to profile")
    if task.algorithm.bounds_evidence:
        kind = type(task.algorithm).__name__
        raise RefusalError(f"{kind} does not maximise the likelihood, so its fit has no profile")
    if task.tol == 0 or task.max_iter == 0:  # The fit only counted iterations, so has no rule.
        tol = task.algorithm.default_tol or RULES[task.stop].default_tol
        task = replace(task, tol=np.full_like(task.tol, tol), max_iter=np.int32(DEFAULT_MAX_ITER))
    with full_precision(), fitted.placed.reading():
        runner, dtype = fitted.placed.runner(task), task.tol.dtype
        models = (cast(to_host(start.named(Names())), dtype) for start in starts)
        every = [Runs(take(model, None), runner, 0) for model in models]
        # With no moves, a search still frees a probability that the estimate had at zero.
        searches = (Search(Race(runs), fitted.template, None, 0, None) for runs in every)
        run_job(together(search.job() for search in searches), runner.plan.threads)
        maxima = [_maximum(runner, take(runs.states, 0)) for runs in every]
    for position, runs in enumerate(every):
        if (status := Status(runs.statuses[0])) != Status.CONVERGED:
            warnings.warn(f"At value {position}: {status.advice}", FitWarning, stacklevel=3)
    return np.array(maxima)


def _maximum(runner: Runner, end: State) -> Any:
    """Give the log-likelihood plus any log-prior, even if the run maximised something else."""
    if runner.task.algorithm.maximizes_likelihood:
        return end.objective
    return end.objective - end.log_likelihood + runner.log_likelihood(end)
