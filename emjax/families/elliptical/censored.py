"""Correlated columns of which one cell in a row is censored.

Such a row has the density of its exact cells, times the probability of the censored cell's range
given those. That conditional distribution is normal, or t (Ding 2016).
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from emjax.data.blocks import Block
from emjax.data.inexact import Ranges
from emjax.families.distribution import ByCell, HasTails, log_probabilities
from emjax.families.elliptical.metrics import Dense, Vectors
from emjax.numerics.linalg import diagonal
from emjax.numerics.special import HALF_LOG_TWO_PI, t_log_density
from emjax.numerics.tails import Tails, normal_tails, t_tails
from emjax.runtime.aliases import ByComponent


class Joint(NamedTuple):
    """The normal or t distribution of a row under each component."""

    mean: ByCell
    matrix: Float[Array, "k d d"]
    df: Float[Array, "#k 1"] | None = None


class JointlyElliptical(HasTails):
    """A family whose columns are jointly normal or t, so that any one of them may be censored."""

    has_independent_columns = False  # In a t, even uncorrelated columns share a random precision.

    @abstractmethod
    def joint(self, block: Block) -> Joint:
        """Give each component's distribution of a row, for the covariates of a block."""

    def censored_log_densities(
        self, block: Block, ranges: Ranges, exact: Callable[[Block], ByComponent]
    ) -> ByComponent:
        if len(block.y) == 1 or self.has_independent_columns:
            return super().censored_log_densities(block, ranges, exact)
        return log_densities(self.joint(block), block, ranges)


class _GivenTheRest(HasTails):
    """The distribution of each cell that is not exact, given the exact cells of its row."""

    mean: ByCell
    variance: ByCell
    df: ByComponent | None

    def log_tails(self, block: Block) -> Tails:
        z = (block.y - self.mean) / jnp.sqrt(self.variance)
        return normal_tails(z) if self.df is None else t_tails(z, self.df[:, None])


def log_densities(joint: Joint, block: Block, ranges: Ranges) -> ByComponent:
    """Give the log-likelihood of rows that each have at most one censored cell, beside any gaps."""
    metric, is_unknown = Dense(joint.matrix), jnp.less(ranges.low, ranges.high) | ~block.observed
    known = jnp.where(is_unknown, 0, block.filled(0) - joint.mean)
    deviations, variance, log_volume = _conditional(metric, known, is_unknown, block.has_missing)
    distance, count = metric.squared_lengths(deviations), (~is_unknown).sum(0, dtype=known.dtype)
    variance = jnp.where(is_unknown, variance, 1)
    if joint.df is None:
        exact, df = -distance / 2 - count * HALF_LOG_TWO_PI, None
    else:
        exact, df = t_log_density(distance, joint.df, count), joint.df + count
        variance *= ((joint.df + distance) / df)[:, None]
    cells = _GivenTheRest(joint.mean + deviations, variance, df)
    of_ranges = log_probabilities(cells, block, ranges).sum(1)
    return exact - (metric.log_determinant[:, None] - log_volume) / 2 + of_ranges


def _conditional(
    metric: Dense, known: Vectors, is_unknown: Bool[Array, "d rows"], has_gaps: bool
) -> tuple[Vectors, ByCell, ByComponent]:
    """Give the completed deviations, and the unknown cells' variances and log-determinant."""
    if has_gaps:
        deviations, covariance, log_determinant = metric.condition(known, is_unknown)
        return deviations, diagonal(covariance).mT, log_determinant
    # With one unknown cell in a row, there is nothing to factorise.
    variance = 1 / diagonal(metric.precision)[..., None]
    pull = jnp.where(is_unknown, variance * (metric.precision @ known), 0)
    return known - pull, variance, jnp.where(is_unknown, jnp.log(variance), 0).sum(1)
