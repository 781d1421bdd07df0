"""The fast forward-backward pass: probabilities rescaled at each step, all segments at once.

Watching the scale factors cannot prove such a pass right: a path can underflow in both directions
and still be the likeliest. So transitions are raised to a floor, above which nothing that matters
can underflow. The result is right if next to no smoothed probability passes through a raised one,
and that is checked.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from emjax.data.blocks import Block, Blocks
from emjax.data.capacity import FEW_STATES
from emjax.families.components import Components
from emjax.families.kernels import Kernel, with_kernel
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.segments import Message, Records, floor_for, recur
from emjax.models.hmm.smoothed import ChainCounts, Smoothed
from emjax.numerics.linalg import sum_of_products
from emjax.runtime.aliases import ByRow, Scalar
from emjax.runtime.loops import Length, scan

Moves = Float[Array, "k k #segments"]


class Messages(NamedTuple):
    """What the recursions leave for each step."""

    before: Message
    """The probability of the previous state, given the steps up to it."""
    ahead: Message
    """The density of this step and all after it, given its state, over the same given the past."""
    scale: ByRow
    """One over the step's density given the past, in units of `exp(peak)`."""
    peak: ByRow
    """The step's highest log-density in any state."""
    own: "_Chances"


class _Chances(NamedTuple):
    """The probabilities of the first state and of the moves. Each is common, or else a step's."""

    first_state: Message | None
    moves: Moves | None

    @staticmethod
    def of(chain: Chain, block: Block | None) -> "_Chances":
        """Compute those that are a block's own; or without one, those that are common."""
        is_own = block is not None
        return _Chances(
            chain.first_state(block) if chain.first_varies == is_own else None,
            chain.transitions.moves(block) if chain.transitions.varies == is_own else None,
        )

    def completed(self, common: "_Chances") -> tuple[Message, Moves]:
        """Take from `common` what these lack."""
        first_state, moves = (
            jnp.asarray(c if own is None else own) for own, c in zip(self, common)
        )
        return first_state, moves


class _Inputs(NamedTuple):
    emission: Message
    firsts: Bool[Array, " segments"]
    own: _Chances

    def raised(self, common: _Chances) -> tuple[Message, Moves]:
        """Give the step's chances, raised to the floor as those that are `common` have been."""
        return jax.tree.map(_raised, self.own).completed(common)


def pass_messages(
    family: Components, chain: Chain, tile: Blocks
) -> tuple[Messages, Bool[Array, ""]]:
    """Run both recursions over a tile. Return the messages, and whether either failed."""

    def read(kernel: Kernel, block: Block) -> tuple[_Inputs, ByRow]:
        logs = chain.log_emissions(kernel, block)
        peak = jax.lax.stop_gradient(logs.max(0))
        own = _Chances.of(chain, block)
        return _Inputs(jnp.exp(logs - peak), jnp.asarray(block.positions == 0), own), peak

    inputs, peaks = with_kernel(family, lambda kernel: tile.map(partial(read, kernel)), tile)
    constants = jax.tree.map(_raised, _Chances.of(chain, None))
    guess, length = jnp.ones_like(inputs.emission[0]), tile.length
    failed = (peaks == -jnp.inf).any()
    if length is not None and len(guess) <= FEW_STATES:
        firsts, lasts = _at_seams(constants, inputs, length)
        ends, (before, scales) = scan(partial(_forward, constants), firsts, inputs, length)
        lasts /= (lasts * ends).sum(0)
        _, (ahead,) = scan(partial(_backward, constants), lasts, (inputs, scales), length, True)
        return Messages(before, ahead, scales, peaks, inputs.own), failed
    (before, scales), met_forward = recur(
        _forward, False, constants, guess / len(guess), inputs, length
    )
    (ahead,), met_backward = recur(_backward, True, constants, guess, (inputs, scales), length)
    return Messages(before, ahead, scales, peaks, inputs.own), failed | ~met_forward | ~met_backward


