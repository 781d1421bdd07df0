"""The matrices of a state-space model, and the sizes against which they are measured."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.numerics.linalg import diagonal, diagonal_matrix
from emjax.parameters.constraints import Constraint, NonNegative, Positive
from emjax.runtime.aliases import Free


class System(NamedTuple):
    """Every parameter, by its public name."""

    transition: Float[Array, "n n"]
    transition_noise: Float[Array, "n n"]
    loadings: Float[Array, "d n"]
    offset: Float[Array, " d"]
    noise: Float[Array, "d *d"]
    initial_mean: Float[Array, " n"]
    initial_covariance: Float[Array, "n n"]
    coef: Float[Array, "d covariates"] | None = None

    def noise_matrix(self) -> Float[Array, "d d"]:
        """Give the noise's covariance as a matrix, whatever its structure."""
        return self.noise if self.noise.ndim == 2 else diagonal_matrix(self.noise)

    def innovation(self) -> Float[Array, "d d"]:
        """Compute the covariance of a row given the state of the step before."""
        return self.loadings @ self.transition_noise @ self.loadings.T + self.noise_matrix()

    def deviations(self, otherwise: Array | float) -> Float[Array, " d"]:
        """Compute each column's standard deviation given the state of the step before.

        A column that has none gets `otherwise`, so that the result can serve as a unit.
        """
        signal = (self.loadings @ self.transition_noise * self.loadings).sum(1)
        variances = signal + (self.noise if self.noise.ndim == 1 else diagonal(self.noise))
        return jnp.asarray(jnp.where(variances <= 0, otherwise, jnp.sqrt(variances)))

    def baseline(self, block: Block) -> Float[Array, "d #rows"]:
        """Compute the part of each row's mean that does not come from the state."""
        if self.coef is None or block.x is None:
            return self.offset[:, None]
        return self.offset[:, None] + self.coef @ block.x


def state_units(
    loadings: Float[Array, "d n"], transition: Array | None, sizes: Float[Array, " d"]
) -> Float[Array, " n"]:
    """Find how far each state must move to shift some column, now or soon, by its size."""
    (d, n), seen = loadings.shape, loadings / sizes[:, None]
    reach = abs(seen).max(0)
    for matrix in [] if transition is None else [transition] * (n - d):
        seen = seen @ matrix
        reach = jnp.maximum(reach, abs(seen).max(0))
    return 1 / jnp.where(reach > 0, reach, jnp.where(reach.any(), reach.max(), 1))


class Scaled(Constraint):
    """Any numbers, each of which moves in a unit of its own."""

    unit: Any = None

    def displace(self, value: Array, free: Free) -> Array:
        return value + self.unit * free.reshape(value.shape)

    def difference(self, value: Array, other: Array) -> Free:
        return ((other - value) / self.unit).ravel()


class Variances(Positive):
    """Variances whose standard deviations move straight, so that zero is a finite step away."""

    unit: Any = None
    """A variance beside which a much smaller one is as good as zero."""

    def violation(self, value: np.ndarray) -> str | None:
        return NonNegative().violation(value)

    def displace(self, value: Array, free: Free) -> Array:
        step = jnp.sqrt(value + self.unit) * free.reshape(value.shape)
        return value + step * (2 * jnp.sqrt(value) + step)

    def difference(self, value: Array, other: Array) -> Free:
        return ((jnp.sqrt(other) - jnp.sqrt(value)) / jnp.sqrt(value + self.unit)).ravel()
