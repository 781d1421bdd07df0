"""The compiled calls that advance a batch of runs, side by side under `vmap`.

On small data a batch is a queue, whose runs take turns in a few lanes (`lanes.py`). Each size of
batch is another program, so there are few, and they follow from shapes. A fit in memory has one,
and a second of 1 where threads share a pass. A stream has up to three. Where threads share a pass,
a closed-form M-step is compiled without the rows, so one program serves the larger samples and all
the rows.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, UInt32

from emjax.data.blocks import Blocks
from emjax.data.responsibilities import Expectation
from emjax.engine import loop
from emjax.engine.algorithms.algorithm import Task
from emjax.engine.loop import State
from emjax.engine.m_step import OnlyScales, reads_rows
from emjax.execution.lanes import take_turns
from emjax.execution.plan import Plan
from emjax.execution.workers import Workers
from emjax.families.status import Status
from emjax.models.model import M, Model
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Tree
from emjax.runtime.compiling import Effort, compiled
from emjax.runtime.loops import in_strides
from emjax.runtime.precision import fetched, to_host
from emjax.runtime.trees import add, array_module, concatenated, replace, select, take

ROUGH_TOL = 1e-2
"""The gain that may be left in a run whose only purpose is to show where it leads."""
_MOST_ROUGH_ITERATIONS = 256
_ITERATIONS_IN_A_TURN = 4


class Bar(NamedTuple):
    """What each of some runs must have a hope of reaching, to be worth advancing."""

    height: Float[np.ndarray, " runs"]
    patience: Float[np.ndarray, " runs"]
    """A run has no hope if so many iterations at its present pace would leave it below."""
    window: Int[np.ndarray, " runs"]
    """How many of the latest iterations show that pace. A leap that is rejected gains nothing."""
    worst_status: Int[np.ndarray, " runs"]

    @staticmethod
    def at(
        heights: Float[np.ndarray, " runs"],
        patience: float = 1,
        window: int = 1,
        worst_status: ArrayLike = Status.NON_FINITE,
    ) -> "Bar":
        """Set these heights, with the other terms broadcast to each."""
        whole = (np.full(len(heights), value, np.int32) for value in (window, worst_status))
        return Bar(heights, np.full_like(heights, patience), *whole)

    def is_in_reach(self, states: State, statuses: Any) -> Any:
        """Mark the runs that have a hope: on the host, or in compiled code."""
        xp, history = array_module(states.history), states.history
        earlier = xp.take_along_axis(history, history.shape[1] - 1 - self.window[:, None], 1)[:, 0]
        with np.errstate(invalid="ignore"):
            pace = xp.abs(states.objective - earlier) / self.window.astype(history.dtype)
            reach = states.objective + self.patience * pace + 10 * states.rounding
            return ~(reach < self.height) & (statuses <= self.worst_status)


class Batch(NamedTuple):
    """Runs of one model that are advanced together. Every leaf has an entry for each."""

    states: State
    until: Int[np.ndarray, " runs"]
    """The iteration at which each run is to pause; -1 for one that only fills the batch."""
    bar: Bar
    """Where runs take turns in lanes, one that cannot reach this pauses sooner."""
    data_sets: Int[np.ndarray, " runs"]
    """Which data set each run is fitted to, if the runner has several."""


class Progress(NamedTuple):
    """A batch after one call of its runner."""

    states: State
    statuses: Int[Array, " runs"]
    """How each run would be reported if it ended here."""
    is_due: Bool[Array, ""] | bool = False
    """Whether any run has yet to reach its pause."""


class Runner:
    """Advances runs on rows that are in memory, or in shards on a mesh."""

    _m_step_reads_rows: bool | None = None

    def __init__(self, task: Task, plan: Plan):
        self.task, self.plan = task, plan
        if isinstance(task.blocks, Blocks):
            self.task = jax.device_put(task)
            self.shares = jax.device_put(self.task.blocks.shares(plan.n_shares))

    @cached_property
    def rough(self) -> "Runner":
        """A runner with the same rows and code, which stops runs sooner if the rule allows."""
        if self.task.stop != "gain" or not float(self.task.tol) < ROUGH_TOL:
            return self
        max_iter = np.int32(min(int(self.task.max_iter), _MOST_ROUGH_ITERATIONS))
        return self.with_task(tol=np.array(ROUGH_TOL, self.task.tol.dtype), max_iter=max_iter)

    @cached_property
    def tuned(self) -> "Runner":
        """A runner with the same rows and task, whose code is optimised."""
        if (plan := self.plan.tuned()) == self.plan:
            return self
        runner = self.with_task()
        runner.plan = plan
        return runner

    def with_task(self, **changes: object) -> "Runner":
        """Copy the runner, with other settings in its task."""
        runner = copy.copy(self)
        runner.task = replace(self.task, **changes)
        for derived in "rough", "tuned":
            vars(runner).pop(derived, None)
        return runner

    def task_for(self, data_sets: np.ndarray | int) -> Task:
        """Return the task of runs on these data sets."""
        return self.task

    def scales(self, data_set: int = 0) -> Scales:
        """Return, on the host, the scales of one data set."""
        return fetched(self.task_for(data_set).blocks.scales)

    def padded(self, model: M) -> M:
        """Put a model on the host into the form in which it is run here."""
        return self.plan.padding.added(model)

    def unpadded(self, model: M) -> M:
        """Turn a model that was run here back into one of its own kind and size."""
        return self.plan.padding.removed(model)

    def begin(self, starts: Model, data_sets: np.ndarray, seeds: np.ndarray) -> State:
        """Make the states before the first pass. `seeds` has two numbers for each start."""
        states, runs, width = [], np.arange(len(seeds)), self.plan.batch_size
        effort = Effort.LIGHT if self.plan.effort is Effort.LIGHT else Effort.LEAST
        for first in runs[::width]:
            batch = np.resize(runs[first : first + width], width)
            task = self.task_for(data_sets[batch])
            states.append(_begin.at(effort, take(starts, batch), task, seeds[batch]))
        return take(concatenated(fetched(states)), slice(len(runs)))

    def batch_size(self, n_chosen: int, n_runs: int) -> int:
        """Choose how many runs make a batch, when `n_chosen` of `n_runs` are to advance."""
        plan = self.plan
        are_few = plan.n_shares > 1 and n_chosen <= plan.width * plan.threads // 2
        return 1 if are_few else plan.batch_size

    def advance(self, batch: Batch, workers: Workers, tick: Callable[[], None]) -> Progress:
        """Take a batch to its pause; or through one pass, if `workers` are to share its rows."""
        if self.plan.n_shares == 1:
            task = self.task_for(batch.data_sets)
            lanes = self.plan.width if self.plan.has_lanes else None
            return run.at(self.plan.effort, batch.states, task, batch.until, batch.bar, lanes=lanes)
        on_share = partial(e_step.at, Effort.FULL, batch.states, self.task.on(None))
        return self.finish_pass(batch, add(*to_host(workers.map(on_share, self.shares))))

    def finish_pass(self, batch: Batch, expectation: Expectation) -> Progress:
        """Complete an iteration, given the E-step of all the rows."""
        task, is_formula = self.task, batch.states.model.traits.has_closed_form
        if self._m_step_reads_rows is None:
            model = take(batch.states.model, 0)
            self._m_step_reads_rows = not is_formula or reads_rows(model, task.blocks, task.fixed)
        if not self._m_step_reads_rows:  # Its code then serves data of any size.
            task = task.on(OnlyScales(task.blocks.scales))
        effort = Effort.MODEST if is_formula else Effort.FULL
        return _finish_pass.at(effort, batch.states, expectation, batch.until, task)

    def objectives(self, states: State, base: int) -> np.ndarray:
        """Estimate each run's objective relative to run `base`, where there is no likelihood."""
        return np.array(jax.jit(loop.objectives)(states, base, self.task))


