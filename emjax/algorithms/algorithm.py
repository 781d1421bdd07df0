"""What the loop asks of an algorithm."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Generic

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from emjax.core.coordinates import Chart
from emjax.core.problem import M

Charts = Callable[[M], Chart[M]]


class Proposal(eqx.Module, Generic[M]):
    """The parameters to score in the next pass over the data."""

    model: M
    is_em_step: Bool[Array, ""]
    """An EM step from the current model must ascend. Anything else is kept only if it does."""
    memory: PyTree


class Algorithm(eqx.Module):
    """Chooses which parameters to score next. One iteration is one pass over the data.

    An algorithm never touches the data, so it works however a pass is spread over threads.
    """

    @abstractmethod
    def first(self, start: M, dtype: jnp.dtype) -> Proposal[M]: ...

    @abstractmethod
    def next(
        self, scored: Proposal[M], kept: Bool[Array, ""], previous: M, image: M, charts: Charts[M]
    ) -> Proposal[M]:
        """Choose the next parameters.

        Args:
            scored: What the last pass scored.
            kept: Whether that is now the current model.
            previous: The current model before that pass.
            image: One EM step from the scored model.
            charts: Gives the free coordinates around any model.
        """
