"""The exact recursions for new rows, some cells of which the model may rule out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from emjax.data.blocks import Block
from emjax.data.lanes import by_row
from emjax.families.components import Components
from emjax.families.support import support_of
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.exact import ByStep, Moves, Step, Trellis, for_each_step
from emjax.models.hmm.smoothed import observed_only
from emjax.models.membership import given_labels
from emjax.models.ruled_out import fewest_outside
from emjax.runtime.aliases import ByComponent


class LenientTrellis(Trellis):
    """A trellis that leaves out of each step the fewest cells that let the chain go on."""

    is_ruled_out: Bool[Array, " rows"]

    def _emission(self, family: Components, chain: Chain, block: Block) -> ByStep:
        def support(chunk: Block) -> tuple[ByComponent, ByComponent]:
            n_outside, others = (observed_only(a, chunk) for a in support_of(family, chunk))
            others = given_labels(others, chunk)
            return chain.states.to_states(n_outside), chain.states.to_states(others)

        n_outside, others = map(jnp.asarray, for_each_step(support, block))
        fits_label = others > -jnp.inf
        fewest: Array = jax.lax.cond(
            ((n_outside == 0) & fits_label).all(),
            lambda: jnp.zeros_like(n_outside[:, 0]),
            lambda: self._fewest_outside(n_outside, fits_label),
        )
        self.is_ruled_out = by_row(fewest) > 0
        return jnp.where(n_outside <= fewest[:, None], others, -jnp.inf)

    def _fewest_outside(self, n_outside: ByStep, fits_label: Bool[Array, "steps k lanes"]) -> Array:
        """Follow the states that the chain can be in, and count what each step must leave out."""

        def advance(before: Array, moves: Moves, n: Step, fits: Array) -> tuple:
            reached = (before[:, None] & (moves > -jnp.inf)).any(0)
            fewest = fewest_outside(n, reached & fits)
            return jnp.where(fewest < jnp.inf, reached & fits & (n == fewest), reached), fewest

        return self._scan(advance, jnp.ones_like(fits_label[0]), n_outside, fits_label)[1]
