"""Which rows of a block share the covariance of their states."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from emjax.data.blocks import Block


class Arrangement(NamedTuple):
    """How the rows of a block lie. A row's next step is `lanes` rows on.

    A state's covariance depends on which cells were seen, and not on their values. Where that is
    the same in all lanes, covariances have an entry for each step, and otherwise for each row.
    """

    lanes: int
    shares_covariances: bool

    @staticmethod
    def of(block: Block) -> "Arrangement":
        """Read the arrangement of a block."""
        return Arrangement(block.lanes, block.has_like_lanes)

    @property
    def distinct(self) -> int:
        """The number of lanes with covariances of their own."""
        return 1 if self.shares_covariances else self.lanes

    def sampled(self, rows: Array) -> Array:
        """Keep, of the rows that share a covariance, only the first."""
        return rows[..., :: self.lanes] if self.shares_covariances else rows

    def pooled(self, weights: Array) -> Array:
        """Add up the weights of the rows that share a covariance."""
        return weights.reshape(-1, self.lanes).sum(1) if self.shares_covariances else weights

    def repeated(self, shared: Array) -> Array:
        """Give each row the entry that belongs to its covariance."""
        return jnp.repeat(shared, self.lanes, -1) if self.shares_covariances else shared
