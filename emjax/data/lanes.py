"""Whole sequences side by side in lanes, so that one turn of a recursion advances many."""

import heapq
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from emjax.data.blocks import Blocks
from emjax.data.cutting import gather_units
from emjax.data.data import Data
from emjax.data.moments import scales_of
from emjax.data.packing import Packing, Places, side_by_side
from emjax.runtime.trees import is_traced, replace


class Lengths(NamedTuple):
    """The range of the sequences' lengths, noted on the host for compiled code that cannot look."""

    shortest: int
    longest: int

    @staticmethod
    def of(data: Data) -> "Lengths | None":
        """Measure the sequences, unless there are none or they are traced."""
        if data.positions is None or is_traced(firsts := data.unit_starts()):
            return None
        lengths = np.diff(np.flatnonzero(firsts), append=data.n_rows)
        return Lengths(int(lengths.min()), int(lengths.max()))


def cut_into_lanes(data: Data, lengths: Lengths | None, n_shares: int = 1) -> Blocks:
    """Cut sequences into blocks in which a row's next step lies `Block.lanes` rows on."""
    firsts = data.unit_starts()
    lengths = Lengths.of(data) or lengths or Lengths(data.n_rows, data.n_rows)
    if is_traced(firsts):
        places = Packing.of_sequences(data.n_rows, *lengths, n_shares).places(firsts)
    else:
        places = _packed(firsts, lengths, n_shares)
    stack = gather_units(data, places)
    are_alike = stack.lanes > 1 and lengths.shortest == lengths.longest and _is_complete(data)
    return Blocks(replace(stack, has_like_lanes=are_alike), scales_of(data))


def by_step(rows: Array, lanes: int) -> Array:
    """Turn an array of shape `(..., rows)` into one of shape `(steps, ..., lanes)`."""
    return jnp.moveaxis(rows.reshape(*rows.shape[:-1], -1, lanes), -2, 0)


def by_row(steps: Array) -> Array:
    """Turn an array of shape `(steps, ..., lanes)` into one of shape `(..., rows)`."""
    return jnp.moveaxis(steps, 0, -2).reshape(*steps.shape[1:-1], -1)


def _packed(firsts: Bool[Array, " rows"], known: Lengths, n_shares: int) -> Places:
    """Give each sequence, the longest first, to the emptiest lane."""
    n_rows, starts = len(firsts), np.flatnonzero(firsts)
    lengths = np.diff(starts, append=n_rows)
    count, lanes = side_by_side(n_rows // known.longest, known.longest, n_shares)
    owners, offsets = np.arange(len(lengths)), np.zeros(len(lengths), int)
    if known.shortest < known.longest:
        ends = [(0, lane) for lane in range(count * lanes)]
        for sequence in np.argsort(-lengths, kind="stable").tolist():
            offsets[sequence], owners[sequence] = end, lane = ends[0]
            heapq.heapreplace(ends, (end + int(lengths[sequence]), lane))
    places = np.full((count * lanes, (offsets + lengths).max()), -1, np.int32)
    steps = np.arange(n_rows) + np.repeat(offsets - starts, lengths)
    places[np.repeat(owners, lengths), steps] = np.arange(n_rows)
    return places.reshape(count, lanes, -1).swapaxes(1, 2)


def _is_complete(data: Data) -> bool:
    """Tell whether every cell is known to count. A step of weight zero is a missing one."""
    if data.has_missing or is_traced(data.weights):
        return False
    return data.weights is None or bool(np.all(np.asarray(data.weights) > 0))
