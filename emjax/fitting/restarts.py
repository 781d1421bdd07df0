"""The race between starts: rounds, who keeps running, and who wins."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from emjax.core.model import Model
from emjax.core.status import RANKS, Status
from emjax.fitting.batches import Runner
from emjax.fitting.loop import RUNNING, is_due

_PATIENCE = 400
"""A start is hopeless if this many iterations at its present pace would leave it behind."""


class Race:
    """Runs starts in rounds. Likelihood decides only between starts that are equally regular."""

    def __init__(self, starts: Model, runner: Runner, max_iter: int, seed: int):
        self.runner, self.max_iter = runner, max_iter
        self.drops_none = bool(runner.settings.tol == 0)
        self.states = runner.begin(starts, seed)
        count = len(self.states.n_iter)
        self.heights = self.states.objective  # A view, which follows the states.
        self.verdicts = np.full(count, RUNNING)
        self.traces: list[list[np.ndarray]] = [[] for _ in range(count)]

    def rounds(self, report: Callable[[int, int], None]) -> Iterator[None]:
        """Pause after each round. `report` hears how many starts are done, and the iteration."""
        while len(active := np.flatnonzero(self._contenders())):
            before = self.states.n_iter.copy()
            until = np.minimum(before + self.runner.plan.round_length, self.max_iter)
            tick = partial(report, len(before) - len(active), max(int(before.max()), 0))
            self.verdicts[active] = self.runner.advance(self.states, active, until, tick)
            for start in active:
                made = self.states.n_iter[start] - before[start]
                self.traces[start].append(np.array(self.states.history[start, -made:]))
            tick()
            yield
        self.heights = self.runner.heights(self.states, self.winner())
        self.runner.compile_unused(self.states)

    def snapshot(self) -> dict[str, Any]:
        """All that a round depends on."""
        traces = [np.concatenate([self.heights[:0], *trace]) for trace in self.traces]
        states = [leaf.copy() for leaf in jax.tree.leaves(self.states)]
        return {"states": states, "verdicts": self.verdicts.copy(), "traces": traces}

    def restore(self, snapshot: dict[str, Any]) -> None:
        own, saved = jax.tree.leaves(self.states), snapshot["states"]
        if [(a.shape, a.dtype) for a in own] != [(a.shape, a.dtype) for a in saved]:
            raise ValueError(
                "the checkpoint is from another version of emjax; delete it to begin again"
            )
        for array, values in zip(own, saved):
            array[...] = values
        self.verdicts, self.traces = snapshot["verdicts"], [[trace] for trace in snapshot["traces"]]

    def winner(self) -> int:
        return int(np.lexsort((-self.heights, self._ranks()))[0])

    def statuses(self) -> list[Status]:
        """How each start ended. One that was abandoned on its way has no other verdict."""
        abandoned = self._unfinished() & ~self._contenders() & (self.verdicts != Status.COLLAPSED)
        return [Status(code) for code in np.where(abandoned, Status.DROPPED, self.verdicts)]

    def _ranks(self) -> np.ndarray:
        return np.array(RANKS)[self.verdicts]

    def _unfinished(self) -> np.ndarray:
        return np.asarray(is_due(self.states, self.max_iter))

    def _contenders(self) -> np.ndarray:
        """Judged afresh each round, so a start resumes if the one that beat it degenerates."""
        algorithm = self.runner.settings.algorithm
        if (
            self.drops_none
            or algorithm.is_noisy
            or self.states.n_iter.max() < algorithm.head_start()
        ):
            return self._unfinished()
        ranks, leader, history = self._ranks(), self.winner(), self.states.history
        window = self.runner.plan.round_length // 2
        with np.errstate(invalid="ignore"):
            pace = np.abs(history[:, -1] - history[:, -1 - window]) / window
            reach = history[:, -1] + _PATIENCE * pace + 10 * self.states.rounding + 0.01
        behind = (reach < history[leader, -1]) & (ranks >= ranks[leader])
        collapsed = (self.verdicts == Status.COLLAPSED) & (ranks > ranks[leader])
        return self._unfinished() & ~behind & ~collapsed
