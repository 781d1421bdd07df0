"""The first passes over data in parts: to check them, to measure them, and to draw a sample."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from emjax.core.class_model import ClassModel
from emjax.core.data import Data
from emjax.core.model import Model
from emjax.core.problem import Problem, check_model, pose_prepared
from emjax.core.streams import Stream
from emjax.core.trees import replace, take
from emjax.fitting import samples
from emjax.fitting.parts.peers import Peers
from emjax.fitting.parts.tally import Tally, alike, joined


class Survey:
    """Its sample is the one that the same data would give in memory, and so are the starts."""

    problem: Problem
    """With a few rows that stand for all the data."""

    def __init__(self, model: Model, stream: Stream, fixed: Any, seed: int, peers: Peers):
        check_model(model)
        if not isinstance(model, ClassModel):
            raise TypeError(
                f"{model.describe()} reads all its data at once, so takes no stream or mesh"
            )
        self.model, self.stream, self.peers = model, stream, peers
        self._bindings: set[Any] = set()
        self._names = model.names
        found = peers.attempt(self._measure)
        self.tallies: list[Tally | None] = [tally for tally, _ in found]
        if not any(self.tallies):
            raise ValueError("the data have no rows")
        self.tally: Tally = functools.reduce(Tally.merged, filter(None, self.tallies))
        self.sample = self._draw_sample(seed)
        witnesses = joined([self.sample, self.tally.extremes])
        names = next(names for tally, names in found if tally)
        self.problem = pose_prepared(model, replace(witnesses, names=names), witnesses, fixed)
        self.sample = self.sample.unnamed()
        peers.attempt(self._check_binding)

    def batches(self) -> Iterator[Data]:
        """This process's rows, prepared and alike."""
        own, count = self.tallies[self.peers.rank], 0
        for _, data in self._read():
            count += data.n_rows
            yield alike(data, self.tally.has_weights, self.tally.has_missing)
        if count != (own.n_rows if own else 0):
            raise ValueError(
                f"the stream gave {own.n_rows if own else 0:,} rows on its first pass and "
                f"{count:,} on a later one; it must give the same each time"
            )

    def _read(self) -> Iterator[tuple[Data, Data]]:
        row, model = 0, self.model.named(self._names)
        for number, batch in enumerate(self.stream):
            if 0 in getattr(batch, "shape", ())[:1]:
                continue
            self._place = f"in batch {number}, which begins at row {row}"
            with _placing(self):
                given = model.read(batch)
                if given.groups is not None:
                    raise ValueError("groups cannot be streamed or sharded")
                data = model.prepared(given)
            model = model if any(model.names) else model.named(given.names)
            row += data.n_rows
            data = data.on_host().with_weight()[0]
            if data.n_rows:
                yield given, data

    def _measure(self) -> tuple[Tally | None, Any]:
        tally, names = None, None
        for given, data in self._read():
            with _placing(self):
                self._bindings.add(jax.tree.structure(self.model.conform(data)))
                own = Tally.of(data, given.count_missing())
                tally, names = own if tally is None else tally.merged(own), names or given.names
        return tally, names

    def _check_binding(self) -> None:
        """What the model took from the sample, such as levels, must suit every batch."""
        if self._bindings - {jax.tree.structure(self.problem.model.named(self.model.names))}:
            for data in self.batches():
                with _placing(self, "; if it is only rare, give the family its levels or cells"):
                    self.problem.model.conform(data)

    def _draw_sample(self, seed: int) -> Data:
        tally, before = self.tally, [t for t in self.tallies[: self.peers.rank] if t]
        first_row, first_weight = sum(t.n_rows for t in before), sum(t.weight for t in before)
        size = samples.size_for(self.model, tally.n_rows, tally.extremes.n_columns)
        uniforms = np.random.default_rng(seed).random(size)

        def locate() -> np.ndarray:
            counts, weight = np.zeros(size, int), first_weight
            for data in self.batches():
                totals = weight + np.cumsum(np.asarray(data.weights), dtype=float)
                counts += np.searchsorted(totals, uniforms * tally.weight, side="right")
                weight = totals[-1]
            return counts

        if size == tally.n_rows:
            rows = np.arange(size)
        else:
            rows = sum(self.peers.attempt(locate)) if tally.has_weights else uniforms * tally.n_rows
            rows = samples.settled(np.asarray(rows).astype(int), tally.n_rows, tally.extremes, np)
        wanted, order = np.unique(rows, return_inverse=True)

        def collect() -> list[Data]:
            parts, row = [], first_row
            for data in self.batches():
                span = slice(*np.searchsorted(wanted, [row, row + data.n_rows]))
                parts += [take(data, wanted[span] - row)] * int(span.stop > span.start)
                row += data.n_rows
            return parts

        sample = take(joined([part for own in self.peers.attempt(collect) for part in own]), order)
        return sample if size == tally.n_rows else samples.unweighted(sample, np)


@contextmanager
def _placing(survey: Survey, advice: str = "") -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"{survey._place}: {error}{advice}") from None
