"""A pass over one tile of sequences: the fast one where it is right, and else the exact one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.core.blocks import Block, Blocks, Tree
from emjax.core.family import Family, Kernel
from emjax.core.posterior import Expectation, Scalar
from emjax.core.special import times_log
from emjax.core.trees import in_any_lane, replace
from emjax.models.hmm import scaled
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.exact import Trellis
from emjax.models.hmm.visits import Tallies, Visits, observed_only

Read = Callable[[Block, Any], tuple[Visits, Scalar]]
"""From a block and what is stored for it, to its posterior and its leak."""


def expect(family: Family, chain: Chain, tile: Blocks) -> Expectation:
    """Its statistics are the family's and the chain's tallies."""

    def gather(kernel: Kernel, read: Read, stored: Any) -> tuple[Expectation, Scalar]:
        def sums(block: Block, own: Any) -> tuple:
            (states, (openings, moves), predictive), leak = read(block, own)
            emitted = kernel.statistics(block, observed_only(states, block))
            height = times_log(jnp.asarray(block.step_weights), predictive).sum()
            return emitted, Tallies(openings, moves.sum(-1, keepdims=True)), height, leak

        emitted, tallies, log_likelihood, leak = tile.sum(sums, stored)
        found = kernel.finish(emitted, log_likelihood, tile.profile)
        return replace(found, statistics=(found.statistics, tallies)), leak

    def quick(read: Read, stored: Any) -> tuple[Expectation, Scalar]:
        return family.sweep(lambda kernel: gather(kernel, read, stored), tile)

    def safe(found: Visits) -> Expectation:
        return gather(
            family.kernel(), lambda _, own: (own, jnp.zeros((), own.states.dtype)), found
        )[0]

    return _checked(family, chain, tile, quick, safe)


def visits(family: Family, chain: Chain, tile: Blocks) -> Visits:
    """Stacked, with one entry to a block."""

    def quick(read: Read, stored: Any) -> tuple[Visits, Scalar]:
        found, leaks = tile.map(read, stored)
        return found, leaks.sum()

    return _checked(family, chain, tile, quick, lambda found: found)


def in_order(tile: Blocks) -> Block:
    """The tile as one block, with its steps in the order of time."""
    stack = tile.map(lambda block: block)
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1).reshape(*a.shape[1:-1], -1), stack)


def _checked(
    family: Family,
    chain: Chain,
    tile: Blocks,
    quick: Callable[[Read, Any], tuple[Tree, Scalar]],
    safe: Callable[[Visits], Tree],
) -> Tree:
    def exactly() -> Tree:
        return safe(_exact_visits(family, chain, tile))

    if tile.is_brief or tile.tiling is None or tile.tiling.depth == 1:
        # So little work would not repay compiling a second pass.
        return exactly()
    messages, failed = scaled.pass_messages(family, chain, tile)
    result, leak = quick(lambda block, own: scaled.visit(chain, block, own), messages)
    doubtful = in_any_lane(failed | scaled.is_leaky(leak, tile))
    return jax.lax.cond(doubtful, jax.checkpoint(exactly), lambda: result)


def _exact_visits(family: Family, chain: Chain, tile: Blocks) -> Visits:
    block = in_order(tile)
    found = Trellis(family, chain, block).smooth(jnp.asarray(block.step_weights))
    n_blocks = len(block.weights) // tile.stack.weights.shape[1]

    def by_block(rows: Float[Array, "... rows"]) -> Array:
        return jnp.moveaxis(rows.reshape(*rows.shape[:-1], -1, n_blocks), -1, 0)

    def shared_out(total: Array) -> Array:
        return jnp.broadcast_to(total / n_blocks, (n_blocks, *total.shape))

    openings, moves = found.tallies
    tallies = Tallies(shared_out(openings), (by_block if chain.gate else shared_out)(moves))
    return Visits(by_block(found.states), tallies, by_block(found.predictive))
