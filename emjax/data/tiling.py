"""Where the rows of sequences go, so that a recursion over time can run on many at once.

Sequences lie end to end in a few tiles, none split between two. A tile is cut into segments of
equal length, wherever the cuts fall. A block holds one step of every segment; a small tile is just
one block.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from emjax.data.sequences import Positions
from emjax.runtime import hardware
from emjax.runtime.trees import is_traced

_TILE_ROWS = 2**14
_MOST_PADDING = 1.3
_MOST_SEGMENTS = 512
_LEAST_STEPS = 50
_LEAST_SEGMENTS = 8


class Tiling(NamedTuple):
    """The number of tiles that hold the sequences, and the depth of each."""

    tiles: int
    depth: int
    """The number of blocks in a tile, which is also the number of steps in a segment."""


def tile_edges(positions: Positions, n_shares: int) -> np.ndarray | None:
    """Find the first row of each tile, and the end; or None if sequences are too uneven."""
    rows = len(positions)
    if is_traced(positions):
        return np.array([0, rows]) if n_shares == 1 else None
    firsts = np.append(np.flatnonzero(np.asarray(positions) == 0), rows)
    per_share = math.ceil(rows / (hardware.widened(_TILE_ROWS) * n_shares))
    while per_share:
        count = per_share * n_shares
        nearest = np.interp(np.linspace(0, rows, count + 1), firsts, np.arange(len(firsts)))
        edges = firsts[np.round(nearest).astype(int)]
        if np.diff(edges).max() * count <= _MOST_PADDING * rows:
            return edges
        per_share //= 2
    return None


def lay_out(
    positions: Positions, block_rows: int, n_shares: int
) -> tuple[Tiling, Int[Array, "blocks segments"]]:
    """Choose a tiling, and the row of the data for each place in each block (-1 for padding)."""
    edges = tile_edges(positions, n_shares)
    assert edges is not None
    depth, segments = tile_shape(int(np.diff(edges).max()), block_rows)
    xp = jnp if is_traced(positions) else np
    return Tiling(len(edges) - 1, depth), in_segments(edges, depth, segments, xp)


def tile_shape(size: int, block_rows: int) -> tuple[int, int]:
    """Choose the numbers of blocks and of segments for a tile that holds `size` rows."""
    segments = 2 ** int(math.log2(max(size / _LEAST_STEPS, 1)))
    segments = min(segments, hardware.widened(_MOST_SEGMENTS), block_rows)
    segments = segments if segments >= _LEAST_SEGMENTS else 32 * math.ceil(size / 32)
    return math.ceil(size / segments), segments


def in_segments(
    edges: np.ndarray, depth: int, segments: int, xp: ModuleType
) -> Int[Array, "blocks segments"]:
    """Return the row at each step of each segment, shape `(blocks, segments)`; -1 is padding."""
    within = xp.arange(segments * depth, dtype=np.int32).reshape(segments, -1).T
    bounds = edges.astype(np.int32)[:, None, None]
    rows = bounds[:-1] + within
    return xp.where(rows < bounds[1:], rows, -1).reshape(-1, segments)
