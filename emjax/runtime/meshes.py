"""A caller's mesh and sharded arrays, kept from code that is written for whole arrays."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh
from jaxtyping import PyTree

from emjax.runtime.aliases import Tree
from emjax.runtime.trees import is_traced, is_transformed


def outside() -> AbstractContextManager:
    """Enter a context without the mesh of `jax.set_mesh`, for work that the host places itself."""
    if get_abstract_mesh().empty or is_transformed(()):
        return nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def gathered(tree: Tree) -> Tree:
    """Bring to the host any arrays that lie on a mesh."""

    def fetched(leaf: PyTree) -> PyTree:
        if not _mesh_of(leaf):
            return leaf
        if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return np.asarray(leaf)
        numbers: Any = np.asarray(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(numbers, impl=jax.random.key_impl(leaf))

    return jax.tree.map(fetched, tree) if any(map(_mesh_of, jax.tree.leaves(tree))) else tree


def replicated(tree: Tree) -> Tree:
    """Give every device all of any array that is explicitly sharded."""

    def whole(leaf: PyTree) -> PyTree:
        if not ((mesh := _mesh_of(leaf)) and mesh.explicit_axes):
            return leaf
        mesh = mesh if is_traced(leaf) else leaf.sharding.mesh
        return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def automatically(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call a function with the compiler in charge of any explicit axes. Each device gets it all.

    With explicit sharding, each sum over rows would have to say where its result is to lie.
    """
    current = get_abstract_mesh()
    leaves = jax.tree.leaves(arguments)
    mesh = next(filter(None, map(_mesh_of, leaves)), current) if current.empty else current
    if not mesh.explicit_axes:
        return function(*arguments)
    if not current.empty:
        automatic: Any = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
        return automatic(*arguments)
    if is_transformed(arguments):
        with jax.sharding.use_abstract_mesh(mesh):
            return automatically(function, *arguments)
    shardings = (getattr(leaf, "sharding", None) for leaf in leaves)
    concrete: Any = next(s.mesh for s in shardings if isinstance(s, NamedSharding))
    with jax.set_mesh(concrete):
        return automatically(function, *arguments)


def _mesh_of(leaf: object) -> AbstractMesh | None:
    """Give the mesh in an array's type, or None."""
    if not isinstance(leaf, jax.Array):
        return None
    mesh = jax.typeof(leaf).sharding.mesh
    return None if mesh.empty else mesh
