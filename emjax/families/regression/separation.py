"""Coefficients with no finite estimate: all the rows that they move are fitted with certainty."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.data.responsibilities import Responsibilities
from emjax.families.certainty import least_doubt
from emjax.families.flags import Flag
from emjax.families.regression.design import Coefficients
from emjax.families.status import Status
from emjax.numerics.linalg import factorize
from emjax.runtime.precision import epsilon

Directions = Float[Array, "k coordinates directions"]

_LEAST_SHARE = 1e-4
"""The share of a direction's square that must lie in a coefficient, for it to be named."""


def flat_directions(
    information: Float[Array, "k coordinates coordinates"],
    gram: Float[Array, "coordinates coordinates"],
    responsibilities: Responsibilities,
) -> Directions:
    """Find the directions that move the predictors and yet have no information, among zeros.

    `gram` holds the mean products of the terms, so that their correlation is not taken for this.
    """
    rounding = epsilon(gram)
    whitener = factorize(gram + rounding**0.7 * np.eye(len(gram), dtype=gram.dtype))[1]
    strengths, axes = jnp.linalg.eigh(whitener @ information @ whitener.T)
    is_flat = strengths < least_doubt(responsibilities) + 10 * rounding * strengths[:, -1:]
    directions = whitener.T @ axes
    return directions * (is_flat / jnp.linalg.norm(directions, axis=1))[:, None]


def moved_terms(
    directions: Float[Array, "k *levels terms directions"], coordinates: Coefficients
) -> Bool[Array, "k 1+covariates"]:
    """Mark the terms whose coefficients some direction moves. The first is for any intercept."""
    size = directions.shape[-2]
    slopes = coordinates.unstandardised(jnp.eye(size, dtype=directions.dtype)).T
    moves = slopes / jnp.linalg.norm(slopes, axis=1, keepdims=True) @ directions
    is_moved = (moves**2 > _LEAST_SHARE).any(-1).reshape(len(moves), -1, size).any(1)
    return jnp.pad(is_moved, ((0, 0), (1 - coordinates.has_intercept, 0)))


def flag(terms: Bool[Array, "k 1+covariates"], is_censored: bool = False) -> Flag:
    """Report the terms whose coefficients have no finite estimate."""
    message = "the covariates separate the outcomes perfectly, so coef has no finite estimate"
    example = ", as when one group's values are all censored" * is_censored
    return Flag(Status.CONVERGED, message + " for {terms}" + example, terms.any(-1), terms=terms)
