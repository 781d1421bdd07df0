"""The free parameters of a model as one vector.

Counts of parameters, Newton's steps, accelerations, standard errors and gradients all use these
coordinates. A restriction therefore only has to give its parameter fewer of them.

A parameter may follow others of its family. Thresholds and a state-space model's level move with
the slopes, so that the predictor stays put at the centre of the data.
"""

from collections.abc import Callable, Collection
from typing import Generic

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.numerics.maximizer import Objective
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import P
from emjax.parameters.priming import origin_by_name
from emjax.parameters.restricted import Restricted, bound_entries, free_constraints
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales

Coordinates = Float[Array, "*problems free"]


class Chart(Generic[P]):
    """Free coordinates around `model`, for every parameter that is not fixed.

    With `problems`, the coordinates are a matrix whose rows belong to equal leading slices of
    each parameter, such as components. Given zeros then keep coordinates, to leave the rows even.
    """

    def __init__(self, model: P, fixed: Fixed, scales: Scales, problems: int | None = None):
        self.model, self.values = model, model.parameters()
        self._unrestricted, self._fixed = model.constraints(scales), fixed
        self.constraints = free_constraints(self._unrestricted, fixed, problems is None)
        self.sizes = {
            name: constraint.size(self.values[name].shape) // (problems or 1)
            for name, constraint in self.constraints.items()
        }
        self.size = sum(self.sizes.values())
        self.leading = () if problems is None else (problems,)
        self.dtype = scales.total_weight.dtype

    def origin(self) -> Coordinates:
        """Return the coordinates of `model` itself, which are zeros."""
        return jnp.zeros((*self.leading, self.size), self.dtype)

    def origin_by_name(self) -> dict[str, Array]:
        """Return each parameter's starting point as an Optax optimiser should see it."""
        return origin_by_name(self.model)

    def split(self, free: Coordinates) -> dict[str, Coordinates]:
        """Split coordinates by the parameter that they belong to."""
        ends = np.cumsum(list(self.sizes.values()), dtype=int)[:-1]
        return dict(zip(self.sizes, jnp.split(free, ends, axis=-1)))

    def at(self, free: Coordinates) -> P:
        """Return the model at these coordinates."""
        steps = self.split(free).items()
        moved = {n: self.constraints[n].displace(self.values[n], s.ravel()) for n, s in steps}
        return self._followed(moved)

    def locate(self, other: P) -> Coordinates:
        """Find the coordinates of another model of the same kind."""
        others = other.parameters()
        others |= self._drifted(others, -1)
        constraints = self.constraints.items()
        return self._join([c.difference(self.values[n], others[n]) for n, c in constraints])

    def imposed(self) -> P:
        """Bring the model's tied entries together, with any intercepts making up for that."""
        moved = imposed(self.model, self._fixed).parameters()
        for name in self._fixed.restrictions:
            own, value = self._unrestricted[name], self.values[name]
            is_held = bound_entries(own, name, value.shape, self._fixed)
            moved[name] = own.rebalanced(value, moved[name], is_held)
        return self._followed(moved)

    def _followed(self, moved: dict[str, Array]) -> P:
        return self.model.updated(moved | self._drifted(moved, 1))

    def _drifted(self, moved: dict[str, Array], sign: int) -> dict[str, Array]:
        """Let each parameter follow its leaders to these values; with a `sign` of -1, undo that."""
        drifted = {}
        for name in self.constraints:
            prefix, constraint = _family_of(name), self._unrestricted[name]
            leaders = [prefix + n for n in constraint.leaders() if prefix + n in self.constraints]
            if leaders:
                changes = {n.removeprefix(prefix): moved[n] - self.values[n] for n in leaders}
                is_held = {
                    n.removeprefix(prefix): bound_entries(own, n, self.values[n].shape, self._fixed)
                    for n, own in self._unrestricted.items()
                    if _family_of(n) == prefix
                }
                drift = sign * constraint.drift(changes, is_held)
                drift = jnp.where(is_held[name.removeprefix(prefix)], 0, drift)
                drifted[name] = constraint.shifted(moved[name], drift)
        return drifted

    def active_limits(self) -> Coordinates:
        """Mark each coordinate: 1 if it cannot rise, -1 if it cannot fall, and otherwise 0."""
        return self._join([c.active_limits(self.values[n]) for n, c in self.constraints.items()])

    def over_complete_information(
        self, slope: Coordinates, counts: Array, scales: Scales
    ) -> Coordinates:
        """Divide `slope` by a cheap approximation to the complete-data information.

        The result is a guess at the step that EM would make.
        """

        def over_information(name: str, piece: Array) -> Array:
            scale = 1 / self._root_rows(name, counts, scales)
            return scale * self.constraints[name].over_information(self.values[name], scale * piece)

        return self._join([over_information(*pair) for pair in self.split(slope).items()])

    def times_complete_information(
        self, step: Coordinates, counts: Array, scales: Scales
    ) -> Coordinates:
        """Multiply `step` by a cheap approximation to the complete-data information.

        Anderson's least squares are weighted so. Otherwise a probability on its way to zero would
        take the longest steps of all, and the extrapolation would serve it alone.
        """

        def times_information(name: str, piece: Array) -> Array:
            # An idle component must have no say, or it would change the others' path.
            scale = self._root_rows(name, jnp.where(counts > 0, counts, -scales.row_weight), scales)
            constraint, value = self.constraints[name], self.values[name]
            return scale * constraint.times_information(value, scale * piece)

        return self._join([times_information(*pair) for pair in self.split(step).items()])

    def _root_rows(self, name: str, counts: Array, scales: Scales) -> Array:
        """Take the square root of the number of rows that bear on each of `name`'s coordinates."""
        k, size = len(counts), self.sizes[name]
        is_by_component = self.values[name].shape[:1] == (k,) and size % k == 0
        is_by_component &= name not in getattr(self.model, "shared", tuple)()
        is_by_component &= not isinstance(self.constraints[name], Restricted)
        rows = jnp.repeat(counts, size // k) if is_by_component else scales.total_weight
        return jnp.sqrt(rows + scales.row_weight)

    def has_natural_unit(self) -> np.ndarray:
        """Mark the coordinates whose unit does not depend on the units of the data."""
        return self._marks(lambda constraint: constraint.has_natural_unit())

    def has_fold(self) -> np.ndarray:
        """Mark the coordinates that fold back at a boundary, where their slope is always zero."""
        return self._marks(lambda constraint: constraint.has_fold())

    def _marks(self, test: Callable[[Constraint], bool]) -> np.ndarray:
        flags = np.array([test(constraint) for constraint in self.constraints.values()], bool)
        return np.repeat(flags, list(self.sizes.values()))

    def _join(self, pieces: list[Array]) -> Coordinates:
        shaped = [p.reshape(*self.leading, size) for p, size in zip(pieces, self.sizes.values())]
        return jnp.concatenate([self.origin()[..., :0], *shaped], axis=-1)


def with_followers(names: Collection[str], constraints: dict[str, Constraint]) -> set[str]:
    """Add to some parameters' names those of the parameters that follow them."""
    return set(names) | {
        name
        for name, constraint in constraints.items()
        if any(_family_of(name) + leader in names for leader in constraint.leaders())
    }


def _family_of(name: str) -> str:
    """Give the prefix, such as "part.", that a parameter shares with the others of its family."""
    return name[: name.rfind(".") + 1]


def imposed(model: P, fixed: Fixed, given: P | None = None) -> P:
    """Bring a model's tied entries together, and its held ones to their values in `given`."""
    if not fixed.restrictions:
        return model
    values, held = model.parameters(), (given or model).parameters()
    constraints = free_constraints(model.constraints(None), fixed).items()
    own = {n: c.imposed(values[n], held[n]) for n, c in constraints if isinstance(c, Restricted)}
    return model.updated(own)


def objective_of(
    function: Callable[[P], Array], fixed: Fixed, scales: Scales, problems: int = 1
) -> Objective[P]:
    """Make an objective of a function of the model, which gives one value for each problem."""
    return Objective(
        lambda measure: measure(lambda model: function(model).reshape(problems)),
        lambda model, count: Chart(model, fixed, scales, count),
        problems,
        scales.total_weight,
        scales.row_weight,
    )
