"""Linear algebra on stacks of small matrices.

Masks on matrices are NumPy constants, for the reason that `_masked` gives. With computed masks an
iteration made 15 factorisations, of which only 5 differed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.runtime.precision import precise_rule

Square = Float[Array, "*batch d d"]
Factors = tuple[Square, Square]

_LARGEST_ELIMINATED = 8
"""Up to this size, eliminating a whole stack at once beats one LAPACK call to a matrix."""
_LARGEST_SUMMED = 6
_FEW_PRODUCTS = 16


def _masked(mask: np.ndarray, values: Array) -> Array:
    """Zero the entries that a mask leaves out, on the last two axes.

    The mask is a constant. XLA lifts a computed one out of a loop once for each use, and then no
    longer sees that the work which follows is the same.
    """
    shape = np.broadcast_shapes(mask.shape, values.shape)
    full = jnp.broadcast_to(mask, shape), jnp.broadcast_to(values, shape)
    return jax.lax.select(*full, jnp.zeros_like(values, shape=shape))


def diagonal(matrices: Square) -> Float[Array, "*batch d"]:
    """Take the diagonal of each matrix, in a way that unlike a gather fuses with its neighbours."""
    n = min(matrices.shape[-2:])
    return _masked(np.eye(n, dtype=bool), matrices[..., :n, :n]).sum(-1)


def diagonal_matrix(entries: Float[Array, "*batch d"]) -> Square:
    """Make a diagonal matrix of each vector."""
    return _masked(np.eye(entries.shape[-1], dtype=bool), entries[..., None])


def lower_triangle(matrices: Square, offset: int = 0) -> Square:
    """Keep the lower triangle of each matrix, as `tril` does."""
    return _masked(np.tri(matrices.shape[-2], matrices.shape[-1], offset, dtype=bool), matrices)


def with_diagonal(function: Callable[[Array], Array], matrices: Square) -> Square:
    """Keep the lower triangle of each matrix, with a function applied to its diagonal."""
    return lower_triangle(matrices, -1) + diagonal_matrix(function(diagonal(matrices)))


def unpacked(entries: Float[Array, " entries"], shape: tuple[int, ...]) -> Square:
    """Lay out entries as the lower triangles of matrices of this shape. The rest is arbitrary."""
    d = shape[-1]
    position = np.zeros((d, d), int)
    position[np.tril_indices(d)] = np.arange(d * (d + 1) // 2)
    return entries.reshape(*shape[:-2], -1)[..., position]


def outer(a: Float[Array, "*batch m"], b: Float[Array, "*batch n"]) -> Float[Array, "*batch m n"]:
    """Form the outer product of each pair of vectors."""
    return a[..., :, None] * b[..., None, :]


def sum_of_products(a: Float[Array, "m rows"], b: Float[Array, "n rows"]) -> Float[Array, "m n"]:
    """Compute `a @ b.T`; for a very small result, row by row, which is far quicker."""
    return jnp.stack([b @ row for row in a]) if len(a) * len(b) <= _FEW_PRODUCTS else a @ b.T


def matmul(a: Square, b: Square) -> Square:
    """Compute `a @ b`. For tiny matrices, a library's product of each pair is mostly its call."""
    if a.shape[-1] > _LARGEST_SUMMED:
        return a @ b
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def symmetric(matrices: Square) -> Square:
    """Average each matrix with its transpose."""
    return (matrices + matrices.mT) / 2


def contrasts(k: int) -> Float[np.ndarray, "k-1 k"]:
    """Make Helmert's orthonormal contrasts, which favour no category as the reference."""
    rows = np.tri(k - 1, k) - np.arange(1, k)[:, None] * np.eye(k - 1, k, 1)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@jax.custom_jvp
@jax.jit  # An iteration calls it a dozen times, and so traces it once.
def factorize(matrices: Square) -> Factors:
    """Compute lower Cholesky factors and their inverses: NaN where not positive definite."""
    d = matrices.shape[-1]
    identity = jnp.broadcast_to(np.eye(d, dtype=matrices.dtype), matrices.shape)
    if d > _LARGEST_ELIMINATED:
        factor = jnp.linalg.cholesky(matrices, symmetrize_input=False)
        return factor, jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    def eliminate(j: Array, system: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(system, j, -2)
        column = jax.lax.dynamic_index_in_dim(system, j, -1)
        pivot = jax.lax.dynamic_index_in_dim(row, j, -1)
        return system - jnp.where(jnp.arange(d)[:, None] > j, column / pivot, 0) * row

    system = jax.lax.fori_loop(0, d - 1, eliminate, jnp.concatenate([matrices, identity], -1))
    # XLA may round a pivot of zero differently above and below the line, and so make it infinite.
    pivots = diagonal(system)
    system = system / jnp.sqrt(jnp.where(pivots > 0, pivots, jnp.nan))[..., None]
    return lower_triangle(system[..., :d].mT), system[..., d:]


@factorize.defjvp
@precise_rule
def _factorize_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Factors, Factors]:
    factor, inverse = factorize(*primals)
    change = inverse @ symmetric(tangents[0]) @ inverse.mT
    d = change.shape[-1]
    change *= jnp.broadcast_to((np.tri(d) - np.eye(d) / 2).astype(change.dtype), change.shape)
    return (factor, inverse), (factor @ change, -change @ inverse)


def solve_by_magnitude(matrices: Square, rows: Float[Array, "*batch n d"]) -> Array:
    """Solve for each row, with the signs of the eigenvalues dropped and tiny ones raised."""
    size = jnp.abs(diagonal(matrices))
    scale = jnp.where(size > 0, size, 1)[..., None, :] ** -0.5
    return (rows * scale) @ _inverse_magnitude(matrices * scale * scale.mT) * scale


def _reciprocals(values: Array) -> Array:
    return 1 / jnp.maximum(jnp.abs(values), float(jnp.finfo(values.dtype).eps) ** 0.7)


@jax.custom_jvp
def _inverse_magnitude(matrices: Square) -> Square:
    values, axes = jnp.linalg.eigh(matrices)
    return (axes * _reciprocals(values)[..., None, :]) @ axes.mT


@_inverse_magnitude.defjvp
@precise_rule
def _inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """Differentiate by divided differences, which unlike `eigh` allow repeated eigenvalues."""
    values, axes = jnp.linalg.eigh(primals[0])
    a, b, inverse = values[..., :, None], values[..., None, :], _reciprocals(values)
    across = (jnp.abs(a) - jnp.abs(b)) / jnp.where(jnp.equal(a, b), 1, jnp.subtract(a, b))
    slopes = -outer(inverse, inverse) * jnp.where(a * b > 0, jnp.sign(a), across)
    change = axes @ (slopes * (axes.mT @ symmetric(tangents[0]) @ axes)) @ axes.mT
    return _inverse_magnitude(*primals), change
