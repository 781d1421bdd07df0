"""Recursions in logarithms, one step after another. Nothing can underflow, and zeros stay zeros.

A step that no state can produce has log-density -inf, and says nothing about the states.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from emjax.data.blocks import Block
from emjax.data.lanes import by_row, by_step
from emjax.families.components import Components
from emjax.families.kernels import kernel_of
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.smoothed import ChainCounts, Smoothed
from emjax.numerics.draws import pick
from emjax.numerics.special import safe_log
from emjax.runtime.aliases import ByRow, Tree
from emjax.runtime.loops import Length, scan

ByStep = Float[Array, "steps k lanes"]
Step = Float[Array, "k lanes"]
Moves = Float[Array, "k k #lanes"]

_CHUNK_ROWS = 128


class Filtered(NamedTuple):
    """The forward recursion's result for each step.

    Attributes:
        predicted: The log-probabilities of the states, given the earlier steps.
        updated: The log-probabilities of the states, given this step too.
        predictive: The log-density of the step, given the earlier ones.
    """

    predicted: ByStep
    updated: ByStep
    predictive: Float[Array, "steps lanes"]


class _ForSteps(NamedTuple):
    """One of these is set: an array for all the steps, or one for each."""

    common: Array | None
    by_step: Array | None

    def of(self, own: Array | None) -> Array:
        """Give the array of a step, whose entry of `by_step` is `own`."""
        return jnp.asarray(self.common if own is None else own)


def _for_steps(function: Callable[..., Array], block: Block, varies: bool) -> _ForSteps:
    if varies:
        return _ForSteps(None, for_each_step(function, block))
    return _ForSteps(function(None), None)


class Trellis:
    """The log-probabilities of a block that holds whole sequences, in one lane or several."""

    def __init__(self, family: Components, chain: Chain, block: Block, length: Length = None):
        """With a `length`, only so many rows are read, and only `filter` and `smooth` work."""
        self.family, self.chain, self.block = family, chain, block
        self.length, self.lanes, transitions = length, block.lanes, chain.transitions
        self.firsts: Bool[Array, "steps lanes"] = by_step(block.positions == 0, self.lanes)  # pyright: ignore
        self.first_state = _for_steps(
            lambda b: safe_log(chain.first_state(b)), block, chain.first_varies
        )
        self.moves = _for_steps(transitions.log_moves, block, transitions.varies)

    @cached_property
    def emission(self) -> ByStep:
        """The log-density of each step in each state. It may be set, before it is first read."""
        return for_each_step(partial(self.chain.log_emissions, kernel_of(self.family)), self.block)

    def scan(self, step: Callable, carry: PyTree, *inputs: PyTree, reverse: bool = False) -> tuple:
        """Scan `step` over the steps, with the log-probabilities of the moves into each.

        Into the first row of a sequence, those are `first_state`, whatever state came before.
        """

        def with_moves(carry: PyTree, row: tuple) -> tuple:
            first, own_first, own_moves, *others = row
            moves = jnp.where(first, self.first_state.of(own_first), self.moves.of(own_moves))
            return step(carry, moves, *others)

        # Without the checkpoint, a backward pass would store k times as much.
        lean = jax.checkpoint(with_moves, prevent_cse=False)
        rows = self.firsts, self.first_state.by_step, self.moves.by_step, *inputs
        return scan(lean, carry, rows, self.length, reverse)

    def _even(self) -> Step:
        return jnp.full_like(self.emission[0], -math.log(self.emission.shape[1]))

    def filter(self) -> Filtered:
        """Run the forward recursion."""

        def advance(before: Step, moves: Moves, emission: Step) -> tuple[Step, Filtered]:
            predicted = add_logs(before[:, None] + moves)
            predictive = add_logs(predicted + emission)
            updated = normalised(predicted + emission, predictive, predicted)
            return updated, Filtered(predicted, updated, predictive)

        return self.scan(advance, self._even(), self.emission)[1]

    def log_prob(self) -> ByRow:
        """Give each row's log-density, given the steps before it."""
        return by_row(self.filter().predictive)

    def _looking_back(self, filtered: Filtered) -> tuple[ByStep, ByStep]:
        return jnp.vstack([self._even()[None], filtered.updated[:-1]]), filtered.predicted

    def smooth(self, weights: ByRow) -> Smoothed:
        """Run both recursions, and multiply the smoothed probabilities by `weights`."""
        filtered, varies = self.filter(), self.chain.transitions.varies

        def retreat(carry: tuple, moves: Moves, weight: Array, *back: Step) -> tuple:
            states, total = carry
            pairs = origins_of(moves, *back) * states
            carry = pairs.sum(1) / pairs.sum((0, 1)), None if varies else total + weight * pairs
            return carry, (states, weight * pairs if varies else None)

        last = jnp.exp(filtered.updated[-1 if self.length is None else self.length - 1])
        carry = last, None if varies else jnp.zeros_like(last, shape=(len(last), *last.shape))
        each = by_step(weights, self.lanes)
        inputs = jnp.where(self.firsts, 0, each), *self._looking_back(filtered)
        (_, total), (states, pairs) = self.scan(retreat, carry, *inputs, reverse=True)
        pairs = by_row(pairs) if varies else total.sum(-1, keepdims=True)
        return self.smoothed(by_row(states) * weights, pairs, by_row(filtered.predictive))

    def smoothed(self, states: Array, pairs: Array, predictive: ByRow) -> Smoothed:
        """Make the chain's counts from the weighted probabilities of states, and of their pairs."""
        first_states = jnp.where(by_row(self.firsts), states, 0)
        if not self.chain.first_varies:
            first_states = first_states.sum(-1, keepdims=True)
        if self.moves.by_step is not None:
            moves = jnp.exp(by_row(self.moves.by_step))
            pairs = self.chain.transitions.counted(self.block, moves, pairs)
        return Smoothed(states, ChainCounts(first_states, pairs), predictive)

    def viterbi(self) -> tuple[Int[Array, " rows"], ByRow]:
        """Find the likeliest states, and what each step adds to their joint log-density."""

        def advance(before: Step, moves: Moves, emission: Step) -> tuple[Step, tuple]:
            ways = before[:, None] + moves
            predicted, origins = ways.max(0), jax.lax.argmax(ways, 0, jnp.int32)
            gain = (predicted + emission).max(0)
            return normalised(predicted + emission, gain, predicted), (origins, gain)

        def retreat(states: Array, origins: Array) -> tuple[Array, Array]:
            return jnp.take_along_axis(origins, states[None], 0)[0], states

        last, (origins, gains) = self.scan(advance, jnp.zeros_like(self._even()), self.emission)
        path = jax.lax.scan(retreat, jax.lax.argmax(last, 0, jnp.int32), origins, reverse=True)[1]
        return by_row(path), by_row(gains)

    def draw_paths(self, uniforms: Float[Array, "rows+1 paths"]) -> Int[Array, "rows paths"]:
        """Draw paths of states through one lane, each step given the data and the step after it."""
        filtered = self.filter()

        def retreat(states: Array, moves: Moves, chances: Array, *back: Step) -> tuple:
            return pick(origins_of(moves, *back)[:, states, 0], chances), states

        last = pick(jnp.exp(filtered.updated[-1]), uniforms[0])
        inputs = uniforms[1:], *self._looking_back(filtered)
        return self.scan(retreat, last, *inputs, reverse=True)[1]


