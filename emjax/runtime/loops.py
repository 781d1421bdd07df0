"""Loops over the leading axis of arrays, which may stop at a length known only when they run.

Such a length is a value and not a shape, so changing it compiles nothing. A loop that has one
can be differentiated only in forward mode.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from emjax.runtime.aliases import Tree
from emjax.runtime.trees import add, anywhere_in_batch, select, take

Length = Int[Array, ""] | None


def entry(items: Tree, index: Int[Array, ""]) -> Tree:
    """Index the leading axis of every leaf, at a position that is known to be within it."""
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, **options), items)


def scan(
    step: Callable[[Tree, PyTree], tuple[Tree, PyTree]],
    carry: Tree,
    items: PyTree,
    length: Length = None,
    reverse: bool = False,
) -> tuple[Tree, PyTree]:
    """Do as `jax.lax.scan`, over the first `length` items. The other results are zeros."""
    if length is None:
        return jax.lax.scan(step, carry, items, reverse=reverse)
    step, capacity = jax.checkpoint(step, prevent_cse=False), len(jax.tree.leaves(items)[0])
    shapes = jax.eval_shape(step, carry, _one_of(items))[1]

    def turn(count: Array, state: tuple[Tree, PyTree]) -> tuple[Tree, PyTree]:
        index = length - 1 - count if reverse else count
        carry, result = step(state[0], entry(items, index))
        write = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return carry, jax.tree.map(write, state[1], result)

    results = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(length), length, turn, (carry, results))


def map_over(function: Callable[[PyTree], Tree], items: PyTree, length: Length = None) -> Tree:
    """Stack the results of a function on the first `length` items, or on all."""
    if len(jax.tree.leaves(items)[0]) == 1:
        return take(function(take(items, 0)), None)
    if length is None:
        function = jax.checkpoint(function, prevent_cse=False)
    return scan(lambda _, item: (None, function(item)), None, items, length)[1]


def add_up(function: Callable[[PyTree], Tree], items: PyTree, span: PyTree = None) -> Tree:
    """Add up a function over the items from `span[0]` up to `span[1]`, or over all."""
    if span is None and len(jax.tree.leaves(items)[0]) == 1:
        return function(take(items, 0))
    # Recompute a block in the backward pass; storing its intermediates would grow with the rows.
    function = jax.checkpoint(function, prevent_cse=False)
    shapes = jax.eval_shape(function, _one_of(items))
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    is_exact = all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(zero))

    def add_one(carry: tuple[Tree, PyTree], item: PyTree) -> tuple[Tree, PyTree]:
        total, lost = carry
        if is_exact:
            return add(total, function(item)), None
        # Kahan's (1965) summation: float32 would lose the last blocks against the total.
        term = add(function(item), lost)
        new = add(total, term)
        return new, jax.tree.map(lambda t, n, old: t - (n - old), term, new, total)

    first = zero, None if is_exact else zero
    if span is None:
        return jax.lax.scan(lambda carry, item: (add_one(carry, item), None), first, items)[0][0]
    start, end = span[0], span[1]
    return jax.lax.fori_loop(start, end, lambda i, sums: add_one(sums, entry(items, i)), first)[0]


def _one_of(items: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), items)


def in_strides(
    condition: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, turns: int
) -> Tree:
    """Run a `while_loop` that tests for its end only after so many turns, to the same result."""
    if turns == 1:
        return jax.lax.while_loop(condition, body, first)

    def turn(state: Tree, _: None) -> tuple[Tree, None]:
        return select(condition(state), body(state), state), None

    return jax.lax.while_loop(condition, lambda s: jax.lax.scan(turn, s, length=turns)[0], first)


def repeat_while(
    condition: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, most: int
) -> Tree:
    """Run a `while_loop` of at most `most` turns, which unlike JAX's own has a reverse mode."""

    def turn(state: Tree, _: None) -> tuple[Tree, None]:
        goes_on = condition(state)
        again = jax.checkpoint(lambda: select(goes_on, body(state), state), prevent_cse=False)
        return jax.lax.cond(anywhere_in_batch(goes_on), again, lambda: state), None

    return jax.lax.scan(turn, first, length=most)[0]
