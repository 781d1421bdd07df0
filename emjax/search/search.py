"""After the race: EM as the local step of a global search (Gupta & Chen 5.1).

Moves are tried from the ends of the best runs. One that gains takes the place of the run that it
came from, so each start is a line of descent, and lines that meet count as agreeing.

A move is only a new partition of the sample that the starts came from. Where the rows show which
components to split and merge, a few such moves are raced against the leader. The random moves of
`descent.py` follow, and last the nudges.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator

from emjax.data.data import Data
from emjax.execution.checkpoints import Snapshot
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round
from emjax.families.status import RANKS, Status
from emjax.models.model import Model
from emjax.runtime.aliases import Counts
from emjax.runtime.precision import to_host
from emjax.runtime.trees import concatenated, take
from emjax.search import nudges, starts
from emjax.search.aliases import Partitions, Resp
from emjax.search.descent import Descent
from emjax.search.patience import CONSENSUS
from emjax.search.race import Entrant, Race, race_locally
from emjax.search.split_merge import Proposals

ON_A_SAMPLE = 0
"""The depth of a search on a sample, where random moves would only fit its noise."""

_MOVES = 8

_LEAST_COMPONENTS, _LEAST_ROWS_EACH = 4, 40
"""From these sizes up, the rows show which components to split and merge."""
_ENOUGH_AGREEMENT = 3
_FAILURES_ON_A_SAMPLE = 3

_MOST_NUDGES = 8

_COUNTERS = "origins", "n_moves", "_gains", "_failures", "_n_local_races"
"""With the runs, these decide every choice. Each has an entry for each run."""


def may_gain(race: Race, model: Model) -> Bool[np.ndarray, " groups"]:
    """Mark the groups of a finished race in which a search would have moves to try."""
    is_disputed = race.agreeing()[race.members].mean(1) < CONSENSUS
    return (is_disputed | (model.unit == "sequence")) & (race.members.shape[1] > 1)


class Stage(NamedTuple):
    """How the runs on one set of rows ended. Each array has an entry for each run."""

    sample_rows: int | None
    """The size of the sample, or None for all the rows."""
    origins: Int[np.ndarray, " runs"]
    """The start that each run descends from."""
    statuses: Int[np.ndarray, " runs"]
    objectives: Float[np.ndarray, " runs"]
    gains: Float[np.ndarray, " runs"]
    """How much of its objective each run owes to moves on these rows."""
    traces: list[np.ndarray]
    followed: Int[np.ndarray, " runs"] | None = None
    """The run of the next stage by which each is measured: its own, if it went on."""
    gaps: Float[np.ndarray, " runs"] | None = None
    """How far above that run it ended here: exactly 0 if they reached the same maximum."""
    n_promoted: int = 0
    """How many runs began the next stage."""


class Search:
    """A race of one group, and the moves that follow it."""

    def __init__(
        self, race: Race, model: Model, sample: Data | None, seed: int, depth: float | None
    ):
        """Begin a search.

        Args:
            race: The starts.
            model: The model as it was given, in the form in which it is run.
            sample: The rows from which moves are made.
            seed: Decides the moves.
            depth: Scales the budget for random moves. With None there are no moves, and a run is
                only freed where it stands still short of a maximum.
        """
        self.race, self.model, self.seed, self.depth = race, model, seed, depth
        self.sample: Any = sample
        self.scales, count = race.runs.runner.scales(race.runs.data_sets[0]), len(race.runs)
        self.origins = np.arange(count)
        """The start that each run descends from."""
        self.n_moves, self._failures, self._n_local_races = np.zeros((3, count), int)
        self._gains = np.zeros(count)
        self._descent: Descent | None = None
        self.also_rans: list[Entrant] = []
        """On a sample, the runs of all the moves. More rows may prefer one that lost."""
        self._assessed: tuple[tuple[int, float], Proposals] | None = None

    @property
    def best(self) -> int:
        """The run that leads."""
        return self.race.winners()[0]

    def ending(self) -> tuple[Model, Model, Counts]:
        """Copy out the leader's start, its estimate and its counts, without any padding."""
        runs = self.race.runs
        start, end = to_host(take((runs.starts, runs.states), self.best))
        model = runs.runner.unpadded(end.model)
        return runs.runner.unpadded(start), model, end.counts[: model.n_latent]

    def extend(self, runs: Runs, origins: Int[np.ndarray, " runs"]) -> None:
        """Enter further starts."""
        self.race.runs, self._descent = self.race.runs.joined(runs), None
        for name in _COUNTERS:
            setattr(self, name, np.pad(getattr(self, name), (0, len(runs))))
        self.origins[-len(runs) :] = origins

    def job(self) -> Job[None]:
        """Run the race, then move on from the best runs for as long as that may gain."""
        race, runs, algorithm = self.race, self.race.runs, self.race.task.algorithm
        if self._descent is None:  # Otherwise a checkpoint has been restored, from after the race.
            yield from race.job()
        has_ended = runs.states.n_iter[self.best] < int(race.task.max_iter)
        has_failed = RANKS[runs.statuses[self.best]] > RANKS[Status.COLLAPSED]
        if race.drops_none or has_failed or not (has_ended and self.model.traits.has_likelihood):
            return
        if self.depth is not None and self.model.traits.has_selector:
            yield from self._move_on()
        is_exact = algorithm.always_ascends and algorithm.maximizes_likelihood
        for _ in range(_MOST_NUDGES if is_exact and self.depth != ON_A_SAMPLE else 0):
            if not (yield from self._nudge(self.best)):
                break

    def proposals(self) -> Proposals:
        """Assess the split-and-merge moves from the leader. The last assessment is remembered."""
        key = self.best, self.race.objectives[self.best]
        if self._assessed is None or self._assessed[0] != key:
            self._assessed = key, Proposals(*self._points, self._responsibilities(self.best))
        return self._assessed[1]

    def stage(self) -> Stage:
        """Record how the runs ended."""
        race, runs = self.race, self.race.runs
        traces = list(map(runs.trace, range(len(runs))))
        ends = race.statuses(), race.objectives.copy(), self._gains.copy(), traces
        return Stage(None, self.origins.copy(), *ends)

    def snapshot(self) -> Snapshot:
        """Copy all that the next round depends on."""
        counters = {name: getattr(self, name).copy() for name in _COUNTERS}
        return (
            self.race.runs.snapshot()
            | counters
            | {"descent": self._descent and self._descent.snapshot()}
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot."""
        self.race.runs.restore(snapshot)
        self._descent = snapshot["descent"] and self._new_descent()
        if self._descent:
            self._descent.restore(snapshot["descent"])
        for name in _COUNTERS:
            setattr(self, name, np.array(snapshot[name]))

    # Which moves to make, and from where

    def _move_on(self) -> Job[None]:
        if self.model.is_anchored() or (k := int(self.model.n_in_use())) == 1:
            return
        descent = self._descent = self._descent or self._new_descent()
        while True:
            failures = self._failures[self.race.agreeing()].sum()
            if descent.n_agreed() < _ENOUGH_AGREEMENT and failures < self._tries_at_splitting(k):
                generator = np.random.default_rng([self.seed, self._n_local_races.sum()])
                if (partitions := self._split_and_merge(generator)) is None:
                    return
                yield from self.try_partitions([self.best], partitions)
            elif (count := descent.broods_due()) or descent.children:
                self.adopt((yield from descent.generation(count)))
            else:
                return

    def _new_descent(self) -> Descent:
        return Descent(self.race, self.model, self.sample, self.seed, self.depth or 0)

    def _tries_at_splitting(self, k: int) -> int:
        rows_each = self.scales.total_weight / (k * self.scales.row_weight)
        is_small = k < _LEAST_COMPONENTS or rows_each < _LEAST_ROWS_EACH
        if is_small or self.n_moves[self.best] >= 2 * k:
            return 0
        counts = self.race.runs.states.counts[self.best]
        if self.race.task.algorithm.occupied(counts, self.scales) is not None:
            return 1  # Such a run has spare components for every split.
        return int(np.clip(k // 3, 1, _FAILURES_ON_A_SAMPLE if self.depth == ON_A_SAMPLE else 8))

    # The moves

    def _split_and_merge(self, generator: Generator) -> np.ndarray | None:
        if self.race.pace.is_brisk:
            return self.proposals().draw_few(self._failures[self.best], generator)
        return self.proposals().draw(_MOVES, self._failures[self.best], generator)

    def try_partitions(self, parents: list[int], labels: Partitions) -> Job[None]:
        """Race some runs against starts from these partitions, and adopt those that gain."""
        if (groups := self.sample.groups) is not None:  # A group moves whole, with its first row.
            _, firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)
            labels = labels[:, firsts[numbers]]
        labels = np.where(labels < self.model.n_in_use(), labels, self.model.n_latent)
        arguments = self.model, self.sample, self.scales, labels.astype(np.int32)
        moves = starts.from_labels(*arguments, self.race.runs.runner.plan.threads)
        won, entrants = yield from race_locally(self.race, parents, moves, self.seed, is_rough=True)
        self._failures[parents] += 1
        self._n_local_races[parents] += 1
        self.also_rans += entrants if self.depth == ON_A_SAMPLE else []
        self.adopt(won)

    def _nudge(self, run: int) -> Job[bool]:
        """Try to free a run from a saddle, a vanishing probability or a poor first state."""
        runs, fixed, scales = self.race.runs, self.race.task.fixed, self.scales
        has_collapsed = RANKS[runs.statuses[run]] >= RANKS[Status.COLLAPSED]
        if runs.states.status[run] != Status.CONVERGED or has_collapsed:
            return False
        model, floor, tries = take(runs.states.model, run), nudges.floor_for(scales), []
        if masks := nudges.vanishing(model, self.model, fixed, floor):
            raised = nudges.lifted(model, masks, floor)
            probe = Runs(take(raised, None), runs.runner, self.seed, runs.data_sets[run])
            yield [Round(probe, np.arange(1), 1)]
            if masks := nudges.growing(masks, raised, take(probe.states.proposal.model, 0)):
                tries.append(nudges.lifted(model, masks, nudges.CLEAR_OF_A_BOUND))
        tries += nudges.other_maxima(model, fixed) if self.depth else []
        stacks = [take(own, None) for own in tries]
        if nudges.has_twins(model, scales):
            generator = np.random.default_rng([self.seed, self.n_moves[run]])
            stacks.append(jax.device_get(nudges.jittered(model, fixed, scales, generator)))
        if not stacks:
            return False
        won, _ = yield from race_locally(self.race, [run], concatenated(stacks), self.seed, False)
        self.adopt(won)
        return bool(won)

    def adopt(self, winners: list[Entrant]) -> None:
        """Put each winner in the place of the run that it came from."""
        for winner in winners:
            runs, run, parent = winner
            self._gains[parent] += np.nan_to_num(winner.objective - self.race.objectives[parent])
            self.race.runs.adopt(parent, runs, run)
            self.n_moves[parent] += 1
            if not winner.rank:  # A higher chance pattern is no reason to go on.
                self._failures[parent] = 0
                if self._descent:
                    self._descent.failures[parent] = 0

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        return starts.points_for_moves(self.model, self.sample, self.scales)

    def _responsibilities(self, run: int) -> Resp:
        return starts.responsibilities(take(self.race.runs.states.model, run), self.sample)
