"""The first pass over data in shards: to check them, to measure them, and to draw a sample."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import reduce

import jax
import numpy as np

from emjax.data.data import Data, Names
from emjax.data.joining import in_one_form, joined
from emjax.data.reservoir import Reservoir
from emjax.data.streams import Stream, UnitNames, has_rows
from emjax.execution.sampling import Sampler
from emjax.execution.shards.processes import Processes
from emjax.execution.shards.summary import DataSummary
from emjax.models.checks import conform
from emjax.models.model import Model
from emjax.models.problem import Problem, validate_prepared
from emjax.models.row_model import RowModel
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, take

_Measured = tuple[DataSummary | None, Names | None, set[Hashable], list[Reservoir]]
"""What a process found in its rows: their summary, names, ids of units, and sample."""


class Scan:
    """Data in shards, checked, summarised and sampled.

    In one process, the sample is the one that the same data would give in memory.
    """

    problem: Problem
    """The problem, with a few rows that stand for all the data."""

    def __init__(
        self, model: Model, stream: Stream, fixed: Iterable[str], seed: int, processes: Processes
    ):
        if not (isinstance(model, RowModel) and model.traits.has_unit_terms):
            raise TypeError(
                f"{model.describe()} reads all its data at once, so takes no stream or mesh"
            )
        self.model, self.stream, self.processes = model, stream, processes
        self._bindings: set[Hashable] = set()
        sampler = Sampler(model, seed, processes.rank)
        found = processes.attempt(lambda: self._measure(sampler))
        summaries, names, ids, samples = zip(*found)
        self.sizes = [summary.n_rows if summary else 0 for summary in summaries]
        """The number of rows in each process."""
        if not any(self.sizes):
            raise RefusalError("the data have no rows")
        self.summary: DataSummary = reduce(DataSummary.merged, filter(None, summaries))
        units = UnitNames()
        for own in ids:
            units.note(own, self.summary.extremes.unit)
        reservoir = sampler.joined([part for parts in samples for part in parts])
        sample = in_one_form([reservoir.rows, self.summary.extremes])[0]
        self.reservoir = reservoir._replace(rows=sample.unnamed())
        examples = joined([sample, self.summary.extremes]) if reservoir.threshold else sample
        given = replace(examples, names=next(filter(None, names)))
        self.problem = validate_prepared(model, given, examples, fixed)
        processes.attempt(self._check_binding)

    def batches(self) -> Iterator[Data]:
        """Read this process's rows again: prepared, all in one form, and each group's together."""
        expected, count = self.sizes[self.processes.rank], 0
        for _, data in self._read():
            count += data.n_rows
            if data.unit == "group":
                data = take(data, np.argsort(data.units(), kind="stable"))
            yield in_one_form([data, self.summary.extremes])[0]
        if count != expected:
            raise RefusalError(
                f"the stream gave {expected:,} rows on its first pass and "
                f"{count:,} on a later one; it must give the same each time"
            )

    def _read(self) -> Iterator[tuple[Data, Data]]:
        row, model = 0, self.model
        for number, batch in enumerate(self.stream):
            if not has_rows(batch):
                continue
            self._place = f"in batch {number}, which begins at row {row}"
            with self._placing():
                given = model.read(batch)
                if given.design is not None:
                    raise RefusalError("surveys cannot be streamed or sharded")
                data = model.prepared(given)
            model = model if any(model.names) else model.named(given.names)
            row += data.n_rows
            data = data.on_host().without_weightless_rows()[0]
            if data.n_rows:
                yield given, data

    def _measure(self, sampler: Sampler) -> _Measured:
        summary, names, units = None, None, UnitNames()
        for given, data in self._read():
            with self._placing():
                units.noted(given)
                self._bindings.add(jax.tree.structure(conform(self.model, data)))
                own = DataSummary.of(data, given.count_missing())
                summary = own if summary is None else summary.merged(own)
                names = names or given.names
            sampler.add(data)
        return summary, names, units, sampler.parts

    def _check_binding(self) -> None:
        """Check that what the model took from the sample, such as levels, suits every batch."""
        if self._bindings - {jax.tree.structure(self.problem.model)}:
            for data in self.batches():
                with self._placing("; if it is only rare, give the family its levels or cells"):
                    conform(self.problem.model, data)

    @contextmanager
    def _placing(self, advice: str = "") -> Iterator[None]:
        try:
            yield
        except (RefusalError, TypeError) as error:
            raise type(error)(f"{self._place}: {error}{advice}") from None
