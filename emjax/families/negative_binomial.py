"""The negative binomial distribution: a Poisson whose rate is gamma."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.families.columnwise import Cells
from emjax.families.counts import CountColumns, GammaPrior
from emjax.families.distribution import ByCell, HasTails
from emjax.families.gamma import draw_gamma
from emjax.families.support import VANISHING, Support, from_cells
from emjax.numerics.special import log_rising_ratio
from emjax.numerics.tails import negative_binomial_tails
from emjax.parameters.constraints import Positive
from emjax.parameters.parametrised import parameter
from emjax.parameters.scales import Scales

SHAPES = Positive(lower=1e-6, upper=1e6)
"""Counts with no overdispersion send the shape to infinity, where this is the Poisson."""


def negative_binomial_log_density(y: Array, mean: Array, log_mean: Array, shape: Array) -> Array:
    """Return the log-probability of counts, in a form that stays accurate at a large `shape`."""
    dispersion = log_rising_ratio(shape, y) - (shape + y) * jnp.log1p(mean / shape)
    return y * log_mean - gammaln(y + 1) + dispersion


def draw_negative_binomial(key: PRNGKeyArray, mean: Array, shape: Array) -> Array:
    """Draw gamma rates, and then a Poisson count at each."""
    rate_key, count_key = jax.random.split(key)
    return jax.random.poisson(count_key, draw_gamma(rate_key, mean, shape))


class NegativeBinomial(CountColumns, HasTails):
    """Independent negative binomial counts (Johnson, Kemp & Kotz 2005).

    Args:
        mean: The mean of each column, shape `(k, columns)`; alone, `(columns,)`.
        shape: Sets the variance, `mean + mean**2 / shape`. It has the axes of `mean`.
        prior: A `GammaPrior` for the means, or a log-prior as a function of the parameters.
        maximizer: The numerical M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.NegativeBinomial(mean=2.0, shape=2.0)
        >>> round(float(model.log_prob([1])[0]), 3)
        -1.386
    """

    mean: Cells = parameter(Positive(lower=1e-12), "column")
    shape: Cells = parameter(SHAPES, "column")

    def log_density(self, y: Array) -> Array:
        return negative_binomial_log_density(y, self.mean, jnp.log(self.mean), self.shape)

    def support(self, block: Block) -> Support:
        is_unseen = (self.mean < VANISHING).all(0)[:, None] & (block.y > 0)
        return from_cells(jnp.where(is_unseen, -jnp.inf, self.cell_log_densities(block)))

    def penalty(self) -> Callable[..., Array] | None:
        if not isinstance(prior := self.prior, GammaPrior):
            return None
        return lambda stack: prior.log_densities(stack.mean).ravel()

    def from_moments(self, mean: Cells, variance: Cells) -> dict[str, Cells]:
        # The root of a count has a variance of about (1 + mean / shape) / 4.
        count = mean**2 + variance
        shape = count / jnp.maximum(4 * variance - 1, 0.1)
        return {"mean": count, "shape": jnp.clip(shape, 0.1, 30)}

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        log_mean = jnp.log(self.mean)[..., None]
        return negative_binomial_tails(block.y, log_mean, self.shape[..., None])

    def expected(self) -> Cells:
        return self.mean

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return draw_negative_binomial(key, self.mean, self.shape)

    def term_size(self, scales: Scales) -> Array:
        return 30 * (self.mean + 2).sum(-1)