class ReplicateRunner(Runner):
    """Advances runs that each have their own data: the task's blocks have an axis of data sets."""

    def __init__(self, task: Task, plan: Plan):
        self.task, self.plan = task, plan._replace(n_shares=1)

    def task_for(self, data_sets: np.ndarray | int) -> Task:
        return self.task.on(take(self.task.blocks, data_sets))


def _has_data_for_each(task: Task) -> bool:
    return task.blocks.scales.total_weight.ndim > 0


def _over_runs(function: Callable[..., Tree], task: Task, *by_run: PyTree) -> Tree:
    """Map `function(task, ...)` over runs, and over the task's blocks if each run has its own."""
    has_own = _has_data_for_each(task)

    def one(blocks: Blocks | None, *own: PyTree) -> Tree:
        return function(task.on(blocks) if has_own else task, *own)

    arguments = task.blocks if has_own else None, *by_run
    if len(jax.tree.leaves(by_run)[0]) > 1:
        return jax.vmap(one)(*arguments)
    return take(one(*take(arguments, 0)), None)  # The transposes of `vmap` would be pure loss.


@compiled()
def _begin(starts: Model, task: Task, seeds: UInt32[Array, "runs 2"]) -> State:
    def one(task: Task, start: Model, seed: Array) -> State:
        return loop.begin(start, task, jax.random.fold_in(jax.random.key(seed[0]), seed[1]))

    return _over_runs(one, task, starts, seeds)


