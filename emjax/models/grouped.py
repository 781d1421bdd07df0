"""A family of whole groups alone, fitted as a model of one component."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.family import Family
from emjax.models.checks import conform
from emjax.models.mixture import Mixture
from emjax.models.single import Single
from emjax.parameters.parametrised import require_parameters
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace


class Grouped(Single):
    """The model behind a lone `MixedEffects`, which also predicts the groups' effects."""

    def presented(self) -> Family:
        # Without what it learnt from the data, a step's result has the structure of its start.
        return replace(super().presented(), _found=None)

    def random_effects(self, data: Any) -> Float[Array, "*k groups effects"]:
        """Predict each group's effects. The family may also be the stack from a mixture."""
        require_parameters(self)
        data, sigma = self.read(data), self.parameters()["sigma"]
        if data.groups is None or is_traced(data.groups):
            raise RefusalError("random_effects needs Data with groups, and those cannot be traced")
        is_stack = sigma.size > 1 or self.parameters()["random_covariance"].ndim > 2
        model = Mixture(self.components, sigma.size) if is_stack else self
        data = replace(data, gate_x=None, labels=None)
        stack, firsts = conform(model, data).stack, np.unique(data.groups, return_index=True)[1]
        effects = call(_row_effects, data.y, stack, data.unnamed())[:, firsts]
        return effects if is_stack else effects[0]


@compiled()
def _row_effects(stack: Any, data: Data) -> Float[Array, "k rows effects"]:
    return jnp.moveaxis(stack.row_effects(Block.of(data)), 0, -1)
