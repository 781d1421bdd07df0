"""What differs among Optax's optimisers, behind one way to call them."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from emjax.runtime.aliases import Scalar

Values = dict[str, Array]


class Driver:
    """Calls an optimiser on parameters like `origin`, and keeps its state as plain arrays.

    The engine copies a model to the host and casts its floats, which random keys and the fixed
    types of some states would not survive.
    """

    def __init__(self, optimizer: Any, origin: Values):
        self.optax = importlib.import_module("optax")
        self.optimizer, self.origin = self.optax.with_extra_args_support(optimizer), origin
        self.first = self.optimizer.init(origin)
        self.looks_ahead = isinstance(self.first, self.optax.LookaheadState)

    def fresh(self) -> PyTree:
        """Make the state before any step."""
        lag = jax.tree.map(jnp.zeros_like, self.origin)
        return _plain((self.first, lag) if self.looks_ahead else self.first)

    def update(
        self, state: PyTree, values: Values, loss: Scalar, slopes: Values, function: Callable
    ) -> tuple[Values, PyTree]:
        """Give the next move and state. `function` is the loss, for a line search."""
        own, lag = state if self.looks_ahead else (state, None)
        own = jax.tree.map(_restored, own, self.first)
        if lag is not None:
            values = self.optax.LookaheadParams(values, jax.tree.map(jnp.add, values, lag))

        def value_fn(values: Values, obj_fn: object = None) -> Scalar:
            """A line search refuses any keyword that its function does not take."""
            return function(values)

        extras = {"value": loss, "grad": slopes, "value_fn": value_fn, "obj_fn": function}
        moves, own = self.optimizer.update(slopes, own, values, **extras)
        if lag is not None:
            own = own, jax.tree.map(lambda old, f, s: old + s - f, lag, moves.fast, moves.slow)
            moves = moves.fast
        return moves, jax.tree.map(lambda new, old: new.astype(old.dtype), _plain(own), state)

    def must_restart(self) -> bool:
        """Say whether the state holds losses or places, which mean nothing in the next M-step."""

        def update(loss: Scalar, unit: Scalar) -> PyTree:
            def function(values: Values) -> Scalar:
                return unit * sum(value.sum() for value in values.values())

            return self.update(self.fresh(), self.origin, loss, self.origin, function)

        zero = jnp.zeros((), next(iter(self.origin.values())).dtype)
        return _reads(self.optimizer.init, self.origin) or _reads(update, zero, zero)

    def has_reverse_mode(self) -> bool:
        """Say whether JAX can differentiate an update backwards, as it cannot a line search."""

        def moved(slopes: Values) -> Scalar:
            def function(values: Values) -> Scalar:
                return sum((values[name] * slopes[name]).sum() for name in slopes)  # pyright: ignore

            loss = function(self.origin)
            return function(self.update(self.fresh(), self.origin, loss, slopes, function)[0])

        try:
            jax.eval_shape(jax.grad(moved), self.origin)
        except ValueError:
            return False
        return True


def _reads(function: Callable, *arguments: PyTree) -> bool:
    """Say whether a function uses the values of its arguments, and not only their shapes."""
    graph = jax.make_jaxpr(function)(*arguments).jaxpr
    used = {id(value) for step in graph.eqns for value in step.invars} | set(map(id, graph.outvars))
    return any(id(value) in used for value in graph.invars)


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)


def _plain(state: PyTree) -> PyTree:
    def plain(leaf: Array) -> Array:
        if _is_key(leaf):
            return jax.random.key_data(leaf)
        return jnp.array(leaf, jnp.result_type(leaf))

    return jax.tree.map(plain, state)


def _restored(leaf: Array, like: Array) -> Array:
    if _is_key(like):
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
    return jnp.asarray(leaf, jnp.result_type(like))
