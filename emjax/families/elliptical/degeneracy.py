"""How flat a covariance can be in floating point, and components that have collapsed that far.

An M-step leaves a collapsed covariance at its floor, under any structure, and the flag looks for
it there.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from emjax.families.components import Components
from emjax.families.elliptical.metrics import ByColumn, Dense, Matrices, Metric
from emjax.families.elliptical.structures import Floor, Structure, average
from emjax.families.flags import Flag
from emjax.families.status import Status
from emjax.numerics.special import per_component
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts
from emjax.runtime.precision import epsilon

NO_VARIANCE = "there is no spread along a direction in {columns}"

_REACHED = 0.4
"""A variance is at its floor if the floor makes up this much of it."""
_NEAR = 1e-4
_THIN = 25.0
_ISOLATED_SIGMAS = 4.0


def least_pivots(variances: ByColumn) -> ByColumn:
    """Return the least variance, given the other columns, that rounding tells from zero."""
    return epsilon(variances) ** 0.75 * jnp.abs(variances)


def least_eigenvalue(variances: ByColumn) -> Float[Array, "k 1"]:
    """Return the least eigenvalue that outlasts the rounding of matrices with these traces."""
    return 4 * epsilon(variances) * variances.sum(-1, keepdims=True)


def variance_floor(mean: ByColumn, variances: ByColumn, scales: Scales) -> ByColumn:
    """Return the least variance, given the other columns, that floating point tells from zero."""
    eps = epsilon(mean)
    resolution = 4 * eps * jnp.abs(mean) + 1e-12 * scales.std
    smallest = float(jnp.finfo(mean.dtype).tiny) / eps
    return resolution**2 + least_pivots(variances) + smallest


def _floor(mean: ByColumn, variances: ByColumn, structure: Structure, scales: Scales) -> ByColumn:
    """Return a structure's floor: the one that its M-step imposes, and that its flag looks for."""
    floor = variance_floor(mean, variances, scales)
    # This may be traced, where one program serves several structures.
    if structure.has_principal_axes is not False:
        floor += jnp.where(structure.has_principal_axes, least_eigenvalue(variances), 0)
    return _pool(floor, jnp.ones_like(floor[:, 0]), structure)


def floored(
    scatter: Matrices,
    magnitude: ByColumn,
    mean: ByColumn,
    counts: Counts,
    structure: Structure,
    scales: Scales,
) -> tuple[Matrices, Floor]:
    """Pool the sample covariances, and add a ridge to those that are singular and to no other."""
    metric, eps = structure.metric, epsilon(mean)
    scatter = structure.pool(scatter, counts)
    variances = metric.diagonal(scatter)
    floor = _floor(mean, variances, structure, scales)
    magnitude = _pool(magnitude, counts, structure)
    regular = (metric(scatter).pivots > floor + 2 * eps * magnitude).all(-1)
    # A variance that cancellation has eaten is unknown, not zero: stay wide for one more step.
    unknown = math.sqrt(eps) * magnitude
    least = floor + 8 * eps * magnitude
    ridge = jnp.where(variances < unknown, floor + unknown, least)
    ridged = scatter + metric.from_diagonal(ridge)
    report = Floor(jnp.where(regular[:, None], least, ridge), least)
    return jnp.where(per_component(regular, scatter), scatter, ridged), report


def back_to_floor(before: ByColumn, after: ByColumn, rounding: ArrayLike) -> ByColumn:
    """Find factors that return a variance to its floor, once a common volume has lifted it off.

    A component's other variances grow in return, so its determinant is kept. The factors are all 1
    for a component that was not at the floor.

    Args:
        before: The ridge over each variance, before the components were given one volume.
        after: The least variance over each, afterwards.
        rounding: The like ratio for any floor that grows with the other variances.
    """
    d = before.shape[-1]
    if d == 1:
        return jnp.ones_like(before)
    is_lowered = (jnp.arange(d) == before.argmax(-1, keepdims=True)) & (before > _REACHED)
    factors = jnp.maximum(after, jax.lax.stop_gradient(rounding) ** (1 - 1 / d))
    factor = jnp.where(is_lowered, jnp.minimum(factors, 1), 1).min(-1, keepdims=True)
    return jnp.where(is_lowered, factor, factor ** (-1 / (d - 1)))


def is_clear(conditions: Float[np.ndarray, " k"], matrices: np.ndarray) -> Bool[np.ndarray, " k"]:
    """Mark the matrices whose condition numbers leave their determinants good to four digits."""
    return np.abs(conditions) * epsilon(matrices) < 3e-5


def collapse_flag(
    family: Components,
    mean: ByColumn,
    metric: Metric,
    structure: Structure,
    counts: Counts,
    scales: Scales,
) -> Flag:
    """Flag the components whose variance is at its floor, and the columns involved."""
    floor = _floor(mean, metric.diagonal(metric.covariance), structure, scales)
    # The floor over each column's variance given the others. At a collapse these sum to 1.
    flatness = floor * metric.diagonal(metric.precision)
    # A component that is down to one row can come no nearer than a ridge left by its last step.
    collapsed = flatness.sum(-1) > jnp.where(counts < 1.5 * scales.row_weight, _NEAR, _REACHED)
    involved = flatness > flatness.max(-1, keepdims=True) / 50
    return Flag(Status.COLLAPSED, NO_VARIANCE, collapsed, involved, family.entries_of(collapsed))


def spurious_flag(mean: ByColumn, metric: Metric, rows: Counts, collapse: Flag) -> Flag:
    """Flag components of few rows that are far thinner than the others, and not apart from them.

    A large sample always holds a few rows that lie close to a point or a plane. A component
    that fits them gains likelihood and describes nothing (McLachlan & Ng 2009, section 5.4.1).
    """
    k, d = mean.shape
    few = rows < 2 * (d if isinstance(metric, Dense) else 1) + 6
    thinness = (metric.precision * average(metric.covariance, rows)).reshape(k, -1).sum(-1) / d
    distances: Float[Array, "other k"] = (metric.whiten(mean.T - mean[..., None]) ** 2).sum(1)
    is_near = distances < (d**0.5 + _ISOLATED_SIGMAS) ** 2
    within = is_near & ~jnp.eye(k, dtype=bool) & (rows > 0)[:, None]
    spurious = few & (thinness > _THIN) & within.any(0) & ~collapse.raised
    return Flag(Status.SPURIOUS, "a few rows lie in a thin sliver", spurious)


def _pool(variances: ByColumn, counts: Counts, structure: Structure) -> ByColumn:
    metric = structure.metric
    return metric.diagonal(structure.pool(metric.from_diagonal(variances), counts))
