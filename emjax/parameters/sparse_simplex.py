"""Probabilities of which some are zero by design."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from emjax.parameters.constraints import Mask, Simplex
from emjax.runtime.aliases import Free


class SparseSimplex(Simplex):
    """A simplex for each row of a mask, over its allowed entries. The others are no parameters."""

    rows: Mask = eqx.field(static=True)
    rule: str = eqx.field(static=True, default="zero where the model allows nothing else")

    @classmethod
    def over(cls, allowed: Bool[np.ndarray, "*rows entries"], **options: str) -> Self:
        """Make the constraint that keeps at zero every entry that `allowed` does not mark."""
        return cls(tuple(map(tuple, allowed.reshape(-1, allowed.shape[-1]).tolist())), **options)

    def distinct(self, shape: tuple[int, ...]) -> Bool[np.ndarray, "..."]:
        """Mark the entries of a parameter of this shape that may be above zero."""
        return np.resize(self.rows, shape)

    def _packing(self) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Find the order that puts allowed entries first, and the contrasts that are then free.

        Helmert's first contrasts involve only the first entries.
        """
        mask = np.array(self.rows)
        order = np.argsort(~mask, stable=True)
        return order, np.nonzero(np.take_along_axis(mask, order, -1)[:, 1:])

    def _permuted(self, value: Array, order: np.ndarray) -> Array:
        return value.reshape(-1, *order.shape)[:, np.arange(len(order))[:, None], order]

    def _packed(self, value: Array, free: Free) -> tuple[Array, Array]:
        """Put the allowed entries first, and pad the coordinates to those of a full simplex."""
        order, places = self._packing()
        packed = self._permuted(value, order)
        steps = free.reshape(len(packed), len(places[0]))
        return packed, jnp.zeros_like(packed[..., 1:]).at[:, *places].set(steps)

    def size(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-1]) // len(self.rows) * sum(sum(row) - 1 for row in self.rows)

    def displace(self, value: Array, free: Free) -> Array:
        moved = super().displace(*self._packed(value, free))
        return self._permuted(moved, np.argsort(self._packing()[0])).reshape(value.shape)

    def difference(self, value: Array, other: Array) -> Free:
        order, places = self._packing()
        packed = self._permuted(value, order)
        steps = super().difference(packed, self._permuted(other, order))
        return steps.reshape(packed[..., 1:].shape)[:, *places].ravel()

    def _on_packed(self, method: Callable[[Array, Free], Free], value: Array, free: Free) -> Free:
        packed, full = self._packed(value, free)
        return method(packed, full).reshape(full.shape)[:, *self._packing()[1]].ravel()

    def over_information(self, value: Array, slope: Free) -> Free:
        return self._on_packed(super().over_information, value, slope)

    def times_information(self, value: Array, step: Free) -> Free:
        return self._on_packed(super().times_information, value, step)

    def violation(self, value: np.ndarray) -> str | None:
        return self.rule if value[~self.distinct(value.shape)].any() else super().violation(value)

    def on_boundary(self, value: Array) -> Bool[Array, "..."]:
        allowed = self.distinct(value.shape)
        return super().on_boundary(value) & allowed & (allowed.sum(-1, keepdims=True) > 1)
