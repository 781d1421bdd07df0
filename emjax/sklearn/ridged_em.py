"""scikit-learn's iteration on emjax's engine: EM with a ridge, until one step changes little."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.engine.algorithms.algorithm import Evaluation, Proposal, Task
from emjax.engine.algorithms.em import EM
from emjax.engine.options import read_task
from emjax.execution.placement import place_in_memory
from emjax.execution.progress import progress_bar
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round, run_job
from emjax.execution.workers import available_threads
from emjax.families.elliptical.quadratics import Moments
from emjax.families.flags import Flag
from emjax.families.gaussian import Gaussian
from emjax.families.status import Status
from emjax.models.mixture import Mixture
from emjax.models.model import M
from emjax.numerics.special import per_component
from emjax.parameters.prior import setting
from emjax.parameters.restrictions import NOTHING_FIXED, Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.precision import full_precision, to_host
from emjax.runtime.trees import take

LEAST_COUNT = 10 * float(np.finfo(float).eps)
"""scikit-learn gives each component so much of a row at the origin, so that none is empty."""


class End(NamedTuple):
    """Where one run stopped."""

    parameters: Any
    """The result of its last M-step."""
    lower_bounds: np.ndarray
    """scikit-learn's `lower_bound` in each iteration."""
    status: Status


class Ridged(Gaussian):
    """A Gaussian whose variances have `ridge` added to them, and no floor besides."""

    ridge: Scalar = setting("reg_covar", least=0, default=0)

    def maximize(self, statistics: Moments, rows: Responsibilities, fixed: Fixed) -> Self:
        return self.of_rows(statistics)

    def of_rows(self, statistics: Moments) -> Self:
        """Give each component the mean of its rows, and their covariance with the ridge."""
        form, counts = self.form, statistics.count + LEAST_COUNT
        shift = (statistics.first - LEAST_COUNT * self.mean) / counts[:, None]
        squares = statistics.about(shift, form.metric).second
        pooled = form.pool(squares / per_component(counts, squares), counts)
        pooled += form.metric.from_diagonal(jnp.full_like(self.mean, self.ridge))
        covariance = form.estimate(pooled, counts, pooled, None)
        return self.updated({"mean": self.mean + shift, "covariance": covariance})

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        return []


class UntilSmallChange(EM):
    """Plain EM that ends once a step changes the log-likelihood, either way, by under `change`."""

    always_ascends: ClassVar[bool] = False

    change: Scalar

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        return Proposal(start, True, None, jnp.array(False))

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        is_small = jnp.abs(evaluation.gain) < self.change
        return Proposal(evaluation.em_step(task), True, None, is_small)


def side_by_side(
    rows: np.ndarray,
    models: list[Mixture],
    algorithm: UntilSmallChange,
    settings: Any,
    earlier: float,
) -> list[End]:
    """Run from all the models, in float64, for at least one iteration.

    `settings` is the estimator, and `earlier` the objective that the first is compared with.
    """
    data: Any = Data(np.asarray(rows, np.float64))
    # The engine counts the pass that evaluates the start as iteration 0.
    task = read_task(models[0], data, NOTHING_FIXED, algorithm, "gain", 0, settings.max_iter - 1)
    with full_precision():
        placed = place_in_memory(models[0], data, task, len(models), available_threads())
        models = [to_host(placed.plan.padding.added(model)) for model in models]
        runs = Runs(jax.tree.map(lambda *own: np.stack(own), *models), placed.runner(task), 0)
    runs.states.history[:, -1] = earlier
    with progress_bar(len(runs), bool(settings.verbose)) as report:

        def job() -> Job[None]:
            while len(chosen := np.flatnonzero(runs.unfinished())):
                report(len(runs) - len(chosen), None)
                yield [Round(runs, chosen, placed.plan.round_length)]

        run_job(job(), placed.plan.threads)
    return [
        End(take(runs.states.proposal.model, run), runs.trace(run), Status(runs.states.status[run]))
        for run in range(len(runs))
    ]
