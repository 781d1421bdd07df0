"""The share of its time that a chain spends in each state, in the long run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.runtime.precision import epsilon

_SQUARINGS = 50


def long_run(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Compute the long-run proportion of time in each state, from each start.

    Squaring subtracts nothing, so small proportions keep their digits, and needs no unique answer.
    """

    def square(_: int, power: Array) -> Array:
        power = power @ power
        return power / power.sum(-1, keepdims=True)

    # Staying put half the time has the same long-run proportions, and no period.
    lazy = (matrix + jnp.eye(len(matrix), dtype=matrix.dtype)) / 2
    return jax.lax.fori_loop(0, _SQUARINGS, square, lazy)


def long_run_of_each(matrices: Float[Array, "k k rows"]) -> Float[Array, "k rows"]:
    """Compute the long-run proportions of many chains, each from an even start.

    This takes out one state at a time (Grassmann, Taksar & Heyman 1985), which is far cheaper than
    squaring. A tiny chance of starting afresh gives every chain a unique answer.
    """
    flows, columns = matrices + epsilon(matrices) ** 1.5, []
    for last in range(len(matrices) - 1, 0, -1):
        columns.append(flows[:last, last] / flows[last, :last].sum(0))
        flows = flows[:last, :last] + columns[-1][:, None] * flows[last, :last]
    shares = jnp.ones_like(flows[0])
    for column in reversed(columns):
        shares = jnp.vstack([shares, (shares * column).sum(0)])
        shares /= shares.sum(0)
    return shares
