"""A pass over one tile of sequences: the fast one where it is right, and else the exact one.

Sequences are not padded to one length. They lie end to end in tiles, and the first step of each
resets the recursion. A tile is cut evenly into segments, wherever that falls, so one layout serves
a thousand short sequences and one long one. The exact pass takes over if probability leaked or the
segments did not agree. It also serves tiles too short to cut, and the methods of a fitted model.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.responsibilities import Expectation
from emjax.families.components import Components
from emjax.families.kernels import Kernel, kernel_of, with_kernel
from emjax.models.hmm import scaled, scaled_stays
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.exact import Trellis
from emjax.models.hmm.semi_markov import SemiMarkovTrellis, trellis_of
from emjax.models.hmm.smoothed import ChainCounts, Smoothed, observed_only
from emjax.numerics.special import times_log
from emjax.runtime.aliases import ByRow, Scalar, Tree
from emjax.runtime.precision import precise_rule
from emjax.runtime.trees import anywhere_in_batch, replace

Read = Callable[[Block, PyTree], tuple[Smoothed, Scalar]]
"""A function from a block and what is stored for it to its smoothed probabilities and leak."""


def expect(family: Components, chain: Chain, tile: Blocks) -> Expectation:
    """Make the E-step on a tile. Its statistics are a pair: the family's, and `ChainCounts`."""

    def gather(kernel: Kernel, read: Read, stored: PyTree) -> tuple[Expectation, Scalar]:
        def sums(block: Block, own: PyTree) -> tuple:
            (states, chain_counts, predictive), leak = read(block, own)
            emitted = kernel.statistics(block, observed_only(states, block))
            total = times_log(jnp.asarray(block.unit_weights), predictive).sum()
            return emitted, chain_counts.in_all(), total, leak

        emitted, chain_counts, log_likelihood, leak = tile.sum(sums, stored)
        found = kernel.finish(emitted, log_likelihood, tile.scales)
        return replace(found, statistics=(found.statistics, chain_counts)), leak

    def quick(read: Read, stored: PyTree) -> tuple[Expectation, Scalar]:
        return with_kernel(family, lambda kernel: gather(kernel, read, stored), tile)

    def safe(found: Smoothed) -> Expectation:
        no_leak = jnp.zeros((), found.states.dtype)
        return gather(kernel_of(family, tile.scales), lambda _, own: (own, no_leak), found)[0]

    return _checked(family, chain, tile, quick, safe)


def smooth(family: Components, chain: Chain, tile: Blocks) -> Smoothed:
    """Compute a tile's smoothed probabilities, with a leading axis of blocks."""

    def quick(read: Read, stored: PyTree) -> tuple[Smoothed, Scalar]:
        found, leaks = tile.map(read, stored)
        return found, leaks.sum()

    return _checked(family, chain, tile, quick, lambda found: found)


def _checked(
    family: Components,
    chain: Chain,
    tile: Blocks,
    quick: Callable[[Read, PyTree], tuple[Tree, Scalar]],
    safe: Callable[[Smoothed], Tree],
) -> Tree:
    """Apply `quick` to the scaled pass or, if that cannot be trusted, `safe` to the exact one."""

    def exactly() -> Tree:
        return safe(_in_order(_exactly, family, chain, tile))

    # So little work would not repay compiling a second pass.
    is_brief = tile.is_brief or tile.tiling is None or tile.tiling.depth == 1
    if is_brief:
        return exactly()
    if chain.stays is not None:
        return safe(_with_stays(family, chain, tile))
    messages, failed = scaled.pass_messages(family, chain, tile)
    result, leak = quick(lambda block, own: scaled.smooth_block(chain, block, own), messages)
    needs_exact = anywhere_in_batch(failed | scaled.is_leaky(leak, tile))
    return jax.lax.cond(needs_exact, jax.checkpoint(exactly), lambda: result)


@jax.custom_jvp
def _with_stays(family: Components, chain: Chain, tile: Blocks) -> Smoothed:
    """Smooth a semi-Markov chain, whose fast pass cuts the rows into longer segments of its own."""

    def checked(trellis: Trellis, weights: ByRow) -> Smoothed:
        assert isinstance(trellis, SemiMarkovTrellis)
        found, needs_exact = scaled_stays.smooth(trellis, weights)
        exactly = partial(trellis.smooth, weights)
        return jax.lax.cond(anywhere_in_batch(needs_exact), exactly, lambda: found)

    return _in_order(checked, family, chain, tile)


@_with_stays.defjvp
@precise_rule
def _by_the_exact_pass(primals: PyTree, tangents: PyTree) -> tuple[Smoothed, Smoothed]:
    return jax.jvp(partial(_in_order, _exactly), primals, tangents)


def _exactly(trellis: Trellis, weights: ByRow) -> Smoothed:
    return trellis.smooth(weights)


def _in_order(
    smoother: Callable[[Trellis, ByRow], Smoothed], family: Components, chain: Chain, tile: Blocks
) -> Smoothed:
    """Smooth a tile's steps in the order of time, and give the result a leading axis of blocks."""
    block = tile.in_order()
    n_segments, depth = tile.stack.weights.shape[1], tile.length
    n_blocks, n_rows = (
        len(block.weights) // n_segments,
        None if depth is None else depth * n_segments,
    )
    found = smoother(trellis_of(family, chain, block, n_rows), jnp.asarray(block.unit_weights))

    def by_block(rows: Float[Array, "... rows"]) -> Array:
        if depth is None:
            return jnp.moveaxis(rows.reshape(*rows.shape[:-1], -1, n_blocks), -1, 0)
        steps, segments = np.indices((n_blocks, n_segments), np.int32)
        return jnp.moveaxis(rows[..., segments * depth + steps], -2, 0)

    def shared_out(total: Array) -> Array:
        return jnp.broadcast_to(
            total / (n_blocks if depth is None else depth.astype(total.dtype)),
            (n_blocks, *total.shape),
        )

    first_states, moves, stays = found.chain_counts
    chain_counts = ChainCounts(
        (by_block if chain.first_varies else shared_out)(first_states),
        (shared_out if chain.transitions.has_closed_form else by_block)(moves),
        None if stays is None else shared_out(stays),
    )
    return Smoothed(by_block(found.states), chain_counts, by_block(found.predictive))
