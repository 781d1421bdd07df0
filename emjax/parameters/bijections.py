"""Each constraint's whole set as the image of unbounded numbers, with the map's log-Jacobian.

A chart serves short steps: it may stop at a limit, keep a zero or leave the set far out. These
maps follow the chart where they can, but reach every inner point and never leave the set, as
`unconstrain` needs. A constraint that has no map here follows its `displace`, whose Jacobian is
found by differentiation.

The Jacobian is that of the distinct entries, less the last of any that have a fixed sum. Where
the set is curved, or entries are tied, it is the growth of area on the set.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emjax.numerics.linalg import diagonal, diagonal_matrix, factorize
from emjax.parameters.constraints import (
    Constraint,
    Location,
    Positive,
    PositiveDefinite,
    Probability,
    Real,
    Simplex,
    SumToZero,
)
from emjax.parameters.restricted import Restricted
from emjax.parameters.semidefinite import SemiDefinite
from emjax.parameters.sparse_simplex import SparseSimplex
from emjax.runtime.aliases import Free, Scalar
from emjax.runtime.precision import epsilon

_INSIDE = 1e-12
"""How far inside the set a value on its edge is taken to be, since the edge has no coordinates."""


def whole_set(plain: Constraint, in_units: Constraint) -> Constraint:
    """Choose the constraint to map by, of a parameter's own without the data's units and with.

    Limits in those units guard a fit against collapse, and are no part of the set. Coordinates that
    pass through a variance of zero reach each point twice.
    """
    if isinstance(plain, SemiDefinite):
        return PositiveDefinite()
    if isinstance(kind := plain.of_one_state(), Positive):
        return plain if _entrywise(kind) else Positive()
    return in_units


def mapped(constraint: Constraint, value: Array, free: Free) -> tuple[Array, Scalar]:
    """Give the point at coordinates `free` around `value`, and the log-Jacobian there."""
    if not free.size:
        return value, jnp.zeros((), value.dtype)
    if isinstance(constraint, Restricted):
        return _restricted(constraint, value, free)
    if (rule := _entrywise(constraint.of_one_state())) is not None:
        moved, terms = rule(constraint.of_one_state(), value, free.reshape(value.shape))
        return moved, terms.sum()
    # A subclass that moves in its own way has none of its parent's closed forms.
    rule = _CLOSED_FORMS.get(type(constraint.of_one_state()).displace, _by_differentiation)
    return rule(constraint, value, free)


def _entrywise(constraint: Constraint) -> Callable | None:
    rules = {Real.displace: _real, Positive.displace: _positive, Probability.displace: _probability}
    return rules.get(type(constraint).displace)


def _real(_: Real, value: Array, free: Array) -> tuple[Array, Array]:
    return value + free, jnp.zeros_like(value)


def _positive(constraint: Positive, value: Array, free: Array) -> tuple[Array, Array]:
    low = 0 if constraint.lower is None else jnp.minimum(constraint.lower, value)
    if constraint.upper is None:
        gap = jnp.where(value > low, value - low, _INSIDE * jnp.where(value > 0, value, 1))
        return low + gap * jnp.exp(free), jnp.log(gap) + free
    width = jnp.maximum(constraint.upper, value) - low
    share, terms = _probability(Probability(), (value - low) / width, free)
    return low + width * share, jnp.log(width) + terms


def _probability(_: Probability, value: Array, free: Array) -> tuple[Array, Array]:
    logits = jnp.log(_lifted(value)) - jnp.log(_lifted(1 - value)) + free
    return jax.nn.sigmoid(logits), jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)


def _lifted(value: Array) -> Array:
    return jnp.maximum(value, _INSIDE)


def _simplex(constraint: Constraint, value: Array, free: Free) -> tuple[Array, Scalar]:
    allowed = constraint.distinct(value.shape)
    moved = constraint.displace(jnp.where(allowed, _lifted(value), 0), free)
    constant = float(np.log(allowed.sum(-1)).sum() / 2)
    return moved, jnp.log(jnp.where(allowed, moved, 1)).sum() + constant


def _sum_to_zero(constraint: Constraint, value: Array, free: Free) -> tuple[Array, Scalar]:
    constant = -math.prod(value.shape[:-1]) * math.log(value.shape[-1]) / 2
    return constraint.displace(value, free), jnp.asarray(constant, value.dtype)


def _location(constraint: Constraint, value: Array, free: Free) -> tuple[Array, Scalar]:
    """Use that the map is linear and triangular: column `j` moves by coordinate `j` and earlier."""
    moved, d = constraint.displace(value, free), value.shape[-1] if value.ndim else 1

    def scales(j: Array) -> Scalar:
        unit = (jnp.arange(free.size) % d == j).astype(free.dtype)
        step = constraint.displace(jnp.zeros_like(value), unit).ravel()
        return jnp.log(jnp.where(unit > 0, step, 1)).sum()

    return moved, jax.vmap(scales)(jnp.arange(d)).sum()


def _matrices(constraint: Constraint, value: Array, free: Free) -> tuple[Array, Scalar]:
    d = value.shape[-1]
    is_regular = jnp.isfinite(factorize(value)[1]).all()
    lift = 16 * epsilon(value) * diagonal(value) + _INSIDE * (diagonal(value) == 0)
    value = jnp.where(is_regular, value, value + diagonal_matrix(lift))
    logs = free.reshape(-1, d * (d + 1) // 2)[:, np.flatnonzero(np.equal(*np.tril_indices(d)))]
    of_step = (logs * np.arange(d + 1, 1, -1, dtype=free.dtype)).sum() + logs.size * math.log(2)
    of_value = (d + 1) * jnp.log(diagonal(factorize(value)[0])).sum()
    return constraint.displace(value, free), of_step + of_value


def _by_differentiation(constraint: Constraint, value: Array, free: Free) -> tuple[Array, Scalar]:
    own = constraint.base if isinstance(constraint, Restricted) else constraint
    places = np.flatnonzero(own.distinct(value.shape))
    jacobian = jax.jacfwd(lambda u: constraint.displace(value, u).ravel()[places])(free)
    triangle: Any = jnp.linalg.qr(jacobian, "r")
    return constraint.displace(value, free), jnp.log(jnp.abs(diagonal(triangle))).sum()


def _restricted(constraint: Restricted, value: Array, free: Free) -> tuple[Any, Scalar]:
    kind, pattern = constraint.base.of_one_state(), constraint.pattern(value.shape)
    if (rule := _entrywise(kind)) is not None:
        steps = jnp.zeros(value.size, free.dtype).at[pattern.leaders].set(free)[pattern.groups]
        moved, terms = rule(kind, value, steps)
        return jnp.where(pattern.is_held, value, moved), terms.ravel()[pattern.leaders].sum()
    if isinstance(kind, Simplex):
        value = jnp.where(pattern.is_held, value, _lifted(value))
    if not constraint.base.is_symmetric():
        return _by_differentiation(constraint, value, free)
    # A straight line leaves the positive definite matrices at 1 / `reach` times this step. So each
    # line is squeezed into the part of it that lies within them.
    step, whitener = constraint.displace(value, free) - value, factorize(value)[1]
    reach = jnp.maximum(-jnp.linalg.eigvalsh(whitener @ step @ whitener.mT).min(), 0)
    of_line = _by_differentiation(constraint, value, jnp.zeros_like(free))[1]
    of_squeeze = -(free.size + 2) / 2 * jnp.log1p(reach**2)
    return value + step * jax.lax.rsqrt(1 + reach**2), of_line + of_squeeze


_CLOSED_FORMS: dict[Callable, Callable] = {
    Simplex.displace: _simplex,
    SparseSimplex.displace: _simplex,
    SumToZero.displace: _sum_to_zero,
    Location.displace: _location,
    PositiveDefinite.displace: _matrices,
}
