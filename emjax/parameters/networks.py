"""An Equinox network, taken apart into named parameters and a skeleton that can be hashed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from emjax.parameters.constraints import Real
from emjax.runtime.refusals import RefusalError


class Weights(Real):
    """A network's numbers, which a summary leaves out."""

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.zeros(shape, bool)


class Skeleton(NamedTuple):
    """Everything about a network but the values of its weights."""

    structure: Any
    names: tuple[str | None, ...]
    """For each leaf, the name of the parameter that it is, if it is one."""
    others: tuple[object, ...]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def network(self, weights: dict[str, Array]) -> Callable:
        """Rebuild the network with these weights."""
        others = [other.array if isinstance(other, _Constant) else other for other in self.others]
        leaves = [weights[name] if name else other for name, other in zip(self.names, others)]
        return jax.tree.unflatten(self.structure, leaves)

    def apply(self, weights: dict[str, Array], x: Float[Array, "covariates rows"]) -> Array:
        """Compute the network's outputs for each row, shape `(outputs, rows)`."""
        return jax.vmap(self.network(weights))(x.T).reshape(x.shape[1], -1).T

    def require_outputs(self, n_covariates: int, count: int) -> None:
        """Raise unless the network maps a row of `n_covariates` to `count` outputs."""
        spec = partial(jax.ShapeDtypeStruct, dtype=np.float32)
        specs = {name: spec(shape) for name, shape in self.shapes}
        try:
            found = len(jax.eval_shape(self.apply, specs, spec((n_covariates, 1))))
        except (TypeError, ValueError) as error:
            message = f"the network cannot take rows of {n_covariates} covariates: {error}"
            raise RefusalError(message) from error
        if found != count:
            raise RefusalError(f"the network has {found} outputs, but {count} are needed")


def take_apart(network: object, prefix: str) -> tuple[Skeleton, dict[str, Array]]:
    """Split a network into its skeleton and its weights, whose names begin with `prefix`."""
    if not callable(network) or isinstance(network, type):
        raise TypeError(f"network must be an Equinox module such as eqx.nn.MLP, not {network!r}")
    pairs, structure = jax.tree.flatten_with_path(network)
    path = jax.tree_util.keystr
    names = [prefix + path(keys) if eqx.is_inexact_array(leaf) else None for keys, leaf in pairs]
    weights = {name: leaf for name, (_, leaf) in zip(names, pairs) if name}
    if not weights:
        raise RefusalError("the network has no weights")
    rest: list = [None if name else leaf for name, (_, leaf) in zip(names, pairs)]
    others = [_Constant(leaf) if eqx.is_array(leaf) else leaf for leaf in rest]
    shapes = tuple((name, value.shape) for name, value in weights.items())
    return Skeleton(structure, tuple(names), tuple(others), shapes), weights


class _Constant:
    """An array of integers that a network holds, compared by its contents."""

    def __init__(self, array: ArrayLike):
        self.array = np.array(array)  # A copy, since compiled code is known by it.

    def __hash__(self) -> int:
        return hash(self.array.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and np.array_equal(self.array, other.array)
