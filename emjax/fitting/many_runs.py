"""Whole runs under `vmap`, where a plain batch would wait for its slowest lane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

from emjax.core.blocks import Blocks
from emjax.core.trees import take
from emjax.fitting import loop
from emjax.fitting.loop import Settings, State

_CACHED_FLOATS = 2**16
_ROUND = 6


@custom_vmap
def run_to_end(state: State, blocks: Blocks, settings: Settings, until: Int[Array, ""]) -> State:
    return loop.run(state, blocks, settings, until)


@run_to_end.def_vmap
def _in_rounds(size: int, batched: Any, *arguments: Any) -> tuple[State, Any]:
    """Each round advances only the unfinished runs, a cache-full at a time."""

    def spread(leaf: Array, is_batched: bool) -> Array:
        return leaf if is_batched else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    states, until = (jax.tree.map(spread, arguments[i], batched[i]) for i in (0, 3))
    problem, varies = arguments[1:3], tuple(batched[1:3])
    run: Any = jax.vmap(loop.run, (0, *jax.tree.map(lambda b: 0 if b else None, varies), 0))
    rows = arguments[1].stack.weights.shape[-1]
    width = int(np.clip(_CACHED_FLOATS // (3 * rows * states.counts.shape[-1]), 4, 64))

    def one_round(states: State) -> State:
        due = loop.is_due(states, until)
        order = jnp.argsort(~due)

        def advance(batch: Array, states: State) -> State:
            lanes = jax.lax.dynamic_slice_in_dim(order, batch * width, width)
            own = jax.tree.map(lambda leaf, b: leaf[lanes] if b else leaf, problem, varies)
            before = take(states, lanes)
            after = run(before, *own, jnp.minimum(before.n_iter + _ROUND, until[lanes]))
            return jax.tree.map(
                lambda all_, new: all_.at[lanes].set(new, unique_indices=True), states, after
            )

        return jax.lax.fori_loop(0, -(-due.sum() // width), advance, states)

    if size <= width or jax.default_backend() != "cpu":
        states = run(states, *problem, until)
    else:
        states = jax.lax.while_loop(lambda s: loop.is_due(s, until).any(), one_round, states)
    return states, jax.tree.map(lambda _: True, states)
