"""Linear algebra on many small matrices at once, with the matrix on the *first* two axes.

The batch is then last, where the CPU vectorises. Batch axes broadcast, but must be equally many.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.runtime.loops import entry

Matrices = Float[Array, "m n *batch"]
Vectors = Float[Array, "m *batch"]

_LARGEST_UNROLLED = 4
_MOST_TERMS = 1000
"""From this many terms in one product, a library's matrix product repays its call."""


def transposed(a: Matrices) -> Matrices:
    """Transpose each matrix."""
    return a.swapaxes(0, 1)


def identity_like(a: Matrices) -> Matrices:
    """Make an identity matrix with as many rows as `a`, which broadcasts over its batch."""
    return jnp.asarray(np.eye(len(a), dtype=a.dtype).reshape(len(a), -1, *[1] * (a.ndim - 2)))


def product(a: Matrices, b: Matrices) -> Matrices:
    """Compute `a @ b` for each pair."""
    if a.shape[0] * a.shape[1] * b.shape[1] >= _MOST_TERMS:
        return jnp.einsum("ij...,jk...->ik...", a, b)
    if len(b) <= _LARGEST_UNROLLED:  # XLA fuses a short sum, and runs a reduction on its own.
        columns, rows = jnp.split(a, len(b), 1), jnp.split(b, len(b))
        return reduce(jnp.add, map(jnp.multiply, columns, rows))
    return (transposed(a)[:, :, None] * b[:, None]).sum(0)


def applied(a: Matrices, vectors: Vectors) -> Vectors:
    """Compute `a @ vector` for each pair."""
    return (a * vectors[None]).sum(1)


def sandwich(a: Matrices, middle: Matrices) -> Matrices:
    """Compute `a @ middle @ a.T` for each pair."""
    return product(product(a, middle), transposed(a))


def solve(matrices: Matrices, right: Matrices, tolerance: float = 0) -> tuple[Matrices, Vectors]:
    """Solve positive semidefinite systems by elimination. Return the solutions and the pivots.

    With a `tolerance`, an unknown whose pivot is below that share of its diagonal entry is set to
    zero, which gives a generalised inverse.
    """
    size, batch = len(matrices), jnp.broadcast_shapes(matrices.shape[2:], right.shape[2:])
    system = jnp.hstack([jnp.broadcast_to(a, (*a.shape[:2], *batch)) for a in (matrices, right)])
    numbers = np.arange(size, dtype=np.int32)

    def eliminate(system: Matrices, j: Any) -> tuple[Matrices, Array]:
        own, column = entry(system, j), entry(transposed(system), j)
        pivot = entry(own, j)
        if tolerance:
            least = tolerance * entry(entry(matrices, j), j) + np.finfo(pivot.dtype).tiny ** 0.7
            is_kept = pivot > least
            row = jnp.where(is_kept, own / jnp.where(is_kept, pivot, 1), 0)
        else:
            row = own / pivot
        is_own = (numbers == j).reshape(size, *[1] * row.ndim)
        return jnp.where(is_own, row, system - column[:, None] * row), pivot

    if size > (_LARGEST_UNROLLED if batch else 1):
        system, found = jax.lax.scan(eliminate, system, numbers)
        return system[:, size:], found
    pivots = []
    for j in numbers:
        system, pivot = eliminate(system, j)
        pivots.append(pivot)
    return system[:, size:], jnp.stack(pivots)
