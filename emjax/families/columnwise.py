"""Distributions of one number, taken independently for each column."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.closed_form import ClosedForm
from emjax.families.components import Components
from emjax.families.distribution import ByCell, Positions
from emjax.families.support import Support, from_cells
from emjax.numerics.special import ratio, times_log
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import replace

Cells = Float[Array, "*k columns"]


class Columnwise(Components):
    """A family with one entry of each parameter to a column, and a `log_density` cell by cell.

    A missing cell simply drops out of the product, which is exact.
    """

    takes_missing = True
    filler: ClassVar[float] = 1
    """A value in the support, which stands in a missing cell."""

    def from_moments(self, mean: Cells, variance: Cells) -> dict[str, Cells]:
        """Estimate the parameters roughly from the mean and variance of `straighten(y)`."""
        raise NotImplementedError

    @abstractmethod
    def expected(self) -> Cells:
        """Return the mean of the distribution in each column."""

    def straighten(self, y: Array) -> Array:
        """Transform `y` to a scale on which the distribution is roughly symmetric."""
        return y

    def cell_log_densities(self, block: Block) -> Float[Array, "k columns rows"]:
        """Return the log-density of each cell under each component, with 0 for a missing one."""
        over_rows = self.updated({n: value[..., None] for n, value in self.parameters().items()})
        return jnp.where(block.observed, over_rows.log_density(block.filled(self.filler)), 0)

    def log_densities(self, block: Block) -> ByComponent:
        return self.cell_log_densities(block).sum(1)

    def support(self, block: Block) -> Support:
        return from_cells(self.cell_log_densities(block))

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        def term(stack: Self, block: Block, resp: ByComponent) -> Float[Array, "k columns"]:
            return times_log(resp[:, None], stack.cell_log_densities(block)).sum(-1)

        objective = rows.objective(term, fixed, self.expected().size, self.penalty())
        return self.maximizer.ascend(self, objective)

    def penalty(self) -> Callable[..., Array] | None:
        """Return a function for each component's and column's log-prior, if the M-step adds one."""
        return None

    def _moments(self, block: Block, weights: ByRow) -> tuple[Array, Cells, Cells]:
        values, weights = self.straighten(block.filled(1)), jnp.where(block.observed, weights, 0)
        mean = ratio((values * weights).sum(-1), weights.sum(-1), 1)
        deviations = jnp.where(block.observed, values - mean[:, None], 0)
        return deviations, mean, ratio((deviations**2 * weights).sum(-1), weights.sum(-1), 1)

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        return self.from_moments(*self._moments(block, weights)[1:])

    def embed(self, block: Block, scales: Scales) -> Float[Array, "columns rows"]:
        deviations, _, variance = self._moments(block, block.weights)
        return deviations / jnp.sqrt(jnp.where(variance > 0, variance, 1))[:, None]

    def cell_means(self, block: Block) -> ByCell:
        return self.expected()[..., None]

    def of_columns(self, columns: Positions) -> Self:
        return self.updated({n: v[..., np.array(columns)] for n, v in self.parameters().items()})


class MeanMatched(ClosedForm, Columnwise):
    """A family of one parameter, whose estimate makes the distribution's mean the sample's.

    Its statistics are the sum of the values, and the number of draws behind that sum.
    """

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        total, draws = self.statistics(block, weights)
        # The rows at hand may be a sample that lacks a rare value, which must stay possible.
        extra = 1e-4 * jnp.minimum(scales.std, 0.5)
        blank = replace(self, prior=None, **dict.fromkeys(self.parameter_names(), 1.0))
        return blank.estimate((total + extra, draws + 1e-4), scales)


class PositiveColumns(Columnwise):
    """A columnwise family of positive numbers."""

    def straighten(self, y: Array) -> Array:
        return jnp.log(y)

    def bind(self, data: Data) -> Self:
        data.require(lambda y: y > 0, f"{self.describe()} needs positive values")
        return self


def least_scale(scales: Scales | None) -> Cells | None:
    """Return the smallest standard deviation that the rounding of the data leaves meaningful."""
    if scales is None:
        return None
    return 100 * epsilon(scales.centre) * (jnp.abs(scales.centre) + scales.std)


def least_relative_scale(scales: Scales | None) -> float | None:
    """Return the smallest coefficient of variation that rounding leaves meaningful."""
    return None if scales is None else 1000 * epsilon(scales.centre)
