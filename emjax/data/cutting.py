"""Ways to cut data into blocks."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from emjax.data.blocks import Block, Blocks
from emjax.data.data import EXTRAS, Data
from emjax.data.moments import scales_of
from emjax.data.tiling import in_segments, lay_out, tile_edges
from emjax.runtime import hardware
from emjax.runtime.trees import array_module, assembled, is_traced, replace, take

_ALIGNMENT = 64  # XLA reads a host buffer in place only if it is aligned to this many bytes.


def cut(data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
    """Cut data into blocks of at most `block_rows` rows that divide into `n_shares` shares."""
    if _can_pack_groups(data) and (n_shares > 1 or data.n_rows > 2 * block_rows):
        return Blocks(_pack_groups(data, block_rows, n_shares), scales_of(data))
    if data.positions is None or data.groups is not None:
        stack = _stack(data, block_rows, n_shares)
        return Blocks(stack, scales_of(data))
    tiling, rows = lay_out(data.positions, block_rows, n_shares)
    stack = gather(data, rows)
    return Blocks(stack, scales_of(data), tiling=tiling)


def stack_with_capacity(data: Data, block_rows: int, capacity: int) -> tuple[Block, Any]:
    """Lay rows, on the host, into the first blocks of `capacity` rows. Return how many they fill.

    Sequences make one tile, of `block_rows` segments.
    """
    count, capacity = math.ceil(data.n_rows / block_rows), capacity // block_rows
    if data.positions is None:
        return _fold(data, count, block_rows, capacity), np.int32(count)
    rows = in_segments(np.array([0, data.n_rows]), count, block_rows, np)
    return gather(
        data, np.pad(rows, ((0, capacity - count), (0, 0)), constant_values=-1)
    ), np.int32(count)


def cut_evenly(data: Data, block_rows: int, n_minibatches: int) -> Blocks:
    """Cut data into minibatches of nearly equal size, each with the same number of blocks."""
    ends = np.arange(n_minibatches + 1) * data.n_rows // n_minibatches
    largest = int(np.diff(ends).max())
    count = math.ceil(largest / block_rows)
    rows = ends[:-1, None] + np.arange(count * math.ceil(largest / count))
    rows = np.where(rows < ends[1:, None], rows, -1).reshape(n_minibatches * count, -1)
    weights = np.ones(data.n_rows, data.y.dtype) if data.weights is None else data.weights
    stack = gather(replace(data, weights=weights), rows)
    return Blocks(stack, scales_of(data), n_minibatches=n_minibatches)


def cut_to_shape(data: Data, n_blocks: int, block_rows: int) -> Block:
    """Cut and pad data to exactly `n_blocks` blocks of `block_rows`. Sequences make one tile."""
    if data.positions is None:
        return _fold(data, n_blocks, block_rows)
    return gather(data, in_segments(np.array([0, data.n_rows]), n_blocks, block_rows, np))


def as_blocks_by_row(data: Data, n_blocks: int) -> Block:
    """View independent rows on the host as so many equal blocks, with no copy and no turn."""
    weights = _ones(data.n_rows, data.y.dtype) if data.weights is None else data.weights
    arrays = {name: getattr(data, name) for name in ("y", *EXTRAS)} | {"weights": weights}
    arrays = jax.tree.map(lambda rows: rows.reshape(n_blocks, -1, *rows.shape[1:]), arrays)
    return Block(**arrays, has_missing=data.has_missing, is_masked=data.weights is None)


def in_one_block(data: Data) -> Blocks:
    """Put all the rows in a single block, without padding."""
    stack = take(Block.of(data), None)
    return Blocks(stack, scales_of(data))


def can_share(data: Data, n_shares: int) -> bool:
    """Tell whether the rows divide into `n_shares` without splitting a group or a sequence."""
    if data.groups is not None:
        return _can_pack_groups(data)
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
    return int(np.clip(rows, 128 if rows > 32 else 64, hardware.widened(1024)))


@lru_cache(maxsize=2)
def _ones(count: int, dtype: Any) -> np.ndarray:
    return _fold_on_host(np.ones(count, dtype), 1, count, 0, 1)[0]


def _can_pack_groups(data: Data) -> bool:
    return data.groups is not None and not is_traced(data)


def _pack_groups(data: Data, block_rows: int, n_shares: int) -> Block:
    """Lay whole groups into blocks, numbered within each. A block ends with the last to begin."""
    data = jax.tree.map(np.asarray, data)
    groups = np.unique(np.asarray(data.groups), return_inverse=True)[1]
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    span = max(block_rows, 4 * sizes.max())
    count = n_shares * math.ceil(data.n_rows / (span * n_shares))
    owners = ((sizes.cumsum() - sizes) * count // data.n_rows)[groups[order]]
    firsts = np.searchsorted(owners, np.arange(count + 1))
    rows = np.full((count, 32 * math.ceil(np.diff(firsts).max() / 32)), -1)
    rows[owners, np.arange(data.n_rows) - firsts[owners]] = order
    weights = np.ones(data.n_rows, data.y.dtype) if data.weights is None else data.weights
    stack = gather(replace(data, weights=weights), rows)
    # Padding joins the block's first group, so it must bring no label of its own.
    labels = jax.tree.map(lambda own: np.where(rows < 0, np.int32(-1), own), stack.labels)
    numbers = np.where(rows < 0, 0, groups[rows] - groups[rows[:, :1]]).astype(np.int32)
    return replace(stack, groups=numbers, labels=labels)


def _stack(data: Data, block_rows: int, n_shares: int) -> Block:
    count = n_shares * math.ceil(data.n_rows / (block_rows * n_shares))
    if data.unit != "row":
        count = 1  # A cut could split a group or a sequence.
    return _fold(data, count, 32 * math.ceil(data.n_rows / (count * 32)))


def _fold(data: Data, count: int, size: int, capacity: int = 0) -> Block:
    weights = np.broadcast_to(np.ones((), data.y.dtype), data.n_rows)
    weights = weights if data.weights is None else data.weights
    fold = (
        _fold_traced if is_traced(data) else partial(_fold_on_host, capacity=max(capacity, count))
    )
    arrays = {name: getattr(data, name) for name in ("y", *EXTRAS)}
    arrays = jax.tree.map(lambda rows: fold(rows, count, size, rows[0]), arrays)
    arrays["unit_weights"] = jax.tree.map(lambda own: fold(own, count, size, 0), data.unit_weights)
    return assembled(  # Equinox's checks would take a tenth of the time to score a row.
        Block,
        **arrays,
        weights=fold(weights, count, size, 0),
        has_missing=data.has_missing,
        has_one_pattern=False,
        lanes=1,
        has_like_lanes=False,
        is_masked=data.weights is None,
    )


def gather(data: Data, rows: Int[Array | np.ndarray, "blocks rows"]) -> Block:
    """Gather `rows` into blocks. A place marked -1 becomes a weightless sequence of one step."""
    xp = array_module(*jax.tree.leaves(data))
    source = xp.maximum(rows, 0)
    arrays = {name: getattr(data, name) for name in ("y", "weights", *EXTRAS)}
    arrays = jax.tree.map(lambda a: xp.moveaxis(xp.take(a, source, axis=0), 1, -1), arrays)
    for name in ("weights", "unit_weights", "positions"):
        arrays[name] = jax.tree.map(lambda values: xp.where(rows < 0, 0, values), arrays[name])
    return Block(**arrays, has_missing=data.has_missing)


def _fold_traced(rows: Any, count: int, size: int, padding: Any) -> Any:
    cell = rows.shape[1:]
    filler = jnp.broadcast_to(jnp.asarray(padding, rows.dtype), (count * size - len(rows), *cell))
    return jnp.moveaxis(jnp.concatenate([rows, filler]).reshape(count, size, *cell), 1, -1)


def _fold_on_host(rows: Any, count: int, size: int, padding: Any, capacity: int) -> Any:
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
