"""Where the parameters of an item response model may lie, and what identifies them."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.families.regression.design import Thresholds
from emjax.numerics.linalg import factorize, outer, symmetric
from emjax.parameters.constraints import Constraint, Interval, Mask, Real
from emjax.parameters.restrictions import Fixed, Implies, Restriction
from emjax.runtime.aliases import Free
from emjax.runtime.refusals import RefusalError

Loadings = Float[Array, "*k items traits"]

_SHORTEST_ROW = 1e-3
_STEEPEST = 10.0
"""It leaves an item 3% of its variance. One that comes so far is bound for infinity, and stops."""


def is_at_limit(discrimination: Loadings) -> Bool[Array, "*k items"]:
    """Mark the items that can become no steeper."""
    return (discrimination**2).sum(-1) > 0.999 * _STEEPEST**2


class Discriminations(Real, Implies):
    """Numbers up to a limit, with the rotation of the traits settled and any ties across items."""

    is_shared: bool = eqx.field(static=True, default=False)
    is_correlated: bool = eqx.field(static=True, default=False)

    def has_natural_unit(self) -> bool:
        return True

    def displace(self, value: Array, free: Free) -> Array:
        moved = super().displace(value, free)
        most = jnp.maximum((value**2).sum(-1, keepdims=True), _STEEPEST**2)
        excess = (moved**2).sum(-1, keepdims=True) / most
        return moved * jax.lax.stop_gradient(jax.lax.rsqrt(jnp.maximum(excess, 1)))

    def implied(self, name: str, shape: tuple[int, ...], fixed: Fixed) -> Fixed:
        if name in fixed:
            return fixed
        held = fixed.restrictions.get(name, Restriction()).held
        places = np.arange(math.prod(shape)).reshape(-1, *shape[-2:])
        if shape[-1] > 1 and not held:
            if self.is_shared or self.is_correlated:
                raise RefusalError(
                    "several traits that are correlated, or whose items share a discrimination, "
                    "need a pattern: give discrimination, and name its zeros in fixed"
                )
            return fixed.restricting(
                name, normalised=places[:, ~np.tri(*shape[-2:], dtype=bool)].ravel().tolist()
            )
        if not self.is_shared:
            return fixed
        by_trait = (np.setdiff1d(own, held).tolist() for own in places.mT.reshape(-1, shape[-2]))
        return fixed.restricting(name, ties=[tuple(own) for own in by_trait if len(own) > 1])


def in_standard_form(loadings: Loadings) -> Loadings:
    """Turn the traits so that the first items make a lower triangle with a positive diagonal.

    One trait is instead made to rise with the items on the whole.
    """
    if loadings.shape[-1] == 1:
        return jnp.where(loadings.sum(-2, keepdims=True) < 0, -loadings, loadings)
    axes, triangle = jnp.linalg.qr(loadings[..., : loadings.shape[-1], :].mT)
    signs = jnp.where(jnp.diagonal(triangle, 0, -2, -1) < 0, -1, 1)[..., None, :]
    return jnp.where(np.tri(*loadings.shape[-2:], dtype=bool), loadings @ axes * signs, 0)


def own_axes(loadings: Loadings) -> Float[Array, "*k traits traits"]:
    """Find orthonormal axes that turn with the traits: the steepest item's, and so on.

    On nodes that follow them, the likelihood depends on neither a rotation nor the items' order.
    """
    size, axes = loadings.shape[-1], []
    spare = _SHORTEST_ROW * jnp.eye(size, dtype=loadings.dtype)
    rest = jnp.concatenate(
        [loadings, jnp.broadcast_to(spare, (*loadings.shape[:-2], size, size))], -2
    )
    # Without this, rounding would choose anew between items that are equally steep.
    preference = 1 - 1e-5 * np.arange(rest.shape[-2], dtype=rest.dtype)[:, None]
    for _ in range(size):
        longest = ((rest**2).sum(-1, keepdims=True) * preference).argmax(-2, keepdims=True)
        row = jnp.take_along_axis(rest, longest, -2)
        axes.append(row * jax.lax.rsqrt((row**2).sum(-1, keepdims=True)))
        rest -= (rest * axes[-1]).sum(-1, keepdims=True) * axes[-1]
    return jnp.concatenate(axes, -2).mT


class ItemIntercepts(Constraint):
    """An intercept for each level of an item but its first, then zeros. They may have to fall."""

    exists: Mask | None = eqx.field(static=True, default=None)
    is_ordered: bool = eqx.field(static=True, default=False)

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(True if self.exists is None else np.array(self.exists), shape)

    def size(self, shape: tuple[int, ...]) -> int:
        return int(self.distinct(shape).sum())

    def _rising(self, value: Array) -> Array:
        """Change the sign, and continue upwards past an item's last level."""
        exists = self.distinct(value.shape)
        last = jnp.where(exists, -value, -jnp.inf).max(-1, keepdims=True)
        return jnp.where(exists, -value, last + (~exists).cumsum(-1).astype(value.dtype))

    def displace(self, value: Array, free: Free) -> Array:
        exists = self.distinct(value.shape)
        step = jnp.where(exists, free[exists.cumsum(dtype=np.int32).reshape(value.shape) - 1], 0)
        if not self.is_ordered:
            return value + step
        return jnp.where(exists, -Thresholds().displace(self._rising(value), step), value)

    def difference(self, value: Array, other: Array) -> Free:
        places = np.flatnonzero(self.distinct(value.shape)).astype(np.int32)
        if not self.is_ordered:
            return (other - value).ravel()[places]
        return Thresholds().difference(self._rising(value), self._rising(other))[places]

    def violation(self, value: np.ndarray) -> str | None:
        exists = self.distinct(value.shape)
        if value[~exists].any():
            return "zero past each item's last level"
        falls = np.diff(value)[exists[..., 1:]] < 0
        return "decreasing for each item" if self.is_ordered and not falls.all() else None


