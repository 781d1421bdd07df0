"""The constraint of a parameter that has a leading axis over the copies of a model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from emjax.parameters.constraints import Constraint, Interval
from emjax.runtime.aliases import Free


class InEachCopy(Constraint):
    """One constraint for each copy, in the units of that copy."""

    first: Constraint
    """The first copy's constraint, without the data's units, for what all copies share."""
    each: Any
    """Every copy's constraint in the data's units, stacked; None without scales."""

    def of_one_state(self) -> Constraint:
        return self.first

    def has_natural_unit(self) -> bool:
        return self.first.has_natural_unit()

    def size(self, shape: tuple[int, ...]) -> int:
        return shape[0] * self.first.size(shape[1:])

    def _per_copy(self, method: Callable[..., Array], value: Array, free: Free) -> Array:
        """Apply a method of `each` to every copy's own value and coordinates."""
        return jax.vmap(method)(self.each, value, free.reshape(len(value), len(free) // len(value)))

    def displace(self, value: Array, free: Free) -> Array:
        return self._per_copy(type(self.each).displace, value, free)

    def difference(self, value: Array, other: Array) -> Free:
        return jax.vmap(type(self.each).difference)(self.each, value, other).ravel()

    def over_information(self, value: Array, slope: Free) -> Free:
        return self._per_copy(type(self.each).over_information, value, slope).ravel()

    def times_information(self, value: Array, step: Free) -> Free:
        return self._per_copy(type(self.each).times_information, value, step).ravel()

    def leaders(self) -> tuple[str, ...]:
        return self.first.leaders()

    def drift(self, changes: Mapping[str, Array], is_held: Mapping[str, np.ndarray]) -> Array:
        return jax.vmap(type(self.each).drift)(self.each, changes, is_held)

    def shifted(self, value: Array, drift: Array) -> Array:
        return self.first.shifted(value, drift)

    def rebalanced(self, value: Array, imposed: Array, is_held: np.ndarray) -> Array:
        return jax.vmap(type(self.each).rebalanced)(self.each, value, imposed, is_held)

    def on_boundary(self, value: Array) -> Bool[Array, "..."]:
        return jax.vmap(type(self.each).on_boundary)(self.each, value)

    def active_limits(self, value: Array) -> Free:
        return jax.vmap(type(self.each).active_limits)(self.each, value).ravel()

    def violation(self, value: np.ndarray) -> str | None:
        return next(filter(None, map(self.first.violation, value)), None)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        low, high = zip(*map(self.first.interval, value, margin))
        return np.array(low), np.array(high)

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self.first.distinct(shape[1:]), shape)
