"""The race between starts: which keep running after each round, and which wins.

`best_first` picks every winner: on the host for `fit`, and under `jit` for `solve`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from emjax.engine.loop import HISTORY
from emjax.execution.runner import Bar
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round
from emjax.families.status import RANKS, Status
from emjax.models.model import Model
from emjax.runtime.trees import array_module, take

_SAME_MAXIMUM = 1e-3
_ROUGH_LENGTH, _ROUGH_PATIENCE = 16, 100


class Pace(NamedTuple):
    """How soon a race gives up on a run."""

    round_length: int
    patience: float = 400
    """A run is hopeless if this many iterations at its present pace would leave it behind."""
    closeness: float = _SAME_MAXIMUM
    """Runs that end this near each other, in log-likelihood, have reached the same maximum."""
    survival: float = 1
    """The largest share of a field that may go on after each round.

    Below a half, the first round only scores the starts.
    """
    most_while_collapsed: int = 256
    """The iterations allowed to a collapsed run. Rounding can keep it from ever converging."""

    @property
    def is_brisk(self) -> bool:
        """Whether iterations are so dear that a round has only one or two."""
        return self.round_length <= 2


class Race:
    """Runs that compete in groups of consecutive ones: a group for each fit that is wanted.

    The methods that judge runs give one result for each group.
    """

    def __init__(self, runs: Runs, n_groups: int = 1, pace: Pace | None = None):
        self.runs, self.task, self.n_groups = runs, runs.runner.task, n_groups
        self.pace = pace or Pace(runs.runner.plan.round_length)
        self.n_running = len(runs)
        self.drops_none = float(self.task.tol) == 0 or self.task.algorithm.noise > 0
        self.unit = float(np.max(jax.device_get(self.task.blocks.scales.row_weight)))
        """What a row weighs, and so a unit of log-likelihood: on a sample, far more than 1."""
        self._estimates: np.ndarray | None = None

    @property
    def members(self) -> Int[np.ndarray, "groups each"]:
        """The runs of each group."""
        return np.arange(len(self.runs)).reshape(self.n_groups, -1)

    @property
    def objectives(self) -> Float[np.ndarray, " runs"]:
        """Each run's objective; for a model without a likelihood, an estimate made at the end."""
        return self.runs.states.objective if self._estimates is None else self._estimates

    def job(self) -> Job[None]:
        """Advance the runs that could still win, until none is left."""
        runs, length = self.runs, self.pace.round_length
        while len(chosen := np.flatnonzero(self.contenders())):
            self.n_running = len(chosen)
            made = runs.states.n_iter[chosen].max()
            own = 1 if self.pace.survival < 0.5 and made < 0 else length
            if runs.runner.plan.has_lanes and self.pace.survival == 1:
                own = int(
                    np.clip(made, length, HISTORY)
                )  # There the bar drops runs within a round.
            yield [Round(runs, chosen, own, self.bar_of(chosen))]
        if runs.runner.plan.n_shares > 1 and runs.runner.batch_size(self.n_running, 0) > 1:
            # A round that changes nothing compiles the narrow batch, for later fits of this shape.
            yield [Round(runs, np.flatnonzero(~runs.unfinished())[:1], length)]
        if self.members.shape[1] > 1 and not runs.states.model.traits.has_likelihood:
            self._estimates = runs.runner.objectives(runs.states, self.winners()[0])

    def winners(self) -> Int[np.ndarray, " groups"]:
        """Find each group's best run."""
        order = best_first(self.runs.statuses[self.members], self.objectives[self.members])
        return self.members[:, 0] + order[:, 0]

    def statuses(self) -> Int[np.ndarray, " runs"]:
        """Say how each run ended. One left on its way is `DROPPED`, unless it collapsed."""
        statuses = self.runs.statuses
        is_left = self.runs.unfinished() & ~self.contenders() & (statuses != Status.COLLAPSED)
        return np.where(is_left, Status.DROPPED, statuses)

    def agreeing(self) -> Bool[np.ndarray, " runs"]:
        """Mark the runs that ended as their group's winner did, and at its likelihood."""
        best, statuses = self._leaders(), self.statuses()
        with np.errstate(invalid="ignore"):
            are_level = np.abs(self.objectives - self.objectives[best]) <= self.margin(best)
        return are_level & (statuses == statuses[best])

    def is_passed_by(
        self, others: Runs, own: Int[np.ndarray, " others"]
    ) -> Bool[np.ndarray, " others"]:
        """Say whether each of `others` beats a run by more than rounding and stopping explain."""
        theirs, ours = ranks_of(others.statuses), ranks_of(self.runs.statuses[own])
        with np.errstate(invalid="ignore"):
            is_higher = others.states.objective - self.objectives[own] > self.margin(own)
        # Among collapsed runs, a higher likelihood means nothing.
        is_comparable = (theirs == ours) & (ours < RANKS[Status.COLLAPSED])
        return (theirs < ours) | (is_comparable & is_higher)

    def contenders(self) -> Bool[np.ndarray, " runs"]:
        """Mark the runs to advance. One that was dropped resumes if its leader degenerates."""
        states, statuses = self.runs.states, self.runs.statuses
        if self._is_patient():
            return self.runs.unfinished()
        history = states.history
        is_behind = ~self.bar_of(np.s_[:]).is_in_reach(states, statuses)
        if self.pace.survival < 1:
            rounds = -(-(states.n_iter + 1) // self.pace.round_length)
            places = best_first(statuses[self.members], history[self.members, -1]).argsort()
            n_survivors = np.maximum(len(places[0]) * self.pace.survival**rounds, 2)
            is_behind |= places.ravel() >= n_survivors
        is_lost = states.n_iter >= self.pace.most_while_collapsed
        has_collapsed = (statuses == Status.COLLAPSED) & is_lost
        return self.runs.unfinished() & ~is_behind & ~has_collapsed

    def bar_of(self, runs: np.ndarray | slice) -> Bar:
        """Set each of these runs its leader's height. None may collapse, unless its leader has."""
        leaders, is_patient = self._leaders()[runs], self._is_patient()
        heights = self.runs.states.objective[leaders] - (np.inf if is_patient else 0.01 * self.unit)
        may_collapse = (
            ranks_of(self.runs.statuses[leaders]) >= RANKS[Status.COLLAPSED]
        ) | is_patient
        worst = np.where(may_collapse, Status.NON_FINITE, Status.SPURIOUS)
        return Bar.at(heights, self.pace.patience, max(self.pace.round_length // 2, 2), worst)

    def margin(self, runs: np.ndarray | int) -> np.ndarray:
        """Give the difference from each of these runs' objectives that does not count as one."""
        least = self.task.algorithm.noise or self.pace.closeness
        return least * self.unit + 10 * self.runs.states.rounding[runs]

    def _is_patient(self) -> bool:
        return self.drops_none or self.runs.states.n_iter.max() < self.task.algorithm.head_start()

    def _leaders(self) -> Int[np.ndarray, " runs"]:
        return np.repeat(self.winners(), len(self.runs) // self.n_groups)


class Entrant(NamedTuple):
    """A run of a race or of one of its local races."""

    runs: Runs
    run: int
    parent: int
    """The run of the race that it is, or was moved from."""

    @property
    def objective(self) -> float:
        """Its latest objective."""
        return self.runs.states.objective[self.run]

    @property
    def rank(self) -> int:
        """How irregular it is."""
        return RANKS[self.runs.statuses[self.run]]


def race_locally(
    race: Race, parents: Sequence[int], moves: Model, seed: int, is_rough: bool
) -> Job[tuple[list[Entrant], list[Entrant]]]:
    """Race each parent against equally many `moves` from it. Return those that won, and all.

    If the local race `is_rough`, only the moves that get ahead are run to the race's own tolerance.
    """
    runs, pace = race.runs, race.pace
    runner = runs.runner.rough if is_rough else runs.runner
    if is_rough:
        length, patience = (
            min(pace.round_length, _ROUGH_LENGTH),
            min(pace.patience, _ROUGH_PATIENCE),
        )
        pace = pace._replace(round_length=length, patience=patience, most_while_collapsed=0)
    # Each parent races beside its moves, so that those with no hope against it are dropped.
    places = np.arange(len(jax.tree.leaves(moves)[0])).reshape(len(parents), -1)
    starts = take(moves, np.c_[places[:, 0], places].ravel())
    entered = Runs(starts, runner, seed, runs.data_sets[parents[0]])
    local_race = Race(entered, len(parents), pace)
    holders = local_race.members[:, 0]
    for holder, parent in zip(holders, parents):
        entered.adopt(holder, runs, parent)
    entered.states.status[holders] = Status.CONVERGED  # A parent that was dropped stays put.
    yield from local_race.job()
    opponents = np.repeat(holders, local_race.members.shape[1])
    if runner is not runs.runner:
        entered.reopen(local_race.is_passed_by(entered, opponents), runs.runner)
        yield from local_race.job()
    winners = local_race.winners()
    results = zip(winners, parents, local_race.is_passed_by(entered, opponents)[winners])
    won = [Entrant(entered, run, parent) for run, parent, has_won in results if has_won]
    groups = zip(local_race.members[:, 1:], parents)
    return won, [Entrant(entered, run, parent) for own, parent in groups for run in own]


def ranks_of(statuses: Any) -> Any:
    """Rank runs by how regular their ends are. A lower rank beats any likelihood."""
    return array_module(statuses).asarray(RANKS)[statuses]


def best_first(statuses: Any, objectives: Any) -> Any:
    """Order runs along the last axis: the most regular first, and of those the highest."""
    return array_module(statuses, objectives).lexsort((-objectives, ranks_of(statuses)))
