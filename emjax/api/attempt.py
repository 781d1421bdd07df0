"""One model on its way to a `Fit`: its checks, its starts, its job and its result."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from emjax.api.breaches import check_restrictions
from emjax.api.frequencies import doubt_about_weights
from emjax.api.layouts import DataLayouts
from emjax.api.outcomes import outcomes_of
from emjax.api.result import Fit
from emjax.api.series import Series
from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.engine.algorithms.algorithm import Algorithm
from emjax.engine.options import DEFAULT_MAX_ITER, read_task
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, run_job
from emjax.execution.shards.processes import read_mesh
from emjax.execution.shards.scan import Scan
from emjax.execution.workers import available_threads
from emjax.families.status import Status
from emjax.inference.fitted import Fitted, are_occupied
from emjax.models.model import Model
from emjax.models.problem import Problem, check_row_count
from emjax.runtime.archive import AnyPath
from emjax.runtime.arguments import whole_number
from emjax.runtime.precision import cast, full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace, take
from emjax.search.ladder import Ladder
from emjax.search.race import Race
from emjax.search.search import Search, depth_for
from emjax.search.stages import on_all_rows
from emjax.search.starts import make_starts, plan_methods, sample_for_starts

_DEPTH_IN_A_SERIES = 1 / 16
"""A selection needs its criteria to a unit or two, and has many candidates to search."""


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
    mesh: Any = None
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
        self,
        problem: Problem,
        options: Options,
        scan: Scan | None = None,
        series: Series | None = None,
        n_first: int | None = None,
    ):
        """Check a problem and make its starts, or only the first `n_first` of them.

        With a `scan`, the problem holds only a few of the rows.
        """
        if is_traced((problem.model, problem.data)):
            raise TypeError("fit runs on the host; under jit, vmap or grad use emjax.solve")
        self.problem, self.options, self.scan, self.seed = problem, options, scan, int(options.seed)
        data, self.kept = problem.data.on_host().without_weightless_rows()
        named = replace(data, names=problem.prepared_names)
        self.data, self.header = data, named.header()
        check_row_count(problem.model, scan.reservoir.rows if scan else data, options.algorithm)
        if unseen := named.unseen_columns():
            raise RefusalError(
                f"{name_column(named.columns, unseen[0])} has no values; leave it out"
            )
        problem.model.check_estimable(named, problem.fixed)
        self.methods = plan_methods(problem.model, data, options.init, options.restarts)
        settings = options.algorithm, options.stop, options.tol, options.max_iter
        task = read_task(problem.model, data, problem.fixed, *settings)
        self.model: Any
        self.model, self.task = cast(to_host((problem.model, task)), data.y.dtype)
        algorithm = self.task.algorithm
        if algorithm.bounds_evidence and problem.given.design is not None:
            raise TypeError(f"{type(algorithm).__name__} needs independent rows, not a survey's")
        shares_code = algorithm.takes_capacity and not (algorithm.bounds_evidence or problem.fixed)
        self.series = series if shares_code else None
        mesh, self.threads = read_mesh(options.mesh), options.threads or available_threads()
        self.work: Search | Ladder
        with full_precision():
            arguments = self.model, self.task, data, scan, self.series, mesh
            layouts = DataLayouts(*arguments, self.threads, self.seed)
            self.placed, self.layout = layouts.all_rows(len(self.methods))
            if layouts.is_sampled:
                rows = layouts.for_a_ladder(self.layout)
                self.work = Ladder(self.model, rows, self.methods, self.seed, options.search)
            else:
                self.work = self._search(layouts.rows_for_starts(), n_first)

    def job(self, is_hurried: bool = False) -> Job[None]:
        """Make the scheduler's job. If it `is_hurried`, it leaves out the moves on small data."""
        is_race = is_hurried and isinstance(self.work, Search)
        return self.work.race.job() if is_race else self.work.job()

    def add_remaining_starts(self) -> None:
        """Enter the starts beyond the first ones in the race."""
        first = len(self.work.race.runs)
        if isinstance(self.work, Search) and first < len(self.methods):
            generator = np.random.default_rng([self.seed, first])
            runs = self._begin(self.work.sample, slice(first, None), generator)
            self.work.extend(runs, np.arange(first, len(self.methods)))

    def result(self) -> Fit:
        """Report the best run so far. Raise if none has a finite likelihood."""
        search, stages = self.work, []
        if isinstance(search, Ladder):
            run_job(search.cut_short(), self.threads)
            search, stages = search.final, search.stages
        stages, runs = on_all_rows([*stages, search.stage()]), search.race.runs
        best, names = search.best, self.problem.names
        outcomes, traces = outcomes_of(stages, self.methods)
        winner = search.origins[best]
        start = self.layout.restored(to_host(take(runs.starts, best)))
        if outcomes[winner].status == Status.NON_FINITE:
            subject = "the start" if len(outcomes) == 1 else f"all {len(outcomes)} starts"
            cause = None if self.scan else _cause_of_failure(start, self.problem.given)
            raise RefusalError(f"{subject} failed. {cause or Status.NON_FINITE.advice}")
        state = to_host(take(runs.states, best))
        model, counts = self.layout.restored(state.model), state.counts[: self.model.n_latent]
        with full_precision():
            if self.problem.may_sort():
                model, counts = to_host(model.in_canonical_order(counts, self.model))
                if self.task.algorithm.bounds_evidence:
                    order = np.argsort(~are_occupied(counts, self.layout.scales), kind="stable")
                    model, counts = to_host((model.reordered(order), counts[order]))
        check_restrictions(model, self.model, self.task.fixed)
        if not model.traits.has_likelihood:
            traces = tuple(np.full_like(trace, np.nan) for trace in traces)
        settings = self.model, self.task, self.options.search
        given, rows = self.problem.given, (self.header, self.placed, self.kept)
        design = given.design and given.design.only(np.s_[:] if self.kept is None else self.kept)
        stand_in = self.layout.stand_in(model)
        fitted = Fitted(model, *settings, counts, *rows, stand_in, design, given.source)
        if self.task.algorithm.bounds_evidence:
            log_likelihood = fitted.log_likelihood()
        else:
            with full_precision():
                log_likelihood = runs.runner.log_likelihood(state)
        n_missing = self.scan.summary.n_missing if self.scan else given.count_missing()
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
            n_agreed=outcomes.count_like(winner, search.race.margin(best)),
            n_moves=int(search.n_moves[best]),
            n_missing=n_missing,
            _fitted=fitted,
            _caveat=None if self.scan else doubt_about_weights(given),
            n_left_out=0 if self.scan else given.n_left_out,
            _n_censored=self.scan.summary.n_censored if self.scan else n_censored,
        )

    def _search(self, rows: Data, n_first: int | None) -> Search:
        generator, given = np.random.default_rng(self.seed), self.layout.stand_in(self.model)
        sample = sample_for_starts(self.model, rows, generator)
        depth = depth_for(len(self.methods)) if self.options.search else None
        depth = depth * _DEPTH_IN_A_SERIES if depth and self.series else depth
        race = Race(self._begin(sample, slice(0, n_first), generator))
        return Search(race, given, sample, self.seed, depth)

    def _begin(self, sample: Data, span: slice, generator: np.random.Generator) -> Runs:
        arguments = self.layout.stand_in(self.model), sample, self.layout.scales, self.methods[span]
        starts = make_starts(
            *arguments, generator, self.series and self.series.partition, self.threads
        )
        return Runs(starts, self.layout.runner, self.seed, first=span.start)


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
