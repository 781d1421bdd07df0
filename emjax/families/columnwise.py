"""Distributions of one number, taken independently for each column."""

from abc import abstractmethod
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.core.blocks import Block, ByRow, Profile
from emjax.core.family import Family
from emjax.core.maximizer import Objective
from emjax.core.parameters import Fixed
from emjax.core.posterior import ByComponent, Posterior, ratio
from emjax.core.precision import epsilon
from emjax.core.special import times_log

Cells = Float[Array, "*k columns"]


class Columnwise(Family):
    """Each parameter has an entry for each column, and `log_density` works cell by cell.

    A missing cell simply drops out of the product, which is exact.
    """

    def from_moments(self, mean: Cells, variance: Cells) -> dict[str, Cells]:
        """Rough parameters from the moments of `straighten(y)`."""
        raise NotImplementedError

    @abstractmethod
    def expected(self) -> Cells:
        """The mean of the distribution."""

    def straighten(self, y: Array) -> Array:
        """A scale on which the distribution is roughly symmetric."""
        return y

    def accepts_missing(self) -> bool:
        return True

    def cell_log_densities(self, block: Block) -> Float[Array, "k columns rows"]:
        over_rows = self.updated({n: value[..., None] for n, value in self.parameters().items()})
        return jnp.where(block.observed, over_rows.log_density(block.filled(1)), 0)

    def log_densities(self, block: Block) -> ByComponent:
        return self.cell_log_densities(block).sum(1)

    def objective(self, posterior: Posterior, fixed: Fixed) -> Objective[Any]:
        def term(stack: Self, block: Block, weights: ByComponent) -> Float[Array, " k*columns"]:
            return times_log(weights[:, None], stack.cell_log_densities(block)).sum(-1).ravel()

        return Objective(term, posterior, fixed, self.expected().size)

    def _moments(self, block: Block, weights: ByRow) -> tuple[Array, Cells, Cells]:
        values, shares = self.straighten(block.filled(1)), jnp.where(block.observed, weights, 0)
        mean = ratio((values * shares).sum(-1), shares.sum(-1), 1)
        deviations = jnp.where(block.observed, values - mean[:, None], 0)
        return deviations, mean, ratio((deviations**2 * shares).sum(-1), shares.sum(-1), 1)

    def guess(self, block: Block, weights: ByRow, profile: Profile) -> dict[str, Any]:
        return self.from_moments(*self._moments(block, weights)[1:])

    def embed(self, block: Block, profile: Profile) -> Float[Array, "columns rows"]:
        deviations, _, variance = self._moments(block, block.weights)
        return deviations / jnp.sqrt(jnp.where(variance > 0, variance, 1))[:, None]

    def impute_components(self, block: Block, posteriors: ByComponent) -> Float[Array, "d rows"]:
        return self.expected().T @ posteriors


class MeanMatched(Columnwise):
    """One parameter, whose estimate makes the distribution's mean the sample's."""

    @abstractmethod
    def from_mean(self, mean: Cells, profile: Profile | None) -> dict[str, Cells]: ...

    def exposure(self, block: Block) -> Float[Array, "columns rows"]:
        """How many draws each cell is the sum of."""
        return block.observed.astype(block.weights.dtype)

    def statistics(self, block: Block, weights: ByComponent) -> tuple[Cells, Cells]:
        return weights @ block.filled(0).T, weights @ self.exposure(block).T

    def has_cheap_steps(self) -> bool:
        return True

    def maximize(self, statistics: tuple[Cells, Cells], posterior: Posterior, fixed: Fixed) -> Self:
        if set(self.parameter_names()) <= set(fixed):
            return self
        return self.updated(self.from_mean(ratio(*statistics, self.expected()), posterior.profile))

    def restated(self, statistics: Any, earlier: Any) -> Any:
        return statistics

    def guess(self, block: Block, weights: ByRow, profile: Profile) -> dict[str, Any]:
        total, exposure = self.statistics(block, weights)
        # The rows at hand may be a sample that lacks a rare value, which must stay possible.
        trace = 1e-4 * jnp.minimum(profile.spread, 0.5)
        return self.from_mean((total + trace) / (exposure + 1e-4), profile)


def least_scale(profile: Profile | None) -> Cells | None:
    """The smallest standard deviation that the rounding of the data leaves meaningful."""
    if profile is None:
        return None
    return 100 * epsilon(profile.centre) * (jnp.abs(profile.centre) + profile.spread)


def least_relative_scale(profile: Profile | None) -> float | None:
    """The same, for a coefficient of variation."""
    return None if profile is None else 1000 * epsilon(profile.centre)
