"""Both tails of the standard distributions, as logs that keep their digits and their derivatives.

Each function gives `log P(Y <= y)` and `log P(Y > y)`, for any finite `y` and with broadcasting.
JAX's incomplete gamma and beta functions underflow, and lack derivatives by the shapes. Here the
smaller tail is the density at `y` times a smooth integral, which a fixed Gauss-Legendre rule
evaluates at one cost for all shapes, and which can be differentiated any number of times.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike

from emjax.numerics.special import (
    HALF_LOG_TWO_PI,
    bounded_exp,
    log_one_minus_exp,
    log_rising_ratio,
    safe_log,
    stirling_error,
)

Tails = tuple[Array, Array]

_NODES = 32
_SERIES_TERMS = 4
"""So many terms of a lower tail are summed first, since a small shape makes it slow to decay."""
_FRACTION_FROM, _FRACTION_TERMS = 5.0, 24


def within(tails: Tails, is_below: ArrayLike, is_above: ArrayLike = False) -> Tails:
    """Put in the tails of the values below the support, and of those at or above its top."""
    lower = jnp.where(is_below, -jnp.inf, jnp.where(is_above, 0, tails[0]))
    return lower, jnp.where(is_below, 0, jnp.where(is_above, -jnp.inf, tails[1]))


def normal_tails(z: Array) -> Tails:
    """Give the tails of the standard normal distribution."""
    size = jnp.where(z < 0, -z, z)
    is_far = size > _FRACTION_FROM
    near, far = jnp.where(is_far, 0, size), jnp.where(is_far, size, _FRACTION_FROM)
    hazard = far
    for n in range(_FRACTION_TERMS, 0, -1):  # Laplace's continued fraction.
        hazard = far + n / hazard
    log_far = -(far**2) / 2 - HALF_LOG_TWO_PI - jnp.log(hazard)
    return _both(jnp.where(is_far, log_far, jnp.log(erfc(near / math.sqrt(2)) / 2)), z < 0)


def extreme_value_tails(z: Array) -> Tails:
    """Give the tails of the Gumbel distribution of minima, which is the log of an exponential."""
    is_rare = z < math.log(float(jnp.finfo(z.dtype).eps))
    lower = log_one_minus_exp(-bounded_exp(jnp.where(is_rare, 0, z)))
    return jnp.where(is_rare, z, lower), -bounded_exp(z)


def t_tails(t: Array, df: Array) -> Tails:
    """Give the tails of Student's t distribution."""
    t, df = _alike(t, df)
    # The incomplete beta function sees only the square of t, and so has no slope at zero.
    is_central = t**2 < float(jnp.finfo(t.dtype).eps) ** 0.5 * jnp.minimum(df, 1)
    near, far = jnp.where(is_central, t, 0), jnp.abs(jnp.where(is_central, 1, t))
    peak = jnp.exp(log_rising_ratio(df / 2, jnp.full_like(df, 0.5)) - HALF_LOG_TWO_PI)
    central = jnp.log1p(2 * peak * near * (1 - (1 + 1 / df) * near**2 / 6))
    outer = incomplete_beta(df / 2, 0.5, jnp.log(df) - 2 * jnp.log(far))[0]
    return _both(jnp.where(is_central, central, outer) - math.log(2), is_central | (t < 0))


def gamma_tails(y: Array, log_mean: Array, shape: Array) -> Tails:
    """Give the tails of the gamma distribution with this log of the mean, and this shape."""
    log_x = jnp.log(jnp.where(y > 0, y, 1)) - log_mean + jnp.log(shape)
    return within(incomplete_gamma(shape, log_x), y <= 0)


def beta_tails(y: Array, a: Array, b: Array) -> Tails:
    """Give the tails of the beta distribution."""
    inside = jnp.where((y > 0) & (y < 1), y, 0.5)
    return within(incomplete_beta(a, b, jnp.log(inside) - jnp.log1p(-inside)), y <= 0, y >= 1)


def poisson_tails(y: Array, log_mean: Array) -> Tails:
    """Give the tails of the Poisson distribution with this log of the mean."""
    upper, lower = incomplete_gamma(_count(y) + 1, log_mean)
    return within((lower, upper), y < 0)


def binomial_tails(y: Array, trials: Array | int, log_odds: Array) -> Tails:
    """Give the tails of the binomial distribution with these log-odds of a success."""
    failures = jnp.maximum(trials - _count(y), 1)
    return within(incomplete_beta(failures, _count(y) + 1, -log_odds), y < 0, y >= trials)


def negative_binomial_tails(y: Array, log_mean: Array, shape: Array) -> Tails:
    """Give the tails of the negative binomial distribution of variance `mean + mean**2 / shape`."""
    return within(incomplete_beta(shape, _count(y) + 1, jnp.log(shape) - log_mean), y < 0)


def incomplete_gamma(a: ArrayLike, log_x: ArrayLike) -> Tails:
    """Give the logs of the regularised incomplete gamma functions `P(a, x)` and `Q(a, x)`."""
    a, log_x = _alike(a, log_x)
    is_zero = log_x == -jnp.inf
    log_x = jnp.where(is_zero, 0, log_x)
    is_lower = log_x < jnp.log1p(a)
    return within(_both(_gamma_tail(a, log_x), is_lower), is_zero)