def _at_seams(constants: _Chances, inputs: _Inputs, length: Length) -> tuple[Message, Message]:
    """Find the forward message into each segment, and up to a factor the backward one.

    Each segment is run from every state at once. That is `k` times the arithmetic of one sweep, but
    short segments would need several sweeps to forget a guess.
    """
    k, n_segments = inputs.emission.shape[1:]

    def advance(carry: tuple[Moves, Message], step: _Inputs) -> tuple[tuple[Moves, Message], None]:
        # By the state now, the state before the segment, and the segment.
        (transfer, weights), (first_state, moves) = carry, step.raised(constants)
        moved = reduce(jnp.add, (moves[j, :, None] * transfer[j] for j in range(k)))
        moved = jnp.where(step.firsts, first_state[:, None], moved)
        joint: Array = step.emission[:, None] * moved
        weights *= (totals := joint.sum(0))
        return (joint * (1 / totals), weights / weights.max(0)), None

    ones = jnp.ones((k, n_segments), inputs.emission.dtype)
    first = jnp.eye(k, dtype=ones.dtype)[..., None] * ones, ones
    transfer, weights = scan(advance, first, inputs, length)[0]
    forward = jnp.moveaxis(transfer * weights, -1, 0)

    def cross(both: Array, matrices: Array) -> tuple[Array, Array]:
        crossed = (matrices * both[:, None]).sum(-1)
        return crossed / crossed.sum(-1, keepdims=True), both

    found = jax.lax.scan(cross, ones[:, :2].T / k, jnp.stack([forward, forward[::-1].mT], 1))[1]
    return found[:, 0].T, found[::-1, 1].T


def smooth_block(chain: Chain, block: Block, messages: Messages) -> tuple[Smoothed, Scalar]:
    """Smooth one step of each segment, and measure the mass that leaked through raised entries."""
    first_state, moves = messages.own.completed(_Chances.of(chain, None))
    firsts, weights, floor = block.positions == 0, jnp.asarray(block.unit_weights), floor_for(moves)
    before, ahead = messages.before, messages.ahead * weights
    moved = _times(_raised(moves).swapaxes(0, 1), before)
    predicted = jnp.where(firsts, _raised(first_state), moved)
    states, origins = predicted * ahead, jnp.where(firsts, 0, before)
    pairs = (
        origins[:, None] * ahead
        if chain.transitions.varies
        else sum_of_products(origins, ahead)[..., None]
    )
    first_states = (
        jnp.where(firsts, ahead, 0)
        if chain.first_varies
        else (ahead @ firsts.astype(ahead.dtype))[:, None]
    )
    raised_moves = jnp.where(moves < floor, pairs, 0).sum()
    leak = floor * (raised_moves + jnp.where(first_state < floor, first_states, 0).sum())
    # What is below the tolerated leak may be nothing but leak.
    states = jnp.where(states > floor**0.5 * weights, states, 0)
    counted = chain.transitions.counted(block, moves, pairs * moves)
    chain_counts = ChainCounts(first_states * first_state, counted)
    return Smoothed(states, chain_counts, messages.peak - jnp.log(messages.scale)), leak


def is_leaky(leak: Scalar, tile: Blocks) -> Bool[Array, ""]:
    """Say whether so much mass leaked that the exact pass is needed."""
    return leak > floor_for(leak) ** 0.5 * tile.scales.row_weight


def _forward(constants: _Chances, before: Message, step: _Inputs) -> tuple[Message, Records]:
    first_state, moves = step.raised(constants)
    moved = _times(moves.swapaxes(0, 1), before)
    joint: Array = step.emission * jnp.where(step.firsts, first_state, moved)
    scale = 1 / joint.sum(0)
    return joint * scale, (before, scale)


def _backward(constants: _Chances, later: Message, inputs: tuple) -> tuple[Message, Records]:
    step, scale = inputs
    moves, ahead = step.raised(constants)[1], later * step.emission * scale
    return jnp.where(step.firsts, 1, _times(moves, ahead)), (ahead,)


def _times(moves: Moves, message: Message) -> Message:
    return (moves * message).sum(1) if moves.shape[-1] > 1 else moves[..., 0] @ message


def _raised(probabilities: Array) -> Array:
    return jnp.maximum(probabilities, floor_for(probabilities))
