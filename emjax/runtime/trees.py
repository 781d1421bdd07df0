"""Small operations on pytrees and batches."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import take_current_trace
from jaxtyping import Array, Bool, PyTree

from emjax.runtime.aliases import Tree

AnyModule = TypeVar("AnyModule", bound=eqx.Module)

Index = int | np.integer | slice | np.ndarray | Array | tuple | None
"""What may stand between an array's square brackets."""

_MOST_REMEMBERED_BYTES = 2**18


class Module(eqx.Module):
    """An Equinox module whose methods are plain methods.

    Equinox builds a pytree each time a method is looked up. That is slow enough to dominate
    tracing, and the host's work in a pass over a stream.
    """

    __getattribute__ = object.__getattribute__


def replace(module: AnyModule, /, **changes: object) -> AnyModule:
    """Copy a module with new fields, static ones included, without running `__init__`."""
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    if unknown := changes.keys() - fields.keys():
        raise TypeError(f"{type(module).__name__} has no field {unknown.pop()!r}")
    return assembled(type(module), **fields | changes)


def recast(module: Module, kind: type[AnyModule]) -> AnyModule:
    """Give a module's fields to another class that has the same ones."""
    return assembled(kind, **{f.name: getattr(module, f.name) for f in dataclasses.fields(module)})


def assembled(kind: type[AnyModule], /, **fields: object) -> AnyModule:
    """Make a module with these fields, without running `__init__`."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees of one structure, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def add(first: Tree, *others: Tree) -> Tree:
    """Add pytrees of one structure, leaf by leaf."""
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), first, *others)


def take(tree: Tree, index: Index) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenated(trees: Sequence[Tree]) -> Tree:
    """Join like pytrees along the leading axis of every leaf, on the host."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *trees)


def remembered(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Keep the latest results of a pure function of a small host pytree and hashable arguments.

    The pytree is known by its content, so an array that was changed in place counts as another.
    """

    @functools.lru_cache(maxsize=16)
    def from_content(structure: Any, contents: tuple, *others: Hashable) -> Tree:
        leaves = (np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in contents)
        return function(structure.unflatten(leaves), *others)

    @functools.wraps(function)
    def recalled(tree: PyTree, *others: Hashable) -> Tree:
        leaves, structure = jax.tree.flatten(tree)
        if sum(getattr(leaf, "nbytes", math.inf) for leaf in leaves) > _MOST_REMEMBERED_BYTES:
            return function(tree, *others)
        contents = tuple((a.tobytes(), a.dtype, a.shape) for a in leaves)
        return from_content(structure, contents, *others)

    return recalled


def is_traced(tree: PyTree) -> bool:
    """Tell whether any leaf is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(tree: PyTree) -> bool:
    """Tell whether a leaf is traced, or an enclosing `jit` holds the tree as a constant."""
    with take_current_trace() as trace:
        if type(trace).__name__ == "EvalTrace":  # The usual case, and far quicker to tell.
            return False
    return is_traced((tree, jax.device_put(np.float32(0))))


def array_module(*arrays: object) -> Any:
    """Return `jnp` if any array is JAX's, else NumPy, which keeps float64 and compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@custom_vmap
def largest_in_batch(value: Array) -> Array:
    """Give one value for a whole `vmap` batch, so that a loop or branch on it is not batched."""
    return value


@largest_in_batch.def_vmap
def _over_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return largest_in_batch(values.max()), False


def anywhere_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Tell whether `flag` is set anywhere in a `vmap` batch, so that a `cond` runs one branch."""
    return largest_in_batch(flag)
