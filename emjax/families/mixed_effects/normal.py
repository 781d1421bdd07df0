"""The linear mixed model, as a family whose density is that of a whole group."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.columnwise import least_scale
from emjax.families.distribution import ByCell
from emjax.families.mixed_effects import checks, origins, steps
from emjax.families.mixed_effects.base import Effects
from emjax.families.mixed_effects.groups import ByEffect, Coef, Groups, by_row, centre_of, terms_of
from emjax.families.regression import design
from emjax.numerics import small_matrices as small
from emjax.numerics.special import HALF_LOG_TWO_PI, ratio, safe_log
from emjax.numerics.tails import Tails, normal_tails
from emjax.parameters.constraints import Constraint, Positive
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.parameters.semidefinite import lower_root, root_and_pivots
from emjax.runtime.aliases import ByComponent, ByRow, Labels, Rows, Tree
from emjax.runtime.precision import epsilon


class Normal(Effects):
    """The linear mixed model, whose integral over the effects has a closed form."""

    has_closed_form = True
    # The likelihood

    def _centred(self, block: Block) -> tuple[Groups, Coef, Float[Array, "k effects effects"]]:
        """Give the groups, `coef` and the relative covariance, about the centre of a block."""
        centre = centre_of(block)
        coef = self.coef.at[:, 0].add(self.coef[:, 1:] @ centre)
        relative = self._about(centre) / self.sigma[:, None, None] ** 2
        return Groups.of(block, terms_of(block, centre), self.random_terms), coef, relative

    def log_densities(self, block: Block) -> ByComponent:
        """Share each group's log-density among its rows, so that their weighted sum is it."""
        (groups, coef, relative), sigma = self._centred(block), self.sigma[:, None]
        within, between = (own / sigma for own in groups.residuals(coef))
        solved, pivots = groups.solve(relative, between[:, None])
        of_group = (jnp.log(pivots) + between * solved[:, 0]).sum(0)
        constant = groups.seen * (2 * HALF_LOG_TWO_PI + 2 * jnp.log(sigma))
        return -(constant + within**2 + groups.share * of_group) / 2

    def row_effects(self, block: Block) -> ByEffect:
        groups, coef, relative = self._centred(block)
        effects = small.applied(by_row(relative), groups.scores(coef, relative))
        return self._at_zero(effects, centre_of(block))

    def cell_means(self, block: Block) -> ByCell:
        means = self.coef @ terms_of(block) + (0 if block.offset is None else block.offset)
        return means[:, None]

    def fitted_values(self, block: Block) -> ByComponent:
        own = self.row_effects(block) * terms_of(block)[np.array(self.random_terms), None]
        return self.cell_means(block)[:, 0] + own.sum(0)

    def _variances(self, block: Block) -> tuple[ByComponent, ByComponent]:
        """Give the variance of what the effects add to each row, in units of the errors'.

        The first is before the row's group is seen, and the second after.
        """
        groups, _, relative = self._centred(block)
        terms = terms_of(block, centre_of(block))[np.array(self.random_terms), None]
        covariances = small.applied(by_row(relative), terms)
        turned, before = small.applied(groups.design, covariances), (terms * covariances).sum(0)
        return before, before - (turned * groups.solve(relative, turned[:, None])[0][:, 0]).sum(0)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        deviations = self.sigma[:, None] * jnp.sqrt(1 + self._variances(block)[0])
        return normal_tails((block.y - self.cell_means(block)) / deviations[:, None])

    def tails_given_group(
        self, block: Block, posterior: ByComponent, key: PRNGKeyArray
    ) -> tuple[ByComponent, Callable[[Array], Tails]]:
        """Judge each row by its distribution given the other rows of its group."""
        y, spare = block.filled(0), jnp.maximum(1 - self._variances(block)[1], epsilon(block.y))
        means = y - (y - self.fitted_values(block)) / spare
        deviations = self.sigma[:, None] / jnp.sqrt(spare)
        without_row = (
            safe_log(posterior) + ((y - means) / deviations) ** 2 / 2 + jnp.log(deviations)
        )

        def tails(y: Array) -> Tails:
            return normal_tails(((y - means) / deviations)[:, None])

        return jax.nn.log_softmax(without_row, 0), tails

    def term_size(self, scales: Scales) -> Array:
        """Estimate what cancels in the residuals, and in the effects' variance at a row."""
        relative = self._standardised_covariance(scales) / self.sigma[:, None, None] ** 2
        least = abs(root_and_pivots(relative)[1].min(-1))
        spread = abs(relative).sum((1, 2)) / (1 + least)
        # On a boundary the likelihood has a slope, so the rounding of the matrix itself shows.
        corner = self.random_covariance[:, 0, 0] / self.sigma**2 / origins.FINER
        spread += corner / (10 + 10 * least * scales.total_weight / scales.row_weight)
        size = 10 * scales.std[0] + design.cancelling(self.coef, scales.x, scales)
        return 50 + size / self.sigma + spread

    # The M-step

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        scales, sigma, new = rows.scales, self.sigma, {}
        coordinates = design.Coefficients(scales.x)
        coef = coordinates.difference(0 * self.coef, self.coef).reshape(self.coef.shape)
        relative = self._standardised_covariance(scales) / sigma[:, None, None] ** 2

        def total(function: Callable[..., Tree], *arguments: Array) -> Tree:
            return rows.sum(
                lambda block, resp: function(self._standardised(block, scales), resp, *arguments)
            )

        if "coef" not in fixed:
            change = steps.solved(total(steps.normal_equations, coef, relative))
            coef, new["coef"] = coef + change, self.coef + coordinates.unstandardised(change)
        root = lower_root(relative)
        found = total(steps.moments, coef, root, sigma)
        squares = found.squares
        if "random_covariance" not in fixed:
            relative, squares = steps.expanded(found, root)
            covariance = relative * sigma[:, None, None] ** 2
            new["random_covariance"] = self._unstandardised(covariance, scales)
        if "sigma" not in fixed:
            factor = jnp.maximum(ratio(squares, found.n_rows, 1), epsilon(sigma))
            new["sigma"] = _sigmas(scales).clip(sigma * jnp.sqrt(factor))
        return self.updated(new)

    # Starts, draws and flags

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        coef, between, within = self._rough_fit(block, weights, scales)
        covariance = self._spread_evenly(between, scales)
        return {"coef": coef, "random_covariance": covariance, "sigma": jnp.sqrt(within)}

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        normals = jax.random.normal(key, (len(labels), 1 + len(self.random_terms)), block.y.dtype)
        own = self._drawn_shifts(normals[:, 1:], labels, block)
        means = jnp.take_along_axis(self.cell_means(block)[:, 0], labels[None], 0)[0]
        return (means + own + self.sigma[labels] * normals[:, 0])[:, None]

    def widths(self) -> dict[str, Array]:
        return {"sigma": self.sigma}

    def rows_to_fit_exactly(self) -> int:
        return self.coef.shape[-1] + len(self.slopes) + 1

    # The parameters and the data

    def _error_variance(self, scales: Scales) -> Float[Array, "*k"]:
        return self.sigma**2

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        unit, covariance = self._units(scales)
        coef = design.Coefficients(None if scales is None else scales.x, unit=unit)
        return {"coef": coef, "random_covariance": covariance, "sigma": _sigmas(scales)}

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if self.prior is None:
            checks.require_estimable(data, fixed)


def _sigmas(scales: Scales | None) -> Positive:
    least = least_scale(scales)
    return Positive(lower=None if least is None else least[0], collapses=True)
