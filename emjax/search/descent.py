"""Random moves from the best runs of a race, a generation at a time.

A generation's moves are made in one compiled call on each thread, and run in another, which gives
up on each as soon as it has no hope of passing its parent. The host only chooses the parents, and
sees which moves have ended higher. The eight moves that a parent gets at a time are a brood.
"""

from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Int

from emjax.data.data import Data
from emjax.engine.loop import HISTORY
from emjax.execution.checkpoints import Snapshot
from emjax.execution.runner import Bar
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round
from emjax.execution.workers import Workers
from emjax.families.status import RANKS, Status
from emjax.models.model import Model
from emjax.parameters.parametrised import n_free
from emjax.runtime.compiling import Effort
from emjax.runtime.precision import epsilon, fetched
from emjax.runtime.trees import concatenated, take
from emjax.search import starts
from emjax.search.annealing import single_rows_matter
from emjax.search.moves import ANNEALED, PER_BROOD, Broods, Kind, Rows, moved
from emjax.search.patience import Patience, Spent
from emjax.search.race import Entrant, Race, best_first, ranks_of

Marks = Bool[np.ndarray, " runs"]
Parents = Int[np.ndarray, " children"]

_BROODS_IN_A_CALL = 12
_MOST_FEATURES = 24
_DONORS = 16
_ROUND, _LONGEST_LIFE = 32, 256
_BRISK, _LAST = (25, 3), (100, 12)
"""The patience and window of a `Bar`: while broods are made, and after that."""
_FAVOUR = 0.9
"""The maximum in place `r` gets moves in proportion to `r ** -_FAVOUR`."""
_ITERATIONS_TO_PROPOSE = 6
_NOTABLE_GAIN = 0.02
_WORTH_TUNING = 16
"""Fewer broods than this are over before optimised code could be compiled."""

_KINDS = [Kind.THIN, Kind.REBIRTH] * 3 + [Kind.CROSS] * 2 + [Kind.RELABEL, Kind.SPLIT_ANEW]
_MANY_COMPONENTS, _LOCAL_KINDS = 16, [Kind.CROSS, Kind.REBIRTH, Kind.SPLIT_ANEW] * 3
"""Among so many, a move that shakes every component spoils more than it mends."""
_BEFORE_ANNEALING = [Kind.KEEP, Kind.KEEP, Kind.REBIRTH]


