"""Batches of any size, recut into chunks of one shape so that one compiled pass serves them all."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from emjax.data.blocks import Block, Blocks
from emjax.data.cutting import as_blocks_by_row, cut_to_shape, gather_units
from emjax.data.data import Data
from emjax.data.joining import joined
from emjax.data.packing import Packing
from emjax.data.tiling import Tiling, tile_shape
from emjax.execution.shards.summary import DataSummary
from emjax.parameters.scales import Scales
from emjax.runtime import hardware
from emjax.runtime.trees import replace, take

_CHUNK_ROWS = 2**16
_TILE_ROWS = 2**14


def recut(batches: Iterable[Data], capacity: int) -> Iterator[Data]:
    """Yield chunks of at most `capacity` rows, but never less than one whole unit.

    The rows of each unit must be adjacent.
    """
    pending: list[Data] = []
    for batch in batches:
        pending.append(batch)
        if sum(piece.n_rows for piece in pending) < capacity:
            continue
        rows, first = joined(pending), 0
        edges = None if rows.unit == "row" else np.flatnonzero(np.append(rows.unit_starts(), True))
        while (end := first + capacity) <= rows.n_rows:
            if edges is not None:
                following, beyond = np.searchsorted(edges, [first, end], side="right")
                end = int(edges[max(following, beyond - 1)])
            yield take(rows, slice(first, end))
            first = end
        pending = [take(rows, slice(first, None))] if first < rows.n_rows else []
    if pending:
        yield joined(pending)


class Shape(NamedTuple):
    """The blocks into which every chunk is cut."""

    capacity: int
    """The number of rows that a chunk can hold."""
    n_blocks: int
    filler: Data
    """A valid row, for a chunk that has none."""
    packing: Packing | None = None
    """Where the units go, if each has a class or effects of its own and so needs one block."""

    @staticmethod
    def of(summary: DataSummary, block_rows: int, most_rows: int) -> "Shape":
        """Choose a shape that suits the hardware, and needs to hold no more than `most_rows`."""
        filler = take(summary.extremes.unnamed(), slice(1))
        usual = hardware.widened(_TILE_ROWS if filler.unit == "sequence" else _CHUNK_ROWS)
        narrow = max(hardware.held_floats() // (32 * filler.n_columns), block_rows)
        rows = max(min(most_rows, usual, narrow), summary.longest)
        if filler.groups is not None:
            if filler.unit == "sequence":
                packing = Packing.of_sequences(rows, summary.shortest, summary.longest)
            else:
                packing = Packing.of_groups(rows, summary.longest, block_rows)
            return Shape(rows, packing.n_blocks, filler, packing)
        if filler.unit == "sequence":
            count, size = tile_shape(rows, block_rows)
        else:
            count = math.ceil(rows / block_rows)
            size = 32 * math.ceil(rows / (32 * count))
        return Shape(count * size, count, filler)

    def stack(self, chunk: Data | None) -> Block:
        """Cut a chunk into stacked blocks. None gives padding that has no weight."""
        if chunk is None:
            stack = self.stack(self.filler)
            steps = None if stack.unit_weights is None else 0 * stack.unit_weights
            return replace(stack, weights=0 * stack.weights, unit_weights=steps)
        if self.packing is not None:
            return gather_units(chunk, self.packing.places(chunk.unit_starts()))
        return cut_to_shape(chunk, self.n_blocks, self.capacity // self.n_blocks)

    def stack_by_row(self, chunk: Data) -> Block:
        """Cut independent rows into blocks yet to be turned. A full chunk is not copied."""
        if chunk.n_rows == self.capacity:
            return as_blocks_by_row(chunk, self.n_blocks)
        stack = as_blocks_by_row(chunk.padded(self.capacity), self.n_blocks)
        return replace(stack, is_masked=chunk.weights is None)

    def blocks(self, stack: Block, scales: Scales, n_chunks: int, n_shards: int) -> Blocks:
        """Wrap the stacked blocks of `n_chunks` chunks as one of `n_shards` shards."""
        is_tiled = self.filler.unit == "sequence" and self.packing is None
        tiling = Tiling(n_chunks, self.n_blocks) if is_tiled else None
        return Blocks(stack, scales, tiling=tiling, n_shards=n_shards)
