"""Covariances whose estimate may be singular, which is a boundary and no collapse."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.numerics.linalg import Square, diagonal, diagonal_matrix, outer, symmetric, unpacked
from emjax.parameters.constraints import PositiveDefinite
from emjax.runtime.aliases import Free
from emjax.runtime.precision import epsilon


@jax.jit
def root_and_pivots(matrices: Square) -> tuple[Square, Float[Array, "*batch d"]]:
    """Compute lower Cholesky factors, with zeros for a column whose pivot is lost in rounding."""
    numbers = jnp.arange(matrices.shape[-1], dtype=jnp.int32)
    least = 4 * epsilon(matrices) * jnp.abs(diagonal(matrices))

    def eliminate(rest: Square, j: Array) -> tuple[Square, tuple[Array, Array]]:
        column = jax.lax.dynamic_index_in_dim(rest, j, -1, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(column, j, -1)
        is_kept = pivot > jax.lax.dynamic_index_in_dim(least, j, -1)
        column = column * jax.lax.rsqrt(jnp.where(is_kept, pivot, 1))
        column = jnp.where(is_kept & (numbers >= j), column, 0)
        return rest - outer(column, column), (column, pivot[..., 0])

    columns, pivots = jax.lax.scan(eliminate, matrices, numbers)[1]
    return jnp.moveaxis(columns, 0, -1), jnp.moveaxis(pivots, 0, -1)


def lower_root(matrices: Square) -> Square:
    """Compute lower Cholesky factors of matrices that may be singular."""
    return root_and_pivots(matrices)[0]


def exceeds(matrices: Square, least: Square) -> Bool[Array, "*batch"]:
    """Say whether each matrix has more variance than `least` in every direction."""
    return (root_and_pivots(matrices - least)[1] > 0).all(-1)


def is_semidefinite(matrices: Square) -> Bool[Array, "*batch"]:
    """Say whether each matrix is a covariance, but for rounding."""
    matrices = jax.lax.stop_gradient(matrices)
    slack = 64 * epsilon(matrices) * jnp.abs(diagonal(matrices)) + np.finfo(matrices.dtype).tiny
    return exceeds(matrices, -diagonal_matrix(slack))


class SemiDefinite(PositiveDefinite):
    """Covariance matrices that may be singular. The coordinates *add* to a Cholesky factor.

    A variance of zero is then an ordinary maximum, a finite step away (as in Bates et al. 2015).
    """

    unit: Any = None
    """A covariance beside which a much smaller one is as good as zero. It sets the least step."""

    def has_fold(self) -> bool:
        return True

    def _basis(self, value: Square) -> Square:
        total = value + self.unit
        total += 16 * epsilon(value) * diagonal_matrix(diagonal(total))
        return jax.lax.linalg.cholesky(total, symmetrize_input=False)

    def displace(self, value: Array, free: Free) -> Array:
        return value + self.change(value, free)

    def change(self, value: Array, free: Free) -> Array:
        """Give what the move to the coordinates `free` adds to `value`."""
        step = self._basis(value) @ jnp.tril(unpacked(free, value.shape))
        return symmetric((2 * lower_root(value) + step) @ step.mT)

    def difference(self, value: Array, other: Array) -> Free:
        basis, change = self._basis(value), lower_root(other) - lower_root(value)
        step = jax.lax.linalg.triangular_solve(basis, change, left_side=True, lower=True)
        return step[..., *np.tril_indices(value.shape[-1])].ravel()

    def violation(self, value: np.ndarray) -> str | None:
        variances = np.diagonal(value, axis1=-2, axis2=-1).astype(np.float64)
        scale = np.sqrt(np.where(variances == 0, 1, np.abs(variances)))
        scaled = value / scale[..., None] / scale[..., None, :]
        if np.abs(scaled - scaled.mT).max() > 1e-5:
            return "symmetric"
        return "positive semidefinite" if np.linalg.eigvalsh(scaled).min() < -1e-5 else None
