"""A whole run as a pure function, which under `vmap` advances only the unfinished runs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int, PyTree

from emjax.engine import loop
from emjax.engine.algorithms.algorithm import Task
from emjax.engine.loop import State
from emjax.runtime import hardware
from emjax.runtime.precision import precise_rule
from emjax.runtime.trees import take

_ROUND = 6


@custom_vmap
def run_until(state: State, until: Int[Array, ""], task: Task) -> State:
    """Iterate until the run ends or has made `until` iterations."""
    return loop.run(state, task, until)


@run_until.def_vmap
@precise_rule
def _run_batch(size: int, batched: PyTree, *arguments: PyTree) -> tuple[State, PyTree]:
    """Advance a batch without waiting for its slowest run. An outer `vmap` adds more runs."""
    varies = (*jax.tree.map(lambda _: True, arguments[:2]), *batched[2:])

    def widened(leaf: Array, was: bool, now: bool) -> Array:
        return jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))) if now and not was else leaf

    arguments = jax.tree.map(widened, arguments, tuple(batched), varies)
    run = custom_vmap(lambda *arguments: _in_rounds(varies, *arguments))

    @run.def_vmap
    @precise_rule
    def with_more_runs(outer: int, more: PyTree, *arguments: PyTree) -> tuple[State, PyTree]:
        def merged(leaf: Array, inside: bool, outside: bool) -> Array:
            if not (inside or outside):
                return leaf
            leaf = leaf if outside else leaf[None]
            leaf = leaf if inside else leaf[:, None]
            rest = leaf.shape[2:]
            return jnp.broadcast_to(leaf, (outer, size, *rest)).reshape(outer * size, *rest)

        either = jax.tree.map(lambda a, b: a or b, varies, tuple(more))
        states = _in_rounds(either, *jax.tree.map(merged, arguments, varies, tuple(more)))
        return jax.tree.map(lambda a: a.reshape(outer, size, *a.shape[1:]), states), varies[0]

    return run(*arguments), varies[0]


def _in_rounds(varies: PyTree, states: State, until: Int[Array, " runs"], task: Task) -> State:
    """Advance only the unfinished runs in each round, as many at a time as the cache holds."""
    run = jax.vmap(loop.run, (0, jax.tree.map(lambda b: 0 if b else None, varies[2]), 0))
    floats = 3 * task.blocks.stack.weights.shape[-1] * states.counts.shape[-1]
    width = int(np.clip(hardware.block_floats() // floats, 4, 64))
    if len(until) <= width or not hardware.is_cpu():
        return run(states, task, until)

    def one_round(states: State) -> State:
        due = loop.is_due(states, until)
        order = jnp.argsort(~due)

        def advance(batch: Array, states: State) -> State:
            runs = jax.lax.dynamic_slice_in_dim(order, batch * width, width)
            own = jax.tree.map(lambda leaf, b: leaf[runs] if b else leaf, task, varies[2])
            before = take(states, runs)
            after = run(before, own, jnp.minimum(before.n_iter + _ROUND, until[runs]))
            return jax.tree.map(
                lambda old, new: old.at[runs].set(new, unique_indices=True), states, after
            )

        return jax.lax.fori_loop(0, -(-due.sum() // width), advance, states)

    return jax.lax.while_loop(lambda states: loop.is_due(states, until).any(), one_round, states)
