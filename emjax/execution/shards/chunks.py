"""Batches of any size, recut into chunks of one shape so that one compiled pass serves them all."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from emjax.data.blocks import Block, Blocks
from emjax.data.cutting import as_blocks_by_row, cut_to_shape
from emjax.data.data import Data
from emjax.data.joining import joined
from emjax.data.tiling import Tiling, tile_shape
from emjax.execution.shards.summary import DataSummary
from emjax.parameters.scales import Scales
from emjax.runtime import hardware
from emjax.runtime.trees import replace, take

_CHUNK_ROWS = 2**16
_TILE_ROWS = 2**14


def recut(batches: Iterable[Data], capacity: int) -> Iterator[Data]:
    """Yield chunks of at most `capacity` rows, but never less than one whole sequence."""
    pending: list[Data] = []
    for batch in batches:
        pending.append(batch)
        while sum(piece.n_rows for piece in pending) >= capacity:
            rows = joined(pending)
            end = capacity
            if rows.positions is not None and end < rows.n_rows:
                later = np.flatnonzero(rows.positions[end:] == 0)
                following = end + later[0] if later.size else rows.n_rows
                end = end - int(rows.positions[end]) or following
            yield take(rows, slice(end))
            pending = [take(rows, slice(end, None))] if end < rows.n_rows else []
    if pending:
        yield joined(pending)


class Shape(NamedTuple):
    """The blocks into which every chunk is cut."""

    n_blocks: int
    block_rows: int
    filler: Data
    """A valid row, for a chunk that has none."""

    @staticmethod
    def of(summary: DataSummary, block_rows: int, most_rows: int) -> "Shape":
        """Choose a shape that suits the hardware, and needs to hold no more than `most_rows`."""
        usual = hardware.widened(_CHUNK_ROWS if summary.extremes.positions is None else _TILE_ROWS)
        narrow = max(hardware.held_floats() // (32 * summary.extremes.n_columns), block_rows)
        return Shape.holding(summary, block_rows, min(most_rows, usual, narrow))

    @staticmethod
    def holding(summary: DataSummary, block_rows: int, rows: int) -> "Shape":
        """Make a shape that holds `rows` rows, and the longest sequence."""
        row = take(summary.extremes.unnamed(), slice(1))
        filler = summary.form.given_to(row)
        if filler.positions is not None:
            return Shape(*tile_shape(max(rows, summary.longest), block_rows), filler)
        count = math.ceil(rows / block_rows)
        return Shape(count, 32 * math.ceil(rows / (32 * count)), filler)

    @property
    def capacity(self) -> int:
        """The number of rows that a chunk can hold."""
        return self.n_blocks * self.block_rows

    def stack(self, chunk: Data | None) -> Block:
        """Cut a chunk into stacked blocks. None gives padding that has no weight."""
        if chunk is not None:
            return cut_to_shape(chunk, self.n_blocks, self.block_rows)
        stack = cut_to_shape(self.filler, self.n_blocks, self.block_rows)
        steps = None if stack.unit_weights is None else 0 * stack.unit_weights
        return replace(stack, weights=0 * stack.weights, unit_weights=steps)

    def stack_by_row(self, chunk: Data) -> Block:
        """Cut independent rows into blocks yet to be turned. A full chunk is not copied."""
        if chunk.n_rows == self.capacity:
            return as_blocks_by_row(chunk, self.n_blocks)
        stack = as_blocks_by_row(chunk.padded(self.capacity), self.n_blocks)
        return replace(stack, is_masked=chunk.weights is None)

    def blocks(self, stack: Block, scales: Scales, n_chunks: int, n_shards: int) -> Blocks:
        """Wrap the stacked blocks of `n_chunks` chunks as one of `n_shards` shards."""
        tiling = None if self.filler.positions is None else Tiling(n_chunks, self.n_blocks)
        return Blocks(stack, scales, tiling=tiling, n_shards=n_shards)
