"""The compound Dirichlet distribution (Gupta & Chen 4.3)."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.core.blocks import Block, ByRow, Profile
from emjax.core.constraints import Positive
from emjax.core.coordinates import Chart
from emjax.core.flags import Flag
from emjax.core.maximizer import Steps, Values
from emjax.core.newton import LONGEST_STEP
from emjax.core.parameters import Fixed, parameter
from emjax.core.posterior import ByComponent, Counts, Posterior
from emjax.core.precision import epsilon
from emjax.core.special import log_rising_ratio
from emjax.core.status import Status
from emjax.families.multinomial import CountVectors


class DirichletMultinomial(CountVectors):
    """Overdispersed counts by category: each row draws its own probabilities from a Dirichlet.

    `concentration` has shape `(k, columns)`.
    """

    concentration: Float[Array, "*k columns"] = parameter(Positive(lower=1e-14), "column")

    def log_densities(self, block: Block) -> ByComponent:
        """The multinomial's, plus terms that vanish as the concentration grows."""
        alpha, total = self.concentration, self.concentration.sum(-1, keepdims=True)
        multinomial = jnp.log(alpha / total) @ block.y + self.log_arrangements(block)
        by_category = log_rising_ratio(alpha[..., None], block.y).sum(1)
        return multinomial + by_category - log_rising_ratio(total, block.y.sum(0))

    def maximize(self, statistics: None, posterior: Posterior, fixed: Fixed) -> Self:
        objective = self.objective(posterior, fixed)
        return self.maximizer.ascend(self, objective, survey=lambda c: _survey(c, posterior))

    def guess(self, block: Block, weights: ByRow, profile: Profile) -> dict[str, Any]:
        return {"concentration": len(block.y) * self.shares(block, weights)}

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " columns"]:
        share_key, count_key = jax.random.split(key)
        return self.draw_counts(count_key, row, jax.random.dirichlet(share_key, self.concentration))

    def component_flags(self, counts: Counts, profile: Profile, fixed: Fixed) -> list[Flag]:
        if "concentration" in fixed:
            return []
        alpha, trials = self.concentration, profile.centre.sum()
        total = alpha.sum(-1)
        multinomial = total > trials * epsilon(alpha) ** -0.25
        unseen = alpha * (counts * trials / total)[:, None] < 1e-3 * profile.row_weight
        boundary = ", so the concentration is on a boundary"
        return [
            Flag(
                Status.CONVERGED,
                "the counts vary no more than a multinomial's" + boundary,
                multinomial,
                entries=self.entries_of(multinomial),
            ),
            Flag(
                Status.CONVERGED,
                "nothing is counted in {columns}" + boundary,
                unseen.any(-1),
                unseen,
                {"concentration": unseen},
            ),
        ]


def _survey(chart: Chart, posterior: Posterior) -> tuple[Values, Steps, Steps]:
    """Newton's direction in linear time.

    The objective is a sum over categories plus a function of the total, so its Hessian is
    diagonal plus rank one, and Sherman and Morrison's formula inverts it.
    """
    stack: DirichletMultinomial = chart.model
    alpha, total = stack.concentration, stack.concentration.sum(-1, keepdims=True)

    def sums(block: Block, weights: ByComponent) -> tuple[Array, ...]:
        def log_rising(counts: Array) -> Callable[[Array], Array]:
            def weighted(log_a: Array) -> Array:
                terms = counts * log_a[..., None] + log_rising_ratio(
                    jnp.exp(log_a)[..., None], counts
                )
                return (terms * weights[:, None]).sum(-1)

            return weighted

        return (
            stack.scores(block, weights),
            *_two_derivatives(log_rising(block.y), jnp.log(alpha)),
            *_two_derivatives(log_rising(block.y.sum(0, keepdims=True)), jnp.log(total)),
        )

    value, slopes, bends, total_slope, total_bend = posterior.sum(sums)
    shares = alpha / total
    gradient = slopes - total_slope * shares
    diagonal = jnp.maximum(total_slope * shares - bends, jnp.abs(gradient) / LONGEST_STEP)
    inverse = jnp.where(diagonal > 0, 1 / diagonal, 0)
    rank_one, lever = jnp.maximum(total_slope - total_bend, 0), shares * inverse
    remainder = jnp.abs(1 - rank_one * (shares * lever).sum(-1, keepdims=True))
    common = rank_one * (gradient * lever).sum(-1, keepdims=True)
    common /= jnp.maximum(remainder, epsilon(alpha) ** 0.7)
    reach = LONGEST_STEP / jnp.abs(lever).max(-1, keepdims=True)
    return value, gradient, gradient * inverse + jnp.clip(common, -reach, reach) * lever


def _two_derivatives(elementwise: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    ones = jnp.ones_like(at)
    return jax.jvp(lambda x: jax.jvp(elementwise, (x,), (ones,))[1], (at,), (ones,))
