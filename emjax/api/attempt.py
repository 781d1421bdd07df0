"""One model on its way to a `Fit`: its checks, its starts, its job and its result."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from emjax.api.breaches import check_restrictions
from emjax.api.frequencies import doubt_about_weights
from emjax.api.outcomes import outcomes_of
from emjax.api.result import Fit
from emjax.data.completed import Incomplete
from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.engine.algorithms.algorithm import Algorithm
from emjax.engine.options import DEFAULT_MAX_ITER, read_task
from emjax.execution.layouts import Layouts, Series
from emjax.execution.scheduler import run_job
from emjax.execution.shards.processes import read_mesh
from emjax.execution.shards.scan import Scan
from emjax.execution.workers import available_threads
from emjax.families.status import Status
from emjax.inference.fitted import Fitted
from emjax.models.model import Model
from emjax.models.problem import Problem
from emjax.models.refining import as_fine_as, refined
from emjax.runtime.aliases import Counts
from emjax.runtime.archive import AnyPath
from emjax.runtime.arguments import whole_number
from emjax.runtime.precision import cast, full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace
from emjax.search.ladder import Ladder
from emjax.search.starts import plan_methods
from emjax.search.strategy import Direct


class Options(NamedTuple):
    """The keywords of `fit`."""

    restarts: int = 32
    init: str | Sequence[str] | None = None
    search: bool = True
    seed: int = 0
    algorithm: Algorithm | None = None
    stop: str = "gain"
    tol: float | None = None
    max_iter: int = DEFAULT_MAX_ITER
    fixed: str | Iterable[str] = ()
    threads: int | None = None
    progress: bool | None = None
    mesh: Mesh | Sequence | None = None
    checkpoint: AnyPath | None = None
    checkpoint_every: float = 60.0

    def check(self) -> None:
        """Raise if an option that the loop does not check is invalid."""
        whole_number("restarts", self.restarts, 1)
        whole_number("seed", self.seed, 0)
        whole_number("threads", 1 if self.threads is None else self.threads, 1)
        if not self.checkpoint_every >= 0:
            raise RefusalError(f"checkpoint_every must be seconds, not {self.checkpoint_every}")


class Attempt:
    """A problem that has been checked and laid out, with its starts ready to race."""

    def __init__(
        self, problem: Problem, options: Options, scan: Scan | None, series: Series | None = None
    ):
        """Check a problem and make its starts. With a `scan`, it holds only a few of the rows."""
        if is_traced((problem.model, problem.data)):
            raise TypeError("fit runs on the host; under jit, vmap or grad use emjax.solve")
        self.problem, self.options, self.scan, seed = problem, options, scan, int(options.seed)
        data, self.kept = problem.data.on_host().without_weightless_rows()
        named = replace(data, names=problem.prepared_names)
        design = problem.given.design
        self.data, self.header = data, named.header()
        self.design = design if self.kept is None else design and design.only(self.kept)
        settings = problem.fixed, options.algorithm, options.stop, options.tol, options.max_iter
        task = read_task(problem.model, replace(data, design=self.design), *settings)
        task.algorithm.check_size(problem.model, scan.reservoir.rows if scan else data)
        if unseen := named.unseen_columns():
            column = name_column(named.columns, unseen[0])
            raise RefusalError(f"{column} has no values; leave it out")
        is_whole = scan is None and data.unit == "sequence"
        named = replace(named, source=problem.given.source) if is_whole else named
        problem.model.check_estimable(named, problem.fixed)
        self.methods = plan_methods(problem.model, data, options.init, options.restarts)
        self.model, self.task = cast(to_host((problem.model, task)), data.y.dtype)
        mesh, self.threads = read_mesh(options.mesh), options.threads or available_threads()
        with full_precision():
            layouts = Layouts(self.model, self.task, data, scan, series, mesh, self.threads, seed)
            strategy = Ladder if layouts.is_sampled else Direct
            self.work = strategy(layouts, self.methods, options.search)

    def result(self) -> Fit:
        """Report the best run so far. Raise if none has a finite likelihood."""
        run_job(self.work.cut_short(), self.threads)
        search, given, names = self.work.final, self.problem.given, self.problem.names
        outcomes, traces = outcomes_of([*self.work.stages, search.stage()], self.methods)
        best, (start, model, counts) = search.best, search.ending()
        winner = search.origins[best]
        if outcomes[winner].status == Status.NON_FINITE:
            subject = "the start" if len(outcomes) == 1 else f"all {len(outcomes)} starts"
            cause = None if self.scan else _cause_of_failure(start, given)
            raise RefusalError(f"{subject} failed. {cause or Status.NON_FINITE.advice}")
        if self.problem.may_sort():
            model, counts = self._in_order(model, counts)
        check_restrictions(model, self.model, self.task.fixed)
        settings = self.model, self.task, self.options.search
        placed, unit = self.work.placed, self.data.unit
        n_units = float(placed.blocks.scales.total_weight)
        if unit != "row":
            # A survey's weights are not frequencies, so each of its subjects counts once.
            counted = replace(self.data, unit_weights=None) if self.design else self.data
            n_units = self.scan.summary.n_units if self.scan else counted.count_units()
        rows = self.header, placed, self.kept, unit, n_units, self.design, given.source
        has_gaps = given.has_missing and self.scan is None
        incomplete = Incomplete.of(given, self.problem.table) if has_gaps else None
        numbering = None if self.scan or unit == "row" else np.asarray(given.units())
        fitted = Fitted(model, *settings, counts, *rows, incomplete, numbering=numbering)
        log_likelihood = float(search.race.runs.states.log_likelihood[best])
        if not model.traits.has_likelihood:
            log_likelihood, traces = np.nan, tuple(np.full_like(trace, np.nan) for trace in traces)
        elif not self.task.algorithm.maximizes_likelihood:
            log_likelihood = fitted.passes.log_likelihood()
        n_censored = given.censoring.count_wide() if given.censoring else 0
        return Fit(
            model=model.named(names).presented(),
            log_likelihood=log_likelihood,
            status=outcomes[winner].status,
            n_iter=outcomes[winner].n_iter,
            trace=traces[winner],
            traces=traces,
            start=start.named(names).presented(),
            starts=outcomes,
            n_agreed=outcomes.count_like(winner, float(search.race.margin(best))),
            n_moves=int(search.n_moves[best]),
            n_missing=self.scan.summary.n_missing if self.scan else given.count_missing(),
            _fitted=fitted,
            _caveat=None if self.scan else doubt_about_weights(given),
            n_left_out=0 if self.scan else given.n_left_out,
            _n_censored=self.scan.summary.n_censored if self.scan else n_censored,
        )

    def refined_result(self) -> Fit:
        """Report the best run; but if the model approximates too coarsely there, run on from it."""
        fit = self.result()
        fitted = fit._fitted.live()
        longest = self.scan.summary.longest if self.scan else self.data.longest()

        def log_likelihood(model: Model) -> np.ndarray:
            passes = dataclasses.replace(fitted.passes, model=model)
            value = fit.log_likelihood if model is fitted.model else passes.log_likelihood()
            return np.array(value, self.data.y.dtype)  # Its type says how it is rounded.

        model, doubt = refined(fitted.model, longest, log_likelihood)
        if model is fitted.model:
            if doubt:
                fit = dataclasses.replace(fit, _fitted=dataclasses.replace(fitted, doubt=doubt))
            return fit
        again = Attempt(self.problem._replace(model=model), self.options, self.scan)
        run_job(again.work.job(), self.threads)
        found = again.refined_result()
        template = as_fine_as(self.model, found._fitted.model)
        kept = {name: getattr(fit, name) for name in ("starts", "traces", "n_agreed", "n_moves")}
        own = dataclasses.replace(found._fitted.live(), template=template)
        return dataclasses.replace(found, _fitted=own, **kept)

    def _in_order(self, model: Any, counts: Counts) -> tuple[Model, Counts]:
        """Sort the components, with any that the algorithm has left unused last."""
        with full_precision():
            model, counts = to_host(model.in_canonical_order(counts, self.model))
            occupied = self.task.algorithm.occupied(counts, self.work.final.scales)
            if occupied is None:
                return model, counts
            order = np.argsort(~np.isin(range(len(counts)), occupied), kind="stable")
            return to_host((model.reordered(order), counts[order]))


def _cause_of_failure(start: Model, data: Data) -> str | None:
    """Name the first row that the start rules out, if that is what went wrong."""
    try:
        impossible = np.isneginf(start.log_prob(data))
    except (RefusalError, TypeError):  # The start itself is not finite, or has no likelihood.
        return None
    if impossible.shape != (data.n_rows,):
        return None
    rows = np.flatnonzero(impossible & (True if data.weights is None else data.weights > 0))
    if not rows.size:
        return None
    return (
        f"The likelihood was not finite: the observation at {data.place(rows[0])} has probability "
        "zero. EM keeps a probability of zero, so check the zeros of the start, and any labels."
    )
