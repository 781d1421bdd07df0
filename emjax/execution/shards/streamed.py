"""Rows that are read anew for each pass.

An E-step is driven from the host, so that every core can work on a chunk while the next is read.
Any other sum lies deep in compiled code, as Newton's do, and calls back for one chunk at a time.

An E-step gets a chunk of independent rows as it lies, row after row, and transposes each block in
the cache. Very large arrays in memory are read in the same way, which spares their copy.
"""

import itertools
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.execution.shards.chunks import Shape, recut
from emjax.execution.shards.summary import DataSummary
from emjax.execution.workers import Workers
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Tree
from emjax.runtime.compiling import Elsewhere
from emjax.runtime.loops import add_up
from emjax.runtime.trees import replace

Batches = Callable[[], Iterable[Data]]
"""What begins a new reading of the rows."""

_READERS: "weakref.WeakValueDictionary[int, Reader]" = weakref.WeakValueDictionary()
"""The readers by number, which compiled code gets as an argument so that it serves any stream."""
_numbers = itertools.count()


class Reader:
    """Reads a stream in chunks of one shape, for the host and for compiled code."""

    def __init__(self, batches: Batches, summary: DataSummary, block_rows: int, threads: int):
        self.batches, self.scales = batches, summary.scales()
        self.shape = Shape.of(summary, block_rows, -(-summary.n_rows // threads))
        if self.shape.filler.unit == "row":
            self.n_chunks = -(-summary.n_rows // self.shape.capacity)
        else:
            self.n_chunks = sum(1 for _ in self._chunks())
        self.failure: BaseException | None = None
        self._cursors: list[tuple[int, Iterator[Data], Future]] = []
        self._lock, self._pool = threading.Lock(), ThreadPoolExecutor(1, "emjax-reader")
        self.number = next(_numbers)
        _READERS[self.number] = self

    def _chunks(self) -> Iterator[Data]:
        return recut(map(Data.unnamed, self.batches()), self.shape.capacity)

    def blocks_of(self, stack: Block) -> Blocks:
        """Wrap one chunk's stacked blocks as a shard of the stream."""
        return self.shape.blocks(stack, self.scales, 1, self.n_chunks)

    def streamed(self) -> "Streamed":
        """Make the object that stands for the stream in compiled code."""
        blank = self.blocks_of(self.shape.stack(None))
        arrays, structure = jax.tree.flatten(replace(blank, scales=None))
        form = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays), structure
        return Streamed(self.scales, np.int32(self.number), self.n_chunks, form)

    def total(
        self, function: Callable[[Blocks], Tree], workers: Workers, tick: Callable[[], None]
    ) -> Tree:
        """Add up `function` of each chunk, in order and in float64, so threads change nothing."""

        def work(chunk: Data) -> Tree:
            # Compiled code turns a block in the cache far more quickly than NumPy turns a chunk.
            is_by_row = chunk.unit == "row"
            stack = self.shape.stack_by_row(chunk) if is_by_row else self.shape.stack(chunk)
            return jax.device_get(function(replace(self.blocks_of(stack), is_by_row=is_by_row)))

        def results() -> Iterator[Tree]:
            running: deque[Future] = deque()
            for chunk in self._chunks():
                running.append(workers.submit(work, chunk))
                if len(running) > 2 * workers.count:
                    yield running.popleft().result()
            yield from (job.result() for job in running)

        first = next(terms := results())
        total = jax.tree.map(np.float64, first)
        for term in terms:
            total = jax.tree.map(np.add, total, term)
            tick()
        return jax.tree.map(lambda whole, like: np.asarray(whole, like.dtype), total, first)

    def fetch(self, index: int) -> Block:
        """Give chunk `index` from a reading that has come that far, or else from a new one.

        Several readings may be under way, since compiled code can interleave its sums.
        """
        with self._lock:
            places = [cursor[0] for cursor in self._cursors]
            if index in places:
                _, chunks, coming = self._cursors.pop(places.index(index))
            else:
                chunks = itertools.islice(self._chunks(), index, None)
                coming = self._pool.submit(self._next_stack, chunks)
            stack, following = coming.result(), self._pool.submit(self._next_stack, chunks)
            if index + 1 < self.n_chunks:
                self._cursors.append((index + 1, chunks, following))
            else:
                following.result()  # The end of a reading checks its number of rows.
            return stack

    def _next_stack(self, chunks: Iterator[Data]) -> Block:
        return self.shape.stack(next(chunks, None))

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Raise what failed in a call from compiled code, which could only go on with padding."""
        yield
        failure, self.failure = self.failure, None
        if failure is not None:
            raise failure


class Streamed(Elsewhere):
    """A stream as compiled code sees it: the number of its reader, and the form of a chunk."""

    scales: Scales
    reader: Int[ArrayLike, ""]
    n_chunks: int = eqx.field(static=True)
    form: tuple[tuple[jax.ShapeDtypeStruct, ...], PyTree] = eqx.field(static=True)
    """The arrays of a chunk, and the structure of its `Blocks` without their scales."""

    def total(self, function: Callable[[Blocks], Tree]) -> Tree:
        """Add up `function` of each chunk, which a callback fetches from the reader."""
        specs, structure = self.form
        # A callback's thread lacks this one's x64 setting, so numbers cross as 32-bit words.
        words = [jax.ShapeDtypeStruct((*s.shape, s.dtype.itemsize // 4), np.uint32) for s in specs]

        def of_chunk(index: Int[Array, ""]) -> Tree:
            fetched = jax.pure_callback(_fetch, words, self.reader, index)
            arrays = [
                jax.lax.bitcast_convert_type(raw, spec.dtype).reshape(spec.shape)
                for raw, spec in zip(fetched, specs)
            ]
            return function(replace(jax.tree.unflatten(structure, arrays), scales=self.scales))

        return add_up(of_chunk, jnp.arange(self.n_chunks, dtype=jnp.int32))


def _fetch(number: Array, index: Array) -> list[np.ndarray]:
    reader = _READERS[int(number)]
    try:
        stack = reader.shape.stack(None) if reader.failure else reader.fetch(int(index))
    except Exception as error:
        reader.failure, stack = error, reader.shape.stack(None)
    return [np.ascontiguousarray(a[..., None]).view(np.uint32) for a in jax.tree.leaves(stack)]
