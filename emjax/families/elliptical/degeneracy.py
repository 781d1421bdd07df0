"""Components that have collapsed onto a few points, or nearly so."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.families.components import Components
from emjax.families.elliptical import floors
from emjax.families.elliptical.metrics import ByColumn, Dense, Matrices, Metric
from emjax.families.elliptical.structures import Structure, average
from emjax.families.flags import Flag
from emjax.families.status import Status
from emjax.numerics.special import per_component
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts
from emjax.runtime.precision import epsilon

NO_VARIANCE = "there is no spread along a direction in {columns}"

_THIN = 25.0
_ISOLATED_SIGMAS = 4.0


def variance_floor(mean: ByColumn, variances: ByColumn, scales: Scales) -> ByColumn:
    """Return the least variance, given the other columns, that floating point tells from zero."""
    eps = epsilon(mean)
    resolution = 4 * eps * jnp.abs(mean) + 1e-12 * scales.std
    smallest = float(jnp.finfo(mean.dtype).tiny) / eps
    return resolution**2 + floors.of_pivots(variances) + smallest


def _floor(mean: ByColumn, variances: ByColumn, structure: Structure, scales: Scales) -> ByColumn:
    """Return a structure's floor: the one that its M-step imposes, and that its flag looks for."""
    floor = variance_floor(mean, variances, scales)
    # This may be traced, where one program serves several structures.
    if structure.has_principal_axes is not False:
        floor += jnp.where(structure.has_principal_axes, floors.of_eigenvalues(variances), 0)
    return _pool(floor, jnp.ones_like(floor[:, 0]), structure)


def floored(
    scatter: Matrices,
    magnitude: ByColumn,
    mean: ByColumn,
    counts: Counts,
    structure: Structure,
    scales: Scales,
) -> tuple[Matrices, floors.Floor]:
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
    report = floors.Floor(jnp.where(regular[:, None], least, ridge), least)
    return jnp.where(per_component(regular, scatter), scatter, ridged), report


def collapse_flag(
    family: Components, mean: ByColumn, metric: Metric, structure: Structure, scales: Scales
) -> Flag:
    """Flag the components whose variance is at its floor, and the columns involved."""
    floor = _floor(mean, metric.diagonal(metric.covariance), structure, scales)
    # The floor over each column's variance given the others. At a collapse these sum to 1.
    flatness = floor * metric.diagonal(metric.precision)
    collapsed = flatness.sum(-1) > floors.REACHED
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