@compiled("lanes")
def run(
    states: State, task: Task, until: Int[Array, " runs"], bar: Bar, lanes: int | None
) -> Progress:
    """Iterate until every run has ended or reached its pause: all at once, or in so many lanes."""

    def iterate(task: Task, state: State, until: Array) -> State:
        following = loop.advance(state, loop.e_step(state, task), task)
        return select(loop.is_due(state, until), following, state)

    def statuses_of(states: State, task: Task) -> Array:
        return _over_runs(lambda task, state: loop.final_status(state, task), task, states)

    def turn(some: tuple[State, Array], places: Array) -> tuple[tuple[State, Array], Array]:
        own = task.on(take(task.blocks, places)) if _has_data_for_each(task) else task
        step, pauses = partial(_over_runs, iterate, own), until[places]
        moved = jax.lax.fori_loop(0, _ITERATIONS_IN_A_TURN, lambda _, s: step(s, pauses), some[0])
        found = moved, statuses_of(moved, own)
        return found, loop.is_due(moved, pauses) & take(bar, places).is_in_reach(*found)

    if lanes:  # Every run that does not rest gets a turn, which finds its status.
        return Progress(*take_turns(turn, (states, states.status), until >= 0, lanes))
    # `vmap` goes inside the loop. Around it, JAX would trace the body several times more.
    states = in_strides(
        lambda states: loop.is_due(states, until).any(),
        lambda states: _over_runs(iterate, task, states, until),
        states,
        loop.turns_per_test(states, task),
    )
    return Progress(states, statuses_of(states, task))


@compiled()
def e_step(states: State, task: Task, share: Blocks) -> Expectation:
    """Make each run's next E-step on one share of the rows."""
    return _over_runs(lambda task, state: loop.e_step(state, task), task.on(share), states)


@compiled()
def _finish_pass(
    states: State, expectation: Expectation, until: Int[Array, " runs"], task: Task
) -> Progress:
    def one(task: Task, state: State, found: Expectation, until: Array) -> Progress:
        state = select(loop.is_due(state, until), loop.advance(state, found, task), state)
        return Progress(state, loop.final_status(state, task), loop.is_due(state, until))

    progress = _over_runs(one, task, states, expectation, until)
    return progress._replace(is_due=jax.numpy.any(progress.is_due))
