"""The search on large data: on a sample, on a larger one if in doubt, and last on all the rows.

There are up to three samples, with a `Search` on each. What a sample never held has probability
zero, which EM would keep, so a finalist's zeros are lifted before it meets more rows.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from emjax.data.data import Data
from emjax.data.reservoir import Reservoir
from emjax.execution import sampling
from emjax.execution.layouts import Layouts
from emjax.execution.runner import ROUGH_TOL, Runner
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round
from emjax.families.status import RANKS, Status
from emjax.models.model import Model
from emjax.parameters.parametrised import n_free
from emjax.runtime.aliases import Scalar
from emjax.runtime.trees import concatenated, replace, take
from emjax.search import nudges, starts
from emjax.search.race import Entrant, Pace, Race
from emjax.search.rare_clusters import N_WORST, Scorer, Worst, find_worst, give_birth
from emjax.search.search import ON_A_SAMPLE, Search, Stage
from emjax.search.strategy import Strategy

_MOST_FOR_A_SAMPLE, _MOST_FOR_ALL_ROWS = 6, 3
_GROWTH = 4
_PATIENCE_WITH_FINALISTS = 40
_BRISK_MILLISECONDS = 2
"""If an iteration on a sample takes longer, rounds are short and most runs are soon dropped."""
_DEAR_MILLISECONDS = 500
"""If an iteration on all the rows takes this long, a larger sample pays by saving one or two."""
_LEAST_STEPS = 5


class Ladder(Strategy):
    """Runs the starts on samples, and then the few that they cannot tell apart on all the rows.

    The work on samples does not grow with the data, so a snapshot holds none that is under way.
    """

    def __init__(self, layouts: Layouts, methods: Sequence[str], searches: bool):
        assert layouts.reservoir
        self.layouts, self.reservoir = layouts, layouts.reservoir
        self.model, self.seed = layouts.model, layouts.seed
        self.placed, self.on_all_rows = layouts.of_all_rows(1)
        self._climbed: list[Stage] = []
        self.depth = ON_A_SAMPLE if searches else None
        self.first_size = sampling.first_size(self.model, layouts.data)
        sample = self.reservoir.cut_to(self.first_size).sample()
        self.rows_for_moves = sample.padded(self.first_size)
        self.n_free = n_free(self.model, sample.header())
        self.runner, self.n_rows = self._runner(sample, len(methods)), sample.n_rows
        given, generator = self.runner.padded(self.model), np.random.default_rng(self.seed)
        arguments = given, self.rows_for_moves, self.runner.scales(), methods, generator
        made = starts.make_starts(*arguments, threads=self.runner.plan.threads)
        each = (self.runner.unpadded(take(made, i)) for i in range(len(methods)))
        self.starts = list(map(self._freed, each))
        self.search = self._search(self.runner, made, self.depth)
        """The search on the latest sample."""
        # Until there are `stages`, this only shows the form of one.
        self.final = self._search(self.on_all_rows, _stacked(self.on_all_rows, self.starts[:1]))

    @property
    def race(self) -> Race:
        return (self.final if self.stages else self.search).race

    def job(self, is_hurried: bool = False) -> Job[None]:
        if not self.stages:
            yield from self._climb()
        yield from self.final.job()
        runs, count = self.final.race.runs, len(self.starts)
        if RANKS[runs.statuses[self.final.best]] and len(runs) <= self.stages[-1].n_promoted:
            # The sample may have misled, so the starts themselves get all the rows after all.
            again = Runs(_stacked(runs.runner, self.starts), runs.runner, self.seed)
            self.final.extend(again, np.arange(count))
            yield from self.final.job()

    def cut_short(self) -> Job[None]:
        """If the runs are still on a sample, score the leader on all the rows."""
        if not self.stages:
            self.final, self.stages = self._promote(self.on_all_rows, 1, []), self._climbed
            yield [Round(self.final.race.runs, np.arange(1), 1)]

    def _climb(self) -> Job[None]:
        born, size = [], self.first_size
        yield from self.search.job()
        with_worst = Reservoir.sample
        if self.depth is not None and self.rows_for_moves.groups is None:
            with_worst, born = yield from self._look_for_rare_clusters()
        largest = min(self.reservoir.rows.n_rows, self.layouts.n_rows * 3 // 4)
        is_dear = self.on_all_rows.plan.milliseconds > _DEAR_MILLISECONDS
        while _GROWTH * size <= largest and ((is_in_doubt := self._is_in_doubt()) or is_dear):
            size = _GROWTH * size if is_in_doubt and size == self.first_size else largest
            sample = with_worst(self.reservoir.cut_to(size - N_WORST))
            runner, depth = self._runner(sample, 1), self.depth if is_in_doubt else None
            if size == _GROWTH * self.first_size:
                self.rows_for_moves = sample.padded(size)
            self.search, born = self._promote(runner, _MOST_FOR_A_SAMPLE, born, depth), []
            self.runner, self.n_rows = runner, sample.n_rows
            yield from self.search.job()
        self.final = self._promote(self.on_all_rows, _MOST_FOR_ALL_ROWS, born)
        self.stages = self._climbed

    def _look_for_rare_clusters(self) -> Job[tuple[Callable[[Reservoir], Data], list[Model]]]:
        """Return what adds the leader's worst rows to a sample, and any models that fit them."""
        layouts, race = self.layouts, self.search.race
        end, threads = take(race.runs.states, race.winners()[0]), race.runs.runner.plan.threads
        leader = Scorer(end.model, end.counts, self.runner.scales())
        found = layouts.processes.attempt(lambda: find_worst(leader, layouts.batches(), threads))
        worst = Worst.among(part for own in found for part in own)

        def with_worst(reservoir: Reservoir) -> Data:
            return worst.beside(reservoir.sample(), leader)

        proposals = self.search.proposals()
        if not proposals.has_spare and worst.excess() <= proposals.costs.min():
            return with_worst, []
        sample = with_worst(self.reservoir.cut_to(self.first_size - N_WORST))
        runner = self._runner(sample, len(race.runs), leader.scales.row_weight)
        k, size = self.model.n_latent, self.first_size
        own, given = runner.padded(self.runner.unpadded(end.model)), runner.padded(self.model)
        leader_there = Scorer(own, np.pad(end.counts[:k], (0, own.n_latent - k)), leader.scales)
        chance = self._chance()
        born = yield from give_birth(leader_there, given, sample, size, worst, runner, chance)
        return with_worst, [runner.unpadded(scorer.model) for scorer in born]

    def _is_in_doubt(self) -> bool:
        """Say whether the latest sample has rival maxima, or too few rows for some component."""
        search = self.search
        if len(_finalists(search, self._chance(), 2)) > 1:
            return True
        return self.depth is not None and search.proposals().has_spare

    def _promote(
        self, runner: Runner, most: int, born: list[Model], depth: float | None = None
    ) -> Search:
        """Record how the latest sample's runs ended, and enter the best of them on other rows."""
        before = self.search
        entrants = _finalists(before, self._chance(), most)
        stage = _stage_of(before, entrants)._replace(sample_rows=self.n_rows)
        self._climbed = [*self._climbed, stage._replace(n_promoted=len(entrants) + len(born))]
        models = [self.runner.unpadded(take(e.runs.states.model, e.run)) for e in entrants] + born
        parents = [entrant.parent for entrant in entrants] + [entrants[0].parent] * len(born)
        moves = [e.runs is not before.race.runs for e in entrants] + [*range(1, len(born) + 1)]
        search = self._search(runner, _stacked(runner, map(self._freed, models)), depth)
        search.origins[:] = before.origins[parents]
        search.n_moves[:] = before.n_moves[parents] + moves
        return search

    def _search(self, runner: Runner, models: Model, depth: float | None = None) -> Search:
        pace = _pace_for(runner, runner is not self.on_all_rows)
        if self._climbed:  # Finalists are few, and each has earned its turn.
            pace = pace._replace(survival=1, patience=max(pace.patience, _PATIENCE_WITH_FINALISTS))
        race = Race(Runs(models, runner, self.seed), pace=pace)
        return Search(race, runner.padded(self.model), self.rows_for_moves, self.seed, depth)

    def _runner(self, sample: Data, n_runs: int, usual: Scalar | None = None) -> Runner:
        """Lay out a sample with the scales of all the rows, but for what one of its own weighs."""
        weights = np.asarray(sample.weights if sample.groups is None else sample.unit_weights)
        usual = np.median(weights[weights > 0]) if usual is None else usual
        scales = replace(self.on_all_rows.scales(), row_weight=usual)
        # At best a sample's estimate falls short by half the number of parameters.
        tol = np.array(max(self.n_free / 1000, ROUGH_TOL), scales.row_weight.dtype)
        return self.layouts.of_sample(sample, scales, n_runs).with_task(stop="gain", tol=tol)

    def _freed(self, model: Model) -> Model:
        """Give a little probability to what a sample never held. EM could not give it any."""
        return nudges.freed(model, self.model, self.runner.task.fixed, 0.1 / self.n_rows)

    def _chance(self) -> float:
        """Estimate what one component can gain by fitting the noise in any rows."""
        return 1.5 * self.n_free / self.model.n_latent + 20


