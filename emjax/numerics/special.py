"""Logarithms that stay accurate, with finite derivatives, at the edges of their ranges."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 10
_IMPOSSIBLE = -1e30


@jax.custom_jvp
def safe_log(x: Array) -> Array:
    """Take `log(x)`, with zero derivative at 0 and a second one that never squares a tiny `x`."""
    return jnp.where(x > 0, jnp.log(x), -jnp.inf)


@safe_log.defjvp
def _safe_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (change,) = primals, tangents
    inside = jnp.where(x > 0, x, 1)
    unit = jax.lax.stop_gradient(inside)
    # Without the second `where`, XLA would multiply the two divisors after all.
    return safe_log(x), jnp.where(x > 0, change, 0) / unit / jnp.where(x > 0, inside / unit, 1)


def times_log(count: Array, log: Array) -> Array:
    """Compute `count * log`, where 0 log 0 is 0."""
    return count * jnp.where((count > 0) | jnp.isfinite(log), log, 0)


def dot_logs(
    probabilities: Float[Array, "k m"], counts: Float[Array, "m n"]
) -> Float[Array, "k n"]:
    """Compute `log(probabilities) @ counts`, where 0 log 0 is 0."""
    total = jnp.where(probabilities > 0, safe_log(probabilities), _IMPOSSIBLE) @ counts
    return jnp.where(total > _IMPOSSIBLE / 2, total, -jnp.inf)


def bounded_exp(x: Array) -> Array:
    """Take `exp(x)`, held low enough that a far component's density times zero weight is zero."""
    return jnp.exp(log_of_bounded_exp(x))


def log_of_bounded_exp(x: Array) -> Array:
    """Cap `x` at the highest exponent that `bounded_exp` allows."""
    return jnp.minimum(x, 0.4 * math.log(float(jnp.finfo(x.dtype).max)))


@jax.custom_jvp
def log_sigmoids(x: Array) -> tuple[Array, Array]:
    """Compute the logs of `sigmoid(x)` and of `sigmoid(-x)`, with one logarithm for both."""
    shared = jnp.log1p(jnp.exp(-jnp.abs(x)))
    return jnp.minimum(x, 0) - shared, jnp.minimum(-x, 0) - shared


@log_sigmoids.defjvp
def _log_sigmoids_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    up, down = log_sigmoids(*primals)
    return (up, down), (tangents[0] * jnp.exp(down), -tangents[0] * jnp.exp(up))


def log_one_minus_exp(x: Array) -> Array:
    """Compute `log(1 - exp(x))` for `x <= 0`, to full precision at both ends (Mächler 2012)."""
    is_near = x > -math.log(2)
    near, far = jnp.where(is_near, x, -1), jnp.where(is_near, -1, x)
    return jnp.where(is_near, safe_log(-jnp.expm1(near)), jnp.log1p(-jnp.exp(far)))


def log_sum(logs: Array) -> Array:
    """Add along the first axis, in logs. Where the sum is zero, so are its derivatives."""
    peak = jax.lax.stop_gradient(logs.max(0))
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    return safe_log(jnp.exp(logs - peak).sum(0)) + peak


def log_add(a: Array, b: Array) -> Array:
    """Add two arrays in logs, with finite derivatives where both are `-inf`."""
    return log_sum(jnp.stack(jnp.broadcast_arrays(a, b)))


def stirling_error(a: Array) -> Array:
    """Compute `lgamma(a)` less Stirling's approximation to it.

    Densities written with this lose no digits as a shape grows, where differences of `lgamma`
    lose them all.
    """
    is_small = a < _SHIFT
    small, large = jnp.where(is_small, a, 1), jnp.where(is_small, a + _SHIFT, a)
    inverse, series = 1 / large, jnp.zeros_like(a)
    for coefficient in reversed(_STIRLING):
        series = series * inverse**2 + coefficient
    # The ten factors a (a + 1) ... (a + 9), paired from both ends.
    pair = small * (small + 9)
    product = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    shift = (large - 0.5) * jnp.log(large) - (small - 0.5) * jnp.log(small) - jnp.log(product)
    return series * inverse + jnp.where(is_small, shift - _SHIFT, 0)


def log_rising_ratio(a: Array, n: Array) -> Array:
    """Compute `log(gamma(a + n) / (gamma(a) a^n))`, which tends to zero as `a` grows."""
    return (a + n - 0.5) * jnp.log1p(n / a) - n + (stirling_error(a + n) - stirling_error(a))


def per_component(values: Array, like: Array) -> Array:
    """Add axes to `(k, ...)` values so that they broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def ratio(total: Array, count: Array, otherwise: ArrayLike) -> Array:
    """Compute `total / count`, where a count too small to divide by gives `otherwise`."""
    count = per_component(count, total)
    occupied = count > float(jnp.finfo(count.dtype).tiny) ** 0.5
    return jnp.where(occupied, total / jnp.where(occupied, count, 1), jnp.asarray(otherwise))


def quotient(a: Array, b: Array) -> Array:
    """Divide, giving 1 where either is zero."""
    is_inside = (a > 0) & (b > 0)
    return jnp.where(is_inside, a, 1) / jnp.where(is_inside, b, 1)


def t_log_density(distance: Array, df: Array, d: Array | int) -> Array:
    """Return the t log-density at a squared Mahalanobis distance, less the determinant's term."""
    constant = log_rising_ratio(df / 2, jnp.asarray(d / 2, df.dtype)) - d * HALF_LOG_TWO_PI
    return constant - (df + d) / 2 * jnp.log1p(distance / df)


def two_derivatives(elementwise: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """Give the first and second derivatives of a function that acts on each entry alone."""
    ones = jnp.ones_like(at)
    return jax.jvp(lambda x: jax.jvp(elementwise, (x,), (ones,))[1], (at,), (ones,))
