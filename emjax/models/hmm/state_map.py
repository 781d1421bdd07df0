"""The third part of a chain: which component of the family each of its states emits from."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from emjax.runtime.aliases import ByComponent

ByState = Float[Array, "states rows"]


class StateMap(tuple[int, ...]):
    """The component of each state. If it is empty, each state has the one of its own number.

    States that share a component let a chain remember more than it emits, such as how long it has
    stayed. The recursions run over the states, and everything above them sees components.
    """

    def to_states(self, by_component: ByComponent) -> ByState:
        """Give each state the value of its component, such as a log-density."""
        return by_component[np.array(self)] if self else by_component

    def to_components(self, by_state: ByState) -> ByComponent:
        """Add up the probabilities of the states of each component."""
        if not self:
            return by_state
        return jax.ops.segment_sum(by_state, np.array(self), max(self) + 1)

    def component_of(self, states: Int[Array, "..."]) -> Int[Array, "..."]:
        """Turn a path of states into one of components."""
        return jnp.array(self, states.dtype)[states] if self else states
