"""Applies a model's method to each of a user's rows, by code that serves any number of them.

A row that the model rules out has no responsibilities, so the methods that classify take
`evidence`, which leaves out the cells at fault. The E-step does not.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from emjax.data.blocks import Block
from emjax.data.capacity import SMALL_CAPACITIES, block_rows_in, padded_steps
from emjax.data.cutting import map_rows, stack_with_capacity
from emjax.data.data import Data, Names
from emjax.models.checks import bound_to, conform, shaped
from emjax.models.idle import can_idle, usual_capacity, with_idle
from emjax.models.model import Model, block_rows_for
from emjax.models.ruled_out import Classifying
from emjax.parameters.parametrised import n_free
from emjax.parameters.scales import Header
from emjax.runtime.compiling import compiled
from emjax.runtime.loops import map_over
from emjax.runtime.precision import call, cast
from emjax.runtime.trees import (
    array_module,
    concatenated,
    is_transformed,
    remembered,
    replace,
    take,
)

_CHUNK_ROWS, _FEW_ROWS = 2**16, 32
_MOST_PARAMETERS_TO_PAD = 1000


def apply_to_rows(
    model: Model, method: str, data: Data, *arguments: Array
) -> tuple[PyTree, PyTree]:
    """Check a model against prepared data, and apply a method that takes a block to all rows.

    Beside the results, return a mask of the rows that were classified though the model rules them
    out; or None, if the method classifies none.
    """
    is_on_host = array_module(*jax.tree.leaves((model, data))) is np
    if data.groups is not None or not is_on_host or is_transformed(arguments):
        model, data = conform(model, data), data.unnamed()
        found = call(_for_each_row, data.y, model, data, *arguments, method=method)
        return _unpacked(model, method, found)
    are_few = data.n_rows <= SMALL_CAPACITIES[-1]
    ready, block_rows = _made_ready(bound_to(model, data), data.header(), are_few)
    rows = cast(data.unnamed(), data.y.dtype)
    if data.positions is not None:
        found = call(_for_each_row, data.y, ready, padded_steps(rows), *arguments, method=method)
        return _unpacked(model, method, found[: data.n_rows])
    unpack = partial(_unpacked, model, method)
    return _in_chunks(ready, replace(rows, weights=None), method, block_rows, unpack)


@remembered
def _made_ready(model: Model, header: Header, may_idle: bool) -> tuple[Model, int]:
    """Check and pad a model, and size its blocks. This takes longer than scoring a few rows."""
    model = shaped(model, header).named(Names())
    if may_idle and can_idle(model) and n_free(model, header) < _MOST_PARAMETERS_TO_PAD:
        model = with_idle(model, usual_capacity(model.n_latent))
    return model, block_rows_for(model, header)


def _in_chunks(
    model: Model, data: Data, method: str, block_rows: int, unpack: Callable
) -> tuple[PyTree, PyTree]:
    """Apply a method to independent rows on the host, a chunk of one size at a time."""
    capacity = SMALL_CAPACITIES[0] if data.n_rows <= SMALL_CAPACITIES[-1] else _CHUNK_ROWS
    block_rows = block_rows_in(data, capacity, block_rows)
    found = []
    for first in range(0, data.n_rows, capacity):
        chunk = data if data.n_rows <= capacity else take(data, slice(first, first + capacity))
        stack, n_filled = stack_with_capacity(chunk, block_rows, capacity)
        results: Any = call(_for_each_block, data.y, model, stack, n_filled, method=method)
        parts = unpack(np.moveaxis(results[:n_filled], -1, 1))
        found.append(jax.tree.map(lambda blocks: blocks.reshape(-1, *blocks.shape[2:]), parts))
    return take(concatenated(found), slice(data.n_rows))


def _classifies(model: Model, method: str) -> bool:
    return isinstance(model, Classifying) and method != "row_log_prob"


def _packed(model: Model, method: str, block: Block, *arguments: Array) -> Array:
    """Apply a method to a block. If it classifies, a last line marks the rows ruled out."""
    if not _classifies(model, method):
        return getattr(model, method)(block, *arguments)
    evidence, is_ruled_out = model.evidence(block)
    found = getattr(model, method)(block, *arguments, evidence=evidence)
    return jnp.vstack([found, is_ruled_out.astype(found.dtype)])


def _unpacked(model: Model, method: str, found: Array) -> tuple[PyTree, PyTree]:
    """Part the rows' results from their marks, and drop those of any idle components."""
    if not _classifies(model, method):
        return found, None
    by_component = method in ("row_responsibilities", "row_filtered")
    kept = 0 if method.endswith("labels") else slice(model.n_latent if by_component else -1)
    return found[..., kept], found[..., -1] > 0


@compiled("method")
def _for_each_row(model: Model, data: Data, *arguments: Array, method: str) -> Array:
    block_rows = block_rows_for(model, data.header())
    if (
        data.n_rows < _FEW_ROWS
    ):  # As under `vmap` over rows, where padding would be most of the work.
        return jnp.moveaxis(_packed(model, method, Block.of(data), *arguments), -1, 0)
    return map_rows(lambda block: _packed(model, method, block, *arguments), data, block_rows)


@compiled("method")
def _for_each_block(model: Model, stack: Block, n_filled: Int[Array, ""], method: str) -> Array:
    return map_over(lambda block: _packed(model, method, block), stack, n_filled)