def _stacked(runner: Runner, models: Iterable[Model]) -> Model:
    return concatenated([take(runner.padded(model), None) for model in models])


def _pace_for(runner: Runner, is_on_sample: bool) -> Pace:
    """Give up on runs the sooner, the more their iterations cost."""
    cost = runner.plan.milliseconds
    pace = Pace(8, float(np.clip(40 / cost, 8, 100)))
    if cost > _BRISK_MILLISECONDS:
        survival = 0.25 if cost > 2 * _BRISK_MILLISECONDS else 0.5
        pace = pace._replace(round_length=2, survival=survival)
    return pace._replace(closeness=3 * float(runner.task.tol)) if is_on_sample else pace


def _finalists(search: Search, chance: float, most: int) -> list[Entrant]:
    """Choose the best runs that are unlike each other and within `chance` of the leader."""
    race = search.race
    own = [Entrant(race.runs, run, run) for run in range(len(race.runs))]
    chosen = [own[search.best]]
    # On more rows, a spurious component may turn out to be real.
    worst_rank = RANKS[Status.SPURIOUS]
    floor = race.objectives[search.best] - chance * race.unit
    close = [e for e in own + search.also_rans if e.objective > floor and e.rank <= worst_rank]
    close = list(filter(_has_settled, close))
    for entrant in sorted(close, key=lambda entrant: (entrant.rank, -entrant.objective)):
        if len(chosen) < most and not any(_are_alike(entrant, other, race) for other in chosen):
            chosen.append(entrant)
    return chosen


