"""Rows that lie on several devices, in one process or many."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emjax.core.blocks import Blocks, Profile, Tree
from emjax.core.data import Data
from emjax.core.module import Module
from emjax.core.trees import replace
from emjax.fitting.parts.chunks import Shape, recut
from emjax.fitting.parts.survey import Survey

_BY_ROWS, _EVERYWHERE = PartitionSpec("rows"), PartitionSpec()


class Sharded(Module):
    """Everything but the rows is the same on every device, so all take the same steps."""

    blocks: Blocks
    mesh: Mesh = eqx.field(static=True)

    @property
    def profile(self) -> Profile:
        return self.blocks.profile

    def total(self, function: Callable[[Blocks], Tree]) -> Tree:
        def on_device(stack: Any) -> Tree:
            return jax.lax.psum(function(replace(self.blocks, stack=stack)), "rows")

        specs: Any = {"in_specs": _BY_ROWS, "out_specs": _EVERYWHERE}
        return jax.shard_map(on_device, mesh=self.mesh, check_vma=False, **specs)(self.blocks.stack)


def shard(survey: Survey, mesh: Mesh, block_rows: int) -> Sharded:
    """Each device gets as many chunks as the fullest, the last of them padding."""
    n_local = len(mesh.local_devices)
    most_rows = max(math.ceil(tally.n_rows / n_local) for tally in survey.tallies if tally)
    most_rows = max(survey.peers.gather(most_rows))
    shape = Shape.of(survey.tally, block_rows, most_rows)
    chunks: list[Any] = []

    def read() -> int:
        chunks.extend(recut(map(Data.unnamed, survey.batches()), shape.capacity))
        return math.ceil(len(chunks) / n_local)

    each = max(survey.peers.attempt(read))
    chunks += [None] * (each * n_local - len(chunks))

    def on_device(number: int, device: Any) -> Any:
        stacks = map(shape.stack, chunks[number::n_local])
        return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), *stacks), device)

    def whole(*parts: jax.Array) -> jax.Array:
        size = (mesh.size * len(parts[0]), *parts[0].shape[1:])
        return jax.make_array_from_single_device_arrays(
            size, NamedSharding(mesh, _BY_ROWS), list(parts)
        )

    stack = jax.tree.map(whole, *(on_device(*pair) for pair in enumerate(mesh.local_devices)))
    return Sharded(shape.blocks(stack, survey.tally.profile(), each, mesh.size), mesh)
