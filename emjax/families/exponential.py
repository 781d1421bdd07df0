"""The exponential distribution."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from emjax.core.blocks import Profile
from emjax.core.constraints import Constraint, Positive
from emjax.core.data import Data
from emjax.core.parameters import parameter
from emjax.families.columnwise import Cells, MeanMatched


class Exponential(MeanMatched):
    """Independent exponential waiting times. `rate`, one over the mean, is `(k, columns)`."""

    rate: Cells = parameter(Positive(), "column")

    def log_density(self, y: Array) -> Array:
        return jnp.log(self.rate) - self.rate * y

    def from_mean(self, mean: Cells, profile: Profile | None) -> dict[str, Cells]:
        return {"rate": _rates(profile).clip(1 / mean)}

    def expected(self) -> Cells:
        return 1 / self.rate

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return jax.random.exponential(key, self.rate.shape, self.rate.dtype) / self.rate

    def straighten(self, y: Array) -> Array:
        return y**0.25

    def constraints(self, profile: Profile | None) -> dict[str, Constraint]:
        return {"rate": _rates(profile)}

    def bound(self, data: Data) -> Self:
        data.require(lambda y: y >= 0, f"{self.describe()} needs values that are not negative")
        return self


def _rates(profile: Profile | None) -> Positive:
    """A component that holds only exact zeros would raise its rate for ever."""
    return Positive(upper=None if profile is None else 1e15 / profile.spread, collapses=True)
