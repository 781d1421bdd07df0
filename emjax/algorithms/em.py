"""Plain EM."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from emjax.algorithms.algorithm import Algorithm, M, Proposal
from emjax.core.model import Fixed


class EM(Algorithm):
    """Plain EM: every iteration is one E-step and one M-step."""

    def first(self, start: M) -> Proposal[M]:
        return Proposal(start, jnp.array(True), None)

    def next(
        self, scored: Proposal[M], kept: Bool[Array, ""], previous: M, image: M, fixed: Fixed
    ) -> Proposal[M]:
        return self.first(image)
