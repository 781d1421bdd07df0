"""The one place where the host drives runs.

A job is a generator. It yields the runs that it wants advanced by one round, finds them advanced
when it resumes, and in the end returns its result. So a job decides which runs to make, of any
models and on any data, and the scheduler decides how to batch them and on which threads.

`fit`, `select`, the bootstrap, likelihood-ratio tests and profiles each hand `run_job` a job. Runs
that share a `Runner` are packed into batches, whichever job they are from. A round has at most
`HISTORY` iterations, after which the runs that are still wanted are packed anew. On small data the
runs of a batch take turns in a few lanes; otherwise a batch waits for its slowest run.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from emjax.engine.loop import State
from emjax.execution.runner import Bar, Batch, Runner
from emjax.execution.runs import Runs
from emjax.execution.workers import Workers, quiet_blas
from emjax.runtime.precision import fetched, full_precision
from emjax.runtime.trees import concatenated, take

Result = TypeVar("Result")


class Round(NamedTuple):
    """A request to advance the chosen members of a `Runs` by one round."""

    runs: Runs
    chosen: Int[np.ndarray, " chosen"]
    length: int
    """The most iterations that each is to make."""
    bar: Bar | None = None
    """One that has no hope of reaching this may be paused sooner."""


Job = Generator[list[Round], None, Result]


def together(jobs: Iterable[Job[Result]], at_once: float = math.inf) -> Job[list[Result]]:
    """Make one job of many, whose rounds are then run side by side. It returns their results.

    A job is taken from `jobs` only when fewer than `at_once` are under way.
    """
    waiting, live, results = enumerate(jobs), {}, {}
    while True:
        while len(live) < at_once and (entry := next(waiting, None)):
            live[entry[0]] = entry[1]
        if not live:
            return [results[number] for number in sorted(results)]
        rounds = []
        for number, job in list(live.items()):
            try:
                rounds += next(job)
            except StopIteration as end:
                results[number] = end.value
                del live[number]
        if rounds:
            yield rounds


def run_job(
    job: Job[Result],
    threads: int,
    tick: Callable[[], None] = lambda: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Any:
    """Run a job to its end, and return its result.

    Args:
        job: See this module's docstring.
        threads: How many batches may run at once.
        tick: Called after each compiled call, from any thread.
        should_stop: Asked between rounds. If it says yes, the result is None.
    """
    limits, is_quiet = ExitStack(), False
    with full_precision(), Workers(threads) as workers, Workers(threads) as for_rows, limits:

        def run_batch(sharers: Workers, work: tuple[Runner, Batch]) -> tuple[State, Any]:
            runner, batch = work
            while (progress := runner.advance(batch, sharers, tick)).is_due:
                batch = batch._replace(states=progress.states)
                tick()
            return fetched(progress[:2])

        for number in itertools.count():
            try:
                groups = _grouped(next(job))
            except StopIteration as end:
                return end.value
            if number and should_stop():
                return None
            work = [_batches(group) for group in groups]
            every = [pair for pairs in work for pair in pairs]
            # Threads share the rows of a pass only where whole batches would leave some idle.
            sharers = for_rows if len(every) % threads else Workers(1)
            if not is_quiet and any(runner.plan.is_wide for runner, _ in every):
                limits.enter_context(quiet_blas(is_quiet := True))  # For the job's own work too.
            results = iter(workers.map(partial(run_batch, sharers), every))
            for group, pairs in zip(groups, work):
                _record(group, [next(results) for _ in pairs])
            tick()


def _grouped(rounds: list[Round]) -> list[list[Round]]:
    """Gather the requests whose runs can share a batch."""
    groups: dict[object, list[Round]] = {}
    for request in rounds:
        key = request.runs.runner, jax.tree.structure(request.runs.states)
        groups.setdefault(key, []).append(request)
    return list(groups.values())


def _batches(group: list[Round]) -> list[tuple[Runner, Batch]]:
    """Deal a group's runs into batches of one size, which are filled up with runs that rest."""
    runner = group[0].runs.runner
    whole = concatenated([own.runs.next_batch(own.chosen, own.length, own.bar) for own in group])
    count = len(whole.until)
    size = runner.batch_size(count, sum(len(request.runs) for request in group))
    n_batches = -(-count // size)
    if runner.plan.has_lanes and count > runner.plan.width < size:
        # Two threads then have equal work. It is so for any number, so that all round alike.
        n_batches += n_batches % 2

    def batch(runs: np.ndarray) -> Batch:
        filled = take(whole, np.resize(runs, size))
        filled.until[len(runs) :] = -1
        return filled

    return [(runner, batch(np.arange(first, count, n_batches))) for first in range(n_batches)]


def _record(group: list[Round], batches: list[tuple[State, np.ndarray]]) -> None:
    count = sum(len(request.chosen) for request in group)

    def undealt(*leaves: np.ndarray) -> np.ndarray:
        whole = np.empty((count, *leaves[0].shape[1:]), leaves[0].dtype)
        for first, leaf in enumerate(leaves):
            own = whole[first :: len(leaves)]
            own[:] = leaf[: len(own)]
        return whole

    results, first = jax.tree.map(undealt, *batches), 0
    for runs, chosen, *_ in group:
        runs.record(chosen, *take(results, slice(first, first + len(chosen))))
        first += len(chosen)
