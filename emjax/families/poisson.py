"""The Poisson distribution."""

from typing import Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from emjax.core.blocks import Profile
from emjax.core.constraints import NonNegative
from emjax.core.data import Data
from emjax.core.parameters import parameter
from emjax.core.special import safe_log, times_log
from emjax.families.columnwise import Cells, MeanMatched


class Poisson(MeanMatched):
    """Independent Poisson counts. `rate` has shape `(k, columns)`."""

    rate: Cells = parameter(NonNegative(), "column")

    def log_density(self, y: Array) -> Array:
        return times_log(y, safe_log(self.rate)) - self.rate - gammaln(y + 1)

    def from_mean(self, mean: Cells, profile: Profile | None) -> dict[str, Cells]:
        return {"rate": mean}

    def expected(self) -> Cells:
        return self.rate

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return jax.random.poisson(key, self.rate)

    def straighten(self, y: Array) -> Array:
        return jnp.sqrt(y)

    def term_size(self, profile: Profile) -> Array:
        return 30 * (self.rate + 1).sum(-1)

    def bound(self, data: Data) -> Self:
        data.require_counts(self.describe())
        return self
