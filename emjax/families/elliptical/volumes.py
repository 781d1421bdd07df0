"""Covariances that share their volume or their shape (Celeux & Govaert 1995)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.families.elliptical.degeneracy import back_to_floor, is_clear, least_pivots
from emjax.families.elliptical.metrics import Dense, Diagonal, Matrices
from emjax.families.elliptical.structures import AcrossComponents, Floor, Structure, average
from emjax.numerics.linalg import contrasts, symmetric
from emjax.numerics.special import per_component
from emjax.parameters.constraints import Constraint
from emjax.runtime.aliases import Counts, Free

_ALTERNATIONS = 8


class _Restriction(Structure):
    def __init__(self, free: Structure):
        super().__init__(free.n_axes)
        stacked = _VolumesAndShapes(free.constraint, isinstance(self, EqualVolume))
        self.constraint = AcrossComponents(stacked, free.constraint, free.n_axes)


class EqualVolume(_Restriction):
    """Covariances with equal determinants."""

    def estimate(
        self, pooled: Matrices, counts: Counts, current: Matrices, floor: Floor | None
    ) -> Array:
        volumes = jnp.exp(_log_volumes(pooled))
        growth = average(volumes, counts) / volumes
        scaled = pooled * per_component(growth, pooled)
        if floor is None:
            return scaled
        if self.metric is Diagonal:
            return scaled * back_to_floor(floor.ridge / pooled, floor.least / scaled, 0)
        metric = Dense(pooled)
        before, least = (metric.times(metric.whitener**2, variances) for variances in floor)
        # Unless the flat direction is a column, its pivot is a difference, and suffers rounding.
        rounding = least_pivots((jnp.tril(metric.factor, -1) ** 2).sum(-1)) / metric.pivots
        factors = back_to_floor(before, least / growth[:, None], rounding)
        root = metric.factor * jnp.sqrt(factors * growth[:, None])[:, None]
        is_lowered = per_component((factors != 1).any(-1), scaled)
        return jnp.where(is_lowered, symmetric(root @ root.mT), scaled)


class EqualShape(_Restriction):
    """Covariances proportional to one matrix. The M-step alternates volumes and that matrix."""

    def estimate(
        self, pooled: Matrices, counts: Counts, current: Matrices, floor: Floor | None
    ) -> Array:
        k, d = pooled.shape[:2]

        def alternate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            shape = average(pooled / per_component(state[0], pooled), counts)[None]
            return (self.metric(shape).precision * pooled).reshape(k, -1).sum(-1) / d, shape

        first = jnp.exp(_log_volumes(current)), pooled[:1]
        volumes, shape = jax.lax.fori_loop(0, _ALTERNATIONS, alternate, first)
        return per_component(volumes, pooled) * shape


class _VolumesAndShapes(Constraint):
    """A constraint whose coordinates are log-volumes and shapes, one of the two being common."""

    base: Constraint
    equal_volume: bool = eqx.field(static=True)

    def _counts(self, k: int) -> tuple[int, int]:
        return (1, k) if self.equal_volume else (k, 1)

    def size(self, shape: tuple[int, ...]) -> int:
        n_volumes, n_shapes = self._counts(shape[0])
        return n_volumes + n_shapes * (self.base.size(shape[1:]) - 1)

    def displace(self, value: Array, free: Free) -> Array:
        (n_volumes, n_shapes), basis = self._counts(len(value)), _traceless(value)
        steps = free[n_volumes:].reshape(n_shapes, len(basis)) @ basis
        steps = jnp.broadcast_to(steps, (len(value), basis.shape[1]))
        scale = per_component(jnp.exp(free[:n_volumes]), value)
        return scale * self.base.displace(value, steps.ravel())

    def difference(self, value: Array, other: Array) -> Free:
        n_volumes, n_shapes = self._counts(len(value))
        growth = _log_volumes(other) - _log_volumes(value)
        steps = self.base.difference(value, other / per_component(jnp.exp(growth), other))
        shapes = steps.reshape(len(value), -1)[:n_shapes] @ _traceless(value).T
        return jnp.concatenate([growth[:n_volumes], shapes.ravel()])

    def violation(self, value: np.ndarray) -> str | None:
        matrices = value if value.ndim == 3 else value[..., None] * np.eye(value.shape[-1])
        # Rounding blurs the volume and shape of a matrix that is nearly singular.
        inflation = np.einsum("kjj,kjj->k", matrices, np.linalg.inv(matrices))
        matrices = matrices[is_clear(inflation, value)]
        if not len(matrices):
            return None
        log_volumes = np.linalg.slogdet(matrices)[1] / value.shape[-1]
        if self.equal_volume:
            return "of equal determinants" if np.ptp(log_volumes) > 1e-4 else None
        shapes = matrices / np.exp(log_volumes)[:, None, None]
        deviations = np.sqrt(np.diag(shapes[0]))
        gaps = np.abs(shapes - shapes[0]) / np.outer(deviations, deviations)
        return "proportional across components" if gaps.max() > 1e-4 else None


def _log_volumes(value: Matrices) -> Float[Array, " k"]:
    return jnp.log((Dense if value.ndim == 3 else Diagonal)(value).pivots).mean(-1)


def _traceless(value: Matrices) -> Float[np.ndarray, "m-1 m"]:
    """Return an orthonormal basis of the coordinates that leave the determinant unchanged."""
    d = value.shape[-1]
    is_diagonal = np.equal(*np.tril_indices(d)) if value.ndim == 3 else np.ones(d, bool)
    axes = np.eye(len(is_diagonal))
    return np.vstack([contrasts(d) @ axes[is_diagonal], axes[~is_diagonal]]).astype(value.dtype)
