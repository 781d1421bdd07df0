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

from emjax.numerics.linalg import Square, diagonal, symmetric
from emjax.numerics.special import ratio
from emjax.parameters.semidefinite import SemiDefinite
from emjax.runtime.aliases import Free
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import anywhere_in_batch

Origin = Float[Array, "*batch slopes"]

FINER = 4096
"""About how many times finer than its corner's last bit a matrix holds its variance at the data."""

_STEPS = np.arange(-96, 96)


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
    row, remainder = _accurate_dot(covariance, terms[..., None, :])
    variance = _accurate_dot(row, terms)[0] + (remainder * terms).sum(-1)
    is_first = np.arange(row.shape[-1]) == 0
    row = jnp.where(is_first, variance[..., None], row)
    rest = jnp.where(is_first[:, None], row[..., None, :], covariance)
    return jnp.where(is_first, row[..., None], rest)


@about.defjvp
def _about_jvp(primals: tuple[Square, Origin], tangents: tuple) -> tuple[Square, Square]:
    return about(*primals), _plainly(tangents[0], primals[1])


def with_change(covariance: Square, change: Square, origin: Origin) -> Square:
    """Add to a covariance a `change` that is stated about `origin`."""
    moved = covariance + _plainly(change, -origin)
    if not origin.shape[-1]:
        return moved
    rough, covariance, change = jax.lax.stop_gradient((moved, covariance, change))
    return _rounded_well(rough, about(covariance, origin) + change, origin) + (moved - rough)


@jax.jit
def _rounded_well(covariance: Square, wanted: Square, origin: Origin) -> Square:
    """Mend the last bits of matrices whose rounding would show in `wanted`, about `origin`."""
    rounding = epsilon(covariance)
    shows = rounding * covariance[..., 0, 0] > max(1e-11, 100 * rounding) * wanted[..., 0, 0]
    nearest = jnp.vectorize(_nearest, signature="(q,q),(q,q),(s)->(q,q)")
    is_needed = anywhere_in_batch(shows.any())
    return jax.lax.cond(is_needed, nearest, lambda own, *_: own, covariance, wanted, origin)


def _nearest(covariance: Square, wanted: Square, origin: Origin) -> Square:
    """Search the matrices that differ by a few last bits, for the nearest to `wanted`.

    The corner's last bit is too coarse alone. Those of the farthest slope's two entries are worth
    unrelated fractions of it, so some combination of the three comes close.
    """
    slope = 1 + (origin**2 * diagonal(covariance)[1:]).argmax()
    distance, bits = origin[slope - 1], jnp.spacing(jnp.abs(covariance))
    steps = _STEPS.astype(covariance.dtype)
    cross, own = steps[:, None] * bits[0, slope], steps * bits[slope, slope]
    errors = (about(covariance, origin) - wanted)[0, 0] + distance * (2 * cross + distance * own)
    corner = -jnp.nan_to_num(jnp.round(errors / bits[0, 0])) * bits[0, 0]
    # The steps also move the covariance of the intercept with that slope.
    unit = jnp.sqrt(ratio(jnp.abs(wanted[0, 0]), wanted[slope, slope], 0))
    costs = jnp.abs(errors + corner) + unit * (jnp.abs(cross) + jnp.abs(distance * own))
    i, j = jnp.divmod(costs.argmin(), len(steps))
    places = jnp.array([0, 0, slope, slope]), jnp.array([0, slope, 0, slope])
    return covariance.at[places].add(jnp.stack([corner[i, j], cross[i, 0], cross[i, 0], own[j]]))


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


def _halves(a: Array) -> tuple[Array, Array]:
    """Split numbers into two parts, so short that the product of any two parts is exact."""
    kind = jnp.finfo(a.dtype)
    high = jax.lax.reduce_precision(a, kind.nexp, (kind.nmant + 1) // 2 - 1)
    return high, a - high


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Add, and give what the rounding of the sum left out."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _accurate_dot(a: Float[Array, "*batch n"], b: Float[Array, "*batch n"]) -> tuple[Array, Array]:
    """Give the inner products over a short last axis, and what their rounding leaves out.

    No product is rounded, so a compiler that fuses multiplications with additions changes nothing.
    """
    terms = jnp.concatenate([x * y for x in _halves(a) for y in _halves(b)], -1)

    def add(sums: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        total, lost = _two_sum(sums[0], term)
        return (total, sums[1] + lost), None

    zeros = jnp.zeros_like(terms[..., 0])
    return _two_sum(*jax.lax.scan(add, (zeros, zeros), jnp.moveaxis(terms, -1, 0))[0])
