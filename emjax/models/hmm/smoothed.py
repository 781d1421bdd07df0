"""What goes into the recursions for each row, and what comes out."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.runtime.aliases import ByComponent, ByRow


class ChainCounts(NamedTuple):
    """What each part of a chain is expected to have done: in all, or by row under covariates."""

    first_states: Float[Array, "k #rows"]
    moves: Float[Array, "k k #rows"]
    stays: Float[Array, "2 k ages"] | None = None
    """In a semi-Markov chain, the stays that end at each age, and the steps of each age."""

    def in_all(self) -> "ChainCounts":
        """Add up any counts that are by row."""
        first_states, moves = (own.sum(-1, keepdims=True) for own in self[:2])
        return ChainCounts(first_states, moves, self.stays)


class Smoothed(NamedTuple):
    """The smoothed probabilities of one block's rows, times the weights of their sequences."""

    states: ByComponent
    chain_counts: ChainCounts
    predictive: ByRow
    """The log-density of each row given those before it, unweighted."""


def observed_only(by_state: ByComponent, block: Block) -> ByComponent:
    """Set to zero the entries of the steps that have no observation."""
    return jnp.where(block.weights > 0, by_state, 0)


def of_states(by_row: Responsibilities) -> Responsibilities:
    """Turn sums over `Smoothed` into sums over the states of the observed steps."""

    def states(block: Block, smoothed: PyTree) -> tuple[Block, ByComponent]:
        return block, observed_only(smoothed.states, block)

    return by_row.through(states)


def of_counts(by_row: Responsibilities, part: str) -> Responsibilities:
    """Turn sums over `Smoothed` into sums over the named one of its `ChainCounts`."""

    def counts(block: Block, smoothed: PyTree) -> tuple[Block, Array]:
        return block, getattr(smoothed.chain_counts, part)

    return by_row.through(counts)
