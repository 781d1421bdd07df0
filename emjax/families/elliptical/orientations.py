"""Covariances restricted through their principal axes (Celeux & Govaert 1995).

Each is a diagonal structure for the eigenvalues, turned by common axes or by a component's own.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.families.elliptical.degeneracy import back_to_floor, is_clear, least_eigenvalue
from emjax.families.elliptical.metrics import ByColumn, Matrices
from emjax.families.elliptical.structures import AcrossComponents, Floor, Structure
from emjax.families.elliptical.volumes import EqualVolume
from emjax.numerics.linalg import Square, diagonal, outer, symmetric
from emjax.parameters.constraints import Constraint, PositiveDefinite
from emjax.runtime.aliases import Counts, Free
from emjax.runtime.precision import epsilon

_SWEEPS = 3


class _Turned(Structure):
    has_principal_axes = True

    def __init__(self, spectrum: Structure):
        super().__init__(2)
        self.spectrum = spectrum
        stacked = _SpectraAndAxes(spectrum, isinstance(self, CommonAxes))
        self.constraint = AcrossComponents(stacked, PositiveDefinite(), self.n_axes)

    def _fit_spectrum(self, variances: ByColumn, counts: Counts, current: ByColumn) -> ByColumn:
        variances = jnp.maximum(variances, least_eigenvalue(variances))
        pooled = self.spectrum.pool(variances, counts)
        estimate = self.spectrum.estimate(pooled, counts, current, None)
        return self.spectrum.expand(estimate, *pooled.shape)


class OwnAxes(_Turned):
    """Covariances with restricted eigenvalues, and each component's own eigenvectors."""

    def estimate(
        self, pooled: Matrices, counts: Counts, current: Matrices, floor: Floor | None
    ) -> Array:
        variances, axes = jnp.linalg.eigh(pooled)
        return _compose(self._fit_spectrum(variances, counts, jnp.linalg.eigvalsh(current)), axes)


class CommonAxes(_Turned):
    """Covariances with the same eigenvectors in every component (Flury 1984).

    The M-step makes sweeps of plane rotations, each the best for the eigenvalues at hand.
    """

    def estimate(
        self, pooled: Matrices, counts: Counts, current: Matrices, floor: Floor | None
    ) -> Array:
        def spectrum(axes: Square) -> ByColumn:
            variances = _along(pooled, axes)
            return self._fit_spectrum(variances, counts, variances)

        def sweep(_: int, axes: Square) -> Square:
            weights = counts[:, None] / spectrum(axes)

            def rotate(axes: Square, pair: Array) -> tuple[Square, None]:
                plane = axes[:, pair]
                contrast = weights[:, pair[0]] - weights[:, pair[1]]
                form = jnp.tensordot(contrast, plane.T @ pooled @ plane, 1)
                angle = jnp.arctan2(-2 * form[0, 1], form[1, 1] - form[0, 0]) / 2
                cos, sin = jnp.cos(angle), jnp.sin(angle)
                return axes.at[:, pair].set(plane @ jnp.array([[cos, -sin], [sin, cos]])), None

            return jax.lax.scan(rotate, axes, jnp.array(np.triu_indices(len(axes), 1)).T)[0]

        axes = jax.lax.fori_loop(0, _SWEEPS, sweep, _common_axes(current))
        variances = spectrum(axes)
        if floor is not None and isinstance(self.spectrum, EqualVolume):
            before, after = floor.ridge @ axes**2 / _along(pooled, axes), floor.least @ axes**2
            rounding = least_eigenvalue(variances) / variances
            variances *= back_to_floor(before, after / variances, rounding)
        return _compose(variances, axes)


class _SpectraAndAxes(Constraint):
    """A constraint whose coordinates are the spectrum's, then an angle for each plane of axes."""

    spectrum: Structure = eqx.field(static=True)
    is_common: bool = eqx.field(static=True)

    def _spectrum_size(self, k: int, d: int) -> int:
        return self.spectrum.constraint.size((d,) if self.spectrum.is_shared else (k, d))

    def _axes(self, value: Matrices) -> Square:
        return _common_axes(value)[None] if self.is_common else jnp.linalg.eigh(value)[1]

    def size(self, shape: tuple[int, ...]) -> int:
        k, d, _ = shape
        return self._spectrum_size(k, d) + (1 if self.is_common else k) * d * (d - 1) // 2

    def displace(self, value: Array, free: Free) -> Array:
        (k, d, _), axes = value.shape, self._axes(value)
        split, variances = self._spectrum_size(k, d), self.spectrum.compact(_along(value, axes))
        moved = self.spectrum.constraint.displace(variances, free[:split])
        angles = free[split:].reshape(len(axes), d * (d - 1) // 2)
        half = jnp.zeros_like(axes).at[:, *np.triu_indices(d, 1)].set(angles / 2)
        identity, skew = jnp.eye(d, dtype=value.dtype), half - half.mT
        rotation = jnp.linalg.solve(identity - skew, identity + skew)  # Cayley's transform
        return _compose(self.spectrum.expand(moved, k, d), axes @ rotation)

    def difference(self, value: Array, other: Array) -> Free:
        """Invert `displace` to first order, which is all that a small step needs."""
        axes = self._axes(value)
        before, turned = _along(value, axes), axes.mT @ other @ axes
        spectra = self.spectrum.compact(before), self.spectrum.compact(diagonal(turned))
        growth = self.spectrum.constraint.difference(*spectra)
        gaps, scale = before[:, None, :] - before[:, :, None], outer(before, before)
        slope, curvature = turned * gaps / scale, gaps**2 / scale
        if self.is_common:
            slope, curvature = slope.sum(0, keepdims=True), curvature.sum(0, keepdims=True)
        angles = slope / (curvature + epsilon(value))
        return jnp.concatenate([growth, angles[:, *np.triu_indices(len(gaps[0]), 1)].ravel()])

    def violation(self, value: np.ndarray) -> str | None:
        variances = np.linalg.eigvalsh(value)
        units = value / variances[:, -1, None, None]
        products = units[:, None] @ units
        if self.is_common and np.abs(products - products.mT).max() > 1e-4:
            return "matrices with common eigenvectors"
        with np.errstate(divide="ignore", over="ignore"):
            are_clear = is_clear(variances[:, -1] / np.abs(variances[:, 0]), value)
        if not len(variances := variances[are_clear]):
            return None
        if self.spectrum.is_shared:
            return None if np.allclose(variances, variances[0], 1e-4, 0) else "of equal eigenvalues"
        return self.spectrum.constraint.violation(variances)


def _compose(variances: ByColumn, axes: Square) -> Float[Array, "k d d"]:
    return symmetric((axes * variances[:, None, :]) @ axes.mT)


def _along(matrices: Matrices, axes: Square) -> ByColumn:
    return (axes * (matrices @ axes)).sum(-2)


def _common_axes(matrices: Matrices) -> Float[Array, "d d"]:
    """Find common eigenvectors from a sum, with unequal weights so its eigenvalues do not tie."""
    weights = np.sqrt(np.arange(2, len(matrices) + 2)).astype(matrices.dtype)
    return jnp.linalg.eigh(jnp.tensordot(weights / diagonal(matrices).sum(-1), matrices, 1))[1]
