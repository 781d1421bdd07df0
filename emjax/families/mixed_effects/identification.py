"""Whether a design can tell the variances of a mixed model apart.

A group's covariance is linear in `random_covariance` and `sigma**2`. They are identified unless
some change in them, which the restrictions allow, leaves every group's covariance as it is.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.families.mixed_effects.groups import Groups
from emjax.numerics import small_matrices as small
from emjax.numerics.linalg import Square, diagonal, outer
from emjax.parameters.constraints import Constraint, Positive
from emjax.parameters.restricted import held_entries, restricted
from emjax.parameters.restrictions import Fixed
from emjax.parameters.semidefinite import SemiDefinite
from emjax.runtime.aliases import ByRow
from emjax.runtime.precision import epsilon

Products = Float[Array, "variances variances"]
"""With a row for each distinct entry of `random_covariance`, and a last one for `sigma**2`."""


def _unit_changes(size: int, dtype: np.dtype) -> Float[np.ndarray, "entries size size"]:
    """List a symmetric matrix of ones and zeros for each distinct entry."""
    units = np.eye(size * size, dtype=dtype).reshape(-1, size, size)[np.tri(size).ravel() > 0]
    return np.maximum(units, units.mT)


def products(groups: Groups, weights: ByRow) -> Products:
    """Add up, over the groups, the inner products of what each variance adds to a covariance."""
    gram = small.product(small.transposed(groups.design), groups.design)[:, :, 0]
    changes = jnp.einsum("aij,jkr->aikr", _unit_changes(len(gram), gram.dtype), gram)
    once = changes * (weights * groups.share)
    among, cross = jnp.einsum("aijr,bjir->ab", once, changes), jnp.einsum("aiir->a", once)
    return jnp.block([[among, cross[:, None]], [cross, weights @ groups.seen]])


def _equations(constraint: Constraint, name: str, shape: tuple, fixed: Fixed) -> np.ndarray:
    """Give rows that are zero for any change in a parameter's entries that `fixed` allows."""
    identity = np.eye(np.prod(shape, dtype=int))
    rows = identity[held_entries(constraint, name, shape, fixed).ravel()]
    if restriction := fixed.restrictions.get(name):
        groups = restricted(constraint, restriction).pattern(shape).groups.ravel()
        rows = np.vstack([rows, identity - identity[groups]])
    return rows


def confounded(
    found: Products, back: Square, k: int, fixed: Fixed
) -> dict[str, Bool[Array, "k ..."]]:
    """Mark the entries of `random_covariance` and of `sigma` that are not identified.

    `found` is for standardised covariates, whose effects `back` takes to those of the given ones.
    """
    dtype, size = found.dtype, len(back)
    scale = jnp.where(diagonal(found) > 0, diagonal(found), 1) ** -0.5
    entries = (back @ _unit_changes(size, dtype) @ back.T).reshape(len(found) - 1, -1).T
    entries = jnp.pad(entries, ((0, 0), (0, 1))) * scale
    shape, each = (k, size, size), np.eye(k, dtype=dtype)
    of_effects = _equations(SemiDefinite(), "random_covariance", shape, fixed).astype(dtype)
    of_errors = _equations(Positive(), "sigma", (k,), fixed).astype(dtype)
    on_effects = of_effects @ jnp.kron(each, entries)
    on_errors = jnp.kron(of_errors, np.eye(len(found), dtype=dtype)[-1:])
    rules = jnp.vstack([on_effects, on_errors])
    lengths: Array = jnp.linalg.norm(rules, axis=1, keepdims=True)
    rules /= jnp.where(lengths > 0, lengths, 1)
    strengths, axes = jnp.linalg.eigh(jnp.kron(each, found * outer(scale, scale)) + rules.T @ rules)
    is_flat = strengths < 32 * epsilon(found) * strengths[-1]
    flat = (axes * is_flat).reshape(k, len(found), -1)
    moves = entries / jnp.linalg.norm(entries, axis=1)[:, None] @ flat
    effects_move = (moves**2).sum(-1).reshape(shape) > 1e-6
    return {"random_covariance": effects_move, "sigma": (flat**2).sum(-1)[:, -1] > 1e-6}
