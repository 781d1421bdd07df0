"""Linear algebra on stacks of small matrices."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def diagonal(matrices: Float[Array, "*batch d d"]) -> Float[Array, "*batch d"]:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def diagonal_matrix(entries: Float[Array, "*batch d"]) -> Float[Array, "*batch d d"]:
    return jnp.where(jnp.eye(entries.shape[-1], dtype=bool), entries[..., None], 0)


def outer(a: Float[Array, "*batch m"], b: Float[Array, "*batch n"]) -> Float[Array, "*batch m n"]:
    return a[..., :, None] * b[..., None, :]


def symmetric(matrices: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    return (matrices + matrices.mT) / 2


def invert_lower(factors: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    identity = jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    return jax.lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
