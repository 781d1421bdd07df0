"""The search on large data: on a sample, on a larger one if in doubt, and last on all the rows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from emjax.data.data import Data
from emjax.data.reservoir import Reservoir
from emjax.execution.runner import ROUGH_TOL, Runner
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round
from emjax.execution.shards.processes import Processes
from emjax.families.status import RANKS
from emjax.models.model import Model
from emjax.parameters.parametrised import n_free
from emjax.parameters.scales import Scales
from emjax.runtime.trees import concatenated, replace, take
from emjax.search import nudges, starts
from emjax.search.finalists import choose_finalists
from emjax.search.race import Pace, Race
from emjax.search.rare_clusters import give_birth
from emjax.search.search import ON_A_SAMPLE, Search
from emjax.search.stages import Stage
from emjax.search.worst_rows import N_WORST, Scorer, Worst, find_worst

_MOST_FOR_A_SAMPLE, _MOST_FOR_ALL_ROWS = 6, 3
_GROWTH = 4
_PATIENCE_WITH_FINALISTS = 40
_BRISK_MILLISECONDS = 2
"""If an iteration on a sample takes longer, rounds are short and most runs are soon dropped."""
_DEAR_MILLISECONDS = 500
"""If an iteration on all the rows takes this long, a larger sample pays by saving one or two."""


class DataLayout(NamedTuple):
    """Some rows on which runs can be made."""

    runner: Runner
    stand_in: Callable[[Any], Any]
    """Gives the form in which a model is run there."""
    restored: Callable[[Any], Any]
    """Undoes `stand_in`."""

    @property
    def scales(self) -> Scales:
        """The scales that its runs go by."""
        return self.runner.scales_for(0)


class Rows(NamedTuple):
    """All the rows of a fit, and the samples of them."""

    layout: DataLayout
    n_rows: int
    batches: Callable[[], Iterable[Data]]
    """Reads this process's share of them."""
    processes: Processes
    reservoir: Reservoir
    first_size: int
    lay_out: Callable[[Data, Scales, int], DataLayout]
    """Makes the layout of a sample, for so many runs."""


