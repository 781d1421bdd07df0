"""The von Mises-Fisher distribution of the gap `1 - cos(angle)` from its mean direction.

Its Bessel functions overflow in many dimensions, and their ratio rounds to 1 when it is sharp.
Integrating over the angle itself has neither fault, and costs the same in any dimension.

The rule is a fixed Gauss-Legendre one, which has no loop and every derivative.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

_NODES = 96
_DEVIATIONS = 15.0
_NEWTON_STEPS = 5


def _gaps_and_log_weights(concentration: Array, d: int) -> tuple[Array, Array]:
    """Lay a Gauss-Legendre rule, on a new last axis, over the angles that have any probability."""
    kappa, power = jax.lax.stop_gradient(concentration)[..., None], d - 2
    mode, curvature = 0.0, kappa
    if power:
        half = power / 2 + jnp.hypot(power / 2, kappa)
        mode, curvature = jnp.arctan2(jnp.sqrt(power * half), kappa), 2 * half - power
    reach = _DEVIATIONS / jnp.sqrt(curvature)
    low, high = jnp.maximum(mode - reach, 0), jnp.minimum(mode + reach, math.pi)
    nodes, weights = (a.astype(kappa.dtype) for a in np.polynomial.legendre.leggauss(_NODES))
    angles = low + (high - low) * (nodes + 1) / 2
    gaps = 2 * jnp.sin(angles / 2) ** 2
    log_areas = jnp.log(weights * (high - low) / 2) + power * jnp.log(jnp.sin(angles))
    return gaps, log_areas - concentration[..., None] * gaps


def log_peak(concentration: Array, d: int) -> Array:
    """Give the log-density at the mean direction, on the unit sphere in `d` dimensions."""
    log_equator = math.log(2) + (d - 1) / 2 * math.log(math.pi) - math.lgamma((d - 1) / 2)
    return -log_equator - jax.nn.logsumexp(_gaps_and_log_weights(concentration, d)[1], -1)


def mean_gap(concentration: Array, d: int) -> Array:
    """Give the expected gap, which is 1 less the mean resultant length."""
    gaps, log_weights = _gaps_and_log_weights(concentration, d)
    return (gaps * jax.nn.softmax(log_weights)).sum(-1)


def concentration_for(gap: Array, d: int, least: float) -> Array:
    """Invert `mean_gap`, by Newton's method from the guess of Banerjee et al. (2005)."""

    def improve(_: int, kappa: Array) -> Array:
        gaps, log_weights = _gaps_and_log_weights(kappa, d)
        chances, unit = jax.nn.softmax(log_weights), kappa + 1  # No square may underflow.
        scaled = (gaps - gap[..., None]) * unit[..., None]
        excess = (chances * scaled).sum(-1)
        variance = (chances * (scaled - excess[..., None]) ** 2).sum(-1)
        return jnp.maximum(kappa + unit * excess / variance, least)

    gap = jnp.minimum(gap, 1)
    first = (1 - gap) * (d - (1 - gap) ** 2) / (gap * (2 - gap))
    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.maximum(first, least))


def draw_gaps(key: PRNGKeyArray, concentration: Float[Array, "*batch"], d: int) -> Array:
    """Draw a gap for each concentration, by Wood's (1994) rejection method."""
    kappa, half = jax.lax.stop_gradient(concentration), (d - 1) / 2
    b = half / (kappa + jnp.hypot(kappa, half))
    pivot = 2 * b / (1 + b)

    def attempt(state: tuple) -> tuple:
        key, gaps, is_open = state
        key, beta_key, uniform_key = jax.random.split(key, 3)
        z = jax.random.beta(beta_key, half, half, kappa.shape, kappa.dtype)
        new = 2 * b * z / (1 - z + b * z)
        log_ratio = (d - 1) * jnp.log((pivot + new - pivot * new) / (pivot * (2 - pivot)))
        threshold = jnp.log(jax.random.uniform(uniform_key, kappa.shape, kappa.dtype))
        is_rejected = kappa * (pivot - new) + log_ratio < threshold
        return key, jnp.where(is_open, new, gaps), is_open & is_rejected

    first = key, jnp.zeros_like(kappa), jnp.ones(kappa.shape, bool)
    return jnp.minimum(jax.lax.while_loop(lambda state: state[2].any(), attempt, first)[1], 2)
