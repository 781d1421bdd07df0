"""Ways to cut data into blocks.

A block has from 64 to 1,024 rows on a CPU, so that its working arrays stay in the cache. Groups are
packed whole into blocks (`packing`), and sequences lie in tiles (`tiling`) or in lanes (`lanes`).
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from emjax.data.blocks import Block, Blocks
from emjax.data.data import EXTRAS, Data
from emjax.data.moments import scales_of
from emjax.data.packing import Packing, Places
from emjax.data.tiling import in_segments, lay_out, tile_edges
from emjax.runtime import hardware
from emjax.runtime.trees import array_module, assembled, is_traced, replace, take

_ALIGNMENT = 64  # XLA reads a host buffer in place only if it is aligned to this many bytes.
_BLOCK_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Block)}


def cut(data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
    """Cut data into blocks of at most `block_rows` rows that divide into `n_shares` shares."""
    tiling, is_long = None, n_shares > 1 or data.n_rows > 2 * block_rows
    if data.groups is not None and is_long and not is_traced(data):
        stack = _pack_groups(data, block_rows, n_shares)
    elif data.groups is None and data.positions is not None:
        tiling, rows = lay_out(data.positions, block_rows, n_shares)
        stack = gather(data, rows)
    else:
        stack = _stack(data, block_rows, n_shares)
    return Blocks(stack, scales_of(data), tiling=tiling)


def stack_with_capacity(data: Data, block_rows: int, capacity: int) -> tuple[Block, np.int32]:
    """Lay rows, on the host, into the first blocks of `capacity` rows. Return how many they fill.

    Sequences make one tile, of `block_rows` segments.
    """
    count = math.ceil(data.n_rows / block_rows)
    return cut_to_shape(data, count, block_rows, capacity // block_rows - count), np.int32(count)


def cut_evenly(data: Data, block_rows: int, n_minibatches: int) -> Blocks:
    """Cut data into minibatches of nearly equal size, each with the same number of blocks."""
    ends = np.arange(n_minibatches + 1) * data.n_rows // n_minibatches
    largest = int(np.diff(ends).max())
    count = math.ceil(largest / block_rows)
    rows = ends[:-1, None] + np.arange(count * math.ceil(largest / count))
    rows = np.where(rows < ends[1:, None], rows, -1).reshape(n_minibatches * count, -1)
    return Blocks(gather(data.weighted(), rows), scales_of(data), n_minibatches=n_minibatches)


def cut_to_shape(data: Data, n_blocks: int, block_rows: int, n_spare: int = 0) -> Block:
    """Cut and pad data to `n_blocks` blocks, and add spare ones. Sequences make one tile."""
    if data.positions is None:
        return _fold(data, n_blocks, block_rows, n_spare)
    rows = in_segments(np.array([0, data.n_rows]), n_blocks, block_rows, np)
    return gather(data, np.pad(rows, ((0, n_spare), (0, 0)), constant_values=-1))


def as_blocks_by_row(data: Data, n_blocks: int) -> Block:
    """View independent rows on the host as so many equal blocks, with no copy and no turn."""
    weights = _ones(data.n_rows, data.y.dtype) if data.weights is None else data.weights
    arrays = {name: getattr(data, name) for name in ("y", *EXTRAS)} | {"weights": weights}
    arrays = jax.tree.map(lambda rows: rows.reshape(n_blocks, -1, *rows.shape[1:]), arrays)
    return Block(**arrays, has_missing=data.has_missing, is_masked=data.weights is None)


def in_one_block(data: Data) -> Blocks:
    """Put all the rows in a single block, without padding."""
    return Blocks.of_one(Block.of(data), scales_of(data), is_brief=False)


def can_share(data: Data, n_shares: int) -> bool:
    """Tell whether the rows divide into `n_shares` without splitting a group or a sequence."""
    if data.groups is not None:
        return not is_traced(data)
    return data.positions is None or tile_edges(data.positions, n_shares) is not None


def map_rows(function: Callable[[Block], Array], data: Data, block_rows: int) -> Array:
    """Apply a function that gives `(..., rows)` block by block, and return `(rows, ...)`."""
    results = jnp.moveaxis(jax.lax.map(function, _stack(data, block_rows, 1)), -1, 1)
    return results.reshape(-1, *results.shape[2:])[: data.n_rows]


def uncut(blocks: Blocks, n_rows: int) -> Data:
    """Rebuild, on the host, the data that were cut into blocks of consecutive rows."""

    def rows(stack: np.ndarray) -> np.ndarray:
        return np.moveaxis(stack, -1, 1).reshape(-1, *stack.shape[1:-1])[:n_rows].T

    data = jax.tree.map(rows, blocks.trimmed().stack).as_data()
    return replace(data, weights=None) if blocks.stack.is_masked else data


def rows_per_block(floats_per_row: float) -> int:
    """Choose as many rows as keep a block's working arrays in the cache, within useful limits."""
    rows = 2 ** round(math.log2(hardware.block_floats() / floats_per_row))
    most = 2 ** int(math.log2(hardware.widened(1024)))  # A power of two divides every capacity.
    return int(np.clip(rows, 128 if rows > 32 else 64, most))


