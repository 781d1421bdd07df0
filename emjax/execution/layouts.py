"""Where the runs of one fit are made: on all its rows, and on samples if those are many."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import jax
from jax.sharding import Mesh

from emjax.data.data import Data
from emjax.engine.algorithms.algorithm import Task
from emjax.execution import placement, sampling
from emjax.execution.placement import Placed
from emjax.execution.plan import USUAL_STARTS, for_a_series
from emjax.execution.runner import Runner
from emjax.execution.shards.processes import Processes
from emjax.execution.shards.scan import Scan
from emjax.models.idle import Padding
from emjax.models.model import Model
from emjax.parameters.parametrised import is_complete
from emjax.parameters.scales import Scales


@dataclass(frozen=True)
class Series:
    """What fits of several models to the same data share: code, laid-out rows and partitions."""

    templates: list[Model]
    largest: int
    """The most components that any is given."""
    layouts: dict[object, tuple[Placed, Runner]] = field(default_factory=dict)
    partitions: dict = field(default_factory=dict)


@dataclass
class Layouts:
    """Decides whether a fit's starts are tried on a sample, and lays out its rows."""

    model: Model
    task: Task
    data: Data
    """With a `scan`, these are only a few of the rows."""
    scan: Scan | None
    series: Series | None
    mesh: Mesh | None
    threads: int
    seed: int

    def __post_init__(self) -> None:
        model, task, data, scan = self.model, self.task, self.data, self.scan
        is_plain = task.algorithm.rows == "padded" and task.algorithm.maximizes_likelihood
        self.shared = series = self.series if is_plain and not task.fixed else None
        """The series, if this fit can share its code."""
        self._padding = series and Padding.among(series.templates, model, series.largest)
        self._largest = self._padding.at_capacity(model) if self._padding else model
        self.processes = Processes.on(self.mesh)
        self._distinct = data if scan else placement.distinct_rows(model, data, task)
        self.n_rows = scan.summary.n_rows if scan else data.n_rows
        needs_starts = model.traits.has_selector and not is_complete(model)
        n_read = self.n_rows if scan else self._distinct.n_rows
        may_sample = needs_starts and sampling.may_sample(model, task, data, n_read)
        self.reservoir = scan.reservoir if scan else None
        # A stream's starts come from its reservoir, and the same rows in memory must give the same.
        is_long = needs_starts and self.n_rows > sampling.largest_size(model, data)
        if not scan and (may_sample or (is_long and data.groups is None)):
            self.reservoir = sampling.reservoir_of(model, data, self.seed)
        candidate = self.reservoir if may_sample else None
        self.is_sampled = bool(candidate and sampling.is_enough(candidate, model, task))

    def batches(self) -> Iterable[Data]:
        """Read this process's share of all the rows."""
        return map(Data.unnamed, self.scan.batches()) if self.scan else [self.data]

    def of_all_rows(self, n_runs: int) -> tuple[Placed, Runner]:
        """Lay out all the rows, for so many runs."""
        model, task = self.model, self.task
        if self.scan:
            placed = placement.place_in_shards(self.scan, task, n_runs, self.threads, self.mesh)
        elif self.mesh is not None:
            placed = self._in_memory(self.data, -(-n_runs // self.mesh.size), 1)
            return placed, placed.runner(task, self.mesh)
        elif self.shared and self._padding:
            key = jax.tree.structure(self._largest), self.is_sampled
            if key not in self.shared.layouts:  # The model's other sizes share rows and runner.
                n_runs = 1 if self.is_sampled else USUAL_STARTS
                placed = self._in_memory(self.data, n_runs, self.threads)
                self.shared.layouts[key] = placed, placed.runner(task)
            return self.shared.layouts[key]
        elif self._distinct is self.data and placement.can_borrow(model, self.data, task):
            placed = placement.place_borrowed(model, self.data, task, n_runs, self.threads)
        else:
            placed = self._in_memory(self.data, n_runs, self.threads)
        return placed, placed.runner(task)

    def of_sample(self, sample: Data, scales: Scales, n_runs: int) -> Runner:
        """Lay out a sample, for so many runs that go by these scales."""
        # Every process must take the same steps on a sample, and threads change the last digits.
        threads = self.threads if self.processes.count == 1 else 1
        return self._in_memory(sample, n_runs, threads, scales).runner(self.task)

    def _in_memory(
        self, data: Data, n_runs: int, threads: int, scales: Scales | None = None
    ) -> Placed:
        padding = self._padding
        distinct = self._distinct if data is self.data else None
        arguments = data, self.task, n_runs, threads, scales, distinct
        placed = placement.place_in_memory(self._largest, *arguments)
        return placed._replace(plan=for_a_series(placed.plan, padding)) if padding else placed
