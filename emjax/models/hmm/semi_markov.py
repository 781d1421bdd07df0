"""The recursions of a semi-Markov chain, over its states and the ages of their stays (Yu 2010).

A step either goes on to the next age or begins a stay, so it costs `k * (k + ages)`. The states'
probabilities are kept in logs. The ages' are kept given the state, which no emission changes, so
they need no logs.
"""

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from emjax.data.blocks import Block
from emjax.data.lanes import by_row, by_step
from emjax.families.components import Components
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.exact import Filtered, Moves, Step, Trellis, add_logs, normalised, origins_of
from emjax.models.hmm.smoothed import Smoothed
from emjax.numerics.draws import pick
from emjax.numerics.special import safe_log
from emjax.runtime.aliases import ByRow
from emjax.runtime.loops import Length

ByAge = Float[Array, "k ages lanes"]
Firsts = Bool[Array, " lanes"]


def trellis_of(family: Components, chain: Chain, block: Block, length: Length = None) -> Trellis:
    """Set up the exact recursions of a chain on a block."""
    return (Trellis if chain.stays is None else SemiMarkovTrellis)(family, chain, block, length)


class Belief(NamedTuple):
    """What the steps so far say of the latest."""

    states: Step
    """The log-probability of each state."""
    ages: ByAge
    """The probability of each age, given the state."""


class _Record(NamedTuple):
    """What the forward recursion leaves of a step for the way back."""

    before: Belief
    ending: Step
    """The probability that the stay before this step ended, given its state."""
    entered: Step
    """The log-probability that a stay in each state begins at this step."""


