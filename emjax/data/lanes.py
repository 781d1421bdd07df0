"""Whole sequences side by side in lanes, so that one turn of a recursion advances many."""

import heapq
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from emjax.data.blocks import Blocks
from emjax.data.cutting import gather
from emjax.data.data import Data
from emjax.data.moments import scales_of
from emjax.runtime import hardware
from emjax.runtime.trees import array_module, is_traced, replace

Places = Int[Array | np.ndarray, "blocks steps lanes"]
"""The row of the data that lies in each place, or -1 for padding."""

_BLOCK_ROWS = 2**13
_LEAST_LANES = 8
_SEQUENCES_IN_A_LANE = 4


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
    places = (_in_order if is_traced(firsts) else _packed)(firsts, lengths, n_shares)
    count, _, lanes = places.shape
    stack = gather(data, places.reshape(count, -1))
    if data.groups is not None:
        xp = array_module(places, data.groups)
        groups = xp.where(places < 0, -1, xp.asarray(data.groups)[places])
        changes = (xp.diff(groups, axis=1, prepend=groups[:, :1]) != 0).cumsum(1)
        numbers = changes * lanes + np.arange(lanes)
        stack = replace(stack, groups=numbers.reshape(count, -1).astype(np.int32))
    are_alike = lanes > 1 and lengths.shortest == lengths.longest and _is_complete(data)
    return Blocks(replace(stack, lanes=lanes, has_like_lanes=are_alike), scales_of(data))


def by_step(rows: Array, lanes: int) -> Array:
    """Turn an array of shape `(..., rows)` into one of shape `(steps, ..., lanes)`."""
    return jnp.moveaxis(rows.reshape(*rows.shape[:-1], -1, lanes), -2, 0)


def by_row(steps: Array) -> Array:
    """Turn an array of shape `(steps, ..., lanes)` into one of shape `(..., rows)`."""
    return jnp.moveaxis(steps, 0, -2).reshape(*steps.shape[1:-1], -1)


def _shape(n_lanes: int, longest: int, n_shares: int) -> tuple[int, int]:
    """Choose a number of blocks, and the lanes of each, that hold so many lanes in all."""
    widest = max(hardware.widened(_BLOCK_ROWS) // longest, _LEAST_LANES)
    count = n_shares * math.ceil(n_lanes / (widest * n_shares))
    return count, math.ceil(n_lanes / count)


def _packed(firsts: Bool[Array, " rows"], known: Lengths, n_shares: int) -> Places:
    """Give each sequence, the longest first, to the emptiest lane."""
    n_rows, starts = len(firsts), np.flatnonzero(firsts)
    lengths = np.diff(starts, append=n_rows)
    count, lanes = _shape(n_rows // known.longest, known.longest, n_shares)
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


def _in_order(firsts: Bool[Array, " rows"], known: Lengths, n_shares: int) -> Places:
    """Give each lane the sequences that begin in one stretch of the rows. Those may be traced."""
    n_rows, is_even = len(firsts), known.shortest == known.longest
    stretch = known.longest * (1 if is_even else _SEQUENCES_IN_A_LANE)
    depth = min(stretch + (0 if is_even else known.longest - 1), n_rows)
    count, lanes = _shape(math.ceil(n_rows / stretch), depth, n_shares)
    starts = jax.lax.cummax(jnp.where(firsts, jnp.arange(n_rows), 0))
    edges = jnp.searchsorted(starts, np.arange(count * lanes + 1) * stretch)[:, None]
    places = jnp.where((rows := edges[:-1] + np.arange(depth)) < edges[1:], rows, -1)
    return places.reshape(count, lanes, -1).swapaxes(1, 2)


def _is_complete(data: Data) -> bool:
    """Tell whether every cell is known to count. A step of weight zero is a missing one."""
    if data.has_missing or is_traced(data.weights):
        return False
    return data.weights is None or bool(np.all(np.asarray(data.weights) > 0))
