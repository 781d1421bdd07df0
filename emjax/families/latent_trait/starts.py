"""Where the fit of an item response model begins: at the principal axes of the answers."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.families.latent_trait.constraints import in_standard_form
from emjax.families.latent_trait.items import Chosen, Exists, Items
from emjax.numerics.special import ratio
from emjax.runtime.aliases import ByRow

_LOGISTIC_SCALE = 1.7
"""A logistic curve is close to the normal distribution function of this standard deviation."""
_ATTENUATION = 0.8
"""About how much of a trait's correlation with an item survives cutting it into levels."""
_HIGHEST_LOADING = 0.85


def _standardised(chosen: Chosen, weights: ByRow) -> Float[Array, "items rows"]:
    """Standardise the rank of each answer's level. A missing answer gets zero."""
    seen, ranks = chosen.sum(1), jnp.arange(chosen.shape[1], dtype=chosen.dtype) @ chosen
    deviations = (ranks - ratio(ranks @ weights, seen @ weights, 0)[:, None]) * seen
    return deviations / jnp.sqrt(ratio(deviations**2 @ weights, seen @ weights, 0) + 1e-6)[:, None]


def profiles(chosen: Chosen, weights: ByRow) -> Float[Array, "items rows"]:
    """Describe the rows so that their level counts for less than which items they find easy."""
    points = _standardised(chosen, weights)
    return points - 0.7 * ratio(points.sum(0), chosen.sum((0, 1)), 0) * chosen.sum(1)


def from_correlations(
    chosen: Chosen, weights: ByRow, kind: Items, exists: Exists, n_traits: int
) -> dict[str, Array]:
    """Estimate the discriminations and the intercepts roughly."""
    points, seen = _standardised(chosen, weights), chosen.sum(1)
    pairs = seen * weights @ seen.T
    variances, axes = jnp.linalg.eigh(points * weights @ points.T / (pairs + 0.01 * pairs.mean()))
    noise = variances[:-n_traits].sum() / max(len(variances) - n_traits, 1)
    common = jnp.sqrt(jnp.maximum(variances[-n_traits:] - noise, 0.05))
    loadings = axes[:, -n_traits:] * common / _ATTENUATION
    loadings /= jnp.maximum(jnp.linalg.norm(loadings, axis=1, keepdims=True) / _HIGHEST_LOADING, 1)
    spread = (1 - (loadings**2).sum(1, keepdims=True)) ** -0.5
    shares = jnp.where(exists, chosen @ weights + 1e-4, 0)
    slopes = _LOGISTIC_SCALE * loadings * spread * kind.slope_factors(shares)[:, None]
    intercept = kind.first_intercepts(shares) * spread
    return {"discrimination": in_standard_form(slopes), "intercept": intercept}
