"""The gamma distribution."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from emjax.core.blocks import Profile
from emjax.core.constraints import Constraint, Positive
from emjax.core.data import Data
from emjax.core.parameters import parameter
from emjax.core.special import HALF_LOG_TWO_PI, bounded_exp, stirling_error
from emjax.families.columnwise import Cells, Columnwise, least_relative_scale


def gamma_log_density(y: Array, log_mean: Array, shape: Array) -> Array:
    """In a form whose terms stay small however large the shape."""
    u = jnp.log(y) - log_mean
    excess = jnp.where(u < 1, jnp.expm1(jnp.minimum(u, 1)), bounded_exp(u) - 1) - u
    return (
        jnp.log(shape) / 2 - HALF_LOG_TWO_PI - stirling_error(shape) - jnp.log(y) - shape * excess
    )


def gamma_shapes(profile: Profile | None) -> Positive:
    least = least_relative_scale(profile)
    return Positive(upper=None if least is None else least**-2, collapses=True)


def draw_gamma(key: PRNGKeyArray, mean: Array, shape: Array) -> Array:
    return jax.random.gamma(key, shape, dtype=shape.dtype) * mean / shape


class Gamma(Columnwise):
    """Independent gamma variables, each of variance `mean**2 / shape`. Both are `(k, columns)`."""

    mean: Cells = parameter(Positive(), "column")
    shape: Cells = parameter(Positive(), "column")

    def log_density(self, y: Array) -> Array:
        return gamma_log_density(y, jnp.log(self.mean), self.shape)

    def straighten(self, y: Array) -> Array:
        return jnp.log(y)

    def from_moments(self, mean: Cells, variance: Cells) -> dict[str, Cells]:
        return {"mean": jnp.exp(mean + jnp.minimum(variance / 2, 2)), "shape": 1 / variance + 0.2}

    def expected(self) -> Cells:
        return self.mean

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return draw_gamma(key, self.mean, self.shape)

    def constraints(self, profile: Profile | None) -> dict[str, Constraint]:
        return {"mean": Positive(), "shape": gamma_shapes(profile)}

    def widths(self) -> dict[str, Array]:
        return {"shape": self.shape**-0.5}

    def term_size(self, profile: Profile) -> Array:
        return 50 * (1 + jnp.sqrt(self.shape)).sum(-1)

    def bound(self, data: Data) -> Self:
        data.require(lambda y: y > 0, f"{self.describe()} needs positive values")
        return self
