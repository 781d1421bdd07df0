"""A partition of the rows, made to suit a chain that tells its states apart."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from emjax.data.blocks import Block
from emjax.models.hmm.chain import Chain, crude_moves
from emjax.numerics.special import ratio
from emjax.runtime.aliases import ByComponent

Labels = Int[Array, " rows"]

_MOST_STATES_TO_PERMUTE = 6


def renumbered(chain: Chain, block: Block, labels: Labels, k: int) -> Labels:
    """Number the cells of a partition so that they make few moves that the chain rules out."""
    ruled_out, dtype = ~chain.possible(k), block.weights.dtype
    cells = jax.nn.one_hot(labels, k, dtype=dtype, axis=0) * block.weights
    if chain.is_left_to_right(k):
        times = ratio(cells @ jnp.asarray(block.positions, dtype), cells.sum(1), jnp.inf)
        states = jnp.argsort(jnp.argsort(times))
    elif ruled_out.any() and k <= _MOST_STATES_TO_PERMUTE:
        every = np.array(list(itertools.permutations(range(k))), np.int32)
        pairs = crude_moves(block, cells, jnp.ones(k, bool)).pairs
        breaches = (pairs * ruled_out[every[:, :, None], every[:, None]]).sum((1, 2))
        states = jnp.asarray(every)[breaches.argmin()]
    else:
        return labels
    return jnp.where(labels < k, states[labels], k)


def by_densities(log_emissions: ByComponent, block: Block) -> ByComponent:
    """Share each row among the states by its densities alone, if any of them can emit it."""
    is_possible = (log_emissions > -jnp.inf).any(0)
    return jax.nn.softmax(jnp.where(is_possible, log_emissions, 0), 0) * block.weights * is_possible