class SemiMarkovTrellis(Trellis):
    """A trellis whose moves are made only when a stay ends."""

    def __init__(self, family: Components, chain: Chain, block: Block, length: Length = None):
        super().__init__(family, chain, block, length)
        assert chain.stays is not None
        self.log_ends, self.log_goes_on = (logs[..., None] for logs in chain.stays.log_hazards())
        self.ends, self.goes_on = _chances(self.log_ends), _chances(self.log_goes_on)
        self.is_new = (jnp.arange(chain.stays.n_ages) == 0)[:, None]

    def _guess(self) -> Belief:
        even = self._even()
        return Belief(even, jnp.ones_like(even)[:, None] * self.is_new)

    def _advance(
        self, before: Belief, moves: Moves, first: Firsts, emission: Step
    ) -> tuple[Belief, tuple[Filtered, _Record]]:
        hazards = jnp.concatenate([self.ends, self.goes_on], -1)
        sums = jnp.einsum("kah,kal->hkl", hazards, before.ages)
        ending, lasting = jnp.where(first, 1, sums[0]), jnp.where(first, 0, sums[1])
        entered = add_logs((before.states + safe_log(ending))[:, None] + moves)
        predicted = add_logs(jnp.stack([entered, before.states + safe_log(lasting)]))
        # A state that cannot be reached keeps the age of 0.
        is_open = predicted > -jnp.inf
        whole = jnp.where(is_open, predicted, 0)
        new = jnp.where(is_open, jnp.exp(entered - whole), 1)
        old = jnp.exp(jnp.where(lasting > 0, before.states - whole, -jnp.inf))
        ages = older(before.ages * self.goes_on * old[:, None], new)
        predictive = add_logs(predicted + emission)
        updated = normalised(predicted + emission, predictive, predicted)
        found = Filtered(predicted, updated, predictive), _Record(before, ending, entered)
        return Belief(updated, ages), found

    @cached_property
    def _forward(self) -> tuple[Belief, tuple[Filtered, _Record]]:
        return self.scan(self._advance, self._guess(), self.firsts, self.emission)

    def filter(self) -> Filtered:
        return self._forward[1][0]

    def last(self) -> ByAge:
        """Give the probability of each state and age at the last step."""
        states, ages = self._forward[0]
        return jnp.exp(states)[:, None] * ages

    def _retreat(
        self, later: ByAge, moves: Moves, first: Firsts, record: _Record
    ) -> tuple[ByAge, ByAge, Moves]:
        """Go from a step's states and ages to those before it, and which of those ended and how."""
        (states, ages), ending, entered = record
        pairs = origins_of(moves, states + safe_log(ending), entered) * later[:, 0]
        share = _divided(pairs.sum(1), ending)[:, None]
        ended = ages * jnp.where(first, 1, self.ends) * share
        oldest = ages[:, -2:] * self.goes_on[:, -2:]
        oldest = _divided(oldest, oldest.sum(1, keepdims=True)) * later[:, -1:]
        return ended + jnp.concatenate([later[:, 1:-1], oldest], 1), ended, pairs

    def smooth(self, weights: ByRow) -> Smoothed:
        (filtered, records), varies = self._forward[1], self.chain.transitions.varies

        def retreat(
            carry: tuple, moves: Moves, first: Firsts, weight: Array, record: _Record
        ) -> tuple:
            later, ends, steps, total = carry
            states = later.sum(1)
            scale = 1 / states.sum(0)  # Rounding would otherwise add up.
            earlier, ended, pairs = self._retreat(later, moves, first, record)
            weight = scale * jnp.where(first, 0, weight)
            sums = ends + weight * ended, steps + weight * later, total + weight * pairs
            return (scale * earlier, *sums), (scale * states, weight * pairs if varies else None)

        last = self.last()
        carry = (
            last,
            0 * last,
            0 * last,
            jnp.zeros_like(last, shape=(len(last), *self._even().shape)),
        )
        inputs = self.firsts, by_step(weights, self.lanes), records
        (_, ends, steps, total), (states, pairs) = self.scan(retreat, carry, *inputs, reverse=True)
        pairs = by_row(pairs) if varies else total.sum(-1, keepdims=True)
        found = self.smoothed(by_row(states) * weights, pairs, by_row(filtered.predictive))
        stays = jnp.stack([ends, steps]).sum(-1)
        return found._replace(chain_counts=found.chain_counts._replace(stays=stays))

    def viterbi(self) -> tuple[Int[Array, " rows"], ByRow]:
        oldest = len(self.is_new) - 1

        def advance(before: ByAge, moves: Moves, first: Firsts, emission: Step) -> tuple:
            ended = before + jnp.where(first, 0, self.log_ends)
            lasted = jnp.where(first, -jnp.inf, before + self.log_goes_on)
            ways = ended.max(1)[:, None] + moves
            ages = [ways.max(0)[:, None], lasted[:, :-2], lasted[:, -2:].max(1, keepdims=True)]
            joint = (predicted := jnp.concatenate(ages, 1)) + emission[:, None]
            gain = joint.max((0, 1))
            choices = _argmax(ways, 0), _argmax(ended, 1), _argmax(lasted[:, -2:], 1)
            return normalised(joint, gain, predicted), (choices, gain)

        def retreat(later: tuple[Array, Array], choices: tuple) -> tuple:
            (state, age), (origins, last_ages, was_oldest) = later, choices
            before = jnp.where(age == 0, _entry(origins, state), state)
            younger = age - 1 + jnp.where(age == oldest, _entry(was_oldest, state), 0)
            return (before, jnp.where(age == 0, _entry(last_ages, before), younger)), state

        zeros = jnp.zeros_like(self._guess().ages)
        last, (choices, gains) = self.scan(advance, zeros, self.firsts, self.emission)
        state = _argmax(last.max(1), 0)
        end = state, _entry(_argmax(last, 1), state)
        return by_row(jax.lax.scan(retreat, end, choices, reverse=True)[1]), by_row(gains)

    def draw_paths(self, uniforms: Float[Array, "rows+1 paths"]) -> Int[Array, "rows paths"]:
        last, records = self.last(), self._forward[1][1]
        k, n_ages, _ = last.shape

        def retreat(
            places: Array, moves: Moves, first: Firsts, chances: Array, record: _Record
        ) -> tuple:
            later = jax.nn.one_hot(places, k * n_ages, dtype=last.dtype, axis=0)
            earlier = self._retreat(later.reshape(k, n_ages, -1), moves, first, record)[0]
            return pick(earlier.reshape(later.shape), chances), places // n_ages

        end = pick(last.reshape(-1, 1), uniforms[0])
        return self.scan(retreat, end, self.firsts, uniforms[1:], records, reverse=True)[1]


def older(lasting: ByAge, new: Step) -> ByAge:
    """Add a step to the age of the stays that go on, and give the `new` ones an age of 0."""
    return jnp.concatenate([new[:, None], lasting[:, :-2], lasting[:, -2:-1] + lasting[:, -1:]], 1)


def _chances(logs: Array) -> Array:
    """Take exponentials, of which only that of -inf is zero."""
    least = 0.9 * jnp.log(jnp.finfo(logs.dtype).tiny)
    return jnp.exp(jnp.where(logs > -jnp.inf, jnp.maximum(logs, least), logs))


def _divided(part: Array, whole: Array) -> Array:
    """Divide, giving 0 for 0 / 0, and with a derivative that never squares a tiny number."""
    is_open = whole > 0
    unit = jax.lax.stop_gradient(jnp.where(is_open, whole, 1))
    return part / unit / jnp.where(is_open, whole / unit, 1)


def _argmax(values: Array, axis: int) -> Array:
    return jax.lax.argmax(values, axis, jnp.int32)


def _entry(by_state: Int[Array, "k lanes"], states: Int[Array, " lanes"]) -> Int[Array, " lanes"]:
    return jnp.take_along_axis(by_state, states[None], 0)[0]
