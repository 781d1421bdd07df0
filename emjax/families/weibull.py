"""The Weibull distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.families.columnwise import Cells, PositiveColumns, least_relative_scale
from emjax.families.distribution import ByCell, HasTails
from emjax.numerics.special import bounded_exp
from emjax.numerics.tails import Tails, extreme_value_tails, within
from emjax.parameters.constraints import Constraint, Positive
from emjax.parameters.parametrised import parameter
from emjax.parameters.scales import Scales


def weibull_log_density(y: Array, log_scale: Array, shape: Array) -> Array:
    """Return the Weibull log-density."""
    z = shape * (jnp.log(y) - log_scale)
    return z - bounded_exp(z) + jnp.log(shape) - jnp.log(y)


def weibull_tails(y: Array, log_scale: Array, shape: Array) -> Tails:
    """Return the logs of the Weibull distribution function and survival function."""
    z = shape * (jnp.log(jnp.where(y > 0, y, 1)) - log_scale)
    return within(extreme_value_tails(z), y <= 0)


def draw_weibull(key: PRNGKeyArray, log_scale: Array, shape: Array) -> Array:
    """Draw Weibull variables, with the axes of `log_scale`."""
    return jnp.exp(log_scale - jax.random.gumbel(key, log_scale.shape, log_scale.dtype) / shape)


class Weibull(PositiveColumns, HasTails):
    """Independent lifetimes that outlast `y` with chance `exp(-(y / scale)**shape)` (Weibull 1951).

    Args:
        scale: The time by which 63% have ended, shape `(k, columns)`; alone, `(columns,)`.
        shape: Above 1 the hazard rises with time, and below 1 it falls. It has the axes of `scale`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Weibull(scale=1.0, shape=2.0)
        >>> round(float(model.log_prob([1.0])[0]), 3)
        -0.307
    """

    scale: Cells = parameter(Positive(), "column")
    shape: Cells = parameter(Positive(), "column")

    def log_density(self, y: Array) -> Array:
        return weibull_log_density(y, jnp.log(self.scale), self.shape)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        return weibull_tails(block.filled(1), jnp.log(self.scale)[..., None], self.shape[..., None])

    def from_moments(self, mean: Cells, variance: Cells) -> dict[str, Cells]:
        spread = jnp.sqrt(6 * variance) / np.pi
        return {"scale": jnp.exp(mean + np.euler_gamma * spread), "shape": 1 / spread}

    def expected(self) -> Cells:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return draw_weibull(key, jnp.log(self.scale), self.shape)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        least = least_relative_scale(scales)
        shapes = Positive(upper=None if least is None else 1 / least, collapses=True)
        return {"scale": Positive(), "shape": shapes}

    def widths(self) -> dict[str, Array]:
        return {"shape": 1 / self.shape}

    def term_size(self, scales: Scales) -> Array:
        return (50 + 10 * self.shape * (1 + jnp.abs(jnp.log(self.scale)))).sum(-1)
