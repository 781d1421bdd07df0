"""Recursions in logarithms, one step after another. Nothing can underflow, and zeros stay zeros.

A step that no state can produce has log-density -inf, and says nothing about the states.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from emjax.data.blocks import Block
from emjax.data.lanes import by_row, by_step
from emjax.families.components import Components
from emjax.families.kernels import kernel_of
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.smoothed import ChainCounts, Smoothed
from emjax.numerics.draws import pick
from emjax.numerics.special import safe_log
from emjax.runtime.aliases import ByComponent, ByRow, Tree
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


class Trellis:
    """The log-probabilities of a block that holds whole sequences, in one lane or several."""

    def __init__(self, family: Components, chain: Chain, block: Block, length: Length = None):
        """With a `length`, only so many rows are read, and only `filter` and `smooth` work."""
        self.length, self.lanes, self.states = length, block.lanes, chain.states
        self.first_state = safe_log(chain.first_state())[:, None]
        moves, varies = chain.transitions.log_moves(block), chain.transitions.varies
        self.constant = None if varies else moves
        self.varying = by_step(moves, self.lanes) if varies else None
        self.firsts: Bool[Array, "steps lanes"] = by_step(block.positions == 0, self.lanes)  # pyright: ignore
        self.emission = self._emission(family, chain, block)

    def _emission(self, family: Components, chain: Chain, block: Block) -> ByStep:
        return for_each_step(partial(chain.log_emissions, kernel_of(family)), block)

    def _scan(self, step: Callable, carry: Tree, *inputs: Array, reverse: bool = False) -> tuple:
        """Scan `step` over the steps, with the log-probabilities of the moves into each.

        Into the first row of a sequence, those are `first_state`, whatever state came before.
        """

        def with_moves(carry: Tree, row: tuple) -> tuple:
            first, own, *others = row
            moves = jnp.where(first, self.first_state, self.constant if own is None else own)
            return step(carry, moves, *others)

        # Without the checkpoint, a backward pass would store k times as much.
        lean = jax.checkpoint(with_moves, prevent_cse=False)
        return scan(lean, carry, (self.firsts, self.varying, *inputs), self.length, reverse)

    def _even(self) -> Step:
        return jnp.full_like(self.emission[0], -math.log(len(self.first_state)))

    def filter(self) -> Filtered:
        """Run the forward recursion."""

        def advance(before: Step, moves: Moves, emission: Step) -> tuple[Step, Filtered]:
            predicted = _log_sum(before[:, None] + moves)
            predictive = _log_sum(predicted + emission)
            updated = _normalised(predicted + emission, predictive, predicted)
            return updated, Filtered(predicted, updated, predictive)

        return self._scan(advance, self._even(), self.emission)[1]

    def log_prob(self) -> ByRow:
        """Give each row's log-density, given the steps before it."""
        return by_row(self.filter().predictive)

    def by_component(self, logs: ByStep) -> ByComponent:
        """Turn the log-probabilities of each step's states into those of each row's components."""
        rows = by_row(logs)
        return safe_log(self.states.to_components(jnp.exp(rows))) if self.states else rows

    def _looking_back(self, filtered: Filtered) -> tuple[ByStep, ByStep]:
        return jnp.vstack([self._even()[None], filtered.updated[:-1]]), filtered.predicted

    def smooth(self, weights: ByRow) -> Smoothed:
        """Run both recursions, and multiply the smoothed probabilities by `weights`."""
        filtered, varies = self.filter(), self.varying is not None

        def retreat(carry: tuple, moves: Moves, weight: Array, *back: Step) -> tuple:
            states, total = carry
            pairs = _origins(moves, *back) * states
            carry = pairs.sum(1) / pairs.sum((0, 1)), None if varies else total + weight * pairs
            return carry, (states, weight * pairs if varies else None)

        last = jnp.exp(filtered.updated[-1 if self.length is None else self.length - 1])
        carry = last, None if varies else jnp.zeros_like(last, shape=(len(last), *last.shape))
        each = by_step(weights, self.lanes)
        inputs = jnp.where(self.firsts, 0, each), *self._looking_back(filtered)
        (_, total), (states, pairs) = self._scan(retreat, carry, *inputs, reverse=True)
        moves, states = by_row(pairs) if varies else total.sum(-1, keepdims=True), by_row(states)
        chain_counts = ChainCounts(states @ by_row(jnp.where(self.firsts, each, 0)), moves)
        components = self.states.to_components(states * weights)
        return Smoothed(components, chain_counts, by_row(filtered.predictive))

    def viterbi(self) -> tuple[Int[Array, " rows"], ByRow]:
        """Find the likeliest states, and what each step adds to their joint log-density."""

        def advance(before: Step, moves: Moves, emission: Step) -> tuple[Step, tuple]:
            ways = before[:, None] + moves
            predicted, origins = ways.max(0), jax.lax.argmax(ways, 0, jnp.int32)
            gain = (predicted + emission).max(0)
            return _normalised(predicted + emission, gain, predicted), (origins, gain)

        def retreat(states: Array, origins: Array) -> tuple[Array, Array]:
            return jnp.take_along_axis(origins, states[None], 0)[0], states

        last, (origins, gains) = self._scan(advance, jnp.zeros_like(self._even()), self.emission)
        path = jax.lax.scan(retreat, jax.lax.argmax(last, 0, jnp.int32), origins, reverse=True)[1]
        return self.states.component_of(by_row(path)), by_row(gains)

    def draw_paths(self, uniforms: Float[Array, "rows+1 paths"]) -> Int[Array, "rows paths"]:
        """Draw paths of states through one lane, each step given the data and the step after it."""
        filtered = self.filter()

        def retreat(states: Array, moves: Moves, chances: Array, *back: Step) -> tuple:
            return pick(_origins(moves, *back)[:, states, 0], chances), states

        last = pick(jnp.exp(filtered.updated[-1]), uniforms[0])
        inputs = uniforms[1:], *self._looking_back(filtered)
        return self.states.component_of(self._scan(retreat, last, *inputs, reverse=True)[1])


def for_each_step(function: Callable[[Block], Tree], block: Block) -> Tree:
    """Apply a function that gives `(k, rows)` arrays, and return them as `(steps, k, lanes)`."""
    rows = len(block.weights)
    if block.lanes > 1 or rows % _CHUNK_ROWS or rows <= 8 * _CHUNK_ROWS:
        return jax.tree.map(lambda own: by_step(own, block.lanes), function(block))
    chunks = jax.tree.map(lambda own: by_step(own, _CHUNK_ROWS), block)
    found = jax.lax.map(lambda chunk: jax.tree.map(jnp.transpose, function(chunk)), chunks)
    return jax.tree.map(lambda stack: stack.reshape(rows, -1, 1), found)


def _origins(moves: Moves, before: Step, predicted: Step) -> Moves:
    """Compute the probability of each earlier state, given the later one and the past."""
    return jnp.exp(before[:, None] + moves - jnp.where(predicted > -jnp.inf, predicted, 0))


def _log_sum(logs: Array) -> Array:
    peak = jax.lax.stop_gradient(logs.max(0))
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    total = jnp.exp(logs - peak).sum(0)
    return jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1, total)) + peak)


def _normalised(joint: Step, total: Array, otherwise: Step) -> Step:
    impossible = total == -jnp.inf
    return jnp.where(impossible, otherwise, joint - jnp.where(impossible, 0, total))
