"""The two cycles of the M-step: generalised least squares, then parameter-expanded EM.

The covariates are standardised here, and the parameters are those that go with them.

Parameter expansion takes a variance to zero geometrically. EM cannot leave zero, so a variance
there that would grow gets a short scoring step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.families.mixed_effects.groups import Coef, Groups, by_row
from emjax.numerics import small_matrices as small
from emjax.numerics.linalg import outer, symmetric
from emjax.numerics.special import ratio
from emjax.runtime.aliases import ByComponent, Counts
from emjax.runtime.precision import epsilon

Covariances = Float[Array, "k effects effects"]

_VISIBLE = 0.1
"""A variance, in units of the errors' over the number of rows, whose growth shows in the gain."""


def normal_equations(
    groups: Groups, resp: ByComponent, coef: Coef, relative: Covariances
) -> Float[Array, "k terms terms+1"]:
    """Sum the equations for the change in `coef` that maximises the likelihood itself (ECME)."""
    within, between = groups.residuals(coef)
    terms = jnp.broadcast_to(groups.within[:-1, None], (coef.shape[1], *resp.shape))
    sums = jnp.einsum("ir,jkr->kij", groups.within[:-1], jnp.vstack([terms, within[None]]) * resp)
    terms = jnp.broadcast_to(groups.between[:, :-1, None], (len(between), *terms.shape))
    solved = groups.solve(relative, jnp.hstack([terms, between[:, None]]))[0]
    return sums + jnp.einsum("eir,ejkr->kij", groups.between[:, :-1], solved * resp * groups.share)


def solved(equations: Float[Array, "k n n+1"]) -> Float[Array, "k n"]:
    """Solve each component's equations. An unknown that they do not determine gets zero."""
    system = jnp.moveaxis(equations, 0, -1)
    return small.solve(system[:, :-1], system[:, -1:], 16 * epsilon(system))[0][:, 0].T


class Moments(NamedTuple):
    """Expected sums, where a group's effects are `sigma * root @ u` for a standard normal `u`."""

    n_rows: Counts
    n_groups: Counts
    squares: Counts
    """The errors' sum of squares, over `sigma**2`."""
    second: Covariances
    """The sum of the outer products of `u`."""
    equations: Float[Array, "k entries entries+1"]
    """Those of a regression of the errors on each random term times each entry of `u`."""
    slope: Covariances
    """Twice the derivative of the log-likelihood by `root @ root.T`."""
    curvature: Counts
    """A bound on twice the information about it in any one direction."""


def moments(
    groups: Groups, resp: ByComponent, coef: Coef, root: Covariances, sigma: Counts
) -> Moments:
    """Make the E-step over the groups' effects."""
    within, between = (own / sigma[:, None] for own in groups.residuals(coef))
    design, once, (k, q, _) = groups.design, resp * groups.share, root.shape
    loadings = small.product(design, by_row(root))
    precision = small.product(small.transposed(loadings), loadings) + small.identity_like(loadings)
    covariance = small.solve(precision, small.identity_like(precision))[0]
    gain = small.product(loadings, covariance)
    mean = small.applied(small.transposed(gain), between)
    error = between - small.applied(loadings, mean)
    second = covariance + mean[:, None] * mean[None]

    gram = small.product(small.transposed(design), design)
    score = small.applied(small.transposed(design), error)
    shared = small.product(small.transposed(design), gain)
    information = gram - small.product(shared, small.product(small.transposed(loadings), design))

    def total(values: Array) -> Array:
        return jnp.moveaxis((values * once).sum(-1), -1, 0)

    left = jnp.einsum("ijr,abkr->kiajb", gram[:, :, 0], second * once).reshape(k, q * q, q * q)
    right = total(score[:, None] * mean[None] - shared).reshape(k, q * q, 1)
    return Moments(
        resp @ groups.seen,
        once.sum(-1),
        (resp * within**2).sum(-1) + total((error**2).sum(0) + (gain * loadings).sum((0, 1))),
        total(second),
        jnp.concatenate([left, right], -1),
        total(score[:, None] * score[None] - information),
        total((information**2).sum((0, 1))),
    )


def expanded(found: Moments, root: Covariances) -> tuple[Covariances, Counts]:
    """Refit `root` by regression (Liu, Rubin & Wu 1998), for the covariance and the squares left.

    Plain EM takes thousands of steps to bring a variance to zero. This shrinks it geometrically.
    """
    change = solved(found.equations)
    root = root + change.reshape(root.shape)
    second = ratio(found.second, found.n_groups, jnp.eye(root.shape[-1], dtype=root.dtype))
    relative = symmetric(root @ second @ root.mT)
    squares = found.squares - (change * found.equations[..., -1]).sum(-1)
    return relative + jax.lax.stop_gradient(_lift(found, relative)), squares


def _lift(found: Moments, relative: Covariances) -> Covariances:
    """Make a short scoring step for a variance near zero that would grow, which EM cannot do."""
    found, relative = jax.lax.stop_gradient((found, relative))
    slopes, axes = jnp.linalg.eigh(found.slope)
    along = outer(axes[..., -1], axes[..., -1])
    capacity = ratio(jnp.full_like(found.n_rows, _VISIBLE), found.n_rows + 1, 0)
    capacity -= (relative * along).sum((1, 2))
    length = jnp.minimum(ratio(slopes[:, -1], 4 * found.curvature, 0), capacity)
    return jnp.where(length > 0, length, 0)[:, None, None] * along
