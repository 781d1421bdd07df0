"""How a fit gets from its starts to a search on all the rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from emjax.data.data import Data
from emjax.execution.checkpoints import Checkpoint, Snapshot
from emjax.execution.interrupts import deferred_interrupt
from emjax.execution.layouts import Layouts
from emjax.execution.placement import Placed
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, run_job
from emjax.search.patience import depth_for
from emjax.search.race import Race
from emjax.search.search import Search, Stage
from emjax.search.starts import make_starts, sample_for_starts

_FIRST_STARTS = 8
_DEPTH_IN_A_SERIES = 1 / 16
"""A selection needs its criteria to a unit or two, and has many candidates to search."""


class Strategy(ABC):
    """The runs of one fit: `Direct`, or on large data a `Ladder`."""

    layouts: Layouts
    placed: Placed
    final: Search
    """The search on all the rows."""
    stages: Sequence[Stage] = ()
    """How the runs ended on any samples before that."""

    @property
    def race(self) -> Race:
        """The race that is under way."""
        return self.final.race

    @abstractmethod
    def job(self, is_hurried: bool = False) -> Job[None]:
        """Make the runs. If it `is_hurried`, a later job may add further starts and the moves."""

    def cut_short(self) -> Job[None]:
        """Make sure that `final` has a result, though the job may not have ended."""
        yield from ()

    def run(self, tick: Callable[[], None], checkpoint: Checkpoint | None) -> bool:
        """Run the job, with checkpoints, and say whether it ran to its end.

        After Ctrl-C, the runs are as a whole round left them. All processes stop after that round.
        """
        if checkpoint and (saved := checkpoint.resume(self.snapshot())):
            self.restore(saved)
        whole, stops, processes = self.snapshot(), False, self.layouts.processes

        def should_stop() -> bool:
            nonlocal whole, stops
            whole, stops = self.snapshot(), any(processes.gather(asked.is_set()))
            if checkpoint and not stops:
                checkpoint.save(whole, at_once=False)
            return stops

        with deferred_interrupt() as asked:
            try:
                run_job(self.job(), self.placed.plan.threads, tick, should_stop)
            except KeyboardInterrupt:  # A second one, which may have come half way through a round.
                if processes.count > 1 or not any(map(len, whole["traces"])):
                    raise
                self.restore(whole)
                stops = True
            if checkpoint:
                checkpoint.save(self.snapshot(), at_once=True)
        return not stops and (processes.count > 1 or not asked.is_set())

    def snapshot(self) -> Snapshot:
        """Copy all that the next round on all the rows depends on."""
        return self.final.snapshot() | {"stages": list(map(list, self.stages))}

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot."""
        self.final.restore(snapshot)
        self.stages = [Stage(*stage) for stage in snapshot.get("stages", ())]


class Direct(Strategy):
    """Runs the starts on all the rows. In a selection, only a few are made at first."""

    def __init__(self, layouts: Layouts, methods: Sequence[str], searches: bool):
        self.layouts, self.methods, seed = layouts, methods, layouts.seed
        self.placed, self.runner = layouts.of_all_rows(len(methods))
        self.given, generator = self.runner.padded(layouts.model), np.random.default_rng(seed)
        rows = layouts.reservoir.sample() if layouts.reservoir else layouts.data
        sample = sample_for_starts(layouts.model, rows, generator)
        depth = depth_for(len(methods)) if searches else None
        depth = depth * _DEPTH_IN_A_SERIES if depth and layouts.shared else depth
        runs = self._begin(sample, slice(0, _FIRST_STARTS if layouts.series else None), generator)
        self.final = Search(Race(runs), self.given, sample, seed, depth)

    def job(self, is_hurried: bool = False) -> Job[None]:
        first, count = len(self.race.runs), len(self.methods)
        if first < count and not is_hurried:
            generator = np.random.default_rng([self.layouts.seed, first])
            runs = self._begin(self.final.sample, slice(first, None), generator)
            self.final.extend(runs, np.arange(first, count))
        yield from self.race.job() if is_hurried else self.final.job()

    def _begin(self, sample: Data, span: slice, generator: np.random.Generator) -> Runs:
        layouts, arguments = self.layouts, (self.given, sample, self.runner.scales())
        known = layouts.shared and layouts.shared.partitions
        starts = make_starts(*arguments, self.methods[span], generator, layouts.threads, known)
        return Runs(starts, self.runner, layouts.seed, first=span.start)
