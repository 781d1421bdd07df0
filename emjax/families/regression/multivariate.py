"""Several normal responses on the same covariates, with correlated errors."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.distribution import ByCell
from emjax.families.elliptical import degeneracy
from emjax.families.elliptical.base import refuse_constant_columns
from emjax.families.elliptical.censored import Joint, JointlyElliptical
from emjax.families.elliptical.metrics import Dense
from emjax.families.elliptical.structures import FULL
from emjax.families.flags import Flag
from emjax.families.regression import design, least_squares
from emjax.families.regression.base import Linear
from emjax.numerics.linalg import diagonal, diagonal_matrix, symmetric
from emjax.numerics.special import ratio
from emjax.numerics.tails import normal_tails
from emjax.parameters.constraints import Constraint, PositiveDefinite
from emjax.parameters.parametrised import Layout
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts


class Multivariate(Linear, JointlyElliptical):
    """The multivariate regression, in which `coef` has a row for each column of `y`."""

    def cell_means(self, block: Block) -> ByCell:
        return self.predictor(block) + (0 if block.offset is None else block.offset)

    def log_densities(self, block: Block) -> ByComponent:
        return Dense(self.covariance).normal_log_densities(block.y - self.cell_means(block))

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        return normal_tails((block.y - self.cell_means(block)) / self._deviations())

    def joint(self, block: Block) -> Joint:
        return Joint(self.cell_means(block), self.covariance)

    def _deviations(self) -> Float[Array, "*k columns 1"]:
        return jnp.sqrt(diagonal(self.covariance))[..., None]

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        counts, scales = rows.counts, rows.scales
        coef, scatter, squares = least_squares.solved(self, statistics, rows, fixed)
        moved = self.updated({"coef": coef})
        if "covariance" in fixed:
            return moved
        scatter = ratio(scatter, counts, self.covariance)
        magnitude = ratio(diagonal(squares), counts, 0)
        sizes = moved._sizes(scales)
        covariance = degeneracy.floored(scatter, magnitude, sizes, counts, FULL, scales)[0]
        return moved.updated({"covariance": covariance})

    def _sizes(self, scales: Scales) -> Float[Array, "k columns"]:
        """Give the size of the terms whose rounding is left in a residual."""
        sizes = jnp.abs(self.coef[..., 0]) * self.intercept + jnp.abs(scales.centre) + scales.std
        return 10 * jax.lax.stop_gradient(sizes)

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        targets = block.y - (0 if block.offset is None else block.offset)
        coef = self.least_squares(targets, block, weights, scales)
        residuals = block.y - self.updated({"coef": coef}).cell_means(block)
        scatter = symmetric(residuals * weights @ residuals.T)
        ridge = 1e-4 * diagonal(scatter) + 1e-8 * scales.std**2
        return {"coef": coef, "covariance": scatter + diagonal_matrix(ridge)}

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        points = (block.y - scales.centre[:, None]) / scales.std[:, None]
        return self.beside_covariates(points, block, scales)

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " columns"]:
        means = self.cell_means(jax.tree.map(lambda a: a[..., None], row))[:, 0]
        noise = jax.random.normal(key, (1, len(means), 1), self.covariance.dtype)
        return means + Dense(self.covariance[None]).colour(noise)[0, :, 0]

    def parameter_names(self) -> tuple[str, ...]:
        return ("coef", "covariance")

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        unit = None if scales is None or self.covariance is None else self._deviations()
        coef = design.Coefficients(None if scales is None else scales.x, self.intercept, unit)
        return {"coef": coef, "covariance": PositiveDefinite()}

    def layout(self, header: Header) -> Layout:
        terms = self.terms(header, self.intercept)
        return {"coef": (header.y, terms), "covariance": (header.y, header.y)}

    def term_size(self, scales: Scales) -> Array:
        metric = Dense(self.covariance)
        sizes = 10 * scales.std + design.cancelling(self.coef, scales.x, scales)
        whitened = sizes * jnp.sqrt(diagonal(metric.precision))
        return (50 + whitened).sum(-1) + metric.relative_size(diagonal(self.covariance))

    def widths(self) -> dict[str, Array]:
        return {"covariance": jnp.sqrt(Dense(self.covariance).pivots)}

    def rows_to_fit_exactly(self) -> int:
        return self.coef.shape[-1] + self.coef.shape[-2] - 1

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        flags = super().component_flags(counts, scales, fixed)
        if "covariance" in fixed:
            return flags
        sizes, metric = self._sizes(scales), Dense(self.covariance)
        return [*flags, degeneracy.collapse_flag(self, sizes, metric, FULL, counts, scales)]

    def implied_columns(self, stack_axes: int = 0) -> int:
        return self.covariance.shape[-1] if self.covariance.ndim > stack_axes else 1

    def bind(self, data: Data) -> Self:
        return self.with_intercept_of(data)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if "covariance" not in fixed and self.prior is None:
            refuse_constant_columns(data)
        super().check_estimable(data, fixed)