def incomplete_beta(a: ArrayLike, b: ArrayLike, logit_x: ArrayLike) -> Tails:
    """Give the logs of the regularised incomplete beta function `I_x(a, b)`, and of 1 less it."""
    a, b, logit_x = _alike(a, b, logit_x)
    z = jnp.where(jnp.isinf(logit_x), 0, jnp.asarray(logit_x))
    is_lower = z < jnp.log1p(a) - jnp.log1p(b)
    mirrored = jnp.where(is_lower, jnp.stack([a, b, z]), jnp.stack([b, a, -z]))
    return within(_both(_beta_tail(*mirrored), is_lower), logit_x == -jnp.inf, logit_x == jnp.inf)


def _count(y: Array) -> Array:
    return jnp.floor(jnp.maximum(y, 0))


def _alike(*values: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(*values, float)
    return jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values))


def _both(log_tail: Array, is_lower: Array) -> Tails:
    """Complete the pair, given one tail. Rounding must not leave the other with nothing."""
    log_tail = jnp.where(log_tail >= 0, -float(jnp.finfo(log_tail.dtype).eps), log_tail)
    other = log_one_minus_exp(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def excess(u: Array) -> Array:
    """Compute `exp(u) - 1 - u`."""
    return jnp.where(u < 1, jnp.expm1(jnp.where(u < 1, u, 0)), bounded_exp(u) - 1) - u


def _log_integral(decay: Callable[[Array], Array], slope: Array, curvature: Array) -> Array:
    """Integrate `exp(-decay(s))` over positive `s`, for a convex `decay` that rises from zero.

    Its slope and curvature at zero give a first guess at where the integrand becomes negligible.
    """
    depth = -math.log(float(jnp.finfo(slope.dtype).eps))
    end = 2 * depth / (slope + jnp.hypot(slope, jnp.sqrt(2 * depth * curvature)))
    end = jax.lax.stop_gradient(end)
    for _ in range(2):  # Newton's method, on the logs of both axes.
        value, rise = jax.lax.stop_gradient(jax.jvp(decay, (end,), (end,)))
        better = end * (depth / value) ** (value / rise)
        end = jnp.where(better > 0, jnp.asarray(better), jnp.asarray(end))
    rule = np.polynomial.legendre.leggauss(_NODES)
    nodes, weights = (jnp.asarray(own, end.dtype).reshape(-1, *(1,) * end.ndim) for own in rule)
    return jnp.log(end / 2) + jnp.log((weights * jnp.exp(-decay(end * (nodes + 1) / 2))).sum(0))


@jax.jit
def _gamma_tail(a: Array, log_x: Array) -> Array:
    """Give the log of the lower tail if `x < a + 1`, and else of the upper."""
    is_lower, x = log_x < jnp.log1p(a), bounded_exp(log_x)
    sign = jnp.where(is_lower, -1, 1).astype(a.dtype)
    raised = jnp.where(is_lower, a + _SERIES_TERMS, a)
    slope = jnp.maximum(sign * (x - raised), 1)
    log_rest = _log_integral(lambda s: x * jnp.expm1(sign * s) - sign * raised * s, slope, x)
    total, small = jnp.exp(jnp.where(is_lower, log_rest, 0)), jnp.where(is_lower, x, 0)
    for n in reversed(range(_SERIES_TERMS)):
        total = (1 + small * total) / (a + n)
    log_density = jnp.log(a) / 2 - stirling_error(a) - a * excess(log_x - jnp.log(a))
    return log_density - HALF_LOG_TWO_PI + jnp.where(is_lower, safe_log(total), log_rest)


@jax.jit
def _beta_tail(a: Array, b: Array, z: Array) -> Array:
    """Give the log of the lower tail at the logit `z`, where `x < (a + 1) / (a + b + 2)`."""
    x, raised = jax.nn.sigmoid(z), a + _SERIES_TERMS
    # The exponent is written in the smaller of x and 1 - x, so that its terms do not cancel.
    sign = jnp.where(z < 0, -1, 1).astype(a.dtype)
    least, own = jax.nn.sigmoid(-sign * z), jnp.where(z < 0, raised, b)

    def decay(s: Array) -> Array:
        return (raised + b) * jnp.log1p(least * jnp.expm1(sign * s)) - sign * own * s

    slope = jnp.maximum(sign * ((raised + b) * least - own), 0)
    total = jnp.exp(_log_integral(decay, slope, (raised + b) * least * (1 - least)))
    for n in reversed(range(_SERIES_TERMS)):
        total = (1 + (a + b + n) * x * total) / (a + n)
    # Add `log(x**a * (1 - x)**b / B(a, b))`, in terms that stay small for large shapes.
    u, v = jax.nn.log_sigmoid(z) + jnp.log1p(b / a), jax.nn.log_sigmoid(-z) + jnp.log1p(a / b)
    errors = stirling_error(jnp.stack(jnp.broadcast_arrays(a + b, a, b)))
    constant = (jnp.log(a) - jnp.log1p(a / b)) / 2 + errors[0] - errors[1] - errors[2]
    return constant - HALF_LOG_TWO_PI - a * excess(u) - b * excess(v) + safe_log(total)
