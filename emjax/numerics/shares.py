"""The Dirichlet distribution's density and estimate, which keep their digits when it is sharp.

Shares and concentrations lie along the last axis.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from emjax.numerics.special import HALF_LOG_TWO_PI, stirling_error, two_derivatives
from emjax.runtime.precision import epsilon

Parts = Float[Array, "*batch parts"]

_NEWTON_STEPS = 12


def log_shares(amounts: Array, axis: int = -1) -> Array:
    """Take the log of each positive amount's share. One near 1 is found from the others."""
    total = amounts.sum(axis, keepdims=True)
    is_most = amounts > 0.75 * total
    rest = jnp.where(is_most, 0, amounts).sum(axis, keepdims=True)
    most = jnp.log1p(-jnp.where(is_most.any(axis, keepdims=True), rest / total, 0))
    return jnp.where(is_most, most, jnp.log(amounts) - jnp.log(total))


def log_normaliser(alpha: Parts) -> Float[Array, "*batch"]:
    """Compute `lgamma(sum(alpha)) - sum(lgamma(alpha))`."""
    both = jnp.concatenate([alpha, alpha.sum(-1, keepdims=True)], -1)
    terms = jnp.log(both) / 2 - stirling_error(both) - HALF_LOG_TWO_PI
    return terms[..., :-1].sum(-1) - terms[..., -1] + cancelling_size(alpha)


def cancelling_size(alpha: Parts) -> Float[Array, "*batch"]:
    """Give the size of the two terms that cancel in the log-density of a typical row."""
    return -(alpha * log_shares(alpha)).sum(-1)


def is_collapsed(alpha: Parts) -> Bool[Array, "*batch"]:
    """Say whether the spread of the shares is about as small as `estimate` can resolve."""
    return cancelling_size(alpha) * _resolution(alpha) > (alpha.shape[-1] - 1) / 8


def estimate(mean_logs: Parts) -> Parts:
    """Find the concentrations under which the logs of the shares have these means.

    This is Minka's (2000) Newton step, linear in the parts, but taken in `1 / alpha`. There the
    equations are nearly straight both for small concentrations and for large.
    """
    means = jnp.exp(mean_logs)
    is_most = means > 0.75
    gap = jnp.where(is_most, -jnp.expm1(mean_logs), -means).sum(-1, keepdims=True)
    gap += ~is_most.any(-1, keepdims=True)
    # Identical rows leave no gap between the geometric means' total and 1, and no finite estimate.
    least = -_resolution(means) * (means * mean_logs).sum(-1, keepdims=True)
    mean_logs, gap = mean_logs - jnp.maximum(least - gap, 0), jnp.maximum(gap, least)
    total = (means.shape[-1] - 1) / (2 * jnp.maximum(gap, epsilon(gap) ** 2))
    digammas = mean_logs + jnp.log(total + 1)
    first = jnp.where(digammas > -2, jnp.exp(digammas) + 0.5, -1 / jnp.minimum(digammas + 0.58, -1))

    def improve(_: int, alpha: Parts) -> Parts:
        with_total = jnp.concatenate([alpha, alpha.sum(-1, keepdims=True)], -1)
        deficit, shortfall = _digamma_terms(with_total)
        slope = mean_logs - log_shares(alpha) + deficit[..., :-1] - deficit[..., -1:]
        over_curvature = alpha - shortfall[..., :-1]
        common = (slope * over_curvature).sum(-1, keepdims=True)
        common /= shortfall[..., :-1].sum(-1, keepdims=True) - shortfall[..., -1:]
        return alpha / jnp.maximum(1 - (slope + common) * over_curvature / alpha, 0.2)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, first)


def _resolution(like: Array) -> float:
    return 32 * epsilon(like)


def _digamma_terms(a: Array) -> tuple[Array, Array]:
    """Give `log(a) - digamma(a)` and `a - 1 / trigamma(a)`, neither as a difference."""
    slope, bend = two_derivatives(stirling_error, a)
    excess = 0.5 + a * (a * bend)  # This is `a**2 * trigamma(a) - a`.
    return 0.5 / a - slope, excess * (a / (a + excess))
