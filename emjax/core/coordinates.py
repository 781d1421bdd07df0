"""The free parameters of a model as one vector."""

from typing import Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.core.blocks import Profile
from emjax.core.parameters import Fixed, Parametrised

P = TypeVar("P", bound=Parametrised)
Coordinates = Float[Array, "*problems free"]


class Chart(Generic[P]):
    """Free coordinates around `model`, for every parameter that is not fixed.

    With `problems`, the coordinates are a matrix whose rows belong to equal leading slices of
    each parameter, such as components.
    """

    def __init__(self, model: P, fixed: Fixed, profile: Profile, problems: int | None = None):
        self.model, self.values = model, model.parameters()
        self.constraints = {n: c for n, c in model.constraints(profile).items() if n not in fixed}
        self.sizes = {
            name: constraint.size(self.values[name].shape) // (problems or 1)
            for name, constraint in self.constraints.items()
        }
        self.size = sum(self.sizes.values())
        self.leading = () if problems is None else (problems,)
        self.dtype = profile.total_weight.dtype

    def origin(self) -> Coordinates:
        return jnp.zeros((*self.leading, self.size), self.dtype)

    def split(self, free: Coordinates) -> dict[str, Coordinates]:
        ends = np.cumsum(list(self.sizes.values()), dtype=int)[:-1]
        return dict(zip(self.sizes, jnp.split(free, ends, axis=-1)))

    def at(self, free: Coordinates) -> P:
        """The model at these coordinates."""
        return self.model.updated(
            {
                name: self.constraints[name].displace(self.values[name], part.ravel())
                for name, part in self.split(free).items()
            }
        )

    def locate(self, other: P) -> Coordinates:
        """The coordinates of another model of the same kind."""
        others = other.parameters()
        constraints = self.constraints.items()
        return self._join([c.difference(self.values[n], others[n]) for n, c in constraints])

    def walls(self) -> Coordinates:
        return self._join([c.walls(self.values[n]) for n, c in self.constraints.items()])

    def over_complete_information(
        self, slope: Coordinates, counts: Array, profile: Profile
    ) -> Coordinates:
        """A cheap guess at the step that EM would make for this slope."""

        def eased(name: str, part: Array) -> Array:
            scale = 1 / self._root_rows(name, counts, profile)
            return scale * self.constraints[name].eased(self.values[name], scale * part)

        return self._join([eased(*pair) for pair in self.split(slope).items()])

    def times_complete_information(
        self, step: Coordinates, counts: Array, profile: Profile
    ) -> Coordinates:
        """As rough, and the other way."""

        def weighed(name: str, part: Array) -> Array:
            scale = self._root_rows(name, counts, profile)
            return scale * self.constraints[name].weighed(self.values[name], scale * part)

        return self._join([weighed(*pair) for pair in self.split(step).items()])

    def _root_rows(self, name: str, counts: Array, profile: Profile) -> Array:
        """Of the number of rows that bear on each coordinate of a parameter."""
        k, size = len(counts), self.sizes[name]
        is_by_component = self.values[name].shape[:1] == (k,) and size % k == 0
        rows = jnp.repeat(counts, size // k) if is_by_component else profile.total_weight
        return jnp.sqrt(rows + profile.row_weight)

    def has_natural_unit(self) -> np.ndarray:
        flags = np.array([c.has_natural_unit() for c in self.constraints.values()], bool)
        return np.repeat(flags, list(self.sizes.values()))

    def _join(self, parts: list[Array]) -> Coordinates:
        shaped = [p.reshape(*self.leading, size) for p, size in zip(parts, self.sizes.values())]
        return jnp.concatenate([self.origin()[..., :0], *shaped], axis=-1)
