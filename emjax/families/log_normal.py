"""The log-normal distribution."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.families.columnwise import Cells, PositiveColumns, least_relative_scale
from emjax.families.distribution import ByCell, HasTails
from emjax.numerics.special import HALF_LOG_TWO_PI
from emjax.numerics.tails import normal_tails, within
from emjax.parameters.constraints import Constraint, Location, Positive, Real
from emjax.parameters.parametrised import parameter
from emjax.parameters.scales import Scales


class LogNormal(PositiveColumns, HasTails):
    """Independent variables whose logs are normal (Johnson, Kotz & Balakrishnan 1994).

    Args:
        mu: The mean of each column's log, shape `(k, columns)`; alone, `(columns,)`.
        sigma: The standard deviation of each column's log. It has the axes of `mu`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.LogNormal(mu=0.0, sigma=1.0)
        >>> round(float(model.log_prob([1.0])[0]), 3)
        -0.919
    """

    mu: Cells = parameter(Real(), "column")
    sigma: Cells = parameter(Positive(), "column")

    def log_density(self, y: Array) -> Array:
        z = (jnp.log(y) - self.mu) / self.sigma
        return -(z**2) / 2 - jnp.log(self.sigma) - jnp.log(y) - HALF_LOG_TWO_PI

    def from_moments(self, mean: Cells, variance: Cells) -> dict[str, Cells]:
        return {"mu": mean, "sigma": jnp.sqrt(variance)}

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        logs = jnp.log(jnp.where(block.y > 0, block.y, 1))
        z = (logs - self.mu[..., None]) / self.sigma[..., None]
        return within(normal_tails(z), block.y <= 0)

    def expected(self) -> Cells:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return jnp.exp(self.mu + self.sigma * jax.random.normal(key, self.mu.shape, self.mu.dtype))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        sigmas = Positive(lower=least_relative_scale(scales), collapses=True)
        return {"mu": Location(None if self.sigma is None else self.sigma**2, 1), "sigma": sigmas}

    def widths(self) -> dict[str, Array]:
        return {"sigma": self.sigma}
