"""Plain EM."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from emjax.algorithms.algorithm import Algorithm, Charts, M, Proposal


class EM(Algorithm):
    """Plain EM: every iteration is one E-step and one M-step."""

    def first(self, start: M, dtype: jnp.dtype) -> Proposal[M]:
        return Proposal(start, jnp.array(True), None)

    def next(
        self, scored: Proposal[M], kept: Bool[Array, ""], previous: M, image: M, charts: Charts[M]
    ) -> Proposal[M]:
        return Proposal(image, jnp.array(True), None)
