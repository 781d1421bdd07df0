"""A local race: some runs of a race, each against moves from its own end."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from emjax.engine.loop import State
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job
from emjax.families.status import RANKS, Status
from emjax.models.model import Model
from emjax.runtime.trees import take
from emjax.search.race import Race

_ROUND_LENGTH, _PATIENCE = 16, 100


class Entrant(NamedTuple):
    """A run of a race or of one of its local races."""

    runs: Runs
    run: int
    parent: int
    """The run of the race that it is, or was moved from."""

    @property
    def state(self) -> State:
        """Its latest state."""
        return take(self.runs.states, self.run)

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
    """Run equally many `moves` from each parent. Return those that won, and all of them.

    If the local race `is_rough`, only the moves that get ahead are run to the race's own tolerance.
    """
    runs, pace = race.runs, race.pace
    runner = runs.runner.rough if is_rough else runs.runner
    if is_rough:
        length, patience = min(pace.round_length, _ROUND_LENGTH), min(pace.patience, _PATIENCE)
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
    if runner is not runs.runner:
        opponents = np.repeat(holders, local_race.members.shape[1])
        entered.reopen(local_race.is_clearly_ahead(np.arange(len(entered)), opponents), runs.runner)
        yield from local_race.job()
    winners = local_race.winners()
    results = zip(winners, parents, local_race.is_clearly_ahead(winners, holders))
    won = [Entrant(entered, run, parent) for run, parent, has_won in results if has_won]
    groups = zip(local_race.members[:, 1:], parents)
    return won, [Entrant(entered, run, parent) for own, parent in groups for run in own]
