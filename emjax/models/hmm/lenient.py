"""The exact recursions for new rows, some cells of which the model may rule out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from emjax.data.blocks import Block
from emjax.data.lanes import by_row
from emjax.families.support import support_of
from emjax.models.hmm.exact import ByStep, Moves, Step, Trellis, for_each_step
from emjax.models.hmm.smoothed import observed_only
from emjax.models.membership import given_labels
from emjax.models.ruled_out import fewest_outside
from emjax.runtime.aliases import ByComponent


def make_lenient(trellis: Trellis) -> Bool[Array, " rows"]:
    """Leave out of each step the fewest cells that let the chain go on. Mark the rows affected."""

    def support(chunk: Block) -> tuple[ByComponent, ByComponent]:
        n_outside, others = (observed_only(a, chunk) for a in support_of(trellis.family, chunk))
        return n_outside, given_labels(others, chunk)

    n_outside, others = map(jnp.asarray, for_each_step(support, trellis.block))
    fits_label = others > -jnp.inf
    fewest: Array = jax.lax.cond(
        ((n_outside == 0) & fits_label).all(),
        lambda: jnp.zeros_like(n_outside[:, 0]),
        lambda: _fewest_outside(trellis, n_outside, fits_label),
    )
    trellis.emission = jnp.where(n_outside <= fewest[:, None], others, -jnp.inf)
    return by_row(fewest) > 0


def _fewest_outside(
    trellis: Trellis, n_outside: ByStep, fits_label: Bool[Array, "steps k lanes"]
) -> Array:
    """Follow the states that the chain can be in, and count what each step must leave out."""

    def advance(before: Array, moves: Moves, first: Array, n: Step, fits: Array) -> tuple:
        reached = (before[:, None] & (moves > -jnp.inf)).any(0)
        reached |= before & ~first & bool(trellis.chain.stays)
        fewest = fewest_outside(n, reached & fits)
        return jnp.where(fewest < jnp.inf, reached & fits & (n == fewest), reached), fewest

    inputs = trellis.firsts, n_outside, fits_label
    return trellis.scan(advance, jnp.ones_like(fits_label[0]), *inputs)[1]
