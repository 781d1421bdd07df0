"""The bootstrap: refit from the estimate, and match the components up."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
import scipy
from jaxtyping import PyTree

from emjax.execution.replicates import Chunk, Replicates, for_replicates, units_and_weights
from emjax.execution.scheduler import Job
from emjax.families.status import Status, warn
from emjax.inference.estimates import Estimates, Intervals, read_level
from emjax.inference.fitted import Fitted
from emjax.inference.tables import Reported, Summary, report
from emjax.models.latent.engine import require_rows
from emjax.models.switching import Switching
from emjax.runtime.aliases import Tree, UserData
from emjax.runtime.arguments import one_of, whole_number
from emjax.runtime.precision import full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import take
from emjax.search import nudges
from emjax.search.refits import refit
from emjax.search.starts import GIVEN


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Reported):
    """Estimates from replicates of the data, with their components matched to the fit's.

    Attributes:
        parameters: From each name to its values, with a leading axis of replicates.
        n_failed: How many replicates reached no regular maximum, and were left out.
    """

    parameters: dict[str, np.ndarray]
    n_failed: int
    _fitted: Fitted = field(repr=False)

    def standard_errors(self) -> dict[str, np.ndarray]:
        """Compute the standard deviation of each entry over the replicates.

        Returns:
            Arrays with the keys and shapes of the model's parameters.
        """
        return {name: (v - v[0]).std(0, ddof=1) for name, v in self.parameters.items()}

    def intervals(self, level: float = 0.95) -> Intervals:
        """Compute percentile intervals.

        Args:
            level: The coverage of the intervals.

        Returns:
            For each parameter, an array of its shape with a last axis for the two ends.
        """
        ends = (1 - read_level(level)) / 2, (1 + level) / 2
        return {n: np.moveaxis(np.quantile(v, ends, 0), 0, -1) for n, v in self.parameters.items()}

    def apply(self, function: Callable[..., Tree]) -> Tree:
        """Evaluate a function of the model for every replicate.

        Args:
            function: A JAX function that takes a model.

        Returns:
            The function's values, with a leading axis of replicates.
        """
        each = jax.vmap(lambda values: function(self._fitted.model.updated(values).presented()))
        with full_precision():
            return to_host(each(self.parameters))

    def _estimates(self, level: float = 0.95, exponentiate: bool = False) -> Estimates:
        model, header = self._fitted.model, self._fitted.header
        found = self.standard_errors(), self.intervals(level)
        return Estimates(model, header, *found, level, self._fitted.df, exponentiate)

    def to_frame(
        self, library: str = "pandas", *, level: float = 0.95, exponentiate: bool = False
    ) -> UserData:
        """Tabulate the fit's estimates with the bootstrap's errors and intervals.

        Args:
            library: "pandas" or "polars".
            level: The coverage of the intervals.
            exponentiate: Whether to give odds, rate or time ratios, as in `Fit.summary`.

        Returns:
            A frame with the columns of `Fit.to_frame`, and a row for each distinct entry.
        """
        return self._estimates(level, exponentiate).to_frame(library)

    def _report(self) -> Summary:
        count = len(next(iter(self.parameters.values())))
        failures = f", and {self.n_failed} that failed" if self.n_failed else ""
        title = f"Bootstrap of {self._fitted.model.describe()}: {count:,} replicates{failures}"
        return report(title, [self._estimates().rows()])


def bootstrap(
    fitted: Fitted, replicates: int, kind: str, seed: int, progress: bool | None
) -> Bootstrap:
    """Refit replicates of the data from the estimate, under the fit's settings and `max_iter`."""
    count, seed = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
    model, task, data = fitted.model, fitted.task, fitted.rows()
    resamples = one_of("kind", kind, ("nonparametric", "parametric")) == "nonparametric"
    if resamples:
        require_rows(model, "the nonparametric bootstrap", data)
        if np.count_nonzero(units_and_weights(data)[1]) < 2:
            unit = "row or group" if data.positions is None else "sequence"
            raise RefusalError(f"one {unit} cannot be resampled; use kind='parametric'")
    else:
        fitted.refuse_survey("the parametric bootstrap")
        data = data.repeated("the parametric bootstrap")
    # A replicate may need a probability that the estimate has at zero, and EM cannot raise.
    start = nudges.freed(model, fitted.template, fitted.fixed, nudges.floor_for(fitted.scales))
    source = Replicates(model, data, fitted.placed.plan)
    matches = data.labels is None and isinstance(model, Switching) and model.can_reorder(task.fixed)

    def job_of(chunk: Chunk) -> Job[PyTree]:
        sets = source.resampled(chunk, fitted.design) if resamples else source.simulated(chunk)
        ends, statuses = yield from refit(source, start, task, sets, (GIVEN,), chunk)
        return ends.model.parameters(), statuses, source.overlaps(ends.model) if matches else None

    size = source.chunk_size(1, count)
    values, statuses, overlaps = for_replicates(job_of, count, size, seed, progress)
    sound = np.flatnonzero(statuses == Status.CONVERGED)
    check_failures(statuses[statuses != Status.CONVERGED], count)
    models = [source.estimate(take(values, i)) for i in sound]
    if matches:  # By the rows that they claim, which needs no distance between components.
        match = scipy.optimize.linear_sum_assignment
        orders = [match(overlap, maximize=True)[1] for overlap in overlaps[sound]]
        models = [own.reordered(order) for own, order in zip(models, orders)]  # pyright: ignore
    every = [own.parameters() for own in models]
    stacked = {name: np.stack([own[name] for own in every]) for name in model.parameter_names()}
    return Bootstrap(stacked, count - len(sound), fitted)


def check_failures(failed: np.ndarray, count: int) -> None:
    """Warn if many of `count` replicates failed, with these statuses. Raise if too few are left."""
    sentence = f"{len(failed)} of {count} replicates reached no regular maximum"
    ran_out = 2 * np.count_nonzero(failed == Status.MAX_ITER) > len(failed)
    if count - len(failed) < min(count, 2):
        cause = "raise the fit's max_iter" if ran_out else "the model is too rich for these data"
        raise RefusalError(f"{sentence}; {cause}")
    if len(failed) > 0.05 * count:
        advice = " Raise the fit's max_iter." if ran_out else ""
        warn(f"{sentence}, and were left out.{advice}")
