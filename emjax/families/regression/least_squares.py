"""The sums from which a normal regression makes its M-step, without reading the rows again.

They are of standardised covariates and of the current residuals, which keeps their digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.families.kernels import DensityKernel
from emjax.families.regression import design
from emjax.families.regression.base import Linear
from emjax.numerics.linalg import solve_by_magnitude, symmetric
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent


class Products(NamedTuple):
    """Each component's weighted sums of products."""

    gram: Float[Array, "k terms terms"]
    cross: Float[Array, "k columns terms"]
    squares: Float[Array, "k columns columns"]
    """Of the residuals."""


class LeastSquares(DensityKernel):
    """The kernel of a linear regression with normal errors, in one column or several."""

    def __init__(self, family: Linear, scales: Scales):
        super().__init__(family)
        self.coordinates = design.Coefficients(scales.x, family.intercept)

    def statistics(self, block: Block, resp: ByComponent) -> tuple[Array, Products]:
        terms = self.coordinates.standardised_design(block.x, block.weights)
        residuals = block.y - self.family.cell_means(block)
        weighted = residuals * resp[:, None]
        squares = (weighted[:, :, None] * residuals[:, None]).sum(-1)
        return resp.sum(-1), Products(
            design.weighted_gram(terms, resp), weighted @ terms.T, squares
        )


def solved(
    family: Linear, sums: PyTree, rows: Responsibilities, fixed: Fixed
) -> tuple[Array, Float[Array, "k columns columns"], Float[Array, "k columns columns"]]:
    """Give the best coefficients, and the sums of squared residuals after and before that change.

    Without `sums`, as within another family, the rows are read for them.
    """
    kernel = LeastSquares(family, rows.scales)
    gram, cross, squares = rows.sum(kernel.statistics)[1] if sums is None else sums
    step = jnp.zeros_like(cross) if "coef" in fixed else solve_by_magnitude(gram, cross)
    coef = family.coef + kernel.coordinates.unstandardised(step).reshape(family.coef.shape)
    return coef, symmetric(squares - (2 * cross - step @ gram) @ step.mT), squares
