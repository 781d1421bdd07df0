"""Rows that lie on several devices, in one process or many.

A sum is a `shard_map` with a `psum`. All else is replicated, so every process takes the same
decisions.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.execution.shards.chunks import Shape, recut
from emjax.execution.shards.scan import Scan
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Tree
from emjax.runtime.trees import Module, concatenated, replace

_BY_ROWS, _EVERYWHERE = PartitionSpec("rows"), PartitionSpec()


class Sharded(Module):
    """Rows divided among devices. All else is the same on each, so all take the same steps."""

    blocks: Blocks
    mesh: Mesh = eqx.field(static=True)

    @property
    def scales(self) -> Scales:
        """The location and units of all the rows."""
        return self.blocks.scales

    def total(self, function: Callable[[Blocks], Tree]) -> Tree:
        """Add up `function` of each device's blocks."""

        def on_device(stack: Block) -> Tree:
            return jax.lax.psum(function(replace(self.blocks, stack=stack)), "rows")

        specs: Any = {"in_specs": _BY_ROWS, "out_specs": _EVERYWHERE}
        return jax.shard_map(on_device, mesh=self.mesh, check_vma=False, **specs)(self.blocks.stack)


def shard(scan: Scan, mesh: Mesh, block_rows: int) -> Sharded:
    """Put the rows on a mesh, padded so that every device has the same number of chunks."""
    n_local = len(mesh.local_devices)
    most_rows = max(scan.processes.gather(math.ceil(max(scan.sizes) / n_local)))
    shape = Shape.of(scan.summary, block_rows, most_rows)
    chunks: list[Data | None] = []

    def read() -> int:
        chunks.extend(recut(map(Data.unnamed, scan.batches()), shape.capacity))
        return math.ceil(len(chunks) / n_local)

    each = max(scan.processes.attempt(read))
    chunks += [None] * (each * n_local - len(chunks))

    def on_device(number: int, device: object) -> Block:
        stacks = map(shape.stack, chunks[number::n_local])
        return jax.device_put(concatenated(list(stacks)), device)

    def whole(*shards: jax.Array) -> jax.Array:
        size = (mesh.size * len(shards[0]), *shards[0].shape[1:])
        sharding = NamedSharding(mesh, _BY_ROWS)
        return jax.make_array_from_single_device_arrays(size, sharding, list(shards))

    stack = jax.tree.map(whole, *(on_device(*pair) for pair in enumerate(mesh.local_devices)))
    return Sharded(shape.blocks(stack, scan.summary.scales(), each, mesh.size), mesh)