@lru_cache(maxsize=2)
def _ones(count: int, dtype: np.dtype) -> np.ndarray:
    return _fold_on_host(np.ones(count, dtype), 1, count, 0, 1)[0]


def _pack_groups(data: Data, block_rows: int, n_shares: int) -> Block:
    """Lay whole groups into blocks, wherever their rows are in the data."""
    data = jax.tree.map(np.asarray, data)
    order = np.argsort(groups := np.asarray(data.groups), kind="stable")
    packing = Packing.of_groups(data.n_rows, np.bincount(groups).max(), block_rows, n_shares)
    places = packing.places(np.diff(groups[order], prepend=-1) != 0)
    places = places[:, : 32 * math.ceil((places >= 0).sum(1).max() / 32)]
    return gather_units(data, np.where(places < 0, -1, order[places]))


def _stack(data: Data, block_rows: int, n_shares: int) -> Block:
    count = n_shares * math.ceil(data.n_rows / (block_rows * n_shares))
    if data.unit != "row":
        count = 1  # A cut could split a group or a sequence.
    return _fold(data, count, 32 * math.ceil(data.n_rows / (count * 32)))


def _fold(data: Data, count: int, size: int, n_spare: int = 0) -> Block:
    weights = np.broadcast_to(np.ones((), data.y.dtype), data.n_rows)
    weights = weights if data.weights is None else data.weights
    fold = _fold_traced if is_traced(data) else partial(_fold_on_host, capacity=count + n_spare)
    arrays = {name: getattr(data, name) for name in ("y", *EXTRAS)}
    arrays = jax.tree.map(lambda rows: fold(rows, count, size, rows[0]), arrays)
    arrays["unit_weights"] = jax.tree.map(lambda own: fold(own, count, size, 0), data.unit_weights)
    arrays["weights"] = fold(weights, count, size, 0)
    fields = arrays | {"has_missing": data.has_missing, "is_masked": data.weights is None}
    # Equinox's checks would take a tenth of the time to score a row.
    return assembled(Block, **_BLOCK_DEFAULTS | fields)


def gather(data: Data, rows: Int[Array | np.ndarray, "blocks rows"]) -> Block:
    """Gather `rows` into blocks. A place marked -1 becomes a weightless sequence of one step."""
    xp = array_module(*jax.tree.leaves(data))
    source = xp.maximum(rows, 0)
    arrays = {name: getattr(data, name) for name in ("y", "weights", *EXTRAS)}
    arrays = jax.tree.map(lambda a: xp.moveaxis(xp.take(a, source, axis=0), 1, -1), arrays)
    for name in ("weights", "unit_weights", "positions"):
        arrays[name] = jax.tree.map(lambda values: xp.where(rows < 0, 0, values), arrays[name])
    return Block(**arrays, has_missing=data.has_missing)


def gather_units(data: Data, places: Places) -> Block:
    """Gather whole groups or sequences into blocks, and number any groups within each block."""
    count, _, lanes = places.shape
    stack = replace(gather(data.weighted(), places.reshape(count, -1)), lanes=lanes)
    if data.groups is None:
        return stack
    xp = array_module(places, data.groups)
    groups = xp.where(places < 0, -1, xp.asarray(data.groups)[places])
    changes = (xp.diff(groups, axis=1, prepend=groups[:, :1]) != 0).cumsum(1)
    numbers = changes * lanes + np.arange(lanes)
    return replace(stack, groups=numbers.reshape(count, -1).astype(np.int32))


def _fold_traced(rows: Array | np.ndarray, count: int, size: int, padding: ArrayLike) -> Array:
    cell = rows.shape[1:]
    filler = jnp.broadcast_to(jnp.asarray(padding, rows.dtype), (count * size - len(rows), *cell))
    return jnp.moveaxis(jnp.concatenate([rows, filler]).reshape(count, size, *cell), 1, -1)


def _fold_on_host(
    rows: Array | np.ndarray, count: int, size: int, padding: ArrayLike, capacity: int
) -> np.ndarray:
    """Pad rows and fold them into the first `count` of `capacity` blocks, in one aligned copy."""
    cell, whole = rows.shape[1:], len(rows) // size
    n_bytes = capacity * size * math.prod(cell) * rows.dtype.itemsize
    buffer = np.zeros(n_bytes + _ALIGNMENT, np.uint8)  # Spare blocks take no memory.
    buffer = buffer[-buffer.ctypes.data % _ALIGNMENT :][:n_bytes]
    folded = buffer.view(rows.dtype).reshape(capacity, *cell, size)
    by_row = np.moveaxis(folded, -1, 1)
    by_row[:whole] = rows[: whole * size].reshape(whole, size, *cell)
    by_row[whole:count] = padding
    by_row[whole : whole + 1, : len(rows) % size] = rows[whole * size :]
    return folded


def in_slices(data: Data, size: int = 2**16) -> Iterator[Data]:
    """Yield views of independent rows, so many at a time."""
    return (take(data, slice(first, first + size)) for first in range(0, data.n_rows, size))
