"""A model's free parameters as one vector."""

from typing import Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emjax.core.constraints import Free
from emjax.core.model import Fixed, Model

M = TypeVar("M", bound=Model)


class Chart(Generic[M]):
    """Free coordinates around `model`, for every parameter that is not fixed."""

    def __init__(self, model: M, fixed: Fixed):
        self.model = model
        self.values = model.parameters()
        self.constraints = {n: c for n, c in model.constraints().items() if n not in fixed}
        self.sizes = {n: c.size(self.values[n].shape) for n, c in self.constraints.items()}
        self.size = sum(self.sizes.values())
        self.dtype = next(iter(self.values.values())).dtype

    def origin(self) -> Free:
        return jnp.zeros(self.size, self.dtype)

    def at(self, free: Free) -> M:
        """The model at these coordinates."""
        ends = np.cumsum(list(self.sizes.values()))
        moved = {
            name: constraint.displace(self.values[name], free[end - self.sizes[name] : end])
            for (name, constraint), end in zip(self.constraints.items(), ends)
        }
        return self.model.updated(moved)

    def locate(self, other: M) -> Free:
        """The coordinates of another model of the same kind."""
        others: dict[str, Array] = other.parameters()
        parts = [c.difference(self.values[n], others[n]) for n, c in self.constraints.items()]
        return jnp.concatenate([jnp.zeros(0, self.dtype), *parts])

    def has_natural_unit(self) -> np.ndarray:
        flags = np.array([c.has_natural_unit for c in self.constraints.values()], bool)
        return np.repeat(flags, list(self.sizes.values()))
