"""Where whole groups or sequences go, so that no block and no lane holds part of one."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from emjax.runtime import hardware
from emjax.runtime.trees import array_module

Places = Int[Array | np.ndarray, "blocks steps lanes"]
"""The row of the data that lies in each place, or -1 for padding."""

_BLOCK_ROWS = 2**13
_LEAST_LANES = 8
_UNITS_IN_A_LANE = 4
"""So many of the longest units fit in a stretch, which keeps the padding to a quarter."""


class Packing(NamedTuple):
    """Lanes that each take the units which begin in one stretch of the rows.

    The shape depends only on the number of rows and the longest unit, so serves traced data and
    every chunk of a stream.
    """

    n_blocks: int
    lanes: int
    stretch: float
    depth: int

    @staticmethod
    def of_groups(n_rows: int, longest: int, block_rows: int, n_shares: int = 1) -> "Packing":
        """Make blocks of one lane, since the rows of a group need no recursion."""
        most = max(block_rows, _UNITS_IN_A_LANE * longest)
        count = n_shares * math.ceil(n_rows / (most * n_shares))
        depth = min(math.ceil(n_rows / count) + longest, n_rows)
        return Packing(count, 1, n_rows / count, 32 * math.ceil(depth / 32))

    @staticmethod
    def of_sequences(n_rows: int, shortest: int, longest: int, n_shares: int = 1) -> "Packing":
        """Make blocks of many lanes. Sequences of one length get a lane each."""
        is_even = shortest == longest
        stretch = longest if is_even else _UNITS_IN_A_LANE * longest
        depth = min(stretch if is_even else stretch + longest - 1, n_rows)
        return Packing(*side_by_side(math.ceil(n_rows / stretch), depth, n_shares), stretch, depth)

    def places(self, firsts: Bool[Array | np.ndarray, " rows"]) -> Places:
        """Place some rows, of which those that begin a unit are marked."""
        xp, n_begun = array_module(firsts), firsts.cumsum()
        bounds = np.ceil(np.arange(self.n_blocks * self.lanes + 1) * self.stretch).astype(int)
        begun_before = xp.pad(n_begun, (1, 0))[np.minimum(bounds, len(firsts))]
        edges = xp.searchsorted(n_begun, begun_before, side="right")[:, None]
        rows = edges[:-1] + np.arange(self.depth)
        rows = xp.where(rows < edges[1:], rows, -1)
        return rows.reshape(self.n_blocks, self.lanes, -1).swapaxes(1, 2)


def side_by_side(n_lanes: int, depth: int, n_shares: int) -> tuple[int, int]:
    """Choose a number of blocks, and the lanes of each, that hold so many lanes in all."""
    widest = max(hardware.widened(_BLOCK_ROWS) // depth, _LEAST_LANES)
    count = n_shares * math.ceil(n_lanes / (widest * n_shares))
    return count, math.ceil(n_lanes / count)
