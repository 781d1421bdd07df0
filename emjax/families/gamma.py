"""The gamma distribution."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.families.columnwise import Cells, PositiveColumns, least_relative_scale
from emjax.families.distribution import ByCell, HasTails
from emjax.numerics.special import HALF_LOG_TWO_PI, stirling_error
from emjax.numerics.tails import excess, gamma_tails
from emjax.parameters.constraints import Constraint, Positive
from emjax.parameters.parametrised import parameter
from emjax.parameters.scales import Scales


def gamma_log_density(y: Array, log_mean: Array, shape: Array) -> Array:
    """Return the gamma log-density, in a form whose terms stay small however large the shape."""
    constant = jnp.log(shape) / 2 - HALF_LOG_TWO_PI - stirling_error(shape)
    return constant - jnp.log(y) - shape * excess(jnp.log(y) - log_mean)


def gamma_shapes(scales: Scales | None) -> Positive:
    """Constrain a gamma's shape to stay below what the rounding of the data can resolve."""
    least = least_relative_scale(scales)
    return Positive(upper=None if least is None else least**-2, collapses=True)


def draw_gamma(key: PRNGKeyArray, mean: Array, shape: Array) -> Array:
    """Draw gamma variables with this mean and shape."""
    return jax.random.gamma(key, shape, dtype=shape.dtype) * mean / shape


class Gamma(PositiveColumns, HasTails):
    """Independent gamma variables (Johnson, Kotz & Balakrishnan 1994).

    Args:
        mean: The mean of each column, shape `(k, columns)`; alone, `(columns,)`.
        shape: Sets the variance, `mean**2 / shape`. It has the axes of `mean`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Gamma(mean=2.0, shape=2.0)
        >>> round(float(model.log_prob([1.0])[0]), 3)
        -1.0
    """

    mean: Cells = parameter(Positive(), "column")
    shape: Cells = parameter(Positive(), "column")

    def log_density(self, y: Array) -> Array:
        return gamma_log_density(y, jnp.log(self.mean), self.shape)

    def from_moments(self, mean: Cells, variance: Cells) -> dict[str, Cells]:
        return {"mean": jnp.exp(mean + jnp.minimum(variance / 2, 2)), "shape": 1 / variance + 0.2}

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        return gamma_tails(block.y, jnp.log(self.mean)[..., None], self.shape[..., None])

    def expected(self) -> Cells:
        return self.mean

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return draw_gamma(key, self.mean, self.shape)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return {"mean": Positive(), "shape": gamma_shapes(scales)}

    def widths(self) -> dict[str, Array]:
        return {"shape": self.shape**-0.5}

    def term_size(self, scales: Scales) -> Array:
        return 50 * (1 + jnp.sqrt(self.shape)).sum(-1)