class Ladder:
    """Runs the starts on samples, and then the few that they cannot tell apart on all the rows.

    The work on samples does not grow with the data, so a snapshot holds none that is under way.
    """

    def __init__(self, model: Model, rows: Rows, methods: Sequence[str], seed: int, searches: bool):
        self.model, self.rows, self.seed = model, rows, seed
        self._climbed: list[Stage] = []
        self.depth = ON_A_SAMPLE if searches else None
        sample = rows.reservoir.cut_to(rows.first_size).sample()
        self.rows_for_moves = sample.padded(rows.first_size)
        self.n_free = n_free(model, sample.header())
        self.layout, self.n_rows = self._layout(sample, len(methods)), sample.n_rows
        given, generator = self.layout.stand_in(model), np.random.default_rng(seed)
        arguments = given, self.rows_for_moves, self.layout.scales, methods, generator
        made = starts.make_starts(*arguments, threads=self.layout.runner.plan.threads)
        self.starts = [
            self._freed(self.layout.restored(take(made, i))) for i in range(len(methods))
        ]
        self.search = self._search(self.layout, made, self.depth)
        """The search on the latest sample."""
        self.final = self._search(rows.layout, _stacked(rows.layout, self.starts[:1]), None)
        """The search on all the rows. Until there are `stages`, it only shows the form of one."""
        self.stages: list[Stage] = []

    @property
    def race(self) -> Race:
        """The race that is under way."""
        return (self.final if self.stages else self.search).race

    def job(self) -> Job[None]:
        """Search the samples, and finish on all the rows."""
        if not self.stages:
            yield from self._climb()
        yield from self.final.job()
        runs, count = self.final.race.runs, len(self.starts)
        if RANKS[runs.statuses[self.final.best]] and len(runs) <= self.stages[-1].n_promoted:
            # The sample may have misled, so the starts themselves get all the rows after all.
            again = Runs(_stacked(self.rows.layout, self.starts), runs.runner, self.seed)
            self.final.extend(again, np.arange(count))
            yield from self.final.job()

    def cut_short(self) -> Job[None]:
        """If the runs are still on a sample, score the leader on all the rows."""
        if not self.stages:
            self.final, self.stages = self._promote(self.rows.layout, 1, []), self._climbed
            yield [Round(self.final.race.runs, np.arange(1), 1)]

    def snapshot(self) -> dict[str, Any]:
        """Copy all that the next round on all the rows depends on."""
        return self.final.snapshot() | {"stages": list(map(list, self.stages))}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go back to a snapshot."""
        self.final.restore(snapshot)
        self.stages = [Stage(*stage) for stage in snapshot["stages"]]

    def _climb(self) -> Job[None]:
        rows, born = self.rows, []
        yield from self.search.job()
        with_worst = Reservoir.sample
        if self.depth is not None and self.rows_for_moves.groups is None:
            with_worst, born = yield from self._look_for_rare_clusters()
        size, largest = rows.first_size, min(rows.reservoir.rows.n_rows, rows.n_rows * 3 // 4)
        is_dear = rows.layout.runner.plan.milliseconds > _DEAR_MILLISECONDS
        while _GROWTH * size <= largest and ((is_in_doubt := self._is_in_doubt()) or is_dear):
            size = _GROWTH * size if is_in_doubt and size == rows.first_size else largest
            sample = with_worst(rows.reservoir.cut_to(size - N_WORST))
            layout, depth = self._layout(sample, 1), self.depth if is_in_doubt else None
            if size == _GROWTH * rows.first_size:
                self.rows_for_moves = sample.padded(size)
            self.search, born = self._promote(layout, _MOST_FOR_A_SAMPLE, born, depth), []
            self.layout, self.n_rows = layout, sample.n_rows
            yield from self.search.job()
        self.final = self._promote(rows.layout, _MOST_FOR_ALL_ROWS, born)
        self.stages = self._climbed

    def _look_for_rare_clusters(self) -> Job[tuple[Callable[[Reservoir], Data], list[Model]]]:
        """Return what adds the leader's worst rows to a sample, and any models that fit them."""
        rows, race = self.rows, self.search.race
        end, threads = take(race.runs.states, race.winners()[0]), race.runs.runner.plan.threads
        leader = Scorer(end.model, end.counts, self.layout.scales)
        found = rows.processes.attempt(lambda: find_worst(leader, rows.batches(), threads))
        worst = Worst.among(part for own in found for part in own)

        def with_worst(reservoir: Reservoir) -> Data:
            return worst.beside(reservoir.sample(), leader)

        proposals = self.search.proposals()
        if not proposals.has_spare and worst.excess() <= proposals.costs.min():
            return with_worst, []
        sample = with_worst(rows.reservoir.cut_to(rows.first_size - N_WORST))
        layout = self._layout(sample, len(race.runs), leader.scales.row_weight)
        k, size = self.model.n_latent, rows.first_size
        own, given = layout.stand_in(self.layout.restored(end.model)), layout.stand_in(self.model)
        leader_there = Scorer(own, np.pad(end.counts[:k], (0, own.n_latent - k)), leader.scales)
        born = yield from give_birth(
            leader_there, given, sample, size, worst, layout.runner, self._chance()
        )
        return with_worst, [layout.restored(scorer.model) for scorer in born]

    def _is_in_doubt(self) -> bool:
        """Say whether the latest sample has rival maxima, or too few rows for some component."""
        search = self.search
        if len(choose_finalists(search, self._chance(), 2).entrants) > 1:
            return True
        return self.depth is not None and search.proposals().has_spare

    def _promote(
        self, layout: DataLayout, most: int, born: list[Model], depth: float | None = None
    ) -> Search:
        """Record how the latest sample's runs ended, and enter the best of them on other rows."""
        before = self.search
        entrants, *links = choose_finalists(before, self._chance(), most)
        stage = before.stage(self.n_rows, *links, len(entrants) + len(born))
        self._climbed = [*self._climbed, stage]
        models = [self.layout.restored(e.state.model) for e in entrants] + born
        parents = [entrant.parent for entrant in entrants] + [entrants[0].parent] * len(born)
        moves = [e.runs is not before.race.runs for e in entrants] + [*range(1, len(born) + 1)]
        search = self._search(layout, _stacked(layout, map(self._freed, models)), depth)
        search.origins[:] = before.origins[parents]
        search.n_moves[:] = before.n_moves[parents] + moves
        return search

    def _search(self, layout: DataLayout, models: Model, depth: float | None) -> Search:
        pace = _pace_for(layout.runner, layout is not self.rows.layout)
        if self._climbed:  # Finalists are few, and each has earned its turn.
            pace = pace._replace(survival=1, patience=max(pace.patience, _PATIENCE_WITH_FINALISTS))
        race = Race(Runs(models, layout.runner, self.seed), pace=pace)
        given, sample = layout.stand_in(self.model), self.rows_for_moves
        return Search(race, given, sample, self.seed, depth)

    def _layout(self, sample: Data, n_runs: int, usual: Any = None) -> DataLayout:
        """Lay out a sample with the scales of all the rows, but for what one of its own weighs."""
        weights = np.asarray(sample.weights if sample.groups is None else sample.unit_weights)
        usual = np.median(weights[weights > 0]) if usual is None else usual
        layout = self.rows.lay_out(
            sample, replace(self.rows.layout.scales, row_weight=usual), n_runs
        )
        # At best a sample's estimate falls short by half the number of parameters.
        tol = np.array(max(self.n_free / 1000, ROUGH_TOL), usual.dtype)
        return layout._replace(runner=layout.runner.with_task(stop="gain", tol=tol))

    def _freed(self, model: Model) -> Model:
        """Give a little probability to what a sample never held. EM could not give it any."""
        return nudges.freed(model, self.model, self.layout.runner.task.fixed, 0.1 / self.n_rows)

    def _chance(self) -> float:
        """Estimate what one component can gain from the accidents of any rows."""
        return 1.5 * self.n_free / self.model.n_latent + 20


def _stacked(layout: DataLayout, models: Iterable[Model]) -> Model:
    return concatenated([take(layout.stand_in(model), None) for model in models])


def _pace_for(runner: Runner, is_on_sample: bool) -> Pace:
    """Give up on runs the sooner, the more their iterations cost."""
    cost = runner.plan.milliseconds
    pace = Pace(8, float(np.clip(40 / cost, 8, 100)))
    if cost > _BRISK_MILLISECONDS:
        survival = 0.25 if cost > 2 * _BRISK_MILLISECONDS else 0.5
        pace = pace._replace(round_length=2, survival=survival)
    return pace._replace(closeness=3 * float(runner.task.tol)) if is_on_sample else pace
