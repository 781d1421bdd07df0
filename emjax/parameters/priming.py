"""What a maximizer remembers from one M-step to the next, set up before a loop carries it."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from emjax.numerics.maximizer import Maximizer
from emjax.parameters.constraints import Constraint, Real
from emjax.parameters.parametrised import Parametrised
from emjax.runtime.aliases import Tree
from emjax.runtime.trees import replace


def origin_by_name(holder: Parametrised) -> dict[str, Array]:
    """Give `Real` parameters as they are, for weight decay to act on, and others as zero steps."""
    constraints = holder.constraints(None)

    def origin(constraint: Constraint, value: Array) -> Array:
        size = constraint.size(value.shape)
        shape = value.shape if size == value.size else (size,)
        return value if isinstance(constraint, Real) else jnp.zeros(shape, value.dtype)

    return {name: origin(constraints[name], v) for name, v in holder.parameters().items()}


def primed(tree: Tree) -> Tree:
    """Prime the maximizer of a model and of all its members, so that a loop can carry them."""

    def prime(node: PyTree) -> PyTree:
        if not isinstance(node, Parametrised):
            return node
        node = jax.tree.map(
            prime, node, is_leaf=lambda n: n is not node and isinstance(n, Parametrised)
        )
        if (maximizer := getattr(node, "maximizer", None)) is None:
            return node
        return replace(node, maximizer=maximizer.primed(partial(origin_by_name, node)))

    return prime(tree)


def with_maximizers_of(source: Tree, tree: Tree) -> Tree:
    """Return `tree` with the maximizers of `source`, and so with whatever they remember."""

    def is_maximizer(node: object) -> bool:
        return isinstance(node, Maximizer)

    theirs = filter(is_maximizer, jax.tree.leaves(source, is_maximizer))
    leaves, structure = jax.tree.flatten(tree, is_maximizer)
    return structure.unflatten(next(theirs) if is_maximizer(leaf) else leaf for leaf in leaves)