def _stage_of(search: Search, finalists: list[Entrant]) -> Stage:
    """Record how the runs ended, each measured by the nearest finalist that is not below it."""
    race = search.race
    places = np.array([place for place, e in enumerate(finalists) if e.runs is race.runs])
    with np.errstate(invalid="ignore"):
        gaps = race.objectives[:, None] - [finalists[place].objective for place in places]
        gaps = np.where(np.abs(gaps) <= race.margin(search.best), 0, gaps)
    nearest = np.where(gaps <= 0, gaps, -np.inf).argmax(1)
    gaps = gaps[np.arange(len(gaps)), nearest]
    return search.stage()._replace(followed=places[nearest], gaps=gaps)


def _has_settled(entrant: Entrant) -> bool:
    """Rule out a run that was dropped so early that it may only be on its way to the leader."""
    runs, run, _ = entrant
    return runs.states.n_iter[run] >= _LEAST_STEPS or not runs.unfinished()[run]


def _are_alike(one: Entrant, other: Entrant, race: Race) -> bool:
    """Tell by the sizes of their components whether two runs differ in only a few rows."""
    sizes = [np.sort(entrant.runs.states.counts[entrant.run]) for entrant in (one, other)]
    return np.allclose(sizes[0], sizes[1], 0.05, 2 * race.unit)
