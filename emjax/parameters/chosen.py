"""A parameter that exists only for chosen states or moves, and is zero for the others."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from emjax.parameters.constraints import Constraint, Interval, Mask, NonNegative
from emjax.runtime.aliases import Free

Marks = Bool[np.ndarray, "*k k"]

_RARE = 1e-4


def as_mask(marks: Marks) -> Mask:
    """Turn marks into a form that can be hashed, in rows along their last axis."""
    return tuple(map(tuple, marks.reshape(-1, marks.shape[-1]).tolist()))


class Chosen(Constraint):
    """Another constraint, on the chosen places of a parameter's first one or two axes."""

    base: Constraint
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """The index of each chosen place, along each of those axes."""
    rule: str = eqx.field(static=True)

    @classmethod
    def at(cls, marks: Marks, base: Constraint, rule: str, **others: Any) -> Self:
        """Choose the marked places. The `rule` completes "it must be" for the others."""
        return cls(base, tuple(tuple(own.tolist()) for own in marks.nonzero()), rule, **others)

    @property
    def _index(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(own, np.int32) for own in self.places)

    def has_natural_unit(self) -> bool:
        return self.base.has_natural_unit()

    def size(self, shape: tuple[int, ...]) -> int:
        return self.base.size((len(self.places[0]), *shape[len(self.places) :]))

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        marks = np.zeros(shape, bool)
        marks[self._index] = True
        return marks

    def _with(self, value: Array, chosen: Array) -> Array:
        return jnp.asarray(value).at[self._index].set(chosen)

    def displace(self, value: Array, free: Free) -> Array:
        return self._with(value, self.base.displace(value[self._index], free))

    def difference(self, value: Array, other: Array) -> Free:
        return self.base.difference(value[self._index], other[self._index])

    def rebalanced(self, value: Array, imposed: Array, is_held: np.ndarray) -> Array:
        own = (array[self._index] for array in (value, imposed, is_held))
        return self._with(imposed, self.base.rebalanced(*own))  # pyright: ignore[reportArgumentType]

    def violation(self, value: np.ndarray) -> str | None:
        is_stray = value[~self.distinct(value.shape)].any()
        return self.rule if is_stray else self.base.violation(value[self._index])

    def on_boundary(self, value: Array) -> Bool[Array, "..."]:
        return self.base.on_boundary(value) & self.distinct(value.shape)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        return self.base.interval(value, margin)


class BaselineRates(Chosen):
    """Rates at covariates of zero, which follow the coefficients to stay put at the centre."""

    centre: Any = None
    """The mean of each covariate, if there are any and the data's scales are known."""
    moves_in_a_step: Any = 1.0
    """For each move, its rate at that centre times the mean interval."""

    @classmethod
    def of(cls, allowed: Marks, **units: Array | None) -> Self:
        """Make the constraint of the rates of the `allowed` moves."""
        return cls.at(allowed, NonNegative(), "zero where allowed rules a move out", **units)

    def over_information(self, value: Array, slope: Free) -> Free:
        return slope / (self.moves_in_a_step + _RARE)

    def times_information(self, value: Array, step: Free) -> Free:
        return step * self.moves_in_a_step

    def leaders(self) -> tuple[str, ...]:
        return ("rate_coef",)

    def drift(self, changes: Mapping[str, Array], is_held: Mapping[str, np.ndarray]) -> Array:
        return -changes["rate_coef"] @ self.centre

    def shifted(self, value: Array, drift: Array) -> Array:
        return value * jnp.exp(drift)
