"""What goes into the recursions for each row, and what comes out."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.runtime.aliases import ByComponent, ByRow, Counts


class ChainCounts(NamedTuple):
    """Expected counts of first states, and of moves: in all, or into each row under a gate."""

    first_states: Counts
    moves: Float[Array, "k k #rows"]


class Smoothed(NamedTuple):
    """The smoothed probabilities of one block's rows, times the weights of their sequences."""

    states: ByComponent
    chain_counts: ChainCounts
    predictive: ByRow
    """The log-density of each row given those before it, unweighted."""


def observed_only(by_state: ByComponent, block: Block) -> ByComponent:
    """Set to zero the entries of the steps that have no observation."""
    return jnp.where(block.weights > 0, by_state, 0)
