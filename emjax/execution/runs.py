"""Several runs of one model, kept on the host between rounds.

`Runs` holds states and a `Runner` holds data, so a run moves to other rows by beginning a new
`Runs` from its model.
"""

import copy
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from emjax.engine.loop import RUNNING, State, is_due
from emjax.execution.checkpoints import Snapshot
from emjax.execution.runner import Bar, Batch, Runner
from emjax.families.status import Status
from emjax.models.model import Model
from emjax.runtime.precision import to_host
from emjax.runtime.trees import concatenated, take


class Runs:
    """The starts, states, statuses and traces of some runs. The arrays are changed in place."""

    def __init__(
        self, starts: Model, runner: Runner, seed: int, data_sets: ArrayLike = 0, first: int = 0
    ):
        """Begin a run at each start. For random algorithms, runs are numbered from `first`."""
        count = len(jax.tree.leaves(starts)[0])
        self.runner, self.starts = runner, to_host(starts)
        self.data_sets = np.broadcast_to(data_sets, count)
        seeds = np.c_[np.full(count, seed % 2**32), first + np.arange(count)].astype(np.uint32)
        self.states: Any = to_host(runner.begin(self.starts, self.data_sets, seeds))
        self.statuses = np.full(count, RUNNING)
        self.traces: list[list[np.ndarray]] = [[] for _ in range(count)]

    def __len__(self) -> int:
        return len(self.statuses)

    def next_batch(self, chosen: np.ndarray, length: int, bar: Bar | None) -> Batch:
        """Copy out the chosen runs, with the iterations at which their next round ends."""
        states, runner = take(self.states, chosen), self.runner
        until = np.minimum(states.n_iter + length, int(runner.task.max_iter))
        bar = bar or Bar.at(np.full_like(states.objective, -np.inf))
        return Batch(states, until, bar, self.data_sets[chosen])

    def record(self, chosen: np.ndarray, states: State, statuses: np.ndarray) -> None:
        """Take in the chosen runs as a round has left them."""
        made = states.n_iter - self.states.n_iter[chosen]
        for run, history, count in zip(chosen, states.history, made):
            self.traces[run].append(np.array(history[len(history) - count :]))
        for stored, new in zip(jax.tree.leaves(self.states), jax.tree.leaves(states)):
            stored[chosen] = new
        self.statuses[chosen] = statuses

    def unfinished(self) -> np.ndarray:
        """Mark the runs that have neither ended nor run out of iterations."""
        return np.asarray(is_due(self.states, int(self.runner.task.max_iter)))

    def trace(self, run: int) -> np.ndarray:
        """Give one run's objective at its start and after each iteration."""
        return np.concatenate([self.states.objective[:0], *self.traces[run]])

    def joined(self, other: "Runs") -> "Runs":
        """Copy these runs, followed by others of the same model on the same runner."""
        runs = copy.copy(self)
        both = [(own.states, own.starts, own.statuses, own.data_sets) for own in (self, other)]
        runs.states, runs.starts, runs.statuses, runs.data_sets = concatenated(both)
        runs.traces = list(map(list, self.traces + other.traces))
        return runs

    def only(self, chosen: np.ndarray) -> "Runs":
        """Copy out some of the runs."""
        runs = copy.copy(self)
        arrays = self.states, self.starts, self.statuses, self.data_sets
        runs.states, runs.starts, runs.statuses, runs.data_sets = take(arrays, chosen)
        runs.traces = [list(self.traces[run]) for run in chosen]
        return runs

    def adopt(self, slot: int, other: "Runs", source: int) -> None:
        """Put run `source` of `other` in the place of run `slot`."""
        for own, theirs in zip(self._arrays(), other._arrays()):
            own[slot] = theirs[source]
        self.traces[slot] = list(other.traces[source])

    def reopen(self, chosen: np.ndarray, runner: Runner) -> None:
        """Change to a runner with a stricter stopping rule, under which only the chosen go on."""
        self.states.status[~chosen & (self.states.status == RUNNING)] = Status.DROPPED
        self.runner, chosen = runner, chosen & (self.states.status == Status.CONVERGED)
        self.states.status[chosen] = RUNNING
        self.statuses[chosen & (self.statuses == Status.CONVERGED)] = RUNNING

    def snapshot(self) -> Snapshot:
        """Copy all that the next round depends on."""
        traces = list(map(self.trace, range(len(self))))
        return {"arrays": [array.copy() for array in self._arrays()], "traces": traces}

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot, which may hold another number of runs."""
        structure = jax.tree.structure((self.states, self.starts, self.statuses))
        self.states, self.starts, self.statuses = structure.unflatten(to_host(snapshot["arrays"]))
        self.data_sets = np.resize(self.data_sets, len(self))
        self.traces = [[trace] for trace in snapshot["traces"]]

    def _arrays(self) -> list[np.ndarray]:
        return jax.tree.leaves((self.states, self.starts, self.statuses))
