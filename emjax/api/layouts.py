"""Where the runs of one fit are made: on all its rows, and on samples if those are many."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
from jax.sharding import Mesh

from emjax.api.series import Series, in_place_of
from emjax.data.data import Data
from emjax.data.reservoir import Reservoir
from emjax.engine.algorithms.algorithm import Task
from emjax.execution import placement, sampling
from emjax.execution.placement import Placed
from emjax.execution.plan import USUAL_STARTS, for_a_series
from emjax.execution.runner import Runner
from emjax.execution.shards.processes import Processes
from emjax.execution.shards.scan import Scan
from emjax.models.idle import can_idle, with_idle
from emjax.models.switching import Switching
from emjax.parameters.parametrised import is_complete
from emjax.parameters.scales import Scales
from emjax.search.ladder import DataLayout, Rows
from emjax.search.starts import is_anchored


class DataLayouts:
    """Decides whether a fit's starts are tried on a sample, and lays out its rows."""

    def __init__(
        self,
        model: Any,
        task: Task,
        data: Data,
        scan: Scan | None,
        series: Series | None,
        mesh: Mesh | None,
        threads: int,
        seed: int,
    ):
        """With a `scan`, `data` are only a few of the rows."""
        self.model, self.task, self.data, self.scan = model, task, data, scan
        self.series, self.mesh, self.threads = series, mesh, threads
        self.distinct = data if scan else placement.distinct_rows(model, data, task)
        self.n_rows = scan.summary.n_rows if scan else data.n_rows
        needs_starts = isinstance(model, Switching) and not is_complete(model)
        n_read = self.n_rows if scan else self.distinct.n_rows
        may_sample = needs_starts and model.n_latent > 1 and not is_anchored(model)
        may_sample = may_sample and sampling.may_sample(model, task, data, n_read)
        self.reservoir: Reservoir | None = scan.reservoir if scan else None
        # A stream's starts come from its reservoir, and the same rows in memory must give the same.
        is_long = needs_starts and self.n_rows > sampling.largest_size(model, data)
        if not scan and (may_sample or (is_long and data.groups is None)):
            self.reservoir = sampling.reservoir_of(model, data, seed)
        self.is_sampled = bool(
            may_sample and self.reservoir and sampling.can_stand_in(self.reservoir, model, task)
        )

    def rows_for_starts(self) -> Data:
        """Give the rows that starts are drawn from, if they are not tried on a sample."""
        return self.reservoir.sample() if self.reservoir else self.data

    def all_rows(self, n_starts: int) -> tuple[Placed, DataLayout]:
        """Lay out all the rows: for so many starts, or for a few finalists."""
        model, task, n_runs = self.model, self.task, 1 if self.is_sampled else n_starts
        if self.scan:
            placed = placement.place_in_shards(self.scan, task, n_runs, self.threads, self.mesh)
        elif self.mesh is not None:
            placed = self._in_memory(self.data, -(-n_runs // self.mesh.size), 1)
            return placed, self._layout(placed, placed.runner(task, self.mesh))
        elif self.series and can_idle(model):  # The model's other sizes share rows and runner.
            key = jax.tree.structure(model.resized(self.series.capacity)), self.is_sampled
            if key not in self.series.runners:
                n_runs = 1 if self.is_sampled else USUAL_STARTS
                placed = self._in_memory(self.data, n_runs, self.threads)
                self.series.runners[key] = placed, placed.runner(task)
            placed, runner = self.series.runners[key]
            return placed, self._layout(placed, runner)
        elif self.distinct is self.data and placement.can_borrow(model, self.data, task):
            placed = placement.place_borrowed(model, self.data, task, n_runs, self.threads)
        else:
            placed = self._in_memory(self.data, n_runs, self.threads)
        return placed, self._layout(placed, placed.runner(task))

    def for_a_ladder(self, layout: DataLayout) -> Rows:
        """Gather what a search on samples needs, given the layout of all the rows."""
        assert self.reservoir
        scan, processes = self.scan, Processes.on(self.mesh)
        # Every process must take the same steps on a sample, and threads change the last digits.
        threads = self.threads if processes.count == 1 else 1

        def batches() -> Iterable[Data]:
            return map(Data.unnamed, scan.batches()) if scan else [self.data]

        def lay_out(sample: Data, scales: Scales, n_runs: int) -> DataLayout:
            placed = self._in_memory(sample, n_runs, threads, scales)
            return self._layout(placed, placed.runner(self.task))

        size = sampling.first_size(self.model, self.data)
        return Rows(layout, self.n_rows, batches, processes, self.reservoir, size, lay_out)

    def _in_memory(
        self, data: Data, n_runs: int, threads: int, scales: Scales | None = None
    ) -> Placed:
        capacity = self.series.capacity if self.series and can_idle(self.model) else None
        model = self.model.resized(capacity) if capacity else self.model
        distinct = self.distinct if data is self.data else None
        placed = placement.place_in_memory(
            model, data, self.task, n_runs, threads, scales, distinct
        )
        return placed._replace(plan=for_a_series(placed.plan)) if capacity else placed

    def _layout(self, placed: Placed, runner: Runner) -> DataLayout:
        padded = partial(with_idle, capacity=placed.plan.component_capacity)
        stand_in = self.series.stand_in if self.series else padded
        return DataLayout(runner, stand_in, partial(in_place_of, like=self.model))
