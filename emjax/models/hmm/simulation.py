"""Drawing sequences from a hidden Markov model, and what may follow an observed one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.steps import Lags
from emjax.families.components import Components
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.semi_markov import older
from emjax.numerics.draws import pick
from emjax.runtime.trees import replace

_MOST_AGES = 2**14
"""A drawn stay's hazard is exact up to this age, or to 16 times the ages that a pass follows."""


class Simulation(NamedTuple):
    """Drawn rows, and the states that they came from.

    Attributes:
        y: The rows, shape `(rows, columns)`.
        states: The state of each row, shape `(rows,)`.
    """

    y: Float[Array, "rows columns"]
    states: Int[Array, " rows"]


class Forecast(NamedTuple):
    """What may follow a sequence.

    Attributes:
        probabilities: The probability of each state at each coming step, shape `(steps, k)`.
        draws: Possible futures, shape `(draws, steps, columns)`.
    """

    probabilities: Float[Array, "steps k"]
    draws: Float[Array, "draws steps columns"]


class Past(NamedTuple):
    """All that the future depends on: the last state and its stay's age, and the last responses."""

    states: Float[Array, "k ages"]
    """The probability of each state and age. A Markov chain has just one age."""
    lagged: Float[Array, " order*columns"]


def draw(
    family: Components, chain: Chain, lags: Lags | None, key: PRNGKeyArray, block: Block, past: Past
) -> tuple[Simulation, Float[Array, "rows k"]]:
    """Draw rows and states. Also return each step's state probabilities."""
    state_key, row_key = jax.random.split(key)
    n, n_past = len(block.weights), past.states.shape[1]
    uniforms = jax.random.uniform(state_key, (n, 3, 1), block.weights.dtype)
    ends, goes_on = _hazards(chain, n + n_past, past.states)

    def advance(carry: tuple, step: tuple) -> tuple[tuple, tuple]:
        ((state, age), expected, lagged), (row, chances, index) = carry, step
        first: Array = row.positions[0] == 0
        if lags is not None:
            lagged = jnp.where(first, jnp.asarray(row.x)[: len(lagged), 0], jnp.asarray(lagged))
            row = replace(row, x=row.x.at[: len(lagged), 0].set(lagged))
        # A row that is yet to be seen has probabilities, even of a state that is timed exactly.
        moves = chain.transitions.moves(replace(row, weights=0 * row.weights, labels=None))
        moves = jnp.where(first, chain.first_state(row)[:, 0], moves[..., 0])
        has_ended = first | (chances[0, 0] < ends[state, age])
        state = jnp.where(has_ended, pick(moves[state, :, None], chances[1])[0], state)
        age, y = jnp.where(has_ended, 0, jnp.minimum(age + 1, ends.shape[1] - 1)), None
        if lags is not None:  # Each row is then a covariate of the next.
            own_key, labels = jax.random.fold_in(row_key, index), jnp.asarray(state)[None]
            y = family.draw_components(own_key, labels, row)[0]
            lagged = jnp.append(lags.scaled(y.astype(lagged.dtype)), lagged[: -len(y)])
        entered = (expected * jnp.where(first, 1, ends)).sum(1) @ moves
        expected = older(expected * jnp.where(first, 0, goes_on), entered)
        return ((state, age), expected, lagged), (state, expected.sum(1), y)

    rows = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0)[..., None], block)
    last = jnp.divmod(pick(past.states.reshape(-1, 1), uniforms[0, 2])[0], n_past)
    expected = jnp.pad(past.states, ((0, 0), (0, ends.shape[1] - n_past)))
    carry, steps = (last, expected, past.lagged), (rows, uniforms, jnp.arange(n, dtype=jnp.int32))
    states, expected, y = jax.lax.scan(advance, carry, steps)[1]
    y = family.draw_components(row_key, states, block) if y is None else y
    return Simulation(y.astype(block.y.dtype), states), expected


def _hazards(chain: Chain, oldest: int, like: Float[Array, "k ages"]) -> tuple[Array, Array]:
    """Give the chances that a stay of each age ends, and goes on. A Markov chain's always ends."""
    if chain.stays is None:
        ends = jnp.ones((len(like), 2), like.dtype)
        return ends, 0 * ends
    stays = chain.stays.with_ages(
        min(oldest, max(_MOST_AGES, 16 * chain.stays.n_ages, 2 * like.shape[1]))
    )
    ends, goes_on = map(jnp.exp, stays.log_hazards())
    return ends, goes_on
