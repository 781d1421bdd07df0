"""The compound Dirichlet distribution."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.families.distribution import ByCell
from emjax.families.flags import Flag
from emjax.families.multinomial import CountVectors
from emjax.families.status import Status
from emjax.families.support import VANISHING, Support
from emjax.numerics.maximizer import Steps, Values
from emjax.numerics.newton import LONGEST_STEP
from emjax.numerics.special import log_rising_ratio, two_derivatives
from emjax.parameters import dirichlet
from emjax.parameters.constraints import Positive
from emjax.parameters.coordinates import Chart
from emjax.parameters.parametrised import parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Scalar
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import replace


class DirichletMultinomial(CountVectors, dirichlet.DirichletHolder):
    """Overdispersed counts by category (Gupta & Chen 2010, section 4.3).

    Each row draws its own probabilities from a Dirichlet, and then multinomial counts.

    Args:
        concentration: The Dirichlet's parameter, shape `(k, columns)`; alone, `(columns,)`.
        prior: A `Dirichlet` for the mean probabilities, or a log-prior as a function of the
            parameters.
        maximizer: The numerical M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.DirichletMultinomial(concentration=[1.0, 1.0])
        >>> round(float(model.log_prob([[1, 3]])[0]), 3)
        -1.609
    """

    concentration: Float[Array, "*k columns"] = parameter(Positive(lower=1e-14), "column")

    def log_densities(self, block: Block) -> ByComponent:
        """Add to the multinomial's log-density the terms that vanish at a large concentration."""
        alpha, total = self.concentration, self.concentration.sum(-1, keepdims=True)
        multinomial = jnp.log(alpha / total) @ block.y + self.log_arrangements(block)
        by_category = log_rising_ratio(alpha[..., None], block.y).sum(1)
        return multinomial + by_category - log_rising_ratio(total, block.y.sum(0))

    def _mean(self) -> Float[Array, "*k columns"]:
        return self.concentration / self.concentration.sum(-1, keepdims=True)

    def cell_means(self, block: Block) -> ByCell:
        return self._mean()[..., None] * self.totals(block)

    def support(self, block: Block) -> Support:
        is_unseen = (self._mean() < VANISHING).all(0)[:, None]
        others = self.log_densities(replace(block, y=jnp.where(is_unseen, 0, block.y)))
        n_outside = (is_unseen & (block.y > 0)).sum(0, dtype=others.dtype)
        return Support(jnp.broadcast_to(n_outside, others.shape), others)

    def dirichlet_log_density(self) -> Scalar:
        return self._log_priors().sum()

    def _log_priors(self) -> Float[Array, "*k"]:
        return (dirichlet.pseudo_counts(self.prior) * jnp.log(self._mean())).sum(-1)

    def maximize(self, statistics: None, rows: Responsibilities, fixed: Fixed) -> Self:
        penalty = None if self.prior is None else type(self)._log_priors
        term, k = type(self).weighted_log_densities, len(self.concentration)
        objective = rows.objective(term, fixed, k, penalty)
        return self.maximizer.ascend(self, objective._replace(ascent=lambda c: _ascent(c, rows)))

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        return {"concentration": len(block.y) * self.proportions(block, weights)}

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " columns"]:
        dirichlet_key, count_key = jax.random.split(key)
        probabilities = jax.random.dirichlet(dirichlet_key, self.concentration)
        return self.draw_counts(count_key, row, probabilities)

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        if "concentration" in fixed:
            return []
        alpha, trials = self.concentration, scales.centre.sum()
        total = alpha.sum(-1)
        multinomial = total > trials * epsilon(alpha) ** -0.25
        unseen = alpha * (counts * trials / total)[:, None] < 1e-3 * scales.row_weight
        boundary = ", so the concentration is on a boundary"
        too_even = "the counts vary no more than a multinomial's" + boundary
        uncounted = "nothing is counted in {columns}" + boundary
        entries = self.entries_of(multinomial)
        return [
            Flag(Status.CONVERGED, too_even, multinomial, entries=entries),
            Flag(Status.CONVERGED, uncounted, unseen.any(-1), unseen, {"concentration": unseen}),
        ]


def _ascent(chart: Chart, responsibilities: Responsibilities) -> tuple[Values, Steps, Steps]:
    """Find the objective, its gradient and Newton's direction, in time linear in the categories.

    The objective is a sum over categories plus a function of the total, so its Hessian is
    diagonal plus rank one, and Sherman and Morrison's formula inverts it.
    """
    stack: DirichletMultinomial = chart.model
    alpha, total = stack.concentration, stack.concentration.sum(-1, keepdims=True)

    def sums(block: Block, resp: ByComponent) -> tuple[Array, ...]:
        def log_rising(counts: Array, log_a: Array) -> Array:
            ratios = log_rising_ratio(jnp.exp(log_a)[..., None], counts)
            return ((counts * log_a[..., None] + ratios) * resp[:, None]).sum(-1)

        return (
            stack.weighted_log_densities(block, resp),
            *two_derivatives(partial(log_rising, block.y), jnp.log(alpha)),
            *two_derivatives(partial(log_rising, block.y.sum(0, keepdims=True)), jnp.log(total)),
        )

    value, slopes, curvatures, total_slope, total_curvature = responsibilities.sum(sums)
    mean = alpha / total
    if stack.prior is not None:  # It amounts to imaginary rows, each of a single count.
        extra = dirichlet.pseudo_counts(stack.prior) + jnp.zeros_like(alpha)
        value, slopes = value + stack._log_priors(), slopes + extra
        total_slope += extra.sum(-1, keepdims=True)
    gradient = slopes - total_slope * mean
    diagonal = jnp.maximum(total_slope * mean - curvatures, jnp.abs(gradient) / LONGEST_STEP)
    inverse = jnp.where(diagonal > 0, 1 / diagonal, 0)
    rank_one, lever = jnp.maximum(total_slope - total_curvature, 0), mean * inverse
    remainder = jnp.abs(1 - rank_one * (mean * lever).sum(-1, keepdims=True))
    common = rank_one * (gradient * lever).sum(-1, keepdims=True)
    common /= jnp.maximum(remainder, epsilon(alpha) ** 0.7)
    reach = LONGEST_STEP / jnp.abs(lever).max(-1, keepdims=True)
    return value, gradient, gradient * inverse + jnp.clip(common, -reach, reach) * lever
