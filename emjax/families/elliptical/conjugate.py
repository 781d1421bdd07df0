"""Draws of Gaussian parameters from their conjugate posterior."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from emjax.families.elliptical.metrics import Matrices
from emjax.families.elliptical.structures import Structure
from emjax.numerics.linalg import diagonal_matrix, factorize, symmetric
from emjax.runtime.aliases import Counts


def draw_covariance(key: PRNGKeyArray, squares: Matrices, counts: Counts, form: Structure) -> Array:
    """Draw each `C` from the density `det(C)^(-count / 2) exp(-trace(squares / C) / 2)`."""
    d = squares.shape[-1]
    if form.is_shared:
        squares, counts = squares.sum(0), counts.sum()
    if form.n_axes == 2:
        return _inverse_wishart(key, squares, counts - d - 1)
    squares, counts = (squares, counts[..., None]) if form.n_axes else (squares.sum(-1), d * counts)
    return squares / jax.random.chisquare(key, counts - 2, squares.shape, squares.dtype)


def _inverse_wishart(key: PRNGKeyArray, scale: Array, df: Array) -> Array:
    """Draw inverse Wishart matrices by Bartlett's decomposition."""
    (first, second), dtype = jax.random.split(key), scale.dtype
    dfs = df[..., None] - jnp.arange(scale.shape[-1], dtype=dtype)
    factor = diagonal_matrix(jnp.sqrt(jax.random.chisquare(first, dfs, dtype=dtype)))
    factor += jnp.tril(jax.random.normal(second, scale.shape, dtype), -1)
    root = factorize(scale)[0] @ factorize(factor @ factor.mT)[1].mT
    return symmetric(root @ root.mT)
