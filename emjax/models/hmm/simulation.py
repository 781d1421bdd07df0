"""Drawing sequences from a hidden Markov model, and what may follow an observed one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.steps import Lags
from emjax.families.components import Components
from emjax.models.hmm.chain import Chain
from emjax.numerics.draws import pick
from emjax.runtime.aliases import Counts
from emjax.runtime.trees import replace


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
    """All that the future depends on: the last state's probabilities, and the last responses."""

    states: Counts
    lagged: Float[Array, " order*columns"]


def draw(
    family: Components, chain: Chain, lags: Lags | None, key: PRNGKeyArray, block: Block, past: Past
) -> tuple[Simulation, Float[Array, "rows k"]]:
    """Draw rows and states. Also return each step's state probabilities."""
    state_key, row_key = jax.random.split(key)
    n, first_state = len(block.weights), chain.first_state()
    uniforms = jax.random.uniform(state_key, (n, 1), block.weights.dtype)

    def advance(carry: tuple, step: tuple) -> tuple[tuple, tuple]:
        (odds, expected, lagged), (row, chance, index) = carry, step
        first: Array = row.positions == 0
        if lags is not None:
            lagged = jnp.where(first, jnp.asarray(row.x)[: len(lagged), 0], jnp.asarray(lagged))
            row = replace(row, x=row.x.at[: len(lagged), 0].set(lagged))
        moves = jnp.where(first, first_state, chain.transitions.moves(row)[..., 0])
        state, y = pick((odds @ moves)[:, None], chance), None
        if lags is not None:  # Each row is then a covariate of the next.
            y = family.draw_components(
                jax.random.fold_in(row_key, index), chain.states.component_of(state), row
            )[0]
            lagged = jnp.append(lags.scaled(y.astype(lagged.dtype)), lagged[: -len(y)])
        odds, expected = jax.nn.one_hot(state[0], len(odds), dtype=odds.dtype), expected @ moves
        return (odds, expected, lagged), (state[0], expected, y)

    rows = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0)[..., None], block)
    carry, steps = (past.states, *past), (rows, uniforms, jnp.arange(n, dtype=jnp.int32))
    states, expected, y = jax.lax.scan(advance, carry, steps)[1]
    states, expected = chain.states.component_of(states), chain.states.to_components(expected.T).T
    y = family.draw_components(row_key, states, block) if y is None else y
    return Simulation(y.astype(block.y.dtype), states), expected
