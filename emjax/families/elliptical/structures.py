"""The ways to restrict the components' covariances."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emjax.families.elliptical.metrics import ByColumn, Dense, Diagonal, Matrices, Metric
from emjax.numerics.special import per_component
from emjax.parameters.constraints import Constraint, Interval, Positive, PositiveDefinite
from emjax.runtime.aliases import Counts, Free


class Floor(NamedTuple):
    """What an M-step reports of the floor under its sample covariances."""

    ridge: ByColumn
    """What it added to the variances of a singular one; for the others, `least`."""
    least: ByColumn
    """The least variances, given the other columns, that its sums could have told from zero."""


class Structure:
    """How a covariance parameter is stored, constrained and estimated.

    This class serves those that only hold entries equal, or zero. Its subclasses do the others.
    """

    has_principal_axes = False

    def __init__(self, n_axes: int, is_shared: bool = False):
        """One covariance has `n_axes` axes of columns: 2 if full, 1 if diagonal, 0 if spherical."""
        self.n_axes, self.is_shared = n_axes, is_shared
        self.metric: type[Metric] = Dense if n_axes == 2 else Diagonal
        self.constraint: Constraint = PositiveDefinite() if n_axes == 2 else Positive()

    @property
    def relates_components(self) -> bool:
        """Whether it restricts the components' own matrices together. None is then conjugate."""
        return isinstance(self.constraint, AcrossComponents)

    def expand(self, covariance: Array, k: int, d: int) -> Matrices:
        """Expand the stored parameter to one matrix for each component."""
        if self.n_axes and not self.is_shared:
            return covariance
        covariance = covariance if self.n_axes else covariance[..., None]
        return jnp.broadcast_to(covariance, (k, d, d) if self.n_axes == 2 else (k, d))

    def compact(self, matrices: Matrices) -> Array:
        """Undo `expand`."""
        matrices = matrices if self.n_axes else matrices[..., 0]
        return matrices[0, ...] if self.is_shared else matrices

    def pool(self, scatter: Matrices, counts: Counts) -> Matrices:
        """Average the sample covariances over whatever the structure holds equal."""
        pooled = average(scatter, counts) if self.is_shared else scatter
        pooled = pooled if self.n_axes else pooled.mean(-1, keepdims=True)
        return jnp.broadcast_to(pooled, scatter.shape)

    def estimate(
        self, pooled: Matrices, counts: Counts, current: Matrices, floor: Floor | None
    ) -> Array:
        """Return the maximum-likelihood parameter, or if that is iterative, improve `current`.

        A component that `pooled` has at the `floor` stays there, unless the structure ties its
        variances to those of other components.
        """
        return self.compact(pooled)


FULL, DIAG = Structure(2), Structure(1)


class AcrossComponents(Constraint):
    """A restriction that relates components, and so does not apply to a lone family."""

    stacked: Constraint
    alone: Constraint
    n_axes: int = eqx.field(static=True)

    def _for(self, shape: tuple[int, ...]) -> Constraint:
        return self.stacked if len(shape) > self.n_axes else self.alone

    def size(self, shape: tuple[int, ...]) -> int:
        return self._for(shape).size(shape)

    def displace(self, value: Array, free: Free) -> Array:
        return self._for(value.shape).displace(value, free)

    def difference(self, value: Array, other: Array) -> Free:
        return self._for(value.shape).difference(value, other)

    def violation(self, value: np.ndarray) -> str | None:
        return self.alone.violation(value) or self._for(value.shape).violation(value)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        return self.alone.interval(value, margin)

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.alone.distinct(shape)


def average(matrices: Matrices, counts: Counts) -> Array:
    """Average the components' matrices, weighted by their counts."""
    return (matrices * per_component(counts / counts.sum(), matrices)).sum(0)