def for_each_step(function: Callable[[Block], Tree], block: Block) -> Tree:
    """Apply a function that gives `(..., rows)` arrays, and give them as `(steps, ..., lanes)`."""
    rows = len(block.weights)
    if block.lanes > 1 or rows % _CHUNK_ROWS or rows <= 8 * _CHUNK_ROWS:
        return jax.tree.map(lambda own: by_step(own, block.lanes), function(block))
    chunks = jax.tree.map(lambda own: by_step(own, _CHUNK_ROWS), block)
    found = jax.lax.map(
        lambda chunk: jax.tree.map(partial(by_step, lanes=1), function(chunk)), chunks
    )
    return jax.tree.map(lambda stack: stack.reshape(rows, *stack.shape[2:]), found)


def origins_of(moves: Moves, before: Step, predicted: Step) -> Moves:
    """Compute the probability of each earlier state, given the later one and the past."""
    return jnp.exp(before[:, None] + moves - jnp.where(predicted > -jnp.inf, predicted, 0))


def add_logs(logs: Array) -> Array:
    """Add along the first axis, in logs."""
    peak = jax.lax.stop_gradient(logs.max(0))
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    total = jnp.exp(logs - peak).sum(0)
    return jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1, total)) + peak)


def normalised(joint: Step, total: Array, otherwise: Step) -> Step:
    """Divide by the total, in logs. If that is zero, the step says nothing."""
    impossible = total == -jnp.inf
    return jnp.where(impossible, otherwise, joint - jnp.where(impossible, 0, total))
