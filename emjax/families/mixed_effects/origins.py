"""The covariance of random effects, restated for covariates that have another origin.

`random_covariance` is that of a group's effects where the covariates are zero. If the data lie `c`
standard deviations from there, the variance at the data is a difference of terms `c**2` times as
large, and plain arithmetic leaves none of its digits by `c = 1e8`, or in float32 by `c = 3000`. So
that difference is taken in twice the precision, and a matrix is rounded so as to keep it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.numerics.compensated import accurate_dot
from emjax.numerics.linalg import Square, symmetric
from emjax.parameters.semidefinite import SemiDefinite
from emjax.runtime.aliases import Free
from emjax.runtime.precision import epsilon

Origin = Float[Array, "*batch slopes"]

ROUNDINGS = 256
"""How many roundings of a matrix are tried. The best errs by about so many times less."""


def restating(origin: Origin) -> Square:
    """Make the matrix that takes a group's effects to those for the covariates less `origin`."""
    size = origin.shape[-1] + 1
    first_row = jnp.concatenate([jnp.zeros((*origin.shape[:-1], 1), origin.dtype), origin], -1)
    identity = jnp.eye(size, dtype=origin.dtype)
    return identity + identity[:, :1] * first_row[..., None, :]


def _plainly(covariance: Square, origin: Origin) -> Square:
    matrix = restating(origin)
    return symmetric(matrix @ covariance @ matrix.mT)


@jax.custom_jvp
@jax.jit
def about(covariance: Square, origin: Origin) -> Square:
    """Give the covariance of the effects for the covariates less `origin`, a constant."""
    if not origin.shape[-1]:
        return covariance
    terms = restating(origin)[..., 0, :]
    row, remainder = accurate_dot(covariance, terms[..., None, :])
    variance = accurate_dot(row, terms)[0] + (remainder * terms).sum(-1)
    is_first = np.arange(row.shape[-1]) == 0
    row = jnp.where(is_first, variance[..., None], row)
    rest = jnp.where(is_first[:, None], row[..., None, :], covariance)
    return jnp.where(is_first, row[..., None], rest)


@about.defjvp
def _about_jvp(primals: tuple[Square, Origin], tangents: Any) -> tuple[Square, Square]:
    return about(*primals), _plainly(tangents[0], primals[1])


def with_change(covariance: Square, change: Square, origin: Origin) -> Square:
    """Add to a covariance a `change` that is stated about `origin`."""
    moved = covariance + _plainly(change, -origin)
    if not origin.shape[-1]:
        return moved
    fixed, covariance, change = jax.lax.stop_gradient((moved, covariance, change))
    return _best_rounding(fixed, about(covariance, origin) + change, origin) + (moved - fixed)


@jax.jit
def _best_rounding(covariance: Square, wanted: Square, origin: Origin) -> Square:
    """Of matrices that differ in their last bits, choose that nearest `wanted` about `origin`."""
    steps = np.arange(ROUNDINGS).reshape(-1, *[1] * covariance.ndim) * np.sqrt(2)
    tries = covariance + covariance * (epsilon(covariance) * steps).astype(covariance.dtype)

    def errors(tries: Square) -> Array:
        return (about(tries, origin) - wanted)[..., :1, :1]

    is_corner = np.pad([[True]], (0, origin.shape[-1]))
    corrected = tries - jnp.where(is_corner, errors(tries), 0)
    # The steps themselves are errors too, so where there is no need the first is chosen.
    drift = jnp.abs(wanted[..., :1, :1]) * (epsilon(covariance) * steps).astype(covariance.dtype)
    best = (jnp.abs(errors(corrected)) + drift).argmin(0)
    return jnp.take_along_axis(corrected, best[None], 0)[0]


class EffectsCovariance(SemiDefinite):
    """A covariance of random effects, whose coordinates are those at the covariates' centre."""

    centred_unit: Any = None
    centre: Any = None

    @staticmethod
    def of(variance: Array, centre: Origin, units: Square) -> "EffectsCovariance":
        """Make the constraint in which a standardised effect has the errors' `variance` as unit."""
        unit = variance[..., None, None] * np.eye(len(units), dtype=units.dtype) / units
        centre = jnp.broadcast_to(centre, (*variance.shape, len(centre)))
        return EffectsCovariance(_plainly(unit, -centre), unit, centre)

    def displace(self, value: Array, free: Free) -> Array:
        change = SemiDefinite(self.centred_unit).change(about(value, self.centre), free)
        return with_change(value, change, self.centre)

    def difference(self, value: Array, other: Array) -> Free:
        pair = about(value, self.centre), about(other, self.centre)
        return SemiDefinite(self.centred_unit).difference(*pair)
