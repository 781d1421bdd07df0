"""How flat a covariance can be in floating point. An M-step leaves a collapsed one just so flat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from emjax.families.elliptical.metrics import ByColumn
from emjax.runtime.precision import epsilon

REACHED = 0.4
"""A variance is at its floor if the floor makes up this much of it."""


class Floor(NamedTuple):
    """What an M-step reports of the floor under its sample covariances."""

    ridge: ByColumn
    """What it added to the variances of a singular one; for the others, `least`."""
    least: ByColumn
    """The least variances, given the other columns, that its sums could have told from zero."""


def of_pivots(variances: ByColumn) -> ByColumn:
    """Return the least variance, given the other columns, that rounding tells from zero."""
    return epsilon(variances) ** 0.75 * jnp.abs(variances)


def of_eigenvalues(variances: ByColumn) -> Float[Array, "k 1"]:
    """Return the least eigenvalue that outlasts the rounding of matrices with these traces."""
    return 4 * epsilon(variances) * variances.sum(-1, keepdims=True)


def back_to_floor(before: ByColumn, after: ByColumn, rounding: ArrayLike) -> ByColumn:
    """Find factors that return a variance to its floor, once a common volume has lifted it off.

    A component's other variances grow in return, so its determinant is kept. The factors are all 1
    for a component that was not at the floor.

    Args:
        before: The ridge over each variance, before the components were given one volume.
        after: The least variance over each, afterwards.
        rounding: The like ratio for any floor that grows with the other variances.
    """
    d = before.shape[-1]
    if d == 1:
        return jnp.ones_like(before)
    is_lowered = (jnp.arange(d) == before.argmax(-1, keepdims=True)) & (before > REACHED)
    factors = jnp.maximum(after, jax.lax.stop_gradient(rounding) ** (1 - 1 / d))
    factor = jnp.where(is_lowered, jnp.minimum(factors, 1), 1).min(-1, keepdims=True)
    return jnp.where(is_lowered, factor, factor ** (-1 / (d - 1)))


def is_clear(conditions: Float[np.ndarray, " k"], matrices: np.ndarray) -> Bool[np.ndarray, " k"]:
    """Mark the matrices whose condition numbers leave their determinants good to four digits."""
    return np.abs(conditions) * epsilon(matrices) < 3e-5
