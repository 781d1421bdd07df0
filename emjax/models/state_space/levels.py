"""The level of a series, which lies in `offset` or, along a unit root, in the state.

Where the rows or the covariates are far from zero, the level dwarfs all else. Coordinates and sums
are therefore taken about it.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.models.state_space.system import Scaled, System
from emjax.runtime.trees import is_traced

State = Float[Array, " n"]


def has_unit_root(transition: Array | None) -> bool:
    """Say whether a transition is given, on the host, that leaves some state as it is."""
    if transition is None or is_traced(transition) or not np.isfinite(transition).all():
        return False
    if (size := round(transition.size**0.5)) ** 2 != transition.size:
        return False
    return bool(np.linalg.matrix_rank(np.reshape(transition, (size, size)) - np.eye(size)) < size)


def _lasting(system: System) -> Float[Array, "n n"]:
    """Make the projection onto the states that the transition leaves as they are."""
    identity = jnp.eye(len(system.transition), dtype=system.transition.dtype)
    _, sizes, axes = jnp.linalg.svd(jax.lax.stop_gradient(system.transition) - identity)
    return axes.T * (sizes <= len(sizes) * np.finfo(sizes.dtype).eps * sizes[0]) @ axes


def level_of(system: System) -> State:
    """Give the part of the initial mean that lasts, as a constant."""
    return _lasting(system) @ jax.lax.stop_gradient(system.initial_mean)


def lowered(system: System, level: State) -> System:
    """Take a lasting `level` from the state and give it to the offset, which changes no row."""
    offset = system.offset + system.loadings @ level
    return system._replace(offset=offset, initial_mean=system.initial_mean - level)


def taking_up(system: System, shift: Float[Array, " d"], columns: Bool[np.ndarray, " d"]) -> State:
    """Find the lasting state that adds `shift` to some columns, as nearly as any does."""
    loadings = system.loadings[columns]
    scale = 1 / jnp.maximum(jnp.abs(loadings).max(1), np.finfo(loadings.dtype).tiny)
    return jnp.linalg.pinv(loadings * scale[:, None] @ _lasting(system)) @ (shift[columns] * scale)


class Level(Scaled):
    """`offset` or `initial_mean`, which keep the rows' level as `coef` and `loadings` move."""

    is_offset: bool = eqx.field(static=True, default=True)
    has_unit_root: bool = eqx.field(static=True, default=False)
    system: Any = None
    centre: Any = None
    """That of the covariates."""

    def leaders(self) -> tuple[str, ...]:
        return ("coef", "loadings") if self.has_unit_root else ("coef",) * self.is_offset

    def drift(self, changes: Mapping[str, Array], is_held: Mapping[str, np.ndarray]) -> Array:
        system, loadings = self.system, self.system.loadings
        shift, state = jnp.zeros_like(system.offset), jnp.zeros_like(system.initial_mean)
        if "coef" in changes:
            shift -= changes["coef"] @ self.centre
        if "loadings" in changes:
            shift -= changes["loadings"] @ level_of(system)
            loadings = loadings + changes["loadings"]
        if self.has_unit_root and is_held["offset"].any() and not is_held["initial_mean"].any():
            state = taking_up(system, shift, is_held["offset"])
        return shift - loadings @ state if self.is_offset else state