class Descent:
    """The moves that are under way from a finished race, and how much has been tried."""

    def __init__(self, race: Race, model: Model, sample: Data, seed: int, depth: float):
        self.race, self.model, self.sample, self.seed = race, model, sample, seed
        runs, self.is_new = race.runs, _are_new(race.runs)
        """Whether each run's start differed from those before it."""
        iterations = float(runs.states.n_iter.mean())
        has_many, cost = int(model.n_in_use()) >= _MANY_COMPONENTS, runs.runner.plan.milliseconds
        self.patience = Patience(depth, len(runs), iterations, cost, has_many)
        self.children: Runs | None = None
        self.parents, self.failures = np.zeros(0, int), np.zeros(len(runs), int)
        """The broods that each run's maximum has had since the run reached it."""
        self.spent = self.at_last_gain = Spent()
        self.height = -np.inf
        """The leader's objective at its last gain."""

    def n_agreed(self) -> int:
        """Count the different starts that lead to the leader's maximum, if that is regular."""
        is_regular = not RANKS[self.race.runs.statuses[self.race.winners()[0]]]
        return int(self.is_new[self.race.agreeing()].sum()) if is_regular else 0

    def broods_due(self) -> int:
        """Choose how many broods the next generation has."""
        n_agreed, height = self.n_agreed(), self.race.objectives[self.race.winners()[0]]
        if n_agreed and height > self.height + _NOTABLE_GAIN * self.race.unit:
            self.height, self.at_last_gain = float(height), self.spent
        return self.patience.broods_due(n_agreed / self.is_new.sum(), self.spent, self.at_last_gain)

    def generation(self, n_broods: int) -> Job[list[Entrant]]:
        """Make so many broods, and advance all moves by a round. Return those that have won.

        Nothing changes before that round has ended, so a snapshot need not hold what is half made.
        """
        runs, children, parents = self.race.runs, self.children, self.parents
        failures = self.failures
        self._tune(n_broods >= _WORTH_TUNING)
        if n_broods:
            chosen, failures = self._choose(n_broods)
            born = Runs(self._starts_from(chosen), runs.runner, self.seed, runs.data_sets[0])
            children = born if children is None else children.joined(born)
            parents = np.r_[parents, np.repeat(chosen, PER_BROOD)]
        assert children is not None
        children.runner = runs.runner
        before, bar = children.states.n_iter.sum(), self._bar(children, parents, n_broods)
        yield [Round(children, np.arange(len(children)), _ROUND if n_broods else HISTORY, bar)]

        made = children.states.n_iter.sum() - before + n_broods * PER_BROOD * _ITERATIONS_TO_PROPOSE
        work = float(self.spent.work + made * self.patience.milliseconds)
        self.spent, self.failures = Spent(self.spent.broods + n_broods, work), failures
        self._tune(self.spent.broods >= _WORTH_TUNING)
        return self._settle(children, parents, self._bar(children, parents, n_broods))

    def _settle(self, children: Runs, parents: Parents, bar: Bar) -> list[Entrant]:
        """Keep the moves that are still worth advancing, and list each parent's best winner."""
        race, states, statuses = self.race, children.states, children.statuses
        is_ahead, is_open = race.is_passed_by(children, parents), children.unfinished()
        # As in the race, one that is far below the leader need not converge.
        may_lead = race.bar_of(parents).is_in_reach(states, statuses)
        may_lead |= ranks_of(statuses) < RANKS[race.runs.statuses[race.winners()[0]]]
        has_won = is_ahead & ~(is_open & may_lead)
        goes_on = is_open & ~has_won & bar.is_in_reach(states, statuses)
        goes_on &= is_ahead | (states.n_iter < _LONGEST_LIFE)
        self.children = children.only(np.flatnonzero(goes_on)) if goes_on.any() else None
        self.parents = parents[goes_on]
        order = best_first(statuses, states.objective)
        winners = {int(parents[run]): int(run) for run in order[has_won[order]][::-1]}
        return [Entrant(children, run, parent) for parent, run in winners.items()]

    def snapshot(self) -> Snapshot:
        """Copy all that the next generation depends on."""
        return {
            "arrays": [array.copy() for array in (self.is_new, self.parents, self.failures)],
            "numbers": list(map(list, (self.patience, self.spent, self.at_last_gain))),
            "height": np.array(self.height),
            "children": self.children and self.children.snapshot(),
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot."""
        self.is_new, self.parents, self.failures = map(np.array, snapshot["arrays"])
        (patience, *spent), self.height = snapshot["numbers"], float(snapshot["height"])
        self.patience = Patience(*patience)
        self.spent, self.at_last_gain = (Spent(*own) for own in spent)
        self._tune(self.spent.broods >= _WORTH_TUNING)
        self.children = snapshot["children"] and self.race.runs.only(np.arange(1))
        if self.children:
            self.children.restore(snapshot["children"])

    def _tune(self, is_worth_it: bool) -> None:
        if is_worth_it:
            self.race.runs.runner = self.race.runs.runner.tuned

    def _choose(self, count: int) -> tuple[Int[np.ndarray, " broods"], Int[np.ndarray, " runs"]]:
        """Choose parents among the different maxima. Also give the failures, should all fail."""
        race, statuses = self.race, self.race.runs.statuses
        order = best_first(statuses, race.objectives)
        with np.errstate(invalid="ignore"):
            is_apart = ~(np.abs(np.diff(race.objectives[order])) <= race.margin(order[1:]))
        maxima = np.r_[0, np.cumsum(is_apart)][np.argsort(order)]
        may_breed = (self.is_new & (ranks_of(statuses) <= RANKS[Status.COLLAPSED])) | (maxima == 0)
        breeding = order[may_breed[order]]
        found, firsts = np.unique(maxima[breeding], return_index=True)
        tried = np.zeros(maxima.max() + 1, int)
        np.maximum.at(tried, maxima, self.failures)
        places = np.arange(1, len(found) + 1)[:, None]
        turns = (tried[found, None] + np.arange(1, count + 1)) * places**_FAVOUR
        chosen = np.argsort(turns, None, stable=True)[:count] // count
        np.add.at(tried, found[chosen], 1)
        return breeding[firsts[chosen]], tried[maxima]

    def _starts_from(self, parents: Int[np.ndarray, " broods"]) -> Model:
        race, runs, rows, count = self.race, self.race.runs, self._rows, len(parents)
        generator, plan = np.random.default_rng([self.seed, self.spent.broods]), runs.runner.plan
        # Nothing is taken from the leader, so that to reach it again means something.
        may_give = ~race.agreeing() & (ranks_of(runs.statuses) < RANKS[Status.COLLAPSED])
        order = best_first(runs.statuses, race.objectives)
        donors = order[may_give[order]][:_DONORS]
        pairs = np.c_[parents, generator.choice(donors, count) if len(donors) else parents]
        suited = _LOCAL_KINDS if self.patience.has_many else _KINDS
        kinds = generator.permuted(np.tile(np.array(suited, np.int32), (count, 1)), axis=1)[
            :, :PER_BROOD
        ]
        if rows.annealed_rows:
            kinds[:, :ANNEALED] = _BEFORE_ANNEALING
        seeds = generator.integers(2**32, size=kinds.shape, dtype=np.uint32)
        is_brief = plan.effort is Effort.LEAST
        effort = plan.effort if is_brief else starts.effort_for(self.model, rows.sample)

        def make(own: Int[np.ndarray, " some"]) -> Model:
            filled = np.resize(own, _BROODS_IN_A_CALL)
            broods = Broods(take(runs.states.model, pairs[filled]), kinds[filled], seeds[filled])
            made = moved.at(effort, self.model, rows, broods, np.int32(len(own)))
            return jax.tree.map(lambda a: np.concatenate(a[: len(own)]), fetched(made))

        n_calls = max(-(-count // _BROODS_IN_A_CALL), min(count, plan.threads))
        with Workers(plan.threads) as workers:
            return concatenated(workers.map(make, np.array_split(np.arange(count), n_calls)))

    def _bar(self, children: Runs, parents: Parents, n_broods: int) -> Bar:
        """Set each move the height of its parent, or of a regular sibling that has passed that.

        Once no more broods are made, only a move that can pass the leader is worth waiting for.
        """
        race, objectives = self.race, children.states.objective
        rivals = parents if n_broods else np.full_like(parents, race.winners()[0])
        is_sound, is_regular = ranks_of(race.runs.statuses) == 0, ranks_of(children.statuses) == 0
        heights = race.objectives + race.margin(np.arange(len(race.runs)))
        heights = np.where(is_sound, heights, -np.inf).astype(objectives.dtype)
        np.fmax.at(heights, parents[is_regular], objectives[is_regular])
        heights = np.maximum(heights[parents], heights[rivals])
        worst = np.where(is_sound[rivals], Status.DROPPED, Status.SPURIOUS)
        return Bar.at(heights, *(_BRISK if n_broods else _LAST), worst)

    @cached_property
    def _rows(self) -> Rows:
        model, runs = self.model, self.race.runs
        scales, k = runs.runner.scales(runs.data_sets[0]), int(model.n_in_use())
        sample = self.sample.only(np.arange(self.sample.n_rows))  # This numbers any groups anew.
        points, weights = starts.points_for_moves(model, sample, scales, _MOST_FEATURES)
        n_parameters = n_free(model, sample.header()) * k // model.n_latent
        real = np.flatnonzero(weights)
        anneals = single_rows_matter(len(real), points.shape[1], k, n_parameters)
        padded = starts.with_capacity(model, sample)
        points = np.pad(points, ((0, padded.n_rows - len(points)), (0, 0))).T.astype(np.float32)
        return Rows(padded, points, scales, np.int32(real[-1] + 1 if anneals else 0))


def _are_new(runs: Runs) -> Marks:
    """Tell starts apart by their likelihoods, since two methods often give one partition."""
    firsts = np.array([runs.trace(run)[0] for run in range(len(runs))])
    order, is_new = np.argsort(firsts, kind="stable"), np.ones(len(runs), bool)
    is_new[order[1:]] = ~np.isclose(firsts[order[1:]], firsts[order[:-1]], 100 * epsilon(firsts), 0)
    return is_new