class Correlations(Constraint):
    """Correlation matrices. Coordinates add to the Cholesky factor's rows over its diagonal."""

    def is_symmetric(self) -> bool:
        return True

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.triu(np.ones(shape, bool), 1)

    def size(self, shape: tuple[int, ...]) -> int:
        return int(self.distinct(shape).sum())

    def _ratios(self, value: Array) -> Array:
        factor = factorize(value)[0]
        return factor / jnp.diagonal(factor, 0, -2, -1)[..., None]

    def displace(self, value: Array, free: Free) -> Array:
        size = value.shape[-1]
        rows = (
            self._ratios(value)
            .at[..., *np.tril_indices(size, -1)]
            .add(free.reshape(*value.shape[:-2], -1))
        )
        scale = jax.lax.rsqrt((rows**2).sum(-1))
        return jnp.where(
            np.eye(size, dtype=bool), 1, symmetric(rows @ rows.mT * outer(scale, scale))
        )

    def difference(self, value: Array, other: Array) -> Free:
        change = self._ratios(other) - self._ratios(value)
        return change[..., *np.tril_indices(value.shape[-1], -1)].ravel()

    def violation(self, value: np.ndarray) -> str | None:
        has_ones = np.allclose(np.diagonal(value, 0, -2, -1), 1, atol=1e-5)
        is_valid = has_ones and np.allclose(value, value.mT, atol=1e-5)
        return None if is_valid and np.linalg.eigvalsh(value).min() > 0 else "a correlation matrix"

    def on_boundary(self, value: Array) -> Array:
        is_singular = jnp.linalg.eigvalsh(value)[..., :1, None] < _SHORTEST_ROW
        return is_singular & ~np.eye(value.shape[-1], dtype=bool)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        fisher, reach = np.arctanh(value), margin / (1 - value**2)
        return np.tanh(fisher - reach), np.tanh(fisher + reach)
